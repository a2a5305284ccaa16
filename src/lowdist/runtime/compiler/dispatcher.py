"""A Numba function with two forms: a cached one that Python calls, and a bare one that is linked into other kernels."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import Any

from numba import types
from numba.core import compiler, typing
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from lowdist.runtime.compiler.cache import KernelCache
from lowdist.runtime.compiler.libraries import EntryCompiler, HelperLibrary


@contextmanager
def _no_collections() -> Iterator[None]:
    """Compiling makes millions of objects that stay alive until it ends, so looking for garbage is wasted."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Kernel(CPUDispatcher):  # type: ignore[misc]
    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        options = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        super().__init__(function, locals={}, targetoptions=options, pipeline_class=EntryCompiler)
        self._cache = KernelCache(self)
        self._helpers: dict[tuple[Any, ...], Any] = {}

    def compile(self, signature: Any) -> Any:
        with _no_collections():
            return super().compile(signature)

    def get_call_template(self, arguments: Any, keywords: Any) -> tuple[Any, ...]:
        """Numba asks this when another kernel calls this one."""
        python_signature, arguments = self._compiler.fold_argument_types(arguments, keywords)
        # Numba would compile a copy for each constant number, and for each counter's first value.
        kinds = tuple(kind if isinstance(kind, types.BooleanLiteral) else types.unliteral(kind) for kind in arguments)
        if kinds not in self._helpers:
            self._helpers[kinds] = self._compile_helper(kinds)
        name = self.py_func.__name__
        template = typing.make_concrete_template(name, key=name, signatures=[self._helpers[kinds].signature])
        return template, python_signature, arguments, {}

    def get_overload(self, kinds: Any) -> Any:
        return self._helpers[tuple(kinds)].fndesc

    def _compile_helper(self, kinds: tuple[Any, ...]) -> Any:
        flags = compiler.Flags()
        self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
        flags.no_compile = flags.no_cpython_wrapper = True
        library = HelperLibrary(self.targetctx.codegen(), self.py_func.__qualname__)
        # A sum whose order is free gets it here, once, so that every caller rounds alike.
        library.optimised_alone = "fastmath" in self.targetoptions
        with self._compiling_counter:
            compiled = compiler.compile_extra(
                self.typingctx, self.targetctx, self.py_func, kinds, None, flags, {}, library
            )
        self.targetctx.insert_user_function(compiled.fndesc, compiled.fndesc, [library])
        return compiled


def check_internals() -> None:
    """Raise if Numba lacks a private part that is called or overridden in this folder. Nothing is compiled."""
    sample = Kernel(lambda: None, {"nogil": True, "_nrt": False, "forceinline": True})
    flags = compiler.Flags()
    sample.targetdescr.options.parse_as_flags(flags, sample.targetoptions)
    needed = (
        (CPUDispatcher(sample.py_func), "_cache _compiling_counter _compiler.fold_argument_types typingctx"),
        (CPUDispatcher, "compile get_call_template get_overload"),
        (sample.targetctx, "insert_user_function"),
        (sample.targetctx.codegen(), "magic_tuple"),
        (JITCodeLibrary, "_optimize_functions _optimize_final_module _finalize_final_module _finalize_dynamic_globals"),
        (JITCodeLibrary, "add_ir_module enable_object_caching has_dynamic_globals"),
        (compiler, "compile_extra Compiler.compile_extra CompileResult._rebuild CompileResult._reduce"),
        (flags, "no_compile no_cpython_wrapper"),
        (typing, "make_concrete_template"),
        (rtsys, "initialize"),
    )
    for owner, names in needed:
        attrgetter(*names.split())(owner)
