"""A replica's refit with local parameters, on only the neighbours that the replica draws.

It leaves out 37% of them, and evaluating the shapes is most of its cost.
"""

from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.compiled.jit import helper
from qfactor_cli.compiled.references import by_reference
from qfactor_cli.compiled.vectors import (
    LANES,
    aligned_zeros,
    count,
    load,
    padded,
    store,
    store_chosen,
)
from qfactor_cli.local_fit.floating import N_ROWS, Shapes, Stage, evaluate_terms, make_stage
from qfactor_cli.local_fit.likelihood import Points, make_points, sum_weights
from qfactor_cli.local_fit.linear import copy
from qfactor_cli.local_fit.profile import descend


class Drawn(NamedTuple):
    """Room for the neighbours that are drawn."""

    stage: Stage
    points: Points


def make_drawn(shapes: Shapes, stage: Stage, points: Points) -> Drawn:
    size = points.weights.size + LANES
    room = make_points(len(points.terms), len(points.scores), size)
    reference, values = (aligned_zeros(len(rows), size) for rows in (stage.reference, stage.values))
    return Drawn(make_stage(shapes, reference, room.terms, values, 0), room)


@helper
def _keep(marks: Floats, source: Floats, target: Floats) -> int:
    """Copy the marked places, and pad them with the first. Returns how many there are."""
    size = 0
    for j in range(0, marks.size, LANES):
        chosen = load(marks, j) != 0.0
        store_chosen(target, size, load(source, j), chosen)
        size += count(chosen)
    store(target, size, source[0])
    return size


@helper
def _keep_rows(marks: Floats, source: Floats, target: Floats) -> None:
    for row in range(source.shape[0]):
        _keep(marks, source[row], target[row])


@helper
def refit_drawn(
    shapes: Shapes, stage: Stage, points: Points, own: int, drawn: Drawn, estimates: Floats
) -> int:
    """Go from the optimum of similar weights to the nearest optimum of these.

    Returns the place that `own`, the first or the last, has in `drawn`. It is −1 on failure.
    """
    sums, marks, to, room = sum_weights(points), points.densities, drawn.stage, drawn.points
    if not sums.net > 1e-9 * sums.absolute:
        return -1
    copy(points.weights, marks, marks.size)
    marks[own] = 1.0
    kept = _keep(marks, points.weights, room.weights)
    store(room.weights, kept, 0.0)
    # Every replica starts at the same parameters, so the shapes there are evaluated only once.
    evaluate_terms(shapes, estimates, stage)
    copy(stage.current, to.current, stage.current.size)
    _keep_rows(marks, stage.reference, to.reference)
    _keep_rows(marks, stage.values, to.values)
    _keep_rows(marks, stage.fixed_parts, to.fixed_parts)
    for f in range(shapes.factors.shape[0]):
        _keep_rows(marks, stage.rows[f][: shapes.factors[f, N_ROWS]], to.rows[f])
        copy(stage.norms[f], to.norms[f], shapes.factors[f, N_ROWS])

    size = padded(kept)
    weights, slope = room.weights[:size], to.slope[:size]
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
        Stage(
            to.reference,
            to.values,
            to.fixed_parts,
            to.current,
            to.rows,
            to.norms,
            to.pieces,
            to.terms,
            slope,
            to.bins,
        )
    )
    if descend(shapes, smaller, fewer, sums, np.inf, estimates) == np.inf:
        return -1
    evaluate_terms(shapes, estimates, smaller)
    return kept - 1 if own else 0
