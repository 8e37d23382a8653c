"""The shell script of a job. It is the only job file that holds a path of the user's."""

import os
import shlex
import sys
from collections.abc import Sequence

from qfactor_cli.farm.plan import FILE, Plan

SHEBANG = "#!/bin/bash"
JOB_COMMAND = "farm-job"
# What this Python needs to start and to find its compiled kernels.
_CARRIED = ("PYTHONPATH", "LD_LIBRARY_PATH", "HOME", "XDG_CACHE_HOME", "QFACTOR_CACHE_DIR")


def carried_variables() -> list[str]:
    """For a scheduler that starts jobs with an empty environment."""
    return [f"export {n}={shlex.quote(os.environ[n])}" for n in _CARRIED if os.environ.get(n)]


def job_lines(plan: Plan, task: str, *, on_node: bool = True, sent: bool = False) -> list[str]:
    """`task` is shell text. Files that were `sent` are in the folder where the job starts."""
    farm = plan.config.farm
    # -P keeps the user's own files in the current folder from hiding a library.
    command: Sequence[str] = (on_node and farm.command) or [
        sys.executable,
        "-P",
        "-m",
        "qfactor_cli",
    ]
    lines = [
        f'qfactor_plan="$PWD"/{FILE}'
        if sent
        else f"qfactor_plan={shlex.quote(str(plan.folder / FILE))}",
        f"qfactor_task={task}",
    ]
    if on_node and farm.setup:
        lines += ["set -e", *farm.setup]
    return [*lines, f'exec {shlex.join(command)} {JOB_COMMAND} "$qfactor_plan" "$qfactor_task"', ""]
