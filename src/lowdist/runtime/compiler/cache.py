"""Finding a kernel's machine code on disk, and leaving it there."""

import pickle
from collections.abc import Hashable
from contextlib import suppress

from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from lowdist.runtime.compiler.fingerprint import entry_name
from lowdist.runtime.compiler.store import say_compiling, store, stored
from lowdist.runtime.compiler.target import code_settings


class KernelCache(NullCache):  # type: ignore[misc]
    """Numba's own cache watches only a kernel's own file, and its index can point at other code, or stay damaged.

    No failure here may stop a run: the kernel is then compiled.
    """

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._missed: dict[Hashable, str] = {}  # Names by signature, taken before compiling, which freezes the globals.

    def load_overload(self, signature: Hashable, context: BaseContext) -> CompileResult | None:
        rtsys.initialize(context)  # Machine code needs only this, of all that Numba loads in order to compile.
        self._missed.pop(signature, None)
        with suppress(Exception):
            name = entry_name(self._dispatcher, signature, repr((context.codegen().magic_tuple(), code_settings())))
            for content in stored(name):
                with suppress(Exception):
                    return CompileResult._rebuild(context, *pickle.loads(content))
            self._missed[signature] = name
        say_compiling()
        return None

    def save_overload(self, signature: Hashable, compiled: CompileResult) -> None:
        name = self._missed.pop(signature, None)
        if name and not compiled.library.has_dynamic_globals:  # Those are addresses in this process.
            with suppress(Exception):
                store(name, dumps(compiled._reduce()))
