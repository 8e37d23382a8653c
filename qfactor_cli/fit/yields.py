"""The best yields for given shapes, by Newton's method within their limits.

Without negative weights the NLL is convex in the yields, so this finds the global optimum.
"""

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.functions import log
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.scratch import small_matrix, small_vector
from qfactor_cli.compiled.vectors import (
    LANES,
    fma,
    load,
    minimum,
    smallest,
    spread,
    store,
    total,
    where,
)
from qfactor_cli.fit.likelihood import Points, WeightSums, derivative, outer_product, update_scores
from qfactor_cli.fit.linear import bounded_step

MAX_ITERATIONS = 200
# On twice the expected gain in NLL. The step that meets it is still taken, which squares the error.
TOLERANCE = 1e-6
# While no density falls by more than this share, r − log(1 + r) < r² for each relative change r,
# so a Newton step is sure to lower the NLL and no logarithm need be taken.
MAX_FALL = 0.6
# Under a negative weight the NLL has no lower bound as the density goes to zero. A fit is taken to
# be falling into that pole once weight × score, at most 1 at an ordinary optimum, passes this.
POLE = 10.0


@inlined
def _relative_changes(points: Points, step: Floats) -> float:
    """Put in `densities` the relative change that the step makes in each. Returns the lowest."""
    lowest = spread(0.0)
    for j in range(0, points.weights.size, LANES):
        change = spread(0.0)
        for a in range(points.terms.shape[0]):
            change = fma(load(points.scores[a], j), step[a], change)
        change = where(load(points.weights, j) != 0.0, change, 0.0)
        store(points.densities, j, change)
        lowest = minimum(lowest, change)
    return float(smallest(lowest))


@helper
def _shorten(points: Points, step: Floats, length: float, decrement: float) -> float:
    """Halve a step until it lowers the NLL, which negative weights leave in doubt."""
    for _ in range(20):
        logs = spread(0.0)
        for j in range(0, points.weights.size, LANES):
            ratio = fma(load(points.densities, j), length, 1.0)
            logs = fma(load(points.weights, j), log(ratio), logs)
        change = -total(logs)
        for a in range(points.terms.shape[0]):
            change += length * step[a]
        if change < -1e-4 * length * decrement:
            break
        length /= 2
    return length


@helper
def _near_pole(points: Points) -> bool:
    lowest = spread(0.0)
    for a in range(points.terms.shape[0]):
        for j in range(0, points.weights.size, LANES):
            lowest = minimum(lowest, load(points.weights, j) * load(points.scores[a], j))
    return bool(smallest(lowest) < -POLE)


@helper
def fit_yields(points: Points, sums: WeightSums, yields: Floats) -> bool:
    """Move positive `yields` to the optimum. Returns whether that worked."""
    n = points.terms.shape[0]
    hessian, gradient, step = small_matrix(), small_vector(), small_vector()
    lower, upper = small_vector(), small_vector()
    for _ in range(MAX_ITERATIONS):
        update_scores(points, yields)
        if sums.has_negative and _near_pole(points):
            return False
        for a in range(n):
            gradient[a], lower[a], upper[a] = derivative(points, a), -yields[a], np.inf
        decrement = -1.0
        for attempt in range(2):
            outer_product(points, n, attempt > 0, hessian)
            for a in range(n):
                # Keeps the step finite for terms that are alike, or that no point has any of.
                hessian[a, a] += 1e-10 * abs(hessian[a, a]) + 1e-10 / sums.absolute
            decrement = bounded_step(hessian, gradient, lower, upper, n, step)
            if decrement >= 0:
                break
        if decrement < 0:
            return False
        converged = decrement < TOLERANCE * sums.unit
        length = MAX_FALL / max(-_relative_changes(points, step), MAX_FALL)
        if sums.has_negative and not converged:
            length = _shorten(points, step, length, decrement)
        for a in range(n):
            yields[a] += length * step[a]
        if converged and length == 1:
            return True
    return False


@inlined
def blend(yields: Floats, n: int, sums: WeightSums, share: float) -> None:
    """Mix a share of equal yields into these, so that no density is zero at the start of a fit."""
    for a in range(n):
        yields[a] = (1 - share) * yields[a] + share * abs(sums.net) / n
