"""The evaluator of `compress`, which audits a candidate's decoded rows and measures their recall.

It takes those rows from the candidate, and does not decode again. If `by_eps.py` has already run the incremental audit
on all pairs, it takes those findings too, because a second audit would compare every pair again.
"""

from dataclasses import replace
from functools import partial

from lowdist.certificates.certificate import Certificate
from lowdist.certificates.certify import certificate_of, certify
from lowdist.certificates.pairs.sweep import Comparison
from lowdist.compression.originals import checksum
from lowdist.compression.problem import QUERIES_FOR_A_TARGET, Candidate, CompressedData, Problem, RecallQueries
from lowdist.compression.wording import describe_miss, make_notes
from lowdist.distances.norms import computer_for
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.randomness import derive_seed
from lowdist.search.exact.ignored import with_ignored
from lowdist.search.labels import LabelTable
from lowdist.selection import Evaluator

_QUERIES = 1000
_DELTA = 0.01


class CodecEvaluator(Evaluator[Candidate, CompressedData]):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.search_state, problem.request.seed)
        self._problem, self._request, self._originals = problem, problem.request, problem.originals
        self._recalls = 0

    def evaluate(self, candidate: Candidate) -> CompressedData:
        codec, count = candidate.codec, len(self._originals)
        return CompressedData(
            codec=codec,
            request=self._request,
            certificate=self._certificate(candidate),
            certified_rows=count,
            recall=self._recall(candidate),
            input_row_bytes=self._originals.nbytes / count,
        )

    def _certificate(self, candidate: Candidate) -> Certificate | None:
        originals, ignore_below = self._originals, self._request.ignore_below
        if not self._problem.max_pairs:
            return None
        if candidate.findings is None:
            comparison = Comparison(
                originals.computer, computer_for(candidate.decoded, "l2"), ignore_below=ignore_below
            )
            found = self.run_audit(partial(certify, comparison, self._problem.max_pairs))
            originals.computer.clear_cache()
        else:
            found = certificate_of(candidate.findings, len(originals), 0.0)
        return replace(
            with_ignored(found, originals.rows, candidate.decoded, ignore_below), cosine=originals.metric.normalizes
        )

    def _recall(self, candidate: Candidate) -> Estimate:
        """Measure the recall. If it decides between candidates, each gets new queries and a part of delta."""
        rows, request = self._originals.rows, self._request
        self._recalls += 1
        delta = _DELTA / (self._recalls * (self._recalls + 1)) if request.recall else _DELTA
        count = QUERIES_FOR_A_TARGET if request.recall else _QUERIES
        return RecallQueries(rows, count, request.k, derive_seed(request.seed, self._recalls)).recall(
            candidate.decoded, delta
        )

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
            checksum=checksum(originals.given),
            label_table=LabelTable.of_given(originals.labels, len(originals)),
            names=originals.names,
            normalize=originals.normalize,
            notes=make_notes(result, originals),
        )
