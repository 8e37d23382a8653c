"""The shell script of a job."""

import os
import shlex
import sys
from collections.abc import Mapping, Sequence

from qfactor_cli.farm.plan import FILE, Plan

SHEBANG = "#!/bin/bash"
JOB_COMMAND = "farm-job"
_ARGUMENTS = f'{JOB_COMMAND} "$qfactor_plan" "$qfactor_task"'
# What this Python needs to start, to find its compiled kernels and to trust a server.
_CARRIED = (
    "PYTHONPATH LD_LIBRARY_PATH HOME XDG_CACHE_HOME QFACTOR_CACHE_DIR QFACTOR_REMOTE_TIMEOUT "
    "X509_CERT_DIR SSL_CERT_DIR SSL_CERT_FILE"
)


def exports(variables: Mapping[str, object]) -> list[str]:
    return [f"export {name}={shlex.quote(str(value))}" for name, value in variables.items()]


def carried_path() -> str:
    """For a scheduler that starts jobs with an empty environment. Bash has a PATH of its own."""
    return f'export PATH={shlex.quote(os.environ.get("PATH") or os.defpath)}:"$PATH"'


def carried_variables() -> list[str]:
    return exports({name: os.environ[name] for name in _CARRIED.split() if os.environ.get(name)})


def job_lines(
    plan: Plan, task: str, command: Sequence[str], *, sent: bool = False, contained: bool = False
) -> list[str]:
    """`task` is shell text. Files that were `sent` are in the folder where the job starts.

    Without a `command`, the job runs the qfactor that `setup` or its container provides, or else
    the one that submitted it.
    """
    place = f'"$PWD"/{FILE}' if sent else shlex.quote(str(plan.folder / FILE))
    lines = [f"qfactor_plan={place}", f"qfactor_task={task}"]
    setup = ["set -e", *plan.config.farm.setup] if plan.config.farm.setup else []
    if command:
        return [*lines, *setup, f"exec {shlex.join(command)} {_ARGUMENTS}", ""]
    python = shlex.quote(sys.executable)
    absent = (
        f"Error: this node has no qfactor on its PATH, and no {sys.executable}. Provide one with "
        "farm.setup, farm.command or a container."
    )
    return [
        *lines,
        "qfactor_before=" + ("" if contained else "$(type -P qfactor)"),
        *setup,
        "qfactor_now=$(type -P qfactor || true)",
        f'if [[ $qfactor_now && ($qfactor_now != "$qfactor_before" || ! -x {python}) ]]; then',
        f'    exec "$qfactor_now" {_ARGUMENTS}',
        f"elif [[ ! -x {python} ]]; then",
        f"    echo {shlex.quote(absent)} >&2",
        "    exit 1",
        "fi",
        # They would mislead a container's own Python.
        *(carried_variables() if contained else []),
        # -P keeps the user's own files in the current folder from hiding a library.
        f"exec {python} -P -m qfactor_cli {_ARGUMENTS}",
        "",
    ]
