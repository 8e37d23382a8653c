"""The shapes whose integrals have a formula, which is quicker than quadrature.

Each lane of a vector has its own parameters, so eight events are normalised at once.
"""

import math

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.functions import exp, log, normal_tail
from qfactor_cli.compiled.jit import helper, inlined, kernel
from qfactor_cli.compiled.scratch import small_vectors
from qfactor_cli.compiled.vectors import (
    LANES,
    Vector,
    largest,
    load,
    maximum,
    minimum,
    smallest,
    spread,
    store,
    where,
)
from qfactor_cli.model.shapes import (
    MAX_PARAMETERS,
    SHAPES,
    Density,
    crystal_ball,
    double_crystal_ball,
    gaussian,
)

CLOSED_FORMS = GAUSSIAN, EXPONENTIAL, CRYSTAL_BALL, DOUBLE_CRYSTAL_BALL = tuple(
    map(list(SHAPES).index, ("gaussian", "exponential", "crystal_ball", "double_crystal_ball"))
)
# Beyond this many σ, a Gaussian's tail is smaller than the rounding error.
FAR = 8.5
# The formulas are differences. They would lose digits for a peak whose area in the range is less
# than this many σ, and for an exponential whose logarithm changes by less than this.
LEAST_AREA, LEAST_FALL = 0.02, 0.01


@helper
def _gaussian_half(end: Vector) -> Density:
    """Return the area of f = exp(−z² / 2) from z = 0 to `end`, and f(end)."""
    if smallest(end) > FAR:
        return spread(math.sqrt(math.pi / 2)), spread(0.0)
    return (0.5 - normal_tail(end)) * math.sqrt(2 * math.pi), exp(-0.5 * end * end)


@helper
def _tailed_half(end: Vector, alpha: Vector, n: Vector) -> Density:
    """Integrate a unit Gaussian f that turns into a power law of exponent n at z = alpha, from z =
    0 to `end`. Return the area, f(end), and the area's derivatives by alpha and n."""
    area, height = _gaussian_half(minimum(end, alpha))
    # In the tail f = height / uⁿ, where u = 1 + (z − alpha) alpha / n, and s = ln u.
    u = 1.0 + maximum(end - alpha, 0.0) * alpha / n
    s = log(u)
    x = (1.0 - n) * s
    power = exp(x)
    # ∫ u¹⁻ⁿ ds and ∫ s u¹⁻ⁿ ds, by their series where the formulas cancel.
    series = s * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))))
    plain = where(abs(x) > 0.01, (power - 1.0) / (1.0 - n), series)
    series = s * s * (1 / 2 + x * (1 / 3 + x * (1 / 8 + x * (1 / 30 + x * (1 / 144)))))
    moment = where(abs(x) > 0.01, (s * power - plain) / (1.0 - n), series)
    # ∫ (u¹⁻ⁿ − u⁻ⁿ) ds.
    excess = plain - (1.0 - power / u) / n
    scale = height * (n / alpha)
    by_alpha, by_n = -scale * (alpha + n / alpha) * excess, scale * (excess - moment)
    return area + scale * plain, height * (power / u), by_alpha, by_n


@inlined
def _add(out: Floats, row: int, vector: Vector) -> None:
    store(out[row], 0, load(out[row], 0) + vector)


@inlined
def _add_peak_up_to(kind: int, p: Density, end: float, sign: float, out: Floats) -> None:
    """Add `sign` times the integrals of a Gaussian, with or without tails, from its mean to
    `end`."""
    mean, sigma = p[:2]
    z = (end - mean) / sigma
    is_low, direction = z < 0.0, where(z < 0.0, -sign, sign)
    if kind == DOUBLE_CRYSTAL_BALL or (kind == CRYSTAL_BALL and smallest(z) < 0):
        # A single Crystal Ball's high tail starts beyond the end.
        alpha, n = (p[4], p[5]) if kind == DOUBLE_CRYSTAL_BALL else (spread(largest(z)), p[3])
        alpha, n = where(is_low, p[2], maximum(alpha, 1e-30)), where(is_low, p[3], n)
        area, height, by_alpha, by_n = _tailed_half(abs(z), alpha, n)
        for row, scale in ((3, where(is_low, direction, 0.0)), (5, where(is_low, 0.0, direction))):
            _add(out, row, scale * sigma * by_alpha)
            _add(out, row + 1, scale * sigma * by_n)
    else:
        area, height = _gaussian_half(abs(z))
    # The mean and sigma move the end z, and sigma also scales the area.
    _add(out, 0, direction * area * sigma)
    _add(out, 1, -sign * height)
    _add(out, 2, direction * area - sign * z * height)


@inlined
def _exponential(slope: Vector, x: Vector, spans: Floats) -> Density:
    """Return `shapes.exponential`, with a slope for each lane."""
    offset = x - where(slope > 0.0, spans[spans.shape[0] - 1, 1], spans[0, 0])
    return exp(slope * offset), offset


@helper
def integrate_by_formula(kind: int, p: Density, spans: Floats, out: Floats) -> None:
    """Fill the rows of `out` with ∫ f and each ∫ ∂f/∂θ, for the shape f with the parameters θ =
    `p`. The first row is NaN in the lanes where the formula would lose digits."""
    for row in range(1 + MAX_PARAMETERS):
        store(out[row], 0, 0.0)
    for k in range(2 * spans.shape[0]):
        end, sign = spans[k // 2, k % 2], 2.0 * (k % 2) - 1
        if kind == EXPONENTIAL:
            # ∫ f dx and ∫ f x dx, with f = exp(slope x).
            value, x = _exponential(p[0], spread(end), spans)
            _add(out, 0, sign * value / p[0])
            _add(out, 1, sign * value / p[0] * (x - 1.0 / p[0]))
        else:
            _add_peak_up_to(kind, p, end, sign, out)
    area, width = load(out[0], 0), spans[spans.shape[0] - 1, 1] - spans[0, 0]
    is_precise = abs(p[0]) * width > LEAST_FALL if kind == EXPONENTIAL else area > LEAST_AREA * p[1]
    store(out[0], 0, where(is_precise, area, np.nan))


@inlined
def _store_rows(out: Floats, rows: Density) -> None:
    for k in range(len(rows)):
        store(out[k], 0, rows[k])


@kernel
def evaluate_each(
    kind: int, values: Floats, spans: Floats, slots: Integers, x: Floats, out: Floats
) -> None:
    """Fill `out` with each event's normalised shape at its own x, then the derivatives by the
    parameters `slots`. `values` is [parameter, event]. What has no formula is left NaN."""
    integrals, rows, last = small_vectors(), small_vectors(), values.shape[0] - 1
    for j in range(0, x.size, LANES):
        p = (
            load(values[0], j),
            load(values[min(1, last)], j),
            load(values[min(2, last)], j),
            load(values[min(3, last)], j),
            load(values[min(4, last)], j),
            load(values[min(5, last)], j),
        )
        integrate_by_formula(kind, p, spans, integrals)
        if kind == GAUSSIAN:
            _store_rows(rows, gaussian(p, load(x, j)))
        elif kind == EXPONENTIAL:
            _store_rows(rows, _exponential(p[0], load(x, j), spans))
        elif kind == CRYSTAL_BALL:
            _store_rows(rows, crystal_ball(p, load(x, j)))
        else:
            _store_rows(rows, double_crystal_ball(p, load(x, j)))
        inverse = 1.0 / load(integrals[0], 0)
        density = load(rows[0], 0) * inverse
        store(out[0], j, density)
        for k, slot in enumerate(slots):
            # ∂(f / N) = (f / N) (∂log f − ∂log N)
            score = load(rows[1 + slot], 0) - load(integrals[1 + slot], 0) * inverse
            store(out[1 + k], j, density * score)
