"""The paper's systematic study: the same yields with one config key changed at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from qfactor_cli.analysis.diagnostics import misuses
from qfactor_cli.analysis.obtain import compute_weights
from qfactor_cli.analysis.yields import Yields, sum_yields
from qfactor_cli.config.load import load_config
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError
from qfactor_cli.local_fit.results import Status
from qfactor_cli.messages import log, warn
from qfactor_cli.prepare.prepared import output_columns
from qfactor_cli.provenance.identity import NOT_SETTINGS
from qfactor_cli.run.fitter import Progress
from qfactor_cli.weights import Kind, Method


@dataclass(frozen=True)
class Variation:
    """A config with one key changed. The config as it stands has neither key nor value."""

    key: str
    value: str
    config: Config

    @property
    def label(self) -> str:
        return f"{self.key}={self.value}" if self.key else "nominal"


@dataclass(frozen=True)
class Outcome:
    """The yields of one variation."""

    variation: Variation
    total: Yields
    binned: Yields
    """The total again, if there are no variables."""
    failed: int
    p_value: float
    """Of the test of the model."""


def split_values(text: str) -> Iterator[str]:
    """At the commas outside brackets and quotes, so that a value may be a mapping or a call."""
    depth, quote, start = 0, "", 0
    for at, character in enumerate(text):
        if quote:
            quote = "" if character == quote else quote
        elif character in "'\"":
            quote = character
        elif character == "," and depth == 0:
            yield text[start:at].strip()
            start = at + 1
        else:
            depth += (character in "([{") - (character in ")]}")
    yield text[start:].strip()


def plan(config: Config, requests: Sequence[str]) -> list[Variation]:
    """The nominal config, then one for each value in each `key=value,value`, all checked."""
    variations = [Variation("", "", config)]
    for request in requests:
        key, _, text = (part.strip() for part in request.partition("="))
        if not key or not all(values := list(split_values(text))):
            raise InputError(
                f"--vary {request}: write it as key.path=value,value, as in neighbours.n_c=50,200."
            )
        if key.split(".")[0] in NOT_SETTINGS:
            raise InputError(f"--vary {key}: that key changes no weight. Choose another.")
        for value in values:
            try:
                changed = load_config(config.resolved(), settings=[f"{key}={value}"])
                output_columns(changed)
            except InputError as error:
                raise InputError(f"--vary {key}={value}: {error}") from None
            variations.append(Variation(key, value, changed))
    return variations


def run_scan(
    variations: Sequence[Variation],
    variables: Sequence[str],
    bins: Sequence[Any],
    ranges: Sequence[Any],
    *,
    kind: Kind,
    error: Method | None,
    progress: Progress,
    select: str | None,
    workers: int | None,
) -> list[Outcome]:
    """All in memory, one variation at a time. The first one fixes the bins."""

    def outcome(variation: Variation) -> Outcome:
        events = compute_weights(variation.config, None, workers)
        events.progress = progress
        total = binned = sum_yields(events, kind=kind, select=select, error=error)
        if variables:
            binned = sum_yields(
                events, variables, bins, ranges, kind=kind, select=select, error=error
            )
        if variation is variations[0]:
            for message in misuses(events, variables, kind, select):
                warn(message)
        failed = int((events.column("fit_status") == Status.FAILED).sum())
        return Outcome(
            variation, total, binned, failed, events.record["goodness_of_fit"]["p_value"]
        )

    outcomes = []
    for number, variation in enumerate(variations, 1):
        log.info("Fitting %d of %d: %s", number, len(variations), variation.label)
        try:
            outcomes.append(outcome(variation))
        except InputError as fault:
            raise (
                InputError(f"--vary {variation.label}: {fault}") if variation.key else fault
            ) from None
        bins, ranges = outcomes[0].binned.edges, [None] * len(variables)
    return outcomes
