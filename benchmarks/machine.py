"""The processor, and the BLAS kernels that run on it. Importing this loads no BLAS."""

import os
import platform
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path

from llvmlite import binding
from threadpoolctl import threadpool_info

CACHE = Path(__file__).resolve().parent.parent / ".venv" / "benchmarks"

# LLVM's names for what each set of instructions needs.
_INSTRUCTIONS = {
    "AVX2": {"avx2"},
    "AVX-512": {"avx512f", "avx512cd", "avx512bw", "avx512dq", "avx512vl"},
    "AVX-512 VNNI": {"avx512vnni"},
    "AVX-VNNI": {"avxvnni"},
    "NEON": {"neon"},
    "NEON dot product": {"dotprod"},
}


@cache
def instructions() -> list[str]:
    try:
        features = {name for name, present in binding.get_host_cpu_features().items() if present}
    except RuntimeError:  # LLVM cannot ask on every platform.
        return []
    return [name for name, needs in _INSTRUCTIONS.items() if needs <= features]


def has_vnni() -> bool:
    return any("VNNI" in name for name in instructions())


def processor() -> str:
    name = platform.machine()
    with suppress(OSError, StopIteration):
        facts = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(fact for fact in facts if fact.startswith("model name")).partition(":")[2].strip()
    return f"{name} ({binding.get_host_cpu_name()}; {', '.join(instructions()) or 'vector instructions unknown'})"


def choose_blas_kernels() -> None:
    """Give every OpenBLAS the widest kernels, in this process and its children. Call it before importing NumPy.

    The old OpenBLAS inside faiss does not recognise recent processors, and would run narrower kernels than NumPy's.
    """
    if "AVX-512" in instructions():
        os.environ["OPENBLAS_CORETYPE"] = "SkylakeX"


def blas_kernels() -> list[str]:
    """A line for each BLAS library, named by the package that loads it."""
    found: dict[str, str] = {}
    for owner, module in (("NumPy", "numpy"), ("SciPy", "scipy.linalg"), ("faiss", "faiss")):
        with suppress(ImportError):
            import_module(module)
        for library in threadpool_info():
            if library["user_api"] == "blas":
                name = f"{library['internal_api']} {library['version']}"
                kernels = f"{library.get('architecture', 'unnamed')} kernels, {library['num_threads']} threads"
                found.setdefault(library["filepath"], f"{owner}'s BLAS: {name}, {kernels}")
    return list(found.values())
