"""One string a line."""

from pathlib import Path

from lowdist.formats.common.text import TextFile
from lowdist.formats.options import Content, ReadOptions
from lowdist.runtime.notices import counted, note
from lowdist.spaces.objects import Objects


def read_lines(path: Path, options: ReadOptions) -> Content:
    """Blanks within and around a string count, as they do in its distances."""
    lines = [line.rstrip("\r\n") for line in TextFile(path, options.encoding).lines()]
    strings = [line for line in lines if line.strip()]
    if options.kind is None:
        note(f"{path} was read as one string a line, with the {options.distance or 'levenshtein'} distance.")
    if len(strings) < len(lines):
        note(f"{path}: skipped {counted(len(lines) - len(strings), 'blank line')}.")
    return string_objects(strings, options.distance, strings)


def string_objects(strings: list[str], distance: str | None, labels: list[str]) -> Objects:
    """Jaccard compares sets: of a string's words if strings have several, and else of its letters."""
    by_words = distance == "jaccard" and any(len(string.split()) > 1 for string in strings)
    items = [string.split() for string in strings] if by_words else strings
    return Objects(items, distance or "levenshtein", labels=labels)
