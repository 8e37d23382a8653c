"""How many cores this process may use, which on a farm or in a container is not all it sees."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def allowed_cores(wanted: int | None = None) -> int:
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [visible or 1, *_scheduler_limits(), *cgroup_limits()]
    return max(1, min([*limits, wanted] if wanted else limits))


def _scheduler_limits() -> Iterator[int]:
    names = ["SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"]
    if "_CONDOR_JOB_AD" in os.environ or "_CONDOR_SCRATCH_DIR" in os.environ:
        # HTCondor sets this to the slot's cores. Elsewhere it speaks only of threads.
        names.append("OMP_NUM_THREADS")
    for name in names:
        with suppress(KeyError, ValueError):
            yield int(os.environ[name])


def cgroup_limits(
    membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    """Yield the CPU quotas of this process's control groups and their ancestors, in v2 and v1."""
    groups = [Path()]
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                groups += [Path(group.lstrip("/")), *Path(group.lstrip("/")).parents]
    for folder in groups:
        for files in (
            [mount / folder / "cpu.max"],
            [mount / "cpu" / folder / f"cpu.cfs_{name}_us" for name in ("quota", "period")],
        ):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join(file.read_text() for file in files).split())
                if quota > 0:
                    yield math.ceil(quota / period)
