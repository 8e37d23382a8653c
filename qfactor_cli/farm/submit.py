"""Queueing whatever is neither done nor queued already, and waiting for the jobs to end."""

import os
import re
import secrets
import shutil
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.farm.memory import default_megabytes
from qfactor_cli.farm.plan import CHUNK, DRY_RUN, MERGE, PREPARE, Plan, chunk_task, submitted_plans
from qfactor_cli.farm.scheduler import QueueEntry
from qfactor_cli.farm.status import (
    SCHEDULERS,
    FarmStatus,
    cancel,
    earlier_plans,
    find_status,
    how_to_cancel,
    queue_entries,
    status_of_tasks,
)
from qfactor_cli.messages import log, warn
from qfactor_cli.prepare.sample import check_columns
from qfactor_cli.provenance.identity import output_settings_of
from qfactor_cli.run.job import Job

# Schedulers are shared, so we ask less and less often.
FIRST_PAUSE, GROWTH, LONGEST_PAUSE = 0.5, 1.15, 30.0
UNREACHABLE_SECONDS = 900


@dataclass
class Submission:
    """The outcome of `submit`, whose `--json` prints these fields."""

    state: str
    """`submitted`, `dry run`, or with nothing to do `running` or `complete`."""
    tasks: list[str] = field(default_factory=list)
    jobs: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)


def submit(job: Job, to: str, chunks: int | None, *, dry_run: bool = False) -> Submission:
    """Queue the tasks that are neither done nor queued already, on the scheduler `to`."""
    _refuse_pipes(job)
    if job.finished():
        clear_leftovers(job)
        return Submission("complete")
    job.check_output()
    check_columns(job.config, job.dataset)
    if not dry_run:
        if not shutil.which(command := SCHEDULERS[to].submit_command):
            raise InputError(
                f"--to {to}: there is no {command} here. Log in to the farm's submit host, or see "
                "the job files with --dry-run."
            )
        SCHEDULERS[to].check(job.config, job.folder.root)
    try:
        job.begin()
        with job.folder.submitting():
            # Whoever had the lock before may have failed, and removed the folder.
            job.begin()
            return _submit_under_lock(job, to, chunks, dry_run)
    finally:
        job.folder.remove_if_unused()


def clear_leftovers(job: Job) -> None:
    """Remove the files that DAGMan still needed when its merge ended."""
    plans = submitted_plans(job.folder)
    if not any(entry.is_live for entry in queue_entries(plans)):
        shutil.rmtree(job.folder.farm, ignore_errors=True)
        job.folder.remove_if_unused()


def _refuse_pipes(job: Job) -> None:
    if job.aliases or any(re.match("/(dev/(std|fd/)|proc/)", path) for path in job.identity.files):
        raise InputError("Jobs on a farm cannot read this command's stdin or pipes. Name a file.")
    if job.config.output.file == "-":
        raise InputError("Jobs on a farm cannot write to stdout. Name a file with --output.")


def _submit_under_lock(job: Job, to: str, chunks: int | None, dry_run: bool) -> Submission:
    for others in earlier_plans(job):
        changes = job.identity.differences(others[-1].identity)
        _refuse_if_live(others[-1], queue_entries(others), changes)
    plans = submitted_plans(job.folder)
    entries = queue_entries(plans)
    status = status_of_tasks(job, plans, entries, chunks)
    if job.finished():
        return Submission("complete")
    if status.chunks is None:
        raise InputError("--chunks is missing. Give the number of jobs that are to share the fits.")
    if plans:
        then, now = (output_settings_of(c.resolved()) for c in (plans[-1].config, job.config))
        differs = {
            "--to": plans[-1].scheduler != to,
            "--chunks": plans[-1].chunks != status.chunks,
            "output": then != now or plans[-1].config.output.file != job.config.output.file,
        }
        _refuse_if_live(plans[-1], entries, [name for name in differs if differs[name]])
    if status.state == "running" and not SCHEDULERS[to].can_extend:
        if status.failures:
            warn("Failed jobs can be submitted again once the rest of the DAG has ended.")
        return Submission("running")
    if not (tasks := _tasks_to_submit(status)):
        return Submission("running")
    if changes := job.stale_work():
        log.info("Not using earlier work: %s changed.", ", ".join(changes))
    plan = _new_plan(job, to, status.chunks, tasks, DRY_RUN if dry_run else _next_folder(plans))
    # Without prepared events, chunks in the queue are doomed. The new merge replaces the old.
    kept = [e for e in entries if e.is_live and e.task != MERGE and PREPARE not in tasks]
    shutil.rmtree(job.folder.farm / DRY_RUN, ignore_errors=True)
    try:
        files = [str(file) for file in (plan.save(), *SCHEDULERS[to].write(plan))]
    except BaseException:
        _delete_plan_folder(plan)
        raise
    if dry_run:
        return Submission("dry run", tasks, files=files)
    ids = _queue(plan, kept)
    cancel(plans, set(entries) - set(kept))
    return Submission("submitted", tasks, ids, files)


def _refuse_if_live(plan: Plan, entries: Sequence[QueueEntry], changes: list[str]) -> None:
    """Refuse to submit if there are `changes` while earlier jobs are still in the queue."""
    if changes and any(entry.is_live for entry in entries):
        raise InputError(
            f"Jobs from before {', '.join(changes)} changed are still in the queue, and use the "
            f"same work folder. Wait for them, or cancel them: {how_to_cancel(plan, entries)}"
        )


def _tasks_to_submit(status: FarmStatus) -> list[str]:
    if status.prepare in ("failed", "missing"):
        return [PREPARE, *map(chunk_task, range(status.chunks or 0)), MERGE]
    numbers = sorted(status.failed + status.missing)
    if not numbers and status.merge in ("queued", "running"):
        return []
    return [*map(chunk_task, numbers), MERGE]


def _next_folder(plans: Sequence[Plan]) -> str:
    last = int(plans[-1].folder.name.partition("-")[0]) if plans else 0
    return f"{last + 1:04}-{secrets.token_hex(4)}"


def _new_plan(job: Job, to: str, chunks: int, tasks: list[str], name: str) -> Plan:
    return Plan(
        folder=job.folder.farm / name,
        name=f"qfactor-{name.rpartition('-')[2]}",
        scheduler=to,
        user=os.getuid(),
        cwd=str(Path.cwd()),
        chunks=chunks,
        tasks=tasks,
        settings=_with_memory(job),
        identity=job.identity.parts,
        force=job.force,
        protected=[str(Path(path).absolute()) for path in job.protected],
    )


def _with_memory(job: Job) -> dict[str, Any]:
    """Return the config's settings, with the memory of every step filled in."""
    settings = job.config.resolved()
    if job.config.farm.memory is None:
        farm = settings.setdefault("farm", {})
        for step, megabytes in default_megabytes(job.config, job.dataset).items():
            section = farm if step == CHUNK else farm.setdefault(step, {})
            section["memory"] = section.get("memory") or f"{megabytes}M"
    return settings


def _queue(plan: Plan, live: Sequence[QueueEntry]) -> list[str]:
    """Queue all of the plan's jobs and return their ids. If one fails, cancel them all."""
    try:
        ids = SCHEDULERS[plan.scheduler].submit(plan, live)
        if stuck := [entry for entry in queue_entries([plan]) if entry.state == "stuck"]:
            raise QFactorError(f"{stuck[0].task} could never start: {stuck[0].detail}")
    except BaseException as error:
        # If the scheduler is out of reach the plan stays, so that its jobs are found later.
        cancel([plan], queue_entries([plan]))
        _delete_plan_folder(plan)
        if isinstance(error, QFactorError):
            raise QFactorError(
                f"{error}\nNothing was submitted. Check `farm` in the config."
            ) from None
        raise
    return ids


def _delete_plan_folder(plan: Plan) -> None:
    shutil.rmtree(plan.folder, ignore_errors=True)
    if not any(plan.work.farm.glob("*")):
        shutil.rmtree(plan.work.farm, ignore_errors=True)


def follow(job: Job) -> FarmStatus:
    """Wait until no task is queued or running, logging the progress. Return the final status."""
    plans: dict[str, Plan] = {}
    shown = ""
    answered_at = time.monotonic()
    was_idle = False
    pause = FIRST_PAUSE
    while True:
        # Another `submit` may add plans, and the merge takes them all away.
        plans |= {plan.name: plan for plan in submitted_plans(job.folder)}
        try:
            news = _poll(list(plans.values()))
        except QFactorError as error:
            is_unreachable = time.monotonic() > answered_at + UNREACHABLE_SECONDS
            if is_unreachable or isinstance(error, _HeldError):
                raise
            news = f"Asking again, since {error}"
        else:
            answered_at = time.monotonic()
        # A shared file system can lag behind the scheduler, so a failure must be seen twice.
        if not news and (was_idle or job.finished()):
            break
        if news and news != shown:
            log.info(news)
            shown = news
        was_idle = not news
        time.sleep(pause)
        pause = min(pause * GROWTH, LONGEST_PAUSE)
    if (status := find_status(job)).state == "complete":
        clear_leftovers(job)
    return status


class _HeldError(QFactorError):
    """The end of a wait for jobs that only a person can set going again."""


def _poll(plans: list[Plan]) -> str:
    """Describe the jobs under way, or return "" if none is. Cancel jobs that can never start."""
    entries = queue_entries(plans)
    if stuck := [entry for entry in entries if entry.state == "stuck"]:
        reasons = ", ".join(sorted({entry.detail for entry in stuck}))
        warn(f"Cancelling jobs that can never start: {reasons}. Check `farm` in the config.")
        cancel(plans, stuck)
    if not (live := [entry for entry in entries if entry.is_live]):
        return ""
    held = [entry for entry in live if entry.is_held]
    if held and all(entry.is_held or entry.detail == "Dependency" for entry in live):
        raise _HeldError(
            f"{held[0].task} is held ({held[0].detail}), and nothing else can run. The jobs stay "
            f"queued: run `scontrol release {','.join(e.id for e in held)}`, and wait again."
        )
    counts = Counter(e.state for e in live if e.task.startswith((PREPARE, CHUNK, MERGE)))
    causes = sorted({entry.detail for entry in live if entry.state == "queued" and entry.detail})
    waiting = f" (waiting for: {', '.join(causes)})" if causes else ""
    return f"Jobs: {counts['running']} running, {counts['queued']} queued{waiting}."
