"""The figure of docs/speed.md."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from qfactor_cli.plots.canvas import BACKGROUND, FAINT, SIGNAL, render, wrap_label


class Bars(NamedTuple):
    """Our CPU time for each event and a peer's, in µs."""

    case: str
    ours: float
    theirs: float
    peer: str


def draw(cases: Sequence[Bars], file: Path) -> None:
    def drawing(figure: Figure) -> None:
        figure.set_size_inches(8, 0.55 * len(cases) + 0.8)
        axes = figure.add_subplot(xscale="log", xlabel="CPU time for each event [µs]")
        for y, (_, ours, theirs, peer) in enumerate(cases):
            axes.plot([ours, theirs], [y, y], color=FAINT)
            for x, name, colour, side in (
                (ours, "qfactor", SIGNAL, -1),
                (theirs, peer, BACKGROUND, 1),
            ):
                axes.plot(x, y, "o", color=colour)
                style = {"color": colour, "va": "center", "ha": "left" if side > 0 else "right"}
                axes.annotate(name, (x, y), (8 * side, 0), textcoords="offset points", **style)
        axes.set_yticks(range(len(cases)), [wrap_label(bars.case, 26) for bars in cases])
        axes.set_xticks(ticks := [10**k for k in range(6)], [f"{tick:,}" for tick in ticks])
        axes.set(xlim=(0.5, 1e6), ylim=(len(cases) - 0.5, -0.5))

    file.write_bytes(render(drawing, file.suffix))
