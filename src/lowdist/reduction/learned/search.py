"""A linear map fitted to the worst pairs, and the search for its least dimension.

Rounds alternate between looking for hard pairs and descending on them. Long before the worst error settles,
the errors' weighted mean (the level) tells what a dimension can reach, so few dimensions need a full fit.
"""

from math import ceil, log

import numpy as np

from lowdist.certificates.embedding import Step
from lowdist.choosing.bisection import search_dimension
from lowdist.reduction.fitting.pair_finder import Scout
from lowdist.reduction.fitting.space import Frame
from lowdist.reduction.fitting.unseen import Trial, hold_out
from lowdist.reduction.judge import Trials
from lowdist.reduction.learned.learner import Learner
from lowdist.runtime.progress import task

_STEPS = 20  # Of descent, in one round.
_GROWTH = 1.5  # The dimension needed goes about as the level to this power.


def learn(trials: Trials, frame: Frame, most: int) -> None:
    cloud, request = frame.cloud, trials.request
    rng = np.random.default_rng([request.seed, 2])
    early, held = hold_out(cloud, request.seed)
    most = min(most, frame.width)
    guess = (
        most if request.eps is None or request.dim else min(most, ceil(1.3 * log(len(early) + 1) / request.eps**0.7))
    )
    learner = Learner(frame, Scout(frame, early, request.max_pairs, rng), guess, rng)
    if request.eps is None or request.dim:
        level = _lower_level(trials, learner, 0.5)
    else:
        _locate(trials, learner, request.eps, most)
    if len(held):
        trials.unseen["learned"] = Trial(cloud, frame.map(learner.weights_in_span()), held)
        learner.widen(Scout(frame, cloud.distinct, request.max_pairs, rng))
    if request.eps is None or request.dim:
        _tighten(trials, learner, _lower_level(trials, learner, level))
        return
    eps = request.eps

    def passes(dim: int) -> bool:
        learner.resize(dim)
        with task(f"Learning {dim:,} dimensions ({trials.status()})"):
            return _settle(trials, learner, eps)

    search_dimension(passes, learner.dim, most, trials.precision)


def _locate(trials: Trials, learner: Learner, eps: float, most: int) -> None:
    """Resize until the level is about the aim, without certifying anything."""
    aim = (
        eps * trials.request.effort.aim * (0.98 if trials.precision == 1 else 1.0)
    )  # With one try, leave room for more rows.
    band = 0.93 * aim
    too_few, enough = 0, most + 1
    for _ in range(24):
        dim = learner.dim
        with task(f"Exploring {dim:,} dimensions ({trials.status()})"):
            level = np.inf
            for turn in range(6):
                learner.look(band)
                before, level = level, learner.improve(band, _STEPS).level
                hopeless = level > 1.25 * aim and level > 0.9 * before
                if turn >= 1 and (hopeless or (turn >= 2 and abs(level - before) < 0.02 * level)):
                    break
        trials.steps.append(Step("learned", dim, level, False))
        too_few, enough = (dim, enough) if level > aim else (too_few, dim)
        wanted = round(dim * min((level / aim) ** _GROWTH, 2)) if level > 1.02 * band else int(0.8 * dim)
        inset = (enough - too_few) // 3 if too_few and enough <= most else 0
        wanted = min(max(wanted, too_few + max(inset, 1)), enough - inset, most)
        if abs(wanted - dim) <= max(1, 0.03 * dim) or (level <= aim and dim - too_few <= 0.04 * dim):
            return
        learner.resize(wanted)


def _settle(trials: Trials, learner: Learner, eps: float) -> bool:
    """Fit at the present dimension until an audit passes, or that looks out of reach."""
    effort = trials.request.effort
    band, level, everywhere = eps * effort.aim, np.inf, not learner.scout.has_shortcut
    learner.look(band)
    for turn in range(effort.rounds):
        outcome = learner.improve(band, _STEPS)
        before, level = level, outcome.level
        if turn >= 2 and level - eps > max(0, (before - level) * effort.rounds / 5):
            return False
        if outcome.worst > eps and turn >= 1:  # Asking for more than is possible sacrifices a few pairs.
            band = max(band, min(level, 0.995 * eps))
        # Near pairs are cheap to scan and hold most violations, so clear them before scanning everything.
        everywhere |= turn >= 3 and outcome.worst <= 1.03 * eps
        seen = learner.look(band, everywhere=everywhere)
        if seen <= eps and (everywhere or outcome.worst <= eps):
            if trials.attempt(learner.frame.map(learner.weights), "learned"):
                return True
            learner.include(trials.witnesses)
            everywhere = True
    return False


def _lower_level(trials: Trials, learner: Learner, level: float) -> float:
    """Keep the band a little under the level, until that stops falling."""
    with task(f"Learning {learner.dim:,} dimensions"):
        stalled = 0
        for _ in range(2 * trials.request.effort.rounds):
            band = 0.85 * level
            learner.look(band)
            before, level = level, max(learner.improve(band, _STEPS).level, 0.5 * band)
            stalled = stalled + 1 if abs(level - before) < 0.02 * level else 0
            if stalled >= 2 or level < 1e-5:
                break
    return level


def _tighten(trials: Trials, learner: Learner, level: float) -> None:
    """Raise the band to the level, which brings the worst pair down to it. Audit the best state, not the last."""
    rounds = trials.request.effort.rounds
    band, least, best = 0.96 * level, np.inf, learner.weights.copy()
    with task(f"Tightening {learner.dim:,} dimensions", rounds) as advance:
        for turn in range(rounds + 1):
            everywhere = not learner.scout.has_shortcut or turn % 4 == 0 or turn > rounds - 3
            seen = learner.look(band, everywhere=everywhere)
            if everywhere and seen < least:
                least, best = seen, learner.weights.copy()
            if turn == rounds or (everywhere and seen <= band * (1 + 0.1 / rounds)):
                break
            level = learner.improve(band, _STEPS).level
            band += (level - band) * min(1, 2 * (turn + 1) / rounds) ** 2
            advance(1)
    trials.attempt(learner.frame.map(best), "learned")
