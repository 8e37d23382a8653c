"""`qfactor scan`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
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
@click.argument("variables", metavar="[EXPR [EXPR]]", nargs=-1)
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
    common.check_log(is_log, plot)
    if plot and len(query.means) > 1:
        raise InputError("--plot draws the scan of one quantity, so give one --mean at a time.")
    with common.analysing(request) as opened:
        from qfactor_cli.analysis.scan import plan_variations, run_scan, scan_systematics

        opened.check_destination("--plot", plot, common.PLOT_SUFFIXES, force=force)
        variations = plan_variations(opened.config, vary)
        query.method(opened.config)
        if vary:
            outcomes = run_scan(variations, query, progress=progress, workers=workers)
        else:
            outcomes, study = scan_systematics(
                opened.config, query, progress=progress, workers=workers
            )
    title = query.title(opened.config)
    log.info("%s", "\n".join(_scan_totals(outcomes, title)))
    if not vary:
        summed = replace(outcomes[0].binned, systematic_errors=study.errors)
        heading = "Each source counts with its largest shift, and the sources add in quadrature:"
        log.info("%s", "\n  ".join([heading, *aligned(summed.table(PRINTED_ROWS))]))
    if plot is not None:
        from qfactor_cli.plots.yields import draw_scan

        drawing = partial(
            draw_scan, outcomes=outcomes, variables=query.variables, title=title, log=is_log
        )
        common.save({plot: common.render_for(plot, drawing)})
    if common.wants_readable(format):
        rows = _readable_rows(outcomes)
        common.print_readable([row[:-1] if vary else row for row in rows])
    else:
        headings = ["key", "value", *common.bin_columns(outcomes[0].binned), "shift", "p_value"]
        headings += common.efficiency_column(outcomes[0].binned)
        if vary:
            common.print_table(headings, (row[:-1] for row in _scan_rows(outcomes)), format)
        else:
            common.print_table([*headings, "counted"], _scan_rows(outcomes), format)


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


def _scan_rows(outcomes: Sequence["Outcome"]) -> Iterator[list[Any]]:
    """Yield a row of the scan's table for each variation and bin."""
    for outcome in outcomes:
        variation = outcome.variation
        shifts = (outcome.binned.values - outcomes[0].binned.values).ravel().tolist()
        columns = [*common.bin_columns(outcome.binned).values(), shifts]
        columns += [[outcome.model_p_value] * len(shifts)]
        columns += common.efficiency_column(outcome.binned).values()
        for cells in zip(*columns, strict=True):
            yield [variation.key or "nominal", variation.value, *cells, outcome.counted]


def _scan_totals(outcomes: Sequence["Outcome"], title: str) -> Iterator[str]:
    """Yield the lines that compare the total yields of the variations."""
    from qfactor_cli.analysis.measurement import describe_errors

    nominal = outcomes[0].total
    yield f"{title}. The nominal error comes from {describe_errors(nominal)}."
    if nominal.quantity != "yield":
        return
    yield f"{'total':>14} {'error':>10} {'shift':>10} {'failed':>7} {'p-value':>8}"
    for outcome in outcomes:
        total = outcome.total
        value, error = describe_yield(total.values), describe_yield(total.errors)
        shift = describe_yield(total.values - nominal.values, "+")
        tests = f"{outcome.n_failed_fits:7,} {outcome.model_p_value:8.2g}"
        yield f"{value:>14} {error:>10} {shift:>10} {tests}  {outcome.variation.label}"
