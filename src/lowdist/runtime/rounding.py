"""Formatting of bounds. Each is rounded outwards, so that the printed number is still a true bound."""

from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from math import floor, isinf, isnan, log10
from numbers import Integral

_MEASURED_DIGITS = 12  # Further digits are noise: 1.1 - 1 must not round up to 0.1001.
_ALL_DIGITS = 17
_PLAIN_DIGITS, _PLAIN_COUNT_DIGITS = 7, 15  # A number with more digits before its point gets an exponent.


def at_most(value: float, digits: int = 4, *, strict: bool = False) -> str:
    """Format an upper bound, rounding up. Unless `strict`, noise beyond the twelfth digit is dropped first."""
    return _format_rounded(value, digits, ROUND_CEILING, strict)


def at_least(value: float, digits: int = 4, *, strict: bool = False) -> str:
    """Format a lower bound, rounding down. `strict` is as in `at_most`."""
    return _format_rounded(value, digits, ROUND_FLOOR, strict)


def factor_at_most(value: float, digits: int = 4) -> str:
    """An upper bound on a factor such as a distortion, with at least two digits of its excess over 1.

    >>> factor_at_most(1.2341), factor_at_most(1 + 1.01e-8)
    ('1.235', '1.000000011')
    """
    if not 1 < value < 2 or at_most(value, _MEASURED_DIGITS) == "1":
        return at_most(value, digits)
    needed = 2 - floor(log10(value - 1))
    return at_most(value, max(digits, needed), strict=needed > _PLAIN_DIGITS)  # There, the twelfth digit counts.


def interval(low: float, high: float, digits: int = 5) -> tuple[str, str]:
    """Format both ends of an interval, rounding strictly outwards."""
    return (
        _format_rounded(low, digits, ROUND_FLOOR, True, _PLAIN_COUNT_DIGITS),
        _format_rounded(high, digits, ROUND_CEILING, True, _PLAIN_COUNT_DIGITS),
    )


def percent(share: float) -> str:
    """Format a share in three digits. Only none is 0%, and only all is 100%."""
    return f"{at_least(100 * share, 3)}%" if share > 0.999 else format(Decimal(f"{100 * share:.3g}"), "f") + "%"


def in_full(value: float) -> str:
    """Format a number that must not be rounded, such as an exact answer or the user's limit. It parses back exactly."""
    return _format_rounded(value, _ALL_DIGITS, ROUND_CEILING, True, _PLAIN_COUNT_DIGITS)


def _format_rounded(value: float, digits: int, rounding: str, strict: bool, plain_digits: int = _PLAIN_DIGITS) -> str:
    if isinstance(value, Integral):
        number = Decimal(int(value))
    elif isnan(value) or isinf(value):
        return "nan" if isnan(value) else "infinite" if value > 0 else "-infinite"
    else:
        number = Decimal(repr(float(value)))  # The shortest decimal that reads back as it, so 0.1 stays 0.1.
        if not strict and abs(value) < 10 ** (_MEASURED_DIGITS - 1):  # Above, a count would lose its units.
            number = Context(prec=_MEASURED_DIGITS, rounding=ROUND_HALF_EVEN, traps=[]).plus(number)
    # The digits stay decimal from here on: a float could overflow, or be rounded again to nearest.
    number = number.normalize(Context(prec=digits, rounding=rounding, Emin=-9999, Emax=9999, traps=[]))
    if not number:
        return "0"
    if -4 <= number.adjusted() < plain_digits:
        return f"{number:,f}"
    mantissa, _, exponent = f"{number:e}".partition("e")
    return f"{mantissa}e{int(exponent):+03d}"
