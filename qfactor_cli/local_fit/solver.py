"""One fit, whether shapes are fixed (`shapes` is None) or float, with the paper's retries."""

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.scratch import small_vector
from qfactor_cli.local_fit.floating import UNIT_START, ShapeCache, Shapes, is_determined
from qfactor_cli.local_fit.likelihood import (
    Points,
    negative_log_likelihood,
    sum_weights,
    update_scores,
)
from qfactor_cli.local_fit.linear_algebra import copy
from qfactor_cli.local_fit.profile import search
from qfactor_cli.local_fit.yields import TOLERANCE, blend, fit_yields

# The signal's fraction at the paper's three starts: all signal, all background, and half of each.
PAPER_STARTS = (0.99, 0.01, 0.5)


@helper
def fit(
    shapes: Shapes | None, cache: ShapeCache, points: Points, n_signal: int, estimates: Floats
) -> bool:
    """Fit the yields and any shape parameters into `estimates`, and tell whether that converged.
    Start from equal yields; if that fails, take the best of the paper's three starts."""
    n_terms, n_free = points.terms.shape[0], points.scores.shape[0]
    sums, trial, best = sum_weights(points), small_vector(), np.inf
    if not sums.net > 1e-9 * sums.absolute:
        return False
    for attempt in range(1 + len(PAPER_STARTS)):
        purity = PAPER_STARTS[attempt - 1] if attempt else n_signal / n_terms
        for a in range(n_terms):
            trial[a] = purity / n_signal if a < n_signal else (1 - purity) / (n_terms - n_signal)
            trial[a] *= sums.net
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
