"""`qfactor inspect`."""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from qfactor_cli.cli import analysis_options as common
from qfactor_cli.cli import options
from qfactor_cli.cli.options import Request
from qfactor_cli.messages import log

if TYPE_CHECKING:
    from qfactor_cli.analysis.inspection import EventFit


@click.command()
@options.takes_config
@click.option(
    "--entry", type=int, required=True, metavar="N", help="The event's row, counted from 0."
)
@click.option(
    "--candidate", type=int, default=0, metavar="K", help="Its index, if the row holds a list."
)
@click.option(
    "--file",
    type=options.FILE,
    help="Count --entry within this input file.  [default: through all input files]",
)
@click.option(
    "--ignore-output",
    is_flag=True,
    help="Go on even if the existing output was made with other settings.",
)
@common.plot_option
@common.format_option
@options.json_option
@options.force_option
def inspect(
    request: Request,
    entry: int,
    candidate: int,
    file: str | None,
    ignore_output: bool,
    plot: str | None,
    format: str,
    as_json: bool,
    force: bool,
) -> None:
    """Show one event's fit and its neighbours.

    The fit goes to stderr, and the table of neighbours to stdout. The fit is done afresh, so no
    run is needed first.
    """
    with common.analysing(request, force=force, plot=plot) as (config, dataset):
        from qfactor_cli.analysis import inspection
        from qfactor_cli.analysis.weighted import has_output, require_match
        from qfactor_cli.prepare.prepare import prepare
        from qfactor_cli.run.fitter import Fitter

        entry = inspection.find_entry(dataset, entry, file, candidate)
        if not ignore_output and has_output(config, dataset):
            require_match(config, dataset, "To try other settings, pass --ignore-output.")
        names = [coordinate.column for coordinate in config.neighbours.coordinates]
        names += [reference.column for reference in config.reference]
        with dataset:
            prepared = prepare(config, dataset)
            values = dataset.read(numbers={name: name for name in names})
    fit = inspection.fit_again(Fitter(prepared), entry, dataset)

    location, row = inspection.file_and_row(dataset, fit.place["entry"])
    where = f", row {row} of {location}" if len(dataset.sources) > 1 else ""
    event_values = {name: float(column[entry]) for name, column in values.items()}
    log.info("\n".join([f"Entry {fit.name}{where}", *_event_lines(fit, event_values)]))
    if plot is not None:
        from qfactor_cli.plots.event_fit import draw_event

        picture = common.render_for(plot, draw_event, fit, config, values, prepared.index.entries)
        common.save({plot: picture})

    fit_columns = inspection.name_entries(dataset, fit.entries)
    fit_columns |= {"distance": fit.distances, "weight": fit.weights}
    neighbours = {name: column.tolist() for name, column in fit_columns.items()}
    input_columns = {name: column[fit.entries].tolist() for name, column in values.items()}
    if as_json:
        fields = fit.place | {"values": event_values, **fit.columns, "parameters": fit.parameters()}
        click.echo(json.dumps(fields | {"neighbours": neighbours | {"values": input_columns}}))
    else:
        rows = zip(*neighbours.values(), *input_columns.values(), strict=True)
        common.print_table([*neighbours, *input_columns], rows, format)


def _event_lines(fit: "EventFit", event_values: dict[str, float]) -> Iterator[str]:
    from qfactor_cli.local_fit.results import Status

    columns = fit.columns
    status = Status(columns["fit_status"])
    yield "  " + "   ".join(f"{name} = {value:.6g}" for name, value in event_values.items())
    yield f"  {fit.entries.size:,} neighbours within {fit.distances.max():.4g}"
    yield f"  status {status.value}: {status.meaning}"
    if not fit.has_failed:
        yield "  Q = {Q:.4f} ± {sigma_Q:.4f}   sQ = {sQ:.4f}".format(**columns)
        yield "  χ²/ndf = {fit_chi2:.1f}/{fit_ndf}".format(**columns)
    for name, parameter in fit.parameters().items():
        yield f"  {name} = {parameter['value']:.5g} ± {parameter['error']:.3g}"
