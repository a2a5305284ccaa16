"""PHYLIP distance matrices. The file does not say its layout, so each is tried until one fits all of it."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from lowdist.formats.common.text import TextFile
from lowdist.formats.options import Content, ReadOptions, Square
from lowdist.inputs.distance_tables import empty_table
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import quoted

# The columns that row r of n gives: square, lower, upper, and both triangles with the diagonal.
_LAYOUTS: tuple[Callable[[int, int], range], ...] = (
    lambda r, n: range(n),
    lambda r, n: range(r),
    lambda r, n: range(r + 1, n),
    lambda r, n: range(r + 1),
    lambda r, n: range(r, n),
)


class _Misfit(Exception):
    """The arguments are how far the reading got, and the error to show if no other gets further."""


def read_phylip(path: Path, options: ReadOptions) -> Content:
    text = TextFile(path, options.encoding)
    lines = [(number, line.rstrip()) for number, line in enumerate(text.lines(), 1) if line.strip()]
    if not lines or len(lines[0][1].split()) != 1:
        raise InputError(f"{path} does not start with the number of taxa alone, as a PHYLIP distance matrix does.")
    (count,) = text.numbers(lines[0][0], lines[0][1].split(), int)
    if not 1 <= count < len(lines):
        raise text.fault(lines[0][0], f"{count:,} taxa are announced, but {len(lines) - 1:,} lines follow")
    misfits = []
    for strict in (False, True):  # Relaxed first: long names may be alike in their first ten letters.
        for layout in _LAYOUTS:
            try:
                return _fit(text, lines[1:], count, layout, strict)
            except _Misfit as misfit:
                misfits.append(misfit.args)
    raise max(misfits, key=lambda misfit: misfit[0])[1]


def _fit(
    text: TextFile, lines: list[tuple[int, str]], count: int, layout: Callable[[int, int], range], strict: bool
) -> Square:
    labels, rows, at = [], [], 0
    for row in range(count):
        if at == len(lines):
            raise _Misfit(row, InputError(f"{text.path} ends after {row:,} of {count:,} taxa."))
        number, line = lines[at]
        name, words = (line[:10].strip(), line[10:].split()) if strict else (line.split()[0], line.split()[1:])
        columns, at = layout(row, count), at + 1
        try:
            values = text.numbers(number, words)
            while len(values) < len(columns) and at < len(lines) and lines[at][1].lstrip()[0] in "0123456789.+-":
                values += text.numbers(lines[at][0], lines[at][1].split())
                at += 1
        except InputError as error:
            raise _Misfit(row, error) from None
        if len(values) != len(columns) or not name:
            raise _Misfit(
                row,
                text.fault(number, f"{quoted(name)} has {len(values):,} distances, where {len(columns):,} would fit"),
            )
        if row in columns and values[row - columns.start]:
            raise _Misfit(row + 0.5, text.fault(number, f"the distance from {quoted(name)} to itself is not 0"))
        labels.append(name)
        rows.append(np.array(values))
    if at < len(lines):
        raise _Misfit(count, text.fault(lines[at][0], f"more follows the {count:,} taxa; keep one matrix in a file"))
    table = empty_table(count)
    for row, distances in enumerate(rows):
        table[row, layout(row, count)] = distances
    return Square(table, labels)
