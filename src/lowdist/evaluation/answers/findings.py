"""`Findings`: the fields of an `Evaluation`, which the layers below `api` can read."""

from dataclasses import dataclass
from typing import Any

from lowdist.inputs.types import Label
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.memory import Array

# What became of an entry of an answer.
HIT, MISS, REPEATED, NO_ROW = "hit", "miss", "repeated", "unknown"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Findings:
    """`Evaluation` describes the public fields. All are plain values, so that a pickle names no private class."""

    recall: Estimate
    per_query: Array
    k: int
    distance: str
    delta: float
    ids: str
    short: tuple[int, ...]
    repeated: dict[int, tuple[Label, ...]]
    unknown: dict[int, tuple[Label, ...]]
    notes: tuple[str, ...]
    _rows: int
    _has_labels: bool
    _query_labels: tuple[Label, ...] | None
    _worst: tuple[dict[str, Any], ...]  # As `to_dict` gives them.
    _k_is_given: bool
