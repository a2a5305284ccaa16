"""Filters on metadata, written with the operators of MongoDB and Chroma."""

import json
import operator
import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from langchain_core.documents import Document

from lowdist.langchain.records import Record, check_json
from lowdist.runtime.errors import InputError
from lowdist.runtime.options import check_choice

FilterInput: TypeAlias = dict[str, Any] | Callable[[Document], bool]
_Test: TypeAlias = Callable[[Any], bool]

_ORDERS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
_OPERATORS = ("$eq", "$ne", *_ORDERS, "$in", "$nin")
_GROUPS = {"$and": all, "$or": any}


class Condition(NamedTuple):
    matches: Callable[[Record], bool]
    key: str | None  # What its matches are cached under. A function has none, as its answers may change between calls.


EVERYTHING = Condition(lambda record: True, "{}")


def _comparable(value: Any) -> Any:
    """Return a hashable form of a JSON value, in which 1 equals 1.0 but not True."""
    if isinstance(value, list):
        return list, tuple(map(_comparable, value))
    if isinstance(value, dict):
        return dict, frozenset((key, _comparable(item)) for key, item in value.items())
    return (bool, value) if isinstance(value, bool) else value


def _value_test(name: str, operand: Any, place: str) -> _Test:
    if name in ("$in", "$nin"):
        if not isinstance(operand, list | tuple | set | frozenset):
            raise InputError(f"{place} must be a list, not {reprlib.repr(operand)}.")
        operand = list(operand)
    check_json(operand, place)
    if name in _ORDERS:
        if type(operand) not in (int, float, str):
            raise InputError(f"{place} must be a number or text, not {reprlib.repr(operand)}.")
        types, compare = (str,) if type(operand) is str else (int, float), _ORDERS[name]
        return lambda value: type(value) in types and compare(value, operand)
    members, wanted = set(map(_comparable, operand if name in ("$in", "$nin") else [operand])), name in ("$eq", "$in")
    return lambda value: (_comparable(value) in members) == wanted


def _entry_test(key: object, wanted: Any, place: str) -> _Test:
    if not isinstance(key, str):
        raise InputError(f"{place} has the key {key!r}, but the keys of metadata are text.")
    inner = f"{place}[{key!r}]"
    if key.startswith("$"):
        combine = _GROUPS[check_choice(f"An operator in {place}", key, _GROUPS)]
        if not isinstance(wanted, list | tuple) or not all(isinstance(part, dict) for part in wanted):
            raise InputError(f"{inner} must be a list of filters, each a dict, not {reprlib.repr(wanted)}.")
        if not wanted:  # An empty $and would match everything, which `delete` must not do by accident.
            raise InputError(f"{inner} is empty. Give at least one filter.")
        parts = [_metadata_test(part, f"{inner}[{at}]") for at, part in enumerate(wanted)]
        return lambda metadata: combine(part(metadata) for part in parts)
    if not isinstance(wanted, dict):
        test = _value_test("$eq", wanted, inner)
        return lambda metadata: test(metadata.get(key))
    if not wanted:
        raise InputError(f"{inner} has no operator. Give a value, or one of {', '.join(_OPERATORS)}.")
    tests = [
        _value_test(check_choice(f"An operator in {inner}", name, _OPERATORS), operand, f"{inner}[{name!r}]")
        for name, operand in wanted.items()
    ]
    return lambda metadata: all(test(metadata.get(key)) for test in tests)


def _metadata_test(filter: dict[str, Any], place: str) -> _Test:
    tests = [_entry_test(key, wanted, place) for key, wanted in filter.items()]
    return tests[0] if len(tests) == 1 else lambda metadata: all(test(metadata) for test in tests)


def to_condition(filter: FilterInput | None) -> Condition:
    if filter is None or filter == {}:
        return EVERYTHING
    if isinstance(filter, dict):
        test = _metadata_test(filter, "filter")
        return Condition(lambda record: test(json.loads(record.metadata)), json.dumps(filter, default=list))
    if not callable(filter):
        raise InputError(f"filter must be a dict, or a function of a Document, not {reprlib.repr(filter)}.")
    return Condition(lambda record: filter(record.document()), None)
