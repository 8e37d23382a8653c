"""The global and smooth parameters of each replica: one Newton step from those of the data."""

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.global_fit.group import GroupFit
from qfactor_cli.global_fit.rows import BLOCK, GroupEvents
from qfactor_cli.local_fit.bootstrap import ReplicaShifts, replica_counts
from qfactor_cli.prepare.fitted_sample import FittedSample

NO_SHIFTS = ReplicaShifts(
    np.empty((0, 0), np.float32), np.empty((0, 0), np.float32), np.empty((0, 0, 0))
)


def find_replica_shifts(sample: FittedSample) -> ReplicaShifts:
    """Return how far each replica moves the shapes' coefficients, and how those move Q."""
    n_replicas, seed = sample.config.fit.bootstrap, sample.config.fit.seed
    most = max((fit.shape_coefficients.size for fit in sample.fits if fit), default=0)
    if not (n_replicas and most):
        return NO_SHIFTS
    odds, scores = np.zeros((2, sample.events.entries.size, most), dtype=np.float32)
    steps = np.zeros((len(sample.fits), most, n_replicas))
    signal = slice(sample.model.n_signal)
    # Each replica also repeats the outside measurements that the constraints stand for.
    draws = np.random.default_rng(seed % 2**63).normal(
        size=(len(sample.model.floating), n_replicas)
    )
    constraint_draws = dict(zip(sample.model.floating, draws, strict=True))
    for group, fit, span in sample.fitted_groups():
        if not (size := fit.shape_coefficients.size):
            continue

        def step_of(
            rows: GroupEvents, at: slice, fit: GroupFit = fit, span: slice = span
        ) -> Floats:
            size = fit.shape_coefficients.size
            sensitivity = np.clip(fit.sensitivity(rows, signal), -1e30, 1e30)
            odds[span][at, :size], scores[span][at, :size] = sensitivity
            influences = fit.influences(rows, np.eye(len(fit.covariance))[fit.shape_coefficients])
            counts = replica_counts(seed, sample.events.ids_or_entries[span][at], n_replicas)
            return influences @ (counts - 1)

        block = max(64, min(BLOCK, (1 << 20) // n_replicas))
        steps[group, :size] = sum(fit.rows.map(step_of, block))
        for name, influence in fit.constraint_influences.items():
            steps[group, :size] += influence[fit.shape_coefficients, None] * constraint_draws[name]
    return ReplicaShifts(odds, scores, steps)
