"""Rows of bits from files: chemfp's FPS format, and packing the numbers that any other reader returns."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from lowdist.formats.common.text import TextFile
from lowdist.formats.options import Lines, ReadOptions, SourceTable, Vectors
from lowdist.inputs.tables.validation import RowValidator
from lowdist.inputs.types import ArrowTable
from lowdist.runtime import sparse
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import require_memory
from lowdist.runtime.notices import note, quoted
from lowdist.spaces.bits import REVERSED_BYTES, Bits, as_bits

FPS_COLUMN = "fps_hex"  # A table's column of this name has the bit order of FPS files.
_HEX_BYTES = re.compile(r"(?:[0-9a-fA-F]{2})+")


def read_fps(path: Path, options: ReadOptions) -> Vectors:
    """Read header lines that start with #, and then on each line hex, a tab, an id and perhaps more fields."""
    if options.columns not in (None, FPS_COLUMN) or options.label not in (None, "id"):
        raise InputError(f"{path} is an FPS file, whose columns are fixed. Leave out --columns and --label.")
    text, header, records, numbers = TextFile(path, options.encoding), list[str](), list[str](), list[int]()
    for number, line in text.numbered():
        if line.startswith("#") and not records:
            header.append(line)
        else:
            records.append(line)
            numbers.append(number)
    if not records:
        raise InputError(f"{path} has no fingerprints.")
    fields = [line.split("\t") if "\t" in line else line.split(None, 1) for line in records]  # Old files have a space.
    declared = next((line.partition("=")[2].strip() for line in header if line.startswith("#num_bits=")), None)
    if declared is not None and not re.fullmatch("[1-9][0-9]{0,8}", declared):
        raise InputError(f"{path}: num_bits is {quoted(declared[:40])}, and must be a positive whole number.")
    dim = int(declared) if declared else max(len(fields[0][0]) // 2 * 8, 8)
    digits = -(-dim // 8) * 2

    def fault(row: int) -> str:
        if not _HEX_BYTES.fullmatch(own := fields[row][0]) or len(own) != digits:
            return f"{quoted(own[:40])} is not the {digits:,} hex digits of {dim:,} bits"
        if int(own[-2:], 16) >> (dim - 1) % 8 + 1:
            return f"a bit is set beyond the {dim:,} that num_bits declares"
        return "" if len(fields[row]) > 1 else "the id after the fingerprint is missing, as if the file were cut off"

    validator = RowValidator(str(path), options.skip_invalid, lambda row: f"line {numbers[row]}")
    kept = validator.kept_rows(np.array([bool(fault(row)) for row in range(len(fields))]), fault)
    valid = fields if kept is None else [fields[at] for at in kept.tolist()]
    rows = REVERSED_BYTES[np.frombuffer(bytes.fromhex("".join(own[0] for own in valid)), np.uint8)]
    rows = rows.reshape(len(valid), -1)
    names = [FPS_COLUMN, "id", *(f"field_{at}" for at in range(2, max(map(len, fields))))]

    def fetch(columns: Sequence[int]) -> Iterator[ArrowTable]:
        import pyarrow as pa

        cells = [pa.array([own[c] if c < len(own) else None for own in fields], pa.string()) for c in columns]
        yield pa.table(cells, [names[c] for c in columns])

    table = SourceTable(path, names, [0], 1, True, fetch, kept=kept, lines=lambda: Lines(".fps", header, records))
    labels = [own[1] for own in valid]
    if options.as_bits:
        return Vectors(rows, labels, table=table, bits=dim)
    require_memory(len(rows) * dim, f"The bits of {path}, at a byte each,", "The commands keep them packed.")
    return Vectors(np.unpackbits(rows, axis=1, count=dim).view(np.bool_), labels, table=table)


def in_fps_order(bits: Bits) -> Bits:
    return bits._replace(words=REVERSED_BYTES[bits.words.view(np.uint8)].view(np.uint64))


def with_bits(vectors: Vectors, bits: Bits) -> Vectors:
    return vectors._replace(rows=bits.words.view(np.uint8)[:, : -(-bits.dim // 8)], bits=bits.dim, names=None)


def packed(name: str, vectors: Vectors, dim: int | None) -> Vectors:
    """Convert what a reader returned to rows of bytes. Sparse rows stay so. `dim` is the number of bits to expect."""
    rows, table = vectors.rows, vectors.table
    if vectors.bits is not None or sparse.issparse(rows):
        return vectors
    stored = (table and table.value_type) or ""
    if stored in ("uint8", "uint16", "uint32"):
        rows = rows.astype(stored)
    elif stored == "uint64":
        raise InputError(f"{name} has its bits in several columns of uint64. Join them in one column of lists.")
    elif table and table.vector_column and stored != "int8" and _are_bytes(rows):
        note(f"{name}: the numbers from 0 to 255 in {quoted(table.vector_column)} were taken as packed bits.")
        rows = rows.astype(np.uint8)
    elif table and rows.dtype == np.uint8:  # Text of bits.
        rows = rows != 0
    is_flat = rows.shape[1] == 1 and rows.dtype.kind in "iu"
    stored_rows = None if table else rows[:, 0] if is_flat else rows
    return with_bits(vectors, as_bits(rows, name, dim))._replace(stored=stored_rows)


def _are_bytes(rows: np.ndarray) -> bool:
    return bool(127 < rows.max() < 256 and rows.min() >= 0 and (rows == np.rint(rows)).all())
