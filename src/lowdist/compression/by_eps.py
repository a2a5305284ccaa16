"""The method of `compress` that keeps every distance within eps.

Each row starts with a quantization step in proportion to the distance to its nearest neighbour, as coarse as a sample
shows that eps mostly allows. Wherever a pair then violates the bound, a row is encoded again with a finer step. Pairs
of near neighbours are cheap to check and hold nearly all violations, so they are repaired first. An incremental audit
then checks all pairs once, and after that only the pairs of rows that changed.
"""

from statistics import NormalDist

import numpy as np

from lowdist.certificates.incremental import IncrementalAudit
from lowdist.codecs.entropy.codec import EntropyCodec
from lowdist.codecs.entropy.fitting import sample_positions
from lowdist.codecs.entropy.rate_control import RateControl, least_level
from lowdist.codecs.protocol import rows_for_metric
from lowdist.compression.originals import pair_lengths
from lowdist.compression.problem import EFFORTS, Candidate, Problem
from lowdist.compression.repair import Repairer
from lowdist.compression.survey import rule_for_eps
from lowdist.runtime.progress import shown_on, task
from lowdist.selection import Candidates

_SAMPLED_TRIES, _TRIES_WITHOUT_REFINING, _LEVELS_PER_TRY = 12, 2, 3
_MAX_SAVING = 2  # If the rows are over a budget by less than this factor, coarser first steps are tried.
_SEEDS = 4096
_MARGINS = sorted({0.5, *(effort.margin for effort in EFFORTS.values())}, reverse=True)
_HASTE = 2  # After the audit, each row that moves must be compared with all others again.
_MIN_PAIRS, _MAX_PAIRS, _MAX_NUMBERS = 50, 1024, 1 << 19  # The near pairs on which the first level is chosen.
_FAR_PAIRS_PER_ROW, _TAIL = 8, 0.01
# A level will do if it spoils the nearest pair of at most this share of the rows, and any far pair of this share.
_SPOILT_NEAR, _SPOILT_FAR = 0.07, 0.01
_LEVELS_TRIED = 24  # On either side of the guess.


def by_eps(problem: Problem, coarsest: float | None = None) -> Candidates[Candidate, None]:
    """Yield candidates that keep eps. No step is coarser than `problem.rate_control` gives at the level `coarsest`."""
    originals, request, survey = problem.originals, problem.request, problem.survey
    assert request.eps is not None
    rule, guess = rule_for_eps(survey, request.eps, originals.width)
    if coarsest is not None:
        rule = rule._replace(limits=np.minimum(rule.limits, problem.rate_control.rule.plan(coarsest).levels))
    # The level that is found holds only with axes or only without, so that choice is made first.
    rotated = survey.statistics.is_worth_rotating(2.0 ** (guess / 8))
    control = RateControl(originals, survey.statistics, rule, request.seed, rotated)
    with task("Finding the step"), shown_on(None):
        first = _first_level(problem, control, guess)
    for margin in (own for own in _MARGINS if own <= EFFORTS[request.effort].margin):
        plan, codebook = rule.plan(first - margin), control.codebook(first - margin)
        repairer = Repairer(originals, survey, EntropyCodec.from_plan(codebook, originals, plan), plan)
        yield from (_audited if problem.checks_all_pairs else _sampled)(problem, repairer)
        latest, budget = problem.search_state.latest, request.row_bytes or np.inf
        if latest is None or not budget < latest.row_bytes < _MAX_SAVING * budget:
            return


def _first_level(problem: Problem, control: RateControl, guess: float) -> float:
    """Find the coarsest level at which a sample of pairs shows that most rows will need no repair."""
    originals, request, near = problem.originals, problem.request, problem.survey.near
    assert near is not None
    (parents, (first, second, lengths)), (low, high) = near.forest, request.band
    critical = np.flatnonzero((lengths == near.critical[first]) | (lengths == near.critical[second]))
    critical = critical[(parents[first[critical]] < 0) & (parents[second[critical]] < 0)]
    if len(critical) < _MIN_PAIRS:
        return guess
    some = sample_positions(
        critical, int(np.clip(_MAX_NUMBERS // originals.width, _MIN_PAIRS, _MAX_PAIRS)), request.seed
    )
    positions, ends = np.unique([first[some], second[some]], return_inverse=True)
    far = np.random.default_rng([request.seed, 7]).integers(
        len(positions), size=(2, _FAR_PAIRS_PER_ROW * len(positions))
    )
    pairs, sample = np.hstack([ends.reshape(2, -1), far]), originals.part(positions)
    old = pair_lengths(sample.rows, *sample.places(positions)[pairs])
    is_kept = old >= max(request.ignore_below, 1e-300)
    is_kept[: len(some)] = True
    pairs, old, codebook = pairs[:, is_kept], old[is_kept], control.codebook(guess)
    # The tails of the far pairs' ratios are taken to be normal, and are extended to a row's worst among all rows.
    extension = NormalDist().inv_cdf(_SPOILT_FAR / len(originals)) / NormalDist().inv_cdf(_TAIL)

    def fails(level: float) -> bool:
        codec = EntropyCodec.from_plan(codebook, sample, control.rule.plan(level, positions), positions)
        decoded = codec.decode(np.arange(len(positions)))
        with np.errstate(over="ignore"):
            ratios = np.minimum(pair_lengths(rows_for_metric(decoded, originals.metric), *pairs) / old, 1e9)
        close, (least, middle, most) = ratios[: len(some)], np.quantile(ratios[len(some) :], [_TAIL, 0.5, 1 - _TAIL])
        far_fail = middle + extension * (least - middle) < low or middle + extension * (most - middle) > high
        return bool(far_fail or np.mean((close < low) | (close > high)) > _SPOILT_NEAR)

    # Where even the finest fails, float32 is the limit and not the step, so the repairs had better start from the
    # guess.
    return (
        guess if fails(guess - _LEVELS_TRIED) else least_level(fails, guess - _LEVELS_TRIED, guess + _LEVELS_TRIED, 0.2)
    )


def _audited(problem: Problem, repairer: Repairer) -> Candidates[Candidate, None]:
    """Repair until the audit of all pairs is clean, and yield the result; or nothing, if a pair cannot be repaired."""
    originals, request, decoded = problem.originals, problem.request, repairer.decoded
    audit, changed = IncrementalAudit(originals.representatives(), request.band), repairer.keep_eps(request)
    while changed is not None and not audit.is_clean:
        stale, others, recorder = audit.start(changed)
        recorder.record(repairer.worst_pairs(_SEEDS))  # They start the thresholds near their ends.
        decoded.record(stale, others, recorder, request.ignore_below)
        repairer.track(*audit.end(recorder)[:2])
        changed = repairer.keep_eps(request, _HASTE)
    if changed is not None:
        copies = np.flatnonzero((firsts := originals.duplicate_of()) >= 0)
        yield repairer.candidate(None if decoded.distances(copies, firsts[copies]).any() else audit.findings())


def _sampled(problem: Problem, repairer: Repairer) -> Candidates[Candidate, None]:
    """Where there are too many pairs to check them all, repair the worst pairs of each sampled audit in turn.

    If samples keep finding more, the neighbour search has missed many, and only finer steps for all rows cover those.
    """
    for attempt in range(_SAMPLED_TRIES):
        if attempt >= _TRIES_WITHOUT_REFINING:
            repairer.refine_all(_LEVELS_PER_TRY)
        if repairer.keep_eps(problem.request) is None:
            return
        yield repairer.candidate()
        latest = problem.search_state.latest
        if latest is None or latest.certificate is None or not latest.certificate.misses(problem.request.eps):
            return
        worst = np.array([latest.certificate.most_expanded, latest.certificate.most_contracted])
        repairer.track(*problem.originals.representatives()[worst.T])
