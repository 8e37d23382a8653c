"""A quasi-Newton minimiser with limits on the parameters, for the global fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats

MAX_ITERATIONS = 300
MAX_BFGS_UPDATES = 10


class State(NamedTuple):
    """The NLL's value and derivatives at one point."""

    point: Floats
    value: float
    gradient: Floats
    hessian: Floats
    """An estimate that is never indefinite. Empty unless it was asked for."""

    def with_prior(self, centres: Floats, precisions: Floats) -> "State":
        """Add a Gaussian prior with these means, and these inverse variances, to the NLL."""
        offsets = self.point - centres
        hessian = self.hessian + np.diag(precisions) if self.hessian.size else self.hessian
        value = self.value + 0.5 * float(precisions @ offsets**2)
        return State(self.point, value, self.gradient + precisions * offsets, hessian)


class Box(NamedTuple):
    """The limits of each parameter, and the most that one step may change it."""

    lower: Floats
    upper: Floats
    max_step: Floats


def solve(matrix: Floats, vector: Floats) -> Floats:
    """Return matrix⁻¹ × vector, for a matrix that is positive but may be nearly singular."""
    ridge = np.diag(1e-10 * np.abs(np.diag(matrix)) + 1e-12)
    return np.asarray(np.linalg.solve(matrix + ridge, vector))


def _newton_step(state: State, box: Box) -> Floats:
    """Return the Newton step from `state`, holding each parameter as it meets a limit."""
    lower = np.maximum(box.lower - state.point, -box.max_step)
    upper = np.minimum(box.upper - state.point, box.max_step)
    step, free = np.zeros(lower.size), np.where(state.gradient > 0, lower, upper) != 0
    while free.any():
        newton = np.zeros(step.size)
        gradient = (state.gradient + state.hessian @ step)[free]
        newton[free] = -solve(state.hessian[np.ix_(free, free)], gradient)
        ends = np.where(newton < 0, lower, upper)
        room = np.divide(ends - step, newton, out=np.full(step.size, np.inf), where=newton != 0)
        if room[blocked := room.argmin()] >= 1:
            return step + newton
        step += room[blocked] * newton
        step[blocked], free[blocked] = ends[blocked], False
    return step


def _bfgs_update(before: State, after: State) -> Floats:
    """Return the Hessian after the BFGS update for one step, with Powell's damping."""
    step, change = after.point - before.point, after.gradient - before.gradient
    expected = before.hessian @ step
    assumed, seen = step @ expected, step @ change
    if not assumed > 0:
        return before.hessian
    trust = 1.0 if seen >= 0.2 * assumed else 0.8 * assumed / (assumed - seen)
    change = trust * change + (1 - trust) * expected
    gained = np.outer(change, change) / (step @ change)
    return np.asarray(before.hessian + gained - np.outer(expected, expected) / assumed)


def minimise(
    evaluate: Callable[[Floats, bool], State],
    state: State,
    box: Box,
    tolerance: float,
    ceiling: float = np.inf,
) -> State | None:
    """Return the minimum nearest to `state`, or None if it is not reached. `evaluate` takes a point
    and whether the Hessian is wanted. `tolerance` bounds twice the NLL that is left to gain. The
    search is given up once the minimum seems to lie above `ceiling`."""
    tolerance, n_updates = max(tolerance, 1e-12 * abs(state.value)), 0
    for _ in range(MAX_ITERATIONS):
        if not np.isfinite(state.value + state.hessian.sum()):
            return None
        step = _newton_step(state, box)
        decrement = -float(state.gradient @ step)
        if state.value - decrement > ceiling:
            return None
        if decrement < tolerance:
            return state
        while decrement >= tolerance:
            point = np.clip(state.point + step, box.lower, box.upper)
            trial = evaluate(point, n_updates >= MAX_BFGS_UPDATES)
            if trial.value < state.value - 1e-4 * decrement:
                break
            shrink = 0.5 * decrement / (trial.value - state.value + decrement)
            shrink = min(shrink, 0.5) if shrink > 0.1 else 0.1
            step, decrement = step * shrink, decrement * shrink
        else:
            if not n_updates:
                # Nothing is left to gain downhill, although the gradient is not 0: this is a cusp.
                return state
            state, n_updates = evaluate(state.point, True), 0
            continue
        n_updates = 0 if trial.hessian.size else n_updates + 1
        state = trial._replace(hessian=_bfgs_update(state, trial)) if n_updates else trial
    return None
