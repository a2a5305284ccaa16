"""Reading one more column of the table that some rows came from, such as their texts."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lowdist.formats.options import SourceTable
from lowdist.inputs.tables.head import column_position
from lowdist.inputs.types import ArrowTable
from lowdist.runtime.errors import InputError


def fetch_kept_rows(source: SourceTable, columns: Sequence[int]) -> Iterator[ArrowTable]:
    """Yield these columns in batches, without the rows that were skipped."""
    done = 0
    for batch in source.fetch(columns):
        if source.kept is None:
            yield batch
        else:
            yield batch.take(source.kept[slice(*np.searchsorted(source.kept, [done, done + len(batch)]))] - done)
        done += len(batch)


def read_column(path: object, source: SourceTable | None, column: str, option: str) -> list[Any]:
    """Return a value for each row that was read from `path`. `option` is the flag that names the column."""
    at = column_at(path, source, column, option)
    assert source is not None
    return [value for batch in fetch_kept_rows(source, [at]) for value in batch.column(0).to_pylist()]


def column_at(path: object, source: SourceTable | None, column: str, option: str) -> int:
    if source is None:
        raise InputError(
            f"{option} takes a column of a table, such as Parquet or CSV, and {path} is not a table of vectors."
        )
    try:
        return column_position(path, column, source.names if any(source.names) else None, len(source.names))
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
