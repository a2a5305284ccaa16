"""A table's column of hashes or fingerprints: finding it, and packing its cells without passing them through floats."""

import re
from collections.abc import Callable, Sequence
from itertools import takewhile

import numpy as np

from lowdist.formats.common.numerals import MISSING
from lowdist.formats.options import ReadOptions
from lowdist.formats.tables.sheet import Sheet, TableStart, is_comment, usual_width
from lowdist.inputs.tables.column_names import FINGERPRINT, ID, IDENTIFIER, METADATA
from lowdist.inputs.tables.head import (
    CellType,
    TableHead,
    column_position,
    column_positions,
    describe_column,
    format_list,
)
from lowdist.inputs.tables.validation import RowValidator
from lowdist.inputs.tables.vector_cells import commonest_size
from lowdist.inputs.types import ArrowColumn, Unchecked
from lowdist.runtime.errors import InputError, RowError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted, note
from lowdist.spaces.bits import Bits, as_bits

_HEX = re.compile(r"(0[xX]|\\x)?[0-9a-fA-F]+")
_BINARY = re.compile(r"0b[01]+")
_INTEGER = re.compile(r"[-+]?[1-9][0-9]{0,19}|0")
_LEAST_HEX, _LEAST_DECIMAL = 8, 15  # Digits. Shorter cells are hashes only if the user or the column's name says so.
_LEAST_FLAG_COLUMNS = 8  # So many numeric columns are the bits, and hex beside them is an id.
SETS_ADVICE = "For sets of ids, save a sparse matrix with a column for each id, by scipy.sparse.save_npz."
_SAMPLE_CELLS, _MOST_TITLES = 50, 8


def _is_missing(cell: Unchecked) -> bool:
    return cell is None or (isinstance(cell, str) and cell.strip().lower() in MISSING)


def _is_hash(cell: Unchecked, is_named: bool) -> bool:
    """Whether one cell holds a whole row of bits. `is_named` says that its column is expected to."""
    if isinstance(cell, np.ndarray):
        return cell.dtype.kind == "u"
    if isinstance(cell, bytes):
        return is_named or 2 * len(cell) >= _LEAST_HEX
    if isinstance(cell, bool) or not isinstance(cell, str | int | np.integer):
        return False
    text = str(cell).strip()
    if _INTEGER.fullmatch(text) and (text.strip("01") or len(text) < _LEAST_HEX):
        return is_named or len(text) >= _LEAST_DECIMAL
    return bool(_HEX.fullmatch(text)) and (is_named or len(text) >= _LEAST_HEX)


def _holds_hashes(cells: Sequence[Unchecked], is_named: bool) -> bool:
    filled = [cell for cell in cells if not _is_missing(cell)][:_SAMPLE_CELLS]
    if all(str(cell) in ("0", "1") for cell in filled):  # One bit of each row.
        return False
    return 2 * sum(_is_hash(cell, is_named) for cell in filled) > len(filled)


def find_bit_table(sheet: Sheet) -> TableStart | None:
    """Find the start of a table with a column of hashes. The rules for points would take hex for titles or names."""
    width = usual_width(sheet.head)
    width = max([width, *(len(row.cells) for row in sheet.head[:1] if not is_comment(row, width))])
    rows = [row for row in sheet.head if not is_comment(row, width)]
    if not rows:
        return None
    first, body = rows[0].cells + [""] * width, rows[1:] or rows

    def is_named(c: int) -> bool:
        return width == 1 or bool(FINGERPRINT.fullmatch(first[c])) or sheet.options.columns in (first[c], str(c))

    found = [
        c
        for c in range(width)
        if _holds_hashes([row.cells[c] for row in body[:_SAMPLE_CELLS] if c < len(row.cells)], is_named(c))
    ]
    if not found:
        return None
    # Above the header there may be titles, which have no hash.
    above = list(takewhile(lambda row: not any(_is_hash(cell, False) for cell in row.cells), rows[:_MOST_TITLES]))
    if 1 < len(above) < len(rows) and any(_is_name((above[-1].cells + [""] * width)[c]) for c in found):
        note(f"{sheet.path}: skipped {counted(len(above) - 1, 'line')} above the table.")
        rows, first = rows[len(above) - 1 :], above[-1].cells + [""] * width
    header = any(_is_name(first[c]) for c in found) if sheet.options.header is None else sheet.options.header
    return TableStart(first[:width], rows[1:], width) if header and rows[1:] else TableStart(None, rows, width)


def _is_name(cell: str) -> bool:
    """A damaged or missing hash in the first row must not pass for a header."""
    is_like_hex = len(cell) >= _LEAST_HEX and len(re.findall("[0-9a-fA-F]", cell)) >= 0.8 * len(cell)
    return not (is_like_hex or _is_missing(cell) or _HEX.fullmatch(cell) or _INTEGER.fullmatch(cell))


def find_bit_column(
    head: TableHead, first_cells: Callable[[int], Sequence[Unchecked]], options: ReadOptions
) -> int | None:
    """Return the column with a row of bits in each cell, or None if the table is to be read as numbers."""
    source, columns = head.source, head.columns
    if options.columns is not None:
        chosen = column_positions(source, options.columns, head.names, len(columns))
        return chosen[0] if len(chosen) == 1 and _holds_hashes(first_cells(chosen[0]), True) else None
    label = None if options.label is None else column_position(source, options.label, head.names, len(columns))
    free = [c for c, column in enumerate(columns) if c != label and not column.is_index]
    found = [c for c in free if FINGERPRINT.fullmatch(columns[c].name) and _holds_hashes(first_cells(c), True)]
    if not found and sum(columns[c].is_numeric for c in free) < _LEAST_FLAG_COLUMNS:
        vectors = [c for c in free if columns[c].holds is CellType.VECTORS]
        others = [c for c in free if not any(own.fullmatch(columns[c].name) for own in (ID, IDENTIFIER, METADATA))]
        found = [c for c in vectors or others if _holds_hashes(first_cells(c), len(columns) == 1)]
    if len(found) > 1:
        listed = format_list([describe_column(c, head.names) for c in found])
        raise InputError(f"{source} has several columns of bits: {listed}. Choose with --columns.")
    if not found and not any(columns[c].is_numeric or columns[c].holds is CellType.VECTORS for c in free):
        raise InputError(
            f"{source} has no column that looks like hashes or bits. Name it with --columns. {SETS_ADVICE}"
        )
    return found[0] if found else None


def arrow_cells(column: ArrowColumn) -> Sequence[Unchecked]:
    """Return the cells of a column as `pack_cells` takes them. A list stays an array, whose type gives its bits."""
    import pyarrow as pa

    if pa.types.is_integer(column.type) and not column.null_count and column.type.bit_width == 64:
        cells: Sequence[Unchecked] = column.to_numpy()
    elif pa.types.is_integer(column.type) and column.type.bit_width < 64:
        size = column.type.bit_width // 8
        cells = [None if cell is None else (cell % 256**size).to_bytes(size) for cell in column.to_pylist()]
    elif pa.types.is_unsigned_integer(getattr(column.type, "value_type", pa.null())) and hasattr(
        column.type, "value_field"
    ):
        cells = list(column.to_numpy(zero_copy_only=False))
    else:
        cells = column.to_pylist() if not pa.types.is_nested(column.type) else [False] * len(column)
    return cells


def pack_cells(
    cells: Sequence[Unchecked], subject: str, validator: RowValidator, dim: int | None
) -> tuple[Bits, Array | None]:
    """Return the valid rows, and their positions unless that is all. `dim` is the number of bits that is expected."""
    kept = None
    if not isinstance(cells, np.ndarray):
        cells = _decode_numbers([None if _is_missing(cell) else cell for cell in cells], subject, validator, dim)
        sizes = np.array([0 if cell is None else len(cell) if hasattr(cell, "__len__") else 1 for cell in cells])
        usual, given = commonest_size(sizes), cells
        is_odd = [isinstance(cell, str) and not _HEX.fullmatch(cell) for cell in cells]

        def cause(row: int) -> str:
            if given[row] is None:
                return f"{subject}: the bits are missing"
            if is_odd[row]:
                return f"{subject}: {given[row][:40]!r} is not hex, bits or a whole number"
            if usual == 1:
                return f"{subject}: {given[row][:40]!r} is not a whole number of 64 bits, as the others are"
            hint = ", as if leading zeros were dropped" * bool(isinstance(given[row], str) and sizes[row] < usual)
            return f"{subject}: its length is {sizes[row]:,}, where most have {usual:,}{hint}"

        if (kept := validator.kept_rows((sizes != usual) | (sizes == 0) | np.array(is_odd), cause)) is not None:
            cells = [cells[at] for at in kept.tolist()]
        if isinstance(cells[0], np.ndarray) and cells[0].itemsize > 1:
            _refuse_ids(np.array(cells), f"{validator.source}: {subject}")
        if isinstance(cells[0], int) and dim is not None and len(cells) == dim:
            cells = [cell.to_bytes(8, signed=cell < 0) for cell in cells]  # Or they could pass for one row of flags.
    try:
        return as_bits(cells, f"{validator.source}, {subject}", dim), kept
    except RowError as error:
        _, row, after = error.args
        place = validator.locate(int(row if kept is None else kept[row]))
        raise InputError(f"{validator.source}, {place}, {subject}{after.removeprefix(' (counting from 0)')}") from None


def _refuse_ids(words: Array, name: str) -> None:
    """A list of wide integers is packed bits, but may be meant as a set of ids. Those leave the highest bits empty."""
    if words.size > 2 and 1 < int(words.max()) < 1 << 6 * words.itemsize:
        raise InputError(
            f"{name} has lists of small numbers, which look like ids and not like packed bits. {SETS_ADVICE}"
        )
    note(f"{name}: each list of {words.dtype} was taken as packed bits, and not as a set of ids.")


def _decode_numbers(cells: list[Unchecked], subject: str, validator: RowValidator, dim: int | None) -> list[Unchecked]:
    """Convert decimal text to integers, and pad what has a prefix, as `hex` and `bin` drop leading zeros."""
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    if not texts:
        return cells
    cells = [None if cell is None else str(cell).strip() for cell in cells]
    lengths = set(map(len, texts))
    if all(text[:2] in ("0x", "0X") for text in texts):
        digits = max(lengths) - 2
        digits = -(-dim // 4) if dim else digits if len(lengths) == 1 else -(-digits // 16) * 16
        return [cell and cell[2:].zfill(digits) for cell in cells]
    if max(lengths) > 2 + 64 // 4 and all(map(_BINARY.fullmatch, texts)):
        return [cell and cell[2:].zfill(dim or -(-(max(lengths) - 2) // 64) * 64) for cell in cells]
    is_decimal = [bool(_INTEGER.fullmatch(text)) and bool(text.strip("01") or len(lengths) > 1) for text in texts]
    if sum(is_decimal) < 0.9 * len(texts) or (len(lengths) == 1 and not all(is_decimal)):
        return cells
    if len(lengths) == 1 and 4 * len(texts[0]) == (dim or 64) and all(map(str.isdecimal, texts)):
        raise InputError(
            f"{validator.source}, {subject}: {texts[0]!r} may be hex or decimal, and no other cell of this file shows "
            "which. Put 0x before hex, or + before a decimal number."
        )
    return [int(cell) if cell and _INTEGER.fullmatch(cell) else cell for cell in cells]
