"""`qfactor check`."""

import dataclasses
import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from qfactor_cli.cli import options
from qfactor_cli.cli.request import Request
from qfactor_cli.wording import abridged, describe_bytes, describe_seconds

if TYPE_CHECKING:
    from qfactor_cli.run.checkup import Checkup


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

        found = check_job(job, job_options["workers"])
    if as_json:
        click.echo(json.dumps(dataclasses.asdict(found), indent=2))
    elif not request.quiet:
        click.echo("\n".join(_lines(found)))


def _lines(found: "Checkup") -> Iterator[str]:
    from qfactor_cli.local_fit.results import Status

    cost, noted = found.estimate, len(found.warnings)
    yield "The config and its data are valid" + (f", with {noted} warning(s)." if noted else ".")
    is_shared = found.distinct_events < found.fitted
    yield (
        f"{'Rows' if is_shared else 'Events':8}{found.events:,} in {found.files:,} file(s), of "
        f"which {found.fitted:,} to fit" + f", from {found.distinct_events:,} events" * is_shared
    )
    for status, count in found.status_counts.items():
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
    if found.outputs != ["-"]:
        verdict = {
            "absent": "not written yet",
            "matches": "matches this config and its inputs",
            "differs": "out of date, so run again",
        }[found.existing_output]
        yield f"Output  {abridged(found.outputs, 1)}: {verdict}"
        yield from (f"          {difference}" for difference in found.differences)
