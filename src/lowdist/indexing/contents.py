"""`Contents`: all that a `CompactIndex` holds, as an immutable snapshot, and its form in a saved file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import ceil

import numpy as np

from lowdist.distances.metrics import COSINE, Metric, check_metric
from lowdist.indexing.drift import Drift
from lowdist.indexing.query_set import QuerySet
from lowdist.indexing.record import (
    GIVEN,
    MAX_HELD_OUT,
    MAX_PLAIN_ROWS,
    Record,
    Request,
    check_request,
    queries_needed,
    record_from_json,
)
from lowdist.indexing.tracking import Screen, Tracker
from lowdist.indexing.tuning import measure
from lowdist.runtime.files.container import Saved, decode_labels, encode_labels
from lowdist.runtime.memory import Array
from lowdist.runtime.options import check_non_negative
from lowdist.search.compact.searcher import CodedRows, PlainRows
from lowdist.search.compact.storage import checked_array, from_arrays, to_arrays
from lowdist.search.labels import LabelTable

KIND = "compact-index"


@dataclass(frozen=True, eq=False)
class Contents:
    rows: CodedRows | PlainRows
    labels: LabelTable
    names: tuple[str, ...] | None  # Of the columns.
    metric: Metric  # The user's. If they asked for rows of length 1, that of `rows` is cosine.
    input_row_bytes: float
    request: Request
    measured: Record  # When the index was last built or tuned.
    tracker: Tracker | None = None  # Only coded rows have one.
    queries: Array | None = None  # The user's, which plain rows keep for their training.
    has_changed: bool = False  # Since `measured`.
    drift: Drift = field(default_factory=Drift)
    is_from_decoded: bool = False  # Whether it was built from compressed rows, which its recall is then against.
    epoch: object = field(default_factory=object)  # It is replaced by any change that a commit cannot append.
    lineage: object = field(default_factory=object)  # Snapshots that share it agree on what each position holds.

    def from_cosine(self, distances: Array) -> Array:
        """Convert 1 - cosine to the user's metric, between rows of length 1."""
        return (2 * distances) ** 0.5 if self.metric.is_nonnegative else distances - 1

    @property
    def training_size(self) -> int:
        """The number of rows at which plain rows that grow are trained on."""
        return max(MAX_PLAIN_ROWS, ceil(queries_needed(self.request) / MAX_HELD_OUT) * (self.queries is None))

    @cached_property
    def test_queries(self) -> QuerySet:
        """Of coded rows, with their neighbours among the present ones."""
        assert self.tracker is not None
        raw = self.rows.raw
        queries = self.tracker.present(self.rows.removed, self.tracker.screen.entries(raw.rows, raw.positions))
        return replace(queries, vectors=queries.vectors.astype(np.float64))

    @cached_property
    def unlike_rows(self) -> int:
        return self.drift.count(self.rows.removed)

    @property
    def unlike(self) -> float:
        """See `Record.unlike`. The user's queries are what they are, whatever the rows."""
        return min(self.unlike_rows / max(self.rows.count, 1), 1.0) * (self.measured.queries != GIVEN)

    @property
    def later_share(self) -> float:
        """The share of the rows that came after the test queries were drawn."""
        later = int(np.count_nonzero(~self.rows.removed.mask(self.rows.end)[self.drift.since :]))
        return later / max(self.rows.count, 1)

    def _measure(self, in_full: bool) -> Record:
        if not self.has_changed or isinstance(self.rows, PlainRows):
            return self.measured
        return measure(self.rows, self.test_queries, self.request, self.measured._replace(unlike=self.unlike), in_full)

    @cached_property
    def record(self) -> Record:
        """The figures for the present rows. After a change, this searches the test queries several times over."""
        return self._measure(True)

    @cached_property
    def brief_record(self) -> Record:
        """The same without its trials of other probes, which take most of the time."""
        return self._measure(False)

    def packed(self) -> "Contents":
        """Return the same index in the form that is saved: in one run, with nothing left of removed rows."""
        rows, removed = self.rows.merged() if isinstance(self.rows, CodedRows) else self.rows, self.rows.removed
        return replace(
            self, rows=rows, labels=self.labels.packed(removed), tracker=self.tracker and self.tracker.rebuilt(removed)
        )

    def erased(self) -> "Contents":
        """Return packed contents whose test queries include no copy of a removed row."""
        raw, tracker = self.rows.raw, self.tracker
        tracker = tracker and tracker.without_removed_rows(self.rows.removed, raw.rows, raw.positions)
        return replace(self, tracker=tracker, epoch=object()).packed()


def narrowest(array: Array, dtypes: str) -> Array:
    """Return the array in the first of these types that loses nothing."""
    with np.errstate(over="ignore"):
        return next((own for dtype in dtypes.split() if ((own := array.astype(dtype)) == array).all()), array)


def to_saved(contents: Contents) -> Saved:
    """The contents must be packed."""
    parameters, arrays = to_arrays(contents.rows)
    parameters |= {
        "distance": contents.metric.name,
        "normalize": contents.rows.metric is not contents.metric,
        "input_row_bytes": contents.input_row_bytes,
        "request": contents.request._asdict(),
        "record": contents.measured.to_json(),
        "has_changed": contents.has_changed,
        "drift": contents.drift.to_json(),
    }
    if contents.is_from_decoded:
        parameters["from_decoded"] = True
    if contents.queries is not None:
        arrays["queries"] = contents.queries
    if contents.tracker:
        test = contents.tracker.screen.queries
        arrays |= {"test_queries": test.vectors, "test_radii": np.column_stack([test.radii, test.copy_radii])}
        arrays |= {"test_excluded": narrowest(test.excluded, "i4"), "test_neighbors": narrowest(test.neighbors, "i4")}
        arrays["test_keys"] = test.keys
    return Saved(KIND, parameters, arrays | {"names": encode_labels(contents.names), **contents.labels.to_arrays()})


def _tracker_from(arrays: Mapping[str, Array], rows: CodedRows) -> Tracker:
    vectors = checked_array(arrays, "test_queries", "f2 f4 f8", -1, rows.dim)
    excluded, neighbors = (
        checked_array(arrays, f"test_{n}", "i4 i8", len(vectors), -1) for n in ("excluded", "neighbors")
    )
    keys, radii = arrays["test_keys"], arrays["test_radii"]
    shapes = keys.shape, radii.shape, keys.dtype.char, radii.dtype.char, neighbors.shape[1] < rows.tuning.k
    if shapes != (neighbors.shape, (len(vectors), 2), "d", "d", False):
        raise ValueError("the neighbours of its test queries do not fit")
    queries = QuerySet(rows.metric, rows.tuning.k, vectors, excluded, neighbors, keys, radii[:, 0], radii[:, 1])
    return Tracker(Screen(queries, rows.model.frame))


def from_saved(saved: Saved) -> Contents:
    """Rebuild the contents around the archive's arrays. Any error means that the file is damaged."""
    parameters, arrays, metric = saved.parameters, saved.arrays, check_metric(saved.parameters["distance"])
    rows = from_arrays(parameters, arrays, COSINE if parameters["normalize"] else metric)
    return Contents(
        rows,
        LabelTable.from_arrays(arrays, rows.end, rows.removed),
        tuple(decode_labels(arrays["names"], rows.dim) or ()) or None,
        metric,
        check_non_negative("input_row_bytes", parameters["input_row_bytes"], zero=False),
        check_request(**parameters["request"]),
        record_from_json(parameters["record"]),
        _tracker_from(arrays, rows) if isinstance(rows, CodedRows) else None,
        checked_array(arrays, "queries", "f2 f4 f8", -1, rows.dim) if "queries" in arrays else None,
        bool(parameters["has_changed"]),
        Drift.from_json(parameters["drift"], rows.end),
        bool(parameters.get("from_decoded")),
    )
