"""What is learnt about the rows before any is encoded, and the rules that give each row its step from that."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from lowdist.codecs.entropy.codec import EntropyCodec
from lowdist.codecs.entropy.encoding import EncodingPlan, StepRule, level_of
from lowdist.codecs.entropy.fitting import Clusters, RowStatistics, fit_codebook, sample_positions
from lowdist.codecs.entropy.layout import HIGHEST_LEVEL
from lowdist.codecs.protocol import Job, SourceRows
from lowdist.compression.delta_coding import Forest, build_forest, critical_distances
from lowdist.compression.neighbors import NearPairs, NeighborFinder
from lowdist.compression.originals import Originals
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import shown_on, task
from lowdist.runtime.threads import parallel_map, spans

# A child's difference is at most these shares of its distances from the mean, and from its centre if there are any.
_NEAR_MEAN, _NEAR_CENTRE = 0.3, 0.5
_CHILD_ERROR = 0.5  # For a query, a child's error adds to its parent's, so its neighbourhood counts as so much smaller.
_FINEST = 2.0**-26  # The finest step, relative to a row's size. A finer one would not show in float32.
_ROUNDING_LEVELS, _TINY_LEVELS = 32, 8  # Above the finest: float32's rounding times a few, and a fraction of it.
_COARSEST = 2.0  # The longest distance that a step is based on, in units of the furthest row's from the mean.
_USUAL_STEP = 0.5  # Times a usual distance to a neighbour, over the root of the columns. Centres must pay at this step.
# Without an eps, a step follows the distance to the k-th neighbour, but within these multiples of the critical
# distance. The first bounds the bytes of a root with many near-duplicates, and the second the error of the closest
# pairs.
_MIN_REACH, _MAX_REACH = 1 / 8, 1.5
_BYTES_PER_ERROR = 0.4  # What it costs, at the margin, to take one squared step of error away.
_NUMBERS_COMPARED = 1 << 18
_LEAST_STEP = 1e-50  # Far below what float32 holds, and its square is still a float64.
_CHILD_EPS = 0.15  # Without an eps, a child keeps the distance to its parent within about this.
_COARSE_CHILDREN = 4  # In a tight budget, children may have steps so many times as coarse.
# Below this eps, the part of an error along a pair dominates. It is proportional to the step, not to its square.
_SMALL_EPS = 0.2
_ERROR_PER_STEP = 0.5  # A coordinate's mean squared error, over the squared step, with room to spare.
_NEIGHBOURS_OF_ADDED_ROWS = 8


class Neighborhoods(NamedTuple):
    """The forest, and lengths of which there is one for each row."""

    forest: Forest
    reach: Array  # The distance to the k-th nearest neighbour.
    critical: Array  # The shortest distance that the row's error must not spoil.
    differences: Array  # From the parent. It is 0 for a root, and where the pair is ignored.
    finest: Array  # The lowest useful level.


class Survey(NamedTuple):
    statistics: RowStatistics
    centres: Array  # All 0 if rows are coded against their mean.
    parents: Array
    near: Neighborhoods | None  # None for dot products, where no pair matters more than another.


def survey_rows(
    originals: Originals, neighbours: int, ignore_below: float, seed: int, *, for_budget: bool, thorough: bool
) -> Survey:
    finder = NeighborFinder(originals, neighbours, seed, thorough=thorough)
    found = finder.near_pairs()
    statistics = RowStatistics(originals, originals.distinct, seed, for_budget=for_budget)
    mean = statistics.mean
    if finder.clusters is not None:
        centred = RowStatistics(originals, originals.distinct, seed, finder.clusters, for_budget=for_budget)
        statistics = _cheaper(originals, statistics, centred, found.reach, seed)
    centres = np.zeros(len(originals), np.int32) if statistics.clusters is None else statistics.clusters.of_rows
    if not neighbours:
        return Survey(statistics, centres, originals.duplicate_of(), None)
    near = _neighborhoods(originals, finder, found, mean, statistics.clusters, ignore_below)
    return Survey(statistics, centres, near.forest.parents, near)


def _cheaper(
    originals: Originals, plain: RowStatistics, centred: RowStatistics, reach: Array, seed: int
) -> RowStatistics:
    """Code a sample with and without centres, at usual steps. A Gaussian model would be wrong about sparse rows."""
    assert centred.clusters is not None
    some = sample_positions(originals.distinct, int(np.clip(_NUMBERS_COMPARED // originals.width, 128, 2048)), seed)
    sample, scales = originals.part(some), reach[some] if reach.any() else np.full(len(some), centred.radius)
    scales = np.maximum(scales, _MIN_REACH * np.median(scales))
    steps = np.maximum(_USUAL_STEP * scales / sqrt(originals.width), _LEAST_STEP)
    rotated = plain.is_worth_rotating(float(np.median(steps)))

    def cost(statistics: RowStatistics, centres: Array) -> float:
        plan = EncodingPlan(level_of(steps), np.full(len(some), -1), centres, np.zeros(len(some), np.bool_))
        codec = EntropyCodec.from_plan(fit_codebook(statistics, sample, some, plan, rotated), sample, plan, some)
        decoded = codec.decode(np.arange(len(some)))
        errors = np.square(np.subtract(decoded, sample.take(some), dtype=np.float64) / steps[:, None]).sum(axis=1)
        errors = np.minimum(errors, originals.width)  # Any more comes from float32, not from the step.
        return float(np.mean(codec.lengths + _BYTES_PER_ERROR * errors)) + codec.shared.size / plain.count

    with task("Choosing centres"), shown_on(None):
        centres = centred.clusters.of_rows[some]
        return centred if cost(centred, centres) < cost(plain, np.zeros_like(centres)) else plain


def _neighborhoods(
    originals: Originals,
    finder: NeighborFinder,
    near: NearPairs,
    mean: Array,
    clusters: Clusters | None,
    ignore_below: float,
) -> Neighborhoods:
    positions, own = np.arange(len(originals)), None if clusters is None else clusters.of_rows
    jobs = [
        Job((positions[span],), (positions[span], own if own is None else own[span]))
        for span in originals.job_spans(len(positions))
    ]
    magnitudes, radii, residuals = np.hstack(originals.map(_sizes_job, (mean, clusters and clusters.centroids), jobs))
    longest = np.minimum(_NEAR_MEAN * radii, _NEAR_CENTRE * residuals)
    forest = build_forest(originals, finder, near.pairs, longest, ignore_below)
    children, differences = np.flatnonzero(forest.parents >= 0), np.zeros(len(originals))
    residuals[children] = differences[children] = originals.distances(children, forest.parents[children])
    differences[differences < ignore_below] = 0
    # A row that is in no near pair must still decode to somewhere near its original.
    critical = np.minimum(critical_distances(*forest), _COARSEST * (radii.max() or magnitudes.max() or 1.0))
    return Neighborhoods(
        forest, near.reach, critical, differences, level_of(np.maximum(magnitudes, residuals) * _FINEST)
    )


def _sizes_job(source: SourceRows, shared: tuple[Array, Array | None], positions: Array, centres: Array) -> Array:
    """Return each row's mean absolute entry, and its distances from the mean and from its centroid."""
    mean, centroids = shared

    def measure(span: slice) -> Array:
        rows = source.take(positions[span])
        offsets = (
            np.subtract(rows, base, dtype=np.float64)
            for base in (mean, mean if centroids is None else centroids[centres[span]])
        )
        return np.array(
            [
                np.abs(rows).mean(axis=1, dtype=np.float64),
                *(np.sqrt(np.einsum("ij,ij->i", own, own)) for own in offsets),
            ]
        )

    return np.hstack(parallel_map(measure, spans(len(positions), (1 << 16) // source.width)))


def is_near_rounding(lengths: Array, finest: Array, width: int) -> Array:
    """Say which distances are only a few of float32's roundings in each entry, for rows with these finest levels."""
    return np.asarray(level_of(lengths / sqrt(width)) < finest + _ROUNDING_LEVELS)


def _rule(near: Neighborhoods, centres: Array, scales: Array, eps: float, width: int) -> StepRule:
    """Make the steps proportional to `scales`, with a child's fine enough for its gain to keep `eps`."""
    parents = near.forest.parents
    offsets = 8 * np.log2(np.maximum(scales, 1e-300))
    limits = np.where(near.differences > 0, level_of(near.differences * min(eps, 0.5)), HIGHEST_LEVEL)
    # A difference of a few roundings shows in the decoded row only if each of its entries is about right.
    is_tiny = (near.differences > 0) & is_near_rounding(near.differences, near.finest, width)
    limits[is_tiny] = np.minimum(limits, near.finest + _TINY_LEVELS)[is_tiny]
    return StepRule(offsets, limits, parents, centres)


def _about_roots(rule: StepRule) -> tuple[StepRule, float]:
    """Shift the offsets so that the common level is that of the median root, and return by how much."""
    shift = float(np.median(rule.offsets[rule.parents < 0]))
    return rule._replace(offsets=rule.offsets - shift), shift


def rule_for_recall(survey: Survey, *, coarse_children: bool = False) -> StepRule:
    """Return the rule that keeps the most neighbours for its bytes, without spoiling the closest pairs."""
    if (near := survey.near) is None:
        count = len(survey.parents)
        return StepRule(np.zeros(count), np.full(count, HIGHEST_LEVEL), survey.parents, survey.centres)
    scales = np.where(near.reach > 0, near.reach, near.critical) * np.where(survey.parents < 0, 1, _CHILD_ERROR)
    factor = _COARSE_CHILDREN if coarse_children else 1
    # Where the neighbours are all ignored, the critical distance is far larger, and the lower limit follows that.
    scales = scales.clip(
        _MIN_REACH * near.critical, _MAX_REACH * near.critical * np.where(survey.parents < 0, 1, factor)
    )
    return _about_roots(_rule(near, survey.centres, scales, _CHILD_EPS * factor, len(survey.statistics.mean)))[0]


def _step_for(eps: float, width: int) -> float:
    """Estimate the step, over a row's critical distance, that keeps eps."""
    return sqrt(eps * min(1.0, eps / _SMALL_EPS) / _ERROR_PER_STEP / width)


def rule_for_eps(survey: Survey, eps: float, width: int) -> tuple[StepRule, float]:
    """Return a rule with steps in proportion to the critical distances, and a first guess of its level."""
    assert survey.near is not None
    return _about_roots(_rule(survey.near, survey.centres, survey.near.critical * _step_for(eps, width), eps, width))


def rule_for_added_rows(new: Originals, mean: Array, to_old_rows: Array, eps: float, ignore_below: float) -> StepRule:
    """Return a rule whose level 0 keeps most distances within eps. `to_old_rows` has those to the nearest old rows."""
    finder = NeighborFinder(new, _NEIGHBOURS_OF_ADDED_ROWS, 0)
    near = _neighborhoods(new, finder, finder.near_pairs(), mean, None, ignore_below)
    critical = np.minimum(near.critical, np.maximum(to_old_rows, ignore_below))
    return _rule(near, np.zeros(len(new), np.int32), critical * _step_for(eps, new.width), eps, new.width)
