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
    ShapeCache,
    Shapes,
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
from qfactor_cli.local_fit.same_event import Repeats, sum_of_squares

DIFFERENCE = 1e-7
# One over the variance of a parameter known only to lie between its limits, 0 and 1.
UNIFORM_INFORMATION = 12.0


@helper
def update_all_scores(
    shapes: Shapes | None, cache: ShapeCache, points: Points, estimates: Floats
) -> None:
    """Recompute each point's density, and its ∂log(density) by every yield and shape parameter."""
    if shapes is not None:
        update_terms(shapes, estimates, cache, points)
    update_scores(points, estimates)
    if shapes is not None:
        update_shape_scores(shapes, estimates, cache, points)


@inlined
def _add_shape_rows(
    shapes: Shapes, cache: ShapeCache, points: Points, estimates: Floats, hessian: Floats
) -> bool:
    """Fill in the Hessian's rows for the shape parameters, from differences of exact gradients.
    Return False instead if a parameter is at a limit or undetermined."""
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
        update_all_scores(shapes, cache, points, moved)
        for a in range(p + 1):
            hessian[p, a] = (derivative(points, a) - gradient[a]) / (moved[p] - estimates[p])
    return True


@helper
def factorise_hessian(
    shapes: Shapes | None, cache: ShapeCache, points: Points, estimates: Floats, factors: Floats
) -> bool:
    """Put the L D Lᵀ factors of the NLL's Hessian in `factors`, and tell whether that worked. The
    scores must be up to date. Their outer product stands in for a Hessian that is unusable."""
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
        elif shapes is not None and not _add_shape_rows(shapes, cache, points, estimates, hessian):
            continue
        # No yield is less certain than ten times the whole sample, even if no point has its term.
        for a in range(n_terms):
            hessian[a, a] += sums.unit / (10 * sums.absolute) ** 2
        if factorise(hessian, n_free, 0, factors):
            return True
    return False


@helper
def propagate(
    points: Points, repeats: Repeats | None, factors: Floats, gradient: Floats, weighted: bool
) -> float:
    """Return the error of a quantity with the `gradient` g, given the `factors` of the Hessian H.
    It is √(g H⁻¹ g), or if `weighted` √(g H⁻¹ (Σ w² s sᵀ) H⁻¹ g) for weights w and scores s. With
    `repeats`, the rows of one event are summed before squaring."""
    n_free = points.scores.shape[0]
    response, variance = small_vector(), 0.0
    copy(gradient, response, n_free)
    solve(factors, n_free, response)
    if repeats is not None:
        return float(np.sqrt(sum_of_squares(repeats, points.weights, points.scores, response)))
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
def solve_hessian(points: Points, estimates: Floats, gradient: Floats, response: Floats) -> None:
    """Put H⁻¹ g in `response`, for the NLL's Hessian H and a quantity's `gradient` g. Estimates at
    a limit stay fixed. An event of weight w and score s moves the quantity by w s · H⁻¹ g."""
    n_terms, n_free = points.terms.shape[0], points.scores.shape[0]
    hessian, factors, sums, fixed = small_matrix(), small_matrix(), sum_weights(points), 0
    for a in range(n_free):
        fixed |= int(estimates[a] == 0 or (a >= n_terms and estimates[a] == 1)) << a
        response[a] = 0.0
    for attempt in range(2):
        outer_product(points, n_free, attempt > 0, hessian)
        for a in range(n_free):
            hessian[a, a] += 1e-9 * abs(hessian[a, a]) + 1e-10 / sums.absolute
            hessian[a, a] += 0.0 if a < n_terms else UNIFORM_INFORMATION * sums.unit
        if factorise(hessian, n_free, fixed, factors):
            copy(gradient, response, n_free)
            solve(factors, n_free, response)
            return
