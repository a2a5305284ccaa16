"""Where a map puts the origin. It stays where it is, unless that would cost the coordinates their digits."""

from typing import NamedTuple

import numpy as np

from lowdist.runtime.memory import Array

SAMPLE_ROWS = 32
_FAR = 64  # A column this many spreads from 0 would take six bits from every coordinate.


class Centres(NamedTuple):
    """Rows to subtract before a map. Neither is a row of the data, which would be sent to zero."""

    needed: Array | None  # Only in the columns that lie far from 0; None if none does.
    middle: Array | None  # In every column: the last resort, for close pairs.


def centres_of(sample: Array) -> Centres:
    """From some distinct rows in float64. The middle half's mean cannot be dragged away by an outlier."""
    quarter = len(sample) // 4
    inner = np.sort(sample, axis=0)[quarter : len(sample) - quarter]
    middle = inner[0] + 2 * ((inner / 2 - inner[0] / 2) / len(inner)).sum(axis=0)  # Halves cannot overflow.
    half_spread = np.median(np.abs(sample / 2 - middle / 2).max(axis=1))
    far = (np.abs(middle) / (2 * _FAR) > half_spread) & (len(sample) > 1)
    return Centres(np.where(far, middle, 0.0) if far.any() else None, middle)
