"""The pictures of the model, for the report: against the data, and its parameters that vary."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qfactor_cli.analysis.bands import Band
from qfactor_cli.analysis.labels import Labels
from qfactor_cli.analysis.projections import Projection
from qfactor_cli.analysis.scales import has_long_tail
from qfactor_cli.config.schema import Config
from qfactor_cli.plots.axes import (
    frame_pulls,
    mark_hidden,
    mark_windows,
    scale_heights,
    use_log,
)
from qfactor_cli.plots.canvas import (
    BACKGROUND,
    COLOURS,
    INK,
    SIGNAL,
    label,
    legend_below,
    paired_panels,
    panels,
)

# Up to this many points of a band are values of a discrete variable, and are not joined.
FEW_POINTS = 7


class Panel(NamedTuple):
    """One projection to be drawn."""

    title: str
    axis: int
    projection: Projection


def draw_projections(
    figure: Figure, shown: Sequence[Panel], columns: int, config: Config, log: bool | None
) -> None:
    pairs = paired_panels(figure, len(shown), columns, 5.0 if columns == 1 else 4.2)
    for (above, below), (title, axis, own) in zip(pairs, shown, strict=True):
        reference, size = config.reference[axis], 3.0 if columns < 3 else 2.2
        above.errorbar(own.centres, own.counts, own.errors, None, "o", ms=size, lw=0.8, c=INK)
        above.plot([], [], "o", ms=3, color=INK, label="Data")
        _draw_components(above, own, config)
        above.set(ylabel=f"Events / {own.width:.3g}", xlim=reference.range)
        fit = f"χ² = {own.pulls @ own.pulls:,.0f} in {own.pulls.size} bins"
        above.set_title(
            f"{label(title, 110 // columns)}\n{fit}" if columns > 2 else f"{title}: {fit}"
        )
        scale_heights(above, [own.counts], log)
        mark_hidden(above, own.centres, own.counts, INK)
        below.bar(own.centres, own.pulls, 0.85 * own.width, color=SIGNAL)
        frame_pulls(below, own.pulls, 2)
        below.set(xlabel=Labels(config)(reference.column), ylabel="Pull")
        below.locator_params("x", nbins=10 // columns + 2)
        for axes in (above, below):
            mark_windows(axes, reference)
    legend_below(figure)


def _draw_components(axes: Axes, own: Projection, config: Config) -> None:
    count, names = len(config.signal), [name for _, name, _ in config.components()]
    signals, backgrounds = np.split(own.curves, [count])
    axes.plot(own.points, own.curves.sum(axis=0), color=SIGNAL, lw=1.6, label="Model")
    axes.plot(own.points, backgrounds.sum(axis=0), "--", color=BACKGROUND, label="Background")
    parts = [*zip(names, signals, strict=False)] if count > 1 else [("Signal", signals[0])]
    if len(backgrounds) > 1:
        parts += zip(names[count:], backgrounds, strict=True)
    styles = cycle((colour, line) for line in (":", "-.") for colour in COLOURS[2:])
    for (name, curve), (colour, line) in zip(parts, styles, strict=False):
        # Matplotlib leaves a label that starts with an underscore out of the legend.
        axes.plot(own.points, curve, line, color=colour, label=f" {name}")


def draw_bands(figure: Figure, groups: Mapping[str, Sequence[Band]], labels: Labels) -> None:
    """A panel for each parameter and variable, with a band for each group."""
    keys = list(dict.fromkeys(band[:2] for own in groups.values() for band in own))
    columns = 2 if len(keys) in (1, 2, 4) else 3
    places = dict(zip(keys, panels(figure, len(keys), columns, 2.8), strict=True))
    for (group, own), colour in zip(groups.items(), COLOURS, strict=False):
        for parameter, variable, x, y, errors, _ in own:
            axes, name = places[parameter, variable], f" {label(group, 25)}"
            if x.size <= FEW_POINTS:
                axes.errorbar(x, y, errors, fmt="o", ms=4, color=colour, label=name)
            else:
                axes.plot(x, y, color=colour, label=name)
                axes.fill_between(x, y - errors, y + errors, color=colour, alpha=0.25, lw=0)
    for (parameter, variable), axes in places.items():
        found = [
            band for own in groups.values() for band in own if band[:2] == (parameter, variable)
        ]
        if (first := next(places[key] for key in keys if key[0] == parameter)) is not axes:
            axes.sharey(first)
            first.autoscale(axis="y")
        axes.set(xlabel=labels(variable), ylabel=label(parameter, 30))
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.locator_params(nbins=5)
        if has_long_tail(np.concatenate([band.places for band in found])):
            use_log(axes, "x")
    if any(groups):
        legend_below(figure)
