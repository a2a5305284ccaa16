"""Looking rows up by label in `Index` and `Compressed`, whose labels may repeat and may be any objects."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from lowdist.inputs.labels import check_labels
from lowdist.inputs.types import Label, Labels, LabelsInput
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted, quoted
from lowdist.search.bitmap import Bitmap
from lowdist.search.filters import position_mask
from lowdist.search.labels import LabelTable, PositionNotes, is_hashable, listed_labels, positions_with, refuse_sets


def new_labels(labels: LabelsInput | None, own: Labels | None, count: int, is_single: bool = False) -> Labels | None:
    """Return the labels given for `count` rows, or else the rows' own. The label of a single vector needs no list."""
    if labels is None:
        return own
    refuse_sets(labels)
    return check_labels([labels] if is_single and isinstance(labels, str | int | np.generic) else labels, count)


def hashable_labels(labels: LabelsInput, name: str) -> list[Label]:
    """Return labels to look up as a list. `name` is the argument that gave them."""
    listed = listed_labels(labels)
    for at, label in enumerate(listed):
        if not is_hashable(label):
            raise InputError(
                f"Item {at} (counting from 0) of {name} is {quoted(label)}, of type {type(label).__name__}, which "
                "cannot be hashed, so no row can be looked up by it. Give a flat list of texts, numbers or tuples."
            )
    return listed


def distinct_labels(labels: LabelsInput, name: str) -> list[Label]:
    """Return each label once, so that the rows of a label that many share are listed once."""
    return list(dict.fromkeys(hashable_labels(labels, name)))


def allowed_mask(
    table: LabelTable, removed: Bitmap, allow: ArrayLike | None, allow_labels: LabelsInput | None, notes: PositionNotes
) -> Array | None:
    """Return for each position whether it passes both filters of a search, or None if there is neither."""
    mask = None
    if allow is not None:
        mask = position_mask(allow, table.end, "allow")
        notes.check(table, allow, "allow", "use allow_labels")
    if allow_labels is None:
        return mask
    has_label = np.zeros(table.end, np.bool_)
    has_label[positions_with(table, distinct_labels(allow_labels, "allow_labels"), removed, "allow")] = True
    return has_label if mask is None else mask & has_label


def describe_repeats(table: LabelTable, removed: Bitmap, labels: Sequence[Label] | None, count: int, place: str) -> str:
    """Say how many of `count` new rows have a label that the table or an earlier new row has. It is empty if none."""
    if labels is None and table.is_default:
        return ""
    added = list(filter(is_hashable, range(table.end, table.end + count) if labels is None else labels))
    taken, repeats = set(table.present(list(dict.fromkeys(added)), removed)), []
    for label in added:
        if label in taken:
            repeats.append(label)
        taken.add(label)
    if not repeats:
        return ""
    return f"{counted(len(repeats), 'added row')} had a label that is already in {place}, first {quoted(repeats[0])}."
