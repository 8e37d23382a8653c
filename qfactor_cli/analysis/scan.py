"""The same measurement for each of several configs, side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qfactor_cli.analysis.measurement import Measurement
from qfactor_cli.analysis.measuring import measure, measure_and_test
from qfactor_cli.analysis.query import Query
from qfactor_cli.analysis.systematics import (
    Systematics,
    in_bins_of,
    is_plain_yield,
    needs_neighbourhoods,
    study,
)
from qfactor_cli.analysis.validity import misuses
from qfactor_cli.analysis.variations import Variation, changed_config, written_variations
from qfactor_cli.analysis.weighted import WeightedEvents, compute_weights
from qfactor_cli.arrays import Floats
from qfactor_cli.config.schema import Config
from qfactor_cli.config.settings import split_at_commas
from qfactor_cli.errors import InputError
from qfactor_cli.local_fit.results import Status
from qfactor_cli.messages import log, warn
from qfactor_cli.run.fitter import Progress


@dataclass(frozen=True)
class Outcome:
    """What one variation measures."""

    variation: Variation
    total: Measurement
    binned: Measurement
    """The values in bins, or the total again if there are no variables."""
    n_failed_fits: int
    model_p_value: float
    counted: str = ""
    """For a variation of the systematic error, whether it counted: yes, no or failed."""


def plan_variations(config: Config, requests: Sequence[str]) -> list[Variation]:
    """Return the nominal config, then a checked one for each value in each `key=value,value`."""
    variations = [Variation("", "", config)]
    for request in requests:
        key, _, text = (part.strip() for part in request.partition("="))
        values = split_at_commas(text)
        if not key or not all(values):
            raise InputError(
                f"--vary {request}: write it as key.path=value,value, as in neighbours.n_c=50,200."
            )
        for value in values:
            try:
                variations.append(Variation(key, value, changed_config(config, [f"{key}={value}"])))
            except InputError as error:
                raise InputError(f"--vary {key}={value}: {error}") from None
    return variations


def _fit(config: Config, query: Query, progress: Progress, workers: int | None) -> WeightedEvents:
    """Fit in memory what the query needs."""
    events = compute_weights(config, None, workers, needs_q=needs_neighbourhoods(config, query))
    events.progress = progress
    return events


def _outcome(variation: Variation, events: WeightedEvents, query: Query) -> Outcome:
    """Measure the query in total and in its bins. For the nominal config, warn of any misuse."""
    total = binned = measure(events, query) if variation.key else measure_and_test(events, query)
    if query.variables:
        total = measure(events, replace(query, variables=(), bins=(), ranges=()))
    if not variation.key:
        for message in misuses(events, query.expressions, query.kinds(events.config)[0]):
            warn(message)
    failed = int((events.column("fit_status") == Status.FAILED).sum())
    return Outcome(variation, total, binned, failed, events.record["goodness_of_fit"]["p_value"])


def run_scan(
    variations: Sequence[Variation], query: Query, *, progress: Progress, workers: int | None
) -> list[Outcome]:
    """Fit each variation in memory, and measure it. The first variation fixes the bins."""
    outcomes = []
    for number, variation in enumerate(variations, 1):
        log.info("Fitting %d of %d: %s", number, len(variations), variation.label)
        try:
            events = _fit(variation.config, query, progress, workers)
            outcomes.append(_outcome(variation, events, query))
            del events
        except InputError as fault:
            if not variation.key:
                raise
            raise InputError(f"--vary {variation.label}: {fault}") from None
        query = in_bins_of(query, outcomes[0].binned)
    return outcomes


def scan_systematics(
    config: Config, query: Query, *, progress: Progress, workers: int | None
) -> tuple[list[Outcome], Systematics]:
    """Fit the config and the variations of its systematic error in memory, and measure each."""
    written_variations(config)
    events = _fit(config, query, progress, workers)
    nominal = _outcome(Variation("", "", config), events, query)
    query = in_bins_of(query, nominal.binned)
    measured: dict[int, Outcome] = {}

    def repeat(variation: Variation, varied: WeightedEvents) -> Floats:
        measured[id(variation)] = _outcome(variation, varied, query)
        return measured[id(variation)].binned.values

    def undefined(like: Measurement) -> Measurement:
        blank = np.full_like(like.values, np.nan)
        like = replace(like, values=blank, errors=blank, n_events=0 * like.n_events)
        return like if like.efficiency is None else replace(like, efficiency=blank)

    values = nominal.binned.values
    systematics = study(events, query, values, repeat, is_plain_yield=is_plain_yield(query))
    total, binned = undefined(nominal.total), undefined(nominal.binned)
    failed = Outcome(nominal.variation, total, binned, 0, np.nan)
    outcomes = [
        replace(measured.get(id(s.variation), failed), variation=s.variation, counted=s.verdict)
        for s in systematics.shifts
    ]
    return [nominal, *outcomes], systematics
