"""`Snapshot`: the rows of an `Index` at one moment, and the ways to search them.

A change makes a new snapshot, so a search in another thread sees the index wholly before it or wholly after. There are
three kinds: `exact` for dense rows, `binary` for bits and `sparse` for sparse rows. All keys here are the distances
that users see.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from lowdist.distances.metrics import Metric
from lowdist.inputs.arrays import Rows
from lowdist.inputs.types import Labels
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.container import Json, Member
from lowdist.runtime.memory import Array, read_only
from lowdist.search.bitmap import Bitmap
from lowdist.search.hits import Consumer
from lowdist.search.labels import LabelTable

ARRAY, QUERIES = "The array", "The array of queries"  # In error messages.
_MAX_ROWS = 1 << 30  # A segment's order is int32.


class Question(NamedTuple):
    """The queries of one call, and which rows may answer them."""

    rows: Rows | None  # None takes each row of the index as a query.
    excluded: Array  # For each query, a position to leave out, or -1.
    allowed: Array | None = None  # A flag for each position. Removed rows are left out besides.
    normalize: bool = False  # The user's `Points` were normalized, so the queries must be.


@dataclass(frozen=True, eq=False, kw_only=True)
class Snapshot(ABC):
    labels: LabelTable = field(default_factory=lambda: LabelTable.of_positions(0))
    removed: Bitmap = field(default_factory=Bitmap)

    @property
    @abstractmethod
    def spec(self) -> Metric: ...

    @property
    @abstractmethod
    def end(self) -> int:
        """The position that the next row will take."""

    @property
    def count(self) -> int:
        return self.end - self.removed.size

    @property
    def positions(self) -> Array:
        return np.flatnonzero(~self.removed.mask(self.end)) if self.removed.size else np.arange(self.end)

    @property
    @abstractmethod
    def kind(self) -> str:
        """The kind of its saved file."""

    @property
    @abstractmethod
    def strategy(self) -> str: ...

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @property
    def is_unindexed(self) -> bool:
        """Whether its rows are searched by brute force until `indexed` is called."""
        return False

    def indexed(self) -> Self:
        return self

    @abstractmethod
    def with_new_rows(self, rows: Rows, labels: Labels | None, replaces: bool) -> Self:
        """Append a copy of the user's finite rows. `replaces` says that rows with their labels have been removed."""

    def labels_with(self, labels: Labels | None, count: int, replaces: bool) -> LabelTable:
        """Return the table of labels after `count` more rows."""
        if self.end + count > _MAX_ROWS:
            raise InputError(f"An index holds at most {_MAX_ROWS:,} rows. Split them among several.")
        return self.labels.with_labels(labels, count, replaces) if self.end else LabelTable.of_given(labels, count)

    def without(self, positions: Array | list[int]) -> Self:
        """Mark rows as removed. Their numbers and labels stay."""
        return replace(self, removed=self.removed.with_positions(positions)) if len(positions) else self

    @abstractmethod
    def nearest(self, question: Question, k: int, slack: float) -> tuple[Array, Array]:
        """Return sorted positions and distances: k for each query, or as many as every query can have."""

    @abstractmethod
    def within(self, question: Question, radius: float) -> tuple[Array, Array, Array]:
        """Return what `Hits.by_query` does."""

    @abstractmethod
    def widened(self, radius: float) -> float:
        """Return a radius within which rows lie for certain, if they would but for the rounding of their distance."""

    @abstractmethod
    def join(self, radius: float, allowed: Array | None, consume: Consumer) -> None:
        """Pass each pair of allowed positions within `radius` to `consume` once, in batches, one batch at a time."""

    @abstractmethod
    def first_copies(self) -> Array:
        """Return for each position that of an equal row, or its own. Neither is removed, and it is not a later one."""

    @abstractmethod
    def subset(self, positions: Array) -> Self:
        """Return the rows at some ascending positions, numbered from 0 and without labels."""

    @abstractmethod
    def to_arrays(self) -> tuple[dict[str, Json], dict[str, Member]]:
        """Return the parameters and arrays that store the rows."""


def saved_part(arrays: Mapping[str, Member], name: str, dtype: str, *shape: int) -> Array:
    """Return an array of a saved file or a pickle. Kernels check no bounds, so every shape is checked here."""
    array = np.concatenate(arrays[name]) if isinstance(arrays[name], list) else arrays[name]
    if (array.shape, array.dtype) != (shape, np.dtype(dtype)):
        raise ValueError(f"its part {name} does not fit the others")
    return read_only(np.require(array, None, ["C", "A"]))
