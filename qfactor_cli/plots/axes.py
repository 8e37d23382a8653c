"""What the plots of yields share: points with error bars, logarithmic axes and strips of pulls."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, LogLocator

from qfactor_cli.analysis.scales import Binning, given_bins, needs_log
from qfactor_cli.arrays import Floats
from qfactor_cli.config.schema import Reference
from qfactor_cli.plots.canvas import FAINT, INK

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class _LogLabels(Formatter):
    """A formatter of ticks in plain text. Matplotlib's own use mathtext, which is switched off."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        low, high = sorted(self.axis.get_view_interval())  # type: ignore[union-attr]
        digit, power = map(int, f"{x:.0e}".split("e"))
        if digit != 1 and (high > 200 * low or (high > 5 * low and digit not in (2, 5))):
            return ""
        if 1e-4 < low < high < 1e5:
            return f"{x:g}"
        return f"{digit}×" * (digit != 1) + "10" + str(power).translate(_SUPERSCRIPTS)


def label_log(axis: Axis) -> None:
    axis.set_minor_locator(LogLocator(subs="auto"))
    axis.set_major_formatter(_LogLabels())
    axis.set_minor_formatter(_LogLabels())


def use_log(axes: Axes, name: str) -> None:
    """Make the axis `x` or `y` logarithmic."""
    axes.set(**{f"{name}scale": "log"})
    label_log(axes.xaxis if name == "x" else axes.yaxis)


def span_bins(axes: Axes, binning: Binning, name: Literal["x", "y"] = "x") -> None:
    edges = binning.edges
    if binning.is_log:
        use_log(axes, name)
    elif (edges % 1 == 0.5).all():
        axes.locator_params(name, integer=True, min_n_ticks=1)
    axes.set(**{f"{name}lim": (edges[0], edges[-1])})


def span_given_bins(axes: Axes, edges: Floats, name: Literal["x", "y"] = "x") -> None:
    """An open bin has no ticks inside it, and ends at one that reads ∞."""
    span_bins(axes, binning := given_bins(edges), name)
    if (is_open := np.isinf(edges)).any():
        axis, finite = axes.xaxis if name == "x" else axes.yaxis, edges[~is_open]
        low, high = finite.min(initial=np.inf), finite.max(initial=-np.inf)
        usual = [tick for tick in axis.get_majorticklocs() if low <= tick <= high]
        ticks = {tick: f"{tick:g}" for tick in (usual if edges.size > 8 and usual[1:] else finite)}
        ticks |= {
            at: "∞" if end > 0 else "-∞"
            for at, end in zip(binning.edges[is_open], edges[is_open], strict=True)
        }
        axis.set_ticks(list(ticks), [text.replace("-", "−") for text in ticks.values()])
        axis.set_ticks([], minor=True)


def scale_heights(axes: Axes, heights: Sequence[Floats], log: bool | None) -> None:
    """Choose the vertical axis, once all is drawn. The first of the `heights` decide its kind,
    unless `log` does. An axis with nothing positive on it stays linear."""
    positive = (joined := np.concatenate(heights))[joined > 0]
    if positive.size and (needs_log(heights[0]) if log is None else log):
        top = max(axes.dataLim.y1, positive.max())
        axes.set_ylim(max(positive.min() / 2, 1e-6 * top), 1.5 * top)
        use_log(axes, "y")
    elif axes.dataLim.y0 < 0:
        axes.axhline(0, color=FAINT, lw=1, zorder=0)
    else:
        axes.set_ylim(0, 1.06 * axes.dataLim.y1 or 1.0)


def mark_hidden(axes: Axes, places: Floats, heights: Floats, colour: str) -> None:
    """Point at the heights that lie below a logarithmic axis."""
    hidden = places[(heights < axes.get_ylim()[0]) & (heights != 0)]
    if axes.get_yscale() == "log" and hidden.size:
        style: dict[str, Any] = {"color": colour, "ms": 5, "label": "Below the axis"}
        axes.plot(
            hidden, np.full(hidden.size, 0.02), "v", transform=axes.get_xaxis_transform(), **style
        )


def mark_windows(axes: Axes, reference: Reference) -> None:
    for low, high in reference.exclude:
        axes.axvspan(low, high, fc="none", ec=FAINT, hatch="//", lw=0, label="Excluded")


def frame_pulls(axes: Axes, pulls: Floats, band: float) -> None:
    """An axis that is even about 0 and holds every pull, with ±`band` shaded."""
    reach = max(3.5, 1.2 * np.abs(pulls[np.isfinite(pulls)]).max(initial=0))
    axes.axhspan(-band, band, color=FAINT, alpha=0.35, lw=0, zorder=0)
    axes.axhline(0, color=INK, lw=0.6)
    axes.set_ylim(-reach, reach)
    axes.locator_params("y", nbins=4, steps=[1, 2, 5, 10], integer=True)
