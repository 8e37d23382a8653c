"""The picture of the signal beside the accepted simulation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qfactor_cli.analysis.overlays import SimulatedOverlay
from qfactor_cli.analysis.scales import Labels
from qfactor_cli.plots.canvas import (
    INK,
    SIGNAL,
    legend_below,
    mark_hidden,
    paired_panels,
    scale_heights,
    span_bins,
)


def draw_simulation(
    figure: Figure, overlays: Sequence[SimulatedOverlay], labels: Labels, log: bool | None
) -> None:
    """Draw the signal and the scaled simulation in each variable, and below them their ratio."""
    pairs = paired_panels(figure, len(overlays), min(len(overlays), 2), 4.2)
    for (above, below), (variable, binning, data, simulated) in zip(pairs, overlays, strict=True):
        edges, centres = binning.edges, binning.centres
        band: dict[str, Any] = {"fill": True, "color": SIGNAL, "alpha": 0.25, "lw": 0}
        above.stairs(simulated.values, edges, baseline=None, color=SIGNAL, label="Simulation")
        above.stairs(np.add(*simulated), edges, baseline=np.subtract(*simulated), **band)
        above.errorbar(centres, *data, None, "o", ms=3.5, lw=1, color=INK, label="Signal")
        scale_heights(above, [simulated.values, data.values], log)
        mark_hidden(above, centres, data.values, INK)
        expected = np.where(simulated.values > 0, simulated.values, np.nan)
        spread = np.nan_to_num(simulated.errors / expected)
        below.stairs(1 + spread, edges, baseline=1 - spread, **band)
        below.axhline(1, color=SIGNAL, lw=1)
        ratios, errors = data.values / expected, data.errors / expected
        below.errorbar(centres, ratios, errors, None, "o", ms=3.5, lw=1, color=INK)
        below.use_sticky_edges = False
        # Nearly empty bins must not set the scale.
        reach = np.abs(ratios - 1) + errors
        is_precise = errors <= 3 * np.nanmedian(errors)
        half_height = 1.15 * np.max(reach, where=is_precise, initial=0.05)
        below.set(ylim=(1 - half_height, 1 + half_height), xlabel=labels(variable))
        below.set_ylabel("Signal /\nsimulation")
        span_bins(below, binning)
        above.set_ylabel("Signal yield per bin")
    legend_below(figure)
