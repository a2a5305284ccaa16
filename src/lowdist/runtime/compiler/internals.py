"""Whether the private parts of Numba may be used. If not, kernels are compiled by plain `numba.njit`."""

import os
from typing import Any

import numba

# Add a version only after `make test` has passed with it listed here.
TESTED_VERSIONS = ("0.61.0", "0.68.1")


def _kernel_class() -> Any:
    if os.environ.get("LOWDIST_PLAIN_NUMBA", "") not in ("", "0") or numba.__version__ not in TESTED_VERSIONS:
        return None
    try:
        from lowdist.runtime.compiler.dispatcher import Kernel, check_internals

        check_internals()
    except Exception:  # A patched or repackaged Numba can fail in any way.
        return None
    return Kernel


KERNEL_CLASS = _kernel_class()
USES_INTERNALS = KERNEL_CLASS is not None
