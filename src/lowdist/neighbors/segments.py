"""Rows in segments that are searched one after another, and the choice of a filter by measurement."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowdist.neighbors._search_kernels import Coded, Heaps, Stored, scan_segment, search_segment
from lowdist.neighbors.filters import Filter, Fitting
from lowdist.runtime.memory import Array, frozen

SEGMENT = 1 << 16  # Its scores for a strip of queries stay in cache.
_NOBODY = np.iinfo(np.int64).max
_WIDEST_CODED = 1 << 18


class Segment(NamedTuple):
    rows: Array
    factors: Array
    coded: Coded | None

    @classmethod
    def of(cls, rows: Array, factors: Array, chosen: Filter | None) -> "Segment":
        return cls(frozen(rows), frozen(factors), chosen.code_rows(rows, factors) if chosen else None)


class Found(NamedTuple):
    """For k nearest, rows of unordered heaps; for a radius, flat lists with each hit's query."""

    distances: Array
    indices: Array
    queries: Array
    asked: int
    effort: Array  # Rows whose codes were read, and rows that were measured exactly.


def look(
    segments: Sequence[Segment],
    chosen: Filter | None,
    queries: Array,
    excluded: Array,
    k: int,
    shrink: float,
    radius: float,
) -> Found:
    """`radius` is negative to ask for the k nearest."""
    heaps = Heaps(np.full((len(queries), k), np.inf), np.full((len(queries), k), _NOBODY), np.zeros(2, np.int64))
    asked = chosen.code_queries(queries) if chosen else None
    hits, offset = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))], 0
    for rows, factors, coded in segments:
        if chosen and coded:
            hits.append(
                search_segment(
                    Stored(rows, factors, offset), coded, queries, asked, excluded, chosen.unit, shrink, radius, heaps
                )
            )
        else:
            hits.append(scan_segment(Stored(rows, factors, offset), queries, excluded, radius, heaps))
        offset += len(rows)
    if radius < 0:
        return Found(heaps.distances, heaps.indices, hits[0][0], len(queries), heaps.effort)
    owners, indices, distances = map(np.concatenate, zip(*hits, strict=True))
    return Found(distances, indices, owners, len(queries), heaps.effort)


def best_filter(rows: Array, factors: Array) -> Filter | None:
    """Try each filter on a sample of the data, with some of its own rows as queries. None if a scan is best."""
    count, width = rows.shape
    if count < 64 or width > _WIDEST_CODED:
        return None
    some = np.sort(np.random.default_rng(0).permutation(count)[: max(256, min(8192, (1 << 23) // width))])
    sample, sample_factors = rows[some], factors[some] if len(factors) else factors
    vectors = sample * sample_factors[:, None] if len(factors) else sample.astype(np.float64)
    fitting, probes = Fitting(vectors[::2]), np.arange(1, len(some), max(2, len(some) // 32))

    def cost(chosen: Filter | None) -> float:
        """Processor cycles for a query and a row, roughly."""
        if chosen is None:
            return 0.3 * width + 20
        k = max(1, round(10 * len(some) / count))
        effort = look(
            [Segment.of(sample, sample_factors, chosen)], chosen, vectors[probes], probes, k, 1.0, -1.0
        ).effort
        # The first few rows are measured however large the index is.
        coded, exact = np.maximum(effort / len(probes) - (2 * k + 4) * (1 - len(some) / count), 0) / len(some)
        panel = chosen.axes.shape[1] + 1 if chosen.axes.size else width
        return 0.5 + panel / 28 + coded * (0.25 * width + 60) + exact * (0.8 * width + 100)

    # Beside the whole codes, a head may take only so much before the index passes 1.3 times float32 data.
    heads = [head for head in (16, 32, 64, 128) if head + 28 <= 0.2 * width]
    return min([*(fitting.filter(head) for head in [0, *heads]), None], key=cost)
