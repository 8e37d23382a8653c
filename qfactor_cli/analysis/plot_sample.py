"""The pictures of a whole sample, for the report."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from qfactor_cli.analysis.canvas import BACKGROUND, FAINT, INK, SIGNAL, label
from qfactor_cli.analysis.plot_fit import legend_below
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.arrays import Floats
from qfactor_cli.fit.results import Status
from qfactor_cli.weights import Weight

# The share of events at each end that may be left off an axis, lest they squash the rest.
TAIL = 0.01
SPLIT: tuple[Weight, ...] = ("Q", "background")


def _panels(figure: Figure, count: int, most_columns: int, height: float) -> list[Axes]:
    columns = min(count, most_columns)
    rows = math.ceil(count / columns)
    figure.set_size_inches(11, height * rows + 0.3)
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def _edges(values: Floats, limits: tuple[float, float] | None = None) -> Floats:
    if limits is None:
        low, high = np.quantile(values, [TAIL, 1 - TAIL]) if values.size else (0.0, 1.0)
        reach = (high - low) / 2 or max(0.5, 1e-6 * abs(low))
        near = values[(values >= low - reach) & (values <= high + reach)]
        limits = (
            (near.min(), near.max()) if high > low and near.size else (low - reach, low + reach)
        )
    return np.linspace(*limits, 1 + 10 * int(np.clip(np.sqrt(values.size) / 20, 2, 8)))


def _note_unseen(axes: Axes, values: Floats, edges: Floats) -> None:
    axes.set_xlim(edges[0], edges[-1])
    if unseen := np.count_nonzero((values < edges[0]) | (values > edges[-1])):
        axes.set_title(f"{unseen:,} beyond the axis", loc="right", size="x-small", color="grey")


def draw_split(
    figure: Figure,
    events: WeightedEvents,
    variables: Sequence[tuple[str, tuple[float, float] | None]],
) -> None:
    """Each variable, over its range if it has one, weighted by Q and by 1 − Q."""
    weights = [events.weights(events.kind(weight))[events.fitted] for weight in SPLIT]
    panels = _panels(figure, len(variables), 3 if len(variables) != 4 else 2, 3.6)
    for axes, (variable, limits) in zip(panels, variables, strict=True):
        values = events.read(variable)[events.fitted]
        edges = _edges(values, limits)
        signal, background = (np.histogram(values, edges, weights=w)[0] for w in weights)
        axes.stairs(signal + background, edges, fill=True, color=FAINT, alpha=0.6, label="All")
        axes.stairs(signal, edges, color=SIGNAL, lw=1.6, baseline=None, label="Signal: Q")
        axes.stairs(
            background, edges, color=BACKGROUND, lw=1.6, baseline=None, label="Background: 1 − Q"
        )
        axes.set(xlabel=label(variable, 40), ylabel=f"Events / {edges[1] - edges[0]:.3g}")
        _note_unseen(axes, values, edges)
    legend_below(figure)


def draw_distributions(figure: Figure, events: WeightedEvents) -> None:
    def fitted(name: str) -> Floats:
        return events.column(name)[events.fitted]

    ndf = fitted("fit_ndf")
    shown = {name: fitted(name) for name in ("Q", "sigma_Q", "sQ")}
    shown |= {
        "χ²/ndf": fitted("fit_chi2")[ndf > 0] / ndf[ndf > 0],
        "fit_radius": fitted("fit_radius"),
    }
    # The floating parameters are the last columns.
    shown |= {name: fitted(name) for name in events.names[events.names.index("fit_radius") + 1 :]}
    *panels, last = _panels(figure, len(shown) + 1, 3, 2.7)
    for axes, (name, values) in zip(panels, shown.items(), strict=True):
        edges = _edges(values, (0, 1) if name == "Q" else None)
        axes.stairs(np.histogram(values, edges)[0], edges, fill=True, color=SIGNAL, alpha=0.8)
        axes.set(xlabel=label(name, 40), ylabel="Events")
        axes.locator_params(nbins=5)
        _note_unseen(axes, values, edges)

    counts = np.bincount(events.column("fit_status"), minlength=len(Status))
    bars = last.bar(range(len(Status)), counts, color=SIGNAL, alpha=0.8, log=True)
    last.bar_label(bars, [f"{n:,}" if n else "" for n in counts], size="x-small", color=INK)
    last.set(xlabel="fit_status", ylabel="Events", xticks=range(len(Status)))
    last.set_ylim(0.5, 4 * counts.max())
    # Matplotlib's own labels for a logarithmic axis are mathtext, which is switched off.
    last.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    last.yaxis.set_minor_formatter(NullFormatter())
