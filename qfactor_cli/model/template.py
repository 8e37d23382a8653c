"""A smooth density from simulated events."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.errors import InputError
from qfactor_cli.model.factors import Factor, Peak

INTERVALS = 2**14
MIN_EVENTS = 20


def smooth(
    key: str, x: Floats, weights: Floats, limits: tuple[float, float], bandwidth: float | None
) -> Floats:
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
        # Repeats of one value are one draw, or cross-validation would favour a spike on each.
        draws = np.bincount(np.unique(x, return_inverse=True)[1], weights)
        width = _cross_validated(cosines, float(np.square(draws).sum()))
    else:
        width = bandwidth / (high - low)
    table = np.maximum(np.fft.irfft(cosines * _damping(width))[: INTERVALS + 1], 0)
    return np.asarray(table / np.trapezoid(table, dx=(high - low) / INTERVALS))


def _damping(width: float) -> Floats:
    exponents: Floats = np.minimum(np.pi * width * np.arange(INTERVALS + 1.0), 30) ** 2
    return np.exp(-0.5 * exponents)


def _cross_validated(cosines: Floats, sum_of_squares: float) -> float:
    """The width, in ranges, with the least estimated integrated squared error."""

    def risk(width: float) -> float:
        kept = _damping(width)[1:]
        return float(np.sum((kept**2 - 2 * kept) * cosines[1:] ** 2 + kept * sum_of_squares))

    # The estimate is noisy, and its minima at small widths are the spurious ones.
    widths = np.geomspace(0.5, 1 / INTERVALS, 100)
    risks = np.array([risk(width) for width in widths])
    tolerance = 0.5 * sum_of_squares / np.sqrt(widths[risks.argmin()])
    return float(widths[np.argmax(risks <= risks.min() + tolerance)])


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
