"""The processor and the settings that kernels are compiled for."""

import ctypes
import platform
import sys
from contextlib import suppress

import llvmlite.binding
import numba

# Numba's settings that change the code it emits.
_SETTINGS = (
    *("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "USING_SVML"),
    *("DEBUGINFO_DEFAULT", "DEBUG_NRT", "DEBUG_JIT", "EXTEND_VARIABLE_LIFETIMES"),
)
_AT_HWCAP, _HWCAP_ASIMDDP = 16, 1 << 20  # From Linux's headers.


def code_settings() -> list[str]:
    return [repr(getattr(numba.config, name, None)) for name in _SETTINGS]


def configured_processor() -> tuple[str, str]:
    """The name and the features, such as "+avx2,-avx512f", that Numba's documented settings lead to."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    if features is None:
        features = ""
        with suppress(RuntimeError):  # LLVM cannot list them on every system.
            listed = llvmlite.binding.get_host_cpu_features().flatten().split(",")
            features = ",".join(flag for flag in listed if numba.config.ENABLE_AVX or not flag.startswith("+avx"))
    return name or llvmlite.binding.get_host_cpu_name(), features


def unlisted_features() -> frozenset[str]:
    """What this processor has and LLVM does not list. Empty if the user has named a processor or its features."""
    is_named = numba.config.CPU_NAME is not None or numba.config.CPU_FEATURES is not None
    if is_named or sys.platform != "linux" or platform.machine() != "aarch64":
        return frozenset()
    return frozenset({"dotprod"} if _hardware_capabilities() & _HWCAP_ASIMDDP else ())


def _hardware_capabilities() -> int:
    """Not from /proc/cpuinfo, which a sandbox may hide, and which describes the host under qemu-user."""
    try:
        getauxval = ctypes.CDLL(None).getauxval
    except (OSError, AttributeError):
        return 0
    getauxval.argtypes, getauxval.restype = [ctypes.c_ulong], ctypes.c_ulong
    return getauxval(_AT_HWCAP)
