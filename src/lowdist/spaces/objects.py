"""`Objects`: anything, with a function for the distance."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lowdist.inputs.bit_vectors import listed_rows, set_bits
from lowdist.rulers.block import BlockRuler
from lowdist.runtime.errors import InputError
from lowdist.runtime.extras import extra
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import quoted
from lowdist.runtime.options import one_of
from lowdist.runtime.progress import task
from lowdist.spaces.distances import TableRuler
from lowdist.spaces.protocol import Ruler, Space, checked_labels

NAMED = ("levenshtein", "hamming", "jaccard")
_MOST_REMEMBERED = 4096  # A Python function is slow, so up to this many items it is asked once for each pair.


class Objects(Space):
    """`distance` is a function of two items, or "levenshtein", "hamming" (a count) or "jaccard".

    Jaccard compares the set bits of 0/1 vectors, and else `set(item)`, so split a text into words first.
    Strings are their own labels.

    >>> Objects(["kitten", "sitting"], "levenshtein").distance(0, 1)
    3.0
    """

    def __init__(self, items: Any, distance: str | Callable[[Any, Any], float], *, labels: Any = None) -> None:
        if isinstance(items, str | bytes) or not (hasattr(items, "__iter__") or sparse.issparse(items)):
            raise InputError(f"items must be a sequence of things, not {quoted(items)}.")
        self.items = listed_rows(items) if distance == "jaccard" else list(items)
        if not self.items:
            raise InputError("There are no items.")
        own_labels = self.items if all(isinstance(item, str) for item in self.items) else None
        self._labels = checked_labels(own_labels if labels is None else labels, len(self.items))
        self._function = distance if callable(distance) else None
        self._named = None if callable(distance) else one_of("distance", distance, NAMED)
        self._is_metric = None if callable(distance) else True
        if self._named:
            self._keys = comparable(self.items, self._named)
            require_one_length(self._keys, self._named)

    def __len__(self) -> int:
        return len(self.items)

    def __repr__(self) -> str:
        return f"Objects({len(self):,} items, {self._named or self._function!r})"

    def _asked(self, i: int, j: int) -> float:
        """The function is taken to be symmetric, and 0 on the diagonal; `check` tests both."""
        return 0.0 if i == j else self._call(min(i, j), max(i, j))

    def _call(self, i: int, j: int) -> float:
        assert self._function is not None
        value = self._function(self.items[i], self.items[j])
        if not hasattr(value, "__float__") or not 0 <= float(value) < np.inf:
            pair = f"{quoted(self.labels[i])} and {quoted(self.labels[j])}"
            raise InputError(
                f"The distance function gave {value!r} for {pair}; it must be a finite number, not negative."
            )
        return float(value)

    @cached_property
    def _table(self) -> Array:
        table = np.zeros((len(self), len(self)))
        with task("Calling the distance function", len(self) ** 2 / 2) as advance:
            for j in range(len(self)):
                table[j, :j] = table[:j, j] = [self._call(i, j) for i in range(j)]
                advance(j)
        return table

    def _distance(self, i: int, j: int) -> float:
        return super()._distance(i, j) if self._named else self._asked(i, j)

    def _block(self, rows: Array, columns: Array) -> Array:
        if self._named:
            return named_block([self._keys[i] for i in rows], [self._keys[j] for j in columns], self._named)
        if "_table" in vars(self):
            return self._table[np.ix_(rows, columns)]
        return np.array([[self._asked(i, j) for j in columns.tolist()] for i in rows.tolist()])

    def _ruler(self) -> Ruler:
        if self._named:
            return _NamedRuler(self)
        return TableRuler(self, self._table) if len(self) <= _MOST_REMEMBERED else _FunctionRuler(self)


def comparable(items: Sequence[Any], name: str) -> list[Any]:
    """Items in a form that is equal exactly when their distance is 0."""
    if name == "jaccard" and (sets := set_bits(list(items))) is not None:
        return sets
    keys = []
    for position, item in enumerate(items):
        try:
            keys.append(frozenset(item) if name == "jaccard" else item if isinstance(item, str) else tuple(item))
            hash(keys[-1])
        except TypeError:
            raise InputError(
                f"Item {position} is {quoted(item)}, but {name} needs a string or a sequence of simple values."
            ) from None
    if name != "jaccard" and not all(isinstance(key, str) for key in keys):
        # RapidFuzz compares elements by hash, under which -1 equals -2.
        codes: dict[Any, int] = {}
        return [tuple(codes.setdefault(element, len(codes)) for element in key) for key in keys]
    return keys


def require_one_length(keys: Sequence[Any], name: str) -> None:
    for position, key in enumerate(keys if name == "hamming" else ()):
        if len(key) != len(keys[0]):
            raise InputError(
                f"Hamming distance needs one length, but item 0 has {len(keys[0])} and item {position} has "
                f"{len(key)}. Use levenshtein."
            )


def _scorer(name: str) -> Any:
    return getattr(extra("rapidfuzz.distance", "strings"), name.capitalize()).distance


def named_block(rows: Sequence[Any], columns: Sequence[Any], name: str) -> Array:
    if name != "jaccard":
        return extra("rapidfuzz.process", "strings").cdist(rows, columns, scorer=_scorer(name), dtype=np.float64)
    codes: dict[Any, int] = {}
    members = [codes.setdefault(element, len(codes)) for key in (*rows, *columns) for element in key]
    sizes = np.array([len(key) for key in (*rows, *columns)])
    incidence = sparse.csr_array(
        (np.ones(len(members)), members, np.append(0, np.cumsum(sizes))), (len(sizes), len(codes) + 1)
    )
    shared = (incidence[: len(rows)] @ incidence[len(rows) :].T).toarray()
    union = sizes[: len(rows), None] + sizes[len(rows) :] - shared
    return (union - shared) / np.maximum(union, 1)


class _NamedRuler(BlockRuler):
    def __init__(self, objects: Objects) -> None:
        super().__init__(objects)
        self._keys, self._name = objects._keys, str(objects._named)

    def _listed(self, first: Array, second: Array) -> Array:
        left, right = ([self._keys[i] for i in side.tolist()] for side in (first, second))
        if self._name == "jaccard":
            return np.array([len(a ^ b) / (len(a | b) or 1) for a, b in zip(left, right, strict=True)], np.float64)
        return extra("rapidfuzz.process", "strings").cpdist(left, right, scorer=_scorer(self._name), dtype=np.float64)

    def originals(self) -> Array:
        firsts: dict[Any, int] = {}
        return np.array([firsts.setdefault(key, position) for position, key in enumerate(self._keys)])


class _FunctionRuler(BlockRuler):
    """Distances of 0 are known only where they were met."""

    def __init__(self, objects: Objects) -> None:
        super().__init__(objects)
        self._zeros: set[tuple[int, int]] = set()

    def _block(self, rows: Array, columns: Array) -> Array:
        block = super()._block(rows, columns)
        self._zeros.update(
            (min(rows[r], columns[c]), max(rows[r], columns[c]))
            for r, c in np.argwhere(block == 0)
            if rows[r] != columns[c]
        )
        return block

    def coincident(self) -> int:
        return len(self._zeros)
