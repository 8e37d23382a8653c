"""The picture of one event's fit."""

from collections.abc import Mapping, Sequence
from itertools import cycle, islice

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qfactor_cli.analysis.inspection import EventFit
from qfactor_cli.analysis.scales import Labels, are_cut, has_long_tail
from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.config.schema import Config
from qfactor_cli.plots.canvas import (
    BACKGROUND,
    FAINT,
    INK,
    SIGNAL,
    WIDTH,
    footnote,
    legend_below,
    mark_windows,
    use_log,
)

CURVE_POINTS = 600
PROJECTED_POINTS = 400
SHOWN_EVENTS = 20_000


def projection(fit: EventFit, axis: int) -> tuple[Floats, Floats]:
    """Return points along one reference, and the fitted signal and background densities there."""
    grids = []
    for number, (low, high) in enumerate(fit.model.ranges):
        count = CURVE_POINTS if number == axis else PROJECTED_POINTS
        grids.append(low + (high - low) * (np.arange(count) + 0.5) / count)
    mesh = np.array(np.meshgrid(*grids, indexing="ij"))
    densities = fit.densities(mesh.reshape(len(grids), -1)).reshape(2, *mesh.shape[1:])
    if len(grids) == 2:
        densities = densities.mean(axis=2 - axis) * np.ptp(fit.model.ranges[1 - axis])
    return grids[axis], densities


def describe_fit(fit: EventFit) -> str:
    """Return a plot's title: the event's entry, its Q and its fit's χ²."""
    if fit.has_failed:
        return f"Entry {fit.name}: the fit failed"
    columns = fit.columns
    return (
        f"Entry {fit.name}\nQ = {columns['Q']:.3g} ± {columns['sigma_Q']:.2g}, "
        f"χ²/ndf = {columns['fit_chi2']:.1f}/{columns['fit_ndf']}"
    )


def draw_spectrum(axes: Axes, fit: EventFit, config: Config, axis: int) -> None:
    """Draw one event's neighbours and their fit, along the reference number `axis`."""
    values = fit.references[axis]
    reference = config.reference[axis]
    edges = np.linspace(*reference.range, 1 + 5 * int(np.clip(values.size / 25, 2, 6)))
    sums, variances = (np.histogram(values, edges, weights=fit.weights**k)[0] for k in (1, 2))
    centres, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    sums[are_cut(edges, reference.exclude)] = np.nan
    axes.errorbar(centres, sums, np.sqrt(variances), fmt="o", ms=3, lw=1, c=INK, label="Neighbours")
    mark_windows(axes, reference)
    if not fit.has_failed:
        x, (signal, background) = projection(fit, axis)
        for low, high in reference.exclude:
            background[(x > low) & (x < high)] = np.nan
        axes.plot(x, width * (signal + background), color=SIGNAL, label="Signal + background")
        axes.plot(x, width * background, "--", color=BACKGROUND, label="Background")
    axes.axvline(fit.reference[axis], color="grey", linestyle=":", label="This event")
    axes.set(xlabel=Labels(config)(reference.column), ylabel=f"Events / {width:.3g}")
    axes.set(xlim=reference.range, ylim=(None if (sums < 0).any() else 0, None))
    axes.locator_params(nbins=5)


def draw_event(
    figure: Figure, fit: EventFit, config: Config, plane: Mapping[str, Floats], fitted: Integers
) -> None:
    """Draw one event's fit, and its neighbours among the `fitted` rows in the first two variables
    of `plane`."""
    count = len(config.reference)
    figure.set_size_inches(4.8 * (count + 1), 4.2)
    *spectra, scatter = figure.subplots(1, count + 1)
    for axis, axes in enumerate(spectra):
        draw_spectrum(axes, fit, config, axis)
    spectra[0].legend()
    (x_name, x), (y_name, y) = islice(cycle(plane.items()), 2)
    sample = fitted[:: max(1, fitted.size // SHOWN_EVENTS)]
    scatter.plot(x[sample], y[sample], ".", ms=1.5, color=FAINT, rasterized=True)
    scatter.plot(x[fit.entries], y[fit.entries], ".", ms=3, color=SIGNAL, label="Neighbours")
    scatter.plot(
        x[fit.entry], y[fit.entry], "+", ms=11, mew=2, color=BACKGROUND, label="This event"
    )
    labels = Labels(config)
    scatter.set(xlabel=labels(x_name), ylabel=labels(y_name))
    scatter.locator_params(nbins=5)
    for name, values in (("x", x), ("y", y)):
        if has_long_tail(values[fitted]):
            use_log(scatter, name)
    scatter.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    figure.suptitle(describe_fit(fit))
    footnote(figure, labels.explain([*(r.column for r in config.reference), x_name, y_name]))


def draw_fits(figure: Figure, fits: Sequence[EventFit], config: Config) -> None:
    """Draw several events' fits side by side, with a row for each reference."""
    rows = len(config.reference)
    figure.set_size_inches(WIDTH, 3.1 * rows + 0.3)
    for column, fit in zip(figure.subplots(rows, len(fits), squeeze=False).T, fits, strict=True):
        for axis, axes in enumerate(column):
            draw_spectrum(axes, fit, config, axis)
        column[0].set_title(describe_fit(fit), fontsize="small")
    legend_below(figure)
