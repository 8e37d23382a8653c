"""Slurm: a job that prepares, throttled arrays of chunks, and a job that merges.

`sbatch` runs in the plan's folder, so that no directive holds a path.
"""

import math
import re
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Literal

from qfactor_cli.config.farm import megabytes, seconds
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import QFactorError
from qfactor_cli.farm.credentials import credential_files, is_unshared
from qfactor_cli.farm.plan import CHUNK, LOGS, MERGE, PREPARE, Plan, chunk_task
from qfactor_cli.farm.scheduler import SHEBANG, QueueEntry, call, job_lines
from qfactor_cli.messages import warn
from qfactor_cli.run.work import as_ranges

REASON_SECONDS = 5

_ENDED = re.compile(
    "BOOT_FAIL|CANCELLED|COMPLETED|DEADLINE|FAILED|NODE_FAIL|OUT_OF_MEMORY|PREEMPTED|TIMEOUT"
)
_WAITING = re.compile("PENDING|REQUEUE.*|RESV_DEL_HOLD|SPECIAL_EXIT")
# Reasons for pending that no amount of waiting removes. InvalidAccount and InvalidQOS are not among
# them: Slurm 23.11 without accounting gives one to every job at first. Nor is PartitionNodeLimit,
# which nodes that are down can cause.
_HOPELESS = re.compile(
    "DependencyNeverSatisfied|JobHoldMaxRequeue|ReservationDeleted|.*failed.requeued.held"
)
_HELD = {"REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT", "JobHeldAdmin"}
_HOPELESS_IN_PARTITION = re.compile(
    "Partition(TimeLimit|Config)|MaxMemPerLimit|BadConstraints|(Account|QOS)NotAllowed|QOSMin.*"
    "|(QOS|Assoc)Max.*Per(Job|Node).*"
)
_FIXES = {
    "MaxMemPerLimit": ", so lower farm.memory or choose another partition",
    "PartitionTimeLimit": ", so lower farm.time or choose another partition",
}
_MEMORY_OPTIONS = {"mem-per-cpu", "mem-per-gpu"}
_MEMORY_FIX = (
    "Lower farm.memory. If this cluster does not count memory, set `mem: false` in "
    "farm.slurm.directives"
)
_ARRAY_FIX = "Set farm.slurm.array_size to the MaxArraySize in `scontrol show config`, or less."


class SlurmScheduler:
    """The `Scheduler` that submits jobs and arrays, chained by their dependencies."""

    submit_command, cancel_command = "sbatch", "scancel"
    can_extend = True

    def check(self, config: Config, work: Path) -> None:
        for variable, path in credential_files(config).items():
            if is_unshared(path):
                warn(
                    f"Jobs on other machines cannot see {path}. If they need it to read root:// "
                    f"files, keep it on a shared file system and name it in ${variable}."
                )

    def write(self, plan: Plan) -> list[Path]:
        return [plan.write(f"{part}.sbatch", text) for part, text in _scripts(plan)]

    def submit(self, plan: Plan, live: Sequence[QueueEntry]) -> list[str]:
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
                elif "Memory specification" in str(error):
                    error.args = (f"{error}. {_MEMORY_FIX}.",)
                raise
            if not (match := re.search(r"^(\d+)(;.*)?$", answer, re.MULTILINE)):
                raise QFactorError(f"sbatch gave no job number, but said: {answer.strip()}")
            ids.append(match[1])
            (preparing if part == PREPARE else arrays).append(match[1])
        # Slurm gives this vague reason at once, and the real one when it has looked at the job.
        for _ in range(REASON_SECONDS):
            if not any(entry.detail == "PartitionConfig" for entry in self.entries([plan])):
                break
            time.sleep(1)
        return ids

    def entries(self, plans: Sequence[Plan]) -> list[QueueEntry]:
        # Asking by user, not by id, works also once Slurm has forgotten a job.
        users = ",".join({str(plan.user) for plan in plans})
        options = ["--noheader", "--all", "--array", "--states=all", "--format=%j|%i|%T|%P|%r"]
        names = "|".join(plan.name for plan in plans)
        pattern = rf"^({names})-(prepare|merge|chunks-(\d+))\|(\d+(?:_(\S+))?)\|(\w+)\|(.*?)\|(.*)$"
        entries = []
        listing = call("squeue", f"--user={users}", *options)
        for match in re.finditer(pattern, listing, re.MULTILINE):
            name, part, first, id, index, state, partitions, reason = match.groups()
            if first is None or (index or "").isdecimal():
                task = part if first is None else chunk_task(int(first) + int(index))
                detail = reason if state == "PENDING" and reason != "None" else state
                detail += _FIXES.get(detail, "")
                our_state = _state(state, partitions, reason)
                entries.append(
                    QueueEntry(name, task, id, our_state, detail, is_held=detail in _HELD)
                )
        return _propagate_stuck(entries)

    def log_path(self, plan: Plan, task: str) -> Path:
        if task.startswith(CHUNK):
            number = int(task.partition("-")[2])
            index = number % plan.config.farm.slurm.array_size
            task = _chunk_log(number - index, str(index))
        return plan.folder / LOGS / f"{task}.log"


def _state(
    state: str, partitions: str, reason: str
) -> Literal["queued", "running", "stuck", "ended"]:
    """Translate a job's state and reason, as `squeue` gives them, into one of our four states."""
    if not _WAITING.fullmatch(state):
        return "ended" if _ENDED.fullmatch(state) else "running"
    # Of several partitions, the reason speaks only for the one that was tried last.
    is_unfit = "," not in partitions and _HOPELESS_IN_PARTITION.fullmatch(reason)
    return "stuck" if is_unfit or _HOPELESS.fullmatch(reason) else "queued"


def _propagate_stuck(entries: list[QueueEntry]) -> list[QueueEntry]:
    """Mark as stuck the queued jobs that wait for a stuck one."""
    stuck = {(e.plan, e.task.partition("-")[0]): e for e in entries if e.state == "stuck"}

    def stuck_if_waiting_for_stuck(entry: QueueEntry) -> QueueEntry:
        for step in (PREPARE, CHUNK) if entry.task == MERGE else (PREPARE,):
            if entry.state == "queued" and (cause := stuck.get((entry.plan, step))):
                return replace(entry, state="stuck", detail=cause.detail)
        return entry

    return [stuck_if_waiting_for_stuck(entry) for entry in entries]


def _chunk_log(first: int, index: str) -> str:
    """Name the log of job `index` in the array that starts at chunk `first`."""
    return f"{CHUNK}-{first}+{index}" if first else f"{CHUNK}-{index}"


def _scripts(plan: Plan) -> Iterator[tuple[str, str]]:
    """Yield the name and text of each job file, in the order of submission."""
    farm = plan.config.farm
    if PREPARE in plan.tasks:
        yield PREPARE, _script(plan, PREPARE, PREPARE, PREPARE, {})
    size = farm.slurm.array_size
    for first, numbers in groupby(plan.chunk_numbers, lambda number: number - number % size):
        array = {"array": f"{as_ranges(n - first for n in numbers)}%{farm.max_running}"}
        task = f"{CHUNK}-$(({first} + SLURM_ARRAY_TASK_ID))"
        part = f"chunks-{first}"
        yield part, _script(plan, part, task, _chunk_log(first, "%a"), array)
    yield MERGE, _script(plan, MERGE, MERGE, MERGE, {})


def _script(plan: Plan, part: str, task: str, log: str, extra: dict[str, str]) -> str:
    """Return the text of the job file `part`, which runs `task`, with `extra` sbatch options."""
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
    if resources.memory and not _MEMORY_OPTIONS & plan.config.farm.slurm.directives.keys():
        options["mem"] = f"{megabytes(resources.memory)}M"
    if resources.time:
        options["time"] = "{}:{:02}:00".format(*divmod(math.ceil(seconds(resources.time) / 60), 60))
    options |= plan.config.farm.slurm.directives
    lines = [_sbatch_line(name, value) for name, value in options.items() if value != "False"]
    return "\n".join(
        [SHEBANG, *lines, "", *redirect, *job_lines(plan, task, plan.config.farm.command)]
    )


def _sbatch_line(name: str, value: str) -> str:
    if value == "True":
        return f"#SBATCH --{name}"
    if not re.fullmatch(r"[\w%+,./:=@-]+", value):
        value = '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'
    return f"#SBATCH --{name}={value}"
