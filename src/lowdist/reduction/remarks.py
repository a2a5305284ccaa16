"""What a user should be told beside the certificate."""

from dataclasses import replace
from typing import Any

import numpy as np

from lowdist.api.audit import MAX_PAIRS
from lowdist.certificates.embedding import Embedding, Origin, Unseen
from lowdist.certificates.exactness import exactness_note, is_exact
from lowdist.inputs.arrays import float_type
from lowdist.projections.bounds import min_dim
from lowdist.projections.projection import FAMILIES
from lowdist.reduction.exact import SPAN
from lowdist.reduction.judge import Trials
from lowdist.reduction.problem import EFFORTS
from lowdist.reduction.random import proven_family
from lowdist.runtime.notices import call_text, counted
from lowdist.runtime.rounding import at_least, at_most

_SHIFTED = (
    "The rows lie far from the origin for their distances, so the coordinates are shifted to keep their digits. "
    "map.offset says by how much. Distances do not feel it, but lengths and cosines do."
)


def explained(trials: Trials, asked: str, reason: str | None, space: Any) -> Embedding:
    """The best embedding, with its notes."""
    best = trials.best
    assert best is not None
    notes = list(best.notes)
    rounding = float(max(np.finfo(float_type(rows.dtype)).eps for rows in (trials.cloud.rows, best.coords)))
    exact = best.method == SPAN and is_exact(best.certificate, rounding)
    if best.method == SPAN:
        size = f"The data {'spans' if exact else 'seems to span'} {counted(best.dim, 'dimension')}."
        notes.append(f"{size} {exactness_note(best.certificate, rounding)}")
    elif reason:
        notes.append(f"Method auto chose {best.method}: {reason}.")
    elif asked not in ("auto", best.method):
        notes.append(f"{best.method} was used in place of {asked}.")
    if getattr(best.map, "centre", None) is not None:
        notes.append(_SHIFTED)
    eps = trials.request.eps or (best.certificate.eps if best.certificate else None)
    if trials.cloud.normalize and best.certificate and best.certificate.eps < 1:
        notes.append(_cosine(best.certificate.eps, best.certificate.exhaustive))
    trial = trials.unseen.get(best.method)
    unseen = trial.against(max(eps, 1e-5)) if trial and eps is not None else None
    if best.certificate is None and not trials.request.dim and best.method in FAMILIES:
        notes.append(f"Proven: eps {at_most(eps or 0.0, 6)} holds for exact arithmetic, except with probability 0.01.")
    else:
        notes.append(_new_rows(best, unseen))
        if eps and 1e-3 <= eps < 1 and (promise := _promise(trials, eps)):
            notes.append(promise)
    request = trials.request
    effort = next(name for name, known in EFFORTS.items() if known == request.effort)
    call = call_text(
        "reduce",
        eps=request.eps,
        dim=request.dim,
        method=asked,
        effort=effort,
        seed=request.seed,
        normalize=trials.cloud.normalize or None,
        dtype=request.dtype,
        max_pairs=None if request.max_pairs == MAX_PAIRS else request.max_pairs,
    )
    origin = Origin(space, call, tuple(trials.steps), request.eps)
    return replace(best, method="exact" if exact else best.method, notes=tuple(notes), unseen=unseen, _origin=origin)


def _cosine(eps: float, exhaustive: bool) -> str:
    pair = "a pair" if exhaustive else "a checked pair"
    return (
        f"Cosine: {pair}'s similarity s is 1 - d^2/2, with d the Euclidean distance of its coordinates, to within "
        f"{at_most(eps, 3)} x (1 - s): {at_most(eps / 10, 2)} at s = 0.9, {at_most(eps / 2, 2)} at s = 0.5. "
        "Compare the coordinates by distance, not by their own cosine."
    )


def _new_rows(best: Embedding, unseen: Unseen | None) -> str:
    if best.method in FAMILIES:
        return "New rows are not covered: the map is random, but was chosen for these rows."
    if unseen is None:
        return "New rows are not covered: the map was fitted to these rows."
    return (
        f"New rows are not covered. With {unseen.rows:,} rows kept out of an earlier fit in "
        f"{counted(unseen.dim, 'dimension')}, "
        f"{at_most(100 * unseen.share_outside, 2)}% of their {unseen.pairs:,} pairs were outside "
        f"eps {at_most(unseen.eps, 3)}, the worst at {at_most(unseen.worst_eps, 2)}."
    )


def _promise(trials: Trials, eps: float) -> str | None:
    cloud = trials.cloud
    family, count = proven_family(cloud, "auto"), max(cloud.rows.shape[0], 2)
    dim = min_dim(count, eps, in_dim=cloud.in_dim, family=family)
    if dim >= cloud.in_dim:
        return f"For future rows, no random family is proven to keep eps {at_least(eps, 3)} in fewer dimensions."
    return (
        f"For a promise about future rows, take a random family: {family} with {dim:,} dimensions is proven "
        f"to keep eps {at_most(eps, 3)} for any {count:,} rows, with probability 0.99."
    )


def shortfall(trials: Trials, method: str) -> str:
    best, request = trials.best, trials.request
    assert best is not None and best.certificate is not None
    if request.dim and best.method != SPAN:
        advice = "Raise dim or eps" + ("." if method in ("auto", "learned") else ", or use method learned.")
    elif best.coords.itemsize == 4:
        advice = "Raise eps, or ask for dtype float64."
    else:
        pair = best.certificate.most_contracted or (0, 0)
        advice = f"Raise eps, or drop rows that are equal but for rounding; look at rows {pair[0]} and {pair[1]}."
    return (
        f"eps {request.eps:g} was not met. The closest result has eps {at_most(best.certificate.eps)} "
        f"in {counted(best.dim, 'dimension')} (method: {best.method}). {advice}"
    )
