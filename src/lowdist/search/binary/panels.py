"""Signatures of rows of bits, and their arrangement in panels."""

import numpy as np

from lowdist.runtime.memory import Array, aligned_zeros
from lowdist.search.binary._kernels import BitQueries, Panels, fill_buckets, fold_rows
from lowdist.simd.panels import PANEL

_SAMPLE = 1024
_SIGNATURE_BITS = 4  # For each set bit of the average row. With fewer, many differences would cancel.


def signature_width(rows: Array) -> int:
    """Return the words of a signature. Unless folding at least halves the rows, they are their own signatures."""
    set_bits = np.bitwise_count(rows[:: max(len(rows) // _SAMPLE, 1)]).sum(axis=1).mean()
    width = int(_SIGNATURE_BITS * set_bits) // 64 + 1
    return width if 2 * width <= rows.shape[1] else int(rows.shape[1])


def with_signatures(rows: Array, width: int) -> BitQueries:
    signatures, counts = np.empty((len(rows), width), np.uint64), np.empty(len(rows), np.int32)
    fold_rows(rows, signatures, counts)
    return BitQueries(rows, signatures, counts)


def sort_into_panels(signed: BitQueries, buckets: Array, count: int) -> tuple[Panels, Array]:
    """Order the rows by their buckets, of which there are `count`. Also return the slot at which each starts."""
    size, width = signed.signatures.shape
    starts, order = np.zeros(count + 2, np.int32), np.empty(size, np.int32)
    signatures = aligned_zeros((-(-size // PANEL), width, PANEL), "u8")
    fill_buckets(buckets, signed.signatures, starts, order, signatures)
    return Panels(signed.rows, order, signatures), starts[:-1]
