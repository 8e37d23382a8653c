"""The weight sW of a whole sample, and how its sums depend on the global fits."""

import numpy as np

from qfactor_cli.analysis.influence import Sparse
from qfactor_cli.arrays import Floats
from qfactor_cli.global_fit.group import GroupFit
from qfactor_cli.global_fit.propagation import Gradient, sum_over_events
from qfactor_cli.global_fit.rows import GroupEvents
from qfactor_cli.global_fit.sweights import SWeighter
from qfactor_cli.prepare.fitted_sample import FittedSample


class GlobalWeights:
    """The sW for the yield of the model's `terms`, at each position of a fitted sample."""

    def __init__(self, sample: FittedSample, terms: slice) -> None:
        self.values = np.zeros(sample.index.entries.size)
        self._groups: list[tuple[GroupFit, slice, Floats]] = []
        for _, fit, span in sample.fitted_groups():
            [self.values[span]], [leaks] = SWeighter(fit, sample.grid, [terms]).sw_and_leaks()
            self._groups.append((fit, span, leaks))
        for array in (self.values, *(leaks for *_, leaks in self._groups)):
            np.nan_to_num(array, copy=False, posinf=0, neginf=0)

    def gradients(self, factors: Sparse) -> list[Gradient]:
        """Return how the sums Σ u_i sW_i depend on each group's fit. `factors` holds u, as [sum,
        position]."""
        gradients = []
        for fit, span, leaks in self._groups:
            values = _summed_leaks(fit, factors[:, span], leaks)
            gradients.append(Gradient(fit, span.start, values, values))
        return gradients


def _summed_leaks(fit: GroupFit, factors: Sparse, leaks: Floats) -> Floats:
    """Return Σ_i u_i leak_i over one group, as [sum, coefficient]."""

    def of_block(rows: GroupEvents, at: slice) -> Floats:
        return sum_over_events(factors[:, at], fit.curves.coefficient_scores(leaks[:, at], rows))

    return np.asarray(sum(fit.rows.map(of_block)))
