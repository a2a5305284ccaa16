"""`Compressed`: rows in few bytes, with what that did to their distances and neighbours."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from lowdist.certificates.certificate import Certificate
from lowdist.codecs.protocol import INPUT_NAME
from lowdist.compression.adding import append_rows, recompress
from lowdist.compression.originals import Originals, as_floats
from lowdist.compression.problem import CompressedData
from lowdist.compression.searcher import CompressedSearcher
from lowdist.compression.storage import from_saved, to_saved
from lowdist.compression.wording import all_notes, describe, summary_table
from lowdist.distances.pairs import pair_count
from lowdist.inputs.arrays import Rows, dense_block, require_finite, stored_bytes
from lowdist.inputs.rounding import note_rounded_integers
from lowdist.inputs.types import Labels, LabelsInput
from lowdist.inputs.unit_rows import unit_rows
from lowdist.projections.transforming import check_input
from lowdist.runtime.errors import InputError, Interrupted, RowError, TargetNotMet
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.files.container import Json, Saved, write_saved
from lowdist.runtime.files.memory_maps import copy_if_mapped
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.memory import Array, require_memory
from lowdist.runtime.notices import counted, html_table, note
from lowdist.runtime.options import check_int
from lowdist.search.bitmap import Bitmap
from lowdist.search.labels import LabelTable
from lowdist.search.lookups import (
    PositionNotes,
    allowed_mask,
    describe_repeats,
    hashable_labels,
    new_labels,
    position_of_each,
)
from lowdist.search.metrics import search_metric
from lowdist.search.results import Neighbors
from lowdist.search.snapshot import QUERIES
from lowdist.spaces.points import Points, PointsInput, own_labels

_RERANKED_PER_NEIGHBOUR, _MIN_RERANKED = 6, 40
_ROWS_COMPARED = 32
_WITHOUT_QUERIES = (
    "Your queries were not stored, so this time rows stood in for queries, and yours can have a lower recall than the "
    "one reported. Give the queries again with the originals."
)


class Compressed:
    """Compressed vectors, which can be decoded, searched, extended and saved.

    `compress` returns one, and `load` opens a saved one. Print it for its size, its recall and its worst pair. `len`
    gives the number of rows.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdist
    >>> rows = np.random.default_rng(0).standard_normal((200, 64), np.float32)
    >>> small = lowdist.compress(rows, row_bytes=32)
    >>> len(small), small.dim, small.row_bytes <= 32
    (200, 64, True)
    """

    def __init__(self, _data: CompressedData) -> None:
        self._set_data(_data)
        self._write_lock, self._position_notes = threading.Lock(), PositionNotes()

    def _set_data(self, data: CompressedData) -> None:
        self._state = _State(data)  # Replaced as a whole, so that a search during `add` sees it before or after.

    def __len__(self) -> int:
        return len(self._state.data.codec)

    def __repr__(self) -> str:
        return f"Compressed({len(self):,} x {self.dim:,}, {self.row_bytes:.1f} bytes a row, distance={self.distance!r})"

    def __str__(self) -> str:
        return describe(self._state.data)

    def _repr_html_(self) -> str:
        return html_table("Compressed", summary_table(self._state.data))

    @property
    def dim(self) -> int:
        """The number of columns, which is that of the input."""
        return self._state.data.codec.width

    @property
    def distance(self) -> str:
        """The distance that was kept, and that `search` uses: "euclidean", "cosine" or "dot"."""
        return self._state.data.request.distance

    @property
    def labels(self) -> Labels:
        """The label of each row, or the range of positions if the rows have none."""
        data = self._state.data
        return data.labels or range(len(data.codec))

    @property
    def row_bytes(self) -> float:
        """The mean number of bytes stored for each row, without its label and the parts that all rows share."""
        return self._state.data.row_bytes

    @property
    def nbytes(self) -> int:
        """The total bytes, with the parts that all rows share. A saved file adds the labels and about 2 kB."""
        return self._state.data.nbytes

    @property
    def recall(self) -> Estimate | None:
        """The mean share of a query's `k` nearest rows that `search` finds, with a 99% confidence interval.

        It is measured on the queries that `compress` was given, with its `k`. Without those, a sample of the original
        rows stands in for them, and queries of another kind can fare worse. It is None once rows were added without the
        originals.
        """
        return self._state.data.recall

    @property
    def queries(self) -> int | None:
        """The number of your queries that `recall` was measured on; None if rows stood in, or there is no recall."""
        record = self._state.data.measured_on
        return None if record is None else record.test

    @property
    def max_row_error(self) -> float | None:
        """With "dot", the largest Euclidean distance from a row to its decoded form, rounded up; otherwise None.

        It is measured on every row, also on those that were added later. So no dot product of a row with a query is off
        by more than this times the length of the query.
        """
        errors = self._state.data.row_errors
        return None if errors is None else errors.largest

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on anything else that is worth knowing about this result."""
        return all_notes(self._state.data)

    @property
    def certificate(self) -> Certificate | None:
        """The audit of the decoded rows against the originals, or None if `max_pairs=0` skipped it.

        The pairs of rows that were added without the originals are unchecked, and count towards its `share_outside`.
        With "dot" it is always None, because dot products have no meaningful ratios; `max_row_error` takes its place.
        """
        data = self._state.data
        found, total = data.certificate, pair_count(len(data.codec))
        if found is None or data.certified_rows == len(data.codec):
            return found
        outside = min(1.0, (1 - (1 - found.share_outside) * found.total_pairs / total) * (1 + 1e-12))
        return replace(found, total_pairs=total, exhaustive=False, exact_expansion=False, share_outside=outside)

    def positions_of(self, labels: LabelsInput) -> Array:
        """Return the positions of the rows with these labels, such as for `decode`.

        Parameters
        ----------
        labels : sequence
            The labels to look up. The text "5" and the number 5 are different labels.

        Returns
        -------
        numpy.ndarray
            A position for each label, in the same order.

        Raises
        ------
        InputError
            If one of the labels cannot be hashed, or is that of no row or of several.

        Examples
        --------
        >>> import numpy as np
        >>> import lowdist
        >>> rows = np.random.default_rng(0).standard_normal((200, 64), np.float32)
        >>> small = lowdist.compress(rows, labels=[f"doc-{at}" for at in range(200)], eps=0.2)
        >>> small.positions_of(["doc-7", "doc-3"]).tolist()
        [7, 3]
        """
        return position_of_each(self._state.data.table, hashable_labels(labels, "labels"), Bitmap())

    def decode(self, rows: ArrayLike | slice | None = None) -> Array:
        """Return some or all of the rows, as approximations of the originals.

        The result has the same bits on every processor.

        Parameters
        ----------
        rows : int, slice, or array-like of int or bool, optional
            A position, a slice, a list of positions or a mask. Negative positions count from the end. By default, all.

        Returns
        -------
        numpy.ndarray
            The rows in float32, with `dim` columns. A single position gives a vector.

        Raises
        ------
        InputError
            If a position is not an integer or is out of range, the result would not fit in memory, or the stored bytes
            are found to be damaged.

        Examples
        --------
        >>> import numpy as np
        >>> import lowdist
        >>> rows = np.random.default_rng(0).standard_normal((200, 64), np.float32)
        >>> small = lowdist.compress(rows, eps=0.2)
        >>> small.decode().shape, small.decode([3, 7]).shape, small.decode(3).shape
        ((200, 64), (2, 64), (64,))
        """
        codec = self._state.data.codec
        positions = _check_positions(slice(None) if rows is None else rows, len(codec))
        require_memory(
            4 * positions.size * codec.width, "The decoded rows", "Decode some at a time, or use `lowdist decode`."
        )
        return codec.decode(positions.ravel()).reshape(*positions.shape, codec.width)

    def search(
        self,
        queries: PointsInput | None,
        k: int = 10,
        *,
        allow: ArrayLike | None = None,
        allow_labels: LabelsInput | None = None,
        rerank: PointsInput | None = None,
    ) -> Neighbors:
        """Find the nearest decoded rows to each query.

        The search is exact among the decoded rows; `recall` says how well those agree with the originals. The first
        search decodes a block at a time. From the second on, about `dim` + 24 bytes a row are kept in memory, if that
        is under a quarter of it, to make searches faster.

        Parameters
        ----------
        queries : array-like, sparse matrix, data frame, Points or None
            One vector, or one a row. With None, each stored row is a query, and is left out of its own neighbours.
        k : int, default 10
            The number of neighbours. If some query has fewer rows to choose from, every query gets that many.
        allow : array-like of int or bool, optional
            The only positions that may be results: a list of them, or a mask with a flag for each position.
        allow_labels : sequence, optional
            The only labels that may be results. You get a note if no row has one of them. With `allow` too, a row must
            pass both.
        rerank : array-like, optional
            All the original rows, in the same order; a memory map will do. About 6 `k` candidates, and at least 40, are
            then read for each query, and the nearest of those are returned with their true distances. A true neighbour
            that is not among the candidates is still missed.

        Returns
        -------
        Neighbors
            The positions, distances and labels of the neighbours, nearest first: a row for each query, or vectors for a
            single one. With "cosine" a distance is 1 - cosine similarity. With "dot" it is minus the dot product, so
            the largest dot product comes first.

        Raises
        ------
        InputError
            If `k` is under 1, the queries have the wrong number of columns or hold NaN or infinity, `rerank` has
            another shape or has labels in another order, a position is out of range, a mask has the wrong length, a
            label cannot be hashed, the result would not fit in memory, or the stored bytes are found to be damaged.

        Examples
        --------
        >>> import numpy as np
        >>> import lowdist
        >>> rows = np.random.default_rng(0).standard_normal((200, 64), np.float32)
        >>> small = lowdist.compress(rows, eps=0.2)
        >>> small.search(rows[[5, 9]], k=1).indices.tolist()
        [[5], [9]]
        >>> sorted(small.search(rows[5], allow=[3, 4]).indices.tolist())
        [3, 4]
        """
        state = self._state
        data, count = state.data, len(state.data.codec)
        k, true_rows = check_int("k", k), None
        allowed = allowed_mask(data.table, Bitmap(), allow, allow_labels, self._position_notes)
        choices = count if allowed is None else int(np.count_nonzero(allowed))
        k = min(k, max(0, choices - (queries is None)))
        if rerank is not None:
            true_rows = partial(_prepare_rows, data, _check_originals(data, rerank, "rerank"), "rerank")
            require_same_order(data, own_labels(rerank, "rerank"), "rerank")
            _note_mismatch(state.searcher, true_rows, count)
        rows_at = true_rows or state.searcher.decoded
        if queries is None:
            require_memory(8 * count * self.dim, "All rows as queries", "Give some of them as the queries.")
            vectors, excluded, single = np.asarray(rows_at(np.arange(count)), np.float64), np.arange(count), False
        else:
            rows, single = check_input(queries, self.dim, data.names)
            vectors, excluded = _prepare_rows(data, rows, QUERIES, np.arange(rows.shape[0])), np.full(rows.shape[0], -1)
        indices, keys = np.empty((len(vectors), k), np.int64), np.empty((len(vectors), k))
        if indices.size:
            wanted = k if true_rows is None else max(_RERANKED_PER_NEIGHBOUR * k, _MIN_RERANKED)
            require_memory(
                200 * len(vectors) * wanted, f"{k:,} neighbours of {len(vectors):,} queries", "Ask in batches."
            )
            indices, keys = state.searcher.nearest(vectors, excluded, k, wanted, true_rows, allowed)
        found = indices, search_metric(self.distance).to_distances(keys), data.table.objects_at(indices)
        return Neighbors(*(part[0] for part in found)) if single else Neighbors(*found)

    def add(
        self,
        points: PointsInput,
        *,
        labels: LabelsInput | None = None,
        originals: PointsInput | None = None,
        queries: PointsInput | None = None,
    ) -> bool:
        """Append rows in place, and return whether the certificate covers all rows.

        Checking a new row's distances takes the original earlier rows. If you give those, all rows are compressed again
        with the first request. If not, the earlier rows keep their bytes, the pairs with a new row are unchecked, and
        `recall` becomes None. With "dot", `max_row_error` covers the new rows either way.

        Parameters
        ----------
        points : array-like, sparse matrix, data frame or Points
            The new rows.
        labels : sequence, optional
            A label for each new row. By default, those that `points` carry, or else their positions. A label that is
            already in use gives a note, and both rows are kept.
        originals : array-like, optional
            All earlier rows as they were given, in the same order. A checksum confirms them.
        queries : array-like, sparse matrix, data frame or Points, optional
            With `originals`, a sample of your queries, as in `compress`. Earlier queries are not stored, so give them
            again. Otherwise rows stand in for them, and you get a note.

        Returns
        -------
        bool
            True if there is a certificate and it covers the new rows too. With "dot", always True.

        Raises
        ------
        InputError
            If the new rows have the wrong number of columns or of labels, or numbers that `compress` would refuse, or
            `originals` are not the rows that were compressed, or `queries` come without them or would be refused by
            `compress`.
        TargetNotMet
            If `originals` are given and the first request cannot be met for all rows. Nothing is added then.

        Examples
        --------
        >>> import numpy as np
        >>> import lowdist
        >>> rows = np.random.default_rng(0).standard_normal((200, 64), np.float32)
        >>> small = lowdist.compress(rows[:150], eps=0.2)
        >>> small.add(rows[150:], originals=rows[:150]), len(small)
        (True, 200)
        """
        if queries is not None and originals is None:
            raise InputError("Measuring the recall on queries takes the original rows. Give originals too.")
        with self._write_lock:
            state = self._state
            data, new = state.data, _check_new_rows(state.data, points, labels)
            repeats = describe_repeats(data.table, Bitmap(), new.labels, len(new), "the compressed rows")
            if originals is not None:
                old = _check_originals(data, originals, "originals")
                with wrap_best_result():
                    data = recompress(
                        data, unit_rows(old, "originals") if _needs_normalizing(data, originals) else old, new, queries
                    )
                if state.data.query_record and queries is None:
                    note(_WITHOUT_QUERIES)
            elif len(new):
                nearest = self.search(new.given, 1).distances[:, 0] if data.request.eps else np.empty(0)
                data = append_rows(data, new, np.sqrt(2 * nearest) if new.metric.normalizes else nearest)
                note(
                    f"The certificate covers only the first {counted(data.certified_rows, 'row')} of "
                    f"{len(data.codec):,}. Give the originals to have all of them checked."
                    if data.request.has_ratios
                    else "The recall is no longer known. Give the originals to have it measured again."
                )
            self._state = _State(data) if originals is not None else state.extended(data)
            if repeats:
                note(f"{repeats} All rows are kept.")
            return data.covers_all_rows

    def save(self, path: PathLike) -> None:
        """Write a file that `lowdist.load` memory-maps.

        The commands `lowdist decode`, `search` and `audit` open it too.

        Parameters
        ----------
        path : str or path
            The file to write, usually ending in `.lowdist`. An existing file is replaced only once the new one is
            complete.

        Raises
        ------
        InputError
            If the path cannot be written.

        Examples
        --------
        >>> import numpy as np
        >>> import lowdist
        >>> rows = np.random.default_rng(0).standard_normal((200, 64), np.float32)
        >>> lowdist.compress(rows, eps=0.2).save("rows.lowdist")
        >>> len(lowdist.load("rows.lowdist"))
        200
        """
        with self._write_lock:
            if (data := copy_if_mapped(path, self._state.data)) is not self._state.data:
                self._set_data(data)
        write_saved(path, to_saved(self._state.data))

    def __getstate__(self) -> dict[str, Json]:
        """Return the contents of a saved file, so that a pickle names no private class."""
        data = self._state.data
        saved = to_saved(replace(data, label_table=None))
        return {"parameters": saved.parameters, "arrays": dict(saved.arrays), "labels": data.table.to_list()}

    def __setstate__(self, state: dict[str, Json]) -> None:
        data = from_saved(Saved("", state["parameters"], state["arrays"]))
        self._set_data(replace(data, label_table=LabelTable.of_given(state["labels"], len(data.codec))))
        self._write_lock, self._position_notes = threading.Lock(), PositionNotes()


class _State:
    """The data, with the searcher that is derived from it."""

    def __init__(self, data: CompressedData, searcher: CompressedSearcher | None = None) -> None:
        self.data = data
        self.searcher = searcher or CompressedSearcher(data.codec, data.request.metric, _longest(data))

    def extended(self, data: CompressedData) -> "_State":
        """Return the state for data that starts with the same rows, reusing the searcher's blocks."""
        return _State(data, self.searcher.extended(data.codec, _longest(data)))


def _longest(data: CompressedData) -> float | None:
    return None if data.row_errors is None else data.row_errors.longest


def restore(saved: Saved) -> Compressed:
    return Compressed(from_saved(saved))


def data_of(compressed: Compressed) -> CompressedData:
    return compressed._state.data


@contextmanager
def wrap_best_result() -> Iterator[None]:
    """Turn the `CompressedData` that `TargetNotMet` or Ctrl-C carries into a `Compressed`."""
    try:
        yield
    except TargetNotMet as miss:
        raise TargetNotMet(str(miss), Compressed(miss.best)) from None
    except Interrupted as stop:
        raise Interrupted(stop.best and Compressed(stop.best)) from None


def _check_positions(rows: ArrayLike | slice, count: int) -> Array:
    if isinstance(rows, slice):
        return np.arange(*rows.indices(count))
    given = np.asarray(rows)
    if given.dtype == np.bool_ and given.shape == (count,):
        return np.flatnonzero(given)
    if given.size and given.dtype.kind not in "iu":
        raise InputError(
            f"rows must be whole-number positions, a slice, or a mask of {count:,} booleans; not {given.dtype}."
        )
    if (outside := (given < -count) | (given >= count)).any():
        raise InputError(f"There is no row {given[outside].ravel()[0]}: there are {count:,}, from 0 on.")
    return given.astype(np.int64) % count


def _needs_normalizing(data: CompressedData, given: PointsInput) -> bool:
    """Whether the compressed rows were scaled to length 1 as input, and these have not been yet."""
    return data.normalize and not (isinstance(given, Points) and given.normalize)


def _check_originals(data: CompressedData, given: PointsInput, name: str) -> Rows:
    rows, _ = check_input(given, data.codec.width, data.names)
    if rows.shape[0] != len(data.codec):
        raise InputError(f"{name} has {rows.shape[0]:,} rows, but {len(data.codec):,} were compressed.")
    return rows


def require_same_order(data: CompressedData, labels: Labels | None, name: str) -> None:
    """Refuse original rows whose labels show that they are not in the order of the compressed ones."""
    if labels is None or labels == data.labels:
        return
    for at, (own, stored) in enumerate(zip(labels, data.labels or (), strict=False)):
        if str(own) != str(stored):
            raise InputError(
                f"{name}: row {at} (counting from 0) is {own!r}, but {stored!r} was compressed there. Give the rows "
                "in the same order."
            )


def _prepare_rows(data: CompressedData, rows: Rows, name: str, positions: Array) -> Array:
    """Return some of the user's rows in float64, checked, and scaled to length 1 if the compressed ones were."""
    block = np.array(dense_block(rows, positions, np.float64))
    try:
        require_finite(block, name)
        return unit_rows(block, name) if data.normalize or data.request.metric.normalizes else block
    except RowError as error:
        raise RowError(error.args[0], int(positions[error.args[1]]), error.args[2]) from None


def _note_mismatch(searcher: CompressedSearcher, true_rows: Callable[[Array], Array], count: int) -> None:
    """Warn if a few of the originals are no nearer to their own decoded rows than to others.

    That catches rows in another order. The checksum would be certain, but would read all of them.
    """
    some = np.arange(0, count, max(1, count // _ROWS_COMPARED))
    true, decoded = true_rows(some), searcher.decoded(some)
    own, others = (np.abs(true - rows).sum() for rows in (decoded, np.roll(decoded, 1, axis=0)))
    if len(some) >= _ROWS_COMPARED and own > 0.9 * others > 0:
        note("The rows given as rerank do not resemble the compressed ones. Are they the same, in the same order?")


def _check_new_rows(data: CompressedData, points: PointsInput, labels: LabelsInput | None) -> Originals:
    own = own_labels(points, "add")
    rows, single = check_input(points, data.codec.width, data.names)
    require_finite(rows, INPUT_NAME)
    if not isinstance(points, Points):  # Those gave their note when they were made.
        note_rounded_integers(rows, INPUT_NAME)
    size, rows = stored_bytes(rows, rows), unit_rows(rows, INPUT_NAME) if _needs_normalizing(data, points) else rows
    given = new_labels(labels, own, rows.shape[0], single)
    return Originals(as_floats(rows), data.request.metric, rows.dtype, size, given)
