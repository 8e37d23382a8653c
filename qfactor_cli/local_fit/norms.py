"""The norms of a factor as polynomials in its only local parameter.

Integrating a shape costs half as much as evaluating it at 200 neighbours, and gives the same
function of the parameter in every fit. So each stretch of the parameter is interpolated when a fit
first gets there. A stretch where that would lose precision, as at a kink, is always integrated.
"""

import math

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.vectors import fma, load, store

STRETCHES, N_NODES = 32, 8
# Chebyshev's points, which include both ends, so that the stretches join.
NODES = tuple((1 - math.cos(math.pi * k / (N_NODES - 1))) / 2 for k in range(N_NODES))
# For the logarithm of the norm, and for its derivative by the parameter as the solver sees it.
PRECISION, SLOPE_PRECISION = 1e-10, 1e-8
UNKNOWN, SMOOTH, ROUGH = range(3)


@helper
def make_series(table: Floats) -> None:
    """Turn [node, norm] into Newton's divided differences."""
    for order in range(1, N_NODES):
        for k in range(N_NODES - 1, order - 1, -1):
            difference = load(table[k], 0) - load(table[k - 1], 0)
            store(table[k], 0, difference / (NODES[k] - NODES[k - order]))


@inlined
def last_term(series: Floats, row: int) -> float:
    """The most that it adds anywhere in the stretch. The error of the series is smaller still."""
    return float(abs(series[N_NODES - 1, row]) * 2.0**-10)


@inlined
def interpolate(series: Floats, place: float, norms: Floats) -> None:
    """`place` runs from 0 to 1 along the stretch."""
    value = load(series[N_NODES - 1], 0)
    for k in range(N_NODES - 2, -1, -1):
        value = fma(value, place - NODES[k], load(series[k], 0))
    store(norms, 0, value)
