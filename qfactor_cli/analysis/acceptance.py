"""Corrections for the detector by its simulation, and the errors that the simulation's size leaves.

A yield is divided by the efficiency in its bin. A fit with weights w on the data and v on the
accepted events minimises −Σ w ln I + (Σ w) ln Σ v I, from which the acceptance itself drops out.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qfactor_cli.analysis.bins import bin_table
from qfactor_cli.analysis.influence import Sparse
from qfactor_cli.analysis.measurement import PAPER_ERRORS, LateMatrix, Yields
from qfactor_cli.analysis.simulation import SimulatedRows, read_simulation
from qfactor_cli.arrays import Floats, Integers, sums_in_bins
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError
from qfactor_cli.global_fit.propagation import covariance_of_sums, rows_to_events
from qfactor_cli.messages import warn
from qfactor_cli.prepare.event_ids import find_event_ids

# The simulation dominates an error if it gives this many times the variance that the data give.
DOMINANT = 2.0
# A bin holds signal if its yield is this many errors above 0.
SIGNIFICANT = 2.0
GAP_BINS = 20
# A stretch without simulation is no accident if so many events like the data would lie there, and
# if the signal in it is so many errors above 0.
GAP_EVENTS = 15
GAP_SIGNIFICANCE = 4


class Acceptance(NamedTuple):
    """The efficiency ε = Σ accepted / Σ generated in each bin."""

    efficiency: Floats
    """It is NaN in a bin without accepted or without generated events."""
    relative_covariance: Sparse
    """The covariance of δε / ε between the bins."""


def summed_squares(table: Sparse, event_ids: Integers) -> Sparse:
    """Return the covariance of the sums of a table [sum, row], adding each event's rows first."""
    by_event = table @ rows_to_events(event_ids) if event_ids.size else table
    return by_event @ by_event.T


def find_acceptance(
    config: Config, variables: Sequence[str], edges: Sequence[Floats], select: str | None
) -> Acceptance:
    """Return the efficiency in these bins. It includes that of the cut `select`.

    The accepted events are among the generated ones, so the two sums fluctuate together. If both
    samples name their `event`, they are matched. Otherwise the error is binomial.
    """
    accepted = read_simulation(config, "accepted", variables, select)
    generated = read_simulation(config, "generated", variables)
    tables = [bin_table(rows.values, edges, rows.weights) for rows in (accepted, generated)]
    passed, total = (table.sum(axis=1) for table in tables)
    is_defined = (passed > 0) & (total > 0)

    def ratio(first: Floats | float, second: Floats) -> Floats:
        return np.divide(first, second, np.zeros(total.size), where=is_defined)

    passing = sparse.diags_array(ratio(1, passed)) @ tables[0]
    made = sparse.diags_array(ratio(1, total)) @ tables[1]
    if accepted.event_labels and generated.event_labels:
        shifts = sparse.hstack([passing, -made], format="csr")
        covariance = summed_squares(shifts, _match_events(accepted, generated))
    else:
        # Rows that count apart among the accepted events must do so among the generated ones.
        event_ids = generated.event_ids if accepted.event_ids.size else accepted.event_ids
        shared = summed_squares(made, event_ids)
        apart = summed_squares(passing, accepted.event_ids) + shared
        if accepted.weight_expression == generated.weight_expression:
            # A detector that prefers the heavy events shares more of the generated sum's variance.
            seen, thrown = (table.power(2).sum(axis=1) for table in tables)
            scale = sparse.diags_array(np.sqrt(ratio(seen * total, thrown * passed)))
            shared = scale @ shared @ scale
        covariance = _binomial_covariance(apart, shared)
    efficiency = np.where(is_defined, ratio(passed, total), np.nan)
    return Acceptance(efficiency, sparse.csr_array(covariance))


def _binomial_covariance(apart: Sparse, shared: Sparse) -> Sparse:
    """Return the covariance of a difference, from that of its terms if they were independent, and
    the part that they share. A bin where they cannot share so much counts them as independent."""
    is_binomial = 2 * shared.diagonal() <= (1 + 1e-9) * apart.diagonal()
    if count := np.count_nonzero(~is_binomial):
        warn(
            f"In {count:,} bin(s) the accepted events cannot all be among the generated ones, so "
            "the two samples count as independent there. If events move between bins, give both "
            "samples an `event`, so that they are matched."
        )
    kept = sparse.diags_array(1.0 * is_binomial)
    covariance = apart - 2 * kept @ shared @ kept
    # With an efficiency of 1, rounding can leave a negative variance.
    return covariance - sparse.diags_array(np.minimum(covariance.diagonal(), 0))


def _match_events(accepted: SimulatedRows, generated: SimulatedRows) -> Integers:
    """Return the event of each accepted row, and then of each generated row."""
    pairs = list(zip(accepted.event_labels, generated.event_labels, strict=False))
    is_alike = all((a.dtype.kind in "iuf") == (b.dtype.kind in "iuf") for a, b in pairs)
    if not is_alike or len(accepted.event_labels) != len(generated.event_labels):
        raise InputError(
            "simulation.generated.event: must name the same things as simulation.accepted.event, "
            "so that the events can be matched. Or leave it out."
        )
    return find_event_ids([np.ma.concatenate(pair) for pair in pairs])  # type: ignore[no-untyped-call]


def corrected(yields: Yields, acceptance: Acceptance, *, is_covariance_known: bool) -> Yields:
    """Divide yields by the efficiency, and add its error to theirs. In a ratio it cancels."""
    efficiency = acceptance.efficiency.reshape(yields.values.shape)
    is_unknown = np.isnan(efficiency)
    if count := np.count_nonzero(is_unknown & (yields.values > SIGNIFICANT * yields.errors)):
        warn(
            f"There is signal in {count:,} bin(s) where the simulation has no events, so their "
            "corrected yields are undefined. Use wider bins, or extend the simulation."
        )
    is_ratio = yields.quantity == "ratio"
    factors = np.where(is_unknown, np.nan, 1.0 if is_ratio else 1 / efficiency)
    values = np.asarray(yields.values * factors)
    sizes = sparse.diags_array(np.nan_to_num(values.ravel()) * (not is_ratio))
    from_simulation = sizes @ acceptance.relative_covariance @ sizes
    variances = from_simulation.diagonal(), np.ravel(yields.errors * factors) ** 2
    if message := dominance_of_simulation(*variances):
        warn(message)

    def covariance() -> Floats:
        return np.asarray(yields.covariance * np.outer(factors, factors) + from_simulation)

    scaled: dict[str, Any] = {n: np.asarray(getattr(yields, n) * factors) for n in PAPER_ERRORS}
    return replace(
        yields,
        values=values,
        errors=np.sqrt(np.add(*variances)).reshape(values.shape),
        replicas=None if yields.replicas is None else yields.replicas * factors[..., None],
        efficiency=efficiency,
        _covariance=LateMatrix(covariance() if is_covariance_known else covariance),
        **scaled,
    )


def dominance_of_simulation(from_simulation: Floats, from_data: Floats) -> str | None:
    """Return a warning if the simulation's variances dominate most of some results' errors."""
    is_measured = from_data > 0
    ratios = from_simulation[is_measured] / from_data[is_measured]
    if not ratios.size or (ratio := np.median(ratios)) < DOMINANT:
        return None
    return (
        f"The simulation is so small that it dominates the error: its part is {ratio**0.5:.1f} "
        "times that of the data. Simulate more events."
    )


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
