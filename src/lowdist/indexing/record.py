"""What a user asked of a `CompactIndex`, and what was measured on it."""

import json
from typing import NamedTuple

import numpy as np

from lowdist.runtime.errors import InputError
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.files.container import Json
from lowdist.runtime.options import check_choice, check_fraction, check_int, check_non_negative, check_seed

DEFAULT_RECALL = 0.9
# What the test queries are: the user's, rows that stand in for queries, or made up from the rows.
QUERY_KINDS = GIVEN, ROWS, BLENDS = "given", "rows", "blends"


class Request(NamedTuple):
    recall: float | None
    row_bytes: float | None
    k: int
    rerank: bool
    delta: float
    seed: int


class ProbeTrial(NamedTuple):
    probes: int
    recall: float
    scanned: float  # The mean share of the rows whose coarse codes a search reads.


class SizeTrial(NamedTuple):
    row_bytes: int
    recall: float  # Predicted from a sample, with every list probed.


class Record(NamedTuple):
    """The figures of an index. Except for `sizes`, they are of the test queries, which no choice has seen."""

    recall: Estimate
    test_queries: int = 0  # None are needed by an exact index.
    tuning_queries: int = 0
    queries: str = ROWS
    unreranked: Estimate | None = None  # For an index that is tuned for `rerank`, its recall without the originals.
    probe_trials: tuple[ProbeTrial, ...] = ()  # Ascending. The last probes every list.
    size_trials: tuple[SizeTrial, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def code_loss(self) -> float:
        """The share of true neighbours that are missed even with every list probed, up to the whole loss."""
        return 1 - max(self.probe_trials[-1].recall, self.recall.value) if self.probe_trials else 0.0

    @property
    def list_loss(self) -> float:
        return max(1 - self.recall.value - self.code_loss, 0.0)

    def to_json(self) -> Json:
        return json.loads(json.dumps(self._asdict()))  # Named tuples become lists.


def check_request(recall: object, row_bytes: object, k: object, rerank: object, delta: object, seed: object) -> Request:
    if not isinstance(rerank, bool | np.bool_):
        raise InputError("Here rerank is True or False. The original rows go to each search, as its rerank.")
    if isinstance(recall, int | float) and not isinstance(recall, bool) and recall == 1:
        raise InputError("No test can show a recall of 1. Ask for less, such as 0.99, or use the exact index.")
    if recall is None and row_bytes is None:
        recall = DEFAULT_RECALL
    return Request(
        None if recall is None else check_fraction("recall", recall),
        None if row_bytes is None else check_non_negative("row_bytes", row_bytes, zero=False),
        check_int("k", k),
        bool(rerank),
        check_fraction("delta", delta),
        check_seed(seed),
    )


def _share(value: Json) -> float:
    if not 0 <= float(value) <= 1:
        raise ValueError("its record of the recall holds impossible values")
    return float(value)


def record_from_json(stored: Json) -> Record:
    recall, unreranked = (part and Estimate(*map(_share, part)) for part in (stored["recall"], stored["unreranked"]))
    return Record(
        Estimate(*recall),
        int(stored["test_queries"]),
        int(stored["tuning_queries"]),
        check_choice("queries", stored["queries"], QUERY_KINDS),
        unreranked or None,
        tuple(ProbeTrial(int(probes), _share(a), _share(b)) for probes, a, b in stored["probe_trials"]),
        tuple(SizeTrial(int(size), _share(value)) for size, value in stored["size_trials"]),
        tuple(map(str, stored["notes"])),
    )
