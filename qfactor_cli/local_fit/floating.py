"""Shapes whose parameters float in each neighbourhood: their values and derivatives in kernels.

The solver sees each parameter as a number from 0 to 1 between its limits: in its logarithm for
widths and the like, otherwise linearly. Integrating a shape costs half as much as evaluating it at
200 neighbours. So with one local parameter, the integral is interpolated in each interval of it
that a fit reaches, unless that would lose precision, as at a kink.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.vectors import LANES, aligned_zeros, fma, load, spread, store
from qfactor_cli.local_fit.likelihood import Points
from qfactor_cli.local_fit.starts import Scan, make_scan
from qfactor_cli.model.evaluate import N_VALUES, SCRATCH_SHAPE, integrate, tabulate
from qfactor_cli.model.factors import Compiled
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Bounds
from qfactor_cli.model.shapes import MAX_PARAMETERS

N_INTERVALS, N_NODES = 32, 8
# Chebyshev's points, which include both ends, so that the intervals join.
NODES = tuple((1 - math.cos(math.pi * k / (N_NODES - 1))) / 2 for k in range(N_NODES))
# For the logarithm of the norm, and for its derivative by the parameter as the solver sees it.
PRECISION, DERIVATIVE_PRECISION = 1e-10, 1e-8
UNKNOWN, SMOOTH, ROUGH = range(3)
# The columns of `Shapes.factors`. Each FIRST is followed by one past its last.
# ONLY is the one parameter on which the factor depends, or −1 if it depends on more.
KIND, N_ROWS, X_AXIS, Y_AXIS, VARIES, TABLE, ONLY = range(7)
FIRST_SPAN, FIRST_LINK = 7, 9
# Those of `Shapes.links`, in which −1 stands for none, and of `Shapes.limits`.
FACTOR, SLOT, PARAMETER, COLUMN, HELD = range(5)
LOW, HIGH, START, UNIT_START, LOG_RATIO = range(5)


@helper
def _make_series(table: Floats) -> None:
    """Turn the values at the interpolation's nodes into Newton's divided differences, in place."""
    for order in range(1, N_NODES):
        for k in range(N_NODES - 1, order - 1, -1):
            difference = load(table[k], 0) - load(table[k - 1], 0)
            store(table[k], 0, difference / (NODES[k] - NODES[k - order]))


@inlined
def _series_error(series: Floats, row: int) -> float:
    """Bound the highest term on this interval, as an estimate of the interpolation's error."""
    return float(abs(series[N_NODES - 1, row]) * 2.0**-10)


@inlined
def _interpolate(series: Floats, t: float, norms: Floats) -> None:
    """Put the series' value in `norms`, at `t` from 0 to 1 along its interval."""
    value = load(series[N_NODES - 1], 0)
    for k in range(N_NODES - 2, -1, -1):
        value = fma(value, t - NODES[k], load(series[k], 0))
    store(norms, 0, value)


class Shapes(NamedTuple):
    """The factors of a model that have local parameters, as arrays that kernels can read."""

    factors: Integers
    spans: Floats
    tables: Floats
    is_used: NDArray[np.bool_]
    """[piece, factor]: whether the piece has that factor."""
    piece_terms: Integers
    bases: Floats
    """[factor, slot]: the part of each value that is the same in every fit."""
    links: Integers
    """Each adds to one slot its coefficient times a parameter and two of the events' values."""
    coefficients: Floats
    limits: Floats
    scan: Scan
    # The rest is scratch.
    scanned: Floats
    """[point of the scan, its estimates and then its NLL]."""
    series: Floats
    """[factor, interval, order, norm]: each normalisation's interpolating polynomials."""
    intervals: Integers
    """[factor, interval]: whether its series is UNKNOWN, SMOOTH or too ROUGH to use."""
    values: Floats
    scratch: Floats
    lanes: Floats


class ShapeCache(NamedTuple):
    """The shapes' values at some points, which are either events or the grid's nodes."""

    reference: Floats
    values: Floats
    """[varying quantity, point]. At the nodes, one point holds the neighbours' means."""
    fixed_parts: Floats
    current: Floats
    """The parameters at which `rows` and `norms` hold. NaN if the points have changed since."""
    rows: Floats
    """[factor, value or logarithmic derivative, point]."""
    norms: Floats
    pieces: Floats
    terms: Floats
    """The same array as `pieces`, if each term is one piece."""
    scratch: Floats
    """Its size is the number of points in use."""
    bins: Integers
    """The bin of each cell. Empty at events, whose `terms` are those of their `Points`."""


def make_shapes(model: Model, grid: Grid, typical: Bounds) -> Shapes:
    """Pack the model's floating shapes into arrays, given `typical` values of what varies."""
    indices: dict[str | None, int] = {p.name: index for index, p in enumerate(model.parameters)}
    rows: dict[str | None, int] = {name: row for row, name in enumerate(model.varying)}
    factors: list[list[int]] = []
    spans: list[Floats] = []
    links: list[tuple[int, ...]] = []
    tables, bases, coefficients = [np.empty(0)], [], []
    for f in model.local_factors:
        factor = model.factors[f]
        assert isinstance(factor, Compiled)
        before, base = (len(spans), len(links)), dict.fromkeys(factor.settings, 0.0)
        for slot, (key, setting) in enumerate(factor.settings.items()):
            for coefficient, name, column in setting.monomials:
                coefficient *= model.held.get(name or "", 1.0)
                link = (indices.get(name, -1), rows.get(column, -1), rows.get(name, -1))
                if max(link) < 0:
                    base[key] += coefficient
                else:
                    links.append((len(factors), slot, *link))
                    coefficients.append(coefficient)
        spans += list(factor.boxes)
        description = [factor.kind, 1 + len(base), factor.axes[0], factor.axes[-1]]
        description += [not factor.names.isdisjoint(rows), sum(map(len, tables))]
        moving = [indices[name] for name in factor.names if name in indices]
        description.append(moving[0] if len(moving) == 1 and not description[VARIES] else -1)
        stops = len(spans), len(links)
        factors.append(
            description + [end for pair in zip(before, stops, strict=True) for end in pair]
        )
        tables.append(factor.table)
        bases.append(factor.packed(base)[0])
    limits = np.array(
        [
            (p.low, p.high, p.start, p.unit_of(p.start), p.is_scale and math.log(p.high / p.low))
            for p in model.parameters
        ]
    )
    scan = make_scan(model, grid, limits[:, UNIT_START], typical)
    return Shapes(
        factors=np.array(factors),
        spans=np.array(spans),
        tables=np.concatenate(tables),
        is_used=np.array([[f in p.local for f in model.local_factors] for p in model.pieces]),
        piece_terms=np.array([piece.term for piece in model.pieces]),
        bases=np.array(bases),
        links=np.array(links),
        coefficients=np.array(coefficients),
        limits=limits,
        scan=scan,
        scanned=np.zeros((len(scan.points), model.n_terms + len(limits) + 1)),
        series=aligned_zeros(len(factors), N_INTERVALS, N_NODES, LANES),
        intervals=np.full((len(factors), N_INTERVALS), UNKNOWN),
        values=np.zeros(N_VALUES),
        scratch=aligned_zeros(*SCRATCH_SHAPE),
        lanes=aligned_zeros(1 + MAX_PARAMETERS, LANES),
    )


def make_cache(
    shapes: Shapes | None, reference: Floats, terms: Floats, values: Floats, n_cells: int
) -> ShapeCache:
    """Allocate the arrays in which the shapes are evaluated at the points `reference`."""
    size, layers = terms.shape[1], (0, 0)
    fixed_parts = pieces = terms
    if shapes is not None:
        layers = len(shapes.factors), shapes.factors[:, N_ROWS].max()
        fixed_parts = aligned_zeros(shapes.piece_terms.size, size)
        pieces = terms if len(fixed_parts) == len(terms) else aligned_zeros(*fixed_parts.shape)
    rows, bins = aligned_zeros(*layers, size), np.zeros(n_cells, dtype=np.int64)
    current = np.full(0 if shapes is None else len(shapes.limits), np.nan)
    norms, scratch = aligned_zeros(layers[0], LANES), aligned_zeros(size)
    return ShapeCache(
        reference, values, fixed_parts, current, rows, norms, pieces, terms, scratch, bins
    )


@inlined
def parameter_value(limits: Floats, unit: float) -> float:
    """Map `unit`, which runs from 0 to 1, onto the parameter's value between its limits."""
    if unit == limits[UNIT_START]:
        return float(limits[START])
    if unit >= 1:
        return float(limits[HIGH])
    if limits[LOG_RATIO]:
        return float(limits[LOW] * np.exp(unit * limits[LOG_RATIO]))
    return float(limits[LOW] + unit * (limits[HIGH] - limits[LOW]))


@inlined
def parameter_rate(limits: Floats, value: float) -> float:
    """Return d(value)/d(unit) at this value, where unit runs from 0 to 1 between the limits."""
    return float(value * limits[LOG_RATIO] if limits[LOG_RATIO] else limits[HIGH] - limits[LOW])


@helper
def sum_into_bins(at_nodes: Floats, bins: Integers, in_bins: Floats) -> None:
    """Add up the values at the grid's nodes in each bin. `bins` gives the bin of each cell."""
    for b in range(in_bins.size):
        in_bins[b] = 0.0
    for start in range(0, at_nodes.size, bins.size):
        for cell in range(bins.size):
            in_bins[bins[cell]] += at_nodes[start + cell]


@inlined
def _link_multiplier(shapes: Shapes, k: int, cache: ShapeCache, point: int) -> float:
    """Return the coefficient c at a point, where summand `k` of a shape's argument is c × θ."""
    multiplier = shapes.coefficients[k]
    for row in (shapes.links[k, COLUMN], shapes.links[k, HELD]):
        multiplier *= cache.values[row, min(point, cache.values.shape[1] - 1)] if row >= 0 else 1.0
    return float(multiplier)


@inlined
def _set_values(shapes: Shapes, f: int, cache: ShapeCache, point: int) -> None:
    """Put factor `f`'s current arguments at one point, such as its mean, in `shapes.values`."""
    for slot in range(N_VALUES):
        shapes.values[slot] = shapes.bases[f, slot]
    for k in range(shapes.factors[f, FIRST_LINK], shapes.factors[f, FIRST_LINK + 1]):
        p = shapes.links[k, PARAMETER]
        parameter = cache.current[p] if p >= 0 else 1.0
        shapes.values[shapes.links[k, SLOT]] += (
            _link_multiplier(shapes, k, cache, point) * parameter
        )


@helper
def _integrate(shapes: Shapes, f: int, norms: Floats) -> None:
    """Fill `norms` with 1/N and each ∂log N/∂θ, where N is the integral of factor `f`."""
    factor = shapes.factors[f]
    table = shapes.tables[factor[TABLE] :]
    spans = shapes.spans[factor[FIRST_SPAN] : factor[FIRST_SPAN + 1]]
    integrate(
        factor[KIND], shapes.values, table, spans, factor[N_ROWS], shapes.scratch, True, norms
    )


@inlined
def _look_up_norms(shapes: Shapes, f: int, units: Floats, cache: ShapeCache) -> bool:
    """Interpolate the normalisation of factor `f`, or return False if it must be integrated."""
    p = shapes.factors[f, ONLY]
    if p < 0 or not 0 <= units[p] <= 1:
        return False
    interval = min(int(units[p] * N_INTERVALS), N_INTERVALS - 1)
    series = shapes.series[f, interval]
    if shapes.intervals[f, interval] == UNKNOWN:
        wanted = cache.current[p]
        for k in range(N_NODES):
            cache.current[p] = parameter_value(
                shapes.limits[p], (interval + NODES[k]) / N_INTERVALS
            )
            _set_values(shapes, f, cache, 0)
            _integrate(shapes, f, series[k])
        cache.current[p] = wanted
        _make_series(series)
        is_smooth = _series_error(series, 0) < PRECISION * series[0, 0]
        # A derivative can jump where the norm does not, as an exponential's does at slope 0.
        top = parameter_value(shapes.limits[p], (interval + 1) / N_INTERVALS)
        rate = parameter_rate(shapes.limits[p], top)
        for k in range(shapes.factors[f, FIRST_LINK], shapes.factors[f, FIRST_LINK + 1]):
            error = _series_error(series, 1 + shapes.links[k, SLOT]) * shapes.coefficients[k]
            is_precise = abs(error * rate) < DERIVATIVE_PRECISION
            is_smooth &= shapes.links[k, PARAMETER] < 0 or is_precise
        shapes.intervals[f, interval] = SMOOTH if is_smooth else ROUGH
    _interpolate(series, units[p] * N_INTERVALS - interval, cache.norms[f])
    return bool(shapes.intervals[f, interval] == SMOOTH)


@helper
def _evaluate_factor(shapes: Shapes, f: int, units: Floats, cache: ShapeCache) -> None:
    """Evaluate factor `f`, its normalisation and their derivatives at the cache's points. If the
    shape differs from point to point, its values are stored already normalised."""
    factor, values, norms, rows = shapes.factors[f], shapes.values, cache.norms[f], cache.rows[f]
    table, has_norms = shapes.tables[factor[TABLE] :], _look_up_norms(shapes, f, units, cache)
    x, y = cache.reference[factor[X_AXIS]], cache.reference[factor[Y_AXIS]]
    is_per_event = factor[VARIES] > 0 and cache.values.shape[1] > 1
    for j in range(cache.scratch.size if is_per_event else 1):
        _set_values(shapes, f, cache, j)
        if not has_norms:
            _integrate(shapes, f, norms)
        first, lane = j - j % LANES, j % LANES
        size, out = (LANES, shapes.lanes) if is_per_event else (cache.scratch.size, rows)
        tabulate(factor[KIND], values, table, x[first:], y[first:], size, out)
        if is_per_event:
            rows[0, j], norms[0] = out[0, lane] * norms[0], 1.0
            for k in range(1, factor[N_ROWS]):
                rows[k, j], norms[k] = out[k, lane] - norms[k], 0.0


@helper
def evaluate_terms(shapes: Shapes, estimates: Floats, cache: ShapeCache) -> None:
    """Evaluate the model's terms at the cache's points, redoing only the factors that changed."""
    n_terms, size, pieces = cache.terms.shape[0], cache.scratch.size, cache.pieces
    moved = 0
    for p in range(cache.current.size):
        value = parameter_value(shapes.limits[p], estimates[n_terms + p])
        moved |= int(value != cache.current[p]) << p
        cache.current[p] = value
    for f in range(shapes.factors.shape[0]):
        for k in range(shapes.factors[f, FIRST_LINK], shapes.factors[f, FIRST_LINK + 1]):
            if shapes.links[k, PARAMETER] >= 0 and moved >> shapes.links[k, PARAMETER] & 1:
                _evaluate_factor(shapes, f, estimates[n_terms:], cache)
                break
    for a in range(pieces.shape[0]):
        piece, source, is_fixed = pieces[a], cache.fixed_parts[a], True
        for f in range(shapes.factors.shape[0]):
            if shapes.is_used[a, f]:
                row, norm = cache.rows[f, 0], cache.norms[f, 0]
                for j in range(0, size, LANES):
                    store(piece, j, load(source, j) * (load(row, j) * norm))
                source, is_fixed = piece, False
        for j in range(0, size if is_fixed else 0, LANES):
            store(piece, j, load(source, j))
    if pieces.shape[0] > n_terms:
        for a in range(pieces.shape[0]):
            term = cache.terms[shapes.piece_terms[a]]
            is_first = a == 0 or shapes.piece_terms[a] != shapes.piece_terms[a - 1]
            for j in range(0, size, LANES):
                store(term, j, load(pieces[a], j) + (spread(0.0) if is_first else load(term, j)))


@inlined
def update_terms(shapes: Shapes, estimates: Floats, cache: ShapeCache, points: Points) -> None:
    """Evaluate the model's terms at these `estimates`, for each event or bin of the fit."""
    evaluate_terms(shapes, estimates, cache)
    if cache.bins.size:
        for a in range(points.terms.shape[0]):
            sum_into_bins(cache.terms[a], cache.bins, points.terms[a])


@helper
def update_shape_scores(
    shapes: Shapes, estimates: Floats, cache: ShapeCache, points: Points
) -> None:
    """Recompute ∂log(density)/∂θ at each point, for each shape parameter θ, by the chain rule. The
    terms and the densities must be up to date."""
    n_terms, size, inverses = points.terms.shape[0], cache.scratch.size, points.inverses
    for j in range(0, points.weights.size, LANES):
        store(inverses, j, 1.0 / load(points.densities, j))
    for p in range(cache.current.size):
        scores = points.scores[n_terms + p]
        derivative, is_first = cache.scratch if cache.bins.size else scores, True
        for k in range(shapes.links.shape[0]):
            if shapes.links[k, PARAMETER] != p:
                continue
            f, row = shapes.links[k, FACTOR], 1 + shapes.links[k, SLOT]
            column = shapes.links[k, COLUMN]
            is_per_event = column >= 0 and cache.values.shape[1] > 1
            rate = shapes.coefficients[k] if is_per_event else _link_multiplier(shapes, k, cache, 0)
            rate *= parameter_rate(shapes.limits[p], cache.current[p])
            log_derivatives, norm = cache.rows[f, row], cache.norms[f, row]
            for a in range(cache.pieces.shape[0]):
                if shapes.is_used[a, f]:
                    piece, scale = cache.pieces[a], estimates[shapes.piece_terms[a]] * rate
                    for j in range(0, size, LANES):
                        part = load(piece, j) * scale * (load(log_derivatives, j) - norm)
                        if is_per_event:
                            part *= load(cache.values[column], j)
                        store(derivative, j, part if is_first else part + load(derivative, j))
                    is_first = False
        if cache.bins.size:
            sum_into_bins(derivative, cache.bins, scores)
        for j in range(0, points.weights.size, LANES):
            store(scores, j, load(scores, j) * load(inverses, j))


@helper
def derivative_fraction(
    shapes: Shapes, estimates: Floats, cache: ShapeCache, point: int, p: int, first: int, last: int
) -> float:
    """Return the fraction of ∂density/∂(parameter `p`) at a point that is due to the terms from
    `first` up to `last`."""
    chosen = everything = 0.0
    for k in range(shapes.links.shape[0]):
        f, row = shapes.links[k, FACTOR], 1 + shapes.links[k, SLOT]
        if shapes.links[k, PARAMETER] == p:
            derivative = _link_multiplier(shapes, k, cache, point)
            derivative *= cache.rows[f, row, point] - cache.norms[f, row]
            for a in range(cache.pieces.shape[0]):
                if shapes.is_used[a, f]:
                    term = shapes.piece_terms[a]
                    part = estimates[term] * cache.pieces[a, point] * derivative
                    chosen, everything = chosen + part * (first <= term < last), everything + part
    return chosen / everything if everything else 0.0


@helper
def is_determined(shapes: Shapes, estimates: Floats, p: int) -> bool:
    """Tell whether parameter `p` belongs to a term whose yield is not 0."""
    for k in range(shapes.links.shape[0]):
        if shapes.links[k, PARAMETER] == p:
            for a in range(shapes.piece_terms.size):
                if shapes.is_used[a, shapes.links[k, FACTOR]] and estimates[shapes.piece_terms[a]]:
                    return True
    return False
