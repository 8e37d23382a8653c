"""Our neighbour search against scipy's cKDTree, each with its share of building the tree."""

import time

import numpy as np
from scipy.spatial import cKDTree

from qfactor_cli.arrays import Floats
from qfactor_cli.neighbours.index import build_index
from qfactor_cli.neighbours.metric import make_axis
from qfactor_cli.neighbours.search import Search

POINTS, N_C = 500_000, 200
STRETCHES, STRETCH = 100, 250


def make_points(dimensions: int, *, clustered: bool) -> Floats:
    """Uniform in a cube, or 20 Gaussian clusters whose widths run from 0.001 to 0.1 of its side."""
    rng = np.random.default_rng(0)
    if not clustered:
        return rng.random((POINTS, dimensions))
    which = rng.integers(0, 20, POINTS)
    widths = np.geomspace(0.001, 0.1, 20)[which, None]
    return rng.random((20, dimensions))[which] + widths * rng.normal(size=(POINTS, dimensions))


def microseconds(points: Floats) -> tuple[float, float]:
    """For each event: ours, then cKDTree's. Both get the same queries, in spatial order."""
    axes = [make_axis(column.copy(), 1.0, None) for column in points.T]
    task = (axes, np.arange(POINTS), np.array([0, POINTS]), N_C)
    Search(build_index(*task), N_C, include_self=True)(0, 1)
    starts = range(0, POINTS, POINTS // STRETCHES)

    times = [time.process_time()]
    index = build_index(*task)
    search = Search(index, N_C, include_self=True)
    times.append(time.process_time())
    ours = [search(start, start + STRETCH)[1] for start in starts]
    times.append(time.process_time())
    ordered = index.points[:, :POINTS].T.copy()
    tree = cKDTree(ordered)
    times.append(time.process_time())
    theirs = [tree.query(ordered[start : start + STRETCH], N_C)[0][:, -1] for start in starts]
    times.append(time.process_time())

    np.testing.assert_allclose(ours, theirs, rtol=1e-12)
    each = np.diff(times).reshape(2, 2) / [POINTS, STRETCHES * STRETCH]
    return tuple(1e6 * each.sum(axis=1))
