"""Checks for the options that users pass."""

import re
from collections.abc import Collection
from math import inf
from numbers import Integral, Real

from lowdist.runtime.errors import InputError

# Names that other libraries and papers use for one thing, without punctuation. They serve only to suggest a choice.
_SYNONYMS = (
    ("tugofwar", "ams", "agms", "amssketch", "alonmatiasszegedy", "f2"),
    ("count", "countsketch", "fastams", "fastagms"),
    ("cauchy", "l1", "indyk", "stable"),
    ("gaussian", "normal", "gauss"),
    ("sign", "rademacher"),
    ("hadamard", "srht", "fjlt"),
    ("euclidean", "l2"),
    ("l1", "manhattan", "cityblock", "taxicab"),
    ("linf", "chebyshev", "max", "inf"),
    ("cosine", "cos", "angular"),
    ("dot", "ip", "innerproduct", "dotproduct", "mips"),
    ("haversine", "greatcircle", "geo", "geodesic"),
    ("levenshtein", "edit"),
    ("float16", "half", "fp16"),
    ("float32", "single", "fp32"),
    ("float64", "double", "fp64"),
)


def check_int(name: str, value: object, *, least: int = 1, most: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if not least <= int(value) <= most:
        limit = f"at least {least:,}" if int(value) < least else f"at most {most:,}"
        raise InputError(f"{name} must be {limit}, not {int(value):,}.")
    return int(value)


def check_fraction(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, both excluded, not {value!r}.")
    return float(value)


def check_non_negative(name: str, value: object, *, zero: bool = True) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < inf or not (zero or value):
        raise InputError(f"{name} must be a finite number {'of at least' if zero else 'above'} 0, not {value!r}.")
    return float(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; not {value!r}.{_suggestion(value, choices)}")
    return value


def _suggestion(value: object, choices: Collection[str]) -> str:
    """Return " Did you mean ...?" if the value is a synonym or a misspelling of one of the choices."""
    from difflib import get_close_matches

    if not isinstance(value, str):
        return ""
    given, *names = (re.sub(r"[-_ ]", "", text.lower()) for text in (value, *choices))
    spelt = dict(zip(names, choices, strict=True))
    meant = [name for group in _SYNONYMS if given in group for name in group if name in spelt]
    meant = meant or get_close_matches(given, names, 1, 0.8)
    return f" Did you mean {spelt[meant[0]]!r}?" if meant else ""


def check_seed(value: object) -> int:
    return check_int("seed", value, least=0, most=2**64 - 1)
