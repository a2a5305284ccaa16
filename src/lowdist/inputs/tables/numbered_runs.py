"""Numbered columns such as emb_0, emb_1, ... that together hold one vector."""

import re
from collections import defaultdict
from typing import NamedTuple

from lowdist.inputs.tables import names as usual
from lowdist.inputs.tables.head import Head, Holds

# The fewest columns that make a vector. The less their name says, the more it takes: lag_1 to lag_24 are features.
_FEWEST_NAMED = 4
_FEWEST_SHORT = 8
_FEWEST_REAL = 32
_FEWEST_WHOLE = 64  # Fewer are more often answers, counts, or one column a category.
_NUMBER = re.compile(r"(?<![0-9])[0-9]{1,9}(?![0-9])")
_TRUE, _FALSE = {"1", "1.0", "true"}, {"0", "0.0", "false", ""}


class Run(NamedTuple):
    columns: list[int]
    is_named: bool = False  # Like an embedding.
    is_vector: bool = False  # Otherwise it is only long enough to be worth a note.


def _groups(head: Head, label: int | None) -> dict[tuple[str, str], dict[int, int]]:
    """Each column's number, by the text before and after it. Of several numbers, the one of the longest run counts."""
    groups: dict[tuple[str, str], dict[int, int]] = defaultdict(dict)
    for c, column in enumerate(head.columns):
        if c != label and not column.is_index:
            for found in reversed(list(_NUMBER.finditer(column.name))):
                groups[column.name[: found.start()], column.name[found.end() :]][c] = int(found[0])
    taken: set[int] = set()
    longest = {}
    for around, numbers in sorted(groups.items(), key=lambda item: -len(item[1])):
        if len(numbers) > 1 and taken.isdisjoint(numbers):
            longest[around] = numbers
            taken.update(numbers)
    return longest


def numbered_run(head: Head, features: list[int], label: int | None) -> Run:
    """`features` are the columns that would be used otherwise. Runs that are equally good, as x and y, are joined."""
    numeric = set(features)
    measurements = {c for c in features if not usual.BOOKKEEPING.fullmatch(head.columns[c].name)}
    named: list[int] = []
    vector: list[int] = []
    doubtful: list[int] = []
    for around, numbers in _groups(head, label).items():
        count, stem = len(numbers), "_".join(re.findall(r"[^\W_]+", " ".join(around)))
        if 2 * len(numeric.intersection(numbers)) <= count:
            continue
        is_alone = measurements <= numbers.keys()
        cells = {cell.lower() for c in numbers for cell in head.columns[c].cells}
        are_dummies = bool(cells & _TRUE) and cells <= _TRUE | _FALSE and count < _FEWEST_WHOLE
        is_plain = count >= _FEWEST_NAMED or "emb" in stem.lower()  # wind_vector_1 is a measurement.
        if usual.is_vector_name(stem) and (is_alone or (is_plain and not are_dummies)):
            named += numbers
        elif min(numbers.values()) <= 1 and max(numbers.values()) < 2 * count:  # Years and wavelengths are no run.
            if are_dummies or all(head.columns[c].holds is Holds.WHOLE for c in numbers if numbers[c] == 1):
                fewest = _FEWEST_WHOLE
            elif usual.COORDINATE.fullmatch(stem):
                fewest = _FEWEST_NAMED if is_alone else _FEWEST_SHORT
            else:
                fewest = _FEWEST_SHORT if is_alone else _FEWEST_REAL
            if count >= fewest:
                vector += numbers
            elif count >= _FEWEST_SHORT:
                doubtful += numbers
    if named:
        return Run(sorted(named), is_named=True, is_vector=True)
    if len(vector) > len(measurements.difference(vector)):
        return Run(sorted(vector), is_vector=True)
    return Run(sorted(vector + doubtful))
