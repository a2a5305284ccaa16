"""`EntropyCodec`, which holds the encoded rows and decodes them to the same bits on every processor."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from lowdist.codecs.entropy._decode_kernels import gather_bytes
from lowdist.codecs.entropy.codebook import Codebook, cache_sized_spans, restore_codebook
from lowdist.codecs.entropy.encoding import EncodingPlan, StepRule, encode_rows, nearest_centres
from lowdist.codecs.entropy.fitting import RowStatistics
from lowdist.codecs.entropy.layout import DUPLICATE, FIRST, MAX_ANCESTORS, VERBATIM, Headers, longest_row
from lowdist.codecs.entropy.lengths import narrowed, pack_lengths, unpack_lengths
from lowdist.codecs.entropy.rate_control import LEVEL_TOLERANCE, RateControl
from lowdist.codecs.protocol import Codec, Job, SourceRows, damage_error, require_finite_decoding
from lowdist.inputs.unit_rows import unit_rows
from lowdist.runtime.blas import single_threaded_blas
from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.threads import parallel_map

_LARGEST = float(np.finfo(np.float32).max)


@dataclass(frozen=True, eq=False)
class EntropyCodec(Codec):
    """A codebook and the rows that were encoded with it. Row i is `data[starts[i] : stops[i]]`.

    Beyond what `Codec` asks for, `from_plan` and `reencode` let a caller choose the step and the parent of each row.
    """

    ARRAY_NAMES: ClassVar = ("shared", "lengths", "codes")

    codebook: Codebook
    data: Array
    starts: Array
    stops: Array
    held: Array | None = None  # The ascending positions of the rows, if they are only a part. It can then only decode.
    loaded_lengths: Array | None = None  # Kept so that the saved size does not depend on the version of zlib.

    @classmethod
    def fit(cls, source: SourceRows, row_bytes: float, seed: int) -> Self:
        """All rows get one step, which needs no knowledge of their neighbours."""
        statistics = RowStatistics(source, source.distinct, seed, for_budget=True)
        return cls.within_budget(RateControl(source, statistics, StepRule.uniform(source), seed), row_bytes)[
            0
        ].compact()

    @classmethod
    def within_budget(cls, control: RateControl, row_bytes: float) -> tuple[Self, EncodingPlan]:
        """Encode the rows with the finest steps of the control's rule that fit the budget, or else its coarsest."""
        source, (codebook, level) = control.source, control.search_budget(row_bytes)
        plan, rise = control.rule.plan(level), LEVEL_TOLERANCE
        codec = cls.from_plan(codebook, source, plan)
        # The search saw only a sample, so all rows together may still be over the budget.
        while codec.code_bytes > row_bytes * len(source) and level < control.coarsest:
            level, rise, before = level + rise, 2 * rise, plan
            plan = control.rule.plan(level)
            codec = codec.reencode(source, plan, np.flatnonzero(plan.levels != before.levels))
        return codec, plan

    @classmethod
    def from_plan(cls, codebook: Codebook, source: SourceRows, plan: EncodingPlan, sample: Array | None = None) -> Self:
        """Encode the rows, with the step and the parent that the plan gives each.

        With the positions of a `sample` of rows that have no parents, the plan and the result are of those alone.
        """
        encoded = encode_rows(codebook, source, np.arange(len(source)) if sample is None else sample, plan)
        return cls.from_bytes(codebook, encoded.data, encoded.lengths)

    @classmethod
    def from_bytes(cls, codebook: Codebook, data: Array, lengths: Array) -> Self:
        """Wrap the bytes of rows that lie end to end."""
        ends = np.zeros(len(lengths) + 1, np.int64)
        np.cumsum(lengths, dtype=np.int64, out=ends[1:])
        return cls(codebook, data, ends[:-1], ends[1:])

    def encode(self, source: SourceRows, plan: EncodingPlan | None = None) -> Self:
        """Without a plan, the new rows get the step at which the codebook was trained. Centres are chosen here."""
        codebook = self.codebook
        plan = StepRule.uniform(source).plan(codebook.base_level) if plan is None else plan
        plan = plan._replace(centres=nearest_centres(codebook, source.rows))
        encoded = encode_rows(codebook, source, np.arange(len(source)), plan, len(self))
        return self.from_bytes(codebook, np.append(self.data, encoded.data), np.append(self.lengths, encoded.lengths))

    def reencode(self, source: SourceRows, plan: EncodingPlan, positions: Array) -> Self:
        """Encode some rows again after the plan has changed. Their old bytes stay as gaps, until those are many."""
        if not len(positions):
            return self
        encoded = encode_rows(self.codebook, source, positions, plan.at(positions))
        starts, stops = self.starts.copy(), self.stops.copy()
        stops[positions] = len(self.data) + np.cumsum(encoded.lengths)
        starts[positions] = stops[positions] - encoded.lengths
        grown = type(self)(self.codebook, np.append(self.data, encoded.data), starts, stops)
        return grown.compact() if len(grown.data) > 1.5 * (stops - starts).sum() else grown

    def compact(self) -> Self:
        """Return the same rows in order and without gaps. After `reencode`, call it before `encode` or saving."""
        return self._gathered(slice(None))

    def _gathered(self, which: Array | slice) -> Self:
        starts, stops = self.starts[which], self.stops[which]
        data = np.empty((stops - starts).sum(), np.uint8)
        gather_bytes(read_only(self.data), starts, stops, data)
        return self.from_bytes(self.codebook, data, stops - starts)

    def part(self, positions: Array, parents: Array) -> Self:
        """Return the least that decodes the rows at `positions`: their bytes, and those of their ancestors."""
        needs = [positions]
        while len(above := parents[needs[-1]]):
            needs.append(above[above >= 0])
        held = Job(tuple(needs), ()).positions()
        return replace(self._gathered(held), held=held)

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def width(self) -> int:
        return self.codebook.width

    @property
    def version(self) -> int:
        return self.codebook.version.number

    @cached_property
    def lengths(self) -> Array:
        """Each row's length in bytes, in the narrowest type that holds them all."""
        return narrowed(self.stops - self.starts)

    @cached_property
    def _saved_lengths(self) -> Array:
        if self.loaded_lengths is not None:
            return self.loaded_lengths
        return self.lengths if self.codebook.version == FIRST else pack_lengths(self.lengths)

    @cached_property
    def code_bytes(self) -> int:
        return int(self.lengths.sum(dtype=np.int64)) + self._saved_lengths.nbytes

    @property
    def shared(self) -> Array:
        return self.codebook.serialized

    def to_arrays(self) -> dict[str, Array]:
        return {"shared": self.shared, "lengths": self._saved_lengths, "codes": self.data}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], count: int, width: int) -> Self:
        shared, saved, data = (np.asarray(arrays[name]) for name in cls.ARRAY_NAMES)
        codebook = restore_codebook(shared, width)
        lengths = saved if codebook.version == FIRST else unpack_lengths(saved, count)
        codec = replace(cls.from_bytes(codebook, data, lengths), loaded_lengths=saved)
        valid = lengths.shape == (count,) and lengths.dtype.kind == "u" and lengths.itemsize <= 4
        valid = valid and lengths.max() <= longest_row(width)  # The decoder counts on that.
        if not (valid and data.dtype == np.uint8 and data.shape == (codec.stops[-1],)):
            raise ValueError("its parts do not fit together")
        return codec

    def read(self, positions: Array) -> tuple[Headers, Array]:
        """Undo the entropy coding only: return the rows' headers and their quantized coordinates."""
        places = positions if self.held is None else self.held.searchsorted(positions)
        return self.codebook.read(self.data, self.starts[places], self.stops[places])

    @single_threaded_blas()
    def decode(self, positions: Array) -> Array:
        out = np.empty((len(positions), self.width), np.float32)
        parallel_map(
            lambda span: self._decode(positions[span], out[span], 0), cache_sized_spans(len(positions), self.width)
        )
        return out

    def _decode(self, positions: Array, out: Array, depth: int) -> None:
        """Decode into `out`, after a recursive call for the rows' parents."""
        codebook, (headers, quantized) = self.codebook, self.read(positions)
        verbatim, has_parent = headers.kinds == VERBATIM, headers.parents >= 0
        parents, bases = np.unique(headers.parents[has_parent]), headers.centres
        decoded_parents = np.empty((len(parents), self.width), np.float32)
        if len(parents):
            if (self.held is None and parents[-1] >= len(self)) or depth == MAX_ANCESTORS:
                raise damage_error("one refers to a row that cannot be its parent")
            self._decode(parents, decoded_parents, depth + 1)
            bases[has_parent] = len(codebook.centres) + np.searchsorted(parents, headers.parents[has_parent])
        kept, quantized[verbatim] = quantized[verbatim].view(np.float32), 0
        scale = codebook.reconstruct(headers, quantized, codebook.centres, decoded_parents, bases, out)
        if codebook.normalize:
            scaled = (headers.kinds != DUPLICATE) & ~verbatim
            out[scaled & ~out.any(axis=1), 0] = 1  # So that every row has a direction.
            out[scaled] = unit_rows(out[scaled], "The decoded rows")
        elif scale > 1e15 or codebook.has_huge_centres:
            np.clip(out, -_LARGEST, _LARGEST, out=out)
        out[verbatim] = kept
        require_finite_decoding(out, positions)
