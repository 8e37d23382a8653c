"""The extended likelihood of one neighbourhood, and its derivatives.

    NLL = Σ_a yield_a − Σ_j weight_j log(density_j),   density_j = offset_j + Σ_a yield_a term_aj

The points j are events, or bins. Estimates are one array: the yields, then any shape parameters.
"""

import math
from typing import NamedTuple

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled import vectors
from qfactor_cli.compiled.functions import log, split
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.vectors import LANES, aligned_zeros, fma, load, spread, store, total

# The offset of an event, which keeps the logarithm finite where every term vanishes.
FLOOR = 1e-150


class Points(NamedTuple):
    """The events or bins of one fit, as rows of whole vectors. Padding has no weight."""

    terms: Floats
    weights: Floats
    variances: Floats
    offsets: Floats
    densities: Floats
    inverses: Floats
    """Scratch for one over each density."""
    scores: Floats
    """[estimate, point]: the derivative of log(density)."""


def make_points(n_terms: int, n_free: int, size: int) -> Points:
    """Allocate the arrays for a fit of `n_free` yields and parameters to `size` events or bins."""
    weights, variances, offsets, densities, inverses = aligned_zeros(5, size)
    offsets[:] = FLOOR
    terms, scores = aligned_zeros(n_terms, size), aligned_zeros(n_free, size)
    return Points(terms, weights, variances, offsets, densities, inverses, scores)


class WeightSums(NamedTuple):
    """Sums over the weights of one fit."""

    net: float
    absolute: float
    unit: float
    """A typical event's weight, by which the NLL and its tolerances scale."""
    has_negative: bool
    is_unweighted: bool
    """Whether every weight is 0 or 1."""
    has_offsets: bool


@helper
def sum_weights(points: Points) -> WeightSums:
    """Return Σw, Σ|w| and the typical weight Σw² / Σ|w| of the points in a fit."""
    net = absolute = variance = lowest = uneven = offset = spread(0.0)
    for j in range(0, points.weights.size, LANES):
        weight = load(points.weights, j)
        net, absolute = net + weight, absolute + abs(weight)
        lowest = vectors.minimum(lowest, weight)
        variance += load(points.variances, j)
        uneven += abs(weight * (weight - 1.0))
        offset = vectors.maximum(offset, load(points.offsets, j))
    unit = total(variance) / total(absolute)
    has_negative = vectors.smallest(lowest) < 0
    flags = has_negative, total(uneven) == 0, vectors.largest(offset) > FLOOR
    return WeightSums(total(net), total(absolute), unit, *flags)


@inlined
def update_scores(points: Points, yields: Floats) -> None:
    """Recompute each point's density for these `yields`, and its ∂log(density)/∂yield."""
    terms = points.terms
    for j in range(0, points.weights.size, LANES):
        density = load(points.offsets, j)
        for a in range(terms.shape[0]):
            density = fma(load(terms[a], j), yields[a], density)
        store(points.densities, j, density)
        inverse = 1.0 / density
        for a in range(terms.shape[0]):
            store(points.scores[a], j, load(terms[a], j) * inverse)


@inlined
def derivative(points: Points, a: int) -> float:
    """Return the derivative of the NLL by estimate `a`, from scores that are up to date."""
    weighted_scores = spread(0.0)
    for j in range(0, points.weights.size, LANES):
        weighted_scores = fma(load(points.weights, j), load(points.scores[a], j), weighted_scores)
    return float((a < points.terms.shape[0]) - total(weighted_scores))


@inlined
def outer_product(points: Points, n: int, absolute: bool, hessian: Floats) -> None:
    """Put Σ weight × score × scoreᵀ of the first `n` estimates in `hessian`. For yields that is the
    NLL's Hessian. With `absolute` weights it is never indefinite."""
    scores = points.scores
    for a in range(n):
        # Two entries at a time share their loads, and hide each other's latency.
        for b in range(0, a + 1, 2):
            c = min(b + 1, a)
            first = second = spread(0.0)
            for j in range(0, points.weights.size, LANES):
                weight = load(points.weights, j)
                left = (abs(weight) if absolute else weight) * load(scores[a], j)
                first = fma(left, load(scores[b], j), first)
                second = fma(left, load(scores[c], j), second)
            hessian[a, b], hessian[a, c] = total(first), total(second)


@helper
def negative_log_likelihood(points: Points, yields: Floats) -> float:
    """Return Σ yields − Σ weight × log(density), from densities that are up to date."""
    logs = spread(0.0)
    for j in range(0, points.weights.size, LANES):
        logs = fma(load(points.weights, j), log(load(points.densities, j)), logs)
    value = -total(logs)
    for a in range(points.terms.shape[0]):
        value += yields[a]
    return float(value)


@inlined
def unweighted_nll(points: Points, yields: Floats) -> float:
    """Return the NLL at these `yields`, for weights of 0 and 1. It takes one logarithm of the
    product of the densities, from which the powers of two are taken out as it grows."""
    terms, product, powers = points.terms, spread(1.0), spread(0.0)
    for j in range(0, points.weights.size, LANES):
        density = load(points.offsets, j)
        for a in range(terms.shape[0]):
            density = fma(load(terms[a], j), yields[a], density)
        density = vectors.where(load(points.weights, j) != 0.0, density, 1.0)
        product, power = split(product * density)
        powers += power
    value = -total(fma(powers, math.log(2), log(product)))
    for a in range(terms.shape[0]):
        value += yields[a]
    return float(value)
