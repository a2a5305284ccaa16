"""`Run`: a segment with what is derived from it. `Selection`: the rows of an index that a search may return."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lowdist.codecs.planes._scan_kernels import BLOCK
from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.threads import spans
from lowdist.search.bitmap import Bitmap
from lowdist.search.compact.segment import Segment, arrange

_ALL_ALLOWED = read_only(np.empty(0, np.uint16))
_MAX_COPIED_SHARE = 1 / 3  # A filter that allows at most this share of a run's rows gets its own copy of their codes.
_SLOTS_AT_ONCE = 1 << 16


@dataclass(frozen=True, eq=False)
class Run:
    segment: Segment

    def __len__(self) -> int:
        return len(self.segment.records)

    @cached_property
    def arguments(self) -> tuple[object, ...]:
        """All its rows, for the search kernel."""
        return *self.segment, _ALL_ALLOWED

    @cached_property
    def positions(self) -> Array:
        """The position of each slot."""
        positions: Array = np.empty(len(self), np.int32 if self.segment.position_bytes < 4 else np.int64)
        for span in spans(len(self), _SLOTS_AT_ONCE):
            positions[span] = self.segment.positions(span)
        return positions

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.positions)

    def slots_of(self, positions: Array) -> Array:
        """Return the slot of each position, or -1 if it is not in this run."""
        if not len(self):
            return np.full(len(positions), -1)
        wanted = positions.clip(None, np.iinfo(self.positions.dtype).max).astype(self.positions.dtype)
        slots = self._order.take(self.positions.searchsorted(wanted, sorter=self._order), mode="clip")
        return np.where(self.positions[slots] == positions, slots, -1)

    def select(self, allowed: Array, removed: Bitmap) -> "RunSelection":
        """Prepare a search among the flagged positions."""
        segment, flags = self.segment, allowed.take(self.positions, mode="clip")
        slots, dead = np.flatnonzero(flags), np.flatnonzero(removed.flags(self.positions))
        sizes = np.diff(slots.searchsorted(segment.starts))
        live_sizes = np.diff(segment.starts - np.searchsorted(dead, segment.starts))
        if len(slots) <= _MAX_COPIED_SHARE * len(self):
            return RunSelection(
                self, Run(arrange([(segment, slots)], segment, len(allowed))).arguments, sizes, live_sizes
            )
        bits = np.packbits(np.pad(flags, (0, -len(flags) % BLOCK)), bitorder="little").view("<u2")
        return RunSelection(self, (*segment, read_only(bits)), sizes, live_sizes)


class RunSelection(NamedTuple):
    """It stays right when rows are removed, as the kernel checks each result."""

    run: Run
    arguments: tuple[object, ...]
    sizes: Array  # For each list, the rows that are allowed,
    live_sizes: Array  # and all that are not removed.


class Selection(NamedTuple):
    """The arguments of the kernel for coded rows, or places among plain ones."""

    size: int
    arguments: tuple[object, ...] = ()
    places: Array | None = None
    probe_factor: float = 1.0  # By which the probes grow, to make up for the rows that are left out.
    runs: tuple[RunSelection, ...] = ()  # For a filter of coded rows.
