"""Lists of pairs that a range search or a self-join has found."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from lowdist.runtime.memory import Array, require_memory


class Hits(NamedTuple):
    """Pairs of a query and a row, with their keys."""

    queries: Array
    positions: Array
    keys: Array

    @classmethod
    def empty(cls) -> "Hits":
        return cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))

    @classmethod
    def concatenate(cls, parts: Sequence["Hits"]) -> "Hits":
        return cls(*map(np.concatenate, zip(cls.empty(), *parts, strict=True)))

    def where(self, mask: Array) -> "Hits":
        return Hits(*(part[mask] for part in self))

    def by_query(self, count: int) -> tuple[Array, Array, Array]:
        """Return the positions and keys of all queries' sorted results in turn, and where each query's results end."""
        order = np.lexsort((self.positions, self.keys, self.queries))
        return self.positions[order], self.keys[order], np.cumsum(np.bincount(self.queries, minlength=count))


Consumer: TypeAlias = Callable[[Hits], None]


class Pairs(NamedTuple):
    """Pairs of positions with their keys: each once, sorted, with the lower position first."""

    first: Array
    second: Array
    keys: Array

    def from_both_ends(self, queries: Array) -> Hits:
        """Return each pair twice. `queries` has the positions that are queries, ascending."""
        ends = (self.first, self.second), (self.second, self.first)
        return Hits.concatenate([Hits(np.searchsorted(queries, one), other, self.keys) for one, other in ends])


def collect_pairs(join: Callable[[Consumer], None]) -> Pairs:
    """Return the pairs of a self-join as one list, or raise as soon as they could not fit in memory."""
    parts, count = [], 0

    def keep(hits: Hits) -> None:
        nonlocal count
        count += len(hits.keys)
        require_memory(100 * count, f"The first {count:,} pairs", "Take a smaller radius.")
        parts.append(hits)

    join(keep)
    one, other, keys = Hits.concatenate(parts)
    first, second = np.minimum(one, other), np.maximum(one, other)
    order = np.argsort(first << 32 | second)  # An index has at most 2**30 rows.
    return Pairs(first[order], second[order], keys[order])
