"""What a column holds, in a table whose columns have types of their own."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from lowdist.inputs.tables.head import Column, Holds
from lowdist.inputs.tables.names import HEAD, TAIL, ends_in_id, names_a_row
from lowdist.inputs.tables.vector_text import are_vectors
from lowdist.runtime.memory import Array

LEADING = 5  # Columns that may be ids or nodes whatever they are called.
_NUMERAL = re.compile(r"[-+]?((0|[1-9][0-9]*)([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")


def text_column(name: str, cells: Sequence[str], is_index: bool = False) -> Column:
    """Whole numbers that were stored as text are codes. With fractions or a stray word, they failed to be parsed."""
    if not is_index and are_vectors(name, cells):
        return Column(name, Holds.VECTORS)
    numerals = [cell for cell in cells if _NUMERAL.fullmatch(cell.strip())]
    are_codes = len(numerals) == sum(map(bool, cells)) and all(cell.strip().isdecimal() for cell in numerals)
    are_numerals = 2 * len(numerals) > len(cells) and not (are_codes or is_index or names_a_row(name))
    return Column(name, Holds.NUMERALS if are_numerals else Holds.TEXT, cells, is_index)


def may_be_names(at: int, name: str) -> bool:
    """Only such numeric columns need their cells looked at, which spares a wide table the time."""
    return at < LEADING or names_a_row(name) or ends_in_id(name) or bool(TAIL.fullmatch(name) or HEAD.fullmatch(name))


def number_column(at: int, name: str, first: Callable[[], Array], is_index: bool = False) -> Column:
    """Floats count as whole numbers if they are, as pandas makes floats of ids beside one gap."""
    if is_index or may_be_names(at, name):
        numbers = first()
        if numbers.dtype.kind in "iu" or (np.rint(numbers) == numbers)[np.isfinite(numbers)].all():
            return Column(
                name, Holds.WHOLE, [f"{x:.0f}" if isinstance(x, float) else str(x) for x in numbers.tolist()], is_index
            )
    return Column(name, Holds.REAL, (), is_index)
