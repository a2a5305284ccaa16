"""The options that every reader takes, and the types that readers return."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypedDict

from lowdist.inputs.arrays import Rows
from lowdist.inputs.graphs.arcs import Arcs
from lowdist.inputs.tables.head import ColumnChoice, TableOptions
from lowdist.inputs.tables.pandas_metadata import RangeIndex
from lowdist.inputs.types import Labels
from lowdist.runtime.memory import Array
from lowdist.spaces.protocol import Space

# Given column positions, yields those columns for all rows, as Arrow tables or batches of any size.
Fetch: TypeAlias = Callable[[Sequence[int]], Iterator[Any]]


@dataclass(frozen=True)
class ReadOptions(TableOptions):
    """The options of `lowdist.read`, and a few internal ones. Where one is None, it is inferred."""

    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    key: str | None = None
    repair: bool = False
    transpose: bool = False
    is_normalized: bool = False  # The rows will be scaled to length 1.
    keeps_blanks: bool = False  # The cells of a sheet are fetched with any blanks around them.
    keeps_text: bool = False  # The cells of a sheet are fetched as text, even if they are numbers.
    as_bits: bool = False  # The rows are bits, which are to be packed.
    bit_count: int | None = None  # How many bits a row is expected to have.
    # pandas' index of each file, if it is one shard of several.
    shard_indexes: Mapping[Path, RangeIndex | None] | None = None


class ReadKeywords(TypedDict, total=False):
    """The types of the options of `lowdist.read`, whose docstring describes them."""

    format: str | None
    label: ColumnChoice | None
    columns: Sequence[ColumnChoice] | None
    header: bool | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    key: str | None
    length: ColumnChoice | None
    component: str | None
    repair: bool
    distance: str | None
    transpose: bool
    skip_invalid: bool
    norm: str | None
    normalize: bool


class Lines(NamedTuple):
    """The text of a file that has a row on each line."""

    suffix: str  # The usual one of its format.
    header: Sequence[str]
    records: Sequence[str]  # Skipped rows too.


class SourceTable(NamedTuple):
    """The table that rows came from, so that its other columns can be written beside their coordinates."""

    path: object
    names: Sequence[str]  # The names of all its columns; "" for one that has none.
    features: Sequence[int]
    label: int | None
    label_was_given: bool
    fetch: Fetch
    vector_column: str | None = None  # The column's name, if the features are one column of lists.
    value_type: str | None = None  # NumPy's name for the type that the features are stored in, if they share one.
    kept: Array | None = None  # The positions of the rows that were read, if some were skipped.
    is_label_joined: bool = False  # The labels are one more column, which joins the levels of pandas' index.
    metadata: Mapping[bytes, bytes] | None = None  # Of an Arrow schema.
    files: Mapping[Path, int] | None = None  # For rows that stay on a cluster, how many each file has.
    lines: Callable[[], Lines | None] | None = None  # Reads them, so that rows can be copied as they are.


class Origin(NamedTuple):
    """Where the vectors and the labels are in a file that is not a table, for messages: "the array 'X'"."""

    vectors: str = ""
    labels: str = ""


class Vectors(NamedTuple):
    """Rows of numbers as a reader returns them, before they are validated as points."""

    rows: Rows
    labels: Labels | None = None
    norm: str | None = None  # Set if the file declares its norm.
    names: Sequence[str] | None = None  # The column names.
    table: SourceTable | None = None
    origin: Origin = Origin()
    bits: int | None = None  # If the rows are bytes of packed bits, the number of those bits.
    stored: Array | None = None  # The rows of an array as they were before packing.

    def from_part(self, **parts: str) -> "Vectors":
        """Return a copy with these fields of `origin` replaced."""
        return self._replace(origin=self.origin._replace(**parts))


class Square(NamedTuple):
    """A table of distances, with NaN where the file gives none."""

    table: Rows
    labels: Labels | None = None


Content: TypeAlias = Vectors | Square | Arcs | Space
