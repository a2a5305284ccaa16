"""`Index`: exact nearest neighbours, faster than comparing with everything."""

import threading
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from math import isfinite
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from lowdist.distances.metrics import HAVERSINE, INDEX_METRICS, Metric, check_metric
from lowdist.inputs.arrays import Rows, require_finite
from lowdist.inputs.rounding import note_rounded_integers
from lowdist.inputs.tables.frames import as_frame
from lowdist.inputs.types import Labels, LabelsInput
from lowdist.inputs.unit_rows import unit_rows
from lowdist.projections.transforming import check_input
from lowdist.runtime import sparse
from lowdist.runtime.compiler.numpy_fallback import JitThreshold
from lowdist.runtime.errors import InputError, rows_counted_from
from lowdist.runtime.files.container import Json, Member, Saved, decode_labels, encode_labels, write_saved
from lowdist.runtime.files.memory_maps import copy_if_mapped
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import note
from lowdist.runtime.options import check_int, check_non_negative
from lowdist.search.binary.contents import BitRows
from lowdist.search.duplicates import duplicate_groups
from lowdist.search.exact.dense import DenseRows
from lowdist.search.exact.storage import from_arrays
from lowdist.search.filters import check_positions
from lowdist.search.hits import Hits
from lowdist.search.labels import LabelTable
from lowdist.search.lookups import (
    PositionNotes,
    allowed_mask,
    describe_repeats,
    distinct_labels,
    hashable_labels,
    new_labels,
    note_twins,
    position_of_each,
    positions_with,
)
from lowdist.search.metrics import search_metric
from lowdist.search.results import Neighbors, label_array
from lowdist.search.snapshot import ARRAY, QUERIES, Question, Snapshot, saved_part
from lowdist.search.sparse.contents import SPARSE_METRICS, SparseRows, stays_sparse
from lowdist.spaces.bits import Bits, as_bits
from lowdist.spaces.places import as_places, note_places, note_radians
from lowdist.spaces.points import Points, PointSet, PointsInput, as_points, own_labels

_FIRST_BATCH, _BATCH_HITS = 512, 1 << 21


class Index:
    """An index for exact nearest-neighbour search.

    Its answers equal those of comparing each query with every row in float64, and equal distances are ordered by
    position. It is quicker than that because it skips rows that a lower bound rules out. A row's position is its
    number in order of arrival, counted from 0, and it never changes.

    Parameters
    ----------
    points : array_like, sparse matrix, data frame or Points
        The rows to search. The index keeps its own copy: of dense rows in float32 if that loses nothing, and of sparse
        rows as sparse ones, unless they are over about an eighth full. Labels come from `Points` or from the frame.
    labels : sequence, optional
        A label for each row, in place of any that `points` has. Labels may be any objects, and may repeat.
    distance : {"euclidean", "cosine", "dot", "hamming", "jaccard", "tanimoto", "haversine"}, default "euclidean"
        What to search by. "cosine" is 1 - cosine similarity. "dot" is minus the dot product, so that the best row is
        still the one with the least value.

        "hamming" counts the bits that differ. "jaccard", also called "tanimoto", is the share of the bits set in either
        row that are not set in both, and 0 for two empty rows. For these, rows and queries may be bool or 0 and 1,
        sparse, bits packed in unsigned integers or bytes, hex text, or RDKit's bit vectors. A flat array of 64-bit
        integers holds one hash in each.

        "haversine" is the great-circle distance in kilometres between rows of a latitude and a longitude, in degrees.
        Columns with names such as `lat` and `lon` are found by those.

    Attributes
    ----------
    dim : int
        The number of columns, or of bits.
    distance : str
        The name of the metric.

    Raises
    ------
    InputError
        If a number is not finite, if a row is all zeros under "cosine", if `points` has another norm than l2 or
        is not the bits or places that the distance needs, if the labels do not match the rows in number, or if the copy
        would not fit in memory.

    Examples
    --------
    >>> import lowdist
    >>> index = lowdist.Index([[0, 0], [3, 4], [1, 0]])
    >>> index.search([1, 1], k=2).indices.tolist()
    [2, 0]
    >>> lowdist.Index([[0, 0], [3, 4]], labels=["a", "b"]).search([3, 3], k=1).labels.tolist()
    ['b']
    >>> lowdist.Index(["ff00", "0f0f"], distance="hamming").search("ff01").distances.tolist()
    [1.0, 7.0]
    """

    def __init__(self, points: PointsInput, *, labels: LabelsInput | None = None, distance: str = "euclidean") -> None:
        self._append(*self._set_up_for(points, labels, distance))

    def _set_up_for(self, points: PointsInput, labels: LabelsInput | None, distance: str) -> tuple[Rows, Labels | None]:
        """Become an empty index for such rows as these, and return them checked, with their labels."""
        metric = check_metric(distance, INDEX_METRICS)
        if metric.takes_bits and not sparse.issparse(points.array if isinstance(points, Points) else points):
            rows, dim, own, _ = as_bits(points, ARRAY)
            self._set_up("bit-index", dim, metric.name, False, None)
        else:
            checked = euclidean_points(points, "Index")
            if metric == HAVERSINE:
                note_radians((checked := as_places(checked, ARRAY)).rows)
            else:
                note_places(checked.names, metric.title)
            rows, own, kind = (
                checked.rows,
                checked.given_labels,
                "sparse-index" if stays_sparse(checked.rows, metric) else "index",
            )
            self._set_up(kind, checked.width, metric.name, checked.normalize, checked.names)
            _note_counts(rows, metric)
        return rows, new_labels(labels, own, rows.shape[0])

    def _set_up(self, kind: str, dim: int, distance: str, normalize: bool, names: tuple[str, ...] | None) -> None:
        self._contents = _no_rows(kind, distance)
        self.dim, self.distance = dim, self._contents.spec.name
        self._normalize, self._names = normalize, names
        self._lock, self._jit_threshold = threading.Lock(), JitThreshold()
        self._position_notes = PositionNotes()

    def _indexed(self) -> Snapshot:
        if (contents := self._contents).is_unindexed:
            with self._lock:
                self._contents = contents = self._contents.indexed()
        return contents

    def _is_worth_indexing(self, contents: Snapshot, queries: int) -> bool:
        """Count the brute-force work of these queries, and say whether all such work so far pays for indexing."""
        if not contents.is_unindexed:
            return False
        # The threshold counts array elements. Sorting a key takes about as long as one of those, and so do 64 columns.
        return not self._jit_threshold.charge(queries * contents.end * (1 + self.dim // 64))

    def __len__(self) -> int:
        return self._contents.count

    def __repr__(self) -> str:
        return f"Index({len(self):,} x {self.dim:,}, distance={self.distance!r}, strategy={self.strategy!r})"

    @property
    def labels(self) -> Labels:
        """The label of each position, removed ones included. A row without a label has its position as one."""
        table = self._contents.labels
        return table.to_list() or range(table.end)

    @property
    def positions(self) -> Array:
        """The positions that have not been removed, ascending."""
        return self._contents.positions

    @property
    def strategy(self) -> str:
        """How the index prunes, which affects speed and size, never answers.

        For dense rows it is "tree", "coded scan", "cascade" or "scan"; for sparse rows "inverted lists"; and for bits
        "popcount".
        """
        return self._indexed().strategy

    @property
    def nbytes(self) -> int:
        """The bytes of the rows, their codes and the tree. Removed rows count, and labels do not."""
        return self._indexed().nbytes

    def positions_of(self, labels: LabelsInput) -> Array:
        """Return the positions of the rows with these labels. Removed rows do not count.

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
        >>> import lowdist
        >>> index = lowdist.Index([[0, 0], [3, 4], [1, 0]], labels=["a", "b", "c"])
        >>> index.positions_of(["c", "a"]).tolist()
        [2, 0]
        """
        contents = self._contents
        return position_of_each(contents.labels, hashable_labels(labels, "labels"), contents.removed)

    def add(self, points: PointsInput, *, labels: LabelsInput | None = None) -> None:
        """Append rows, which take the next positions.

        Parameters
        ----------
        points : array_like, sparse matrix, data frame or Points
            The new rows, with `dim` columns.
        labels : sequence, optional
            A label for each row, in place of any that `points` has. A row without a label has its position as one.
            A label that is already in use gives a note, and both rows are kept.

        Raises
        ------
        InputError
            If the rows have other columns than the index, a number is not finite, or the labels do not match the rows
            in number. The index is then unchanged.

        Examples
        --------
        >>> import lowdist
        >>> index = lowdist.Index([[0, 0], [3, 4]])
        >>> index.add([[9, 9]], labels=["new"])
        >>> index.search([8, 8], k=2).labels.tolist()
        ['new', 1]
        """
        self._append(*self._check_new_rows(points, labels, "add"))

    def upsert(self, points: PointsInput, labels: LabelsInput) -> None:
        """Add rows, and remove all that already have their labels, as one change.

        A row that replaces another gets a new position. The old one is removed as by `remove`.

        Parameters
        ----------
        points : array_like, sparse matrix, data frame or Points
            One vector, or the new rows.
        labels : sequence
            A label for each row. One that is repeated in this call gives a note, and all its new rows are kept.

        Raises
        ------
        InputError
            If there are no labels, one cannot be hashed, or the rows and labels are not such as `add` takes. The index
            is then unchanged.

        Examples
        --------
        >>> import lowdist
        >>> index = lowdist.Index([[0, 0], [3, 4]], labels=["a", "b"])
        >>> index.upsert([[9, 9], [1, 1]], ["a", "c"])
        >>> len(index), index.search([8, 8], k=1).labels.tolist()
        (3, ['a'])
        """
        rows, given = self._check_new_rows(points, labels, "upsert")
        if given is None:
            raise InputError("upsert needs a label for each row.")
        self._append(rows, given, replaced=distinct_labels(given, "labels"))

    def _check_new_rows(self, points: PointsInput, labels: LabelsInput | None, job: str) -> tuple[Rows, Labels | None]:
        if isinstance(self._contents, BitRows):
            rows, _, own, single = as_bits(points, ARRAY, self.dim)
            return rows, new_labels(labels, own, len(rows), single)
        own = own_labels(points, job)
        rows, single = self._check_vectors(points, ARRAY)
        require_finite(rows, ARRAY)
        if not isinstance(points, Points):  # Points gave this note when they were made.
            note_rounded_integers(rows, ARRAY)
        if self._normalize and not (isinstance(points, Points) and points.normalize):
            rows = unit_rows(rows, ARRAY)
        return rows, new_labels(labels, own, rows.shape[0], single)

    def _append(self, rows: Rows, labels: Labels | None, replaced: Labels = ()) -> None:
        """Add rows, and remove those that have one of the labels in `replaced`."""
        with self._lock:
            before, repeats = self._contents.indexed(), ""
            if replaced:
                found = before.labels.find(replaced, before.removed)
                note_twins(before.labels, replaced, found, before.removed)
                before = before.without(list(chain.from_iterable(found)))
                if len(replaced) < rows.shape[0]:
                    repeats = describe_repeats(before.labels, before.removed, labels, rows.shape[0], "this call")
            elif before.end:  # The first rows' labels may repeat: they may be class labels.
                repeats = describe_repeats(before.labels, before.removed, labels, rows.shape[0], "the index")
            self._contents = before.with_new_rows(rows, labels, bool(replaced))
        if repeats:
            note(
                f"{repeats} "
                + ("All new rows are kept." if replaced else "All rows are kept; to replace one, use upsert.")
            )

    def remove(self, positions: ArrayLike | None = None, *, labels: LabelsInput | None = None) -> None:
        """Leave rows out of every later answer.

        All other rows keep their positions. A removed row's numbers and label stay in memory and in saved files, so
        build a new index to erase them.

        Parameters
        ----------
        positions : array_like of int or bool, optional
            The positions to remove, or a mask with a flag for each position. Removing a row twice does nothing.
        labels : sequence, optional
            Remove every row that has one of these labels. You get a note if no row has one of them.

        Raises
        ------
        InputError
            Unless exactly one of the two is given, or if a position is out of range, a mask has the wrong length, or a
            label cannot be hashed. The index is then unchanged.

        Examples
        --------
        >>> import lowdist
        >>> index = lowdist.Index([[0, 0], [3, 4], [1, 0]], labels=["a", "b", "c"])
        >>> index.remove([0])
        >>> len(index), index.search([0, 0], k=1).indices.tolist()
        (2, [2])
        >>> index.remove(labels=["c"])
        >>> index.search([0, 0]).labels.tolist()
        ['b']
        """
        if (positions is None) == (labels is None):
            raise InputError("Give either the positions or the labels of the rows to remove.")
        wanted = [] if labels is None else distinct_labels(labels, "labels")
        with self._lock:
            contents = self._contents
            if positions is None:
                gone: Array | list[int] = positions_with(contents.labels, wanted, contents.removed, "remove")
            else:
                gone = check_positions(positions, contents.end, "positions")
                self._position_notes.check(contents.labels, positions, "remove", "use labels=")
            self._contents = contents.without(gone)

    def search(
        self,
        queries: PointsInput | None,
        k: int = 10,
        *,
        slack: float = 0.0,
        exclude: ArrayLike | None = None,
        allow: ArrayLike | None = None,
        allow_labels: LabelsInput | None = None,
    ) -> Neighbors:
        """Find the `k` nearest rows to each query.

        Parameters
        ----------
        queries : array_like, sparse matrix, data frame, Points or None
            One vector, or a row for each query. With None, each row of the index is a query, in the order of
            `positions`, and is left out of its own results.
        k : int, default 10
            The number of neighbours. If some query has fewer rows to choose from, every query gets that many.
        slack : float, default 0.0
            Above 0, the search may be quicker and approximate: each distance is then at most 1 + `slack` times the
            true distance of its rank, for certain. It cannot be used with "dot".
        exclude : array_like of int, optional
            For each query, one position to leave out of its results. It is ignored if `queries` is None.
        allow : array_like of int or bool, optional
            The only positions that may be results: a list of them, or a mask with a flag for each position.
        allow_labels : sequence, optional
            The only labels that may be results. You get a note if no row has one of them. With `allow` too, a row must
            pass both.

        Returns
        -------
        Neighbors
            Positions, distances and labels, nearest first, with a row for each query.

        Raises
        ------
        InputError
            If the queries have other columns than the index or are not finite, if an option is out of range, or if the
            results would not fit in memory.

        Examples
        --------
        >>> import lowdist
        >>> index = lowdist.Index([[0, 0], [3, 4], [1, 0]])
        >>> index.search([[0, 0], [3, 3]], k=1).indices.tolist()
        [[0], [1]]
        >>> index.search([0, 0], k=1, allow=[1, 2]).indices.tolist()
        [2]
        >>> index.search(None, k=1).indices.tolist()
        [[2], [2], [0]]
        """
        k, slack = check_int("k", k), check_non_negative("slack", slack)
        contents = self._contents
        if slack and not (metric := contents.spec).is_nonnegative:
            raise InputError(f"slack is a ratio of distances, and a {metric.title} is no distance. Leave it out.")
        rows, single = self._check_queries(queries)
        if slack or self._is_worth_indexing(contents, contents.count if rows is None else rows.shape[0]):
            contents = self._indexed()
        indices, distances = contents.nearest(self._question(contents, rows, exclude, allow, allow_labels), k, slack)
        found = (indices, distances, contents.labels.objects_at(indices))
        return Neighbors(*(part[0] for part in found)) if single else Neighbors(*found)

    def within(
        self,
        queries: PointsInput | None,
        radius: float,
        *,
        exclude: ArrayLike | None = None,
        allow: ArrayLike | None = None,
        allow_labels: LabelsInput | None = None,
    ) -> Neighbors:
        """Find every row within a radius of each query.

        Parameters
        ----------
        queries : array_like, sparse matrix, data frame, Points or None
            One vector, or a row for each query. With None, each row of the index is a query, in the order of
            `positions`, and is left out of its own results.
        radius : float
            The largest distance, which is included. For "cosine" it is 1 - similarity. For "dot" it is minus the least
            dot product, and may be negative.
        exclude : array_like of int, optional
            For each query, one position to leave out of its results. It is ignored if `queries` is None.
        allow : array_like of int or bool, optional
            The only positions that may be results: a list of them, or a mask with a flag for each position.
        allow_labels : sequence, optional
            The only labels that may be results. You get a note if no row has one of them. With `allow` too, a row must
            pass both.

        Returns
        -------
        Neighbors
            Positions, distances and labels, nearest first, as lists with an array for each query.

        Raises
        ------
        InputError
            If the queries have other columns than the index or are not finite, if an option is out of range, or if the
            results would not fit in memory.

        Examples
        --------
        >>> import lowdist
        >>> found = lowdist.Index([[0, 0], [3, 4], [1, 0]]).within([0, 0], radius=1)
        >>> found.indices.tolist(), found.distances.tolist()
        ([0, 2], [0.0, 1.0])
        """
        may_be_negative = not self._contents.spec.is_nonnegative
        if not (may_be_negative and isinstance(radius, Real) and isfinite(radius)):
            radius = check_non_negative("radius", radius)
        contents, (rows, single) = self._indexed(), self._check_queries(queries)
        question = self._question(contents, rows, exclude, allow, allow_labels)
        positions, distances, ends = contents.within(question, float(radius))
        flat = (positions, distances, contents.labels.objects_at(positions))
        if single:
            return Neighbors(*flat)
        spans = list(map(slice, [0, *ends.tolist()], ends.tolist()))
        return Neighbors(*([part[span] for span in spans] for part in flat))

    def duplicates(self, radius: float) -> list[Array]:
        """Find the groups of near-duplicate rows. No pair is missed.

        A group is the rows that a chain of pairs within `radius` joins, so two rows of a group can be far apart.

        Parameters
        ----------
        radius : float
            The largest distance of a pair, which is included. For "cosine" it is 1 - similarity, widened by its
            rounding error so that 0 finds exact multiples.

        Returns
        -------
        list of numpy.ndarray
            The positions in each group of two or more rows, ascending. The groups are in the order of their first rows.

        Raises
        ------
        InputError
            If `radius` is negative, or the index's distance is "dot".

        Examples
        --------
        >>> import lowdist
        >>> index = lowdist.Index([[0], [5], [0.1], [9], [5]])
        >>> [group.tolist() for group in index.duplicates(0.2)]
        [[0, 2], [1, 4]]
        """
        radius = check_non_negative("radius", radius)
        return duplicate_groups(rows_for_duplicates(self), radius)

    def _check_queries(self, queries: PointsInput | None) -> tuple[Rows | None, bool]:
        """Return the queries as rows, and whether they were one vector."""
        if queries is not None and isinstance(self._contents, BitRows):
            bits = as_bits(queries, QUERIES, self.dim)
            return bits.words, bits.is_single
        return (None, False) if queries is None else self._check_vectors(queries, QUERIES)

    def _check_vectors(self, points: PointsInput, name: str) -> tuple[Rows, bool]:
        if self._contents.spec == HAVERSINE and (isinstance(points, Points) or as_frame(points, name)):
            points = as_places(as_points(points, "Index"), name).rows
        return check_input(points, self.dim, self._names)

    def _question(
        self,
        contents: Snapshot,
        rows: Rows | None,
        exclude: ArrayLike | None,
        allow: ArrayLike | None,
        allow_labels: LabelsInput | None,
    ) -> Question:
        allowed = allowed_mask(contents.labels, contents.removed, allow, allow_labels, self._position_notes)
        if rows is None:
            return Question(None, contents.positions, allowed)
        excluded = _check_exclude(exclude, rows.shape[0], contents.end)
        if exclude is not None:
            self._position_notes.check(contents.labels, excluded, "exclude", "call positions_of first")
        return Question(rows, excluded, allowed, self._normalize)

    def save(self, path: PathLike) -> None:
        """Write the index to a file, which `lowdist.load` memory-maps and `lowdist search` opens.

        Parameters
        ----------
        path : str or os.PathLike
            The file. One that exists is replaced only when the new one is complete.

        Raises
        ------
        InputError
            If the file cannot be written.

        Examples
        --------
        >>> import lowdist
        >>> lowdist.Index([[0, 0], [3, 4]]).save("rows.lowdist")
        >>> lowdist.load("rows.lowdist").search([3, 3], k=1).indices.tolist()
        [1]
        """
        with self._lock:
            self._contents = copy_if_mapped(path, self._contents)
        contents = self._indexed()
        parameters, arrays = self._stored(contents)
        arrays |= {"labels": contents.labels.to_json(), "names": encode_labels(self._names)}
        write_saved(path, Saved(contents.kind, {**parameters, "normalize": self._normalize}, arrays))

    def _stored(self, contents: Snapshot) -> tuple[dict[str, Json], dict[str, Member]]:
        parameters, arrays = contents.to_arrays()
        if contents.removed.size:
            arrays["removed"] = contents.removed.positions()
        count = {} if isinstance(contents, DenseRows) else {"count": contents.end}
        return {"dim": self.dim, "distance": self.distance, **count, **parameters}, arrays

    def __getstate__(self) -> dict[str, Json]:
        """Return the arrays of a saved file, so that a pickle names no private class."""
        contents = self._indexed()
        own = {"dim": self.dim, "distance": self.distance, "_normalize": self._normalize, "_names": self._names}
        labels = contents.labels.to_list()
        return {
            **own,
            "kind": contents.kind,
            "_labels": labels and label_array(labels),
            "stored": self._stored(contents),
        }

    def __setstate__(self, state: dict[str, Json]) -> None:
        self._set_up(state.get("kind", "index"), state["dim"], state["distance"], state["_normalize"], state["_names"])
        if "stored" in state:
            contents = _restored(self._contents, *state["stored"])
        else:  # From the first release.
            parts = [segment[0] for segment in state["_contents"][0]]
            contents = self._contents.with_new_rows(np.concatenate(parts), None, False) if parts else self._contents
        self._contents = replace(contents, labels=LabelTable.of_given(state["_labels"], contents.end))


def _no_rows(kind: str, distance: str) -> Snapshot:
    if kind == "bit-index":
        return BitRows(check_metric(distance, {name: own for name, own in INDEX_METRICS.items() if own.takes_bits}))
    return (
        SparseRows(check_metric(distance, SPARSE_METRICS))
        if kind == "sparse-index"
        else DenseRows(search_metric(distance))
    )


def _restored(empty: Snapshot, parameters: dict[str, Json], arrays: Mapping[str, Member]) -> Snapshot:
    if isinstance(empty, DenseRows):
        contents: Snapshot = from_arrays(parameters, arrays, empty)
    else:
        assert isinstance(empty, BitRows | SparseRows)
        contents = empty.restored(arrays, check_int("count", parameters["count"], least=0), parameters["dim"])
    if "removed" not in arrays:
        return contents
    removed = saved_part(arrays, "removed", "i8", len(arrays["removed"]))
    if ((removed < 0) | (removed >= contents.end)).any():
        raise ValueError("its list of removed rows does not fit")
    return contents.without(removed)


def restore(saved: Saved) -> Index:
    """Return the index in a saved file."""
    settings, index = saved.parameters, Index.__new__(Index)
    dim, is_dense = check_int("dim", settings["dim"]), saved.kind.startswith("index")
    count = len(saved.arrays["rows"]) if is_dense else check_int("count", settings["count"], least=0)
    if is_dense and (saved.kind == "index") == ("removed" in saved.arrays):
        raise ValueError("its list of removed rows does not fit")
    names = decode_labels(saved.arrays["names"], dim)
    index.__setstate__(
        {
            "kind": saved.kind,
            "dim": dim,
            "distance": settings["distance"],
            "_normalize": bool(settings["normalize"]),
            "_names": tuple(names or ()) or None,
            "_labels": None,
            "stored": (settings, saved.arrays),
        }
    )
    if index._contents.end != count:
        raise ValueError("its rows do not fit")
    index._contents = replace(index._contents, labels=LabelTable.of_json(saved.arrays["labels"], count))
    return index


def rows_for_duplicates(index: Index) -> Snapshot:
    """Return the rows of an index whose metric can tell duplicates."""
    contents = index._contents
    if not (metric := contents.spec).is_nonnegative:
        raise InputError(f"A {metric.title} does not tell duplicates. Use distance cosine or euclidean.")
    return index._indexed() if index._is_worth_indexing(contents, contents.end) else contents


def index_for_radius(points: Points | Bits, distance: str, radius: float) -> Index:
    """Return an index for range searches within about `radius`, which may share its rows with `points`."""
    index = Index.__new__(Index)
    rows, labels = index._set_up_for(points, None, distance)
    if isinstance(index._contents, DenseRows):
        index._contents = index._contents.with_borrowed_rows(rows, labels, radius)
    else:
        index._append(rows, labels)
    return index


def hits_in_batches(
    index: Index, queries: Points | Bits, radius: float, allowed: Array | None = None
) -> Iterator[Hits]:
    """Yield the pairs of a query and a row within `radius`, in batches that shrink where the pairs are many."""
    contents, (rows, _) = index._indexed(), index._check_queries(queries)
    assert rows is not None
    start, size = 0, _FIRST_BATCH
    while start < rows.shape[0]:
        own = rows[start : start + size]
        with rows_counted_from(start):
            question = Question(own, np.full(own.shape[0], -1), allowed, index._normalize)
            positions, distances, ends = contents.within(question, radius)
        yield Hits(np.repeat(np.arange(start, start + len(ends)), np.diff(ends, prepend=0)), positions, distances)
        start, size = start + size, min(max(size * _BATCH_HITS // (len(positions) + 1), 1), 16 * size)


def bit_count(index: Index) -> int | None:
    """Return the number of bits in a row, if the index takes its rows and queries as packed bits."""
    return index.dim if isinstance(index._contents, BitRows) else None


def _note_counts(rows: Rows, metric: Metric) -> None:
    if metric.takes_bits and ((rows.data != 1) & (rows.data != 0)).any():
        note(f"The sparse rows hold other numbers than 0 and 1. {metric.title} compares only where they are not 0.")


def euclidean_points(points: PointsInput, job: str) -> PointSet:
    """Check `points` as any entry point does, and refuse another norm than l2. `job` names the caller in errors."""
    checked = as_points(points, job)
    if checked.norm != "l2":
        raise InputError(f"{job} measures Euclidean distance, and these points use {checked.norm}.")
    return checked


def _check_exclude(exclude: ArrayLike | None, count: int, end: int) -> Array:
    if exclude is None:
        return np.full(count, -1)
    positions = np.atleast_1d(exclude)
    if positions.shape != (count,) or positions.dtype.kind not in "iu" or ((positions < 0) | (positions >= end)).any():
        raise InputError(f"exclude must give one position from 0 to {end - 1:,} for each of the {count:,} queries.")
    return positions.astype(np.int64)
