"""`Neighbors`: what a search returns."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from lowdist.inputs.types import Labels
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import html_table

PerQuery: TypeAlias = Any  # An array or a list of arrays, by the call that made it; a union would burden every caller.


@dataclass(frozen=True, eq=False)
class Neighbors:
    """The result of a search: the nearest row comes first, and equal distances are ordered by position.

    From `search`, each field is an array with a row for each query. From `within`, it is a list with an array for each
    query. If the query was a single vector, each field is just that query's array.

    Attributes
    ----------
    indices : numpy.ndarray or list of numpy.ndarray
        The positions of the rows that were found, counted from 0 in the order in which rows were added.
    distances : numpy.ndarray or list of numpy.ndarray
        Their distances from the query, in float64: Euclidean (not squared), 1 - cosine, minus the dot product, a count
        of bits, 1 - Tanimoto similarity, or kilometres.
    labels : numpy.ndarray or list of numpy.ndarray
        Their labels, or their positions if the rows have no labels.

    Examples
    --------
    >>> import lowdist
    >>> cities = lowdist.Points([[0, 0], [3, 4], [6, 8]], labels=["Ayr", "Bath", "Cork"])
    >>> found = lowdist.Index(cities).search([6, 8], k=2)
    >>> found.indices.tolist(), found.distances.tolist(), found.labels.tolist()
    ([2, 1], [0.0, 5.0], ['Cork', 'Bath'])
    """

    indices: PerQuery
    distances: PerQuery
    labels: PerQuery

    def _repr_html_(self) -> str:
        single = isinstance(self.indices, np.ndarray) and self.indices.ndim == 1
        rows = (
            [(self.labels, self.distances)] if single else list(zip(self.labels[:10], self.distances[:10], strict=True))
        )
        nearest = [
            ", ".join(f"{label} ({distance:.4g})" for label, distance in zip(labels[:5], distances[:5], strict=True))
            for labels, distances in rows
        ]
        return html_table("Neighbors (the first few)", [(f"query {at}", text) for at, text in enumerate(nearest)])


def label_array(labels: Labels) -> Array:
    """Return labels in an array that positions can index. Unlike `np.array`, this keeps tuples whole."""
    return np.fromiter(labels, object, len(labels))
