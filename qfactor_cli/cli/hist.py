"""`qfactor hist`."""

from functools import partial
from typing import TYPE_CHECKING

import click

from qfactor_cli.cli import analysis_options as common
from qfactor_cli.cli import options
from qfactor_cli.cli.console import progress
from qfactor_cli.cli.options import Request
from qfactor_cli.errors import InputError
from qfactor_cli.messages import log, warn
from qfactor_cli.wording import describe_yield

if TYPE_CHECKING:
    from qfactor_cli.weights import Method, Weight


@click.command()
@options.takes_config
@click.argument("variables", metavar="[EXPR [EXPR]]", nargs=-1)
@common.takes_bins
@click.option("--root", type=options.FILE, help="Write a TH1D or TH2D to a .root file.")
@common.plot_option
@common.log_option
@common.format_option
@options.force_option
def hist(
    request: Request,
    variables: tuple[str, ...],
    bins: tuple[int, ...],
    ranges: tuple[tuple[str, str], ...],
    edges: tuple[str, ...],
    weight: "Weight",
    component: str | None,
    error: "Method | None",
    select: str | None,
    root: str | None,
    plot: str | None,
    is_log: bool | None,
    format: str,
    force: bool,
) -> None:
    """Print the yield and its error, in total or in bins.

    Each EXPR is a column or an expression to bin in. Without any, you get the total. The weights
    come from `qfactor run`, so repeat any --set, --input and --output that the run had.

    \b
    Example:
      qfactor hist config.yaml cos_theta --bins 10 --weight sQ --plot angle.png
    """
    binning = common.parse_bins(variables, bins, ranges, edges)
    common.check_log(is_log, plot)
    if (root or plot) and not variables:
        raise InputError("--root and --plot need a variable. Name one after the config.")
    with common.analysing(request) as analysis:
        from qfactor_cli.analysis.scales import Labels
        from qfactor_cli.analysis.validity import caveats, misuses
        from qfactor_cli.analysis.weighted import load_weights
        from qfactor_cli.analysis.yields import compare_sums, describe_errors, sum_yields

        analysis.check_destination("--root", root, [".root"], force=force)
        analysis.check_destination("--plot", plot, common.PLOT_SUFFIXES, force=force)
        events = load_weights(analysis.config, analysis.dataset)
        events.progress = progress
        kind = events.kind(weight, component)
        yields = sum_yields(events, variables, *binning, kind=kind, select=select, error=error)
        for message in (*misuses(events, variables, kind, select), *caveats(events)):
            warn(message)
        if not (kind.is_orthogonal or component):
            log.info(compare_sums(events))

    if not (inside := yields.n_events.sum()):
        warn("No event is in these bins. Check the range, its units and any --select.")
    factor = f" × {analysis.config.input.weight}" if analysis.config.input.weight else ""
    total = describe_yield(yields.values.sum())
    count = f"{inside:,} of the {events.fitted.size:,}"
    where = "in these bins, which hold" if variables else f"± {describe_yield(yields.errors)}, from"
    unit = f"{events.dataset.unit}s" if yields.joins_rows else "events"
    log.info("%s%s: %s %s %s fitted %s.", kind.title, factor, total, where, count, unit)
    log.info("The errors come from %s.", describe_errors(yields))

    files = {}
    labels = Labels(analysis.config)
    if root is not None:
        from qfactor_cli.analysis.root_histogram import root_file

        files[root] = root_file(yields, [*map(labels.name, variables)], kind.title)
    if plot is not None:
        from qfactor_cli.plots.yields import draw_yields

        drawing = partial(
            draw_yields, yields=yields, variables=variables, kind=kind, labels=labels, log=is_log
        )
        files[plot] = common.render_for(plot, drawing)
    common.save(files)

    columns = common.bin_columns(yields)
    for name in ("fit_correlated", "fit_uncorrelated", "poisson", "paper_total"):
        columns[f"error_{name}"] = getattr(yields, name).ravel().tolist()
    common.print_table(columns, zip(*columns.values(), strict=True), format)
