"""Start from Bourgain's coordinates, and move the points to lower the worst ratio.

Each round finds the pairs near or outside a band of ratios, and sweeps over them, projecting each back into
the band. Overshooting that projection converges many times faster. The band narrows while sweeps can meet it.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil, log2

import numpy as np

from lowdist.certificates.embedding import Step
from lowdist.certificates.hard_pairs import HardPairs, strained_pairs
from lowdist.choosing.bisection import search_dimension
from lowdist.embeddings.problem import Candidate, Job
from lowdist.embeddings.refined._sweep_kernels import sweep_pairs
from lowdist.embeddings.set_distances import bourgain
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task
from lowdist.spaces.points import ruler_for
from lowdist.spaces.protocol import NORMS, pair_count

USUAL_DIM = 32
_LARGEST_DIM = 256
_ROUNDS, _SETTLING_ROUNDS = 36, 10
_PAIRS_A_SCAN = 25_000_000


def refined(job: Job) -> Iterator[Candidate]:
    most = max(1, len(job.distinct) - 1) if job.norm == "l2" else _LARGEST_DIM
    if job.dim or not job.distortion:
        dim = min(job.dim or USUAL_DIM, most)
        # Few dimensions have poor local optima, and a small space can afford several starts.
        for start in range(max(1, min(8, 4000 // (len(job.distinct) * dim**2))) if job.audited else 1):
            yield Candidate("refined", _refine(job, dim, classical=dim <= 3 and start % 2 == 0)[0])
        return
    found: dict[int, tuple[Array, float]] = {}

    def passes(dim: int) -> bool:
        found[dim] = _refine(job, dim, classical=dim <= 3)
        job.estimates.append(Step("refined", dim, found[dim][1], False))
        return found[dim][1] <= (job.distortion or 1)

    dim = min(4, most)
    while not passes(dim) and dim < min(most, _LARGEST_DIM):
        if dim >= 32 and found[dim][1] > 0.97 * found[dim // 2][1]:
            break  # More dimensions have stopped helping.
        dim = min(2 * dim, most)
    if found[dim][1] <= job.distortion:
        known = dim // 2 if dim > 4 else 0
        search_dimension(lambda k: k > known and passes(k), (known + dim) // 2, dim - 1, 0.15)
    for dim in sorted(found, key=lambda k: (max(found[k][1], job.distortion or 1), k)):
        yield Candidate("refined", found[dim][0])


def _start(job: Job, dim: int) -> Array:
    """Principal components keep the large distances, and a random mix of the rest keeps points apart."""
    scales = ceil(log2(len(job.space) + 1))
    sets = next(
        bourgain(replace(job, norm="l2", dim=max(dim, scales**2), proven=False, seed=int(job.rng.integers(1 << 62))))
    ).coords
    sets = np.ldexp(sets - sets.mean(axis=0), -job.ruler.exponent)
    axes = np.linalg.eigh(sets.T @ sets)[1][:, ::-1][:, :dim]
    coords = sets @ (axes + job.rng.standard_normal(axes.shape) * min(0.12, 0.01 * dim))
    return coords if job.norm == "l2" or dim < 3 else coords @ np.linalg.qr(job.rng.standard_normal((dim, dim)))[0]


def _classical_start(job: Job, dim: int) -> Array:
    """Landmark MDS. In two or three dimensions Bourgain's coordinates come out folded, and sweeps cannot unfold."""
    landmarks = job.rng.permutation(job.distinct)[:256]
    squares = np.square(np.ldexp(job.space._from(landmarks), -job.ruler.exponent))
    squares -= squares[:, landmarks].mean(axis=1, keepdims=True)
    squares -= squares.mean(axis=0)
    strengths, axes = np.linalg.eigh(-squares[:, landmarks] / 2)
    strengths, axes = strengths[::-1][:dim].clip(1e-9 * strengths[-1] + 1e-300), axes[:, ::-1][:, :dim]
    coords = np.pad(-squares.T @ (axes / np.sqrt(strengths)) / 2, ((0, 0), (0, dim - len(strengths))))
    return coords + job.rng.standard_normal(coords.shape) * 1e-4 * (coords.std() or 1)


def _ratios(coords: Array, norm: str, pairs: HardPairs) -> Array:
    return np.ldexp(*ruler_for(coords, norm).pairs(pairs.first, pairs.second)) / pairs.distances


def _refine(job: Job, dim: int, classical: bool) -> tuple[Array, float]:
    """Coordinates that never expand, and the distortion that scans saw. The best state is kept, not the last."""
    coords, n = (_classical_start if classical else _start)(job, dim), len(job.distinct)
    if n < 2:
        return coords, 1.0
    complete = pair_count(n) <= _PAIRS_A_SCAN
    per_row, capacity = min(n, 96), min(max(100 * n, 20_000), 1_500_000)
    pairs = strained_pairs(job.ruler, coords, job.norm, job.distinct, 1e9, 8, job.rng, _PAIRS_A_SCAN)
    pairs = _merged(_fixed_pairs(job), pairs, len(coords))
    ratios = _ratios(coords, job.norm, pairs)
    coords /= np.quantile(ratios, 0.95) or 1
    # No wider than most pairs already need, or a good start would be thrown away.
    band = (
        float(np.clip(np.quantile(ratios, 0.95) / (np.quantile(ratios, 0.05) or 1e-9), 1.05, 8)) if classical else 8.0
    )
    best, least = coords.copy(), np.inf
    with task(f"Refining {dim:,} dimensions", _ROUNDS + _SETTLING_ROUNDS) as advance:
        for turn in range(_ROUNDS + _SETTLING_ROUNDS + 1):
            settling = turn >= _ROUNDS
            whole = complete or (settling and turn % 2 == 0)
            found = strained_pairs(
                job.ruler,
                coords,
                job.norm,
                job.distinct,
                1 / band,
                per_row,
                job.rng,
                np.inf if whole else _PAIRS_A_SCAN,
            )
            pairs = _merged(pairs, found, len(coords))
            ratios = _ratios(coords, job.norm, pairs)
            seen = max(ratios.max(), 0.8) / max(min(ratios.min(), 1.25 / band), 1e-300)
            if whole and seen <= least:
                best, least = coords / ratios.max(), seen
            if least <= (job.distortion or 1 + 1e-9) or turn == _ROUNDS + _SETTLING_ROUNDS:
                break
            strain = np.maximum(ratios, 1 / (band * ratios + 1e-300))
            kept = job.rng.permutation(
                np.argpartition(-strain, capacity)[:capacity] if len(strain) > capacity else len(strain)
            )
            pairs = HardPairs(*(part[kept] for part in pairs))
            met = _sweep(
                coords, pairs, job.norm, band, 1.5 if settling else 1.9, min(100, max(16, 400_000 // len(kept)))
            )
            band = _next_band(band, met, turn, job.distortion or 1)
            advance(1)
    return np.ldexp(best, job.ruler.exponent), least


def _sweep(coords: Array, pairs: HardPairs, norm: str, band: float, push: float, sweeps: int) -> float:
    for sweep in range(sweeps):
        met = sweep_pairs(coords, tuple(pairs), NORMS.index(norm), 1 / band, push if sweep < 0.75 * sweeps else 1.0)
        if met < 1.001 * band:
            break
    return met


def _next_band(band: float, met: float, turn: int, goal: float) -> float:
    """Narrower after a success, wider after a failure, in ever smaller steps; at the end only wider."""
    excess = met / band
    if turn >= _ROUNDS - 1:
        return band * min(excess**0.4, 1.15)
    step = 0.3 * 0.93**turn
    if excess < 1.05:
        return max(1 + (band - 1) * (1 - step), 1 + (goal - 1) * 0.9)
    return band if excess < 1.15 else band * min(excess**0.3, 1 + 2 * step)


def _fixed_pairs(job: Job) -> HardPairs:
    """A graph's nearest nodes, where all expansion is; elsewhere some random pairs, to set the scale by."""
    first, second, distances = job.ruler.near_pairs(12 * len(job.space), job.seed)
    if len(first) == 0:
        first, second = job.distinct[1:], job.distinct[:-1]
        return HardPairs(first, second, job.ruler.in_unit(first, second))
    first, second = job.classes[first], job.classes[second]
    return HardPairs(np.maximum(first, second), np.minimum(first, second), np.ldexp(distances, -job.ruler.exponent))


def _merged(pairs: HardPairs, found: HardPairs, count: int) -> HardPairs:
    first, second, distances = (np.concatenate(parts) for parts in zip(pairs, found, strict=True))
    _, kept = np.unique(first.astype(np.int64) * count + second, return_index=True)
    kept = kept[distances[kept] > 0]
    return HardPairs(first[kept].astype(np.int32), second[kept].astype(np.int32), distances[kept])
