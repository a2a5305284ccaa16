"""Finding the row that each id of an answer means. An id is a label, a position, or a position counted from 1."""

import re
from collections.abc import Collection, Iterable
from decimal import Decimal
from itertools import chain
from typing import TypeAlias

import numpy as np

from lowdist.inputs.types import Label, Labels
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import quoted

IdLists: TypeAlias = list[list[Label]]  # For each query its ids, with None for padding.

LABELS, POSITIONS, ONE_BASED = ID_KINDS = "labels", "positions", "one-based"
PADDING, UNKNOWN = -1, -2  # In place of a position.
_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,39})(?:\.0+)?")


def whole_number(value: Label) -> int | None:
    """Return the integer that a value is or spells. "007" spells none, as it may be a label beside "7"."""
    if type(value) is int:
        return value
    if isinstance(value, float):
        return int(value) if value.is_integer() else None
    found = _WHOLE.fullmatch(str(value)) if isinstance(value, str | Decimal) else None
    return int(found[1]) if found else None


def spelling(value: Label) -> Label:
    """Return a key that 5, 5.0 and "5" share, as do a UUID and its text. Files and stores change the types of ids."""
    number = whole_number(value)
    return str(value) if number is None else number


class LabelLookup:
    """The rows that have some wanted ids as labels. It holds no others, as there may be millions."""

    def __init__(self, labels: Labels, wanted: Iterable[Label], noun: str = "Rows") -> None:
        self._labels, self._noun = labels, noun
        self._rows: dict[Label, list[int]] = {spelling(one): [] for one in wanted}
        for position, key in enumerate(map(spelling, labels)):
            if key in self._rows:
                self._rows[key].append(position)

    def __contains__(self, wanted: Label) -> bool:
        return bool(self._rows[spelling(wanted)])

    def position(self, wanted: Label) -> int:
        """Return the row with this label, or else the one whose label is spelt like it, or else `UNKNOWN`."""
        rows = self._rows[spelling(wanted)]
        if len(rows) > 1:
            rows = [row for row in rows if self._labels[row] == wanted] or rows
        if len(rows) > 1:
            raise InputError(
                f"{self._noun} {rows[0]} and {rows[1]} (counting from 0) both have the label {quoted(wanted)}, so the "
                "answers do not say which is meant. Use labels that are unique, or positions."
            )
        return rows[0] if rows else UNKNOWN


def numbered_position(value: Label, count: int, first: int = 0) -> int:
    number = whole_number(value)
    return number - first if number is not None and first <= number < count + first else UNKNOWN


def are_labels(distinct: Collection[Label], lookup: LabelLookup, count: int) -> bool:
    """Labels win wherever they are plausible. The choice never looks at the recall, so it cannot flatter an index."""
    known = sum(one in lookup for one in distinct)
    return 2 * known >= sum(numbered_position(one, count) >= 0 for one in distinct)


class Answers:
    """The first `width` ids of each answer, for `count` rows."""

    def __init__(self, lists: IdLists, width: int, count: int, labels: Labels | None) -> None:
        self.lists, self.width, self.count, self.labels = [own[:width] for own in lists], width, count, labels
        self.distinct = [one for one in dict.fromkeys(chain.from_iterable(self.lists)) if one is not None]
        self._lookup = None if labels is None else LabelLookup(labels, self.distinct)

    def likely_kind(self) -> str:
        return LABELS if self._lookup and are_labels(self.distinct, self._lookup, self.count) else POSITIONS

    def positions(self, kind: str) -> Array:
        """Return a row for each query, of positions, `PADDING` and `UNKNOWN`."""
        if kind == LABELS:
            assert self._lookup is not None
            rows = {one: self._lookup.position(one) for one in self.distinct}
        else:
            rows = {one: numbered_position(one, self.count, int(kind == ONE_BASED)) for one in self.distinct}
        # -1 is padding, unless a row has it as its label.
        rows |= {one: PADDING for one, row in rows.items() if row == UNKNOWN and whole_number(one) == -1}
        out = np.full((len(self.lists), self.width), PADDING)
        for query, own in enumerate(self.lists):
            out[query, : len(own)] = [rows.get(one, PADDING) for one in own]
        return out


def repeats_in(positions: Array) -> Array:
    """Flag each entry whose row came earlier in the same answer."""
    order = np.argsort(positions, axis=1, kind="stable")
    ordered, repeats = np.take_along_axis(positions, order, 1), np.zeros(positions.shape, np.bool_)
    np.put_along_axis(repeats, order[:, 1:], ordered[:, 1:] == ordered[:, :-1], 1)
    return repeats & (positions >= 0)


def countable(positions: Array) -> Array:
    """Return the positions with -1 for all that cannot be a hit: padding, unknown ids and repeats."""
    return np.where(repeats_in(positions), PADDING, np.maximum(positions, PADDING))
