"""The Poisson bootstrap of Q: each event's count in each replica, and the replica's refit.

A count is Poisson(1), and follows from the seed, the replica and the event's id alone. So it is the
same in every neighbourhood that holds the event, which carries the correlation between neighbours.
`stream_of` and `replica_count` work in kernels and, on arrays of uint64, in NumPy.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled import vectors
from qfactor_cli.compiled.hashing import STRIDE, scramble
from qfactor_cli.compiled.jit import helper, inlined, kernel
from qfactor_cli.compiled.scratch import by_reference
from qfactor_cli.compiled.vectors import LANES, aligned_zeros, load, padded, store
from qfactor_cli.local_fit.floating import N_ROWS, ShapeCache, Shapes, evaluate_terms, make_cache
from qfactor_cli.local_fit.likelihood import Points, make_points, sum_weights
from qfactor_cli.local_fit.linear_algebra import copy
from qfactor_cli.local_fit.solver import descend

# One count in 10¹⁰ would exceed 12.
_THRESHOLDS = tuple(
    np.uint64(int(2**64 * cumulative))
    for cumulative in itertools.accumulate(1 / (math.e * math.factorial(k)) for k in range(12))
)


@inlined
def stream_of(seed: Any, event_id: Any) -> Any:
    """Return the seed of one event's random bootstrap counts, from the run's seed and its id."""
    return scramble(scramble(seed) ^ event_id)


@inlined
def replica_count(stream: Any, replica: Any) -> Any:
    """Return how often the event with the seed `stream` occurs in a replica: a Poisson(1) draw."""
    draw = scramble(stream + replica * STRIDE)
    copies = 0
    for threshold in _THRESHOLDS:
        copies = copies + (draw >= threshold)
    return copies


def replica_counts(seed: int, event_ids: Integers, n_replicas: int) -> Floats:
    """Return how often each event occurs in each bootstrap replica, as [event, replica]."""
    counts = np.empty((event_ids.size, n_replicas))
    _fill_counts(seed, np.array(event_ids, dtype=np.int64), counts)
    return counts


@kernel
def _fill_counts(seed: int, event_ids: Integers, counts: Floats) -> None:
    """Fill `counts` with how often each event occurs in each bootstrap replica."""
    for i in range(event_ids.size):
        stream, row = stream_of(np.uint64(seed), np.uint64(event_ids[i])), counts[i]
        for replica in range(row.size):
            row[replica] = replica_count(stream, np.uint64(replica))


class Resample(NamedTuple):
    """Room for the neighbours that occur in one replica."""

    cache: ShapeCache
    points: Points


def make_resample(shapes: Shapes, cache: ShapeCache, points: Points) -> Resample:
    size = points.weights.size + LANES
    room = make_points(len(points.terms), len(points.scores), size)
    reference, values = (aligned_zeros(len(rows), size) for rows in (cache.reference, cache.values))
    return Resample(make_cache(shapes, reference, room.terms, values, 0), room)


@helper
def _copy_marked(marks: Floats, source: Floats, target: Floats) -> int:
    """Copy the values whose `marks` are not 0, pad them with the first, and return how many."""
    size = 0
    for j in range(0, marks.size, LANES):
        chosen = load(marks, j) != 0.0
        vectors.store_chosen(target, size, load(source, j), chosen)
        size += vectors.count(chosen)
    store(target, size, source[0])
    return size


@helper
def _copy_marked_rows(marks: Floats, source: Floats, target: Floats) -> None:
    for row in range(source.shape[0]):
        _copy_marked(marks, source[row], target[row])


@helper
def refit_replica(
    shapes: Shapes,
    cache: ShapeCache,
    points: Points,
    centre: int,
    resample: Resample,
    estimates: Floats,
) -> int:
    """Refit a bootstrap replica from the nominal `estimates`, on only the neighbours that it holds.

    Return the index in `resample` of the point `centre`, which is first or last, or −1 on failure.
    """
    sums = sum_weights(points)
    to, room = resample.cache, resample.points
    marks = points.densities  # Scratch, which is not 0 where a point is kept.
    if not sums.net > 1e-9 * sums.absolute:
        return -1
    copy(points.weights, marks, marks.size)
    marks[centre] = 1.0
    kept = _copy_marked(marks, points.weights, room.weights)
    store(room.weights, kept, 0.0)
    # Every replica starts at the same parameters, so the shapes there are evaluated only once.
    evaluate_terms(shapes, estimates, cache)
    copy(cache.current, to.current, cache.current.size)
    _copy_marked_rows(marks, cache.reference, to.reference)
    _copy_marked_rows(marks, cache.values, to.values)
    _copy_marked_rows(marks, cache.fixed_parts, to.fixed_parts)
    for f in range(shapes.factors.shape[0]):
        _copy_marked_rows(marks, cache.rows[f][: shapes.factors[f, N_ROWS]], to.rows[f])
        copy(cache.norms[f], to.norms[f], shapes.factors[f, N_ROWS])

    size = padded(kept)
    weights, scratch = room.weights[:size], to.scratch[:size]
    fewer = by_reference(
        Points(
            room.terms,
            weights,
            room.variances,
            room.offsets,
            room.densities,
            room.inverses,
            room.scores,
        )
    )
    smaller = by_reference(
        ShapeCache(
            to.reference,
            to.values,
            to.fixed_parts,
            to.current,
            to.rows,
            to.norms,
            to.pieces,
            to.terms,
            scratch,
            to.bins,
        )
    )
    if descend(shapes, smaller, fewer, sums, np.inf, estimates) == np.inf:
        return -1
    evaluate_terms(shapes, estimates, smaller)
    return kept - 1 if centre else 0


class ReplicaShifts(NamedTuple):
    """The coefficients of the global and smooth parameters, as the replicas see them."""

    odds: NDArray[np.float32]
    """[position, coefficient]."""
    scores: NDArray[np.float32]
    steps: Floats
    """[group, coefficient, replica]: how far each replica moves each."""


def q_shifts(
    shifts: ReplicaShifts,
    group: int,
    first: int,
    q: Floats,
    neighbours: Integers,
    influences: Floats,
) -> Floats:
    """Return how far the shift δβ of the global fit's coefficients in each replica moves the Q of
    the events from position `first` on, as [event i, replica]. With a the `influences` of the
    `neighbours` j, δQ_i = (Q_i (1 − Q_i) odds_i − Σ_j a_ij scores_j) · δβ."""
    _, n_coefficients, n_replicas = shifts.steps.shape
    out = np.zeros((q.size, n_replicas))
    _add_q_shifts(shifts, group, first, q, neighbours, influences, np.empty(n_coefficients), out)
    return out


@kernel
def _add_q_shifts(
    shifts: ReplicaShifts,
    group: int,
    first: int,
    q: Floats,
    neighbours: Integers,
    influences: Floats,
    gradient: Floats,
    out: Floats,
) -> None:
    """Add to `out` what `q_shifts` returns. `gradient` is scratch for ∂Q/∂β."""
    for i in range(q.size):
        for k in range(gradient.size):
            gradient[k] = q[i] * (1 - q[i]) * shifts.odds[first + i, k]
        for j in range(neighbours.shape[1]):
            scores, influence = shifts.scores[neighbours[i, j]], influences[i, j]
            for k in range(gradient.size):
                gradient[k] -= influence * scores[k]
        for k in range(gradient.size):
            steps, derivative, row = shifts.steps[group, k], gradient[k], out[i]
            for replica in range(row.size):
                row[replica] += derivative * steps[replica]
