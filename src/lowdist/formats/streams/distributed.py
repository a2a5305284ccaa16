"""Sketching files on Dask workers, which must see them under the same names."""

from pathlib import Path
from typing import Any

from lowdist.formats.streams.keys import key_batches
from lowdist.formats.streams.options import KeyOptions
from lowdist.formats.tables.arrow_files import parquet_files
from lowdist.runtime.distributed import merged_on_workers
from lowdist.runtime.errors import InputError
from lowdist.runtime.threads import on_this_thread
from lowdist.sketches.sketch import Sketch, add_batches


def sketch_on_workers(empty: Sketch, paths: list[Path], options: KeyOptions) -> Sketch:
    """One task for each file, or each part of a Parquet folder."""
    from dask import delayed

    if Path("-") in paths:
        raise InputError("With --scheduler the workers read the files, so standard input cannot be used.")
    files = [file.absolute() for path in paths for file in parquet_files(path) or [path]]
    shared = delayed(empty, traverse=False)
    return merged_on_workers([delayed(_file_sketch)(shared, file, tuple(options)) for file in files], _total)


def _total(sketches: list[Sketch]) -> Sketch:
    return sum(sketches[1:], sketches[0])


def _file_sketch(empty: Sketch, path: Path, options: tuple[Any, ...]) -> Sketch:
    """`options` are the fields of a `KeyOptions`."""
    sketch = empty + empty
    with on_this_thread():
        add_batches(sketch, key_batches(path, KeyOptions(*options)))
    return sketch
