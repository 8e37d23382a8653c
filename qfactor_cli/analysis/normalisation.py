"""The normalisation of an intensity over the accepted simulation, for a likelihood fit.

With weights w on the data and v on the accepted events, the fit minimises
−Σ w ln I + (Σ w) ln Σ v I. The acceptance itself drops out.
"""

from collections.abc import Sequence

import numpy as np

from qfactor_cli.analysis.simulation import SimulatedRows
from qfactor_cli.arrays import Floats, sums_in_bins
from qfactor_cli.global_fit.propagation import covariance_of_sums
from qfactor_cli.messages import warn

GAP_BINS = 20
# A stretch without simulation is no accident if so many events like the data would lie there, and
# if the signal in it is so many errors above 0.
GAP_EVENTS = 15
GAP_SIGNIFICANCE = 4


def warn_of_uncovered_data(
    variables: Sequence[str], values: Sequence[Floats], weights: Floats, accepted: SimulatedRows
) -> None:
    """Warn if a clear signal lies where the simulation has no events."""
    for variable, data, simulated in zip(variables, values, accepted.values, strict=True):
        even = np.linspace(data.min(), data.max(), GAP_BINS + 1)
        edges = np.union1d(even, [simulated.min(), np.nextafter(simulated.max(), np.inf)])
        sums, squares = sums_in_bins(np.searchsorted(edges, data, "right"), weights, edges.size + 1)
        is_gap = np.bincount(np.searchsorted(edges, simulated, "right"), None, sums.size) == 0
        total = sums[is_gap].sum()
        is_clear = total > GAP_SIGNIFICANCE * np.sqrt(squares[is_gap].sum())
        if is_clear and total / weights.sum() * simulated.size > GAP_EVENTS:
            worst = int(np.argmax(sums * is_gap))
            warn(
                f"{total / weights.sum():.1%} of the signal lies where simulation.accepted has no "
                f"events, as near {variable} = {edges[max(worst - 1, 0)]:.4g}. The fit is then "
                "biased. Cut those data away, or extend the simulation."
            )


def simulation_influence(
    accepted: SimulatedRows, intensities: Floats, derivatives: Floats
) -> tuple[Floats, Floats]:
    """Return the gradient s̄ of ln Σ v I, and its covariance from the simulation's finite size.

    `derivatives` is ∂I as [parameter, simulated row]. Row k moves s̄ by v (∂I − s̄ I) / Σ v I.
    """
    fractions = accepted.weights / (accepted.weights @ intensities)
    mean_score = derivatives @ fractions
    shifts = (derivatives - np.outer(mean_score, intensities)) * fractions
    return mean_score, covariance_of_sums(shifts, accepted.event_ids, [], full=True)
