"""linf coordinates, added one by one so as to serve the most pairs that are still too close.

A coordinate starts as the best of some singletons and random sets. It then takes further members, each with
the offset that just serves one more pair, whenever that serves more in all. It remains a distance to a set.
"""

from collections.abc import Iterator
from math import ceil, log2

import numpy as np

from lowdist.certificates.hard_pairs import strained_pairs
from lowdist.embeddings.problem import Candidate, Job
from lowdist.embeddings.refined._sweep_kernels import count_served
from lowdist.embeddings.set_distances import from_sets
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task
from lowdist.runtime.threads import spread
from lowdist.spaces.protocol import Sets

Pairs = tuple[Array, Array, Array]  # Two ends, and how far apart they must be.
Members = tuple[list[int], list[float]]

USUAL_DISTORTION = 2.0
_SAMPLE = 30_000
_TRIES = 192


def greedy(job: Job) -> Iterator[Candidate]:
    job.require_norm("greedy", "linf")
    if job.distortion or not job.dim:
        yield from_sets(job, "greedy", _cover(job, job.distortion or USUAL_DISTORTION, job.dim)[0])
        return
    low, high, target, best = 1.0, np.inf, 3.0, None
    for _ in range(9):
        sets, covered = _cover(job, target, job.dim)
        best = sets if covered or high == np.inf else best
        low, high = (low, target) if covered else (target, high)
        if high < 1.04 * low:
            break
        target = target**2 if high == np.inf else (low * high) ** 0.5
    assert best is not None
    yield from_sets(job, "greedy", best)


def _cover(job: Job, distortion: float, most: int | None) -> tuple[Sets, bool]:
    """At most `most` sets, and whether they serve every pair."""
    n = len(job.space)
    chosen: list[Members] = []
    columns: list[Array] = []
    short = _first_pairs(job, distortion)
    with task(f"Covering pairs at distortion {distortion:.3g}"):
        while len(short[0]) and len(chosen) < (most or n * n):
            # A list that was cut off stops being a fair sample once most of it is served.
            enough = len(short[0]) // 8 if len(short[0]) > 4 * n or not chosen else 0
            while len(short[0]) > enough and len(chosen) < (most or n * n):
                members, values = _next_coordinate(job, short)
                chosen.append(members)
                columns.append(values)
                unserved = _unserved(values, short)
                if len(unserved[0]) == len(short[0]):  # Only where the triangle inequality fails.
                    return _as_sets(chosen), False
                short = unserved
            short = _short_pairs(job, np.column_stack(columns), distortion)
    return _as_sets(chosen or [([0], [0.0])]), len(short[0]) == 0


def _as_sets(chosen: list[Members]) -> Sets:
    return Sets.of([np.array(members) for members, _ in chosen], [np.array(offsets) for _, offsets in chosen])


def _needs(first: Array, second: Array, distances: Array, distortion: float) -> Pairs:
    apart = distances > 0  # The allowance is for rounding, which must not leave an exact pair short for ever.
    return first[apart].astype(np.int32), second[apart].astype(np.int32), distances[apart] / distortion * (1 - 2e-10)


def _first_pairs(job: Job, distortion: float) -> Pairs:
    sources = job.rng.permutation(job.distinct)[:64]
    places = job.rng.integers(len(sources), size=_SAMPLE), job.rng.choice(job.distinct, _SAMPLE)
    return _needs(sources[places[0]], places[1], job.space._from(sources)[places], distortion)


def _short_pairs(job: Job, coords: Array, distortion: float) -> Pairs:
    ruler = job.ruler
    per_row = min(len(coords), max(8, min(128, 2_000_000 // len(coords))))
    # Shrunk to 0.7, no pair counts as stretched, so the scan gathers only short ones.
    scaled = np.ldexp(coords, -ruler.exponent) * 0.7
    first, second, distances = strained_pairs(
        ruler, scaled, "linf", job.distinct, 0.7 * 0.8001 / distortion, per_row, job.rng, np.inf
    )
    exact = np.ldexp(distances, ruler.exponent) if ruler.is_exact else np.ldexp(*ruler.pairs(first, second))
    short = _needs(first, second, exact, distortion)
    for values in coords.T:
        short = _unserved(values, short)
    return short


def _unserved(values: Array, pairs: Pairs) -> Pairs:
    first, second, needs = pairs
    still = np.abs(values[first] - values[second]) < needs
    return first[still], second[still], needs[still]


def _next_coordinate(job: Job, short: Pairs) -> tuple[Members, Array]:
    rng, n = job.rng, len(job.space)
    some = np.sort(rng.choice(len(short[0]), min(len(short[0]), _SAMPLE), replace=False))
    sample = short[0][some], short[1][some], short[2][some]
    groups = [np.array([end]) for end in np.unique(rng.choice(np.concatenate(sample[:2]), 48))]
    groups += [np.unique(rng.integers(n, size=1 << size)) for size in rng.integers(1, max(2, ceil(log2(n))), 16)]
    options = np.ascontiguousarray(job.space._to_sets(Sets.of(groups)).T)
    scores = spread(lambda values: count_served(values, sample), list(options))
    best = int(np.argmax(scores))
    members, offsets, values, score = groups[best].tolist(), [0.0] * len(groups[best]), options[best], scores[best]
    for _ in range(_TRIES // 64):
        first, second, needs = _unserved(values, sample)
        picks = rng.permutation(len(first))[:64]
        if len(picks) == 0:
            break
        swap = values[first[picks]] > values[second[picks]]
        lower, higher = np.where(swap, second[picks], first[picks]), np.where(swap, first[picks], second[picks])
        for u, v, need, row in zip(lower, higher, needs[picks], job.space._from(lower), strict=True):
            offset = values[v] - need * (1 + 2e-10)
            trial = np.minimum(values, row + offset)
            if (served := count_served(trial, sample)) > score:
                members.append(int(u))
                offsets.append(float(offset))
                values, score = trial, served
    return (members, offsets), values
