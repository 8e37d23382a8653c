"""How far a job has come. Files say what is done; the scheduler only says what is under way."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from qfactor_cli.errors import QFactorError
from qfactor_cli.farm.plan import MERGE, PREPARE, Plan, chunk_task, submitted_plans
from qfactor_cli.farm.queue import SCHEDULERS, how_to_cancel, look_up
from qfactor_cli.farm.scheduler import Entry
from qfactor_cli.messages import warn
from qfactor_cli.prepare.bundle import DamagedError
from qfactor_cli.provenance.matching import compare_output
from qfactor_cli.run.chunks import open_chunks, open_prepared
from qfactor_cli.run.job import Job
from qfactor_cli.run.work import WorkFolder

STATES = ("done", "running", "queued", "failed", "missing")
TAIL_LINES, TAIL_BYTES = 10, 4096


@dataclass
class Failure:
    """A task that failed, with the end of its log."""

    task: str
    reason: str
    log: str | None
    log_tail: list[str]


@dataclass
class Status:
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


def finished_status(job: Job, *, any_version: bool = False) -> Status | None:
    if (provenance := job.finished(any_version=any_version)) is None:
        return None
    return Status(
        "complete",
        prepare="done",
        merge="done",
        outputs=job.output_paths,
        warnings=provenance["warnings"],
    )


def earlier_plans(job: Job) -> list[list[Plan]]:
    """The submissions for the same output from other states of the config, inputs or program."""
    each = (submitted_plans(WorkFolder(job.folder.root, path.name)) for path in job.folder.others())
    output = job.config.output.file
    found = [plans for plans in each if plans and plans[-1].settings["output"]["file"] == output]
    return sorted(found, key=lambda plans: plans[-1].folder.stat().st_mtime)


def warn_of_queued_jobs(job: Job) -> None:
    """A run here clears the work folder, and with it what those jobs need."""
    with suppress(QFactorError):
        for plans in filter(None, [submitted_plans(job.folder), *earlier_plans(job)]):
            entries = look_up(plans)
            if any(entry.is_live for entry in entries):
                warn(
                    "Jobs for this output are still in the queue, and will fail once this run has "
                    f"cleared their work folder. Cancel them: {how_to_cancel(plans[-1], entries)}"
                )


def find_status(job: Job) -> Status:
    if status := finished_status(job):
        return status
    plans, changed = submitted_plans(job.folder), []
    if not plans and not job.folder.prepared.exists():
        changed = job.stale_work()
        if earlier := earlier_plans(job):
            plans = earlier[-1]
            changed = job.identity.differences(plans[-1].identity)
    status = survey(job, plans, look_up(plans))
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


def survey(
    job: Job, plans: Sequence[Plan], entries: Sequence[Entry], total: int | None = None
) -> Status:
    """`entries` must be from before this call, or a job that ends meanwhile would look failed."""
    work, identity = (
        (plans[-1].work, plans[-1].identity) if plans else (job.folder, job.identity.parts)
    )
    total = total or (plans[-1].chunks if plans else next(iter(work.divisions()), None))
    done = _done(work, identity, total or 0, job.threads)
    owners = {task: plan for plan in plans if plan.chunks == total for task in plan.tasks}
    seen = {(entry.plan, entry.task): entry for entry in entries}
    status = Status("incomplete", plans[-1].scheduler if plans else None, total)

    def state_of(task: str, *, had_its_turn: bool) -> str:
        if task in done:
            return "done"
        plan = owners.get(task)
        entry = seen.get((plan.name, task)) if plan else None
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
    try:
        prepared = open_prepared(work.prepared, identity)
    except DamagedError:
        return set()
    chunks = open_chunks(work, total, prepared.checksum, threads)
    return {PREPARE, *(chunk_task(chunk.number) for chunk, file in chunks.items() if file)}


def _failure(plan: Plan, task: str, entry: Entry | None) -> Failure:
    path = SCHEDULERS[plan.scheduler].log(plan, task)
    tail = _tail(path)
    started = tail is not None or (entry is not None and entry.started)
    reason = "left no whole result" if started else "never started"
    if entry and entry.detail:
        reason = f"{'can never start' if entry.state == 'stuck' else reason} ({entry.detail})"
    return Failure(task, reason, str(path) if tail else None, tail or [])


def _tail(path: Path) -> list[str] | None:
    with suppress(OSError), path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - TAIL_BYTES))
        return file.read().decode(errors="replace").splitlines()[-TAIL_LINES:]
    return None
