"""What `submit` and `status` need from a scheduler."""

import os
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Protocol

from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.farm.plan import Plan

ANSWER_SECONDS = 300
# Each of these would override a job file, or hide jobs from a listing.
_INTERFERING = (
    "SQUEUE_",
    "SCANCEL_",
    *(f"SBATCH_{name}" for name in ("ARRAY", "CLUSTERS", "ERROR", "JOB_NAME", "OUTPUT", "WAIT")),
)


@dataclass(frozen=True)
class Entry:
    """A task as the scheduler sees it. One that is `stuck` is queued, but can never start."""

    plan: str
    task: str
    id: str
    state: Literal["queued", "running", "stuck", "ended"]
    detail: str = ""
    started: bool = False
    """Whether it is known to have run, though it may have left no log."""

    @property
    def is_live(self) -> bool:
        return self.state in ("queued", "running")


class Scheduler(Protocol):
    """A batch system, as `submit` and `status` use it. `queue.SCHEDULERS` lists them."""

    submit_command: str
    cancel_command: str
    can_extend: bool
    """Whether jobs can be added to those that are still in the queue."""

    def check(self, config: Config, work: Path) -> None:
        """Refuse a work folder that jobs cannot use, and warn of credentials that they lack."""

    def write(self, plan: Plan) -> list[Path]:
        """Write the job files."""

    def submit(self, plan: Plan, live: Sequence[Entry]) -> list[str]:
        """Queue the jobs, to follow those that are `live`. Returns their ids."""

    def entries(self, plans: Sequence[Plan]) -> list[Entry]:
        """What the queue holds of these plans, from one query."""

    def log(self, plan: Plan, task: str) -> Path: ...


def call(*words: str, cwd: Path | None = None) -> str:
    """The output of one of a scheduler's commands."""
    try:
        done = subprocess.run(
            words,
            cwd=cwd,
            env={
                name: text for name, text in os.environ.items() if not name.startswith(_INTERFERING)
            },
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
