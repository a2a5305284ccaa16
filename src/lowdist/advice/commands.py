"""The text that tells the user how to apply an option: a Python call, or a shell command for their file."""

import os
import shlex
from collections.abc import Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from lowdist.advice.option import Call
from lowdist.api.compact_index import CompactIndex
from lowdist.inputs.types import Labels
from lowdist.runtime.files.shards import PathList, bytes_on_disk, named_files
from lowdist.runtime.notices import call_text
from lowdist.search.ids import LabelError, unique_labels

_HEADER_BYTES = 4000  # An upper bound for the header of a compressed file.
_MAX_STEM = 50  # In characters. One can take 4 bytes, and a file name may have 255 bytes.


class DataFile(NamedTuple):
    path: Path
    reading: Mapping[str, Any]  # The options that it was read with.
    queries: Path | None = None

    @property
    def nbytes(self) -> int:
        return bytes_on_disk(self.path)


def command_for(
    call: Call, file: DataFile | None, labels: Labels | None, total_bytes: float, has_queries: bool
) -> str | None:
    """Return the call or command; or None if `lowdist compress` would refuse to write a file larger than its input."""
    is_index = call.function == CompactIndex.__name__
    positions = range(len(labels)) if is_index and labels is not None and not _suit_an_index(labels) else None
    if file is None:
        text = call_text(call.function, **call.options, labels=positions)
        return f"{text[:-1]}, queries=queries)" if has_queries else text
    if is_index:
        call = Call("index", {"compact": True, **call.options, "no_labels": positions is not None})
        outputs = ["-o", _unused_name(file.path, ".index.lowdist")]
    elif call.function == "compress":
        if total_bytes + _HEADER_BYTES + _label_bytes(labels) > file.nbytes:
            return None
        outputs = ["-o", _unused_name(file.path, ".lowdist")]
    else:
        ending = ".small.npy" if labels is None else ".small.parquet"
        outputs = ["-o", _unused_name(file.path, ending), "--save-map", _unused_name(file.path, ".map.lowdist")]
    words = [
        "lowdist",
        call.function,
        *(_as_argument(str(path)) for path in (file.path.files if isinstance(file.path, PathList) else [file.path])),
        *_flags({**file.reading, **call.options, "queries": file.queries and _as_argument(str(file.queries))}),
        *outputs,
    ]
    return " ".join(map(_shell_quote, words))


def _suit_an_index(labels: Labels) -> bool:
    """Return whether the labels are unique, and are text or whole numbers."""
    try:
        unique_labels(labels, len(labels))
    except LabelError:
        return False
    return True


def _label_bytes(labels: Labels | None) -> float:
    if labels is None:
        return 0
    some = labels[:: 1 + len(labels) // 1000]
    return len(labels) * (4 + sum(len(ascii(label)) for label in some) / len(some))


def _flags(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        flag = "-k" if name == "k" else f"--{name.replace('_', '-')}"
        if value is True:
            yield flag
        elif value is False:
            yield from ["--no-header"] if name == "header" else []  # Other flags are off unless they are given.
        elif value is not None:
            yield from (flag, str(value))


def _unused_name(source: Path, ending: str) -> str:
    """Return a name that is free in the current folder, so that pasting the command cannot replace a file."""
    stem = "shards" if named_files(source) else source.stem[:_MAX_STEM] or "vectors"
    names = (f"{stem}{f'-{number}' if number > 1 else ''}{ending}" for number in count(1))
    return _as_argument(next(name for name in names if not os.path.lexists(name)))


def _as_argument(path: str) -> str:
    return os.path.join(os.curdir, path) if path.startswith("-") else path


def _shell_quote(word: str) -> str:
    r"""Quote a word for the shell, on one line and without control characters.

    >>> print(_shell_quote("a b"), _shell_quote("a\tb"))
    'a b' $'a\011b'
    """
    if os.name == "nt":
        return word if shlex.quote(word) == word else f'"{word}"'
    if word.isprintable():
        return shlex.quote(word)
    spelt = (c if c.isprintable() and c not in "\\'!" else "".join(f"\\{b:03o}" for b in os.fsencode(c)) for c in word)
    return f"$'{''.join(spelt)}'"
