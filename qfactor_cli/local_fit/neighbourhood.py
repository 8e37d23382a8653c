"""Everything that the compiled engine does for one event."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import helper, inlined
from qfactor_cli.compiled.scratch import small_matrix, small_vector
from qfactor_cli.compiled.vectors import LANES, fma, load, spread, store
from qfactor_cli.local_fit import floating, results
from qfactor_cli.local_fit.binning import CellHistogram, bin_events, chi_square
from qfactor_cli.local_fit.bootstrap import refit_replica, replica_count, stream_of
from qfactor_cli.local_fit.errors import (
    factorise_hessian,
    propagate,
    solve_hessian,
    update_all_scores,
)
from qfactor_cli.local_fit.floating import ShapeCache, Shapes, evaluate_terms
from qfactor_cli.local_fit.likelihood import Points, negative_log_likelihood, unweighted_nll
from qfactor_cli.local_fit.linear_algebra import copy
from qfactor_cli.local_fit.results import Status
from qfactor_cli.local_fit.same_event import Repeats, find_first_rows, join_weights
from qfactor_cli.local_fit.solver import fit, refit_yields
from qfactor_cli.local_fit.sweights import factorise_overlaps, s_weight
from qfactor_cli.local_fit.task import Events, Extras, Options


class Workspace(NamedTuple):
    """The events to fit, the model's sizes, and the scratch arrays of one thread."""

    events: Events
    options: Options
    weighted: bool
    """Whether errors need the sandwich formula, as they do with weights or repeated events."""
    n_signal: int
    centre: int
    """The event's index in `points`: the first, or after its neighbours and without weight."""
    has_s_weights: bool
    """Whether sQ comes from the neighbourhood, as it does for fixed shapes."""
    components: Integers
    """With `fit.per_component`, the first term of each, then the number of terms."""
    integrals: Floats
    mean_integrals: Floats
    overlaps: Floats
    """The factors of W for the mean shapes. It is empty if a shape parameter is local."""
    varying_pieces: Integers
    """The pieces whose `integrals` differ between the classes."""
    class_sizes: Floats
    points: Points
    at_events: ShapeCache
    bins: Points
    at_nodes: ShapeCache
    histogram: CellHistogram
    repeats: Repeats
    resample: Any
    """A `Resample`, or None with fixed shapes."""
    nominal_weights: Floats
    stream_ids: Integers
    streams: NDArray[np.uint64]


@inlined
def _gather_parts(work: Workspace, n_pieces: int, neighbours: Integers) -> None:
    """Copy the neighbours' grid cells and precomputed shape values into the workspace."""
    parts, out = work.events.fixed_parts, work.at_events.fixed_parts
    cells, out_cells = work.events.cells, work.histogram.cells
    # An unsigned index spares Numba's check for a negative one.
    for j in range(np.uint64(neighbours.size)):
        neighbour = np.uint64(neighbours[j])
        out_cells[j] = cells[neighbour]
        for a in range(n_pieces):
            out[a, j] = parts[neighbour, a]


@inlined
def _gather(shapes: Shapes | None, work: Workspace, event: int, neighbours: Integers) -> None:
    """Copy all that the fit needs of an event and its neighbours into the workspace."""
    events, cache, points = work.events, work.at_events, work.points
    n_pieces = events.fixed_parts.shape[1]
    # A constant number of pieces lets the compiler unroll the loop.
    if n_pieces == 2:
        _gather_parts(work, 2, neighbours)
    elif n_pieces == 3:
        _gather_parts(work, 3, neighbours)
    else:
        _gather_parts(work, n_pieces, neighbours)
    for a in range(n_pieces):
        cache.fixed_parts[a, work.centre] = events.fixed_parts[event, a]
    if events.weights.size:
        for j in range(neighbours.size):
            points.weights[j] = events.weights[np.uint64(neighbours[j])]
            points.variances[j] = points.weights[j] ** 2
    if shapes is not None:
        for p in range(cache.current.size):
            cache.current[p] = work.at_nodes.current[p] = np.nan
        for axis in range(events.reference.shape[0]):
            for j in range(neighbours.size):
                cache.reference[axis, j] = events.reference[axis, np.uint64(neighbours[j])]
            cache.reference[axis, work.centre] = events.reference[axis, event]
        for k in range(cache.values.shape[0]):
            mean = 0.0
            for j in range(neighbours.size):
                cache.values[k, j] = events.values[k, neighbours[j]]
                mean += cache.values[k, j] / neighbours.size
            cache.values[k, work.centre] = events.values[k, event]
            work.at_nodes.values[k, 0] = mean
    if events.classes.size:
        _mix_classes(work, neighbours)
    if events.event_ids.size:
        find_first_rows(work.repeats, events.event_ids, neighbours)


@helper
def _mix_classes(work: Workspace, neighbours: Integers) -> None:
    """Average the fixed shapes on the grid over the neighbours, whose shapes may differ."""
    sizes, mixed = work.class_sizes, work.at_nodes.fixed_parts
    for c in range(sizes.size):
        sizes[c] = 0.0
    for j in range(neighbours.size):
        sizes[work.events.classes[np.uint64(neighbours[j])]] += 1.0
    is_first = True
    for c in range(sizes.size):
        if sizes[c]:
            fraction = sizes[c] / neighbours.size
            for a in work.varying_pieces:
                for j in range(0, mixed.shape[1], LANES):
                    before = spread(0.0) if is_first else load(mixed[a], j)
                    store(mixed[a], j, fma(load(work.integrals[c, a], j), fraction, before))
            is_first = False


@inlined
def _q_factor(terms: Floats, centre: int, yields: Floats, first: int, last: int) -> float:
    """Return Q at point `centre`: the fraction of Σ yield × term in terms `first` up to `last`."""
    chosen = density = 0.0
    for a in range(terms.shape[0]):
        part = yields[a] * terms[a, centre]
        chosen, density = chosen + (part if first <= a < last else 0.0), density + part
    return chosen / density


@helper
def _q_gradient(
    shapes: Shapes | None, work: Workspace, estimates: Floats, first: int, last: int, out: Floats
) -> None:
    """Put in `out` the gradient of the event's Q, whose signal is the terms `first` up to `last`.
    For an estimate e, ∂Q/∂e = (the signal's fraction of ∂density/∂e − Q) × ∂log(density)/∂e."""
    points, cache, centre = work.points, work.at_events, work.centre
    q = _q_factor(points.terms, centre, estimates, first, last)
    for a in range(points.scores.shape[0]):
        fraction = 1.0 if first <= a < last else 0.0
        p = a - points.terms.shape[0]
        if shapes is not None and p >= 0:
            fraction = floating.derivative_fraction(
                shapes, estimates, cache, centre, p, first, last
            )
        out[a] = (fraction - q) * points.scores[a, centre]


@helper
def _fit_binned(shapes: Shapes | None, work: Workspace, estimates: Floats) -> bool:
    """Fit the neighbours in bins, and tell whether that converged."""
    join_weights(work.repeats, work.histogram.cells, work.points.weights)
    weights = work.repeats.sums if work.repeats.first_rows.size else work.points.weights
    if not bin_events(work.histogram, weights, work.at_nodes, work.bins):
        return False
    return fit(shapes, work.at_nodes, work.bins, work.n_signal, work.overlaps[:0], estimates)


@inlined
def _test_fit(shapes: Shapes | None, work: Workspace, estimates: Floats, row: Floats) -> None:
    """Write the χ² of the fit against the neighbours, and its degrees of freedom, in `row`."""
    if shapes is not None:
        evaluate_terms(shapes, estimates, work.at_nodes)
    join_weights(work.repeats, work.histogram.cells, work.points.weights)
    weights = work.repeats.sums if work.repeats.first_rows.size else work.points.weights
    chi2, n_bins = chi_square(
        work.histogram, weights, work.weighted, work.at_nodes.terms, estimates
    )
    row[results.CHI2] = chi2
    row[results.NDF] = max(n_bins - work.points.scores.shape[0], 0)


@inlined
def _fill_row(shapes: Shapes | None, work: Workspace, estimates: Floats, row: Floats) -> bool:
    """Write Q, sQ, the NLL, the status and the estimates in `row`, and tell whether that worked."""
    points, nodes = work.points, work.at_nodes
    n_terms = points.terms.shape[0]
    at_centre, factors = small_vector(), small_matrix()
    update_all_scores(shapes, work.at_events, points, estimates)
    row[results.Q] = _q_factor(work.points.terms, work.centre, estimates, 0, work.n_signal)
    if work.events.weights.size:
        row[results.NLL] = negative_log_likelihood(points, estimates)
    else:
        row[results.NLL] = unweighted_nll(points, estimates)
    at_limit = False
    for a in range(n_terms):
        row[results.N_SIGNAL if a < work.n_signal else results.N_BACKGROUND] += estimates[a]
        at_centre[a] = points.terms[a, work.centre]
        at_limit |= estimates[a] == 0
    if shapes is not None:
        for p in range(work.at_events.current.size):
            row[results.PARAMETERS + p] = work.at_events.current[p]
            at_limit |= not 0 < estimates[n_terms + p] < 1
    row[results.STATUS] = Status.AT_LIMIT.value if at_limit else Status.CONVERGED.value

    has_s_weights = shapes is None and work.has_s_weights
    if has_s_weights:
        if not factorise_overlaps(nodes.terms, estimates, nodes.scratch, factors):
            return False
        row[results.SQ] = s_weight(factors, n_terms, estimates, 0, work.n_signal, at_centre)
    pairs = row[results.PARAMETERS + points.scores.shape[0] - n_terms :]
    for c in range(work.components.size - 1):
        first, last = work.components[c], work.components[c + 1]
        pairs[2 * c] = _q_factor(work.points.terms, work.centre, estimates, first, last)
        if has_s_weights:
            pairs[2 * c + 1] = s_weight(factors, n_terms, estimates, first, last, at_centre)
    return True


@helper
def _error(work: Workspace, binned: bool, factors: Floats, gradient: Floats) -> float:
    """Return the error of a quantity with this `gradient`, given the `factors` of the Hessian."""
    if work.repeats.first_rows.size and not binned:
        return propagate(work.points, work.repeats, factors, gradient, work.weighted)
    return propagate(work.bins if binned else work.points, None, factors, gradient, work.weighted)


@helper
def _fill_estimates(
    shapes: Shapes | None, work: Workspace, binned: bool, factors: Floats, best: Floats, out: Floats
) -> None:
    """Put the `best` yields and shape parameters in `out[0]`, and their errors in `out[1]`."""
    n_terms, n_free = work.points.terms.shape[0], out.shape[1]
    gradient = small_vector()
    for a in range(n_free):
        value, rate = best[a], 1.0
        if shapes is not None and a >= n_terms:
            value = floating.parameter_value(shapes.limits[a - n_terms], value)
            rate = floating.parameter_rate(shapes.limits[a - n_terms], value)
        for b in range(n_free):
            gradient[b] = rate if a == b else 0.0
        out[0, a], out[1, a] = value, _error(work, binned, factors, gradient)


@helper
def _fill_influences(
    work: Workspace, binned: bool, estimates: Floats, gradient: Floats, out: Floats
) -> None:
    """Put in `out` how far each neighbour moves a quantity with the `gradient` g: w s · H⁻¹ g, for
    the Hessian H, the neighbour's weight w and its (or its bin's) up-to-date score s."""
    points, direction = work.bins if binned else work.points, small_vector()
    solve_hessian(points, estimates, gradient, direction)
    for j in range(out.size):
        out[j] = 0.0
    for a in range(points.scores.shape[0]):
        scores, weights = points.scores[a], work.points.weights
        if binned:
            bins, cells = work.at_nodes.bins, work.histogram.cells
            for j in range(out.size):
                out[j] += weights[j] * direction[a] * scores[bins[cells[j]]]
        else:
            for j in range(out.size):
                out[j] += weights[j] * direction[a] * scores[j]


@helper
def _resample(streams: NDArray[np.uint64], replica: int, nominal: Floats, weights: Floats) -> None:
    """Set `weights` to the `nominal` ones times each event's count in this bootstrap replica."""
    for j in range(weights.size):
        weights[j] = nominal[j] * replica_count(streams[j], np.uint64(replica))


@helper
def _bootstrap(
    shapes: Shapes | None, work: Workspace, binned: bool, nominal: Floats, replicas: Floats
) -> None:
    """Refit each replica, and fill `replicas` with the event's count × Q, or 0 if the fit fails."""
    points, streams, estimates = work.points, work.streams, small_vector()
    size, n_free = points.weights.size, points.scores.shape[0]
    copy(points.weights, work.nominal_weights, size)
    for replica in range(replicas.size):
        copies = replica_count(streams[work.centre], np.uint64(replica))
        if copies == 0:
            continue
        _resample(streams, replica, work.nominal_weights, points.weights)
        copy(nominal, estimates, n_free)
        terms, centre = points.terms, -1
        if not binned:
            if shapes is not None:
                centre = refit_replica(
                    shapes, work.at_events, points, work.centre, work.resample, estimates
                )
                terms = work.resample.points.terms
            elif refit_yields(points, estimates):
                centre = work.centre
        if centre < 0 and _fit_binned(shapes, work, estimates):
            terms, centre = points.terms, work.centre
            if shapes is not None:
                evaluate_terms(shapes, estimates, work.at_events)
        if centre >= 0:
            q = _q_factor(terms, centre, estimates, 0, work.n_signal)
            replicas[replica] = copies * q if np.isfinite(q) else 0.0
    copy(work.nominal_weights, points.weights, size)


@inlined
def fit_event(
    shapes: Shapes | None,
    work: Workspace,
    event: int,
    neighbours: Integers,
    row: Floats,
    extras: Extras,
    i: int,
) -> bool:
    """Fit an event's neighbours, fill in `row` and row `i` of `extras`, and tell if it worked."""
    options = work.options
    estimates, gradient, chosen = small_vector(), small_vector(), small_vector()
    factors = small_matrix()
    _gather(shapes, work, event, neighbours)
    converged = fit(shapes, work.at_events, work.points, work.n_signal, work.overlaps, estimates)
    if converged:
        _test_fit(shapes, work, estimates, row)
    is_poor = row[results.NDF] > 0 and row[results.CHI2] > options.refit_above * row[results.NDF]
    binned = (is_poor or not converged) and _fit_binned(shapes, work, estimates)
    if not (converged or binned):
        return False
    if binned or is_poor:
        _test_fit(shapes, work, estimates, row)
    if not _fill_row(shapes, work, estimates, row):
        return False
    _q_gradient(shapes, work, estimates, 0, work.n_signal, gradient)
    if extras.influences.size:
        _q_gradient(shapes, work, estimates, extras.first, extras.last, chosen)

    cache, points = (work.at_nodes, work.bins) if binned else (work.at_events, work.points)
    if binned:
        row[results.STATUS] = Status.BINNED.value
        update_all_scores(shapes, cache, points, estimates)
    if extras.influences.size:
        _fill_influences(work, binned, estimates, chosen, extras.influences[i])
    if not factorise_hessian(shapes, cache, points, estimates, factors):
        return False
    # An error so large that it overflows to NaN is cut like any other.
    error = _error(work, binned, factors, gradient)
    row[results.SIGMA_Q] = error if error < results.MAX_SIGMA_Q else results.MAX_SIGMA_Q
    if extras.details.size:
        _fill_estimates(shapes, work, binned, factors, estimates, extras.details[i])

    if options.n_replicas:
        seed = np.uint64(options.seed)
        for j in range(neighbours.size):
            work.streams[j] = stream_of(seed, np.uint64(work.stream_ids[neighbours[j]]))
        work.streams[work.centre] = stream_of(seed, np.uint64(work.stream_ids[event]))
        first = results.PARAMETERS + points.scores.shape[0] - points.terms.shape[0]
        first += 2 * (work.components.size - 1)
        _bootstrap(shapes, work, binned, estimates, row[first : first + options.n_replicas])
    is_finite = True
    for column in range(results.PARAMETERS):
        is_finite &= np.isfinite(row[column])
    return is_finite
