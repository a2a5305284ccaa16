"""Start from Bourgain's coordinates, and move the points to lower the worst ratio.

Each round finds the pairs near or outside a band of ratios, and sweeps over them, projecting each back into
the band. Overshooting that projection converges many times faster. The band narrows while sweeps can meet it.
"""

from math import ceil, log2

import numpy as np

from lowdist.certificates.embedding import Step
from lowdist.certificates.hard_pairs import HardPairs, strained_pairs
from lowdist.choosing.bisection import Bisection
from lowdist.choosing.chooser import Offers
from lowdist.embeddings.bourgain import bourgain_coords
from lowdist.embeddings.problem import Candidate, Problem
from lowdist.embeddings.refined import tuning
from lowdist.embeddings.refined._sweep_kernels import sweep_pairs
from lowdist.rulers.norms import ruler_for
from lowdist.rulers.pairs import pair_count
from lowdist.rulers.ruler import NORMS
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task

USUAL_DIM = 32
_LARGEST_DIM = 256


def refined(problem: Problem) -> Offers[Candidate, None]:
    most = max(1, len(problem.distinct) - 1) if problem.norm == "l2" else _LARGEST_DIM
    if problem.dim or not problem.distortion:
        dim = min(problem.dim or USUAL_DIM, most)
        # Few dimensions have poor local optima, and a small space can afford several starts.
        for start in range(max(1, min(8, 4000 // (len(problem.distinct) * dim**2))) if problem.audited else 1):
            yield Candidate("refined", _refine(problem, dim, classical=dim <= 3 and start % 2 == 0)[0])
        return
    found: dict[int, tuple[Array, float]] = {}

    def passes(dim: int) -> bool:
        found[dim] = _refine(problem, dim, classical=dim <= 3)
        problem.standings.steps.append(Step("refined", dim, found[dim][1], False))
        return found[dim][1] <= (problem.distortion or 1)

    dim = min(4, most)
    while not passes(dim) and dim < min(most, _LARGEST_DIM):
        if dim >= 32 and found[dim][1] > tuning.STALLED * found[dim // 2][1]:
            break  # More dimensions have stopped helping.
        dim = min(2 * dim, most)
    if found[dim][1] <= problem.distortion:
        known = dim // 2 if dim > 4 else 0
        search = Bisection((known + dim) // 2, dim - 1, tuning.PRECISION)
        for smaller in search:
            search.passed = smaller > known and passes(smaller)
    for dim in sorted(found, key=lambda k: (max(found[k][1], problem.distortion or 1), k)):
        yield Candidate("refined", found[dim][0])


def _start(problem: Problem, dim: int) -> Array:
    """Principal components keep the large distances, and a random mix of the rest keeps points apart."""
    scales = ceil(log2(len(problem.space) + 1))
    sets = bourgain_coords(problem.space, "l2", max(dim, scales**2), int(problem.rng.integers(1 << 62)))
    sets = np.ldexp(sets - sets.mean(axis=0), -problem.ruler.exponent)
    axes = np.linalg.eigh(sets.T @ sets)[1][:, ::-1][:, :dim]
    coords = sets @ (axes + problem.rng.standard_normal(axes.shape) * min(0.12, 0.01 * dim))
    return (
        coords if problem.norm == "l2" or dim < 3 else coords @ np.linalg.qr(problem.rng.standard_normal((dim, dim)))[0]
    )


def _classical_start(problem: Problem, dim: int) -> Array:
    """Landmark MDS. In two or three dimensions Bourgain's coordinates come out folded, and sweeps cannot unfold."""
    landmarks = problem.rng.permutation(problem.distinct)[:256]
    squares = np.square(np.ldexp(problem.space.from_sources(landmarks), -problem.ruler.exponent))
    squares -= squares[:, landmarks].mean(axis=1, keepdims=True)
    squares -= squares.mean(axis=0)
    strengths, axes = np.linalg.eigh(-squares[:, landmarks] / 2)
    strengths, axes = strengths[::-1][:dim].clip(1e-9 * strengths[-1] + 1e-300), axes[:, ::-1][:, :dim]
    coords = np.pad(-squares.T @ (axes / np.sqrt(strengths)) / 2, ((0, 0), (0, dim - len(strengths))))
    return coords + problem.rng.standard_normal(coords.shape) * 1e-4 * (coords.std() or 1)


def _ratios(coords: Array, norm: str, pairs: HardPairs) -> Array:
    return np.ldexp(*ruler_for(coords, norm).pairs(pairs.first, pairs.second)) / pairs.distances


def _refine(problem: Problem, dim: int, classical: bool) -> tuple[Array, float]:
    """Coordinates that never expand, and the distortion that scans saw. The best state is kept, not the last."""
    coords, n = (_classical_start if classical else _start)(problem, dim), len(problem.distinct)
    if n < 2:
        return coords, 1.0
    complete = pair_count(n) <= tuning.PAIRS_A_SCAN
    per_row = min(n, tuning.FOUND_A_ROW)
    capacity = min(max(tuning.PAIRS_A_POINT * n, tuning.FEWEST_PAIRS), tuning.MOST_PAIRS)
    pairs = strained_pairs(
        problem.ruler, coords, problem.norm, problem.distinct, 1e9, 8, problem.rng, tuning.PAIRS_A_SCAN
    )
    pairs = _merged(_fixed_pairs(problem), pairs, len(coords))
    ratios = _ratios(coords, problem.norm, pairs)
    coords /= np.quantile(ratios, 0.95) or 1
    band = tuning.WIDEST_FIRST_BAND
    if classical:  # No wider than most pairs already need, or a good start would be thrown away.
        needed = np.quantile(ratios, 0.95) / (np.quantile(ratios, 0.05) or 1e-9)
        band = float(np.clip(needed, tuning.NARROWEST_FIRST_BAND, band))
    best, least = coords.copy(), np.inf
    with task(f"Refining {dim:,} dimensions", tuning.ROUNDS + tuning.SETTLING_ROUNDS) as advance:
        for turn in range(tuning.ROUNDS + tuning.SETTLING_ROUNDS + 1):
            settling = turn >= tuning.ROUNDS
            whole = complete or (settling and turn % 2 == 0)
            found = strained_pairs(
                problem.ruler,
                coords,
                problem.norm,
                problem.distinct,
                1 / band,
                per_row,
                problem.rng,
                np.inf if whole else tuning.PAIRS_A_SCAN,
            )
            pairs = _merged(pairs, found, len(coords))
            ratios = _ratios(coords, problem.norm, pairs)
            seen = max(ratios.max(), 0.8) / max(min(ratios.min(), 1.25 / band), 1e-300)
            if whole and seen <= least:
                best, least = coords / ratios.max(), seen
            if least <= (problem.distortion or 1 + 1e-9) or turn == tuning.ROUNDS + tuning.SETTLING_ROUNDS:
                break
            strain = np.maximum(ratios, 1 / (band * ratios + 1e-300))
            kept = problem.rng.permutation(
                np.argpartition(-strain, capacity)[:capacity] if len(strain) > capacity else len(strain)
            )
            pairs = HardPairs(*(part[kept] for part in pairs))
            push = tuning.SETTLING_OVERSHOOT if settling else tuning.OVERSHOOT
            sweeps = min(tuning.MOST_SWEEPS, max(tuning.FEWEST_SWEEPS, tuning.PAIR_VISITS_A_ROUND // len(kept)))
            met = _sweep(coords, pairs, problem.norm, band, push, sweeps)
            band = _next_band(band, met, turn, problem.distortion or 1)
            advance(1)
    return np.ldexp(best, problem.ruler.exponent), least


def _sweep(coords: Array, pairs: HardPairs, norm: str, band: float, push: float, sweeps: int) -> float:
    for sweep in range(sweeps):
        met = sweep_pairs(
            coords, pairs, NORMS.index(norm), 1 / band, push if sweep < tuning.OVERSHOOTING_SHARE * sweeps else 1.0
        )
        if met < 1.001 * band:
            break
    return met


def _next_band(band: float, met: float, turn: int, goal: float) -> float:
    """Narrower after a success, wider after a failure, in ever smaller steps; at the end only wider."""
    excess = met / band
    if turn >= tuning.ROUNDS - 1:
        return band * min(excess**0.4, tuning.NEARLY_MET)
    step = tuning.FIRST_STEP * tuning.STEP_DECAY**turn
    if excess < tuning.MET:
        return max(1 + (band - 1) * (1 - step), 1 + (goal - 1) * 0.9)
    return band if excess < tuning.NEARLY_MET else band * min(excess**0.3, 1 + 2 * step)


def _fixed_pairs(problem: Problem) -> HardPairs:
    """A graph's nearest nodes, where all expansion is; elsewhere some random pairs, to set the scale by."""
    first, second, distances = problem.ruler.near_pairs(12 * len(problem.space), problem.seed)
    if len(first) == 0:
        first, second = problem.distinct[1:], problem.distinct[:-1]
        return HardPairs(first, second, problem.ruler.in_unit(first, second))
    first, second = problem.classes[first], problem.classes[second]
    return HardPairs(np.maximum(first, second), np.minimum(first, second), np.ldexp(distances, -problem.ruler.exponent))


def _merged(pairs: HardPairs, found: HardPairs, count: int) -> HardPairs:
    first, second, distances = (np.concatenate(parts) for parts in zip(pairs, found, strict=True))
    _, kept = np.unique(first.astype(np.int64) * count + second, return_index=True)
    kept = kept[distances[kept] > 0]
    return HardPairs(first[kept].astype(np.int32), second[kept].astype(np.int32), distances[kept])
