"""The usual names of an edge's columns."""

import re
from collections.abc import Sequence

_NODE = r"[_ ]?(node)?[_ ]?(id)?"
TAIL = re.compile(rf"(source|src|from|u|start|origin|parent|head){_NODE}|(node|id|vertex)_?[1a]", re.IGNORECASE)
HEAD = re.compile(rf"(target|dst|dest|destination|to|v|end|child|tail){_NODE}|(node|id|vertex)_?[2b]", re.IGNORECASE)
LENGTH = re.compile(r"(length|len|distance|dist|weight|w|cost|km|miles)([_ ].*)?", re.IGNORECASE)


def matching(pattern: re.Pattern[str], names: Sequence[str] | None) -> list[int]:
    return [c for c, name in enumerate(names or ()) if pattern.fullmatch(name)]


def names_edges(names: Sequence[str] | None) -> bool:
    """u and v also name features, so among many columns they are not enough."""
    return bool(names and matching(TAIL, names) and matching(HEAD, names) and (len(names) <= 4 or "u" not in names))
