"""Errors from the full covariance of a fit.

A parameter at its limit stays in the Hessian: the data allow other values, so fixing it would
make σ_Q collapse.
"""

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.scratch import small_matrix, small_vector
from qfactor_cli.compiled.vectors import LANES, fma, load, spread, total
from qfactor_cli.local_fit.floating import (
    Shapes,
    Stage,
    is_determined,
    update_shape_scores,
    update_terms,
)
from qfactor_cli.local_fit.likelihood import (
    Points,
    derivative,
    outer_product,
    sum_weights,
    update_scores,
)
from qfactor_cli.local_fit.linear_algebra import copy, factorise, solve
from qfactor_cli.local_fit.same_event import Rows, sum_of_squares

DIFFERENCE = 1e-7
# One over the variance of a parameter known only to lie between its limits, 0 and 1.
UNIFORM_INFORMATION = 12.0


@helper
def update_all_scores(
    shapes: Shapes | None, stage: Stage, points: Points, estimates: Floats
) -> None:
    if shapes is not None:
        update_terms(shapes, estimates, stage, points)
    update_scores(points, estimates)
    if shapes is not None:
        update_shape_scores(shapes, estimates, stage, points)


@inlined
def _add_shape_rows(
    shapes: Shapes, stage: Stage, points: Points, estimates: Floats, hessian: Floats
) -> bool:
    """The Hessian's rows for the shape parameters, from differences of exact gradients. Returns
    False, as they would say nothing about the errors, unless the optimum lies inside the limits."""
    n_terms, n_free = points.terms.shape[0], points.scores.shape[0]
    gradient, moved = small_vector(), small_vector()
    for p in range(n_terms, n_free):
        if not (0 < estimates[p] < 1 and is_determined(shapes, estimates, p - n_terms)):
            return False
    for a in range(n_free):
        gradient[a] = derivative(points, a)
    for p in range(n_terms, n_free):
        copy(estimates, moved, n_free)
        moved[p] += DIFFERENCE if estimates[p] < 0.5 else -DIFFERENCE
        update_all_scores(shapes, stage, points, moved)
        for a in range(p + 1):
            hessian[p, a] = (derivative(points, a) - gradient[a]) / (moved[p] - estimates[p])
    return True


@helper
def factorise_hessian(
    shapes: Shapes | None, stage: Stage, points: Points, estimates: Floats, factors: Floats
) -> bool:
    """From scores that are up to date. Where the Hessian is of no use, the outer product of the
    scores, which estimates the same matrix, stands in for it."""
    n_terms, n_free = points.terms.shape[0], points.scores.shape[0]
    hessian, sums = small_matrix(), sum_weights(points)
    for attempt in range(2):
        outer_product(points, n_free, attempt > 0, hessian)
        if attempt:
            for a in range(n_free):
                for b in range(a + 1):
                    hessian[a, b] *= sums.net / sums.absolute
                hessian[a, a] *= 1 + 1e-10
                hessian[a, a] += 0.0 if a < n_terms else UNIFORM_INFORMATION * sums.unit
        elif shapes is not None and not _add_shape_rows(shapes, stage, points, estimates, hessian):
            continue
        # No yield is less certain than ten times the whole sample, even if no point has its term.
        for a in range(n_terms):
            hessian[a, a] += sums.unit / (10 * sums.absolute) ** 2
        if factorise(hessian, n_free, 0, factors):
            return True
    return False


@helper
def propagate(
    points: Points, rows: Rows | None, factors: Floats, gradient: Floats, weighted: bool
) -> float:
    """The error of a quantity with this gradient: √(g H⁻¹ g), or for weighted events the sandwich
    √(g H⁻¹ (Σ w² s sᵀ) H⁻¹ g). With `rows`, those of one event are summed before squaring."""
    n_free = points.scores.shape[0]
    response, variance = small_vector(), 0.0
    copy(gradient, response, n_free)
    solve(factors, n_free, response)
    if rows is not None:
        return float(np.sqrt(sum_of_squares(rows, points.weights, points.scores, response)))
    if not weighted:
        for a in range(n_free):
            variance += gradient[a] * response[a]
        return float(np.sqrt(max(variance, 0.0)))
    squares = spread(0.0)
    for j in range(0, points.weights.size, LANES):
        influence = spread(0.0)
        for a in range(n_free):
            influence = fma(load(points.scores[a], j), response[a], influence)
        squares = fma(load(points.variances, j) * influence, influence, squares)
    return float(np.sqrt(total(squares)))


@helper
def respond(points: Points, estimates: Floats, gradient: Floats, response: Floats) -> None:
    """H⁻¹ g, over the estimates that are not at a limit. An event of weight w and score s moves
    the quantity with the gradient g by w s · H⁻¹ g."""
    n_terms, n_free = points.terms.shape[0], points.scores.shape[0]
    hessian, factors, sums, held = small_matrix(), small_matrix(), sum_weights(points), 0
    for a in range(n_free):
        held |= int(estimates[a] == 0 or (a >= n_terms and estimates[a] == 1)) << a
        response[a] = 0.0
    for attempt in range(2):
        outer_product(points, n_free, attempt > 0, hessian)
        for a in range(n_free):
            hessian[a, a] += 1e-9 * abs(hessian[a, a]) + 1e-10 / sums.absolute
            hessian[a, a] += 0.0 if a < n_terms else UNIFORM_INFORMATION * sums.unit
        if factorise(hessian, n_free, held, factors):
            copy(gradient, response, n_free)
            solve(factors, n_free, response)
            return
