"""A quasi-Newton descent within limits, for the fits of the whole sample."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats

MAX_ITERATIONS, FRESH_EVERY = 300, 10


class State(NamedTuple):
    """The NLL at one point."""

    point: Floats
    value: float
    gradient: Floats
    hessian: Floats
    """An estimate that is never indefinite. Empty unless it was asked for."""


class Box(NamedTuple):
    """Where a descent may go, and how far in one step."""

    lower: Floats
    upper: Floats
    stride: Floats


Evaluate = Callable[[Floats, bool], State]
"""Given a point, and whether the Hessian is wanted."""


def solve(matrix: Floats, vector: Floats) -> Floats:
    """For a matrix that is positive, but may be nearly singular."""
    ridge = np.diag(1e-10 * np.abs(np.diag(matrix)) + 1e-12)
    return np.asarray(np.linalg.solve(matrix + ridge, vector))


def _step(state: State, box: Box) -> Floats:
    """Towards the minimum of the parabola, holding each number as it meets a limit."""
    lower = np.maximum(box.lower - state.point, -box.stride)
    upper = np.minimum(box.upper - state.point, box.stride)
    step, free = np.zeros(lower.size), np.where(state.gradient > 0, lower, upper) != 0
    while free.any():
        move = np.zeros(step.size)
        slope = (state.gradient + state.hessian @ step)[free]
        move[free] = -solve(state.hessian[np.ix_(free, free)], slope)
        ends = np.where(move < 0, lower, upper)
        room = np.divide(ends - step, move, out=np.full(step.size, np.inf), where=move != 0)
        if room[blocked := room.argmin()] >= 1:
            return step + move
        step += room[blocked] * move
        step[blocked], free[blocked] = ends[blocked], False
    return step


def _learnt(before: State, after: State) -> Floats:
    """The BFGS update, with Powell's damping."""
    step, change = after.point - before.point, after.gradient - before.gradient
    expected = before.hessian @ step
    assumed, seen = step @ expected, step @ change
    if not assumed > 0:
        return before.hessian
    trust = 1.0 if seen >= 0.2 * assumed else 0.8 * assumed / (assumed - seen)
    change = trust * change + (1 - trust) * expected
    gained = np.outer(change, change) / (step @ change)
    return np.asarray(before.hessian + gained - np.outer(expected, expected) / assumed)


def descend(evaluate: Evaluate, state: State, box: Box, tolerance: float) -> State | None:
    """The nearest minimum, or None if it is not reached. `tolerance` is on twice the gain left."""
    tolerance, age = max(tolerance, 1e-12 * abs(state.value)), 0
    for _ in range(MAX_ITERATIONS):
        if not np.isfinite(state.value + state.hessian.sum()):
            return None
        step = _step(state, box)
        if (decrement := -float(state.gradient @ step)) < tolerance:
            return state
        while decrement >= tolerance:
            point = np.clip(state.point + step, box.lower, box.upper)
            trial = evaluate(point, age >= FRESH_EVERY)
            if trial.value < state.value - 1e-4 * decrement:
                break
            shrink = 0.5 * decrement / (trial.value - state.value + decrement)
            shrink = min(shrink, 0.5) if shrink > 0.1 else 0.1
            step, decrement = step * shrink, decrement * shrink
        else:
            if not age:
                # Nothing is left to gain downhill, although there is a slope: this is a cusp.
                return state
            state, age = evaluate(state.point, True), 0
            continue
        age = 0 if trial.hessian.size else age + 1
        state = trial._replace(hessian=_learnt(state, trial)) if age else trial
    return None
