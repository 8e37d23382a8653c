"""`qfactor report`."""

import sys
from pathlib import Path

import click

from qfactor_cli.cli import analysis_options as common
from qfactor_cli.cli import options
from qfactor_cli.cli.console import progress
from qfactor_cli.cli.options import Request
from qfactor_cli.errors import InputError
from qfactor_cli.messages import warn
from qfactor_cli.weights import Method


@click.command()
@options.takes_config
@click.option(
    "--html",
    type=options.FILE,
    help="The page to write.  [default: CONFIG_report.html in the current folder]",
)
@click.option(
    "--variable",
    "variables",
    multiple=True,
    metavar="EXPR",
    help="Also show the signal in this variable. May be repeated.",
)
@click.option(
    "--systematics/--no-systematics",
    default=True,
    help="Fit analysis.variations, and give the systematic error.  [default: yes]",
)
@common.error_option
@common.log_option
@options.force_option
def report(
    request: Request,
    html: str | None,
    variables: tuple[str, ...],
    systematics: bool,
    error: Method | None,
    is_log: bool | None,
    force: bool,
) -> None:
    """Write an HTML page of plots and checks about a run.

    The page opens with the yield and with the test of the model. The weights come from
    `qfactor run`, so repeat any --set, --input and --output that the run had.
    """
    if html is None:
        stem = Path(request.path).stem if Path(request.path).is_file() else "qfactor"
        html = f"{stem}_report.html"
    path = None if html == "-" else html
    with common.analysing(request, force=force, html=path) as (config, dataset):
        from qfactor_cli.analysis.variations import written_variations
        from qfactor_cli.analysis.weighted import load_weights
        from qfactor_cli.report.page import make_report

        if systematics:
            written_variations(config)
        events = load_weights(config, dataset)
        if not events.fitted.size:
            raise InputError(
                "Every fit of the run failed, so there is nothing to report. Look at one with "
                "`qfactor inspect`."
            )
        events.progress = progress
        measured = make_report(events, variables, error=error, log=is_log, systematics=systematics)
        # Preparing the events again has printed whatever the run did not warn of.
        printed = {*events.prepared.facts["warnings"]} - {*events.warnings}
        for message in measured.warnings:
            if message not in printed:
                warn(message)
        page = measured.page()
    if path is None:
        sys.stdout.buffer.write(page)
    else:
        common.save({path: page})
