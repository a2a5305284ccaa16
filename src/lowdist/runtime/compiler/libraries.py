"""LLVM modules that do less than Numba's, which optimises every helper and wrapper and makes machine code of each."""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Library(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """Numba would set up a pass manager for each mere declaration too."""
        super()._optimize_functions(_Definitions(module))


class _Definitions:
    def __init__(self, module: Any) -> None:
        vars(self).update(module=module, functions=[f for f in module.functions if not f.is_declaration])

    def __getattr__(self, name: str) -> Any:
        return getattr(self.module, name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self.module, name, value)


class HelperLibrary(_Library):
    """Code that is only ever linked into kernels, and becomes machine code with them."""

    optimised_alone = False

    def _optimize_final_module(self) -> None:
        if self.optimised_alone:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _EntryLibrary(_Library):
    def add_ir_module(self, module: Any) -> None:
        """The wrapper that unpacks Python's arguments runs once a call, and is often longer than the kernel."""
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)


class EntryCompiler(Compiler):  # type: ignore[misc]
    """Compiles a kernel that Python calls."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _EntryLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)
