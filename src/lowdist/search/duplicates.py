"""Near-duplicates: the connected components of the pairs within a radius, and which rows to keep."""

from functools import partial
from typing import NamedTuple

import numpy as np

from lowdist.runtime.compiler.kernels import inlined, kernel
from lowdist.runtime.memory import Array
from lowdist.search.hits import Pairs, collect_pairs
from lowdist.search.snapshot import Snapshot

SAMPLED_ROWS = 1500


class Deduplicated(NamedTuple):
    groups: list[Array]
    kept_for: Array  # For each position: itself if it is kept, and else the first kept row within the radius.


class Join(NamedTuple):
    """All the pairs within a radius, but for those of rows that are copies of earlier ones."""

    firsts: Array  # For each position: itself, or the earlier copy that stands for it in the pairs.
    pairs: Pairs

    def narrowed(self, radius: float) -> "Join":
        is_close = self.pairs.keys <= radius
        return self if is_close.all() else Join(self.firsts, Pairs(*(part[is_close] for part in self.pairs)))

    def kept_for(self) -> Array:
        """Keep each row unless an earlier kept row is paired with it.

        Keeping just one row of each component would drop rows that are far from it, at the other end of a chain.
        """
        return _keep_greedily(len(self.firsts), self.pairs.first, self.pairs.second)[self.firsts]

    def deduplicate(self) -> Deduplicated:
        _union(parents := self.firsts.copy(), self.pairs.first, self.pairs.second)
        return Deduplicated(_components(parents), self.kept_for())


def duplicate_groups(rows: Snapshot, radius: float) -> list[Array]:
    """Return the components of two or more rows. Pairs go straight into a union-find, so none is held."""
    parents = rows.first_copies()
    rows.join(rows.widened(radius), _are_firsts(parents), lambda hits: _union(parents, hits.queries, hits.positions))
    return _components(parents)


def self_join(rows: Snapshot, radius: float, firsts: Array) -> Join:
    """`radius` has been widened. `firsts` are from `first_copies`, or are all positions if every pair is wanted."""
    return Join(firsts, collect_pairs(partial(rows.join, radius, _are_firsts(firsts))))


def sampled_distances(rows: Snapshot) -> tuple[Array, int]:
    """Return the sorted distances of all pairs in a random sample of the rows, and the size of that."""
    some = np.sort(np.random.default_rng(0).choice(rows.positions, min(rows.count, SAMPLED_ROWS), replace=False))
    if len(some) < 2:
        return np.empty(0), len(some)
    return np.sort(collect_pairs(partial(rows.subset(some).join, 1e150, None)).keys), len(some)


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
