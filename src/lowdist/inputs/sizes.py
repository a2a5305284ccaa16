"""The bytes that rows take as the user holds them, before any conversion."""

from lowdist.inputs.arrays import Rows
from lowdist.inputs.types import Unchecked
from lowdist.runtime import sparse


def stored_bytes(given: Unchecked, rows: Rows) -> int:
    """`rows` are `given` after `as_rows`. They stand in where that has no size of its own, as a list has not."""
    if sparse.issparse(rows) and not sparse.issparse(given):
        given = rows
    if not sparse.issparse(given):
        is_narrow = "float" in str(getattr(given, "dtype", "")) and hasattr(given, "nbytes")  # As bfloat16 is.
        return int(given.nbytes if is_narrow else rows.nbytes)
    if given.format == "coo":
        return int(given.data.nbytes + given.row.nbytes + given.col.nbytes)
    compressed = given if hasattr(given, "indptr") else given.tocsr()
    return int(compressed.data.nbytes + compressed.indices.nbytes + compressed.indptr.nbytes)
