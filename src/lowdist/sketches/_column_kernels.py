"""Adding keys' Gaussian and Cauchy columns to counters, with `digits` and `out` as in `_update_kernels`.

An entry is the frozen generator's value, rounded. Shorter series that vectorise give the same whole number unless they
end near a tie, or far out. Those few are marked, and the frozen generator gives them.
"""

from math import factorial, log, pi, sqrt

import numpy as np

from lowdist.runtime.compiler.kernels import fused_kernel, inlined, kernel
from lowdist.runtime.memory import Array
from lowdist.runtime.randomness import cauchy, normal, word
from lowdist.sketches._hash_kernels import field_sum
from lowdist.sketches._update_kernels import DIGIT_BITS

ENTRY_BITS = 19  # Entries are rounded to this many binary places, so that sums are exact.
_LARGEST_CAUCHY = 2.0**43  # With ENTRY_BITS, an entry stays within 64 bits.
_LARGEST_QUICK = 2.0**26  # Times a digit, and summed over the keys of one call, it stays within 60 bits.
_RELATIVE_ERROR = 2.0**-34  # The series below are cut where they are within a quarter of it.
_LEAST_ERROR = 2.0**-20  # For the angle's last bit, which is dropped.
_UNSURE = np.int32(-(2**31))
_STRETCH = 32  # Entries that are searched for a mark at once.
_ATANH = tuple(2 / (2 * term + 1) for term in range(7))
_SINE = tuple((-1) ** term * pi ** (2 * term + 1) / factorial(2 * term + 1) for term in range(8))
_ONE, _EXPONENT_OF_1, _EXPONENT_OF_2_52 = map(np.uint64, (1, 1023 << 52, 1075 << 52))
_ROOT_HALF, _LN2 = sqrt(0.5), log(2)


@inlined
def _above_one(bits: np.uint64) -> float:
    """1 plus the top 52 bits as a fraction. AVX2 cannot convert 64-bit integers."""
    return np.uint64(bits >> np.uint64(12) | _EXPONENT_OF_1).view(np.float64)


@inlined
def _sine_of_half_turns(x: float) -> float:
    """For x within 1/2. In Estrin's order, whose steps need not wait for each other."""
    c, x2 = _SINE, x * x
    x4 = x2 * x2
    low, high = c[0] + c[1] * x2 + (c[2] + c[3] * x2) * x4, c[4] + c[5] * x2 + (c[6] + c[7] * x2) * x4
    return x * (low + high * (x4 * x4))


@inlined
def _log(x: float) -> float:
    biased = np.float64(x * _ROOT_HALF).view(np.uint64) >> np.uint64(52)
    mantissa = x * np.uint64((np.uint64(2045) - biased) << np.uint64(52)).view(np.float64)
    exponent = np.uint64(biased | _EXPONENT_OF_2_52).view(np.float64) - (2.0**52 + 1022)
    c, z = _ATANH, (mantissa - 1) / (mantissa + 1)
    z2 = z * z
    z4 = z2 * z2
    low, high = c[0] + c[1] * z2 + (c[2] + c[3] * z2) * z4, c[4] + c[5] * z2 + c[6] * z4
    return exponent * _LN2 + z * (low + high * (z4 * z4))


@inlined
def _rounded(value: float) -> np.int32:
    scaled = value * 2.0**ENTRY_BITS
    whole, size = np.rint(scaled), abs(scaled)
    is_sure = (abs(scaled - whole) + size * _RELATIVE_ERROR < 0.5 - _LEAST_ERROR) & (size < _LARGEST_QUICK)
    return np.int32(whole if is_sure else np.float64(_UNSURE))


@fused_kernel
def _quick_normals(first: Array, second: Array, radii: Array, entries: Array) -> None:
    for c in range(len(entries)):
        radii[c] = _log(_above_one(first[c]) - 1 + (2.0**-52 if first[c] & np.uint64(1 << 11) else 2.0**-53))
    for c in range(len(entries)):
        entries[c] = _rounded(np.sqrt(-2 * radii[c]) * _sine_of_half_turns(_above_one(second[c]) - 1.5))


@fused_kernel
def _quick_cauchys(words: Array, entries: Array) -> None:
    for c in range(len(entries)):
        turn = _above_one(words[c]) - 1.5 + 2.0**-53
        entries[c] = _rounded(_sine_of_half_turns(turn) / _sine_of_half_turns(0.5 - abs(turn)))


@inlined
def _fill_words(state: np.uint64, words: Array) -> None:
    for c in range(len(words)):
        words[c] = word(state, c)


@inlined
def _take_unsure(entries: Array, places: Array) -> int:
    """Lists them and sets them to 0. `entries` is padded to whole stretches."""
    count = 0
    for start in range(0, len(entries), _STRETCH):
        has_any = False
        for step in range(_STRETCH):
            has_any |= entries[np.uint64(start + step)] == _UNSURE
        if has_any:
            for c in range(start, start + _STRETCH):
                if entries[c] == _UNSURE:
                    entries[c], places[count] = 0, c
                    count += 1
    return count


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


@kernel
def add_normal_columns(ids: Array, digits: Array, key: np.uint64, nisan: Array, out: Array) -> None:
    """`nisan` holds that generator's hashes, or is empty."""
    size = out.shape[1]
    words, radii = np.empty(2 * size, np.uint64), np.empty(size)
    entries, places = np.zeros(size + -size % _STRETCH, np.int32), np.empty(size, np.int32)
    for at in range(len(ids)):
        if len(nisan):
            _nisan_column(ids[at], nisan, words)
            for c in range(2 * size):
                words[c] <<= np.uint64(3)
        else:
            _fill_words(word(key, np.int64(ids[at])), words)
        _quick_normals(words[:size], words[size:], radii, entries[:size])
        for c in places[: _take_unsure(entries, places)]:
            entries[c] = np.rint(normal(words[c], words[size + c]) * 2.0**ENTRY_BITS)
        _add_entries(entries, digits, at, out)


@kernel
def add_cauchy_columns(ids: Array, digits: Array, key: np.uint64, out: Array) -> None:
    """A far entry takes three digits, so `out` has two more planes than `digits`."""
    size = out.shape[1]
    words = np.empty(size, np.uint64)
    entries, places = np.zeros(size + -size % _STRETCH, np.int32), np.empty(size, np.int32)
    for at in range(len(ids)):
        _fill_words(word(key, np.int64(ids[at])), words)
        _quick_cauchys(words, entries[:size])
        for c in places[: _take_unsure(entries, places)]:
            entry = np.int64(np.rint(min(max(cauchy(words[c]), -_LARGEST_CAUCHY), _LARGEST_CAUCHY) * 2.0**ENTRY_BITS))
            for limb in range(3):
                part = (entry >> (DIGIT_BITS * limb)) & ((1 << DIGIT_BITS) - 1 if limb < 2 else -1)
                for plane in range(len(digits)):
                    out[plane + limb, c] += digits[plane, at] * part
        _add_entries(entries, digits, at, out)
