"""Streams of keys from lines, or from a CSV or Parquet column, in constant memory.

The readers of tables are imported when a column is asked for, so that plain lines do not wait for SciPy.
"""

import codecs
import csv
import gzip
import io
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np

from lowdist.formats.common.arrow_types import ArrowColumn
from lowdist.formats.common.numerals import to_number
from lowdist.formats.common.text import LONGEST_LINE, known_encoding, marked_encoding
from lowdist.formats.tables.csv_pieces import arrow_stream, whole_records
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array, size_text
from lowdist.runtime.notices import counted, note, quoted
from lowdist.runtime.progress import Advance, task
from lowdist.runtime.threads import spans
from lowdist.sketches.keys import BATCH, Batch, batches, of_lines

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_BLOCK = 1 << 20  # Bytes read at a time: more saves calls, and takes memory.
_SAMPLE_BYTES = 1 << 16  # For the delimiter and the header.
_ZARR_KEYS = 16 * BATCH  # Read at a time: more unpacks fewer chunks twice, and takes memory.


class KeyOptions(NamedTuple):
    column: str | None = None
    weight: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None


def key_batches(path: Path, options: KeyOptions) -> Iterator[Batch]:
    """`-` is standard input."""
    piped = str(path) == "-"
    name = "standard input" if piped else str(path)
    if options.weight and not options.column:
        raise InputError("--weight needs --column, to say where the keys are.")
    if path.is_dir() and not piped:
        from lowdist.formats.vectors.zarr_files import is_zarr, open_zarr

        if is_zarr(path):
            array = open_zarr(path, options.column)
            yield from (batch for span in spans(array.shape[0], _ZARR_KEYS) for batch in batches(array[span], None))
            return
    try:
        with ExitStack() as stack:
            raw = sys.stdin.buffer if piped else None if path.is_dir() else stack.enter_context(open(path, "rb"))
            start = raw.read(4) if raw else b"PAR1"
            if start == b"PAR1" and not piped:
                yield from _parquet_batches(path, options)
                return
            assert raw is not None  # A folder counted as Parquet.
            advance = stack.enter_context(task(f"Reading {name}", None if piped else path.stat().st_size or None))
            file = io.BufferedReader(_Chunks(_read(raw, start, advance)), _BLOCK)
            chunks = _as_utf8(gzip.open(file) if start[:2] == b"\x1f\x8b" else file, name, options.encoding)  # noqa: SIM115
            if options.column is None and path.name.lower().removesuffix(".gz").endswith((".csv", ".tsv")):
                note(f"{name}: each whole line is a key, the header too. Give --column for one column.")
            yield from (
                map(of_lines, _whole_lines(chunks, name))
                if options.column is None
                else _csv_batches(chunks, name, options)
            )
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise InputError(f"Cannot read {name}: {getattr(error, 'strerror', None) or error}.") from error


def _read(file: IO[bytes], start: bytes, advance: Advance) -> Iterator[bytes]:
    yield start
    while chunk := file.read(_BLOCK):
        advance(len(chunk))
        yield chunk


class _Chunks(io.RawIOBase):
    """A file whose content comes from an iterator."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = filter(None, chunks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, target: "WriteableBuffer") -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        room = memoryview(target)
        size = min(len(room), len(self._rest))
        room[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


def _as_utf8(file: IO[bytes] | gzip.GzipFile, name: str, encoding: str | None) -> Iterator[bytes]:
    """Without a byte-order mark or an encoding, bytes pass as they are."""
    chunk = file.read(_BLOCK)
    encoding = marked_encoding(chunk) or (encoding and known_encoding(encoding))
    if encoding is None and b"\0" in chunk[:4096]:
        raise InputError(f"{name} is not text, gzip or a Parquet file.")
    if b"\r" in chunk[:-1] and b"\n" not in chunk and encoding is None:
        encoding = "utf-8"
    decoder = encoding and io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
    while chunk:
        yield decoder.decode(chunk).encode() if decoder else chunk
        chunk = file.read(_BLOCK)
    if decoder:
        yield decoder.decode(b"", final=True).encode()


def _whole_lines(chunks: Iterator[bytes], name: str) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        if end := chunk.rfind(b"\n") + 1:
            yield rest + memoryview(chunk)[:end]
            rest = b""
        rest += chunk[end:]
        if len(rest) > LONGEST_LINE:
            raise InputError(f"{name} has a line of over {size_text(LONGEST_LINE)}.")
    yield rest


def _csv_batches(chunks: Iterator[bytes], name: str, options: KeyOptions) -> Iterator[Batch]:
    from lowdist.formats.tables.delimited import SAMPLE_LINES, chosen_delimiter
    from lowdist.formats.tables.sheet import HEAD_ROWS
    from lowdist.inputs.tables.positions import position

    first = next(chunks, b"")
    lines = first[:_SAMPLE_BYTES].decode(errors="replace").splitlines(keepends=True)[:SAMPLE_LINES]
    delimiter, skipped = chosen_delimiter(lines, options.delimiter)
    rows = [
        [cell.strip() for cell in row] for row in csv.reader(lines[skipped : skipped + HEAD_ROWS], delimiter=delimiter)
    ]
    if not any(rows):
        return
    wanted = [column for column in (options.column, options.weight) if column is not None]
    named = next((at for at, row in enumerate(rows) if wanted[0] in row and not wanted[0].isdecimal()), None)
    header = options.header if options.header is not None else named is not None or not wanted[0].isdecimal()
    if options.header is None and not header:
        note(f"{name}: the first line counts as data. Give --header otherwise.")
    at = named if named is not None and header else next(at for at, row in enumerate(rows) if row)
    names = [str(c) for c in range(len(rows[at]))]
    chosen = [names[position(name, column, rows[at] if header else None, len(names))] for column in wanted]
    above = skipped + at + header
    data = _emptied_of_blanks(_after_lines(_whole_lines(chain([first], chunks), name), above))
    tables = _parsed(whole_records(data, delimiter, name), name, delimiter, names, chosen, above)
    yield from _column_batches(tables, name, options.decimal)


def _parsed(
    pieces: Iterator[bytes], name: str, delimiter: str, names: list[str], chosen: list[str], above: int
) -> Iterator[list[ArrowColumn]]:
    """The chosen columns of each piece. `above` rows come before the first."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    try:
        for piece in pieces:
            table = arrow_csv.read_csv(
                arrow_stream([b"\n", piece]),  # At the very start, PyArrow would take a byte-order mark off a key.
                arrow_csv.ReadOptions(column_names=names, block_size=len(piece) + 2, use_threads=False),
                arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(chosen, pa.string()), include_columns=list(dict.fromkeys(chosen))
                ),
            )
            yield from ([batch[c] for c in chosen] for batch in table.to_batches())
            above += len(table)
    except pa.ArrowException as error:
        cause = re.sub(r"(?<=Row #)\d+", lambda row: str(above + int(row[0])), str(error), count=1)
        raise InputError(f"{name}: {cause}" + (". Give --encoding." if "UTF8" in cause else "")) from error


def _after_lines(chunks: Iterator[bytes], count: int) -> Iterator[bytes]:
    for chunk in chunks:
        while count and chunk:
            chunk, count = re.sub(rb"\A[^\r\n]*\r?\n?", b"", chunk, count=1), count - 1
        yield chunk


def _emptied_of_blanks(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """PyArrow takes a line of spaces for a short row. After a quote it may be part of a key, so it stays."""
    quotes = False
    for chunk in chunks:
        quotes = quotes or b'"' in chunk
        # One byte is found many times faster than two, and most files of keys have no space at all.
        indented = not quotes and b" " in chunk and (chunk.startswith(b" ") or b"\n " in chunk)
        yield re.sub(rb"(?m)^ +(?=\r?$)", b"", chunk) if indented else chunk


def _parquet_batches(path: Path, options: KeyOptions) -> Iterator[Batch]:
    from pyarrow import parquet

    from lowdist.formats.tables.arrow_files import arrow_errors, parquet_files
    from lowdist.inputs.tables.positions import listed, position

    if not parquet_files(path):
        raise InputError(f"{path} is a folder without Parquet files.")
    for source in parquet_files(path):
        with arrow_errors(source), task(f"Reading {source.name}"):
            file = parquet.ParquetFile(source)
            names = file.schema_arrow.names
            if options.column is None and len(names) > 1:
                raise InputError(
                    f"{source} has the columns {listed([quoted(name) for name in names])}. Choose with --column."
                )
            chosen = [
                names[position(source, c, names, len(names))] for c in (options.column or "0", options.weight) if c
            ]
            tables = file.iter_batches(BATCH, columns=list(dict.fromkeys(chosen)))
            yield from _column_batches(([table[c] for c in chosen] for table in tables), str(source), None, trim=False)


def _column_batches(
    tables: Iterator[list[ArrowColumn]], name: str, decimal: str | None, trim: bool = True
) -> Iterator[Batch]:
    import pyarrow as pa
    from pyarrow import compute

    done = empty = 0
    for keys, *weights in tables:
        if pa.types.is_temporal(keys.type) or pa.types.is_boolean(keys.type):
            keys = keys.cast("string")
        keys = compute.utf8_trim_whitespace(keys) if trim else keys
        present = compute.not_equal(keys, "") if trim else keys.is_valid()
        values = _weights(weights[0], present, name, done, decimal) if weights else None
        done, empty = done + len(keys), empty + present.false_count
        yield from batches(keys.filter(present), values)
    if empty:
        note(f"{name}: skipped {counted(empty, 'row')} without a key.")


def _weights(column: ArrowColumn, present: ArrowColumn, name: str, done: int, decimal: str | None) -> Array:
    import pyarrow as pa

    cells = column.filter(present)
    textual = cells.type in (pa.string(), pa.large_string())
    for kind in ("int64", "float64")[: 1 if decimal == "," else 2]:
        try:
            values = cells.cast(kind, safe=kind == "int64").to_numpy(zero_copy_only=False)
        except pa.ArrowException:
            continue
        if np.isfinite(values).all():
            return values
    # A comma is a decimal mark or a thousands separator only if the user says which.
    numbers = [
        to_number(cell.strip(), decimal or ".")
        if textual and cell and (decimal or "," not in cell)
        else None
        if textual
        else cell
        for cell in cells.to_pylist()
    ]
    for row, cell, number in zip(
        np.flatnonzero(present.to_numpy(zero_copy_only=False)), cells.to_pylist(), numbers, strict=True
    ):
        if not isinstance(number, int | float) or not np.isfinite(number):
            advice = " Give --decimal , or --decimal ." if "," in str(cell) else ""
            raise InputError(
                f"{name}, row {done + row + 1} of the data: the weight {quoted(cell)} is not a finite number.{advice}"
            )
    return np.array(numbers)
