"""Keys from a column of a Parquet file, or of a folder of them."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from lowdist.formats.streams.cells import column_batches
from lowdist.formats.streams.options import KeyOptions
from lowdist.formats.streams.tally import Tally
from lowdist.formats.tables.arrow_files import arrow_errors, parquet_files
from lowdist.inputs.tables.positions import listed, position
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import quoted
from lowdist.runtime.progress import task
from lowdist.sketches.keys import BATCH, Batch


def parquet_batches(path: Path, options: KeyOptions) -> Iterator[Batch]:
    if not parquet_files(path):
        raise InputError(f"{path} is a folder without Parquet files.")
    for source in parquet_files(path):
        with arrow_errors(source), task(f"Reading {source.name}"):
            yield from _file_batches(source, options)


def _file_batches(path: Path, options: KeyOptions) -> Iterator[Batch]:
    file = parquet.ParquetFile(path)
    names = file.schema_arrow.names
    if options.column is None and len(names) > 1:
        raise InputError(f"{path} has the columns {listed([quoted(name) for name in names])}. Choose with --column.")
    chosen = [names[position(path, c, names, len(names))] for c in (options.column or "0", options.weight) if c]
    tally, done = Tally(str(path), options.skip_invalid, "row"), 0
    for table in file.iter_batches(BATCH, columns=list(dict.fromkeys(chosen))):
        keys, weights = table[chosen[0]], table[chosen[1]] if options.weight else None
        if pa.types.is_temporal(keys.type) or pa.types.is_boolean(keys.type):
            keys = keys.cast("string")
        rows = np.arange(done + 1, done + len(keys) + 1)
        yield from column_batches(keys, weights, rows, tally, None, keys.is_valid())
        done += len(keys)
    tally.tell()
