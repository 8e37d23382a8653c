"""The pictures of `hist` and `scan`."""

from collections.abc import Sequence
from itertools import chain, cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qfactor_cli.analysis.labels import Labels
from qfactor_cli.analysis.scales import given_bins, needs_log
from qfactor_cli.analysis.scan import Outcome
from qfactor_cli.analysis.yields import Yields, name_method
from qfactor_cli.arrays import Floats
from qfactor_cli.plots.axes import label_log, mark_hidden, scale_heights, span_given_bins
from qfactor_cli.plots.canvas import COLOURS, FAINT, INK, SIGNAL, WIDTH, footnote, label
from qfactor_cli.weights import Kind
from qfactor_cli.wording import describe_p


def _points(axes: Axes, yields: Yields, colour: str, log: bool | None) -> None:
    binning = given_bins(yields.edges[0])
    centres, edges = binning.centres, binning.edges
    reach = [centres - edges[:-1], edges[1:] - centres]
    axes.errorbar(centres, yields.values, yields.errors, reach, "o", ms=3.5, lw=1, color=colour)
    span_given_bins(axes, yields.edges[0])
    scale_heights(axes, [yields.values], log)
    mark_hidden(axes, centres, yields.values, colour)
    if axes.get_legend_handles_labels()[0]:
        axes.legend()


def _map(figure: Figure, axes: Axes, yields: Yields, values: Floats, is_log: bool) -> None:
    """Bins without events stay white, as do those that a logarithmic scale cannot show."""
    shown = np.ma.masked_where((yields.n_events == 0) | (is_log & (values <= 0)), values)
    is_log = is_log and bool(shown.count())
    norm = "log" if is_log else "linear"
    edges = [given_bins(own).edges for own in yields.edges]
    bar = figure.colorbar(axes.pcolormesh(*edges, shown.T, norm=norm, rasterized=True))
    if is_log:
        label_log(bar.ax.yaxis)
    span_given_bins(axes, yields.edges[0], "x")
    span_given_bins(axes, yields.edges[1], "y")


def draw_yields(
    figure: Figure,
    yields: Yields,
    variables: Sequence[str],
    kind: Kind,
    labels: Labels,
    log: bool | None,
) -> None:
    errors = f"Errors: {name_method(yields)}"
    if len(variables) == 1:
        _points(axes := figure.subplots(), yields, SIGNAL, log)
        axes.set(xlabel=labels(variables[0]), ylabel=f"{kind.title} per bin", title=errors)
    else:
        figure.set_size_inches(WIDTH, 4.4)
        is_log = needs_log(yields.values.ravel()) if log is None else log
        maps = {kind.title: yields.values, errors: yields.errors}
        for axes, (title, values) in zip(figure.subplots(1, 2), maps.items(), strict=True):
            _map(figure, axes, yields, values, is_log)
            axes.set(xlabel=labels(variables[0]), ylabel=labels(variables[1]), title=title)
    footnote(figure, labels.explain(variables))


def draw_scan(
    figure: Figure,
    outcomes: Sequence[Outcome],
    variables: Sequence[str],
    kind: Kind,
    log: bool | None,
) -> None:
    """The totals; with one variable, also the nominal yields and each bin's shift."""
    names = [label(outcome.variation.label, 45) for outcome in outcomes]
    row = 0.4 + 0.15 * max(name.count("\n") for name in names)
    height, is_binned = 1.2 + row * len(outcomes), len(variables) == 1
    figure.set_size_inches(9, height + 5 * is_binned)
    places = figure.add_gridspec(1 + is_binned, height_ratios=[height, 5][: 1 + is_binned])
    styles = cycle((colour, marker) for marker in "osD^v" for colour in COLOURS)
    styled = list(zip(outcomes, chain([(INK, "o")], styles), strict=False))

    totals, nominal = figure.add_subfigure(places[0]).subplots(), outcomes[0]
    middle, error = float(nominal.total.values), float(nominal.total.errors)
    totals.axvspan(middle - error, middle + error, color=FAINT, alpha=0.5, lw=0)
    totals.axvline(middle, color=INK, lw=1)
    for place, (outcome, (colour, marker)) in enumerate(styled):
        totals.plot(outcome.total.values, place, marker, color=colour)
        where, test = totals.get_yaxis_transform(), describe_p(outcome.p_value)
        totals.text(1.01, place, test, va="center", size="small", transform=where)
    totals.set_yticks(range(len(outcomes)), names)
    totals.set(ylim=(len(outcomes) - 0.5, -0.5), xlabel=f"{kind.title}, total")
    totals.set_title(label(f"Grey: nominal error ({name_method(nominal.total)})"))
    if not is_binned:
        return

    above, shifts = figure.add_subfigure(places[1]).subplots(2, sharex=True)
    _points(above, base := nominal.binned, INK, log)
    above.set_ylabel("Nominal yield per bin")
    edges, centres = (binning := given_bins(base.edges[0])).edges, binning.centres
    shifts.stairs(base.errors, edges, baseline=-base.errors, fill=True, color=FAINT, alpha=0.5)
    shifts.axhline(0, color=INK, lw=1)
    for outcome, (colour, marker) in styled[1:]:
        moved = outcome.binned.values - base.values
        shifts.plot(centres, moved, marker=marker, ms=4, lw=1, color=colour)
    labels = Labels(nominal.variation.config)
    shifts.set(xlabel=labels(variables[0]), ylabel="Shift from nominal")
    footnote(figure, labels.explain(variables))
    shifts.use_sticky_edges = False
