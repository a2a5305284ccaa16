"""`LabelTable`: a unique label for each position, in arrays that can be memory-mapped.

No Python object is made for a label until a result needs it.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lowdist.inputs.labels import check_labels
from lowdist.inputs.types import Label, LabelsInput
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.notices import quoted
from lowdist.runtime.threads import spans
from lowdist.search.results import label_array
from lowdist.sketches._hash_kernels import text_ids

_NUMBER = b"\xff"  # It starts a whole number among texts. No UTF-8 has this byte.
_HASH_POINT = np.uint64(0x1B87_3593_CC9E_2D51)
_AT_ONCE = 1 << 14


@dataclass(frozen=True, eq=False)
class LabelTable(Sequence[Label]):
    """If `text` is None, `values` are the labels. Otherwise label i is the bytes of `text` from `values[i]` on."""

    values: Array
    text: Array | None = None

    def __len__(self) -> int:
        return len(self.values) - (self.text is not None)

    def __getitem__(self, which: Any) -> Any:
        chosen = range(len(self))[which]
        return self.at(np.array(chosen, np.int64, ndmin=1)).tolist()[slice(None) if isinstance(which, slice) else 0]

    def __iter__(self) -> Iterator[Label]:
        for span in spans(len(self), _AT_ONCE):
            yield from self[span]

    def __contains__(self, label: object) -> bool:
        return bool(self.find([label])[0] >= 0)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and len(self) == len(other) and list(self) == list(other)

    __hash__ = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        return repr(self[:]) if len(self) <= 10 else f"{repr(self[:5])[:-1]}, ... ({len(self):,} labels)]"

    def at(self, positions: Array) -> Array:
        """Return the labels of these positions, in an array of the same shape."""
        if self.text is None:
            return np.asarray(self.values[positions])
        flat, text = positions.ravel(), self.text.data
        spans_ = zip(self.values[flat].tolist(), self.values[flat + 1].tolist(), strict=True)
        try:
            return label_array([_decode(bytes(text[start:stop])) for start, stop in spans_]).reshape(positions.shape)
        except ValueError as error:
            raise InputError("The index's labels are damaged. Restore its file from a copy.") from error

    @cached_property
    def _sorted_keys(self) -> tuple[Array, Array]:
        keys = self.values if self.text is None else _hashes(self.text, self.values)
        order = np.argsort(keys, kind="stable")
        return keys[order], order

    def find(self, labels: Iterable[object]) -> Array:
        """Return the first position of each label, or -1. The text "5" and the number 5 are different labels."""
        given = [_plain(label) for label in labels]
        keys, order = self._sorted_keys
        if self.text is None:
            wanted = np.array([label if _is_int64(label) else 0 for label in given], np.int64)
        else:
            wanted = _hashes(*_encode([label if _is_label(label) else 0 for label in given]))
        found, places = np.full(len(given), -1), np.searchsorted(keys, wanted)
        open_ = np.flatnonzero([_is_label(label) for label in given])
        while len(open_ := open_[places[open_] < len(keys)]):  # More than one round only if two hashes collide.
            open_ = open_[keys[places[open_]] == wanted[open_]]
            own = self.at(order[places[open_]]).tolist()
            is_equal = np.array([label == given[at] for label, at in zip(own, open_.tolist(), strict=True)], np.bool_)
            found[open_[is_equal]] = order[places[open_[is_equal]]]
            open_ = open_[~is_equal]
            places[open_] += 1
        return found

    def first_repeat(self) -> tuple[int, int] | None:
        """Return two positions that have the same label, if any do."""
        keys, order = self._sorted_keys
        suspects = np.sort(order[1:][keys[1:] == keys[:-1]])
        for span in spans(len(suspects), _AT_ONCE):
            firsts = self.find(self.at(suspects[span]).tolist())
            if len(repeats := np.flatnonzero(firsts != suspects[span])):
                return int(firsts[repeats[0]]), int(suspects[span][repeats[0]])
        return None

    def to_arrays(self) -> dict[str, Array]:
        return (
            {"label_numbers": self.values}
            if self.text is None
            else {"label_starts": self.values, "label_text": self.text}
        )

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], count: int) -> "LabelTable | None":
        """Return the table among a file's arrays, if there is one. Raise `ValueError` if it is damaged."""
        if not any(name.startswith("label_") for name in arrays):
            return None
        text = None if "label_numbers" in arrays else read_only(arrays["label_text"])
        table = cls(read_only(arrays["label_numbers" if text is None else "label_starts"]), text)
        if table.values.ndim != 1 or table.values.dtype != np.int64 or len(table) != count:
            raise ValueError("its labels do not fit")
        if text is not None and (text.dtype != np.uint8 or text.shape != (table.values[-1],)):
            raise ValueError("the text of its labels does not fit")
        return table


def _plain(label: object) -> object:
    return label.item() if isinstance(label, np.generic) else label


def _is_label(label: object) -> bool:
    return isinstance(label, str | int) and not isinstance(label, bool)


def _is_int64(label: object) -> bool:
    return isinstance(label, int) and -(1 << 63) <= label < 1 << 63


def _encode(labels: Sequence[Label]) -> tuple[Array, Array]:
    parts = [
        label.encode(errors="surrogatepass") if isinstance(label, str) else _NUMBER + b"%d" % label for label in labels
    ]
    return np.frombuffer(b"".join(parts), np.uint8), np.cumsum([0, *map(len, parts)], dtype=np.int64)


def _decode(stored: bytes) -> Label:
    return int(stored[1:]) if stored[:1] == _NUMBER else stored.decode(errors="surrogatepass")


def _hashes(text: Array, starts: Array) -> Array:
    starts, hashes = read_only(starts.clip(0, len(text))), np.empty(len(starts) - 1, np.uint64)  # It may be damaged.
    text_ids(read_only(text), starts[:-1], starts[1:], _HASH_POINT, hashes)
    return hashes


def listed_labels(labels: LabelsInput | Label) -> list[Label]:
    """Return labels to look up as a list. One text or number is a list of one."""
    if isinstance(labels, str | bytes) or not hasattr(labels, "__iter__"):
        return [labels]
    return list(labels.to_pylist() if hasattr(labels, "to_pylist") else labels)


def unique_labels(labels: LabelsInput | None, count: int) -> LabelTable | None:
    """Check the user's labels for `count` rows. Return None if there are none, or they are just the positions."""
    if labels is None or (isinstance(labels, range) and labels == range(count)):
        return None
    if isinstance(labels, np.ndarray) and labels.shape == (count,) and labels.dtype.kind == "i":
        table = LabelTable(read_only(labels.astype(np.int64)))
    else:
        listed = check_labels(labels, count) or []
        if (row := next((at for at, label in enumerate(listed) if not _is_label(label)), None)) is not None:
            raise LabelError(
                f"The label of row {row} (counting from 0) is {quoted(listed[row])}, of type "
                f"{type(listed[row]).__name__}. A label must be text or a whole number."
            )
        if all(map(_is_int64, listed)):
            table = LabelTable(read_only(np.array(listed, np.int64)))
        else:
            text, starts = _encode(listed)
            table = LabelTable(read_only(starts), read_only(text))
    if repeat := table.first_repeat():
        raise LabelError(
            f"Rows {repeat[0]} and {repeat[1]} (counting from 0) both have the label {quoted(table[repeat[0]])}, and "
            "labels must be unique."
        )
    return table


class LabelError(InputError):
    """The labels cannot be those of an index."""

    @property
    def cause(self) -> str:
        return str(self.args[0])

    def __str__(self) -> str:
        return f"{self.cause} Give other labels, or labels=range(len(points)) to use positions."
