"""How the events move the global and smooth parameters, and how those move Q.

With β the coefficients of those parameters, event j moves them by its `pulls`. A change δβ moves
the odds Q / (1 − Q) of event i directly, by the factor 1 + odds_i · δβ. It also moves the yields of
i's neighbourhood, just as if each neighbour's weight had changed by the factor 1 − scores_j · δβ.
"""

from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.global_fit.group import GroupFit
from qfactor_cli.global_fit.rows import GroupEvents


class Sensitivity(NamedTuple):
    """Arrays of [event, coefficient]."""

    pulls: Floats
    odds: Floats
    scores: Floats


def _blocks(fit: GroupFit) -> list[tuple[str, int]]:
    model = fit.source.model
    held = [name for name in fit.source.names if model.floating[name].fit != "local"]
    return [(name, b) for name in held for b in fit.source.blocks_of(name)]


def coefficients_of(fit: GroupFit) -> Integers:
    """The places of β among all the coefficients of the fit."""
    spans = (fit.source.slices[b] for _, b in _blocks(fit))
    return np.array([k for own in spans for k in range(own.start, own.stop)], dtype=np.int64)


def sensitivity(fit: GroupFit, rows: GroupEvents, chosen: slice) -> Sensitivity:
    """For some of the group's rows, and for the share that the `chosen` terms have."""
    model, blocks = fit.curves.model, _blocks(fit)
    shares, quantities, *_ = fit.curves.at(rows)
    _, _, rates, designs = fit.source.at(rows)
    names = list(dict.fromkeys(name for name, _ in blocks))
    terms, slopes = model.terms_and_derivatives(rows.reference, rows.columns | quantities, names)
    sides = np.zeros(model.n_terms, dtype=np.int64)
    sides[chosen] = 1
    densities, changes = np.full((2, rows.size), 1e-300), np.zeros((len(names), 2, rows.size))
    for term, values in enumerate(terms):
        densities[sides[term]] += shares[term] * values
    for term, name, values in slopes:
        changes[names.index(name), sides[term]] += shares[term] * values * rates[name]
    odds = changes[:, 1] / densities[1] - changes[:, 0] / densities[0]
    scores = changes.sum(axis=1) / densities.sum(axis=0)
    odds, scores = (
        np.vstack([designs[b] * each[names.index(name)] for name, b in blocks]).T
        for each in (odds, scores)
    )
    return Sensitivity(fit.pulls(rows, coefficients_of(fit)).T, odds, scores)
