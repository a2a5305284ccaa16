"""The methods of `compress`, and the choice among them.

A method is a generator of candidates, which `evaluator.py` audits. The methods for a byte budget and for a recall are
here, with the last resort of storing the rows as they are. The method for an eps is in `by_eps.py`.
"""

from collections.abc import Callable
from math import ceil, floor, sqrt

import numpy as np

from lowdist.certificates.budget import MAX_PAIRS, MaxPairs, can_be_screened, pair_budget
from lowdist.codecs.entropy.codec import EntropyCodec
from lowdist.codecs.entropy.encoding import EncodingPlan
from lowdist.codecs.entropy.rate_control import RateControl, estimate_level
from lowdist.codecs.plain import PlainCodec, plain_dtype
from lowdist.codecs.protocol import Codec
from lowdist.compression.by_eps import by_eps
from lowdist.compression.evaluator import CodecEvaluator
from lowdist.compression.originals import Originals
from lowdist.compression.problem import Candidate, CompressedData, Problem, Request
from lowdist.compression.queries import (
    LATER_DELTA,
    QUERIES_FOR_A_TARGET,
    GivenQueries,
    StandInQueries,
    check_queries,
    split_queries,
)
from lowdist.compression.repair import WRECKED, Repairer
from lowdist.compression.survey import rule_for_recall
from lowdist.evaluation.interval import stream_estimate
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import shown_on, task
from lowdist.runtime.randomness import derive_seed
from lowdist.search.metrics import search_metric
from lowdist.selection import Candidates, choose
from lowdist.simd.byte_products import MAX_CODED_COLUMNS
from lowdist.spaces.points import PointsInput

_MAX_ROWS_ALL_CHECKED = 1_000_000  # With an eps, all pairs of up to this many rows are checked by default.
_REPAIR_SHARE = 0.005  # Without an eps, this share of the bytes goes to the worst pairs.
# For a recall, up to this share goes to the near pairs whose distances have changed by more than `WRECKED`.
_WRECKED_SHARE = 0.05
# Coarser children, and then one step for all rows, are tried too if parents take this share of a budget, or it is of so
# few bytes. They distort close pairs more, so they must gain so much recall.
_BYTES_FOR_A_PARENT, _TIGHT_SHARE, _TIGHT_BYTES, _CLEARLY_BETTER = 4, 0.05, 8, 0.03
_QUERIES_TO_COMPARE = 1000
_RECALL_TOLERANCE = 0.002
_RECALL_TRIES = 8
_LEVELS_OF_ONE_QUERY = 16  # Over the root of the tuning queries, this is about the standard error of their level.
_CHOOSING_DELTA = 1e-5  # Stricter than the evaluator's, so that its fresh queries usually agree.


def compress_rows(originals: Originals, request: Request, queries: PointsInput | None = None) -> CompressedData:
    """Check the rows, run the method that the request calls for, and return its best result."""
    count, width = originals.given.shape
    if count == 0:
        raise InputError("There are no rows to compress.")
    if width > (widest := MAX_CODED_COLUMNS - search_metric(request.distance).added_columns):
        raise InputError(f"compress takes up to {widest:,} columns, and there are {width:,}. Use reduce first.")
    originals.check()
    usual: MaxPairs = "all" if request.eps and count <= _MAX_ROWS_ALL_CHECKED else MAX_PAIRS
    asked = usual if request.max_pairs is None else request.max_pairs
    problem = Problem(originals, request, pair_budget(asked, count, screened=can_be_screened(originals.given, "l2")))
    if queries is not None:
        vectors = check_queries(queries, width, originals.names, request.metric, originals.normalize, request.seed)
        problem.queries = split_queries(vectors, request.recall, request.tunes_for_recall, request.seed)
    return choose(_candidates(problem), CodecEvaluator(problem))


def _candidates(problem: Problem) -> Candidates[Candidate, None]:
    request, originals, budget = problem.request, problem.originals, problem.request.row_bytes or np.inf
    if request.eps is not None and request.recall is not None and problem.queries is not None:
        yield from _by_eps_and_recall(problem)
    elif request.eps is not None:
        yield from by_eps(problem, None if request.recall is None else floor(_level_for_recall(problem)) - 1)
    elif request.row_bytes is not None:
        yield _by_budget(problem, budget)
    else:
        yield from _by_recall(problem)
    best, plain_size = problem.search_state.best, originals.given.size * plain_dtype(originals).itemsize
    affordable = plain_size <= budget * len(originals)
    if best is None or best.nbytes >= plain_size or (affordable and not problem.search_state.best_passed):
        yield _candidate(problem, PlainCodec.fit(originals, budget, request.seed))


def _candidate(problem: Problem, codec: Codec) -> Candidate:
    """For a codec in which only exact duplicates refer to other rows."""
    return Candidate(codec, problem.originals.decoded(codec, problem.originals.duplicate_of()))


def _by_budget(problem: Problem, budget: float) -> Candidate:
    """Return the first of the plans for this size that loses no clear share of the neighbours to a later one."""
    originals, request, survey = problem.originals, problem.request, problem.survey
    total = budget * len(originals)

    def spend(control: RateControl, repair_share: float) -> Candidate:
        codec, plan = EntropyCodec.within_budget(control, budget * (1 - repair_share * request.has_ratios))
        repairer = Repairer(originals, survey, codec, plan)
        repairer.refine_worst(total)
        return repairer.candidate()

    plans = [spend(problem.rate_control, _REPAIR_SHARE)]
    children = np.count_nonzero(survey.parents[originals.distinct] >= 0)
    has_costly_children = children * _BYTES_FOR_A_PARENT >= _TIGHT_SHARE * total
    if plans[0].codec.code_bytes <= total and budget > _TIGHT_BYTES and not has_costly_children:
        return plans[0]
    if has_costly_children:
        rule = rule_for_recall(survey, coarse_children=True)
        plans.append(spend(RateControl(originals, survey.statistics, rule, request.seed), _WRECKED_SHARE))
    plans.append(plain := _candidate(problem, EntropyCodec.fit(originals, budget, request.seed)))
    recall = _mean_recall(problem)
    recalls = [recall(own.decoded.rows) if own.codec.code_bytes <= total or own is plain else -1 for own in plans]
    recalls[-1] *= plain.codec.code_bytes <= total
    enough = max(max(recalls) - _CLEARLY_BETTER, min(max(recalls), (request.recall or -1) + _CLEARLY_BETTER))
    chosen = next(own for own, reached in zip(plans, recalls, strict=True) if reached >= enough)
    problem.has_one_step = chosen is plain
    return chosen


def _mean_recall(problem: Problem) -> Callable[[Array], float]:
    """Return a function of decoded rows, for queries that the evaluator does not use."""
    request, seed = problem.request, derive_seed(problem.request.seed, 1 << 22)
    stand_ins = StandInQueries(problem.originals.rows, request.metric, _QUERIES_TO_COMPARE, request.k, seed)
    return lambda decoded: stand_ins.recall(decoded, _CHOOSING_DELTA).value


def _encoded_at(problem: Problem, level: float) -> tuple[EntropyCodec, EncodingPlan]:
    """Train the entropy codec at this level, and encode all rows at it."""
    control = problem.rate_control
    plan = control.rule.plan(level)
    return EntropyCodec.from_plan(control.codebook(level), problem.originals, plan), plan


def _candidate_at(problem: Problem, level: float) -> Candidate:
    codec, plan = _encoded_at(problem, level)
    repairer = Repairer(problem.originals, problem.survey, codec, plan)
    repairer.refine_worst(codec.code_bytes * (1 + _REPAIR_SHARE))
    repairer.refine_worst(codec.code_bytes * (1 + _WRECKED_SHARE), WRECKED)
    return repairer.candidate()


def _first_level_step(problem: Problem) -> float:
    """Return by how many levels to refine after the first failed test. Few tuning queries can be further off."""
    noise = 0.0 if problem.queries is None else _LEVELS_OF_ONE_QUERY / sqrt(len(problem.queries.tuning))
    return max(0.5, noise)


def _by_recall(problem: Problem) -> Candidates[Candidate, None]:
    """Yield ever finer steps, until the evaluator's own queries confirm the recall."""
    level, level_step = _level_for_recall(problem), _first_level_step(problem)
    while level > problem.rate_control.finest:
        yield _candidate_at(problem, level)
        if problem.search_state.passed:
            return
        level, level_step = level - level_step, 2 * level_step


def _by_eps_and_recall(problem: Problem) -> Candidates[Candidate, None]:
    """Keep eps with ever finer limits on the step, until the user's test queries confirm the recall too."""
    request = problem.request
    assert request.recall is not None
    level, level_step = floor(_level_for_recall(problem)) - 1, ceil(_first_level_step(problem))
    while level > problem.rate_control.finest:
        yield from by_eps(problem, level)
        latest = problem.search_state.latest
        if latest is None or latest.recall is None or latest.recall.low >= request.recall:
            return
        if latest.row_bytes > (request.row_bytes or np.inf):  # A finer step would only take more.
            return
        level, level_step = level - level_step, 2 * level_step


def _tuning_recall(problem: Problem) -> Callable[[Array], float]:
    """Return a function of decoded rows that predicts the low end of their interval, without the test queries."""
    rows, request, split = problem.originals.rows, problem.request, problem.queries
    if split is None:
        seed = derive_seed(request.seed, 1 << 21)
        stand_ins = StandInQueries(rows, request.metric, QUERIES_FOR_A_TARGET, request.k, seed)
        return lambda decoded: stand_ins.recall(decoded, _CHOOSING_DELTA).low
    given = GivenQueries(rows, request.metric, split.tuning, request.k)
    return lambda decoded: stream_estimate(np.resize(given.recalls(decoded), len(split.test)), LATER_DELTA).low


def _level_for_recall(problem: Problem) -> float:
    """Find the coarsest level at which a set of tuning queries reaches the recall. The evaluator has others."""
    originals, request, control = problem.originals, problem.request, problem.rate_control
    assert request.recall is not None
    tuning_recall = _tuning_recall(problem)
    # Even if they find every neighbour, a few test queries show a recall well below 1.
    perfect = 1 if problem.queries is None else stream_estimate(np.ones(len(problem.queries.test)), LATER_DELTA).low
    allowed_loss, low, high = max(perfect - request.recall, 1e-4), control.finest, control.coarsest
    level = estimate_level(control.statistics, originals.width * 2 / 8)  # Start at 2 bits a column.
    with task("Finding the step", _RECALL_TRIES) as advance, shown_on(None):
        for _ in range(_RECALL_TRIES):
            codec, plan = _encoded_at(problem, level)
            reached = tuning_recall(originals.decoded(codec, plan.parents).rows)
            low, high = (level, high) if reached >= request.recall else (low, level)
            if 0 <= reached - request.recall <= _RECALL_TOLERANCE or high - low < 0.25:
                break
            # The share of neighbours that is lost is roughly proportional to the step.
            loss = max(perfect - reached + _RECALL_TOLERANCE / 4, 1e-4)
            guess = level + float(np.clip(8 * np.log2(allowed_loss / loss), -40, 16))
            guess = min(guess, level - 1) if reached < request.recall - _RECALL_TOLERANCE else guess
            level = guess if low < guess < high else (low + high) / 2
            advance(1)
    return low if low > control.finest else level
