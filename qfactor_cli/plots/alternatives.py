"""The picture of the alternative shapes over the data."""

from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

from qfactor_cli.analysis.scales import Labels, are_cut, reference_edges
from qfactor_cli.arrays import Floats
from qfactor_cli.candidates.alternatives import Alternatives
from qfactor_cli.candidates.binned import BinnedFit
from qfactor_cli.plots.canvas import COLOURS, INK, WIDTH, mark_windows, scale_heights, wrap_label
from qfactor_cli.prepare.fitted_sample import FittedSample

BINS = 80


def _densities(alternatives: Alternatives, fit: BinnedFit, axis: int) -> Floats:
    """Return a fit's events per unit of the reference number `axis`, as [component, bin]."""
    histograms = alternatives.histograms
    places = np.unique(histograms.centres[axis], return_inverse=True)[1]
    densities = alternatives.unit * fit.expected.sum(axis=1) / histograms.widths[axis]
    return np.array([np.bincount(places, row) for row in densities])


def draw_alternatives(
    figure: Figure, sample: FittedSample, alternatives: Alternatives, log: bool | None
) -> None:
    """Draw each model and its background over the data, and beside that the backgrounds closely."""
    config, events, histograms = sample.config, sample.events, alternatives.histograms
    fits = [("The config's model", alternatives.nominal, INK)] if alternatives.nominal else []
    fits += [
        (pair.name[0].upper() + pair.name[1:], pair.fit, colour)
        for pair, colour in zip(alternatives.chosen, cycle(COLOURS))
    ]
    weights = events.weights_or_ones
    figure.set_size_inches(WIDTH, 3.9 * len(config.reference) + 0.12 * len(fits) + 0.3)
    rows = figure.subplots(len(config.reference), 2, squeeze=False)
    for axis, (reference, (whole, close)) in enumerate(zip(config.reference, rows, strict=True)):
        edges = reference_edges(events.reference[axis], reference.range, BINS)
        width, middles = edges[1] - edges[0], (edges[1:] + edges[:-1]) / 2
        counts, variances = (
            np.histogram(events.reference[axis], edges, weights=w)[0] for w in (weights, weights**2)
        )
        # A bin that an excluded window cuts would pass for a dip.
        is_whole = ~are_cut(edges, reference.exclude)
        x = np.unique(histograms.centres[axis])
        x[np.searchsorted(x, [low for low, _ in reference.exclude]).clip(max=x.size - 1)] = np.nan
        curves = [width * _densities(alternatives, fit, axis) for _, fit, _ in fits]
        backgrounds = [curve[len(config.signal) :].sum(axis=0) for curve in curves]
        for axes in (whole, close):
            shown = middles[is_whole], counts[is_whole], np.sqrt(variances[is_whole])
            axes.errorbar(*shown, None, "o", ms=2.5, lw=0.7, color="grey", label="Data")
            for (name, _, colour), curve, background in zip(fits, curves, backgrounds, strict=True):
                axes.plot(x, curve.sum(axis=0), color=colour, lw=1.1, label=wrap_label(name, 70))
                axes.plot(x, background, "--", color=colour, lw=1.1)
            axes.set(xlabel=Labels(config)(reference.column), xlim=reference.range)
            axes.set_ylabel(f"Events / {width:.3g}")
            axes.locator_params("x", nbins=7)
            mark_windows(axes, reference)
        scale_heights(whole, [counts[is_whole]], log)
        low, high = np.nanmin(backgrounds), np.nanmax(backgrounds)
        margin = 0.3 * (high - low) + 3 * np.sqrt(alternatives.unit * high + 1e-300)
        close.set_ylim(max(0, low - margin), high + margin)
        whole.set_title("The models")
        close.set_title("Their backgrounds, magnified")
    figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
