"""The sweeps of an audit: for the certificate and the worst pairs, for the count outside eps, and within groups."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lowdist.auditing.records import AuditedPair
from lowdist.auditing.sides import Sides
from lowdist.certificates.budget import MaxPairs, can_be_screened, pair_budget
from lowdist.certificates.certificate import Certificate
from lowdist.certificates.certify import AuditResult, certificate_of, run_audit
from lowdist.certificates.distributed import audit_on_dask, outside_on_dask
from lowdist.certificates.pairs.ignored import ignored_within, require_all_pairs
from lowdist.certificates.pairs.outside import Outside, outside_within
from lowdist.certificates.pairs.sweep import Comparison, Extremes, Pair
from lowdist.inputs.arrays import is_dense_euclidean
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import shown_on, task
from lowdist.search.exact.ignored import ignored_by_join


class PairFindings(NamedTuple):
    certificate: Certificate
    stretched: tuple[AuditedPair, ...]
    shrunk: tuple[AuditedPair, ...]


def _comparison(sides: Sides, ignore_below: float, lists_worst: bool = False) -> Comparison:
    return Comparison(sides.old.computer, sides.new.computer, ignore_below=ignore_below, lists_worst=lists_worst)


def _on_dask(sides: Sides) -> tuple[object, object, tuple[str, str]]:
    old, new = sides.old.points, sides.new.points
    assert old is not None and new is not None
    return old.rows, new.rows, (old.norm, new.norm)


def _listed(sides: Sides, found: tuple[tuple[float, Pair], ...]) -> tuple[AuditedPair, ...]:
    ends = np.array([pair for _, pair in found], np.int64).reshape(-1, 2).T
    distances = (side.distances(*ends).tolist() for side in (sides.old, sides.new))
    return tuple(map(AuditedPair, *ends.tolist(), *distances))


def check_pairs(sides: Sides, max_pairs: MaxPairs, delta: float, seed: int, ignore_below: float) -> PairFindings:
    count, points = sides.count, sides.old.points
    screened = all(own is not None and can_be_screened(own.rows, own.norm) for own in (points, sides.new.points))
    budget = pair_budget(max_pairs, count, screened=screened)
    is_joinable = points is not None and not sides.is_on_dask and is_dense_euclidean(points.rows, points.norm)
    if ignore_below and not is_joinable:
        require_all_pairs(count, budget)
    if sides.is_on_dask:
        found, has_edges = audit_on_dask(*_on_dask(sides), budget, delta, seed, ignore_below), False
    else:
        comparison = _comparison(sides, ignore_below, lists_worst=True)
        found, has_edges = run_audit(comparison, budget, delta, seed), comparison.old.edges() is not None
        if ignore_below:
            ignored = ignored_by_join(comparison, points.rows) if points and is_joinable else ignored_within(comparison)
            found = found._replace(ignored=ignored)
    certificate = found.ignored.add_to(certificate_of(found, count, delta, edges_checked=has_edges), ignore_below)
    certificate = replace(certificate, cosine=sides.metric.normalizes, step=sides.step)
    return PairFindings(certificate, _listed(sides, found.seen.highs), _listed(sides, found.seen.lows))


def count_outside(sides: Sides, certificate: Certificate, eps: float) -> Outside:
    """Count the pairs that miss `eps`, after an audit of all pairs."""
    if not certificate.misses(eps):
        return Outside()
    if sides.is_on_dask:
        return outside_on_dask(*_on_dask(sides), eps, certificate.ignore_below)
    return outside_within(_comparison(sides, certificate.ignore_below), eps)


def eps_within(sides: Sides, groups: list[Array], ignore_below: float) -> list[float]:
    """Return the eps of all pairs within each group."""
    comparison, found = _comparison(sides, ignore_below), []
    kinds = comparison.old.representatives() * sides.count + comparison.new.representatives()
    with task("Checking the pairs of each group", len(groups)) as advance, shown_on(None):
        for group in groups:
            seen = comparison.within([np.sort(group[np.unique(kinds[group], return_index=True)[1]])], Extremes())
            found.append(certificate_of(AuditResult(seen, comparison.power, 0, 0), len(group), 0.0).eps)
            advance(1)
    return found
