"""Running an audit, over all pairs or over a sample, and turning its result into a `Certificate`."""

from math import inf
from typing import NamedTuple

import numpy as np

from lowdist.certificates.certificate import Certificate
from lowdist.certificates.pairs.ignored import Ignored
from lowdist.certificates.pairs.sampling import sample_pairs, sample_sources
from lowdist.certificates.pairs.sweep import Comparison, Extremes
from lowdist.distances.pairs import pair_count
from lowdist.inputs.arrays import Rows
from lowdist.inputs.distributed import as_dask_rows, dask_unit_rows
from lowdist.inputs.unit_rows import unit_rows
from lowdist.runtime.distributed import DaskArray, is_dask
from lowdist.runtime.memory import Array


class AuditResult(NamedTuple):
    """What an audit of some pairs found. The results for disjoint sets of pairs can be merged.

    The ratios in `seen` are scaled: times 2**power they are the true ones. `outside` is 0 if all pairs were checked,
    and else the bound on the share of pairs beyond those ratios.
    """

    seen: Extremes
    power: int
    pairs: int
    coincident: int
    outside: float = 0.0
    ignored: Ignored = Ignored()

    def merge(self, other: "AuditResult") -> "AuditResult":
        first, second = (other, self) if self.seen.low_pair is None else (self, other)
        with np.errstate(over="ignore"):
            rescaled = second.seen.mapped(ratio=lambda ratio: float(np.ldexp(ratio, second.power - first.power)))
        seen = first.seen.merge(rescaled)
        pairs, coincident = self.pairs + other.pairs, self.coincident + other.coincident
        return AuditResult(seen, first.power, pairs, coincident, ignored=self.ignored.merge(other.ignored))


def distinct_rows(comparison: Comparison) -> Array:
    """Return the rows that repeat no earlier row on both sides. The others have no ratios of their own."""
    old, new, positions = (
        comparison.old.representatives(),
        comparison.new.representatives(),
        np.arange(comparison.old.count),
    )
    return positions[(old == positions) | (new[old] != new)]


def run_audit(comparison: Comparison, max_pairs: int, delta: float, seed: int) -> AuditResult:
    """Check all pairs if there are at most `max_pairs`, and else a sample."""
    old, new = comparison.old.representatives(), comparison.new.representatives()
    # Duplicates that came apart, and distinct points that collapsed into one, are found even if the rest is sampled.
    seen = Extremes()
    for originals, other in ((old, new), (new, old)):
        broken = np.flatnonzero(other[originals] != other)
        broken = broken if comparison.ignore_below else broken[:1]  # The first may be a pair that is ignored.
        seen = seen.merge(comparison.check_pairs(originals[broken], broken))
    if pair_count(len(old)) <= max_pairs:
        seen, checked, outside = comparison.within([distinct_rows(comparison)], seen), pair_count(len(old)), 0.0
    else:
        sample = sample_sources if comparison.old.by_source else sample_pairs
        seen, checked, outside = sample(comparison, seen, max_pairs, delta, seed)
    if comparison.old.by_source:
        comparison.old.clear_cache()
    return AuditResult(seen, comparison.power, checked, comparison.old.coincident(), outside)


def certificate_of(findings: AuditResult, count: int, delta: float, *, edges_checked: bool = False) -> Certificate:
    seen, exhaustive = findings.seen, not findings.outside
    with np.errstate(over="ignore"):
        low, high = np.ldexp([seen.low, seen.high], findings.power).tolist() if seen.low_pair else (1.0, 1.0)
    return Certificate(
        expansion=high,
        contraction=1 / low if low else inf,
        distortion=1.0 if seen.low_pair is None else inf if seen.low == 0 or seen.high == inf else seen.high / seen.low,
        eps=max(high * high - 1, 1 - low * low),
        most_expanded=seen.high_pair,
        most_contracted=seen.low_pair,
        pairs=findings.pairs,
        total_pairs=pair_count(count),
        coincident=findings.coincident,
        exhaustive=exhaustive,
        exact_expansion=exhaustive or edges_checked,
        share_outside=findings.outside,
        delta=0.0 if exhaustive else delta,
    )


def certify(comparison: Comparison, max_pairs: int, delta: float, seed: int) -> Certificate:
    findings = run_audit(comparison, max_pairs, delta, seed)
    return certificate_of(findings, comparison.old.count, delta, edges_checked=comparison.old.edges() is not None)


def scale_for_audit(coords: Rows | DaskArray, normalize: bool, step: float | None = None) -> Rows | DaskArray:
    """Return the coordinates as an audit compares them: scaled to length 1, or else multiplied by `step`.

    That is done in float64, as float32's rounding would swamp the distances of near-duplicates.
    """
    if normalize and is_dask(coords):
        return dask_unit_rows(as_dask_rows(coords, "coords"), "coords")
    if normalize:
        return unit_rows(coords, "coords", np.float64)
    return coords if step in (None, 1) else coords.astype(np.float64) * step
