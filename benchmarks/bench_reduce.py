"""`reduce`: the least dimension that it finds with default settings.

A separate exhaustive audit confirms every result.
Rows are given as float32, but sizes are compared with the input as its source stores it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import real_data
from harness import Result, at_most, duration, in_g, matmul_baseline, timed, within
from scipy import sparse
from scipy.spatial.distance import pdist
from snippets import measure

from lowdist import audit, reduce


def _reduce_and_audit(rows: Any, eps: float, **options: Any) -> tuple[np.ndarray, float, float]:
    """Return the coordinates, the time to find them, and the time to audit them."""
    reduce(rows[:100], eps=0.5, effort="fast")
    seconds, result = timed(lambda: reduce(rows, eps=eps, **options))
    checking, certificate = timed(lambda: audit(rows, result.coords))
    assert certificate.exhaustive and certificate.eps <= eps
    return result.coords, seconds, checking


def _size(coords: np.ndarray, stored: Any) -> Result:
    if sparse.issparse(stored):
        before, form = stored.data.nbytes + stored.indices.nbytes + stored.indptr.nbytes, "CSR"
    else:
        before, form = stored.nbytes, stored.dtype
    ratio = before / coords.nbytes
    figure = f"{ratio:.3g}x smaller" if ratio >= 1 else f"**{1 / ratio:.3g}x larger**"
    return Result("The same, size against the input as stored", figure).with_notes(
        f"{coords[0].nbytes} bytes a row as {coords.dtype}, without the map",
        f"the input {before / len(coords):.0f} as {form}",
    )


def _dimensions(work: str, stored: Any, eps: float, target: float, *notes: str) -> Iterator[Result]:
    rows = stored.astype(np.float32)
    coords, seconds, _ = _reduce_and_audit(rows, eps)
    others = ", ".join(
        f"{method} {_reduce_and_audit(rows, eps, method=method)[0].shape[1]}" for method in ("pca", "hadamard")
    )
    yield at_most(f"{work}, eps {eps}", coords.shape[1], target, " dimensions", others).with_notes(*notes)
    yield _size(coords, stored)
    if sparse.issparse(rows):  # A dense product is no fair baseline for sparse rows.
        yield Result("The same, time", duration(seconds))
    else:
        yield in_g("The same, time", seconds, matmul_baseline(rows))


def small() -> Iterator[Result]:
    for eps, target in ((0.2, 28), (0.1, 44), (0.05, 66)):
        yield from _dimensions("800 digits", real_data.subset(real_data.digits(), 800).astype(np.uint8), eps, target)
    tokens = real_data.subset(real_data.tokens(), 3000).astype(np.float16)
    yield from _dimensions("3,000 token embeddings", tokens, 0.2, 80)


def glosses() -> Iterator[Result]:
    rows = real_data.subset(real_data.tf_idf(), 1000)
    table = rows[:, np.unique(rows.indices)].toarray().astype(np.float64)
    left, strengths, _ = np.linalg.svd(table - table.mean(axis=0), full_matrices=False)
    scores = left * strengths
    squares, kept, dim = pdist(scores, "sqeuclidean"), 0.0, 0
    apart = squares > 1e-12
    while dim == 0 or np.ptp(kept) > 0.2 * (np.max(kept) + np.min(kept)):
        kept, dim = kept + pdist(scores[:, [dim]], "sqeuclidean")[apart] / squares[apart], dim + 1
    yield from _dimensions("1,000 glosses as sparse TF-IDF", rows, 0.2, dim // 5, f"plain rescaled PCA {dim}")


def images() -> Iterator[Result]:
    rows = real_data.fashion()[:10_000]
    coords, seconds, _ = _reduce_and_audit(rows, 0.2)
    yield at_most("10,000 Fashion-MNIST images, eps 0.2", coords.shape[1], 85, " dimensions")
    yield _size(coords, rows.astype(np.uint8))
    yield in_g("The same, time", seconds, matmul_baseline(rows))


def all_images() -> Iterator[Result]:
    rows = real_data.fashion()
    seconds, megabytes, coords = measure(
        "rows = real_data.fashion()",
        "lowdist.reduce(rows, eps=0.2).coords",
        warm="lowdist.reduce(rows[:3000], eps=0.5, effort='fast')",
    )
    audit(rows[:3000], coords[:3000])
    checking, certificate = timed(lambda: audit(rows, coords))
    assert certificate.exhaustive and certificate.eps <= 0.2
    yield at_most("60,000 Fashion-MNIST images, eps 0.2", coords.shape[1], 82, " dimensions")
    yield _size(coords, rows.astype(np.uint8))
    yield in_g("The same, time", seconds, matmul_baseline(rows))
    yield within("The same, against our own audit of the result", seconds, "one audit", checking, 25)
    yield at_most(
        "The same, resident memory with the float32 data", round((megabytes + rows.nbytes / 1e6) / 1e3, 2), 2, " GB"
    ).with_notes(f"{megabytes:.0f} MB beyond the data; Python and its libraries are not counted")


def sentences() -> Iterator[Result]:
    rows = real_data.split(real_data.sentences()).rows
    coords, seconds, _ = _reduce_and_audit(rows, 0.2)
    yield at_most("40,000 sentences, eps 0.2", coords.shape[1], 120, " dimensions")
    yield _size(coords, rows)
    yield in_g("The same, time", seconds, matmul_baseline(rows))


def lines() -> Iterator[Result]:
    rows = real_data.lines()
    g, stored = matmul_baseline(rows), rows.nbytes
    del rows
    seconds, megabytes, (method, dim) = measure(
        "rows = real_data.lines()",
        "lowdist.reduce(rows, eps=0.2, ignore_below=0.001)",
        warm="lowdist.reduce(rows[:9000], eps=0.5, effort='fast', ignore_below=0.001)",
        report="value.method, value.dim",
    )
    assert method == "learned"
    yield in_g("810,432 lines, eps 0.2, ignore_below 0.001, sampled audit", seconds, g, vnni=0.3, other=0.3).with_notes(
        f"{dim} dimensions"
    )
    yield at_most("The same, resident memory with the data", round((megabytes + stored / 1e6) / 1e3, 2), 2.5, " GB")
    seconds, result = timed(lambda: reduce(real_data.lines(), eps=0.2))
    yield at_most("The same without ignore_below", result.coords[0].nbytes, 1024, " bytes a row", duration(seconds))
