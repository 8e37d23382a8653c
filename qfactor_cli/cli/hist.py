"""`qfactor hist`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qfactor_cli.cli import analysis_options as shared
from qfactor_cli.cli import options
from qfactor_cli.cli.request import Request
from qfactor_cli.messages import log, warn
from qfactor_cli.wording import describe_yield

if TYPE_CHECKING:
    from qfactor_cli.weights import Weight


@click.command()
@options.takes_config
@click.argument("variables", metavar="EXPR [EXPR]", nargs=-1, required=True)
@shared.takes_bins
@click.option("--root", type=shared.FILE, help="Write a TH1D or TH2D to a .root file.")
@shared.plot_option
@shared.format_option
@options.force_option
def hist(
    request: Request,
    variables: tuple[str, ...],
    bins: tuple[int, ...],
    ranges: tuple[tuple[str, str], ...],
    edges: tuple[str, ...],
    weight: "Weight",
    select: str | None,
    root: str | None,
    plot: str | None,
    format: str,
    force: bool,
) -> None:
    """Print yields with errors in one or two variables, as CSV.

    It reads the output of `qfactor run`, so give it the same --set, --input and --output.
    """
    binning = shared.parse_bins(variables, bins, ranges, edges)
    with shared.analysing(request) as analysis:
        from qfactor_cli.analysis.diagnostics import caveats, misuses
        from qfactor_cli.analysis.obtain import load_weights
        from qfactor_cli.analysis.yields import describe_errors, sum_yields, yield_name

        analysis.check_destination("--root", root, [".root"], force=force)
        analysis.check_destination("--plot", plot, shared.PLOT_SUFFIXES, force=force)
        events = load_weights(analysis.config, analysis.dataset)
        yields = sum_yields(events, variables, *binning, weight=weight, select=select)
        for message in (*misuses(events, variables, weight, select), *caveats(events, weight)):
            warn(message)

    if not (inside := yields.n_events.sum()):
        warn("No event is in these bins. Check the range, its units and any --select.")
    factor = f" × {analysis.config.input.weight}" if analysis.config.input.weight else ""
    log.info(
        "%s%s: %s in these bins, which hold %s of the %s fitted events.",
        *(yield_name(weight), factor, describe_yield(yields.values.sum())),
        *(f"{inside:,}", f"{events.fitted.size:,}"),
    )
    log.info("The column error is %s.", describe_errors(yields))

    files = {}
    if root is not None:
        from qfactor_cli.analysis.root_histogram import root_file

        files[root] = root_file(yields, variables, yield_name(weight))
    if plot is not None:
        from qfactor_cli.analysis.canvas import render
        from qfactor_cli.analysis.plot_yields import draw_yields

        drawing = partial(draw_yields, yields=yields, variables=variables, weight=weight)
        files[plot] = render(drawing, Path(plot).suffix)
    shared.save(files)

    columns = shared.bin_columns(yields)
    for name in ("fit_correlated", "fit_uncorrelated", "poisson", "paper_total"):
        columns[f"error_{name}"] = getattr(yields, name).ravel().tolist()
    shared.print_table(columns, zip(*columns.values(), strict=True), format)
