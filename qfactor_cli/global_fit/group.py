"""The fit of one whole group: first with constants, then with whatever varies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.global_fit.constants import GlobalLikelihood
from qfactor_cli.global_fit.curves import Curves, constant_curves
from qfactor_cli.global_fit.descent import solve
from qfactor_cli.global_fit.flexibility import FIRST_EVENTS, fit_curves
from qfactor_cli.global_fit.rows import GroupEvents, sum_by_event
from qfactor_cli.global_fit.search import find_constants
from qfactor_cli.global_fit.variables import Variable, make_basis
from qfactor_cli.local_fit.errors import UNIFORM_INFORMATION
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Parameter


@dataclass(frozen=True)
class GroupFit:
    """The shapes and the shares of every event in a group."""

    rows: GroupEvents
    event_ids: Integers
    curves: Curves
    source: Curves
    """The fit that gave the parameters: `curves`, unless it left them as constants had them."""
    variables: Sequence[Variable]
    errors: dict[str, float]
    """Of the global parameters."""
    undetermined: list[str]
    """The parameters that stay at their starts, since their component may not be there."""
    at_limit: dict[str, str]
    """Those that, as constants, a limit clearly holds back, with `min` or `max`."""

    @cached_property
    def constants(self) -> dict[str, float]:
        """The global parameters."""
        found = self.curves.model.held | self.curves.at(self.rows.take(slice(1))).quantities
        return {
            n: float(found[n]) for n, p in self.curves.model.floating.items() if p.fit == "global"
        }

    def varying(self, name: str) -> list[str]:
        """The variables with which the data have made a parameter vary."""
        found = {v for b in self.curves.blocks_of(name) for v in self.curves.blocks[b].variables}
        return [self.variables[v].name for v in sorted(found)]

    @cached_property
    def covariance(self) -> Floats:
        """Of the coefficients of `source`."""
        hessian = self.source.likelihood(self.rows, True).hessian + np.diag(self._prior)
        return solve(hessian, np.eye(len(hessian)))

    @cached_property
    def _prior(self) -> Floats:
        """The information on each coefficient that does not come from the events."""
        is_bounded = np.isfinite(self.source.box().upper)
        return self.source.joined("precisions") + UNIFORM_INFORMATION * is_bounded

    def error_of(self, name: str) -> float:
        """That of a global parameter. Where the events say nothing, its limits alone bound it."""
        place = np.array([self.source.slices[next(self.source.blocks_of(name))].start])
        pulls = np.hstack(list(self.rows.map(lambda some, _: self.pulls(some, place))))
        variance = np.sum(sum_by_event(pulls, self.event_ids) ** 2)
        variance += self.covariance[place[0]] ** 2 @ self._prior
        return float(
            np.sqrt(variance) * self.source.model.floating[name].rate_at(self.constants[name])
        )

    def pulls(self, rows: GroupEvents, coefficients: Integers) -> Floats:
        """[coefficient, event]: how far each of these events moves each, C × weight × score."""
        _, scores, designs = self.source.scores(rows, self._net)
        return self.covariance[coefficients] @ self.source.spread(scores * rows.weights, designs)

    @cached_property
    def _net(self) -> float:
        return float(self.rows.weights.sum())


def variables_of(p: Parameter, variables: Sequence[Variable], coordinates: int) -> tuple[int, ...]:
    """Those with which the fit of the whole sample lets a parameter vary. It takes a local one as
    smooth, unless that is an endpoint. The coordinates are the first of the `variables`."""
    if p.fit == "global" or (p.fit == "local" and p.cusps_below is not None):
        return ()
    names = [variable.name for variable in variables]
    return tuple(sorted(map(names.index, p.varies_with))) or tuple(range(coordinates))


def fit_group(
    model: Model,
    rows: GroupEvents,
    event_ids: Integers,
    variables: Sequence[Variable],
    coordinates: int,
) -> GroupFit | None:
    """None if a fit does not converge."""
    whole = GlobalLikelihood(model, rows)
    if (found := find_constants(whole)) is None:
        return None
    values, shares = whole.values(found.point), found.point[: model.n_terms]
    undetermined = [name for a, name in enumerate(whole.names, model.n_terms) if a in found.held]
    free = {
        name: variables_of(p, variables, coordinates)
        for name, p in model.floating.items()
        if name not in undetermined
    }
    bases = [make_basis(*pair) for pair in zip(variables, rows.levels, strict=True)]
    plain = constant_curves(model, bases, shares, values, free, whole.net)
    is_joint = any(free.values()) or bool(free and rows.columns)
    if is_joint:
        # The shares must vary too, or the shapes would absorb their variation.
        if (curves := fit_curves(plain, rows)) is None:
            return None
    else:
        # Here the shares only make sQ more precise, so a part of the events will do.
        flat = constant_curves(model, bases, shares, values, {}, whole.net)
        curves = fit_curves(flat, rows.thinned(FIRST_EVENTS)) or flat
    fit = GroupFit(
        rows,
        event_ids,
        curves,
        curves if is_joint else plain,
        variables,
        {},
        undetermined,
        found.at_limit,
    )
    if not fit.constants:
        return fit
    errors = whole.errors(found.point, found.held, event_ids)
    for name in fit.constants.keys() & free.keys() if is_joint else ():
        if model.floating[name].cusps_below is None:
            errors[name] = fit.error_of(name)
    return replace(fit, errors={name: errors[name] for name in fit.constants})
