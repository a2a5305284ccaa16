"""A DISTANCES block: a square or either triangle, with or without its diagonal and its names."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from lowdist.formats.common.text import TextFile
from lowdist.formats.nexus.blocks import Block, Command, interleaved_rows, is_on, unquoted
from lowdist.formats.options import Content, ReadOptions, Square
from lowdist.inputs.distance_tables import empty_table
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import quoted


def read_distances(text: TextFile, block: Block, options: ReadOptions) -> Content:
    layout, matrix = block.settings("format"), block.named("matrix")[0]
    count = block.size(text, "ntax") or len(block.taxa)
    triangle = layout.get("triangle", "lower").lower()
    has_diagonal, has_labels = is_on(layout, "diagonal", True), is_on(layout, "labels", True)
    if triangle not in ("lower", "upper", "both"):
        raise text.fault(block.line, f"TRIANGLE must be lower, upper or both, not {quoted(triangle[:40])}")
    if not 0 < count <= len(matrix.body) or count * (count - 1) > len(matrix.body):
        raise text.fault(matrix.line, f"the matrix does not fit the {count:,} taxa that NTAX or a TAXA block gives")
    table = empty_table(count)
    given = np.ones(table.shape, np.bool_) if triangle == "both" else np.tri(count, dtype=np.bool_)
    given = given.T if triangle == "upper" else given
    np.fill_diagonal(given, has_diagonal)
    sizes = given.sum(axis=1).tolist()
    is_interleaved = is_on(layout, "interleave", False)
    if is_interleaved and not has_labels:
        raise text.fault(block.line, "an interleaved matrix needs its labels. Save it without INTERLEAVE")
    rows = _interleaved(matrix, count) if is_interleaved else _in_turn(matrix, sizes, has_labels)
    labels: list[str] = []
    for row, (line, name, words) in enumerate(rows):
        if row >= count:
            raise text.fault(line, f"more follows the {count:,} taxa than their FORMAT allows")
        if len(words) != sizes[row]:
            raise text.fault(line, f"row {row + 1} has {len(words):,} distances, where its FORMAT needs {sizes[row]:,}")
        table[row, given[row]] = _values(text, line, words, layout.get("missing", "?"))
        labels.append(name)
    if len(labels) < count:
        raise text.fault(matrix.line, f"the matrix ends after {len(labels):,} of {count:,} taxa")
    return Square(table, labels if has_labels else block.taxa if len(block.taxa) == count else None)


def _values(text: TextFile, line: int, words: list[str], missing: str) -> Array:
    values = np.array(text.numbers(line, ["0" if word == missing else word for word in words]))
    values[[at for at, word in enumerate(words) if word == missing]] = np.nan
    return values


def _in_turn(matrix: Command, sizes: list[int], has_labels: bool) -> Iterator[tuple[int, str, list[str]]]:
    """Line breaks mean nothing. Whatever is left over comes as a further row."""
    words = ((line, word) for line, row in matrix.rows() for word in row)
    for size in sizes:
        taken = list(islice(words, size + has_labels))
        if has_labels and not taken:
            return
        name = unquoted(taken[0][1]) if has_labels else ""
        yield taken[0][0] if taken else matrix.line, name, [word for _, word in taken[has_labels:]]
    for line, word in islice(words, 1):
        yield line, word, []


def _interleaved(matrix: Command, count: int) -> Iterator[tuple[int, str, list[str]]]:
    rows: dict[str, tuple[int, str, list[str]]] = {}
    for line, name, words in interleaved_rows(matrix, count):
        rows.setdefault(name, (line, name, []))[2].extend(words)
    return iter(rows.values())
