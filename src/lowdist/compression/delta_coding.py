"""Choosing the rows to encode as differences from a near neighbour (after Indyk and Wagner 2017).

The rows form a forest. A child shares its parent's quantization error, which therefore cancels in their distance.
Neither then pays for their closeness: the parent needs only the precision that rows outside its tree require, and the
child spends its bits on a small difference.
"""

from typing import NamedTuple

import numpy as np

from lowdist.codecs.entropy.encoding import residuals
from lowdist.codecs.entropy.layout import MAX_ANCESTORS
from lowdist.compression.originals import Originals
from lowdist.distances.pairs import Edges, components, distinct_pairs
from lowdist.evaluation.dense import DenseSearch
from lowdist.runtime.compiler.kernels import inlined, kernel
from lowdist.runtime.memory import Array
from lowdist.runtime.scratch import scratch_array
from lowdist.runtime.threads import spans
from lowdist.search.exact.joins import knn_join
from lowdist.search.exact.searcher import Searcher
from lowdist.search.exact.strategy import build_best_segment
from lowdist.search.metrics import EUCLIDEAN, NO_NORMS

_ROWS_PER_JOIN = 1 << 20  # More rows are searched in groups of this many; the audit finds what that misses.
_MAX_SCANNED = 1200  # Up to this many rows, a scan is quicker than compiling the search.
_ISOLATED_AT_ONCE = 1 << 15
_NEAR = 0.3  # A child's difference is at most this share of its distance from the mean.
_BITS_FOR_A_PARENT = 30  # A child must also save about this many bits, to pay for its parent's position.
_SCALE_RATIO, _SCALES = 8, 8  # Trees are grown at _SCALES scales, each _SCALE_RATIO times as coarse as the last.


class Forest(NamedTuple):
    parents: Array  # -1 for a root.
    near_pairs: Edges  # Without those under `ignore_below`.
    residual_norms: Array  # Each row's distance from its parent, or from the mean.


def _near_pairs(originals: Originals, among: Array, k: int) -> Array:
    """Return the pairs of each of the rows `among` with its k nearest others among them."""
    ends = [np.empty((2, 0), np.int64)]
    for span in spans(len(originals), _ROWS_PER_JOIN):
        some = among[(among >= span.start) & (among < span.stop)]
        if (count := min(k, len(some) - 1)) < 1:
            continue
        if len(some) <= _MAX_SCANNED:
            rows = originals.rows[some]
            nearest = some[DenseSearch(rows, rows, np.arange(len(some))).nearest(count).positions]
        else:
            allowed = np.zeros(span.stop - span.start, np.bool_)
            allowed[some - span.start] = True
            segment, encoder = build_best_segment(originals.rows[span], NO_NORMS, EUCLIDEAN)
            searcher = Searcher([segment], EUCLIDEAN, encoder).narrowed(allowed)
            nearest = knn_join(searcher, count, 0.0)[1][allowed] + span.start
        ends.append(np.array([np.repeat(some, count), nearest.ravel()]))
    first, second = np.hstack(ends)
    return distinct_pairs(first, second, len(originals))


def measure_pairs(originals: Originals, first: Array, second: Array) -> Edges:
    return Edges(first, second, np.ldexp(*originals.computer.pairs(first, second)))


def build_forest(originals: Originals, mean: Array, k: int, ignore_below: float) -> Forest:
    """Choose each row's parent, and list the near pairs, from each row's k nearest neighbours."""
    count, width = originals.rows.shape
    parents = originals.duplicate_of()
    radii = _residual_norms(originals.rows, mean, np.full(count, -1))
    max_residuals = radii * _NEAR * 2.0 ** (-_BITS_FOR_A_PARENT / width)
    near = measure_pairs(originals, *_near_pairs(originals, originals.distinct, k))
    _assign_parents(originals, parents, near, max_residuals, ignore_below)
    # In a large tree all near pairs may be inside it, so that none says yet how precise its root must be.
    roots = _roots_of(parents)
    has_outside_pair = np.zeros(count, np.bool_)
    for ends in near[:2]:
        has_outside_pair[roots[ends[roots[near.first] != roots[near.second]]]] = True
    if len(isolated := np.flatnonzero((parents < 0) & ~has_outside_pair)):
        near = Edges(*map(np.append, near, _pairs_to_other_roots(originals, isolated, np.flatnonzero(parents < 0), k)))
    near_pairs = Edges(*(part[near.lengths >= ignore_below] for part in near))
    return Forest(parents, near_pairs, _residual_norms(originals.rows, mean, parents))


def _pairs_to_other_roots(originals: Originals, isolated: Array, roots: Array, k: int) -> Edges:
    """Return the pairs of each of the `isolated` roots with its k nearest other `roots`."""
    count, rows = min(k, len(roots) - 1), scratch_array((len(roots), originals.rows.shape[1]), originals.rows.dtype)
    np.take(originals.rows, roots, axis=0, out=rows, mode="clip")
    nearest = np.empty((len(isolated), count), np.int64)
    for span in spans(len(isolated) * (count > 0), _ISOLATED_AT_ONCE):
        places = np.searchsorted(roots, isolated[span])
        nearest[span] = roots[DenseSearch(rows, rows[places], places).nearest(count).positions]
    return measure_pairs(originals, np.repeat(isolated, count), nearest.ravel())


def _roots_of(parents: Array) -> Array:
    roots = np.where(parents < 0, np.arange(len(parents)), parents)
    while (roots[roots] != roots).any():
        roots = roots[roots]
    return roots


def _residual_norms(rows: Array, mean: Array, parents: Array) -> Array:
    pieces = spans(len(rows), (1 << 18) // rows.shape[1])
    blocks = (residuals(rows, mean, parents, np.arange(span.start, span.stop)) for span in pieces)
    return np.concatenate([np.sqrt(np.einsum("ij,ij->i", block, block)) for block in blocks])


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
        distances = measure_pairs(originals, members, new_parents).lengths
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
    """Return, for each row, the length of the shortest pair whose distance its own error changes."""
    critical, paths = np.full(len(parents), np.inf), np.empty((2, MAX_ANCESTORS + 1), np.int64)
    for pair in range(len(pairs.first)):
        own = paths_between(parents, pairs.first[pair], pairs.second[pair], paths)
        for side in range(2):
            for row in paths[side, : own[side]]:
                critical[row] = min(critical[row], pairs.lengths[pair])
    return critical
