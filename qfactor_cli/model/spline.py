"""A template that can be shifted and smeared, in a form that kernels can evaluate.

The table holds the template's integral C up to even points in x, at even steps of the level
v = log(bandwidth² + smear²). A cubic B-spline through it gives the density ∂C/∂x, which cannot be
negative, together with its exact integral and derivatives.
"""

import math
from collections.abc import Callable

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.jit import helper, inlined

# The table's first numbers. C follows, as [level, knot].
FIRST_X, PER_X, N_KNOTS, FIRST_LEVEL, N_LEVELS, VARIANCE, HEADER = range(7)
LEVEL_STEP = 0.04
KNOTS_PER_WIDTH, MAX_KNOTS = 3, 8192

Four = tuple[float, float, float, float]


def make_spline(
    smoothed: Callable[[Floats, float], Floats],
    bandwidth: float,
    reach: tuple[float, float],
    smears: tuple[float, float],
) -> Floats:
    """Tabulate a template's cumulative integral over the interval `reach`, for smears between
    `smears`. `smoothed(x, width)` is its density at x, convolved with a Gaussian of that σ."""
    step = max(math.hypot(bandwidth, smears[0]) / KNOTS_PER_WIDTH, np.ptp(reach) / MAX_KNOTS)
    x = np.arange(reach[0] - 3 * step, reach[1] + 4 * step, step)
    low, high = (math.log(bandwidth**2 + smear**2) for smear in smears)
    levels = low + LEVEL_STEP * np.arange(-1, (high - low) / LEVEL_STEP + 3)
    header = [x[0], 1 / step, x.size, levels[0], levels.size, bandwidth**2]
    # The spline itself smooths, with a variance of step² / 4.
    widths = np.sqrt(np.maximum(np.exp(levels) - step**2 / 4, np.exp(levels) / 2))
    integrals = [np.cumsum(smoothed(x - step / 2, width)) * step for width in widths]
    return np.concatenate([header, *integrals])


def sharpest_histogram(table: Floats) -> tuple[Floats, Floats]:
    """Return the bin centres and bin integrals of the tabulated template at its least smear."""
    size = int(table[N_KNOTS])
    x = table[FIRST_X] + (np.arange(size - 1) + 0.5) / table[PER_X]
    return x, np.diff(table[HEADER + size :][:size])


@inlined
def _basis_at(position: float, size: float) -> tuple[int, Four, Four, Four]:
    """Return the first of the four knots around `position`, their cubic B-spline weights, and the
    weights' first and second derivatives. `position` counts knots, of which there are `size`."""
    position = min(max(position, 1.0), size - 2.000001)
    t = position - int(position)
    s = 1 - t
    weights = s * s * s / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t * t * t / 6
    firsts = -s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2
    return int(position) - 1, weights, firsts, (s, 3 * t - 2, 3 * s - 2, t)


@helper
def _cumulative(
    table: Floats, values: Floats, x: float
) -> tuple[float, float, float, float, float]:
    """Return the template's cumulative integral C at x, then ∂C/∂x, ∂²C/∂x², ∂C/∂smear and
    ∂²C/∂x∂smear. `values` are the shift and the smear."""
    variance = table[VARIANCE] + values[1] ** 2
    per_x = table[PER_X]
    level = (math.log(variance) - table[FIRST_LEVEL]) / LEVEL_STEP
    row, across, across_firsts, _ = _basis_at(level, table[N_LEVELS])
    position = (x - values[0] - table[FIRST_X]) * per_x
    knot, along, firsts, seconds = _basis_at(position, table[N_KNOTS])
    c = c_x = c_xx = c_v = c_xv = 0.0
    for i in range(4):
        first = HEADER + (row + i) * int(table[N_KNOTS]) + knot
        value = by_x = by_xx = 0.0
        for k in range(4):
            # Differences from the first knot are exactly 0 where the template is empty.
            rise = table[first + k] - table[first]
            value += along[k] * rise
            by_x += firsts[k] * rise
            by_xx += seconds[k] * rise
        value += table[first]
        c, c_x, c_xx = c + across[i] * value, c_x + across[i] * by_x, c_xx + across[i] * by_xx
        c_v, c_xv = c_v + across_firsts[i] * value, c_xv + across_firsts[i] * by_x
    per_smear = 2 * values[1] / (variance * LEVEL_STEP)
    return c, c_x * per_x, c_xx * per_x**2, c_v * per_smear, c_xv * per_x * per_smear


@helper
def tabulate_spline(table: Floats, values: Floats, x: Floats, size: int, out: Floats) -> None:
    """Fill `out` with the template's density f at x, then ∂log f/∂shift and ∂log f/∂smear."""
    for j in range(size):
        _, density, by_x, _, by_smear = _cumulative(table, values, x[j])
        inverse = 1 / density if density > 1e-14 * table[PER_X] else 0.0
        out[0, j], out[1, j], out[2, j] = max(density, 0.0), -by_x * inverse, by_smear * inverse


@helper
def add_spline_moments(table: Floats, values: Floats, low: float, high: float, out: Floats) -> None:
    """Add to `out` the template's integral from low to high, then its ∂/∂shift and ∂/∂smear."""
    below, above = _cumulative(table, values, low), _cumulative(table, values, high)
    out[0] += above[0] - below[0]
    out[1] -= above[1] - below[1]
    out[2] += above[3] - below[3]
