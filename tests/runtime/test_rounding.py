"""Printed bounds, against exact fractions."""

import decimal
import math
from fractions import Fraction

import numpy as np
import pytest

from lowdist.runtime.rounding import at_least, at_most, factor_at_most, in_full, interval


def read(text):
    return Fraction(text.replace(",", ""))


def awkward_numbers():
    rng = np.random.default_rng(0)
    anything = rng.integers(0, 0x7FF0 << 48, 1000).view(np.float64)
    round_ones = rng.integers(1, 1000, 500) * 10.0 ** rng.integers(-12, 18, 500)
    beside = [np.nextafter(round_ones, 0), np.nextafter(round_ones, np.inf), round_ones + 1, round_ones + 0.25]
    sizes = np.concatenate([anything, round_ones, *beside, [0, 5e-324, 2.5e-323, np.finfo(float).max, 9999999.5]])
    return (sizes * rng.choice([-1, 1], len(sizes))).tolist()


@pytest.mark.parametrize("digits", [1, 4, 6, 9, 15])
def test_bounds_are_on_the_safe_side_and_tight(digits):
    for value in awkward_numbers():
        exact, step = Fraction(repr(value)), abs(Fraction(repr(value))) / 10 ** (digits - 1)
        strict = at_least(value, digits, strict=True), at_most(value, digits, strict=True)
        for low, high in (strict, interval(value, value, digits)):
            assert exact - step <= read(low) <= exact <= read(high) <= exact + step
        noise = 0 if value % 1 == 0 else abs(exact) * Fraction(5, 10**12)
        assert read(at_least(value, digits)) <= exact + noise
        assert read(at_most(value, digits)) >= exact - noise


def test_a_number_in_full_reads_back():
    assert all(float(in_full(value).replace(",", "")) == value for value in awkward_numbers())


def test_how_bounds_look():
    assert [at_most(x) for x in (1.1 - 1, 1234.25, 1e-5, 12345678, -0.0)] == ["0.1", "1,235", "1e-05", "1.235e+07", "0"]
    assert (at_most(10**30 + 1), at_least(np.float32(0.7))) == ("1.001e+30", "0.6999")
    assert interval(-math.inf, 1e12 + 1) == ("-infinite", "1,000,100,000,000")


def test_the_callers_decimal_context_does_not_matter():
    with decimal.localcontext(prec=1, rounding=decimal.ROUND_DOWN, traps=[decimal.Inexact]):
        assert (at_most(1234.25), at_most(1.23456e20)) == ("1,235", "1.235e+20")


def test_a_factor_keeps_two_digits_of_its_excess():
    for value in (1 + 10 ** np.random.default_rng(0).uniform(-11, 1, 500)).tolist():
        excess = Fraction(value) - 1
        assert excess - Fraction(1, 10**11) <= read(factor_at_most(value)) - 1 <= excess * Fraction(11, 10)
    assert [factor_at_most(value) for value in (1.0, 1 + 2**-52, 1.1, math.inf)] == ["1", "1", "1.1", "infinite"]
