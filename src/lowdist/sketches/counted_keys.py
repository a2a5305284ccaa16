"""Telling what `value_counts` returns, in pandas, Polars and Arrow, from a column of keys."""

import re

import numpy as np

from lowdist.inputs.types import Unchecked
from lowdist.runtime.notices import note

_COUNTS = ("count", "proportion")  # What pandas and Polars call them.


def keys_and_weights(keys: Unchecked) -> tuple[Unchecked, Unchecked]:
    """Anything else comes back as it is, without weights."""
    library = type(keys).__module__.partition(".")[0]
    if library == "pandas" and hasattr(keys, "iloc") and keys.ndim == 1:
        return _of_series(keys)
    if library == "pandas" and len(names := list(getattr(keys, "columns", ()))) == 2 and names[1] in _COUNTS:
        return keys.iloc[:, 0], keys.iloc[:, 1]
    if library == "polars":
        frame = keys.struct.unnest() if hasattr(getattr(keys, "dtype", None), "fields") else keys
        if hasattr(frame, "to_series") and frame.width == 2 and frame.columns[1] in _COUNTS:
            return frame.to_series(0), frame.to_series(1)
    if library == "pyarrow" and re.match(r"struct<values: .*, counts: int64>$", str(getattr(keys, "type", ""))):
        values, counts = keys.flatten()
        return values, counts
    return keys, None


def _of_series(series: Unchecked) -> tuple[Unchecked, Unchecked]:
    """A frame's column may be called "count" too, but then has row numbers for an index, or is in no order."""
    index, name = series.index, series.name if isinstance(series.name, str) else None
    if not len(series) or series.dtype.kind not in "iuf":
        return series, None
    is_labelled = any(level is not None for level in index.names) or index.dtype.kind not in "iu"
    if name not in _COUNTS and not (series.name is None and is_labelled):
        return series, None
    if not index.is_unique or (not is_labelled and not series.is_monotonic_decreasing):
        return series, None
    has_row_numbers = not is_labelled and np.array_equal(np.sort(index), np.arange(len(index)))
    if name in _COUNTS and series.is_monotonic_decreasing and series.iloc[-1] >= 0 and not has_row_numbers:
        note(
            "This Series looks like the result of value_counts(), so its index gave the keys and its values the "
            "weights. If its values are the keys, pass series.array."
        )
        return index, series
    note(
        "The values of this Series were taken as the keys. If they count its index, call "
        "update(series.index, series); if not, update(series.array) gives no note."
    )
    return series, None
