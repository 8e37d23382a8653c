"""Everything that the compiled engine does for one event."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.scratch import small_matrix, small_vector
from qfactor_cli.compiled.vectors import LANES, fma, load, spread, store
from qfactor_cli.local_fit import results
from qfactor_cli.local_fit.binning import Histogram, bin_events, chi_square
from qfactor_cli.local_fit.bootstrap import refit_drawn, replica_count, stream_of
from qfactor_cli.local_fit.errors import factorise_hessian, propagate, respond, update_all_scores
from qfactor_cli.local_fit.floating import (
    Shapes,
    Stage,
    chosen_share,
    evaluate_terms,
    parameter_rate,
    parameter_value,
)
from qfactor_cli.local_fit.likelihood import Points, negative_log_likelihood
from qfactor_cli.local_fit.linear_algebra import copy
from qfactor_cli.local_fit.results import Status
from qfactor_cli.local_fit.same_event import Rows, find_leaders, join_weights
from qfactor_cli.local_fit.solver import fit, refit_yields
from qfactor_cli.local_fit.sweights import factorise_overlaps, s_weight
from qfactor_cli.local_fit.task import Events, Extras, Options


class Workspace(NamedTuple):
    """The model's sizes, and the scratch arrays of one thread."""

    n_signal: int
    own: int
    """The event's place among `points`: the first, or after its neighbours and without weight."""
    has_s_weights: bool
    """Whether sQ comes from the neighbourhood, as it does for fixed shapes."""
    components: Integers
    """With `fit.per_component`, the first term of each, then the number of terms."""
    integrals: Floats
    class_sizes: Floats
    points: Points
    at_events: Stage
    bins: Points
    at_nodes: Stage
    histogram: Histogram
    rows: Rows
    drawn: Any
    """A `Drawn`, or None with fixed shapes."""
    nominal_weights: Floats
    streams: NDArray[np.uint64]


@inlined
def _gather_parts(
    parts: Floats,
    n: int,
    cells: NDArray[np.int32],
    neighbours: Integers,
    out: Floats,
    out_cells: Integers,
) -> None:
    for j in range(neighbours.size):
        neighbour = np.uint64(neighbours[j])
        out_cells[j] = cells[neighbour]
        for a in range(n):
            out[a, j] = parts[neighbour, a]


@inlined
def _gather(
    shapes: Shapes | None, events: Events, event: int, neighbours: Integers, work: Workspace
) -> None:
    # Unsigned indices spare Numba's check for negative ones.
    stage, points = work.at_events, work.points
    parts, gathered, cells = events.fixed_parts, stage.fixed_parts, work.histogram.cells
    # The usual numbers of pieces get their own unrolled code.
    if parts.shape[1] == 2:
        _gather_parts(parts, 2, events.cells, neighbours, gathered, cells)
    elif parts.shape[1] == 3:
        _gather_parts(parts, 3, events.cells, neighbours, gathered, cells)
    else:
        _gather_parts(parts, parts.shape[1], events.cells, neighbours, gathered, cells)
    for a in range(parts.shape[1]):
        gathered[a, work.own] = parts[event, a]
    if events.weights.size:
        for j in range(neighbours.size):
            points.weights[j] = events.weights[np.uint64(neighbours[j])]
            points.variances[j] = points.weights[j] ** 2
    if shapes is not None:
        for p in range(stage.current.size):
            stage.current[p] = work.at_nodes.current[p] = np.nan
        for axis in range(events.reference.shape[0]):
            for j in range(neighbours.size):
                stage.reference[axis, j] = events.reference[axis, np.uint64(neighbours[j])]
            stage.reference[axis, work.own] = events.reference[axis, event]
        for k in range(stage.values.shape[0]):
            mean = 0.0
            for j in range(neighbours.size):
                stage.values[k, j] = events.values[k, neighbours[j]]
                mean += stage.values[k, j] / neighbours.size
            stage.values[k, work.own], work.at_nodes.values[k, 0] = events.values[k, event], mean
    if events.classes.size:
        _mix_classes(events, neighbours, work)
    if events.event_ids.size:
        find_leaders(work.rows, events.event_ids, neighbours)


@helper
def _mix_classes(events: Events, neighbours: Integers, work: Workspace) -> None:
    """The fixed parts at the nodes, as the mean of those of the neighbours' classes."""
    sizes, mixed = work.class_sizes, work.at_nodes.fixed_parts
    for c in range(sizes.size):
        sizes[c] = 0.0
    for j in range(neighbours.size):
        sizes[events.classes[np.uint64(neighbours[j])]] += 1.0
    is_first = True
    for c in range(sizes.size):
        if sizes[c]:
            for a in range(mixed.shape[0]):
                for j in range(0, mixed.shape[1], LANES):
                    before = spread(0.0) if is_first else load(mixed[a], j)
                    store(
                        mixed[a],
                        j,
                        fma(load(work.integrals[c, a], j), sizes[c] / neighbours.size, before),
                    )
            is_first = False


@inlined
def _share(terms: Floats, own: int, yields: Floats, first: int, last: int) -> float:
    """Q = Σ_chosen y f / Σ y f, at the event."""
    chosen = density = 0.0
    for a in range(terms.shape[0]):
        part = yields[a] * terms[a, own]
        chosen, density = chosen + (part if first <= a < last else 0.0), density + part
    return chosen / density


@helper
def _share_gradient(
    shapes: Shapes | None, work: Workspace, estimates: Floats, first: int, last: int, out: Floats
) -> None:
    """∂Q/∂e = (the chosen terms' share of ∂density/∂e − Q) × ∂log(density)/∂e, for estimates e."""
    n_terms, q = (
        work.points.terms.shape[0],
        _share(work.points.terms, work.own, estimates, first, last),
    )
    for a in range(work.points.scores.shape[0]):
        share = 1.0 if first <= a < last else 0.0
        if shapes is not None and a >= n_terms:
            share = chosen_share(
                shapes, estimates, work.at_events, work.own, a - n_terms, first, last
            )
        out[a] = (share - q) * work.points.scores[a, work.own]


@helper
def _fit_binned(shapes: Shapes | None, work: Workspace, estimates: Floats) -> bool:
    join_weights(work.rows, work.histogram.cells, work.points.weights)
    weights = work.rows.sums if work.rows.leaders.size else work.points.weights
    if not bin_events(work.histogram, weights, work.at_nodes, work.bins):
        return False
    return fit(shapes, work.at_nodes, work.bins, work.n_signal, estimates)


@inlined
def _judge(
    shapes: Shapes | None, work: Workspace, weighted: bool, estimates: Floats, row: Floats
) -> None:
    if shapes is not None:
        evaluate_terms(shapes, estimates, work.at_nodes)
    integrals = work.at_nodes.terms
    join_weights(work.rows, work.histogram.cells, work.points.weights)
    weights = work.rows.sums if work.rows.leaders.size else work.points.weights
    row[results.CHI2], n_bins = chi_square(work.histogram, weights, weighted, integrals, estimates)
    row[results.NDF] = max(n_bins - work.points.scores.shape[0], 0)


@inlined
def _describe(shapes: Shapes | None, work: Workspace, estimates: Floats, row: Floats) -> bool:
    """Fill in what follows from the estimates alone. Returns whether that worked."""
    points, nodes = work.points, work.at_nodes
    n_terms, own_terms, factors = points.terms.shape[0], small_vector(), small_matrix()
    update_all_scores(shapes, work.at_events, points, estimates)
    row[results.Q] = _share(work.points.terms, work.own, estimates, 0, work.n_signal)
    row[results.NLL] = negative_log_likelihood(points, estimates)
    at_limit = False
    for a in range(n_terms):
        row[results.N_SIGNAL if a < work.n_signal else results.N_BACKGROUND] += estimates[a]
        own_terms[a] = points.terms[a, work.own]
        at_limit |= estimates[a] == 0
    if shapes is not None:
        for p in range(work.at_events.current.size):
            row[results.PARAMETERS + p] = work.at_events.current[p]
            at_limit |= not 0 < estimates[n_terms + p] < 1
    row[results.STATUS] = Status.AT_LIMIT.value if at_limit else Status.CONVERGED.value

    has_s_weights = shapes is None and work.has_s_weights
    if has_s_weights:
        if not factorise_overlaps(nodes.terms, estimates, nodes.slope, factors):
            return False
        row[results.SQ] = s_weight(factors, n_terms, estimates, 0, work.n_signal, own_terms)
    pairs = row[results.PARAMETERS + points.scores.shape[0] - n_terms :]
    for c in range(work.components.size - 1):
        first, last = work.components[c], work.components[c + 1]
        pairs[2 * c] = _share(work.points.terms, work.own, estimates, first, last)
        if has_s_weights:
            pairs[2 * c + 1] = s_weight(factors, n_terms, estimates, first, last, own_terms)
    return True


@helper
def _error(
    work: Workspace, binned: bool, weighted: bool, factors: Floats, gradient: Floats
) -> float:
    if work.rows.leaders.size and not binned:
        return propagate(work.points, work.rows, factors, gradient, weighted)
    return propagate(work.bins if binned else work.points, None, factors, gradient, weighted)


@helper
def _detail(
    shapes: Shapes | None,
    work: Workspace,
    binned: bool,
    weighted: bool,
    factors: Floats,
    estimates: Floats,
    details: Floats,
) -> None:
    n_terms, n_free, gradient = work.points.terms.shape[0], details.shape[1], small_vector()
    for a in range(n_free):
        value, rate = estimates[a], 1.0
        if shapes is not None and a >= n_terms:
            value = parameter_value(shapes.limits[a - n_terms], value)
            rate = parameter_rate(shapes.limits[a - n_terms], value)
        for b in range(n_free):
            gradient[b] = rate if a == b else 0.0
        details[0, a], details[1, a] = value, _error(work, binned, weighted, factors, gradient)


@helper
def _influence(
    work: Workspace, binned: bool, estimates: Floats, gradient: Floats, out: Floats
) -> None:
    """a_j = w_j s_j · H⁻¹ g, from scores that are up to date. In a binned fit, s_j is the bin's."""
    points, response = work.bins if binned else work.points, small_vector()
    respond(points, estimates, gradient, response)
    for j in range(out.size):
        out[j] = 0.0
    for a in range(points.scores.shape[0]):
        scores, weights = points.scores[a], work.points.weights
        if binned:
            for j in range(out.size):
                out[j] += (
                    weights[j] * response[a] * scores[work.at_nodes.bins[work.histogram.cells[j]]]
                )
        else:
            for j in range(out.size):
                out[j] += weights[j] * response[a] * scores[j]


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
        terms, own = points.terms, -1
        if not binned:
            if shapes is not None:
                own = refit_drawn(shapes, work.at_events, points, work.own, work.drawn, estimates)
                terms = work.drawn.points.terms
            elif refit_yields(points, estimates):
                own = work.own
        if own < 0 and _fit_binned(shapes, work, estimates):
            terms, own = points.terms, work.own
            if shapes is not None:
                evaluate_terms(shapes, estimates, work.at_events)
        if own >= 0:
            q = _share(terms, own, estimates, 0, work.n_signal)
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
    extras: Extras,
    i: int,
) -> bool:
    """Fill in the event's row of results, and row `i` of the extras. If this returns False,
    they mean nothing."""
    estimates, gradient, chosen, factors = (
        small_vector(),
        small_vector(),
        small_vector(),
        small_matrix(),
    )
    weighted = events.weights.size > 0 or events.event_ids.size > 0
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
    if not _describe(shapes, work, estimates, row):
        return False
    _share_gradient(shapes, work, estimates, 0, work.n_signal, gradient)
    if extras.influences.size:
        _share_gradient(shapes, work, estimates, extras.first, extras.last, chosen)

    stage, points = (work.at_nodes, work.bins) if binned else (work.at_events, work.points)
    if binned:
        row[results.STATUS] = Status.BINNED.value
        update_all_scores(shapes, stage, points, estimates)
    if extras.influences.size:
        _influence(work, binned, estimates, chosen, extras.influences[i])
    if not factorise_hessian(shapes, stage, points, estimates, factors):
        return False
    # An error so large that it overflows to NaN is cut like any other.
    error = _error(work, binned, weighted, factors, gradient)
    row[results.SIGMA_Q] = error if error < results.MAX_SIGMA_Q else results.MAX_SIGMA_Q
    if extras.details.size:
        _detail(shapes, work, binned, weighted, factors, estimates, extras.details[i])

    if options.n_replicas:
        seed, keys = (
            np.uint64(options.seed),
            events.event_ids if events.event_ids.size else events.entries,
        )
        for j in range(neighbours.size):
            work.streams[j] = stream_of(seed, np.uint64(keys[neighbours[j]]))
        work.streams[work.own] = stream_of(seed, np.uint64(keys[event]))
        first = results.PARAMETERS + points.scores.shape[0] - points.terms.shape[0]
        first += 2 * (work.components.size - 1)
        _bootstrap(shapes, work, binned, estimates, row[first : first + options.n_replicas])
    is_finite = True
    for column in range(results.PARAMETERS):
        is_finite &= np.isfinite(row[column])
    return is_finite
