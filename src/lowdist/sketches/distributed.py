"""Sketches of Dask collections: one for each partition, added up in a tree."""

from typing import Any, TypeVar

from lowdist.runtime.distributed import is_lazy, merged_on_workers
from lowdist.runtime.errors import InputError
from lowdist.runtime.threads import on_this_thread

AnySketch = TypeVar("AnySketch")


def sketch_of_partitions(empty: AnySketch, keys: Any, weights: Any) -> AnySketch:
    from dask import delayed

    if getattr(keys, "ndim", 1) != 1:
        raise InputError("keys must be one column: a one-dimensional Dask array, a series or a bag.")
    parts = list(keys.to_delayed())
    if is_lazy(weights):
        weight_parts = list(
            (
                weights.rechunk(keys.chunks) if hasattr(keys, "chunks") and hasattr(weights, "chunks") else weights
            ).to_delayed()
        )
        if len(weight_parts) != len(parts):
            raise InputError(
                f"keys has {len(parts):,} partitions and weights {len(weight_parts):,}. Give both the same."
            )
    elif hasattr(weights, "__iter__"):
        raise InputError("With keys in a Dask collection, weights must be one too, or a single number.")
    else:
        weight_parts = [weights] * len(parts)
    shared = delayed(empty, traverse=False)
    return merged_on_workers([delayed(_sketched)(shared, *pair) for pair in zip(parts, weight_parts, strict=True)], sum)


def _sketched(empty: Any, keys: Any, weights: Any) -> Any:
    sketch = empty + empty
    with on_this_thread():
        sketch.update(keys, weights)
    return sketch
