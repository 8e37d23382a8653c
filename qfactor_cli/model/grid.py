"""Cells over the reference range, on which each fit's χ² and sWeight matrix are worked out.

They are fine enough for every shape that the local parameters' limits and the events' own values
allow, so one grid serves all fits.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import kernel
from qfactor_cli.compiled.vectors import padded
from qfactor_cli.errors import InputError
from qfactor_cli.model.factors import Peak
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Bounds, Quantities


class _Fineness(NamedTuple):
    even_cells: int
    nodes: int
    """Gauss-Legendre nodes along each axis of a cell."""
    fraction: float
    """The largest fraction of any term that one bin of an axis may hold."""
    error: float
    """The largest error of a term's integral over one bin of an axis."""
    max_cells: int


# By the number of references.
_FINENESS = {1: _Fineness(32, 2, 1 / 20, 2e-6, 8192), 2: _Fineness(8, 2, 1 / 6, 5e-5, 256)}
MAX_PROBES = 16


class Grid(NamedTuple):
    """The cells, and a rule of integration over them.

    Cells are listed so that consecutive ones are adjacent, then padded to whole vectors with
    empty ones. Node k of cell c is number k × n_cells + c.
    """

    edges_x: Floats
    edges_y: Floats
    """Empty with one reference."""
    order: Integers
    """For each cell (i, j), flattened, its index in the list of cells."""
    nodes: Floats
    """The points of the integration rule, as [reference, node]."""
    weights: Floats
    """Each node's weight in an integral. It is 0 in an excluded window."""

    @property
    def n_cells(self) -> int:
        return padded(self.order.size)

    def cells_of(self, points: Floats) -> Integers:
        """Return the index of the cell that holds each of the [reference, point] `points`."""
        flat = np.zeros(points.shape[1], dtype=np.int64)
        for edges, values in zip((self.edges_x, self.edges_y), points, strict=False):
            flat = flat * (edges.size - 1) + find_intervals(edges, values)
        return np.asarray(self.order[flat])


def find_intervals(edges: Floats, values: Floats) -> Integers:
    """Return the bin of each value. One beyond the `edges` gets the nearest bin."""
    bins = np.zeros(values.size, dtype=np.int64)
    _bisect(edges, np.ascontiguousarray(values), bins)
    return bins


@kernel
def _bisect(edges: Floats, values: Floats, bins: Integers) -> None:
    """Find the bins by bisection. Many values take each step in turn, so none waits for another."""
    for start in range(0, values.size, 256):
        width = edges.size - 1
        while width > 1:
            half = width >> 1
            for j in range(np.uint64(start), np.uint64(min(start + 256, values.size))):
                bins[j] += half * (edges[np.uint64(bins[j] + half)] <= values[j])
            width -= half


def build_grid(
    model: Model, bounds: Bounds, probes: Sequence[Quantities], *, for_tests: bool = False
) -> Grid:
    """Build a grid that is fine enough for every shape that the parameters' `bounds` allow.

    The integrals are checked at each set of values in `probes`, a typical one first, and at the
    bounds of any parameter that they lack. A grid `for_tests` of the model also resolves a second
    peak as narrow as the first, anywhere in the range.
    """
    fineness = _FINENESS[len(model.ranges)]
    peaks = [(factor.key, peak) for factor in model.factors for peak in factor.peaks(bounds)]
    max_count = fineness.even_cells * (4 if for_tests else 1)
    edges = []
    for axis, limits in enumerate(model.ranges):
        count = fineness.even_cells
        widths = [peak.width for _, peak in peaks if peak.axis == axis]
        while count < max_count and np.ptp(limits) > 2 * count * min(widths, default=np.inf):
            count *= 2
        line = np.union1d(np.linspace(*limits, count + 1), np.ravel(model.spans[axis]))
        for key, peak in peaks:
            if peak.axis == axis:
                line = _resolve_peak(line, peak, key, fineness.max_cells)
        edges.append(line)
    free = [p for p in model.parameters if p.name not in probes[0]]
    probes = [{p.name: p.start for p in free} | dict(probe) for probe in probes]
    corners = itertools.product(*([(p.name, end) for end in bounds[p.name]] for p in free))
    if free:
        probes += [{**probes[0], **dict(c)} for c in itertools.islice(corners, MAX_PROBES)]
    for number, values in enumerate(probes):
        for axis in range(len(edges)):
            edges[axis] = _refine(model, values, edges, axis, fineness, by_content=number == 0)

    nodes, weights = _gauss_nodes(model, edges, fineness.nodes)
    path = _snake_order(weights.shape[1:])
    n_padding = padded(path.size) - path.size
    padded_path = np.concatenate([path, np.full(n_padding, path[-1])])
    nodes = nodes.reshape(len(edges), len(weights), -1)[:, :, padded_path].reshape(len(edges), -1)
    weights = weights.reshape(len(weights), -1)[:, padded_path]
    weights[:, path.size :] = 0
    edges_y = edges[1] if len(edges) == 2 else np.empty(0)
    return Grid(edges[0], edges_y, np.argsort(path), np.ascontiguousarray(nodes), weights.ravel())


def _halve_cells(edges: Floats, chosen: np.ndarray) -> Floats:
    return np.unique(np.concatenate([edges, ((edges[:-1] + edges[1:]) / 2)[chosen]]))


def _resolve_peak(edges: Floats, peak: Peak, key: str, max_cells: int) -> Floats:
    """Halve cells until none is wider than both the peak and its distance from the peak."""
    while True:
        distance = np.maximum(peak.low - edges[1:], edges[:-1] - peak.high)
        finer = _halve_cells(edges, np.diff(edges) > np.maximum(peak.width, 0.7 * distance))
        if finer.size == edges.size:
            return edges
        edges = finer
        if edges.size > max_cells:
            raise InputError(
                f"{key}: a peak as narrow as {peak.width:g} that may lie anywhere from "
                f"{peak.low:g} to {peak.high:g} could settle on single events. Raise the min of "
                "its width, or narrow the limits of its position."
            )


def _gauss_nodes(model: Model, edges: list[Floats], order: int) -> tuple[Floats, Floats]:
    """Return Gauss-Legendre nodes [reference, node, *cell] and their weights [node, *cell]."""
    unit_nodes, unit_weights = np.polynomial.legendre.leggauss(order)
    lines = [e[:-1] + np.diff(e) * (unit_nodes[:, None] + 1) / 2 for e in edges]
    widths = [np.diff(e) * unit_weights[:, None] / 2 for e in edges]
    for line, width, spans in zip(lines, widths, model.spans, strict=True):
        width *= np.searchsorted(np.ravel(spans), line.mean(axis=0)) % 2
    if len(edges) == 1:
        return lines[0][None], widths[0]
    x, y = np.broadcast_arrays(lines[0][:, None, :, None], lines[1][None, :, None, :])
    weights = widths[0][:, None, :, None] * widths[1][None, :, None, :]
    shape = (order**2, *weights.shape[2:])
    return np.stack([x, y]).reshape(2, *shape), weights.reshape(shape)


def _cell_integrals(
    model: Model, values: Quantities, edges: list[Floats], axis: int, order: int
) -> Floats:
    """Return each term's integral over each cell, as [term, cell along `axis`, cell across]."""
    nodes, weights = _gauss_nodes(model, edges, order)
    terms = np.array(model.terms_and_derivatives(nodes.reshape(len(edges), -1), values, ())[0])
    cells: Floats = (terms.reshape(-1, *weights.shape) * weights).sum(axis=1)
    return np.moveaxis(cells, 1 + axis, 1).reshape(model.n_terms, edges[axis].size - 1, -1)


def _refine(
    model: Model,
    values: Quantities,
    edges: list[Floats],
    axis: int,
    fineness: _Fineness,
    *,
    by_content: bool,
) -> Floats:
    """Return the edges along `axis`, after halving the cells whose integrals are inaccurate and, if
    `by_content`, those that hold too much of a term."""
    line = edges[axis]
    for _ in range(40):
        halved = np.insert(line, np.arange(1, line.size), (line[:-1] + line[1:]) / 2)
        coarse, fine = (
            _cell_integrals(
                model, values, [*edges[:axis], e, *edges[axis + 1 :]], axis, fineness.nodes
            )
            for e in (line, halved)
        )
        fine = fine[:, ::2] + fine[:, 1::2]
        chosen = np.abs(fine - coarse).sum(axis=2).max(axis=0) > fineness.error
        if by_content:
            chosen |= fine.sum(axis=2).max(axis=0) > fineness.fraction
        if not chosen.any() or line.size + chosen.sum() > fineness.max_cells:
            break
        line = _halve_cells(line, chosen)
    return line


def _snake_order(shape: tuple[int, ...]) -> Integers:
    """Return the cells' flat indices along a snaking path, which keeps near cells together."""
    if len(shape) == 1:
        return np.arange(shape[0])
    i, j = np.indices(shape).reshape(2, -1)
    strip = i // -(-shape[0] // 5)
    return np.lexsort((np.where(j % 2, -i, i), np.where(strip % 2, -j, j), strip))
