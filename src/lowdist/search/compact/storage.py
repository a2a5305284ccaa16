"""An index's rows as JSON parameters and arrays, and the checks that make a file's arrays safe for the kernels.

Every shape, and every number that a kernel uses as an index, is checked here. Blocks and records are never read, as
any bytes in them are safe: at worst they give a wrong estimate, or a position that the search refuses.
"""

from collections.abc import Mapping

import numpy as np

from lowdist.codecs.planes._scan_kernels import BLOCK
from lowdist.codecs.planes.codebook import Codebook
from lowdist.codecs.planes.encoding import Encoder
from lowdist.distances.metrics import Metric
from lowdist.runtime.files.container import Json
from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.options import check_int, check_non_negative
from lowdist.search.compact.centroids import Centroids
from lowdist.search.compact.frame import Frame
from lowdist.search.compact.model import Model
from lowdist.search.compact.searcher import FINGERPRINT_SHAPE, CodedRows, PlainRows, Tuning
from lowdist.search.compact.segment import TERM_BYTES, Segment, position_bytes
from lowdist.simd.lookups import LINE
from lowdist.simd.matvec import padded_width
from lowdist.simd.panels import PANEL


def to_arrays(rows: CodedRows | PlainRows) -> tuple[dict[str, Json], dict[str, Array]]:
    parameters: dict[str, Json] = {"count": rows.shape[0], "dim": rows.shape[1], "lists": rows.lists}
    if isinstance(rows, PlainRows):
        return parameters, {"rows": rows.rows}
    frame, centroids, encoder, segment = rows.model.frame, rows.model.centroids, rows.model.encoder, rows.segment
    parameters |= {"unit": frame.unit, "query_length": frame.query_length, "tuning": rows.tuning._asdict()}
    arrays = {"centroids": centroids.columns} if centroids.is_precise else {}
    arrays = arrays or {"centroid_panels": centroids.panels, "centroid_terms": centroids.terms}
    arrays |= {"origin": frame.origin, "biases": rows.biases, **encoder.codebook._asdict()}
    arrays |= {"importance": encoder.importance, "correlations": encoder.correlations}
    arrays |= {"fingerprints": rows.fingerprints, "starts": segment.starts}
    return parameters, arrays | {"blocks": segment.blocks, "records": segment.records, "repeats": segment.repeats}


def from_arrays(parameters: Mapping[str, Json], arrays: Mapping[str, Array], metric: Metric) -> CodedRows | PlainRows:
    count, lists = (check_int(name, parameters[name], least=0) for name in ("count", "lists"))
    width = check_int("dim", parameters["dim"])

    def checked(name: str, dtype: str, *shape: int, is_read: bool = True) -> Array:
        array = arrays[name]
        if array.shape != shape or array.dtype != np.dtype(dtype):
            raise ValueError(f"its array {name} does not fit")
        if is_read and array.dtype.kind == "f" and not np.isfinite(array).all():
            raise ValueError(f"its array {name} holds NaN or infinity")
        return read_only(np.require(array, None, ["C", "A"]))

    if not lists:
        return PlainRows(checked("rows", "f4" if arrays["rows"].itemsize == 4 else "f8", count, width), metric)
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
    records = checked("records", "u1", count, terms_at + TERM_BYTES + position_bytes(count))
    stored = parameters["tuning"]
    tuning = Tuning(
        check_int("k", stored["k"]),
        check_int("probes", stored["probes"], most=lists),
        check_non_negative("margin", stored["margin"]),
        check_int("rerank_factor", stored["rerank_factor"]),
    )
    biases, fingerprints = checked("biases", "f4", lists), checked("fingerprints", "f8", *FINGERPRINT_SHAPE)
    repeats = checked("repeats", "?", len(blocks) if len(arrays["repeats"]) else 0)
    segment = Segment(starts, blocks, records, repeats, terms_at)
    return CodedRows(Model(frame, centroids, encoder), segment, biases, tuning, metric, fingerprints, count)
