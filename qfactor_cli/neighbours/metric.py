"""The paper's metric: each coordinate's difference over its scale, added in quadrature."""

from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats


class Axis(NamedTuple):
    """A coordinate as the search sees it."""

    values: Floats
    scale: float
    """0 if the coordinate is constant; it then adds nothing to any distance."""
    period: float
    """Infinite if there is none. Otherwise no two values differ by more."""


def make_axis(values: Floats, scale: str | float, period: float | None) -> Axis:
    """Return a coordinate ready for the search. `scale` is `range`, `std`, `rank` or a number."""
    low, high = float(values.min()), float(values.max())
    if period is not None and high - low >= period:
        values = np.mod(values, period)
        low, high = float(values.min()), float(values.max())
    if low == high:
        return Axis(values, 0.0, np.inf)
    if scale == "rank":
        return Axis(quantiles(values), 1.0, np.inf if period is None else 1.0)
    if scale == "range":
        scale = high - low if period is None else period / 2
    elif scale == "std":
        scale = _deviation(values, period)
    return Axis(values, float(scale), np.inf if period is None else period)


def quantiles(values: Floats) -> Floats:
    """Return each value's rank over the number of values. Equal values get their mean rank."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks: Floats = (np.cumsum(counts) - counts / 2) / values.size
    return ranks[which]


def _deviation(values: Floats, period: float | None) -> float:
    """Return the standard deviation, around the mean direction if the values are periodic."""
    if period is not None:
        # Cut the circle opposite the mean direction, so that the origin does not matter.
        angles = values * (2 * np.pi / period)
        centre = np.arctan2(np.sin(angles).sum(), np.cos(angles).sum()) * period / (2 * np.pi)
        values = np.mod(values - centre + period / 2, period)
    with np.errstate(over="ignore", invalid="ignore"):
        return float(values.std())
