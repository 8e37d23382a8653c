"""Checks of a run, each in plain words. One warns only where it shows that something is wrong."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from qfactor_cli.analysis.inspection import offsets
from qfactor_cli.analysis.labels import Labels
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.analysis.yields import sum_yields
from qfactor_cli.arrays import Floats
from qfactor_cli.expressions import contains
from qfactor_cli.expressions.containment import is_made_of
from qfactor_cli.global_fit.variables import SLICES
from qfactor_cli.goodness.verdict import REJECTED
from qfactor_cli.local_fit.results import ResultLayout, Status
from qfactor_cli.model.checks import endpoint_warnings
from qfactor_cli.model.model import Model
from qfactor_cli.neighbours.metric import quantiles
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.prepare.sample import moves_with, some_positions
from qfactor_cli.run.summary import describe_statuses
from qfactor_cli.weights import KINDS, Kind
from qfactor_cli.wording import describe_yield

# A coordinate plays no part if its width is above the first, while the others are typically below
# the second. With many coordinates and few events all are wide, and no scale is to blame.
IDLE, NARROW = 0.9, 0.4
SAMPLED_NEIGHBOURHOODS, SAMPLED_EVENTS = 200, 100_000


@dataclass(frozen=True)
class Finding:
    """The outcome of one check."""

    topic: str
    measured: str
    advice: str = ""
    """Only a warning has any."""

    def __str__(self) -> str:
        return f"{self.measured} {self.advice}".strip()


def goodness_of_fit(events: WeightedEvents) -> dict[str, Any]:
    """The run's test of the model. The first release made none, so then it is made now."""
    return dict(events.record.get("goodness_of_fit") or events.prepared.facts["goodness_of_fit"])


def diagnose(events: WeightedEvents, labels: Labels) -> list[Finding]:
    """All but the test of the model. An older run may have missed what is now warned of."""
    facts, blurred = events.prepared.facts, _blurred(events)
    verdicts = goodness_of_fit(events)["message"], facts["goodness_of_fit"]["message"]
    earlier = dict.fromkeys(
        [*events.warnings, *facts["warnings"], *misuses(events, (), KINDS["sQ"])]
    )
    return [
        *(Finding("From the run", "", text) for text in earlier if text not in verdicts),
        compare_sums(events),
        _bias(blurred, labels),
        _leak(events),
        _widths(events.prepared, blurred, labels),
        _correlations(events, labels),
    ]


def neighbourhood_widths(prepared: Prepared) -> dict[str, float]:
    """For each coordinate that varies: how far an event is from its neighbours, over how far it
    is from any event. At 1 the coordinate plays no part."""
    neighbours, rng = prepared.config.neighbours, np.random.default_rng(0)
    search = prepared.search()
    near = np.mean(
        [
            offsets(prepared, position, search(position, position + 1)[0][0]).mean(axis=1)
            for position in rng.integers(prepared.size, size=SAMPLED_NEIGHBOURHOODS).tolist()
        ],
        axis=0,
    )
    far = offsets(prepared, *rng.integers(prepared.size, size=(2, SAMPLED_EVENTS))).mean(axis=1)
    widths = zip(neighbours.coordinates, near.tolist(), far.tolist(), strict=True)
    return {coordinate.column: own / whole for coordinate, own, whole in widths if whole}


def _blurred(events: WeightedEvents) -> list[str]:
    """The coordinates in which Q and sQ give clearly different distributions, totals apart."""
    rows, found = events.fitted, []
    weights = events.input_weights[rows]
    apart = weights * (events.column("Q")[rows] - events.column("sQ")[rows])
    apart -= weights * apart.sum() / (weights.sum() or 1.0)
    coordinates = events.config.neighbours.coordinates
    for coordinate in coordinates:
        values = events.read(coordinate.column)[rows]
        edges = np.quantile(values[some_positions(rows.size)], np.arange(1, SLICES) / SLICES)
        numbers = np.searchsorted(edges, values)
        sums, variances = np.bincount(numbers, apart), np.bincount(numbers, apart**2)
        # The fits absorb part of each fluctuation, so these variances err on the large side.
        chi2 = (sums**2 / (variances + 1e-300)).sum() / events.prepared.most_rows
        if chdtrc(SLICES - 1, chi2) < REJECTED / len(coordinates):
            found.append(coordinate.column)
    return found


def _bias(blurred: Sequence[str], labels: Labels) -> Finding:
    measured = "Q and sQ give the same distribution in each coordinate, as far as the data tell."
    if blurred:
        measured = (
            f"Q and sQ give different distributions in {', '.join(map(labels, blurred))}. Q blurs "
            "what changes within a neighbourhood, and is biased where there is little signal. So "
            "use sQ there."
        )
    return Finding("Q in the coordinates", measured)


def _widths(prepared: Prepared, blurred: Sequence[str], labels: Labels) -> Finding:
    widths = neighbourhood_widths(prepared)
    listed = ", ".join(f"{width:.0%} in {labels(name)}" for name, width in widths.items()) or "0%"
    counting = [width for width in widths.values() if 0 < width <= IDLE]
    is_uneven = bool(counting and np.median(counting) < NARROW)
    idle = ", ".join(labels(name) for name in blurred if is_uneven and widths.get(name, 0) > IDLE)
    advice = (
        f"The neighbours are chosen with almost no regard to {idle}, and that biases Q there. "
        "Give the coordinate a smaller scale, or scale: rank."
    )
    return Finding(
        "Neighbourhood width",
        "Compared with the distance between any two events, the distance to a neighbour is "
        f"{listed}.",
        advice * bool(idle),
    )


def _correlations(events: WeightedEvents, labels: Labels) -> Finding:
    rows = events.fitted[:: max(1, events.fitted.size // SAMPLED_EVENTS)]

    def standard_ranks(expression: str) -> Floats:
        ranks = quantiles(events.read(expression)[rows]) - 0.5
        return ranks / (np.linalg.norm(ranks) or 1.0)

    references = {r.column: standard_ranks(r.column) for r in events.config.reference}
    found = {}
    for coordinate in events.config.neighbours.coordinates:
        own = standard_ranks(coordinate.column)
        for name, ranks in references.items():
            found[f"{labels(coordinate.column)} with {labels(name)}"] = float(own @ ranks)
    strongest = max(found, key=lambda pair: abs(found[pair]))
    return Finding(
        "Correlation with the reference",
        f"The largest rank correlation is {found[strongest]:+.2f}, of {strongest}. A correlation "
        "does no harm if the model passes its test.",
    )


def compare_sums(events: WeightedEvents) -> Finding:
    q, sq = events.weights(KINDS["Q"]).sum(), sum_yields(events, kind=KINDS["sQ"])
    measured = "ΣQ is {} and ΣsQ is {} ± {}.".format(
        *map(describe_yield, (q, sq.values, sq.errors))
    )
    if abs(q - sq.values) > sq.errors:
        measured += " Q is biased where there is little signal or background; sQ is not."
    return Finding("ΣQ against ΣsQ", measured)


def _leak(events: WeightedEvents) -> Finding:
    weights = events.weights(KINDS["Q"])
    share = float(weights @ (1 - events.column("Q")) / total) if (total := weights.sum()) else 0.0
    return Finding(
        "Background in other variables",
        f"{share:.0%} of the Q-weighted sample is background: ΣQ(1−Q)/ΣQ. It shows in variables "
        "that are not coordinates, so weight those by sQ.",
    )


def _follows(events: WeightedEvents, expression: str, reference: str) -> bool:
    """Whether the expression holds the reference, or is a function of it by another name."""
    if contains(expression, reference, events.config.define):
        return True
    columns = ResultLayout(events.config, Model(events.config)).columns
    ours = events.ours_in(expression).values()
    if any(columns[name].follows_reference for name in ours if name in columns):
        return True
    rows = events.fitted[some_positions(events.fitted.size)]
    values = events.read(expression)[rows]
    known = np.isfinite(values)
    return known.sum() > 1 and moves_with(values[known], events.read(reference)[rows][known])


def followed_references(events: WeightedEvents, expression: str) -> list[str]:
    """Those on which it depends, so that sQ is not valid in it."""
    return [r.column for r in events.config.reference if _follows(events, expression, r.column)]


def is_coordinate(events: WeightedEvents, expression: str) -> bool:
    """Whether it is made of the coordinates, groups and references, so that Q is valid in it."""
    config, neighbours = events.config, events.config.neighbours
    safe = [own.column for own in config.reference] + [own.column for own in neighbours.coordinates]
    # Our columns follow from the coordinates and the reference, all but the row's number.
    ours = [written for written, name in events.ours_in(expression).items() if name != "entry"]
    return is_made_of(expression, [*safe, *neighbours.group_by, *ours], config.define)


def misuses(
    events: WeightedEvents, variables: Sequence[str], kind: Kind, select: str | None = None
) -> Iterator[str]:
    """Why this weight may not give the true distribution in these variables."""
    model = Model(events.config)
    if not kind.is_orthogonal:
        yield from endpoint_warnings(model)
    elif model.floating and events.record.get("format_version") == 1:
        yield (
            "This output is from qfactor 0.1. When shape parameters float, as here, its sQ was "
            "biased and had too small an error. Run again."
        )
    for expression in filter(None, (*variables, select)):
        if kind.is_orthogonal:
            for reference in followed_references(events, expression):
                yield (
                    f"sQ is not valid in bins or cuts of the reference {reference}"
                    + f", and {expression} depends on it" * (expression != reference)
                    + ". Use Q."
                )
        elif not is_coordinate(events, expression):
            yield (
                f"{expression} is not a coordinate. Unless the coordinates determine it, its "
                "Q-weighted distribution holds some background. Use sQ."
            )


def caveats(events: WeightedEvents) -> Iterator[str]:
    """What bears on any yield of these events."""
    if failed := np.count_nonzero(events.column("fit_status") == Status.FAILED):
        yield f"The fits of {failed:,} events failed, and they are missing from the yields."
    if message := events.record.get("goodness_of_fit", {}).get("message"):
        yield message


def count_statuses(events: WeightedEvents) -> Iterator[tuple[str, str, int]]:
    """As the run's summary gives them. They are counted again, since format 1 records none."""
    statuses = events.column("fit_status")
    is_held = np.zeros(statuses.size, dtype=bool)
    for p in events.prepared.model(0).parameters:
        # The column may have been rounded to float32.
        values, slack = events.column(f"fit_{p.name}"), 1e-7 * max(abs(p.low), abs(p.high))
        is_held |= (values <= p.low + slack) | (values >= p.high - slack)
    counts = {str(status): int(count) for status, count in enumerate(np.bincount(statuses))}
    return describe_statuses(counts, int(np.count_nonzero(is_held & (statuses == Status.AT_LIMIT))))
