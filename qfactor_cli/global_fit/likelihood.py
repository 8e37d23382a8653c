"""The density of a mixture of the model's terms, and its likelihood with constant parameters."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.global_fit.minimiser import Box, State, minimise, solve
from qfactor_cli.global_fit.rows import GroupEvents, sum_by_event
from qfactor_cli.local_fit.errors import UNIFORM_INFORMATION
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Quantities

# This fraction of a flat density keeps an event that no shape reaches from deciding the fit.
FLOOR = 1e-9
MAX_STEP = 0.25
# Distances from the optimum that are tried beside a cusp, as fractions of the way to a limit.
CUSP_STEPS = 0.5 ** np.arange(0, 20, 0.5)


class Mixture(NamedTuple):
    """The density Σ_a fraction_a f_a at some events, where f_a are the model's terms."""

    density: Floats
    terms: Floats
    """[term, event]: f_a / density."""
    scores: Floats
    """[parameter, event]: ∂log(density)/∂parameter."""


def density_floor(model: Model, weights: Floats, total_weight: float | Floats) -> Any:
    """Return the flat density that is added to the model's at each event. Under a negative weight
    the NLL would fall without bound as the density goes to 0, so the floor grows by that weight."""
    volume = math.prod(high - low for low, high in model.ranges)
    return FLOOR / volume - np.minimum(weights, 0) * (1 / (total_weight * volume))


def mix(
    model: Model,
    rows: GroupEvents,
    fractions: Floats,
    quantities: Quantities,
    names: Sequence[str],
    total_weight: float,
) -> Mixture:
    """Return the density at `rows`, with its scores for the parameters in `names`. `fractions` is
    [term, 1 or event], and `total_weight` is Σw over all the events of the fit."""
    given = {**rows.columns, **quantities}
    term_list, derivatives = model.terms_and_derivatives(rows.reference, given, names)
    terms, scores = np.array(term_list), np.zeros((len(names), rows.size))
    density = (fractions * terms).sum(axis=0)
    density += density_floor(model, rows.weights, total_weight)
    for term, name, values in derivatives:
        scores[names.index(name)] += fractions[term] * values
    inverse = 1 / density
    terms *= inverse
    scores *= inverse
    return Mixture(density, terms, scores)


def information(scores: Floats, weights: Floats) -> Floats:
    """Return the Fisher information Σ w s sᵀ of the `scores` s, which are [parameter, event].
    To stay positive it is summed with |w|, then scaled back to Σw."""
    sizes = np.abs(weights)
    scaled = scores * np.sqrt(sizes)
    rescaling = max(weights.sum(), 0.1 * sizes.sum()) / (sizes.sum() or 1)
    return np.asarray(scaled @ scaled.T * rescaling)


class Informative(NamedTuple):
    """Some events that stand for more of them in a sum of products of scores."""

    rows: GroupEvents
    scores: Floats
    weights: Floats
    """Each event's weight, divided by its chance of being chosen."""


def informative_events(rows: GroupEvents, scores: Floats, fraction: float) -> Informative:
    """Choose about this `fraction` of the events, favouring those with large `scores`. So a rare
    signal or a far tail is represented as well as the bulk is."""
    if fraction >= 1:
        return Informative(rows, scores, rows.weights)
    squares = scores**2 * np.abs(rows.weights)
    shares = 1 / (squares.sum(axis=1) + 1e-300) @ squares / len(scores)
    chances = np.fmin(fraction * (0.25 + 0.75 * rows.size * shares), 1)
    chosen = np.flatnonzero(np.diff(np.ceil(np.cumsum(chances) - 0.5), prepend=0))
    if not chosen.size:
        return Informative(rows, scores, rows.weights)
    some = rows.take(chosen)
    return Informative(some, scores[:, chosen], some.weights / chances[chosen])


class GlobalLikelihood:
    """The extended likelihood of some events, with one value of each parameter for all of them.

        NLL = Σ w × Σ_a fraction_a − Σ w log(Σ_a fraction_a f_a) + the constraints

    A `point` holds the terms' fractions, then each floating parameter, scaled to run from 0 to 1
    between its limits. `held` lists the indices in it that are not fitted.
    """

    def __init__(self, model: Model, rows: GroupEvents) -> None:
        self.model, self.rows = model, rows
        self.total_weight = float(rows.weights.sum())
        self.parameters, self.names = list(model.floating.values()), list(model.floating)
        units = [p.unit_of(p.start) for p in self.parameters]
        self.start = np.append(np.full(model.n_terms, 1 / model.n_terms), units)
        self._is_fraction = np.arange(self.start.size) < model.n_terms
        constraints = [(0.0, 0.0)] * model.n_terms + [p.unit_constraint for p in self.parameters]
        self._centres, self._precisions = np.transpose(constraints)

    def values(self, point: Floats) -> dict[str, float]:
        """Return each parameter's value at this point, in the config's units."""
        return {
            p.name: float(p.value_at(point[a])) if point[a] != self.start[a] else p.start
            for a, p in enumerate(self.parameters, self.model.n_terms)
        }

    def _scores(self, rows: GroupEvents, point: Floats) -> tuple[Floats, Floats]:
        """Return the density at `rows`, and ∂log(density)/∂point as [index in point, event]."""
        values, fractions = self.values(point), point[: self.model.n_terms, None]
        mixture = mix(self.model, rows, fractions, values, self.names, self.total_weight)
        jacobian = np.array([p.rate_at(values[p.name]) for p in self.parameters])
        return mixture.density, np.vstack([mixture.terms, mixture.scores * jacobian[:, None]])

    def evaluate(self, point: Floats, with_hessian: bool) -> State:
        """Return the NLL and its gradient, with the Fisher information as an estimated Hessian."""

        def sums(rows: GroupEvents) -> list[Floats]:
            density, scores = self._scores(rows, point)
            hessian = information(scores, rows.weights) if with_hessian else np.empty(0)
            return [rows.weights @ np.log(density), scores @ rows.weights, hessian]

        log_likelihood, score, hessian = self.rows.sum(sums)
        nll = self.total_weight * point[self._is_fraction].sum() - log_likelihood
        state = State(point, float(nll), self.total_weight * self._is_fraction - score, hessian)
        return state.with_prior(self._centres, self._precisions)

    def profile(self, point: Floats) -> tuple[float, Floats]:
        """Fit the fractions alone, roughly, and return the NLL and the point that this reaches."""
        rows, n_terms = self.rows, self.model.n_terms
        given = rows.columns | self.values(point)
        terms = np.array(self.model.terms_and_derivatives(rows.reference, given, ())[0])
        floor = density_floor(self.model, rows.weights, self.total_weight)
        fractions = point[:n_terms] + 0.02
        for _ in range(12):
            # Expectation maximisation: each term takes its fraction of each event.
            yields = fractions * (terms @ (rows.weights / (fractions @ terms + floor)))
            fractions = np.maximum(yields / self.total_weight, 1e-9)
        nll = self.total_weight * fractions.sum() - rows.weights @ np.log(fractions @ terms + floor)
        nll += 0.5 * self._precisions @ (point - self._centres) ** 2
        return float(nll), np.append(fractions, point[n_terms:])

    def minimise(self, point: Floats, held: Collection[int], tolerance: float) -> State | None:
        """Return the minimum of the NLL nearest to `point`, or None if it is not reached."""
        max_step = np.where(self._is_fraction, 1.0, MAX_STEP)
        max_step[list(held)] = 0
        box = Box(np.zeros(point.size), np.where(self._is_fraction, np.inf, 1.0), max_step)
        return minimise(self.evaluate, self.evaluate(point, True), box, tolerance)

    def _hessian(self, best: State, held: Collection[int]) -> Floats | None:
        """Return the Hessian at a minimum, by finite differences of the gradient. Return None if
        it is not positive, or if a parameter is held, is at a limit or has cusps."""
        point, is_fraction = best.point, self._is_fraction
        has_cusps = any(p.cusps_below is not None for p in self.parameters)
        if held or has_cusps or not ((point > 0) & (point < 1) | is_fraction).all():
            return None
        hessian = np.empty_like(best.hessian)
        for a in range(point.size):
            room = abs(1 - point[a]) + is_fraction[a]
            step = min(1e-3 / np.sqrt(best.hessian[a, a] + 1e-300), 1e-4, room)
            moved = self.evaluate(point + step * (np.arange(point.size) == a), False)
            hessian[a] = (moved.gradient - best.gradient) / step
        hessian = (hessian + hessian.T) / 2
        if not ((scale := np.sqrt(np.abs(np.diag(hessian)))) > 1e-6).all():
            return None
        return hessian if np.linalg.eigvalsh(hessian / np.outer(scale, scale))[0] > -1e-6 else None

    def errors(self, point: Floats, held: Collection[int], event_ids: Integers) -> dict[str, float]:
        """Return each parameter's error at the minimum `point`. It comes from the Hessian or, with
        weights or rows that share an event, from the sandwich estimator. Where there is no sound
        Hessian, the Fisher information stands in, and held parameters still count as free."""
        n_terms, best = self.model.n_terms, self.evaluate(point, True)
        hessian = self._hessian(best, held)
        fallback = best.hessian + np.diag(UNIFORM_INFORMATION * ~self._is_fraction)
        inverse = solve(fallback if hessian is None else hessian, np.eye(point.size))[n_terms:]
        variances = np.diag(inverse[:, n_terms:])
        if event_ids.size or np.ptp(self.rows.weights):
            influences = self.rows.map(lambda r, _: inverse @ self._scores(r, point)[1] * r.weights)
            sandwich = (sum_by_event(np.hstack(list(influences)), event_ids) ** 2).sum(axis=1)
            variances = np.maximum(sandwich, variances) if hessian is None else sandwich
        errors, values = {}, self.values(point)
        for a, p in enumerate(self.parameters, n_terms):
            error = np.sqrt(abs(variances[a - n_terms]))
            if p.cusps_below is not None:
                # The curvature beside a cusp can be arbitrarily large.
                error = max(error, self._half_interval(best, a))
            errors[p.name] = float(error * p.rate_at(values[p.name]))
        return errors

    def _half_interval(self, best: State, index: int) -> float:
        """Return half the span in which one parameter, moved alone, raises the NLL by under ½."""
        span, moved = 0.0, best.point.copy()
        for limit in (0.0, 1.0):
            for step in CUSP_STEPS * (limit - best.point[index]):
                moved[index] = best.point[index] + step
                if self.evaluate(moved, False).value < best.value + 0.5:
                    span += abs(step)
                    break
        return span / 2
