"""Reading a file of an index's answers. This finds its cells, and `evaluation/answers` decides what they mean.

The readers of vectors will not do, as ids may be text, too large for a float, or in rows of different lengths.
"""

import ast
import re
import shlex
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from lowdist.evaluation.answers.ids import whole_number
from lowdist.evaluation.answers.tables import Table, has_role, names_queries, numbered_columns
from lowdist.formats.common.csv_dialect import DELIMITERS, HEAD_ROWS, SAMPLE_LINES, SPACES, Row, split_line
from lowdist.formats.common.formula_guard import unescape_formula
from lowdist.formats.common.numerals import is_number
from lowdist.formats.common.text import TextFile, format_suffix
from lowdist.formats.datasets.dataset import Dataset, arrow_errors
from lowdist.formats.detection import detect_format
from lowdist.formats.json_files.parsing import parse
from lowdist.formats.json_files.values import is_list, to_python
from lowdist.formats.options import ReadOptions, Vectors
from lowdist.formats.registry import FORMATS
from lowdist.formats.tables.delimited import DelimitedSheet
from lowdist.formats.tables.excel import ExcelSheet
from lowdist.formats.tables.sheet import Sheet, filled_width, is_comment, usual_width
from lowdist.formats.vectors.numpy_files import map_npy
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.protection import remember_input
from lowdist.runtime.files.replacing import check_source
from lowdist.runtime.notices import counted, note, quoted

_PADDING = ("", "\\N")
_NULL_WORDS = ("nan", "none", "null", "na", "<na>", "n/a", "#n/a")  # Among numbers. Among words, they may be labels.
_MAX_PLAIN_EXPONENT = 5  # R writes 100000 as 1e+05.
_SEARCH_HEADER = ["query", "rank", "label", "index", "distance"]
_LIST = re.compile(r"\[(.*)\]|\{(.*)\}", re.DOTALL)
_SCIENTIFIC = re.compile(r"-?[0-9]\.?([0-9]*)[eE]\+([0-9]+)")


def _split_list(cell: str, inside: str) -> list[Any]:
    """Split a list as JSON, Python, NumPy or PostgreSQL writes it."""
    is_numpy = cell.startswith("[") and "," not in inside
    with suppress(ValueError, SyntaxError, RecursionError):
        if isinstance(items := shlex.split(inside) if is_numpy else ast.literal_eval(cell), list):
            return list(map(_number, items)) if is_numpy and not set(inside) & set("'\"") else items
    return [None if part in ("NULL", "null") else part for part in split_line(inside, ",")]


def _number(cell: str) -> Any:
    """Read 1.7e+01, as `np.savetxt` writes it, as a number. So too a fraction, which can only be a distance."""
    if whole_number(cell) is None and re.fullmatch(r"-?[0-9]+\.[0-9]*([eE][-+]?[0-9]+)?|[0-9][eE]\+[0-9]+", cell):
        found = _SCIENTIFIC.fullmatch(cell)
        # A spreadsheet shortens a long id to 1.23457E+12, which must not pass for another row's.
        has_lost_digits = found and int(found[2]) > max(len(found[1]), _MAX_PLAIN_EXPONENT)
        return cell if has_lost_digits else float(cell)
    return cell


def _values(cells: list[str], has_labels: bool) -> list[Any]:
    """Convert one column, or one row of ids. Labels such as 1.5 and NA stay text."""
    filled = [cell for cell in cells if cell not in _PADDING]
    if filled and all(map(_LIST.fullmatch, filled)):
        return [_split_list(cell, cell[1:-1]) if cell not in _PADDING else None for cell in cells]
    are_numbers = all(is_number(cell) or cell.lower() in _NULL_WORDS for cell in filled)
    return [
        None
        if cell in _PADDING or (are_numbers and cell.lower() in _NULL_WORDS and (len(filled) > 1 or not has_labels))
        else _number(cell)
        if are_numbers and (not has_labels or _SCIENTIFIC.fullmatch(cell))
        else getattr(cell, "exact", str(cell))
        for cell in cells
    ]


def _header_row(rows: list[Row], queries: int, given: list[str]) -> int | None:
    """Return the place of the header, if there is one. Ids may be words too, so the number of rows is evidence."""
    for at, row in enumerate(rows[:HEAD_ROWS]):
        names = row.cells[: filled_width(row)]
        roles = [name for name in names if has_role(name)]
        if any(name in names for name in given) or (len(roles) > 1 and any(map(names_queries, roles))):
            return at
        below, series = rows[at + 1 :], numbered_columns(names)
        if below and len(names) >= usual_width(below[:HEAD_ROWS]) - (names[0] == ""):
            is_series = len(series) > 1 and (len(below) == queries or not is_number(names[series[0]]))
            is_series |= len(series) > 1 and (bool(roles) or names[0] == "")
            if (roles or is_series) and (len(rows) != queries or any(map(names_queries, roles))):
                return at
    return None


def _without_header(sheet: Sheet, rows: list[Row], queries: int, has_labels: bool) -> Any:
    """With a row for each query, the cells are its ids. Otherwise they may be pairs, as `psql -At` prints them."""
    width = max(map(filled_width, rows))
    firsts = [row.cells[0] for row in rows]
    are_pairs = width == 2 or (width == 3 and any("." in "".join(row.cells[2:]) for row in rows))
    if are_pairs and len(rows) > queries >= len(set(firsts)) and 2 * len(set(firsts)) <= len(rows):
        names = ["query", "id", "distance"][:width]
        note(f"{sheet.path} has no header, so its columns were taken for {', '.join(names)}.")
        return _table(sheet, names, rows, has_labels)
    lists = [_values(row.cells[:width], has_labels) for row in rows]
    return [own[0] if len(own) == 1 and isinstance(own[0], list) else own for own in lists]


def _table(sheet: Sheet, names: list[str], rows: list[Row], has_labels: bool) -> Table:
    for row in rows:
        if filled_width(row) > len(names):
            raise InputError(
                f"{sheet.path}, line {row.line}: {counted(filled_width(row), 'cell')}, where the table has "
                f"{len(names):,}. Correct the line, or quote any id that holds the delimiter."
            )
    rows = [row for row in rows if row.cells[: len(names)] != names or all(map(is_number, filter(None, names)))]
    columns = [[row.cells[c] if c < len(row.cells) else "" for row in rows] for c in range(len(names))]
    if names == _SEARCH_HEADER:
        columns = [list(map(unescape_formula, column)) for column in columns]
    return Table(
        names, [_values(own, has_labels or names_queries(name)) for name, own in zip(names, columns, strict=True)]
    )


def _open_text(path: Path) -> Sheet:
    """The guess of the delimiter looks for numbers, so it would split labels such as "doc 7" at their blanks."""
    sheet = DelimitedSheet(path, ReadOptions())
    if sheet.delimiter == SPACES:
        lines = [line for _, line in islice(TextFile(path, None).numbered(), SAMPLE_LINES)]
        for delimiter in DELIMITERS:
            if 2 * sum(delimiter in line for line in lines) > len(lines):
                return DelimitedSheet(path, ReadOptions(delimiter=delimiter))
    return sheet


def _read_sheet(sheet: Sheet, queries: int, given: list[str], has_labels: bool) -> Any:
    width = usual_width(sheet.head)
    rows = list(sheet.rows())
    if len(rows) != queries:  # Otherwise a short answer may start with a label such as #topic.
        rows = [row for row in rows if not is_comment(row, width)] or rows
    at = _header_row(rows, queries, given)
    if at is None:
        if given:
            raise InputError(f"{sheet.path} has no header with the column {quoted(given[0])}.")
        return _without_header(sheet, rows, queries, has_labels)
    return _table(sheet, rows[at].cells[: filled_width(rows[at])], rows[at + 1 :], has_labels)


def _read_json(path: Path, queries: int) -> Any:
    values = parse(path, None).values
    if not values:
        raise InputError(f"{path} holds no data.")
    # A single line of JSON Lines is one answer, and otherwise the one value holds all of them.
    is_one_record = queries == 1 and isinstance(values[0], dict) and not all(map(is_list, values[0].values()))
    is_whole = len(values) == 1 and not (is_one_record and format_suffix(path) != ".json")
    return to_python(values[0] if is_whole else values)


def _format_of(path: Path) -> str:
    """Text that would pass for a graph or for strings is a table here."""
    try:
        name = detect_format(path, ReadOptions(kind="points"))
    except InputError:
        if format_suffix(path) not in ("", ".txt"):
            raise
        return "table"
    return "table" if name in ("edges", "strings", "word2vec") else name


def read_answers(path: Path, queries: int, columns: list[str], has_labels: bool) -> Any:
    """Return what `read_found` takes. `columns` are those that options name, and `has_labels` is about the rows."""
    source = path if path.is_dir() else check_source(path)
    name, options = _format_of(source), ReadOptions()
    remember_input(source)
    if name == "npy":
        array = map_npy(source)
        return np.char.decode(array, "utf-8", "replace") if array.dtype.kind == "S" else array
    if name == "vecs":
        content = FORMATS[name].read(source, options)
        assert isinstance(content, Vectors)
        return content.rows
    if name in ("parquet", "arrow"):
        dataset = Dataset(source, name == "parquet", None)
        with arrow_errors(source):
            return dataset.read(dataset.width, is_copied=False)
    if name == "json":
        return _read_json(source, queries)
    if name in ("table", "xlsx"):
        sheet = _open_text(source) if name == "table" else ExcelSheet(source, options)
        return _read_sheet(sheet, queries, columns, has_labels)
    raise InputError(
        f"{path} is in the format {name}, which is not read as answers. Save the ids as .npy, .ivecs, CSV, Parquet or "
        "JSON."
    )
