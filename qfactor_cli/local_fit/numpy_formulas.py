"""The fit's formulas in plain NumPy, for the iminuit engine.

They share no code with the kernels, so each engine checks the other. The reasons for each formula
are given beside its compiled form.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.local_fit.binning import MIN_EVENTS
from qfactor_cli.local_fit.errors import UNIFORM_INFORMATION
from qfactor_cli.local_fit.likelihood import FLOOR
from qfactor_cli.local_fit.sweights import RIDGE
from qfactor_cli.local_fit.task import Events
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Parameter


class Data(NamedTuple):
    """Events or bins. Estimates are the yields, then the shape parameters in their own units."""

    model: Model
    terms: Callable[[tuple[float, ...]], Floats]
    weights: Floats
    variances: Floats
    offsets: Floats | float = 0.0

    @property
    def unit(self) -> float:
        """Σw² / Σ|w|: what one event counts for."""
        return float(self.variances.sum() / np.abs(self.weights).sum())

    def densities(self, estimates: Floats) -> Floats:
        yields, values = estimates[: self.model.n_terms], estimates[self.model.n_terms :]
        return np.asarray(yields @ self.terms(tuple(values)) + self.offsets + FLOOR)

    def nll(self, estimates: Floats) -> float:
        logs = np.log(self.densities(estimates))
        return float(estimates[: self.model.n_terms].sum() - self.weights @ logs)

    def scores(self, estimates: Floats) -> Floats:
        terms = self.terms(tuple(estimates[self.model.n_terms :]))
        slopes = [
            _slope(self.densities, estimates, self.model.n_terms + p, parameter)
            for p, parameter in enumerate(self.model.parameters)
        ]
        return np.asarray(np.vstack([terms, *slopes]) / self.densities(estimates))


def at_events(model: Model, events: Events, positions: Integers) -> Data:
    fixed, points = events.fixed_parts[positions].T, events.reference[:, positions]
    own = events.quantities(model, positions)
    terms = lru_cache(8)(lambda values: model.complete(fixed, points, values, own))
    weights = events.weights[positions] if events.weights.size else np.ones(positions.size)
    return Data(model, terms, weights, weights**2)


def share_gradient(own: Data, estimates: Floats, terms: slice) -> tuple[float, Floats]:
    """The share of these terms at one event, and its gradient."""
    n_terms, chosen = own.model.n_terms, np.zeros(own.model.n_terms)
    chosen[terms] = 1

    def share(at: Floats) -> Floats:
        parts = at[:n_terms] * own.terms(tuple(at[n_terms:]))[:, 0]
        return np.asarray(chosen @ parts / parts.sum())

    by_yields = (chosen - share(estimates)) * own.scores(estimates)[:n_terms, 0]
    by_shapes = [_slope(share, estimates, *at) for at in enumerate(own.model.parameters, n_terms)]
    return float(share(estimates)), np.append(by_yields, by_shapes)


def response(data: Data, estimates: Floats, gradient: Floats) -> Floats:
    model, scores = data.model, data.scores(estimates)
    values = zip(model.parameters, estimates[model.n_terms :], strict=True)
    is_inside, rates = (
        np.array([(p.low < v < p.high, p.rate_at(v)) for p, v in values]).reshape(-1, 2).T
    )
    free = np.append(estimates[: model.n_terms] > 0, is_inside > 0)
    prior = np.append(np.zeros(model.n_terms), UNIFORM_INFORMATION * data.unit / rates**2)
    hessian = (scores * data.weights @ scores.T + np.diag(prior))[np.ix_(free, free)]
    if not _is_positive(hessian):
        hessian = (scores * np.abs(data.weights) @ scores.T + np.diag(prior))[np.ix_(free, free)]
    result = np.zeros(free.size)
    result[free] = np.linalg.solve(hessian + 1e-9 * np.diag(np.diag(hessian)), gradient[free])
    return result


def _slope(function: Callable[[Floats], Floats], at: Floats, a: int, limits: Parameter) -> Floats:
    step = 1e-5 * min(limits.high - limits.low, at[a] if limits.is_scale else np.inf)
    below, above = at.copy(), at.copy()
    below[a], above[a] = max(at[a] - step, limits.low), min(at[a] + step, limits.high)
    return np.asarray((function(above) - function(below)) / (above[a] - below[a]))


def covariance(
    data: Data, estimates: Floats, leaders: Integers | None, *, weighted: bool, is_interior: bool
) -> Floats:
    """`leaders` gives each row the first one of its event."""
    n_terms, scores = data.model.n_terms, data.scores(estimates)
    absolute, unit = np.abs(data.weights).sum(), data.unit
    ridge = np.diag((np.arange(len(scores)) < n_terms) * unit / (10 * absolute) ** 2)

    hessian = scores * data.weights @ scores.T + ridge
    for a, parameter in enumerate(data.model.parameters, n_terms):
        pulls = _slope(lambda at: data.scores(at) @ data.weights, estimates, a, parameter)
        hessian[a] = hessian[:, a] = -pulls
    if not (is_interior and _is_positive(hessian)):
        hessian = scores * np.abs(data.weights) @ scores.T * data.weights.sum() / absolute + ridge
        for a, p in enumerate(data.model.parameters, n_terms):
            hessian[a, a] += UNIFORM_INFORMATION * unit / p.rate_at(estimates[a]) ** 2
    inverse = np.linalg.inv(hessian + 1e-12 * np.diag(np.diag(hessian)))
    if leaders is not None:
        pulls = np.array([np.bincount(leaders, row * data.weights) for row in scores])
        return np.asarray(inverse @ pulls @ pulls.T @ inverse)
    return inverse @ (scores * data.variances @ scores.T) @ inverse if weighted else inverse


def _is_positive(matrix: Floats) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


class Cells(NamedTuple):
    """The neighbours in the grid's cells; see `binning`."""

    contents: Floats
    offsets: Floats
    variances: Floats
    unit: float


def fill_cells(cells: Integers, weights: Floats, n_cells: int) -> Cells:
    positive = weights[weights > 0]
    unit = positive @ positive / positive.sum()
    offsets = np.where(weights < 0, weights**2 / unit - weights, 0)
    contents, offsets, variances = (
        np.bincount(cells, values, n_cells).astype(np.float64)
        for values in (weights + offsets, offsets, weights**2)
    )
    return Cells(contents, offsets, variances, unit)


def bin_starts(sizes: Floats, least: float) -> list[int]:
    starts, held = [0], 0.0
    for cell, size in enumerate(sizes.tolist()):
        if (held := held + size) >= least:
            starts.append(cell + 1)
            held = 0.0
    return starts[:-1] or starts


def chi_square(cells: Cells, fitted: Floats) -> tuple[float, int]:
    starts = bin_starts(fitted + cells.offsets, MIN_EVENTS * cells.unit)
    seen, expected = (np.add.reduceat(v, starts) for v in (cells.contents, fitted + cells.offsets))
    return float(np.sum((seen - expected) ** 2 / expected) / cells.unit), len(starts)


def s_weight(integrals: Floats, yields: Floats, terms: slice, own: Floats) -> float:
    matrix = integrals / ((yields + 1) @ integrals + FLOOR) @ integrals.T
    matrix += np.diag(RIDGE * np.diag(matrix) + FLOOR)
    return float(np.linalg.solve(matrix, own)[terms].sum() / ((yields + 1) @ own))
