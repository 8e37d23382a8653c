"""The time and memory of a command, with all its processes."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

CHECKOUT = Path(__file__).parents[1]


class Command(NamedTuple):
    arguments: Sequence[object]
    environment: Mapping[str, str] = {}
    checkout: Path = CHECKOUT
    """The folder whose code runs."""
    module: str = "qfactor_cli"
    watch_memory: bool = False


class Cost(NamedTuple):
    cpu: float
    wall: float
    memory: float
    """The peak in GB, sampled 50 times a second. NaN if not watched, or without /proc."""
    printed: str


def avx2_only() -> dict[str, str]:
    """The environment in which Numba, NumPy and OpenBLAS all act as on a CPU without AVX-512."""
    found = np.show_config(mode="dicts")["SIMD Extensions"]["found"]
    return {
        "NUMBA_CPU_NAME": "haswell",
        # Given only a name, Numba would still add the features of this CPU.
        "NUMBA_CPU_FEATURES": "+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+popcnt,+sse4.2",
        "NPY_DISABLE_CPU_FEATURES": " ".join(f for f in found if "512" in f or f == "X86_V4"),
        "OPENBLAS_CORETYPE": "Haswell",
    }


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _resident(process: int) -> int:
    """Bytes held by a process and its descendants, with shared pages counted once."""
    size, folder = 0, Path("/proc", str(process))
    with suppress(OSError, IndexError):
        size = 1024 * int((folder / "smaps_rollup").read_text().split("Pss:")[1].split()[0])
        for children in folder.glob("task/*/children"):
            size += sum(_resident(int(child)) for child in children.read_text().split())
    return size


def measure(command: Command | Sequence[object]) -> Cost:
    """A plain sequence stands for the arguments of `qfactor`."""
    command = command if isinstance(command, Command) else Command(command)
    words = [sys.executable, "-m", command.module, *map(str, command.arguments)]
    environment = {**os.environ, **command.environment, "PYTHONPATH": str(command.checkout)}
    cpu, wall, peak = _children_cpu(), time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        with subprocess.Popen(
            words, cwd=command.checkout, env=environment, stdout=out, stderr=errors
        ) as process:
            while command.watch_memory and process.poll() is None:
                peak = max(peak, _resident(process.pid))
                time.sleep(0.02)
        cpu, wall = _children_cpu() - cpu, time.perf_counter() - wall
        out.seek(0)
        errors.seek(0)
        if process.returncode:
            sys.exit(f"{' '.join(words)} ended with {process.returncode}:\n{errors.read()}")
        return Cost(cpu, wall, peak / 1e9 or np.nan, out.read())


def medians(*commands: Command | Sequence[object], repeats: int) -> list[Cost]:
    """The commands take turns, so that a slow spell of the machine falls on all of them."""
    rounds = [[measure(command) for command in commands] for _ in range(repeats)]
    return [
        Cost(*(sorted(values)[repeats // 2] for values in zip(*costs, strict=True)))
        for costs in zip(*rounds, strict=True)
    ]
