"""The pictures of the weighted sample, for the report."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qfactor_cli.analysis.labels import Labels
from qfactor_cli.analysis.overlays import SPLOT, Overlay
from qfactor_cli.analysis.scales import Binning, are_cut, choose_bins, reference_edges
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.arrays import Floats
from qfactor_cli.plots.axes import (
    frame_pulls,
    mark_hidden,
    mark_windows,
    scale_heights,
    span_bins,
)
from qfactor_cli.plots.canvas import (
    BACKGROUND,
    COLOURS,
    FAINT,
    INK,
    SIGNAL,
    label,
    legend_below,
    paired_panels,
    panels,
)
from qfactor_cli.weights import KINDS

# The colour, the marker and the place within a bin of each weight.
_STYLES = {"sQ": (INK, "o", 0.5), "Q": (SIGNAL, "s", 0.27), SPLOT: (COLOURS[4], "D", 0.73)}


def _count_bins(events: int) -> int:
    return 10 * int(np.clip(np.sqrt(events) / 20, 2, 8))


def _note_unseen(axes: Axes, count: int) -> None:
    if count:
        axes.set_title(f"{count:,} beyond the axis", loc="right", size="small", color="grey")


def draw_overlays(
    figure: Figure, overlays: Sequence[Overlay], labels: Labels, log: bool | None
) -> None:
    """Below each variable, how far each weight is from sQ."""
    pairs = paired_panels(figure, len(overlays), min(len(overlays), 2), 4.2)
    for (above, below), overlay in zip(pairs, overlays, strict=True):
        binning, base = overlay.binning, overlay.sums.get("sQ")
        shown = {name: overlay.sums[name] for name in _STYLES if name in overlay.sums}
        distances = [np.empty(0)]
        for name, (values, errors) in shown.items():
            colour, marker, share = _STYLES[name]
            x = binning.at(share if base else 0.5)
            above.errorbar(x, values, errors, None, marker, ms=3.5, lw=1, color=colour, label=name)
            if base and name != "sQ":
                distances.append(
                    (values - base.values) / np.where(base.errors, base.errors, np.nan)
                )
                below.plot(x, distances[-1], marker, ms=3.5, color=colour)
        if base:
            above.stairs(base.values, binning.edges, baseline=None, color=FAINT, zorder=0)
            frame_pulls(below, np.concatenate(distances), 1)
            below.set_ylabel("Difference\n/ σ(sQ)")
        else:
            note = "It follows from the reference, so sWeights are not valid in it."
            below.text(0.5, 0.5, note, ha="center", size="small", transform=below.transAxes)
            below.set_yticks([])
        # Q decides the kind of axis, since it does not scatter about 0.
        scale_heights(above, [shown["Q"].values, *(own.values for own in shown.values())], log)
        for name, own in shown.items():
            mark_hidden(above, binning.at(_STYLES[name][2]), own.values, _STYLES[name][0])
        span_bins(below, binning)
        above.set_ylabel("Signal yield per bin")
        below.set_xlabel(labels(overlay.variable))
        if not overlay.is_coordinate:
            above.set_title("Not a coordinate, so Q may be biased", loc="left", size="small")
        _note_unseen(above, overlay.unseen)
    legend_below(figure)


def draw_split(figure: Figure, events: WeightedEvents, labels: Labels, log: bool | None) -> None:
    """Each reference, weighted by Q and by 1 − Q."""
    weights = [events.weights(KINDS[name])[events.fitted] for name in ("Q", "background")]
    count = len(references := events.config.reference)
    for axes, reference in zip(panels(figure, count, count, 3.6), references, strict=True):
        values = events.read(reference.column)[events.fitted]
        edges = reference_edges(values, reference.range, _count_bins(values.size))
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
    """Of the weights, and of the columns of the neighbourhoods' fits."""

    def fitted(name: str) -> Floats:
        return events.column(name)[events.fitted]

    ndf = fitted("fit_ndf")
    shown = {name: fitted(name) for name in ("Q", "sigma_Q", "sQ")}
    shown["χ²/ndf"] = fitted("fit_chi2")[ndf > 0] / ndf[ndf > 0]
    local = [f"fit_{parameter.name}" for parameter in events.prepared.model(0).parameters]
    shown |= {name: fitted(name) for name in ("fit_radius", *local) if name in events.names}
    for axes, (name, values) in zip(panels(figure, len(shown), 3, 2.7), shown.items(), strict=True):
        count = _count_bins(values.size)
        binning = (
            Binning(np.linspace(0, 1, count + 1)) if name == "Q" else choose_bins(values, count)
        )
        if name == "sigma_Q":
            binning = Binning(np.linspace(0, binning.edges[-1], count + 1))
        counts = np.histogram(values, binning.edges)[0].astype(np.float64)
        axes.stairs(counts, binning.edges, fill=True, color=SIGNAL, alpha=0.8)
        axes.set(xlabel=label(name, 40), ylabel="Rows")
        axes.locator_params(nbins=5)
        span_bins(axes, binning)
        scale_heights(axes, [counts], log)
        _note_unseen(axes, values.size - int(counts.sum()))
