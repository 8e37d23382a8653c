"""Repeating a measurement for each variation, and adding the shifts up to a systematic error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qfactor_cli.analysis.measurement import Measurement
from qfactor_cli.analysis.measuring import measure_values
from qfactor_cli.analysis.query import Query
from qfactor_cli.analysis.variations import SHAPES, Variation, VariationPlan, plan_systematics
from qfactor_cli.analysis.weighted import WeightedEvents, compute_weights
from qfactor_cli.arrays import Floats
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import QFactorError
from qfactor_cli.expressions import contains
from qfactor_cli.local_fit.results import Status
from qfactor_cli.messages import log, silenced, warn
from qfactor_cli.output.content import renamed
from qfactor_cli.prepare.prepared import output_columns

# A variation has failed if it leaves this much larger a fraction of the events without weights.
MOST_LOST = 0.01
# An event within this fraction of the range lies at its end.
NEAR_END = 0.02


class Shift(NamedTuple):
    """How far one variation moves the results."""

    variation: Variation
    values: Floats
    """The results minus the nominal ones. They are NaN if the variation failed."""
    model_p_value: float = np.nan
    failure: str | None = None
    is_of_other_events: bool = False
    """Whether the shift is no error, since a plain yield was taken of other events."""

    @property
    def counts(self) -> bool:
        return self.failure is None and not self.is_of_other_events

    @property
    def verdict(self) -> str:
        return "yes" if self.counts else "no" if self.failure is None else "failed"


@dataclass(frozen=True)
class Systematics:
    """The shifts of some results under all the variations."""

    plan: VariationPlan
    nominal: Floats
    shifts: list[Shift]

    @property
    def by_source(self) -> dict[str, Floats]:
        """The size of the largest shift that counts, for each source that has one."""
        sizes: dict[str, Floats] = {}
        for shift in self.shifts:
            if shift.counts:
                source = shift.variation.key
                sizes[source] = np.maximum(sizes.get(source, 0.0), np.abs(shift.values))
        return sizes

    @property
    def errors(self) -> Floats:
        """The sources in quadrature. It is NaN where a value or one of its shifts is undefined."""
        squares = sum((size**2 for size in self.by_source.values()), 0 * np.abs(self.nominal))
        return np.asarray(np.sqrt(squares))

    @property
    def notes(self) -> list[str]:
        """Sentences that say what the error holds, and what it leaves out."""
        notes = self.plan.notes
        others = (shift.variation.key for shift in self.shifts if shift.is_of_other_events)
        if sources := ", ".join(dict.fromkeys(others)):
            notes = [
                *notes,
                f"These sources are left out, since they change which events count: {sources}. "
                "Such a shift is no error of a yield unless that is corrected for acceptance.",
            ]
        return notes if self.shifts else [*notes, "There is no variation, so nothing is shifted."]

    @property
    def warnings(self) -> list[str]:
        """A sentence for each failed variation, unless other standard shapes stand in for it."""
        has_spares = self.plan.alternatives is not None and SHAPES in self.by_source
        return [
            f"The variation {shift.variation.label} failed, so the systematic error lacks it. "
            f"{shift.failure}"
            for shift in self.shifts
            if shift.failure and not (has_spares and shift.variation.key == SHAPES)
        ]


def needs_neighbourhoods(config: Config, query: Query) -> bool:
    """Tell whether the query needs more than the sWeights of the fit of the whole sample."""
    names = output_columns(config).names or ()
    spellings = {*names, *renamed(names, config.output.rename, config.output.prefix).values()}
    return not query.kinds(config)[0].is_sweight or any(
        contains(text, name, config.define) for text in query.expressions for name in spellings
    )


def _takes_other_events(nominal: WeightedEvents, varied: WeightedEvents) -> bool:
    """Tell whether a variation changes which events are taken. A change of the mass scale moves a
    few across the ends of the same range, and those do not count."""
    is_taken = [events.column("fit_status") <= Status.FAILED for events in (nominal, varied)]
    if np.array_equal(is_taken[0], is_taken[1]):
        return False
    spans = [[r.spans for r in events.config.reference] for events in (nominal, varied)]
    if spans[0] != spans[1] or is_taken[0].size != is_taken[1].size:
        return True
    for events, here, there in zip((nominal, varied), is_taken, is_taken[::-1], strict=True):
        is_inner = here & ~there
        for reference in events.config.reference:
            values = events.read(reference.column)
            for end in np.ravel(reference.spans):
                is_inner &= abs(values - end) > NEAR_END * np.ptp(reference.range)
        if is_inner.any():
            return True
    return False


def study(
    events: WeightedEvents,
    query: Query,
    nominal: Floats,
    repeat: Callable[[Variation, WeightedEvents], Floats],
    *,
    is_plain_yield: bool = False,
) -> Systematics:
    """Fit each variation of these events, and compare what `repeat` makes of it with `nominal`.

    `query` names the weight and the expressions that `repeat` uses.
    """
    plan = plan_systematics(events)
    is_taken = events.column("fit_status") <= Status.FAILED

    def shift_of(variation: Variation) -> Shift:
        needs_q = needs_neighbourhoods(variation.config, query)
        varied = compute_weights(variation.config, events.data, events.threads, needs_q=needs_q)
        is_also_taken = varied.column("fit_status") <= Status.FAILED
        lost = events.fitted.size / is_taken.sum() - varied.fitted.size / is_also_taken.sum()
        if lost > MOST_LOST:
            raise QFactorError(f"Its fits fail for {lost:.0%} of the events.")
        return Shift(
            variation,
            np.asarray(repeat(variation, varied) - nominal),
            varied.record["goodness_of_fit"]["p_value"],
            is_of_other_events=is_plain_yield and _takes_other_events(events, varied),
        )

    shifts = []
    for number, variation in enumerate(plan.variations, 1):
        log.info("Fitting variation %d of %d, %s", number, len(plan.variations), variation.label)
        try:
            with silenced():
                shifts.append(shift_of(variation))
        except QFactorError as error:
            log.info("  It failed. %s", error)
            shifts.append(Shift(variation, np.full_like(nominal, np.nan), failure=str(error)))
    systematics = Systematics(plan, nominal, shifts)
    for message in systematics.warnings:
        warn(message)
    for note in systematics.notes:
        log.info("%s", note)
    return systematics


def in_bins_of(query: Query, nominal: Measurement) -> Query:
    """Return the query with the very bins that a measurement of it had."""
    return replace(query, bins=nominal.edges, ranges=[None] * len(query.variables))


def is_plain_yield(query: Query) -> bool:
    """Tell whether the query's result changes with the share of the signal that a cut keeps."""
    return not (query.means or query.relative_to is not None or query.corrected)


def study_measurement(events: WeightedEvents, query: Query, nominal: Measurement) -> Systematics:
    """Repeat a measurement for each variation, in the nominal bins."""
    query = in_bins_of(query, nominal)
    return study(
        events,
        query,
        nominal.values,
        lambda _, varied: measure_values(varied, query),
        is_plain_yield=is_plain_yield(query),
    )


def with_systematics(events: WeightedEvents, query: Query, nominal: Measurement) -> Measurement:
    """Return the measurement with its `systematic_errors`."""
    return replace(nominal, systematic_errors=study_measurement(events, query, nominal).errors)
