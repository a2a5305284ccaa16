"""The evaluator of `compress`, which audits a candidate's decoded rows and measures their recall.

It takes those rows from the candidate, and does not decode again. If `by_eps.py` has already run the incremental audit
on all pairs, it takes those findings too, because a second audit would compare every pair again.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from lowdist.certificates.certificate import Certificate
from lowdist.certificates.certify import AuditResult, certificate_of
from lowdist.certificates.pairs.sweep import Extremes
from lowdist.codecs.plain import PlainCodec
from lowdist.compression.problem import Candidate, CompressedData, Problem
from lowdist.compression.queries import (
    DELTA,
    LATER_DELTA,
    QUERIES_FOR_A_TARGET,
    GivenQueries,
    QueryRecord,
    StandInQueries,
    delta_of_test,
)
from lowdist.compression.wording import describe_miss, make_notes
from lowdist.evaluation.interval import stream_estimate
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.randomness import derive_seed
from lowdist.search.labels import LabelTable
from lowdist.selection import Evaluator

_QUERIES = 1000


class CodecEvaluator(Evaluator[Candidate, CompressedData]):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.search_state, problem.request.seed)
        self._problem, self._request, self._originals = problem, problem.request, problem.originals
        self._recalls = 0
        self._given: GivenQueries | None = None
        self._record: QueryRecord | None = None
        if (split := problem.queries) is not None:
            self._given = GivenQueries(self._originals.rows, self._request.metric, split.test, self._request.k)
            self._record = QueryRecord(len(split.test), len(split.tuning), self._given.copy_share())

    def evaluate(self, candidate: Candidate) -> CompressedData:
        codec, count = candidate.codec, len(self._originals)
        return CompressedData(
            codec=codec,
            request=self._request,
            certificate=self._certificate(candidate),
            certified_rows=count,
            recall=self._recall(candidate),
            input_row_bytes=self._originals.nbytes / count,
            query_record=self._record,
            row_errors=None if self._request.has_ratios else candidate.decoded.row_errors(),
        )

    def _certificate(self, candidate: Candidate) -> Certificate | None:
        count, ignore_below, decoded = len(self._originals), self._request.ignore_below, candidate.decoded
        if not (self._problem.max_pairs and self._request.has_ratios):
            return None

        def certify(delta: float, seed: int) -> Certificate:
            findings = decoded.audit(self._problem.max_pairs, delta, seed, ignore_below)
            if findings.outside:  # A sample may have missed pairs that are known to be worse.
                findings = findings.merge(self._audit_of(candidate))._replace(outside=findings.outside)
            return certificate_of(findings, count, delta)

        found = (
            self.run_audit(certify) if candidate.findings is None else certificate_of(candidate.findings, count, 0.0)
        )
        found = decoded.ignored(ignore_below).add_to(found, ignore_below) if ignore_below else found
        return replace(found, cosine=self._originals.metric.normalizes)

    def _audit_of(self, candidate: Candidate) -> AuditResult:
        """Measure a candidate's suspects."""
        first, second = np.sort(candidate.suspects, axis=0)
        with np.errstate(over="ignore"):
            ratios = (candidate.decoded.distances(first, second) / self._originals.distances(first, second)).tolist()
        pairs = zip(first.tolist(), second.tolist(), strict=True)
        each = (Extremes(ratio, pair, ratio, pair) for ratio, pair in zip(ratios, pairs, strict=True))
        return AuditResult(reduce(Extremes.merge, each, Extremes()), 0, 0, 0)

    def _recall(self, candidate: Candidate) -> Estimate:
        """Measure the recall. If it decides between candidates, each gets a part of delta."""
        rows, request = self._originals.rows, self._request
        self._recalls += 1
        if self._given is not None:
            part = LATER_DELTA if isinstance(candidate.codec, PlainCodec) else delta_of_test(self._recalls)
            return stream_estimate(self._given.recalls(candidate.decoded.rows), part if request.recall else DELTA)
        delta = DELTA / (self._recalls * (self._recalls + 1)) if request.recall else DELTA
        count = QUERIES_FOR_A_TARGET if request.recall else _QUERIES
        queries = StandInQueries(rows, request.metric, count, request.k, derive_seed(request.seed, self._recalls))
        return queries.recall(candidate.decoded.rows, delta)

    def meets(self, result: CompressedData) -> bool:
        return not describe_miss(result, self._originals)

    def rank(self, result: CompressedData) -> tuple[float, ...]:
        if self.meets(result):
            return 0, result.nbytes
        eps = result.certificate.eps if result.certificate and self._request.eps else 0.0
        return 1, eps, -result.recall.low if result.recall and self._request.recall else 0.0, result.nbytes

    def failure_message(self, closest: CompressedData) -> str:
        return describe_miss(closest, self._originals)

    def add_notes_to(self, result: CompressedData) -> CompressedData:
        originals = self._originals
        return replace(
            result,
            checksum=originals.checksum(),
            label_table=LabelTable.of_given(originals.labels, len(originals)),
            names=originals.names,
            normalize=originals.normalize,
            notes=make_notes(result, originals, self._problem.has_one_step),
        )
