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

# Numba's passes for closures and for arithmetic on whole arrays, which kernels do not have.
NEEDLESS = ("inline_closure_likes", "inline_overloads", "nopython_rewrites")


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """What the code of helpers and of kernels have in common."""

    def add_ir_module(self, module: Any) -> None:
        # LLVM would unroll loops of unknown length eightfold. Ours are short or already work on
        # vectors, so that gains nothing, and the longer code takes half as long again to compile.
        hint = module.add_metadata(["any loop"])
        hint.operands = (
            hint,
            module.add_metadata(["llvm.loop.unroll.runtime.disable"]),
            module.add_metadata(["llvm.loop.interleave.count", ir.IntType(32)(1)]),
        )
        for function in module.functions:
            earlier = set()
            for block in function.blocks:
                earlier.add(id(block))
                if not earlier.isdisjoint(map(id, block.terminator.operands)):
                    block.terminator.set_metadata("llvm.loop", hint)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        # Only what makes the code shorter to link. The kernel's optimisation does the rest.
        if binding.llvm_version_info < (20,):
            super()._optimize_functions(module)
            return
        module.data_layout = str(self.codegen.target_data)
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        options = binding.create_pipeline_tuning_options()
        passes.run(module, binding.create_pass_builder(self.codegen._tm, options))

    def add_linking_library(self, library: Any) -> None:
        # The linker drops a function that nothing calls yet, so callers must come first.
        needed = [
            library,
            *(library._linking_libraries if isinstance(library, _HelperLibrary) else ()),
        ]
        libraries = self._linking_libraries
        libraries[:] = [other for other in libraries if other not in needed]
        for other in needed:
            super().add_linking_library(other)


class _HelperLibrary(_Library):
    """A helper's code, which only runs once it is linked into a kernel."""

    def add_ir_module(self, module: Any) -> None:
        # Nothing writes to the tuple behind a reference. Saying so lets loads leave their loops.
        for function in module.functions:
            for argument in function.args[2:]:
                if isinstance(getattr(argument.type, "pointee", None), ir.LiteralStructType):
                    argument.add_attribute("noalias")
        super().add_ir_module(module)

    def finalize(self) -> None:
        self._finalized = True


class _KernelLibrary(_Library):
    """A kernel's code, with that of all its helpers."""

    def add_ir_module(self, module: Any) -> None:
        # The wrapper that unpacks Python's arguments is long, and runs once for many events.
        for function in module.functions:
            if function.blocks and function.name.startswith("_ZN7cpython"):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        # Private functions can lose the arguments that they do not use.
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = "internal"
        super()._optimize_final_module()


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    """Numba's compiler, without the passes that would find nothing to do in our code."""

    def define_pipelines(self) -> Any:
        [pipeline] = super().define_pipelines()
        pipeline.passes[:] = [step for step in pipeline.passes if step[0].name() not in NEEDLESS]
        pipeline.finalize()
        return [pipeline]


class KernelCompiler(_Compiler):
    """Numba's compiler, made to put a kernel in a `_KernelLibrary`."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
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
        library = _HelperLibrary(target.codegen(), function.__qualname__)
        given: Any = typing, target, function, arguments, None, flags, {}, library
        return compiler.compile_extra(*given, pipeline_class=_Compiler)

    class HelperTemplate(AbstractTemplate):  # type: ignore[misc]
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

    infer_global(function, types.Function(infer(HelperTemplate)))
    lower_builtin(function, types.VarArg(types.Any))(call)
