"""`Estimate`: an answer, and an interval that holds the truth."""

from typing import Any, NamedTuple

import numpy as np

from lowdist.runtime.notebook import html_table


class Estimate(NamedTuple):
    """The truth is between `low` and `high`, except with the sketch's probability delta. Arrays, for many keys."""

    value: Any
    low: Any
    high: Any

    def _repr_html_(self) -> str:
        # NumPy would round the ends in an array to nearest.
        with np.printoptions(formatter={"float_kind": lambda number: repr(float(number))}):
            return html_table("Estimate", [(name, str(part)) for name, part in self._asdict().items()])

    def __float__(self) -> float:
        return float(self.value)
