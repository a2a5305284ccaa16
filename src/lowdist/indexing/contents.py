"""`Contents`: all that a `CompactIndex` holds, and its form in a saved file."""

from dataclasses import dataclass

from lowdist.distances.metrics import COSINE, Metric, check_metric
from lowdist.indexing.record import Record, Request, check_request, record_from_json
from lowdist.runtime.files.container import Saved, decode_labels, encode_labels
from lowdist.runtime.memory import Array
from lowdist.runtime.options import check_non_negative
from lowdist.search.compact.searcher import CodedRows, PlainRows
from lowdist.search.compact.storage import from_arrays, to_arrays
from lowdist.search.labels import LabelTable

KIND = "compact-index"


@dataclass(frozen=True, eq=False)
class Contents:
    rows: CodedRows | PlainRows
    labels: LabelTable | None
    names: tuple[str, ...] | None  # Of the columns.
    metric: Metric  # The user's. If they asked for rows of length 1, that of `rows` is cosine.
    input_row_bytes: float
    request: Request
    record: Record

    def from_cosine(self, distances: Array) -> Array:
        """Convert 1 - cosine to the user's metric, between rows of length 1."""
        return (2 * distances) ** 0.5 if self.metric.is_nonnegative else distances - 1


def to_saved(contents: Contents) -> Saved:
    parameters, arrays = to_arrays(contents.rows)
    parameters |= {
        "distance": contents.metric.name,
        "normalize": contents.rows.metric is not contents.metric,
        "input_row_bytes": contents.input_row_bytes,
        "request": contents.request._asdict(),
        "record": contents.record.to_json(),
    }
    arrays |= {"names": encode_labels(contents.names), **(contents.labels.to_arrays() if contents.labels else {})}
    return Saved(KIND, parameters, arrays)


def from_saved(saved: Saved) -> Contents:
    """Rebuild the contents around the file's arrays. Any error means that the file is damaged."""
    parameters, metric = saved.parameters, check_metric(saved.parameters["distance"])
    rows = from_arrays(parameters, saved.arrays, COSINE if parameters["normalize"] else metric)
    record = record_from_json(parameters["record"])
    if isinstance(rows, CodedRows) and rows.probes not in (trial.probes for trial in record.probe_trials):
        raise ValueError("its recall was not measured with its probes")
    return Contents(
        rows,
        LabelTable.from_arrays(saved.arrays, rows.shape[0]),
        tuple(decode_labels(saved.arrays["names"], rows.shape[1]) or ()) or None,
        metric,
        check_non_negative("input_row_bytes", parameters["input_row_bytes"], zero=False),
        check_request(**parameters["request"]),
        record,
    )
