"""Repair: where a pair of near neighbours is distorted too much, one row is encoded again with a finer step."""

import numpy as np

from lowdist.certificates.certify import AuditResult
from lowdist.codecs.entropy.codec import EntropyCodec
from lowdist.codecs.entropy.encoding import EncodingPlan
from lowdist.codecs.entropy.layout import MAX_ANCESTORS
from lowdist.compression.delta_coding import paths_between
from lowdist.compression.originals import Originals
from lowdist.compression.problem import EFFORTS, Candidate, Request
from lowdist.compression.survey import Survey, is_near_rounding
from lowdist.distances.pairs import Edges
from lowdist.runtime.compiler.kernels import kernel
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import shown_on, task

_MAX_LEVELS_PER_REPAIR = 12
_MAX_ROUNDS = 400
# Late rounds have few rows, so larger repairs cost little there, and end the rounds sooner.
_ROUNDS_PER_LEVEL, _MAX_HASTE = 3, 4
# With bytes to spend, each of so many rounds takes this share of what is left, and refines a step by at least so much.
_SPENDING_ROUNDS, _SPENT_PER_ROUND, _MIN_LEVELS = 8, 0.4, 2
_ROUNDS_BEFORE_VERBATIM = 1
WRECKED = 1.25  # A distance that changed by more than this factor is worth extra bytes.


class Repairer:
    """An encoding that is still being refined, with what it decodes to. It changes the plan that it is given."""

    def __init__(self, originals: Originals, survey: Survey, codec: EntropyCodec, plan: EncodingPlan) -> None:
        self._originals, self._codec, self._plan, self._rounds = originals, codec, plan, 0
        self.decoded = originals.decoded(codec, plan.parents)
        none = np.empty(0, np.int64)
        self._pairs = Edges(none, none, np.empty(0)) if survey.near is None else survey.near.forest.near_pairs
        self._finest = plan.levels if survey.near is None else survey.near.finest
        with task("Measuring near pairs"):
            self._ratios = self._measure(self._pairs)

    def _measure(self, pairs: Edges) -> Array:
        ratios = self.decoded.distances(pairs.first, pairs.second)
        with np.errstate(over="ignore"):
            return np.divide(ratios, pairs.lengths, out=ratios)

    def worst_pairs(self, count: int) -> Edges:
        """Return up to `count` near pairs from each end, with their ratios as lengths."""
        ratios, count = self._ratios, min(count, len(self._ratios)) - 1
        if count >= 0:
            low, high = np.partition(ratios, [count, -count - 1])[[count, -count - 1]]
            which = np.concatenate([np.flatnonzero(own)[: count + 1] for own in (ratios <= low, ratios >= high)])
        else:
            which = np.empty(0, np.int64)
        return Edges(
            self._pairs.first[which].astype(np.int64), self._pairs.second[which].astype(np.int64), ratios[which]
        )

    def candidate(self, findings: AuditResult | None = None) -> Candidate:
        return Candidate(self._codec.compact(), self.decoded, findings, np.array(self.worst_pairs(1)[:2]))

    def track(self, first: Array, second: Array) -> None:
        """Add these pairs to the near pairs."""
        if len(first):
            pairs = Edges(first, second, self._originals.distances(first, second))
            self._ratios = np.append(self._ratios, self._measure(pairs))
            self._pairs = Edges(
                *(np.append(old, new.astype(old.dtype)) for old, new in zip(self._pairs, pairs, strict=True))
            )

    def _choose(self, which: Array, tolerance: float, least: int) -> tuple[Array, Array]:
        """Call `_choose_rows_to_refine`, to bring the squared ratios of these pairs within `tolerance` of 1."""
        with np.errstate(over="ignore", divide="ignore"):
            # The error is roughly proportional to the squared step, which four levels halve.
            wanted = np.ceil(4 * np.log2(np.abs(self._ratios[which] ** 2 - 1) / tolerance))
        plan, ends = self._plan, (own[which].astype(np.int64) for own in self._pairs[:2])
        levels = wanted.clip(least, _MAX_LEVELS_PER_REPAIR).astype(np.int64)
        return _choose_rows_to_refine(plan.parents, plan.levels, self._finest, plan.verbatim, *ends, levels)

    def _reencoded(self, positions: Array) -> EntropyCodec:
        with shown_on(None):
            return self._codec.reencode(self._originals, self._plan, positions)

    def _accept(self, codec: EntropyCodec, positions: Array) -> Array:
        """Take a codec in which these rows have changed. Return a mask of them and their descendants."""
        self._codec, parents = codec, self._plan.parents
        moved, children = np.zeros(len(parents), np.bool_), np.flatnonzero(parents >= 0)
        moved[positions] = True
        while (following := moved[parents[children]] & ~moved[children]).any():
            moved[children[following]] = True
        with shown_on(None):
            self.decoded.update(codec, np.flatnonzero(moved))
        stale = np.flatnonzero(moved[self._pairs.first] | moved[self._pairs.second])
        self._ratios[stale] = self._measure(Edges(*(part[stale] for part in self._pairs)))
        return moved

    def keep_eps(self, request: Request, haste: int = 0) -> Array | None:
        """Repair until all near pairs keep eps. Return a mask of the rows that moved, or None on failure.

        Each repair takes `haste` more levels than it otherwise would at least.
        """
        assert request.eps is not None
        plan, (low, high), start = self._plan, request.band, self._rounds
        moved = np.zeros(len(plan.levels), np.bool_)
        with task("Repairing near pairs"):
            while len(outside := np.flatnonzero((self._ratios < low) | (self._ratios > high))):
                more = min(haste + (self._rounds - start) // _ROUNDS_PER_LEVEL, _MAX_HASTE)
                finer, unfixable = self._choose(outside, request.eps, EFFORTS[request.effort].levels_per_repair + more)
                again = np.flatnonzero((finer > 0) | (unfixable & ~plan.verbatim))
                plan.levels[:] -= finer
                plan.verbatim[unfixable] = True
                self._rounds += 1
                if self._rounds > _MAX_ROUNDS or not len(again):
                    return None
                moved |= self._accept(self._reencoded(again), again)
        return moved

    def refine_all(self, levels: int) -> None:
        again = np.flatnonzero((self._plan.levels > self._finest) & ~self._plan.verbatim)
        self._plan.levels[again] -= levels
        self._accept(self._reencoded(again), again)

    def refine_worst(self, total_bytes: float, allowed: float = 1.0) -> None:
        """Spend any bytes up to this total on the worst near pairs, of those off by over the factor `allowed`."""
        plan, width, share = self._plan, self._originals.width, _SPENT_PER_ROUND
        each = 1 + _MIN_LEVELS / 8 * width / 8
        with task("Repairing near pairs"):
            for done in range(_SPENDING_ROUNDS):
                spare = total_bytes - self._codec.code_bytes
                count = int(min(np.ceil(share * spare / each), len(self._ratios) // 4))
                if count < 1:
                    break
                with np.errstate(divide="ignore"):
                    factors = np.maximum(self._ratios, 1 / self._ratios)
                edge = max(np.partition(factors, -count - 1)[-count - 1], allowed)  # Those up to it are left alone.
                worst = np.flatnonzero(factors > edge) if edge < np.inf else np.flatnonzero(factors == edge)[:count]
                if not len(worst):
                    break
                most = int(2 * share * spare / (8 * width)) * (done >= _ROUNDS_BEFORE_VERBATIM)
                exact = self._rows_lost_to_rounding(worst[factors[worst] > WRECKED], factors, most)
                # Those get a round to themselves, as they may take most of the bytes.
                finer = self._choose(
                    worst[:0] if len(exact) else worst, max(min(edge, 1e9) ** 2 - 1, 1e-9), _MIN_LEVELS
                )[0]
                plan.levels[:] -= finer
                plan.verbatim[exact] = True
                again = np.union1d(np.flatnonzero(finer), exact)
                if (codec := self._reencoded(again)).code_bytes <= total_bytes:
                    self._accept(codec, again)
                else:
                    plan.levels[:] += finer
                    plan.verbatim[exact] = False
                    share /= 4

    def _rows_lost_to_rounding(self, which: Array, factors: Array, most: int) -> Array:
        """Return the rows of the worst `most` of these pairs that are so close that only raw float32 keeps them."""
        first, second, lengths = (part[which] for part in self._pairs)
        is_lost = is_near_rounding(lengths, self._finest[first], self._originals.width)
        chosen = np.flatnonzero(is_lost)[np.argsort(-factors[which[is_lost]], kind="stable")[:most]]
        rows = np.union1d(first[chosen], second[chosen]).astype(np.int64)
        return rows[~self._plan.verbatim[rows]]


@kernel
def _choose_rows_to_refine(
    parents: Array, levels: Array, finest: Array, verbatim: Array, first: Array, second: Array, wanted: Array
) -> tuple[Array, Array]:
    """Return the levels by which to refine each row, and a mask of the rows of pairs that no step can fix.

    A pair's error comes from the rows on the path between its ends in the forest, so the coarsest of those is refined.
    If all are at float32's limit, the rounding depends on their common ancestors, so those are refined next.
    """
    finer, unfixable = np.zeros(len(parents), np.int64), np.zeros(len(parents), np.bool_)
    paths = np.empty((2, MAX_ANCESTORS + 1), np.int64)
    for pair in range(len(wanted)):
        ends, chosen, amount = (first[pair], second[pair]), -1, wanted[pair]
        one, other, shared = paths_between(parents, ends[0], ends[1], paths)
        for extra in (0, shared):
            for side, count in enumerate((one + extra, other)):
                for row in paths[side, :count]:
                    if verbatim[row]:
                        break
                    if levels[row] > finest[row] and (chosen < 0 or levels[row] > levels[chosen]):
                        chosen = row
            if chosen >= 0:
                break
            amount = _MAX_LEVELS_PER_REPAIR // 2
        if chosen >= 0:
            finer[chosen] = max(finer[chosen], amount)
        else:
            unfixable[ends[0]] = unfixable[ends[1]] = True
    return finer, unfixable
