"""`reduce` on the user's own queries: the first 1,000 headwords are given, and the other 1,000 judge the result."""

from collections.abc import Iterator

import numpy as np
import real_data
from harness import Result, timed

from lowdist import Embedding, reduce


def _recalls(rows: np.ndarray, queries: np.ndarray, result: Embedding) -> np.ndarray:
    """Return each query's recall at 10, by brute force. For cosines, both sides have length 1."""
    old, new = (
        np.argpartition(np.einsum("ij,ij->i", stored, stored) - 2 * asked @ stored.T, 10)[:, :10]
        for asked, stored in ((queries, rows), (result.map.transform(queries), result.coords))
    )
    return np.asarray((old[:, :, None] == new[:, None]).any(axis=2).mean(axis=1))


def _data() -> tuple[np.ndarray, ...]:
    return real_data.split(real_data.sentences()).rows, *np.split(real_data.headwords(), 2)


def to_a_recall() -> Iterator[Result]:
    rows, given, others = _data()
    for distance in ("euclidean", "cosine"):
        seconds, result = timed(lambda: reduce(rows, recall=0.8, queries=given, distance=distance))  # noqa: B023
        plain = reduce(rows, recall=0.8, distance=distance)
        recalls = _recalls(rows, others, result)
        error = recalls.std() / len(recalls) ** 0.5
        yield Result(
            f"Sentences to recall 0.8 for headwords, {distance}",
            f"recall {recalls.mean():.3f} in {result.dim} dimensions",
            "0.8, less two standard errors",
            recalls.mean() >= 0.8 - 2 * error,
        ).with_notes(
            "printed {:.3f} ({:.3f} to {:.3f})".format(*result.recall),
            f"{seconds:.0f} s",
            f"without queries {_recalls(rows, others, plain).mean():.3f} in {plain.dim}",
        )


def gain() -> Iterator[Result]:
    rows, given, others = _data()
    for distance in ("euclidean", "cosine"):
        for dim in (64, 128):
            options = {"dim": dim, "distance": distance, "method": "neighbors", "max_pairs": 0}
            plain, fitted = (_recalls(rows, others, reduce(rows, queries=own, **options)) for own in (None, given))
            gains = fitted - plain
            yield Result(
                f"Sentences in {dim} dimensions for headwords, {distance}",
                f"recall {fitted.mean():.3f}",
                "that without queries",
                gains.mean() >= 0,
                f"without {plain.mean():.3f}; gain {gains.mean():+.3f}, standard error "
                f"{gains.std() / len(gains) ** 0.5:.3f}",
            )
