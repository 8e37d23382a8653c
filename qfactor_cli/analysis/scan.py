"""The paper's systematic study: the same yields with one config key changed at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qfactor_cli.analysis.validity import misuses
from qfactor_cli.analysis.weighted import compute_weights
from qfactor_cli.analysis.yields import Yields, sum_yields
from qfactor_cli.config.load import load_config
from qfactor_cli.config.schema import Config
from qfactor_cli.config.settings import split_at_commas
from qfactor_cli.errors import InputError
from qfactor_cli.local_fit.results import Status
from qfactor_cli.messages import log, warn
from qfactor_cli.prepare.prepared import output_columns
from qfactor_cli.provenance.identity import NOT_SETTINGS
from qfactor_cli.run.fitter import Progress
from qfactor_cli.weights import Method, WeightKind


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
    """The yields in bins, or the total again if there are no variables."""
    n_failed_fits: int
    model_p_value: float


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
    kind: WeightKind,
    error: Method | None,
    progress: Progress,
    select: str | None,
    workers: int | None,
) -> list[Outcome]:
    """Fit each variation in memory, and return its yields. The first variation fixes the bins."""

    def fit_and_sum(variation: Variation) -> Outcome:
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
        p_value = events.record["goodness_of_fit"]["p_value"]
        return Outcome(variation, total, binned, failed, p_value)

    outcomes = []
    for number, variation in enumerate(variations, 1):
        log.info("Fitting %d of %d: %s", number, len(variations), variation.label)
        try:
            outcomes.append(fit_and_sum(variation))
        except InputError as fault:
            if not variation.key:
                raise
            raise InputError(f"--vary {variation.label}: {fault}") from None
        bins, ranges = outcomes[0].binned.edges, [None] * len(variables)
    return outcomes
