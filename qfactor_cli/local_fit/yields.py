"""The best yields for given shapes, by Newton's method within their limits.

Without negative weights the NLL is convex in the yields, so this finds the global optimum.
"""

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled import vectors
from qfactor_cli.compiled.functions import log
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.scratch import small_matrix, small_vector, small_vectors
from qfactor_cli.compiled.vectors import LANES, fma, load, spread, store, total
from qfactor_cli.local_fit.likelihood import FLOOR, Points, WeightSums, derivative, outer_product
from qfactor_cli.local_fit.linear_algebra import bounded_step, solve

MAX_ITERATIONS = 200
# On twice the expected gain in NLL. The step that meets it is still taken, which squares the error.
TOLERANCE = 1e-6
# While no density falls by more than this fraction, r − log(1 + r) < r² for each relative change r,
# so a Newton step is sure to lower the NLL and no logarithm need be taken.
MAX_FALL = 0.6
# Under a negative weight the NLL has no lower bound as the density goes to zero. A fit is taken to
# be falling into that pole once weight × score, at most 1 at an ordinary optimum, passes this.
POLE = 10.0


@inlined
def _derivatives(
    points: Points, n: int, sums: WeightSums, yields: Floats, gradient: Floats, hessian: Floats
) -> None:
    """Compute the scores, and the NLL's gradient and Hessian by the `n` yields, in one pass."""
    scratch = small_vectors()
    scores, products = scratch[:n], scratch[n:]
    for k in range(n * (n + 1) // 2):
        store(products[k], 0, 0.0)
    for j in range(0, points.weights.size, LANES):
        density = load(points.offsets, j)
        for a in range(n):
            density = fma(load(points.terms[a], j), yields[a], density)
        inverse = 1.0 / density
        for a in range(n):
            score = load(points.terms[a], j) * inverse
            store(scores[a], 0, score)
            store(points.scores[a], j, score)
            weighted_score = load(points.weights, j) * score
            for b in range(n):
                if b <= a:
                    entry = products[a * (a + 1) // 2 + b]
                    store(entry, 0, fma(weighted_score, load(scores[b], 0), load(entry, 0)))
    # With s_a = f_a / density: ∂²NLL/∂y_a∂y_b = Σ w s_a s_b, and ∂NLL/∂y_a = 1 − Σ w s_a. Without
    # offsets Σ_b y_b s_b = 1, so the Hessian gives the gradient too.
    for a in range(n):
        for b in range(n):
            if b <= a:
                hessian[a, b] = total(load(products[a * (a + 1) // 2 + b], 0))
    for a in range(n):
        gradient[a] = 1.0
        for b in range(n):
            gradient[a] -= hessian[max(a, b), min(a, b)] * yields[b]
    for a in range(n if sums.has_offsets else 0):
        gradient[a] = derivative(points, a)


@inlined
def _relative_changes(points: Points, n: int, step: Floats) -> float:
    """Put the step's relative change of each density in `densities`, and return the lowest."""
    lowest = spread(0.0)
    for j in range(0, points.weights.size, LANES):
        change = spread(0.0)
        for a in range(n):
            change = fma(load(points.scores[a], j), step[a], change)
        change = vectors.where(load(points.weights, j) != 0.0, change, 0.0)
        store(points.densities, j, change)
        lowest = vectors.minimum(lowest, change)
    return float(vectors.smallest(lowest))


@helper
def _shorten(points: Points, step: Floats, length: float, decrement: float) -> float:
    """Halve the `length` of a step in the yields until it lowers the NLL, and return it."""
    for _ in range(20):
        logs = spread(0.0)
        for j in range(0, points.weights.size, LANES):
            ratio = fma(load(points.densities, j), length, 1.0)
            logs = fma(load(points.weights, j), log(ratio), logs)
        # ΔNLL = Σ Δy − Σ w log(1 + relative change of the density)
        change = -total(logs)
        for a in range(points.terms.shape[0]):
            change += length * step[a]
        if change < -1e-4 * length * decrement:
            break
        length /= 2
    return length


@helper
def _near_pole(points: Points) -> bool:
    """Tell whether a negative weight is driving its density to 0, where the NLL is unbounded."""
    lowest = spread(0.0)
    for a in range(points.terms.shape[0]):
        for j in range(0, points.weights.size, LANES):
            lowest = vectors.minimum(lowest, load(points.weights, j) * load(points.scores[a], j))
    return bool(vectors.smallest(lowest) < -POLE)


@helper
def _convex_hessian(points: Points, hessian: Floats) -> None:
    """Compute the yields' Hessian with absolute weights, which is never indefinite."""
    outer_product(points, points.terms.shape[0], True, hessian)


@inlined
def _newton(points: Points, n: int, sums: WeightSums, tolerance: float, yields: Floats) -> float:
    """Fit the `n` yields by Newton's method, keeping them at 0 or above, as `fit_yields` says."""
    hessian, gradient, step = small_matrix(), small_vector(), small_vector()
    lower, upper = small_vector(), small_vector()
    is_convex = True
    for _ in range(MAX_ITERATIONS):
        if is_convex:
            _derivatives(points, n, sums, yields, gradient, hessian)
            if sums.has_negative and _near_pole(points):
                return np.inf
        for a in range(n):
            lower[a], upper[a] = -yields[a], np.inf
            # Keeps the step finite for terms that are alike, or that no point has any of.
            hessian[a, a] += 1e-10 * abs(hessian[a, a]) + 1e-10 / sums.absolute
        decrement = bounded_step(hessian, gradient, lower, upper, n, step)
        is_convex = decrement >= 0
        if not is_convex:
            _convex_hessian(points, hessian)
            continue
        converged = decrement < tolerance * sums.unit
        # Without weights, the squares of the relative changes add up to at most the decrement.
        is_short = sums.is_unweighted and decrement < MAX_FALL**2
        length = 1.0 if is_short else MAX_FALL / max(-_relative_changes(points, n, step), MAX_FALL)
        if sums.has_negative and not converged:
            length = _shorten(points, step, length, decrement)
        for a in range(n):
            yields[a] += length * step[a]
        if converged and length == 1:
            return decrement / sums.unit
    return np.inf


@helper
def fit_yields(points: Points, sums: WeightSums, tolerance: float, yields: Floats) -> float:
    """Move positive `yields` to the NLL's minimum. Return twice the gain expected of the last step,
    over a typical weight. That is below `tolerance`, or infinite on failure."""
    # The usual numbers of terms get unrolled code, which keeps the sums in registers.
    n = points.terms.shape[0]
    if n == 2:
        return _newton(points, 2, sums, tolerance, yields)
    if n == 3:
        return _newton(points, 3, sums, tolerance, yields)
    if n == 4:
        return _newton(points, 4, sums, tolerance, yields)
    return _newton(points, n, sums, tolerance, yields)


@inlined
def estimate_yields(points: Points, overlaps: Floats, net: float, yields: Floats) -> None:
    """Estimate the yields of `net` events without a fit, by the sum of sWeights W⁻¹ Σ w f / Σ f.
    `overlaps` is W_ab = ∫ f_a f_b / Σ f, factorised. This saves two of Newton's five steps."""
    n, terms = overlaps.shape[0], points.terms
    for j in range(0, points.weights.size, LANES):
        density = spread(FLOOR)
        for a in range(n):
            density += load(terms[a], j)
        store(points.inverses, j, load(points.weights, j) / density)
    for a in range(n):
        shares = spread(0.0)
        for j in range(0, points.weights.size, LANES):
            shares = fma(load(terms[a], j), load(points.inverses, j), shares)
        yields[a] = total(shares)
    solve(overlaps, n, yields)
    for a in range(n):
        yields[a] = min(max(yields[a], 0.01 * net), net)


@inlined
def blend(yields: Floats, n: int, sums: WeightSums, fraction: float) -> None:
    """Mix a `fraction` of equal yields into these, so that no density is 0 when a fit starts."""
    for a in range(n):
        yields[a] = (1 - fraction) * yields[a] + fraction * abs(sums.net) / n
