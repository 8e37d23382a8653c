"""A smooth density from simulated events, or from a histogram of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Records
from qfactor_cli.errors import InputError
from qfactor_cli.model.evaluate import TABLE
from qfactor_cli.model.factors import Compiled, Factor, Peak, PeakSettings
from qfactor_cli.model.parameters import Bounds
from qfactor_cli.model.spline import make_spline, sharpest_histogram

INTERVALS = 2**14
MIN_EVENTS = 20
_WAVES = np.pi * np.arange(INTERVALS + 1.0)


class Smoothed(NamedTuple):
    """A template's density at INTERVALS + 1 even points, and how it was made."""

    table: Floats
    bandwidth: float
    widening: float
    """About how much the smoothing has widened the peaks, as a fraction of their width."""
    negative: float
    """The area that negative weights took below zero, which the table leaves out."""
    n_events: float = np.inf
    """The effective number of events that it was made from."""


def smooth(
    key: str, x: Floats, weights: Floats, limits: tuple[float, float], bandwidth: float | None
) -> Smoothed:
    """Return the Gaussian kernel density estimate of the events `x`, mirrored at the `limits`."""
    low, high = limits
    usable = (x >= low) & (x <= high) & np.isfinite(weights)
    x, weights = x[usable], weights[usable]
    if x.size < MIN_EVENTS or weights.sum() <= 0:
        raise InputError(
            f"{key}: the template has {x.size} events of total weight {weights.sum():g} in "
            f"{low:g} to {high:g}. It needs {MIN_EVENTS} and a positive total; check its column, "
            "weight and units."
        )
    weights = weights / weights.sum()
    # Divide each event between the two points beside it.
    position = (x - low) / (high - low) * INTERVALS
    left = np.minimum(position.astype(np.int64), INTERVALS - 1)
    integrals = np.bincount(left, weights * (left + 1 - position), INTERVALS + 1)
    integrals += np.bincount(left + 1, weights * (position - left), INTERVALS + 1)
    cosines = _cosine_series(integrals)
    if bandwidth is None:
        width = _choose_bandwidth(position / INTERVALS, weights, cosines)
    else:
        width = bandwidth / (high - low)
    return _smooth_series(cosines, width, limits)._replace(n_events=1 / float(weights @ weights))


def smooth_histogram(
    key: str,
    edges: Floats,
    contents: Floats,
    variances: Floats,
    limits: tuple[float, float],
    bandwidth: float | None,
) -> Smoothed:
    """Return the Gaussian kernel density estimate of a histogram, mirrored at the `limits`. A curve
    that keeps each bin's content stands for the events."""
    from scipy.interpolate import PchipInterpolator

    low, high = limits
    step = (high - low) / INTERVALS
    borders = np.clip(np.linspace(low - step / 2, high + step / 2, INTERVALS + 2), low, high)
    borders = np.clip(borders, edges[0], edges[-1])
    integrals = np.diff(PchipInterpolator(edges, np.cumsum([0, *contents]))(borders))
    if not integrals.sum() > 0:
        raise InputError(
            f"{key}: the histogram has nothing in {low:g} to {high:g}; it runs from {edges[0]:g} "
            f"to {edges[-1]:g}. Check its name and units."
        )
    cosines = _cosine_series(integrals / integrals.sum())
    inside = (edges[1:] > low) & (edges[:-1] < high)
    inverse_size = float(variances[inside].sum() / integrals.sum() ** 2)
    least = max(0.1 * float(np.diff(edges)[inside].min()) / (high - low), 1 / INTERVALS)
    if bandwidth is None:
        width = _plug_in_bandwidth(cosines, inverse_size, 0.1, least)
    else:
        width = bandwidth / (high - low)
    return _smooth_series(cosines, width, limits)._replace(n_events=1 / (inverse_size + 1e-300))


def _cosine_series(integrals: Records) -> Floats:
    """Return the Fourier cosine coefficients of bin contents at even points across the range."""
    circle = np.concatenate([integrals, integrals[-2:0:-1]])
    circle[[0, INTERVALS]] *= 2
    return np.fft.rfft(circle).real / 2


def _smooth_series(cosines: Floats, width: float, limits: tuple[float, float]) -> Smoothed:
    """Convolve a cosine series with a Gaussian of σ = `width` × the range, and normalise it."""
    low, high = limits
    table = np.fft.irfft(cosines * _damping(width))[: INTERVALS + 1]
    negative = float(np.maximum(-table, 0).sum() / table.sum())
    table = np.maximum(table, 0)
    table /= np.trapezoid(table, dx=(high - low) / INTERVALS)
    # A peak's ∫f² goes as one over its width, and smoothing twice adds as much again.
    once, twice = (np.sum((cosines * _damping(w)) ** 2) - 0.5 for w in (width, width * 2**0.5))
    return Smoothed(table, width * (high - low), float(once / twice - 1), negative)


def _damping(width: float) -> Floats:
    """Return the factor by which a Gaussian of σ = `width` × the range damps each cosine term."""
    return np.asarray(np.exp(-0.5 * np.minimum(_WAVES * width, 30) ** 2))


def _choose_bandwidth(x: Floats, weights: Floats, cosines: Floats) -> float:
    """Return the kernel's σ with the least integrated squared error, for events `x` in 0 to 1. It
    is approached from above, so that it never resolves rounding or clumps of near copies."""
    steps = np.diff(np.unique(x))
    least = max(0.6 * float(np.median(steps)) if steps.size else 0, 1 / INTERVALS)
    if steps.size == x.size - 1 and np.isclose(steps, steps.min(), rtol=0.01, atol=0).mean() > 0.5:
        # One row for each of evenly spaced values is a histogram, whose weights are its contents.
        return least
    spread = np.sqrt(np.cov(x, aweights=np.abs(weights), ddof=0))
    inverse_size = float(weights @ weights)
    return _plug_in_bandwidth(
        cosines, inverse_size, 1.06 * float(spread) * inverse_size**0.2, least
    )


def _plug_in_bandwidth(cosines: Floats, inverse_size: float, start: float, least: float) -> float:
    """Lower the kernel's σ from `start` to its plug-in optimum, but not below `least`. Widths are
    fractions of the range, and `inverse_size` is 1 / (the effective number of events)."""
    width = max(start, least)
    for _ in range(100):
        curvature = 2 * np.sum((_WAVES**2 * cosines * _damping(2 * width)) ** 2) + 1e-300
        best = max(float(inverse_size / (2 * np.sqrt(np.pi) * curvature)) ** 0.2, least)
        if best > 0.99 * width:
            break
        width = best
    return width


def movable_table(
    template: Smoothed,
    limits: tuple[float, float],
    reach: tuple[float, float],
    smears: tuple[float, float],
) -> Floats:
    """Return the spline table by which kernels shift and smear a template within `reach`. Beyond
    the `limits` between which it was smoothed, the template is taken to be constant."""
    low, high = reach[0] - 6 * smears[1], reach[1] + 6 * smears[1]
    knots = np.linspace(low, high, INTERVALS + 1)
    padded = np.interp(knots, np.linspace(*limits, INTERVALS + 1), template.table)
    cosines = np.fft.rfft(np.concatenate([padded, padded[-2:0:-1]])).real

    def smoothed(x: Floats, width: float) -> Floats:
        extra_width = np.sqrt(max(width**2 - template.bandwidth**2, 0)) / (high - low)
        table = np.maximum(np.fft.irfft(cosines * _damping(extra_width))[: INTERVALS + 1], 0)
        return np.asarray(np.interp(x, knots, table))

    return make_spline(smoothed, template.bandwidth, reach, smears)


@dataclass(kw_only=True)
class Tabulated(Factor):
    """A template without shift or smear, interpolated linearly between even points."""

    table: Floats
    limits: tuple[float, float]
    """The whole range, of which an excluded window may cut off an end."""

    @cached_property
    def _grid_points(self) -> Floats:
        return np.linspace(*self.limits, self.table.size)

    @cached_property
    def _area(self) -> float:
        if list(self.spans[0]) == [self.limits]:
            return 1.0
        inside = [np.unique(np.clip(self._grid_points, *span)) for span in self.spans[0]]
        return float(
            sum(np.trapezoid(np.interp(x, self._grid_points, self.table), x) for x in inside)
        )

    def pdf(self, points: Floats, values: Mapping[str, Any], slots: Sequence[str] = ()) -> Floats:
        return np.asarray(np.interp(points, self._grid_points, self.table) / (self._area or np.inf))

    def peaks(self, bounds: Bounds) -> list[Peak]:
        return quantile_peaks(self.axes[0], self._grid_points, self.table)


@dataclass(kw_only=True)
class Movable(Compiled):
    """A template with a shift and a smear. Its table is a spline."""

    kind: int = TABLE

    def peaks(self, bounds: Bounds) -> list[Peak]:
        low, high = self.settings["shift"].extremes(bounds)
        return [
            peak._replace(low=peak.low + low, high=peak.high + high)
            for peak in quantile_peaks(self.axes[0], *sharpest_histogram(self.table))
        ]

    def peak_settings(self) -> list[PeakSettings]:
        x, integrals = sharpest_histogram(self.table)
        return [PeakSettings(self.axes[0], "shift", ["smear"], float(x[integrals.argmax()]))]


def quantile_peaks(axis: int, x: Floats, integrals: Floats) -> list[Peak]:
    """Describe an unknown shape, with these `integrals` at x, as a peak at each of 16 quantiles."""
    cumulative = np.cumsum(integrals) / integrals.sum()
    edges = np.unique(x[np.searchsorted(cumulative, np.linspace(0.01, 0.99, 17))])
    return [Peak(axis, low, low, high - low) for low, high in pairwise(edges)]
