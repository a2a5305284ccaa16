"""What a column holds, in a table whose columns have types of their own."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from lowdist.inputs.tables.coded_cells import code_of
from lowdist.inputs.tables.head import Column, Holds
from lowdist.inputs.tables.names import HEAD, ROW_NAME, TAIL, ends_in_id, names_a_row
from lowdist.inputs.tables.vector_text import are_vectors
from lowdist.inputs.types import Unchecked
from lowdist.runtime.memory import Array

LEADING = 5  # Columns that may be ids or nodes whatever they are called.
_STARTS_RUN = re.compile(r"(.*[^0-9])?0*1([^0-9].*)?")  # Its type stands for that of a run of numbered columns.
_NUMERAL = re.compile(r"[-+]?((0|[1-9][0-9]*)([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")


def text_column(name: str, cells: Sequence[str], is_index: bool = False) -> Column:
    """Whole numbers that were stored as text are codes. With fractions or a stray word, they failed to be parsed."""
    column = Column(name, Holds.TEXT, cells, is_index)
    if not is_index and (column := with_vectors(column, cells)).holds is Holds.VECTORS:
        return column
    numerals = [cell for cell in cells if _NUMERAL.fullmatch(cell.strip())]
    are_codes = len(numerals) == sum(map(bool, cells)) and all(cell.strip().isdecimal() for cell in numerals)
    are_numerals = 2 * len(numerals) > len(cells) and not (are_codes or is_index or names_a_row(name))
    return Column(name, Holds.NUMERALS, cells, is_index) if are_numerals else column


def with_vectors(column: Column, cells: Sequence[Unchecked]) -> Column:
    """A column of text, bytes or objects, with what its first cells show of vectors."""
    if column.holds is Holds.TEXT and (ROW_NAME.fullmatch(column.name) or column.name.lower() == "id"):
        return column  # A label may look like anything.
    code = code_of(column.name, cells)
    if code and code.is_readable:
        return Column(column.name, Holds.VECTORS, code=code)
    if column.holds is Holds.TEXT and are_vectors(column.name, cells):
        return Column(column.name, Holds.VECTORS)
    return column._replace(code=code)


def may_be_names(at: int, name: str) -> bool:
    """Only such numeric columns need their cells looked at, which spares a wide table the time."""
    is_end = TAIL.fullmatch(name) or HEAD.fullmatch(name)
    return at < LEADING or names_a_row(name) or ends_in_id(name) or bool(is_end or _STARTS_RUN.fullmatch(name))


def number_column(at: int, name: str, first: Callable[[], Array], is_index: bool = False) -> Column:
    """Floats count as whole numbers if they are, as pandas makes floats of ids beside one gap."""
    if is_index or may_be_names(at, name):
        numbers = first()
        if numbers.dtype.kind in "iu" or (np.rint(numbers) == numbers)[np.isfinite(numbers)].all():
            return Column(
                name, Holds.WHOLE, [f"{x:.0f}" if isinstance(x, float) else str(x) for x in numbers.tolist()], is_index
            )
    return Column(name, Holds.REAL, (), is_index)
