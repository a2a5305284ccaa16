"""Running the steps of an audit, and gathering what they find in an `Audit`."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from lowdist.auditing.landmarks import Profile, profile_rows
from lowdist.auditing.neighbors import Neighborhoods, find_neighbors
from lowdist.auditing.pairs import check_pairs, count_outside, eps_within
from lowdist.auditing.records import AuditedGroup, AuditedRow
from lowdist.auditing.result import Audit
from lowdist.auditing.sides import Sides
from lowdist.certificates.budget import MaxPairs
from lowdist.certificates.pairs.outside import Outside, band_of
from lowdist.evaluation.interval import recall_estimate, sample_queries, stream_estimate
from lowdist.inputs.types import Label
from lowdist.runtime.errors import InputError
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.memory import Array
from lowdist.runtime.rounding import at_most

USUAL_QUERIES = 1000
_SUSPECTS, _LISTED_ROWS = 256, 100
_USUAL_ROWS = 200  # With the user's queries, so many random rows still show what change is usual.
_NEAR_ROWS = 10  # A row's change is measured against so many neighbours, whatever k is.
_WORSE_NEIGHBOR = 2
_MIN_CHANGE = 1e-3  # The landmarks' distances are rough, so a smaller change may be their rounding.
# A row stands out beyond Tukey's outer fence, if that is also so many times the median change and at least this.
# Noise, PCA and random maps seldom change a row by over 4 times the median.
_FENCE, _TIMES_USUAL, _MIN_OUTSTANDING = 3, 4, 0.02
_MAX_GROUPS, _GROUP_QUERIES, _MIN_EACH, _MAX_EACH = 2000, 20_000, 10, 500
_NEAR_DUPLICATE, _COPY = 1 / 3, 1e-3  # As shares of the usual distance to the tenth neighbour.


class Settings(NamedTuple):
    max_pairs: MaxPairs
    delta: float
    seed: int
    ignore_below: float = 0.0
    eps: float | None = None
    k: int = 10
    queries: int | None = None  # The rows that stand in for queries. 0 leaves neighbours out, and None decides.
    groups: Sequence[Label] | None = None  # The group of each row.


def _is_missing(value: Label) -> bool:
    """pandas's NA cannot be compared, and a CSV file has an empty cell."""
    return type(value).__name__ == "NAType" or bool(np.any(value != value)) or (isinstance(value, str) and not value)


def _members(groups: Sequence[Label]) -> dict[Label, Array]:
    members: dict[Label, list[int]] = {}
    for position, group in enumerate(groups):
        name = None if _is_missing(group) else group if isinstance(group, str | int | float | None) else str(group)
        members.setdefault(name, []).append(position)
    if len(members) > _MAX_GROUPS:
        raise InputError(
            f"The rows fall into {len(members):,} groups, and at most {_MAX_GROUPS:,} can be audited. Choose a column "
            "with fewer distinct values."
        )
    return {name: np.array(own) for name, own in members.items()}


def run(sides: Sides, settings: Settings) -> Audit:
    members = {} if settings.groups is None else _members(settings.groups)
    pairs = check_pairs(sides, settings.max_pairs, settings.delta, settings.seed, settings.ignore_below)
    certificate, eps = pairs.certificate, settings.eps
    outside = count_outside(sides, certificate, eps) if eps is not None and certificate.exhaustive else None
    audit = Audit(
        **asdict(certificate),
        stretched_pairs=pairs.stretched,
        shrunk_pairs=pairs.shrunk,
        pairs_outside=outside and outside.pairs,
        unmatched=sides.unmatched,
        k=min(settings.k, max(sides.count - 1, 1)),
        _scope=Audit._scope._replace(eps=eps, delta=settings.delta, is_dot=not sides.metric.is_nonnegative),
    )
    # A thousand searches of a graph, or calls of the user's function, can cost far more than a small sample of pairs.
    is_cheap = certificate.exhaustive or sides.old.points is not None or bool(members)
    if sides.count < 2 or not (USUAL_QUERIES * is_cheap if settings.queries is None else settings.queries):
        return audit
    audit, reach = _with_neighbors(audit, sides, settings, members)
    if eps is not None and certificate.misses(eps):
        audit = replace(audit, ignore_below_to_pass=_near_duplicates(outside or _listed_outside(audit, eps), reach))
    worst = (*audit.stretched_pairs[:1], *audit.shrunk_pairs[:1])
    if any(max(pair.old, pair.new) < _COPY * reach and not 0.5 < pair.ratio < 2 for pair in worst):
        audit = replace(audit, _scope=audit._scope._replace(copies_below=_rounded_up(_COPY * reach)))
    return audit


def _with_neighbors(audit: Audit, sides: Sides, settings: Settings, members: dict[Label, Array]) -> tuple[Audit, float]:
    """Add all that takes a search. Also return the usual old distance from a row to the last of its near rows."""
    count, seed, profile = sides.count, settings.seed, profile_rows(sides, settings.seed)
    usual = sample_queries(count, _USUAL_ROWS if sides.queries else settings.queries or USUAL_QUERIES, seed)
    each = min(max(_GROUP_QUERIES // max(len(members), 1), _MIN_EACH), _MAX_EACH)
    samples = [own[sample_queries(len(own), each, seed)] for own in members.values()]
    ends = [end for pair in (*audit.stretched_pairs, *audit.shrunk_pairs) for end in pair[:2]]
    suspects = np.argpartition(-profile.changes, min(_SUSPECTS, count - 1))[:_SUSPECTS]
    positions = np.unique(np.concatenate([usual, suspects, np.array(ends, np.int64), *samples]))
    stand_ins, near = positions.searchsorted(usual), min(_NEAR_ROWS, count - 1)
    found = find_neighbors(sides, positions, stand_ins, audit.k, max(audit.k, near))
    changes, reaches = _changes(sides, profile, positions, found, near)
    lower, middle, upper = np.quantile(changes[stand_ins], [0.25, 0.5, 0.75]).tolist()
    fence = max(upper + _FENCE * (upper - lower), _TIMES_USUAL * middle, _MIN_OUTSTANDING)

    def estimate(recalls: Array) -> Estimate:
        delta = settings.delta
        if sides.queries and settings.k >= count:  # Unlike a row, a query has all rows to find.
            recalls = np.ones(len(recalls))
        return stream_estimate(recalls, delta) if sides.queries else recall_estimate(recalls, count, delta)

    def row(at: int) -> AuditedRow:
        position, lists = int(positions[at]), (tuple(own[at, : audit.k].tolist()) for own in found[:2])
        label = sides.old.space.labels[position]
        return AuditedRow(position, label, float(changes[at]), float(found.recalls[at]), *lists)

    order, recalls = np.argsort(-changes, kind="stable"), found.recalls[len(positions) :]
    is_whole = audit.exhaustive and not sides.is_on_dask
    group_eps = eps_within(sides, list(members.values()), audit.ignore_below) if is_whole and members else None
    groups = [
        AuditedGroup(
            name,
            len(own),
            recall_estimate(found.recalls[places := positions.searchsorted(samples[at])], len(own), settings.delta),
            float(np.median(changes[places])),
            group_eps[at] if group_eps else None,
        )
        for at, (name, own) in enumerate(members.items())
    ]
    scope = audit._scope._replace(
        queries=len(recalls) if sides.queries else None,
        are_same=bool(sides.queries and sides.queries.are_same and not sides.is_decoded),
        copy_share=found.copy_share,
        may_be_more=bool(count > len(positions) and _may_be_more(changes > fence, np.isin(positions, suspects))),
        finds_all=settings.k >= count - (not sides.queries),
    )
    audit = replace(
        audit,
        k=min(settings.k, count) if sides.queries else audit.k,
        recall=estimate(recalls if sides.queries else found.recalls[stand_ins]),
        cross_recall=None if found.cross_recalls is None else estimate(found.cross_recalls),
        worst_rows=tuple(row(at) for at in order[:_LISTED_ROWS] if changes[at] >= _MIN_CHANGE),
        usual_change=middle,
        outstanding_rows=int((changes > fence).sum()),
        groups=tuple(sorted(groups, key=lambda group: (group.recall.value, -group.change))),
        _scope=scope,
    )
    positive = (own := reaches[stand_ins])[(own > 0) & np.isfinite(own)]
    return audit, float(np.quantile(positive, 0.5, method="lower")) if len(positive) else min(profile.units.old, 1e300)


def _may_be_more(stands_out: Array, is_suspect: Array) -> bool:
    """The screening has missed rows if most suspects stand out, or any other row does."""
    return bool(stands_out[is_suspect].mean() > 0.5 or stands_out[~is_suspect].any())


def _changes(sides: Sides, profile: Profile, positions: Array, found: Neighborhoods, near: int) -> tuple[Array, Array]:
    """Return each row's change, and its old distance from the last of its old neighbours.

    The change is the largest of three: against the landmarks, its old neighbours, and its new ones. Those against
    neighbours are lower quartiles, so that a few damaged neighbours do not count against a row. Neighbours that moved
    far more against the landmarks are left out, as rows of zeros can become the nearest to every row.
    """
    others = np.stack([own[: len(positions), :near] for own in found[:2]], axis=1)
    before, after = (side.distances(positions[:, None, None], others) for side in (sides.old, sides.new))
    is_sound = profile.changes[others] <= _WORSE_NEIGHBOR * profile.changes[positions, None, None]
    quartiles = np.maximum(is_sound.sum(axis=2, keepdims=True) - 1, 0) // 4
    with np.errstate(all="ignore"):
        moves = np.nan_to_num(np.abs(after / profile.units.new - before / profile.units.old))
        moves = np.take_along_axis(np.sort(np.where(is_sound, moves, np.inf)), quartiles, 2)[:, :, 0]
        moves[~is_sound.any(axis=2)] = 0
        changes = np.maximum(moves.max(axis=1) / profile.spreads[positions], profile.changes[positions])
    return np.nan_to_num(changes), before[:, 0, -1]


def _listed_outside(audit: Audit, eps: float) -> Outside:
    low, high = band_of(eps)
    pairs = [pair for pair in (*audit.stretched_pairs, *audit.shrunk_pairs) if not low <= pair.ratio <= high]
    return Outside(len(pairs), max((p.old for p in pairs), default=0), max((p.new for p in pairs), default=0))


def _near_duplicates(outside: Outside, reach: float) -> float | None:
    """Return an `ignore_below` that covers these pairs, if all were near-duplicates and still are."""
    if not outside.pairs or max(outside.old, outside.new) > _NEAR_DUPLICATE * reach:
        return None
    return _rounded_up(max(1.01 * outside.old, 1e-6 * reach))


def _rounded_up(limit: float) -> float:
    return float(at_most(limit, 2, strict=True).replace(",", ""))
