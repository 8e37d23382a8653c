"""What Slurm and HTCondor have in common: their interface, and the shell script of a job."""

import os
import shlex
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Protocol

from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.farm.plan import FILE, Plan

ANSWER_SECONDS = 300
# Each of these would override a job file, or hide jobs from a listing.
_INTERFERING = (
    "SQUEUE_",
    "SCANCEL_",
    *(f"SBATCH_{name}" for name in ("ARRAY", "CLUSTERS", "ERROR", "JOB_NAME", "OUTPUT", "WAIT")),
)
SHEBANG = "#!/bin/bash"
_ARGUMENTS = 'farm-job "$qfactor_plan" "$qfactor_task"'
# What this Python needs to start, to find its compiled kernels and to trust a server.
_CARRIED = (
    "PYTHONPATH LD_LIBRARY_PATH HOME XDG_CACHE_HOME QFACTOR_CACHE_DIR QFACTOR_REMOTE_TIMEOUT "
    "X509_CERT_DIR SSL_CERT_DIR SSL_CERT_FILE"
)


@dataclass(frozen=True)
class QueueEntry:
    """A task as the scheduler sees it. One that is `stuck` is queued, but can never start."""

    plan: str
    task: str
    id: str
    state: Literal["queued", "running", "stuck", "ended"]
    detail: str = ""
    started: bool = False
    """Whether it is known to have run, though it may have left no log."""
    is_held: bool = False
    """Whether the batch system has put it aside, until somebody releases it."""

    @property
    def is_live(self) -> bool:
        return self.state in ("queued", "running")


class Scheduler(Protocol):
    """A batch system, as `submit` and `status` use it. `status.SCHEDULERS` lists them."""

    submit_command: str
    cancel_command: str
    can_extend: bool
    """Whether jobs can be added to those that are still in the queue."""

    def check(self, config: Config, work: Path) -> None:
        """Refuse a work folder that jobs cannot use, and warn of credentials that they lack."""

    def write(self, plan: Plan) -> list[Path]:
        """Write the job files."""

    def submit(self, plan: Plan, live: Sequence[QueueEntry]) -> list[str]:
        """Queue the plan's jobs to run after the `live` ones, and return their ids."""

    def entries(self, plans: Sequence[Plan]) -> list[QueueEntry]:
        """Return the state of these plans' tasks, from one query of the queue."""

    def log_path(self, plan: Plan, task: str) -> Path: ...


def call(*words: str, cwd: Path | None = None) -> str:
    """Run one of a scheduler's commands and return its output, or raise an error if it fails."""
    env = {name: text for name, text in os.environ.items() if not name.startswith(_INTERFERING)}
    try:
        done = subprocess.run(
            words,
            cwd=cwd,
            env=env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=ANSWER_SECONDS,
        )
    except FileNotFoundError:
        raise InputError(
            f"There is no {words[0]} here. Log in to the farm's submit host."
        ) from None
    except subprocess.TimeoutExpired:
        raise QFactorError(f"{words[0]} gave no answer in {ANSWER_SECONDS} s. Try again.") from None
    if done.returncode:
        raise QFactorError(f"{words[0]} failed: {(done.stderr.strip() or done.stdout).strip()}")
    return done.stdout


def exports(variables: Mapping[str, object]) -> list[str]:
    """Return a shell `export` line for each variable."""
    return [f"export {name}={shlex.quote(str(value))}" for name, value in variables.items()]


def carried_path() -> str:
    """Return the shell line that gives a job our PATH, ahead of Bash's default one."""
    return f'export PATH={shlex.quote(os.environ.get("PATH") or os.defpath)}:"$PATH"'


def carried_variables() -> list[str]:
    """Return the shell lines that give a job the environment variables that qfactor needs."""
    return exports({name: os.environ[name] for name in _CARRIED.split() if os.environ.get(name)})


def job_lines(
    plan: Plan, task: str, command: Sequence[str], *, sent: bool = False, in_container: bool = False
) -> list[str]:
    """Return the shell lines that run one task of the plan on a node.

    `task` is shell text. Files that were `sent` are in the folder where the job starts.
    Without a `command`, the job runs the qfactor that `setup` or its container provides, or else
    the one that submitted it.
    """
    plan_path = f'"$PWD"/{FILE}' if sent else shlex.quote(str(plan.folder / FILE))
    lines = [f"qfactor_plan={plan_path}", f"qfactor_task={task}"]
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
        "qfactor_before=" + ("" if in_container else "$(type -P qfactor)"),
        *setup,
        "qfactor_now=$(type -P qfactor || true)",
        f'if [[ $qfactor_now && ($qfactor_now != "$qfactor_before" || ! -x {python}) ]]; then',
        f'    exec "$qfactor_now" {_ARGUMENTS}',
        f"elif [[ ! -x {python} ]]; then",
        f"    echo {shlex.quote(absent)} >&2",
        "    exit 1",
        "fi",
        # They would mislead a container's own Python.
        *(carried_variables() if in_container else []),
        # -P keeps the user's own files in the current folder from hiding a library.
        f"exec {python} -P -m qfactor_cli {_ARGUMENTS}",
        "",
    ]
