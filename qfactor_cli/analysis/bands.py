"""How a parameter that varies runs with each of its variables, and how well that is known."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.global_fit.group import GroupFit

LOOKED_AT, POINTS, FEWEST_EVENTS = 200_000, 40, 600


class Band(NamedTuple):
    """One parameter against one variable: its mean over the events of its component, in narrow
    bins that hold equal numbers of events."""

    parameter: str
    variable: str
    places: Floats
    values: Floats
    errors: Floats
    varies: bool
    """Whether the data have asked for a dependence on this variable."""


def bands(fit: GroupFit) -> Iterator[Band]:
    """Of the smooth parameters, and of the curves that stand for the local ones in sQ."""
    curves, rows = fit.source, fit.rows.thinned(LOOKED_AT)
    varying = [(f.parameter.name, f.variables) for f in curves.functions if f.parameter]
    shares, quantities, rates, designs = curves.at(rows)
    count = int(np.clip(rows.size // FEWEST_EVENTS, 12, POINTS))
    for name, variables in varying:
        sizes = shares[curves.model.terms_with(name)].sum(axis=0) * np.abs(rows.weights) + 1e-300
        blocks = list(curves.blocks_of(name))
        own = np.r_[tuple(curves.slices[b] for b in blocks)]
        for v in variables:
            variable, levels = fit.variables[v], rows.levels[v]
            filled = np.bincount(levels)
            of_level = (np.cumsum(filled) - filled / 2) * count // rows.size
            numbers = np.unique(of_level[levels], return_inverse=True)[1]
            weights = sizes / np.bincount(numbers, sizes)[numbers]
            terms = [variable.edges[levels], quantities[name]]
            terms += [row * rates[name] for b in blocks for row in designs[b]]
            means = np.array([np.bincount(numbers, weights * term) for term in terms])
            places, values, gradient = means[0], means[1], means[2:]
            variances = (gradient * (fit.covariance[np.ix_(own, own)] @ gradient)).sum(axis=0)
            errors, varies = np.sqrt(np.abs(variances)), variable.name in fit.varying(name)
            yield Band(name, variable.name, places, values, errors, varies)
