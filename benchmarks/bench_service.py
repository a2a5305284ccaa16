"""A `CompactIndex` in service: changes, commits, ten million rows, and Dask."""

import filecmp
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path

import dask.array as da
import numpy as np
import real_data
from bench_dask import cluster
from bench_pairs import recall
from harness import Result, at_most, best_times, duration, faster, timed, within
from snippets import measure

import lowdist

_BYTES, _CALLS = 72, 1000


def _labelled(rows: np.ndarray, **request: float) -> lowdist.CompactIndex:
    return lowdist.CompactIndex(rows, labels=[f"doc-{at}" for at in range(len(rows))], **request)


def _one_by_one(index: lowdist.CompactIndex, queries: np.ndarray) -> Callable[[], object]:
    return lambda: [index.search(query) for query in queries]


def _upsert(name: str, split: real_data.Split, **request: float) -> Iterator[Result]:
    """The mean includes the calls that encode the waiting rows, merge runs or measure the recall again."""
    queries, rows = map(np.array, split)
    index, numbers = _labelled(rows, **request), count()
    index.upsert(rows[:99], [f"doc-{at}" for at in range(99)])
    (alone,) = best_times(_one_by_one(index, queries))
    times = []
    for query in np.resize(queries, (len(rows) // 5, rows.shape[1])):
        at, start = next(numbers), time.perf_counter()
        index.upsert(rows[at : at + 1], [f"doc-{at}"])
        index.search(query)
        times.append(time.perf_counter() - start)
    spread = f"over {len(times):,} calls; the median {duration(np.median(times))}, the slowest {duration(max(times))}"
    work = f"Upsert one of {len(rows):,} {name}, then search"
    yield within(work, np.mean(times), "a search alone", alone / len(queries), 10).with_notes(spread)


def upserts() -> Iterator[Result]:
    yield from _upsert("sentences", real_data.split(real_data.sentences()))
    yield from _upsert("lines", real_data.split(real_data.lines()), row_bytes=_BYTES)


def commits() -> Iterator[Result]:
    rows = real_data.split(real_data.lines()).rows
    index, ours, theirs = _labelled(rows, row_bytes=_BYTES), [], []
    with tempfile.TemporaryDirectory() as folder:
        index.save(path := Path(folder, "lines.lowdist"))
        size, block = path.stat().st_size, os.urandom(64_000)

        def write() -> None:
            with open(Path(folder, "plain"), "wb", buffering=0) as file:
                file.write(block)
                os.fsync(file.fileno())

        for at in range(_CALLS):
            index.upsert(rows[at], f"doc-{at}")
            ours.append(timed(index.commit)[0])
            theirs.append(timed(write)[0])
        grown = f"{(path.stat().st_size - size) / _CALLS:,.0f} bytes a commit"
        loading = f"loading after {_CALLS:,} takes {duration(best_times(lambda: lowdist.load(path))[0])}"
    work = f"Commit of one of {len(rows):,} lines"
    yield within(work, np.mean(ours), "64 kB written and synced", np.mean(theirs), 3).with_notes(grown, loading)


def turnover() -> Iterator[Result]:
    """The index holds two thirds of the lines, and half of its rows are replaced by the other third."""
    queries, lines = map(np.array, real_data.split(real_data.lines()))
    rows, spare = np.split(lines[: len(lines) // 300 * 300], [len(lines) // 300 * 200])
    index, order = _labelled(rows, row_bytes=_BYTES), np.random.default_rng(0).permutation(len(rows))
    with tempfile.TemporaryDirectory() as folder:
        index.save(path := Path(folder, "changed.lowdist"))
        largest, slowest, spent = 0, index, 0.0
        for start in range(0, len(spare), 100):
            chosen, begun = order[start : start + 100], time.perf_counter()
            index.upsert(spare[start : start + 100], [f"doc-{at}" for at in chosen])
            index.commit()
            spent, rows[chosen] = spent + time.perf_counter() - begun, spare[start : start + 100]
            if (size := path.stat().st_size) < largest and slowest is index:
                slowest = lowdist.load(Path(folder, "before.lowdist"))
            elif slowest is index:  # The same file until it is written anew, when this link keeps the old one.
                Path(folder, "before.lowdist").unlink(missing_ok=True)
                os.link(path, Path(folder, "before.lowdist"))
            largest = max(largest, size)
        (fresh := _labelled(rows, row_bytes=_BYTES)).save(other := Path(folder, "fresh.lowdist"))
        loops = [
            lambda own=own: [own.search(q, probes=index.probes) for q in queries] for own in (index, slowest, fresh)
        ]
        now, worst, new = (total / len(queries) for total in best_times(*loops, rounds=5))
        ratio, fresh_size = path.stat().st_size / other.stat().st_size, other.stat().st_size
    yield within("Searches after replacing half the lines", now, "a fresh build", new, 1.3).with_notes(
        f"just before a merge {worst / new:.2f}x; the changes and commits took {duration(spent / len(spare))} a row"
    )
    yield at_most("The file, against a fresh build", ratio, 1.3, "x", f"at its largest {largest / fresh_size:.2f}x")
    places = np.char.replace(index.search(queries).labels.astype(str), "doc-", "").astype(int)
    found, (value, low, high) = recall(places, rows, queries, _radii(rows, queries)), index.recall
    stated = f"{value:.3f}, from {low:.3f} to {high:.3f}"
    yield Result("Its recall for new queries", f"{found:.3f}", "within the interval", low <= found <= high, stated)


def _radii(rows: np.ndarray, queries: np.ndarray) -> np.ndarray:
    return lowdist.Index(rows).search(queries).distances[:, -1:]


def exact_index() -> Iterator[Result]:
    """With 2 columns the index is a tree, whose search hardly grows, so any growth of its set-up would show."""
    rng, calls = np.random.default_rng(0), 128

    def replacing(size: int, width: int, searches: bool) -> Callable[[], None]:
        rows, numbers = rng.standard_normal((size, width), np.float32), count()
        index = lowdist.Index(rows, labels=[f"doc-{at}" for at in range(size)])

        def replace() -> None:
            for _ in range(calls):
                at = next(numbers) % size
                index.upsert(rows[at : at + 1], [f"doc-{at}"])
                if searches:
                    index.search(rows[at])

        replace()
        return replace

    for work, width, searches in (("Replacing a row of", 16, False), ("Replacing a row and searching", 2, True)):
        small, large = best_times(*(replacing(size, width, searches) for size in (20_000, 200_000)))
        yield within(f"{work} an exact index of 200,000", large / calls, "of 20,000", small / calls, 1.2)


def ten_million() -> Iterator[Result]:
    """The rows are made up. The first 1,000 are the queries."""
    path, seconds = real_data.summed_lines(10_001_000), []
    whole = np.load(path, mmap_mode="r")
    queries = whole[:1000].astype(np.float32)
    for size in (1_000_000, 10_000_000):
        with tempfile.TemporaryDirectory() as folder:
            setup, call = (
                f"rows = np.load({str(path)!r}, mmap_mode='r')[1000:]",
                "lowdist.CompactIndex(rows[:%d], row_bytes=72)",
            )
            saving = f"value.save({str(saved := Path(folder, 'index'))!r})"
            spent, megabytes, _ = measure(setup, call % size, warm=call % 60_000, report=saving)
            index = lowdist.load(saved)
            starts = range(1000, 1000 + size, 500_000)
            radii = np.sort(np.hstack([_nearest(whole[at : at + 500_000], queries) for at in starts]))[:, 9:10]
            found = recall(index.search(queries).indices, whole[1000:], queries, radii)
            speed = len(queries) / best_times(_one_by_one(index, queries))[0]
        seconds.append(spent)
        stated = f"recall {found:.3f}, stated as {index.recall.low:.3f} to {index.recall.high:.3f}"
        detail = (
            f"{duration(spent)}; {index.nbytes / 1e6:,.0f} MB; {speed:,.0f} queries a second with {index.probes:,} of "
            f"{index.lists:,} lists; {stated}"
        )
        beyond = megabytes - index.nbytes / 1e6
        yield at_most(f"Building for {size:,} rows from disk, memory beyond the index", beyond, 2000, " MB", detail)
    yield within("Building for ten million rows", seconds[1], "one million", seconds[0], 15)


def _nearest(rows: np.ndarray, queries: np.ndarray) -> np.ndarray:
    return lowdist.Index(rows).search(queries).distances


def workers() -> Iterator[Result]:
    """The whole build is timed, with the client's share of it."""
    rows, seconds = real_data.split(real_data.lines()).rows, []
    with tempfile.TemporaryDirectory() as folder:
        da.from_array(rows, chunks=(50_000, -1), name=False).to_zarr(f"{folder}/rows.zarr", compressors=None)
        lowdist.CompactIndex(rows, row_bytes=_BYTES).save(f"{folder}/0")
        for size in (1, 2):
            with cluster(size, "6GB"):
                lowdist.CompactIndex(da.from_zarr(f"{folder}/rows.zarr")[:100_000], row_bytes=_BYTES)
                spent, index = timed(
                    lambda: lowdist.CompactIndex(da.from_zarr(f"{folder}/rows.zarr"), row_bytes=_BYTES)
                )
            index.save(f"{folder}/{size}")
            seconds.append(spent)
        is_same = all(filecmp.cmp(f"{folder}/0", f"{folder}/{size}", shallow=False) for size in (1, 2))
    result = faster("Building for the lines on two Dask workers", seconds[1], "one worker", seconds[0], 1.6)
    yield result._replace(met=result.met and is_same).with_notes(f"the same file as without Dask: {is_same}")
