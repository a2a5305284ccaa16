"""The bytes that rows take as the user holds them, before any conversion."""

from scipy import sparse

from lowdist.inputs.arrays import Rows
from lowdist.inputs.types import Unchecked


def stored_bytes(given: Unchecked, rows: Rows) -> int:
    """`rows` are `given` after `as_rows`. They stand in where that has no size of its own, as a list has not."""
    if hasattr(given, "iloc"):
        return int(given.memory_usage(index=False).sum())
    if not sparse.issparse(given):
        return int(rows.nbytes)
    if given.format == "coo":
        return int(given.data.nbytes + given.row.nbytes + given.col.nbytes)
    compressed = given if hasattr(given, "indptr") else given.tocsr()
    return int(compressed.data.nbytes + compressed.indices.nbytes + compressed.indptr.nbytes)
