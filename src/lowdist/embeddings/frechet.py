"""Fréchet's embedding: every metric of n points fits linf in n dimensions, exactly."""

import numpy as np

from lowdist.choosing.chooser import Offers
from lowdist.embeddings.problem import EXACT, Candidate, Problem
from lowdist.embeddings.set_distances import from_sets
from lowdist.rulers.sets import Sets


def frechet(problem: Problem) -> Offers[Candidate, None]:
    """Each point's distances to all the points."""
    problem.require_norm("frechet", "linf")
    yield from_sets(problem, "frechet", Sets.singles(np.arange(len(problem.space))), EXACT)
