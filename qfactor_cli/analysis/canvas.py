"""Figures in our style, without pyplot's global state, and their bytes."""

import io
import textwrap
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.style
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
