"""Matrix products that run single-threaded BLAS on lowdist's own thread pool.

They are for loops that alternate between products and kernels. BLAS's own threads keep spinning after a product, and
would take the cores from the kernel that follows.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from lowdist.runtime.memory import Array, aligned_zeros
from lowdist.runtime.threads import parallel_map, spans

_MIN_WORK_PER_TASK = 1 << 23  # In multiplications. Less is not worth waking a thread for.
_MAX_TASKS = 16


class _ThreadLimit:
    """BLAS's thread limit is global, so the first thread to enter sets it and the last to leave restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.count = 0
        self.restore: Callable[[], None] = lambda: None


_limit = _ThreadLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_limit, "lock", threading.Lock()))


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _release_control() -> None:
    """Since 3.8, threadpoolctl ignores all threads but the one that set a limit, until that one leaves a block."""
    with _no_libraries().limit(limits=None):
        pass


@cache
def _no_libraries() -> ThreadpoolController:
    return _controller().select(user_api=[])


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    with _limit.lock:
        if _limit.count == 0:
            _limit.restore = _controller().limit(limits=1, user_api="blas").restore_original_limits
            _release_control()
        _limit.count += 1
    try:
        yield
    finally:
        with _limit.lock:
            _limit.count -= 1
            if _limit.count == 0:
                _limit.restore()
                _release_control()


def _row_blocks(rows: Array, columns: int) -> list[slice]:
    """Split the rows by their shape alone, so that rounding does not depend on the number of threads."""
    tasks = max(1, min(rows.size * columns // _MIN_WORK_PER_TASK, len(rows) // 256, _MAX_TASKS) // 2 * 2)
    return spans(len(rows), -(-len(rows) // tasks))


def product(rows: Array, matrix: Array, out: Array | None = None) -> Array:
    """Return `rows @ matrix`."""
    target = aligned_zeros((len(rows), matrix.shape[1]), rows.dtype) if out is None else out
    with single_threaded_blas():
        parallel_map(lambda span: np.matmul(rows[span], matrix, out=target[span]), _row_blocks(rows, matrix.shape[1]))
    return target


def transposed_product(rows: Array, others: Array) -> Array:
    """Return `rows.T @ others`."""
    with single_threaded_blas():
        total, *parts = parallel_map(lambda span: rows[span].T @ others[span], _row_blocks(rows, others.shape[1]))
    for part in parts:
        total += part
    return total
