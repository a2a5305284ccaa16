"""The format of compressed rows, spelt out in plain Python, and files that must decode to the same bits for ever."""

import hashlib
import io
import json
import math
import struct
import zipfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import lowdist
from lowdist.codecs.entropy.codec import EntropyCodec
from lowdist.codecs.entropy.layout import OCTAVE_STEPS
from lowdist.codecs.entropy.lengths import pack_lengths, unpack_lengths
from lowdist.compression.compressed import data_of

FOLDER = Path(__file__).parents[1] / "frozen" / "compressed"
DIGESTS = json.loads((FOLDER / "digests.json").read_text())
NEXT_STATE = {
    1: [(0, 2), (7, 5), (1, 3), (6, 4), (2, 0), (5, 7), (3, 1), (4, 6)],
    2: [(state // 2 ^ 33 * (state % 2), state // 2 ^ 33 * (state % 2) ^ 10) for state in range(64)],
}


class Reader:
    def __init__(self, content, tables):
        self.content, self.tables, self.state = list(content), tables, 0
        self.refill()

    def refill(self):
        while self.state < 2**23 and self.content:
            self.state = self.state * 256 + self.content.pop(0)

    def bits(self, count):
        value = 0
        for done in range(0, count, 12):
            self.state, part = divmod(self.state, 2 ** min(12, count - done))
            value += part << done
            self.refill()
        return value

    def varint(self):
        length = self.bits(5)
        return 2**length + self.bits(length) - 1

    def number(self, table, shift=0):
        (whole, slot), symbol = divmod(self.state, 4096), 0
        while slot >= self.tables[table][symbol]:
            slot, symbol = slot - self.tables[table][symbol], symbol + 1
        self.state = whole * self.tables[table][symbol] + slot
        self.refill()
        if symbol < 31:
            return (symbol - 15) * 2**shift + self.bits(shift)
        half, odd = divmod(self.varint(), 2)
        return (-half - 1 if odd else half) * 2**shift + self.bits(shift)


def from_planes(content, dtype):
    return np.frombuffer(content, np.uint8).reshape(int(dtype[2]), -1).T.copy().view(dtype).ravel()


def decode_in_python(path):
    with zipfile.ZipFile(path) as file:
        parameters = json.loads(file.read("header.json"))["parameters"]
        shared, lengths, data = (
            np.load(io.BytesIO(file.read(f"{name}.npy"))) for name in ("shared", "lengths", "codes")
        )
    (count, width), version = parameters["shape"], parameters["codec"]
    stream = io.BytesIO(zlib.decompress(shared[version - 1 :]))
    if version == 1:
        base_level, base_size, shrink, normalize, rotated = struct.unpack("<iid??", stream.read(18))
    else:
        (base_level, base_size, centre_count, normalize, rotated), shrink = struct.unpack("<iiI??", stream.read(14)), 1

    def part(dtype, *shape):
        return from_planes(stream.read(int(dtype[2]) * math.prod(shape)), dtype).reshape(shape)

    def split(data, lengths):
        return [Reader(own.tolist(), tables) for own in np.split(data, np.cumsum(lengths, dtype=int))[:-1]]

    mean, spectrum, tables = part("<f4", width).tolist(), part("<i2", width).tolist(), part("<u2", 59, 32).tolist()
    axes = part("<i2", width, width).astype(object) - 128 if rotated else np.eye(width, dtype=object)
    unit = 1024 if rotated else 1
    if version == 2 and rotated:
        axes, unit = axes * part("<u1", width, 1).astype(object), 16 * unit

    def add_vector(reader, base):
        level = base_level + reader.number(55, 1)
        tilt = (0, 2, 4, 6, 7, 8, 9, 10)[reader.number(56)]
        offset = base_size + reader.number(57) - level // 2
        gain, state, quantized = reader.number(58) if version == 1 else reader.number(58, 1) / 4, 0, []
        for spread in spectrum:
            size = (tilt * spread + 4) // 8 + offset
            table, shift = (max(size, -12) + 12, 0) if size <= 10 else (23 + (size - 7) % 4, min((size - 7) // 4, 28))
            index = reader.number(2 * table + state % 2, shift)
            quantized.append(2 * index - state % 2 * ((index > 0) - (index < 0)))
            state = NEXT_STATE[version][state][index % 2]
        square = 0.0
        for multiple in quantized:
            square += float(multiple) ** 2
        step, length = math.ldexp(OCTAVE_STEPS[level % 8], level // 8), math.sqrt(square)
        factor = step * ((length + gain) / max(length, 1)) * shrink / unit
        return np.float32(
            [own + factor * whole for own, whole in zip(base, np.array(quantized, object) @ axes, strict=True)]
        ).tolist()

    centres = [mean]
    if version == 2 and centre_count:
        sizes = part("<u4", centre_count)
        centres = [add_vector(own, mean) for own in split(part("<u1", sum(sizes)), sizes) if own.number(54) == 0]
    if version == 2 and len(lengths) != count:
        planes = zlib.decompressobj(-15).decompress(lengths)
        lengths = from_planes(planes, f"<u{len(planes) // count}")
    readers, kinds = split(data, lengths), set()

    @cache
    def row(position):
        reader = readers[position]
        kinds.add(kind := reader.number(54))
        if kind == 3:
            return np.array([reader.bits(32) for _ in range(width)], np.uint32).view(np.float32).tolist()
        base = row(reader.varint()) if kind else centres[reader.bits(len(centres).bit_length() - 1)]
        if kind == 2:
            return base
        out = add_vector(reader, base)
        if normalize:
            largest, total = max(map(abs, out)), 0.0
            for value in out:
                total += (value / largest) ** 2
            out = np.float32([value / largest * (1 / math.sqrt(total)) for value in out]).tolist()
        return out

    return np.float32([row(position) for position in range(count)]), kinds


def test_the_octave_is_right():
    assert pytest.approx([2 ** (at / 8) for at in range(8)], rel=3e-16) == OCTAVE_STEPS


@pytest.mark.parametrize("name", DIGESTS)
def test_a_saved_file_decodes_to_the_same_bits(name):
    assert hashlib.sha256(lowdist.load(FOLDER / name).decode().astype("<f4").tobytes()).hexdigest() == DIGESTS[name]


@pytest.mark.parametrize("version", [1, 2])
def test_the_kernels_follow_the_format(version):
    seen = set()
    for name in set(DIGESTS) - {"plain.lowdist"}:
        if name.startswith("2-") == (version == 2):
            rows, kinds = decode_in_python(FOLDER / name)
            assert (rows == lowdist.load(FOLDER / name).decode()).all()
            seen |= kinds
    assert seen == {0, 1, 2, 3}


@pytest.mark.parametrize("name", ["turned.lowdist", "2-centres.lowdist"])
def test_added_rows_keep_the_version_of_their_file(name, tmp_path, rng):
    small = lowdist.load(FOLDER / name)
    before = small.decode()
    new = before[:40] + 0.5 * (before[40:80] - before[80:120])
    small.add(new)
    small.save(tmp_path / name)
    rows = decode_in_python(tmp_path / name)[0]
    assert data_of(lowdist.load(tmp_path / name)).codec.version == 1 + name.startswith("2-")
    assert (rows == small.decode()).all() and (rows[: len(before)] == before).all()
    assert np.linalg.norm(rows[len(before) :] - new) < 0.3 * np.linalg.norm(new - new.mean(axis=0))


@pytest.mark.parametrize("lengths", [[7], [3, 300], [9] * 500, [70_000, 1, 2], range(256), [256] * 11, [0] * 5])
def test_lengths_come_back_and_never_take_more_than_a_few_bytes_extra(lengths):
    lengths = np.array(lengths)
    packed = pack_lengths(lengths)
    assert (unpack_lengths(packed, len(lengths)) == lengths).all()
    assert packed.nbytes <= (len(lengths) if lengths.max() < 256 else 4 * len(lengths) + 6)


def test_a_damaged_codebook_is_refused_or_gives_rows(rng):
    arrays = data_of(small := lowdist.load(FOLDER / "2-centres.lowdist")).codec.to_arrays()
    content = zlib.decompress(arrays["shared"][1:])
    for at in [*range(14), *rng.integers(len(content) - 3000, len(content), 100)]:
        damaged = bytearray(content)
        damaged[at] ^= 1 << rng.integers(8)
        shared = np.frombuffer(b"\2" + zlib.compress(damaged), np.uint8)
        with suppress(ValueError), np.errstate(all="ignore"):  # An InputError is one.
            codec = EntropyCodec.from_arrays(arrays | {"shared": shared}, len(small), small.dim)
            assert np.isfinite(codec.decode(np.arange(50))).all()


@pytest.mark.parametrize("name", ["turned.lowdist", "cosine.lowdist", "2-centres.lowdist"])
def test_any_bytes_give_a_row_or_our_own_error(name, rng):
    codebook = data_of(lowdist.load(FOLDER / name)).codec.codebook
    for _ in range(300):
        lengths = rng.integers(0, 40, 3)
        codes = EntropyCodec.from_bytes(codebook, rng.integers(256, size=lengths.sum(), dtype=np.uint8), lengths)
        try:
            assert codes.decode(np.arange(3)).shape == (3, codebook.width)
        except lowdist.InputError as error:
            assert "damaged" in str(error)
