"""The evaluator of `reduce`: it applies a candidate map in the output type, and audits the coordinates."""

from dataclasses import replace
from functools import partial
from math import sqrt

import numpy as np

from lowdist.certificates.certify import scale_for_audit
from lowdist.certificates.embedding import Embedding, Origin, Step
from lowdist.certificates.pairs.sweep import Comparison, OutOfBand, Pair
from lowdist.distances.norms import computer_for
from lowdist.inputs.arrays import Rows, float_type, row_spans
from lowdist.projections.family import Overflow
from lowdist.projections.linear_map import INT8_MAX, NARROW_DTYPES, LinearMap
from lowdist.projections.projection import Projection
from lowdist.reduction.exact import SPAN
from lowdist.reduction.notes import add_notes, find_close_pairs, target_not_met_message
from lowdist.reduction.problem import Candidate, Problem
from lowdist.reduction.rows import RowSource, with_centre
from lowdist.runtime.distributed import DaskArray, is_dask
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted
from lowdist.runtime.progress import task
from lowdist.runtime.rounding import at_most
from lowdist.selection import Candidates, Evaluator

_MARGIN = 1 - 1e-9  # An audit's ratios are accurate to 1e-9, so a pass must be that far inside the band.
_MAX_FAILED_PAIRS = 256
# Multiplies a method's eps reserve at each failure. More takes fewer audits, and may cost dimensions.
_RESERVE_GROWTH = 1.2
_ROUNDING_SHARE = 0.05  # Rounding may use this fraction of eps before a wider type is worth its bytes.
_WIDENED_NOTE = (
    "The coordinates are float64, because float32 cannot tell rows {} and {} apart well enough: they are "
    "very close for their size. Give ignore_below for such pairs, or ask for dtype float32 to insist."
)
_KEPT_NOTE = (
    "All columns are kept, as float32. Other float32 coordinates cannot tell rows {} and {} apart well enough, and in "
    "float64 "
    "the {} that were found would take {:,} bytes a row instead of {:,}."
)

_STEP_DIGITS = 3  # The int8 step is rounded to few digits, because users copy it.


class MapEvaluator(Evaluator[Candidate, Embedding]):
    """Audits linear maps against eps. Where rounding makes one fail, it centres the rows or switches to float64."""

    def __init__(self, problem: Problem, method: str, origin: Origin) -> None:
        super().__init__(problem.search_state, problem.request.seed)
        self.problem, self.source, self.request = problem, problem.source, problem.request
        self._method, self._origin = method, origin
        self._largest_failure: Candidate | None = None
        self._dtype = self.request.dtype or float_type(self.source.given.dtype).name
        self._notes: tuple[str, ...] = ()
        self._centring = False
        self._widened_for: Pair | None = None
        self._latest_map = LinearMap(self.source.in_dim)

    def meets(self, result: Embedding) -> bool:
        if result.certificate is None or self.request.eps is None:
            return True
        low, high = _band(self.request.eps)
        return result.certificate.expansion <= high and result.certificate.contraction * low <= 1

    def rank(self, result: Embedding) -> tuple[float, ...]:
        eps = result.certificate.eps if result.certificate else 0.0
        size = result.dim * (result.coords.itemsize if self._widened_for else 1)
        return (0, size, eps) if self.request.dim is None and self.meets(result) else (1, eps)

    def add_notes_to(self, result: Embedding) -> Embedding:
        if result.certificate and self.source.ignore_below:
            coords = scale_for_audit(result.coords, result.certificate.cosine, result.certificate.step)
            result = replace(result, certificate=self.source.with_ignored(result.certificate, coords))
        return add_notes(result, self.problem, self._method, self._origin)

    def failure_message(self, closest: Embedding) -> str:
        return target_not_met_message(closest, self.problem, self._method)

    def evaluate(self, candidate: Candidate) -> Embedding | None:
        return self._attempt(candidate, self._eps_to_beat())

    def never_larger(self, candidates: Candidates[Candidate, None]) -> Candidates[Candidate, None]:
        """Follow the candidates with the rows as they are, if float64 has made the best of them larger than those.

        That is no help with a given dim, nor for cosines, where scaling to length 1 would round the rows again.
        """
        yield from candidates
        best, source = self.search_state.best, self.source
        if best is None or not self._widened_for or self.request.dim or source.metric.normalizes:
            return
        if (size := best.dim * best.coords.itemsize) > 4 * source.in_dim:
            note = _KEPT_NOTE.format(*self._widened_for, counted(best.dim, "dimension"), size, 4 * source.in_dim)
            self._dtype, self._notes = "float32", (note,)
            yield Candidate(SPAN, LinearMap(source.in_dim))

    def fallback(self) -> Embedding:
        if self._largest_failure is None:
            raise InputError(
                f"eps {self.request.eps:g} needs nearly all of the data's dimensions, and they are too "
                "many to find an exact basis for. Raise eps, or give dim."
            )
        result = self._attempt(self._largest_failure, None)
        assert result is not None
        return result

    def _attempt(self, candidate: Candidate, eps: float | None) -> Embedding | None:
        """Audit a candidate, stopping at the first pair beyond `eps`. If rounding is to blame, retry more precisely."""
        method, mapping = candidate
        with task(f"Checking {method} in {mapping.dim:,} dimensions ({self.problem.status()})"):
            try:
                result, worst = self._audit_map(mapping, method, eps)
            except Overflow:
                if self._dtype == "float64" or self.request.dtype:
                    raise
                self._dtype, self._notes = "float64", ("The coordinates are float64: they overflow float32.",)
                return self._attempt(candidate, eps)
        self.problem.failed_pairs = list(dict.fromkeys(worst + self.problem.failed_pairs))[:_MAX_FAILED_PAIRS]
        passed = result is not None and self.meets(result)
        if not passed or self.request.eps is None:
            self.problem.close_pairs |= find_close_pairs(self.source, worst)
        if not passed and worst and not self.request.dim:
            self._reserve_eps(candidate, worst)
        if (not passed or self.request.eps is None) and self._increase_precision(mapping, worst):
            return min(filter(None, (result, self._attempt(candidate, eps))), key=self.rank, default=None)
        if not passed and (not self._largest_failure or mapping.dim >= self._largest_failure.map.dim):
            self._largest_failure = candidate
        return result

    def _eps_to_beat(self) -> float | None:
        best = self.search_state.best
        if self.request.dim is None:
            return self.request.eps
        return best.certificate.eps if best and best.certificate else None

    def _audit_map(self, candidate: LinearMap, method: str, eps: float | None) -> tuple[Embedding | None, list[Pair]]:
        """Test the map on the pairs that failed earlier maps, which is cheap, and only then audit all the rows."""
        placed = self._with_middle_centre(candidate) if self._centring else candidate
        output_map = self._latest_map = make_output_map(placed, self.source, self._dtype)
        band = None if eps is None else _band(eps)
        if band and self.problem.failed_pairs:
            ratios = self._ratios(output_map, self.problem.failed_pairs)
            outside = np.flatnonzero((ratios < band[0]) | (ratios > band[1]))
            if len(outside):
                return None, [self.problem.failed_pairs[at] for at in outside[:2]]
        return self._certify(output_map, output_map.transform(self.source.given), method, band)

    def _certify(
        self, output_map: LinearMap, coords: Array, method: str, band: tuple[float, float] | None
    ) -> tuple[Embedding | None, list[Pair]]:
        """Return the certified result, or None if a pair is outside `band`; and in both cases the worst pairs."""
        certificate, worst = None, []
        if self.request.max_pairs:
            audit = partial(self.source.certify, comparable_coords(coords, output_map), band, self.request.max_pairs)
            try:
                certificate = replace(self.run_audit(audit), cosine=output_map.unit, step=output_map.step or 1.0)
            except OutOfBand as failure:
                return None, [pair for pair in (failure.seen.low_pair, failure.seen.high_pair) if pair]
            worst = [pair for pair in (certificate.most_contracted, certificate.most_expanded) if pair]
            self.search_state.steps.append(Step(method, output_map.dim, certificate.eps, True))
        embedding = Embedding(
            coords=coords,
            labels=self.source.labels,
            norm="l2",
            method=method,
            certificate=certificate,
            map=replace(output_map, normalize=self.source.normalize, names=self.source.names).simplify(),
            notes=self._notes,
            k=self.request.k,
        )
        return embedding, worst

    def _ratios(self, candidate: LinearMap, pairs: list[Pair]) -> Array:
        """Return the pairs' new over old distances. A row's image depends on that row alone, so an audit agrees."""
        rows = self.source.take_given(np.array(pairs).T.ravel())
        old, new = (
            scale_for_audit(rows, self.source.metric.normalizes),
            comparable_coords(candidate.transform(rows), candidate),
        )
        comparison = Comparison(computer_for(old, "l2"), computer_for(new, "l2"))
        with np.errstate(over="ignore"):
            return np.ldexp(comparison.ratios(*np.arange(2 * len(pairs)).reshape(2, -1)), comparison.power)

    def _reserve_eps(self, candidate: Candidate, pairs: list[Pair]) -> None:
        """Reserve part of eps for the steps that the method's fit does not model.

        No fit models rounding, and only the learned one models the scaling of images to length 1.
        """
        method, normalize = candidate.method, self.source.metric.normalizes
        if self._dtype in NARROW_DTYPES or (normalize and method != "learned"):
            as_fitted = replace(
                candidate.map, normalize=normalize, unit=normalize and method == "learned", dtype="float64"
            )
            unmodelled = _differences(self._ratios(self._latest_map, pairs), self._ratios(as_fitted, pairs)).max()
            self.problem.eps_reserve[method] = max(
                _RESERVE_GROWTH * self.problem.eps_reserve.get(method, 0.0), float(unmodelled)
            )

    def _with_middle_centre(self, candidate: LinearMap) -> LinearMap:
        keeps_columns = candidate.weights is None and candidate.projection is None  # Such a map rounds nothing.
        return candidate if keeps_columns else with_centre(candidate, self.source.centres.middle)

    def _increase_precision(self, candidate: LinearMap, pairs: list[Pair]) -> bool:
        """If rounding is what distorts `pairs`, centre the rows; if that is not enough, switch to float64.

        Return whether either was done.
        """
        if self._dtype in ("float64", "int8") or not pairs:
            return False
        central = self._with_middle_centre(candidate)
        pair = self._pair_hurt_by_rounding(central if self._centring else candidate, pairs)
        if pair and not self._centring and not self._pair_hurt_by_rounding(central, pairs):
            self._centring = True
            return True
        if pair and not self.request.dtype:
            self._dtype, self._notes, self._centring = "float64", (_WIDENED_NOTE.format(*pair),), False
            self._widened_for = pair
            return True
        return False

    def _pair_hurt_by_rounding(self, candidate: LinearMap, pairs: list[Pair]) -> Pair | None:
        """Return the pair whose error differs most from its error in float64, if the difference matters."""
        maps = (make_output_map(candidate, self.source, dtype) for dtype in (self._dtype, "float64"))
        errors = _differences(*(self._ratios(mapping, pairs) for mapping in maps))
        return pairs[errors.argmax()] if errors.max() > _ROUNDING_SHARE * (self.request.eps or 0.2) else None


def _differences(ratios: Array, others: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.nan_to_num(np.abs(ratios**2 - others**2))


def _band(eps: float) -> tuple[float, float]:
    """Return the lowest and the highest ratio of distances, not squared, that `eps` allows."""
    return sqrt(max(1 - eps, 0)) / _MARGIN, sqrt(1 + eps) * _MARGIN


def make_output_map(
    mapping: LinearMap, source: RowSource, dtype: str | None, fitted: Rows | None = None, headroom: float = 1.0
) -> LinearMap:
    """Turn a method's map into the result's map of `source.given`, by adding normalisation and the output type.

    int8 covers `headroom` times the range of the images of the `fitted` rows, which by default are all rows.
    """
    natural = float_type(source.given.dtype).name
    mapping = replace(
        mapping,
        normalize=source.metric.normalizes,
        unit=source.metric.normalizes,
        dtype=None if dtype == natural else dtype,
    )
    if dtype != "int8":
        return mapping
    if mapping.weights is not None:  # All columns share one step, so a random rotation evens out their ranges.
        rotation = Projection(mapping.dim, mapping.dim, family="orthogonal").matrix()
        mapping = replace(mapping, weights=np.ascontiguousarray(mapping.weights @ rotation))
    if source.metric.normalizes:
        return mapping
    low, high = _output_ranges(replace(mapping, dtype="float64"), source.given if fitted is None else fitted)
    middle, step = low / 2 + high / 2, headroom * float((high / 2 - low / 2).max()) / INT8_MAX
    keeps_whole_numbers = mapping.weights is None and mapping.projection is None and source.given.dtype.kind in "biu"
    if keeps_whole_numbers and step <= 1:
        return replace(mapping, shift=np.floor(middle), step=1.0)
    return replace(mapping, shift=middle, step=float(at_most(step, _STEP_DIGITS, strict=True).replace(",", "")) or 1.0)


def comparable_coords(coords: Array | DaskArray, mapping: LinearMap) -> Array | DaskArray:
    return scale_for_audit(coords, mapping.unit, mapping.step)


def _output_ranges(mapping: LinearMap, rows: Rows | DaskArray) -> tuple[Array, Array]:
    if is_dask(rows):
        from dask import compute

        images = mapping.transform(rows)
        return compute(images.min(axis=0), images.max(axis=0))
    low, high = np.full(mapping.dim, np.inf), np.full(mapping.dim, -np.inf)
    for span in row_spans(rows):
        images = mapping.transform(rows[span])
        low, high = np.minimum(low, images.min(axis=0)), np.maximum(high, images.max(axis=0))
    return low, high
