"""Looking rows up by the labels that a user gives, with the notes and errors for labels that are easily mistaken."""

import re
from collections.abc import Sequence
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from lowdist.inputs.labels import check_labels
from lowdist.inputs.types import Label, Labels, LabelsInput
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted, note, quoted
from lowdist.search.bitmap import Bitmap
from lowdist.search.filters import position_mask
from lowdist.search.labels import LabelTable, is_hashable

_WHOLE, _MAX_TWINS = re.compile(r"(0|-?[1-9][0-9]{0,30})(\.0)?"), 20


def listed_labels(labels: LabelsInput | Label) -> list[Label]:
    """Return labels to look up as a list of plain Python values. One text or number is a list of one."""
    if isinstance(labels, str | bytes) or not hasattr(labels, "__iter__"):
        labels = [labels]
    elif to_list := getattr(labels, "to_pylist", None) or getattr(labels, "tolist", None):
        labels = to_list()
    return [label.item() if isinstance(label, np.generic) else label for label in labels]


def _refuse_masks(table: LabelTable, labels: Sequence[Label]) -> None:
    """True and False would be taken for the labels 1 and 0."""
    if bool in map(type, labels) and not (table.end and type(table.listed(np.zeros(1, np.int64))[0]) is bool):
        raise InputError("The labels are True or False, as in a mask. Give a mask as positions, or as allow.")


def _twin(label: Label) -> Label:
    """Return the label as a file may have spelt it, or as Python would. Files give their ids as text."""
    if not isinstance(label, str):
        return str(label)
    if not (match := _WHOLE.fullmatch(label)):
        return None
    return match[1] if match[2] else int(label)


def _twin_text(table: LabelTable, missing: Sequence[Label], removed: Bitmap) -> str:
    pairs = [(label, twin) for label in missing[:_MAX_TWINS] if (twin := _twin(label)) is not None]
    found = table.find([twin for _, twin in pairs], removed) if pairs and not table.is_default else []
    for (label, twin), own in zip(pairs, found, strict=False):
        if own:
            kinds = ("text" if isinstance(one, str) else type(one).__name__ for one in (twin, label))
            return f"A row has the label {twin!r} ({next(kinds)}), which is not {label!r} ({next(kinds)})."
    return ""


def note_twins(table: LabelTable, labels: Sequence[Label], found: list[list[int]], removed: Bitmap) -> None:
    """Give a note if a label that `find` has not `found` is spelt like one that a row has."""
    if twin := _twin_text(table, [label for label, own in zip(labels, found, strict=True) if not own], removed):
        note(f"{twin} Both rows are now in the index.")


def positions_with(table: LabelTable, labels: Sequence[Label], removed: Bitmap, purpose: str) -> list[int]:
    """Return the positions that have any of these labels, with a note if some label has none."""
    _refuse_masks(table, labels)
    found = table.find(labels, removed)
    if missing := [label for label, own in zip(labels, found, strict=True) if not own]:
        twin = _twin_text(table, missing, removed)
        note(f"No row has {len(missing):,} of the labels to {purpose}, first {quoted(missing[0])}. {twin}".rstrip())
    return list(chain.from_iterable(found))


def position_of_each(table: LabelTable, labels: Sequence[Label], removed: Bitmap) -> Array:
    """Return the one position of each label, or raise an error that names a label with none or several."""
    _refuse_masks(table, labels)
    found = table.find(labels, removed)
    for label, own in zip(labels, found, strict=True):
        if len(own) != 1:
            have = f"{counted(len(own), 'row')} have" if own else "No row has"
            twin = "" if own else _twin_text(table, [label], removed)
            raise InputError(f"{have} the label {quoted(label)}. {twin}".rstrip())
    return np.array(found, np.int64).reshape(len(labels))


class PositionNotes:
    """Gives a note, once for each argument, when rows are named by position although labels are other integers."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def check(self, table: LabelTable, chosen: object, name: str, instead: str) -> None:
        """`name` is the argument that has the positions, and `instead` says how to give labels."""
        if name not in self._given and table.has_other_integers:
            given = np.asarray(list(chosen) if isinstance(chosen, set | frozenset) else chosen)
            if given.size and given.dtype != np.bool_:
                self._given.add(name)
                note(f"{name} takes positions, and these rows' labels are other whole numbers. For labels, {instead}.")


def new_labels(labels: LabelsInput | None, own: Labels | None, count: int, is_single: bool = False) -> Labels | None:
    """Return the labels given for `count` rows, or else the rows' own. The label of a single vector needs no list."""
    if labels is None:
        return own
    if isinstance(labels, set | frozenset):
        raise InputError("labels is a set, which has no order. Give a list, in the order of the rows.")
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
