"""Everything that the compiled engine does for one event."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.scratch import small_matrix, small_vector
from qfactor_cli.fit import results
from qfactor_cli.fit.binning import Histogram, bin_events, chi_square
from qfactor_cli.fit.counts import replica_count, stream_of
from qfactor_cli.fit.errors import factorise_hessian, propagate, update_all_scores
from qfactor_cli.fit.floating import (
    FACTOR,
    FIRST_TERM,
    Shapes,
    Stage,
    evaluate_terms,
    parameter_rate,
    parameter_value,
)
from qfactor_cli.fit.likelihood import Points, negative_log_likelihood
from qfactor_cli.fit.linear import copy
from qfactor_cli.fit.results import Status
from qfactor_cli.fit.solver import fit, refit
from qfactor_cli.fit.sweights import s_weight
from qfactor_cli.fit.task import Events, Options


class Workspace(NamedTuple):
    n_signal: int
    own: int
    """The event's place among `points`: the first, or after its neighbours and without weight."""
    points: Points
    at_events: Stage
    bins: Points
    at_nodes: Stage
    histogram: Histogram
    nominal_weights: Floats
    streams: NDArray[np.uint64]


@inlined
def _gather(
    shapes: Shapes | None, events: Events, event: int, neighbours: Integers, work: Workspace
) -> None:
    # Unsigned indices spare Numba's check for negative ones.
    stage, points = work.at_events, work.points
    for a in range(events.fixed_parts.shape[1]):
        for j in range(neighbours.size):
            stage.fixed_parts[a, j] = events.fixed_parts[np.uint64(neighbours[j]), a]
        stage.fixed_parts[a, work.own] = events.fixed_parts[event, a]
    for j in range(neighbours.size):
        work.histogram.cells[j] = events.cells[np.uint64(neighbours[j])]
    if events.weights.size:
        for j in range(neighbours.size):
            points.weights[j] = events.weights[np.uint64(neighbours[j])]
            points.variances[j] = points.weights[j] ** 2
    if shapes is not None:
        for axis in range(events.reference.shape[0]):
            for j in range(neighbours.size):
                stage.reference[axis, j] = events.reference[axis, np.uint64(neighbours[j])]
            stage.reference[axis, work.own] = events.reference[axis, event]


@inlined
def _signal_share(work: Workspace, yields: Floats) -> float:
    signal = density = 0.0
    for a in range(work.points.terms.shape[0]):
        density += yields[a] * work.points.terms[a, work.own]
        signal = density if a < work.n_signal else signal
    return signal / density


@helper
def _fit_binned(shapes: Shapes | None, work: Workspace, estimates: Floats) -> bool:
    if not bin_events(work.histogram, work.points.weights, work.at_nodes, work.bins):
        return False
    return fit(shapes, work.at_nodes, work.bins, work.n_signal, estimates)


@inlined
def _judge(
    shapes: Shapes | None, work: Workspace, weighted: bool, estimates: Floats, row: Floats
) -> None:
    if shapes is not None:
        evaluate_terms(shapes, estimates, work.at_nodes)
    masses, weights = work.at_nodes.terms, work.points.weights
    row[results.CHI2], n_bins = chi_square(work.histogram, weights, weighted, masses, estimates)
    row[results.NDF] = max(n_bins - work.points.scores.shape[0], 0)


@inlined
def _describe(
    shapes: Shapes | None, work: Workspace, estimates: Floats, row: Floats, gradient: Floats
) -> None:
    """Fill in what follows from the estimates alone, and the gradient of Q."""
    points = work.points
    n_terms, own_terms = points.terms.shape[0], small_vector()
    update_all_scores(shapes, work.at_events, points, estimates)
    row[results.Q] = q = _signal_share(work, estimates)
    row[results.NLL] = negative_log_likelihood(points, estimates)
    at_limit = False
    for a in range(n_terms):
        row[results.N_SIGNAL if a < work.n_signal else results.N_BACKGROUND] += estimates[a]
        gradient[a] = ((a < work.n_signal) - q) * points.scores[a, work.own]
        own_terms[a] = points.terms[a, work.own]
        at_limit |= estimates[a] == 0
    if shapes is not None:
        for p in range(shapes.slots.shape[0]):
            unit = estimates[n_terms + p]
            row[results.PARAMETERS + p] = parameter_value(shapes.limits[p], unit)
            is_signal = shapes.factors[shapes.slots[p, FACTOR], FIRST_TERM] < work.n_signal
            gradient[n_terms + p] = (is_signal - q) * points.scores[n_terms + p, work.own]
            at_limit |= not 0 < unit < 1
    row[results.STATUS] = Status.AT_LIMIT.value if at_limit else Status.CONVERGED.value
    nodes = work.at_nodes
    row[results.SQ] = s_weight(nodes.terms, estimates, work.n_signal, own_terms, nodes.slope)


@inlined
def _detail(
    shapes: Shapes | None,
    points: Points,
    factors: Floats,
    weighted: bool,
    estimates: Floats,
    details: Floats,
) -> None:
    n_terms, n_free, gradient = points.terms.shape[0], points.scores.shape[0], small_vector()
    for a in range(n_free):
        value, rate = estimates[a], 1.0
        if shapes is not None and a >= n_terms:
            value = parameter_value(shapes.limits[a - n_terms], value)
            rate = parameter_rate(shapes.limits[a - n_terms], value)
        for b in range(n_free):
            gradient[b] = rate if a == b else 0.0
        details[0, a], details[1, a] = value, propagate(points, factors, gradient, weighted)


@helper
def _resample(streams: NDArray[np.uint64], replica: int, nominal: Floats, weights: Floats) -> None:
    for j in range(weights.size):
        weights[j] = nominal[j] * replica_count(streams[j], np.uint64(replica))


@helper
def _bootstrap(
    shapes: Shapes | None, work: Workspace, binned: bool, nominal: Floats, replicas: Floats
) -> None:
    """Each replica's count of the event times its Q. Like any failed fit, a failed one gives 0."""
    points, streams, estimates = work.points, work.streams, small_vector()
    size, n_free = points.weights.size, points.scores.shape[0]
    copy(points.weights, work.nominal_weights, size)
    for replica in range(replicas.size):
        own_count = replica_count(streams[work.own], np.uint64(replica))
        if own_count == 0:
            continue
        _resample(streams, replica, work.nominal_weights, points.weights)
        copy(nominal, estimates, n_free)
        is_fitted = not binned and refit(shapes, work.at_events, points, estimates)
        if is_fitted or _fit_binned(shapes, work, estimates):
            if shapes is not None:
                evaluate_terms(shapes, estimates, work.at_events)
            q = _signal_share(work, estimates)
            replicas[replica] = own_count * q if np.isfinite(q) else 0.0
    copy(work.nominal_weights, points.weights, size)


@inlined
def fit_event(
    shapes: Shapes | None,
    events: Events,
    options: Options,
    work: Workspace,
    event: int,
    neighbours: Integers,
    row: Floats,
    details: Floats,
) -> bool:
    """Fill in the event's row of results. If this returns False, the row means nothing."""
    estimates, gradient, factors = small_vector(), small_vector(), small_matrix()
    weighted = events.weights.size > 0
    _gather(shapes, events, event, neighbours, work)
    converged = fit(shapes, work.at_events, work.points, work.n_signal, estimates)
    if converged:
        _judge(shapes, work, weighted, estimates, row)
    is_poor = row[results.NDF] > 0 and row[results.CHI2] > options.refit_above * row[results.NDF]
    binned = (is_poor or not converged) and _fit_binned(shapes, work, estimates)
    if not (converged or binned):
        return False
    if binned or is_poor:
        _judge(shapes, work, weighted, estimates, row)
    _describe(shapes, work, estimates, row, gradient)

    stage, points = (work.at_nodes, work.bins) if binned else (work.at_events, work.points)
    if binned:
        row[results.STATUS] = Status.BINNED.value
        update_all_scores(shapes, stage, points, estimates)
    if not factorise_hessian(shapes, stage, points, estimates, factors):
        return False
    # An error so large that it overflows to NaN is cut like any other.
    error = propagate(points, factors, gradient, weighted)
    row[results.SIGMA_Q] = error if error < results.MAX_SIGMA_Q else results.MAX_SIGMA_Q
    if details.size:
        _detail(shapes, points, factors, weighted, estimates, details)

    if options.n_replicas:
        seed = np.uint64(options.seed)
        for j in range(neighbours.size):
            work.streams[j] = stream_of(seed, np.uint64(events.entries[neighbours[j]]))
        work.streams[work.own] = stream_of(seed, np.uint64(events.entries[event]))
        first = results.PARAMETERS + points.scores.shape[0] - points.terms.shape[0]
        _bootstrap(shapes, work, binned, estimates, row[first : first + options.n_replicas])
    is_finite = True
    for column in range(results.PARAMETERS):
        is_finite &= np.isfinite(row[column])
    return is_finite
