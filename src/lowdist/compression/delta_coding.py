"""Choosing the rows to encode as differences from a near neighbour (after Indyk and Wagner 2017).

The rows form a forest. A child shares its parent's quantization error, which therefore cancels in their distance.
Neither then pays for their closeness: the parent needs only the precision that rows outside its tree require, and the
child spends its bits on a small difference.
"""

from typing import NamedTuple

import numpy as np

from lowdist.codecs.entropy.layout import MAX_ANCESTORS
from lowdist.compression.neighbors import NeighborFinder
from lowdist.compression.originals import Originals
from lowdist.distances.pairs import Edges, components
from lowdist.runtime.compiler.kernels import inlined, kernel
from lowdist.runtime.memory import Array

_BITS_FOR_A_PARENT = 30  # A child must save about this many bits, to pay for its parent's position.
_SCALE_RATIO, _SCALES = 8, 8  # Trees are grown at _SCALES scales, each _SCALE_RATIO times as coarse as the last.


class Forest(NamedTuple):
    parents: Array  # -1 for a root.
    near_pairs: Edges  # Without those under `ignore_below`.


def build_forest(
    originals: Originals, finder: NeighborFinder, near: Edges, longest: Array, ignore_below: float
) -> Forest:
    """Choose each row's parent from the `near` pairs. No child's difference is longer than its entry in `longest`."""
    count, parents = len(originals), originals.duplicate_of()
    _assign_parents(originals, parents, near, longest * 2.0 ** (-_BITS_FOR_A_PARENT / originals.width), ignore_below)
    # In a large tree all near pairs may be inside it, so that none says yet how precise its root must be.
    roots = _roots_of(parents)
    has_outside_pair, is_outside = np.zeros(count, np.bool_), roots[near.first] != roots[near.second]
    for ends in near[:2]:
        has_outside_pair[roots[ends[is_outside]]] = True
    if (isolated := (parents < 0) & ~has_outside_pair).any():
        near = Edges(*map(np.append, near, finder.pairs_between(isolated, parents < 0)))
    return Forest(parents, Edges(*(part[near.lengths >= ignore_below] for part in near)) if ignore_below else near)


def _roots_of(parents: Array) -> Array:
    roots = np.where(parents < 0, np.arange(len(parents)), parents)
    while (roots[roots] != roots).any():
        roots = roots[roots]
    return roots


def _assign_parents(
    originals: Originals, parents: Array, near: Edges, max_residuals: Array, ignore_below: float
) -> None:
    """Cluster the rows by single linkage, from the finest scale up, and fill in `parents`.

    At each scale, the roots that short pairs connect become children of the one whose tree is largest.
    """
    count, max_residuals = len(parents), np.maximum(max_residuals, ignore_below)
    short = near.lengths < np.minimum(max_residuals[near.first], max_residuals[near.second])
    first, second, lengths = (part[short] for part in near)
    for scale in range(_SCALES - 1, -1, -1):
        fraction, roots = float(_SCALE_RATIO) ** -scale, _roots_of(parents)
        active = (lengths < fraction * max_residuals[first]) & (roots[first] != roots[second])
        if not active.any():
            continue
        groups, members = (
            components(count, roots[first[active]], roots[second[active]]),
            np.union1d(roots[first[active]], roots[second[active]]),
        )
        members = members[np.argsort(-np.bincount(roots, minlength=count)[members], kind="stable")]
        _, firsts, own = np.unique(groups[members], return_index=True, return_inverse=True)
        new_parents = members[firsts][own]
        distances = originals.distances(members, new_parents)
        joining = (members != new_parents) & (distances < min(_SCALE_RATIO * fraction, 1) * max_residuals[members])
        parents[members[joining]] = new_parents[joining]


@inlined
def _path_to_root(parents: Array, row: int, out: Array) -> int:
    """Write the row and then its ancestors to `out`, and return their number."""
    count = 0
    while row >= 0:
        out[count], row, count = row, parents[row], count + 1
    return count


@inlined
def paths_between(parents: Array, first: int, second: int, paths: Array) -> tuple[int, int, int]:
    """Fill `paths` with both rows' paths to their roots. Return the lengths of their own parts and the shared one."""
    one, other, shared = _path_to_root(parents, first, paths[0]), _path_to_root(parents, second, paths[1]), 0
    while one and other and paths[0, one - 1] == paths[1, other - 1]:
        one, other, shared = one - 1, other - 1, shared + 1
    return one, other, shared


@kernel
def critical_distances(parents: Array, pairs: Edges) -> Array:
    """Return, for each row, the length of the shortest pair whose distance its own error changes.

    That leaves out a child and its parent, as the child's gain keeps their distance at any step.
    """
    critical, paths = np.full(len(parents), np.inf), np.empty((2, MAX_ANCESTORS + 1), np.int64)
    for pair in range(len(pairs.first)):
        own = paths_between(parents, pairs.first[pair], pairs.second[pair], paths)
        for side in range(2 if own[0] + own[1] > 1 else 0):
            for row in paths[side, : own[side]]:
                critical[row] = min(critical[row], pairs.lengths[pair])
    return critical
