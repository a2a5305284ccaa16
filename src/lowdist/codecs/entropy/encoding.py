"""Encoding rows at given quantization steps, on several threads."""

from functools import partial
from typing import NamedTuple

import numpy as np

from lowdist.codecs.entropy._encode_kernels import AxisWeights, write_rows
from lowdist.codecs.entropy.codebook import Codebook, cache_sized_spans
from lowdist.codecs.entropy.layout import (
    CHILD,
    HIGHEST_LEVEL,
    LOWEST_LEVEL,
    ROOT,
    SYMBOLS,
    TABLES,
    UNIT_FACTOR,
    VERBATIM,
    empty_headers,
    longest_row,
    steps_of,
)
from lowdist.codecs.protocol import Job, SourceRows
from lowdist.runtime.blas import single_threaded_blas
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task
from lowdist.runtime.threads import parallel_map, spans

_MAX_BITS = 27  # A step is at most this many octaves below its row's length, so that every index fits int32.


class EncodingPlan(NamedTuple):
    """How each row is to be encoded.

    A child is coded as its difference from its parent's original row, and decoded by adding that to the decoded parent.
    So it shares its parent's error, which cancels in the distance between them.
    """

    levels: Array
    parents: Array  # -1 for none.
    centres: Array  # For the rows without a parent.
    verbatim: Array  # A mask of the rows to store as raw float32.

    def at(self, which: Array | slice) -> "EncodingPlan":
        return EncodingPlan(*(part[which] for part in self))


class StepRule(NamedTuple):
    """A family of plans: all that is chosen for each row, but for one level that makes all steps coarser or finer."""

    offsets: Array  # Each row's level is higher than the common one by this real number,
    limits: Array  # but is at most this.
    parents: Array
    centres: Array

    @classmethod
    def uniform(cls, source: SourceRows) -> "StepRule":
        """Give all rows one step, and make each exact duplicate refer to its first occurrence."""
        count = len(source)
        return cls(np.zeros(count), np.full(count, HIGHEST_LEVEL), source.duplicate_of(), np.zeros(count, np.int32))

    def plan(self, level: float, positions: Array | None = None) -> EncodingPlan:
        """Return the plan of these rows, or of all.

        A fractional level is dithered by the golden ratio: rows take the two whole levels around it, in proportion.
        """
        positions = np.arange(len(self.offsets)) if positions is None else positions
        wanted = np.floor(level + self.offsets[positions] + positions * 0.6180339887498949 % 1)
        levels = wanted.clip(LOWEST_LEVEL, self.limits[positions]).astype(np.int64)
        return EncodingPlan(levels, self.parents[positions], self.centres[positions], np.zeros(len(levels), np.bool_))


class EncodedRows(NamedTuple):
    data: Array
    lengths: Array
    counts: Array  # How often each table's symbols were used.

    @classmethod
    def concatenate(cls, parts: list["EncodedRows"]) -> "EncodedRows":
        data, lengths, counts = zip(*parts, strict=True)
        return cls(np.concatenate(data), np.concatenate(lengths), sum(counts, np.zeros((TABLES, SYMBOLS), np.int64)))


def level_of(steps: Array) -> Array:
    """Return the highest level whose step is at most each of these."""
    with np.errstate(divide="ignore"):
        return np.clip(np.floor(8 * np.log2(steps)), LOWEST_LEVEL, HIGHEST_LEVEL).astype(np.int64)


def nearest_centres(codebook: Codebook, rows: Array) -> Array:
    """Return each row's nearest centre, but for rounding. Any other would do, in more bytes."""
    out = np.zeros(len(rows), np.int32)
    if len(codebook.centres) > 1:
        centres = codebook.centres - codebook.mean.astype(np.float64)
        halves = np.einsum("ij,ij->i", centres, centres) / 2
        for span in spans(len(rows), (1 << 21) // max(len(centres), codebook.width)):
            out[span] = (halves - (rows[span] - codebook.mean.astype(np.float64)) @ centres.T).argmin(axis=1)
    return out


def encode_rows(
    codebook: Codebook, source: SourceRows, positions: Array, plan: EncodingPlan, first: int = 0
) -> EncodedRows:
    """Encode the rows at `positions`, of which there must be some. The plan has an entry for each of those.

    `first` is the position that the source's first row will have in the codec, and is added to references to parents.
    """
    jobs = [
        Job((positions[span], plan.parents[span]), (positions[span], plan.at(span), first))
        for span in source.job_spans(len(positions))
    ]
    return EncodedRows.concatenate(source.map(_encode_job, codebook, jobs))


@single_threaded_blas()
def _encode_job(
    source: SourceRows, codebook: Codebook, positions: Array, plan: EncodingPlan, first: int
) -> EncodedRows:
    factors = codebook.factors / UNIT_FACTOR if codebook.factors.size else np.ones(codebook.width)
    spectra = codebook.tables.spectra
    weights = AxisWeights(2.0 ** (-spectra / 2), np.sort(spectra)[:, -1 - codebook.width // 50].copy(), factors**2)
    parts = cache_sized_spans(len(positions), codebook.width)
    with task("Coding rows", len(parts)) as advance:
        encode = partial(_encode_span, source, codebook, weights, first)
        return EncodedRows.concatenate(
            parallel_map(lambda span: encode(positions[span], plan.at(span)), parts, advance)
        )


def _encode_span(
    source: SourceRows, codebook: Codebook, weights: AxisWeights, first: int, positions: Array, plan: EncodingPlan
) -> EncodedRows:
    rows, is_child = source.take(positions), plan.parents >= 0
    residuals = np.subtract(rows, codebook.centres[plan.centres], dtype=np.float64)
    residuals[is_child] = np.subtract(rows[is_child], source.take(plan.parents[is_child]), dtype=np.float64)
    rotated, headers = codebook.rotate(residuals), empty_headers(len(positions))
    finest = level_of(np.sqrt(np.einsum("ij,ij->i", rotated, rotated)) * 2.0**-_MAX_BITS)
    headers.levels[:], headers.parents[:] = np.maximum(plan.levels, finest), plan.parents + first
    headers.kinds[:], headers.centres[:] = (
        np.where(plan.verbatim, VERBATIM, np.where(is_child, CHILD, ROOT)),
        plan.centres,
    )
    # These are the rows before any scaling to length 1.
    bits = np.ascontiguousarray(source.given[source.places(positions[plan.verbatim])], np.float32).view(np.uint32)
    counts, steps, longest = (
        np.zeros((TABLES, SYMBOLS), np.int64),
        steps_of(headers.levels),
        longest_row(codebook.width),
    )
    data, lengths = write_rows(rotated, steps, bits, longest, codebook.tables, weights, headers, counts)
    return EncodedRows(data, lengths, counts.astype(np.int32))
