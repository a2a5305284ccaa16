"""What a user asked of a `CompactIndex`, and what was measured on it."""

import json
from math import ceil, log
from typing import NamedTuple

import numpy as np

from lowdist.indexing.drift import Usual
from lowdist.runtime.errors import InputError
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.files.container import Json
from lowdist.runtime.options import check_choice, check_fraction, check_int, check_non_negative, check_seed

DEFAULT_RECALL = 0.9
LIST_GROWTH = 0.6  # n rows get n to this power of lists. More would cost more in centroids than they save in scanning.
MIN_CODED_ROWS = 1000  # Fewer are too few to train on and to test with, and are kept as they are.
MAX_PLAIN_ROWS = 4000  # Fewer are kept too if they cannot show the recall, or while an index grows from few.
MAX_HELD_OUT = 0.5  # The share of the rows that may stand in for queries.
_MIN_QUERIES = 20
_NEEDED = 20  # Queries, as a multiple of 1 / (1 - recall). A test of n can show a loss of about 7 / n at best.
# What the test queries are: the user's; rows that stand in for queries, either held out of training or drawn later; or
# made up from the rows.
QUERY_KINDS = GIVEN, ROWS, PRESENT_ROWS, BLENDS = "given", "rows", "present rows", "blends"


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
    """The figures of an index. Except for `size_trials` and `usual`, they are of the test queries."""

    recall: Estimate
    test_queries: int = 0  # None are needed by an exact index.
    tuning_queries: int = 0  # None after `tune`, in which the test queries choose the probes.
    queries: str = ROWS
    unreranked: Estimate | None = None  # For an index that is tuned for `rerank`, its recall without the originals.
    probe_trials: tuple[ProbeTrial, ...] = ()  # Ascending. The last probes every list.
    size_trials: tuple[SizeTrial, ...] = ()
    looks: int = 1  # The number of settings that the test could have chosen among. They share `delta`.
    copy_share: float = 0.0  # See `Split`.
    unknown: float = 0.0  # The share of results that may be true neighbours, but can no longer be checked.
    usual: Usual | None = None
    unlike: float = (
        0.0  # The share of the rows for which no test query stands in. The interval allows anything for them.
    )

    @property
    def code_loss(self) -> float:
        """The share of true neighbours that are missed even with every list probed, up to the whole loss."""
        return 1 - max(self.probe_trials[-1].recall, self.recall.value) if self.probe_trials else 0.0

    @property
    def list_loss(self) -> float:
        return max(1 - self.recall.value - self.code_loss, 0.0)

    def to_json(self) -> Json:
        return json.loads(json.dumps(self._asdict()))  # Named tuples become lists.


def queries_needed(request: Request) -> int:
    """Return how many queries it takes to tune for a request and to show that it is met."""
    if request.recall is None:
        return _MIN_QUERIES
    return max(_MIN_QUERIES, ceil(round(_NEEDED / (1 - request.recall) * log(36 / request.delta) / log(3600), 6)))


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
        check_int("looks", stored["looks"]),
        _share(stored["copy_share"]),
        _share(stored["unknown"]),
        Usual(*map(float, stored["usual"])) if stored["usual"] else None,
        _share(stored["unlike"]),
    )
