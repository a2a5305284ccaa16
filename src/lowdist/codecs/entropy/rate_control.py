"""Rate control: the choice of the quantization steps that give a wanted size."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lowdist.codecs.entropy.codebook import Codebook
from lowdist.codecs.entropy.encoding import StepRule, encode_rows, level_of
from lowdist.codecs.entropy.fitting import RowStatistics, fit_codebook, training_sample
from lowdist.codecs.entropy.lengths import pack_lengths
from lowdist.codecs.protocol import SourceRows
from lowdist.runtime.progress import shown_on, task

_LEVELS_ABOVE, _LEVELS_BELOW = 32, 220  # A step is looked for in this range around the level of the rows' radius.
LEVEL_TOLERANCE = 0.03
# In levels. Further from its own a codebook wastes bytes, above all at low rates, where the tables change quickly.
_RETRAIN_BEYOND = 0.4


def level_range(statistics: RowStatistics) -> tuple[float, float]:
    """Return the finest and the coarsest level that are worth trying."""
    own = int(level_of(np.array(statistics.radius or statistics.magnitude * 1e-3 or 1.0)))
    return own - _LEVELS_BELOW, own + _LEVELS_ABOVE


def estimate_level(statistics: RowStatistics, row_bytes: float) -> float:
    """Estimate the level that gives this size from the variances alone, without encoding a row."""
    return least_level(
        lambda level: statistics.estimate_bits(2.0 ** (level / 8)) <= 8 * row_bytes, *level_range(statistics)
    )


class RateControl:
    """Chooses the common level of a `StepRule`, on a sample of the rows.

    One step on axes of unequal variance is reverse water-filling: the weak axes cost almost nothing.
    """

    def __init__(
        self, source: SourceRows, statistics: RowStatistics, rule: StepRule, seed: int, rotated: bool | None = None
    ) -> None:
        """`rotated` says whether to use the principal axes. By default that depends on the level."""
        self.source, self.statistics, self._rotated = source, statistics, rotated
        self.rule = rule
        self._sample, self._positions = training_sample(source, rule.parents, seed)
        self.finest, self.coarsest = level_range(statistics)

    def codebook(self, level: float) -> Codebook:
        """Train a codebook for this level."""
        plan = self.rule.plan(level, self._positions)
        return fit_codebook(self.statistics, self._sample, self._positions, plan, self._rotated)

    def _fits(self, row_bytes: float, codebook: Codebook, level: float) -> bool:
        lengths = encode_rows(codebook, self._sample, self._positions, self.rule.plan(level, self._positions)).lengths
        return bool(lengths.sum() + pack_lengths(lengths).nbytes <= row_bytes * len(lengths))

    def search_budget(self, row_bytes: float) -> tuple[Codebook, float]:
        """Find the finest level at which the sample fits the budget, and a codebook for it."""
        level, whole_range = estimate_level(self.statistics, row_bytes), (self.finest, self.coarsest)
        with task("Finding the step"), shown_on(None):
            for reach in (4, 1, 1):  # Each codebook is trained at the step that the one before has found.
                codebook, trained_at = self.codebook(level), level
                fits = partial(self._fits, row_bytes, codebook)
                is_near = fits(level + reach) and not fits(level - reach)
                level = least_level(fits, *((level - reach, level + reach) if is_near else whole_range))
                if abs(level - trained_at) <= _RETRAIN_BEYOND:
                    return codebook, level
            level = least_level(lambda level: self._fits(row_bytes, self.codebook(level), level), *whole_range)
            return self.codebook(level), level


def least_level(passes: Callable[[float], bool], low: float, high: float, tolerance: float = LEVEL_TOLERANCE) -> float:
    """Bisect for the finest level that passes."""
    while high - low > tolerance:
        low, high = (low, (low + high) / 2) if passes((low + high) / 2) else ((low + high) / 2, high)
    return high
