"""Dask helpers that every layer needs. Dask itself is imported only once the user has passed a Dask object."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from lowdist.runtime.threads import spans

# Dask has no types that a checker can follow.
DaskArray: TypeAlias = Any
Delayed: TypeAlias = Any
LazyBlockInfo: TypeAlias = Any
Computed: TypeAlias = Any  # What a `Delayed` gives.

_FAN_IN = 8  # A larger one makes the tree shallower, but a worker must hold that many results at once.


def is_dask(data: object) -> bool:
    return hasattr(data, "__dask_graph__") and not isinstance(data, type) and data.__dask_graph__() is not None


def cluster_threads() -> int:
    """Return the number of threads of the running client's workers."""
    from distributed import default_client

    return max(sum(default_client().nthreads().values()), 1)


def tree_reduce(results: Sequence[Delayed], merge: Callable[[list[Computed]], Computed]) -> Computed:
    """Compute delayed results and merge them in a tree, in order, so that only the last reaches the client."""
    from dask import delayed

    while len(results) > 1:
        results = [delayed(merge)(list(results[span])) for span in spans(len(results), _FAN_IN)]
    return results[0].compute()
