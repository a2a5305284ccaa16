"""The notes that `reduce` prints beside the certificate, and its message when the request is not met."""

from dataclasses import replace
from math import ceil, log10

import numpy as np

from lowdist.certificates.certificate import exactness_note, is_exact
from lowdist.certificates.embedding import Embedding, Origin, Unseen
from lowdist.certificates.pairs.sampling import closest_pairs
from lowdist.certificates.pairs.sweep import Pair
from lowdist.distances.norms import computer_for
from lowdist.distances.pairs import distinct_pairs
from lowdist.inputs.arrays import float_type
from lowdist.projections.bounds import min_dim
from lowdist.projections.linear_map import NARROW_DTYPES
from lowdist.projections.projection import FAMILIES
from lowdist.reduction.exact import SPAN
from lowdist.reduction.problem import Problem, Request
from lowdist.reduction.random import proven_family
from lowdist.reduction.rows import LocalRows, RowSource
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted, note
from lowdist.runtime.progress import task
from lowdist.runtime.rounding import at_least, at_most, in_full

_SHIFTED_NOTE = (
    "The rows lie far from the origin for their distances, so the coordinates are shifted to keep their digits. "
    "map.offset says by how much. The shift changes lengths and cosines, but not distances."
)
_RECALL_NOTE = "The map was chosen for its recall, not for its worst pair. For that, give eps, or method learned."

# Rows closer than this fraction of a typical distance are near duplicates. float16's noise is about this.
_CLOSE = 1e-3
_SAFETY_FACTOR = 10  # For the suggested `ignore_below`: other near duplicates will be further apart than those seen.
_SAMPLE_PAIRS = 32
_MIN_ROWS_FORETOLD = 1000  # With fewer, the result and its own note come in a moment.
_PAIRS_FORETOLD = 1024
_ROUNDINGS = 8  # A pair that is closer than so many roundings of its rows' lengths is usually lost in float32.


def add_notes(best: Embedding, problem: Problem, requested: str, origin: Origin) -> Embedding:
    """Return the final result: with its notes, its held-out figures, and the method "exact" if an audit shows that."""
    notes, source, request = list(best.notes), problem.source, problem.request
    rounding = float(max(np.finfo(float_type(rows.dtype)).eps for rows in (source.given, best.coords)))
    exact = best.method == SPAN and is_exact(best.certificate, rounding)
    notes += _method_notes(best, problem, requested, exact, rounding)
    if getattr(best.map, "centre", None) is not None:
        notes.append(_SHIFTED_NOTE)
    notes += _dtype_notes(best, source)
    if problem.close_pairs and not (exact and not best.notes and best.dim < min(source.in_dim, source.count - 1)):
        notes.append(close_pairs_note(source, problem.close_pairs))
    eps = request.eps or (best.certificate.eps if best.certificate else None)
    if source.normalize and not source.metric.normalizes and best.certificate and best.certificate.eps < 1:
        notes.append(_cosine_note(best.certificate.eps, best.certificate.exhaustive))
    held_out = problem.unseen.get(best.method)
    unseen = held_out.summarize(max(eps, 1e-5)) if held_out and eps is not None else None
    if request.neighbors:
        notes += [_RECALL_NOTE] * (best.method != SPAN)
    elif best.certificate is None and not request.dim and best.method in FAMILIES:
        notes.append(f"Proven: eps {at_most(eps or 0.0, 6)} holds for exact arithmetic, except with probability 0.01.")
    else:
        notes.append(_new_rows_note(best, unseen))
        if eps and 1e-3 <= eps < 1 and not source.metric.normalizes and (proven := _proven_dim_note(problem, eps)):
            notes.append(proven)
    origin = origin._replace(steps=tuple(problem.search_state.steps))
    return replace(best, method="exact" if exact else best.method, notes=tuple(notes), unseen=unseen, _origin=origin)


def _method_notes(best: Embedding, problem: Problem, requested: str, exact: bool, rounding: float) -> list[str]:
    request, dimensions = problem.request, counted(best.dim, "dimension")
    if best.method == SPAN and request.neighbors:
        return [f"All {dimensions} are kept, as {best.coords.dtype}."]
    if best.method == SPAN and request.dtype in NARROW_DTYPES and not exact:
        return [f"All {dimensions} that the data seems to span are kept, as {best.coords.dtype}."]
    if best.method == SPAN:
        size = f"The data {'spans' if exact else 'seems to span'} {dimensions}."
        return [f"{size} {exactness_note(best.certificate, rounding)}"]
    if request.neighbors and best.method not in (requested, "neighbors"):
        return [f"A map fitted to neighbours did no better than {best.method}."]
    if problem.reason:
        return [f"Method auto chose {best.method}: {problem.reason}."]
    return [] if requested in ("auto", best.method) else [f"{best.method} was used in place of {requested}."]


def _dtype_notes(best: Embedding, source: RowSource) -> list[str]:
    new, old = best.coords.dtype, source.number_bytes
    if new == np.int8 and source.metric.normalizes:
        return ["Each row has a length of its own in int8: compare them by cosine, not by distance or dot product."]
    if new.itemsize > old and not any("float64" in text for text in best.notes):  # Else a note already says why.
        narrow = "int8" if old < 2 else "float16" if old < 4 else "float32"
        way_out = f"--dtype {narrow} (dtype={narrow!r}) avoids that"
        return [f"The coordinates are {new}, wider than the input's {old:.2g}-byte numbers. {way_out}."]
    return []


def _cosine_note(eps: float, exhaustive: bool) -> str:
    pair = "a pair" if exhaustive else "a checked pair"
    return (
        f"Cosine: {pair}'s similarity s is 1 - d^2/2, with d the Euclidean distance of its coordinates, to within "
        f"{at_most(eps, 3)} x (1 - s): {at_most(eps / 10, 2)} at s = 0.9, {at_most(eps / 2, 2)} at s = 0.5. "
        "Compare the coordinates by distance, not by their own cosine."
    )


def _new_rows_note(best: Embedding, unseen: Unseen | None) -> str:
    if best.method in FAMILIES:
        return "New rows are not covered, by eps or by the recall: the map is random, but was chosen for these rows."
    if unseen is None:
        return "New rows are not covered, by eps or by the recall: the map was fitted to these rows."
    return (
        "New rows are not covered, by eps or by the recall, and can do much worse. "
        f"With {unseen.rows:,} rows kept out of an earlier fit in {counted(unseen.dim, 'dimension')}, "
        f"{at_most(100 * unseen.share_outside, 2)}% of their {unseen.pairs:,} pairs were outside "
        f"eps {at_most(unseen.eps, 3)}, the worst at {at_most(unseen.worst_eps, 2)}."
    )


def _proven_dim_note(problem: Problem, eps: float) -> str | None:
    """Say at which dimension the Johnson-Lindenstrauss bound would cover future rows too."""
    source = problem.source
    family, count = proven_family(source, "auto"), max(source.rows.shape[0], 2)
    dim = min_dim(count, eps, in_dim=source.in_dim, family=family)
    if dim >= source.in_dim:
        return f"For future rows, no random family is proven to keep eps {at_least(eps, 3)} in fewer dimensions."
    return (
        f"For a promise about future rows, take a random family: {family} with {dim:,} dimensions is proven "
        f"to keep eps {at_most(eps, 3)} for any {count:,} rows, with probability 0.99."
    )


def target_not_met_message(best: Embedding, problem: Problem, method: str) -> str:
    assert best.certificate is not None
    request = problem.request
    if problem.close_pairs and (best.method == SPAN or request.dtype):
        advice = close_pairs_note(problem.source, problem.close_pairs)
    elif request.dtype in NARROW_DTYPES and best.method == SPAN:
        advice = f"Rounding to {request.dtype} alone does that. Raise eps, take a wider dtype, or give ignore_below."
    elif request.dim and best.method != SPAN:
        advice = "Raise dim or eps" + ("." if method in ("auto", "learned") else ", or use method learned.")
    elif best.coords.itemsize == 4:
        advice = "Raise eps, or ask for dtype float64."
    else:
        pair = best.certificate.most_contracted or (0, 0)
        advice = f"Raise eps, or drop rows that differ only by rounding; look at rows {pair[0]} and {pair[1]}."
    return (
        f"eps {request.eps:g} was not met. The closest result has eps {at_most(best.certificate.eps)} "
        f"in {counted(best.dim, 'dimension')} (method: {best.method}). {advice}"
    )


def find_close_pairs(source: RowSource, pairs: list[Pair]) -> dict[Pair, float]:
    """Return those of `pairs` that are near duplicates, with their distances."""
    if not pairs:
        return {}
    distances = _distances(source, np.array(pairs).T)
    limit = _CLOSE * _typical_distance(source)
    return {pair: float(distance) for pair, distance in zip(pairs, distances, strict=True) if 0 < distance < limit}


def note_pairs_beyond_float32(source: LocalRows, request: Request) -> None:
    """Before the search, look for pairs that float32 coordinates are unlikely to keep, and say what avoids the cost."""
    natural, count = float_type(source.given.dtype).name, source.count
    if (request.dtype or natural) != "float32" or not (request.eps and request.max_pairs) or count < _MIN_ROWS_FORETOLD:
        return
    with task("Looking for near-duplicates"):
        sketch = source.computer.proxy_coords(request.seed)[source.distinct]
        ends = source.distinct[closest_pairs(sketch, _PAIRS_FORETOLD, np.random.default_rng(request.seed))]
    ends = distinct_pairs(ends[0], ends[1], source.rows.shape[0])
    # The sketch's entries are Gaussian sums over the centred row, so their root mean square is about its length.
    sizes = np.sqrt(np.mean(np.square(sketch[source.distinct.searchsorted(ends[0])], dtype=np.float64), axis=1))
    distances = source.computer.scaled_pairs(*ends) / source.scale
    is_lost = (distances < _ROUNDINGS * 2.0**-24 * sizes / source.scale) & (distances >= source.ignore_below)
    if not is_lost.any():
        return
    (first, second), distances = ends[:, is_lost][:, distances[is_lost].argmin()], distances[is_lost]
    others = f", and at least {counted(len(distances) - 1, 'other pair')} are about as close" * (len(distances) > 2)
    effect = "eps may not be met" if request.dtype else "the result may be float64, which takes twice the bytes"
    floor = _suggested_floor(float(distances.max()), _typical_distance(source))
    note(
        f"Rows {first} and {second} are only {at_most(distances.min(), 2)} apart{others}. float32 coordinates are "
        f"unlikely to keep such a distance, so {effect}. If such rows differ only by noise, ignore_below={floor} "
        f"(--ignore-below {floor}) avoids that."
    )


def _suggested_floor(furthest: float, typical: float) -> str:
    return in_full(float(f"1e{ceil(log10(max(_SAFETY_FACTOR * furthest, _CLOSE * typical / _SAFETY_FACTOR)))}"))


def close_pairs_note(source: RowSource, close: dict[Pair, float]) -> str:
    """Say that near duplicates were hard to keep, and suggest a value of `ignore_below` that leaves them out."""
    (first, second), typical = min(close, key=close.__getitem__), _typical_distance(source)
    floor = _suggested_floor(max(close.values()), typical)
    return (
        f"Very close pairs were among the hardest to keep: rows {first} and {second} are "
        f"{at_most(close[first, second], 2)} apart, where {at_most(typical, 2)} is typical. If such rows differ only "
        f"by noise, ignore_below={floor} (--ignore-below {floor}) leaves their ratios out, and counts them."
    )


def _typical_distance(source: RowSource) -> float:
    distances = _distances(source, np.random.default_rng(0).integers(source.rows.shape[0], size=(2, _SAMPLE_PAIRS)))
    return float(np.median(distances[distances > 0])) if distances.any() else 0.0


def _distances(source: RowSource, ends: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.ldexp(*computer_for(source.take(ends.ravel()), "l2").pairs(*np.arange(ends.size).reshape(2, -1)))
