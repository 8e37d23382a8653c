"""Where a fit with floating parameters looks for optima, each parameter running from 0 to 1.

It looks in rounds. Each varies some parameters and holds the others at the best values so far:
first all those of one factor together, then each alone, then any endpoint finely.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Bounds

MAX_POINTS = 160
MAX_CORNERS = 16
LINE_POINTS = 7
ENDPOINT_POINTS = 400
N_ADJACENT = 4


class Scan(NamedTuple):
    """The points at which a fit looks, in rounds."""

    points: Floats
    """[point, parameter]; NaN stands for the best value so far."""
    adjacent: Integers
    """[point, k]: the nearest other points of its round."""
    rounds: Integers
    """The first point of each round, then the number of points."""


def make_scan(model: Model, start: Floats, typical: Bounds) -> Scan:
    """`typical` has a value, twice, of each quantity that varies with the event."""
    points, adjacent, rounds = [], [], [0]
    for varied, values in _rounds(model, start, typical):
        points.append(np.full((len(values), start.size), np.nan))
        points[-1][:, varied] = values
        adjacent.append(rounds[-1] + _nearest(values))
        rounds.append(rounds[-1] + len(values))
    return Scan(np.vstack(points), np.ascontiguousarray(np.vstack(adjacent)), np.array(rounds))


def _rounds(model: Model, start: Floats, typical: Bounds) -> Iterator[tuple[slice, Floats]]:
    if start.size > 1:
        yield slice(None), start[None]
    names, stop = [p.name for p in model.parameters], 0
    bounds = {p.name: (p.low, p.high) for p in model.parameters}
    bounds |= {name: (value, value) for name, value in model.held.items()}
    for factor in (model.factors[f] for f in model.local_factors):
        # Parameters are numbered in the order of their first use.
        if n := len(factor.names.intersection(names[stop:])):
            varied, stop = slice(stop, stop + n), stop + n
            # A peak that may move by many widths can settle on any clump of events.
            peaks = factor.peaks({**typical, **bounds})
            places = math.prod(
                1 + (p.high - p.low) / (2 * p.width) for p in peaks[: len(factor.axes)]
            )
            yield varied, _spread(start[varied], int(min(3 * n * n * places, MAX_POINTS)))
    if start.size > 1:
        for p in range(start.size):
            yield slice(p, p + 1), np.linspace(0, 1, LINE_POINTS)[:, None]
    for p, own in enumerate(model.parameters):
        if own.cusps_below is not None:
            # An optimum lies between any two events.
            top = own.unit_of(min(own.cusps_below, own.high))
            yield slice(p, p + 1), np.linspace(0, top, ENDPOINT_POINTS)[:, None]


def _spread(start: Floats, count: int) -> Floats:
    """The start, the corners, and about `count` points evenly between."""
    if (n := start.size) == 1:
        even = np.linspace(0, 1, count + 2)[:, None]
        is_apart = np.abs(even[:, 0] - start[0]) > 0.5 / (count + 1)
        return np.vstack([start, even[is_apart]])
    # Multiples of the inverse powers of the root of x^(n+1) = x + 1 never line up.
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (n + 1))
    even = np.mod(0.5 + np.outer(np.arange(1.0, count + 1), root ** -np.arange(1.0, n + 1)), 1)
    corners = itertools.islice(itertools.product([0.0, 1.0], repeat=n), MAX_CORNERS)
    # Optima often lie on a limit, so the points are stretched until some do.
    return np.vstack([start, *corners, np.clip(1.2 * even - 0.1, 0, 1)])


def _nearest(points: Floats) -> Integers:
    """On a line, the point on either side; otherwise the nearest few. Repeats fill up the row."""
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    np.fill_diagonal(distances, np.inf)
    if points.shape[1] == 1 or len(points) == 1:
        sides = np.sign(points[:, :1] - points[:, 0])
        # At an end, the one neighbour stands for both.
        nearest = np.column_stack([(distances + 2 * (sides != s)).argmin(axis=1) for s in (-1, 1)])
    else:
        nearest = np.argsort(distances, kind="stable")[:, : points.shape[1] + 1]
    return np.asarray(nearest[:, np.arange(N_ADJACENT) % nearest.shape[1]])
