"""An index's segments and filter as arrays in a saved file."""

from typing import Any

import numpy as np

from lowdist.neighbors._search_kernels import Coded
from lowdist.neighbors.filters import Filter
from lowdist.neighbors.segments import Segment
from lowdist.runtime.files.container import Saved
from lowdist.runtime.memory import Array, frozen
from lowdist.runtime.options import whole
from lowdist.simd.panels import PANEL

_FILTER_VERSION = 1  # The rows alone give every answer, so a reader may ignore a filter that it does not know.


def stored_form(segments: list[Segment], chosen: Filter | None, dim: int) -> tuple[dict[str, Any], dict[str, Any]]:
    parameters = {
        "segments": [len(segment.rows) for segment in segments],
        "filter": _FILTER_VERSION if chosen else None,
    }
    arrays: dict[str, Any] = {
        "rows": [segment.rows for segment in segments] or np.empty((0, dim)),
        "factors": [segment.factors for segment in segments] or np.empty(0),
    }
    if chosen:
        arrays |= {"unit": np.array([chosen.unit]), "centre": chosen.centre, "steps": chosen.steps, "axes": chosen.axes}
        for at, segment in enumerate(segments):
            arrays |= {f"{name}-{at}": part for name, part in zip(Coded._fields, segment.coded or (), strict=True)}
    return parameters, arrays


def restored_contents(saved: Saved, dim: int, cosine: bool) -> tuple[list[Segment], Filter | None]:
    def part(name: str, dtype: str, *shape: int) -> Array:
        """Kernels check no bounds, so every shape is checked here."""
        if (saved.arrays[name].shape, saved.arrays[name].dtype) != (shape, np.dtype(dtype)):
            raise ValueError(f"its part {name} does not fit the others")
        return frozen(np.require(saved.arrays[name], None, ["C", "A"]))

    sizes = [whole("a segment's size", size) for size in saved.parameters["segments"]]
    rows = part("rows", "f4" if saved.arrays["rows"].itemsize == 4 else "f8", sum(sizes), dim)
    factors, chosen, head = part("factors", "f8", len(rows) * cosine), None, 0
    if saved.parameters["filter"] == _FILTER_VERSION:
        axes = part("axes", "f8", dim, saved.arrays["axes"].shape[1])
        head = axes.shape[1] + 1 if axes.size else 0
        chosen = Filter(
            float(part("unit", "f8", 1)[0]), part("centre", "f8", dim), part("steps", "f8", dim + head), axes
        )
    segments = []
    for at, (size, stop) in enumerate(zip(sizes, np.cumsum(sizes), strict=True)):
        panels, coded_rows = -(-size // PANEL), size if head else 0
        coded = (
            None
            if chosen is None
            else Coded(
                part(f"panels-{at}", "i2", panels, ((head or dim) + 1) // 2, PANEL),
                part(f"terms-{at}", "f4", 3, panels * PANEL),
                part(f"panel_slack-{at}", "f4", panels),
                part(f"codes-{at}", "i1", coded_rows, dim if head else 0),
                part(f"code_terms-{at}", "f4", 3, coded_rows),
            )
        )
        segments.append(Segment(rows[stop - size : stop], factors[stop - size : stop], coded))
    return segments, chosen
