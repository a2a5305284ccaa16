"""The options `label` and `columns` for an array, whose columns have no names."""

from pathlib import Path

import numpy as np

from lowdist.formats.options import Origin, ReadOptions, Vectors
from lowdist.inputs.arrays import Rows, as_rows
from lowdist.inputs.tables.head import Column, Head, Holds
from lowdist.inputs.tables.point_roles import point_roles
from lowdist.inputs.tables.positions import listed
from lowdist.runtime.notices import quoted


def selected(path: object, rows: Rows, options: ReadOptions, array: str = "") -> Vectors:
    """`array` is its name, in a file that holds several."""
    whole = array and f"the array {quoted(array)}"
    if options.label is None and options.columns is None:
        return Vectors(rows, origin=Origin(whole))
    label, features = point_roles(Head(str(path), [Column("", Holds.REAL)] * rows.shape[1], False), options)
    labels = None
    if label is not None:
        column = rows[:, [label]]
        values = np.ravel(column.toarray() if hasattr(column, "toarray") else column).tolist()
        labels = [str(int(value)) if float(value).is_integer() else str(value) for value in values]
    in_a_run = features == list(range(features[0], features[-1] + 1))  # A slice keeps a memory map one.
    columns = f"{features[0]} to {features[-1]}" if in_a_run else listed(list(map(str, features)))
    origin = Origin(f"columns {columns}" + (whole and f" of {whole}"), "" if label is None else f"column {label}")
    return Vectors(rows[:, features[0] : features[-1] + 1] if in_a_run else rows[:, features], labels, origin=origin)


def selected_with_labels(path: Path, rows: Rows, labels: list[str], options: ReadOptions) -> Vectors:
    chosen = selected(path, as_rows(rows, str(path)), options)
    return chosen if chosen.labels else chosen._replace(labels=labels).from_part(labels="the start of each row")
