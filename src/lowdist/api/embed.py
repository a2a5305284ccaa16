"""`embed`: coordinates for any finite metric, with a certificate."""

import warnings
from dataclasses import replace
from functools import partial
from math import inf
from numbers import Real
from typing import Any

import numpy as np

from lowdist.api.audit import MAX_PAIRS
from lowdist.certificates.certify import certify, certify_one_of_many
from lowdist.certificates.embedding import Embedding, Origin, Step
from lowdist.certificates.exactness import exactness_note, is_exact
from lowdist.certificates.sweep import Comparison
from lowdist.embeddings.auto import auto
from lowdist.embeddings.euclidean import given_rounding
from lowdist.embeddings.greedy import greedy
from lowdist.embeddings.maps import NoMap, SetMap
from lowdist.embeddings.optimal import optimal
from lowdist.embeddings.problem import EXACT, Candidate, Job, Method
from lowdist.embeddings.refined.search import refined
from lowdist.embeddings.set_distances import bourgain, frechet, matousek
from lowdist.embeddings.signs import signs
from lowdist.embeddings.tree import tree
from lowdist.geometry.check import triangle_fault
from lowdist.inputs.arrays import require_finite
from lowdist.reduction.exact import SPAN
from lowdist.runtime.errors import InputError, Interrupted, TargetNotMet
from lowdist.runtime.notices import call_text, counted
from lowdist.runtime.options import as_seed, one_of, whole
from lowdist.runtime.rounding import at_least, at_most
from lowdist.spaces.distances import TableRuler
from lowdist.spaces.points import as_space, ruler_for
from lowdist.spaces.protocol import NORMS

_METHODS: dict[str, Method] = {
    "auto": auto,
    "frechet": frechet,
    "matousek": matousek,
    "bourgain": bourgain,
    "signs": signs,
    "tree": tree,
    "optimal": optimal,
    "greedy": greedy,
    "refined": refined,
}
_MOST_CHECKED = 3000  # Triples take cubic time, so a larger table has a sample of its points checked.
_MOST_ASKED = 200


def embed(
    space: Any,
    *,
    norm: str = "l2",
    dim: int | None = None,
    distortion: float | None = None,
    method: str = "auto",
    seed: int = 0,
    constants: str = "measured",
    max_pairs: int = MAX_PAIRS,
) -> Embedding:
    """Coordinates in `norm` for a graph, tree, table, objects or points.

    With `dim`, the least distortion found in at most that many dimensions; with `distortion`, few dimensions
    that meet it. A request that cannot be met raises `TargetNotMet`. `constants="proven"` runs bourgain or
    matousek exactly as in the proofs. Above `max_pairs` pairs the audit samples; 0 skips it.

    >>> from lowdist import Graph
    >>> embed(Graph([(0, 1), (1, 2), (2, 3), (3, 0)]), norm="linf").certificate.distortion
    1.0
    """
    method, max_pairs = one_of("method", method, _METHODS), whole("max_pairs", max_pairs, least=0)
    proven = one_of("constants", constants, ["measured", "proven"]) == "proven"
    if distortion is not None and (not isinstance(distortion, Real) or not 1 <= float(distortion) < inf):
        raise InputError(f"distortion must be a finite number of at least 1, not {distortion!r}.")
    if proven and (method not in ("bourgain", "matousek") or dim is not None):
        raise InputError("constants='proven' is for the methods bourgain and matousek, and sets the dimension itself.")
    if distortion is not None and not max_pairs:
        raise InputError("With max_pairs=0 nothing is checked, so a distortion cannot be promised. Give dim instead.")
    space = as_space(space)
    if len(space) == 0:
        raise InputError("There are no points to embed.")
    dim = None if dim is None else whole("dim", dim)
    job = Job(
        space, one_of("norm", norm, NORMS), dim, distortion and float(distortion), as_seed(seed), proven, max_pairs > 0
    )
    is_metric, caution = _metric_or_caution(job)
    steps = []
    call = call_text(
        "embed",
        norm=norm,
        dim=dim,
        distortion=distortion,
        method=method,
        seed=seed,
        constants=constants if proven else None,
        max_pairs=None if max_pairs == MAX_PAIRS else max_pairs,
    )
    try:
        for number, candidate in enumerate(_METHODS[method](job), 1):
            job.latest = _audited(job, candidate, number, max_pairs, is_metric, caution)
            job.best = min(filter(None, (job.best, job.latest)), key=lambda found: _rank(job, found))
            steps.append(Step(job.latest.method, job.latest.dim, job.last_distortion, True))
            job.best = replace(
                job.best,
                _origin=Origin(space, call, (*job.estimates, *steps), None, job.distortion, steps_are_eps=False),
            )
            if job.distortion and job.meets(job.latest):
                break
    except KeyboardInterrupt:
        raise Interrupted(job.best if job.meets(job.best) else None) from None
    assert job.best is not None
    if not job.meets(job.best):
        raise TargetNotMet(_shortfall(job, job.best), job.best)
    return job.best


def _metric_or_caution(job: Job) -> tuple[bool, str | None]:
    space = job.space
    if space._is_metric:
        return True, None
    most = _MOST_CHECKED if isinstance(job.ruler, TableRuler) else _MOST_ASKED
    fault = triangle_fault(space, np.sort(job.rng.permutation(len(space))[:most]))
    if fault is None:
        return len(space) <= most, None
    caution = (
        f"The triangle inequality fails. {fault[1]} No theorem applies, and the certificate is measured on the "
        "distances as given. --repair (in Python, Distances(..., repair=True)) takes shortest paths instead."
    )
    warnings.warn(caution, stacklevel=3)
    return False, "The distances are not a metric, so only the measured figures hold."


def _audited(
    job: Job, candidate: Candidate, number: int, max_pairs: int, is_metric: bool, caution: str | None
) -> Embedding:
    coords, certificate = candidate.coords, None
    copies = np.flatnonzero(job.classes != np.arange(len(job.classes)))
    if len(copies) and isinstance(coords, np.ndarray):
        coords[copies] = coords[job.classes[copies]]
    if max_pairs:
        require_finite(coords, "The result")
        audit = partial(certify, Comparison(job.ruler, ruler_for(coords, job.norm)), max_pairs)
        certificate = certify_one_of_many(audit, number, job.seed)
    notes = [caution] if caution else []
    method, rounding = candidate.method, given_rounding(job.space)
    if method == SPAN and is_exact(certificate, rounding):
        method = "exact"
    if candidate.theorem == EXACT and is_metric:
        notes.append(exactness_note(certificate, rounding))
    elif candidate.theorem and is_metric:
        notes.append(f"Proven, rounding aside: {candidate.theorem}.")
    if candidate.lower_bound is not None:
        notes.append(f"Proven: no {job.norm} coordinates have a distortion below {at_least(candidate.lower_bound, 6)}.")
    notes.append(_new_points(candidate, is_metric))
    return Embedding(
        coords=coords,
        labels=job.space.labels,
        norm=job.norm,
        method=method,
        certificate=certificate,
        map=candidate.map or NoMap(method, coords.shape[1]),
        lower_bound=candidate.lower_bound,
        notes=tuple(notes),
    )


def _new_points(candidate: Candidate, is_metric: bool) -> str:
    if candidate.map is None:
        return "This method cannot place new points."
    if not isinstance(candidate.map, SetMap):
        exact = candidate.method == "signs"
        return "The map places new rows" + (
            ", and keeps their distances too, rounding aside." if exact else "; the certificate does not cover them."
        )
    start = f"A new point can be placed from its distances to {counted(len(candidate.map.anchors), 'anchor')}."
    if not is_metric:
        return f"{start} No bound extends to it."
    kept = (
        "Rounding aside, its distances to the old points are kept"
        if candidate.method == "frechet"
        else "None of its distances is stretched"
    )
    return f"{start} {kept}, if all distances together are a metric; how far others shrink is not bounded."


def _rank(job: Job, embedding: Embedding) -> tuple[float, ...]:
    distortion = embedding.certificate.distortion if embedding.certificate else 1.0
    return not job.meets(embedding), embedding.dim > (job.dim or inf), distortion


def _shortfall(job: Job, best: Embedding) -> str:
    size = counted(best.dim, "dimension")
    if job.dim and best.dim > job.dim:
        return f"The {best.method} method needs {size}, and dim is {job.dim:,}. Raise dim, or use method auto."
    assert best.certificate is not None
    advice = (
        "Raise dim or distortion." if job.dim else "Raise it, or use norm linf, in which every metric fits exactly."
    )
    if best.lower_bound and best.lower_bound > (job.distortion or inf):
        advice = f"No {job.norm} coordinates can be below {at_least(best.lower_bound, 6)}."
    return (
        f"Distortion {job.distortion:g} was not met. The closest result has {at_most(best.certificate.distortion)} "
        f"in {size} (method: {best.method}). {advice}"
    )
