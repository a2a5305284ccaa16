"""The stricter labels of a `CompactIndex`, which are distinct texts or whole numbers."""

from collections.abc import Sequence

import numpy as np

from lowdist.inputs.types import Label, LabelsInput
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import quoted
from lowdist.search.labels import LabelTable, is_hashable
from lowdist.search.lookups import new_labels


class LabelError(InputError):
    """The labels cannot be those of an index."""


def require_distinct(labels: Sequence[Label]) -> None:
    firsts: dict[Label, int] = {}
    for row, label in enumerate(labels):
        if is_hashable(label) and firsts.setdefault(label, row) != row:
            raise _repeat_error(firsts[label], row, label)


def _repeat_error(first: int, second: int, label: Label) -> InputError:
    return LabelError(
        f"Rows {first} and {second} (counting from 0) both have the label {quoted(label)}, and labels must be unique."
    )


def check_ids(labels: LabelsInput, count: int, is_single: bool = False) -> list[Label]:
    """Return `count` labels as a list, if each is text or a whole number."""
    listed = list(new_labels(labels, None, count, is_single) or [])
    for row, label in enumerate(listed):
        if not isinstance(label, str | int) or isinstance(label, bool):
            raise LabelError(
                f"The label of row {row} (counting from 0) is {quoted(label)}, of type {type(label).__name__}. A label "
                "must be text or a whole number."
            )
    return listed


def unique_labels(labels: LabelsInput | None, count: int) -> LabelTable:
    """Return a packed table of the user's labels for `count` rows, if they are distinct texts or whole numbers."""
    if labels is None or (isinstance(labels, range) and labels == range(count)):
        return LabelTable.of_positions(count)
    if isinstance(labels, np.ndarray) and labels.shape == (count,) and labels.dtype.kind == "i":
        table = LabelTable.of_numbers(labels)
        keys = np.sort(labels)
    else:
        table = LabelTable.of_ids(listed := check_ids(labels, count))
        keys = np.sort(np.fromiter(map(hash, listed), np.int64, count))
    if (keys[1:] == keys[:-1]).any():
        require_distinct(table.listed(np.arange(count)))
    return table
