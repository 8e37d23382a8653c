"""The paper's systematic study: the same yields with one config key changed at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from qfactor_cli.analysis.measurement import Measurement
from qfactor_cli.analysis.measuring import measure
from qfactor_cli.analysis.query import Query
from qfactor_cli.analysis.validity import misuses
from qfactor_cli.analysis.weighted import compute_weights
from qfactor_cli.config.load import load_config
from qfactor_cli.config.schema import Config
from qfactor_cli.config.settings import split_at_commas
from qfactor_cli.errors import InputError
from qfactor_cli.expressions import contains
from qfactor_cli.local_fit.results import Status
from qfactor_cli.messages import log, warn
from qfactor_cli.output.content import renamed
from qfactor_cli.prepare.prepared import output_columns
from qfactor_cli.provenance.identity import NOT_SETTINGS
from qfactor_cli.run.fitter import Progress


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
    """What one variation measures."""

    variation: Variation
    total: Measurement
    binned: Measurement
    """The values in bins, or the total again if there are no variables."""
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
        if key.split(".")[0] in set(NOT_SETTINGS) - {"simulation"}:
            raise InputError(f"--vary {key}: that key changes no weight. Choose another.")
        for value in values:
            try:
                changed = load_config(config.resolved(), settings=[f"{key}={value}"])
                output_columns(changed)
            except InputError as error:
                raise InputError(f"--vary {key}={value}: {error}") from None
            variations.append(Variation(key, value, changed))
    return variations


def uses_our_columns(config: Config, query: Query) -> bool:
    """Tell whether the query's expressions may hold a column that qfactor writes."""
    names = output_columns(config).names or ()
    spellings = {*names, *renamed(names, config.output.rename, config.output.prefix).values()}
    return any(
        contains(text, name, config.define) for text in query.expressions for name in spellings
    )


def run_scan(
    variations: Sequence[Variation], query: Query, *, progress: Progress, workers: int | None
) -> list[Outcome]:
    """Fit each variation in memory, and measure it. The first variation fixes the bins."""

    def fit_and_sum(variation: Variation) -> Outcome:
        needs_q = query.kinds(variation.config)[0].symbol != "sW" or uses_our_columns(
            variation.config, query
        )
        events = compute_weights(variation.config, None, workers, needs_q=needs_q)
        events.progress = progress
        total = measure(events, replace(query, variables=(), bins=(), ranges=()))
        binned = measure(events, query) if query.variables else total
        if variation is variations[0]:
            for message in misuses(events, query.expressions, query.kinds(events.config)[0]):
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
        query = replace(query, bins=outcomes[0].binned.edges, ranges=[None] * len(query.variables))
    return outcomes
