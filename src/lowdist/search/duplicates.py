"""Near-duplicates: the connected components of the pairs within a radius, and which rows to keep."""

from functools import partial
from typing import NamedTuple

import numpy as np

from lowdist.runtime.compiler.kernels import inlined, kernel
from lowdist.runtime.memory import Array
from lowdist.search.hits import Pairs, collect_pairs
from lowdist.search.snapshot import Snapshot


class Deduplicated(NamedTuple):
    groups: list[Array]
    kept_for: Array  # For each position: itself if it is kept, and else the first kept row within the radius.
    pairs: Pairs | None


def duplicate_groups(rows: Snapshot, radius: float) -> list[Array]:
    """Return the components of two or more rows. Pairs go straight into a union-find, so none is held."""
    parents = rows.first_copies()
    rows.join(rows.widened(radius), _are_firsts(parents), lambda hits: _union(parents, hits.queries, hits.positions))
    return _components(parents)


def deduplicate(rows: Snapshot, radius: float, *, list_pairs: bool) -> Deduplicated:
    """Keep each row unless an earlier kept row is within `radius`.

    Keeping just one row of each component would drop rows that are far from it, at the other end of a chain.
    """
    firsts = np.arange(rows.end) if list_pairs else rows.first_copies()
    pairs, parents = collect_pairs(partial(rows.join, rows.widened(radius), _are_firsts(firsts))), firsts.copy()
    _union(parents, pairs.first, pairs.second)
    kept_for = _keep_greedily(rows.end, pairs.first, pairs.second)[firsts]
    return Deduplicated(_components(parents), kept_for, pairs if list_pairs else None)


def _are_firsts(firsts: Array) -> Array:
    """Later copies of a row are left out of the join, as the pairs among them can be far more than the rows."""
    return np.asarray(firsts == np.arange(len(firsts)))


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
