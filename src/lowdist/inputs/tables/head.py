"""A table as its meaning is decided from it: each column's name, type and first cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

Choice: TypeAlias = int | str  # A column's position from 0, or its name.

HEAD_LENGTH = 1000  # Rows of a typed table that are looked at: more misjudges fewer, and delays all.


class Holds(Enum):
    WHOLE = auto()
    REAL = auto()
    TEXT = auto()
    NUMERALS = auto()  # Text that was surely meant as numbers.
    VECTORS = auto()
    OTHER = auto()


class Code(NamedTuple):
    """Cells that look like vectors, but are no plain lists of numbers."""

    form: str  # As a message names it.
    is_sure: bool  # Otherwise they may as well be ids or documents.
    is_readable: bool = False


NESTED_NUMBERS = Code("numbers inside records, or in lists that differ in length", is_sure=False)
MANY_NUMBERS = "many numbers in a form that lowdist does not read"


class Column(NamedTuple):
    name: str  # Empty if it has none.
    holds: Holds
    cells: Sequence[str] = ()  # The first ones, for whole numbers and text.
    is_index: bool = False  # Of a data frame.
    code: Code | None = None

    @property
    def is_numeric(self) -> bool:
        return self.holds in (Holds.WHOLE, Holds.REAL)

    @property
    def could_name_nodes(self) -> bool:
        return self.holds in (Holds.WHOLE, Holds.TEXT)

    @property
    def is_distinct(self) -> bool:
        return self.could_name_nodes and len(set(self.cells)) == len(self.cells)


class Head(NamedTuple):
    source: str  # What messages call the table.
    columns: list[Column]
    is_named: bool = True
    in_memory: bool = False  # Then there are no reading options to point to.

    @property
    def names(self) -> list[str] | None:
        return [column.name for column in self.columns] if self.is_named else None


@dataclass(frozen=True)
class TableOptions:
    """None leaves the choice to the reader."""

    kind: str | None = None
    label: Choice | None = None
    columns: Sequence[Choice] | None = None
    length: Choice | None = None
    component: str | None = None
    distance: str | None = None
    skip_invalid: bool = False
    is_unlabelled: bool = False  # No column gives labels, whatever it is called.
    graph_expected: bool = False  # Set by commands for which a table of node numbers is most likely edges.
