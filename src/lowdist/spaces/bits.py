"""Rows of bits, from the forms in which users hold hashes and fingerprints.

All forms agree on the order of the bits. The first is the highest bit of the first byte, as in `numpy.packbits`, and
the bytes of a wider integer count from its highest. So a hash's hex text, its bytes and its number are the same row.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowdist.inputs.arrays import row_spans
from lowdist.inputs.tensors import convert_tensor
from lowdist.inputs.types import Labels, Unchecked
from lowdist.runtime import sparse
from lowdist.runtime.distributed import is_dask
from lowdist.runtime.errors import InputError, RowError
from lowdist.runtime.memory import Array, require_memory
from lowdist.runtime.notices import quoted
from lowdist.spaces.points import Points

_HEX = re.compile(r"(?:[0-9a-fA-F]{2})+")
_FORMS = "Give bool rows, bits packed in unsigned integers or bytes, hex text, or RDKit's bit vectors."


class Bits(NamedTuple):
    words: Array  # A new array of uint64, whose bytes in memory are the packed bits, padded with zeros.
    dim: int  # The number of bits.
    labels: Labels | None = None
    is_single: bool = False  # One row was given, and not a batch.

    def __array__(self) -> Array:
        return np.unpackbits(self.words.view(np.uint8), axis=1, count=self.dim).view(np.bool_)


def as_bits(data: Unchecked, name: str, dim: int | None = None) -> Bits:
    """Convert rows. With `dim` they must have so many bits, and may be one row alone."""
    labels = None
    if isinstance(data, Bits):
        return _fitted(data, name, dim)
    if isinstance(data, Points):
        data, labels = data.array, data._metric().given_labels
    elif is_dask(data):
        raise InputError(f"{name} is a Dask collection. Compute it first: packed bits take little memory.")
    elif not isinstance(data, np.ndarray | np.generic | list | tuple):
        data, labels = _from_table(convert_tensor(data), name)
    is_single = _is_one_row(data, dim)
    if is_single and dim is None:
        raise InputError(f"{name} is a single row of bits. Give a list of rows, or a matrix.")
    packed, count = _packed([data] if is_single else data, name, dim)
    if not count:
        raise InputError(f"{name} has no bits. {_FORMS}")
    words = np.zeros((len(packed), -(-count // 64)), np.uint64)
    words.view(np.uint8)[:, : packed.shape[1]] = packed
    return _fitted(Bits(words, count, labels, is_single), name, dim)


def _fitted(bits: Bits, name: str, dim: int | None) -> Bits:
    """Packing rounds up to whole bytes, so 166 bits and 21 bytes fit each other."""
    if dim is not None and bits.dim != dim and max(bits.dim, dim) != -(-min(bits.dim, dim) // 8) * 8:
        raise InputError(
            f"{name} has rows of {bits.dim:,} bits, but {dim:,} are expected. A bool is one bit, an unsigned integer "
            "is packed bits, and a hex digit is four."
        )
    return bits


def _from_table(data: Unchecked, name: str) -> tuple[Unchecked, Labels | None]:
    """Take the values of a series or a frame, and its index as labels unless that only counts the rows."""
    if sparse.issparse(data) or _is_bit_object(data) or not hasattr(data, "__array__"):
        return data, None
    index = data.index if hasattr(data, "iloc") else None
    labels = None if index is None or type(index).__name__ == "RangeIndex" else index.tolist()
    if len(getattr(data, "shape", ())) == 2 and hasattr(data, "columns"):
        columns = [np.asarray(data[column]) for column in getattr(data, "column_names", data.columns)]
        if len({column.dtype for column in columns}) > 1 or (len(columns) > 1 and columns[0].dtype == object):
            raise InputError(f"{name} has columns of several kinds. Give the one with the bits, and any ids as labels.")
        return columns[0] if len(columns) == 1 and columns[0].dtype != bool else np.column_stack(columns), labels
    return np.asarray(data), labels


def _is_bit_object(item: Unchecked) -> bool:
    """Whether it is a bit vector of RDKit, or a hash of the ImageHash library."""
    return hasattr(item, "ToBitString") or isinstance(getattr(item, "hash", None), np.ndarray)


def _is_one_row(data: Unchecked, dim: int | None) -> bool:
    """A flat list of numbers is many 64-bit hashes, unless it can only be the bits or the words of one row."""
    if isinstance(data, str | bytes | bytearray | int | np.generic) or _is_bit_object(data):
        return True
    if sparse.issparse(data) or getattr(data, "ndim", 1) != 1:
        return bool(data.ndim < 2)
    if not isinstance(data, np.ndarray | Sequence):
        raise InputError(f"An object of type {type(data).__name__} is not rows of bits. {_FORMS}")
    if not len(data) or not isinstance(data[0], int | float | np.number | np.bool_):
        return False
    if isinstance(data[0], bool | float | np.bool_ | np.floating):
        return True
    if isinstance(data[0], np.unsignedinteger):
        return dim is not None and -(-dim // 8) > data[0].itemsize
    return dim is not None and (len(data) == dim and set(data) <= {0, 1})


def _packed(data: Unchecked, name: str, dim: int | None) -> tuple[Array, int]:
    """Return rows of bytes, and the number of bits in each."""
    if sparse.issparse(data):
        return _from_flags(sparse.csr_array(data) != 0, name)
    if isinstance(data, np.ndarray) and data.dtype.kind not in "OUST":
        return _from_numbers(data, name)
    if not len(data):
        return np.empty((0, 0), np.uint8), dim or 0
    if isinstance(data, np.ndarray) and data.dtype.kind == "S":
        raise InputError(
            f"{name} has NumPy's type for bytes, which drops trailing zeros. Give a list, or view it as uint8."
        )
    items = data.tolist() if isinstance(data, np.ndarray) else data
    for row, item in enumerate(items):
        if item is None or (isinstance(item, float) and item != item):
            raise RowError(f"{name}: row ", row, " (counting from 0) is missing. Drop it.")
    first = items[0]
    if sparse.issparse(first):
        return _packed(sparse.vstack([item.reshape(1, -1) for item in items]), name, dim)
    if isinstance(first, str):
        return _from_text(items, name, dim)
    if isinstance(first, bytes | bytearray | memoryview):
        length = _common_length(items, bytes | bytearray | memoryview, name, "bytes")
        return np.frombuffer(b"".join(items), np.uint8).reshape(len(items), length), 8 * length
    if _is_bit_object(first):
        return _from_objects(items, name)
    if isinstance(first, int) and not isinstance(first, bool):
        return _from_integers(items, name, dim or 64)
    if not isinstance(first, np.number):
        _common_length(items, np.ndarray | list | tuple, name, "numbers")
    return _from_numbers(np.array(items), name)


def _common_length(items: Sequence[Unchecked], kind: Unchecked, name: str, unit: str) -> int:
    for row, item in enumerate(items):
        if not isinstance(item, kind):
            raise RowError(f"{name}: row ", row, f" (counting from 0) is of type {type(item).__name__}. {_FORMS}")
        if len(item) != len(items[0]):
            cause = f" (counting from 0) has {len(item):,} {unit}, but the first has {len(items[0]):,}."
            raise RowError(f"{name}: row ", row, cause)
    return len(items[0])


def _from_numbers(array: Array, name: str) -> tuple[Array, int]:
    kind = array.dtype.kind
    if np.ma.is_masked(array):
        raise InputError(f"{name} has a masked value. Drop its row.")
    if array.ndim not in (1, 2) or kind not in "biuf":
        raise InputError(f"{name} is an array of {array.dtype} with shape {array.shape}. {_FORMS}")
    # A database has no unsigned integers, so it stores a hash as a signed one.
    if kind == "u" or (kind == "i" and array.itemsize == 8 and (array.ndim == 1 or array.shape[1] == 1)):
        words = np.ascontiguousarray(array[:, None] if array.ndim == 1 else array, array.dtype.newbyteorder(">"))
        return words.view(np.uint8), 8 * array.itemsize * words.shape[1]
    if array.ndim == 1:
        raise InputError(f"{name} is a flat array of {array.dtype}. {_FORMS}")
    return _from_flags(array, name)


def _from_flags(rows: Unchecked, name: str) -> tuple[Array, int]:
    count, dim = rows.shape
    require_memory(count * dim // 4, "The packed bits", "Split the rows.")
    packed = np.empty((count, -(-dim // 8)), np.uint8)
    for span in row_spans(np.broadcast_to(False, rows.shape)) if dim else ():
        block = rows[span].toarray() if sparse.issparse(rows) else rows[span]
        if block.dtype != bool and len(wrong := np.argwhere((block != 0) & (block != 1))):
            row, column = wrong[0].tolist()
            advice = (
                "For packed bits give unsigned integers, such as uint8. For the signs of vectors give `vectors > 0`."
            )
            if abs(block[row, column]) >= 2**53 and block.dtype.kind == "f":
                advice = "A float has lost the last bits of a 64-bit hash. Store hashes as integers or hex text."
            raise RowError(
                f"{name} has {block[row, column]} at row ",
                span.start + row,
                f", column {column} (counting from 0), which is no bit. {advice}",
            )
        packed[span] = np.packbits(block if block.dtype == bool else block != 0, axis=1)
    return packed, dim


def _from_text(items: Sequence[str], name: str, dim: int | None) -> tuple[Array, int]:
    """Text of only 0 and 1 is bits, unless it has the expected length as hex. The distances are the same either way."""
    if all(isinstance(item, str) and item[:2] in ("0x", "0X", "\\x") for item in items):
        return _from_hex([item[2:] for item in items], name)
    length, text = _common_length(items, str, name, "characters"), "".join(items)
    if not text.strip("01") and 4 * length != dim:
        return _from_flags(np.frombuffer(text.encode(), np.uint8).reshape(len(items), length) == ord("1"), name)
    if text.isdecimal() and len(text) > 200 and "9" in text:
        raise InputError(f"{name} is text of decimal digits, which would be misread as hex. Convert it to integers.")
    return _from_hex(items, name)


def _from_hex(items: Sequence[str], name: str) -> tuple[Array, int]:
    length = _common_length(items, str, name, "hex digits")
    pad = "0" * (length % 2)
    if not _HEX.fullmatch(text := pad.join(items) + pad):
        row = next((row for row, item in enumerate(items) if not _HEX.fullmatch(item + pad)), 0)
        raise RowError(
            f"{name}: row ", row, f" (counting from 0) is {quoted(items[row])}, which is neither hex nor bits."
        )
    return np.frombuffer(bytes.fromhex(text), np.uint8).reshape(len(items), -1), 4 * length


def _from_integers(items: Sequence[int], name: str, dim: int) -> tuple[Array, int]:
    """Python's integers have no width. They are 64-bit hashes, unless another width is expected."""
    for row, item in enumerate(items):
        if not isinstance(item, int | np.integer) or not -(1 << dim - 1) <= int(item) < 1 << dim:
            cause = f" (counting from 0) is not a whole number of {dim:,} bits. Give wider hashes as hex text or bytes."
            raise RowError(f"{name}: row ", row, cause)
    size = -(-dim // 8)
    packed = b"".join(((int(item) % (1 << dim)) << (-dim % 8)).to_bytes(size) for item in items)
    return np.frombuffer(packed, np.uint8).reshape(len(items), size), dim


def _from_objects(items: Sequence[Unchecked], name: str) -> tuple[Array, int]:
    dim = _common_length(items, type(items[0]), name, "bits")
    if not hasattr(items[0], "ToBitString"):
        return _from_flags(np.array([item.hash.ravel() for item in items], np.bool_), name)
    if type(items[0]).__name__ != "ExplicitBitVect":
        return _from_text([item.ToBitString() for item in items], name, dim)
    from rdkit.DataStructs import BitVectToBinaryText

    packed = np.frombuffer(b"".join(map(BitVectToBinaryText, items)), np.uint8).reshape(len(items), -1)
    return REVERSED_BYTES[packed], dim


# RDKit and FPS files put the first bit lowest in its byte.
REVERSED_BYTES = np.packbits(np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little"))
