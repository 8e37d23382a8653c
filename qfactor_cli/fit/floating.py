"""The floating factors of a model as arrays, and the terms and scores that they give.

The solver sees each parameter as a number from 0 to 1 between its limits: in its logarithm for
widths and the like, otherwise linearly.
"""

import math
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.vectors import LANES, aligned_zeros, fma, load, spread, store
from qfactor_cli.fit.likelihood import Points
from qfactor_cli.fit.starts import Scan, make_scan
from qfactor_cli.model.evaluate import SCRATCH_SHAPE, integrate, tabulate
from qfactor_cli.model.factors import BuiltIn
from qfactor_cli.model.model import Model
from qfactor_cli.model.shapes import MAX_PARAMETERS, SHAPES

# The columns of `Shapes.factors`, `Shapes.slots` and `Shapes.limits`.
KIND, N_ROWS, X_AXIS, Y_AXIS, FIRST_TERM, LAST_TERM = range(6)
FACTOR, SLOT = range(2)
LOW, HIGH, START, UNIT_START, LOG_RATIO = range(5)


class Shapes(NamedTuple):
    factors: Integers
    slots: Integers
    """For each parameter, its factor and its place among that factor's values."""
    limits: Floats
    scan: Scan
    # The rest is scratch.
    scanned: Floats
    """[point of the scan, its estimates and then its NLL]."""
    values: Floats
    norms: Floats
    quadrature: Floats


class Stage(NamedTuple):
    """Where the shapes are evaluated: at the events, or at the grid's nodes."""

    reference: Floats
    fixed_parts: Floats
    rows: Floats
    """[factor, value or logarithmic derivative, place]."""
    terms: Floats
    slope: Floats
    bins: Integers
    """The bin of each cell. Empty at events, whose `terms` are those of their `Points`."""


def make_shapes(model: Model) -> Shapes:
    factors: list[tuple[int, ...]] = []
    slots, values = [], []
    for name, own in model.components.items():
        terms = model.term_slices[name]
        for factor in own:
            if isinstance(factor, BuiltIn) and factor.floating:
                keys = list(SHAPES[factor.shape].parameters)
                slots += [(len(factors), keys.index(key)) for key in factor.floating]
                kind, axes = list(SHAPES).index(factor.shape), (factor.axes[0], factor.axes[-1])
                factors.append((kind, 1 + len(keys), *axes, terms.start, terms.stop - 1))
                values.append(factor.packed(factor.values))
    limits = []
    for p in model.parameters:
        ratio = math.log(p.high / p.low) if p.is_scale else 0.0
        unit = math.log(p.start / p.low) / ratio if ratio else (p.start - p.low) / (p.high - p.low)
        limits.append((p.low, p.high, p.start, unit, ratio))
    scan = make_scan(model, np.array(limits)[:, UNIT_START])
    return Shapes(
        factors=np.array(factors),
        slots=np.array(slots),
        limits=np.array(limits),
        scan=scan,
        scanned=np.zeros((len(scan.points), model.n_terms + len(limits) + 1)),
        values=np.array(values),
        norms=np.zeros((len(factors), 1 + MAX_PARAMETERS)),
        quadrature=aligned_zeros(*SCRATCH_SHAPE),
    )


def make_stage(
    shapes: Shapes | None, reference: Floats, fixed_parts: Floats, terms: Floats, n_cells: int
) -> Stage:
    layers = (0, 0) if shapes is None else (len(shapes.factors), shapes.factors[:, N_ROWS].max())
    size = terms.shape[1]
    bins = np.zeros(n_cells, dtype=np.int64)
    return Stage(
        reference, fixed_parts, aligned_zeros(*layers, size), terms, aligned_zeros(size), bins
    )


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


@helper
def evaluate_terms(shapes: Shapes, estimates: Floats, stage: Stage) -> None:
    n_terms, size = stage.terms.shape
    for p in range(shapes.slots.shape[0]):
        value = parameter_value(shapes.limits[p], estimates[n_terms + p])
        shapes.values[shapes.slots[p, FACTOR], shapes.slots[p, SLOT]] = value
    for a in range(n_terms):
        for j in range(0, size, LANES):
            store(stage.terms[a], j, load(stage.fixed_parts[a], j))
    for f in range(shapes.factors.shape[0]):
        factor, values, norms = shapes.factors[f], shapes.values[f], shapes.norms[f]
        integrate(factor[KIND], values, factor[N_ROWS], shapes.quadrature, norms)
        x, y = stage.reference[factor[X_AXIS]], stage.reference[factor[Y_AXIS]]
        tabulate(factor[KIND], values, x, y, size, stage.rows[f])
        for a in range(factor[FIRST_TERM], factor[LAST_TERM] + 1):
            for j in range(0, size, LANES):
                density = load(stage.rows[f, 0], j) * norms[0]
                store(stage.terms[a], j, load(stage.terms[a], j) * density)


@inlined
def update_terms(shapes: Shapes, estimates: Floats, stage: Stage, points: Points) -> None:
    evaluate_terms(shapes, estimates, stage)
    if stage.bins.size:
        for a in range(points.terms.shape[0]):
            sum_into_bins(stage.terms[a], stage.bins, points.terms[a])


@helper
def update_shape_scores(shapes: Shapes, estimates: Floats, stage: Stage, points: Points) -> None:
    """From terms and densities that are up to date."""
    for p in range(shapes.slots.shape[0]):
        f, slot = shapes.slots[p, FACTOR], shapes.slots[p, SLOT]
        rate = parameter_rate(shapes.limits[p], shapes.values[f, slot])
        scores = points.scores[points.terms.shape[0] + p]
        slope = stage.slope if stage.bins.size else scores
        for j in range(0, slope.size, LANES):
            component = spread(0.0)
            for a in range(shapes.factors[f, FIRST_TERM], shapes.factors[f, LAST_TERM] + 1):
                component = fma(load(stage.terms[a], j), estimates[a] * rate, component)
            logarithmic = load(stage.rows[f, 1 + slot], j) - shapes.norms[f, 1 + slot]
            store(slope, j, component * logarithmic)
        if stage.bins.size:
            sum_into_bins(slope, stage.bins, scores)
        for j in range(0, scores.size, LANES):
            store(scores, j, load(scores, j) / load(points.densities, j))


@inlined
def is_determined(shapes: Shapes, estimates: Floats, p: int) -> bool:
    """Whether parameter `p` belongs to a component with any yield."""
    factor = shapes.factors[shapes.slots[p, FACTOR]]
    component = 0.0
    for a in range(factor[FIRST_TERM], factor[LAST_TERM] + 1):
        component += estimates[a]
    return component > 0
