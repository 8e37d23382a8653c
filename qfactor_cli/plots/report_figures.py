"""The report's pictures: the model against the data, its parameters, and the weighted sample."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qfactor_cli.analysis.overlays import SPLOT, Overlay, leading_weight
from qfactor_cli.analysis.projections import Band, Projection
from qfactor_cli.analysis.scales import (
    Binning,
    Labels,
    are_cut,
    choose_bins,
    has_long_tail,
    reference_edges,
)
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.arrays import Floats
from qfactor_cli.config.schema import Config
from qfactor_cli.plots.canvas import (
    BACKGROUND,
    COLOURS,
    FAINT,
    INK,
    SIGNAL,
    frame_pulls,
    legend_below,
    mark_hidden,
    mark_windows,
    paired_panels,
    panels,
    scale_heights,
    span_bins,
    use_log,
    wrap_label,
)
from qfactor_cli.weights import KINDS

# Up to this many points of a band are values of a discrete variable, and are not joined.
FEW_POINTS = 7
# The colour, the marker and the place within a bin of each weight.
_STYLES = {
    "sW": (INK, "o", 0.6),
    "sQ": (COLOURS[2], "^", 0.4),
    "Q": (SIGNAL, "s", 0.2),
    SPLOT: (COLOURS[4], "D", 0.8),
}


class Panel(NamedTuple):
    """A projection with its title, and the number of the reference that it runs along."""

    title: str
    axis: int
    projection: Projection


def draw_projections(
    figure: Figure, shown: Sequence[Panel], columns: int, config: Config, log: bool | None
) -> None:
    """Draw the data and the model in each panel, with the pulls below."""
    pairs = paired_panels(figure, len(shown), columns, 5.0 if columns == 1 else 4.2)
    for (above, below), (title, axis, projection) in zip(pairs, shown, strict=True):
        x, counts, pulls = projection.centres, projection.counts, projection.pulls
        reference = config.reference[axis]
        size = 3.0 if columns < 3 else 2.2
        above.errorbar(x, counts, projection.errors, None, "o", ms=size, lw=0.8, c=INK)
        above.plot([], [], "o", ms=3, color=INK, label="Data")
        _draw_components(above, projection, config)
        above.set(ylabel=f"Events / {projection.width:.3g}", xlim=reference.range)
        fit = f"χ² = {pulls @ pulls:,.0f} in {pulls.size} bins"
        above.set_title(
            f"{wrap_label(title, 110 // columns)}\n{fit}" if columns > 2 else f"{title}: {fit}"
        )
        scale_heights(above, [counts], log)
        mark_hidden(above, x, counts, INK)
        below.bar(x, pulls, 0.85 * projection.width, color=SIGNAL)
        frame_pulls(below, pulls, 2)
        below.set(xlabel=Labels(config)(reference.column), ylabel="Pull")
        below.locator_params("x", nbins=10 // columns + 2)
        for axes in (above, below):
            mark_windows(axes, reference)
    legend_below(figure)


def _draw_components(axes: Axes, projection: Projection, config: Config) -> None:
    n_signals = len(config.signal)
    names = [name for _, name, _ in config.components()]
    signals, backgrounds = np.split(projection.curves, [n_signals])
    axes.plot(projection.points, projection.curves.sum(axis=0), color=SIGNAL, lw=1.6, label="Model")
    axes.plot(
        projection.points, backgrounds.sum(axis=0), "--", color=BACKGROUND, label="Background"
    )
    parts = [*zip(names, signals, strict=False)] if n_signals > 1 else [("Signal", signals[0])]
    if len(backgrounds) > 1:
        parts += zip(names[n_signals:], backgrounds, strict=True)
    styles = cycle((colour, line) for line in (":", "-.") for colour in COLOURS[2:])
    for (name, curve), (colour, line) in zip(parts, styles, strict=False):
        # Matplotlib leaves a label that starts with an underscore out of the legend.
        axes.plot(projection.points, curve, line, color=colour, label=f" {name}")


def draw_bands(figure: Figure, groups: Mapping[str, Sequence[Band]], labels: Labels) -> None:
    """Draw a panel for each parameter and variable, with an error band for each group."""
    all_bands = [band for bands in groups.values() for band in bands]
    keys = list(dict.fromkeys(band[:2] for band in all_bands))
    columns = 2 if len(keys) in (1, 2, 4) else 3
    axes_of = dict(zip(keys, panels(figure, len(keys), columns, 2.8), strict=True))
    for (group, bands), colour in zip(groups.items(), COLOURS, strict=False):
        for parameter, variable, x, y, errors, _ in bands:
            axes = axes_of[parameter, variable]
            name = f" {wrap_label(group, 25)}"
            if x.size <= FEW_POINTS:
                axes.errorbar(x, y, errors, fmt="o", ms=4, color=colour, label=name)
            else:
                axes.plot(x, y, color=colour, label=name)
                axes.fill_between(x, y - errors, y + errors, color=colour, alpha=0.25, lw=0)
    for (parameter, variable), axes in axes_of.items():
        first = next(axes_of[key] for key in keys if key[0] == parameter)
        if first is not axes:
            axes.sharey(first)
            first.autoscale(axis="y")
        axes.set(xlabel=labels(variable), ylabel=wrap_label(parameter, 30))
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.locator_params(nbins=5)
        points = [band.places for band in all_bands if band[:2] == (parameter, variable)]
        if has_long_tail(np.concatenate(points)):
            use_log(axes, "x")
    if any(groups):
        legend_below(figure)


def _bins_for_sample_size(events: int) -> int:
    return 10 * int(np.clip(np.sqrt(events) / 20, 2, 8))


def _note_events_beyond_axis(axes: Axes, count: int) -> None:
    if count:
        axes.set_title(f"{count:,} beyond the axis", loc="right", size="small", color="grey")


def draw_overlays(
    figure: Figure, overlays: Sequence[Overlay], labels: Labels, log: bool | None
) -> None:
    """Draw each variable's signal yield by each weight, and below it the differences."""
    pairs = paired_panels(figure, len(overlays), min(len(overlays), 2), 4.2)
    for (above, below), overlay in zip(pairs, overlays, strict=True):
        binning = overlay.binning
        leader = leading_weight(overlay.sums)
        base = None if leader == "Q" else overlay.sums[leader]
        shown = {name: overlay.sums[name] for name in _STYLES if name in overlay.sums}
        differences = [np.empty(0)]
        for name, (values, errors) in shown.items():
            colour, marker, fraction = _STYLES[name]
            x = binning.at(fraction if base else 0.5)
            above.errorbar(x, values, errors, None, marker, ms=3.5, lw=1, color=colour, label=name)
            if base and name != leader:
                sigma = np.where(base.errors, base.errors, np.nan)
                differences.append((values - base.values) / sigma)
                below.plot(x, differences[-1], marker, ms=3.5, color=colour)
        if base:
            above.stairs(base.values, binning.edges, baseline=None, color=FAINT, zorder=0)
            frame_pulls(below, np.concatenate(differences), 1)
            below.set_ylabel(f"Difference\n/ σ({leader})")
        else:
            note = "It follows from the reference, so sWeights are not valid in it."
            below.text(0.5, 0.5, note, ha="center", size="small", transform=below.transAxes)
            below.set_yticks([])
        # Q decides the kind of axis, since it does not scatter about 0.
        scale_heights(above, [shown["Q"].values, *(sums.values for sums in shown.values())], log)
        for name, sums in shown.items():
            mark_hidden(above, binning.at(_STYLES[name][2]), sums.values, _STYLES[name][0])
        span_bins(below, binning)
        above.set_ylabel("Signal yield per bin")
        below.set_xlabel(labels(overlay.variable))
        if not overlay.is_coordinate:
            above.set_title("Not a coordinate, so Q may be biased", loc="left", size="small")
        _note_events_beyond_axis(above, overlay.n_beyond_axis)
    legend_below(figure)


def draw_weighted_reference(
    figure: Figure, events: WeightedEvents, labels: Labels, log: bool | None
) -> None:
    """Draw each reference, weighted by Q and by 1 − Q."""
    weights = [events.weights(KINDS[name])[events.fitted] for name in ("Q", "background")]
    count = len(references := events.config.reference)
    for axes, reference in zip(panels(figure, count, count, 3.6), references, strict=True):
        values = events.read(reference.column)[events.fitted]
        edges = reference_edges(values, reference.range, _bins_for_sample_size(values.size))
        signal, background = (np.histogram(values, edges, weights=w)[0] for w in weights)
        is_cut = are_cut(edges, reference.exclude)
        signal[is_cut] = background[is_cut] = np.nan
        axes.stairs(signal + background, edges, fill=True, color=FAINT, alpha=0.6, label="All")
        axes.stairs(signal, edges, color=SIGNAL, lw=1.6, baseline=None, label="Signal: Q")
        axes.stairs(
            background, edges, color=BACKGROUND, lw=1.6, baseline=None, label="Background: 1 − Q"
        )
        axes.set(xlabel=labels(reference.column), ylabel=f"Events / {edges[1] - edges[0]:.3g}")
        axes.set_xlim(reference.range)
        mark_windows(axes, reference)
        scale_heights(axes, [np.nan_to_num(signal + background), background], log)
    legend_below(figure)


def draw_distributions(figure: Figure, events: WeightedEvents, log: bool | None) -> None:
    """Draw histograms of the weights, and of the χ², radius and parameters of the local fits."""

    def of_fitted_rows(name: str) -> Floats:
        return events.column(name)[events.fitted]

    ndf = of_fitted_rows("fit_ndf")
    shown = {name: of_fitted_rows(name) for name in ("Q", "sigma_Q", "sQ")}
    shown["χ²/ndf"] = of_fitted_rows("fit_chi2")[ndf > 0] / ndf[ndf > 0]
    local = [f"fit_{parameter.name}" for parameter in events.prepared.model(0).parameters]
    shown |= {name: of_fitted_rows(name) for name in ("fit_radius", *local) if name in events.names}
    for axes, (name, values) in zip(panels(figure, len(shown), 3, 2.7), shown.items(), strict=True):
        count = _bins_for_sample_size(values.size)
        binning = (
            Binning(np.linspace(0, 1, count + 1)) if name == "Q" else choose_bins(values, count)
        )
        if name == "sigma_Q":
            binning = Binning(np.linspace(0, binning.edges[-1], count + 1))
        counts = np.histogram(values, binning.edges)[0].astype(np.float64)
        axes.stairs(counts, binning.edges, fill=True, color=SIGNAL, alpha=0.8)
        axes.set(xlabel=wrap_label(name, 40), ylabel="Rows")
        axes.locator_params(nbins=5)
        span_bins(axes, binning)
        scale_heights(axes, [counts], log)
        _note_events_beyond_axis(axes, values.size - int(counts.sum()))
