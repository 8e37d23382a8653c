"""Waiting for the jobs to end."""

import time
from collections import Counter
from collections.abc import Iterator

from qfactor_cli.errors import QFactorError
from qfactor_cli.farm.plan import CHUNK, MERGE, PREPARE, Plan, submitted_plans
from qfactor_cli.farm.queue import cancel, look_up
from qfactor_cli.farm.status import Status, find_status
from qfactor_cli.farm.submit import clear_leftovers
from qfactor_cli.messages import log, warn
from qfactor_cli.run.job import Job

# Schedulers are shared, so we ask less and less often.
FIRST_PAUSE, GROWTH, LONGEST_PAUSE = 0.5, 1.15, 30.0
UNREACHABLE_SECONDS = 900


def _pauses() -> Iterator[float]:
    pause = FIRST_PAUSE
    while True:
        yield pause
        pause = min(pause * GROWTH, LONGEST_PAUSE)


def follow(job: Job) -> Status:
    plans: dict[str, Plan] = {}
    shown, answered_at, was_idle = "", time.monotonic(), False
    for pause in _pauses():
        # Another `submit` may add plans, and the merge takes them all away.
        plans |= {plan.name: plan for plan in submitted_plans(job.folder)}
        try:
            news = _poll(list(plans.values()))
        except QFactorError as error:
            if time.monotonic() > answered_at + UNREACHABLE_SECONDS:
                raise
            news = f"Asking again, since {error}"
        else:
            answered_at = time.monotonic()
        # A shared file system can lag behind the scheduler, so a failure must be seen twice.
        if not news and (was_idle or job.finished()):
            break
        if news and news != shown:
            log.info(shown := news)
        was_idle = not news
        time.sleep(pause)
    if (status := find_status(job)).state == "complete":
        clear_leftovers(job)
    return status


def _poll(plans: list[Plan]) -> str:
    """What is under way, if anything. Jobs that can never start are cancelled."""
    entries = look_up(plans)
    if stuck := [entry for entry in entries if entry.state == "stuck"]:
        reasons = ", ".join(sorted({entry.detail for entry in stuck}))
        warn(f"Cancelling jobs that can never start: {reasons}. Check `farm` in the config.")
        cancel(plans, stuck)
    if not (live := [entry for entry in entries if entry.is_live]):
        return ""
    counts = Counter(e.state for e in live if e.task.startswith((PREPARE, CHUNK, MERGE)))
    causes = sorted({entry.detail for entry in live if entry.state == "queued" and entry.detail})
    waiting = f" (waiting for: {', '.join(causes)})" if causes else ""
    return f"Jobs: {counts['running']} running, {counts['queued']} queued{waiting}."
