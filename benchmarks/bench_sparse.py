"""Exact search among sparse rows, against sparse_dot_topn with the same threads. Building the index is included."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import real_data
from harness import Result, at_most, best_times, faster, timed
from snippets import measure
from sparse_dot_topn import sp_matmul_topn

from lowdist import Index
from lowdist.runtime.threads import thread_count

_DATA = {"trigrams of 104,334 words": "trigrams", "TF-IDF of 117,659 glosses": "tf_idf"}
_ROUNDING = 1e-5  # The peer adds in float32.


def _pairs(rows: Any) -> Any:
    return Index(rows, distance="cosine").within(None, 0.2)


def _nearest(rows: Any) -> Any:
    return Index(rows, distance="cosine").search(None, 10)


def joins() -> Iterator[Result]:
    for name, source in _DATA.items():
        rows = getattr(real_data, source)()
        product = partial(sp_matmul_topn, rows, rows.T.tocsr(), n_threads=thread_count())
        found = _pairs(rows)
        sizes = np.array(list(map(len, found.indices)))
        # It keeps a fixed number for each row, so it is told the least that loses nothing.
        theirs, matrix = timed(partial(product, top_n=int(sizes.max()) + 1, threshold=0.8))
        borderline = np.array([(own > 0.2 - _ROUNDING).sum() for own in found.distances])
        assert (np.abs(np.diff(matrix.indptr) - 1 - sizes) <= borderline).mean() > 0.9999
        yield faster(
            f"All pairs at cosine 0.8, {name}", best_times(partial(_pairs, rows))[0], "sparse_dot_topn", theirs, 3
        ).with_notes(f"{sizes.sum() // 2:,} pairs")
        theirs, matrix = timed(partial(product, top_n=11, sort=True))
        is_full = np.diff(matrix.indptr) == 11
        tenths = matrix.data[matrix.indptr[1:][is_full] - 1]
        assert np.allclose(1 - _nearest(rows).distances[is_full, -1], tenths, atol=_ROUNDING)
        yield faster(
            "The same, each row's top 10", best_times(partial(_nearest, rows))[0], "sparse_dot_topn", theirs, 1
        )


def memory() -> Iterator[Result]:
    for name, source in _DATA.items():
        rows = getattr(real_data, source)()
        size = (rows.data.nbytes + rows.indices.nbytes + rows.indptr.nbytes) / 1e6
        for work, call, output in (
            (
                "the groups at cosine 0.8",
                "duplicates(0.2)",
                "sum(group.nbytes + group.__sizeof__() for group in value)",
            ),
            ("each row's top 10", "search(None, 10)", "sum(part.nbytes for part in vars(value).values())"),
        ):
            found = measure(
                f"rows = real_data.{source}()",
                f"lowdist.Index(rows, distance='cosine').{call}",
                warm=f"lowdist.Index(rows[:3000], distance='cosine').{call}",
                report=output,
            )
            beside = found.megabytes - found.value / 1e6
            yield at_most(
                f"Memory for {work}, {name}",
                round(beside / size, 1),
                5,
                "x the matrix",
                f"{beside:.0f} MB beside the output",
            )
