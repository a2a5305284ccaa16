"""`CompactIndex`: approximate nearest neighbours from compressed rows, at a recall that is measured."""

import os
import threading
from collections.abc import Callable
from typing import Any, NoReturn
from weakref import ref

import numpy as np
from numpy.typing import ArrayLike

from lowdist.distances.metrics import COSINE, check_metric
from lowdist.indexing import wording
from lowdist.indexing.contents import Contents, from_saved, to_saved
from lowdist.indexing.record import check_request
from lowdist.indexing.searching import decode_rows, search_batches
from lowdist.inputs.arrays import Rows, as_rows
from lowdist.inputs.labels import match_column_order
from lowdist.inputs.types import Label, Labels, LabelsInput
from lowdist.projections.family import INPUT
from lowdist.projections.transforming import check_input
from lowdist.runtime.errors import InputError, TargetNotMet
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.files.container import Json, Saved, write_saved
from lowdist.runtime.files.memory_maps import copy_if_mapped
from lowdist.runtime.files.replacing import PathLike, check_destination
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted, html_table, note, quoted
from lowdist.runtime.options import check_int
from lowdist.search.compact.searcher import ORIGINALS, Selection
from lowdist.search.exact.index import euclidean_points
from lowdist.search.exact.searcher import QUERIES
from lowdist.search.filters import check_positions, position_mask
from lowdist.search.labels import LabelTable, listed_labels, unique_labels
from lowdist.search.results import Neighbors
from lowdist.spaces.points import PointsInput

MAX_COLUMNS = 8192  # Training takes an eigendecomposition of columns by columns.


class Filter:
    """The rows that a search may return, prepared by `CompactIndex.filter`. `len` gives their number.

    Threads can share one. It works only with the index that made it, and cannot be pickled.
    """

    def __init__(self, _index: "CompactIndex", _selection: Selection) -> None:
        self._index, self._selection = _index, _selection

    def __len__(self) -> int:
        return self._selection.size

    def __repr__(self) -> str:
        return f"Filter({len(self):,} of {counted(len(self._index), 'row')})"

    def __reduce__(self) -> NoReturn:
        raise TypeError("A prepared filter cannot be pickled. Send its positions, and call `filter` in each process.")


class CompactIndex:
    """An index for approximate nearest-neighbour search in little memory, at a recall that is measured.

    Ask for a recall, and it chooses how many bytes a row gets and how many of its inverted lists a search probes. It
    then tests itself against exact search of the original rows, with queries that no fit or choice has seen. Print it
    to see the result. The original rows are not kept.

    Fewer than 1,000 rows are too few to train on, so they are stored as they are and searched exactly.

    Parameters
    ----------
    points : array_like, sparse matrix, data frame or Points
        The rows to search. They are read in blocks, so they may be a memory map.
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
    distance : {"euclidean", "cosine", "dot"}, default "euclidean"
        What to search by, as in `Index`.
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
        whole number, the queries have other columns than the rows, or an option is out of range.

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
        points: PointsInput,
        *,
        labels: LabelsInput | None = None,
        recall: float | None = None,
        row_bytes: float | None = None,
        queries: PointsInput | None = None,
        k: int = 10,
        distance: str = "euclidean",
        rerank: bool = False,
        seed: int = 0,
        delta: float = 0.01,
    ) -> None:
        from lowdist.indexing.building import build  # A process that only searches does not need it.

        request, metric = check_request(recall, row_bytes, k, rerank, delta, seed), check_metric(distance)
        given = euclidean_points(points, "CompactIndex")
        if given.width > MAX_COLUMNS:
            raise InputError(
                f"A CompactIndex takes up to {MAX_COLUMNS:,} columns, and these rows have {given.width:,}. "
                "Shorten them first, as with `reduce`."
            )
        table = unique_labels(given.given_labels if labels is None else labels, len(given))
        sample = None if queries is None else _check_queries(queries, given.width, given.names)[0]
        built = build(given.rows, sample, COSINE if given.normalize else metric, request)
        input_row_bytes = given.given_row_bytes if len(given) else built.rows.row_bytes
        self._set_up(Contents(built.rows, table, given.names, metric, input_row_bytes, request, built.record))
        if built.miss:
            raise TargetNotMet(built.miss, self)

    def _set_up(self, contents: Contents) -> None:
        self._contents, self._lock = contents, threading.Lock()
        self._width = contents.rows.shape[1]
        self._checked_originals: Callable[[], object] = lambda: None
        self._expects_originals = contents.record.unreranked is not None

    def __len__(self) -> int:
        return self._contents.rows.shape[0]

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
        return self._width

    @property
    def distance(self) -> str:
        """The name of the metric."""
        return self._contents.metric.name

    @property
    def recall(self) -> Estimate:
        """The mean share of a query's true `k` nearest rows that `search` finds, with a confidence interval.

        It is for the `k`, the kind of queries and the `rerank` that the index was built with, for its default probes,
        and for searches without a filter.
        """
        return self._contents.record.recall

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
        """All that a search reads: the rows, and the centroids and axes that they share. Labels do not count."""
        return self._contents.rows.nbytes

    @property
    def labels(self) -> Labels:
        """The label of each position, as a sequence. Rows without labels have their positions as labels."""
        return range(len(self)) if self._contents.labels is None else self._contents.labels

    @property
    def positions(self) -> Array:
        """The positions of the rows, ascending."""
        return np.arange(len(self))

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
            One vector, or a row for each query. With None, each row of the index is a query, and is left out of its
            own results. Those rows are taken from `rerank`, or else decoded, which lowers the recall.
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
            All the original rows in their order, such as a memory map. The best few candidates are read from it, and
            ranked by their true distances.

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
        selection = contents.rows.everything if allow is allow_labels is None else self._select(allow, allow_labels)
        originals = None if rerank is None or rerank is False else self._check_originals(rerank)
        if self._expects_originals and originals is None:
            self._expects_originals = False
            note(wording.rerank_left_out(contents.record))
        # One plain vector skips the general checks, which would take a good part of its search's time.
        shape = queries.shape if type(queries) is np.ndarray and queries.dtype.char in "fd" else ()
        if shape in ((self._width,), (1, self._width)) and k <= selection.size:
            single, vector = len(shape) == 1, np.array(queries, np.float64, ndmin=2)
            positions, distances = contents.rows.search(vector, k, probes, selection, originals)
        else:
            rows, single = (None, False) if queries is None else _check_queries(queries, self._width, contents.names)
            positions, distances = search_batches(contents.rows, rows, k, probes, selection, originals)
        if contents.rows.metric is not contents.metric:
            distances = contents.from_cosine(distances)
        if single:
            positions, distances = positions[0], distances[0]
        return Neighbors(positions, distances, positions if contents.labels is None else contents.labels.at(positions))

    def filter(self, *, positions: ArrayLike | None = None, labels: LabelsInput | None = None) -> Filter:
        """Prepare a filter once, to give as `allow` to many searches.

        A filter that allows up to a quarter of the rows holds its own copy of their codes. A larger one holds a bit
        for each row.

        Parameters
        ----------
        positions : array_like of int or bool, optional
            The positions to allow, or a mask with a flag for each position.
        labels : sequence, optional
            The labels to allow. Any that no row has are left out, with a note. With `positions` too, a row must pass
            both.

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
        return Filter(self, self._select(positions, labels, "positions"))

    def _select(self, allow: "ArrayLike | Filter | None", labels: LabelsInput | None, name: str = "allow") -> Selection:
        if isinstance(allow, Filter):
            if allow._index is not self:
                raise InputError("This filter was prepared by another index. Call `filter` on the one that you search.")
            if labels is not None:
                raise InputError("A prepared filter cannot be combined with allow_labels. Give both to `filter`.")
            return allow._selection
        mask = np.ones(len(self), np.bool_) if allow is None else position_mask(allow, len(self), name)
        if labels is not None:
            found = self._find(listed := listed_labels(labels))
            if len(unknown := np.flatnonzero(found < 0)):
                note(f"No row has {len(unknown):,} of the labels to allow, first {quoted(listed[unknown[0]])}.")
            mask = mask & position_mask(found[found >= 0], len(self), name)
        return self._contents.rows.select(mask)

    def _find(self, labels: list[Label]) -> Array:
        return (self._contents.labels or LabelTable(self.positions)).find(labels)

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
        found = self._find(listed := listed_labels(labels))
        if (found < 0).any():
            raise InputError(f"No row has the label {quoted(listed[found.argmin()])}.")
        return found

    def decode(self, positions: ArrayLike | None = None) -> Array:
        """Return approximations of some rows, from their codes.

        The codes are made for ranking neighbours, and no distance between decoded rows is certified. For that, use
        `compress`. Under "cosine", they approximate the rows scaled to length 1.

        Parameters
        ----------
        positions : int, or array_like of int or bool, optional
            One position, several, or a mask with a flag for each position. The default is all rows.

        Returns
        -------
        numpy.ndarray
            A float64 row for each position, or one vector for one position.

        Raises
        ------
        InputError
            If a position is out of range, or the rows would not fit in memory.

        Examples
        --------
        >>> import numpy as np
        >>> import lowdist
        >>> rows = np.random.default_rng(0).standard_normal((2000, 64), np.float32)
        >>> decoded = lowdist.CompactIndex(rows, row_bytes=44).decode([0, 1])
        >>> bool(np.abs(decoded - rows[:2]).max() < 0.5)
        True
        """
        chosen = self.positions if positions is None else check_positions(positions, len(self), "positions")
        decoded = decode_rows(self._contents.rows, chosen)
        return decoded[0] if isinstance(positions, int | np.integer) else decoded

    def _check_originals(self, rerank: PointsInput) -> Rows:
        """Return the original rows. An array is checked only when it is first seen."""
        if rerank is self._checked_originals():
            return rerank
        if isinstance(rerank, bool | str | os.PathLike):
            raise InputError("In a search, rerank is the original rows, such as np.load(path, mmap_mode='r').")
        contents = self._contents
        if isinstance(rerank, np.ndarray):
            rows, names = as_rows(rerank, ORIGINALS), None
        else:
            points = euclidean_points(rerank, ORIGINALS)
            rows, names = points.rows, points.names
        if rows.shape != contents.rows.shape:
            raise InputError(
                f"{ORIGINALS} has {rows.shape[0]:,} x {rows.shape[1]:,} numbers, but {len(self):,} x {self.dim:,} were "
                "indexed. Give all of those rows, in the same order."
            )
        contents.rows.check_originals(rows := match_column_order(rows, names, contents.names))
        if type(rerank) in (np.ndarray, np.memmap) and rerank.dtype == rows.dtype:  # type: ignore[union-attr]
            self._checked_originals = ref(rerank)
        return rows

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
        >>> lowdist.CompactIndex([[0, 0], [3, 4]]).save("rows.lowdist")
        >>> lowdist.load("rows.lowdist").search([3, 3], k=1).indices.tolist()
        [1]
        """
        with self._lock:
            self._contents = copy_if_mapped(path, self._contents)
        write_saved(path, to_saved(self._contents))

    def __getstate__(self) -> dict[str, Json]:
        """Return the parts of a saved file, so that a pickle names no private class."""
        saved = to_saved(self._contents)
        return {"kind": saved.kind, "parameters": saved.parameters, "arrays": dict(saved.arrays)}

    def __setstate__(self, state: dict[str, Json]) -> None:
        self._set_up(from_saved(Saved(state["kind"], state["parameters"], state["arrays"])))


def restore(saved: Saved) -> CompactIndex:
    """Return the index in a saved file."""
    index = CompactIndex.__new__(CompactIndex)
    index._set_up(from_saved(saved))
    return index


def contents_of(index: CompactIndex) -> Contents:
    return index._contents


def _check_queries(queries: PointsInput, width: int, names: tuple[str, ...] | None) -> tuple[Rows, bool]:
    try:
        return check_input(queries, width, names)
    except InputError as error:
        raise InputError(str(error).replace(INPUT, QUERIES)) from None
