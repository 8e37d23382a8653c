"""Compiling a kernel and its helpers as one unit.

Numba optimises each function, and generates its machine code, together with all that it calls, so
the work is repeated at every level of nesting: minutes for the fit. Here a helper is only lowered
to LLVM's language, and the kernel that calls it links and optimises everything once.
"""

import inspect
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba.core import codegen, compiler, types
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer, infer_global
from numba.extending import lower_builtin


class _Fragment(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that is never run as it stands."""

    def add_ir_module(self, module: Any) -> None:
        # Nothing writes to the tuple behind a reference. Saying so lets loads leave their loops.
        for function in module.functions:
            for argument in function.args[2:]:
                if isinstance(getattr(argument.type, "pointee", None), ir.LiteralStructType):
                    argument.add_attribute("noalias")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Whole(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A kernel's code, with that of all its helpers."""

    def _optimize_final_module(self) -> None:
        # Private functions can lose the arguments that they do not use.
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = "internal"
        super()._optimize_final_module()


class KernelCompiler(compiler.Compiler):  # type: ignore[misc]
    """Numba's compiler, made to put a kernel in a `_Whole`."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Whole(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def register_helper(function: Callable[..., Any], *, inline: bool) -> None:
    """Let compiled code call a function, with positional arguments. Python still can, too."""
    compiled: dict[tuple[Any, ...], Any] = {}

    def compile_for(arguments: tuple[Any, ...]) -> Any:
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.error_model, flags.forceinline = False, "numpy", inline
        typing, target = cpu_target.typing_context, cpu_target.target_context
        library = _Fragment(target.codegen(), function.__qualname__)
        return compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library)

    class Template(AbstractTemplate):  # type: ignore[misc]
        """The helper's type, found by compiling it for the arguments of a call."""

        key = staticmethod(function)

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            inspect.signature(function).bind(*arguments)
            arguments = tuple(map(types.unliteral, arguments))
            if arguments not in compiled:
                compiled[arguments] = compile_for(arguments)
            return compiled[arguments].signature

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = compiled[tuple(signature.args)]
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    infer_global(function, types.Function(infer(Template)))
    lower_builtin(function, types.VarArg(types.Any))(call)
