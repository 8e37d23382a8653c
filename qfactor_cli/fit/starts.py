"""Where a fit with floating parameters looks for optima, each parameter running from 0 to 1."""

import itertools
import math

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.model.model import Model

MAX_POINTS = 160
MAX_CORNERS = 16


def scan_points(model: Model, start: Floats) -> tuple[Floats, Integers]:
    """The start, the corners and points spread evenly between; and each one's nearest others."""
    n = start.size
    # A peak that may move by many widths can settle on any clump of events.
    peaks = [peak for factor in model.factors if factor.floating for peak in factor.peaks()]
    places = math.prod(1 + (peak.high - peak.low) / (3 * peak.width) for peak in peaks)
    count = int(min(3 * n * n * places, MAX_POINTS))
    if n == 1:
        even = np.linspace(0, 1, count + 2)[:, None]
        even = even[np.abs(even[:, 0] - start[0]) > 0.5 / (count + 1)]
    else:
        corners = itertools.islice(itertools.product([0.0, 1.0], repeat=n), MAX_CORNERS)
        # Optima often lie on a limit, so the points are stretched until some do.
        even = np.vstack([*corners, np.clip(1.2 * _low_discrepancy(count, n) - 0.1, 0, 1)])
    points = np.vstack([start, even])
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    np.fill_diagonal(distances, np.inf)
    if n == 1:
        sides = np.sign(points - points.T)
        nearest = [
            np.where(sides == side, distances, 2.0 - np.eye(len(points))) for side in (-1, 1)
        ]
        return points, np.stack([d.argmin(axis=1) for d in nearest], axis=1)
    return points, np.ascontiguousarray(np.argsort(distances, kind="stable")[:, : n + 1])


def _low_discrepancy(count: int, n: int) -> Floats:
    """Multiples of the inverse powers of the root of x^(n+1) = x + 1, which never line up."""
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (n + 1))
    multiples: Floats = np.outer(np.arange(1.0, count + 1), root ** -np.arange(1.0, n + 1))
    return np.mod(0.5 + multiples, 1)
