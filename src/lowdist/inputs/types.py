"""Names for what users may pass. pandas, SciPy and Dask are known by their members, so none is imported."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol, TypeAlias

from numpy.typing import ArrayLike

Label: TypeAlias = Any  # Whatever the user calls a row: text, a number, a tuple.
Labels: TypeAlias = Sequence[Label]
LabelsInput: TypeAlias = Iterable[Label]


class SparseArray(Protocol):
    def tocsr(self) -> object: ...


class DataFrame(Protocol):
    @property
    def columns(self) -> object: ...


class DaskCollection(Protocol):
    def __dask_graph__(self) -> object: ...


ArrayInput: TypeAlias = ArrayLike | SparseArray | DataFrame | DaskCollection

# Inside the door, where a value is told apart by tests that a checker cannot follow, and these libraries have no types.
Unchecked: TypeAlias = Any  # Whatever the user passed, until its members have shown what it is.
PandasFrame: TypeAlias = Any
ScipySparse: TypeAlias = Any
ArrowColumn: TypeAlias = Any  # An array, chunked or not.
ArrowSchema: TypeAlias = Any
ArrowStream: TypeAlias = Any
ArrowTable: TypeAlias = Any  # Or one batch of a table.
ArrowType: TypeAlias = Any
# A two-dimensional ndarray of any real dtype and layout, or a float CSR array with sorted, distinct indices.
Rows: TypeAlias = Any
