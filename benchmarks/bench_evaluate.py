"""`evaluate` of 1,000 queries on the lines, from a memory map, against faiss's flat search of rows in memory."""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import faiss
import numpy as np
import real_data
from harness import Result, best_times, duration, peak_megabytes, within
from machine import CACHE, instructions

from lowdist import evaluate
from lowdist.runtime.threads import thread_count

_DISTANCES = {"euclidean": faiss.IndexFlatL2, "cosine": faiss.IndexFlatIP, "dot": faiss.IndexFlatIP}
# As on a processor without AVX-512: for our kernels, and for the BLAS that does nearly all of faiss's work.
_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma", "OPENBLAS_CORETYPE": "Haswell"}


def _compare(distance: str) -> tuple[float, float, float, float]:
    """Return the seconds for exact answers, for faiss and for poor answers, and our peak of megabytes."""
    real_data.lines()
    queries, rows = real_data.split(np.load(CACHE / "lines.npy", mmap_mode="r"))
    queries = np.array(queries)
    faiss.omp_set_num_threads(thread_count())
    flat = _DISTANCES[distance](rows.shape[1])
    flat.add(rows)
    deeper = flat.search(queries, 13)[1]
    exact, poor = deeper[:, :10], deeper[:, 3:]  # A loss of recall starts the search for a mistake in the call.
    assert evaluate(rows, queries, exact, distance=distance).recall.value > 0.999
    ours, theirs, with_loss = best_times(
        lambda: evaluate(rows, queries, exact, distance=distance),
        lambda: flat.search(queries, 10),
        lambda: evaluate(rows, queries, poor, distance=distance),
    )
    return ours, theirs, with_loss, peak_megabytes(lambda: evaluate(rows, queries, exact, distance=distance))


def _row(distance: str, form: str, figures: tuple[float, ...]) -> Result:
    ours, theirs, with_loss, peak = figures
    work = f"1,000 queries on 809,432 lines by {distance}{form}"
    return within(work, ours, _DISTANCES[distance].__name__, theirs, 1).with_notes(
        f"{duration(with_loss)} for answers of recall 0.7", f"{peak:.0f} MB allocated at most"
    )


def lines() -> Iterator[Result]:
    for distance in _DISTANCES:
        yield _row(distance, "", _compare(distance))


def lines_with_avx2() -> Iterator[Result]:
    if "AVX-512" not in instructions():  # Then the rows above are those of AVX2, or the processor has none.
        return
    real_data.lines()
    for distance in _DISTANCES:
        code = f"import bench_evaluate; print(*bench_evaluate._compare({distance!r}))"
        printed = subprocess.check_output(
            [sys.executable, "-c", code], cwd=Path(__file__).parent, env=os.environ | _AVX2
        )
        yield _row(distance, ", both with AVX2", tuple(map(float, printed.split())))
