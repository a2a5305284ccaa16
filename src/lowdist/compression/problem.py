"""The records of `compress`: the user's request, what a method is given, its candidates, and the result."""

from dataclasses import dataclass, field
from functools import cached_property
from math import sqrt
from typing import NamedTuple

import numpy as np

from lowdist.certificates.budget import MaxPairs, check_max_pairs
from lowdist.certificates.certificate import Certificate
from lowdist.certificates.certify import AuditResult
from lowdist.codecs.entropy.rate_control import RateControl
from lowdist.codecs.protocol import Codec
from lowdist.compression.originals import Decoded, Originals
from lowdist.compression.queries import QueryRecord, QuerySplit
from lowdist.compression.row_error import RowErrors
from lowdist.compression.survey import Survey, rule_for_recall, survey_rows
from lowdist.distances.metrics import METRICS, Metric, check_metric
from lowdist.distances.pairs import pair_count
from lowdist.inputs.types import Labels
from lowdist.runtime.errors import InputError
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.memory import Array
from lowdist.runtime.options import check_choice, check_fraction, check_int, check_non_negative, check_seed
from lowdist.search.bitmap import Bitmap
from lowdist.search.labels import LabelSequence, LabelTable
from lowdist.selection import SearchState

_MARGIN = 1 - 1e-9  # An audit is accurate to 1e-9, so a result must stay that far inside eps to pass.


class Effort(NamedTuple):
    """The tuning of `by_eps` that each value of `effort` stands for."""

    neighbours: int  # The near pairs of each row. With more, the audit of all pairs finds fewer violations.
    # The first steps are so many levels finer than those that would only just do for most rows. Fewer end in fewer
    # bytes and less recall, after more repairs.
    margin: float
    levels_per_repair: int  # The least by which a step is refined. Fewer give fewer bytes, in more rounds.


EFFORTS = {"fast": Effort(4, 5, 3), "normal": Effort(8, 2.75, 1), "best": Effort(16, -2, 1)}


@dataclass(frozen=True)
class Request:
    """The checked options of `compress`. They are saved under these names."""

    eps: float | None
    recall: float | None
    row_bytes: float | None
    k: int
    distance: str
    ignore_below: float
    seed: int
    effort: str
    max_pairs: MaxPairs | None  # None for the default.

    @property
    def metric(self) -> Metric:
        return METRICS[self.distance]

    @property
    def has_ratios(self) -> bool:
        """Whether pairs are audited. Dot products have no ratios, so each row's error is measured instead."""
        return self.metric.has_ratios

    @property
    def tunes_for_recall(self) -> bool:
        """Whether the recall decides the step. Without an eps, a byte budget does."""
        return self.recall is not None and (self.eps is not None or self.row_bytes is None)

    @property
    def band(self) -> tuple[float, float]:
        """The least and the greatest ratio of new to old distance that eps allows."""
        assert self.eps is not None
        return sqrt(1 - self.eps) / _MARGIN, sqrt(1 + self.eps) * _MARGIN


def check_request(
    eps: float | None,
    recall: float | None,
    row_bytes: float | None,
    k: int,
    distance: str,
    ignore_below: float,
    seed: int,
    effort: str,
    max_pairs: MaxPairs | None,
) -> Request:
    request = Request(
        eps=check_fraction("eps", eps) if eps is not None else 0.1 if recall is None and row_bytes is None else None,
        recall=None if recall is None else check_fraction("recall", recall),
        row_bytes=None if row_bytes is None else check_non_negative("row_bytes", row_bytes, zero=False),
        k=check_int("k", k),
        distance=check_metric(distance).name,
        ignore_below=check_non_negative("ignore_below", ignore_below),
        seed=check_seed(seed),
        effort=check_choice("effort", effort, EFFORTS),
        max_pairs=None if max_pairs is None else check_max_pairs(max_pairs, least=0),
    )
    if not request.has_ratios and request.eps:
        problem = "eps cannot be used with" if eps is not None else "There is no default eps for"
        raise InputError(
            f"{problem} dot products, as they have no meaningful ratios. Give recall (--recall) or row_bytes "
            "(--row-bytes); the result then says how far any dot product can be off."
        )
    if not request.has_ratios and request.ignore_below:
        raise InputError("ignore_below exempts pairs from an eps, and dot products have none. Leave it out.")
    if request.eps and request.max_pairs == 0:
        raise InputError("With max_pairs=0 nothing is checked, so an eps cannot be promised. Give row_bytes or recall.")
    return request


class Candidate(NamedTuple):
    """Encoded rows that a method proposes to the evaluator."""

    codec: Codec
    decoded: Decoded
    findings: AuditResult | None = None  # From an incremental audit that has checked every pair of `decoded`.
    suspects: Array = np.empty((2, 0), np.int64)  # Pairs that may be the worst, which a sampled audit checks too.


@dataclass(frozen=True, eq=False)
class CompressedData:
    """All that a `Compressed` holds."""

    codec: Codec
    request: Request
    certificate: Certificate | None  # Of the first `certified_rows`.
    certified_rows: int
    recall: Estimate | None
    input_row_bytes: float
    checksum: int = 0
    label_table: LabelTable | None = None  # None stands for the positions.
    names: tuple[str, ...] | None = None
    normalize: bool = False
    notes: tuple[str, ...] = ()
    query_record: QueryRecord | None = None  # None if rows stood in for queries. It outlasts the recall.
    row_errors: RowErrors | None = None  # For dot products. They cover all rows, also those added later.

    @property
    def measured_on(self) -> QueryRecord | None:
        """The user's queries that `recall` rests on, if there is a recall and it does."""
        return self.recall and self.query_record

    @property
    def covers_all_rows(self) -> bool:
        return (self.certificate or self.row_errors) is not None and self.certified_rows == len(self.codec)

    @cached_property
    def labels(self) -> Labels | None:
        """All the labels as a list, which takes an object for each."""
        return self.table.to_list()

    @property
    def lazy_labels(self) -> Labels | None:
        """The same, for a caller that reads only a few."""
        return None if self.table.is_default else LabelSequence(self.table, Bitmap())

    @property
    def table(self) -> LabelTable:
        return self.label_table or LabelTable.of_positions(len(self.codec))

    @property
    def shared(self) -> Array:
        return self.codec.shared

    @property
    def code_bytes(self) -> int:
        return self.codec.code_bytes

    @property
    def row_bytes(self) -> float:
        return self.code_bytes / len(self.codec)

    @property
    def nbytes(self) -> int:
        return self.code_bytes + self.shared.nbytes


@dataclass
class Problem:
    """What a method of `compress` works on."""

    originals: Originals
    request: Request
    max_pairs: int
    queries: QuerySplit | None = None
    has_one_step: bool = False  # Whether the budget was too small to give each row a step of its own.
    search_state: SearchState[CompressedData] = field(default_factory=SearchState)

    @cached_property
    def survey(self) -> Survey:
        request = self.request
        neighbours = EFFORTS[request.effort if request.eps else "normal"].neighbours * request.has_ratios
        settings = {
            "for_budget": request.row_bytes is not None,
            "thorough": not (request.eps and self.checks_all_pairs),
        }
        return survey_rows(self.originals, neighbours, request.ignore_below, request.seed, **settings)

    @property
    def checks_all_pairs(self) -> bool:
        return pair_count(len(self.originals)) <= self.max_pairs

    @cached_property
    def rate_control(self) -> RateControl:
        """For a size or a recall."""
        return RateControl(self.originals, self.survey.statistics, rule_for_recall(self.survey), self.request.seed)
