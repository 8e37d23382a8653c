"""The time and memory of a command, with all its processes."""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

QFACTOR = [sys.executable, "-m", "qfactor_cli"]


class Cost(NamedTuple):
    cpu: float
    wall: float


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(arguments: Sequence[object], **environment: str) -> Cost:
    cpu, wall = _children_cpu(), time.perf_counter()
    command = [*QFACTOR, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return Cost(_children_cpu() - cpu, time.perf_counter() - wall)


def medians(*commands: Sequence[object], repeats: int) -> list[Cost]:
    """The commands take turns, so that a slow spell of the machine falls on all of them."""
    rounds = [[measure(command) for command in commands] for _ in range(repeats)]
    return [
        Cost(*(sorted(values)[repeats // 2] for values in zip(*costs, strict=True)))
        for costs in zip(*rounds, strict=True)
    ]


def _resident(process: int) -> int:
    """Bytes held by a process and its descendants, with shared pages counted once."""
    size, folder = 0, Path("/proc", str(process))
    with suppress(OSError, IndexError):
        size = 1024 * int((folder / "smaps_rollup").read_text().split("Pss:")[1].split()[0])
        for children in folder.glob("task/*/children"):
            size += sum(_resident(int(child)) for child in children.read_text().split())
    return size


def peak_memory(arguments: Sequence[object]) -> float:
    """In GB, sampled 50 times a second. NaN where there is no /proc."""
    peak = 0
    with subprocess.Popen([*QFACTOR, *map(str, arguments), "--quiet"]) as process:
        while process.poll() is None:
            peak = max(peak, _resident(process.pid))
            time.sleep(0.02)
    return peak / 1e9 if peak and not process.returncode else float("nan")
