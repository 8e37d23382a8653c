"""`qfactor run` and `qfactor merge`."""

import json
import re
import time
from typing import TYPE_CHECKING, Any

import click

from qfactor_cli.cli import options
from qfactor_cli.cli.console import progress
from qfactor_cli.cli.options import MAX_CHUNKS
from qfactor_cli.cli.request import Request
from qfactor_cli.cli.summary import check_json_has_room, show_summary
from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.messages import log

if TYPE_CHECKING:
    from qfactor_cli.run.work import Chunk

LISTED_CHUNKS = 20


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
    metavar="I/N",
    help="Cut the fits into N chunks, and do only chunk I, counted from 0. `qfactor merge` "
    "joins the chunks.",
)
@options.format_option
@options.work_dir_option
@options.json_option
@options.force_option
def run(request: Request, chunk: str | None, as_json: bool, **job_options: Any) -> None:
    """Compute the weights on this machine.

    CONFIG is a YAML file, such as `qfactor init` writes. If a run is interrupted, repeat the
    command, and it goes on from where it stopped.
    """
    began = time.monotonic()
    if chunk is None:
        with request.job(**job_options) as job:
            check_json_has_room(job, as_json)
            if job.folder.has_farm():
                from qfactor_cli.farm.status import warn_of_queued_jobs

                warn_of_queued_jobs(job)
            show_summary(job, job.run(progress), time.monotonic() - began, as_json=as_json)
        return
    share = _parse_chunk(chunk)
    job_options["workers"] = job_options["workers"] or 1
    with request.job(shared=True, **job_options) as job:
        is_new = job.run_chunk(share, progress)
        log.info("Chunk %s %s.", share, "is done" if is_new else "was done already")
        if as_json:
            file = str(job.folder.chunk_path(share))
            click.echo(json.dumps({"chunk": share.number, "chunks": share.total, "file": file}))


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
    with request.job(shared=True, **job_options) as job:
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
    listed = chunks[:LISTED_CHUNKS]
    lines = [
        f"{len(chunks)} of {chunks[0].total} chunks are missing or damaged. Make them with:",
        *(f"  {request.command('run', *extra, '--chunk', str(chunk))}" for chunk in listed),
    ]
    if rest := chunks[LISTED_CHUNKS:]:
        lines.append(f"  and likewise for {', '.join(str(chunk.number) for chunk in rest)}")
    return "\n".join([*lines, f"or finish everything here with: {request.command('run', *extra)}"])
