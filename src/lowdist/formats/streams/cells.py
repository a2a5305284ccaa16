"""Columns of keys and weights, from any kind of file, as batches."""

import re
from collections.abc import Iterator
from math import isfinite

import numpy as np
import pyarrow as pa

from lowdist.formats.common.numerals import to_number
from lowdist.formats.streams.tally import Tally
from lowdist.inputs.types import ArrowColumn
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import quoted
from lowdist.sketches.keys import Batch, batches


def column_batches(
    keys: ArrowColumn,
    weights: ArrowColumn | None,
    places: Array,
    tally: Tally,
    decimal: str | None,
    present: ArrowColumn,
) -> Iterator[Batch]:
    """`places` are the numbers of the lines or rows, and `present` marks those that have a key."""
    if present.false_count:
        mask = present.to_numpy(zero_copy_only=False)
        tally.add("skipped {} without a key", places[mask.argmin()], present.false_count)
        keys, places = keys.filter(present), places[mask]
        weights = None if weights is None else weights.filter(present)
    values = None if weights is None else _plain_weights(weights, decimal)
    if weights is not None and values is None:
        cells = weights.to_pylist()
        numbers = [weight_of(cell, decimal) for cell in cells]
        for place, cell, number in zip(places, cells, numbers, strict=True):
            if number is None:
                tally.invalid(place, bad_weight(cell))
        keys = keys.filter(pa.array([number is not None for number in numbers], pa.bool_()))
        yield from batches(keys, [number for number in numbers if number is not None])
    else:
        yield from batches(keys, values)


def _plain_weights(cells: ArrowColumn, decimal: str | None) -> Array | None:
    for kind in ("int64", "float64")[: 1 if decimal == "," else 2]:
        try:
            cells[:64].cast(kind, safe=kind == "int64")  # PyArrow is slow to fail.
            values: Array = cells.cast(kind, safe=kind == "int64").to_numpy(zero_copy_only=False)
        except pa.ArrowException:
            continue
        if np.isfinite(values).all():
            return values
    return None


def weight_of(cell: object, decimal: str | None) -> int | float | None:
    """A comma is a decimal mark or a thousands separator only if the user says which."""
    if isinstance(cell, str):
        cell = cell.strip()
        if re.fullmatch(r"-?[0-9]{1,18}", cell):
            return int(cell)
        cell = to_number(cell, decimal or ".") if decimal or "," not in cell else None
    if isinstance(cell, int):
        return cell if abs(cell) < 2**1000 else None
    return cell if isinstance(cell, float) and isfinite(cell) else None


def bad_weight(cell: object) -> str:
    text = str(cell)[:40]
    advice = " (for a comma, give --decimal , or --decimal .)" if "," in text else ""
    return f"the weight {quoted(text)} is not a finite number{advice}"
