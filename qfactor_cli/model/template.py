"""A smooth density from simulated events."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.errors import InputError
from qfactor_cli.model.factors import Factor, Peak

INTERVALS = 2**14
MIN_EVENTS = 20
_WAVES = np.pi * np.arange(INTERVALS + 1.0)


class Smoothed(NamedTuple):
    table: Floats
    bandwidth: float
    widening: float
    """About how much the smoothing has widened the peaks, as a share of their width."""
    negative: float
    """The area that negative weights took below zero, which the table leaves out."""


def smooth(
    key: str, x: Floats, weights: Floats, limits: tuple[float, float], bandwidth: float | None
) -> Smoothed:
    """A Gaussian kernel estimate, mirrored at the ends, at INTERVALS + 1 even points."""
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
    # Share each event between the two points beside it, and unfold the range into a circle.
    place = (x - low) / (high - low) * INTERVALS
    left = np.minimum(place.astype(np.int64), INTERVALS - 1)
    masses = np.bincount(left, weights * (left + 1 - place), INTERVALS + 1)
    masses += np.bincount(left + 1, weights * (place - left), INTERVALS + 1)
    masses[[0, -1]] *= 2
    cosines = np.fft.rfft(np.concatenate([masses, masses[-2:0:-1]])).real / 2

    if bandwidth is None:
        width = _choose_width(place / INTERVALS, weights, cosines)
    else:
        width = bandwidth / (high - low)
    table = np.fft.irfft(cosines * _damping(width))[: INTERVALS + 1]
    negative = float(np.maximum(-table, 0).sum() / table.sum())
    table = np.maximum(table, 0)
    table /= np.trapezoid(table, dx=(high - low) / INTERVALS)
    # A peak's ∫f² goes as one over its width, and smoothing twice adds as much again.
    once, twice = (np.sum((cosines * _damping(w)) ** 2) - 0.5 for w in (width, width * 2**0.5))
    return Smoothed(table, width * (high - low), float(once / twice - 1), negative)


def _damping(width: float) -> Floats:
    exponents: Floats = np.minimum(_WAVES * width, 30) ** 2
    return np.exp(-0.5 * exponents)


def _choose_width(x: Floats, weights: Floats, cosines: Floats) -> float:
    """In ranges: the plug-in estimate of the width with the least integrated squared error.

    It is approached from above, so that it never resolves rounding or clumps of near copies.
    """
    steps = np.diff(np.unique(x))
    least = max(0.6 * float(np.median(steps)) if steps.size else 0, 1 / INTERVALS)
    if steps.size == x.size - 1 and np.isclose(steps, steps.min(), rtol=0.01, atol=0).mean() > 0.5:
        # One row for each of evenly spaced values is a histogram, whose weights are its contents.
        return least
    spread = np.sqrt(np.cov(x, aweights=np.abs(weights), ddof=0))
    inverse_size = float(weights @ weights)
    width = max(1.06 * float(spread) * inverse_size**0.2, least)
    for _ in range(100):
        curvature = 2 * np.sum((_WAVES**2 * cosines * _damping(2 * width)) ** 2) + 1e-300
        best = max(float(inverse_size / (2 * np.sqrt(np.pi) * curvature)) ** 0.2, least)
        if best > 0.99 * width:
            break
        width = best
    return width


@dataclass(kw_only=True)
class Tabulated(Factor):
    """Straight lines between the even points of a table."""

    table: Floats

    def density(self, points: Floats, values: Mapping[str, float]) -> Floats:
        knots = np.linspace(*self.ranges[0], self.table.size)
        return np.atleast_2d(np.interp(points[0], knots, self.table))

    def peaks(self) -> list[Peak]:
        knots = np.linspace(*self.ranges[0], self.table.size)
        return quantile_peaks(self.axes[0], knots, self.table)


def quantile_peaks(axis: int, x: Floats, masses: Floats) -> list[Peak]:
    """Stretches that each hold an equal share of a shape about which nothing else is known."""
    shares = np.cumsum(masses) / masses.sum()
    edges = np.unique(x[np.searchsorted(shares, np.linspace(0.01, 0.99, 17))])
    return [
        Peak(axis, edge, edge, width) for edge, width in zip(edges, np.diff(edges), strict=False)
    ]
