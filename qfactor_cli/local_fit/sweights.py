"""sWeights, with their matrix from an integral.

sWeights in each neighbourhood are due to Baldwin and Hoffman (PoS 485, 578); the integral is that
of the orthogonal weight functions of Dembinski et al. (arXiv:2112.04574):

    I(x) = Σ_a (yield_a + 1) f_a(x)
    W_ab = ∫ f_a f_b / I dx
    sQ   = Σ_{s in signal} Σ_b (W⁻¹)_sb f_b(x) / I(x)
"""

from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import helper, kernel
from qfactor_cli.compiled.scratch import small_matrix, small_vector
from qfactor_cli.compiled.vectors import LANES, fma, load, spread, store, total
from qfactor_cli.local_fit.likelihood import FLOOR
from qfactor_cli.local_fit.linear_algebra import factorise, solve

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
def factorise_overlaps(integrals: Floats, yields: Floats, scratch: Floats, factors: Floats) -> bool:
    """Factorise W. `integrals` are the terms times the quadrature weights at the grid's nodes, in
    which those weights cancel as they should."""
    (n, size), matrix = integrals.shape, small_matrix()
    for j in range(0, size, LANES):
        density = spread(FLOOR)
        for a in range(n):
            density = fma(load(integrals[a], j), yields[a] + 1, density)
        store(scratch, j, 1.0 / density)
    _overlaps(integrals, n, scratch, matrix)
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


class EventShapes(NamedTuple):
    """The terms of some events' own shapes, then each term's derivatives by each parameter."""

    at_nodes: Floats
    """From each of `starts` on, one row for each event, or one for all."""
    starts: Integers
    at_events: Floats
    terms: Integers
    """The term that each belongs to."""
    targets: Integers
    """The row of W that each adds to."""


class ExpectedSpectra(NamedTuple):
    """The sums of the events' shapes, which the test of the model compares with the data."""

    sizes: Floats
    """[row of W, event]: how much of each to add."""
    slices: Integers
    """[variable, event]."""
    sums: Floats
    """[variable, slice, row of W, node]."""


@kernel
def orthogonal_weights(
    listed: EventShapes,
    yields: Floats,
    ridges: Floats,
    weights: Floats,
    bounds: Integers,
    tally: ExpectedSpectra,
    scratch: Floats,
    out: Floats,
) -> None:
    """The sWeights of events that each have their own shapes, with each derivative Σ_a yield_a
    ∂f_a/∂θ in W as if it were one more background.

    `ridges`, as [derivative, event], are added to W's diagonal as shares of it. `out` has a row
    for each stretch of terms in `bounds`.
    """
    n_terms, n, size = yields.shape[0], scratch.shape[0] - 1, weights.size
    matrix, factors, response = small_matrix(), small_matrix(), small_vector()
    measure, starts = scratch[n], listed.starts
    for i in range(yields.shape[1]):
        filled = 0
        for a in range(n):
            response[a] = 0.0
        for k, a in enumerate(listed.targets):
            row, target = listed.at_nodes[min(starts[k] + i, starts[k + 1] - 1)], scratch[a]
            scale = yields[listed.terms[k], i] if k >= n_terms else 1.0
            response[a] += scale * listed.at_events[k, i]
            for j in range(0, size, LANES):
                before = load(target, j) if filled >> a & 1 else spread(0.0)
                store(target, j, fma(load(row, j), scale, before))
            filled |= 1 << a
        own_density = FLOOR
        for a in range(n_terms):
            own_density += yields[a, i] * listed.at_events[a, i]
        for j in range(0, size, LANES):
            density = spread(FLOOR)
            for a in range(n_terms):
                density = fma(load(scratch[a], j), yields[a, i], density)
            store(measure, j, load(weights, j) / density)
        _overlaps(scratch, n, measure, matrix)
        for a in range(n_terms, n):
            matrix[a, a] *= 1 + SLOPE_RIDGE + ridges[a - n_terms, i]
        is_sound = factorise(matrix, n, 0, factors)
        solve(factors, n, response)
        for c in range(bounds.shape[0]):
            weight = 0.0
            for a in range(bounds[c, 0], bounds[c, 1]):
                weight += response[a]
            out[c, i] = weight / own_density if is_sound else np.nan
        for v in range(tally.slices.shape[0]):
            for a in range(n):
                sums, amount = tally.sums[v, tally.slices[v, i], a], tally.sizes[a, i]
                for j in range(0, size, LANES):
                    store(sums, j, fma(load(scratch[a], j), amount, load(sums, j)))
