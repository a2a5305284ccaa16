"""A file of distances from new points, made ready for a saved map."""

from collections.abc import Sequence

import numpy as np

from lowdist.embeddings.maps import SetMap
from lowdist.embeddings.placing.placing_map import PlacingMap, TableMap
from lowdist.inputs.arrays import Rows, dense_block
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import note


def for_file(
    mapping: PlacingMap | SetMap, rows: Rows, titles: Sequence[str] | None, source: str, is_header_guessed: bool
) -> tuple[SetMap | TableMap, Rows]:
    """A map and rows that need no titles any more, and so can be streamed."""
    if titles is None and is_header_guessed and _may_start_with_names(rows, mapping):
        raise InputError(
            f"The first row of {source} could be the names of old points, or distances to them. Say which, with "
            "--header or --no-header."
        )
    settled: tuple[SetMap | TableMap, Rows]
    if isinstance(mapping, PlacingMap):
        settled = mapping._for_table(rows, titles), rows
    else:
        chosen = mapping._anchor_columns(titles)
        settled = mapping, rows if chosen is None else rows[:, chosen]
    if titles is None and not isinstance(mapping._labels, range):
        note(f"{source} does not name its columns, so they are taken in the order of the old points.")
    return settled


def _may_start_with_names(rows: Rows, mapping: PlacingMap | SetMap) -> bool:
    """A header of numbers, such as a graph's nodes, looks like any other row."""
    first = dense_block(rows, slice(0, 1), np.float64).ravel().tolist()
    names = {str(int(value)) if value.is_integer() else str(value) for value in first}
    if isinstance(mapping, SetMap) and not names >= set(map(str, mapping.anchor_labels)):
        return False
    return len(names) == len(first) > 0 and names <= set(map(str, mapping._labels))
