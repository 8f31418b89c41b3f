"""numba's compiler, without the work that a kernel has no use for.

Left to itself, numba treats every helper as a function that Python may call: it wraps it, optimises
it three times and makes machine code of it, once for each constant that it is called with. Here a
helper stays unoptimised LLVM code until it has been inlined, and a kernel is optimised as a whole.
"""

import gc
from typing import Any

from numba.core import codegen, compiler, registry
from numba.core.types.misc import unliteral

from amr_policy._support.kernel_cache import KernelCache


class _LeanCode(codegen.JITCodeLibrary):
    """numba's first two rounds only prepare the removal of reference counts, and here are none."""

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        passes = self._codegen._module_pass_manager()
        if isinstance(passes, tuple):  # with their builder, since numba 0.62
            passes[0].run(self._final_module, passes[1])
        else:
            passes.run(self._final_module)


class _HelperCode(_LeanCode):
    def finalize(self) -> None:
        for library in dict.fromkeys(self._linking_libraries):
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)
        self._finalized = True


class _KernelPipeline(compiler.Compiler):
    def code(self) -> Any:
        return codegen.JITCodeLibrary if self.state.flags.nrt else _LeanCode

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.code()(self.state.targetctx.codegen(), function.__name__)
        self.state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()  # the compiler makes millions of objects, and little garbage
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _HelperPipeline(_KernelPipeline):
    def code(self) -> Any:
        return _HelperCode

    def compile_extra(self, function: Any) -> Any:
        self.state.flags.no_compile = True
        result, key = super().compile_extra(function), object()
        result.target_context.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)  # which is how callers find it


class Kernel(registry.CPUDispatcher):
    """Compiled on first use, unless a `KernelCache` has it."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        options = options | {"nopython": True, "no_cfunc_wrapper": True}
        super().__init__(function, {}, options, pipeline_class=_KernelPipeline)
        self._cache = KernelCache(self)


class Helper(registry.CPUDispatcher):
    """Inlined into kernels. A call from Python runs it as Python."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        options = options | {"nopython": True, "forceinline": True, "_nrt": False}
        options |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": True}
        super().__init__(function, {}, options, pipeline_class=_HelperPipeline)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.py_func(*arguments, **keywords)

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """One version serves all constants, since LLVM folds them after inlining."""
        return super().get_call_template(tuple(map(unliteral, arguments)), keywords)
