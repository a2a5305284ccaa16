"""Several files that are one input: a list of them, or a pattern."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from lowdist.runtime.errors import InputError


class Several(type(Path())):  # type: ignore[misc]
    """It goes wherever one input's path goes, and reads well in messages."""

    files: Sequence[Path] = ()


def as_one(paths: Sequence[str | os.PathLike[str]]) -> Path:
    if not paths:
        raise InputError("The list of files is empty.")
    if len(paths) == 1:
        return Path(paths[0])
    several = Several(f"{Path(paths[0])} and {len(paths) - 1:,} more")
    several.files = [file for path in paths for file in named_files(path) or [Path(path)]]
    return several


def in_natural_order(files: Iterable[Path]) -> list[Path]:
    """part.10 comes after part.9."""

    def key(file: Path) -> list[str]:
        return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(file))]

    return sorted(files, key=key)


def named_files(path: str | os.PathLike[str]) -> list[Path]:
    """Those that a list or a pattern names. A name that exists is no pattern, whatever letters it has."""
    if isinstance(path, Several):
        return list(path.files)
    if os.path.lexists(path) or not re.search(r"[*?\[]", os.fspath(path)):
        return []
    return in_natural_order(filter(Path.is_file, map(Path, glob.glob(os.fspath(path), recursive=True))))


def bytes_on_disk(path: Path) -> int:
    files = named_files(path) or [path, *path.rglob("*")]
    return sum(file.stat().st_size for file in files if file.is_file())
