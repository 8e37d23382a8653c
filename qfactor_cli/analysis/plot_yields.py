"""The pictures of `hist` and `scan`."""

from collections.abc import Sequence
from itertools import chain, cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qfactor_cli.analysis.canvas import COLOURS, FAINT, INK, SIGNAL, label
from qfactor_cli.analysis.scan import Outcome
from qfactor_cli.analysis.yields import METHODS, Yields
from qfactor_cli.weights import Kind


def _points(axes: Axes, yields: Yields, colour: str) -> None:
    edges = yields.edges[0]
    centres, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    axes.errorbar(centres, yields.values, yields.errors, halves, "o", ms=3.5, lw=1, color=colour)
    axes.axhline(0, color=FAINT, lw=1)
    axes.set_xlim(edges[0], edges[-1])


def draw_yields(figure: Figure, yields: Yields, variables: Sequence[str], kind: Kind) -> None:
    errors = f"Errors: {METHODS[yields.method]}"
    if len(variables) == 1:
        _points(axes := figure.subplots(), yields, SIGNAL)
        axes.set(xlabel=label(variables[0]), ylabel=f"{kind.title} per bin", title=errors)
        return
    figure.set_size_inches(11, 4.4)
    panels = {kind.title: yields.values, errors: yields.errors}
    for axes, (title, values) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        figure.colorbar(axes.pcolormesh(*yields.edges, values.T, rasterized=True))
        axes.set(xlabel=label(variables[0]), ylabel=label(variables[1], 40), title=title)


def draw_scan(
    figure: Figure, outcomes: Sequence[Outcome], variables: Sequence[str], kind: Kind
) -> None:
    """The totals; with one variable, also the nominal yields and each bin's shift."""
    height, is_binned = 1.2 + 0.4 * len(outcomes), len(variables) == 1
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
    totals.set_yticks(range(len(outcomes)), [label(o.variation.label, 45) for o in outcomes])
    totals.set(ylim=(len(outcomes) - 0.5, -0.5), xlabel=f"{kind.title}, total")
    totals.set_title(f"Grey: nominal error ({METHODS[nominal.total.method]})")
    if not is_binned:
        return

    above, shifts = figure.add_subfigure(places[1]).subplots(2, sharex=True)
    _points(above, base := nominal.binned, INK)
    above.set_ylabel("Nominal yield per bin")
    edges = base.edges[0]
    shifts.stairs(base.errors, edges, baseline=-base.errors, fill=True, color=FAINT, alpha=0.5)
    shifts.axhline(0, color=INK, lw=1)
    for outcome, (colour, marker) in styled[1:]:
        moved = outcome.binned.values - base.values
        shifts.plot((edges[1:] + edges[:-1]) / 2, moved, marker=marker, ms=4, lw=1, color=colour)
    shifts.set(xlabel=label(variables[0]), ylabel="Shift from nominal")
    shifts.use_sticky_edges = False
