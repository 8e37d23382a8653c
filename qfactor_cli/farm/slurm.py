"""Slurm: a job that prepares, throttled arrays of chunks, and a job that merges.

`sbatch` runs in the plan's folder, so that no directive holds a path.
"""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Literal

from qfactor_cli.config.farm import megabytes, seconds
from qfactor_cli.errors import QFactorError
from qfactor_cli.farm.plan import CHUNK, LOGS, MERGE, PREPARE, Plan, chunk_task
from qfactor_cli.farm.scheduler import Entry, call
from qfactor_cli.farm.script import SHEBANG, job_lines
from qfactor_cli.run.work import as_ranges

_ENDED = re.compile(
    "BOOT_FAIL|CANCELLED|COMPLETED|DEADLINE|FAILED|NODE_FAIL|OUT_OF_MEMORY|PREEMPTED|TIMEOUT"
)
# Reasons for pending that no amount of waiting removes.
_HOPELESS = re.compile(
    "DependencyNeverSatisfied|Partition(Time|Node)Limit|BadConstraints|Invalid(Account|QOS)"
    "|(QOS|Assoc)Max.*PerJob.*|JobHoldMaxRequeue|.*requeued.held"
)
_ARRAY_FIX = "Set farm.slurm.array_size to the MaxArraySize in `scontrol show config`, or less."


class Slurm:
    submit_command, cancel_command, can_extend = "sbatch", "scancel", True

    def write(self, plan: Plan) -> list[Path]:
        return [plan.write(f"{part}.sbatch", text) for part, text in _scripts(plan)]

    def submit(self, plan: Plan, live: Sequence[Entry]) -> list[str]:
        preparing = [entry.id for entry in live if entry.task == PREPARE]
        running = sorted({e.id.partition("_")[0] for e in live if e.task.startswith(CHUNK)})
        ids: list[str] = []
        arrays: list[str] = []
        for part, _ in _scripts(plan):
            # The merge follows failures too, so it never waits for ever. Each array follows the
            # one before, so that the throttle holds for all of them together.
            after = {"afterany": preparing + running + arrays}
            if part != MERGE:
                after = {"afterok": preparing, "afterany": arrays[-1:]}
            waits = ",".join(":".join([kind, *jobs]) for kind, jobs in after.items() if jobs)
            options = ["--parsable", *([f"--dependency={waits}"] if waits else [])]
            try:
                answer = call(self.submit_command, *options, f"{part}.sbatch", cwd=plan.folder)
            except QFactorError as error:
                if "Invalid job array" in str(error):
                    error.args = (f"{error}. {_ARRAY_FIX}",)
                raise
            if not (match := re.search(r"^(\d+)(;.*)?$", answer, re.MULTILINE)):
                raise QFactorError(f"sbatch gave no job number, but said: {answer.strip()}")
            ids.append(match[1])
            (preparing if part == PREPARE else arrays).append(match[1])
        return ids

    def entries(self, plans: Sequence[Plan]) -> list[Entry]:
        # Asking by user, not by id, works also once Slurm has forgotten a job.
        users = ",".join({str(plan.user) for plan in plans})
        options = ["--noheader", "--all", "--array", "--states=all", "--format=%j|%i|%T|%r"]
        names = "|".join(plan.name for plan in plans)
        pattern = rf"^({names})-(prepare|merge|chunks-(\d+))\|(\d+(?:_(\S+))?)\|(\w+)\|(.*)$"
        found = []
        for match in re.finditer(
            pattern, call("squeue", f"--user={users}", *options), re.MULTILINE
        ):
            name, part, first, id, index, state, reason = match.groups()
            if first is None or (index or "").isdecimal():
                task = part if first is None else chunk_task(int(first) + int(index))
                detail = reason if state == "PENDING" and reason != "None" else state
                found.append(Entry(name, task, id, _state(state, reason), detail))
        return found

    def log(self, plan: Plan, task: str) -> Path:
        if task.startswith(CHUNK):
            number = int(task.partition("-")[2])
            index = number % plan.config.farm.slurm.array_size
            task = _chunk_log(number - index, str(index))
        return plan.folder / LOGS / f"{task}.log"


def _state(state: str, reason: str) -> Literal["queued", "running", "stuck", "ended"]:
    if state == "PENDING":
        return "stuck" if _HOPELESS.fullmatch(reason) else "queued"
    return "ended" if _ENDED.fullmatch(state) else "running"


def _chunk_log(first: int, index: str) -> str:
    return f"{CHUNK}-{first}+{index}" if first else f"{CHUNK}-{index}"


def _scripts(plan: Plan) -> Iterator[tuple[str, str]]:
    """The name and text of each job file, in the order of submission."""
    farm = plan.config.farm
    if PREPARE in plan.tasks:
        yield PREPARE, _script(plan, PREPARE, PREPARE, PREPARE, {})
    size = farm.slurm.array_size
    for first, numbers in groupby(plan.numbers, lambda number: number - number % size):
        array = {"array": f"{as_ranges(n - first for n in numbers)}%{farm.max_running}"}
        task, part = f"{CHUNK}-$(({first} + SLURM_ARRAY_TASK_ID))", f"chunks-{first}"
        yield part, _script(plan, part, task, _chunk_log(first, "%a"), array)
    yield MERGE, _script(plan, MERGE, MERGE, MERGE, {})


def _script(plan: Plan, part: str, task: str, log: str, extra: dict[str, str]) -> str:
    resources = plan.config.farm.resources(part)
    options = {
        "job-name": f"{plan.name}-{part}",
        **extra,
        "output": f"{LOGS}/{log}.log",
        "open-mode": "append",
        "kill-on-invalid-dep": "yes",
        "ntasks": "1",
        "cpus-per-task": str(resources.cpus),
    }
    redirect = []
    if set(str(plan.folder.resolve())) & set("%\\"):
        # Slurm would read these as patterns, even in the folder that a log's name is relative to.
        redirect = [f"exec >>{options['output'].replace('%a', '${SLURM_ARRAY_TASK_ID}')} 2>&1"]
        options["output"] = "/dev/null"
    if resources.memory:
        options["mem"] = f"{megabytes(resources.memory)}M"
    if resources.time:
        options["time"] = "{}:{:02}:00".format(*divmod(math.ceil(seconds(resources.time) / 60), 60))
    options |= plan.config.farm.slurm.directives
    lines = [_directive(name, value) for name, value in options.items() if value != "False"]
    return "\n".join([SHEBANG, *lines, "", *redirect, *job_lines(plan, task)])


def _directive(name: str, value: str) -> str:
    if value == "True":
        return f"#SBATCH --{name}"
    if not re.fullmatch(r"[\w%+,./:=@-]+", value):
        value = '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'
    return f"#SBATCH --{name}={value}"
