"""`Distances`: a table that gives every distance."""

from math import isqrt
from typing import Any

import numpy as np
from scipy import sparse

from lowdist.inputs.arrays import as_rows, float_type
from lowdist.rulers._path_kernels import shortest_paths
from lowdist.rulers.block import BlockRuler
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array, require_room
from lowdist.runtime.notices import note, quoted
from lowdist.runtime.rounding import at_most
from lowdist.runtime.threads import spans
from lowdist.spaces.network import components, first_of_each
from lowdist.spaces.protocol import Ruler, Space, checked_labels


class Distances(Space):
    """From a square matrix, one triangle of it (the other NaN or 0), or SciPy's condensed form.

    A DataFrame's index gives the labels. The triangle inequality need not hold; `repair=True` makes it hold
    by replacing each distance with the shortest path.

    >>> Distances([3, 4, 5]).distance(1, 2)
    5.0
    """

    _is_metric = None

    def __init__(self, matrix: Any, *, labels: Any = None, repair: bool = False) -> None:
        self._fill(matrix, "The table", labels, repair)

    def _fill(self, matrix: Any, name: str, labels: Any, repair: bool) -> None:
        if sparse.issparse(matrix):
            raise InputError("A sparse matrix leaves distances out. Use Graph for it, or pass a dense one.")
        if hasattr(matrix, "columns") and hasattr(matrix, "iloc"):
            matrix, names = _in_one_order(matrix)
            labels = names if labels is None else labels
        table = _square(matrix, name)
        self._labels = checked_labels(labels, len(table))
        self._rounding = float(np.finfo(float_type(table.dtype)).eps)
        self._table = self._symmetric(np.array(table, np.float64, order="C"), name)
        if repair:
            self._repair(name)

    def _symmetric(self, table: Array, name: str) -> Array:
        labels, count = self._labels or range(len(table)), len(table)
        given = np.nan_to_num(table) != 0
        if np.triu(given, 1).any() != np.tril(given, -1).any():
            lower = np.tri(count, dtype=np.bool_)
            table = np.where(lower if np.tril(given, -1).any() else lower.T, table, table.T)
        table = np.where(np.isnan(table), table.T, table)
        largest = np.abs(table[np.isfinite(table)]).max(initial=0)
        diagonal = np.where(np.isnan(table.diagonal()), 0, table.diagonal())
        if (wrong := np.abs(diagonal) > 8 * np.sqrt(self._rounding) * largest).any():
            at = int(wrong.argmax())
            raise InputError(
                f"{name} gives {diagonal[at]:g} as the distance from {quoted(labels[at])} to itself, which must be 0. "
                "If these are similarities, convert them; if they are points, use --kind points."
            )
        np.fill_diagonal(table, 0)
        tolerance = max(1e-9, 64 * self._rounding)
        for span in spans(count, (1 << 20) // count):
            there, back = table[span], table[:, span].T
            with np.errstate(invalid="ignore"):
                faults = (
                    ~np.isfinite(there)
                    | (there < 0)
                    | (np.abs(there - back) > tolerance * np.maximum(there, back) + 4 * self._rounding * largest)
                )
            if faults.any():
                row, column = np.argwhere(faults)[0] + (span.start, 0)
                one, other = float(table[row, column]), float(table[column, row])
                pair = f"between {quoted(labels[row])} and {quoted(labels[column])}"
                if np.isnan(one):
                    raise InputError(f"{name} has no distance {pair}. Fill it in, or give the known ones as a graph.")
                if not 0 <= one < np.inf:
                    raise InputError(f"{name} gives {one:g} {pair}, but a distance must be finite and not negative.")
                raise InputError(f"{name} gives both {one!r} and {other!r} {pair}. Make the table symmetric.")
        return np.minimum(table, table.T)

    def _repair(self, name: str) -> None:
        table = self._table.copy()
        shortest_paths(table)
        changed = table < self._table * (1 - 1e-12)
        if changed.any():
            most = 100 * (1 - (table[changed] / self._table[changed]).min())
            note(
                f"{name}: shortest paths replaced {changed.sum() // 2:,} distances, which shrank by up to "
                f"{at_most(most, 3)}%."
            )
        self._table, self._is_metric = np.minimum(table, table.T), True

    def __len__(self) -> int:
        return len(self._table)

    def __repr__(self) -> str:
        return f"Distances({len(self):,} points)"

    def _block(self, rows: Array, columns: Array) -> Array:
        return self._table[np.ix_(rows, columns)]

    def _from(self, sources: Array) -> Array:
        return self._table[sources]

    def _ruler(self) -> Ruler:
        return TableRuler(self, self._table)


class TableRuler(BlockRuler):
    def __init__(self, space: Space, table: Array) -> None:
        super().__init__(space, float(table.max()))
        self._table = table

    def _listed(self, first: Array, second: Array) -> Array:
        return self._table[first, second]

    def zero_classes(self) -> Array:
        return first_of_each(components(self.count, *np.nonzero(self._table == 0)))

    def coincident(self) -> int:
        return (self._table.size - int(np.count_nonzero(self._table)) - self.count) // 2


def named_distances(matrix: Any, name: str, labels: Any, repair: bool) -> Distances:
    """`Distances`, with `name` for the table in messages."""
    distances = Distances.__new__(Distances)
    distances._fill(matrix, name, labels, repair)
    return distances


def _in_one_order(frame: Any) -> tuple[Any, Any]:
    rows, columns = list(frame.index), list(frame.columns)
    numbered = list(range(len(rows)))
    if set(rows) == set(columns) and len(set(rows)) == len(rows) == len(columns):
        return frame[rows], None if rows == numbered else rows
    return frame, rows if rows != numbered else columns if len(columns) == len(rows) else None


def _square(matrix: Any, name: str) -> Array:
    if isinstance(matrix, list | tuple) and any(map(np.ndim, matrix)) and len(set(map(np.size, matrix))) > 1:
        return from_triangle([np.ravel(row) for row in matrix], name)
    if np.ndim(matrix) != 1:
        table = as_rows(matrix, name)
        if table.shape[0] != table.shape[1]:
            raise InputError(f"{name} must be square, but has {table.shape[0]:,} rows and {table.shape[1]:,} columns.")
        return table
    values = as_rows(np.reshape(matrix, (-1, 1)), name)[:, 0]
    count = (1 + isqrt(1 + 8 * len(values))) // 2
    if count * (count - 1) // 2 != len(values):
        raise InputError(f"{name} has {len(values):,} values, which is not n(n-1)/2 for any n.")
    table = empty_table(count, float_type(values.dtype))
    table[~np.tri(count, dtype=np.bool_)] = values
    return table


def empty_table(count: int, dtype: Any = np.float64) -> Array:
    require_room(
        32 * count * count, f"A table of distances between {count:,} points", "Give points or a graph instead."
    )
    return np.full((count, count), np.nan, dtype)


def from_triangle(rows: list[Array], name: str) -> Array:
    """Rows that grow or shrink by one. A diagonal shows as zeros; without it, the empty row may be absent."""
    sizes = [len(row) for row in rows]
    lower = sizes[0] < sizes[-1]
    ascending = sizes if lower else sizes[::-1]
    if ascending[0] > 1 or ascending != list(range(ascending[0], ascending[0] + len(rows))):
        step = 1 if lower else -1
        at = next((r for r in range(1, len(rows)) if sizes[r] != sizes[r - 1] + step), len(rows) - 1)
        raise InputError(
            f"{name} is neither square nor a triangle: row {at + 1} has {sizes[at]:,} values after {sizes[at - 1]:,}."
        )
    diagonal = ascending[0] == 1 and not any(row[-1 if lower else 0] for row in rows)
    absent = ascending[0] == 1 and not diagonal
    table = empty_table(len(rows) + absent)
    for at, row in enumerate(rows):
        if lower:
            table[at + absent, : len(row)] = row
        else:
            table[at, len(table) - len(row) :] = row
    return table
