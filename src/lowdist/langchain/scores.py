"""Relevance scores, and the choice of varied results by maximal marginal relevance."""

import math
from collections.abc import Callable

import numpy as np

from lowdist.runtime.memory import Array

# From a distance to a score in [0, 1]. That of cosine is LangChain's usual one, so thresholds from other stores hold.
RELEVANCE: dict[str, Callable[[float], float]] = {
    "cosine": lambda distance: min(max(1 - distance, 0.0), 1.0),
    "euclidean": lambda distance: 1 / (1 + max(distance, 0.0)),
    "dot": lambda distance: (1 - math.tanh(distance / 2)) / 2,  # The logistic function, in a form that cannot overflow.
}


def _unit(vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def max_marginal_relevance(query: Array, vectors: Array, k: int, weight: float) -> list[int]:
    """Choose rows one by one, weighing similarity to the query against that to the rows chosen so far."""
    vectors = _unit(vectors)
    similarity, redundancy = vectors @ _unit(query), np.full(len(vectors), -np.inf)
    chosen = [int(similarity.argmax())]
    while len(chosen) < min(k, len(vectors)):
        redundancy = np.maximum(redundancy, vectors @ vectors[chosen[-1]])
        scores = weight * similarity - (1 - weight) * redundancy
        scores[chosen] = -np.inf
        chosen.append(int(scores.argmax()))
    return chosen
