"""`Estimate`: an answer, and an interval that holds the truth."""

from math import inf, nextafter
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lowdist.runtime.memory import Array
from lowdist.runtime.notebook import html_table

# Which one follows from the question. As a union, every caller would have to tell them apart.
FloatOrArray: TypeAlias = Any


class Estimate(NamedTuple):
    """The truth is between `low` and `high`, except with the sketch's probability delta. Arrays, for many keys."""

    value: FloatOrArray
    low: FloatOrArray
    high: FloatOrArray

    def _repr_html_(self) -> str:
        # NumPy would round the ends in an array to nearest.
        with np.printoptions(formatter={"float_kind": lambda number: repr(float(number))}):
            return html_table("Estimate", [(name, str(part)) for name, part in self._asdict().items()])

    def __float__(self) -> float:
        return float(self.value)


def stretched(value: float, low: float, high: float) -> Array:
    """An interval that is not about `value`, stretched to hold it."""
    return np.array([value, min(low, value), max(high, value)])


def times_power_of_two(values: Array, power: int) -> Array:
    with np.errstate(over="ignore"):
        return np.ldexp(values, power)


def scaled_estimate(parts: Array, power: int) -> Estimate:
    """An interval stays true where its ends leave float64's range."""
    value, low, high = times_power_of_two(parts, power).tolist()
    if parts[1] < parts[2] and not 1e-300 < max(abs(low), abs(high)) < inf:
        low, high = (nextafter(low, -inf) if parts[1] < 0 or low else 0.0), nextafter(high, inf)
    return Estimate(value, low, high)
