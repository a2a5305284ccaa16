"""The pairs that a report draws: all of them for a small space, and otherwise a random sample."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowdist.certificates.certificate import Certificate
from lowdist.certificates.pairs.sampling import random_pairs
from lowdist.distances.computer import DistanceComputer
from lowdist.distances.norms import computer_for
from lowdist.distances.pairs import Edges, pair_count
from lowdist.inputs.arrays import Rows
from lowdist.inputs.distributed import as_dask_rows, gather_rows, rows_per_block, split_into_blocks
from lowdist.runtime.distributed import DaskArray, is_dask
from lowdist.runtime.memory import Array
from lowdist.spaces.points import PointSet
from lowdist.spaces.protocol import MetricSpace

# More pairs give a smoother histogram, and a slower report.
_MAX_PAIRS = 200_000  # Up to here, all are drawn.
_SAMPLED_PAIRS = _MAX_PAIRS // 4
_SOURCES = 64  # A graph's pairs start from so few points, because each costs a shortest-path search.
_BAD_PAIRS = 16  # Of each kind. A graph's worst pairs are mostly near ones, which a random sample misses.
_DASK_ROWS = 600  # Rows fetched from Dask's workers.


class PairSample(NamedTuple):
    """Pairs of points with their old and new distances. Pairs under `ignore_below` are left out.

    The first `unbiased` pairs are a random sample, or all pairs if `complete`. After them come the certificate's two
    worst, and then other bad ones.
    """

    ends: Array
    old: Array
    new: Array
    unbiased: int
    complete: bool

    @property
    def ratios(self) -> Array:
        with np.errstate(all="ignore"):
            return self.new / self.old


def sample_pairs(
    certificate: Certificate,
    space: MetricSpace | DaskArray,
    coords: Rows | DaskArray,
    norm: str,
    bad_pairs: Sequence[tuple[int, int]] = (),
) -> PairSample:
    rng, n = np.random.default_rng(0), coords.shape[0]
    known = [*filter(None, (certificate.most_expanded, certificate.most_contracted)), *bad_pairs]
    worst = np.array(known, np.int64).reshape(-1, 2).T
    positions = np.arange(0)
    if is_dask(space) or is_dask(coords):
        some = np.sort(rng.choice(n, min(n, _DASK_ROWS), replace=False))
        positions = np.union1d(some, worst)
        sides = (as_dask_rows(getattr(side, "rows", side), "The array") for side in (space, coords))
        rows, coords = (
            gather_rows(split_into_blocks(side, rows_per_block(side), "The array"), positions).compute()
            for side in sides
        )
        space, ends = PointSet(rows, norm=getattr(space, "norm", "l2")), some[np.array(np.triu_indices(len(some), 1))]
    computer, new_computer = space.computer(), computer_for(coords, norm)
    if not len(positions):
        if pair_count(n) <= _MAX_PAIRS:
            ends = np.array(np.triu_indices(n, 1))
        elif computer.by_source:
            first = np.repeat(rng.integers(n, size=_SOURCES), _SAMPLED_PAIRS // _SOURCES)
            ends = np.array([first, (first + rng.integers(1, n, size=len(first))) % n])
        else:
            ends = random_pairs(n, _SAMPLED_PAIRS, rng)
    if (
        computer.by_source
        and pair_count(n) > _MAX_PAIRS
        and len(known) >= 2
        and not (bad_pairs and certificate.exhaustive)
    ):
        worst = np.append(worst, _find_bad_pairs(space, computer.edges(), new_computer, rng), axis=1)
    unbiased, ends = ends.shape[1], np.append(ends, worst, axis=1)
    local = np.searchsorted(positions, ends) if len(positions) else ends
    with np.errstate(over="ignore"):
        old, new = (np.ldexp(*side.pairs(*local)) for side in (computer, new_computer))
    complete, kept = unbiased == pair_count(n) and n * (n - 1) <= 2 * _MAX_PAIRS, old >= certificate.ignore_below
    return PairSample(ends[:, kept], old[kept], new[kept], int(kept[:unbiased].sum()), complete)


def _find_bad_pairs(space: MetricSpace, edges: Edges | None, new: DistanceComputer, rng: np.random.Generator) -> Array:
    """Return the most stretched edges, and the most shrunk pair from each of a few random points."""
    all_points = np.arange(len(space))
    found: list[tuple[int, int]] = []
    with np.errstate(all="ignore"):
        if edges:
            ratios = np.nan_to_num(np.ldexp(*new.pairs(edges.first, edges.second)) / edges.lengths)
            longest = np.argsort(-ratios)[:_BAD_PAIRS]
            found += zip(edges.first[longest], edges.second[longest], strict=True)
        for source in rng.choice(all_points, _BAD_PAIRS):
            ratios = np.ldexp(*new.pairs(np.full(len(space), source), all_points)) / space.from_sources(source[None])[0]
            found.append((source, np.where(np.isnan(ratios), np.inf, ratios).argmin().item()))
    return np.array([pair for pair in found if pair[0] != pair[1]], np.int64).reshape(-1, 2).T
