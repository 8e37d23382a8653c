"""A shape's normalisation as a piecewise polynomial in its only local parameter.

Integrating a shape costs half as much as evaluating it at 200 neighbours, and gives the same
function of the parameter in every fit. So each interval of the parameter is interpolated when a fit
first gets there. An interval where that would lose precision, as at a kink, is always integrated.
"""

import math

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.vectors import fma, load, store

N_INTERVALS, N_NODES = 32, 8
# Chebyshev's points, which include both ends, so that the intervals join.
NODES = tuple((1 - math.cos(math.pi * k / (N_NODES - 1))) / 2 for k in range(N_NODES))
# For the logarithm of the norm, and for its derivative by the parameter as the solver sees it.
PRECISION, DERIVATIVE_PRECISION = 1e-10, 1e-8
UNKNOWN, SMOOTH, ROUGH = range(3)


@helper
def make_series(table: Floats) -> None:
    """Turn the values at the interpolation's nodes into Newton's divided differences, in place."""
    for order in range(1, N_NODES):
        for k in range(N_NODES - 1, order - 1, -1):
            difference = load(table[k], 0) - load(table[k - 1], 0)
            store(table[k], 0, difference / (NODES[k] - NODES[k - order]))


@inlined
def error(series: Floats, row: int) -> float:
    """Bound the highest term on this interval, as an estimate of the interpolation's error."""
    return float(abs(series[N_NODES - 1, row]) * 2.0**-10)


@inlined
def interpolate(series: Floats, t: float, norms: Floats) -> None:
    """Put the series' value in `norms`, at `t` from 0 to 1 along its interval."""
    value = load(series[N_NODES - 1], 0)
    for k in range(N_NODES - 2, -1, -1):
        value = fma(value, t - NODES[k], load(series[k], 0))
    store(norms, 0, value)
