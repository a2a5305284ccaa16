"""The one place where a map is applied, audited, and kept if it is the best so far."""

from dataclasses import replace
from functools import partial
from math import sqrt

import numpy as np

from lowdist.certificates.certify import certify_one_of_many
from lowdist.certificates.embedding import Embedding, Step
from lowdist.certificates.sweep import Comparison, OutOfBand, Pair
from lowdist.inputs.arrays import float_type
from lowdist.projections.family import Overflow
from lowdist.projections.linear_map import LinearMap
from lowdist.reduction.fitting.unseen import Trial
from lowdist.reduction.problem import Request
from lowdist.reduction.rows import Source, centred
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task
from lowdist.runtime.rounding import at_most
from lowdist.spaces.points import ruler_for
from lowdist.spaces.protocol import pair_count

_MARGIN = 1 - 1e-9  # An audit is right to this share, so a pass keeps that far inside the band.
_LONG_AUDIT = 75_000_000
_WIDENED = (
    "The coordinates are float64, because float32 cannot tell rows {} and {} apart well enough: they are "
    "very close for their size. Drop near-duplicates, or ask for dtype float32 to insist."
)


class Trials:
    def __init__(self, cloud: Source, request: Request) -> None:
        self.cloud = cloud
        self.request = request
        self.best: Embedding | None = None
        self.witnesses: list[Pair] = []  # Pairs that failed some map: the next one meets them first.
        self.unseen: dict[str, Trial] = {}  # By method.
        self.steps: list[Step] = []
        self._largest_failure: tuple[LinearMap, str] | None = None
        self._natural_type = float_type(cloud.rows.dtype).name
        self._dtype = request.dtype or self._natural_type
        self._notes: tuple[str, ...] = ()
        self._audits = 0
        self._centring = False

    def meets(self, embedding: Embedding | None) -> bool:
        """Whether it is what the user asked for."""
        if embedding is None or embedding.certificate is None or self.request.eps is None:
            return embedding is not None
        low, high = _band(self.request.eps)
        return embedding.certificate.expansion <= high and embedding.certificate.contraction * low <= 1

    @property
    def at_scale(self) -> bool:
        """Whether an audit is long enough to count."""
        return min(pair_count(self.cloud.count), self.request.max_pairs) > _LONG_AUDIT

    @property
    def precision(self) -> float:
        return self.request.effort.precision_at_scale if self.at_scale else self.request.effort.precision

    def status(self) -> str:
        if self.best is None or self.best.certificate is None or not self.meets(self.best):
            return "none certified yet"
        return f"best so far: {self.best.dim:,} dimensions, eps {at_most(self.best.certificate.eps, 3)}"

    def attempt(self, candidate: LinearMap, method: str, *, finish: bool = False) -> bool:
        """Say whether `candidate` meets the request. Unless `finish`, give up at the first pair that fails."""
        with task(f"Checking {method} in {candidate.dim:,} dimensions ({self.status()})"):
            try:
                embedding, worst = self._audited(candidate, method, None if finish else self._eps_to_beat())
            except Overflow:
                if self._dtype == "float64" or self.request.dtype:
                    raise
                self._dtype, self._notes = "float64", ("The coordinates are float64: they overflow float32.",)
                return self.attempt(candidate, method, finish=finish)
        self.witnesses = list(dict.fromkeys(worst + self.witnesses))[:256]
        if embedding and (self.best is None or self._rank(embedding) < self._rank(self.best)):
            self.best = embedding
        passed = self.meets(embedding)
        if (not passed or self.request.eps is None) and self._made_more_precise(candidate, worst):
            return self.attempt(candidate, method, finish=finish)
        if not passed and (not self._largest_failure or candidate.dim >= self._largest_failure[0].dim):
            self._largest_failure = candidate, method
        return passed

    def finish(self) -> None:
        """If every audit gave up early, finish one, so that there is a result to show."""
        if self.best is None:
            if self._largest_failure is None:
                raise InputError(
                    f"eps {self.request.eps:g} needs nearly all of the data's dimensions, and they are too "
                    "many to find an exact basis for. Raise eps, or give dim."
                )
            self.attempt(*self._largest_failure, finish=True)

    def _eps_to_beat(self) -> float | None:
        if self.request.dim is None:
            return self.request.eps
        return self.best.certificate.eps if self.best and self.best.certificate else None

    def _rank(self, embedding: Embedding) -> tuple[float, ...]:
        eps = embedding.certificate.eps if embedding.certificate else 0.0
        return (0, embedding.dim, eps) if self.request.dim is None and self.meets(embedding) else (1, eps)

    def _audited(self, candidate: LinearMap, method: str, eps: float | None) -> tuple[Embedding | None, list[Pair]]:
        placed = self._centred(candidate) if self._centring else candidate
        typed = replace(placed, dtype=None if self._dtype == self._natural_type else self._dtype)
        band = None if eps is None else _band(eps)
        if band and self.witnesses:
            ratios = self._ratios(typed, self.witnesses)
            outside = np.flatnonzero((ratios < band[0]) | (ratios > band[1]))
            if len(outside):
                return None, [self.witnesses[at] for at in outside[:2]]
        coords, certificate, worst = typed.transform(self.cloud.rows), None, []
        if self.request.max_pairs:
            self._audits += 1
            audit = partial(self.cloud.certify, coords, band, self.request.max_pairs)
            try:
                certificate = certify_one_of_many(audit, self._audits, self.request.seed)
            except OutOfBand as failure:
                return None, [pair for pair in (failure.seen.low_pair, failure.seen.high_pair) if pair]
            worst = [pair for pair in (certificate.most_contracted, certificate.most_expanded) if pair]
            self.steps.append(Step(method, candidate.dim, certificate.eps, True))
        embedding = Embedding(
            coords=coords,
            labels=self.cloud.labels,
            norm="l2",
            method=method,
            certificate=certificate,
            map=replace(typed, normalize=self.cloud.normalize, names=self.cloud.names)._simplest(),
            notes=self._notes,
        )
        return embedding, worst

    def _ratios(self, candidate: LinearMap, pairs: list[Pair]) -> Array:
        """New over old distance. A row's image does not depend on its neighbours, so an audit would agree."""
        rows = self.cloud.take(np.array(pairs).T.ravel())
        comparison = Comparison(ruler_for(rows, "l2"), ruler_for(candidate.transform(rows), "l2"))
        with np.errstate(over="ignore"):
            return np.ldexp(comparison.ratios(*np.arange(2 * len(pairs)).reshape(2, -1)), comparison.power)

    def _centred(self, candidate: LinearMap) -> LinearMap:
        keeps_columns = candidate.weights is None and candidate.projection is None  # And so rounds nothing.
        return candidate if keeps_columns else centred(candidate, self.cloud.centres.middle)

    def _made_more_precise(self, candidate: LinearMap, pairs: list[Pair]) -> bool:
        """If float32 is what spoils `pairs`, move the origin into the data; if that is not enough, widen."""
        if self._dtype == "float64" or not pairs:
            return False
        central = self._centred(candidate)
        pair = self._spoilt_by_rounding(central if self._centring else candidate, pairs)
        if pair and not self._centring and not self._spoilt_by_rounding(central, pairs):
            self._centring = True
            return True
        if pair and not self.request.dtype:
            self._dtype, self._notes, self._centring = "float64", (_WIDENED.format(*pair),), False
            return True
        return False

    def _spoilt_by_rounding(self, candidate: LinearMap, pairs: list[Pair]) -> Pair | None:
        single, double = (self._ratios(replace(candidate, dtype=dtype), pairs) for dtype in ("float32", "float64"))
        errors = np.nan_to_num(np.abs(single**2 - double**2))
        return pairs[errors.argmax()] if errors.max() > 0.05 * (self.request.eps or 0.2) else None


def _band(eps: float) -> tuple[float, float]:
    return sqrt(max(1 - eps, 0)) / _MARGIN, sqrt(1 + eps) * _MARGIN
