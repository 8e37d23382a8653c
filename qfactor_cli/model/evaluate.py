"""Compiled evaluation and normalisation of any shape in SHAPES, chosen by its number there."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem
from numpy.polynomial.chebyshev import chebpts2, chebvander

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import helper, inlined, kernel
from qfactor_cli.compiled.vectors import LANES, fma, load, padded, spread, store, total
from qfactor_cli.model.closed_forms import CLOSED_FORMS, integrate_by_formula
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

# The kinds that are not in SHAPES: a template's spline, and the fraction of a part of a sum.
TABLE, SUM_FRACTION = -1, -2
N_VALUES = HIGH_Y + 1
MAX_PANELS = 400
# The rows of the scratch array of `integrate`; the shape and its derivatives follow.
_NODES, _WEIGHTS, INTEGRAND = range(3)
SCRATCH_SHAPE = (INTEGRAND + 1 + MAX_PARAMETERS, MAX_PANELS * LANES)

_points, _weights = np.polynomial.legendre.leggauss(LANES)
UNIT_NODES, UNIT_WEIGHTS = (_points + 1) / 2, _weights / 2
_NO_VALUES = (0.0,) * N_VALUES
# Integrals are interpolated if each probe that this needs serves so many sets of values.
SETS_FOR_A_PROBE, DEGREE, PRECISION = 8, 23, 1e-10
_PROBES = chebpts2(DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebvander(_PROBES, DEGREE))


@inlined
def _as_tuple(values: Floats) -> Values:
    """Copy a shape's values into a tuple, so that LLVM can move arithmetic on them out of loops."""
    p = _NO_VALUES
    for k in range(N_VALUES):
        p = tuple_setitem(p, k, values[k])
    return p


@inlined
def _store_rows(out: Floats, j: int, rows: Density) -> None:
    for k in range(len(rows)):
        store(out[k], j, rows[k])


def _dispatch(shapes: list[Shape]) -> tuple[Callable[..., None], Callable[..., Landmarks]]:
    """Return `tabulate` and `landmarks` functions that run the code of `shapes[kind]`. Numba cannot
    cache a table of functions, so each tries the first shape and hands the others on."""
    density = shapes[0].density
    first_landmarks = shapes[0].landmarks
    marginal: Any = shapes[0].marginal
    is_last = len(shapes) == 1
    is_1d = marginal is None
    other_densities, other_landmarks = (None, None) if is_last else _dispatch(shapes[1:])

    def tabulate(kind: int, p: Values, x: Floats, y: Floats, size: int, out: Floats) -> None:
        if kind > 0:
            if not is_last:
                other_densities(kind - 1, p, x, y, size, out)  # type: ignore[misc]
        elif is_1d:
            for j in range(0, size, LANES):
                _store_rows(out, j, density(p, load(x, j)))
        elif y.size:
            for j in range(0, size, LANES):
                _store_rows(out, j, density(p, load(x, j), load(y, j)))
        else:
            for j in range(0, size, LANES):
                _store_rows(out, j, marginal(p, load(x, j)))

    def landmarks(kind: int, p: Values) -> Landmarks:
        if not is_last and kind > 0:
            return other_landmarks(kind - 1, p)  # type: ignore[misc]
        return first_landmarks(p)

    return helper(tabulate), helper(landmarks)


_tabulate, _landmarks = _dispatch(list(SHAPES.values()))


@inlined
def tabulate(
    kind: int, values: Floats, table: Floats, x: Floats, y: Floats, size: int, out: Floats
) -> None:
    """Fill `out` with the unnormalised shape f, then each ∂log f/∂θ, at the first `size` points."""
    if kind == TABLE:
        tabulate_spline(table, values, x, size, out)
    elif kind == SUM_FRACTION:
        # Above 0, so that fraction × ∂log(fraction) is still 1.
        fraction = max(values[0], 1e-100)
        for j in range(0, size, LANES):
            store(out[0], j, fraction)
            store(out[1], j, 1 / fraction)
    else:
        _tabulate(kind, _as_tuple(values), x, y, size, out)


@inlined
def _lay_panels(landmarks: Landmarks, low: float, high: float, scratch: Floats) -> int:
    """Write Gauss-Legendre nodes and weights for low to high into `scratch`, and return how many.
    The panels widen away from the shape's centre, and break at its kinks."""
    peak, width, first_kink, second_kink = landmarks
    centre = min(max(peak, low), high)
    # A peak outside the range falls off more steeply at the edge than at its own centre.
    width = max(min(width / max(1.0, abs(peak - centre) / width), high - low), 1e-15 * (high - low))
    # Far from the centre panels can grow fast, unless there are kinks to come.
    growth = 1.5 if np.isinf(first_kink) else 0.6
    size = 0
    for end in (low, high):
        direction = np.sign(end - centre)
        done = 0.0
        while done < abs(end - centre) and size < scratch.shape[1]:
            step = width + 0.3 * done if done < 7 * width else growth * done
            reached = min(done + step, abs(end - centre))
            for kink in (first_kink, second_kink):
                if done < (kink - centre) * direction < reached:
                    reached = (kink - centre) * direction
            distances = fma(load(UNIT_NODES, 0), reached - done, done)
            store(scratch[_NODES], size, fma(distances, direction, centre))
            store(scratch[_WEIGHTS], size, load(UNIT_WEIGHTS, 0) * (reached - done))
            size += LANES
            done = reached
    return size


@inlined
def _add_moments(
    kind: int, values: Floats, span: Floats, n_rows: int, scratch: Floats, out: Floats
) -> None:
    """Add ∫ f to `out[0]` and ∫ ∂f/∂θ_k to `out[k]`, for the shape f at θ = `values`."""
    p = tuple_setitem(tuple_setitem(_as_tuple(values), LOW_Y, span[2]), HIGH_Y, span[3])
    size = _lay_panels(_landmarks(kind, p), span[0], span[1], scratch)
    rows = scratch[INTEGRAND:]
    _tabulate(kind, p, scratch[_NODES], scratch[_NODES][:0], size, rows)
    area = spread(0.0)
    for j in range(0, size, LANES):
        integral = load(scratch[_WEIGHTS], j) * load(rows[0], j)
        store(rows[0], j, integral)
        area += integral
    out[0] += total(area)
    for k in range(1, n_rows):
        moment = spread(0.0)
        for j in range(0, size, LANES):
            moment = fma(load(rows[0], j), load(rows[k], j), moment)
        out[k] += total(moment)


@helper
def integrate(
    kind: int,
    values: Floats,
    table: Floats,
    spans: Floats,
    n_rows: int,
    scratch: Floats,
    allow_closed_form: bool,
    out: Floats,
) -> None:
    """Fill `out` with 1/N and then each ∂log N/∂θ, where N is the integral of the shape `kind` with
    parameters θ = `values`. `spans` is [interval, low and high in x, then in y]."""
    for k in range(n_rows):
        out[k] = 0.0
    if kind == SUM_FRACTION:
        out[0] = 1.0
        return
    has_formula = allow_closed_form and kind in CLOSED_FORMS
    if has_formula:
        v, lanes = values, scratch[INTEGRAND:]
        p = spread(v[0]), spread(v[1]), spread(v[2]), spread(v[3]), spread(v[4]), spread(v[5])
        integrate_by_formula(kind, p, spans, lanes)
        has_formula = not np.isnan(lanes[0, 0])
        for k in range(n_rows * has_formula):
            out[k] = lanes[k, 0]
    for span in range(0 if has_formula else spans.shape[0]):
        if kind == TABLE:
            add_spline_moments(table, values, spans[span, 0], spans[span, 1], out)
        else:
            _add_moments(kind, values, spans[span], n_rows, scratch, out)
    # A shape with nothing in the range is left at zero.
    out[0] = 1 / out[0] if out[0] > 1e-100 * (values[HIGH] - values[LOW]) else 0.0
    for k in range(1, n_rows):
        out[k] *= out[0]


@kernel
def _evaluate(
    kind: int,
    values: Floats,
    table: Floats,
    spans: Floats,
    slots: Integers,
    points: Floats,
    stride: int,
    scratch: Floats,
    norms: Floats,
    out: Floats,
) -> None:
    """Evaluate a normalised shape into `out`, as `normalised` describes. A row of `norms` that
    starts with NaN is integrated first."""
    rows, size = scratch[INTEGRAND:], out.shape[2]
    for i in range(values.shape[0]):
        if np.isnan(norms[i, 0]):
            n_rows, closed_form = norms.shape[1], values.shape[0] > 1
            integrate(kind, values[i], table, spans, n_rows, scratch, closed_form, norms[i])
        for start in range(0, size, rows.shape[1]):
            count, first = min(rows.shape[1], size - start), i * stride + start
            x, y = points[0][first:], points[points.shape[0] - 1][first:]
            tabulate(kind, values[i], table, x, y, count, rows)
            densities, scale = out[0, i][start:], norms[i, 0]
            for j in range(count):
                densities[j] = rows[0, j] * scale
            for k in range(slots.size):
                row, derivatives = rows[1 + slots[k]], out[1 + k, i][start:]
                norm = norms[i, 1 + slots[k]]
                for j in range(count):
                    # ∂(f / N) = (f / N) (∂log f − ∂log N)
                    derivatives[j] = densities[j] * (row[j] - norm)


@kernel
def _sum_chebyshev(series: Floats, points: Floats, scratch: Floats, out: Floats) -> None:
    """Fill `out` [set, row] with Σ series[row, a, b] T_a(x) T_b(y). `points` is [x or y, set]."""
    for j in range(0, out.shape[0], LANES):
        for axis in range(2):
            x = load(points[axis], j)
            before, polynomial = x, spread(1.0)
            for a in range(DEGREE + 1):
                store(scratch[axis], a * LANES, polynomial)
                before, polynomial = polynomial, 2.0 * x * polynomial - before
        for row in range(series.shape[0]):
            whole = spread(0.0)
            for a in range(series.shape[1]):
                inner = spread(0.0)
                for b in range(series.shape[2]):
                    inner = fma(load(scratch[1], b * LANES), series[row, a, b], inner)
                whole = fma(load(scratch[0], a * LANES), inner, whole)
            store(scratch[2], 0, whole)
            for lane in range(min(LANES, out.shape[0] - j)):
                out[j + lane, row] = scratch[2, lane]


def _interpolated_norms(
    kind: int, values: Floats, table: Floats, spans: Floats, n_rows: int, scratch: Floats
) -> Floats | None:
    """Return what `integrate` gives for each set of `values`, by Chebyshev interpolation in the
    one or two parameters that differ. Return None if that would gain no time, or lose digits."""
    if len(values) < SETS_FOR_A_PROBE * _PROBES.size or kind in (
        *CLOSED_FORMS,
        TABLE,
        SUM_FRACTION,
    ):
        return None
    parameters = np.ascontiguousarray(values.T[: n_rows - 1])
    lows, widths = parameters.min(axis=1), np.ptp(parameters, axis=1)
    varying = np.flatnonzero(widths)
    if varying.size not in (1, 2) or len(values) < SETS_FOR_A_PROBE * _PROBES.size**varying.size:
        return None
    lows, halves = lows[varying, None], widths[varying, None] / 2
    shape = [_PROBES.size] * varying.size
    probes = np.repeat(values[:1], math.prod(shape), axis=0)
    probes.T[varying] = lows + halves * (1 + _PROBES[np.indices(shape).reshape(len(shape), -1)])
    exact, nothing = np.full((len(probes), n_rows), np.nan), np.empty((1, len(probes), 0))
    _evaluate(
        kind, probes, table, spans, np.empty(0, np.int64), nothing[0], 0, scratch, exact, nothing
    )
    series, sizes = exact.T.reshape(n_rows, *shape), np.abs(exact).max(axis=0)
    # A derivative that vanishes by symmetry is all rounding, so it is judged beside the others.
    sizes[0], sizes[1:] = exact[:, 0].min(), sizes[1:] + sizes[1:].max()
    for _ in varying:
        series = np.tensordot(series, _TO_SERIES, (1, 1))
    orders = np.argwhere((~(np.abs(series.T) < PRECISION * sizes)).T.any(axis=0))
    if (degrees := orders.max(axis=0, initial=0)).max() > DEGREE - 3:
        return None
    series = series[:, *(slice(degree + 1) for degree in degrees)]
    series = np.ascontiguousarray(np.atleast_3d(series))
    points, norms = np.zeros((2, padded(len(values)))), np.empty((len(values), n_rows))
    points[: varying.size, : len(values)] = (parameters[varying] - lows) / halves - 1
    _sum_chebyshev(series, points, scratch, norms)
    return norms


def normalised(
    kind: int,
    values: Floats,
    table: Floats,
    spans: Floats,
    n_rows: int,
    slots: Integers,
    points: Floats,
) -> Floats:
    """Return the normalised shape `kind`, and its derivatives by the parameters `slots`.

    `values` is [set, parameter], `points` is [reference, 1 or set, point], and the result is [shape
    or derivative, set, point].
    """
    _, sets, size = points.shape
    flat = np.empty((len(points), sets * size + LANES))
    flat[:, :-LANES], flat[:, -LANES:] = points.reshape(len(points), -1), values[0, LOW]
    out, scratch = np.empty((1 + slots.size, len(values), size)), np.empty(SCRATCH_SHAPE)
    if (norms := _interpolated_norms(kind, values, table, spans, n_rows, scratch)) is None:
        norms = np.full((len(values), n_rows), np.nan)
    _evaluate(kind, values, table, spans, slots, flat, size * (sets > 1), scratch, norms, out)
    return out
