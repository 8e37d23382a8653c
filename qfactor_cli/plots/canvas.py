"""What all plots have in common: their style, panels and axes. None uses pyplot's global state."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, LogLocator

from qfactor_cli.analysis.saving import MARK
from qfactor_cli.analysis.scales import Binning, given_bins, needs_log
from qfactor_cli.arrays import Floats
from qfactor_cli.config.schema import Reference

# Okabe and Ito's colours, which colour-blind readers can tell apart.
SIGNAL, BACKGROUND, INK, FAINT = "#0072b2", "#d55e00", "#222222", "#c8c8c8"
COLOURS = (SIGNAL, BACKGROUND, "#009e73", "#cc79a7", "#e69f00", "#56b4e9")

_STYLE = {
    # Column names may hold dollar signs.
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "legend.frameon": False,
    "legend.fontsize": "small",
    "figure.constrained_layout.use": True,
    "figure.constrained_layout.h_pad": 0.08,
    "figure.constrained_layout.w_pad": 0.08,
    "savefig.dpi": 150,
    "svg.hashsalt": "qfactor",
}
_METADATA: dict[str, dict[str, Any]] = {
    "png": {"Software": MARK},
    "pdf": {"Creator": MARK, "CreationDate": None},
    "svg": {"Creator": MARK, "Date": None},
}

WIDTH = 11  # The width of a figure in the report, in inches.

Drawing = Callable[[Figure], None]
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def render(draw: Drawing, suffix: str = ".png") -> bytes:
    """Draw a figure in qfactor's style, and return the bytes of its .png, .pdf or .svg file."""
    format = suffix.lower().removeprefix(".")
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes, which is plain to see.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        draw(figure := Figure())
        figure.savefig(buffer := io.BytesIO(), format=format, metadata=_METADATA[format])
    return buffer.getvalue()


def wrap_label(text: str, width: int = 50) -> str:
    """Cut a user's text into lines that fit beside an axis."""
    return textwrap.fill(text, width, max_lines=3, placeholder=" …", break_on_hyphens=False)


def footnote(figure: Figure, text: str) -> None:
    """Write a note below a figure that has no caption."""
    if text:
        figure.supxlabel(textwrap.fill(text, int(14 * figure.get_figwidth())), size="small")


def legend_below(figure: Figure) -> None:
    """Draw one legend below the figure, with each entry of all the panels once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, names = axes.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    figure.legend(
        entries.values(), entries.keys(), loc="outside lower center", ncols=min(len(entries), 8)
    )


def panels(figure: Figure, count: int, columns: int, height: float) -> list[Axes]:
    """Lay out `count` panels in rows of `columns`, each `height` inches high."""
    rows = math.ceil(count / columns)
    figure.set_size_inches(WIDTH, height * rows + 0.3)
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def paired_panels(
    figure: Figure, count: int, columns: int, height: float
) -> list[tuple[Axes, Axes]]:
    """Lay out `count` panels in rows of `columns`, each with a strip for pulls below it."""
    rows = math.ceil(count / columns)
    figure.set_size_inches(WIDTH, height * rows + 0.3)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
    pairs = []
    for row, column in (divmod(number, columns) for number in range(count)):
        above = figure.add_subplot(grid[2 * row, column])
        above.tick_params(axis="x", which="both", labelbottom=False)
        pairs.append((above, figure.add_subplot(grid[2 * row + 1, column], sharex=above)))
    return pairs


class _LogLabels(Formatter):
    """A formatter of ticks in plain text. Matplotlib's own use mathtext, which is switched off."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        low, high = sorted(self.axis.get_view_interval())  # type: ignore[union-attr]
        digit, power = map(int, f"{x:.0e}".split("e"))
        if digit != 1 and (high > 200 * low or (high > 5 * low and digit not in (2, 5))):
            return ""
        if 1e-4 < low < high < 1e5:
            return f"{x:g}"
        return ("10" if digit == 1 else f"{digit}×10") + str(power).translate(_SUPERSCRIPTS)


def label_log(axis: Axis) -> None:
    """Label the ticks of a logarithmic axis in plain text."""
    axis.set_minor_locator(LogLocator(subs="auto"))
    axis.set_major_formatter(_LogLabels())
    axis.set_minor_formatter(_LogLabels())


def use_log(axes: Axes, name: str) -> None:
    axes.set(**{f"{name}scale": "log"})
    label_log(axes.xaxis if name == "x" else axes.yaxis)


def span_bins(axes: Axes, binning: Binning, name: Literal["x", "y"] = "x") -> None:
    """Make the axis `x` or `y` span these bins, on their linear or logarithmic scale."""
    edges = binning.edges
    if binning.is_log:
        use_log(axes, name)
    elif (edges % 1 == 0.5).all():
        axes.locator_params(name, integer=True, min_n_ticks=1)
    axes.set(**{f"{name}lim": (edges[0], edges[-1])})


def span_given_bins(axes: Axes, edges: Floats, name: Literal["x", "y"] = "x") -> None:
    """Make an axis span a user's bins. An open bin ends at a tick that reads ∞."""
    span_bins(axes, binning := given_bins(edges), name)
    if (is_open := np.isinf(edges)).any():
        axis = axes.xaxis if name == "x" else axes.yaxis
        finite = edges[~is_open]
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
    """Set the vertical axis, once all is drawn. It is logarithmic if `log` says so, or with None if
    the first array of `heights` needs that. With nothing positive it stays linear."""
    positive = np.concatenate([array[array > 0] for array in heights])
    if positive.size and (needs_log(heights[0]) if log is None else log):
        top = max(axes.dataLim.y1, positive.max())
        axes.set_ylim(max(positive.min() / 2, 1e-6 * top), 1.5 * top)
        use_log(axes, "y")
    elif axes.dataLim.y0 < 0:
        axes.axhline(0, color=FAINT, lw=1, zorder=0)
    else:
        axes.set_ylim(0, 1.06 * max(axes.dataLim.y1, 0) or 1.0)


def mark_hidden(axes: Axes, x: Floats, heights: Floats, colour: str) -> None:
    """Draw a marker for each point that lies below a logarithmic axis."""
    hidden = x[(heights < axes.get_ylim()[0]) & (heights != 0)]
    if axes.get_yscale() == "log" and hidden.size:
        style: dict[str, Any] = {"color": colour, "ms": 5, "label": "Below the axis"}
        y = np.full(hidden.size, 0.02)
        axes.plot(hidden, y, "v", transform=axes.get_xaxis_transform(), **style)


def mark_windows(axes: Axes, reference: Reference) -> None:
    """Hatch the windows of the reference that are excluded from the fits."""
    for low, high in reference.exclude:
        axes.axvspan(low, high, fc="none", ec=FAINT, hatch="//", lw=0, label="Excluded")


def frame_pulls(axes: Axes, pulls: Floats, band: float) -> None:
    """Centre the vertical axis on 0, make it hold every pull, and shade ±`band`."""
    reach = max(3.5, 1.2 * np.abs(pulls[np.isfinite(pulls)]).max(initial=0))
    axes.axhspan(-band, band, color=FAINT, alpha=0.35, lw=0, zorder=0)
    axes.axhline(0, color=INK, lw=0.6)
    axes.set_ylim(-reach, reach)
    axes.locator_params("y", nbins=4, steps=[1, 2, 5, 10], integer=True)
