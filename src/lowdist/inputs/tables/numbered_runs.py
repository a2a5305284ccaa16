"""Numbered columns such as emb_0, emb_1, ... that together hold one vector."""

from collections import defaultdict
from typing import NamedTuple

from lowdist.inputs.tables import names as usual
from lowdist.inputs.tables.head import Head, Holds

# The fewest columns that make a vector. The less their name says, the more it takes: x1, x2, x3 are ordinary features.
_FEWEST_NAMED = 2  # emb_0, emb_1
_FEWEST_COORDINATES = 4  # dim1, PC1, or bare numbers
_FEWEST_REAL = 16
_FEWEST_WHOLE = 64  # Fewer are more often answers, counts, or one column a category.
_COLUMNS_AN_OTHER = 4  # Beside more other numbers than that allows, a run of any name is one group of features.
_FEWEST_DOUBTFUL = 8


class Run(NamedTuple):
    columns: list[int]
    is_named: bool = False  # Like an embedding.
    is_vector: bool = False  # Otherwise it is only long enough to be worth a note.


def _is_bookkeeping(head: Head, columns: set[int]) -> bool:
    return all(usual.BOOKKEEPING.fullmatch(head.columns[c].name) for c in columns)


def numbered_run(head: Head, features: list[int], label: int | None) -> Run:
    """`features` are the columns that would be used otherwise. Runs that are equally good, as x and y, are joined."""
    groups: dict[str, dict[int, int]] = defaultdict(dict)
    for c, column in enumerate(head.columns):
        if c != label and not column.is_index and (parts := usual.NUMBERED.fullmatch(column.name)):
            groups[parts[1]][c] = int(parts[2])
    numeric = set(features)
    named, coordinates, long, doubtful = [], [], [], []
    for stem, numbers in groups.items():
        count = len(numbers)
        if 2 * len(numeric.intersection(numbers)) <= count:
            continue
        if usual.is_vector_name(stem) and count >= _FEWEST_NAMED:
            named += list(numbers)
        elif min(numbers.values()) <= 1 and max(numbers.values()) < 2 * count:  # Years and wavelengths are no run.
            are_whole = all(head.columns[c].holds is Holds.WHOLE for c, number in numbers.items() if number == 1)
            if usual.COORDINATE.fullmatch(stem) and count >= _FEWEST_COORDINATES and 2 * count >= len(features):
                coordinates += list(numbers)
            elif count >= (_FEWEST_WHOLE if are_whole else _FEWEST_REAL):
                long += list(numbers)
            elif count >= _FEWEST_DOUBTFUL and not are_whole and _is_bookkeeping(head, numeric - numbers.keys()):
                coordinates += list(numbers)
            elif count >= _FEWEST_DOUBTFUL:
                doubtful += list(numbers)
    if named:
        return Run(sorted(named), is_named=True, is_vector=True)
    if coordinates or (long and len(long) >= _COLUMNS_AN_OTHER * (len(features) - len(long))):
        return Run(sorted(coordinates + long), is_vector=True)
    return Run(sorted(long + doubtful))
