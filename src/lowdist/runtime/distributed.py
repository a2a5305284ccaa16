"""The little that every layer needs to know about Dask, which is imported only if the user has."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from lowdist.runtime.threads import spans

# Dask has no types that a checker can follow.
LazyArray: TypeAlias = Any
Delayed: TypeAlias = Any

_FAN_IN = 8


def is_lazy(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and not isinstance(data, type) and data.__dask_graph__() is not None


def merged_on_workers(results: Sequence[Any], merge: Callable[[list[Any]], Any]) -> Any:
    """Compute delayed results and merge them in a tree, in order, so that only the last reaches the client."""
    from dask import delayed

    while len(results) > 1:
        results = [delayed(merge)(list(results[span])) for span in spans(len(results), _FAN_IN)]
    return results[0].compute()
