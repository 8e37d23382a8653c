"""The data beside the summed model along one reference, in the whole sample or in a slice of it."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import kl_div

from qfactor_cli.analysis.bins import find_bins
from qfactor_cli.analysis.scales import are_cut, reference_edges
from qfactor_cli.analysis.slices import global_fits_of, members
from qfactor_cli.analysis.yields import by_event
from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.goodness.spectra import Spectrum
from qfactor_cli.prepare.prepared import Prepared

# The steps into which each piece of a bin or cell is cut, and the most values taken of each shape.
PARTS, SHAPE_VALUES = 8, 1 << 20


class Projection(NamedTuple):
    """The data and the model in even bins of one reference, less those that a window cuts into."""

    centres: Floats
    width: float
    counts: Floats
    errors: Floats
    expected: Floats
    pulls: Floats
    points: Floats
    curves: Floats
    """[component, point], in events a bin. NaN inside an excluded window."""


def project(prepared: Prepared, spectrum: Spectrum, axis: int) -> Projection:
    """The test of the model has integrated every event's shapes, but over uneven cells. The shapes
    of some of the events tell how each integral is spread within its cell."""
    model, events, grid = prepared.model(0), prepared.events, global_fits_of(prepared).tested.grid
    lines, reference = (
        [grid.edges_x, grid.edges_y][: len(model.ranges)],
        prepared.config.reference[axis],
    )
    cells = spectrum.yields[:, None] * spectrum.terms
    cells = np.moveaxis(cells.reshape(len(cells), *(line.size - 1 for line in lines)), 1 + axis, 1)
    cells, line = cells.reshape(*cells.shape[:2], -1).sum(axis=2), lines[axis]
    wanted = _count_bins(spectrum, cells[: model.n_signal].sum(axis=0), line)
    edges = reference_edges(values := events.reference[axis], reference.range, wanted)
    width, size, is_in = float(edges[1] - edges[0]), edges.size - 1, members(prepared, spectrum)

    knots = np.union1d(line, edges.clip(*reference.range))
    knots = knots[np.diff(knots, prepend=-np.inf) > 1e-9 * np.diff(line).min()]
    lines[axis] = fine = np.interp(
        np.arange(0, knots.size - 1 + 1e-9, 1 / PARTS), range(knots.size), knots
    )
    points, steps = (fine[1:] + fine[:-1]) / 2, np.diff(fine)
    masses = (_some_shapes(prepared, np.flatnonzero(is_in), lines, axis) + 1e-100) * steps
    of_point = find_bins(points.size, [points], [line])
    for own, integrals in zip(masses, cells, strict=True):
        own *= integrals[of_point] / np.bincount(of_point, own)[of_point]
    curves = np.array([masses[own].sum(axis=0) for own in model.term_slices.values()])
    curves *= np.where(are_cut(fine, reference.exclude), np.nan, width / steps)
    expected = np.histogram(points, edges, weights=masses.sum(axis=0))[0]

    is_in &= (values >= edges[0]) & (values <= edges[-1])
    numbers, weights = by_event(
        find_bins(int(is_in.sum()), [values[is_in]], [edges]),
        events.weights[is_in] if events.weights.size else np.ones(is_in.sum()),
        events.event_ids[is_in] if events.event_ids.size else events.event_ids,
    )
    shown = ~are_cut(edges, reference.exclude)
    counts, squares = np.array(
        [np.bincount(numbers, weights**k, size)[shown] for k in (1, 2)], float
    )
    expected, centres = np.maximum(expected[shown], 0), (edges[:-1] + width / 2)[shown]
    pulls = _pulls(counts, squares, expected, weights)
    return Projection(centres, width, counts, np.sqrt(squares), expected, pulls, points, curves)


def _some_shapes(prepared: Prepared, positions: Integers, lines: list[Floats], axis: int) -> Floats:
    """[term, step along the axis]: the summed shapes of some of these events, in any unit."""
    mesh = np.array(np.meshgrid(*((own[1:] + own[:-1]) / 2 for own in lines), indexing="ij"))
    mesh = np.moveaxis(mesh, 1 + axis, 1).reshape(len(lines), -1)
    across = np.diff(lines[1 - axis]) if len(lines) == 2 else np.ones(1)
    positions = positions[:: 1 + positions.size * mesh.shape[1] // SHAPE_VALUES]
    model, starts = prepared.model(0), prepared.index.group_starts
    total = model.terms(mesh, ()) if model.is_fixed else np.zeros((model.n_terms, mesh.shape[1]))
    for fit, start, stop in zip(global_fits_of(prepared).fits, starts, starts[1:], strict=False):
        chosen: Any = positions[(positions >= start) & (positions < stop)] - start
        if fit and chosen.size:
            shares, quantities, *_ = fit.curves.at(rows := fit.rows.take(chosen))
            given = rows.columns | quantities
            terms, _ = fit.curves.model.terms_and_derivatives(mesh, given, (), on_nodes=True)
            total += [
                (share[:, None] * term).sum(axis=0)
                for share, term in zip(shares, terms, strict=True)
            ]
    return np.asarray(np.maximum(total, 0).reshape(len(total), -1, across.size) @ across)


def _count_bins(spectrum: Spectrum, signal: Floats, line: Floats) -> float:
    """More for more events, and for a narrow peak."""
    events = spectrum.counts.sum() / spectrum.unit
    peaks = np.ptp(line) * (signal / np.diff(line)).max() / (signal.sum() or 1.0)
    wanted = max(min(np.sqrt(events) / 2, 80), min(4 * peaks, events / 10, 200))
    return float(max(wanted, 20))


def _pulls(counts: Floats, squares: Floats, expected: Floats, weights: Floats) -> Floats:
    """The signed root of the Poisson deviance, which is close to normal in sparse bins too. A sum
    of weights is taken as a count, scaled and shifted to have its variance and its skewness."""
    unit = weights @ weights / np.abs(weights).sum()
    step = max(float(weights**2 @ weights / (weights @ weights)), 0.01 * unit)
    excess = counts - expected
    # Σw² rises and falls with Σw. Without that part, and without weights, it is the expected count.
    variances = np.maximum(squares - step * excess, unit * np.maximum(expected, 1e-9 * unit) / 4)
    mean = variances / step**2
    deviance = 2 * kl_div(np.maximum(mean + excess / step, 0), mean)
    deviance = np.where(mean + excess / step > -1e-6, deviance, excess**2 / variances)
    return np.asarray(np.sign(excess) * np.sqrt(np.maximum(deviance, 0)))
