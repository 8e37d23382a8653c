"""The pictures of `hist` and `scan`."""

from collections.abc import Sequence
from itertools import chain, cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qfactor_cli.analysis.scales import Labels, given_bins, needs_log
from qfactor_cli.analysis.scan import Outcome
from qfactor_cli.analysis.yields import Yields, name_method
from qfactor_cli.arrays import Floats
from qfactor_cli.plots.canvas import (
    COLOURS,
    FAINT,
    INK,
    SIGNAL,
    WIDTH,
    footnote,
    label_log,
    mark_hidden,
    scale_heights,
    span_given_bins,
    wrap_label,
)
from qfactor_cli.weights import WeightKind
from qfactor_cli.wording import describe_p


def _draw_points(axes: Axes, yields: Yields, colour: str, log: bool | None) -> None:
    """Draw the yields in bins of one variable, as points with error bars."""
    binning = given_bins(yields.edges[0])
    centres, edges = binning.centres, binning.edges
    reach = [centres - edges[:-1], edges[1:] - centres]
    axes.errorbar(centres, yields.values, yields.errors, reach, "o", ms=3.5, lw=1, color=colour)
    span_given_bins(axes, yields.edges[0])
    scale_heights(axes, [yields.values], log)
    mark_hidden(axes, centres, yields.values, colour)
    if axes.get_legend_handles_labels()[0]:
        axes.legend()


def _draw_map(figure: Figure, axes: Axes, yields: Yields, values: Floats, is_log: bool) -> None:
    """Draw `values` as colours in two variables. Empty bins, and any off the scale, stay white."""
    shown = np.ma.masked_where((yields.n_events == 0) | (is_log & (values <= 0)), values)
    is_log = is_log and bool(shown.count())
    norm = "log" if is_log else "linear"
    edges = [given_bins(axis_edges).edges for axis_edges in yields.edges]
    bar = figure.colorbar(axes.pcolormesh(*edges, shown.T, norm=norm, rasterized=True))
    if is_log:
        label_log(bar.ax.yaxis)
    span_given_bins(axes, yields.edges[0], "x")
    span_given_bins(axes, yields.edges[1], "y")


def draw_yields(
    figure: Figure,
    yields: Yields,
    variables: Sequence[str],
    kind: WeightKind,
    labels: Labels,
    log: bool | None,
) -> None:
    """Draw the yields in one variable as points, or in two as maps of the values and errors."""
    errors = f"Errors: {name_method(yields)}"
    if len(variables) == 1:
        _draw_points(axes := figure.subplots(), yields, SIGNAL, log)
        axes.set(xlabel=labels(variables[0]), ylabel=f"{kind.title} per bin", title=errors)
    else:
        figure.set_size_inches(WIDTH, 4.4)
        is_log = needs_log(yields.values.ravel()) if log is None else log
        maps = {kind.title: yields.values, errors: yields.errors}
        for axes, (title, values) in zip(figure.subplots(1, 2), maps.items(), strict=True):
            _draw_map(figure, axes, yields, values, is_log)
            axes.set(xlabel=labels(variables[0]), ylabel=labels(variables[1]), title=title)
    footnote(figure, labels.explain(variables))


def draw_scan(
    figure: Figure,
    outcomes: Sequence[Outcome],
    variables: Sequence[str],
    kind: WeightKind,
    log: bool | None,
) -> None:
    """Draw each variation's total. With one variable, add the nominal yields and their shifts."""
    names = [wrap_label(outcome.variation.label, 45) for outcome in outcomes]
    row_height = 0.4 + 0.15 * max(name.count("\n") for name in names)
    height = 1.2 + row_height * len(outcomes)
    is_binned = len(variables) == 1
    figure.set_size_inches(9, height + 5 * is_binned)
    grid = figure.add_gridspec(1 + is_binned, height_ratios=[height, 5][: 1 + is_binned])
    styles = cycle((colour, marker) for marker in "osD^v" for colour in COLOURS)
    styled = list(zip(outcomes, chain([(INK, "o")], styles), strict=False))

    totals = figure.add_subfigure(grid[0]).subplots()
    nominal = outcomes[0]
    middle, error = float(nominal.total.values), float(nominal.total.errors)
    totals.axvspan(middle - error, middle + error, color=FAINT, alpha=0.5, lw=0)
    totals.axvline(middle, color=INK, lw=1)
    for place, (outcome, (colour, marker)) in enumerate(styled):
        totals.plot(outcome.total.values, place, marker, color=colour)
        where = totals.get_yaxis_transform()
        test = describe_p(outcome.model_p_value)
        totals.text(1.01, place, test, va="center", size="small", transform=where)
    totals.set_yticks(range(len(outcomes)), names)
    totals.set(ylim=(len(outcomes) - 0.5, -0.5), xlabel=f"{kind.title}, total")
    totals.set_title(wrap_label(f"Grey: nominal error ({name_method(nominal.total)})"))
    if not is_binned:
        return

    above, shifts = figure.add_subfigure(grid[1]).subplots(2, sharex=True)
    _draw_points(above, base := nominal.binned, INK, log)
    above.set_ylabel("Nominal yield per bin")
    binning = given_bins(base.edges[0])
    errors = base.errors
    shifts.stairs(errors, binning.edges, baseline=-errors, fill=True, color=FAINT, alpha=0.5)
    shifts.axhline(0, color=INK, lw=1)
    for outcome, (colour, marker) in styled[1:]:
        shift = outcome.binned.values - base.values
        shifts.plot(binning.centres, shift, marker=marker, ms=4, lw=1, color=colour)
    labels = Labels(nominal.variation.config)
    shifts.set(xlabel=labels(variables[0]), ylabel="Shift from nominal")
    footnote(figure, labels.explain(variables))
    shifts.use_sticky_edges = False
