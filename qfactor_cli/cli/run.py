"""`qfactor check`, `qfactor run` and `qfactor merge`, and what they print."""

import dataclasses
import json
import os
import re
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from qfactor_cli.cli import options
from qfactor_cli.cli.console import progress
from qfactor_cli.cli.options import MAX_CHUNKS, Request
from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.messages import log
from qfactor_cli.weights import STORED
from qfactor_cli.wording import (
    abridged,
    describe_bytes,
    describe_measurement,
    describe_seconds,
    describe_yield,
    escaped,
)

if TYPE_CHECKING:
    from qfactor_cli.run.checkup import Checkup
    from qfactor_cli.run.job import Job
    from qfactor_cli.run.summary import Summary
    from qfactor_cli.run.work import Chunk

LISTED_CHUNKS = 20
LISTED_GROUPS = 20
_SUM_NAMES = {f"sum_{name}": f"Σ{name}" for name in STORED}
_SUM_NAMES |= {f"sum_{name}_weighted": f"Σ weight × {name}" for name in STORED}


@click.command()
@options.takes_config
@options.workers_option
@options.format_option
@options.json_option
@click.option("--force", is_flag=True, help="Assume that the run will be given --force.")
def check(request: Request, as_json: bool, **job_options: Any) -> None:
    """Test a config on its data, and forecast the run.

    It tests the model, and estimates the time, memory and disk space of the run. It also says
    whether an existing output still matches the config and the inputs. It writes no file.
    """
    with request.job(**job_options) as job:
        from qfactor_cli.run.checkup import check_job

        if job.config.analysis.variations:
            from qfactor_cli.analysis.variations import written_variations

            written_variations(job.config)
        checkup = check_job(job, job_options["workers"])
        if job.config.simulation.accepted or job.config.simulation.generated:
            from qfactor_cli.analysis.simulation import warn_of_unreadable_simulation

            checkup.warnings.extend(warn_of_unreadable_simulation(job.config))
    if as_json:
        click.echo(json.dumps(dataclasses.asdict(checkup), indent=2))
    elif not request.quiet:
        click.echo(escaped("\n".join(_checkup_lines(checkup))))


def _checkup_lines(checkup: "Checkup") -> Iterator[str]:
    from qfactor_cli.local_fit.results import Status

    cost = checkup.estimate
    n_warnings = len(checkup.warnings)
    yield "The config and its data are valid" + (
        f", with {n_warnings} warning(s)." if n_warnings else "."
    )
    counts = f"{checkup.events:,} in {checkup.files:,} file(s), of which {checkup.fitted:,} to fit"
    if checkup.rows != checkup.events:
        yield f"Rows    {checkup.rows:,}, with a list of candidates in each"
        yield f"        Candidates: {counts}, from {checkup.distinct_events:,} events"
    elif checkup.distinct_events < checkup.fitted:
        yield f"Rows    {counts}, from {checkup.distinct_events:,} events"
    else:
        yield f"Events  {counts}"
    for status, count in checkup.status_counts.items():
        if count:
            yield f"          {count:,} with status {status}: {Status(int(status)).meaning}"
    yield (
        f"Time    about {describe_seconds(cost.seconds)} with {cost.workers} worker(s); "
        f"{describe_seconds(cost.cpu_seconds)} of CPU time"
    )
    yield f"Memory  about {describe_bytes(cost.memory_bytes)}"
    yield (
        f"Disk    about {describe_bytes(cost.output_bytes)} of output, and "
        f"{describe_bytes(cost.work_folder_bytes)} of work files during the run"
    )
    if checkup.outputs != ["-"]:
        verdict = {
            "absent": "not written yet",
            "matches": "matches this config and its inputs",
            "differs": "out of date, so run again",
        }[checkup.existing_output]
        yield f"Output  {abridged(checkup.outputs, 1)}: {verdict}"
        yield from (f"          {difference}" for difference in checkup.differences)


def _parse_chunk(text: str) -> "Chunk":
    from qfactor_cli.run.work import Chunk

    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text)
    if not match or not int(match[1]) < int(match[2]) <= MAX_CHUNKS:
        raise InputError(
            f"--chunk {text}: write I/N, as in 0/8, with I from 0 to N − 1 and N up to "
            f"{MAX_CHUNKS:,}."
        )
    return Chunk(int(match[1]), int(match[2]))


@click.command()
@options.takes_config
@options.workers_option
@click.option(
    "--chunk",
    "chunk_text",
    metavar="I/N",
    help="Cut the fits into N chunks, and do only chunk I, counted from 0. `qfactor merge` "
    "joins the chunks.",
)
@options.format_option
@options.work_dir_option
@options.json_option
@options.force_option
def run(request: Request, chunk_text: str | None, as_json: bool, **job_options: Any) -> None:
    """Compute the weights on this machine.

    CONFIG is a YAML file, such as `qfactor init` writes. If a run is interrupted, repeat the
    command, and it goes on from where it stopped.
    """
    began = time.monotonic()
    if chunk_text is None:
        with request.job(**job_options) as job:
            check_json_has_room(job, as_json)
            if job.folder.has_farm():
                from qfactor_cli.farm.status import warn_of_queued_jobs

                warn_of_queued_jobs(job)
            show_summary(job, job.run(progress), time.monotonic() - began, as_json=as_json)
        return
    chunk = _parse_chunk(chunk_text)
    job_options["workers"] = job_options["workers"] or 1
    with request.job(keep_work=True, **job_options) as job:
        is_new = job.run_chunk(chunk, progress)
        log.info("Chunk %s %s.", chunk, "is done" if is_new else "was done already")
        if as_json:
            file = str(job.folder.chunk_path(chunk))
            click.echo(json.dumps({"chunk": chunk.number, "chunks": chunk.total, "file": file}))


@click.command()
@options.takes_config
@options.workers_option
@options.format_option
@options.work_dir_option
@options.json_option
@options.force_option
def merge(request: Request, as_json: bool, **job_options: Any) -> None:
    """Join the chunks from `run --chunk` into the output."""
    began = time.monotonic()
    with request.job(keep_work=True, **job_options) as job:
        from qfactor_cli.run.job import MissingChunksError

        check_json_has_room(job, as_json)
        try:
            summary = job.merge()
        except QFactorError as error:
            # A merge that is run twice finds its chunks gone, and its work done.
            if not job.folder.divisions() and job.finished():
                log.info("Nothing to merge: the output is up to date.")
                if as_json:
                    click.echo(json.dumps({"outputs": job.output_paths}))
                return
            if not isinstance(error, MissingChunksError):
                raise
            extra = options.work_dir_words(job_options["work_dir"])
            raise QFactorError(_how_to_make(error.chunks, request, extra)) from None
        show_summary(job, summary, time.monotonic() - began, as_json=as_json)


def _how_to_make(chunks: list["Chunk"], request: Request, extra: list[str]) -> str:
    """Return a message with the commands that would make these missing chunks."""
    listed = chunks[:LISTED_CHUNKS]
    lines = [
        f"{len(chunks)} of {chunks[0].total} chunks are missing or damaged. Make them with:",
        *(f"  {request.command('run', *extra, '--chunk', str(chunk))}" for chunk in listed),
    ]
    if rest := chunks[LISTED_CHUNKS:]:
        lines.append(f"  and likewise for {', '.join(str(chunk.number) for chunk in rest)}")
    return "\n".join([*lines, f"or finish everything here with: {request.command('run', *extra)}"])


def check_json_has_room(job: "Job", as_json: bool) -> None:
    """Refuse --json if the weights go to stdout too."""
    if as_json and job.config.output.file == "-":
        raise InputError("--json and --output - both want stdout. Send the output to a file.")


def show_summary(job: "Job", summary: "Summary", seconds: float, *, as_json: bool) -> None:
    """Print a finished run's summary on stderr, and with `as_json` also as JSON on stdout."""
    log.info("\n".join(_summary_lines(job, summary, seconds)))
    if as_json:
        fields = dataclasses.asdict(summary)
        click.echo(
            json.dumps(
                fields.pop("sums") | fields | {"rows": job.dataset.input_rows, "seconds": seconds},
                indent=2,
            )
        )


def _summary_lines(job: "Job", summary: "Summary", seconds: float) -> Iterator[str]:
    from qfactor_cli.run.summary import describe_statuses, describe_test

    unit, counted = job.dataset.unit, "rows" if job.config.input.event else "events"
    if job.dataset.has_lists:
        counted = f"candidates of {job.dataset.input_rows:,} rows"
    yield f"{summary.events:,} {counted} in {describe_seconds(seconds)}"
    if counted != "events":
        yield (
            f"  The {summary.fitted:,} fitted {unit}s belong to {summary.distinct_events:,} "
            f"events. The sums count every {unit}."
        )
    signal = summary.signal_yield
    measured = describe_measurement(signal["value"], signal["error"])
    yield f"  Signal yield {measured}, by {signal['weight']}"
    sums = (f"{_SUM_NAMES[key]} = {describe_yield(x)}" for key, x in summary.sums.items())
    yield "  " + "   ".join(sums)
    width = len(f"{summary.events:,}")
    for status, text, count in describe_statuses(summary.status_counts, summary.parameter_at_limit):
        yield f"  status {status}: {count:{width},}  {text}"
    for fitted in summary.global_parameters[:LISTED_GROUPS]:
        where = f" for {fitted['group']}" if fitted["group"] else ""
        for name, parameter in fitted["parameters"].items():
            yield f"  global {name} = {parameter['value']:.6g} ± {parameter['error']:.2g}{where}"
    for fitted in summary.smooth_parameters[:LISTED_GROUPS]:
        where = f" for {fitted['group']}" if fitted["group"] else ""
        for name, curve in fitted["parameters"].items():
            variables = ", ".join(curve["varies_with"])
            span = f"{curve['min']:.5g} to {curve['max']:.5g}, varying with {variables}"
            flat = f"{curve['min']:.5g}, with no sign of varying"
            yield f"  smooth {name} = {span if curve['varies_with'] else flat}{where}"
    groups = max(len(summary.global_parameters), len(summary.smooth_parameters))
    if groups > LISTED_GROUPS:
        yield f"  and for {groups - LISTED_GROUPS} more groups, which --json lists"
    yield f"  {describe_test(summary.goodness_of_fit)}"
    if summary.outputs == ["-"]:
        return
    first = _short_path(summary.outputs[0])
    yield f"Wrote {abridged([first, *summary.outputs[1:]], 1)}"
    if job.output.format == "root" and job.config.output.mode == "friend":
        from qfactor_cli.output.root_advice import friend_lines

        sources = job.dataset.sources
        outputs = [first, *summary.outputs[1:]]
        yield from friend_lines(
            job.output.tree or "", outputs, sources, _short_path(sources[0].location)
        )


def _short_path(path: str) -> str:
    """Return the path relative to the current folder, if it lies within that folder."""
    relative = os.path.relpath(path)
    return path if relative.startswith("..") else relative
