"""`Index`: exact nearest neighbours, faster than comparing with everything."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np

from lowdist.inputs.arrays import Rows, dense_block, require_finite, row_spans
from lowdist.inputs.labels import checked_labels
from lowdist.inputs.unit_rows import unit_rows
from lowdist.neighbors.filters import Filter
from lowdist.neighbors.segments import SEGMENT, Found, Segment, best_filter, look
from lowdist.neighbors.storage import restored_contents, stored_form
from lowdist.projections.transforming import checked_input
from lowdist.runtime.blas import single_threaded_blas
from lowdist.runtime.errors import InputError, RowError, rows_counted_from
from lowdist.runtime.files.container import Saved, plain_labels, restored_labels, write_saved
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.memory import Array, require_room
from lowdist.runtime.notebook import html_table
from lowdist.runtime.options import at_least_zero, one_of, whole
from lowdist.runtime.progress import task
from lowdist.runtime.threads import spans, spread, thread_count
from lowdist.simd.panels import STRIP
from lowdist.spaces.points import Points, PointSet, as_points

_QUERIES = "The queries"


@dataclass(frozen=True, eq=False)
class Neighbors:
    """Nearest first, and equal distances by position.

    From `search`, arrays with a row for each query; from `within`, lists with an array for each. For a
    single vector as the query, just its row.
    """

    indices: Any
    distances: Any
    labels: Any

    def _repr_html_(self) -> str:
        single = isinstance(self.indices, np.ndarray) and self.indices.ndim == 1
        rows = (
            [(self.labels, self.distances)] if single else list(zip(self.labels[:10], self.distances[:10], strict=True))
        )
        nearest = [
            ", ".join(f"{label} ({distance:.4g})" for label, distance in zip(labels[:5], distances[:5], strict=True))
            for labels, distances in rows
        ]
        return html_table("Neighbors (the first few)", [(f"query {at}", text) for at, text in enumerate(nearest)])


class Index:
    """Exact search among `points`, by Euclidean distance or, with `distance="cosine"`, by 1 - cosine.

    Answers equal those of a float64 scan. The index keeps its own copy of the rows.

    >>> Index([[0, 0], [3, 4], [1, 0]]).search([1, 1], k=2).indices.tolist()
    [2, 0]
    """

    def __init__(self, points: Any, *, distance: str = "euclidean") -> None:
        points = euclidean_points(points, "Index")
        self._set_up(points.rows.shape[1], distance, points.normalize)
        self._names = points.names
        self._append(points.rows, points.given_labels)

    def _set_up(self, dim: int, distance: str, normalize: bool) -> None:
        self.dim, self.distance = dim, one_of("distance", distance, ["euclidean", "cosine"])
        self._normalize = normalize
        # Replaced as a whole, so that a search during `add` sees the index before or after.
        self._contents: tuple[list[Segment], Filter | None] = ([], None)
        self._labels: Array | None = None
        self._fitted = 0
        self._adding = threading.Lock()

    def __len__(self) -> int:
        return sum(len(segment.rows) for segment in self._contents[0])

    def __repr__(self) -> str:
        return f"Index({len(self):,} x {self.dim:,}, distance={self.distance!r}, strategy={self.strategy!r})"

    @property
    def labels(self) -> Sequence[Any]:
        return range(len(self)) if self._labels is None else self._labels.tolist()

    @property
    def strategy(self) -> str:
        """What measuring the data chose: "cascade", "coded scan", or "scan" where no filter prunes."""
        chosen = self._contents[1]
        return "scan" if chosen is None else "cascade" if chosen.axes.size else "coded scan"

    @property
    def nbytes(self) -> int:
        segments, chosen = self._contents
        own = sum(part.nbytes for rows, factors, coded in segments for part in (rows, factors, *(coded or ())))
        return own + (chosen.axes.nbytes if chosen else 0)

    def add(self, points: Any, *, labels: Any = None) -> None:
        """Append rows, which take the next positions. A row without a label has its position as one."""
        has_labels = isinstance(points, Points) or (hasattr(points, "iloc") and points.ndim == 2)
        own_labels = as_points(points, "add").given_labels if has_labels else None
        rows, _ = checked_input(points, self.dim, self._names)
        require_finite(rows, "The array")
        if self._normalize and not (isinstance(points, Points) and points.normalize):
            rows = unit_rows(rows, "The array")
        self._append(rows, own_labels if labels is None else checked_labels(labels, rows.shape[0]))

    def _append(self, new: Rows, labels: Sequence[Any] | None) -> None:
        with self._adding:
            (segments, chosen), count = self._contents, len(self)
            rows = _stored(new)
            factors = _factors(rows) if self.distance == "cosine" else np.empty(0)
            refit = count + len(rows) >= 2 * self._fitted or rows.dtype.itemsize > segments[0].rows.dtype.itemsize
            kept, size = list(segments), len(rows)
            # Small last segments are merged as they come to match, so that many small additions stay cheap.
            while kept and (refit or (len(kept[-1].rows) < SEGMENT and len(kept[-1].rows) <= 2 * size)):
                size += len(kept.pop().rows)
            if merged := segments[len(kept) :]:
                rows = np.concatenate([*(segment.rows for segment in merged), rows])
                factors = np.concatenate([*(segment.factors for segment in merged), factors])
            elif segments:
                rows = rows.astype(segments[0].rows.dtype, copy=False)
            if refit:
                chosen, self._fitted = best_filter(rows, factors), len(rows)
            kept += [Segment.of(rows[span], factors[span], chosen) for span in spans(len(rows), SEGMENT)]
            if labels is not None or self._labels is not None:
                given = range(count, count + new.shape[0]) if labels is None else labels
                self._labels = np.concatenate(
                    [_objects(range(count)) if self._labels is None else self._labels, _objects(given)]
                )
            self._contents = kept, chosen

    def search(self, queries: Any, k: int = 10, *, slack: float = 0.0, exclude: Any = None) -> Neighbors:
        """The `k` nearest rows to each query, or all if there are fewer.

        With `slack`, each distance is at most 1 + slack times the true one of its rank, for certain.
        `exclude` gives one position for each query to leave out. With None as `queries`, each row of the
        index is a query, and is left out of its own answer.
        """
        factor = 1 + at_least_zero("slack", slack)
        k = max(0, min(whole("k", k), len(self) - (queries is None or exclude is not None)))
        shrink = 1 / (sqrt(factor) if self.distance == "cosine" else factor)
        parts, single = self._ask(queries, exclude, max(k, 1), shrink, -1.0)
        distances, indices = (np.concatenate([part[at] for part in parts]) for at in (0, 1))
        order = np.lexsort((indices, distances))[:, :k]
        distances, indices = (
            self._reported(np.take_along_axis(distances, order, 1)),
            np.take_along_axis(indices, order, 1),
        )
        if single:
            distances, indices = distances[0], indices[0]
        return Neighbors(indices, distances, self._named(indices))

    def within(self, queries: Any, radius: float, *, exclude: Any = None) -> Neighbors:
        """Every row at most `radius` from each query. `queries` and `exclude` are as in `search`."""
        radius = at_least_zero("radius", radius)
        reach = sqrt(2 * radius) * (1 + 1e-12) if self.distance == "cosine" else radius
        parts, single = self._ask(queries, exclude, 1, 1.0, reach)
        indices: list[Array] = []
        distances: list[Array] = []
        for part in parts:
            reported = self._reported(part.distances)
            order = np.lexsort((part.indices, part.distances, part.queries))
            order = order[reported[order] <= radius]
            ends = np.searchsorted(part.queries[order], np.arange(part.asked), side="right")
            indices += np.split(part.indices[order], ends)[:-1]
            distances += np.split(reported[order], ends)[:-1]
        if single:
            return Neighbors(indices[0], distances[0], self._named(indices[0]))
        return Neighbors(indices, distances, [self._named(row) for row in indices])

    def _named(self, indices: Array) -> Array:
        return indices if self._labels is None else self._labels[indices]

    def _reported(self, distances: Array) -> Array:
        return np.minimum(distances**2 / 2, 2) if self.distance == "cosine" else distances

    def _ask(self, queries: Any, exclude: Any, k: int, shrink: float, radius: float) -> tuple[list[Found], bool]:
        segments, chosen = self._contents
        source: Callable[[slice], Array]
        if queries is None:
            count, single, source, excluded = (
                len(self),
                False,
                lambda span: _own_rows(segments, span),
                np.arange(len(self)),
            )
        else:
            rows, single = checked_input(queries, self.dim, self._names)
            count, source, excluded = (
                rows.shape[0],
                lambda span: self._prepared(rows, span),
                self._excluded(exclude, rows.shape[0]),
            )
        require_room(48 * count * k, f"{k:,} neighbours for each of {count:,} queries", "Ask in batches.")
        size = -(-min(128, max(1, count // (2 * thread_count()))) // STRIP) * STRIP
        pieces = spans(count, size) or [slice(0, 0)]

        def answer(span: slice) -> Found:
            return look(segments, chosen, source(span), excluded[span], k, shrink, radius)

        if len(pieces) == 1:
            return [answer(pieces[0])], single
        with task("Searching", len(pieces)) as advance, single_threaded_blas():
            return spread(answer, pieces, advance), single

    def _prepared(self, rows: Rows, span: slice) -> Array:
        block = np.array(dense_block(rows, span, np.float64))
        with rows_counted_from(span.start):
            require_finite(block, _QUERIES)
            if self.distance == "cosine":
                return block * _factors(block, _QUERIES)[:, None]
            return unit_rows(block, _QUERIES) if self._normalize else block

    def _excluded(self, exclude: Any, count: int) -> Array:
        if exclude is None:
            return np.full(count, -1)
        positions = np.atleast_1d(exclude)
        if (
            positions.shape != (count,)
            or positions.dtype.kind not in "iu"
            or ((positions < 0) | (positions >= len(self))).any()
        ):
            raise InputError(
                f"exclude must give one position from 0 to {len(self) - 1:,} for each of the {count:,} queries."
            )
        return positions.astype(np.int64)

    def save(self, path: PathLike) -> None:
        """Write a file that `lowdist.load` memory-maps, and `lowdist search` opens."""
        segments, chosen = self._contents
        parameters, arrays = stored_form(segments, chosen, self.dim)
        parameters |= {"dim": self.dim, "distance": self.distance, "normalize": self._normalize, "fitted": self._fitted}
        write_saved(
            path,
            Saved(
                "index", parameters, {**arrays, "labels": plain_labels(self.labels), "names": plain_labels(self._names)}
            ),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_adding"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _adding=threading.Lock())

    @classmethod
    def _restore(cls, saved: Saved) -> "Index":
        settings, index = saved.parameters, cls.__new__(cls)
        index._set_up(whole("dim", settings["dim"]), settings["distance"], bool(settings["normalize"]))
        index._contents = restored_contents(saved, index.dim, index.distance == "cosine")
        labels = restored_labels(saved.arrays["labels"], len(index))
        index._labels, index._fitted = None if labels is None else _objects(labels), int(settings["fitted"])
        index._names = tuple(restored_labels(saved.arrays["names"], index.dim) or ()) or None
        return index


def restore(saved: Saved) -> Index:
    return Index._restore(saved)


def euclidean_points(points: Any, job: str) -> PointSet:
    points = as_points(points, job)
    if points.norm != "l2":
        raise InputError(f"{job} measures Euclidean distance, and these points use {points.norm}.")
    return points


def _objects(labels: Sequence[Any]) -> Array:
    return np.fromiter(labels, object, len(labels))


def _stored(rows: Rows) -> Array:
    """A dense copy: in float32 if that loses nothing."""
    with np.errstate(over="ignore"):
        blocks = (dense_block(rows, span) for span in row_spans(rows))
        single = (
            rows.dtype.itemsize <= 2
            or rows.dtype == np.float32
            or all((block.astype(np.float32) == block).all() for block in blocks)
        )
    dtype = np.dtype(np.float32 if single else np.float64)
    require_room(
        int(1.3 * dtype.itemsize * rows.shape[0] * rows.shape[1]), "A dense index of these rows", "Reduce them first."
    )
    out = np.empty(rows.shape, dtype)
    spread(lambda span: np.copyto(out[span], dense_block(rows, span, dtype)), row_spans(rows))
    return out


def _factors(rows: Array, name: str = "The array") -> Array:
    """One over each row's length."""
    factors = np.empty(len(rows))
    for span in row_spans(rows):
        sizes = np.abs(rows[span]).max(axis=1).astype(np.float64)
        if (sizes < 1e-300).any():
            raise RowError(
                f"{name}: row ",
                span.start + int(sizes.argmin()),
                " (counting from 0) is all zeros, so it has no cosine.",
            )
        factors[span] = 1 / sizes / np.linalg.norm(rows[span] / sizes[:, None], axis=1)
    return factors


def _own_rows(segments: list[Segment], span: slice) -> Array:
    parts, start = [], 0
    for rows, factors, _ in segments:
        own = slice(max(span.start - start, 0), max(span.stop - start, 0))
        parts.append(rows[own] * factors[own, None] if len(factors) else rows[own].astype(np.float64))
        start += len(rows)
    return np.concatenate(parts) if parts else np.empty((0, 1))
