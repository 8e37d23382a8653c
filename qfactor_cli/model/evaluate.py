"""Compiled evaluation and normalisation of any shape in SHAPES, chosen by its number there."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.vectors import LANES, fma, load, spread, store, total
from qfactor_cli.model.shapes import (
    HIGH,
    HIGH_Y,
    LOW,
    LOW_Y,
    MAX_PARAMETERS,
    SHAPES,
    Density,
    Landmarks,
    Shape,
    Values,
)
from qfactor_cli.model.spline import add_spline_moments, tabulate_spline

# The kinds that are not in SHAPES: a template's spline, and a part's share of a sum.
TABLE, SHARE = -1, -2
GAUSSIAN, EXPONENTIAL = map(list(SHAPES).index, ("gaussian", "exponential"))
# In σ: beyond this a Gaussian has less than rounding loses.
FAR = 8.5
N_VALUES = HIGH_Y + 1
MAX_PANELS = 400
# The rows of the scratch array of `integrate`; the shape and its derivatives follow.
_NODES, _WEIGHTS, INTEGRAND = range(3)
SCRATCH_SHAPE = (INTEGRAND + 1 + MAX_PARAMETERS, MAX_PANELS * LANES)

_points, _weights = np.polynomial.legendre.leggauss(LANES)
UNIT_NODES, UNIT_WEIGHTS = (_points + 1) / 2, _weights / 2
_NO_VALUES = (0.0,) * N_VALUES


@inlined
def _in_registers(values: Floats) -> Values:
    """As a tuple, which no store can change, so that LLVM moves arithmetic on it out of loops."""
    p = _NO_VALUES
    for k in range(N_VALUES):
        p = tuple_setitem(p, k, values[k])
    return p


@inlined
def _put(out: Floats, j: int, rows: Density) -> None:
    for k in range(len(rows)):
        store(out[k], j, rows[k])


def _dispatch(shapes: list[Shape]) -> tuple[Callable[..., None], Callable[..., Landmarks]]:
    """Functions that take a shape's number and run its code. Numba has no table of functions that
    it can cache, so each tries the first shape and hands the other numbers on."""
    density, marks = shapes[0].density, shapes[0].landmarks
    marginal: Any = shapes[0].marginal
    is_last, is_line = len(shapes) == 1, marginal is None
    other_densities, other_marks = (None, None) if is_last else _dispatch(shapes[1:])

    def tabulate(kind: int, p: Values, x: Floats, y: Floats, size: int, out: Floats) -> None:
        if kind > 0:
            if not is_last:
                other_densities(kind - 1, p, x, y, size, out)  # type: ignore[misc]
        elif is_line:
            for j in range(0, size, LANES):
                _put(out, j, density(p, load(x, j)))
        elif y.size:
            for j in range(0, size, LANES):
                _put(out, j, density(p, load(x, j), load(y, j)))
        else:
            for j in range(0, size, LANES):
                _put(out, j, marginal(p, load(x, j)))

    def landmarks(kind: int, p: Values) -> Landmarks:
        if not is_last and kind > 0:
            return other_marks(kind - 1, p)  # type: ignore[misc]
        return marks(p)

    return helper(tabulate), helper(landmarks)


_tabulate, _landmarks = _dispatch(list(SHAPES.values()))


@inlined
def tabulate(
    kind: int, values: Floats, table: Floats, x: Floats, y: Floats, size: int, out: Floats
) -> None:
    """Fill the rows of `out` with the unnormalised shape and its logarithmic derivatives."""
    if kind == TABLE:
        tabulate_spline(table, values, x, size, out)
    elif kind == SHARE:
        # Above 0, so that share × ∂log(share) is still 1.
        share = max(values[0], 1e-100)
        for j in range(0, size, LANES):
            store(out[0], j, share)
            store(out[1], j, 1 / share)
    else:
        _tabulate(kind, _in_registers(values), x, y, size, out)


@inlined
def _lay_panels(marks: Landmarks, low: float, high: float, scratch: Floats) -> int:
    """Gauss-Legendre panels that widen away from the centre and break at the kinks."""
    peak, width, first_kink, second_kink = marks
    centre = min(max(peak, low), high)
    # A peak outside the range falls off more steeply at the edge than at its own centre.
    width = max(min(width / max(1.0, abs(peak - centre) / width), high - low), 1e-15 * (high - low))
    # Far from the centre panels can grow fast, unless there are kinks to come.
    growth = 1.5 if np.isinf(first_kink) else 0.6
    size = 0
    for end in (low, high):
        direction, done = np.sign(end - centre), 0.0
        while done < abs(end - centre) and size < scratch.shape[1]:
            step = width + 0.3 * done if done < 7 * width else growth * done
            reached = min(done + step, abs(end - centre))
            for kink in (first_kink, second_kink):
                if done < (kink - centre) * direction < reached:
                    reached = (kink - centre) * direction
            distances = fma(load(UNIT_NODES, 0), reached - done, done)
            store(scratch[_NODES], size, fma(distances, direction, centre))
            store(scratch[_WEIGHTS], size, load(UNIT_WEIGHTS, 0) * (reached - done))
            size, done = size + LANES, reached
    return size


@inlined
def _add_moments(
    kind: int, values: Floats, span: Floats, n_rows: int, scratch: Floats, out: Floats
) -> None:
    """Add ∫ f to `out[0]`, and ∫ f ∂log f / ∂θ_k to `out[k]`."""
    p = tuple_setitem(tuple_setitem(_in_registers(values), LOW_Y, span[2]), HIGH_Y, span[3])
    size = _lay_panels(_landmarks(kind, p), span[0], span[1], scratch)
    rows = scratch[INTEGRAND:]
    _tabulate(kind, p, scratch[_NODES], scratch[_NODES][:0], size, rows)
    area = spread(0.0)
    for j in range(0, size, LANES):
        mass = load(scratch[_WEIGHTS], j) * load(rows[0], j)
        store(rows[0], j, mass)
        area += mass
    out[0] += total(area)
    for k in range(1, n_rows):
        moment = spread(0.0)
        for j in range(0, size, LANES):
            moment = fma(load(rows[0], j), load(rows[k], j), moment)
        out[k] += total(moment)


@inlined
def _add_closed_form(kind: int, values: Floats, span: Floats, out: Floats) -> bool:
    """`_add_moments` for the commonest shapes, where it is safe. Returns whether it was."""
    if kind == GAUSSIAN:
        a, b = (span[0] - values[0]) / values[1], (span[1] - values[0]) / values[1]
        if not (a < 2 and b > -2 and b - a > 0.1):
            return False
        area, at_a, at_b = 2.0, 0.0, 0.0
        if a > -FAR:
            area, at_a = area - math.erfc(-a / math.sqrt(2)), math.exp(-a * a / 2)
        if b < FAR:
            area, at_b = area - math.erfc(b / math.sqrt(2)), math.exp(-b * b / 2)
        area *= math.sqrt(math.pi / 2)
        # ∫ f dx, ∫ f z dx / σ and ∫ f z² dx / σ, with f = exp(−z² / 2) from z = a to b.
        out[0] += area * values[1]
        out[1] += at_a - at_b
        out[2] += area + a * at_a - b * at_b
        return True
    if kind == EXPONENTIAL and abs(values[0]) * (span[1] - span[0]) > 0.01:
        slope, origin = values[0], values[HIGH] if values[0] > 0 else values[LOW]
        a, b = span[0] - origin, span[1] - origin
        at_a, at_b = math.exp(slope * a) if a else 1.0, math.exp(slope * b) if b else 1.0
        # ∫ f dx and ∫ f x dx, with f = exp(slope x) from x = a to b.
        area = (at_b - at_a) / slope
        out[0] += area
        out[1] += (b * at_b - a * at_a - area) / slope
        return True
    return False


@helper
def integrate(
    kind: int,
    values: Floats,
    table: Floats,
    spans: Floats,
    n_rows: int,
    scratch: Floats,
    is_hurried: bool,
    out: Floats,
) -> None:
    """Put in `out` one over the shape's integral, then that integral's logarithmic derivatives.

    `spans` are the stretches to integrate over, as [span, low and high in x, then in y]. Where
    the values keep changing, `is_hurried` allows closed forms.
    """
    for k in range(n_rows):
        out[k] = 0.0
    if kind == SHARE:
        out[0] = 1.0
        return
    for span in range(spans.shape[0]):
        if kind == TABLE:
            add_spline_moments(table, values, spans[span, 0], spans[span, 1], out)
        elif not (is_hurried and _add_closed_form(kind, values, spans[span], out)):
            _add_moments(kind, values, spans[span], n_rows, scratch, out)
    # A shape with nothing in the range is left at zero.
    out[0] = 1 / out[0] if out[0] > 1e-100 * (values[HIGH] - values[LOW]) else 0.0
    for k in range(1, n_rows):
        out[k] *= out[0]
