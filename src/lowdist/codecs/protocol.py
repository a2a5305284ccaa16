"""`Codec`, the interface that every codec implements, and `SourceRows`, its input."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from lowdist.distances.computer import DistanceComputer
from lowdist.distances.metrics import Metric
from lowdist.distances.norms import computer_for
from lowdist.inputs.arrays import dense_block, row_spans
from lowdist.inputs.unit_rows import unit_rows
from lowdist.runtime.errors import InputError, rows_counted_from
from lowdist.runtime.memory import Array
from lowdist.runtime.scratch import scratch_array
from lowdist.runtime.threads import spans

Result = TypeVar("Result")

INPUT_NAME = "The array"  # What errors call the user's rows.


class Codec(Protocol):
    """Trained parameters, together with the rows that have been encoded with them.

    A codec is a frozen dataclass, so one thread may decode while another encodes further rows into a new one.
    """

    ARRAY_NAMES: ClassVar[tuple[str, ...]]
    """The keys of `to_arrays`. A saved file's codec is recognised by this exact set, which must be its own.

    "labels" and "names" are taken by the file itself.
    """

    @classmethod
    def fit(cls, source: "SourceRows", row_bytes: float, seed: int) -> Self:
        """Train on the rows and encode them, as accurately as a mean of `row_bytes` bytes a row allows.

        A codec that cannot get that small returns its smallest form, so the caller must check `code_bytes`.
        """

    def encode(self, source: "SourceRows") -> Self:
        """Return a codec that holds the present rows, unchanged, followed by these. Nothing is trained again."""

    def decode(self, positions: Array) -> Array:
        """Return the rows at these positions as finite float32, with the same bits on every processor.

        Damaged bytes give either some finite rows or `damage_error`.
        """

    def __len__(self) -> int:
        """Return the number of rows."""

    @property
    def width(self) -> int:
        """The number of columns of a decoded row."""

    @property
    def version(self) -> int:
        """The first version of the format of compressed files that can hold this codec."""

    @property
    def code_bytes(self) -> int:
        """The total size of all that is stored separately for each row."""

    @property
    def shared(self) -> Array:
        """The trained parameters, as the bytes that are saved. Empty if there are none."""

    def to_arrays(self) -> dict[str, Array]:
        """Return the arrays to save, by name."""

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], count: int, width: int) -> Self:
        """Restore a codec of `count` rows. Raise `ValueError` if the arrays, which may be damaged, cannot be one."""


class Job(NamedTuple):
    """One call of a function that needs only some of the rows."""

    needs: tuple[Array, ...]  # Their positions, in any order and with repeats. Negative ones are left out.
    arguments: tuple[Any, ...]

    def positions(self) -> Array:
        listed = np.sort(np.concatenate(self.needs, axis=None))
        return np.asarray(listed[(np.diff(listed, prepend=-1) > 0) & (listed >= 0)], np.int64)


@dataclass(frozen=True, eq=False)
class SourceRows:
    """The rows to encode, and the metric whose distances matter.

    Code that reads rows only through `map`, `part` and `take` also works where they stay on a cluster.
    """

    given: Array  # C-contiguous float32 or float64, with finite numbers in float32's range.
    metric: Metric
    dtype: np.dtype[np.generic]  # The type that the user's rows had.
    held: Array | None = field(default=None, kw_only=True)  # The ascending positions of `given`, if it is only a part.

    def __len__(self) -> int:
        return len(self.given)

    @property
    def width(self) -> int:
        return int(self.given.shape[1])

    def places(self, positions: Array) -> Array:
        """Return where in `given` and `rows` these positions are."""
        return positions if self.held is None else self.held.searchsorted(positions)

    def take(self, positions: Array) -> Array:
        """Return some of `rows`."""
        return self.rows[self.places(positions)]

    def part(self, *needs: Array) -> "SourceRows":
        """Return a source in this process that has at least the rows at these positions."""
        return self

    def job_spans(self, count: int, rows_each: float = 1) -> list[slice]:
        """Cut `count` items of work, each of which reads so many rows, into jobs."""
        return spans(count, count)

    def map(self, work: Callable[..., Result], shared: object, jobs: Sequence[Job]) -> list[Result]:
        """Return `work(source, shared, *job.arguments)` for each job, where `source` has the rows that it needs."""
        return [work(self, shared, *job.arguments) for job in jobs]

    @cached_property
    def rows(self) -> Array:
        """The rows in the form whose Euclidean distances are to be kept."""
        return rows_for_metric(self.given, self.metric)

    @cached_property
    def computer(self) -> DistanceComputer:
        return computer_for(self.rows, "l2")

    def representatives(self) -> Array:
        """Return, for each row, the position of the first row that equals it."""
        return self.computer.representatives()

    @cached_property
    def distinct(self) -> Array:
        """The positions of the rows that repeat no earlier row."""
        return np.flatnonzero(self.representatives() == np.arange(len(self)))

    def duplicate_of(self) -> Array:
        """Return, for each row, the position of the first row that it repeats, or -1."""
        firsts = self.representatives()
        return np.where(firsts == np.arange(len(self)), -1, firsts)


def rows_for_metric(rows: Array, metric: Metric) -> Array:
    """Return the rows themselves, or if the metric normalizes, a float64 copy with each scaled to length 1."""
    if not metric.normalizes:
        return rows
    out = scratch_array(rows.shape, np.float64)
    for span in row_spans(rows):
        with rows_counted_from(span.start):
            out[span] = unit_rows(dense_block(rows, span, np.float64), INPUT_NAME)
    return out


def damage_error(cause: str) -> InputError:
    return InputError(
        f"The compressed rows are damaged: {cause}. Restore their file from a copy, or compress the originals again."
    )


def require_finite_decoding(rows: Array, positions: Array) -> None:
    """Only finite rows are ever compressed, but a file that was loaded without verifying it can hold any bytes."""
    if not np.isfinite(rows).all():
        row = positions[np.isfinite(rows).all(axis=1).argmin()]
        raise damage_error(f"row {row} (counting from 0) decodes to NaN or infinity")
