"""`qfactor scan`."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qfactor_cli.cli import analysis_options as shared
from qfactor_cli.cli import options
from qfactor_cli.cli.console import progress
from qfactor_cli.cli.request import Request
from qfactor_cli.messages import log
from qfactor_cli.wording import describe_yield

if TYPE_CHECKING:
    from qfactor_cli.analysis.scan import Outcome
    from qfactor_cli.weights import Kind, Method, Weight


@click.command()
@options.takes_config
@click.argument("variables", metavar="[EXPR [EXPR]]", nargs=-1)
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="KEY.PATH=A,B,...",
    help="A key and the values to try for it. May be repeated, but one key changes at a time.",
)
@shared.takes_bins
@shared.plot_option
@shared.log_option
@shared.format_option
@options.workers_option
@options.force_option
def scan(
    request: Request,
    variables: tuple[str, ...],
    vary: tuple[str, ...],
    bins: tuple[int, ...],
    ranges: tuple[tuple[str, str], ...],
    edges: tuple[str, ...],
    plot: str | None,
    is_log: bool | None,
    format: str,
    force: bool,
    weight: "Weight",
    component: str | None,
    error: "Method | None",
    select: str | None,
    workers: int | None,
) -> None:
    """Print how the yields move when config keys change.

    It fits the config as it stands, then once for each value in --vary. It gives the total yield,
    or the yields in bins of each EXPR. The fits stay in memory, so no run is needed first and no
    output is overwritten.

    \b
    Example:
      qfactor scan config.yaml --vary neighbours.n_c=50,400
    """
    binning = shared.parse_bins(variables, bins, ranges, edges)
    shared.check_log(is_log, plot)
    with shared.analysing(request) as analysis:
        from qfactor_cli.analysis.scan import plan, run_scan
        from qfactor_cli.analysis.weighted import checked_kind

        analysis.check_destination("--plot", plot, shared.PLOT_SUFFIXES, force=force)
        variations = plan(analysis.config, vary)
        kind = checked_kind(analysis.config, weight, component)
        outcomes = run_scan(
            variations,
            variables,
            *binning,
            kind=kind,
            select=select,
            workers=workers,
            error=error,
            progress=progress,
        )
    log.info("\n".join(_totals(outcomes, kind)))
    if plot is not None:
        from qfactor_cli.plots.canvas import render
        from qfactor_cli.plots.yields import draw_scan

        drawing = partial(draw_scan, outcomes=outcomes, variables=variables, kind=kind, log=is_log)
        shared.save({plot: render(drawing, Path(plot).suffix)})
    headings = ["key", "value", *shared.bin_columns(outcomes[0].binned), "shift", "p_value"]
    shared.print_table(headings, _rows(outcomes), format)


def _rows(outcomes: Sequence["Outcome"]) -> Iterator[list[Any]]:
    for outcome in outcomes:
        shifts = (outcome.binned.values - outcomes[0].binned.values).ravel().tolist()
        for cells in zip(*shared.bin_columns(outcome.binned).values(), shifts, strict=True):
            yield [
                outcome.variation.key or "nominal",
                outcome.variation.value,
                *cells,
                outcome.p_value,
            ]


def _totals(outcomes: Sequence["Outcome"], kind: "Kind") -> Iterator[str]:
    from qfactor_cli.analysis.yields import describe_errors

    nominal = outcomes[0].total
    yield f"{kind.title}. The nominal error comes from {describe_errors(nominal)}."
    yield f"{'total':>14} {'error':>10} {'shift':>10} {'failed':>7} {'p-value':>8}"
    for outcome in outcomes:
        total = outcome.total
        value, error = describe_yield(total.values), describe_yield(total.errors)
        shift = describe_yield(total.values - nominal.values, "+")
        tests = f"{outcome.failed:7,} {outcome.p_value:8.2g}"
        yield f"{value:>14} {error:>10} {shift:>10} {tests}  {outcome.variation.label}"
