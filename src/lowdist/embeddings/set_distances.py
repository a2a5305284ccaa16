"""Coordinates that are distances to sets: Frechet's, Bourgain's and Matousek's."""

from collections.abc import Callable, Iterator
from itertools import count, islice
from math import ceil, inf, log, log2

import numpy as np

from lowdist.embeddings.maps import SetMap
from lowdist.embeddings.problem import EXACT, Candidate, Job
from lowdist.runtime.memory import Array, require_room
from lowdist.spaces.protocol import Sets

_DRAWS = 3
_MOST_DRAWS = 12
_MOST_NUMBERS = 1 << 27  # Rounds of further sets stop at coordinates of this size.


def from_sets(job: Job, method: str, sets: Sets, theorem: str | None = None) -> Candidate:
    """Scaled so as never to expand a distance, as no single coordinate does."""
    require_room(
        8 * len(job.space) * sets.size, f"{sets.size:,} coordinates for {len(job.space):,} points", "Give dim."
    )
    scale = {"l1": 1 / sets.size, "l2": sets.size**-0.5, "linf": 1.0}[job.norm]
    coords = job.space._to_sets(sets)
    if scale != 1:
        coords *= scale
    return Candidate(method, coords, SetMap(sets, job.space.labels, scale), theorem)


def frechet(job: Job) -> Iterator[Candidate]:
    """Each point's distances to all the points."""
    job.require_norm("frechet", "linf")
    yield from_sets(job, "frechet", Sets.singles(np.arange(len(job.space))), EXACT)


def _random_sets(job: Job, densities: list[float]) -> Iterator[Array]:
    """For ever, one set of each density in turn. An empty one gives no coordinate, so it is drawn again."""
    n = len(job.space)
    for turn in count():
        density, size = densities[turn % len(densities)], 0
        while size == 0:
            size = job.rng.binomial(n, max(density, 0.5 / n))
        yield np.sort(job.rng.choice(n, size, replace=False, shuffle=False))


def _literal_sets(job: Job, densities: list[float], repeats: int) -> Sets:
    n = len(job.space)
    size = repeats * len(densities)
    require_room(12 * n * size, f"The proof's {size:,} coordinates for {n:,} points", "Leave constants at 'measured'.")
    drawn = (np.flatnonzero(job.rng.random(n) < density) for density in densities for _ in range(repeats))
    return Sets.of([members for members in drawn if members.size] or [np.zeros(1, np.int64)])


def _until(job: Job, limit: float, draw: Callable[[], Candidate]) -> Iterator[Candidate]:
    """Draw again until the proof's own bound holds."""
    for _ in range(_MOST_DRAWS):
        yield draw()
        if job.last_distortion <= limit * (1 + 1e-9):
            return


def _in_rounds(job: Job, method: str, densities: list[float], first: int, limit: float) -> Iterator[Candidate]:
    """With `dim`, a few draws; else ever more sets, until the distortion is finite and at most `limit`."""
    stream = _random_sets(job, densities)
    if job.dim:
        lucky = _MOST_DRAWS if job.distortion else _DRAWS
        for _ in range(lucky if job.audited and len(job.space) <= 30_000 else 1):
            yield from_sets(job, method, Sets.of(list(islice(stream, job.dim))))
        return
    sets, history = list(islice(stream, first)), [inf] * 6
    while True:
        yield from_sets(job, method, Sets.of(sets))
        history.append(job.last_distortion)
        if history[-1] < inf and history[-1] <= limit:
            return
        # In l1 and l2 more sets only bring the distortion to its mean, so stop once it has settled.
        settled = job.norm != "linf" and history[-1] > max(0.9 * history[-7], 1.1 * limit)
        if settled or len(history) > 30 or len(sets) * len(job.space) > _MOST_NUMBERS:
            return
        sets += islice(stream, max(len(densities), len(sets) // 3))


def bourgain(job: Job) -> Iterator[Candidate]:
    """Random sets at every density from 1/2 down to 1/n (Bourgain 1985)."""
    scales = max(1, ceil(log2(len(job.space))))
    densities = [2.0**-scale for scale in range(1, scales + 1)]
    if job.proven:
        # The proof is for l1. The same scaled distances are no shorter in l2 and linf, and still do not expand.
        bound = 96 * max(1, log2(len(job.space)))
        sets = ceil(288 * max(1, log2(len(job.space))))
        theorem = f"these constants give distortion at most 96 log2 n = {bound:.0f} with high probability"
        yield from _until(
            job,
            job.distortion or bound,
            lambda: from_sets(job, "bourgain", _literal_sets(job, densities, sets), theorem),
        )
    else:
        yield from _in_rounds(job, "bourgain", _spread_out(densities), scales * scales, job.distortion or inf)


def _spread_out(densities: list[float]) -> list[float]:
    """In an order whose every beginning covers the range, for when `dim` is small."""
    return [densities[at] for at in np.argsort(np.arange(len(densities))[::-1] * 0.618034 % 1)]


def matousek(job: Job) -> Iterator[Candidate]:
    """Sets of density p, p^2, ..., for distortion D in linf (Matousek 1996). Other norms take D = log2 n."""
    n = max(len(job.space), 2)
    target = job.distortion if job.distortion and job.norm == "linf" else max(2.0, ceil(log2(n)))
    density = min(0.5, n ** (-2 / target))
    densities = [density**power for power in range(1, ceil(min(target, 2 * log2(n) + 2) / 2) + 1)]
    limit = job.distortion or (target if job.norm == "linf" else inf)
    if job.proven:
        repeats = ceil(24 * log(n) / density)
        theorem = f"these constants give distortion at most {target:g} in linf with probability 1/2"
        yield from _until(
            job, limit, lambda: from_sets(job, "matousek", _literal_sets(job, densities, repeats), theorem)
        )
    else:
        yield from _in_rounds(job, "matousek", densities, len(densities) * ceil(log2(n)), limit)
