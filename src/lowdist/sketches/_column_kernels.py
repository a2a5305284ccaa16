"""Adding keys' Gaussian and Cauchy columns to counters, with `digits` and `out` as in `_update_kernels`."""

import numpy as np

from lowdist.runtime.compiler.kernels import inlined, kernel
from lowdist.runtime.memory import Array
from lowdist.runtime.randomness import cauchy, normal, word
from lowdist.simd.vectors import trailing_zeros
from lowdist.sketches._hash_kernels import field_sum
from lowdist.sketches._quick_entries import ENTRY_BITS, STRETCH, quick_cauchys, quick_normals
from lowdist.sketches._update_kernels import DIGIT_BITS

_LARGEST_CAUCHY = 2.0**43  # With ENTRY_BITS, an entry stays within 64 bits.
_ONE = np.uint64(1)


@inlined
def _add_entries(entries: Array, digits: Array, at: int, out: Array) -> None:
    for plane in range(len(digits)):
        digit = np.int32(digits[plane, at])
        for c in range(out.shape[1]):
            out[plane, c] += np.int64(digit) * np.int64(entries[c])


@kernel
def _nisan_column(key_id: np.uint64, hashes: Array, blocks: Array) -> None:
    """Block (key, i) is the start with the hashes applied that the key's 61 bits, and then i's, select."""
    block = hashes[0, 0]
    for level in range(61):
        if (key_id >> np.uint64(60 - level)) & _ONE:
            block = field_sum(hashes[1 + level, 0], (hashes[1 + level, 1], block))
    blocks[0], filled, level = block, 1, 62
    while filled < len(blocks):
        for at in range(min(filled, len(blocks) - filled)):
            blocks[filled + at] = field_sum(hashes[level, 0], (hashes[level, 1], blocks[at]))
        filled, level = 2 * filled, level + 1


@inlined
def _list_unsure(unsure: int, start: int, size: int, places: Array, count: int) -> int:
    while unsure:
        places[count] = start + trailing_zeros(unsure)
        count += places[count] < size
        unsure &= unsure - 1
    return count


@kernel
def add_normal_columns(ids: Array, digits: Array, key: np.uint64, out: Array) -> None:
    size = out.shape[1]
    entries, places = np.empty(size + STRETCH, np.int32), np.empty(size + 1, np.int32)
    for at in range(len(ids)):
        state, count = word(key, np.int64(ids[at])), 0
        for start in range(0, size, STRETCH):
            count = _list_unsure(quick_normals(state, size, start, entries), start, size, places, count)
        for c in places[:count]:
            entries[c] = np.rint(normal(word(state, c), word(state, size + c)) * 2.0**ENTRY_BITS)
        _add_entries(entries, digits, at, out)


@kernel
def add_nisan_columns(ids: Array, digits: Array, hashes: Array, out: Array) -> None:
    size = out.shape[1]
    words = np.zeros(2 * size + STRETCH, np.uint64)
    entries, places = np.empty(size + STRETCH, np.int32), np.empty(size + 1, np.int32)
    for at in range(len(ids)):
        _nisan_column(ids[at], hashes, words[: 2 * size])
        for c in range(2 * size):
            words[c] <<= np.uint64(3)
        count = 0
        for start in range(0, size, STRETCH):
            count = _list_unsure(quick_normals(words, size, start, entries), start, size, places, count)
        for c in places[:count]:
            entries[c] = np.rint(normal(words[c], words[size + c]) * 2.0**ENTRY_BITS)
        _add_entries(entries, digits, at, out)


@kernel
def add_cauchy_columns(ids: Array, digits: Array, key: np.uint64, out: Array) -> None:
    """A far entry takes three digits, so `out` has two more planes than `digits`."""
    size = out.shape[1]
    entries, places = np.empty(size + STRETCH, np.int32), np.empty(size + 1, np.int32)
    for at in range(len(ids)):
        state, count = word(key, np.int64(ids[at])), 0
        for start in range(0, size, STRETCH):
            count = _list_unsure(quick_cauchys(state, start, entries), start, size, places, count)
        for c in places[:count]:
            value = min(max(cauchy(word(state, c)), -_LARGEST_CAUCHY), _LARGEST_CAUCHY)
            entries[c], entry = 0, np.int64(np.rint(value * 2.0**ENTRY_BITS))
            for limb in range(3):
                part = (entry >> (DIGIT_BITS * limb)) & ((1 << DIGIT_BITS) - 1 if limb < 2 else -1)
                for plane in range(len(digits)):
                    out[plane + limb, c] += digits[plane, at] * part
        _add_entries(entries, digits, at, out)
