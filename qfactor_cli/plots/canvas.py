"""Figures in our style, without pyplot's global state, and their bytes."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qfactor_cli.analysis.saving import MARK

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

WIDTH = 11
"""Of a figure in the report, in inches."""

Drawing = Callable[[Figure], None]


def render(draw: Drawing, suffix: str = ".png") -> bytes:
    format = suffix.lower().removeprefix(".")
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes, which is plain to see.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        draw(figure := Figure())
        figure.savefig(buffer := io.BytesIO(), format=format, metadata=_METADATA[format])
    return buffer.getvalue()


def label(text: str, width: int = 50) -> str:
    """A user's text, cut into lines that fit beside an axis."""
    return textwrap.fill(text, width, max_lines=3, placeholder=" …", break_on_hyphens=False)


def footnote(figure: Figure, text: str) -> None:
    """For a figure that has no caption."""
    if text:
        figure.supxlabel(textwrap.fill(text, int(14 * figure.get_figwidth())), size="small")


def legend_below(figure: Figure) -> None:
    """Each entry of all the panels, once."""
    found: dict[str, Any] = {}
    for axes in figure.axes:
        handles, names = axes.get_legend_handles_labels()
        found |= dict(zip(names, handles, strict=True))
    figure.legend(
        found.values(), found.keys(), loc="outside lower center", ncols=min(len(found), 8)
    )


def panels(figure: Figure, count: int, columns: int, height: float) -> list[Axes]:
    rows = math.ceil(count / columns)
    figure.set_size_inches(WIDTH, height * rows + 0.3)
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def paired_panels(
    figure: Figure, count: int, columns: int, height: float
) -> list[tuple[Axes, Axes]]:
    """Each with a strip below it, for pulls."""
    rows = math.ceil(count / columns)
    figure.set_size_inches(WIDTH, height * rows + 0.3)
    places, pairs = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows), []
    for row, column in (divmod(number, columns) for number in range(count)):
        above = figure.add_subplot(places[2 * row, column])
        above.tick_params(axis="x", which="both", labelbottom=False)
        pairs.append((above, figure.add_subplot(places[2 * row + 1, column], sharex=above)))
    return pairs
