"""The local sWeight, with its matrix from an integral.

sWeights in each neighbourhood are due to Baldwin and Hoffman (PoS 485, 578); the integral is that
of the orthogonal weight functions of Dembinski et al. (arXiv:2112.04574):

    I(x) = Σ_a (yield_a + 1) f_a(x)
    W_ab = ∫ f_a f_b / I dx
    sQ   = Σ_{s in signal} Σ_b (W⁻¹)_sb f_b(x) / I(x)
"""

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.jit import helper
from qfactor_cli.compiled.scratch import small_matrix, small_vector
from qfactor_cli.compiled.vectors import LANES, fma, load, spread, store, total
from qfactor_cli.fit.likelihood import FLOOR
from qfactor_cli.fit.linear import factorise, solve

# Relative to W's diagonal. It lets two background terms be alike without changing the result.
RIDGE = 1e-10


@helper
def s_weight(masses: Floats, yields: Floats, n_signal: int, own: Floats, scratch: Floats) -> float:
    """`masses` are the terms times the quadrature weights at the grid's nodes, in which those
    weights cancel as they should; `own` are the terms at the event."""
    n, size = masses.shape
    matrix, factors, response = small_matrix(), small_matrix(), small_vector()
    for j in range(0, size, LANES):
        density = spread(FLOOR)
        for a in range(n):
            density = fma(load(masses[a], j), yields[a] + 1, density)
        store(scratch, j, 1.0 / density)
    for a in range(n):
        for b in range(a + 1):
            entry = spread(0.0)
            for j in range(0, size, LANES):
                entry = fma(load(masses[a], j) * load(scratch, j), load(masses[b], j), entry)
            matrix[a, b] = total(entry)
        matrix[a, a] += RIDGE * matrix[a, a] + FLOOR
        response[a] = a < n_signal
    if not factorise(matrix, n, 0, factors):
        return np.nan
    solve(factors, n, response)
    weight = own_density = 0.0
    for a in range(n):
        weight += response[a] * own[a]
        own_density += (yields[a] + 1) * own[a]
    return weight / own_density
