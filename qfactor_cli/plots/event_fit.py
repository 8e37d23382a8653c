"""The picture of one event's fit."""

from collections.abc import Mapping, Sequence
from itertools import cycle, islice

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qfactor_cli.analysis.inspection import EventFit
from qfactor_cli.analysis.labels import Labels
from qfactor_cli.analysis.scales import are_cut, has_long_tail
from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.config.schema import Config
from qfactor_cli.plots.axes import mark_windows, use_log
from qfactor_cli.plots.canvas import (
    BACKGROUND,
    FAINT,
    INK,
    SIGNAL,
    WIDTH,
    footnote,
    legend_below,
)

CURVE_POINTS, PROJECTED_POINTS, SHOWN_EVENTS = 600, 400, 20_000


def projection(fit: EventFit, axis: int) -> tuple[Floats, Floats]:
    """The fitted densities along one reference, integrated over any other."""
    lines = []
    for number, (low, high) in enumerate(fit.model.ranges):
        count = CURVE_POINTS if number == axis else PROJECTED_POINTS
        lines.append(low + (high - low) * (np.arange(count) + 0.5) / count)
    mesh = np.array(np.meshgrid(*lines, indexing="ij"))
    densities = fit.densities(mesh.reshape(len(lines), -1)).reshape(2, *mesh.shape[1:])
    if len(lines) == 2:
        densities = densities.mean(axis=2 - axis) * np.ptp(fit.model.ranges[1 - axis])
    return lines[axis], densities


def describe_fit(fit: EventFit) -> str:
    if fit.has_failed:
        return f"Entry {fit.entry}: the fit failed"
    columns = fit.columns
    return (
        f"Entry {fit.entry}: Q = {columns['Q']:.3g} ± {columns['sigma_Q']:.2g}, "
        f"χ²/ndf = {columns['fit_chi2']:.1f}/{columns['fit_ndf']}"
    )


def draw_spectrum(axes: Axes, fit: EventFit, config: Config, axis: int) -> None:
    values, reference = fit.references[axis], config.reference[axis]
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
    """The neighbours are shown among the `fitted` rows in the first two variables of `plane`."""
    count = len(config.reference)
    figure.set_size_inches(4.8 * (count + 1), 4.2)
    *spectra, place = figure.subplots(1, count + 1)
    for axis, axes in enumerate(spectra):
        draw_spectrum(axes, fit, config, axis)
    spectra[0].legend()
    (x_name, x), (y_name, y) = islice(cycle(plane.items()), 2)
    few = fitted[:: max(1, fitted.size // SHOWN_EVENTS)]
    place.plot(x[few], y[few], ".", ms=1.5, color=FAINT, rasterized=True)
    place.plot(x[fit.entries], y[fit.entries], ".", ms=3, color=SIGNAL, label="Neighbours")
    place.plot(x[fit.entry], y[fit.entry], "+", ms=11, mew=2, color=BACKGROUND, label="This event")
    labels = Labels(config)
    place.set(xlabel=labels(x_name), ylabel=labels(y_name))
    place.locator_params(nbins=5)
    for name, values in (("x", x), ("y", y)):
        if has_long_tail(values[fitted]):
            use_log(place, name)
    place.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    figure.suptitle(describe_fit(fit))
    footnote(figure, labels.explain([*(own.column for own in config.reference), x_name, y_name]))


def draw_fits(figure: Figure, fits: Sequence[EventFit], config: Config) -> None:
    """Side by side, with a row for each reference."""
    rows = len(config.reference)
    figure.set_size_inches(WIDTH, 3.1 * rows + 0.3)
    for column, fit in zip(figure.subplots(rows, len(fits), squeeze=False).T, fits, strict=True):
        for axis, axes in enumerate(column):
            draw_spectrum(axes, fit, config, axis)
        column[0].set_title(describe_fit(fit), fontsize="small")
    legend_below(figure)
