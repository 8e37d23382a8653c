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
from qfactor_cli.model.factors import Factor
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Bounds, Quantities, bounds_of

MAX_POINTS = 160
MAX_CORNERS = 16
LINE_POINTS = 7
ENDPOINT_POINTS = 400
N_ADJACENT = 4
# Two shapes whose overlap ∫ √(f g) lacks less than this need only one point in a scan. Gaussians
# are so alike if their means differ by 0.7 σ, or their widths by a factor of 1.65.
ALIKE = 0.06
CANDIDATES = 5
"""For each point of a round that may be needed."""
MAX_NODES = 2048


class Scan(NamedTuple):
    """The points at which a fit looks, in rounds."""

    points: Floats
    """[point, parameter]; NaN stands for the best value so far."""
    adjacent: Integers
    """[point, k]: the nearest other points of its round."""
    rounds: Integers
    """The first point of each round, then the number of points."""


def make_scan(model: Model, grid: Grid, start: Floats, typical: Bounds) -> Scan:
    """Choose the shape parameters at which each fit scans its NLL for minima. `typical` has a
    value, as both bounds, of each quantity that varies with the event."""
    points, adjacent, rounds = [], [], [0]
    for varied, values in _rounds(model, grid, start, typical):
        points.append(np.full((len(values), start.size), np.nan))
        points[-1][:, varied] = values
        adjacent.append(rounds[-1] + _nearest(values))
        rounds.append(rounds[-1] + len(values))
    return Scan(np.vstack(points), np.ascontiguousarray(np.vstack(adjacent)), np.array(rounds))


def _rounds(
    model: Model, grid: Grid, start: Floats, typical: Bounds
) -> Iterator[tuple[slice, Floats]]:
    """Yield, for each round of the scan, which parameters it varies and their values in 0 to 1."""
    if start.size > 1:
        yield slice(None), start[None]
    names, stop = [p.name for p in model.parameters], 0
    bounds = bounds_of(model.parameters) | {
        name: (value, value) for name, value in model.held.items()
    }
    for factor in (model.factors[f] for f in model.local_factors):
        # Parameters are numbered in the order of their first use.
        if n := len(factor.names.intersection(names[stop:])):
            varied, stop = slice(stop, stop + n), stop + n
            # A peak that may move by many widths can settle on any clump of events.
            peaks = factor.peaks({**typical, **bounds})
            places = math.prod(
                1 + (p.high - p.low) / (2 * p.width) for p in peaks[: len(factor.axes)]
            )
            least, most = (int(min(3 * n * n * k, MAX_POINTS)) for k in (1, places))
            units = _trial_points(start[varied], most)
            if n > 1 and most > least:
                units = _trial_points(start[varied], CANDIDATES * most)
                given = {name: ends[0] for name, ends in typical.items()} | model.held
                given |= {p.name: p.start for p in model.parameters}
                for p, column in zip(model.parameters[varied], units.T, strict=True):
                    given[p.name] = p.value_at(column)
                first = 1 + min(2**n, MAX_CORNERS)
                units = units[_distinct_shapes(factor, grid, given, first, range(least, most))]
            # A round that is no finer than the parameter's line would only repeat it.
            if start.size == 1 or len(units) > LINE_POINTS:
                yield varied, units
    if start.size > 1:
        for k in range(start.size):
            yield slice(k, k + 1), np.linspace(0, 1, LINE_POINTS)[:, None]
    for k, p in enumerate(model.parameters):
        if p.cusps_below is not None:
            # An optimum lies between any two events.
            top = p.unit_of(min(p.cusps_below, p.high))
            yield slice(k, k + 1), np.linspace(0, top, ENDPOINT_POINTS)[:, None]


def _trial_points(start: Floats, count: int) -> Floats:
    """Return the start, the corners of the unit cube, and about `count` points evenly between."""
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


def _distinct_shapes(
    factor: Factor, grid: Grid, given: Quantities, first: int, more: range
) -> Integers:
    """Return the indices of the parameter sets in `given` whose shapes differ most. The `first` few
    are always kept, and the number of further ones lies in the range `more`."""
    # An odd stride meets every cell's nodes in turn.
    some = slice(None, None, grid.weights.size // MAX_NODES | 1)
    nodes = grid.nodes[factor.axes][:, None, some]
    integrals = factor.pdf(nodes, factor.values(given))[0] * grid.weights[some]
    roots = np.sqrt(integrals / (integrals.sum(axis=1, keepdims=True) + 1e-300))

    def gaps(k: int) -> Floats:
        """Return 1 − ∫ √(f g) between shape `k` and each other shape."""
        # Rounded, so that the order of a sum cannot decide between equals.
        return np.asarray(np.round(1 - (roots * roots[k]).sum(axis=1), 9))

    kept, nearest = list(range(first)), np.min([gaps(k) for k in range(first)], axis=0)
    for count in range(more.stop):
        nearest[kept] = -1
        if count >= more.start and nearest.max() < ALIKE:
            break
        kept.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, gaps(kept[-1]))
    # Outwards from the start, so that each point can begin with the yields of one nearby.
    return np.array([0, *sorted(kept[1:], key=gaps(0).__getitem__)])


def _nearest(points: Floats) -> Integers:
    """Return the indices of each scan point's nearest others; on a line, one on either side."""
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    np.fill_diagonal(distances, np.inf)
    if points.shape[1] == 1 or len(points) == 1:
        sides = np.sign(points[:, :1] - points[:, 0])
        # At an end, the one neighbour stands for both.
        nearest = np.column_stack([(distances + 2 * (sides != s)).argmin(axis=1) for s in (-1, 1)])
    else:
        nearest = np.argsort(distances, kind="stable")[:, : points.shape[1] + 1]
    return np.asarray(nearest[:, np.arange(N_ADJACENT) % nearest.shape[1]])
