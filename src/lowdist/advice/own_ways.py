"""What a lowdist command can do: rounding and `compress`."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from lowdist.advice.option import Shrunk, Way
from lowdist.advice.sample import Sample
from lowdist.api.compress import compress

KEPT_EPS = (0.1, 0.2)
_BITS = (4, 2, 1)  # A number.


def own_ways(sample: Sample, recall: float) -> Iterator[Way]:
    if sample.can_be_dense:
        budgets = [size for bits in _BITS if 4 <= (size := sample.width * bits // 8) < sample.row_bytes]
        requests = [("eps", eps) for eps in KEPT_EPS] + [("recall", recall)] + [("row_bytes", size) for size in budgets]
        for name, value in requests:
            request = {name: value}
            apply = partial(_compressed, sample, request)
            family = "compress --eps" if name == "eps" else "compress"
            yield Way(
                " ".join(("compress", *_flags(request))), family, apply, False, _arguments("compress", sample, request)
            )


def _flags(request: dict[str, Any]) -> Iterator[str]:
    for name, value in request.items():
        yield from ("-k" if name == "k" else f"--{name.replace('_', '-')}", str(value))


def _common(sample: Sample) -> dict[str, Any]:
    """Those that differ from the defaults."""
    settings = ("distance", sample.distance, "euclidean"), ("k", sample.k, 10), ("seed", sample.seed, 0)
    return {name: value for name, value, default in settings if value != default}


def _arguments(command: str, sample: Sample, request: dict[str, Any]) -> tuple[str, ...]:
    return command, *_flags(request | _common(sample))


def _compressed(sample: Sample, request: dict[str, Any]) -> Shrunk:
    """Where the sample is all there is, the bytes and eps are those of the command itself."""
    request = request | _common(sample)
    result = searched = compress(sample.given[: sample.stored], **request)
    if sample.is_whole:
        result = compress(sample.given[np.argsort(sample.positions)], **request)
    assert result.certificate is not None
    shared = result.nbytes - round(result.row_bytes * len(result))
    return Shrunk(searched.decode(), sample.dense[sample.stored :], result.row_bytes, shared, result.certificate.eps)
