"""`qfactor scan`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from qfactor_cli.cli import analysis_options as common
from qfactor_cli.cli import options
from qfactor_cli.cli.console import progress
from qfactor_cli.cli.options import Request
from qfactor_cli.errors import InputError
from qfactor_cli.messages import log
from qfactor_cli.wording import aligned, describe_shift, describe_yield

if TYPE_CHECKING:
    from qfactor_cli.analysis.query import Query
    from qfactor_cli.analysis.scan import Outcome

PRINTED_ROWS = 24


@click.command()
@options.takes_config
@click.option(
    "--vary",
    multiple=True,
    metavar="KEY.PATH=A,B,...",
    help="A key and the values to try for it. May be repeated, but one key changes at a time."
    "  [default: analysis.variations]",
)
@common.takes_query
@common.plot_option
@common.log_option
@common.format_option
@options.workers_option
@options.force_option
def scan(
    request: Request,
    query: "Query",
    vary: tuple[str, ...],
    plot: str | None,
    is_log: bool | None,
    format: str | None,
    force: bool,
    workers: int | None,
) -> None:
    """Print how the yields move when config keys change.

    It fits the config as it stands, then once for each value in --vary. Without --vary, it fits
    the variations that make up the systematic error. It gives the total yield, or the yields in
    bins of each EXPR. The fits stay in memory, so no run is needed first and no output is
    overwritten.

    \b
    Examples:
      qfactor scan config.yaml
      qfactor scan config.yaml --vary neighbours.n_c=50,400
    """
    if plot and len(query.means) > 1:
        raise InputError("--plot draws the scan of one quantity, so give one --mean at a time.")
    with common.analysing(request, force=force, plot=plot) as (config, _):
        from qfactor_cli.analysis.scan import plan_variations, run_scan, scan_systematics

        variations = plan_variations(config, vary)
        query.method(config)
        if vary:
            outcomes = run_scan(variations, query, progress=progress, workers=workers)
        else:
            outcomes, study = scan_systematics(config, query, progress=progress, workers=workers)
    title = query.title(config)
    log.info("%s", "\n".join(_scan_totals(outcomes, title)))
    if not vary:
        summed = replace(outcomes[0].binned, systematic_errors=study.errors)
        heading = "Each source counts with its largest shift, and the sources add in quadrature:"
        log.info("%s", "\n  ".join([heading, *aligned(summed.table(PRINTED_ROWS))]))
    if plot is not None:
        from qfactor_cli.plots.yields import draw_scan

        picture = common.render_for(plot, draw_scan, outcomes, query.variables, title, is_log)
        common.save({plot: picture})
    if common.wants_readable(format):
        common.print_readable([row[:-1] if vary else row for row in _readable_rows(outcomes)])
    else:
        tables = [_columns(outcome, outcomes[0], has_counted=not vary) for outcome in outcomes]
        rows = (row for table in tables for row in zip(*table.values(), strict=True))
        common.print_table(tables[0], rows, format)


def _readable_rows(outcomes: Sequence["Outcome"]) -> Iterator[list[str]]:
    """Yield the headings of the scan's table for a terminal, and then its rows."""
    nominal = outcomes[0].binned
    yield ["variation", *nominal.table(0)[0], "shift", "p_value", "counted"]
    for outcome in outcomes:
        shifts = (outcome.binned.values - nominal.values).ravel()
        rows = zip(outcome.binned.table()[1:], shifts, nominal.errors.ravel(), strict=True)
        for cells, shift, error in rows:
            ending = describe_shift(shift, error), f"{outcome.model_p_value:.2g}"
            yield [outcome.variation.label, *cells, *ending, outcome.counted]


def _columns(outcome: "Outcome", nominal: "Outcome", *, has_counted: bool) -> dict[str, Any]:
    """Return the columns of the scan's table for one variation."""
    variation, size = outcome.variation, outcome.binned.values.size
    names = {"key": [variation.key or "nominal"] * size, "value": [variation.value] * size}
    return names | common.bin_columns(
        outcome.binned,
        shift=outcome.binned.values - nominal.binned.values,
        p_value=outcome.model_p_value,
        efficiency=outcome.binned.efficiency,
        counted=outcome.counted if has_counted else None,
    )


def _scan_totals(outcomes: Sequence["Outcome"], title: str) -> Iterator[str]:
    """Yield the lines that compare the total yields of the variations."""
    from qfactor_cli.analysis.measurement import ONE_EFFICIENCY, describe_errors

    nominal = outcomes[0].total
    yield f"{title}. The nominal error comes from {describe_errors(nominal)}."
    if nominal.quantity != "yield":
        return
    if nominal.efficiency is not None:
        yield ONE_EFFICIENCY
    yield f"{'total':>14} {'error':>10} {'shift':>10} {'failed':>7} {'p-value':>8}"
    for outcome in outcomes:
        total = outcome.total
        value, error = describe_yield(total.values), describe_yield(total.errors)
        shift = describe_yield(total.values - nominal.values, "+")
        tests = f"{outcome.n_failed_fits:7,} {outcome.model_p_value:8.2g}"
        yield f"{value:>14} {error:>10} {shift:>10} {tests}  {outcome.variation.label}"
