"""The variables with which shapes may vary, and the functions of them that smooth curves add up."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats
from qfactor_cli.model.grid import append_interval

SLICES, LEVELS = 5, 4000
DEGREE, HARMONICS, TAIL = 10, 5, 0.002
# The functions of each variable that enter its products with another.
PAIRED = 4


class Variable(NamedTuple):
    """A coordinate or an expression, cut into levels that hold about equal numbers of events.

    Only the level matters from here on, so a long tail is no harder than an even spread.
    """

    name: str
    edges: Floats
    """The lowest value of each level, then the highest of all."""
    period: float | None
    levels: NDArray[np.uint16]
    """Of each event."""

    @property
    def centres(self) -> Floats:
        return (self.edges[:-1] + self.edges[1:]) / 2


def make_variable(name: str, values: Floats, period: float | None, count: int) -> Variable:
    """Equal values always share a level."""
    if period is not None and np.ptp(values) > period:
        values = np.mod(values, period)
    some = values
    if values.size > (size := 10_000 + 25 * count):
        some = values[np.random.default_rng(0).integers(values.size, size=size)]
    lows = np.unique(np.sort(some)[np.arange(count) * some.size // count])
    edges = np.concatenate([[values.min()], lows[1:], [values.max()]])
    levels = np.empty(values.size, dtype=np.uint16)
    for first in range(0, values.size, 1 << 16):
        block = np.ascontiguousarray(values[first : first + (1 << 16)])
        append_interval(edges, block, found := np.zeros(block.size, dtype=np.int64))
        levels[first : first + block.size] = found
    return Variable(name, edges, period, levels)


class Basis(NamedTuple):
    """Functions of one variable that are orthonormal over some events, the smoothest first."""

    table: Floats
    """[function, level]."""
    orders: Floats
    """The degree or harmonic of each."""


def make_basis(variable: Variable, levels: NDArray[np.uint16]) -> Basis:
    """Polynomials in the mean of rank and value, or sines and cosines of a periodic variable. A
    variable of n values gets at most n − 1 of them."""
    shares = np.bincount(levels, minlength=variable.edges.size - 1) / levels.size
    if variable.period is None:
        ranks = np.cumsum(shares) - shares / 2
        low, high = np.interp([TAIL, 1 - TAIL], ranks[shares > 0], variable.centres[shares > 0])
        # The rank alone would squeeze a sparse tail into nothing, and the value alone the bulk.
        places = ranks + np.clip((variable.centres - low) / (high - low or 1.0), 0, 1) - 1
        functions, orders = (
            np.polynomial.legendre.legvander(places, DEGREE).T[1:],
            np.arange(DEGREE),
        )
    else:
        orders = np.arange(2 * HARMONICS) // 2
        angles = (orders[:, None] + 1) * (2 * np.pi / variable.period * variable.centres)
        functions = np.cos(angles - np.pi / 2 * (np.arange(2 * HARMONICS)[:, None] % 2))
    table, kept = np.ones((1, shares.size)), []
    for order, function in zip(orders, functions, strict=True):
        for _ in range(2):
            function = function - (table @ (shares * function)) @ table
        if (norm := np.sqrt(shares @ function**2)) > 1e-4:
            table = np.vstack([table, function / norm * (shares > 0)])
            kept.append(order + 1.0)
    return Basis(table[1:], np.array(kept))
