"""What a lowdist command can do. Each is tried by the very call that the advice prints."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from lowdist.advice.option import Call, Shrunk, Way
from lowdist.advice.sample import Sample
from lowdist.api.compress import compress
from lowdist.runtime.errors import InputError

_EPS = (0.1, 0.2)
_BITS = (4, 1)  # A number. Two are about what the usual recall takes.
_FEWEST_BYTES = 4
_WIDEST_COMPRESSED = 8192


def compress_ways(sample: Sample, recall: float) -> Iterator[Way]:
    budgets = [size for bits in _BITS if _FEWEST_BYTES <= (size := sample.width * bits // 8) < sample.row_bytes]
    for name, value in (*(("eps", eps) for eps in _EPS), ("recall", recall), *(("row_bytes", n) for n in budgets)):
        call = Call("compress", {name: value} | _settings(sample))
        title, family = f"compress {name.replace('_', ' ')} {value}", "compress by eps" if name == "eps" else "compress"
        yield Way(title, family, partial(_compressed, sample, call.options), None, call)


def _settings(sample: Sample) -> dict[str, Any]:
    """Those that differ from the defaults."""
    settings = ("distance", sample.distance, "euclidean"), ("k", sample.k, 10), ("seed", sample.seed, 0)
    return {name: value for name, value, default in settings if value != default}


def _compressed(sample: Sample, request: dict[str, Any]) -> Shrunk:
    """Where the sample is all there is, the bytes and eps are those of the command itself."""
    if not sample.can_be_dense or sample.width > _WIDEST_COMPRESSED:
        raise InputError("The rows are too wide to try it quickly. Reduce them first.")
    if sample.largest > float(np.finfo(np.float32).max):
        raise InputError("Some numbers are beyond the range of float32. Scale the data down.")
    result = searched = compress(sample.given[: sample.stored], **request)
    if sample.is_whole:
        result = compress(sample.given[np.argsort(sample.positions)], **request)
    assert result.certificate is not None
    shared = result.nbytes - round(result.row_bytes * len(result))
    return Shrunk(searched.decode(), sample.dense[sample.stored :], result.row_bytes, shared, result.certificate.eps)
