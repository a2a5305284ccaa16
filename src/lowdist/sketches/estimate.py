"""Making a sketch's estimates."""

from math import inf, nextafter

import numpy as np

from lowdist.runtime.estimate import Estimate
from lowdist.runtime.memory import Array

__all__ = ["Estimate", "scaled_estimate", "stretched", "times_power_of_two"]  # Released pickles look for the first.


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
