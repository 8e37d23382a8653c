"""The fit with one value of each parameter and of each term's share for the whole sample."""

from collections.abc import Collection

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.global_fit.density import floor_of, information, mix
from qfactor_cli.global_fit.descent import Box, State, descend, solve
from qfactor_cli.global_fit.rows import GroupEvents, sum_by_event
from qfactor_cli.local_fit.errors import UNIFORM_INFORMATION
from qfactor_cli.model.model import Model

MAX_STEP = 0.25
# Distances from the optimum that are tried beside a cusp, as shares of the way to a limit.
STEPS = 0.5 ** np.arange(0, 20, 0.5)


class GlobalLikelihood:
    """The extended likelihood of some rows.

        NLL = Σ w × Σ_a share_a − Σ w log(Σ_a share_a f_a)

    A point is the shares, then each floating parameter between 0 and 1.
    """

    def __init__(self, model: Model, rows: GroupEvents) -> None:
        self.model, self.rows, self.net = model, rows, float(rows.weights.sum())
        self.parameters, self.names = list(model.floating.values()), list(model.floating)
        units = [p.unit_of(p.start) for p in self.parameters]
        self.start = np.append(np.full(model.n_terms, 1 / model.n_terms), units)

    def values(self, point: Floats) -> dict[str, float]:
        pairs = zip(
            self.parameters, *(x[self.model.n_terms :] for x in (point, self.start)), strict=True
        )
        return {p.name: float(p.value_at(u)) if u != start else p.start for p, u, start in pairs}

    def _scores(self, rows: GroupEvents, point: Floats) -> tuple[Floats, Floats]:
        values, shares = self.values(point), point[: self.model.n_terms, None]
        found = mix(self.model, rows, shares, values, self.names, self.net)
        rates = np.array([p.rate_at(values[p.name]) for p in self.parameters])
        return found.density, np.vstack([found.terms, found.scores * rates[:, None]])

    def evaluate(self, point: Floats, with_hessian: bool) -> State:
        def sums(rows: GroupEvents) -> list[Floats]:
            density, scores = self._scores(rows, point)
            hessian = information(scores, rows.weights) if with_hessian else np.empty(0)
            return [rows.weights @ np.log(density), scores @ rows.weights, hessian]

        logs, pulls, hessian = self.rows.sum(sums)
        is_share = np.arange(point.size) < self.model.n_terms
        value = self.net * point[is_share].sum() - logs
        return State(point, float(value), self.net * is_share - pulls, hessian)

    def profile(self, point: Floats) -> tuple[float, Floats]:
        """The NLL and the point after a rough fit of the shares alone."""
        rows, n_terms = self.rows, self.model.n_terms
        given = rows.columns | self.values(point)
        terms = np.array(self.model.terms_and_derivatives(rows.reference, given, ())[0])
        floor, shares = floor_of(self.model, rows.weights, self.net), point[:n_terms] + 0.02
        for _ in range(12):
            # Expectation maximisation: each term takes its share of each event.
            taken = shares * (terms @ (rows.weights / (shares @ terms + floor)))
            shares = np.maximum(taken / self.net, 1e-9)
        value = self.net * shares.sum() - rows.weights @ np.log(shares @ terms + floor)
        return float(value), np.append(shares, point[n_terms:])

    def descend(self, point: Floats, held: Collection[int], tolerance: float) -> State | None:
        is_share = np.arange(point.size) < self.model.n_terms
        stride = np.where(is_share, 1.0, MAX_STEP)
        stride[list(held)] = 0
        box = Box(np.zeros(point.size), np.where(is_share, np.inf, 1.0), stride)
        return descend(self.evaluate, self.evaluate(point, True), box, tolerance)

    def errors(self, point: Floats, held: Collection[int], event_ids: Integers) -> dict[str, float]:
        """From the Hessian; with weights or shared events, from the sandwich. A parameter that is
        held or at a limit stays in, with the outer product of the scores for a Hessian."""
        n_terms, state = self.model.n_terms, self.evaluate(point, True)
        hessian, is_share = state.hessian.copy(), np.arange(point.size) < n_terms
        has_cusps = any(p.cusps_below is not None for p in self.parameters)
        is_plain = not (held or has_cusps) and ((point > 0) & (point < 1) | is_share).all()
        for a in range(point.size) if is_plain else ():
            step = min(
                1e-3 / np.sqrt(state.hessian[a, a] + 1e-300), 1e-4, abs(1 - point[a]) + is_share[a]
            )
            moved = self.evaluate(point + step * (np.arange(point.size) == a), False)
            hessian[a] = (moved.gradient - state.gradient) / step
        hessian = (hessian + hessian.T) / 2
        scale = np.sqrt(np.abs(np.diag(hessian)))
        is_plain = is_plain and (scale > 1e-6).all()
        if not (is_plain and np.linalg.eigvalsh(hessian / np.outer(scale, scale))[0] > -1e-6):
            is_plain, hessian = False, state.hessian + np.diag(UNIFORM_INFORMATION * ~is_share)
        inverse = solve(hessian, np.eye(point.size))[n_terms:]
        variances = np.diag(inverse[:, n_terms:])
        if event_ids.size or np.ptp(self.rows.weights):
            moves = self.rows.map(lambda r, _: inverse @ self._scores(r, point)[1] * r.weights)
            sandwich = (sum_by_event(np.hstack(list(moves)), event_ids) ** 2).sum(axis=1)
            variances = sandwich if is_plain else np.maximum(sandwich, variances)
        errors, values = {}, self.values(point)
        for a, p in enumerate(self.parameters, n_terms):
            error = np.sqrt(abs(variances[a - n_terms]))
            if p.cusps_below is not None:
                # The curvature beside a cusp can be as large as it likes.
                error = max(error, self._half_interval(state, a))
            errors[p.name] = float(error * p.rate_at(values[p.name]))
        return errors

    def _half_interval(self, best: State, a: int) -> float:
        """Half the span in which one parameter, moved alone, raises the NLL by less than ½."""
        span, moved = 0.0, best.point.copy()
        for limit in (0.0, 1.0):
            for step in STEPS * (limit - best.point[a]):
                moved[a] = best.point[a] + step
                if self.evaluate(moved, False).value < best.value + 0.5:
                    span += abs(step)
                    break
        return span / 2
