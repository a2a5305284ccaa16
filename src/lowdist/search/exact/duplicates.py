"""Near-duplicates: the connected components of the pairs within a radius, and which rows to keep."""

from typing import NamedTuple

import numpy as np

from lowdist.distances.norms import computer_for
from lowdist.runtime.compiler.kernels import inlined, kernel
from lowdist.runtime.memory import Array
from lowdist.search.exact.joins import Pairs, pairs_within, range_join
from lowdist.search.exact.searcher import Searcher


class Deduplicated(NamedTuple):
    groups: list[Array]
    kept_for: Array  # For each position: itself if it is kept, and else the first kept row within the radius.
    pairs: Pairs | None


def duplicate_groups(searcher: Searcher, radius: float) -> list[Array]:
    """Return the components of two or more rows. Pairs go straight into a union-find, so none is held."""
    distinct, parents = _without_exact_copies(searcher)
    range_join(distinct, _widen(searcher, radius), lambda hits: _union(parents, hits.queries, hits.positions))
    return _components(parents)


def deduplicate(searcher: Searcher | None, radius: float, *, list_pairs: bool) -> Deduplicated:
    """Keep each row unless an earlier kept row is within `radius`. `searcher` is None if there are no rows.

    Keeping just one row of each component would drop rows that are far from it, at the other end of a chain.
    """
    if searcher is None:
        none = np.empty(0, np.int64)
        return Deduplicated([], none, Pairs(none, none, np.empty(0)) if list_pairs else None)
    distinct, representatives = (searcher, np.arange(searcher.size)) if list_pairs else _without_exact_copies(searcher)
    pairs, parents = pairs_within(distinct, _widen(searcher, radius)), representatives.copy()
    _union(parents, pairs.first, pairs.second)
    kept_for = _keep_greedily(searcher.size, pairs.first, pairs.second)[representatives]
    return Deduplicated(_components(parents), kept_for, pairs if list_pairs else None)


def _widen(searcher: Searcher, radius: float) -> float:
    return searcher.metric.widen_by_rounding(radius, searcher.segments[0].rows.shape[1])


def _without_exact_copies(searcher: Searcher) -> tuple[Searcher, Array]:
    """Return a searcher that skips exact copies, and for each position the first equal row in its segment.

    The pairs among copies can be far more than the rows.
    """
    representatives = np.arange(searcher.size)
    allowed = np.ones(len(representatives), np.bool_) if searcher.allowed is None else searcher.allowed
    for segment in searcher.segments:
        live = np.flatnonzero(allowed[segment.first :][: len(segment.rows)])
        _, firsts, inverse = np.unique(computer_for(segment.rows, "l2").representatives()[live], True, True)
        representatives[segment.first + live] = segment.first + live[firsts][inverse]
    return searcher.narrowed(representatives == np.arange(len(representatives))), representatives


@inlined
def _find(parents: Array, position: int) -> int:
    while parents[position] != position:
        parents[position] = parents[parents[position]]
        position = parents[position]
    return position


@kernel
def _union(parents: Array, first: Array, second: Array) -> None:
    """The root of a set is its lowest position."""
    for pair in range(len(first)):
        a, b = _find(parents, first[pair]), _find(parents, second[pair])
        parents[max(a, b)] = min(a, b)


def _components(parents: Array) -> list[Array]:
    roots = parents
    while (roots[roots] != roots).any():
        roots = roots[roots]
    members = np.flatnonzero(np.bincount(roots, minlength=len(roots))[roots] > 1)
    members = members[np.argsort(roots[members], kind="stable")]
    return np.split(members, np.flatnonzero(np.diff(roots[members])) + 1) if len(members) else []


@kernel
def _keep_greedily(count: int, first: Array, second: Array) -> Array:
    """Return `Deduplicated.kept_for`, from sorted pairs."""
    kept_for = np.arange(count)
    for pair in range(len(first)):
        if kept_for[first[pair]] == first[pair] and kept_for[second[pair]] == second[pair]:
            kept_for[second[pair]] = first[pair]
    return kept_for
