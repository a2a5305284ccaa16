"""Counting the pairs of dense Euclidean rows that an audit's `ignore_below` leaves out, by a range join."""

from lowdist.certificates.pairs.ignored import Ignored, ignored_among, ignored_within, multiplicities
from lowdist.certificates.pairs.sweep import Comparison
from lowdist.distances.pairs import pair_count
from lowdist.inputs.arrays import dense_block
from lowdist.runtime.memory import Array
from lowdist.search.exact.joins import range_join
from lowdist.search.exact.searcher import Searcher
from lowdist.search.exact.strategy import build_best_segment
from lowdist.search.hits import Hits
from lowdist.search.metrics import EUCLIDEAN, NO_NORMS

_MAX_TILED_ROWS = 8192  # Up to here, the audit's own tiles take less time than compiling the search.
_ROUNDING = 1 + 1e-9  # The join only proposes pairs: the comparison's own distances decide.


def ignored_by_join(comparison: Comparison, old_rows: Array) -> Ignored:
    """Count every ignored pair, even if the audit sampled. Rows that are C-contiguous floats are not copied."""
    if len(old_rows) <= _MAX_TILED_ROWS:
        return ignored_within(comparison)
    copies = multiplicities(comparison)
    found = Ignored(pair_count(copies))

    def count(hits: Hits) -> None:
        nonlocal found
        found = found.merge(ignored_among(comparison, copies, hits.queries, hits.positions))

    segment, encoder = build_best_segment(dense_block(old_rows, slice(None)), NO_NORMS, EUCLIDEAN)
    range_join(Searcher([segment], EUCLIDEAN, encoder).narrowed(copies > 0), comparison.ignore_below * _ROUNDING, count)
    return found
