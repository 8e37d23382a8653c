"""Numba's options, in one place.

Kernels allocate nothing: their callers pass scratch arrays. That lets us turn off reference
counting, which would cost an atomic operation for each array in each call.
"""

import logging
import multiprocessing
import os
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from qfactor_cli.compiled.cache import cache_folder
from qfactor_cli.compiled.linking import KernelCompiler, register_helper

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@cache
def _announce_compiling() -> None:
    logging.getLogger("qfactor").info("Compiling for this CPU; later runs reuse the result.")


class _Cache(FunctionCache):  # type: ignore[misc]
    """A cache whose faults, such as a full disk or a damaged file, cost time and nothing else."""

    compiler: BaseProcess | None = None
    """A process that is filling this cache."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        if self.compiler:
            self.compiler.join()
            self.compiler = None
        with suppress(Exception):
            # Numba's own method first imports all it could need to compile, and with that
            # scipy.linalg: half a second. Kernels that do not allocate need none of it to run.
            if (compiled := self._load_overload(signature, context)) is not None:
                return compiled
        _announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            # Drops a damaged index. Nothing else is lost, as a kernel has only one signature.
            self.flush()
            super().save_overload(signature, compiled)


def kernel(function: F) -> F:
    """Compile a function that Python calls, always with the same types, and keep it on disk."""
    dispatcher = numba.njit(nogil=True, pipeline_class=KernelCompiler, **_OPTIONS)(function)
    # Kernels take no types from other packages, whose Numba plug-ins are slow to import.
    dispatcher._compilation_chain_init_hook = lambda: None
    # Numba reads the folder as the cache is made; other code in this process keeps its own.
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
    try:
        dispatcher._cache = _Cache(function)
    finally:
        numba.config.CACHE_DIR = theirs
    return cast(F, dispatcher)


def compile_elsewhere(function: Any, call: Callable[[], None]) -> None:
    """Make a forked process `call` a kernel, unless that is cached. This process can meanwhile
    compile others, and waits only when it needs this one."""
    kernels = function._cache
    if kernels.compiler or any(Path(kernels.cache_path).glob(f"*.{function.__name__}-*.nbi")):
        return

    def compile_quietly() -> None:
        # Whatever goes wrong here, the parent meets it again and can explain it.
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_DFL)
        for stream in range(3):
            os.dup2(os.open(os.devnull, os.O_RDWR), stream)
        logging.disable()
        with suppress(Exception):
            call()
        os._exit(0)

    _announce_compiling()
    process = multiprocessing.get_context("fork").Process(target=compile_quietly, daemon=True)
    with suppress(OSError, AssertionError), warnings.catch_warnings(action="ignore"):
        process.start()
        kernels.compiler = process


def helper(function: F) -> F:
    """Compile a function that only compiled code calls."""
    register_helper(function, inline=False)
    return function


def inlined(function: F) -> F:
    """Compile a function whose body is always merged into that of its compiled caller."""
    register_helper(function, inline=True)
    return function
