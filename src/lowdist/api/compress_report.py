"""The report of `compress`: the result's audit, and what other sizes give on a sample of the rows."""

from contextlib import suppress
from typing import Any

import numpy as np

from lowdist.api.compress import compress, decode_to_points
from lowdist.api.sides import check_sides
from lowdist.certificates.embedding import Origin
from lowdist.compression.compressed import Compressed, data_of
from lowdist.compression.problem import CompressedData
from lowdist.compression.queries import check_queries
from lowdist.compression.wording import all_notes, dot_product_bound, figures, heading, recall_scope, rows_checked
from lowdist.inputs.arrays import Rows
from lowdist.report.charts import Size, size_pictures
from lowdist.report.dot_page import write_dot_page
from lowdist.report.page import Page
from lowdist.runtime.distributed import is_dask
from lowdist.runtime.errors import TargetNotMet
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import shown_on, task
from lowdist.spaces.points import PointsInput, as_points

# More of each gives truer curves, and a slower report.
_SAMPLE_ROWS, _SAMPLE_QUERIES = 2000, 1000
_SAMPLE_NUMBERS = 1 << 22
_EPS = (0.4, 0.2, 0.1, 0.05)
_SIZE_FACTORS = (0.5, 1, 1.5, 2)


def draw_compressed(
    compressed: Compressed,
    points: PointsInput,
    call: str,
    path: PathLike,
    miss: str = "",
    queries: PointsInput | None = None,
) -> None:
    """Write the report. `points` are the rows that were compressed; `miss` says why the result was refused, if so."""
    data = data_of(compressed)
    request, certificate = data.request, data.certificate
    sample, vectors = _sample(points, request.seed), None if queries is None else _some_queries(queries, data)
    result = _size(data, "", "the result")
    pictures = size_pictures(_other_sizes(sample, vectors, data), result, request.k, sample.shape[0], len(compressed))
    if not request.has_ratios:
        notes = rows_checked(data), *all_notes(data)
        write_dot_page(path, heading(data), dot_product_bound(data), miss, figures(data), pictures, notes, call)
        return
    assert certificate is not None
    sides = check_sides(points, decode_to_points(compressed).array, "l2", request.distance)
    origin = Origin(sides.space, call, (), request.eps)
    Page(
        heading(data),
        certificate,
        sides.coords,
        sides.norm,
        origin,
        notes=all_notes(data),
        figures=figures(data),
        pictures=pictures,
        miss=miss,
    ).write(path)


def _sample(points: PointsInput, seed: int) -> Rows:
    rows: Any = points if is_dask(points) else as_points(points, "compress").rows
    count, width = rows.shape
    wanted = min(count, _SAMPLE_ROWS, _SAMPLE_NUMBERS // width)
    some = rows[np.sort(np.random.default_rng(seed).choice(count, wanted, replace=False))]
    return some.compute() if is_dask(some) else some


def _some_queries(queries: PointsInput, data: CompressedData) -> Array:
    request = data.request
    vectors = check_queries(queries, data.codec.width, data.names, request.metric, data.normalize, request.seed)
    return vectors[np.random.default_rng(request.seed).permutation(len(vectors))[:_SAMPLE_QUERIES]]


def _other_sizes(sample: Rows, queries: Array | None, data: CompressedData) -> list[Size]:
    """Compress the sample at other settings, for the chart of recall and worst pair against size."""
    request, sizes = data.request, []
    same = {name: getattr(request, name) for name in ("k", "distance", "ignore_below", "seed")}
    asked = [("eps", eps) for eps in _EPS if request.has_ratios] + [
        ("row_bytes", times * data.row_bytes) for times in _SIZE_FACTORS
    ]
    with task("Trying other sizes on a sample", len(asked)) as advance:
        for name, value in asked:
            with suppress(TargetNotMet), shown_on(None):  # A size that cannot be had has no dot.
                tried = data_of(compress(sample, **{**same, name: value}, queries=queries))
                flag = f"--{name.replace('_', '-')}"
                sizes.append(_size(tried, f"by {flag}", f"{flag} {value:.3g}"))
            advance(1)
    return sizes


def _size(data: CompressedData, series: str, name: str) -> Size:
    assert data.recall is not None
    eps = None if data.certificate is None else data.certificate.eps
    return Size(series, name, data.row_bytes, data.recall.value, eps, recall_scope(data))
