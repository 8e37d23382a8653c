"""The variables with which shapes may vary, and the basis functions of each."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats
from qfactor_cli.model.grid import find_intervals

SLICES, LEVELS = 5, 4000
DEGREE, HARMONICS = 10, 5
TAIL = 0.002
# So many basis functions of each variable enter its products with another.
PAIRED = 4


class Variable(NamedTuple):
    """A coordinate or an expression, cut into *levels*: fine bins of about equal content.

    Only the level matters from here on, so a long tail is no harder than an even spread.
    """

    name: str
    edges: Floats
    """The lowest value of each level, then the highest of all."""
    period: float | None
    levels: NDArray[np.uint16]
    """The level of each event."""

    @property
    def centres(self) -> Floats:
        return (self.edges[:-1] + self.edges[1:]) / 2


def make_variable(name: str, values: Floats, period: float | None, count: int) -> Variable:
    """Cut the values into at most `count` levels. Equal values always share a level."""
    if period is not None and np.ptp(values) > period:
        values = np.mod(values, period)
    some = values
    if values.size > (size := 10_000 + 25 * count):
        some = values[np.random.default_rng(0).integers(values.size, size=size)]
    lows = np.unique(np.sort(some)[np.arange(count) * some.size // count])
    edges = np.concatenate([[values.min()], lows[1:], [values.max()]])
    levels = np.empty(values.size, dtype=np.uint16)
    for first in range(0, values.size, 1 << 16):
        block = slice(first, first + (1 << 16))
        levels[block] = find_intervals(edges, values[block])
    return Variable(name, edges, period, levels)


class Basis(NamedTuple):
    """Functions of one variable that are orthonormal over some events, the smoothest first."""

    table: Floats
    """[function, level]."""
    orders: Floats
    """The degree or harmonic of each."""


def make_basis(variable: Variable, levels: NDArray[np.uint16]) -> Basis:
    """Return the basis for events at these `levels`: polynomials in the mean of rank and value, or
    sines and cosines if the variable is periodic. A variable of n values gets at most n − 1."""
    occupancy = np.bincount(levels, minlength=variable.edges.size - 1) / levels.size
    if variable.period is None:
        ranks = np.cumsum(occupancy) - occupancy / 2
        low, high = np.interp(
            [TAIL, 1 - TAIL], ranks[occupancy > 0], variable.centres[occupancy > 0]
        )
        # The rank alone would squeeze a sparse tail into nothing, and the value alone the bulk.
        scaled = ranks + np.clip((variable.centres - low) / (high - low or 1.0), 0, 1) - 1
        functions = np.polynomial.legendre.legvander(scaled, DEGREE).T[1:]
        orders = np.arange(DEGREE)
    else:
        orders = np.arange(2 * HARMONICS) // 2
        angles = (orders[:, None] + 1) * (2 * np.pi / variable.period * variable.centres)
        functions = np.cos(angles - np.pi / 2 * (np.arange(2 * HARMONICS)[:, None] % 2))
    table, kept = np.ones((1, occupancy.size)), []
    for order, function in zip(orders, functions, strict=True):
        for _ in range(2):
            function = function - (table @ (occupancy * function)) @ table
        if (norm := np.sqrt(occupancy @ function**2)) > 1e-4:
            table = np.vstack([table, function / norm * (occupancy > 0)])
            kept.append(order + 1.0)
    return Basis(table[1:], np.array(kept))
