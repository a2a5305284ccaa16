"""`Allowed`: the rows that a filter allows in one snapshot of an index, and how it follows to the next."""

from collections.abc import Callable
from typing import NamedTuple
from weakref import ref

import numpy as np
from numpy.typing import ArrayLike

from lowdist.indexing.contents import Contents
from lowdist.inputs.types import Label, LabelsInput
from lowdist.search.bitmap import Bitmap
from lowdist.search.compact.filtering import Selection
from lowdist.search.filters import position_mask
from lowdist.search.lookups import listed_labels, positions_with


class Allowed(NamedTuple):
    rows: Callable[[], object]  # A weak reference to the snapshot's rows.
    lineage: object
    end: int
    positions: Bitmap  # They may include removed ones.
    labels: frozenset[Label] | None  # Set if labels alone decide, so that new rows can join.
    selection: Selection
    removed_size: int

    @classmethod
    def of(cls, contents: Contents, positions: ArrayLike | None, labels: LabelsInput | None, name: str) -> "Allowed":
        """`name` is the argument that gave the positions."""
        rows, listed = contents.rows, None if labels is None else listed_labels(labels)
        mask = np.ones(rows.end, np.bool_) if positions is None else position_mask(positions, rows.end, name)
        if listed is not None:
            has_label = np.zeros(rows.end, np.bool_)
            has_label[positions_with(contents.labels, listed, rows.removed, "allow")] = True
            mask = mask & has_label
        kept = None if listed is None or positions is not None else frozenset(filter(_is_id, listed))
        allowed = Bitmap.of_mask(mask)
        return cls(ref(rows), contents.lineage, rows.end, allowed, kept, rows.select(allowed), rows.removed.size)

    def following(self, contents: Contents) -> "Allowed":
        """Return the same filter for another snapshot. Only the runs that have changed are selected from again."""
        rows, table, positions = contents.rows, contents.labels, self.positions
        is_later = contents.lineage is self.lineage and rows.end >= self.end and rows.removed.size >= self.removed_size
        if self.labels is not None and is_later and rows.end - self.end <= len(self.labels):
            new = enumerate(table.listed(np.arange(self.end, rows.end)), self.end)
            positions = positions.with_positions([position for position, label in new if label in self.labels])
        elif self.labels is not None:
            positions = Bitmap().with_positions([own[0] for own in table.find(list(self.labels), rows.removed) if own])
        # Another thread may still search an earlier snapshot, in which later positions do not exist.
        present = positions.below(rows.end)
        selection = rows.select(present, self.selection if is_later else None)
        return Allowed(ref(rows), contents.lineage, rows.end, positions, self.labels, selection, rows.removed.size)


def _is_id(label: object) -> bool:
    return isinstance(label, str | int | float)
