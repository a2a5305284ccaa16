"""Training a codebook: the statistics of the rows, the choice of axes and centres, and the frequency tables."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from lowdist.codecs.entropy.codebook import AXIS_LENGTH, Codebook, CodedCentres
from lowdist.codecs.entropy.encoding import EncodingPlan, encode_rows, level_of
from lowdist.codecs.entropy.layout import (
    CLASSES,
    ESCAPE,
    HIGHEST_CLASS,
    KIND_TABLE,
    LARGEST_VALUE,
    LOWEST_CLASS,
    MAX_FACTOR,
    PRECISION,
    SYMBOLS,
    TABLES,
    UNIT_FACTOR,
    steps_of,
)
from lowdist.codecs.protocol import Job, SourceRows
from lowdist.distances.metrics import EUCLIDEAN
from lowdist.projections.pca import eigen_axes, scatter_matrix
from lowdist.runtime.blas import single_threaded_blas, transposed_product
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import shown_on, task
from lowdist.runtime.threads import spans

_WIDEST_ROTATED = 4096  # The axes' bytes, and the time to rotate a row, grow with the square of the columns.
_NUMBERS_FOR_AXES, _NUMBERS_PER_JOB, _NUMBERS_FOR_TABLES = 1 << 25, 1 << 22, 1 << 20
# The axes are rounded to this share of the quantum that would give the fewest bytes in all, and never so coarsely that
# the rounding errors make a matrix with a norm of over the second.
_AXIS_QUANTUM, _MAX_SKEW = 0.6, 0.2
_AXES_SHARE_OF_BUDGET = 0.25  # A budget for rows does not count the axes, which may add this share to it.
_PRIOR_WEIGHT = 200  # In symbols. It keeps tables sensible for rows that are coded later, or finer.
_TABLE_ROUNDS = 3
# Noise shaping: an axis's step is its variance to this power. Neighbours differ most along the strong axes, so errors
# there do most harm. Twice the power would be best for queries like the rows, but worse for others and for an eps.
_SHAPING = -0.25
_WEAKEST, _MIN_FACTOR = 0.05, 6  # The variance that is added to every axis, as a share of the mean; the finest factor.
# A centre's step, over the standard error of its members' mean. A coarser one adds more bytes to them than it saves.
_CENTRE_STEP = 2.0
_WATER_LEVEL = 0.19  # About the squared error along an axis, over the squared step.


def sample_positions(positions: Array, count: int, seed: int) -> Array:
    """Return up to `count` random ones of the positions, in ascending order."""
    return np.sort(np.random.default_rng([seed, 5]).permutation(positions)[:count])


class Clusters(NamedTuple):
    """Centres that the rows may be coded against. Their number is a power of two."""

    centroids: Array
    counts: Array
    spreads: Array  # A typical distance of each centroid from its members.
    of_rows: Array


def _moments(source: SourceRows, centroids: Array, positions: Array, own: Array, limit: float, is_full: bool) -> Array:
    """Return rows that hold the residuals' sums, their sums of squares, and if asked for all their second moments."""
    out = np.zeros((2 + source.width * is_full, source.width))
    with single_threaded_blas():
        for span in spans(len(positions), (1 << 21) // source.width):
            block = np.subtract(source.take(positions[span]), centroids[own[span]], dtype=np.float64)
            block /= np.maximum(np.sqrt(np.einsum("ij,ij->i", block, block)) / limit, 1)[:, None]
            out[0] += block.sum(axis=0)
            out[1] += np.einsum("ij,ij->j", block, block)
            out[2:] += transposed_product(block, block) if is_full else 0
    return out


class RowStatistics:
    """The mean of a sample of the rows, and the variances and principal axes about that or about their centroids.

    Far outliers are pulled in first, so that they cannot dominate the axes. `for_budget` says that the user limits the
    bytes of each row, not those of the file, so that axes are worth more.
    """

    def __init__(
        self, source: SourceRows, positions: Array, seed: int, clusters: Clusters | None = None, *, for_budget: bool
    ) -> None:
        self._for_budget, self.clusters = for_budget, clusters
        self.count, width = len(positions), source.width
        some = sample_positions(
            positions, max(_NUMBERS_FOR_AXES // width, 4 * width if width <= _WIDEST_ROTATED else 64), seed
        )
        few = np.asarray(source.take(some[:: 1 + len(some) // 255]), np.float64)
        median = np.median(few, axis=0)
        limit = 10 * np.median(np.linalg.norm(few - median, axis=1)) or np.inf
        self.magnitude = float(np.abs(few[0]).max())
        centroids = median[None] if clusters is None else clusters.centroids
        own = np.zeros(len(some), np.int32) if clusters is None else clusters.of_rows[some]
        is_full = 1 < width <= min(_WIDEST_ROTATED, 8 * self.count)
        pieces = spans(len(some), max(_NUMBERS_PER_JOB // width, width * is_full))  # The same on any cluster.
        jobs = [Job((some[span],), (some[span], own[span], limit, is_full)) for span in pieces]
        with task("Finding principal directions"), single_threaded_blas():
            moments = np.asarray(sum(source.map(_moments, centroids, jobs))) / len(some)
            shift = moments[0]
            eigenvalues, axes = eigen_axes(scatter_matrix(moments[2:], shift, 1) if is_full else np.empty((0, 0)))
        self.mean = (
            median + shift
            if clusters is None
            else np.median(centroids[own[:: 1 + len(own) // 1024]].astype(float), axis=0)
        )
        self.variances, self.eigenvalues, self.axes = np.maximum(moments[1] - shift**2, 0), eigenvalues.clip(0), axes.T

    @property
    def radius(self) -> float:
        """The root mean square of the residuals' lengths."""
        return float(np.sqrt(self.variances.sum()))

    def estimate_bits(self, step: float) -> float:
        """Estimate the bits of one row at this step, from a Gaussian model of each coordinate."""
        variances = self.eigenvalues if self.is_worth_rotating(step) else self.variances
        return float(np.log2(np.maximum(variances / (_WATER_LEVEL * step**2), 1)).sum() / 2)

    def _bits_of_rows(self, step: float, *, rotated: bool) -> float:
        """Estimate the bits in which all rows get the error that rotated ones have at this step.

        Equal steps would not be a fair comparison, as weak axes have errors far below the step.
        """
        error = np.minimum(self.eigenvalues, _WATER_LEVEL * step**2).sum()
        variances = np.sort(self.eigenvalues if rotated else self.variances)
        below = np.cumsum(variances) - variances
        level = max(float(((error - below) / np.arange(len(variances), 0, -1)).max()), 1e-6 * step**2, 1e-300)
        return self.count * float(np.log2(np.maximum(variances / level, 1)).sum() / 2)

    def axis_quantum(self, step: float) -> int:
        """Return the number to whose multiples the axes are rounded.

        Rounding leaks variance from the strong axes into the weak ones, and skews the axes, which both cost every row.
        """
        width, floor = len(self.variances), _WATER_LEVEL * step**2 + 1e-300
        leak = np.sum(self.eigenvalues.sum() / (self.eigenvalues + floor)) / width**2
        variance = min(_AXIS_QUANTUM**2 / (self.count * (1 + leak)), _MAX_SKEW**2 / (4 * width))
        return 1 << int(np.log2(max(AXIS_LENGTH * np.sqrt(12 * variance), 1)))

    def _bits_of_axes(self, step: float) -> float:
        each = np.log2(4.5 * AXIS_LENGTH / np.sqrt(len(self.variances)) / self.axis_quantum(step))  # As if Gaussian.
        return float(self.axes.size * each)

    def is_worth_rotating(self, step: float) -> bool:
        """Whether the principal axes save enough bytes to pay for storing them."""
        if not self.axes.size:
            return False
        plain, rotated = (self._bits_of_rows(step, rotated=rotated) for rotated in (False, True))
        allowed = max(plain - rotated, _AXES_SHARE_OF_BUDGET * rotated * (self._for_budget and rotated < 0.98 * plain))
        return allowed > self._bits_of_axes(step)


@cache
def _prior() -> Array:
    """Return each table's prior distribution, a heavy-tailed Student's t."""
    values = np.arange(SYMBOLS) - LARGEST_VALUE
    plain = np.arange(LOWEST_CLASS, HIGHEST_CLASS + 1)
    sizes = 2.0 ** (np.append(plain, plain[-4:]) / 4)
    out = np.empty((TABLES, SYMBOLS))
    for table in range(2 * CLASSES):
        shifted = table // 2 >= len(plain)
        points = 2 * values + 1 if shifted else 2 * values - table % 2 * np.sign(values)
        out[table] = (1 + (points / sizes[table // 2]) ** 2 / 12) ** -6.5
    out[KIND_TABLE:] = (1 + (values / 4) ** 2) ** -1.5
    out[:, ESCAPE] = 0
    return out / out.sum(axis=1, keepdims=True)


def _frequency_tables(counts: Array | float = 0.0) -> Array:
    """Turn symbol counts into rANS frequencies.

    A symbol that is too rare gets frequency 0 and is coded through the escape symbol, whose frequency is never 0.
    """
    shares = counts + _PRIOR_WEIGHT * _prior()
    out = np.floor(shares / shares.sum(axis=1, keepdims=True) * ((1 << PRECISION) - SYMBOLS) + 0.9).astype(np.int64)
    out[:, ESCAPE] = np.maximum(out[:, ESCAPE], 1)
    out[np.arange(TABLES), out.argmax(axis=1)] += (1 << PRECISION) - out.sum(axis=1)
    return out.astype(np.uint16)


def _step_factors(variances: Array) -> Array:
    shaped = (variances / (variances.mean() or 1) + _WEAKEST) ** _SHAPING
    return np.rint(UNIT_FACTOR * shaped).clip(_MIN_FACTOR, MAX_FACTOR).astype(np.uint8)


def _with_centres(codebook: Codebook, clusters: Clusters | None, step: float) -> Codebook:
    """Encode the centroids with a codebook that has none yet. `step` is that of a usual row."""
    if clusters is None:
        return codebook
    count, spreads = len(clusters.counts), clusters.spreads
    # Where even the usual row is coded coarsely, the error of a centre is hidden under that of its members.
    usual = np.median(spreads[clusters.counts > 0]) or 1.0
    noise = np.hypot(spreads / np.sqrt(codebook.width), np.sqrt(_WATER_LEVEL) * step * (spreads / usual))
    steps = np.where(spreads > 0, _CENTRE_STEP * noise / np.sqrt(np.maximum(clusters.counts, 1)), step)
    plan = EncodingPlan(level_of(steps), np.full(count, -1), np.zeros(count, np.int32), np.zeros(count, np.bool_))
    source = SourceRows(clusters.centroids, EUCLIDEAN, clusters.centroids.dtype)
    encoded = encode_rows(codebook, source, np.arange(count), plan)
    return replace(codebook, coded_centres=CodedCentres(encoded.data, encoded.lengths.astype(np.uint32)))


def training_sample(source: SourceRows, parents: Array, seed: int) -> tuple[SourceRows, Array]:
    """Return a source in this process, and the positions in it that a codebook is trained on."""
    some = sample_positions(np.arange(len(source)), max(_NUMBERS_FOR_TABLES // source.width, 256), seed)
    return source.part(some, parents[some]), some


def fit_codebook(
    statistics: RowStatistics, source: SourceRows, positions: Array, plan: EncodingPlan, rotated: bool | None
) -> Codebook:
    """Train a codebook for a sample's plan, by encoding it and recounting its symbols a few times.

    With None for `rotated`, the rows are rotated if that pays at these steps.
    """
    roots = plan.levels[plan.parents < 0]
    level = int(np.median(roots if len(roots) else plan.levels))
    step = float(steps_of(np.array(level)))
    rotated = statistics.is_worth_rotating(step) if rotated is None else rotated
    factors = _step_factors(statistics.eigenvalues) if rotated else np.empty(0, np.uint8)
    variances = statistics.eigenvalues * (UNIT_FACTOR / factors) ** 2 if rotated else statistics.variances
    spectrum = 2 * np.log2(variances + step**2 / 64)  # Sizes far below the step tell nothing, and would mislead.
    quantum = 2.0 ** np.floor(np.log2(step / 8))  # A rounded mean takes fewer bytes.
    whole = statistics.axis_quantum(step)
    axes = (np.rint(statistics.axes * AXIS_LENGTH / whole) * whole).astype(np.int16)
    codebook = Codebook(
        mean=(np.rint(statistics.mean / quantum) * quantum).astype(np.float32),
        axes=axes if rotated else np.empty((0, 0), np.int16),
        factors=factors,
        spectrum=np.rint(spectrum - spectrum.mean()).astype(np.int16),
        frequencies=_frequency_tables(),
        base_level=level,
        base_size=int(np.rint(spectrum.mean())),
        normalize=source.metric.normalizes,
    )
    with task("Training the codebook"), shown_on(None):
        # The centres are coded with the tables, so they are coded again once those are trained, and change a little.
        first = _with_centres(codebook, statistics.clusters, step)
        for _ in range(_TABLE_ROUNDS):
            trial = first.with_frequencies(codebook.frequencies)
            codebook = replace(
                codebook, frequencies=_frequency_tables(encode_rows(trial, source, positions, plan).counts)
            )
        return _with_centres(codebook, statistics.clusters, step)
