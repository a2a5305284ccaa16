"""CSV, TSV and columns separated by blanks. The dialect is defined in `common/csv_dialect.py`.

PyArrow parses a large, regular file. A small or irregular one is read cell by cell.
"""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from lowdist.formats.common.csv_dialect import (
    COMMENT_MARKS,
    DELIMITERS,
    HEAD_ROWS,
    NUMBER_LIST,
    SAMPLE_LINES,
    SPACES,
    Row,
    choose_delimiter,
    split_rows,
)
from lowdist.formats.common.numerals import detect_decimal_mark, is_number
from lowdist.formats.common.text import MAX_LINE_LENGTH, TextFile, file_compression, format_suffix, open_bytes
from lowdist.formats.options import Content, ReadOptions
from lowdist.formats.tables.integer_ids import read_integer_table
from lowdist.formats.tables.sheet import ColumnPlan, ExtractedColumns, Sheet
from lowdist.formats.tables.sheet_table import interpret_sheet
from lowdist.inputs.tables.arrow import stack_columns
from lowdist.inputs.types import ArrowColumn, ArrowStream
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task

_PSQL_RULE = re.compile(r"-{3,}(\+-{3,})*\s*")  # Under the header of psql's aligned output.
_PSQL_FOOTER = re.compile(r"\([0-9]+ \w+\)\s*")
_SAMPLE_CHARS = 1 << 18  # Very long lines end the sample for the delimiter early.


class DelimitedSheet(Sheet):
    """A delimited text file, or the aligned output of psql."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self._text = TextFile(path, options.encoding)
        lines, size = [], 0
        for line in self._text.lines():
            lines.append(line)
            size += len(line)
            if len(lines) >= SAMPLE_LINES or (size > _SAMPLE_CHARS and len(lines) >= HEAD_ROWS):
                break
        # If a later quote hides a line end, PyArrow fails and the file is read cell by cell.
        self._has_quotes = any('"' in line for line in lines)
        self.delimiter, self._skipped = choose_delimiter(lines, options.delimiter)
        self.is_psql = (len(lines) > 2 and bool(_PSQL_RULE.fullmatch(lines[1])) and lines[0].startswith(" ")) and lines[
            0
        ].count("|") == lines[1].count("+")
        if self.is_psql and options.delimiter is None:
            self.delimiter = "|"
        self._first_lines = lines
        # A list of numbers that holds the delimiter but is not quoted, as in a,[1,2], gets quotes before it is split.
        self._unquoted_list = re.compile(
            rf"(^|(?<={re.escape(self.delimiter)})) *({NUMBER_LIST})(?= *({re.escape(self.delimiter)}|$|\r))"
        )
        unquoted = re.sub(r'"[^"]*"', "", "".join(lines))
        self._has_unquoted_lists = any(self.delimiter in found for found in re.findall(NUMBER_LIST, unquoted))
        csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_LENGTH))  # A vector can exceed Python's limit.

    def rows(self) -> Iterator[Row]:
        line = self._skipped
        try:
            lines: Iterator[str] = islice(self._text.lines(), self._skipped, None)
            if self.is_psql:
                lines = ("\n" if at == 1 or _PSQL_FOOTER.fullmatch(text) else text for at, text in enumerate(lines))
            if self._has_unquoted_lists:
                lines = (self._unquoted_list.sub(r'"\2"', line) for line in lines)
            for row in split_rows(lines, self.delimiter, self._skipped):
                line = row.line
                yield row
        except csv.Error as error:
            raise InputError(f"{self.path}, after line {line}: {error}. Is a quote left open?") from error

    def _default_decimal_mark(self, ambiguous: str) -> str | None:
        if self.delimiter != ";":
            return super()._default_decimal_mark(ambiguous)
        if "," in ambiguous:
            return ","  # Files use semicolons because the comma is their decimal mark.
        # If every number has a point and three digits, the point is not a thousands separator.
        return "." if all("." in c for row in self.head[1:] for c in row.cells[1:] if is_number(c)) else None

    def ends_in_quoted_cell(self, row: Row) -> bool:
        return row.line <= len(self._first_lines) and self._first_lines[row.line - 1].rstrip().endswith('"')

    def has_quotes(self) -> bool:
        return self._has_quotes or any('"' in line for line in self._text.lines())

    def padded_columns(self, plan: ColumnPlan, columns: Sequence[int]) -> dict[int, list[str]]:
        """Blanks in every cell of a column only lay the table out, as in `a, b, c`."""
        mark = re.escape(self.delimiter)
        has_blank = re.compile(rf"(?:^|{mark})[^\S\r\n{mark}]|[^\S\r\n{mark}](?:{mark}|\r?$)").search
        is_plain = self.delimiter in ",;\t|" and not (self.is_psql or self._has_unquoted_lists)
        if not (is_plain and columns and any(map(has_blank, self._text.lines()))):
            return {}
        reader, found = csv.reader(self._text.lines(), delimiter=self.delimiter), {c: list[str]() for c in columns}
        raw: list[str] = []
        for row in self.data_rows(plan):
            while reader.line_num < row.line:
                raw = next(reader)
            for c, cells in found.items():
                cells.append(raw[c] if c < len(raw) and raw[c].strip() == row.cells[c] else row.cells[c])
        padded = {c: sum(cell != cell.strip() for cell in cells) for c, cells in found.items()}
        return {c: cells for c, cells in found.items() if 0 < padded[c] < len(cells)}

    @property
    def _is_worth_fast_path(self) -> bool:
        """A small file is read cell by cell in less time than it takes to load PyArrow or a kernel."""
        return bool(self.head) and self.is_large

    def integer_columns(self, plan: ColumnPlan) -> Array | None:
        above = "".join(islice(self._text.lines(), plan.first_line - 1))
        can_map = self._text.encoding.startswith("utf-8") and not file_compression(self.path)
        if not (can_map and self.delimiter in DELIMITERS and self._is_worth_fast_path):
            return None
        return read_integer_table(self.path, len(above.encode()), ord(self.delimiter), plan.width)

    def extract(self, plan: ColumnPlan) -> ExtractedColumns:
        with task(f"Reading {self.path.name}"):
            extracted = self._extract_with_arrow(plan)
        return extracted or super().extract(plan)

    def _utf8_stream(self) -> ArrowStream:
        import pyarrow as pa

        codec = file_compression(self.path)
        if self._text.encoding.removesuffix("-sig") == "utf-8" and codec in (None, "gzip"):
            return pa.input_stream(self.path, compression=codec)
        with open_bytes(self.path) as file:  # PyArrow would run Python's codec on its own threads.
            texts = codecs.iterdecode(iter(lambda: file.read(1 << 20), b""), self._text.encoding)
            return _copy_to_arrow(text.encode() for text in texts)

    def _extract_with_arrow(self, plan: ColumnPlan) -> ExtractedColumns | None:
        """Parse with PyArrow, which is far faster than Python but cannot name the line of an error.

        Return None if anything is unusual. `Sheet.extract` then reads the file, or reports the error.
        """
        data = [row for row in self.head if row.line >= plan.first_line]
        cells = (row.cells[c] for row in data for c in plan.numbers if c < len(row.cells))
        mark = self.options.decimal or detect_decimal_mark(cells)[0] or (None if self.delimiter == ";" else ".")
        mark = mark or (None if plan.numbers else ".")
        if (
            not self._is_worth_fast_path
            or self._has_unquoted_lists
            or self.is_psql
            or mark is None
            or mark == self.delimiter
            or set(plan.numbers) & set(plan.texts)
        ):
            return None
        import pyarrow as pa
        from pyarrow import csv as arrow_csv

        names = [str(c) for c in range(len(data[0].cells))]
        types = {names[c]: pa.string() for c in (*plan.texts, *range(plan.width, len(names)))}
        types |= {names[c]: pa.float64() for c in plan.numbers}
        try:
            with self._utf8_stream() as stream:
                table = arrow_csv.read_csv(
                    stream,
                    arrow_csv.ReadOptions(
                        column_names=names,
                        skip_rows=plan.first_line - 1,
                        block_size=min(max(1 << 20, 8192 * len(names)), 1 << 28),
                    ),
                    arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=self._has_quotes),
                    arrow_csv.ConvertOptions(
                        column_types=types, include_columns=list(types), null_values=[], decimal_point=mark
                    ),
                )
        except (pa.ArrowException, OSError, UnicodeError):
            return None
        if any(any(table[name].unique().to_pylist()) for name in names[plan.width :]):
            return None
        numbers, is_finite = stack_columns(table.select([names[c] for c in plan.numbers]))
        texts = [table[names[c]] for c in plan.texts]
        if texts and plan.texts[0] == 0 and not plan.numbers and _has_comment_mark(texts[0]):
            return None
        return ExtractedColumns(numbers, texts) if is_finite and not any(map(_has_padded_quote, texts)) else None


def _has_padded_quote(column: ArrowColumn) -> bool:
    """Return whether a cell has a quote after a space. PyArrow takes that quote for text, unlike the dialect."""
    from pyarrow import compute

    padded = column.filter(compute.starts_with(column, " "))
    return bool(compute.any(compute.match_substring_regex(padded, '^ +"')).as_py())


def _has_comment_mark(column: ArrowColumn) -> bool:
    """Return whether a cell is a comment mark, which means that PyArrow may have taken a comment for data."""
    import pyarrow as pa
    from pyarrow import compute

    # The marks sort before digits and letters, so a chunk's smallest byte usually shows that it has none.
    suspects = (c for c in column.chunks if np.frombuffer(c.buffers()[2] or b"", np.uint8).min(initial=255) <= ord("/"))
    return any(compute.any(compute.is_in(chunk, pa.array(COMMENT_MARKS))).as_py() for chunk in suspects)


def read_delimited(path: Path, options: ReadOptions) -> Content:
    sheet = DelimitedSheet(path, options)
    by_blanks, suffix = sheet.delimiter in (SPACES, "\t"), format_suffix(path)
    is_spreadsheet = not by_blanks or suffix == ".csv" or (suffix in (".tsv", ".tab") and sheet.delimiter == "\t")
    return interpret_sheet(sheet, is_plain_text=not is_spreadsheet, is_blank_delimited=by_blanks and suffix != ".csv")


def read_edge_list(path: Path, options: ReadOptions) -> Content:
    """Read a delimited file whose suffix says that it holds edges."""
    return read_delimited(path, options if options.kind else replace(options, kind="graph"))


def _copy_to_arrow(chunks: Iterable[bytes]) -> ArrowStream:
    """Copy text into memory that PyArrow owns.

    PyArrow reads ahead on threads that outlive an error. If one of them calls a Python file or codec, or frees a Python
    buffer, while the interpreter ends, the process hangs or aborts. So Python reads, and PyArrow only parses.
    """
    import pyarrow as pa

    copy = pa.BufferOutputStream()
    for chunk in chunks:
        copy.write(chunk)
    return pa.BufferReader(copy.getvalue())
