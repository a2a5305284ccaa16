"""`Sheet`: a grid of text cells, such as a CSV file or a worksheet, from which numbers and labels are extracted.

A sheet does not know where its table starts or what it means. `sheet_points`, `sheet_edges` and `sheet_distances` infer
that from its first rows, the head, and then ask it for whole columns.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from math import isfinite
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from lowdist.formats.common.csv_dialect import COMMENT_MARKS, HEAD_ROWS, PaddedCell, Row
from lowdist.formats.common.numerals import MISSING, detect_decimal_mark, is_word, to_number
from lowdist.formats.options import ReadOptions
from lowdist.inputs.tables.head import describe_column
from lowdist.inputs.types import ArrowColumn
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted, quoted
from lowdist.runtime.options import check_choice
from lowdist.runtime.progress import task

# The size of the head: the first rows, from which the layout is inferred. A longer one misjudges fewer files, but
# slows down all of them.
_HEAD_CELLS = 10_000
_HEAD_CHARS = 1 << 20

TextColumn: TypeAlias = list[str] | ArrowColumn


def is_comment(row: Row, width: int) -> bool:
    """Return whether a row is a comment. A row of the table's width that starts with a name such as #topic is data."""
    first = row.cells[0]
    return first.startswith(COMMENT_MARKS) and (
        len(row.cells) != width or (first in COMMENT_MARKS and is_word(row.cells[-1]))
    )


class TableStart(NamedTuple):
    """The beginning of the table in a sheet, below any titles and comments."""

    names: list[str] | None  # The header, if there is one.
    body: list[Row]  # The rows of data that are in the head.
    width: int


def filled_width(row: Row) -> int:
    """Return the number of cells up to the last that is not empty."""
    return max(c for c, cell in enumerate(row.cells) if cell) + 1


def usual_width(rows: list[Row]) -> int:
    """Return the commonest `filled_width`. Later rows win a tie, since titles come first."""
    return Counter(map(filled_width, rows[::-1])).most_common(1)[0][0]


class ColumnPlan(NamedTuple):
    """Where a sheet's data starts, and which of its columns to extract."""

    first_line: int
    width: int
    names: Sequence[str] | None
    numbers: Sequence[int]  # The columns to parse as numbers.
    texts: Sequence[int]  # The columns to keep as text.


class ExtractedColumns(NamedTuple):
    """The columns that a `ColumnPlan` asked for."""

    numbers: Array  # In float64.
    texts: list[TextColumn]


class NumericCell(str):
    """A cell that a workbook stores as a number, so that no decimal mark applies to it."""


# Pickles of release 0.2 give this type to labels and column names that were such cells. They open as plain text.
Numeral = str


class Sheet(ABC):
    """A subclass implements `rows`, and may override `extract` and `integer_columns` with faster ways."""

    is_large = False  # Set by `head` if it stopped at its size limit.

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self.options = options
        if options.decimal is not None:
            check_choice("decimal", options.decimal, (".", ","))

    @abstractmethod
    def rows(self) -> Iterator[Row]:
        """Yield every row that is not blank, from the start of the file."""

    @cached_property
    def head(self) -> list[Row]:
        """Enough of the first rows to infer the layout."""
        head: list[Row] = []
        cells = chars = 0
        for row in self.rows():
            head.append(row)
            cells, chars = cells + len(row.cells), chars + sum(map(len, row.cells))
            if (cells > _HEAD_CELLS or chars > _HEAD_CHARS) and len(head) >= HEAD_ROWS:
                self.is_large = True
                break
        if not head:
            raise InputError(f"{self.path} holds no data.")
        return head

    def ends_in_quoted_cell(self, row: Row) -> bool:
        """Return whether the row's last cell is marked as text, which can show that a row of numbers is a header."""
        return False

    def exact_texts(self, plan: ColumnPlan, column: int, cells: TextColumn) -> list[str]:
        """Return `exact_column` as a list."""
        exact = self.exact_column(plan, column, cells)
        return exact if isinstance(exact, list) else list(exact.to_pylist())

    def exact_column(self, plan: ColumnPlan, column: int, cells: TextColumn) -> TextColumn:
        """Return an extracted text column with the blanks that were inside quotes, and without any others."""
        if not isinstance(cells, list):
            from pyarrow import compute

            trimmed = compute.utf8_trim_whitespace(cells)
            if trimmed.equals(cells) or not self.has_quotes():
                return trimmed
            cells = [row.cells[column] for row in self.data_rows(plan)]  # PyArrow does not say which were quoted.
            if len(cells) != len(trimmed):  # PyArrow took a blank row or a comment for data.
                return trimmed
        return [cell.exact if isinstance(cell, PaddedCell) else str(cell) for cell in cells]

    def padded_columns(self, plan: ColumnPlan, columns: Sequence[int]) -> dict[int, list[str]]:
        """Return those of the columns in which some cells have blanks around them, with the blanks."""
        return {}

    def has_quotes(self) -> bool:
        return False

    def is_named_by_options(self, cells: list[str]) -> bool:
        """Return whether an option names one of these cells as a column, which makes them the header."""
        columns = self.options.columns or ()
        chosen = [
            self.options.label,
            self.options.length,
            *(columns.split(",") if isinstance(columns, str) else columns),
        ]
        return any(isinstance(name, str) and is_word(name) and name in cells for name in chosen)

    def _default_decimal_mark(self, ambiguous: str) -> str | None:
        """Return the decimal mark to assume when no cell settles it, or None if the user has to say."""
        return None if "," in ambiguous else "."

    def decimal_mark(self, cells: Iterator[str]) -> str:
        """Return the decimal mark that was given, or else the one that `cells` show."""
        if self.options.decimal:
            return self.options.decimal
        mark, ambiguous = detect_decimal_mark(cell for cell in cells if not isinstance(cell, NumericCell))
        mark = mark or (self._default_decimal_mark(ambiguous) if ambiguous else ".")
        if mark is None:
            raise InputError(
                f"{self.path}: {quoted(ambiguous)} may have a decimal mark or a thousands separator, and no "
                "cell settles it. Give --decimal , or --decimal ."
            )
        return mark

    def parse_number(self, row: Row, column: int, decimal: str, names: Sequence[str] | None) -> float:
        """Parse one cell. A missing or non-finite value gives NaN under `skip_invalid`, and otherwise an error."""
        cell = row.cells[column]
        value = float(cell) if isinstance(cell, NumericCell) else to_number(cell, decimal)
        if value is not None and isfinite(value):
            return value
        if self.options.skip_invalid and (value is not None or cell.lower() in MISSING):
            return np.nan
        place = f"{self.path}, line {row.line}, {describe_column(column, names)}"
        if value is not None or cell.lower() in MISSING:
            found = f"{quoted(cell)} is not a finite number" if cell else "the cell is empty"
            raise InputError(f"{place}: {found}. Fill in the value, or leave such rows out with --skip-invalid.")
        if to_number(cell, "," if decimal == "." else ".") is not None:
            raise InputError(
                f"{place}: {quoted(cell)} does not fit the decimal mark {decimal!r}. Correct it, or give --decimal."
            )
        raise InputError(
            f"{place}: {quoted(cell[:60])} is not a number. "
            "Correct it, or leave the column out with --label or --columns."
        )

    def line_of(self, plan: ColumnPlan, position: int) -> str:
        """Say on which line the data row at `position` is, for a message."""
        return f"line {next(islice(self.data_rows(plan), position, None)).line}"

    def data_rows(self, plan: ColumnPlan) -> Iterator[Row]:
        """Yield the rows of data, without comments, and check the width of each."""
        for row in self.rows():
            if row.line >= plan.first_line and not is_comment(row, plan.width):
                if len(row.cells) < plan.width or any(row.cells[plan.width :]):
                    raise InputError(
                        f"{self.path}, line {row.line}: {counted(len(row.cells), 'cell')}, where the table has "
                        f"{plan.width:,}. "
                        "Correct the line, quote any label that holds the delimiter, or name the --format."
                    )
                yield row

    def integer_columns(self, plan: ColumnPlan) -> Array | None:
        """Return all columns as integers, if every cell is a plain integer and there is a fast path. Else None."""
        return None

    def extract(self, plan: ColumnPlan) -> ExtractedColumns:
        """Read the planned columns cell by cell, naming the line and the column of any error."""
        decimal = self.decimal_mark(row.cells[c] for row in self.data_rows(plan) for c in plan.numbers)
        numbers, texts = bytearray(), [list[str]() for _ in plan.texts]
        count = 0
        with task(f"Reading {self.path.name}"):
            for row in self.data_rows(plan):
                numbers += np.array([self.parse_number(row, c, decimal, plan.names) for c in plan.numbers]).tobytes()
                for text, column in zip(texts, plan.texts, strict=True):
                    text.append(row.cells[column])
                count += 1
        return ExtractedColumns(np.frombuffer(numbers).reshape(count, len(plan.numbers)), texts)
