"""The variations of a config that make up its systematic error: the user's, and standard shapes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import ArrayLike

from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.candidates.alternatives import Alternatives, find_alternatives
from qfactor_cli.candidates.binned import with_fitted_starts
from qfactor_cli.config.load import load_config
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import open_input
from qfactor_cli.prepare.prepared import output_columns
from qfactor_cli.prepare.sample import check_columns

SHAPES = "shapes"
WITHOUT_EFFECT = ("output", "farm", "analysis")


@dataclass(frozen=True)
class Variation:
    """A changed config. The config as it stands has neither key nor value."""

    key: str
    """The key that is changed, or the source of error that the variation belongs to."""
    value: str
    config: Config
    separator: str = "="

    @property
    def label(self) -> str:
        return f"{self.key}{self.separator}{self.value}" if self.key else "nominal"


class VariationPlan(NamedTuple):
    """All the variations of one analysis."""

    variations: list[Variation]
    alternatives: Alternatives | None
    """The fits from which the standard shapes were chosen, unless the config turns them off."""

    @property
    def notes(self) -> list[str]:
        """Sentences that say how the standard shapes were chosen, and which were left alone."""
        if (fits := self.alternatives) is None:
            return []
        if not fits.n_tried:
            return fits.notes
        text = f"Of {fits.n_tried} other model(s) fitted to histograms, "
        if not fits.plausible:
            text += "none fits nearly as well as the config's."
        else:
            text += f"{len(fits.plausible)} fit about as well as the best."
        if len(fits.chosen) < len(fits.plausible):
            text += f" The {len(fits.chosen)} that differ most stand for them all."
        return [text, *fits.notes]


def changed_config(config: Config, settings: Sequence[str]) -> Config:
    """Return the config with these `--set` changes, unless it is invalid or no result changes."""
    for setting in settings:
        if setting.partition("=")[0].strip().split(".")[0] in WITHOUT_EFFECT:
            raise InputError("that key changes no weight. Choose another.")
    changed = load_config(config.resolved(), settings=settings)
    output_columns(changed)
    return changed


def written_variations(
    config: Config, data: Mapping[str, ArrayLike] | None = None
) -> list[Variation]:
    """Return the variations under `analysis.variations`, each checked against the input's columns.

    `data` are the arrays that take the place of the input files, if any.
    """
    variations = []
    for source, listed in config.analysis.variations.items():
        for settings in listed:
            text = ", ".join(settings)
            try:
                changed = changed_config(config, settings)
                if data is not None and changed.input.files != config.input.files:
                    raise InputError(
                        "the arrays in `data` replace input.files, so that key cannot be varied."
                    )
                with open_input(changed, data) as dataset:
                    check_columns(changed, dataset)
            except InputError as error:
                raise InputError(f"analysis.variations.{source}: {text}: {error}") from None
            variations.append(Variation(source, text, changed, ": "))
    return variations


def plan_systematics(events: WeightedEvents) -> VariationPlan:
    """Return the standard alternatives that can matter for these events, then the user's."""
    written = written_variations(events.config, events.data)
    if SHAPES in events.config.analysis.variations:
        return VariationPlan(written, None)
    alternatives = find_alternatives(events.sample, events.dataset)
    # The parameters of a weak peak stay at their starts, which must then be the user's.
    is_weak = any(fit.undetermined for _, fit, _ in events.sample.fitted_groups())
    standard = [
        Variation(SHAPES, p.name, p.fit.config if is_weak else with_fitted_starts(p.fit), ": ")
        for p in alternatives.chosen
    ]
    return VariationPlan([*standard, *written], alternatives)
