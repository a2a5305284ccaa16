"""PHYLIP distance matrices. The file does not say its layout, so each is tried until one fits all of it."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import numpy as np

from lowdist.formats.common.text import TextFile
from lowdist.formats.options import Content, ReadOptions, Square
from lowdist.inputs.distance_tables import empty_table, similarities_error
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import note, quoted

# The columns that row r of n gives: square, lower, upper, and both triangles with the diagonal.
_LAYOUTS: tuple[Callable[[int, int], range], ...] = (
    lambda r, n: range(n),
    lambda r, n: range(r),
    lambda r, n: range(r + 1, n),
    lambda r, n: range(r + 1),
    lambda r, n: range(r, n),
)
_Split: TypeAlias = Callable[[str], tuple[str, list[str]]]  # A line into its name and its other words.
_LEAST_IDENTITY = 70  # Programs for average nucleotide identity report nothing much lower.


class _Misfit(Exception):
    """The arguments are how far the reading got, and the error to show if no other gets further."""


def _relaxed(line: str) -> tuple[str, list[str]]:
    name, *words = line.split()
    return name, words


def _strict(line: str) -> tuple[str, list[str]]:
    return line[:10].strip(), line[10:].split()


def _at_a_tab(line: str) -> tuple[str, list[str]]:
    """Mash's names may have blanks."""
    name, _, rest = line.partition("\t")
    return name.strip(), rest.split()


def read_phylip(path: Path, options: ReadOptions) -> Content:
    text = TextFile(path, options.encoding)
    lines = [(number, line.rstrip()) for number, line in enumerate(text.lines(), 1) if line.strip()]
    if lines and re.match(r"\s*\d+\s+\d+(\s|$)", lines[0][1]):
        raise InputError(
            f"{path} starts with two sizes, so it looks like PHYLIP sequences, not distances. Convert them to FASTA."
        )
    if not lines or len(lines[0][1].split()) != 1:
        raise InputError(f"{path} does not start with the number of taxa alone, as a PHYLIP distance matrix does.")
    (count,) = text.numbers(lines[0][0], lines[0][1].split(), int)
    if not 1 <= count < len(lines):
        raise text.fault(lines[0][0], f"{count:,} taxa are announced, but {len(lines) - 1:,} lines follow")
    misfits = []
    for split in (_relaxed, _strict, _at_a_tab):  # Relaxed first: long names may be alike in their first ten letters.
        for layout in _LAYOUTS:
            try:
                return _fit(text, lines[1:], count, layout, split)
            except _Misfit as misfit:
                misfits.append(misfit.args)
    raise max(misfits, key=lambda misfit: misfit[0])[1]


def _fit(
    text: TextFile, lines: list[tuple[int, str]], count: int, layout: Callable[[int, int], range], split: _Split
) -> Square:
    rows: list[Array] = []
    labels, at = [], 0
    for row in range(count):
        if at == len(lines):
            raise _Misfit(row, InputError(f"{text.path} ends after {row:,} of {count:,} taxa."))
        number, line = lines[at]
        name, words = split(line)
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
        own = values[row - columns.start] if row in columns else 0
        if own and (own not in (1, 100) or (row and rows[0][0] != own)):
            raise _Misfit(row + 0.5, text.fault(number, f"the distance from {quoted(name)} to itself is not 0"))
        labels.append(name)
        rows.append(np.array(values))
    if at < len(lines):
        raise _Misfit(count, text.fault(lines[at][0], f"more follows the {count:,} taxa; keep one matrix in a file"))
    table = empty_table(count)
    for row, distances in enumerate(rows):
        table[row, layout(row, count)] = distances
    diagonal = np.nan_to_num(table.diagonal())
    if diagonal.any():
        fault = similarities_error(diagonal, text.path)
        raise _Misfit(
            count + 1 if fault else 0.5,
            fault or text.fault(lines[0][0], f"the distance from {quoted(labels[0])} to itself is not 0"),
        )
    if count > 2 and np.isnan(table[0, 0]) and _LEAST_IDENTITY <= np.nanmin(table) <= np.nanmax(table) <= 100:
        note(
            f"{text.path} was read as distances, but all are between {_LEAST_IDENTITY} and 100. If they are percent "
            "identities, convert them by 100 - s."
        )
    return Square(table, labels)
