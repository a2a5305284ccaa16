"""Finding a kernel's machine code on disk, and leaving it there."""

import pickle
import re
from collections.abc import Hashable
from contextlib import suppress
from functools import cache
from hashlib import blake2b

import numba
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from lowdist.runtime.compiler.fingerprint import fingerprint
from lowdist.runtime.compiler.store import store, stored
from lowdist.runtime.notices import note

# Numba's settings that change the code it emits.
_SETTINGS = (
    *("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "USING_SVML"),
    *("DEBUGINFO_DEFAULT", "DEBUG_NRT", "DEBUG_JIT", "EXTEND_VARIABLE_LIFETIMES"),
)


@cache
def _say_compiling() -> None:
    note("Compiling for this processor. That takes some seconds, on the first use of each feature only.")


class KernelCache(NullCache):  # type: ignore[misc]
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
        rtsys.initialize(context)  # Machine code needs only this, of all that Numba loads in order to compile.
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
