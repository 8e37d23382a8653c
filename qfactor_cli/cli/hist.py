"""`qfactor hist`."""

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
    from qfactor_cli.analysis.measurement import Measurement
    from qfactor_cli.analysis.query import Query
    from qfactor_cli.analysis.weighted import WeightedEvents


@click.command()
@options.takes_config
@common.takes_query
@click.option(
    "--systematics",
    is_flag=True,
    help="Also fit analysis.variations, and give the systematic error.",
)
@click.option(
    "--covariance",
    type=options.FILE,
    help="Write the statistical covariance of the table's rows to a .csv file.",
)
@click.option("--root", type=options.FILE, help="Write a TH1D or TH2D to a .root file.")
@common.plot_option
@common.log_option
@common.format_option
@options.force_option
def hist(
    request: Request,
    query: "Query",
    systematics: bool,
    covariance: str | None,
    root: str | None,
    plot: str | None,
    is_log: bool | None,
    format: str | None,
    force: bool,
) -> None:
    """Print the yield, a mean or a ratio with its error, in total or in bins.

    Each EXPR is a column or an expression to bin in. Without any, you get the total. The weights
    come from `qfactor run`, so repeat any --set, --input and --output that the run had.

    \b
    Examples:
      qfactor hist config.yaml cos_theta --bins 10 --weight sW --plot angle.png
      qfactor hist config.yaml y --bins 5 --mean 'sign(cos_theta)'
    """
    if (root or plot) and not query.variables:
        raise InputError("--root and --plot need a variable. Name one after the config.")
    if root and len(query.means) > 1:
        raise InputError("--root writes one histogram, so give one --mean at a time.")
    if covariance and query.error == "paper":
        raise InputError("--covariance: the paper's errors have none. Leave out --error paper.")
    paths = {"covariance": covariance, "root": root, "plot": plot}
    with common.analysing(request, force=force, **paths) as (config, dataset):
        from qfactor_cli.analysis.measurement import PAPER_ERRORS
        from qfactor_cli.analysis.measuring import measure_and_test
        from qfactor_cli.analysis.saving import covariance_file
        from qfactor_cli.analysis.scales import Labels
        from qfactor_cli.analysis.systematics import with_systematics
        from qfactor_cli.analysis.variations import written_variations
        from qfactor_cli.analysis.weighted import load_weights

        query.method(config)
        if systematics:
            written_variations(config)
        events = load_weights(config, dataset)
        events.progress = progress
        measured = measure_and_test(events, query)
        files = {covariance: covariance_file(measured.covariance)} if covariance else {}
        _comment(events, query, measured)
        if systematics:
            measured = with_systematics(events, query, measured)

    labels = Labels(config)
    title = query.title(config)
    if root is not None:
        from qfactor_cli.analysis.root_histogram import root_file

        names = [labels.given(text) or labels.name(text) for text in query.variables]
        files[root] = root_file(measured, names, title)
    if plot is not None:
        from qfactor_cli.plots.yields import draw_measurement

        files[plot] = common.render_for(
            plot, draw_measurement, measured, query.variables, title, labels, is_log
        )
    common.save(files)

    has_paper = measured.quantity == "yield"
    columns = common.bin_columns(
        measured,
        **{f"error_{name}": getattr(measured, name) for name in PAPER_ERRORS if has_paper},
        efficiency=measured.efficiency,
        error_systematic=measured.systematic_errors,
        p_value=measured.p_values,
    )
    if common.wants_readable(format):
        texts = ["p_value", *(f"{p:.2g}".replace("nan", "") for p in columns["p_value"])]
        common.print_readable([[*row, p] for row, p in zip(measured.table(), texts, strict=True)])
    else:
        common.print_table(columns, zip(*columns.values(), strict=True), format)


def _comment(events: "WeightedEvents", query: "Query", measured: "Measurement") -> None:
    """Give the warnings that go with a measurement, and say what it is and how it was made."""
    import numpy as np

    from qfactor_cli.analysis.measurement import ONE_EFFICIENCY, describe_errors
    from qfactor_cli.analysis.measuring import compare_sums
    from qfactor_cli.analysis.validity import caveats, misuses

    config = events.config
    kind = query.kinds(config)[0]
    for message in (*misuses(events, query.expressions, kind), *caveats(events)):
        warn(message)
    if not (kind.is_sweight or kind.component):
        log.info(compare_sums(events))
    if not (inside := measured.n_events.sum()):
        warn("No event is in these bins. Check the range, its units and any --select.")
    title = query.title(config) + (f" × {config.input.weight}" if config.input.weight else "")
    unit = f"{events.dataset.unit}s" if measured.joins_rows else "events"
    count = f"{inside:,} of the {events.fitted.size:,} fitted {unit}"
    total = describe_yield(np.nansum(measured.values))
    if measured.quantity != "yield":
        log.info("%s, from %s.", title, count)
    elif query.variables:
        log.info("%s: %s in these bins, which hold %s.", title, total, count)
    else:
        log.info("%s: %s ± %s, from %s.", title, total, describe_yield(measured.errors), count)
    log.info("The errors come from %s.", describe_errors(measured))
    if undefined := np.count_nonzero(np.isnan(measured.values)):
        reason = "what they are divided by is within three errors of 0"
        reason = "the simulation has no events there" if measured.quantity == "yield" else reason
        log.info("%d of the values are undefined (nan), since %s.", undefined, reason)
    if query.corrected and query.relative_to is not None:
        log.info("Both components have the one efficiency, so it cancels in their ratio.")
    elif query.corrected and not query.variables:
        log.info(ONE_EFFICIENCY)
