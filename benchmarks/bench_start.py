"""The first minute: small jobs from the command line, with no kernels on disk and then with them."""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import at_most, duration, timed
from snippets import FIRST_RELEASE, source_of

import lowdist

REDUCE, SEARCH = "reduce rows.npy --eps 0.2 -o small.npy", "search rows.npy new.npy -k 5 -o found.csv"
# Each job, and the job of the first release that it stands beside.
JOBS = {
    REDUCE: REDUCE,
    SEARCH: SEARCH,
    "compress rows.npy --eps 0.2 -o small.lowdist": REDUCE,
    "search small.lowdist new.npy -k 5 -o found.csv": SEARCH,
    "decode small.lowdist -o decoded.npy": SEARCH,
    "duplicates rows.npy --radius 1": SEARCH,
    "export map.lowdist -o map.json": SEARCH,
    "advise rows.npy": REDUCE,
}


def _times(source: Path, job: str, folder: Path) -> tuple[float, float]:
    """Of the first run, and the better of two later ones."""
    with tempfile.TemporaryDirectory() as kernels:
        settings = {**os.environ, "PYTHONPATH": str(source), "NUMBA_CACHE_DIR": kernels}
        line = [sys.executable, "-m", "lowdist", *job.split(), "--quiet"]
        runs = [
            timed(lambda: subprocess.run(line, cwd=folder, env=settings, check=True, capture_output=True))[0]
            for _ in range(3)
        ]
    return runs[0], min(runs[1:])


def first_minute():
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        for file, count in (("rows.npy", 200), ("new.npy", 5)):
            np.save(folder / file, rng.standard_normal((count, 64)).cumsum(axis=1).astype(np.float32))
        lowdist.reduce(np.load(folder / "rows.npy"), eps=0.2).map.save(folder / "map.lowdist")
        for copy, release in (("now", ""), ("then", FIRST_RELEASE)):  # With bytecode, as pip leaves it.
            shutil.copytree(source_of(release), folder / copy, ignore=shutil.ignore_patterns("__pycache__"))
            compileall.compile_dir(folder / copy, quiet=1)
        contenders = [("then", REDUCE), ("then", SEARCH), *(("now", job) for job in JOBS)]
        turns = [[_times(folder / copy, job, folder) for copy, job in contenders] for _ in range(3)]
        best = dict(zip(contenders, np.min(turns, axis=0).tolist(), strict=True))
        for job, peer in JOBS.items():
            title = job.split()[0] + " compressed" * job.startswith("search small")
            for run, ours, theirs in zip(("first", "later"), best["now", job], best["then", peer], strict=True):
                detail = f"{duration(ours)}; the release's {peer.split()[0]}: {duration(theirs)}"
                yield at_most(f"{title}, {run} run", round(ours / theirs, 2), 0.5, "x", detail)
