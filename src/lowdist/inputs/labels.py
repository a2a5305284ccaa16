"""Row labels and column names: validating them, taking them from a data frame, and matching columns by name."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowdist.inputs.arrays import Rows, as_rows, stored_bytes
from lowdist.inputs.rounding import note_rounded_integers
from lowdist.inputs.tables.column_names import find_edge_ends
from lowdist.inputs.tables.frames import Frame, as_frame
from lowdist.inputs.tables.head import TableOptions, describe_column, format_list
from lowdist.inputs.tables.point_roles import point_roles
from lowdist.inputs.tensors import convert_tensor
from lowdist.inputs.types import Labels, LabelsInput, Unchecked
from lowdist.runtime.distributed import is_dask
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import note, quoted


def check_labels(labels: LabelsInput | None, count: int) -> Labels | None:
    """Return the labels as a list of plain Python values, checking that there are `count` of them."""
    if labels is None:
        return None
    if isinstance(labels, str | bytes) or not hasattr(labels, "__iter__"):
        raise InputError(f"labels must be a sequence with one label for each row, not {labels!r}.")
    labels = labels.to_pylist() if hasattr(labels, "to_pylist") else convert_tensor(labels)
    plain = [label.item() if isinstance(label, np.generic) else label for label in labels]
    if len(plain) != count:
        raise InputError(f"There are {len(plain):,} labels for {count:,} rows.")
    return plain


def in_order_of(values: Unchecked, table: Unchecked, labels: Labels | None) -> Unchecked:
    """Put a pandas series in the order of the rows that its index names. Anything else is returned as it is.

    The rows are those of `table` if that is a pandas frame too, and otherwise those with these `labels`.
    """
    if not hasattr(values, "iloc") or values.ndim != 1 or not values.index.is_unique:
        return values
    if hasattr(table, "iloc") and (places := values.index.get_indexer(table.index)).min(initial=0) >= 0:
        return values.iloc[places] if len(places) == len(values) else values
    if labels is None or values.index.dtype.kind in "iu":  # Numbers may be those of a frame's rows, and not ids.
        return values
    places = values.index.get_indexer(list(labels))
    return values.iloc[places] if len(places) == len(values) and places.min(initial=0) >= 0 else values


def match_column_order(rows: Rows, present: Sequence[str] | None, wanted: Sequence[str] | None) -> Rows:
    """Reorder columns named `present` to the order `wanted`, which a map or an index was built with.

    If the names differ, the columns are used by position, with a note.
    """
    if not present or not wanted or tuple(present) == tuple(wanted):
        return rows
    if sorted(present) == sorted(wanted):
        places = {name: at for at, name in enumerate(present)}
        return rows[:, [places[name] for name in wanted]]
    absent = next((name for name in wanted if name not in present), wanted[0])
    note(
        f"The columns are used by position, although their names differ from the original's: {quoted(absent)} is "
        "absent."
    )
    return rows


class LabelledRows(NamedTuple):
    """Rows, with the labels and column names that their container gave them."""

    rows: Rows
    labels: Labels | None
    names: tuple[str, ...] | None  # The column names.
    has_index: bool  # The rows came from pandas, so even its default row numbers can be matched.
    nbytes: int  # The size before any conversion.


def as_labelled_rows(data: Unchecked, name: str) -> LabelledRows:
    """Like `as_rows`, but split a data frame into its features and its labels."""
    frame = None if is_dask(data) else as_frame(data, name)
    if frame is None:
        rows = as_rows(data, name)
        note_rounded_integers(rows, name)
        return LabelledRows(rows, None, None, False, stored_bytes(data, rows))
    if not frame.data_columns:
        raise InputError(f"{name} has no columns.")
    ends = find_edge_ends(frame.head.names)
    if ends and all(frame.head.columns[c].could_name_nodes for c in ends) and len(frame.head.columns) <= 4:
        note(f"{name} has the columns of an edge list, but its rows are used as points. For a graph, use Graph.")
    label, features = point_roles(frame.head, TableOptions())
    rows, labels = as_rows(frame.rows(features), name), None if label is None else frame.values(label)
    nbytes = frame.stored_bytes(features) or stored_bytes(rows, rows)
    names = frame.feature_names(features)
    return LabelledRows(rows, labels, names, hasattr(data, "iloc"), nbytes)


def select_fitted_columns(
    frame: Frame, width: int, wanted: Sequence[str] | None
) -> tuple[Rows, tuple[str, ...] | None]:
    """Return the columns of a frame that a map or an index needs, and their names.

    It was built with `width` columns, whose names are `wanted` if they had any.
    """
    head, features = frame.head, frame.data_columns
    places = {head.columns[c].name: c for c in features}
    if wanted and len(places) == len(features) and places.keys() >= set(wanted):
        features = [places[name] for name in wanted]
        used = set(features)
        if others := [describe_column(c, head.names) for c in frame.data_columns if c not in used]:
            note(f"{head.source}: left out, as the original had no such feature: {format_list(others)}.")
    elif len(features) != width or not all(head.columns[c].is_numeric for c in features):
        features = point_roles(head, TableOptions()).features
    return as_rows(frame.rows(features), head.source), frame.feature_names(features)
