"""The kernel that finds each query's nearest rows within the cells that it probes, on 8-bit codes.

A distance is estimated from the codes, and is measured only where they are too coarse for it. Either way it depends on
the two rows alone, so the result does not depend on the order of the cells.
"""

from typing import NamedTuple

import numpy as np

from lowdist.runtime.compiler.kernels import inlined, kernel, summing_kernel
from lowdist.runtime.heap import push
from lowdist.runtime.memory import Array
from lowdist.simd.codes import ERROR, SQUARE
from lowdist.simd.panels import PANEL, STRIP
from lowdist.simd.screens import near_strip
from lowdist.simd.vectors import trailing_zeros

_RESOLVED = 8  # An estimate is used if it is so many times the sum of both rows' quantization errors.
_PANELS_AT_ONCE = 16  # They stay in the cache while the queries pass.


class Queries(NamedTuple):
    rows: Array
    ids: Array  # A query does not find the row that has its id.
    words: Array
    terms: Array


class Cells(NamedTuple):
    """Rows in slots. Each cell starts a new panel, and its spare slots have the id -1."""

    rows: Array
    places: Array  # Of each slot's row in `rows`.
    ids: Array
    panels: Array
    terms: Array
    starts: Array  # Each cell's first panel, and then the end.
    scale: float  # The codes and the keys are in units of one over this.


@summing_kernel
def _scaled_distance(a: Array, b: Array, scale: float) -> float:
    total = 0.0
    for c in range(len(a)):
        total += (np.float64(a[c]) - b[c]) ** 2
    return np.sqrt(total) * scale


@inlined
def _threshold(queries: Queries, query: int, radius: float, error: float) -> float:
    """Return the largest |row|^2 - 2 row.query, on codes, at which the row can be within `radius`."""
    return (radius + queries.terms[query, ERROR] + error) ** 2 * (1 + 1e-5) - queries.terms[query, SQUARE]


@kernel
def search_cells(queries: Queries, cells: Cells, probers: Array, starts: Array, keys: Array, ids: Array) -> None:
    """Push on each query's heap. Cell c is probed by `probers[starts[c] : starts[c + 1]]`."""
    members, thresholds = np.zeros(STRIP, np.int64), np.empty(STRIP, np.float32)
    masks, dots = np.empty(STRIP, np.uint32), np.empty((STRIP, PANEL), np.float32)
    for cell in range(len(starts) - 1):
        for low in range(
            cells.starts[cell], cells.starts[cell + 1] * (starts[cell] < starts[cell + 1]), _PANELS_AT_ONCE
        ):
            high, error = min(low + _PANELS_AT_ONCE, cells.starts[cell + 1]), 0.0
            for slot in range(low * PANEL, high * PANEL):
                error = max(error, cells.terms[slot // PANEL, ERROR, slot % PANEL])
            for first in range(starts[cell], starts[cell + 1], STRIP):
                height = min(STRIP, starts[cell + 1] - first)
                for r in range(STRIP):
                    members[r] = probers[first + min(r, height - 1)]
                    thresholds[r] = (
                        _threshold(queries, members[r], keys[members[r], 0], error) if r < height else -np.inf
                    )
                for panel in range(low, high):
                    coded = (queries.words, queries.terms, cells.panels, cells.terms, panel, queries.words.shape[1])
                    found = near_strip(coded, (members, 0, thresholds), (thresholds, 0), (masks, dots))
                    for r in range(height if found else 0):
                        query, passing = members[r], np.uint64(masks[r])
                        while passing:
                            lane = trailing_zeros(passing)
                            passing &= passing - np.uint64(1)
                            id_ = cells.ids[panel * PANEL + lane]
                            if id_ < 0 or id_ == queries.ids[query]:
                                continue
                            square = np.float64(cells.terms[panel, SQUARE, lane]) + queries.terms[query, SQUARE]
                            key = np.sqrt(max(square - 2 * dots[r, lane], 0.0))
                            if not key > _RESOLVED * (cells.terms[panel, ERROR, lane] + queries.terms[query, ERROR]):
                                row = cells.rows[cells.places[panel * PANEL + lane]]
                                key = _scaled_distance(queries.rows[query], row, cells.scale)
                            push(keys, ids, query, key, id_)
                        thresholds[r] = _threshold(queries, query, keys[query, 0], error)
