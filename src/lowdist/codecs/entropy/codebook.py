"""`Codebook`: the trained parameters that all rows share, the decoding that they define, and their saved form."""

import struct
import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lowdist.codecs.entropy._decode_kernels import inverse_rotate, read_rows, reconstruct_rows, squared_lengths
from lowdist.codecs.entropy.layout import (
    ESCAPE,
    FIRST,
    LATEST,
    MAX_CENTRE_BITS,
    MAX_FACTOR,
    PRECISION,
    ROOT,
    SYMBOLS,
    TABLES,
    TILTS,
    UNIT_FACTOR,
    Headers,
    Tables,
    Version,
    empty_headers,
    longest_row,
    steps_of,
)
from lowdist.codecs.protocol import damage_error
from lowdist.runtime.memory import Array, read_only, require_memory
from lowdist.runtime.threads import spans
from lowdist.simd.panels import PANEL, STRIP, pack_rows

AXIS_LENGTH = 1024  # Axes are integer vectors of about this length, so that decoding is exact on every processor.
_ESCAPED_BITS = 9  # About what follows an escape.
_LARGEST = float(np.finfo(np.float32).max)
_NUMBERS_PER_SPAN = 1 << 16


class CodedCentres(NamedTuple):
    """Cluster centres, coded as rows are, against the mean. Their number is 0 or a power of two."""

    data: Array = np.empty(0, np.uint8)
    lengths: Array = np.empty(0, np.uint32)


@dataclass(frozen=True, eq=False)
class Codebook:
    """The mean and the centres, the principal axes (the KLT), the spectrum along them, and the rANS tables."""

    mean: Array  # float32.
    axes: Array  # int16, one a row, nearly orthogonal. Empty if the rows are not rotated.
    factors: Array  # uint8: how coarse the step is along each axis. Empty if it is the same along all.
    spectrum: Array  # int16: each axis's standard deviation over its factor, in quarter octaves.
    frequencies: Array  # uint16, a row for each table.
    base_level: int  # Each row's level and size are stored relative to these two.
    base_size: int
    normalize: bool  # Whether decoded rows are scaled to length 1.
    coded_centres: CodedCentres = field(default_factory=CodedCentres)
    version: Version = LATEST
    shrink: float = 1.0  # In the first version, all rows may be drawn towards the mean by this factor.
    loaded_from: bytes = b""  # Kept so that the saved size does not depend on the version of zlib.

    @property
    def width(self) -> int:
        return len(self.mean)

    @cached_property
    def serialized(self) -> Array:
        """The bytes that are saved."""
        return np.frombuffer(self.loaded_from or _serialize(self), np.uint8)

    @cached_property
    def tables(self) -> Tables:
        bits = PRECISION - np.log2(np.maximum(self.frequencies, 1).astype(np.float64))
        bits[:, ESCAPE] += _ESCAPED_BITS
        bits = np.where(self.frequencies > 0, bits, bits[:, [ESCAPE]])
        spectra = np.outer(TILTS, self.spectrum.astype(np.int64)) + 4 >> 3
        cumulative = np.cumsum(self.frequencies, axis=1).astype(np.uint16)
        counts, symbols = (
            self.frequencies.ravel().astype(np.int32),
            np.arange(cumulative.size, dtype=np.int32) % SYMBOLS,
        )
        firsts = (symbols << 2 * PRECISION) + (counts - 1 << PRECISION) - (np.cumsum(counts, dtype=np.int32) - counts)
        slot_table = np.repeat(firsts, counts) + np.arange(counts.sum(), dtype=np.int32)
        return Tables(
            read_only(cumulative),
            read_only(slot_table),
            read_only(self.spectrum.astype(np.int32)),
            read_only(bits),
            read_only(spectra),
            self.base_level,
            self.base_size,
            max(len(self.coded_centres.lengths).bit_length() - 1, 0),
            self.version,
        )

    @cached_property
    def centres(self) -> Array:
        """The float32 vectors that rows without a parent are added to. The mean is the only one if none are stored."""
        (data, lengths), mean = self.coded_centres, read_only(self.mean[None])
        if not len(lengths):
            return mean
        out, stops = np.empty((len(lengths), self.width), np.float32), np.cumsum(lengths, dtype=np.int64)
        for span in cache_sized_spans(len(out), self.width):
            headers, quantized = self.read(data, stops[span] - lengths[span], stops[span], centre_bits=0)
            if (headers.kinds != ROOT).any():
                raise damage_error("one of their centres is no vector")
            self.reconstruct(headers, quantized, mean, mean, headers.centres, out[span])
        return read_only(out.clip(-_LARGEST, _LARGEST, out=out))

    def with_frequencies(self, frequencies: Array) -> "Codebook":
        """Return a codebook for training, with other tables and the same decoded centres. It must not be saved."""
        other = replace(self, frequencies=frequencies)
        other.__dict__.update(centres=self.centres, _inverse=self._inverse if self.axes.size else None)
        return other

    @cached_property
    def has_huge_centres(self) -> bool:
        return bool(np.abs(self.centres).max() > 1e37)

    def read(self, data: Array, starts: Array, stops: Array, centre_bits: int | None = None) -> tuple[Headers, Array]:
        """Undo the entropy coding only: return the rows' headers and their quantized coordinates."""
        headers, quantized = empty_headers(len(starts)), np.empty((len(starts), self.width), np.int32)
        tables = self.tables if centre_bits is None else self.tables._replace(centre_bits=centre_bits)
        read_rows(read_only(data), starts, stops, tables, headers, quantized)
        return headers, quantized

    def reconstruct(
        self, headers: Headers, quantized: Array, centres: Array, parents: Array, bases: Array, out: Array
    ) -> float:
        """Add each row's vector to its base, as in `reconstruct_rows`. Return the largest scale of a row's integers."""
        squares = squared_lengths(quantized)
        lengths, gains = np.sqrt(squares), headers.gains / (1 << self.version.gain_bits)
        scales = steps_of(headers.levels) * ((lengths + gains) / np.maximum(lengths, 1)) * self.shrink
        scales /= self._unit
        reconstruct_rows(self._rotate_back(quantized, squares), scales, centres, read_only(parents), bases, out)
        return float(scales.max(initial=0))

    @cached_property
    def _scaled_axes(self) -> Array:
        return self.axes * self.factors[:, None].astype(np.int16) if self.factors.size else self.axes

    @property
    def _unit(self) -> int:
        """The length of an axis along which the step is the row's own."""
        return (AXIS_LENGTH if self.axes.size else 1) * (UNIT_FACTOR if self.factors.size else 1)

    @cached_property
    def _inverse(self) -> Array:
        try:
            return np.linalg.inv(self._scaled_axes / self._unit)
        except np.linalg.LinAlgError:
            raise damage_error("their axes are not independent") from None

    def rotate(self, residuals: Array) -> Array:
        """Return the residuals in the coordinates of the axes, each over its factor."""
        return residuals @ self._inverse if self.axes.size else residuals

    @cached_property
    def _panels(self) -> Array:
        columns = np.ascontiguousarray(np.pad(self._scaled_axes.T, ((0, 0), (0, self.width % 2))))
        return read_only(pack_rows(columns.view(np.int32)))

    @cached_property
    def _int16_limit(self) -> float:
        """Up to this squared length a row fits int16, and by Cauchy-Schwarz every sum fits int32."""
        return (
            min(2.0**62 / max(float(np.square(self._scaled_axes.astype(np.float64)).sum(axis=0).max()), 1.0), 2.0**30)
            - 1
        )

    def _rotate_back(self, quantized: Array, squares: Array) -> Array:
        """Undo `rotate` in exact integer arithmetic. `squares` are the rows' squared lengths.

        If there are axes, the result is `_unit` times too large, and may be padded with spare rows and columns.
        """
        if not self.axes.size:
            return quantized
        out: Array = np.zeros((-(-len(quantized) // STRIP) * STRIP, len(self._panels) * PANEL), np.int32)
        inverse_rotate(quantized, self._panels, out)
        if len(large := np.flatnonzero(squares >= self._int16_limit)):
            out = out.astype(np.float64)  # Its sums stay below 2^53, so they are exact in any order.
            out[large, : self.width] = quantized[large].astype(np.float64) @ self._scaled_axes.astype(np.float64)
        return out


def cache_sized_spans(count: int, width: int) -> list[slice]:
    """Cut `count` rows into pieces that stay in the cache from one stage of coding to the next."""
    return spans(count, max(_NUMBERS_PER_SPAN // width, 256 if width <= 4096 else 1))


# base_level, base_size, shrink or else the number of centres, normalize, and whether there are axes.
_SETTINGS = {FIRST: struct.Struct("<iid??"), LATEST: struct.Struct("<iiI??")}


def byte_planes(array: Array, dtype: str) -> bytes:
    """Shuffle the bytes, all first bytes before all second ones, which zlib compresses better."""
    return (
        np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8).reshape(-1, np.dtype(dtype).itemsize).T.tobytes()
    )


def from_byte_planes(content: bytes, dtype: str) -> Array:
    planes = np.frombuffer(content, np.uint8).reshape(np.dtype(dtype).itemsize, -1)
    return np.ascontiguousarray(planes.T).view(dtype).reshape(-1).astype(dtype[1:])


def _serialize(codebook: Codebook) -> bytes:
    """Write the version, and then the codebook's parts end to end, little-endian and compressed with zlib."""
    centres = codebook.coded_centres
    settings = _SETTINGS[LATEST].pack(
        codebook.base_level, codebook.base_size, len(centres.lengths), codebook.normalize, codebook.axes.size > 0
    )
    parts = (
        (codebook.mean, "<f4"),
        (codebook.spectrum, "<i2"),
        (codebook.frequencies, "<u2"),
        (codebook.axes + 128, "<i2"),
        (codebook.factors, "<u1"),
        (centres.lengths, "<u4"),
        (centres.data, "<u1"),
    )
    return bytes([LATEST.number]) + zlib.compress(settings + b"".join(byte_planes(*part) for part in parts))


def restore_codebook(shared: Array, width: int) -> Codebook:
    """Undo `_serialize`. The kernels check no bounds, so all that they rely on is checked here."""
    stream, loaded_from = zlib.decompressobj(), shared.tobytes()
    version = LATEST if loaded_from[:1] == bytes([LATEST.number]) else FIRST  # No zlib stream starts with that byte.
    pending = loaded_from[version == LATEST :]

    def take(count: int) -> bytes:
        nonlocal pending
        require_memory(4 * count, "Its codebook", "Is the file damaged?")
        content, pending = stream.decompress(pending, count) if count else b"", stream.unconsumed_tail
        if len(content) != count:
            raise ValueError("its codebook is cut short")
        return content

    def part(dtype: str, *shape: int) -> Array:
        return from_byte_planes(take(np.dtype(dtype).itemsize * int(np.prod(shape))), dtype).reshape(shape)

    level, size, third, normalize, rotated = _SETTINGS[version].unpack(take(_SETTINGS[version].size))
    shrink, count = (third, 0) if version == FIRST else (1.0, third)
    mean, spectrum, frequencies = part("<f4", width), part("<i2", width), part("<u2", TABLES, SYMBOLS)
    axes = part("<i2", width, width) - 128 if rotated else np.empty((0, 0), np.int16)
    factors, lengths = part("<u1", len(axes) * (version != FIRST)), part("<u4", count)
    valid = (frequencies.sum(axis=1) == 1 << PRECISION).all() and frequencies[:, ESCAPE].all()
    valid = valid and ((factors >= 1) & (factors <= MAX_FACTOR)).all() and lengths.max(initial=0) <= longest_row(width)
    valid = valid and count & count - 1 == 0 and count <= 1 << MAX_CENTRE_BITS
    if not (valid and np.isfinite(mean).all() and 0 < shrink <= 1 and np.abs(axes).max(initial=0) <= AXIS_LENGTH):
        raise ValueError("its codebook has impossible values")
    require_memory(4 * count * width, "Its centres", "Is the file damaged?")
    centres = CodedCentres(part("<u1", int(lengths.sum())), lengths)
    return Codebook(
        mean, axes, factors, spectrum, frequencies, level, size, normalize, centres, version, shrink, loaded_from
    )
