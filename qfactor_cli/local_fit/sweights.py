"""sWeights, with their matrix from an integral.

sWeights in each neighbourhood are due to Baldwin and Hoffman (PoS 485, 578); the integral is that
of the orthogonal weight functions of Dembinski et al. (arXiv:2112.04574):

    I(x) = Σ_a (yield_a + 1) f_a(x)
    W_ab = ∫ f_a f_b / I dx
    sQ   = Σ_{s in signal} Σ_b (W⁻¹)_sb f_b(x) / I(x)

For sQ, the f_a are all the model's terms and their derivatives by the fitted parameters. For sW,
they are only the components, each with the form that the fit of the whole sample gave it.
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
DERIVATIVE_RIDGE = 1e-7
# Added to each component's fraction in I, which keeps sW small where only one of them reaches.
ADDED_FRACTION = 0.002


@helper
def _overlaps(functions: Floats, n: int, measure: Floats, matrix: Floats) -> None:
    """Fill in W_ab = Σ_nodes measure × function_a × function_b for the first `n` functions."""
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


class EventShapes(NamedTuple):
    """The shapes of some events: the model's terms, then their derivatives by the parameters."""

    at_nodes: Floats
    """Each function at the grid's nodes. From its place in `starts` on, a function has one row for
    each event, or one row for all."""
    starts: Integers
    at_events: Floats
    """[function, event]: each function at the event's reference value."""
    terms: Integers
    """The term that each function is, or is a derivative of."""
    targets: Integers
    """The row of sQ's matrix W to which each function adds: a term's or a parameter's."""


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
    shapes: EventShapes,
    yields: Floats,
    ridges: Floats,
    node_weights: Floats,
    term_ranges: Integers,
    spectra: ExpectedSpectra,
    scratch: Floats,
    out: Floats,
) -> None:
    """Compute sQ for events that each have their own shapes, and add the shapes to `spectra`.

    Each derivative Σ_a yield_a ∂f_a/∂θ enters W as if it were one more background. Its diagonal
    element is multiplied by 1 + `ridges[0]`, and then gains `ridges[1]`, each [parameter, event].
    `out` has a row for each (first, last) in `term_ranges`.
    """
    n_terms, n, size = yields.shape[0], scratch.shape[0] - 1, node_weights.size
    matrix, factors, response = small_matrix(), small_matrix(), small_vector()
    measure, starts = scratch[n], shapes.starts
    for i in range(yields.shape[1]):
        filled = 0
        for a in range(n):
            response[a] = 0.0
        for k, a in enumerate(shapes.targets):
            row, target = shapes.at_nodes[min(starts[k] + i, starts[k + 1] - 1)], scratch[a]
            scale = yields[shapes.terms[k], i] if k >= n_terms else 1.0
            response[a] += scale * shapes.at_events[k, i]
            for j in range(0, size, LANES):
                before = load(target, j) if filled >> a & 1 else spread(0.0)
                store(target, j, fma(load(row, j), scale, before))
            filled |= 1 << a
        event_density = FLOOR
        for a in range(n_terms):
            event_density += yields[a, i] * shapes.at_events[a, i]
        for j in range(0, size, LANES):
            density = spread(FLOOR)
            for a in range(n_terms):
                density = fma(load(scratch[a], j), yields[a, i], density)
            store(measure, j, load(node_weights, j) / density)
        _overlaps(scratch, n, measure, matrix)
        for a in range(n_terms, n):
            matrix[a, a] *= 1 + DERIVATIVE_RIDGE + ridges[0, a - n_terms, i]
            matrix[a, a] += ridges[1, a - n_terms, i]
        is_sound = factorise(matrix, n, 0, factors)
        solve(factors, n, response)
        for c in range(term_ranges.shape[0]):
            weight = 0.0
            for a in range(term_ranges[c, 0], term_ranges[c, 1]):
                weight += response[a]
            out[c, i] = weight / event_density if is_sound else np.nan
        for v in range(spectra.slices.shape[0]):
            for a in range(n):
                sums, amount = spectra.sums[v, spectra.slices[v, i], a], spectra.sizes[a, i]
                for j in range(0, size, LANES):
                    store(sums, j, fma(load(scratch[a], j), amount, load(sums, j)))


@kernel
def component_weights(
    shapes: EventShapes,
    fractions: Floats,
    component_starts: Integers,
    node_weights: Floats,
    scratch: Floats,
    weights: Floats,
    responses: Floats,
) -> None:
    """Compute each component's sW for events that each have their own shapes.

    A component's density is the mean of its terms, weighted by their `fractions`. Its terms run
    from its place in `component_starts` to the next. `weights` is filled as [component, event].
    `responses` is filled as [component, function, event] with ∫ sW(x) g(x) dx, which is the yield
    that the component would gain from one event drawn from the function g of `shapes`.
    """
    n, size = component_starts.size - 1, node_weights.size
    matrix, factors, vector, amounts = (
        small_matrix(),
        small_matrix(),
        small_vector(),
        small_vector(),
    )
    measure, starts = scratch[n], shapes.starts
    for i in range(fractions.shape[1]):
        event_density = FLOOR
        for k in range(n):
            first, last = component_starts[k], component_starts[k + 1]
            fraction = vector[k] = 0.0
            for a in range(first, last):
                fraction += fractions[a, i]
            for a in range(first, last):
                row = shapes.at_nodes[min(starts[a] + i, starts[a + 1] - 1)]
                part = fractions[a, i] / fraction
                vector[k] += part * shapes.at_events[a, i]
                for j in range(0, size, LANES):
                    before = load(scratch[k], j) if a > first else spread(0.0)
                    store(scratch[k], j, fma(load(row, j), part, before))
            amounts[k] = fraction + ADDED_FRACTION
            event_density += amounts[k] * vector[k]
        for j in range(0, size, LANES):
            density = spread(FLOOR)
            for k in range(n):
                density = fma(load(scratch[k], j), amounts[k], density)
            store(measure, j, load(node_weights, j) / density)
        _overlaps(scratch, n, measure, matrix)
        is_sound = factorise(matrix, n, 0, factors)
        solve(factors, n, vector)
        for k in range(n):
            weights[k, i] = vector[k] / event_density if is_sound else np.nan
        for m in range(responses.shape[1]):
            row = shapes.at_nodes[min(starts[m] + i, starts[m + 1] - 1)]
            for k in range(n):
                overlap = spread(0.0)
                for j in range(0, size, LANES):
                    overlap = fma(load(scratch[k], j) * load(measure, j), load(row, j), overlap)
                vector[k] = total(overlap)
            solve(factors, n, vector)
            for k in range(n):
                responses[k, m, i] = vector[k] if is_sound else 0.0
