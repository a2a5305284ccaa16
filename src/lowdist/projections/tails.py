"""The tails of the chi-square distribution, at any number of degrees of freedom."""

from math import copysign, erfc, exp, pi, sqrt

import scipy  # Its parts load on first use.

# Far out, SciPy sums at most 2,000 terms of a series, which is too few from about a million degrees on.
_MOST_FOR_SCIPY = 100_000
_FURTHEST = 0.25  # With more degrees than that, the tails beyond this are below the least float.


def chi_square_outside(degrees: int, eps: float) -> float:
    """The probability that a chi-square variable is not within 1 ± `eps` of its mean."""
    if degrees <= _MOST_FOR_SCIPY:
        return scipy.special.chdtr(degrees, degrees * (1 - eps)) + scipy.special.chdtrc(degrees, degrees * (1 + eps))
    if eps == 0:
        return 1.0
    return _gamma_beyond(degrees / 2, -eps) + _gamma_beyond(degrees / 2, eps) if eps < _FURTHEST else 0.0


def _gamma_beyond(a: float, t: float) -> float:
    """The tail beyond a (1 + t), on the side away from the mean a, by Temme's uniform expansion."""
    # This is t - log(1 + t), as a series because the difference cancels.
    exponent = sum((-t) ** power / power for power in range(30, 1, -1))
    eta = copysign(sqrt(2 * exponent), t)
    first = -1 / 3 + eta / 12 - 2 * eta**2 / 135 + eta**3 / 864 + eta**4 / 2835 - 139 * eta**5 / 777600
    second = -1 / 540 - eta / 288 + eta**2 / 378
    correction = exp(-a * exponent) / sqrt(2 * pi * a) * (first + second / a)
    return erfc(sqrt(a * exponent)) / 2 + (correction if t > 0 else -correction)
