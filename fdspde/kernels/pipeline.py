"""Numba's compiler, less the work whose result no kernel ever runs.

Numba optimises every function and emits machine code for it, even one that is only ever inlined,
and spends as much care on the wrapper that unpacks Python's arguments as on the kernel itself.
The classes here skip that work. They override private methods of Numba's, so they are used only up
to the newest Numba that was tested. Without them, kernels give the same results but compile slower.
"""

import gc
from collections.abc import Callable

import numba
from llvmlite import binding, ir
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.dispatcher import Dispatcher

from .notice import announce_compilation

# Raise this version once CI has passed with the classes below on a newer one.
_TESTED = (numba.version_info.major, numba.version_info.minor) <= (0, 68)

# How the mangled name of a wrapper for calls from Python starts.
_WRAPPER_PREFIX = "_ZN7cpython"


class _KernelLibrary(JITCodeLibrary):
    """The code of a kernel, whose wrapper is not optimised."""

    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions:
            if function.name.startswith(_WRAPPER_PREFIX):
                function.attributes.add("noinline")  # which LLVM requires beside optnone
                function.attributes.add("optnone")
        super().add_ir_module(module)


class _InlinedLibrary(JITCodeLibrary):
    """The code of an inlined function, which is simplified here and finished in its callers."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # Callers link a copy that is taken here. LLVM emits nothing for what is marked below.
        self._finalized = True
        self._get_module_for_linking()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = binding.Linkage.available_externally
        super()._finalize_final_module()


class KernelCompiler(Compiler):
    """Compiles a kernel. Numba calls it only for one that is not in the disk cache."""

    library_class: type[JITCodeLibrary] = _KernelLibrary

    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        announce_compilation()
        if not _TESTED:
            return super().compile_extra(function)
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__name__)
        self.state.library.enable_object_caching()
        # The compiler makes millions of objects, and searching them for garbage as they come
        # would take an eighth of its time.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class InlinedCompiler(KernelCompiler):
    """Compiles a function that only kernels call."""

    library_class = _InlinedLibrary


def share_among_constants(dispatcher: Dispatcher) -> Dispatcher:
    """Have an inlined function compiled once for each type, and not for each constant passed to it.

    LLVM still sees the constants, when it inlines the function.
    """
    if _TESTED and isinstance(dispatcher, Dispatcher):  # under NUMBA_DISABLE_JIT it is none
        template = dispatcher.get_call_template
        dispatcher.get_call_template = lambda args, kws: template(  # type: ignore[method-assign]
            tuple(map(types.unliteral, args)),
            {name: types.unliteral(kind) for name, kind in dict(kws).items()},
        )
    return dispatcher
