"""The door of `advise`, and the loop that tries each way."""

import contextlib
from dataclasses import replace

from lowdist.advice.advice import Advice
from lowdist.advice.choice import choices, compared
from lowdist.advice.commands import Source
from lowdist.advice.measuring import Yardstick
from lowdist.advice.own_ways import own_ways
from lowdist.advice.sample import drawn_sample
from lowdist.advice.usual_ways import usual_ways
from lowdist.api.sides import DISTANCES
from lowdist.neighbors.index import euclidean_points
from lowdist.runtime.errors import LowdistError
from lowdist.runtime.options import as_seed, fraction, one_of, whole
from lowdist.runtime.progress import shown_on, task
from lowdist.spaces.points import PointsInput


def advise(
    points: PointsInput, *, k: int = 10, distance: str = "euclidean", seed: int = 0, recall: float = 0.9
) -> Advice:
    """Try the ways of shrinking these rows, and compare their bytes, their recall at `k` and their worst pair."""
    return advice_on(points, Source(), k, distance, seed, recall)


def advice_on(points: PointsInput, source: Source, k: int, distance: str, seed: int, recall: float) -> Advice:
    k, distance, seed = whole("k", k), one_of("distance", distance, DISTANCES), as_seed(seed)
    recall = fraction("recall", recall)
    sample = drawn_sample(euclidean_points(points, "advise"), k, distance, seed)
    ways, options = [*own_ways(sample, recall), *usual_ways(sample)], []
    with task("Trying ways to shrink the rows", len(ways)) as advance, shown_on(None):
        yardstick = Yardstick(sample)
        for way in ways:
            with contextlib.suppress(LowdistError):
                options.append(replace(yardstick.measured(way, way.apply()), command=source.command(way.arguments)))
            advance(1)
    options = compared(options)
    return Advice(tuple(options), choices(options, recall, sample.count))
