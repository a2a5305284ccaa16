"""An index's contents as named arrays, for a saved file or a pickle."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from lowdist.runtime.files.container import Json, Member
from lowdist.runtime.options import check_choice, check_int
from lowdist.search.exact._shared_kernels import Segment
from lowdist.search.exact.building import part_shapes
from lowdist.search.exact.contents import Contents
from lowdist.search.exact.encoder import STRATEGIES, Encoder
from lowdist.search.snapshot import saved_part

Kind = TypeVar("Kind", bound=Contents)

# The rows alone determine every answer, so a reader that does not know this version of the codes makes its own.
_CODES_VERSION = 2
# The names in the file are fixed by the released format. These are the encoder's arrays, in the order of its fields.
_ENCODER_PARTS = {"centre": "centre", "outline_axes": "prefix_axes", "head_axes": "cascade_axes", "mixer": "rotation"}


def _saved_name(field: str, segment: int) -> str:
    return f"{'outlines' if field == 'prefixes' else field}-{segment}"


def to_arrays(contents: Contents) -> tuple[dict[str, Json], dict[str, Member]]:
    """Return the parameters and arrays of the rows and their codes."""
    segments, encoder = contents.segments, contents.encoder
    parameters = {
        "fitted": contents.trained_on,
        "segments": [len(segment.rows) for segment in segments],
        "filter": _CODES_VERSION if encoder else None,
        "strategy": encoder.strategy if encoder else None,
    }
    arrays: dict[str, Member] = {
        "rows": [segment.rows for segment in segments] or np.empty((0, 0)),
        "factors": [segment.inverse_norms for segment in segments] or np.empty(0),
    }
    if encoder:
        arrays["scales"] = np.array([encoder.scale, contents.metric.max_norm])
        arrays |= {name: getattr(encoder, field) for name, field in _ENCODER_PARTS.items()}
        for at, segment in enumerate(segments):
            fields = part_shapes(len(segment.rows), encoder)
            arrays |= {_saved_name(field, at): getattr(segment, field) for field in fields}
    return parameters, arrays


def from_arrays(parameters: Mapping[str, Json], arrays: Mapping[str, Member], empty: Kind) -> Kind:
    part, metric = partial(saved_part, arrays), empty.metric
    dim = metric.prepared_dim(parameters["dim"])
    sizes = [check_int("a segment's size", size) for size in parameters["segments"]]
    if not sizes:
        return empty
    rows = part("rows", "f4" if arrays["rows"][:1][0].itemsize == 4 else "f8", sum(sizes), dim)
    if parameters["filter"] != _CODES_VERSION:
        contents = empty.with_rows(rows, None)
    else:
        strategy, width = check_choice("strategy", parameters["strategy"], STRATEGIES), dim + metric.added_columns
        (scale, max_norm), axes = part("scales", "f8", 2).tolist(), arrays["head_axes"].shape[1]
        rotation = (axes + 2, axes + 1) if strategy == "cascade" else (0, 0)
        shapes = (width,), (width, arrays["outline_axes"].shape[1]), (width, axes), rotation
        encoder = Encoder(
            strategy, scale, *(part(name, "f8", *shape) for name, shape in zip(_ENCODER_PARTS, shapes, strict=True))
        )
        inverse_norms, segments, first = part("factors", "f8", len(rows) * metric.spec.normalizes), [], 0
        for at, size in enumerate(sizes):
            fields = part_shapes(size, encoder).items()
            own = {field: part(_saved_name(field, at), dtype, *shape) for field, (shape, dtype) in fields}
            if not 0 <= own["order"].min() <= own["order"].max() < size:
                raise ValueError(f"its part order-{at} does not fit the others")
            segments.append(Segment(first, rows[first : first + size], inverse_norms[first : first + size], **own))
            first += size
        trained_on = check_int("fitted", parameters["fitted"])
        metric = replace(metric, max_norm=max_norm)
        contents = replace(empty, metric=metric, segments=tuple(segments), encoder=encoder, trained_on=trained_on)
    return contents
