"""How far a job has come. Files say what is done; the scheduler only says what is under way."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from qfactor_cli.errors import QFactorError
from qfactor_cli.farm.htcondor import HTCondorScheduler
from qfactor_cli.farm.plan import MERGE, PREPARE, Plan, chunk_task, submitted_plans
from qfactor_cli.farm.scheduler import QueueEntry, Scheduler, call
from qfactor_cli.farm.slurm import SlurmScheduler
from qfactor_cli.messages import warn
from qfactor_cli.prepare.bundle import DamagedError
from qfactor_cli.provenance.matching import compare_output
from qfactor_cli.run.chunks import open_chunks, open_prepared
from qfactor_cli.run.job import Job
from qfactor_cli.run.work import WorkFolder

SCHEDULERS: dict[str, Scheduler] = {"slurm": SlurmScheduler(), "htcondor": HTCondorScheduler()}
STATES = ("done", "running", "queued", "failed", "missing")
TAIL_LINES, TAIL_BYTES = 10, 4096


def queue_entries(plans: Sequence[Plan]) -> list[QueueEntry]:
    """Ask the schedulers for the state of these plans' tasks."""
    entries = []
    for name, scheduler in SCHEDULERS.items():
        if its_plans := [plan for plan in plans if plan.scheduler == name]:
            entries += scheduler.entries(its_plans)
    return entries


def cancel(plans: Sequence[Plan], entries: Iterable[QueueEntry]) -> None:
    """Cancel the jobs among `entries` that have not ended."""
    scheduler_of = {plan.name: plan.scheduler for plan in plans}
    waiting = [entry for entry in entries if entry.state != "ended"]
    for name, scheduler in SCHEDULERS.items():
        if ids := sorted({entry.id for entry in waiting if scheduler_of[entry.plan] == name}):
            call(scheduler.cancel_command, *ids)


def how_to_cancel(plan: Plan, entries: Iterable[QueueEntry]) -> str:
    """Return the shell command with which the user can cancel these jobs."""
    ids = {entry.id.partition("_")[0] for entry in entries if entry.state != "ended"}
    return " ".join([SCHEDULERS[plan.scheduler].cancel_command, *sorted(ids, key=int)])


@dataclass
class Failure:
    """A task that failed, with the end of its log."""

    task: str
    reason: str
    log: str | None
    log_tail: list[str]


@dataclass
class FarmStatus:
    """The progress of a job's tasks. `status --json` prints these fields."""

    state: str
    """`complete`, `running`, `failed`, `incomplete` or `not started`."""
    scheduler: str | None = None
    chunks: int | None = None
    prepare: str = "missing"
    merge: str = "missing"
    done: list[int] = field(default_factory=list)
    running: list[int] = field(default_factory=list)
    queued: list[int] = field(default_factory=list)
    failed: list[int] = field(default_factory=list)
    missing: list[int] = field(default_factory=list)
    waiting_for: list[str] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)
    """What has changed since this work was begun, which makes it useless."""
    differences: list[str] = field(default_factory=list)
    """Why an output that is there already does not count."""
    outputs: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def finished_status(job: Job, *, any_version: bool = False) -> FarmStatus | None:
    """Return the status `complete` if the output is written and up to date, or else None."""
    if (provenance := job.finished(any_version=any_version)) is None:
        return None
    return FarmStatus(
        "complete",
        prepare="done",
        merge="done",
        outputs=job.output_paths,
        warnings=provenance["warnings"],
    )


def earlier_plans(job: Job) -> list[list[Plan]]:
    """Return the submissions for this output from other versions of the config, inputs or code."""
    earlier = []
    for path in job.folder.others():
        plans = submitted_plans(WorkFolder(job.folder.root, path.name))
        if plans and plans[-1].settings["output"]["file"] == job.config.output.file:
            earlier.append(plans)
    return sorted(earlier, key=lambda plans: plans[-1].folder.stat().st_mtime)


def warn_of_queued_jobs(job: Job) -> None:
    """Warn if farm jobs are still queued for this output, since a local run clears their files."""
    with suppress(QFactorError):
        for plans in filter(None, [submitted_plans(job.folder), *earlier_plans(job)]):
            entries = queue_entries(plans)
            if any(entry.is_live for entry in entries):
                warn(
                    "Jobs for this output are still in the queue, and will fail once this run has "
                    f"cleared their work folder. Cancel them: {how_to_cancel(plans[-1], entries)}"
                )


def find_status(job: Job) -> FarmStatus:
    """Return how far the job has come, and why any earlier work or output does not count."""
    if status := finished_status(job):
        return status
    plans = submitted_plans(job.folder)
    changed = []
    if not plans and not job.folder.prepared.exists():
        changed = job.stale_work()
        if earlier := earlier_plans(job):
            plans = earlier[-1]
            changed = job.identity.differences(plans[-1].identity)
    status = status_of_tasks(job, plans, queue_entries(plans))
    status.changed = changed
    if status.state == "not started" and (older := finished_status(job, any_version=True)):
        remark = (
            "The output is from another version of qfactor, or a large input has a new "
            "modification time. `qfactor run` or `submit` makes the output anew."
        )
        return replace(older, warnings=[*older.warnings, remark])
    if status.state != "running":
        with job.dataset:
            status.differences = compare_output(job.config, job.dataset)[1]
    # The merge may have ended, and cleared the folder, while we looked.
    return finished_status(job) or status


def status_of_tasks(
    job: Job, plans: Sequence[Plan], entries: Sequence[QueueEntry], total: int | None = None
) -> FarmStatus:
    """Work out the state of every task, for `total` chunks, from the files and the queue.

    `entries` must be from before this call, or a job that ends meanwhile would look failed.
    """
    work = plans[-1].work if plans else job.folder
    identity = plans[-1].identity if plans else job.identity.parts
    total = total or (plans[-1].chunks if plans else next(iter(work.divisions()), None))
    done = _done(work, identity, total or 0, job.threads)
    plan_of = {task: plan for plan in plans if plan.chunks == total for task in plan.tasks}
    entry_of = {(entry.plan, entry.task): entry for entry in entries}
    status = FarmStatus("incomplete", plans[-1].scheduler if plans else None, total)

    def state_of(task: str, *, had_its_turn: bool) -> str:
        if task in done:
            return "done"
        plan = plan_of.get(task)
        entry = entry_of.get((plan.name, task)) if plan else None
        if entry and entry.is_live:
            return entry.state
        if plan is None or not had_its_turn:
            return "missing"
        status.failures.append(_failure(plan, task, entry))
        return "failed"

    status.prepare = state_of(PREPARE, had_its_turn=True)
    for number in range(total or 0):
        state = state_of(chunk_task(number), had_its_turn=status.prepare != "failed")
        getattr(status, state).append(number)
    status.merge = state_of(MERGE, had_its_turn=len(status.done) == total)
    status.waiting_for = sorted({e.detail for e in entries if e.state == "queued" and e.detail})
    if any(entry.is_live for entry in entries):
        status.state = "running"
    elif status.failures:
        status.state = "failed"
    elif not done:
        status.state = "not started"
    return status


def _done(work: WorkFolder, identity: dict[str, Any], total: int, threads: int) -> set[str]:
    """Return the tasks whose results lie undamaged in the work folder."""
    try:
        prepared = open_prepared(work.prepared, identity)
    except DamagedError:
        return set()
    chunks = open_chunks(work, total, prepared.checksum, threads)
    return {PREPARE, *(chunk_task(chunk.number) for chunk, file in chunks.items() if file)}


def _failure(plan: Plan, task: str, entry: QueueEntry | None) -> Failure:
    """Describe why a task failed, from its log and the scheduler's entry."""
    path = SCHEDULERS[plan.scheduler].log_path(plan, task)
    tail = _last_log_lines(path)
    started = tail is not None or (entry is not None and entry.started)
    reason = "left no whole result" if started else "never started"
    if entry and entry.detail:
        reason = f"{'can never start' if entry.state == 'stuck' else reason} ({entry.detail})"
    return Failure(task, reason, str(path) if tail else None, tail or [])


def _last_log_lines(path: Path) -> list[str] | None:
    with suppress(OSError), path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - TAIL_BYTES))
        return file.read().decode(errors="replace").splitlines()[-TAIL_LINES:]
    return None
