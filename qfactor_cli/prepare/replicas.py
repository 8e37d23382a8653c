"""The global and smooth parameters of each replica: one Newton step from those of the data."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from qfactor_cli.arrays import Integers
from qfactor_cli.config.schema import Config
from qfactor_cli.global_fit.group import GroupFit, Sensitivity
from qfactor_cli.global_fit.rows import BLOCK, GroupEvents
from qfactor_cli.local_fit.bootstrap import ReplicaShifts, replica_counts
from qfactor_cli.local_fit.task import Events

NO_SHIFTS = ReplicaShifts(
    np.empty((0, 0), np.float32), np.empty((0, 0), np.float32), np.empty((0, 0, 0))
)


def find_replica_shifts(
    config: Config, events: Events, starts: Integers, fits: Sequence[GroupFit | None]
) -> ReplicaShifts:
    if not (most := max((fit.shape_coefficients.size for fit in fits if fit), default=0)):
        return NO_SHIFTS
    odds, scores = np.zeros((2, events.entries.size, most), dtype=np.float32)
    steps, count = np.zeros((len(fits), most, config.fit.bootstrap)), config.fit.bootstrap
    keys = events.ids_or_entries
    for fit, step, (start, stop) in zip(fits, steps, pairwise(starts), strict=True):
        if fit is None or not (size := fit.shape_coefficients.size):
            continue
        block = max(64, min(BLOCK, (1 << 20) // count))
        signal = slice(fit.curves.model.n_signal)

        def work(
            rows: GroupEvents, _: slice, fit: GroupFit = fit, signal: slice = signal
        ) -> Sensitivity:
            return fit.sensitivity(rows, signal)

        for first, found in zip(range(start, stop, block), fit.rows.map(work, block), strict=True):
            own = slice(first, first + len(found.influences))
            odds[own, :size], scores[own, :size] = np.clip([found.odds, found.scores], -1e30, 1e30)
            step[:size] += found.influences.T @ (
                replica_counts(config.fit.seed, keys[own], count) - 1
            )
    return ReplicaShifts(odds, scores, steps)
