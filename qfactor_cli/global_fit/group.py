"""The global fit of one group: first with constant parameters, then with whatever varies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.global_fit.curves import Curves, constant_curves
from qfactor_cli.global_fit.flexibility import FIRST_EVENTS, fit_curves
from qfactor_cli.global_fit.likelihood import GlobalLikelihood
from qfactor_cli.global_fit.minimiser import solve
from qfactor_cli.global_fit.rows import GroupEvents, sum_by_event
from qfactor_cli.global_fit.search import find_constants
from qfactor_cli.global_fit.variables import Variable, make_basis
from qfactor_cli.local_fit.errors import UNIFORM_INFORMATION
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Parameter


class Sensitivity(NamedTuple):
    """How events move the coefficients β of the global and smooth parameters, and how β moves Q.

    Each array is [event, coefficient], and event j moves β by `influences[j]`. A change δβ
    multiplies the odds Q / (1 − Q) of event i by 1 + `odds[i]` · δβ. It also moves the yields of
    i's neighbourhood, as if each neighbour's weight were multiplied by 1 − `scores[j]` · δβ.
    """

    influences: Floats
    odds: Floats
    scores: Floats


@dataclass(frozen=True)
class GroupFit:
    """The global fit of one group, which gives every event its shapes and fractions."""

    rows: GroupEvents
    event_ids: Integers
    curves: Curves
    source: Curves
    """The fit that gave the parameters: `curves`, or flat curves if no parameter may vary."""
    variables: Sequence[Variable]
    errors: dict[str, float]
    """The error of each global parameter."""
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
        """The covariance matrix of the coefficients of `source`."""
        hessian = self.source.likelihood(self.rows, True).hessian + np.diag(self._prior)
        return solve(hessian, np.eye(len(hessian)))

    @cached_property
    def _prior(self) -> Floats:
        """The information on each coefficient that does not come from the events."""
        is_bounded = np.isfinite(self.source.box().upper)
        return self.source.concatenated("precisions") + UNIFORM_INFORMATION * is_bounded

    @cached_property
    def _total_weight(self) -> float:
        return float(self.rows.weights.sum())

    def error_of(self, name: str) -> float:
        """Return a global parameter's error. Where the events say nothing, its limits bound it."""
        index = np.array([self.source.slices[self.source.blocks_of(name)[0]].start])
        influences = np.hstack(list(self.rows.map(lambda some, _: self.influences(some, index))))
        variance = np.sum(sum_by_event(influences, self.event_ids) ** 2)
        variance += self.covariance[index[0]] ** 2 @ self._prior
        jacobian = self.source.model.floating[name].rate_at(self.constants[name])
        return float(np.sqrt(variance) * jacobian)

    def influences(self, rows: GroupEvents, coefficients: Integers) -> Floats:
        """Return how far each event moves each of these coefficients, as [coefficient, event]."""
        _, scores, designs = self.source.scores(rows, self._total_weight)
        weighted = self.source.coefficient_scores(scores * rows.weights, designs)
        return self.covariance[coefficients] @ weighted

    @cached_property
    def _shape_blocks(self) -> list[tuple[str, int]]:
        """The blocks of the global and smooth parameters, as (parameter, index of the block)."""
        names = [n for n in self.source.names if self.source.model.floating[n].fit != "local"]
        return [(name, b) for name in names for b in self.source.blocks_of(name)]

    @cached_property
    def shape_coefficients(self) -> Integers:
        """The indices of the global and smooth parameters' coefficients among all of `source`."""
        spans = (self.source.slices[b] for _, b in self._shape_blocks)
        return np.array([k for span in spans for k in range(span.start, span.stop)], dtype=np.int64)

    def sensitivity(self, rows: GroupEvents, signal: slice) -> Sensitivity:
        """Return the `Sensitivity` at these events, with Q the fraction of the terms `signal`."""
        model, blocks = self.curves.model, self._shape_blocks
        fractions, quantities, *_ = self.curves.at(rows)
        _, _, jacobians, designs = self.source.at(rows)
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
        return Sensitivity(self.influences(rows, self.shape_coefficients).T, odds, scores)


def variables_of(p: Parameter, variables: Sequence[Variable], n_coords: int) -> tuple[int, ...]:
    """Return the indices of the variables on which this parameter may depend. A local one counts
    as smooth, unless it is an endpoint. The coordinates come first in `variables`."""
    if p.fit == "global" or (p.fit == "local" and p.cusps_below is not None):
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
    source = constant_curves(model, bases, fractions, values, free, likelihood.total_weight)
    is_joint = any(free.values()) or bool(free and rows.columns)
    if is_joint:
        # The fractions must vary too, or the shapes would absorb their variation.
        if (curves := fit_curves(source, rows)) is None:
            return None
        source = curves
    else:
        # Here the fractions only make sQ more precise, so a part of the events will do.
        flat = constant_curves(model, bases, fractions, values, {}, likelihood.total_weight)
        curves = fit_curves(flat, rows.thinned(FIRST_EVENTS)) or flat
    fit = GroupFit(rows, event_ids, curves, source, variables, {}, undetermined, best.at_limit)
    if not fit.constants:
        return fit
    errors = likelihood.errors(best.point, best.held, event_ids)
    for name in fit.constants.keys() & free.keys() if is_joint else ():
        if model.floating[name].cusps_below is None:
            errors[name] = fit.error_of(name)
    return replace(fit, errors={name: errors[name] for name in fit.constants})
