"""`LabelTable`: the label of each position, and the positions of each label. All the indexes use it.

A table is immutable, and adding to it takes time in proportion to the new labels. Saved labels stay in their file, and
no Python object is made for one until a result needs it.
"""

import json
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from lowdist.inputs.types import Label
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.container import encode_labels
from lowdist.runtime.files.json_lists import element_starts, hashable, joined_elements
from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.threads import spans
from lowdist.search.bitmap import Bitmap
from lowdist.search.results import label_array

_AT_ONCE = 1 << 14
_MAX_SPARSITY = 4  # With more positions for each label, a table of all positions would take too much memory.
_parse = json.JSONDecoder().raw_decode  # For the few labels of one result, `json.loads` takes twice as long.
_NUMBER_STARTS = np.frombuffer(b"-0123456789", np.uint8)


@dataclass(frozen=True, eq=False)
class _Stored:
    """The labels that a table started with, in arrays."""

    end: int  # They are of positions below this.
    values: Array | None = None  # int64 or objects; or where each label starts in `text`. None for the positions.
    text: Array | None = None  # A JSON list.
    positions: Array | None = None  # Ascending. It is None unless some rows have been erased.

    def __len__(self) -> int:
        return self.end if self.positions is None else len(self.positions)

    @property
    def is_numeric(self) -> bool:
        return self.text is None and (self.values is None or self.values.dtype != object)

    def listed(self, places: Array) -> list[Label]:
        """Return the labels at these places in the arrays."""
        if self.values is None or self.text is None:
            return list((places if self.values is None else self.values[places]).tolist())
        text, starts = self.text.data, self.values.data
        joined = b"[%b]" % b",".join([text[starts[at] : starts[at + 1] - 2] for at in places.tolist()])
        try:
            labels: list[Label] = _parse(joined.decode(errors="surrogatepass"))[0]
        except (ValueError, RecursionError):
            labels = []
        if len(labels) != len(places):
            raise InputError("The saved labels are damaged. Restore their file from a copy.")
        return list(map(hashable, labels)) if b"[" in joined[1:] else labels

    def at(self, positions: Array) -> list[Label]:
        if self.positions is None:
            return self.listed(positions)
        if self.end <= _MAX_SPARSITY * len(self):
            places = self._places[positions]
        else:
            places = self.positions.searchsorted(positions)
            places[self.positions.take(places, mode="clip") != positions if len(self) else slice(None)] = -1
        if min(listed := places.tolist(), default=0) >= 0:
            return self.listed(places)
        known = iter(self.listed(places[places >= 0]))
        return [next(known) if place >= 0 else None for place in listed]

    @cached_property
    def _places(self) -> Array:
        """The place of each position, or -1. A binary search would miss the cache many times for each result."""
        places = np.full(self.end, -1, np.int32 if len(self) < 1 << 31 else np.int64)
        places[self.positions] = np.arange(len(self))
        return places

    @cached_property
    def _sorted_keys(self) -> tuple[Array, Array]:
        keys = self.values
        if keys is None or not self.is_numeric:
            blocks = (self.listed(np.arange(span.start, span.stop)) for span in spans(len(self), _AT_ONCE))
            keys = np.fromiter(map(_hash, chain.from_iterable(blocks)), np.int64, len(self))
        order = np.argsort(keys)
        return keys[order], order

    def matches(self, labels: Sequence[Label], most: int | None = None) -> Iterator[tuple[int, int]]:
        """Yield the pairs of a label's number among `labels` and a position that has it, up to `most` for each."""
        if self.values is None:
            yield from (
                (at, key) for at, label in enumerate(labels) if 0 <= (key := _whole(label)) < self.end and key == label
            )
            return
        (keys, order), wanted = self._sorted_keys, np.array(list(map(_whole if self.is_numeric else _hash, labels)))
        bounds = zip(keys.searchsorted(wanted).tolist(), keys.searchsorted(wanted, "right").tolist(), strict=True)
        if pairs := [(at, rank) for at, (start, stop) in enumerate(bounds) for rank in range(start, stop)[:most]]:
            places = order[[rank for _, rank in pairs]]
            positions = (places if self.positions is None else self.positions[places]).tolist()
            for (at, _), own, position in zip(pairs, self.listed(places), positions, strict=True):
                if is_hashable(own) and (own is labels[at] or own == labels[at]):
                    yield at, position

    @cached_property
    def has_other_integers(self) -> bool:
        if self.values is None:
            return False
        positions = np.arange(len(self)) if self.positions is None else self.positions
        if self.is_numeric:
            return bool((self.values != positions).any())
        places = np.arange(len(self))
        if self.text is not None:
            places = places[np.isin(self.text.take(self.values[:-1], mode="clip"), _NUMBER_STARTS)]
        return any(
            _has_other_integers(self.listed(places[span]), positions[places[span]].tolist())
            for span in spans(len(places), _AT_ONCE)
        )


@dataclass(eq=False)
class _Added:
    """Labels that were added since. Successive tables share them, and each reads only as many as it had."""

    labels: list[Label] = field(default_factory=list)
    places: dict[Label, list[int]] = field(default_factory=dict)
    # For each, the place before which all rows with its label were removed. A search for the label can stop there.
    replaced: list[int] = field(default_factory=list)

    def extend(self, labels: Iterable[Label], replaces: bool = False) -> "_Added":
        start = len(self.labels) * replaces
        for label in labels:
            self.replaced.append(start)
            if is_hashable(label):
                self.places.setdefault(label, []).append(len(self.labels))
            self.labels.append(label)
        return self

    def places_of(self, label: Label, end: int) -> list[int]:
        """Return the places below `end` that have this label, but for some that are known to be removed."""
        places = self.places.get(label, []) if is_hashable(label) else []
        stop = bisect_left(places, end)
        return places[bisect_left(places, self.replaced[places[stop - 1]]) : stop] if stop else []


@dataclass(frozen=True, eq=False)
class LabelTable:
    """A row without a label has its position as one. Labels may repeat, and may be any objects."""

    _stored: _Stored
    end: int  # The next position.
    _added: _Added = field(default_factory=_Added)
    _are_added_numeric: bool = True
    _has_added_integers: bool = False  # Other than their positions.

    @classmethod
    def of_positions(cls, end: int) -> "LabelTable":
        return cls(_Stored(end), end)

    @classmethod
    def of_objects(cls, labels: Sequence[Label]) -> "LabelTable":
        """Return a table that keeps these very objects."""
        return cls(_Stored(len(labels), label_array(labels)), len(labels))

    @classmethod
    def of_given(cls, labels: Sequence[Label] | None, count: int) -> "LabelTable":
        return cls.of_positions(count) if labels is None else cls.of_objects(labels)

    @classmethod
    def of_json(cls, text: Array, count: int) -> "LabelTable":
        """Return a table that reads the bytes of a JSON list, or of null. Raise `ValueError` if they are damaged."""
        if len(text) == len(b"null") and text.tobytes() == b"null":
            return cls.of_positions(count)
        if len(starts := element_starts(text)) != count + 1:
            raise ValueError("its labels do not fit")
        return cls(_Stored(count, read_only(starts), read_only(text)), count)

    @classmethod
    def of_numbers(cls, labels: Array) -> "LabelTable":
        return cls(_Stored(len(labels), read_only(labels.astype(np.int64))), len(labels))

    @classmethod
    def of_ids(cls, labels: list[Label]) -> "LabelTable":
        """Return a packed table of texts and whole numbers."""
        blocks = (labels[span] for span in spans(len(labels), _AT_ONCE))
        return cls._packed(blocks, all(map(_is_int64, labels)), len(labels), None)

    @classmethod
    def _packed(
        cls, blocks: Iterable[list[Label]], is_numeric: bool, end: int, positions: Array | None
    ) -> "LabelTable":
        if is_numeric:
            values, text = np.fromiter(chain.from_iterable(blocks), np.int64), None
        else:
            text, values = map(read_only, joined_elements(blocks))
        return cls(_Stored(end, read_only(values), text, positions), end)

    @property
    def is_default(self) -> bool:
        """Whether no row was ever given a label."""
        return self._stored.values is None and self._stored.end == self.end

    @property
    def is_numeric(self) -> bool:
        """Whether `at` gives int64, and not objects."""
        return self._are_added_numeric and self._stored.is_numeric

    @property
    def has_other_integers(self) -> bool:
        """Whether some label could be mistaken for another row's position."""
        return self._has_added_integers or self._stored.has_other_integers

    def listed(self, positions: Array) -> list[Label]:
        """Return the labels of a flat array of positions. That of an erased row is None."""
        first, added, listed = self._stored.end, self._added.labels, positions.tolist()
        if first == self.end or max(listed, default=0) < first:
            return self._stored.at(positions)
        stored = iter(self._stored.at(positions[positions < first]))
        return [next(stored) if position < first else added[position - first] for position in listed]

    def at(self, positions: Array) -> Array:
        """Return the labels of positions that are not erased, in an array of the same shape."""
        stored = self._stored
        if stored.end == self.end and stored.text is stored.positions is None:
            return positions if stored.values is None else np.asarray(stored.values[positions])
        labels = self.listed(positions.ravel())
        is_numeric = self.is_numeric and (stored.positions is None or None not in labels)
        return (np.array(labels, np.int64) if is_numeric else label_array(labels)).reshape(positions.shape)

    def objects_at(self, positions: Array) -> Array:
        """Like `at`, but once any row has a label, whole numbers are objects too."""
        return positions if self.is_default else self.at(positions).astype(object, copy=False)

    def to_list(self) -> list[Label] | None:
        """Return the label of every position, or None if no row was ever given one."""
        if self.is_default:
            return None
        return [label for span in spans(self.end, _AT_ONCE) for label in self.listed(np.arange(span.start, span.stop))]

    def to_json(self) -> Array:
        """Return the bytes that `of_json` reads."""
        stored = self._stored
        return stored.text if stored.text is not None and len(stored) == self.end else encode_labels(self.to_list())

    def present(self, labels: Sequence[Label], removed: Bitmap) -> list[Label]:
        """Return those of the labels that some row has. Unlike `find`, it seldom reads all the rows that share one."""
        first = self._stored.end
        found = {at for at, position in self._stored.matches(labels, 1) if not removed.has(position)}
        for at, label in enumerate(labels):
            places = reversed(self._added.places.get(label, ())) if first < self.end and is_hashable(label) else ()
            if any(first + place < self.end and not removed.has(first + place) for place in places):
                found.add(at)
        rest = [label for at, label in enumerate(labels) if at not in found]
        later = {at for at, position in self._stored.matches(rest) if not removed.has(position)}
        return [labels[at] for at in found] + [rest[at] for at in later]

    def find(self, labels: Sequence[Label], removed: Bitmap) -> list[list[int]]:
        """Return for each label the positions that have it and are not removed, ascending."""
        found: list[list[int]] = [[] for _ in labels]
        for at, position in self._stored.matches(labels):
            if not removed.has(position):
                found[at].append(position)
        first = self._stored.end
        for own, label in zip(found, labels, strict=True):
            own.sort()
            if first < self.end:
                own += (
                    first + at for at in self._added.places_of(label, self.end - first) if not removed.has(first + at)
                )
        return found

    def with_labels(self, labels: Sequence[Label] | None, count: int, replaces: bool = False) -> "LabelTable":
        """Return the table with `count` more positions. `replaces` says that no earlier row still has their labels."""
        positions = range(self.end, self.end + count)
        if labels is None and self.is_default:
            return LabelTable.of_positions(self.end + count)
        labels, added, own = positions if labels is None else labels, self._added, self.end - self._stored.end
        if len(added.labels) != own or not own:  # Another table has added to them, or may.
            added = _Added().extend(added.labels[:own])
        return LabelTable(
            self._stored,
            self.end + count,
            added.extend(labels, replaces),
            self._are_added_numeric and all(map(_is_int64, labels)),
            self._has_added_integers or _has_other_integers(labels, positions),
        )

    def packed(self, removed: Bitmap) -> "LabelTable":
        """Return a table of texts and whole numbers with all of them in arrays, and those of removed rows erased."""
        stored = self._stored
        if self.is_default or (stored.end == self.end and len(stored) == self.end - removed.size):
            return self
        live = read_only(np.flatnonzero(~removed.mask(self.end)))
        blocks = (self.listed(live[span]) for span in spans(len(live), _AT_ONCE))
        return LabelTable._packed(blocks, self.is_numeric, self.end, live if removed.size else None)

    def to_arrays(self) -> dict[str, Array]:
        """Return the arrays of a packed table."""
        stored = self._stored
        if stored.values is None:
            return {}
        if stored.text is None:
            return {"label_numbers": stored.values}
        return {"label_starts": stored.values, "label_text": stored.text}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], end: int, removed: Bitmap) -> "LabelTable":
        """Return the packed table among a file's arrays. Raise `ValueError` if it is damaged."""
        if not any(name.startswith("label_") for name in arrays):
            return cls.of_positions(end)
        text = None if "label_numbers" in arrays else read_only(arrays["label_text"])
        values = read_only(arrays["label_numbers" if text is None else "label_starts"])
        if values.shape != (end - removed.size + (text is not None),) or values.dtype != np.int64:
            raise ValueError("its labels do not fit")
        if text is not None and (text.dtype != np.uint8 or text.ndim != 1):
            raise ValueError("the text of its labels does not fit")
        return cls(_Stored(end, values, text, np.flatnonzero(~removed.mask(end)) if removed.size else None), end)


class LabelSequence(Sequence[Label]):
    """The label of each position, or None for a removed row. It makes each object when it is asked for."""

    def __init__(self, table: LabelTable, removed: Bitmap) -> None:
        self._table, self._removed = table, removed

    def __len__(self) -> int:
        return self._table.end

    def __getitem__(self, which: Any) -> Any:
        chosen = which if isinstance(which, np.ndarray) else range(len(self))[which]
        positions = np.array(chosen, np.int64, ndmin=1)
        pairs = zip(self._table.listed(positions), self._removed.flags(positions).tolist(), strict=True)
        labels = [None if is_removed else label for label, is_removed in pairs]
        return labels[0] if isinstance(chosen, int) else labels

    def __iter__(self) -> Iterator[Label]:
        for span in spans(len(self), _AT_ONCE):
            yield from self[span]

    def __contains__(self, label: object) -> bool:
        return bool(self._table.find([label.item() if isinstance(label, np.generic) else label], self._removed)[0])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and len(self) == len(other) and list(self) == list(other)

    __hash__ = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        return repr(self[:]) if len(self) <= 10 else f"{repr(self[:5])[:-1]}, ... ({len(self):,} labels)]"


def is_hashable(label: object) -> bool:
    try:
        hash(label)
    except TypeError:
        return False
    return True


def _hash(label: object) -> int:
    try:
        return hash(label)
    except TypeError:  # Such a label is never found.
        return 0


def _is_int64(label: object) -> bool:
    return type(label) is int and -(1 << 63) <= label < 1 << 63


def _whole(label: Any) -> int:
    """Return the int64 that may equal a label."""
    return int(label) if isinstance(label, int | float) and -(1 << 63) <= label < 1 << 63 else -1


def _has_other_integers(labels: Iterable[Label], positions: Iterable[int]) -> bool:
    return any(type(label) is int and label != at for label, at in zip(labels, positions, strict=True))
