"""Which columns of a table or an array are labels, and which are features."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from lowdist.formats.options import Column, ReadOptions, Vectors
from lowdist.inputs.arrays import Rows, as_rows, dense_block
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import counted, note, quoted

_NAMES_A_ROW = re.compile(
    r"|unnamed: ?\d+|__index_level_\d+__|#|no\.|id|idx|index|key|name|label|labels|row|row\.?names?|.*[_ .-]id",
    re.IGNORECASE,
)
_NAMES_A_CLASS = re.compile("class|target|category", re.IGNORECASE)


def names_a_row(name: str) -> bool:
    return bool(_NAMES_A_ROW.fullmatch(name) or re.fullmatch(r".*[a-z](Id|ID)", name))


def position(path: object, column: Column, names: Sequence[str] | None, width: int) -> int:
    """A name in the header comes before a position."""
    if isinstance(column, str) and names and column in names:
        if names.count(column) > 1:
            raise InputError(f"{path} has several columns called {quoted(column)}. Give a position instead.")
        return names.index(column)
    if re.fullmatch(r"-?[0-9]+", str(column)) and -width <= int(column) < width:
        return int(column) % width
    known = f" They are called {listed([quoted(name) for name in names])}." if names else ""
    raise InputError(f"{path} has no column {quoted(column)}: it has {width:,}, counted from 0.{known}")


def positions(path: object, columns: Sequence[Column], names: Sequence[str] | None, width: int) -> list[int]:
    """Also takes one string with commas, and ranges such as "0-783" that include both ends."""
    chosen: list[int] = []
    for column in columns.split(",") if isinstance(columns, str) else columns:
        ends = re.fullmatch(r"([0-9]+)-([0-9]+)", str(column))
        if ends and not (names and column in names):
            first, last = (position(path, int(end), names, width) for end in ends.groups())
            chosen += range(first, last + 1)
        else:
            chosen.append(position(path, column, names, width))
    if not chosen:
        raise InputError(f"--columns selects no column of {path}.")
    return chosen


def listed(items: Sequence[str], most: int = 6) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def called(column: int, names: Sequence[str] | None) -> str:
    return f"column {quoted(names[column]) if names and names[column] else column}"


def choose_roles(
    path: object, names: Sequence[str] | None, width: int, text: Collection[int], options: ReadOptions
) -> tuple[int | None, list[int]]:
    """The label column and the feature columns. Whatever the user did not choose is reported."""
    label = None if options.label is None else position(path, options.label, names, width)
    features = None if options.columns is None else positions(path, options.columns, names, width)
    ids = {c for c, name in enumerate(names or ()) if names_a_row(name) or _NAMES_A_CLASS.fullmatch(name)}
    others = sorted((ids | set(text)) - set(features or ()) - {label}, key=lambda c: (c not in text, c))
    findings = []
    if label is None and others:
        label = others.pop(0)
        findings.append(f"{called(label, names)} gives the labels")
    if features is None:
        features = [c for c in range(width) if c != label and c not in others]
        if others:
            findings.append(f"left out: {listed([called(c, names) for c in sorted(others)])}")
    if not features:
        raise InputError(
            f"{path} has no column of numbers to use as a feature. "
            "Name them with --columns, or give --delimiter if the cells were not told apart."
        )
    if findings:
        note(
            f"{path}: {'; '.join(findings)}; {counted(len(features), 'feature column')}. Change that with --label and "
            "--columns."
        )
    return label, features


def note_row_numbers(path: object, rows: Rows, name: str) -> None:
    first = dense_block(rows, (slice(None), slice(1)))[:, 0]
    if len(first) >= 5 and rows.shape[1] > 1 and (np.diff(first) == 1).all():
        note(f"{path}: {name} counts up by one, but is used as a feature. If it numbers the rows, give it as --label.")


def selected(path: object, rows: Rows, options: ReadOptions) -> Vectors:
    """Apply `label` and `columns` to an array, whose columns have no names."""
    if options.label is None and options.columns is None:
        return Vectors(rows)
    label, features = choose_roles(path, None, rows.shape[1], (), options)
    labels = None
    if label is not None:
        column = rows[:, [label]]
        values = np.ravel(column.toarray() if hasattr(column, "toarray") else column).tolist()
        labels = [str(int(value)) if float(value).is_integer() else str(value) for value in values]
    in_a_run = features == list(range(features[0], features[-1] + 1))  # A slice keeps a memory map one.
    return Vectors(rows[:, features[0] : features[-1] + 1] if in_a_run else rows[:, features], labels)


def selected_with_labels(path: Path, rows: Rows, labels: list[str], options: ReadOptions) -> Vectors:
    chosen = selected(path, as_rows(rows, str(path)), options)
    return Vectors(chosen.rows, chosen.labels or labels)
