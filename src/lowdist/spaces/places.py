"""Latitudes and longitudes: finding their columns, and checking their range."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lowdist.runtime import sparse
from lowdist.runtime.errors import InputError, RowError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import note, quoted
from lowdist.spaces.points import PointSet

_LATITUDES, _LONGITUDES = {"lat", "latitude"}, {"lon", "long", "lng", "longitude"}
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_ROWS_TO_SUSPECT_RADIANS = 20


def _named(names: Sequence[str] | None, words: set[str]) -> list[int]:
    """A name may have other words too, as `pickup_lat` and `decimalLatitude` do."""
    return [at for at, name in enumerate(names or ()) if words & {word.lower() for word in _WORD.findall(str(name))}]


def note_places(names: Sequence[str] | None, title: str) -> None:
    """Give a note if columns look like places. `title` names the distance that is used for them."""
    if names and (latitudes := _named(names, _LATITUDES)) and (longitudes := _named(names, _LONGITUDES)):
        note(
            f"The columns {quoted(names[latitudes[0]])} and {quoted(names[longitudes[0]])} look like places, but are "
            f"compared by {title}, as plain numbers. For kilometres on the Earth, give distance haversine."
        )


def as_places(points: PointSet, name: str) -> PointSet:
    """Return the latitude and then the longitude: by their names if they have those, and else as they stand."""
    latitudes, longitudes = _named(points.names, _LATITUDES), _named(points.names, _LONGITUDES)
    if points.normalize:
        raise InputError("Places cannot be normalized. Leave that out, or choose another distance.")
    columns = latitudes + longitudes if len(latitudes) == len(longitudes) == 1 and latitudes != longitudes else [0, 1]
    if points.width != 2 and columns != latitudes + longitudes:
        raise InputError(
            f"{name} has {points.width:,} columns, and haversine takes a latitude and a longitude. Give those two "
            "alone (--columns), or have one column called lat and one called lon."
        )
    if points.names and columns != latitudes + longitudes:
        if longitudes == [0] or latitudes == [1]:
            columns = [1, 0]
        elif not latitudes + longitudes:
            first, second = map(quoted, points.names)
            note(f"The column {first} is taken as the latitude, and {second} as the longitude.")
    rows = points.rows[:, columns]
    return replace(points, rows=rows.toarray() if sparse.issparse(rows) else rows, names=None)


def note_radians(rows: Array) -> None:
    if len(rows) >= _ROWS_TO_SUSPECT_RADIANS and (np.abs(rows).max(axis=0) <= [np.pi / 2, 2 * np.pi]).all():
        note("The places are taken as degrees, which puts all of them near 0, 0. If they are radians, convert them.")


def require_degrees(rows: Array, name: str) -> None:
    for column, (word, limit) in enumerate((("latitude", 90), ("longitude", 360))):
        if len(wrong := np.flatnonzero(np.abs(rows[:, column]) > limit)):
            cause = (
                f" (counting from 0) has the {word} {rows[wrong[0], column]:g}. Give degrees, with the latitude first."
            )
            raise RowError(f"{name}: row ", int(wrong[0]), cause)
