"""The pictures of `hist` and `scan`."""

from collections.abc import Sequence
from itertools import chain, cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qfactor_cli.analysis.measurement import Measurement, name_method
from qfactor_cli.analysis.scales import Labels, given_bins, needs_log
from qfactor_cli.analysis.scan import Outcome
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
from qfactor_cli.wording import describe_p


def _draw_points(
    axes: Axes, measured: Measurement, colour: str, log: bool | None, quantity: int = 0
) -> None:
    """Draw one quantity in bins of one variable, as points with error bars."""
    binning = given_bins(measured.edges[0])
    centres, edges = binning.centres, binning.edges
    values, errors = (
        x.reshape(-1, centres.size)[quantity] for x in (measured.values, measured.errors)
    )
    reach = [centres - edges[:-1], edges[1:] - centres]
    axes.errorbar(centres, values, errors, reach, "o", ms=3.5, lw=1, color=colour)
    if measured.systematic_errors is not None:
        sizes = measured.systematic_errors.reshape(-1, centres.size)[quantity]
        box: dict[str, Any] = {"color": colour, "alpha": 0.25, "label": "Systematic error"}
        axes.bar(edges[:-1], 2 * sizes, np.diff(edges), values - sizes, align="edge", **box)
        axes.use_sticky_edges = False
    span_given_bins(axes, measured.edges[0])
    if measured.quantity == "yield" or (log and (values > 0).any()):
        scale_heights(axes, [np.nan_to_num(values)], log)
        mark_hidden(axes, centres, values, colour)
    for centre in centres[np.isnan(values)]:
        where = axes.get_xaxis_transform()
        style: dict[str, Any] = {"rotation": 90, "ha": "center", "size": "small", "color": "grey"}
        axes.text(centre, 0.03, "undefined", transform=where, **style)
    if axes.get_legend_handles_labels()[0]:
        axes.legend()


def _draw_map(
    figure: Figure, axes: Axes, yields: Measurement, values: Floats, is_log: bool
) -> None:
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


def draw_measurement(
    figure: Figure,
    measured: Measurement,
    variables: Sequence[str],
    title: str,
    labels: Labels,
    log: bool | None,
) -> None:
    """Draw each quantity in one variable as points, or in two as maps of the values and errors."""
    has_systematic = measured.systematic_errors is not None
    method = f"{'Statistical errors' if has_systematic else 'Errors'}: {name_method(measured)}"
    is_yield = measured.quantity == "yield"
    prefix = "Ratio of " if measured.quantity == "ratio" else ""
    names = [f"{prefix}⟨{labels(text)}⟩" for text in measured.expressions] or [title]
    if len(variables) == 1:
        if len(names) > 1:
            figure.set_figheight(1 + 2.4 * len(names))
        panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
        for number, (axes, name) in enumerate(zip(panels, names, strict=True)):
            _draw_points(axes, measured, SIGNAL, log, number)
            label = f"{name}, per bin" if measured.efficiency is not None else f"{name} per bin"
            axes.set_ylabel(label if is_yield else name)
        panels[0].set_title(f"{title}\n{method}" if measured.expressions else method)
        panels[-1].set_xlabel(labels(variables[0]))
    else:
        figure.set_size_inches(WIDTH, 4.4 * len(names))
        is_log = is_yield and needs_log(measured.values.ravel()) if log is None else log
        shown = {method: measured.errors, "Systematic error": measured.systematic_errors}
        errors = {text: values for text, values in shown.items() if values is not None}
        maps = np.stack([measured.values, *errors.values()], axis=-3)
        maps = maps.reshape(-1, *measured.n_events.shape)
        titles = [text for name in names for text in (name, *errors)]
        panels = figure.subplots(len(names), 1 + len(errors)).ravel()
        for axes, text, values in zip(panels, titles, maps, strict=True):
            _draw_map(figure, axes, measured, values, is_log)
            title = wrap_label(text, 34) if has_systematic else text
            axes.set(xlabel=labels(variables[0]), ylabel=labels(variables[1]), title=title)
    footnote(figure, labels.explain([*variables, *measured.expressions]))


def draw_scan(
    figure: Figure,
    outcomes: Sequence[Outcome],
    variables: Sequence[str],
    title: str,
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
    middle, error = nominal.total.values.item(), nominal.total.errors.item()
    totals.axvspan(middle - error, middle + error, color=FAINT, alpha=0.5, lw=0)
    totals.axvline(middle, color=INK, lw=1)
    for place, (outcome, (colour, marker)) in enumerate(styled):
        totals.plot(outcome.total.values.item(), place, marker, color=colour)
        where = totals.get_yaxis_transform()
        test = describe_p(outcome.model_p_value)
        totals.text(1.01, place, test, va="center", size="small", transform=where)
    totals.set_yticks(range(len(outcomes)), names)
    totals.set(ylim=(len(outcomes) - 0.5, -0.5), xlabel=f"{title}, total")
    totals.set_title(wrap_label(f"Grey: nominal error ({name_method(nominal.total)})"))
    if not is_binned:
        return

    above, shifts = figure.add_subfigure(grid[1]).subplots(2, sharex=True)
    _draw_points(above, base := nominal.binned, INK, log)
    above.set_ylabel(f"Nominal {base.quantity} per bin")
    binning = given_bins(base.edges[0])
    errors = np.nan_to_num(base.errors.ravel())
    shifts.stairs(errors, binning.edges, baseline=-errors, fill=True, color=FAINT, alpha=0.5)
    shifts.axhline(0, color=INK, lw=1)
    for outcome, (colour, marker) in styled[1:]:
        shift = (outcome.binned.values - base.values).ravel()
        shifts.plot(binning.centres, shift, marker=marker, ms=4, lw=1, color=colour)
    labels = Labels(nominal.variation.config)
    shifts.set(xlabel=labels(variables[0]), ylabel="Shift from nominal")
    footnote(figure, labels.explain(variables))
    shifts.use_sticky_edges = False
