"""Dask: a local cluster of worker processes, with one thread each."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster
from harness import Result, duration, faster, timed

from lowdist import Projection, audit


@contextmanager
def cluster(workers: int, memory: str) -> Iterator[None]:
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit=memory, **options) as cluster,
        Client(cluster),
    ):
        small = _rows(2000)
        audit(small, Projection(768, 256).transform(small))
        yield


def _rows(count: int) -> da.Array:
    return da.random.default_rng(0).random((count, 768), np.float32, chunks=(min(count // 4, 8192), -1))


def workers() -> Iterator[Result]:
    rows, seconds = _rows(30_000), []
    for count in (1, 2):
        with cluster(count, "4GB"):
            seconds.append(timed(lambda: audit(rows, Projection(768, 256).transform(rows)))[0])
    yield faster(
        "Transform and exhaustive audit of 30,000 x 768 -> 256, two workers", seconds[1], "one worker", seconds[0]
    )


def beyond_memory() -> Iterator[Result]:
    rows = _rows(800_000)
    with cluster(2, "800MB"), tempfile.TemporaryDirectory() as folder:
        writing, _ = timed(lambda: Projection(768, 256).transform(rows).to_zarr(folder))
        checking, found = timed(lambda: audit(rows, da.from_zarr(folder), max_pairs=10**8))
    detail = f"sampled audit of {found.pairs:,} pairs {duration(checking)}"
    yield Result("Making and projecting 2.5 GB into Zarr, two workers of 0.8 GB", duration(writing), detail=detail)
