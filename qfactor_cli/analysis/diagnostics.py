"""Measured signs that weights should not be trusted, each in plain words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qfactor_cli.analysis.inspection import offsets
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.analysis.yields import sum_yields
from qfactor_cli.arrays import Floats
from qfactor_cli.expressions import contains
from qfactor_cli.expressions.containment import is_made_of
from qfactor_cli.fit.results import Layout, Status
from qfactor_cli.model.checks import endpoint_warnings
from qfactor_cli.model.model import Model
from qfactor_cli.neighbours.metric import quantiles
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.prepare.sample import moves_with, some_positions
from qfactor_cli.weights import KINDS, Kind
from qfactor_cli.wording import describe_yield

TOO_WIDE, TOO_CORRELATED = 0.3, 0.3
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


def diagnose(events: WeightedEvents) -> list[Finding]:
    return [
        _widths(events.prepared),
        _correlations(events),
        compare_sums(events),
        _leak(events),
        *(Finding("From the run", "", text) for text in events.warnings),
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


def _widths(prepared: Prepared) -> Finding:
    widths = neighbourhood_widths(prepared)
    listed = ", ".join(f"{width:.0%} in {name}" for name, width in widths.items()) or "0%"
    wide = ", ".join(name for name, width in widths.items() if width > TOO_WIDE)
    advice = (
        f"The neighbourhoods are too wide in {wide}, so Q blurs the signal with the background "
        "there. Lower n_c, drop a coordinate, give this one a smaller scale, or use sQ."
    )
    return Finding(
        "Neighbourhood width",
        f"The distance to a neighbour, as a share of that between any two events: {listed}.",
        advice * bool(wide),
    )


def _correlations(events: WeightedEvents) -> Finding:
    rows = events.fitted[:: max(1, events.fitted.size // SAMPLED_EVENTS)]

    def standard_ranks(expression: str) -> Floats:
        ranks = quantiles(events.read(expression)[rows]) - 0.5
        return ranks / (np.linalg.norm(ranks) or 1.0)

    references = {r.column: standard_ranks(r.column) for r in events.config.reference}
    found = {}
    for coordinate in events.config.neighbours.coordinates:
        own = standard_ranks(coordinate.column)
        for name, ranks in references.items():
            found[f"{coordinate.column} with {name}"] = float(own @ ranks)
    strongest = max(found, key=lambda pair: abs(found[pair]))
    strong = ", ".join(pair for pair, value in found.items() if abs(value) > TOO_CORRELATED)
    advice = (
        f"A coordinate is strongly correlated with the reference ({strong}). A neighbourhood then "
        "sees a distorted spectrum. Use a variable that is less so, or check that the shapes "
        "still fit everywhere."
    )
    return Finding(
        "Correlation with the reference",
        f"The largest rank correlation is {found[strongest]:+.2f}, of {strongest}.",
        advice * bool(strong),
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
    columns = Layout(events.config, Model(events.config)).columns
    ours = events.ours_in(expression).values()
    if any(columns[name].follows_reference for name in ours if name in columns):
        return True
    rows = events.fitted[some_positions(events.fitted.size)]
    values = events.read(expression)[rows]
    known = np.isfinite(values)
    return known.sum() > 1 and moves_with(values[known], events.read(reference)[rows][known])


def misuses(
    events: WeightedEvents, variables: Sequence[str], kind: Kind, select: str | None = None
) -> Iterator[str]:
    """Why this weight may not give the true distribution in these variables."""
    config, model = events.config, Model(events.config)
    references = [reference.column for reference in config.reference]
    safe = [*references, *config.neighbours.group_by]
    safe += [coordinate.column for coordinate in config.neighbours.coordinates]
    if not kind.is_orthogonal:
        yield from endpoint_warnings(model)
    elif model.floating and events.record.get("format_version") == 1:
        yield (
            "This output is from a release whose sQ was biased, with too small an error, where "
            "shape parameters float. Run again."
        )
    for expression in filter(None, (*variables, select)):
        if kind.is_orthogonal:
            for reference in references:
                if _follows(events, expression, reference):
                    yield (
                        f"sQ is not valid in bins or cuts of the reference {reference}, on which "
                        f"{expression} depends. Use Q."
                    )
            continue
        # Our columns follow from the coordinates and the reference, all but the row's number.
        ours = [written for written, name in events.ours_in(expression).items() if name != "entry"]
        if not is_made_of(expression, [*safe, *ours], config.define):
            yield (
                f"{expression} is not a coordinate. Unless it follows from the coordinates, Q "
                "mixes signal and background in it; sQ does not."
            )


def caveats(events: WeightedEvents) -> Iterator[str]:
    """What bears on any yield of these events."""
    if failed := np.count_nonzero(events.column("fit_status") == Status.FAILED):
        yield f"The fits of {failed:,} events failed, and they are missing from the yields."
    if message := events.record.get("goodness_of_fit", {}).get("message"):
        yield message
