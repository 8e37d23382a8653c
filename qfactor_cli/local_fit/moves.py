"""Moving the replicas of Q as the global and smooth parameters move; see `whole.sensitivity`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import kernel


class Moves(NamedTuple):
    """The coefficients of the global and smooth parameters, as the replicas see them."""

    odds: NDArray[np.float32]
    """[position, coefficient]."""
    scores: NDArray[np.float32]
    steps: Floats
    """[group, coefficient, replica]: how far each replica moves each."""


@kernel
def move_shares(
    moves: Moves,
    group: int,
    first: int,
    shares: Floats,
    neighbours: Integers,
    influences: Floats,
    slopes: Floats,
    out: Floats,
) -> None:
    """Add to `out`, as [event, replica], δQ_i = (Q_i (1 − Q_i) odds_i − Σ_j a_ij scores_j) · δβ."""
    for i in range(shares.size):
        for k in range(slopes.size):
            slopes[k] = shares[i] * (1 - shares[i]) * moves.odds[first + i, k]
        for j in range(neighbours.shape[1]):
            scores, influence = moves.scores[neighbours[i, j]], influences[i, j]
            for k in range(slopes.size):
                slopes[k] -= influence * scores[k]
        for k in range(slopes.size):
            steps, slope, row = moves.steps[group, k], slopes[k], out[i]
            for replica in range(row.size):
                row[replica] += slope * steps[replica]
