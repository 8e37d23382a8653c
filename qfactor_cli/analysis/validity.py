"""In which variables each weight is valid, and the warnings that go with a yield."""

from collections.abc import Iterator, Sequence

import numpy as np

from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.expressions import contains
from qfactor_cli.expressions.containment import is_made_of
from qfactor_cli.local_fit.results import ResultLayout, Status
from qfactor_cli.model.checks import endpoint_warnings
from qfactor_cli.model.model import Model
from qfactor_cli.prepare.sample import moves_with, some_positions
from qfactor_cli.weights import WeightKind, dominance_warning


def _depends_on(events: WeightedEvents, expression: str, reference: str) -> bool:
    """Tell whether the expression contains the reference, or is a function of it in the data."""
    if contains(expression, reference, events.config.define):
        return True
    columns = ResultLayout(events.config, Model(events.config)).columns
    outputs = events.output_columns_in(expression).values()
    if any(columns[name].follows_reference for name in outputs if name in columns):
        return True
    rows = events.fitted[some_positions(events.fitted.size)]
    values = events.read(expression)[rows]
    is_finite = np.isfinite(values)
    return is_finite.sum() > 1 and moves_with(
        values[is_finite], events.read(reference)[rows][is_finite]
    )


def followed_references(events: WeightedEvents, expression: str) -> list[str]:
    """Return the references on which the expression depends. An sWeight allows none."""
    return [r.column for r in events.config.reference if _depends_on(events, expression, r.column)]


def is_coordinate(events: WeightedEvents, expression: str) -> bool:
    """Tell whether Q is valid in an expression: it has only coordinates, groups and references."""
    config = events.config
    neighbours = config.neighbours
    safe = [variable.column for variable in config.reference]
    safe += [variable.column for variable in neighbours.coordinates]
    # Our columns follow from the coordinates and the reference, all but the row's number.
    used = events.output_columns_in(expression)
    outputs = [written for written, name in used.items() if name not in ("entry", "candidate")]
    return is_made_of(expression, [*safe, *neighbours.group_by, *outputs], config.define)


def event_wise_columns(events: WeightedEvents) -> list[str]:
    """Return the columns that the shapes depend on, and in which neighbours are not alike."""
    texts = dict.fromkeys(column.text for column in Model(events.config).columns.values())
    return [text for text in texts if not is_coordinate(events, text)]


def misuses(events: WeightedEvents, expressions: Sequence[str], kind: WeightKind) -> Iterator[str]:
    """Yield a warning for each reason why this weight may be biased in these expressions."""
    model = Model(events.config)
    if not kind.is_sweight:
        yield from endpoint_warnings(model)
        for text in event_wise_columns(events):
            yield (
                f"The shapes depend on {text}, which is not a coordinate. Q is biased if signal "
                f"and background differ in it. Add {text} to neighbours.coordinates, or use sQ."
            )
    elif kind.symbol == "sQ" and model.floating and events.record.get("format_version") == 1:
        yield (
            "This output is from qfactor 0.1. When shape parameters float, as here, its sQ was "
            "biased and had too small an error. Run again."
        )
    for expression in expressions:
        if kind.is_sweight:
            for reference in followed_references(events, expression):
                link = "" if expression == reference else f", and {expression} depends on it"
                yield (
                    f"{kind.symbol} is not valid in bins or cuts of the reference {reference}"
                    f"{link}. Use Q."
                )
        elif not is_coordinate(events, expression):
            yield (
                f"{expression} is not a coordinate. Unless the coordinates determine it, its "
                "Q-weighted distribution holds some background. Use sQ or sW."
            )
    if kind.is_sweight:
        sizes = np.abs(events.bare_weights(kind))
        if message := dominance_warning(kind.column, sizes.max(initial=0), float(sizes @ sizes)):
            yield message


def caveats(events: WeightedEvents) -> Iterator[str]:
    """Yield the warnings that bear on every yield: failed fits, and a model that fails its test."""
    if failed := np.count_nonzero(events.column("fit_status") == Status.FAILED):
        yield f"The fits of {failed:,} events failed, and they are missing from the yields."
    if message := events.record.get("goodness_of_fit", {}).get("message"):
        yield message
