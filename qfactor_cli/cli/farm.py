"""`qfactor submit` and `qfactor status`, and the command that their jobs run."""

import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qfactor_cli.cli import options
from qfactor_cli.cli.console import progress, show_messages
from qfactor_cli.cli.options import Request
from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.messages import log, warn
from qfactor_cli.wording import abridged

if TYPE_CHECKING:
    from qfactor_cli.farm.status import FarmStatus
    from qfactor_cli.farm.submit import Submission

SHOWN_LOGS = 3


@click.command()
@options.takes_config
@click.option(
    "--to", type=click.Choice(["slurm", "htcondor"]), required=True, help="The scheduler."
)
@click.option(
    "--chunks",
    type=click.IntRange(1, options.MAX_CHUNKS),
    metavar="N",
    help="The number of jobs that share the fits. It is needed unless the work has begun.",
)
@click.option("--dry-run", is_flag=True, help="Write and list the job files, but submit nothing.")
@click.option("--wait", is_flag=True, help="Follow the jobs, and exit with their result.")
@options.work_dir_option
@options.json_option
@options.force_option
def submit(
    request: Request,
    to: str,
    chunks: int | None,
    dry_run: bool,
    wait: bool,
    work_dir: Path | None,
    as_json: bool,
    force: bool,
) -> None:
    """Compute the weights on a farm.

    If some jobs fail, repeat the command. It submits only what is neither done nor in the queue.
    """
    if dry_run and wait:
        raise InputError("--dry-run submits nothing to --wait for. Leave one of them out.")
    from qfactor_cli.farm.submit import follow
    from qfactor_cli.farm.submit import submit as submit_job

    with request.job(work_dir=work_dir, force=force) as job:
        submission = submit_job(job, to, chunks, dry_run=dry_run)
        log.info(
            _describe_submission(
                submission, request.command("status", *options.work_dir_words(work_dir))
            )
        )
        if not wait:
            if as_json or submission.state == "dry run":
                click.echo(_as_json(submission) if as_json else "\n".join(submission.files))
            return
        try:
            outcome = follow(job)
        except KeyboardInterrupt:
            warn("The jobs keep running. Follow them with `qfactor status`.")
            raise
    if as_json:
        click.echo(_as_json(outcome))
    if outcome.state != "complete":
        raise QFactorError(
            "\n".join(["The jobs ended without an output.", *_status_lines(outcome)])
        )
    for warning in outcome.warnings:
        warn(warning)
    log.info(next(_status_lines(outcome)))


@click.command()
@options.takes_config
@options.work_dir_option
@options.json_option
def status(request: Request, work_dir: Path | None, as_json: bool) -> None:
    """Show how far the jobs on a farm have come.

    It lists the chunks that are done, running, queued, failed or missing. Give it the same --set,
    --input, --output and --work-dir as `qfactor submit`.
    """
    from qfactor_cli.farm.status import find_status

    with request.job(work_dir=work_dir, keep_work=True) as job:
        outcome = find_status(job)
    click.echo(_as_json(outcome) if as_json else "\n".join(_status_lines(outcome)))


@click.command("farm-job", hidden=True)
@click.argument("plan", type=click.Path(path_type=Path))
@click.argument("task")
def farm_job(plan: Path, task: str) -> None:
    """Do one task of a submission. The job files call this."""
    from qfactor_cli.farm.plan import Plan
    from qfactor_cli.farm.steps import perform

    show_messages()
    perform(Plan.load(plan), task, progress)


def _as_json(outcome: "FarmStatus | Submission") -> str:
    return json.dumps(dataclasses.asdict(outcome))


def _describe_submission(submission: "Submission", status_command: str) -> str:
    """Say what was submitted, or why nothing was."""
    if submission.state == "complete":
        return "Nothing to submit: the output is up to date."
    if submission.state == "running":
        return f"Nothing to submit while the jobs are in the queue. See: {status_command}"
    steps = [task for task in submission.tasks if "-" not in task]
    if count := len(submission.tasks) - len(steps):
        steps.insert(-1, f"{count} chunks" if count > 1 else "1 chunk")
    if submission.state == "dry run":
        return f"Would submit {', '.join(steps)}."
    ids = ", ".join(submission.jobs)
    return f"Submitted {', '.join(steps)} (job ids {ids}). See: {status_command}"


def _status_lines(status: "FarmStatus") -> Iterator[str]:
    from qfactor_cli.farm.status import STATES
    from qfactor_cli.run.work import as_ranges

    if status.state == "complete":
        yield f"Complete: {abridged(status.outputs, 1)}"
        yield from (f"Warning: {warning}" for warning in status.warnings)
        return
    yield status.state.capitalize() + (f" on {status.scheduler}" if status.scheduler else "")
    if status.changed:
        yield f"The work here is not used, since {', '.join(status.changed)} changed afterwards."
    if status.differences:
        yield f"The existing output does not count: {status.differences[0]}"
    if status.chunks is None:
        return
    yield f"  prepare  {status.prepare}"
    for state in STATES:
        if numbers := getattr(status, state):
            yield f"  chunks   {len(numbers)} of {status.chunks} {state}: {as_ranges(numbers)}"
    yield f"  merge    {status.merge}"
    if status.waiting_for:
        yield f"Queued jobs wait for: {', '.join(status.waiting_for)}"
    for failure in status.failures[:SHOWN_LOGS]:
        where = f" The end of {failure.log}:" if failure.log else ""
        yield f"{failure.task} {failure.reason}.{where}"
        yield from (f"  | {line}" for line in failure.log_tail)
    if (rest := len(status.failures) - SHOWN_LOGS) > 0:
        yield f"There are {rest} more failures, whose logs --json shows."
    if status.failures or status.state != "running":
        yield "To finish the rest, use `qfactor submit` on a farm, or `qfactor run` here."
