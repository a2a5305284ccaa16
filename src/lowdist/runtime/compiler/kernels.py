"""How kernels are compiled: on first use, without the GIL, and cached where a folder allows it."""

import pickle
import re
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache
from hashlib import blake2b
from typing import Any, TypeAlias

import numba
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps

from lowdist.runtime.compiler.fingerprint import fingerprint
from lowdist.runtime.compiler.store import store, stored
from lowdist.runtime.notices import note

Function: TypeAlias = Callable[..., Any]  # Kernels take NumPy scalars for int and float, which Numba checks.

# Numba's settings that change the code it emits.
_SETTINGS = (
    *("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "USING_SVML"),
    *("DEBUGINFO_DEFAULT", "DEBUG_NRT", "DEBUG_JIT", "EXTEND_VARIABLE_LIFETIMES"),
)


@cache
def _say_compiling() -> None:
    note("Compiling for this processor. That takes some seconds, on the first use of each feature only.")


class _Cache(NullCache):  # type: ignore[misc]
    """Numba's own cache watches only a kernel's own file, and its index can point at other code, or stay damaged.

    No failure here may stop a run: the kernel is then compiled.
    """

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._missed: dict[Hashable, str] = {}  # Names by signature, taken before compiling, which freezes the globals.

    def _entry_name(self, signature: Hashable, context: BaseContext) -> str:
        function = self._dispatcher.py_func
        title = re.sub(r"[^\w.]", "", f"{function.__module__.removeprefix('lowdist.')}.{function.__qualname__}")
        settings = [repr(getattr(numba.config, name, None)) for name in _SETTINGS]
        target = repr((context.codegen().magic_tuple(), settings))
        variant = blake2b(f"{signature} {target}".encode(), digest_size=4).hexdigest()
        return f"{title[-80:]}-{variant}-{fingerprint(self._dispatcher, signature, target)[:32]}"

    def load_overload(self, signature: Hashable, context: BaseContext) -> CompileResult | None:
        context.refresh()
        self._missed.pop(signature, None)
        with suppress(Exception):
            name = self._entry_name(signature, context)
            for content in stored(name):
                with suppress(Exception):
                    return CompileResult._rebuild(context, *pickle.loads(content))
            self._missed[signature] = name
        _say_compiling()
        return None

    def save_overload(self, signature: Hashable, compiled: CompileResult) -> None:
        name = self._missed.pop(signature, None)
        if name and not compiled.library.has_dynamic_globals:  # Those are addresses in this process.
            with suppress(Exception):
                store(name, dumps(compiled._reduce()))


def _compile(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", **options)
    dispatcher._cache = _Cache(dispatcher)
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile with strict IEEE arithmetic, in the order written."""
    return _compile(function)


def lean_kernel(function: Function) -> Function:
    """A `kernel` that makes no array, and so counts no references: in a loop over tuples of arrays, that dominates."""
    return _compile(function, _nrt=False)


def summing_kernel(function: Function) -> Function:
    """Compile with sums in any order, so that they vectorise. NaN and infinity keep their meaning.

    Only for plain sums: the compiler may also regroup `(a - b) * c`, which would undo a careful subtraction.
    """
    return _compile(function, fastmath={"reassoc", "nsz"})


def inlined(function: Function) -> Function:
    """A helper of kernels, compiled into each caller."""
    return numba.njit(function, forceinline=True, error_model="numpy")
