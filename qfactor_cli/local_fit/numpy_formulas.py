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


class FitData(NamedTuple):
    """The events or bins of one fit. Estimates are the yields, then the shape parameters."""

    model: Model
    terms: Callable[[tuple[float, ...]], Floats]
    weights: Floats
    variances: Floats
    offsets: Floats | float = 0.0

    @property
    def unit(self) -> float:
        """Return Σw² / Σ|w|, the weight of a typical event."""
        return float(self.variances.sum() / np.abs(self.weights).sum())

    def densities(self, estimates: Floats) -> Floats:
        yields, values = estimates[: self.model.n_terms], estimates[self.model.n_terms :]
        return np.asarray(yields @ self.terms(tuple(values)) + self.offsets + FLOOR)

    def nll(self, estimates: Floats) -> float:
        logs = np.log(self.densities(estimates))
        return float(estimates[: self.model.n_terms].sum() - self.weights @ logs)

    def scores(self, estimates: Floats) -> Floats:
        """Return ∂log(density) by each estimate, as [estimate, point]."""
        terms = self.terms(tuple(estimates[self.model.n_terms :]))
        derivatives = [
            _finite_difference(self.densities, estimates, self.model.n_terms + p, parameter)
            for p, parameter in enumerate(self.model.parameters)
        ]
        return np.asarray(np.vstack([terms, *derivatives]) / self.densities(estimates))


def at_events(model: Model, events: Events, positions: Integers) -> FitData:
    """Return the data of an unbinned fit to the events at these `positions`."""
    fixed, points = events.fixed_parts[positions].T, events.reference[:, positions]
    quantities = events.quantities(model, positions)
    terms = lru_cache(8)(lambda values: model.complete(fixed, points, values, quantities))
    weights = events.weights_or_ones[positions]
    return FitData(model, terms, weights, weights**2)


def q_and_gradient(event: FitData, estimates: Floats, terms: slice) -> tuple[float, Floats]:
    """Return one event's Q, with `terms` as the signal, and its gradient by the estimates."""
    n_terms, chosen = event.model.n_terms, np.zeros(event.model.n_terms)
    chosen[terms] = 1

    def q(at: Floats) -> Floats:
        parts = at[:n_terms] * event.terms(tuple(at[n_terms:]))[:, 0]
        return np.asarray(chosen @ parts / parts.sum())

    by_yields = (chosen - q(estimates)) * event.scores(estimates)[:n_terms, 0]
    by_shapes = [
        _finite_difference(q, estimates, *at) for at in enumerate(event.model.parameters, n_terms)
    ]
    return float(q(estimates)), np.append(by_yields, by_shapes)


def solve_hessian(data: FitData, estimates: Floats, gradient: Floats) -> Floats:
    """Return H⁻¹ × `gradient`, for the NLL's Hessian H with the estimates at a limit fixed."""
    model, scores = data.model, data.scores(estimates)
    values = zip(model.parameters, estimates[model.n_terms :], strict=True)
    is_inside, rates = (
        np.array([(p.low < v < p.high, p.rate_at(v)) for p, v in values]).reshape(-1, 2).T
    )
    free = np.append(estimates[: model.n_terms] > 0, is_inside > 0)
    prior = np.append(np.zeros(model.n_terms), UNIFORM_INFORMATION * data.unit / rates**2)
    hessian = (scores * data.weights @ scores.T + np.diag(prior))[np.ix_(free, free)]
    if not _is_positive_definite(hessian):
        hessian = (scores * np.abs(data.weights) @ scores.T + np.diag(prior))[np.ix_(free, free)]
    result = np.zeros(free.size)
    result[free] = np.linalg.solve(hessian + 1e-9 * np.diag(np.diag(hessian)), gradient[free])
    return result


def _finite_difference(
    function: Callable[[Floats], Floats], at: Floats, a: int, limits: Parameter
) -> Floats:
    """Return the derivative of `function` by its argument `a`, without crossing the `limits`."""
    step = 1e-5 * min(limits.high - limits.low, at[a] if limits.is_scale else np.inf)
    below, above = at.copy(), at.copy()
    below[a], above[a] = max(at[a] - step, limits.low), min(at[a] + step, limits.high)
    return np.asarray((function(above) - function(below)) / (above[a] - below[a]))


def covariance(
    data: FitData,
    estimates: Floats,
    first_rows: Integers | None,
    *,
    weighted: bool,
    is_interior: bool,
) -> Floats:
    """Return the estimates' covariance. `first_rows` gives each row the first one of its event."""
    n_terms, scores = data.model.n_terms, data.scores(estimates)
    absolute, unit = np.abs(data.weights).sum(), data.unit
    ridge = np.diag((np.arange(len(scores)) < n_terms) * unit / (10 * absolute) ** 2)

    hessian = scores * data.weights @ scores.T + ridge
    for a, parameter in enumerate(data.model.parameters, n_terms):
        derivatives = _finite_difference(
            lambda at: data.scores(at) @ data.weights, estimates, a, parameter
        )
        hessian[a] = hessian[:, a] = -derivatives
    if not (is_interior and _is_positive_definite(hessian)):
        hessian = scores * np.abs(data.weights) @ scores.T * data.weights.sum() / absolute + ridge
        for a, p in enumerate(data.model.parameters, n_terms):
            hessian[a, a] += UNIFORM_INFORMATION * unit / p.rate_at(estimates[a]) ** 2
    inverse = np.linalg.inv(hessian + 1e-12 * np.diag(np.diag(hessian)))
    if first_rows is not None:
        by_event = np.array([np.bincount(first_rows, row * data.weights) for row in scores])
        return np.asarray(inverse @ by_event @ by_event.T @ inverse)
    return inverse @ (scores * data.variances @ scores.T) @ inverse if weighted else inverse


def _is_positive_definite(matrix: Floats) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


class CellSums(NamedTuple):
    """The neighbours in the grid's cells; see `binning`."""

    contents: Floats
    offsets: Floats
    variances: Floats
    unit: float


def fill_cells(cells: Integers, weights: Floats, n_cells: int) -> CellSums:
    """Histogram weighted events in the grid's cells, with offsets for negative weights."""
    positive = weights[weights > 0]
    unit = positive @ positive / positive.sum()
    offsets = np.where(weights < 0, weights**2 / unit - weights, 0)
    contents, offsets, variances = (
        np.bincount(cells, values, n_cells).astype(np.float64)
        for values in (weights + offsets, offsets, weights**2)
    )
    return CellSums(contents, offsets, variances, unit)


def bin_starts(sizes: Floats, least: float) -> list[int]:
    """Join cells into bins that hold at least `least`, and return the first cell of each."""
    starts, filled = [0], 0.0
    for cell, size in enumerate(sizes.tolist()):
        if (filled := filled + size) >= least:
            starts.append(cell + 1)
            filled = 0.0
    return starts[:-1] or starts


def chi_square(cells: CellSums, fitted: Floats) -> tuple[float, int]:
    """Return Pearson's χ² of the cells against their `fitted` contents, and the number of bins."""
    starts = bin_starts(fitted + cells.offsets, MIN_EVENTS * cells.unit)
    seen, expected = (np.add.reduceat(v, starts) for v in (cells.contents, fitted + cells.offsets))
    return float(np.sum((seen - expected) ** 2 / expected) / cells.unit), len(starts)


def s_weight(integrals: Floats, yields: Floats, terms: slice, at_event: Floats) -> float:
    """Return the sWeight of `terms` for an event at which the model's terms are `at_event`."""
    matrix = integrals / ((yields + 1) @ integrals + FLOOR) @ integrals.T
    matrix += np.diag(RIDGE * np.diag(matrix) + FLOOR)
    return float(np.linalg.solve(matrix, at_event)[terms].sum() / ((yields + 1) @ at_event))
