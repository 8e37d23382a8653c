"""The report's checks of a run. A check warns only where it shows that something is wrong."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr

from qfactor_cli.analysis.bins import find_bins
from qfactor_cli.analysis.inspection import scaled_distances
from qfactor_cli.analysis.measuring import compare_sums
from qfactor_cli.analysis.misfits import judge_bins, misfit_warning
from qfactor_cli.analysis.overlays import DIFFERENCE, Comparison
from qfactor_cli.analysis.scales import Labels
from qfactor_cli.analysis.validity import misuses
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.arrays import Floats, add_rows_of_events, sums_in_bins
from qfactor_cli.global_fit.variables import SLICES
from qfactor_cli.goodness.verdict import REJECTED
from qfactor_cli.local_fit.results import Status
from qfactor_cli.model.parameters import bounds_of
from qfactor_cli.neighbours.metric import quantiles
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.prepare.sample import some_positions
from qfactor_cli.run.summary import describe_statuses
from qfactor_cli.weights import KINDS
from qfactor_cli.wording import describe_measurement, describe_p

# A coordinate plays no part if its width is above the first, while the others are typically below
# the second. With many coordinates and few events all are wide, and no scale is to blame.
IGNORED_WIDTH, NARROW_WIDTH = 0.9, 0.4
SAMPLED_NEIGHBOURHOODS, SAMPLED_EVENTS = 200, 100_000


@dataclass(frozen=True)
class Finding:
    """The outcome of one check."""

    topic: str
    measured: str
    advice: str = ""
    """What the user should change. A finding with advice is a warning."""

    def __str__(self) -> str:
        return f"{self.measured} {self.advice}".strip()


def goodness_of_fit(events: WeightedEvents) -> dict[str, Any]:
    """Return the run's test of the model. The first release made none, so then it is made now."""
    return dict(events.record.get("goodness_of_fit") or events.prepared.facts["goodness_of_fit"])


def diagnose(events: WeightedEvents, comparison: Comparison, labels: Labels) -> list[Finding]:
    """Return the report's checks, except the test of the model. They include the warnings that an
    older release may have missed."""
    facts = events.prepared.facts
    blurred = _blurred_coordinates(events)
    verdicts = goodness_of_fit(events)["message"], facts["goodness_of_fit"]["message"]
    earlier = dict.fromkeys(
        [*events.warnings, *facts["warnings"], *misuses(events, (), KINDS["sQ"])]
    )
    return [
        *(Finding("From the run", "", text) for text in earlier if text not in verdicts),
        _check_bins(events, comparison),
        *_check_agreement(comparison, labels),
        Finding("ΣQ against ΣsQ", compare_sums(events)),
        _check_bias(blurred, labels),
        _check_leakage(events),
        _check_widths(events.prepared, blurred, labels),
        _check_correlations(events, labels),
    ]


def neighbourhood_widths(prepared: Prepared) -> dict[str, float]:
    """Return, for each coordinate that varies, the mean distance to a neighbour over the mean
    distance to any event. At 1 the coordinate plays no part in the choice of neighbours."""
    neighbours = prepared.config.neighbours
    rng = np.random.default_rng(0)
    search = prepared.search()
    centres = rng.integers(prepared.size, size=SAMPLED_NEIGHBOURHOODS).tolist()
    distances = [
        scaled_distances(prepared, i, search(i, i + 1)[0][0]).mean(axis=1) for i in centres
    ]
    near = np.mean(distances, axis=0)
    random_pairs = rng.integers(prepared.size, size=(2, SAMPLED_EVENTS))
    far = scaled_distances(prepared, *random_pairs).mean(axis=1)
    widths = zip(neighbours.coordinates, near.tolist(), far.tolist(), strict=True)
    return {coordinate.column: width / spread for coordinate, width, spread in widths if spread}


def _blurred_coordinates(events: WeightedEvents) -> list[str]:
    """Return the coordinates in which the distributions by Q and by sQ clearly differ in shape."""
    rows = events.fitted
    blurred = []
    weights = events.input_weights[rows]
    difference = weights * (events.column("Q")[rows] - events.column("sQ")[rows])
    difference -= weights * difference.sum() / (weights.sum() or 1.0)
    coordinates = events.config.neighbours.coordinates
    for coordinate in coordinates:
        values = events.read(coordinate.column)[rows]
        edges = np.quantile(values[some_positions(rows.size)], np.arange(1, SLICES) / SLICES)
        bins = np.searchsorted(edges, values)
        by_event = add_rows_of_events(bins, difference, events.event_ids_if_any(rows))
        sums, variances = sums_in_bins(*by_event, int(bins.max()) + 1)
        # The fits absorb part of each fluctuation, so these variances err on the large side.
        chi2 = (sums**2 / (variances + 1e-300)).sum()
        if chdtrc(SLICES - 1, chi2) < REJECTED / len(coordinates):
            blurred.append(coordinate.column)
    return blurred


def _check_bins(events: WeightedEvents, comparison: Comparison) -> Finding:
    """Report the test of the model in the bins of each of the report's variables."""
    tests = []
    for overlay in comparison.overlays:
        rows, values = events.choose([overlay.variable])
        bins = find_bins(rows.size, values, edges := [overlay.binning.edges])
        tests.append(judge_bins(events, [overlay.variable], edges, None, rows, bins))
    # A model that fails as a whole has had its warning.
    if not goodness_of_fit(events)["message"] and (message := misfit_warning(events, tests)):
        return Finding("The model in each bin", "", message)
    p_values = np.concatenate([[], *(test.verdicts.p_values for test in tests)])
    if not (tested := p_values[np.isfinite(p_values)]).size:
        return Finding("The model in each bin", "No bin holds enough events to test it.")
    measured = f"Of {tested.size:,} tested bins, the worst has {describe_p(tested.min())}."
    return Finding("The model in each bin", measured)


def _check_agreement(comparison: Comparison, labels: Labels) -> Iterator[Finding]:
    """Report whether sW agrees with sQ, which trusts the fit less, in total and in every bin."""
    if DIFFERENCE not in comparison.totals:
        return
    differences = {"the total": comparison.totals[DIFFERENCE]} | {
        f"a bin of {labels(overlay.variable)}": overlay.sums[DIFFERENCE]
        for overlay in comparison.overlays
        if DIFFERENCE in overlay.sums
    }
    pulls = {where: np.abs(d.values) / (d.errors + 1e-300) for where, d in differences.items()}
    worst = max(pulls, key=lambda where: pulls[where].max())
    p_value = min(1.0, 2 * ndtr(-pulls[worst].max()) * sum(map(len, pulls.values())))
    (total,), (error,) = comparison.totals[DIFFERENCE]
    verdict = "agree within" if p_value >= REJECTED else "differ by more than"
    measured = (
        f"sW and sQ {verdict} the error of their difference ({describe_p(p_value)}). In total, "
        f"ΣsW − ΣsQ is {describe_measurement(total, error)}. The largest difference is "
        f"{pulls[worst].max():.1f} errors, in {worst}."
    )
    advice = (
        "A shape probably changes in a way that the fit does not follow. Let its parameters vary "
        "with that variable, by `fit: smooth` and `varies_with`, or quote sQ."
    )
    yield Finding("sW against sQ", measured, advice if p_value < REJECTED else "")


def _check_bias(blurred: Sequence[str], labels: Labels) -> Finding:
    """Report whether Q is biased, given the coordinates in which it differs from sQ."""
    measured = "Q and sQ give the same distribution in each coordinate, as far as the data tell."
    if blurred:
        measured = (
            f"Q and sQ give different distributions in {', '.join(map(labels, blurred))}. Q blurs "
            "what changes within a neighbourhood, and is biased where there is little signal. So "
            "use sW or sQ there."
        )
    return Finding("Q in the coordinates", measured)


def _check_widths(prepared: Prepared, blurred: Sequence[str], labels: Labels) -> Finding:
    """Report the neighbourhoods' widths, and warn of a coordinate too wide to keep Q unbiased."""
    widths = neighbourhood_widths(prepared)
    listed = ", ".join(f"{width:.0%} in {labels(name)}" for name, width in widths.items()) or "0%"
    effective = [width for width in widths.values() if 0 < width <= IGNORED_WIDTH]
    is_uneven = bool(effective and np.median(effective) < NARROW_WIDTH)
    ignored = ", ".join(
        labels(name) for name in blurred if is_uneven and widths.get(name, 0) > IGNORED_WIDTH
    )
    advice = (
        f"The neighbours are chosen with almost no regard to {ignored}, and that biases Q there. "
        "Give the coordinate a smaller scale, or scale: rank."
    )
    return Finding(
        "Neighbourhood width",
        "Compared with the distance between any two events, the distance to a neighbour is "
        f"{listed}.",
        advice if ignored else "",
    )


def _check_correlations(events: WeightedEvents, labels: Labels) -> Finding:
    """Report the largest rank correlation between a coordinate and a reference."""
    rows = events.fitted[:: max(1, events.fitted.size // SAMPLED_EVENTS)]

    def standard_ranks(expression: str) -> Floats:
        """Return the ranks, centred and scaled so that their dot product is a correlation."""
        ranks = quantiles(events.read(expression)[rows]) - 0.5
        return ranks / (np.linalg.norm(ranks) or 1.0)

    references = {r.column: standard_ranks(r.column) for r in events.config.reference}
    correlations = {}
    for coordinate in events.config.neighbours.coordinates:
        coordinate_ranks = standard_ranks(coordinate.column)
        for name, ranks in references.items():
            pair = f"{labels(coordinate.column)} with {labels(name)}"
            correlations[pair] = float(coordinate_ranks @ ranks)
    strongest = max(correlations, key=lambda pair: abs(correlations[pair]))
    return Finding(
        "Correlation with the reference",
        f"The largest rank correlation is {correlations[strongest]:+.2f}, of {strongest}. A "
        "correlation does no harm if the model passes its test.",
    )


def _check_leakage(events: WeightedEvents) -> Finding:
    """Report the fraction of the Q-weighted sample that is background."""
    weights = events.weights(KINDS["Q"])
    total = weights.sum()
    fraction = float(weights @ (1 - events.column("Q")) / total) if total else 0.0
    return Finding(
        "Background in other variables",
        f"{fraction:.0%} of the Q-weighted sample is background: ΣQ(1−Q)/ΣQ. It shows in variables "
        "that are not coordinates, so weight those by sW or sQ.",
    )


def count_statuses(events: WeightedEvents) -> Iterator[tuple[str, str, int]]:
    """Return each fit status with its meaning and its number of rows, which format 1 lacks."""
    statuses = events.column("fit_status")
    at_limit = np.zeros(statuses.size, dtype=bool)
    for name, (low, high) in bounds_of(events.prepared.model(0).parameters).items():
        # The column may have been rounded to float32.
        values = events.column(f"fit_{name}")
        slack = 1e-7 * max(abs(low), abs(high))
        at_limit |= (values <= low + slack) | (values >= high - slack)
    counts = {str(status): int(count) for status, count in enumerate(np.bincount(statuses))}
    at_limit &= statuses == Status.AT_LIMIT
    return describe_statuses(counts, int(np.count_nonzero(at_limit)))
