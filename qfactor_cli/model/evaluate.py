"""Compiled evaluation and normalisation of any shape in SHAPES, chosen by its number there."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.jit import helper, inlined, kernel
from qfactor_cli.compiled.vectors import LANES, fma, load, padded, spread, store, total
from qfactor_cli.model.shapes import (
    HIGH,
    HIGH_Y,
    LOW,
    MAX_PARAMETERS,
    SHAPES,
    Density,
    Landmarks,
    Shape,
    Values,
)

N_VALUES = HIGH_Y + 1
MAX_PANELS = 400
# The rows of the scratch array of `integrate`; the shape and its derivatives follow.
_NODES, _WEIGHTS, _INTEGRAND = range(3)
SCRATCH_SHAPE = (_INTEGRAND + 1 + MAX_PARAMETERS, MAX_PANELS * LANES)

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
def tabulate(kind: int, values: Floats, x: Floats, y: Floats, size: int, out: Floats) -> None:
    """Fill the rows of `out` with the unnormalised shape and its logarithmic derivatives."""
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


@helper
def integrate(kind: int, values: Floats, n_rows: int, scratch: Floats, out: Floats) -> None:
    """Put in `out` one over the shape's integral, then that integral's logarithmic derivatives."""
    p = _in_registers(values)
    size = _lay_panels(_landmarks(kind, p), p[LOW], p[HIGH], scratch)
    rows = scratch[_INTEGRAND:]
    _tabulate(kind, p, scratch[_NODES], scratch[_NODES][:0], size, rows)
    area = spread(0.0)
    for j in range(0, size, LANES):
        mass = load(scratch[_WEIGHTS], j) * load(rows[0], j)
        store(rows[0], j, mass)
        area += mass
    # A shape with nothing in the range is left at zero.
    out[0] = 1 / total(area) if total(area) > 1e-100 * (p[HIGH] - p[LOW]) else 0.0
    for k in range(1, n_rows):
        moment = spread(0.0)
        for j in range(0, size, LANES):
            moment = fma(load(rows[0], j), load(rows[k], j), moment)
        out[k] = total(moment) * out[0]


@kernel
def _normalised(
    kind: int, values: Floats, x: Floats, y: Floats, scratch: Floats, norms: Floats, out: Floats
) -> None:
    integrate(kind, values, norms.size, scratch, norms)
    rows = scratch[_INTEGRAND:]
    for start in range(0, x.size, rows.shape[1]):
        size = min(rows.shape[1], x.size - start)
        tabulate(kind, values, x[start:], y[start:], size, rows)
        for j in range(size):
            out[0, start + j] = rows[0, j] * norms[0]
        for k in range(1, out.shape[0]):
            for j in range(size):
                out[k, start + j] = rows[k, j] - norms[k]


def normalised(name: str, values: Floats, points: Floats, *, derivatives: bool = False) -> Floats:
    """Rows: the shape normalised over its range, then any derivatives of its logarithm.

    `points` has a row for each of the shape's references.
    """
    size = points.shape[1]
    room = np.empty((len(points), padded(size)))
    room[:, :size], room[:, size:] = points, values[LOW]
    n_rows = 1 + derivatives * len(SHAPES[name].parameters)
    out = np.empty((n_rows, padded(size)))
    kind = list(SHAPES).index(name)
    _normalised(kind, values, room[0], room[-1], np.empty(SCRATCH_SHAPE), np.empty(n_rows), out)
    return out[:, :size]
