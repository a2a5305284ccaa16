"""A list in JSON text whose elements are read one at a time. Elements are separated by a comma and one space."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from lowdist.runtime.memory import Array

_SEPARATOR = 2
_BYTES_AT_ONCE = 1 << 17


def element_starts(text: Array) -> Array:
    """Return where each element starts in the bytes of a list, and last where one more would. Nothing is parsed."""
    if text.dtype != np.uint8 or text.ndim != 1 or len(text) < 2 or bytes(text[[0, -1]]) != b"[]":
        raise ValueError("its labels are not a list")
    if len(text) == 2:
        return np.array([1])
    parts, start, quotes, depth = [np.array([1])], 0, 0, 0
    while start < len(text):
        stop = start + _BYTES_AT_ONCE
        while stop < len(text) and text[stop - 1] == ord("\\"):  # An escape must stay in one block.
            stop += 1
        commas, quotes, depth = _separators(text[start:stop].tobytes(), quotes, depth)
        if (text[start + commas + 1] != ord(" ")).any():
            raise ValueError("its labels are not laid out as lowdist writes them")
        parts.append(start + commas + _SEPARATOR)
        start = stop
    return np.concatenate([*parts, [len(text) - 1 + _SEPARATOR]])


def _separators(block: bytes, earlier_quotes: int, depth: int) -> tuple[Array, int, int]:
    """Return the places of the outer list's commas in a block, and the count of quotes and the depth at its end."""
    plain = np.frombuffer(block.replace(b"\\\\", b"__").replace(b'\\"', b"__"), np.uint8)
    quotes = np.flatnonzero(plain == ord('"'))

    def outside_text(letters: bytes) -> Array:
        places = np.sort(np.concatenate([np.flatnonzero(plain == letter) for letter in letters]), kind="stable")
        return places[(earlier_quotes + quotes.searchsorted(places)) % 2 == 0]

    commas, opening, closing = map(outside_text, (b",", b"[{", b"]}"))
    commas = commas[depth + opening.searchsorted(commas) - closing.searchsorted(commas) == 1]
    return commas, earlier_quotes + len(quotes), depth + len(opening) - len(closing)


def joined_elements(blocks: Iterable[list[Any]]) -> tuple[Array, Array]:
    """Return the UTF-8 of one list of all the blocks' elements, and its `element_starts`."""
    parts, starts, size = [], [np.array([1])], 0
    for block in filter(None, blocks):
        text = json.dumps(block, ensure_ascii=False).encode(errors="surrogatepass")
        starts.append(size + element_starts(np.frombuffer(text, np.uint8))[1:])
        parts.append(text[1:-1])
        size += len(text)
    return np.frombuffer(b"[%b]" % b", ".join(parts), np.uint8), np.concatenate(starts).astype(np.int64)


def hashable(value: Any) -> Any:
    """Turn JSON's lists back into tuples."""
    return tuple(map(hashable, value)) if isinstance(value, list) else value
