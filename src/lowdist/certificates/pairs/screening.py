"""The screens of an audit, which list the pairs whose ratio could be outside a band, and never miss one.

`screen_blocks` is the first stage for dense Euclidean rows: it works on 8-bit codes and clears nearly all pairs.
`list_candidates` is the general one, for any two tiles of distances with error bounds.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from lowdist.distances.computer import Tile
from lowdist.runtime.compiler.kernels import inlined, kernel, no_alloc_kernel
from lowdist.runtime.memory import Array
from lowdist.simd.codes import ERROR, SQUARE, ByteBlock
from lowdist.simd.panels import PANEL, STRIP
from lowdist.simd.screens import off_band
from lowdist.simd.vectors import trailing_zeros

TILE = 256  # The side of a tile. One with too many candidates is passed on whole to a finer screen.
_ROUNDING = 5e-6  # The relative error of the stored squared lengths, which are shrunk, and of float32's arithmetic.


class BlockPair(NamedTuple):
    """The 8-bit codes of the same rows in the old and in the new space."""

    old: ByteBlock
    new: ByteBlock


class Margins(NamedTuple):
    """The terms of the linear test of a pair: two common factors, and a term for each row and column."""

    factors: Array
    rows: Array
    columns: Array


class ScreenOutput(NamedTuple):
    """The buffers that a screening kernel fills."""

    pairs: Array  # Shape (2, room): the row and the column of each listed pair.
    overflowed: Array  # For each tile, whether it had too many pairs to list.
    masks: Array
    dots: Array


@kernel
def row_margins(block: BlockPair, low: float, high: float, share: float) -> Array:
    """Return each row's term of a test that is linear in the two dot products, and so needs no square root.

    Let O and N be a pair's old and new distances between codes, and s the sum of both rows' quantization errors (the
    old ones times `high`). The pair is safe if N + s <= high O. For any t, here `share`,

        (N + s)^2 <= (1 + t) N^2 + (1 + 1/t) s^2,

    and s^2 is at most twice the sum of the rows' own squared errors. So a sum of one term for each row is enough to
    show that the pair is safe. The same goes for `low`.
    """
    old, new = block.old.panel_terms, block.new.panel_terms
    out = np.empty((len(old), 2, PANEL), np.float32)
    above, below = high * high / (1 + share), low * low * (1 + share)
    for p in range(len(old)):
        for r in range(PANEL):
            before, after = np.float64(old[p, SQUARE, r]), np.float64(new[p, SQUARE, r])
            up, down = new[p, ERROR, r] + high * old[p, ERROR, r], new[p, ERROR, r] + low * old[p, ERROR, r]
            upper = after - above * before + 2 / share * up * up + _ROUNDING * (after + above * before)
            lower = below * before - after + (2 + 2 / share) * down * down + _ROUNDING * (after + below * before)
            out[p, 0, r] = -upper / 2 if high < np.inf else np.inf
            out[p, 1, r] = -lower / 2 if low > 0 else np.inf
    return out


@no_alloc_kernel
def list_off_band(
    left: BlockPair, right: BlockPair, band: Margins, triangle: bool, most: int, out: ScreenOutput
) -> int:
    """List the pairs that fail the test, and return how many. A tile with over `most` is only marked as overflowed.

    `push_byte_blocks` has the same loops, but stays apart because it tightens its band for every strip of rows.
    """
    old, new, their_old, their_new = left.old, left.new, right.old, right.new
    pairs, masks, count = out.pairs, out.masks, 0
    for top in range(0, old.size, TILE):
        for side in range(0, top + 1 if triangle else their_old.size, TILE):
            start, stop = count, min(side + TILE, their_old.size)
            for first in range(top, min(top + TILE, old.size), STRIP):
                for panel in range(side // PANEL, (min(stop, first + STRIP if triangle else stop) - 1) // PANEL + 1):
                    if not off_band(
                        (old.words, old.terms, their_old.panels, their_old.panel_terms, panel, old.words.shape[1]),
                        (new.words, new.terms, their_new.panels, their_new.panel_terms, panel, new.words.shape[1]),
                        first,
                        band,
                        (masks, out.dots),
                    ):
                        continue
                    for row in range(first, min(first + STRIP, old.size)):
                        mask = np.uint64(masks[row - first])
                        while mask:
                            column = panel * PANEL + trailing_zeros(mask)
                            mask &= mask - np.uint64(1)
                            pairs[0, count], pairs[1, count] = row, column
                            count += column < (row if triangle else stop)
                if count - start > most:
                    out.overflowed[top // TILE, side // TILE], count = True, start
                    break
    return count


# A pair that cannot beat an extreme by more than this share is a tie, and is not measured again.
TIE = 1e-10


@inlined
def distance_bounds(distance: float, slack: float, relative: float) -> tuple[float, float]:
    return distance * (1 - relative) - slack, (distance + slack) * (1 + relative)


@inlined
def _replace_least(ascending: Array, value: float) -> float:
    """Put the value in place of the least if it is greater, and return the least that remains."""
    if value > ascending[0]:
        at = 0
        while at + 1 < len(ascending) and ascending[at + 1] < value:
            ascending[at] = ascending[at + 1]
            at += 1
        ascending[at] = value
    return float(ascending[0])


@kernel
def list_candidates(
    old: Tile,
    new: Tile,
    shape: tuple[int, int],
    triangle: bool,
    low: float,
    high: float,
    least: float,
    floor: float,
    listed: int,
    found: Array,
) -> int:
    """List in `found` each (row, column) whose ratio could be under `low` or over `high`.

    Return how many there are, or -1 if they do not fit. A listed pair will be measured, so the band widens at once to
    the certain bounds of the `listed` worst so far, which keeps the list short. That is done only where the old
    distance is certainly at least `floor`. Pairs whose old distance is certainly under `least` are not listed.
    """
    rows, columns = shape
    count, highs, lows = 0, np.empty(listed), np.empty(listed)
    for at in range(listed):
        highs[at], lows[at] = high, -low
    for i in range(rows):
        width = i if triangle else columns
        bottom, top = low * (1 - TIE), high * (1 + TIE)
        old_row, new_row = old.row_slack[i], new.row_slack[i]
        uncertain = False
        for j in range(width):
            old_low, old_high = distance_bounds(old.distances[i, j], old_row + old.column_slack[j], old.relative)
            new_low, new_high = distance_bounds(new.distances[i, j], new_row + new.column_slack[j], new.relative)
            uncertain |= (new_high > top * old_low) | (new_low < bottom * old_high)
        if not uncertain:
            continue
        for j in range(width):
            old_low, old_high = distance_bounds(old.distances[i, j], old_row + old.column_slack[j], old.relative)
            new_low, new_high = distance_bounds(new.distances[i, j], new_row + new.column_slack[j], new.relative)
            old_low, new_low = max(old_low, 0.0), max(new_low, 0.0)
            if old_high < least:
                continue
            if new_high > high * (1 + TIE) * old_low or new_low < low * (1 - TIE) * old_high:
                if count == found.shape[1]:
                    return -1
                found[0, count], found[1, count] = i, j
                count += 1
                if old_low < floor:
                    continue
                if new_low > 0:
                    high = _replace_least(highs, new_low / old_high)
                if old_low > 0:
                    low = -_replace_least(lows, -new_high / old_low)
    return count


_MAX_CANDIDATES = TILE * TILE // 32  # With more in a tile, the 16-bit tile is cheaper than single pairs.
_WIDEST_RATIO = 1e6  # Beyond this scaled ratio, float32 could overflow.


class ScreenResult(NamedTuple):
    """The pairs to measure, and the tiles that need a finer screen. All other pairs are inside the band."""

    rows: Array
    columns: Array
    undecided: list[tuple[slice, slice]]


def screen_blocks(left: BlockPair, right: BlockPair, low: float, high: float) -> ScreenResult:
    """Screen all pairs of two blocks against the band. If `left is right`, take only those below the diagonal."""
    overflowed = np.zeros((-(-left.old.size // TILE), -(-right.old.size // TILE)), np.bool_)
    pairs, count = np.empty((2, overflowed.size * _MAX_CANDIDATES + STRIP * TILE + 1), np.int32), 0
    if all(edge in (0, inf) or 1 / _WIDEST_RATIO < edge < _WIDEST_RATIO for edge in (low, high)) and low <= high:
        share = _relative_error(left)
        factors = np.array([high * high / (1 + share) if high < inf else 0, low * low * (1 + share)], np.float32)
        band = Margins(factors, row_margins(left, low, high, share), row_margins(right, low, high, share))
        out = ScreenOutput(pairs, overflowed, np.empty(STRIP, np.uint32), np.empty((2, STRIP, PANEL), np.float32))
        count = list_off_band(left, right, band, left is right, _MAX_CANDIDATES, out)
    else:
        overflowed[:] = np.tri(len(overflowed)) if left is right else True
    squares = [(slice(a, a + TILE), slice(b, b + TILE)) for a, b in (np.argwhere(overflowed) * TILE).tolist()]
    return ScreenResult(pairs[0, :count], pairs[1, :count], squares)


def _relative_error(block: BlockPair) -> float:
    """Estimate the relative error of a typical ratio. Any value gives a true bound, and this one the tightest."""
    some = [side.terms[: side.size : 16].astype(np.float64) for side in block]
    total = sum(float(np.median(terms[:, ERROR] / np.sqrt(terms[:, SQUARE] + 1e-60))) for terms in some)
    return min(max(sqrt(2) * total, 1e-3), 0.25)
