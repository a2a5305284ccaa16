"""The map of a candidate that brought none."""

from math import inf

from lowdist.certificates.certificate import Certificate
from lowdist.embeddings.placing.placing_map import PlacingMap
from lowdist.embeddings.placing.search import Goal
from lowdist.embeddings.problem import EXACT, Candidate, Problem


def placing_map(problem: Problem, candidate: Candidate, certificate: Certificate | None) -> PlacingMap:
    is_exact = candidate.theorem == EXACT
    low, high = (1.0, 1.0) if is_exact else (0.0, inf)
    if certificate and certificate.contraction > 0 and 0 < certificate.expansion < inf:
        high = float(certificate.expansion)
        low = min(1 / float(certificate.contraction), high)
    goal = Goal(low, high, is_exact, candidate.method == "stress")
    return PlacingMap.of(candidate.coords, problem.space.labels, problem.norm, goal)
