"""Sparse rows as kernels take them."""

from typing import NamedTuple

from lowdist.runtime.memory import Array


class Csr(NamedTuple):
    """Row r has the entries from `starts[r]` up to `starts[r + 1]`."""

    starts: Array
    columns: Array
    values: Array
