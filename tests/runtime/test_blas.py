"""The limit on BLAS's threads ends with the work, whichever thread is the last to finish."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np  # noqa: F401  It loads a BLAS.
import pytest

from lowdist.runtime.blas import _controller, single_threaded_blas


def blas_threads():
    return [library["num_threads"] for library in _controller().select(user_api="blas").info()]


def test_another_thread_may_lift_the_limit():
    if max(before := blas_threads(), default=1) == 1:
        pytest.skip("BLAS has one thread anyway.")
    first, second = single_threaded_blas(), single_threaded_blas()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert set(blas_threads()) == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert blas_threads() == before
        with single_threaded_blas():
            assert set(blas_threads()) == {1}
    assert blas_threads() == before
