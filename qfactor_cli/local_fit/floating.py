"""The factors that have local parameters as arrays, and the terms and scores that they give.

The solver sees each parameter as a number from 0 to 1 between its limits: in its logarithm for
widths and the like, otherwise linearly.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.vectors import LANES, aligned_zeros, load, spread, store
from qfactor_cli.local_fit.likelihood import Points
from qfactor_cli.local_fit.norms import (
    N_NODES,
    NODES,
    PRECISION,
    ROUGH,
    SLOPE_PRECISION,
    SMOOTH,
    STRETCHES,
    UNKNOWN,
    interpolate,
    last_term,
    make_series,
)
from qfactor_cli.local_fit.starts import Scan, make_scan
from qfactor_cli.model.evaluate import N_VALUES, SCRATCH_SHAPE, integrate, tabulate
from qfactor_cli.model.factors import Compiled
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Bounds
from qfactor_cli.model.shapes import MAX_PARAMETERS

# The columns of `Shapes.factors`. Each FIRST is followed by one past its last.
# ONLY is the one parameter on which the factor depends, or −1 if it depends on more.
KIND, N_ROWS, X_AXIS, Y_AXIS, VARIES, TABLE, ONLY = range(7)
FIRST_SPAN, FIRST_LINK = 7, 9
# Those of `Shapes.links`, in which −1 stands for none, and of `Shapes.limits`.
FACTOR, SLOT, PARAMETER, COLUMN, HELD = range(5)
LOW, HIGH, START, UNIT_START, LOG_RATIO = range(5)


class Shapes(NamedTuple):
    """A model's local factors and parameters."""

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
    """[factor, stretch, term, norm]; see `norms`."""
    stretches: Integers
    """[factor, stretch]: whether its series is known, and of use."""
    values: Floats
    quadrature: Floats
    lanes: Floats


class Stage(NamedTuple):
    """Where the shapes are evaluated: at the events, or at the grid's nodes."""

    reference: Floats
    values: Floats
    """[varying quantity, place]. At the nodes, one place holds the neighbours' means."""
    fixed_parts: Floats
    current: Floats
    """The parameters at which `rows` and `norms` hold. NaN if the places have changed since."""
    rows: Floats
    """[factor, value or logarithmic derivative, place]."""
    norms: Floats
    pieces: Floats
    terms: Floats
    """The same array as `pieces`, if each term is one piece."""
    slope: Floats
    """Scratch. Its size is the number of places in use."""
    bins: Integers
    """The bin of each cell. Empty at events, whose `terms` are those of their `Points`."""


def make_shapes(model: Model, grid: Grid, typical: Bounds) -> Shapes:
    places = {p.name: place for place, p in enumerate(model.parameters)}
    rows = {name: row for row, name in enumerate(model.varying)}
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
                link = (
                    places.get(name or "", -1),
                    rows.get(column or "", -1),
                    rows.get(name or "", -1),
                )
                if max(link) < 0:
                    base[key] += coefficient
                else:
                    links.append((len(factors), slot, *link))
                    coefficients.append(coefficient)
        spans += list(factor.boxes)
        own = [factor.kind, 1 + len(base), factor.axes[0], factor.axes[-1]]
        own += [not factor.names.isdisjoint(rows), sum(map(len, tables))]
        moving = [places[name] for name in factor.names if name in places]
        own.append(moving[0] if len(moving) == 1 and not own[VARIES] else -1)
        stops = len(spans), len(links)
        factors.append(own + [end for pair in zip(before, stops, strict=True) for end in pair])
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
        series=aligned_zeros(len(factors), STRETCHES, N_NODES, LANES),
        stretches=np.full((len(factors), STRETCHES), UNKNOWN),
        values=np.zeros(N_VALUES),
        quadrature=aligned_zeros(*SCRATCH_SHAPE),
        lanes=aligned_zeros(1 + MAX_PARAMETERS, LANES),
    )


def make_stage(
    shapes: Shapes | None, reference: Floats, terms: Floats, values: Floats, n_cells: int
) -> Stage:
    """Without local parameters, the fixed parts are the terms."""
    size, layers, fixed_parts, pieces = terms.shape[1], (0, 0), terms, terms
    if shapes is not None:
        layers = len(shapes.factors), shapes.factors[:, N_ROWS].max()
        fixed_parts = aligned_zeros(shapes.piece_terms.size, size)
        pieces = terms if len(fixed_parts) == len(terms) else aligned_zeros(*fixed_parts.shape)
    rows, bins = aligned_zeros(*layers, size), np.zeros(n_cells, dtype=np.int64)
    current = np.full(0 if shapes is None else len(shapes.limits), np.nan)
    norms, slope = aligned_zeros(layers[0], LANES), aligned_zeros(size)
    return Stage(reference, values, fixed_parts, current, rows, norms, pieces, terms, slope, bins)


@inlined
def parameter_value(limits: Floats, unit: float) -> float:
    if unit == limits[UNIT_START]:
        return float(limits[START])
    if unit >= 1:
        return float(limits[HIGH])
    if limits[LOG_RATIO]:
        return float(limits[LOW] * np.exp(unit * limits[LOG_RATIO]))
    return float(limits[LOW] + unit * (limits[HIGH] - limits[LOW]))


@inlined
def parameter_rate(limits: Floats, value: float) -> float:
    """The derivative of `parameter_value`."""
    return float(value * limits[LOG_RATIO] if limits[LOG_RATIO] else limits[HIGH] - limits[LOW])


@helper
def sum_into_bins(at_nodes: Floats, bins: Integers, in_bins: Floats) -> None:
    for b in range(in_bins.size):
        in_bins[b] = 0.0
    for start in range(0, at_nodes.size, bins.size):
        for cell in range(bins.size):
            in_bins[bins[cell]] += at_nodes[start + cell]


@inlined
def _link_slope(shapes: Shapes, k: int, stage: Stage, place: int) -> float:
    slope = shapes.coefficients[k]
    for row in (shapes.links[k, COLUMN], shapes.links[k, HELD]):
        slope *= stage.values[row, min(place, stage.values.shape[1] - 1)] if row >= 0 else 1.0
    return float(slope)


@inlined
def _set_values(shapes: Shapes, f: int, stage: Stage, place: int) -> None:
    for slot in range(N_VALUES):
        shapes.values[slot] = shapes.bases[f, slot]
    for k in range(shapes.factors[f, FIRST_LINK], shapes.factors[f, FIRST_LINK + 1]):
        p = shapes.links[k, PARAMETER]
        parameter = stage.current[p] if p >= 0 else 1.0
        shapes.values[shapes.links[k, SLOT]] += _link_slope(shapes, k, stage, place) * parameter


@helper
def _integrate(shapes: Shapes, f: int, norms: Floats) -> None:
    factor = shapes.factors[f]
    table = shapes.tables[factor[TABLE] :]
    spans = shapes.spans[factor[FIRST_SPAN] : factor[FIRST_SPAN + 1]]
    integrate(
        factor[KIND], shapes.values, table, spans, factor[N_ROWS], shapes.quadrature, True, norms
    )


@inlined
def _look_up_norms(shapes: Shapes, f: int, units: Floats, stage: Stage) -> bool:
    """Returns False if they must be integrated."""
    p = shapes.factors[f, ONLY]
    if p < 0 or not 0 <= units[p] <= 1:
        return False
    stretch = min(int(units[p] * STRETCHES), STRETCHES - 1)
    series = shapes.series[f, stretch]
    if shapes.stretches[f, stretch] == UNKNOWN:
        wanted = stage.current[p]
        for k in range(N_NODES):
            stage.current[p] = parameter_value(shapes.limits[p], (stretch + NODES[k]) / STRETCHES)
            _set_values(shapes, f, stage, 0)
            _integrate(shapes, f, series[k])
        stage.current[p] = wanted
        make_series(series)
        is_smooth = last_term(series, 0) < PRECISION * series[0, 0]
        # A derivative can jump where the norm does not, as an exponential's does at slope 0.
        rate = parameter_rate(
            shapes.limits[p], parameter_value(shapes.limits[p], (stretch + 1) / STRETCHES)
        )
        for k in range(shapes.factors[f, FIRST_LINK], shapes.factors[f, FIRST_LINK + 1]):
            error = last_term(series, 1 + shapes.links[k, SLOT]) * shapes.coefficients[k] * rate
            is_smooth &= shapes.links[k, PARAMETER] < 0 or abs(error) < SLOPE_PRECISION
        shapes.stretches[f, stretch] = SMOOTH if is_smooth else ROUGH
    interpolate(series, units[p] * STRETCHES - stretch, stage.norms[f])
    return bool(shapes.stretches[f, stretch] == SMOOTH)


@helper
def _evaluate_factor(shapes: Shapes, f: int, units: Floats, stage: Stage) -> None:
    """Fill in the factor's rows and norms. If each place has its own values, the rows are
    normalised one by one, and the norms do nothing."""
    factor, values, norms, rows = shapes.factors[f], shapes.values, stage.norms[f], stage.rows[f]
    table, has_norms = shapes.tables[factor[TABLE] :], _look_up_norms(shapes, f, units, stage)
    x, y = stage.reference[factor[X_AXIS]], stage.reference[factor[Y_AXIS]]
    is_each = factor[VARIES] > 0 and stage.values.shape[1] > 1
    for j in range(stage.slope.size if is_each else 1):
        _set_values(shapes, f, stage, j)
        if not has_norms:
            _integrate(shapes, f, norms)
        first, lane = j - j % LANES, j % LANES
        size, out = (LANES, shapes.lanes) if is_each else (stage.slope.size, rows)
        tabulate(factor[KIND], values, table, x[first:], y[first:], size, out)
        if is_each:
            rows[0, j], norms[0] = out[0, lane] * norms[0], 1.0
            for k in range(1, factor[N_ROWS]):
                rows[k, j], norms[k] = out[k, lane] - norms[k], 0.0


@helper
def evaluate_terms(shapes: Shapes, estimates: Floats, stage: Stage) -> None:
    """A factor whose parameters are those of the last call is not evaluated again."""
    n_terms, size, pieces, moved = stage.terms.shape[0], stage.slope.size, stage.pieces, 0
    for p in range(stage.current.size):
        value = parameter_value(shapes.limits[p], estimates[n_terms + p])
        moved |= int(value != stage.current[p]) << p
        stage.current[p] = value
    for f in range(shapes.factors.shape[0]):
        for k in range(shapes.factors[f, FIRST_LINK], shapes.factors[f, FIRST_LINK + 1]):
            if shapes.links[k, PARAMETER] >= 0 and moved >> shapes.links[k, PARAMETER] & 1:
                _evaluate_factor(shapes, f, estimates[n_terms:], stage)
                break
    for a in range(pieces.shape[0]):
        piece, source, is_plain = pieces[a], stage.fixed_parts[a], True
        for f in range(shapes.factors.shape[0]):
            if shapes.is_used[a, f]:
                row, norm = stage.rows[f, 0], stage.norms[f, 0]
                for j in range(0, size, LANES):
                    store(piece, j, load(source, j) * (load(row, j) * norm))
                source, is_plain = piece, False
        for j in range(0, size if is_plain else 0, LANES):
            store(piece, j, load(source, j))
    if pieces.shape[0] > n_terms:
        for a in range(pieces.shape[0]):
            term = stage.terms[shapes.piece_terms[a]]
            is_first = a == 0 or shapes.piece_terms[a] != shapes.piece_terms[a - 1]
            for j in range(0, size, LANES):
                store(term, j, load(pieces[a], j) + (spread(0.0) if is_first else load(term, j)))


@inlined
def update_terms(shapes: Shapes, estimates: Floats, stage: Stage, points: Points) -> None:
    evaluate_terms(shapes, estimates, stage)
    if stage.bins.size:
        for a in range(points.terms.shape[0]):
            sum_into_bins(stage.terms[a], stage.bins, points.terms[a])


@helper
def update_shape_scores(shapes: Shapes, estimates: Floats, stage: Stage, points: Points) -> None:
    """∂log(density)/∂θ = Σ_links Σ_pieces yield × piece × ∂log(factor)/∂slot × ∂slot/∂θ / density,
    from terms and densities that are up to date."""
    n_terms, size, inverses = points.terms.shape[0], stage.slope.size, points.inverses
    for j in range(0, points.weights.size, LANES):
        store(inverses, j, 1.0 / load(points.densities, j))
    for p in range(stage.current.size):
        scores = points.scores[n_terms + p]
        slope, is_first = stage.slope if stage.bins.size else scores, True
        for k in range(shapes.links.shape[0]):
            if shapes.links[k, PARAMETER] != p:
                continue
            f, row = shapes.links[k, FACTOR], 1 + shapes.links[k, SLOT]
            column = shapes.links[k, COLUMN]
            is_each = column >= 0 and stage.values.shape[1] > 1
            rate = shapes.coefficients[k] if is_each else _link_slope(shapes, k, stage, 0)
            rate *= parameter_rate(shapes.limits[p], stage.current[p])
            slopes, norm = stage.rows[f, row], stage.norms[f, row]
            for a in range(stage.pieces.shape[0]):
                if shapes.is_used[a, f]:
                    piece, scale = stage.pieces[a], estimates[shapes.piece_terms[a]] * rate
                    for j in range(0, size, LANES):
                        part = load(piece, j) * scale * (load(slopes, j) - norm)
                        if is_each:
                            part *= load(stage.values[column], j)
                        store(slope, j, part if is_first else part + load(slope, j))
                    is_first = False
        if stage.bins.size:
            sum_into_bins(slope, stage.bins, scores)
        for j in range(0, points.weights.size, LANES):
            store(scores, j, load(scores, j) * load(inverses, j))


@helper
def chosen_share(
    shapes: Shapes, estimates: Floats, stage: Stage, place: int, p: int, first: int, last: int
) -> float:
    """The share that the terms from `first` to `last` have of ∂density/∂θ_p at one place."""
    chosen = whole = 0.0
    for k in range(shapes.links.shape[0]):
        f, row = shapes.links[k, FACTOR], 1 + shapes.links[k, SLOT]
        if shapes.links[k, PARAMETER] == p:
            slope = _link_slope(shapes, k, stage, place)
            slope *= stage.rows[f, row, place] - stage.norms[f, row]
            for a in range(stage.pieces.shape[0]):
                if shapes.is_used[a, f]:
                    term = shapes.piece_terms[a]
                    part = estimates[term] * stage.pieces[a, place] * slope
                    chosen, whole = chosen + part * (first <= term < last), whole + part
    return chosen / whole if whole else 0.0


@helper
def is_determined(shapes: Shapes, estimates: Floats, p: int) -> bool:
    """Whether parameter `p` belongs to a term with any yield."""
    for k in range(shapes.links.shape[0]):
        if shapes.links[k, PARAMETER] == p:
            for a in range(shapes.piece_terms.size):
                if shapes.is_used[a, shapes.links[k, FACTOR]] and estimates[shapes.piece_terms[a]]:
                    return True
    return False
