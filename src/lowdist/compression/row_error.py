"""What is certified for dot products: the largest distance from a row to its decoded form.

A dot product can be 0 or change its sign, so a ratio says nothing. But by the Cauchy-Schwarz inequality, a row that
moved by e changes its dot product with a query q by at most e |q|.
"""

from typing import NamedTuple

import numpy as np

from lowdist.inputs.arrays import row_spans
from lowdist.runtime.memory import Array
from lowdist.search.exact.brute_force import pair_distances

_MARGIN = 1 + 1e-9  # Far more than the rounding of a length in float64.


class RowErrors(NamedTuple):
    """The extremes over all rows. They are saved under these names."""

    largest: float  # No row is further from its decoded form.
    position: int  # The row that is furthest from it.
    longest: float  # No decoded row is longer. The MIPS transform of the search relies on that.

    def followed_by(self, later: "RowErrors", count: int) -> "RowErrors":
        """Return the extremes of these `count` rows and the later ones together."""
        position = count + later.position if later.largest > self.largest else self.position
        return RowErrors(max(self.largest, later.largest), position, max(self.longest, later.longest))


def measure_row_errors(rows: Array, decoded: Array) -> RowErrors:
    """Compare every row with its decoded form, in float64 and without underflow."""
    errors, longest = np.empty(len(rows)), 0.0
    for span in row_spans(rows):
        block, each = np.asarray(decoded[span], np.float64), np.arange(span.stop - span.start)
        errors[span] = pair_distances(rows[span], each, block, each)
        longest = max(longest, float(np.linalg.norm(block, axis=1).max()))
    largest = float(errors.max())
    # The margin has no effect on a subnormal number, so go one step further.
    bound = float(np.nextafter(largest * _MARGIN, np.inf)) if largest else 0.0
    return RowErrors(bound, int(errors.argmax()), longest * _MARGIN)
