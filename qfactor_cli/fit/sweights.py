"""sWeights, with their matrix from an integral.

sWeights in each neighbourhood are due to Baldwin and Hoffman (PoS 485, 578); the integral is that
of the orthogonal weight functions of Dembinski et al. (arXiv:2112.04574):

    I(x) = Σ_a (yield_a + 1) f_a(x)
    W_ab = ∫ f_a f_b / I dx
    sQ   = Σ_{s in signal} Σ_b (W⁻¹)_sb f_b(x) / I(x)
"""

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import helper, kernel
from qfactor_cli.compiled.scratch import small_matrix, small_vector
from qfactor_cli.compiled.vectors import LANES, fma, load, spread, store, total
from qfactor_cli.fit.likelihood import FLOOR
from qfactor_cli.fit.linear import factorise, solve

# Relative to W's diagonal. It lets two background terms be alike without changing the result.
RIDGE = 1e-10
# Derivatives can be nearly dependent, as those by a tail's α and n are.
SLOPE_RIDGE = 1e-7


@helper
def _overlaps(functions: Floats, n: int, measure: Floats, matrix: Floats) -> None:
    """W_ab = Σ_nodes measure × function_a × function_b."""
    for a in range(n):
        for b in range(a + 1):
            entry = spread(0.0)
            for j in range(0, measure.size, LANES):
                entry = fma(load(functions[a], j) * load(measure, j), load(functions[b], j), entry)
            matrix[a, b] = total(entry)
        matrix[a, a] += RIDGE * matrix[a, a] + FLOOR


@helper
def factorise_overlaps(masses: Floats, yields: Floats, scratch: Floats, factors: Floats) -> bool:
    """Factorise W. `masses` are the terms times the quadrature weights at the grid's nodes, in
    which those weights cancel as they should."""
    (n, size), matrix = masses.shape, small_matrix()
    for j in range(0, size, LANES):
        density = spread(FLOOR)
        for a in range(n):
            density = fma(load(masses[a], j), yields[a] + 1, density)
        store(scratch, j, 1.0 / density)
    _overlaps(masses, n, scratch, matrix)
    return factorise(matrix, n, 0, factors)


@helper
def s_weight(factors: Floats, n: int, yields: Floats, first: int, last: int, own: Floats) -> float:
    """That of the terms from `first` to `last`. `own` are the terms at the event."""
    response = small_vector()
    for a in range(n):
        response[a] = first <= a < last
    solve(factors, n, response)
    weight = own_density = 0.0
    for a in range(n):
        weight += response[a] * own[a]
        own_density += (yields[a] + 1) * own[a]
    return weight / own_density


@kernel
def orthogonal_weights(
    table: Floats,
    starts: Integers,
    own: Floats,
    term_of: Integers,
    targets: Integers,
    yields: Floats,
    weights: Floats,
    bounds: Integers,
    scratch: Floats,
    out: Floats,
) -> None:
    """The sWeights of events that each have their own shapes, with each derivative Σ_a yield_a
    ∂f_a/∂θ in W as if it were one more background.

    The terms, then their derivatives, are listed in `own` at the events, and in `table` at the
    nodes: from each of `starts`, in one row for each event or one for all. Each belongs to a term,
    and adds to the target row of W. `out` has a row for each stretch of terms in `bounds`.
    """
    n_terms, n, size = yields.shape[0], scratch.shape[0] - 1, weights.size
    matrix, factors, response = small_matrix(), small_matrix(), small_vector()
    measure = scratch[n]
    for i in range(yields.shape[1]):
        for a in range(n):
            response[a] = 0.0
            for j in range(0, size, LANES):
                store(scratch[a], j, 0.0)
        for k in range(targets.size):
            row, target = table[min(starts[k] + i, starts[k + 1] - 1)], scratch[targets[k]]
            scale = yields[term_of[k], i] if k >= n_terms else 1.0
            response[targets[k]] += scale * own[k, i]
            for j in range(0, size, LANES):
                store(target, j, fma(load(row, j), scale, load(target, j)))
        own_density = FLOOR
        for a in range(n_terms):
            own_density += yields[a, i] * own[a, i]
        for j in range(0, size, LANES):
            density = spread(FLOOR)
            for a in range(n_terms):
                density = fma(load(scratch[a], j), yields[a, i], density)
            store(measure, j, load(weights, j) / density)
        _overlaps(scratch, n, measure, matrix)
        for a in range(n_terms, n):
            matrix[a, a] *= 1 + SLOPE_RIDGE
        is_sound = factorise(matrix, n, 0, factors)
        solve(factors, n, response)
        for c in range(bounds.shape[0]):
            weight = 0.0
            for a in range(bounds[c, 0], bounds[c, 1]):
                weight += response[a]
            out[c, i] = weight / own_density if is_sound else np.nan
