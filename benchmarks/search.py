"""Our neighbour search against its exact peers, on one thread, each with its share of building.

Run `python -m benchmarks.search [COORDINATES ...]` for each one's time, with the `studies` extra.
"""

import argparse
import json
import time
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
from scipy.spatial import cKDTree
from threadpoolctl import threadpool_limits

from qfactor_cli.arrays import Floats
from qfactor_cli.neighbours.index import build_index
from qfactor_cli.neighbours.metric import make_axis
from qfactor_cli.neighbours.search import Search

POINTS, N_C = 1_000_000, 200
# We search these stretches of the spatial order. The peers, being slow, get the start of each.
STRETCHES, STRETCH, PEER_STRETCH = 25, 1000, 80
REPEATS = 5


def make_points(size: int, dimensions: int, *, clustered: bool) -> Floats:
    """Uniform in a cube, or 20 Gaussian clusters whose widths run from 0.001 to 0.1 of its side."""
    rng = np.random.default_rng(0)
    if not clustered:
        return rng.random((size, dimensions))
    which = rng.integers(0, 20, size)
    widths = np.geomspace(0.001, 0.1, 20)[which, None]
    return rng.random((20, dimensions))[which] + widths * rng.normal(size=(size, dimensions))


class _Flat:
    """faiss's flat index, with a tree's interface."""

    def __init__(self, points: Floats) -> None:
        faiss = import_module("faiss")
        # Its matrix products are the faster way, and by default it saves them for more queries.
        faiss.cvar.distance_compute_blas_threshold = 1
        self._index = faiss.IndexFlatL2(points.shape[1])
        self._index.add(points.astype(np.float32))

    def query(self, queries: Floats, count: int) -> tuple[Floats, Any]:
        squares, neighbours = self._index.search(queries.astype(np.float32), count)
        return np.sqrt(squares), neighbours


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.process_time()
    return function(*arguments), 1e6 * (time.process_time() - began)


def _median_of(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """A search takes a tenth of a second, which one slow spell of the machine can double."""
    return sorted((_timed(function, *arguments) for _ in range(REPEATS)), key=lambda r: r[1])[
        REPEATS // 2
    ]


def compare(points: Floats, *, alone: bool) -> dict[str, float]:
    """Microseconds for each event: ours, and each peer's. The peers get the events in our order."""
    size, axes = len(points), [make_axis(column.copy(), 1.0, None) for column in points.T]
    task = (axes, np.arange(size), np.array([0, size]), N_C)
    Search(build_index(*task), N_C, include_self=True)(0, 1)
    starts = np.arange(STRETCHES) * (size // STRETCHES) + size // STRETCHES // 2

    index, building = _timed(build_index, *task)

    def ours() -> list[Floats]:
        search = Search(index, N_C, include_self=True)
        return [search(k, k + STRETCH)[1] for k in starts.tolist()]

    radii, searching = _median_of(ours)
    costs = {"ours": building / size + searching / (STRETCHES * STRETCH)}
    if alone:
        return costs

    ordered = index.points[:, :size].T.copy()
    queries = ordered[(starts[:, None] + np.arange(PEER_STRETCH)).ravel()]
    expected = np.array(radii)[:, :PEER_STRETCH].ravel()
    peers = {"cKDTree": cKDTree, "pykdtree": import_module("pykdtree.kdtree").KDTree}
    import_module("faiss")  # The limit on threads reaches only what is loaded.
    with threadpool_limits(1):
        for name, build in (peers | {"faiss": _Flat}).items():
            peer, building = _timed(build, ordered)
            (distances, _), searching = _median_of(peer.query, queries, N_C)
            costs[name] = building / size + searching / len(queries)
            # faiss subtracts squared lengths in float32.
            tolerance = 1e-5 if name == "faiss" else 0
            np.testing.assert_allclose(distances[:, -1] ** 2, expected**2, 1e-12, tolerance)
    return costs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("coordinates", type=int, nargs="*", default=[5, 7, 10])
    parser.add_argument("--points", type=int, default=POINTS)
    parser.add_argument("--alone", action="store_true", help="leave out the peers")
    options = parser.parse_args()
    size = max(options.points, 2 * STRETCHES * STRETCH)
    for dimensions in options.coordinates:
        for kind in ("uniform", "clustered"):
            points = make_points(size, dimensions, clustered=kind == "clustered")
            costs = {k: round(v, 3) for k, v in compare(points, alone=options.alone).items()}
            print(f"{dimensions} coordinates, {kind}: {json.dumps(costs)}", flush=True)


if __name__ == "__main__":
    main()
