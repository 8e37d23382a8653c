"""The global fit of one group: first with constant parameters, then with whatever varies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.global_fit.curves import Curves, constant_curves
from qfactor_cli.global_fit.flexibility import FIRST_EVENTS, fit_curves
from qfactor_cli.global_fit.likelihood import GlobalLikelihood
from qfactor_cli.global_fit.minimiser import solve
from qfactor_cli.global_fit.rows import GroupEvents
from qfactor_cli.global_fit.search import find_constants
from qfactor_cli.global_fit.variables import Variable, make_basis
from qfactor_cli.local_fit.errors import UNIFORM_INFORMATION
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Parameter

# From this many well-chosen events, the error of a coefficient is found to a few parts in 1,000.
COVARIANCE_EVENTS = 200_000


class Sensitivity(NamedTuple):
    """How the coefficients β of the global and smooth parameters move Q.

    Each array is [event, coefficient]. A change δβ multiplies the odds Q / (1 − Q) of event i by
    1 + `odds[i]` · δβ. It also moves the yields of i's neighbourhood, as if each neighbour's weight
    were multiplied by 1 − `scores[j]` · δβ.
    """

    odds: Floats
    scores: Floats


@dataclass(frozen=True)
class GroupFit:
    """The global fit of one group, which gives every event its shapes and fractions."""

    rows: GroupEvents
    event_ids: Integers
    curves: Curves
    variables: Sequence[Variable]
    special_errors: dict[str, float]
    """The errors of global parameters from the fit with constant parameters. They serve if nothing
    varies, and for endpoints and undetermined parameters, which `covariance` cannot judge."""
    undetermined: list[str]
    """The parameters that stay at their starts, since their component may not be there."""
    at_limit: dict[str, str]
    """The parameters that, fitted as constants, a limit clearly holds back, with `min` or `max`."""

    @cached_property
    def constants(self) -> dict[str, float]:
        """The value of each global parameter."""
        values, floating = self.values_at(self.rows.take(slice(1))), self.curves.model.floating
        return {name: float(values[name]) for name, p in floating.items() if p.fit == "global"}

    def values_at(self, rows: GroupEvents) -> dict[str, Floats | float]:
        """Return each floating parameter at these events: an array if it varies, else a number."""
        return self.curves.model.held | self.curves.at(rows).quantities

    def varying(self, name: str) -> list[str]:
        """Return the names of the variables on which this parameter has turned out to depend."""
        indices = {v for b in self.curves.blocks_of(name) for v in self.curves.blocks[b].variables}
        return [self.variables[v].name for v in sorted(indices)]

    @cached_property
    def covariance(self) -> Floats:
        """The covariance matrix C of the coefficients: the inverse of their information."""
        events = self.curves.survey(self.rows, COVARIANCE_EVENTS)[1]
        hessian = np.diag(self._precisions)
        for rows, scores, weights in events:
            table = self.curves.coefficient_scores(scores * np.sqrt(np.abs(weights)), rows)
            negative = table[:, weights < 0]
            hessian += table @ table.T - 2 * negative @ negative.T
        if np.linalg.eigvalsh(hessian)[0] <= 0:
            # Negative weights can do this to a small sample.
            hessian = self.curves.information(events) + np.diag(self._precisions)
        return solve(hessian, np.eye(len(hessian)))

    @cached_property
    def _precisions(self) -> Floats:
        """The information P on each coefficient that comes from its prior and its limits."""
        is_bounded = np.isfinite(self.curves.box().upper)
        is_bounded[list(self._constrained.values())] = False
        return self.curves.concatenated("precisions") + UNIFORM_INFORMATION * is_bounded

    @cached_property
    def _constrained(self) -> dict[str, int]:
        """The index of the coefficient of each parameter that has a constraint."""
        curves = self.curves
        return {n: curves.index_of(n) for n in curves.names if curves.model.floating[n].constraint}

    @cached_property
    def _total_weight(self) -> float:
        return float(self.rows.weights.sum())

    @property
    def constraint_influences(self) -> dict[str, Floats]:
        """How far the coefficients move if a constraint's mean is off by its error, for each."""
        influences = self.covariance * np.sqrt(self._precisions)
        return {name: influences[:, index] for name, index in self._constrained.items()}

    @property
    def prior_influences(self) -> Floats:
        """The same for every other prior, as [coefficient, prior]."""
        influences = self.covariance * np.sqrt(self._precisions)
        return np.delete(influences, list(self._constrained.values()), axis=1)

    def influences(self, rows: GroupEvents, gradients: Floats) -> Floats:
        """Return how far each event moves some quantities, as [quantity, event]. `gradients` has
        their derivatives by the coefficients, as [quantity, coefficient]."""
        curves, directions = self.curves, gradients @ self.covariance
        scores = curves.scores(rows, self._total_weight)[1] * rows.weights
        if len(directions) > 1:
            return np.asarray(directions @ curves.coefficient_scores(scores, rows))
        # One quantity needs no table of all the coefficients' scores.
        etas = curves.with_coefficients(directions[0]).etas(rows)
        return np.asarray(sum(map(np.multiply, etas, scores)))[None]

    @cached_property
    def _shape_blocks(self) -> list[tuple[str, int]]:
        """The blocks of the global and smooth parameters, as (parameter, index of the block)."""
        names = [n for n in self.curves.names if self.curves.model.floating[n].fit != "local"]
        return [(name, b) for name in names for b in self.curves.blocks_of(name)]

    @cached_property
    def shape_coefficients(self) -> Integers:
        """The indices of the global and smooth parameters' coefficients among all."""
        spans = (self.curves.slices[b] for _, b in self._shape_blocks)
        return np.array([k for span in spans for k in range(span.start, span.stop)], dtype=np.int64)

    def sensitivity(self, rows: GroupEvents, signal: slice) -> Sensitivity:
        """Return the `Sensitivity` at these events, with Q the fraction of the terms `signal`."""
        model, blocks = self.curves.model, self._shape_blocks
        (fractions, quantities, jacobians), designs = (
            self.curves.at(rows),
            self.curves.designs(rows),
        )
        names = list(dict.fromkeys(name for name, _ in blocks))
        given = rows.columns | quantities
        terms, derivatives = model.terms_and_derivatives(rows.reference, given, names)
        sides = np.zeros(model.n_terms, dtype=np.int64)
        sides[signal] = 1
        densities, changes = np.full((2, rows.size), 1e-300), np.zeros((len(names), 2, rows.size))
        for term, values in enumerate(terms):
            densities[sides[term]] += fractions[term] * values
        for term, name, values in derivatives:
            changes[names.index(name), sides[term]] += fractions[term] * values * jacobians[name]
        odds = changes[:, 1] / densities[1] - changes[:, 0] / densities[0]
        scores = changes.sum(axis=1) / densities.sum(axis=0)
        odds, scores = (
            np.vstack([designs[b] * each[names.index(name)] for name, b in blocks]).T
            for each in (odds, scores)
        )
        return Sensitivity(odds, scores)


def variables_of(p: Parameter, variables: Sequence[Variable], n_coords: int) -> tuple[int, ...]:
    """Return the indices of the variables on which this parameter may depend. A local one counts
    as smooth, unless it is an endpoint. The coordinates come first in `variables`."""
    if p.fit == "global" or p.constraint or (p.fit == "local" and p.cusps_below is not None):
        return ()
    names = [variable.name for variable in variables]
    return tuple(sorted(map(names.index, p.varies_with))) or tuple(range(n_coords))


def fit_group(
    model: Model,
    rows: GroupEvents,
    event_ids: Integers,
    variables: Sequence[Variable],
    n_coords: int,
) -> GroupFit | None:
    """Fit the model to all events of one group. Return None if the fit does not converge."""
    likelihood = GlobalLikelihood(model, rows)
    if (best := find_constants(likelihood)) is None:
        return None
    values, fractions = likelihood.values(best.point), best.point[: model.n_terms]
    undetermined = [name for a, name in enumerate(model.floating, model.n_terms) if a in best.held]
    free = {
        name: variables_of(p, variables, n_coords)
        for name, p in model.floating.items()
        if name not in undetermined
    }
    bases = [make_basis(*pair) for pair in zip(variables, rows.levels, strict=True)]
    flat = constant_curves(model, bases, fractions, values, free, likelihood.total_weight)
    # With no parameter to fit, the fractions only make sQ more precise, and some events will do.
    curves = fit_curves(flat, rows if model.floating else rows.thinned(FIRST_EVENTS))
    if curves is None and any(free.values()):
        return None
    curves = curves or flat
    is_flat = not any(block.variables for block in curves.blocks)
    special = [
        name
        for name, p in model.floating.items()
        if p.fit == "global" and (is_flat or name in undetermined or p.cusps_below is not None)
    ]
    errors = likelihood.errors(best.point, best.held, event_ids) if special else {}
    errors = {name: errors[name] for name in special}
    return GroupFit(rows, event_ids, curves, variables, errors, undetermined, best.at_limit)
