"""One fit, whether shapes are fixed (`shapes` is None) or float, with the paper's retries.

At each trial of the shape parameters the yields are fitted. That leaves a smooth function of a few
bounded numbers, which is scanned, then descended by BFGS from the scan's minima. Far from the
optimum the yields need not be exact: what they have left to gain counts towards the tolerance.
"""

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.scratch import small_matrix, small_vector
from qfactor_cli.local_fit.floating import (
    UNIT_START,
    ShapeCache,
    Shapes,
    is_determined,
    update_shape_scores,
    update_terms,
)
from qfactor_cli.local_fit.likelihood import (
    Points,
    WeightSums,
    derivative,
    negative_log_likelihood,
    outer_product,
    sum_weights,
    unweighted_nll,
    update_scores,
)
from qfactor_cli.local_fit.linear_algebra import bounded_step, copy, factorise, solve
from qfactor_cli.local_fit.yields import TOLERANCE, blend, estimate_yields, fit_yields

MAX_ITERATIONS = 200
SHAPE_TOLERANCE = 1e-6
# The tolerance of the yields in a scan. One step of Newton's method usually meets it.
ROUGH = 0.3
MAX_STEP = 0.3
# Minima of the scan are descended in order, while they lie within this NLL of the best result.
DEPTH_FOR_EACH_PARAMETER = 2.0
DESCENTS_FOR_EACH_PARAMETER = 3
# A minimum this near the best result, and above it, is taken to lead there.
SAME_MINIMUM = 0.09
# A descent is given up if so many times its decrement, which is twice the gain that it expects,
# would not improve on the best result by a worthwhile NLL.
OPTIMISM, WORTHWHILE = 4.0, 1e-3
# BFGS can learn far too large a curvature in one direction, and then stop short. So an optimum in
# several parameters must also pass this many tolerances with the curvature that the scores give.
RECHECK_TOLERANCES, MAX_RECHECKS = 100.0, 3
# The signal's fraction at the paper's three starts: all signal, all background, and half of each.
PAPER_STARTS = (0.99, 0.01, 0.5)


@helper
def _profile(
    shapes: Shapes,
    cache: ShapeCache,
    points: Points,
    sums: WeightSums,
    tolerance: float,
    estimates: Floats,
) -> tuple[float, float]:
    """Fit the yields at the shape parameters in `estimates`. Return the NLL, which is infinite on
    failure, and twice what the yields may have left to gain."""
    update_terms(shapes, estimates, cache, points)
    if sums.has_negative:
        # Only a fit that is followed to its end shows whether it falls into a pole.
        blend(estimates, points.terms.shape[0], sums, 0.01)
        tolerance = SHAPE_TOLERANCE
    else:
        blend(estimates, points.terms.shape[0], sums, min(0.01, 0.03 * tolerance))
    last = fit_yields(points, sums, tolerance, estimates)
    if last == np.inf:
        return np.inf, 0.0
    if sums.is_unweighted:
        nll = unweighted_nll(points, estimates)
    else:
        update_scores(points, estimates)
        nll = negative_log_likelihood(points, estimates)
    # Each step of Newton's method squares the error.
    return nll if np.isfinite(nll) else np.inf, last * last * sums.unit


@inlined
def _initial_hessian(points: Points, sums: WeightSums, estimates: Floats, out: Floats) -> None:
    """Estimate the Hessian of the profile NLL in the shape parameters θ, to start BFGS. With y the
    free yields and H the outer product of the scores, `out` gets H_θθ − H_θy H_yy⁻¹ H_yθ."""
    n_terms, n_free = points.terms.shape[0], points.scores.shape[0]
    hessian, factors, column = small_matrix(), small_matrix(), small_vector()
    outer_product(points, n_free, sums.has_negative, hessian)
    fixed = 0
    for a in range(n_terms):
        hessian[a, a] += 1e-6 * hessian[a, a] + 1e-10 / sums.absolute
        fixed |= int(estimates[a] == 0) << a
    can_absorb = factorise(hessian, n_terms, fixed, factors)
    for p in range(n_terms, n_free):
        copy(hessian[p], column, n_terms)
        solve(factors, n_terms, column)
        for q in range(p, n_free):
            entry = hessian[q, p] + (1e-3 * sums.unit + 1e-6 * hessian[p, p] if p == q else 0.0)
            for a in range(n_terms if can_absorb else 0):
                entry -= hessian[q, a] * column[a]
            out[q - n_terms, p - n_terms] = entry


@inlined
def _bfgs_update(hessian: Floats, step: Floats, change: Floats, bend: float, n: int) -> bool:
    """Update `hessian` by BFGS after a `step`, with Powell's damping to keep it positive definite.

    The change in the gradient gives the mean curvature along the step. `bend` is how much more
    the cubic through both NLLs and both slopes has at the step's end. Returns False if the
    curvature is negative in one of several parameters, which would ruin the matrix.
    """
    expected = small_vector()
    assumed = seen = 0.0
    for p in range(n):
        expected[p] = 0.0
        for q in range(n):
            expected[p] += hessian[max(p, q), min(p, q)] * step[q]
        assumed, seen = assumed + step[p] * expected[p], seen + step[p] * change[p]
    if n > 1 and seen <= 0:
        return False
    bend = min(max(bend, -0.6 * abs(seen)), abs(seen))
    seen += bend
    for p in range(n):
        change[p] += bend / assumed * expected[p]
    # With s the step and y the change in the gradient: H += y yᵀ / sᵀy − H s sᵀ H / sᵀHs, after y
    # has been mixed with H s until sᵀy is at least 0.2 sᵀHs.
    trust = 1.0 if seen >= 0.2 * assumed else 0.8 * assumed / (assumed - seen)
    seen = trust * seen + (1 - trust) * assumed
    for p in range(n):
        change[p] = trust * change[p] + (1 - trust) * expected[p]
        for q in range(p + 1):
            hessian[p, q] += change[p] * change[q] / seen - expected[p] * expected[q] / assumed
    return True


@helper
def descend(
    shapes: Shapes,
    cache: ShapeCache,
    points: Points,
    sums: WeightSums,
    best_nll: float,
    estimates: Floats,
) -> float:
    """Move the `estimates` to the nearest minimum of the NLL, and return the NLL there. Return
    infinity on failure, or as soon as it is clear that the minimum will not beat `best_nll`."""
    n_terms, n = points.terms.shape[0], cache.current.size
    hessian, gradient, change = small_matrix(), small_vector(), small_vector()
    trial, step, lower, upper = small_vector(), small_vector(), small_vector(), small_vector()
    nll, remaining = _profile(shapes, cache, points, sums, ROUGH, estimates)
    if nll == np.inf:
        return nll
    # In a fit to millions of events, rounding in the NLL is what limits the precision.
    tolerance = max(SHAPE_TOLERANCE * sums.unit, 1e-12 * abs(nll))
    is_learnt = has_moved = is_checking = False
    fall, rechecks = 0.0, MAX_RECHECKS if n > 1 else 0
    for _ in range(MAX_ITERATIONS):
        if not is_checking:
            if sums.is_unweighted:  # Otherwise `_profile` has done this.
                update_scores(points, estimates)
            update_shape_scores(shapes, estimates, cache, points)
        bend = 6 * fall
        for p in range(n):
            component, unit = derivative(points, n_terms + p), estimates[n_terms + p]
            bend += 3 * (component + gradient[p]) * step[p]
            change[p], gradient[p] = component - gradient[p], component
            lower[p], upper[p] = max(-unit, -MAX_STEP), min(1 - unit, MAX_STEP)
        if is_learnt and has_moved:
            is_learnt = _bfgs_update(hessian, step, change, bend, n)
        if not is_learnt:
            _initial_hessian(points, sums, estimates, hessian)
        decrement, has_moved = bounded_step(hessian, gradient, lower, upper, n, step), False
        if is_checking and decrement < RECHECK_TOLERANCES * tolerance:
            return nll
        is_checking = False
        if decrement < 0 and not is_learnt:
            return np.inf
        if decrement < 0:
            is_learnt = False
            continue
        if nll - OPTIMISM * (decrement + remaining) > best_nll - WORTHWHILE * sums.unit:
            return np.inf
        if decrement + remaining < tolerance:
            if not (is_learnt and rechecks):
                return nll
            is_learnt, is_checking, rechecks = False, True, rechecks - 1
            continue
        if decrement < max(remaining, tolerance):
            nll, remaining = _profile(shapes, cache, points, sums, SHAPE_TOLERANCE, estimates)
            if nll == np.inf:
                return nll
            continue
        # What this leaves in the yields is about a thousandth of what the step should gain.
        inner = min(0.03 * np.sqrt(decrement / sums.unit), ROUGH)
        while True:
            copy(estimates, trial, n_terms)
            for p in range(n):
                unit = estimates[n_terms + p]
                trial[n_terms + p] = 1.0 if step[p] >= 1 - unit else unit + step[p]
            reached, remaining = _profile(shapes, cache, points, sums, inner, trial)
            if reached < nll - 1e-4 * decrement:
                break
            # To the minimum of the parabola through what is known, within reason.
            shrink = min(max(0.5 * decrement / (reached - nll + decrement), 0.1), 0.5)
            decrement *= shrink
            inner = SHAPE_TOLERANCE
            for p in range(n):
                step[p] *= shrink
            if decrement < tolerance:
                # Nothing is left to gain: a cusp, unless the way on leads into a pole.
                if reached == np.inf:
                    return reached
                return _profile(shapes, cache, points, sums, SHAPE_TOLERANCE, estimates)[0]
        copy(trial, estimates, n_terms + n)
        nll, fall = reached, nll - reached
        is_learnt = has_moved = True
    return np.inf


@inlined
def _scan_round(
    shapes: Shapes,
    cache: ShapeCache,
    points: Points,
    sums: WeightSums,
    best: Floats,
    scan_points: range,
) -> None:
    """Record the profile NLL at each of the `scan_points`, with other parameters as in `best`."""
    n_terms, n_free = points.terms.shape[0], points.scores.shape[0]
    scan, scanned = shapes.scan, shapes.scanned
    for k in scan_points:
        copy(best, scanned[k], n_free)
        for near in scan.adjacent[k]:
            if near < k and scanned[near, n_free] < np.inf:
                copy(scanned[near], scanned[k], n_terms)
        for p in range(n_free - n_terms):
            if not np.isnan(scan.points[k, p]):
                scanned[k, n_terms + p] = scan.points[k, p]
        scanned[k, n_free] = _profile(shapes, cache, points, sums, ROUGH, scanned[k])[0]


@inlined
def _next_minimum(shapes: Shapes, scan_points: range, last: int, ceiling: float) -> int:
    """Return the scan's next lowest local minimum after `last` and below `ceiling`, or −1."""
    values = shapes.scanned[:, -1]
    lowest, last_value = -1, values[last] if last >= 0 else -np.inf
    for k in scan_points:
        is_later = values[k] > last_value or (values[k] == last_value and k > last)
        is_next = is_later and values[k] < ceiling
        for other in shapes.scan.adjacent[k]:
            is_next &= values[k] <= values[other]
        if is_next:
            lowest, ceiling = k, values[k]
    return lowest


@helper
def search(
    shapes: Shapes, cache: ShapeCache, points: Points, sums: WeightSums, estimates: Floats
) -> float:
    """Scan the shape parameters and descend from the scan's minima. Leave the best fit in
    `estimates`, and return its NLL, which is infinite on failure."""
    n_terms, n = points.terms.shape[0], cache.current.size
    rounds, trial, best = shapes.scan.rounds, small_vector(), np.inf
    for p in range(n):
        estimates[n_terms + p] = shapes.limits[p, UNIT_START]
    for number in range(rounds.size - 1):
        scan_points, start = range(rounds[number], rounds[number + 1]), -1
        _scan_round(shapes, cache, points, sums, estimates, scan_points)
        for _ in range(DESCENTS_FOR_EACH_PARAMETER * n):
            start = _next_minimum(
                shapes, scan_points, start, best + DEPTH_FOR_EACH_PARAMETER * n * sums.unit
            )
            if start < 0:
                break
            copy(shapes.scanned[start], trial, n_terms + n)
            distance = 0.0
            for p in range(n_terms, n_terms + n):
                distance = max(distance, abs(trial[p] - estimates[p]))
            if distance < SAME_MINIMUM and shapes.scanned[start, -1] >= best:
                continue
            nll = descend(shapes, cache, points, sums, best, trial)
            if nll < best:
                best = nll
                copy(trial, estimates, n_terms + n)
    return best


@helper
def fit(
    shapes: Shapes | None,
    cache: ShapeCache,
    points: Points,
    n_signal: int,
    overlaps: Floats,
    estimates: Floats,
) -> bool:
    """Fit the yields and any shape parameters into `estimates`, and tell whether that converged.

    The first start is equal yields, or their estimate from the factorised `overlaps` if those are
    given. If that fit fails, take the best of the paper's three starts.
    """
    n_terms, n_free = points.terms.shape[0], points.scores.shape[0]
    sums, trial, best = sum_weights(points), small_vector(), np.inf
    if not sums.net > 1e-9 * sums.absolute:
        return False
    for attempt in range(1 + len(PAPER_STARTS)):
        purity = PAPER_STARTS[attempt - 1] if attempt else n_signal / n_terms
        for a in range(n_terms):
            trial[a] = purity / n_signal if a < n_signal else (1 - purity) / (n_terms - n_signal)
            trial[a] *= sums.net
        if shapes is None and overlaps.size and not (attempt or sums.has_negative):
            estimate_yields(points, overlaps, sums.net, trial)
        nll = np.inf
        if shapes is not None:
            nll = search(shapes, cache, points, sums, trial)
        elif fit_yields(points, sums, TOLERANCE, trial) < np.inf:
            nll = 0.0
            if attempt:
                update_scores(points, trial)
                nll = negative_log_likelihood(points, trial)
        if nll < best:
            best = nll
            copy(trial, estimates, n_free)
            if not attempt:
                break
    if shapes is not None and best < np.inf:
        for p in range(n_free - n_terms):
            if not is_determined(shapes, estimates, p):
                estimates[n_terms + p] = shapes.limits[p, UNIT_START]
    return best < np.inf


@inlined
def refit_yields(points: Points, yields: Floats) -> bool:
    """Refit the `yields` after a small change of the weights, and tell whether that converged."""
    sums = sum_weights(points)
    if not sums.net > 1e-9 * sums.absolute:
        return False
    blend(yields, points.terms.shape[0], sums, 0.02)
    return fit_yields(points, sums, TOLERANCE, yields) < np.inf
