"""The private parts of Numba and uproot that we build on. tests/test_borrowed.py runs each."""

import pkgutil
from functools import cache
from importlib import import_module

from qfactor_cli.errors import QFactorError

HOOKS = {
    "numba": (
        "numba.core.caching:FunctionCache._load_overload",
        "numba.core.caching:FunctionCache.flush",
        "numba.core.codegen:JITCodeLibrary._finalized",
        "numba.core.codegen:JITCodeLibrary._optimize_final_module",
        "numba.core.codegen:JITCodeLibrary._optimize_functions",
        "numba.core.codegen:JITCodeLibrary.add_ir_module",
        "numba.core.codegen:JITCodeLibrary.add_linking_library",
        "numba.core.codegen:JITCodeLibrary.finalize",
        "numba.core.compiler:Compiler.compile_extra",
        "numba.core.compiler:compile_extra",
        "numba.core.cgutils:_StructProxy._getvalue",
        "numba.core.cpu:CPUTargetOptions._nrt",
        "numba.core.dispatcher:Dispatcher._compilation_chain_init_hook",
        "numba.cpython.unsafe.tuple:tuple_setitem",
    ),
    "uproot": ("uproot.writing._cascadetree:Tree._build_out",),
}


@cache
def require_hooks(package: str) -> None:
    """Raise an error if the installed package lacks one of the private parts that we use."""
    for hook in HOOKS[package]:
        try:
            pkgutil.resolve_name(hook)
        except (AttributeError, ModuleNotFoundError):
            raise lacking(package, hook) from None


def lacking(package: str, hook: str) -> QFactorError:
    """Return the error that says that this package lacks `hook`, one of its private parts."""
    return QFactorError(
        f"{package} {import_module(package).__version__} lacks {hook.replace(':', '.')}, which "
        f"qfactor needs. Upgrade qfactor, or install an earlier {package}."
    )
