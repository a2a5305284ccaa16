"""The saved form of the rows' lengths. They vary little, so Huffman coding about halves a byte for each."""

import zlib

import numpy as np

from lowdist.codecs.entropy.codebook import byte_planes, from_byte_planes
from lowdist.runtime.memory import Array, require_memory


def narrowed(lengths: Array) -> Array:
    return lengths.astype(np.min_scalar_type(lengths.max(initial=0)))


def pack_lengths(lengths: Array) -> Array:
    """Return a byte for each length, or else the byte planes of all as a raw deflate stream, of any other size."""
    lengths, stream = narrowed(lengths), zlib.compressobj(wbits=-15, strategy=zlib.Z_RLE)
    packed = stream.compress(byte_planes(lengths, f"<u{lengths.itemsize}")) + stream.flush()
    if lengths.itemsize == 1 and len(packed) >= len(lengths):
        return lengths
    return np.frombuffer(packed + bytes(len(packed) == len(lengths)), np.uint8)


def unpack_lengths(packed: Array, count: int) -> Array:
    """Undo `pack_lengths`, or raise `ValueError`."""
    if packed.shape == (count,):
        return packed
    require_memory(12 * count, "Its rows' lengths", "Is the file damaged?")
    stream = zlib.decompressobj(-15)
    try:
        content = stream.decompress(packed.tobytes(), 4 * count + 1)
    except zlib.error:
        content = b""
    if not stream.eof or len(content) not in (count, 2 * count, 4 * count):
        raise ValueError("its parts do not fit together")
    return from_byte_planes(content, f"<u{len(content) // count}")
