"""Writing small tables of results as CSV, TSV or JSON, and coordinates as CSV or TSV.

Every command's text cells pass through `_format_cell`, which quotes them and guards against formula injection.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Number
from pathlib import Path
from typing import IO, NamedTuple

from lowdist.formats.common.formula_guard import escape_formula
from lowdist.formats.output.text_rows import check_texts, json_value, numbers_text, vector_column, write_lines
from lowdist.inputs.types import ArrowColumn, ArrowTable
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.replacing import PathLike, check_destination, replacing
from lowdist.runtime.memory import Array

# What a reader could take for a delimiter, a line end, padding, a comment or a missing value.
_NEEDS_QUOTES = re.compile(r'[",;|\x00-\x1f\x85\u2028\u2029\ufeff]|\A(?:\s|[#%]|//|\Z)|\s\Z')


class Records(NamedTuple):
    names: Sequence[str]
    rows: Iterable[Sequence[object]]


def check_records(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".csv", ".tsv", ".json"):
        raise InputError(f"Cannot tell a format from the name {path}. End it in .csv, .tsv or .json.")
    check_destination(path)


def records_text(records: Records, destination: PathLike, suffix: str) -> str:
    """Format the records as `suffix` says. `destination` is named in the error if that format cannot hold a label."""
    names, rows = records.names, list(records.rows)
    if suffix == ".json":
        return json.dumps([dict(zip(names, map(json_value, row), strict=True)) for row in rows], allow_nan=False)
    check_texts(destination, (cell for row in rows for cell in row if isinstance(cell, str)), suffix=suffix)
    return _csv_lines([names, *rows], "\t" if suffix == ".tsv" else ",")


def write_records(files: Mapping[Path, Records]) -> None:
    """Write all the files, or none if one of them cannot hold a label."""
    texts = {path: records_text(records, path, path.suffix.lower()) for path, records in files.items()}
    for path, text in texts.items():
        with replacing(path) as temporary:
            temporary.write_bytes((_byte_order_mark([text]) + text).encode())


def _csv_lines(rows: Iterable[Sequence[object]], delimiter: str = ",") -> str:
    return "".join([delimiter.join(map(_format_cell, row)) + "\n" for row in rows])


def _byte_order_mark(texts: Iterable[str]) -> str:
    """Return the mark that Excel needs to read UTF-8, or "" for plain ASCII, which is better without it."""
    return "" if all(map(str.isascii, texts)) else "\ufeff"


def write_csv_numbers(
    file: IO[bytes], names: Sequence[str], labels: Sequence[str] | None, blocks: Iterable[Array], delimiter: str
) -> None:
    """Write a header, and then each row of `blocks` after its label. PyArrow formats the numbers in bulk."""
    import pyarrow as pa

    def tables() -> Iterator[ArrowTable]:
        done = 0
        for block in blocks:
            columns = {}
            if labels is not None:
                cells = [
                    _format_cell(label, always_quoted=True) + delimiter for label in labels[done : done + len(block)]
                ]
                columns["label"] = pa.array(cells, pa.large_string())
            yield pa.table({**columns, "numbers": vector_column(block)})
            done += len(block)

    def parts(rows: ArrowTable) -> list[ArrowColumn]:
        # As float64: the shortest digits of a float32 would be read back as another number.
        return [*rows.columns[:-1], numbers_text(rows.columns[-1], "float64", delimiter)]

    file.write((_byte_order_mark([*names, *(labels or ())]) + _csv_lines([names], delimiter)).encode())
    write_lines(file, tables(), parts)


def _format_cell(value: object, *, always_quoted: bool = False) -> str:
    if not isinstance(value, str):
        if type(value) in (int, float) or isinstance(value, Number):
            return str(value)
        if value is None:
            return ""
    return quote_cell(escape_formula(str(value)), always_quoted=always_quoted)


def quote_cell(text: str, *, always_quoted: bool = False) -> str:
    return '"' + text.replace('"', '""') + '"' if always_quoted or _NEEDS_QUOTES.search(text) else text
