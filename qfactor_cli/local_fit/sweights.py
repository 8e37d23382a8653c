"""The sWeights of one neighbourhood with fixed shapes, with their matrix from an integral.

sWeights in each neighbourhood are due to Baldwin and Hoffman (PoS 485, 578); the integral is that
of the orthogonal weight functions of Dembinski et al. (arXiv:2112.04574):

    I(x) = Σ_a (yield_a + 1) f_a(x)
    W_ab = ∫ f_a f_b / I dx
    sQ   = Σ_{s in signal} Σ_b (W⁻¹)_sb f_b(x) / I(x)
"""

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.jit import helper
from qfactor_cli.compiled.scratch import small_matrix, small_vector
from qfactor_cli.compiled.vectors import LANES, fma, load, spread, store, total
from qfactor_cli.local_fit.likelihood import FLOOR
from qfactor_cli.local_fit.linear_algebra import factorise, solve

# Relative to W's diagonal. It lets two background terms be alike without changing the result.
RIDGE = 1e-10


@helper
def factorise_overlaps(integrals: Floats, yields: Floats, scratch: Floats, factors: Floats) -> bool:
    """Factorise W. `integrals` are the terms times the quadrature weights at the grid's nodes, in
    which those weights cancel as they should."""
    (n, size), matrix = integrals.shape, small_matrix()
    for j in range(0, size, LANES):
        density = spread(FLOOR)
        for a in range(n):
            density = fma(load(integrals[a], j), yields[a] + 1, density)
        store(scratch, j, 1.0 / density)
    for a in range(n):
        for b in range(a + 1):
            entry = spread(0.0)
            for j in range(0, size, LANES):
                entry = fma(load(integrals[a], j) * load(scratch, j), load(integrals[b], j), entry)
            matrix[a, b] = total(entry)
        matrix[a, a] += RIDGE * matrix[a, a] + FLOOR
    return factorise(matrix, n, 0, factors)


@helper
def s_weight(
    factors: Floats, n: int, yields: Floats, first: int, last: int, at_event: Floats
) -> float:
    """Return an event's sWeight for the terms from `first` to `last`. `factors` is the factorised
    W, and `at_event` holds the density of each of the `n` terms at the event."""
    response = small_vector()
    for a in range(n):
        response[a] = first <= a < last
    solve(factors, n, response)
    weight = density = 0.0
    for a in range(n):
        weight += response[a] * at_event[a]
        density += (yields[a] + 1) * at_event[a]
    return weight / density
