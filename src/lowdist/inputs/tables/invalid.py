"""Rows that hold no whole vector: an error that names the first, or on request a note."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lowdist.inputs.types import Rows
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted, note


class Valid(NamedTuple):
    rows: Rows
    kept: Array | None = None  # Their positions, if some were skipped.


class Sieve(NamedTuple):
    source: str
    skips: bool | None  # None where there is no such option.
    place: Callable[[int], str] = lambda row: f"row {row} (counting from 0)"

    def kept(self, faulty: Array, cause: Callable[[int], str]) -> Array | None:
        """None for all."""
        if not faulty.any():
            return None
        first, count = int(faulty.argmax()), int(faulty.sum())
        finding = f"{self.place(first)}, {cause(first)}"
        if count == len(faulty):
            raise InputError(f"{self.source}, {finding}." + " No other row can be used either." * (count > 1))
        if not self.skips:
            advice = "Mend or drop" if self.skips is None else "--skip-invalid leaves out"
            raise InputError(f"{self.source}, {finding}. {advice} the {counted(count, 'such row')}.")
        note(f"{self.source}: skipped {counted(count, 'row')} of {len(faulty):,}. The first is {finding}.")
        return np.flatnonzero(~faulty)

    def finite(self, rows: Array, called: Callable[[int], str]) -> Valid:
        """`called` names a column of `rows`."""

        def cause(row: int) -> str:
            return f"{called(int(np.isfinite(rows[row]).argmin()))}: the value is missing or not finite"

        kept = self.kept(np.asarray(~np.isfinite(rows).all(axis=1)), cause)
        return Valid(rows if kept is None else rows[kept], kept)
