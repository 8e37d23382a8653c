"""What a finished run prints."""

import dataclasses
import json
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from qfactor_cli.errors import InputError
from qfactor_cli.messages import log
from qfactor_cli.weights import STORED
from qfactor_cli.wording import abridged, describe_seconds, describe_yield

if TYPE_CHECKING:
    from qfactor_cli.run.job import Job
    from qfactor_cli.run.summary import Summary

LISTED_GROUPS = 20
_SUM_NAMES = {f"sum_{name}": f"Σ{name}" for name in STORED}
_SUM_NAMES |= {f"sum_{name}_weighted": f"Σ weight × {name}" for name in STORED}


def check_json_has_room(job: "Job", as_json: bool) -> None:
    if as_json and job.config.output.file == "-":
        raise InputError("--json and --output - both want stdout. Send the output to a file.")


def show_summary(job: "Job", summary: "Summary", seconds: float, *, as_json: bool) -> None:
    log.info("\n".join(_lines(job, summary, seconds)))
    if as_json:
        fields = dataclasses.asdict(summary)
        click.echo(json.dumps(fields.pop("sums") | fields | {"seconds": seconds}, indent=2))


def _lines(job: "Job", summary: "Summary", seconds: float) -> Iterator[str]:
    from qfactor_cli.run.summary import describe_statuses, describe_test

    unit = "rows" if job.config.input.event else "events"
    yield f"{summary.events:,} {unit} in {describe_seconds(seconds)}"
    if job.config.input.event:
        yield (
            f"  The {summary.fitted:,} fitted rows belong to {summary.distinct_events:,} events. "
            "The sums count every row."
        )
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
            span = "{min:.5g} to {max:.5g}, varying with ".format(**curve) + ", ".join(
                curve["varies_with"]
            )
            flat = f"{curve['min']:.5g}, with no sign of varying"
            yield f"  smooth {name} = {span if curve['varies_with'] else flat}{where}"
    groups = max(len(summary.global_parameters), len(summary.smooth_parameters))
    if groups > LISTED_GROUPS:
        yield f"  and for {groups - LISTED_GROUPS} more groups, which --json lists"
    yield f"  {describe_test(summary.goodness_of_fit)}"
    if summary.outputs == ["-"]:
        return
    first = _short(summary.outputs[0])
    yield f"Wrote {abridged([first, *summary.outputs[1:]], 1)}"
    if job.output.format == "root" and job.config.output.mode == "friend":
        from qfactor_cli.output.root_advice import friend_lines

        sources, outputs = job.dataset.sources, [first, *summary.outputs[1:]]
        yield from friend_lines(
            job.output.tree or "", outputs, sources, _short(sources[0].location)
        )


def _short(path: str) -> str:
    relative = os.path.relpath(path)
    return path if relative.startswith("..") else relative
