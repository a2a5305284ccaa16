"""An index's rows as JSON parameters and arrays, and the checks that make a file's arrays safe for the kernels.

Every shape, and every number that a kernel uses as an index, is checked here. Blocks and records are never read, as
any bytes in them are safe: at worst they give a wrong estimate, or a position that the search refuses.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from lowdist.codecs.planes._scan_kernels import BLOCK
from lowdist.codecs.planes.codebook import Codebook
from lowdist.codecs.planes.encoding import Encoder
from lowdist.distances.metrics import Metric
from lowdist.runtime.files.container import Json
from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.options import check_int, check_non_negative
from lowdist.search.bitmap import Bitmap
from lowdist.search.compact.centroids import Centroids
from lowdist.search.compact.fingerprints import AXES, Fingerprints
from lowdist.search.compact.frame import Frame
from lowdist.search.compact.model import Model
from lowdist.search.compact.searcher import CodedRows, PlainRows, RawRows, Tuning
from lowdist.search.compact.segment import MIN_POSITION_BYTES, TERM_BYTES, Segment
from lowdist.simd.lookups import LINE
from lowdist.simd.matvec import padded_width
from lowdist.simd.panels import PANEL


def to_arrays(rows: CodedRows | PlainRows) -> tuple[dict[str, Json], dict[str, Array]]:
    """Coded rows must be in one run."""
    parameters: dict[str, Json] = {"end": rows.end, "dim": rows.dim, "lists": rows.lists}
    arrays = {"removed": rows.removed.bits, "rows": rows.raw.rows}
    if isinstance(rows, PlainRows):
        return parameters, arrays
    frame, centroids, encoder, segment = (
        rows.model.frame,
        rows.model.centroids,
        rows.model.encoder,
        rows.runs[0].segment,
    )
    parameters |= {"unit": frame.unit, "query_length": frame.query_length, "tuning": rows.tuning._asdict()}
    if centroids.is_precise:
        arrays["centroids"] = centroids.columns
    else:
        arrays |= {"centroid_panels": centroids.panels, "centroid_terms": centroids.terms}
    arrays |= {"origin": frame.origin, "biases": rows.biases, **encoder.codebook._asdict()}
    arrays |= {"importance": encoder.importance, "correlations": encoder.correlations, "starts": segment.starts}
    arrays |= {"fingerprinted": rows.fingerprints.positions, "fingerprints": rows.fingerprints.values}
    return parameters, arrays | {"blocks": segment.blocks, "records": segment.records, "repeats": segment.repeats}


def checked_array(arrays: Mapping[str, Array], name: str, dtypes: str, *shape: int, below: int | None = None) -> Array:
    """Return an array that has one of these types and this shape, where -1 stands for any size.

    Floats must be finite. With `below`, integers must be from 0 to below that.
    """
    array = arrays[name]
    fits = array.ndim == len(shape) and all(size in (-1, own) for size, own in zip(shape, array.shape, strict=True))
    if not fits or array.dtype not in map(np.dtype, dtypes.split()):
        raise ValueError(f"its array {name} does not fit")
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise ValueError(f"its array {name} holds NaN or infinity")
    if below is not None and array.size and not 0 <= array.min() <= array.max() < below:
        raise ValueError(f"its array {name} holds impossible values")
    return read_only(np.require(array, None, ["C", "A"]))


def _plain_from_arrays(parameters: Mapping[str, Json], arrays: Mapping[str, Array], metric: Metric) -> PlainRows:
    """Return the raw rows, which are the last of those that are not removed."""
    end, removed = (
        check_int("end", parameters["end"], least=0),
        Bitmap.of_bits(checked_array(arrays, "removed", "u1", -1)),
    )
    rows = checked_array(arrays, "rows", "f4 f8", -1, check_int("dim", parameters["dim"]))
    coded = len(arrays["records"]) if parameters["lists"] else 0
    if end - removed.size != coded + len(rows) or removed.mask(end).sum() != removed.size:
        raise ValueError("its rows do not add up")
    positions = np.flatnonzero(~removed.mask(end))[coded:].copy() if len(rows) else np.empty(0, np.int64)
    return PlainRows(metric, RawRows(rows, positions, np.empty((len(rows), 0))), removed, end)


def from_arrays(parameters: Mapping[str, Json], arrays: Mapping[str, Array], metric: Metric) -> CodedRows | PlainRows:
    plain, checked = _plain_from_arrays(parameters, arrays, metric), partial(checked_array, arrays)
    if not (lists := check_int("lists", parameters["lists"], least=0)):
        return plain
    width, count = plain.dim, len(arrays["records"])
    frame = Frame(
        checked("origin", "f8", width),
        check_non_negative("unit", parameters["unit"], zero=False),
        check_non_negative("query_length", parameters["query_length"]),
        not metric.is_nonnegative,
    )
    if bool(frame.query_length) != (metric.normalizes or frame.is_dot):
        raise ValueError("its query_length does not fit its distance")
    if "centroids" in arrays:
        centroids = Centroids.precise(checked("centroids", "f4", width, lists))
    else:
        panels = checked("centroid_panels", "i2", -(-lists // PANEL), padded_width(width) // 2, PANEL)
        centroids = Centroids.rounded(panels, checked("centroid_terms", "f4", 2, lists))
    book = Codebook(*(read_only(np.require(arrays[name], None, ["C", "A"])) for name in Codebook._fields))
    book.check(width)
    groups, scanned = len(book.groups), len(book.word_weights)
    encoder = Encoder(book, width, checked("importance", "f8", groups), checked("correlations", "f8", groups + 1))
    starts, terms_at = checked("starts", "i8", lists + 1), 4 * (book.words - scanned)
    if starts[0] or starts[-1] != count or (starts[1:] < starts[:-1]).any():
        raise ValueError("its lists do not add up to its rows")
    blocks = checked("blocks", "u1", -(-count // BLOCK), 1 + scanned, LINE)
    records = checked("records", "u1", count, -1)
    if not MIN_POSITION_BYTES <= records.shape[1] - terms_at - TERM_BYTES <= 8:
        raise ValueError("its records do not fit")
    stored = parameters["tuning"]
    tuning = Tuning(
        check_int("k", stored["k"]),
        check_int("probes", stored["probes"], most=lists),
        check_non_negative("margin", stored["margin"]),
        check_int("rerank_factor", stored["rerank_factor"]),
    )
    repeats = checked("repeats", "?", len(blocks) if len(arrays["repeats"]) else 0)
    segment = Segment(starts, blocks, records, repeats, terms_at)
    model, marks = Model(frame, centroids, encoder), checked_fingerprints(arrays, plain.end)
    return CodedRows.of(plain, model, checked("biases", "f4", lists), tuning, marks, segment)


def checked_fingerprints(arrays: Mapping[str, Array], end: int) -> Fingerprints:
    positions = checked_array(arrays, "fingerprinted", "i8", -1, below=end)
    return Fingerprints(positions, checked_array(arrays, "fingerprints", "f8", len(positions), AXES))
