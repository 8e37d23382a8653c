"""The model beside the data: its projections in slices, and the curves of its parameters."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import kl_div

from qfactor_cli.analysis.bins import find_bins
from qfactor_cli.analysis.scales import Labels, are_cut, reference_edges
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.arrays import Floats, Integers, Records, add_rows_of_events, sums_in_bins
from qfactor_cli.global_fit.group import GroupFit
from qfactor_cli.goodness.spectra import Spectrum
from qfactor_cli.goodness.verdict import GROUPS
from qfactor_cli.prepare.prepared import Prepared

SUBSTEPS = 8  # A curve has this many points between adjacent edges of bins or cells.
SHAPE_VALUES = 1 << 20  # Each shape is evaluated at most about this often.
SAMPLED_EVENTS = 200_000
BAND_POINTS = 40
EVENTS_PER_POINT = 600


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
    """The model as [component, point], in events per bin. It is NaN in an excluded window."""


class Band(NamedTuple):
    """A parameter against one variable. Each point is a mean over the events of the parameter's
    component, in one of several narrow bins that hold equal numbers of events."""

    parameter: str
    variable: str
    places: Floats
    values: Floats
    errors: Floats
    varies: bool
    """Whether the data have asked for a dependence on this variable."""


def worst_slices(prepared: Prepared, count: int) -> list[Spectrum]:
    """Return the slice that the model's test names, then those that deviate most from the model."""
    tested = prepared.model_test
    worst = dict[int, float]()
    for test in tested.tests:
        for score in test.scores:
            key = id(score.spectrum)
            worst[key] = max(worst.get(key, 0.0), abs(score.deviations))
    named = tested.verdict.get("variable"), tuple(tested.verdict.get("slice") or ())
    slices = [s for s in tested.spectra[1:] if id(s) in worst]
    slices.sort(key=lambda s: ((s.variable, s.limits) != named, -worst[id(s)]))
    return slices[:count]


def is_in_slice(prepared: Prepared, spectrum: Spectrum) -> Records:
    """Tell for each fitted event whether it is in the slice that this spectrum describes."""
    fits = prepared.sample.fits
    starts = prepared.index.group_starts
    is_in = np.ones(starts.size - 1, dtype=bool)
    is_in[: len(fits)] = [fit is not None for fit in fits]
    is_in = np.repeat(is_in, np.diff(starts))
    tested = prepared.model_test
    siblings = [other.limits for other in tested.spectra if other.variable == spectrum.variable]
    for cut, levels in zip(tested.slicings, tested.levels, strict=True):
        if cut.name == spectrum.variable:
            is_in &= cut.lookup[levels] == siblings.index(spectrum.limits)
    return is_in


def group_names(events: WeightedEvents, positions: Integers, labels: Labels) -> list[str]:
    """Return the name of the group of the event at each position, which is empty without groups."""
    columns = events.config.neighbours.group_by
    with events.dataset:
        values = events.dataset.read(labels={column: column for column in columns})
    return [
        ", ".join(f"{labels(column)} = {values[column][entry]}" for column in columns)
        for entry in events.prepared.index.entries[positions]
    ]


def describe_slice(events: WeightedEvents, spectrum: Spectrum, labels: Labels) -> str:
    """Return a slice's title, such as `0.2 ≤ t < 0.5` or the name of its group."""
    prepared = events.prepared
    low, high = spectrum.limits or (0.0, 0.0)
    is_in = is_in_slice(prepared, spectrum)
    starts = prepared.index.group_starts[:-1]
    if spectrum.variable == GROUPS:
        first, *others = group_names(events, starts[is_in[starts]], labels)
        return f"{first} and {len(others)} more" if others else first
    variable = next(v for v in prepared.sample.variables if v.name == spectrum.variable)
    values = events.read(variable.name)[prepared.index.entries[is_in]]
    if not np.ptp(values):
        text = f"{{}} = {values[0]:.10g}"
    else:
        # Three digits of the slice's width. In a long tail, most of that width holds few events.
        width = min(high - low, 2 * np.ptp(np.quantile(values, [0.25, 0.75])) or math.inf)
        start, stop = (round(end, 2 - math.floor(math.log10(width))) + 0.0 for end in (low, high))
        sign = "≤" if high == variable.edges[-1] else "<"
        text = f"{start:.12g} ≤ {{}} {sign} {stop:.12g}"
    return text.replace("-", "−").format(labels(variable.name))


def project(prepared: Prepared, spectrum: Spectrum, axis: int) -> Projection:
    """Return a slice's data and summed model along the reference number `axis`.

    The test of the model has integrated every event's shapes, but over uneven cells. The shapes of
    a sample of the events tell how each integral is spread within its cell.
    """
    model = prepared.model(0)
    events = prepared.events
    grid = prepared.model_test.grid
    grid_edges = [grid.edges_x, grid.edges_y][: len(model.ranges)]
    reference = prepared.config.reference[axis]
    cells = spectrum.yields[:, None] * spectrum.terms
    cells = cells.reshape(len(cells), *(edges.size - 1 for edges in grid_edges))
    cells = np.moveaxis(cells, 1 + axis, 1)
    cells = cells.reshape(*cells.shape[:2], -1).sum(axis=2)
    cell_edges = grid_edges[axis]
    wanted = _count_bins(spectrum, cells[: model.n_signal].sum(axis=0), cell_edges)
    edges = reference_edges(values := events.reference[axis], reference.range, wanted)
    width = float(edges[1] - edges[0])
    is_in = is_in_slice(prepared, spectrum)

    knots = np.union1d(cell_edges, edges.clip(*reference.range))
    knots = knots[np.diff(knots, prepend=-np.inf) > 1e-9 * np.diff(cell_edges).min()]
    substeps = np.arange(0, knots.size - 1 + 1e-9, 1 / SUBSTEPS)
    grid_edges[axis] = fine = np.interp(substeps, range(knots.size), knots)
    points, steps = (fine[1:] + fine[:-1]) / 2, np.diff(fine)
    shapes = _sampled_shapes(prepared, np.flatnonzero(is_in), grid_edges, axis)
    integrals = (shapes + 1e-100) * steps
    cell_of_point = find_bins(points.size, [points], [cell_edges])
    for in_steps, in_cells in zip(integrals, cells, strict=True):
        in_steps *= in_cells[cell_of_point] / np.bincount(cell_of_point, in_steps)[cell_of_point]
    curves = np.array([integrals[terms].sum(axis=0) for terms in model.term_slices.values()])
    curves *= np.where(are_cut(fine, reference.exclude), np.nan, width / steps)
    expected = np.histogram(points, edges, weights=integrals.sum(axis=0))[0]

    is_in &= (values >= edges[0]) & (values <= edges[-1])
    bins, weights = add_rows_of_events(
        find_bins(int(is_in.sum()), [values[is_in]], [edges]),
        events.weights_or_ones[is_in],
        events.event_ids[is_in] if events.event_ids.size else events.event_ids,
    )
    shown = ~are_cut(edges, reference.exclude)
    counts, squares = (sums[shown] for sums in sums_in_bins(bins, weights, edges.size - 1))
    expected = np.maximum(expected[shown], 0)
    centres = (edges[:-1] + width / 2)[shown]
    pulls = _pulls(counts, squares, expected, weights)
    return Projection(centres, width, counts, np.sqrt(squares), expected, pulls, points, curves)


def _sampled_shapes(
    prepared: Prepared, positions: Integers, grid_edges: list[Floats], axis: int
) -> Floats:
    """Return the shapes of a sample of these events, summed and projected on the reference number
    `axis`. The result is [term, cell between the `grid_edges`], in an arbitrary unit."""
    centres = [(edges[1:] + edges[:-1]) / 2 for edges in grid_edges]
    mesh = np.array(np.meshgrid(*centres, indexing="ij"))
    mesh = np.moveaxis(mesh, 1 + axis, 1).reshape(len(grid_edges), -1)
    across = np.diff(grid_edges[1 - axis]) if len(grid_edges) == 2 else np.ones(1)
    positions = positions[:: 1 + positions.size * mesh.shape[1] // SHAPE_VALUES]
    model = prepared.model(0)
    starts = prepared.index.group_starts
    total = model.terms(mesh, ()) if model.is_fixed else np.zeros((model.n_terms, mesh.shape[1]))
    for fit, start, stop in zip(prepared.sample.fits, starts, starts[1:], strict=False):
        chosen: Any = positions[(positions >= start) & (positions < stop)] - start
        if fit and chosen.size:
            fractions, quantities, *_ = fit.curves.at(rows := fit.rows.take(chosen))
            given = rows.columns | quantities
            terms, _ = fit.curves.model.terms_and_derivatives(mesh, given, (), on_nodes=True)
            total += [(f[:, None] * t).sum(axis=0) for f, t in zip(fractions, terms, strict=True)]
    return np.asarray(np.maximum(total, 0).reshape(len(total), -1, across.size) @ across)


def _count_bins(spectrum: Spectrum, signal: Floats, cell_edges: Floats) -> float:
    """Return how many bins a projection should have: more for more events or a narrower peak."""
    events = spectrum.counts.sum() / spectrum.unit
    peak_height = (signal / np.diff(cell_edges)).max()
    range_in_peak_widths = np.ptp(cell_edges) * peak_height / (signal.sum() or 1.0)
    wanted = max(min(np.sqrt(events) / 2, 80), min(4 * range_in_peak_widths, events / 10, 200))
    return float(max(wanted, 20))


def _pulls(counts: Floats, squares: Floats, expected: Floats, weights: Floats) -> Floats:
    """Return each bin's pull, from its Σw (`counts`), its Σw² (`squares`) and the model.

    The pull is the signed root of the Poisson deviance, which is close to normal in sparse bins
    too. Σw is taken as a count, scaled and shifted to match the variance and skewness of the
    `weights`.
    """
    unit = weights @ weights / np.abs(weights).sum()
    step = max(float(weights**2 @ weights / (weights @ weights)), 0.01 * unit)
    excess = counts - expected
    # Σw² rises and falls with Σw. Without that part, and without weights, it is the expected count.
    variances = np.maximum(squares - step * excess, unit * np.maximum(expected, 1e-9 * unit) / 4)
    mean = variances / step**2
    deviance = 2 * kl_div(np.maximum(mean + excess / step, 0), mean)
    deviance = np.where(mean + excess / step > -1e-6, deviance, excess**2 / variances)
    return np.asarray(np.sign(excess) * np.sqrt(np.maximum(deviance, 0)))


def parameter_bands(fit: GroupFit) -> Iterator[Band]:
    """Yield each floating parameter's curve against each of its variables, with its error. A local
    parameter has the smooth curve that stands for it in sQ."""
    curves = fit.curves
    rows = fit.rows.thinned(SAMPLED_EVENTS)
    varying = [(f.parameter.name, f.variables) for f in curves.functions if f.parameter]
    (fractions, quantities, rates), designs = curves.at(rows), curves.designs(rows)
    n_bins = int(np.clip(rows.size // EVENTS_PER_POINT, 12, BAND_POINTS))
    for name, variables in varying:
        fraction = fractions[curves.model.terms_with(name)].sum(axis=0)
        event_weights = fraction * np.abs(rows.weights) + 1e-300
        blocks = list(curves.blocks_of(name))
        coefficients = np.r_[tuple(curves.slices[b] for b in blocks)]
        for v in variables:
            variable, levels = fit.variables[v], rows.levels[v]
            filled = np.bincount(levels)
            bin_of_level = (np.cumsum(filled) - filled / 2) * n_bins // rows.size
            bins = np.unique(bin_of_level[levels], return_inverse=True)[1]
            weights = event_weights / np.bincount(bins, event_weights)[bins]
            terms = [variable.edges[levels], quantities[name]]
            terms += [row * rates[name] for b in blocks for row in designs[b]]
            means = np.array([np.bincount(bins, weights * term) for term in terms])
            places, values, gradient = means[0], means[1], means[2:]
            covariance = fit.covariance[np.ix_(coefficients, coefficients)]
            variances = (gradient * (covariance @ gradient)).sum(axis=0)
            varies = variable.name in fit.varying(name)
            yield Band(name, variable.name, places, values, np.sqrt(np.abs(variances)), varies)
