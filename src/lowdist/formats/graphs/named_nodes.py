"""What GML and GraphML share: nodes declared by name, and edges with attributes."""

from pathlib import Path

from lowdist.formats.options import ReadOptions
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import quoted

DEEPEST = 200


def length_attribute(options: ReadOptions) -> str | None:
    return None if options.length is None else str(options.length)


def distinct_nodes(path: Path, nodes: list[str]) -> list[str]:
    seen = set()
    for node in nodes:
        if node in seen:
            raise InputError(f"{path} declares the node {quoted(node)} twice.")
        seen.add(node)
    return nodes
