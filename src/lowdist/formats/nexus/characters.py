"""A DATA or CHARACTERS block: an alignment, or continuous measurements, a row for each taxon."""

import re
from collections.abc import Iterator

import numpy as np

from lowdist.formats.common.columns import selected_with_labels
from lowdist.formats.common.text import TextFile
from lowdist.formats.nexus.blocks import Block, Command, interleaved_rows, is_on, unquoted
from lowdist.formats.options import Content, ReadOptions
from lowdist.formats.strings.sequences import sequence_objects
from lowdist.runtime.notices import counted, note, quoted

_SEVERAL_STATES = re.compile(r"\([^(){}]*\)|\{[^(){}]*\}")


def is_continuous(block: Block) -> bool:
    return block.settings("format").get("datatype", "").lower() == "continuous"


def read_characters(text: TextFile, block: Block, options: ReadOptions) -> Content:
    layout, numeric = block.settings("format"), is_continuous(block)
    for key, default in {"transpose": False, "labels": True, "tokens": numeric}.items():
        if is_on(layout, key, default) != default:
            raise text.fault(block.line, f"lowdist does not read {'NO' * default}{key.upper()}. Convert it to FASTA")
    names, lines, rows = _rows(text, block, numeric, is_on(layout, "interleave", False))
    if numeric:
        values = np.array([text.numbers(line, row) for line, row in zip(lines, rows, strict=True)])
        return selected_with_labels(text.path, values, names, options)
    sequences = ["".join(row) for row in rows]
    match = layout.get("matchchar", "." if "." not in sequences[0] else "")
    sequences = [_spelt_out(sequence, sequences[0], match) for sequence in sequences]
    if len(gap := layout.get("gap", "-")) == 1:
        sequences = [sequence.replace(gap, "-") for sequence in sequences]
    keep_case = is_on(layout, "respectcase", False)
    return sequence_objects(text.path, names, sequences, options.distance, is_aligned=True, keep_case=keep_case)


def _spelt_out(sequence: str, first: str, match: str) -> str:
    if not match or match not in sequence:
        return sequence
    return "".join(above if letter == match else letter for letter, above in zip(sequence, first, strict=True))


def _in_turn(matrix: Command, width: int, numeric: bool) -> Iterator[tuple[int, str, list[str]]]:
    """Line breaks mean nothing: a taxon ends after `width` characters."""
    words = ((line, word) for line, row in matrix.rows() for word in row)
    for line, label in words:
        taken, size, is_open = [], 0, False
        for _, word in words:
            taken.append(word)
            if numeric:
                size += 1
            else:  # Blanks may stand among the states in brackets, which are one character.
                closed = _SEVERAL_STATES.sub("?", ("{" if "}" in word else "(") * is_open + word)
                outside, *inside = re.split(r"[({]", closed, maxsplit=1)
                size, is_open = size + len(outside), bool(inside)
            if size >= width and not is_open:
                break
        yield line, unquoted(label), taken


def _rows(
    text: TextFile, block: Block, numeric: bool, is_interleaved: bool
) -> tuple[list[str], list[int], list[list[str]]]:
    """Each taxon's name, first line, and numbers or pieces of sequence."""
    matrix, width = block.named("matrix")[0], block.size(text, "nchar")
    if width is None or width < 1:
        raise text.fault(block.line, "this block has no DIMENSIONS NCHAR")
    rows: dict[str, list[str]] = {}
    sizes: dict[str, int] = {}
    lines, uncertain, count = [], 0, block.size(text, "ntax")
    pieces = interleaved_rows(matrix, count or len(block.taxa)) if is_interleaved else _in_turn(matrix, width, numeric)
    for line, name, words in pieces:
        if name not in rows:
            rows[name], sizes[name] = [], 0
            lines.append(line)
        if not numeric:
            letters, several = _SEVERAL_STATES.subn("?", "".join(words))
            words, uncertain = [letters], uncertain + several
        rows[name] += words
        sizes[name] += len(words if numeric else words[0])
    for line, (name, size) in zip(lines, sizes.items(), strict=True):
        if size != width:
            raise text.fault(line, f"{quoted(name[:60])} has {size:,} characters, but NCHAR is {width:,}")
    if not rows or count not in (None, len(rows)):
        raise text.fault(matrix.line, f"the matrix has {len(rows):,} taxa, but NTAX is {count}")
    if uncertain:
        note(f"{text.path}: took {counted(uncertain, 'character')} with several states as '?'.")
    return list(rows), lines, list(rows.values())
