"""`CompactIndex`: approximate nearest neighbours from compressed rows, at a recall that is measured."""

import os
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn, cast
from weakref import ref

import numpy as np
from numpy.typing import ArrayLike

from lowdist.distances.metrics import COSINE, EUCLIDEAN, check_metric
from lowdist.evaluation.queries import check_vectors
from lowdist.indexing import commits, wording
from lowdist.indexing.contents import Contents, from_saved, narrowest, to_saved
from lowdist.indexing.drift import Drift
from lowdist.indexing.filters import Allowed
from lowdist.indexing.given_rows import FirstRows, check_originals, first_rows, new_rows, originals_to_tune_on
from lowdist.indexing.record import check_request
from lowdist.indexing.searching import decode_rows, search_batches
from lowdist.inputs.arrays import Rows, dense_block
from lowdist.inputs.chunks import Chunks, LocalChunks
from lowdist.inputs.types import Label, Labels, LabelsInput
from lowdist.runtime.errors import InputError, TargetNotMet
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.files.container import Json, Saved
from lowdist.runtime.files.replacing import PathLike, check_destination
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted, html_table, note, quoted
from lowdist.runtime.options import check_int
from lowdist.search.compact.filtering import Selection
from lowdist.search.filters import check_positions
from lowdist.search.ids import LabelError, check_ids, require_distinct, unique_labels
from lowdist.search.labels import LabelSequence
from lowdist.search.lookups import PositionNotes, listed_labels, note_twins, position_of_each, positions_with
from lowdist.search.results import Neighbors
from lowdist.spaces.points import PointsInput

if TYPE_CHECKING:
    from lowdist.compression.compressed import Compressed

MAX_COLUMNS = 8192  # Training takes an eigendecomposition of columns by columns.
_CHECKED_SHARE, _MIN_CHECKED = 1 / 16, 200  # The recall is measured unasked after so many rows have come or gone.


class Filter:
    """The rows that a search may return, prepared by `CompactIndex.filter`. `len` gives their number.

    Threads can share one. It works only with the index that made it, and cannot be pickled.
    """

    def __init__(self, _index: "CompactIndex", _allowed: Allowed) -> None:
        self._index, self._allowed = _index, _allowed

    def _selection(self, contents: Contents) -> Selection:
        if (allowed := self._allowed).rows() is not contents.rows:
            self._allowed = allowed = allowed.following(contents)
        return allowed.selection

    def __len__(self) -> int:
        return self._selection(self._index._contents).size

    def __repr__(self) -> str:
        return f"Filter({len(self):,} of {counted(len(self._index), 'row')})"

    def __reduce__(self) -> NoReturn:
        raise TypeError("A prepared filter cannot be pickled. Send its positions, and call `filter` in each process.")


def _decoded(points: object, distance: str | None, rerank: bool) -> tuple[FirstRows, str] | None:
    """If these are compressed rows, return them decoded, and the distance to search them by."""
    from lowdist.api.compress import decode_all
    from lowdist.compression.compressed import Compressed, data_of

    if not isinstance(points, Compressed):
        return None
    data, distance = data_of(points), points.distance if distance is None else check_metric(distance).name
    if rerank:
        raise InputError("rerank needs the original rows. Build the index from those, or leave rerank out.")
    if data.request.metric.normalizes and distance != points.distance:
        raise InputError(f"These rows were compressed for cosine, without their lengths, so {distance} cannot be used.")
    return FirstRows(
        LocalChunks(decode_all(points)), points.row_bytes, data.labels, data.names, data.normalize
    ), distance


class CompactIndex:
    """An index for approximate nearest-neighbour search in little memory, at a recall that is measured.

    Ask for a recall, and it chooses how many bytes a row gets and how many of its inverted lists a search probes. It
    then tests itself against exact search of the original rows, with queries that no fit or choice has seen. Print it
    to see the result. The original rows are not kept.

    Rows can be added, replaced and removed while other threads search, and the recall follows those changes.

    Fewer than 1,000 rows are too few to train on, so they are stored as they are and searched exactly. Such an index,
    which may have no rows at all, trains itself when it has grown to 4,000.

    Parameters
    ----------
    points : array_like, sparse matrix, data frame, Dask array, Points or Compressed
        The rows to search. They are read in blocks, so they may be a memory map that is larger than memory. For a Dask
        array, the workers cluster, search and encode the blocks. Compressed rows are decoded, and bring their labels.
        The recall is then against the decoded rows, and is lower against the originals.
    labels : sequence of str or int, optional
        A unique label for each row, in place of any that `points` has.
    recall : float, optional
        The share of a query's true `k` nearest rows that a search must find, on average. It is met when the low end of
        the measured interval reaches it. The default is 0.9, unless `row_bytes` is given.
    row_bytes : float, optional
        Spend this many bytes on a row, or up to 3 fewer. At least 16 are needed, and more than 10 bits a column are
        never used. With `recall` too, only the probes are chosen.
    queries : array_like, sparse matrix, data frame or Points, optional
        A random sample of the queries that you expect. Two fifths tune the index, and the rest test it. Without them,
        rows stand in for queries, and queries of another kind can have a much lower recall than the one reported.
        A recall of 0.9 takes at least 200, and 0.99 takes 2,000.
    k : int, default 10
        The number of neighbours at which recall is tuned and measured.
    distance : {"euclidean", "cosine", "dot"}, optional
        What to search by, as in `Index`. The default is "euclidean", or the distance that compressed rows were made
        for.
    rerank : bool, default False
        Tune and measure for searches that are given the original rows, and read a few of them. A high recall then
        takes far fewer bytes.
    seed : int, default 0
        The seed for all random choices.
    delta : float, default 0.01
        The probability that the true recall is outside the reported interval.

    Raises
    ------
    TargetNotMet
        If the recall or the size cannot be met, or the queries are too few to show it. The message says what would
        meet it, and `best` is the closest index, if one was built.
    InputError
        If a number is not finite, a row is all zeros under "cosine", a label is repeated or is neither text nor a
        whole number, the queries have other columns than the rows, compressed rows come with `rerank` or were made
        for cosine and are to be searched by another distance, or an option is out of range.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdist
    >>> rows = np.random.default_rng(0).standard_normal((2000, 64), np.float32)
    >>> index = lowdist.CompactIndex(rows, recall=0.8)
    >>> index.recall.low >= 0.8, index.row_bytes < 64
    (True, True)
    >>> index.search(rows[7], k=1).indices.tolist()
    [7]
    """

    def __init__(
        self,
        points: "PointsInput | Compressed",
        *,
        labels: LabelsInput | None = None,
        recall: float | None = None,
        row_bytes: float | None = None,
        queries: PointsInput | None = None,
        k: int = 10,
        distance: str | None = None,
        rerank: bool = False,
        seed: int = 0,
        delta: float = 0.01,
    ) -> None:
        from lowdist.indexing.building import build  # A process that only searches does not need it.

        request, decoded = check_request(recall, row_bytes, k, rerank, delta, seed), _decoded(points, distance, rerank)
        metric = check_metric(decoded[1] if decoded else EUCLIDEAN.name if distance is None else distance)
        given = decoded[0] if decoded else first_rows(cast(PointsInput, points))
        count, width = given.rows.shape
        if width > MAX_COLUMNS:
            raise InputError(
                f"A CompactIndex takes up to {MAX_COLUMNS:,} columns, and these rows have {width:,}. "
                "Shorten them first, as with `reduce`."
            )
        try:
            table = unique_labels(given.labels if labels is None else labels, count)
        except LabelError as error:
            raise LabelError(f"{error} Give other labels, or labels=range(len(points)) to use positions.") from None
        sample = None if queries is None else check_vectors(queries, width, given.names)[0]
        rows, record, tracker, miss = build(given.rows, sample, COSINE if given.normalize else metric, request)
        kept = None if sample is None or rows.lists else narrowest(dense_block(sample, slice(None)), "f2 f4")
        contents = Contents(rows, table, given.names, metric, given.row_bytes, request, record, tracker, kept)
        self._set_up(replace(contents, drift=Drift(count), is_from_decoded=bool(decoded)))
        if miss:
            raise TargetNotMet(wording.miss_of_decoded(miss) if decoded else miss, self)

    def _set_up(self, contents: Contents, file: commits.FileState | None = None) -> None:
        # Searches take no lock. They read `_contents` once, and writers replace it whole.
        self._contents, self._file, self._lock = contents, file, threading.Lock()
        self._checked_originals: tuple[Callable[[], object], int] = lambda: None, 0
        self._expects_originals = contents.request.rerank
        self._position_notes, self._unchecked, self._has_warned = PositionNotes(), 0, False

    def __len__(self) -> int:
        return self._contents.rows.count

    def __repr__(self) -> str:
        return (
            f"CompactIndex({len(self):,} x {self.dim:,}, {self.row_bytes:,} bytes a row, distance={self.distance!r}, "
            f"{wording.short_recall(self._contents)})"
        )

    def __str__(self) -> str:
        return wording.describe(self._contents)

    def _repr_html_(self) -> str:
        return html_table("CompactIndex", wording.summary_table(self._contents))

    @property
    def dim(self) -> int:
        """The number of columns."""
        return self._contents.rows.dim

    @property
    def distance(self) -> str:
        """The name of the metric."""
        return self._contents.metric.name

    @property
    def recall(self) -> Estimate:
        """The mean share of a query's true `k` nearest rows that `search` finds, with a confidence interval.

        It is for the `k`, the kind of queries and the `rerank` that the index was built with, for its default probes,
        and for searches without a filter. It is of the present rows: after a change, reading it searches the test
        queries again. A note says when it has fallen below the request.

        If rows stand in for queries, they are rows that the index was built or last tuned with. The interval then
        allows any recall for added rows that are seen to be unlike those.
        """
        contents = self._contents
        self._unchecked, warning = 0, wording.fallen_recall(contents, contents.brief_record)
        if warning and not self._has_warned:
            note(warning)
        self._has_warned = bool(warning)
        return contents.brief_record.recall

    @property
    def probes(self) -> int:
        """The number of inverted lists that a search reads by default. It is 0 if the index is exact."""
        return self._contents.rows.probes

    @property
    def lists(self) -> int:
        """The number of inverted lists. It is 0 if the index is exact."""
        return self._contents.rows.lists

    @property
    def row_bytes(self) -> int:
        """All that is stored for each row, with its position but without its label."""
        return self._contents.rows.row_bytes

    @property
    def nbytes(self) -> int:
        """All that a search reads: the rows, and the centroids and axes that they share.

        Labels and test queries do not count.
        """
        return self._contents.rows.nbytes

    @property
    def labels(self) -> Labels:
        """The label of each position, as a sequence.

        A row without a label has its position as one. If any row has been given a label, removed rows have None.
        """
        table, removed = (contents := self._contents).labels, contents.rows.removed
        return range(table.end) if table.is_default else LabelSequence(table, removed)

    @property
    def positions(self) -> Array:
        """The positions that have not been removed, ascending. A position never shifts, and is never used again."""
        return self._contents.rows.positions

    def search(
        self,
        queries: PointsInput | None,
        k: int = 10,
        *,
        probes: int | None = None,
        allow: "ArrayLike | Filter | None" = None,
        allow_labels: LabelsInput | None = None,
        rerank: PointsInput | None = None,
    ) -> Neighbors:
        """Find about the `k` nearest rows to each query.

        One query runs on the calling thread, without the GIL. A batch uses all threads, and gives the same answers.

        Parameters
        ----------
        queries : array_like, sparse matrix, data frame, Points or None
            One vector, or a row for each query. With None, each row of the index is a query, in the order of
            `positions`, and is left out of its own results. Those rows are taken from `rerank`, or else decoded, which
            lowers the recall.
        k : int, default 10
            The number of neighbours. If fewer rows are allowed, every query gets them all.
        probes : int, optional
            The number of lists to read. More are slower and find more. The default is `self.probes`, raised for a
            larger `k` than the index was built for. A search reads further lists if it has not found `k` rows, and to
            make up for the rows that a filter leaves out.
        allow : array_like of int or bool, or a prepared filter, optional
            The only positions that may be results: a list of them, a mask with a flag for each position, or what
            `filter` returns. Preparing takes time in proportion to the rows, so use `filter` for repeated searches.
        allow_labels : sequence, optional
            The only labels that may be results. With `allow` too, a row must pass both.
        rerank : array_like, optional
            The original rows, each at its position, such as a memory map. The best few candidates are read from it, and
            ranked by their true distances. Removed rows may hold anything.

        Returns
        -------
        Neighbors
            Positions, distances and labels, nearest first, with a row for each query. The distances are estimates
            from the codes, unless `rerank` is given.

        Raises
        ------
        InputError
            If the queries have other columns than the index or are not finite, if a query is all zeros under "cosine",
            if `rerank` is not the indexed rows, if an option is out of range, or if the index is damaged.

        Examples
        --------
        >>> import numpy as np
        >>> import lowdist
        >>> rows = np.random.default_rng(0).standard_normal((2000, 64), np.float32)
        >>> index = lowdist.CompactIndex(rows, row_bytes=44)
        >>> index.search(rows[:3], k=1).indices.tolist()
        [[0], [1], [2]]
        >>> index.search(rows[7], k=1, rerank=rows).distances.tolist()
        [0.0]
        >>> sorted(index.search(rows[7], allow=[3, 4]).indices.tolist())
        [3, 4]
        """
        contents = self._contents
        if type(k) is not int or k < 1:
            k = check_int("k", k)
        if probes is not None and (type(probes) is not int or probes < 1):
            probes = check_int("probes", probes)
        rows, width = contents.rows, contents.rows.dim
        if allow is allow_labels is None:
            selection = rows.everything
        elif isinstance(allow, Filter):
            if allow._index is not self:
                raise InputError("This filter was prepared by another index. Call `filter` on the one that you search.")
            if allow_labels is not None:
                raise InputError("A prepared filter cannot be combined with allow_labels. Give both to `filter`.")
            selection = allow._selection(contents)
        else:
            self._position_notes.check(contents.labels, () if allow is None else allow, "allow", "use allow_labels")
            selection = Allowed.of(contents, allow, allow_labels, "allow").selection
        originals = None if rerank is None or rerank is False else self._check_originals(contents, rerank)
        if self._expects_originals and originals is None and rows.lists:
            self._expects_originals = False
            note(wording.rerank_left_out(contents.measured))
        # One plain vector skips the general checks, which would take a good part of its search's time.
        shape = queries.shape if type(queries) is np.ndarray and queries.dtype.char in "fd" else ()
        if shape in ((width,), (1, width)) and k <= selection.size:
            single, vector = len(shape) == 1, np.array(queries, np.float64, ndmin=2)
            positions, distances = rows.search(vector, k, probes, selection, originals)
        else:
            vectors, single = (None, False) if queries is None else check_vectors(queries, width, contents.names)
            positions, distances = search_batches(rows, vectors, k, probes, selection, originals)
        if rows.metric is not contents.metric:
            distances = contents.from_cosine(distances)
        if single:
            positions, distances = positions[0], distances[0]
        return Neighbors(positions, distances, contents.labels.at(positions))

    def filter(self, *, positions: ArrayLike | None = None, labels: LabelsInput | None = None) -> Filter:
        """Prepare a filter once, to give as `allow` to many searches.

        A filter that allows up to a third of the rows holds its own copy of their codes. A larger one holds a bit
        for each row.

        It follows changes to the index. Removed rows leave it. If it was made from labels alone, a row that is added
        with one of them joins it, as after `upsert`.

        Parameters
        ----------
        positions : array_like of int or bool, optional
            The positions to allow, or a mask with a flag for each position.
        labels : sequence, optional
            The labels to allow. You get a note if no row has one of them. With `positions` too, a row must pass both.

        Returns
        -------
        Filter
            An object for `search(allow=...)` of this index. `len` gives the number of rows that it allows.

        Raises
        ------
        InputError
            If neither is given, a position is out of range, or a mask has the wrong length.

        Examples
        --------
        >>> import lowdist
        >>> index = lowdist.CompactIndex([[0, 0], [3, 4], [1, 0]], labels=["a", "b", "c"])
        >>> some = index.filter(labels=["b", "c"])
        >>> len(some), index.search([0, 0], k=1, allow=some).labels.tolist()
        (2, ['c'])
        """
        if positions is None and labels is None:
            raise InputError("Give the positions or the labels that the filter allows.")
        contents = self._contents
        self._position_notes.check(contents.labels, () if positions is None else positions, "positions", "use labels=")
        return Filter(self, Allowed.of(contents, positions, labels, "positions"))

    def positions_of(self, labels: LabelsInput) -> Array:
        """Return the positions of the rows with these labels.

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
            If no row has one of the labels.

        Examples
        --------
        >>> import lowdist
        >>> index = lowdist.CompactIndex([[0, 0], [3, 4], [1, 0]], labels=["a", "b", "c"])
        >>> index.positions_of(["c", "a"]).tolist()
        [2, 0]
        """
        contents = self._contents
        return position_of_each(contents.labels, listed_labels(labels), contents.rows.removed)

    def decode(self, positions: ArrayLike | None = None) -> Array:
        """Return approximations of some rows, from their codes.

        The codes are made for ranking neighbours, and no distance between decoded rows is certified. For that, use
        `compress`. Under "cosine", they approximate the rows scaled to length 1.

        Parameters
        ----------
        positions : int, or array_like of int or bool, optional
            One position, several, or a mask with a flag for each position. The default is `positions`.

        Returns
        -------
        numpy.ndarray
            A float64 row for each position, or one vector for one position.

        Raises
        ------
        InputError
            If a position is out of range or removed, or the rows would not fit in memory.

        Examples
        --------
        >>> import numpy as np
        >>> import lowdist
        >>> rows = np.random.default_rng(0).standard_normal((2000, 64), np.float32)
        >>> decoded = lowdist.CompactIndex(rows, row_bytes=44).decode([0, 1])
        >>> bool(np.abs(decoded - rows[:2]).max() < 0.5)
        True
        """
        rows = (contents := self._contents).rows
        chosen = rows.positions if positions is None else check_positions(positions, rows.end, "positions")
        if positions is not None:
            self._position_notes.check(contents.labels, positions, "decode", "call positions_of first")
            if (is_removed := rows.removed.flags(chosen)).any():
                raise InputError(f"The row at position {chosen[is_removed.argmax()]} has been removed.")
        decoded = decode_rows(rows, chosen)
        return decoded[0] if isinstance(positions, int | np.integer) else decoded

    def _check_originals(self, contents: Contents, rerank: PointsInput) -> Rows:
        """Return the original rows. An array is checked only when it is first seen, or the index has grown."""
        checked, end = self._checked_originals
        if rerank is checked() and end == contents.rows.end:
            return rerank
        if isinstance(rerank, bool | str | os.PathLike):
            raise InputError("In a search, rerank is the original rows, such as np.load(path, mmap_mode='r').")
        rows = check_originals(contents, rerank, "rerank")
        if type(rerank) in (np.ndarray, np.memmap) and rerank.dtype == rows.dtype:  # type: ignore[union-attr]
            self._checked_originals = ref(rerank), contents.rows.end
        return rows

    def add(self, points: PointsInput, *, labels: LabelsInput | None = None) -> None:
        """Add rows, which take the next positions.

        It takes time in proportion to the new rows. Searches in other threads see all of them or none. The index's file
        changes only with `commit`.

        Parameters
        ----------
        points : array_like, sparse matrix, data frame, Dask array or Points
            One vector, or the new rows.
        labels : sequence of str or int, optional
            A new label for each row, in place of any that `points` has. A row without a label has its position as one.

        Raises
        ------
        InputError
            If a label is repeated or already in use, or the rows are not such as the constructor takes, with the
            index's columns. The index is then unchanged.

        Examples
        --------
        >>> import numpy as np
        >>> import lowdist
        >>> index = lowdist.CompactIndex(np.empty((0, 2)))
        >>> index.add([[0, 0], [3, 4]], labels=["a", "b"])
        >>> index.search([3, 3], k=1).labels.tolist()
        ['b']
        """
        self._put(points, labels, replaces=False)

    def upsert(self, points: PointsInput, labels: LabelsInput) -> None:
        """Add rows, and remove any that already have their labels, as one change.

        A row that replaces another gets a new position.

        Parameters
        ----------
        points : array_like, sparse matrix, data frame, Dask array or Points
            One vector, or the new rows.
        labels : sequence of str or int
            A label for each row.

        Raises
        ------
        InputError
            If a label is repeated in this call, or the rows are not such as `add` takes. The index is then unchanged.

        Examples
        --------
        >>> import lowdist
        >>> index = lowdist.CompactIndex([[0, 0], [3, 4]], labels=["a", "b"])
        >>> index.upsert([[9, 9], [1, 1]], ["a", "c"])
        >>> len(index), index.search([8, 8], k=1).labels.tolist()
        (3, ['a'])
        """
        self._put(points, labels, replaces=True)

    def _put(self, points: PointsInput, labels: LabelsInput | None, replaces: bool) -> None:
        rows, own, single = new_rows(self._contents, points, wants_labels=labels is None)
        if (labels := own if labels is None else labels) is None and replaces:
            raise InputError("upsert needs a label for each row.")
        listed = None if labels is None else check_ids(labels, rows.shape[0], single)
        require_distinct(listed or ())
        with self._lock:
            table, present = self._contents.labels, self._contents.rows
            wanted = listed or (() if table.is_default else range(table.end, table.end + rows.shape[0]))
            found = table.find(wanted, present.removed)
            note_twins(table, wanted, found, present.removed)
            gone = [positions[0] for positions in found if positions]
            if gone and not replaces:
                row = next(at for at, positions in enumerate(found) if positions)
                advice = (
                    "Use upsert to replace that row." if listed else "It has no label but its position; give it one."
                )
                raise LabelError(
                    f"The label of row {row} (counting from 0), {quoted(wanted[row])}, is already in the index. "
                    + advice
                )
            self._change(gone, rows, listed)
        self._check_recall()

    def remove(self, *, positions: ArrayLike | None = None, labels: LabelsInput | None = None) -> None:
        """Leave rows out of every later answer. All other rows keep their positions.

        The index's file changes only with `commit`, and holds traces of the rows until `vacuum`.

        Parameters
        ----------
        positions : array_like of int or bool, optional
            The positions to remove, or a mask with a flag for each position. Removing a row twice does nothing.
        labels : sequence, optional
            The labels of the rows to remove. You get a note if no row has one of them.

        Raises
        ------
        InputError
            Unless exactly one of the two is given, or if a position is out of range.

        Examples
        --------
        >>> import lowdist
        >>> index = lowdist.CompactIndex([[0, 0], [3, 4], [1, 0]], labels=["a", "b", "c"])
        >>> index.remove(labels=["a"])
        >>> len(index), index.search([0, 0], k=1).labels.tolist()
        (2, ['c'])
        """
        if (positions is None) == (labels is None):
            raise InputError("Give either the positions or the labels of the rows to remove.")
        with self._lock:
            table, rows = self._contents.labels, self._contents.rows
            if positions is None:
                gone: Array | list[int] = positions_with(table, listed_labels(labels), rows.removed, "remove")
            else:
                chosen = check_positions(positions, rows.end, "positions")
                gone = chosen[~rows.removed.flags(chosen)]
                self._position_notes.check(table, positions, "positions", "use labels=")
            self._change(np.unique(gone) if len(gone) > 1 else gone, None, None)
        self._check_recall()

    def _change(self, gone: Array | list[int], rows: Chunks | None, labels: list[Label] | None) -> None:
        from lowdist.indexing.changes import changed  # A process that only searches does not need it.

        if count := len(gone) + (0 if rows is None else rows.shape[0]):
            before, self._contents = self._contents.drift, changed(self._contents, gone, rows, labels)
            self._unchecked += count
            if (drift := self._contents.drift) is not before and _magnitude(drift.count()) > _magnitude(before.count()):
                note(wording.unlike_rows(self._contents))

    def _check_recall(self) -> None:
        if self._unchecked >= _MIN_CHECKED and self._unchecked >= _CHECKED_SHARE * len(self):
            self.recall  # noqa: B018 (it gives the note)

    def tune(self, recall: float, *, queries: PointsInput | None = None, originals: PointsInput | None = None) -> None:
        """Choose the probes again, so that the present rows have this recall. It becomes the index's request.

        The codes stay as they are, so they limit what can be reached. Without `originals`, the index's own test queries
        are used. They choose the probes, and the interval is a little wider to allow for that.

        Parameters
        ----------
        recall : float
            The recall that the low end of the interval must reach.
        queries : array_like, sparse matrix, data frame or Points, optional
            A random sample of the queries that you now expect, to replace the test queries. It needs `originals`.
        originals : array_like or Dask array, optional
            The original rows, each at its position, among which the true neighbours of new test queries are found.
            Removed rows may hold anything. Without `queries`, some of the present rows stand in for them.

        Raises
        ------
        TargetNotMet
            If even a search of every list does not show that recall. The index is then unchanged, the message says
            whether it needs a rebuild, and `best` is a copy that probes every list.
        InputError
            If `originals` is not the indexed rows, if `queries` comes without it, or if `recall` is out of range.

        Examples
        --------
        >>> import numpy as np
        >>> import lowdist
        >>> rows = np.random.default_rng(0).standard_normal((2000, 64), np.float32)
        >>> index = lowdist.CompactIndex(rows, row_bytes=60)
        >>> index.tune(0.5)
        >>> index.recall.low >= 0.5, index.probes < index.lists / 4
        (True, True)
        """
        from lowdist.indexing.building import check_feasible
        from lowdist.indexing.retuning import tuned

        with self._lock:
            contents, old = self._contents, self._contents.request
            request = check_request(recall if recall is not None else "None", *old[1:])
            sample = None if queries is None else check_vectors(queries, self.dim, contents.names)[0]
            check_feasible(request._replace(row_bytes=None), len(self), sample, contents.rows.metric)
            if not contents.rows.lists:
                check_feasible(request, len(self), contents.queries if sample is None else sample, contents.rows.metric)
                kept = contents.queries if sample is None else narrowest(dense_block(sample, slice(None)), "f2 f4")
                self._contents = replace(contents, request=request, queries=kept, epoch=object())
                return
            if originals is None and sample is not None:
                raise InputError(
                    "The true neighbours of new queries are found among the original rows. Give originals."
                )
            source = None if originals is None else originals_to_tune_on(contents, originals)
            contents, miss = tuned(contents, request, source, sample)
            if miss:
                raise TargetNotMet(miss, _from_contents(contents, None))
            self._contents, self._has_warned = contents, False

    def to_dict(self) -> dict[str, Any]:
        """Return the index's figures as plain data, as `lowdist info --json` prints them.

        Returns
        -------
        dict
            Its sizes, its request and its recall. `"queries"` is `"given"`, `"rows"` if rows stood in for them, or
            `"blends"` if they were made up. `"loss"` divides the loss between the codes and the lists, and
            `"recall_by_probes"` has the recall at other numbers of probes.

        Examples
        --------
        >>> import lowdist
        >>> facts = lowdist.CompactIndex([[0, 0], [3, 4]]).to_dict()
        >>> facts["rows"], facts["exact"], facts["recall"]["low"]
        (2, True, 1.0)
        """
        return wording.fields(self._contents)

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page that plots recall against speed and against bytes.

        The recalls were measured when the index was built. Speeds are timed now, which takes a few seconds at most.

        Parameters
        ----------
        path : str or os.PathLike
            The file to write. An existing file is replaced.

        Raises
        ------
        InputError
            If the file cannot be written.

        Examples
        --------
        >>> import lowdist
        >>> lowdist.CompactIndex([[0, 0], [3, 4]]).report("index.html")
        """
        from lowdist.report.index_page import write_index_page

        check_destination(path)
        write_index_page(path, self._contents)

    def save(self, path: PathLike) -> None:
        """Write the whole index to a file, which `lowdist.load` memory-maps and `lowdist search` opens.

        That file becomes the index's own, for `commit`, `refresh` and `vacuum`.

        Parameters
        ----------
        path : str or os.PathLike
            The file. One that exists is replaced only when the new one is complete.

        Raises
        ------
        InputError
            If the file cannot be written, or if it is the index's own and another writer has changed it.

        Examples
        --------
        >>> import lowdist
        >>> lowdist.CompactIndex([[0, 0], [3, 4]]).save("rows.lowdist")
        >>> lowdist.load("rows.lowdist").search([3, 3], k=1).indices.tolist()
        [1]
        """
        with self._lock:
            self._contents, self._file = commits.save(self._contents, self._file, path)

    def _own_file(self, job: str) -> commits.FileState:
        if self._file is None:
            raise InputError(f"This index has no file to {job}. Call save first, or open one with lowdist.load.")
        return self._file

    def commit(self) -> None:
        """Append all changes so far to the file that the index was loaded from or last saved to.

        When it returns, they are on the disk. After a crash or a full disk, the file has either all of them or none.
        Once the changes have grown to about an eighth of the index, and after `tune`, the file is written anew instead.

        Raises
        ------
        InputError
            If the index has no file, if that cannot be written, or if another writer has changed it. The changes then
            stay in memory.

        Examples
        --------
        >>> import lowdist
        >>> index = lowdist.CompactIndex([[0, 0], [3, 4]], labels=["a", "b"])
        >>> index.save("rows.lowdist")
        >>> index.add([[9, 9]], labels=["c"])
        >>> index.commit()
        >>> len(lowdist.load("rows.lowdist"))
        3
        """
        with self._lock:
            self._contents, self._file = commits.commit(self._contents, self._own_file("commit to"))

    def refresh(self, *, discard: bool = False) -> bool:
        """Take in what another process has committed to the index's file. It reads only the new commits.

        Parameters
        ----------
        discard : bool, default False
            Drop this index's own changes that are not committed.

        Returns
        -------
        bool
            Whether the index changed.

        Raises
        ------
        InputError
            If the index has no file, if that is missing or damaged, or if both have changed and `discard` is false. The
            index is then unchanged.

        Examples
        --------
        >>> import lowdist
        >>> writer = lowdist.CompactIndex([[0, 0], [3, 4]])
        >>> writer.save("rows.lowdist")
        >>> reader = lowdist.load("rows.lowdist")
        >>> writer.remove(positions=[0])
        >>> writer.commit()
        >>> len(reader), reader.refresh(), len(reader)
        (2, True, 1)
        """
        with self._lock:
            before = self._contents
            self._contents, self._file = commits.refreshed(before, self._own_file("refresh from"), discard)
            if self._contents.lineage is not before.lineage:
                self._checked_originals = lambda: None, 0
            return self._contents is not before

    def vacuum(self) -> None:
        """Erase the codes and labels of removed and replaced rows, in memory and in the index's file if it has one.

        The file is written anew, with any changes that were not yet committed. Centroids and axes, which are averages
        over many rows, stay.

        A removed row that stood in for a test query is erased there too, unless the same vector is still present. That
        widens the recall's interval. Once all those rows have gone, the recall is unknown until `tune` is given the
        originals. Queries that you gave are never erased.

        Raises
        ------
        InputError
            If the file cannot be written, or another writer has changed it. The index is then unchanged.

        Examples
        --------
        >>> from pathlib import Path
        >>> import lowdist
        >>> index = lowdist.CompactIndex([[0, 0], [3, 4]], labels=["public", "secret"])
        >>> index.save("rows.lowdist")
        >>> index.remove(labels=["secret"])
        >>> index.vacuum()
        >>> b"secret" in Path("rows.lowdist").read_bytes()
        False
        """
        with self._lock:
            before, contents, file = self._contents, self._contents.erased(), self._file
            self._contents, self._file = commits.save(contents, file, file.path) if file else (contents, None)
        if erased := wording.erased_queries(before, contents):
            note(erased)

    def __getstate__(self) -> dict[str, Json]:
        """Return the parts of a saved file, so that a pickle names no private class."""
        saved = to_saved(self._contents.packed())
        return {"kind": saved.kind, "parameters": saved.parameters, "arrays": dict(saved.arrays)}

    def __setstate__(self, state: dict[str, Json]) -> None:
        self._set_up(from_saved(Saved(state["kind"], state["parameters"], state["arrays"])))


def _magnitude(count: int) -> int:
    return len(str(count)) if count else 0


def _from_contents(contents: Contents, file: commits.FileState | None) -> CompactIndex:
    index = CompactIndex.__new__(CompactIndex)
    index._set_up(contents, file)
    return index


def restore(saved: Saved) -> CompactIndex:
    """Return the index in a saved file."""
    return _from_contents(*commits.restored(saved))


def contents_of(index: CompactIndex) -> Contents:
    return index._contents
