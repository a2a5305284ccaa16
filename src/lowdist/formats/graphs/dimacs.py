"""DIMACS: a line that announces the sizes, then one line an edge."""

from pathlib import Path

from lowdist.formats.common.text import TextFile
from lowdist.formats.graphs.numbered_nodes import ArcCollector
from lowdist.formats.options import Content, ReadOptions
from lowdist.runtime.errors import InputError


def read_dimacs(path: Path, options: ReadOptions) -> Content:
    text, found, claimed = TextFile(path, options.encoding), None, 0
    for line, content in text.numbered(("c", "%", "#")):
        mark, *words = content.split()
        if mark == "p" and found is None and len(words) == 3:
            count, claimed = text.numbers(line, words[1:], int)
            found = ArcCollector(text, line, count)
        elif mark in ("a", "e") and found and len(words) in (2, 3):
            u, v = text.numbers(line, words[:2], int)
            (length,) = text.numbers(line, words[2:] or ["1"])
            found.add(line, u, v, length)
        elif mark != "n" or found is None:
            raise text.fault(
                line, "expected " + ("'a FROM TO LENGTH' or 'e FROM TO'" if found else "'p TYPE NODES EDGES'")
            )
    if found is None:
        raise InputError(f"{path} has no line 'p TYPE NODES EDGES'.")
    if claimed not in (len(found.lines), 2 * len(found.lines), len(found.lines) / 2):  # Some count both directions.
        raise text.fault(found.header_line, f"{claimed:,} edges are announced, but the file has {len(found.lines):,}")
    return found.arcs()
