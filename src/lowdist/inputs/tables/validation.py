"""Handling rows with missing or invalid values: an error that names the first, or with `skip_invalid` a note."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lowdist.inputs.types import Label, Labels, Rows
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted, note


class NoValidRows(InputError):
    """All `count` rows are invalid. If they are a piece of a file, the rest may still be read."""

    def __init__(self, message: str, count: int = 0) -> None:
        super().__init__(message)
        self.count = count


class ValidRows(NamedTuple):
    rows: Rows
    kept: Array | None = None  # The original positions of the rows, if some were skipped.


def kept_labels(labels: Labels | None, kept: Array) -> list[Label]:
    """Return the labels of the rows that were kept. Without labels, they are the rows' numbers in the file."""
    return [labels[at] if labels else str(at) for at in kept.tolist()]


class RowValidator(NamedTuple):
    """Refuses or skips invalid rows. `locate` says where a row is in `source`, for messages."""

    source: str
    skip_invalid: bool | None  # None where the user has no such option, so that errors do not suggest it.
    locate: Callable[[int], str] = lambda row: f"row {row} (counting from 0)"

    def kept_rows(self, invalid: Array, cause: Callable[[int], str]) -> Array | None:
        """Given a mask of invalid rows, raise or return the positions to keep. None means all.

        `cause` says what is wrong with a row.
        """
        if not invalid.any():
            return None
        first, count = int(invalid.argmax()), int(invalid.sum())
        finding = f"{self.locate(first)}, {cause(first)}"
        if count == len(invalid):
            raise NoValidRows(f"{self.source}, {finding}." + " No other row can be used either." * (count > 1), count)
        if not self.skip_invalid:
            advice = "Fix or drop" if self.skip_invalid is None else "--skip-invalid leaves out"
            raise InputError(f"{self.source}, {finding}. {advice} the {counted(count, 'such row')}.")
        note(f"{self.source}: skipped {counted(count, 'row')} of {len(invalid):,}. The first is {finding}.")
        return np.flatnonzero(~invalid)

    def finite(self, rows: Array, describe: Callable[[int], str]) -> ValidRows:
        """Refuse or skip the rows with NaN or infinity. `describe` names a column of `rows`."""

        def cause(row: int) -> str:
            return f"{describe(int(np.isfinite(rows[row]).argmin()))}: the value is missing or not finite"

        kept = self.kept_rows(np.asarray(~np.isfinite(rows).all(axis=1)), cause)
        return ValidRows(rows if kept is None else rows[kept], kept)
