"""All that the fits need, in memory or in one file of the work folder."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NotRequired, Self, TypedDict

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats
from qfactor_cli.config.schema import Config
from qfactor_cli.local_fit.bootstrap import ReplicaShifts
from qfactor_cli.local_fit.results import ResultLayout
from qfactor_cli.local_fit.task import Events
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model
from qfactor_cli.neighbours.index import Index
from qfactor_cli.neighbours.search import Search
from qfactor_cli.prepare.bundle import Bundle, BundleWriter, write_bundle
from qfactor_cli.prepare.fitted_sample import FittedSample
from qfactor_cli.prepare.testing import ModelTest


class GroupParameters(TypedDict):
    """What the global fit of one group says about some of its parameters."""

    group: str
    parameters: dict[str, dict[str, Any]]


class Facts(TypedDict):
    """What the preparation found. The output records it."""

    scales: list[float]
    bandwidths: dict[str, float]
    global_parameters: list[GroupParameters]
    smooth_parameters: list[GroupParameters]
    goodness_of_fit: dict[str, Any]
    yield_error: float | None
    """The error of the signal's Σ sW, or None if no shape parameter floats."""
    global_fits: dict[str, Any]
    """The fit of each large group, by the group's number."""
    warnings: list[str]
    identity: NotRequired[dict[str, Any]]
    """The hashes by which a work folder is known to belong to a run."""


@dataclass
class Prepared:
    """The events in tree order, with their index and their shapes."""

    config: Config
    statuses: NDArray[np.int8]
    """For every input row: why it is not fitted, or 0."""
    index: Index
    events: Events
    grid: Grid
    integrals: Floats
    """[group, class, piece, node]. With fixed shapes, one group stands for all."""
    s_weights: Floats
    """[column of `layout.s_weights`, position]. It is empty with fixed shapes, for which each
    neighbourhood gives sQ."""
    replica_shifts: ReplicaShifts
    templates: dict[str, Floats]
    held: list[dict[str, float] | None]
    """The global parameters of each group of `integrals`, or None if its fit failed."""
    most_rows: int
    facts: Facts
    unsaved: tuple[FittedSample, ModelTest] | None = None
    """The global fits and the test of the model, which the file does not hold."""
    checksum: str = ""
    """The checksum of the file, by which chunks name what they were fitted from."""
    is_saved: bool = False

    @property
    def size(self) -> int:
        """The number of events to fit."""
        return self.index.entries.size

    @property
    def sample(self) -> FittedSample:
        """The global fits. Events that were loaded from a file lack them."""
        assert self.unsaved
        return self.unsaved[0]

    @property
    def model_test(self) -> ModelTest:
        """The test of the model. Events that were loaded from a file lack it."""
        assert self.unsaved
        return self.unsaved[1]

    @cached_property
    def _model(self) -> Model:
        return Model(self.config, self.templates)

    @cached_property
    def layout(self) -> ResultLayout:
        return ResultLayout(self.config, self._model)

    def model(self, group: int) -> Model:
        """Return the model, with this group's global parameters held."""
        return self._model.holding(self.held[min(group, len(self.held) - 1)] or {})

    def search(self) -> Search:
        """Return a new search for neighbours. Each thread needs its own."""
        n_c, include_self = self.config.neighbours.n_c, self.config.neighbours.include_self
        shared = {"event_ids": self.events.event_ids, "most_rows": self.most_rows}
        return Search(self.index, n_c, include_self=include_self, **shared)  # type: ignore[arg-type]

    def save(self, path: Path) -> None:
        """Write the file, unless that has been done."""
        if not self.is_saved:
            with write_bundle(path) as bundle:
                self._add_to(bundle)
            self.is_saved = True

    def seal(self) -> None:
        """Work out the checksum that the file will have."""
        self._add_to(bundle := BundleWriter())
        self.checksum = bundle.finish()

    def _add_to(self, bundle: BundleWriter) -> None:
        bundle.description = {
            "facts": self.facts,
            "templates": list(self.templates),
            "held": self.held,
            "most_rows": self.most_rows,
        }
        for name in ("statuses", "integrals", "s_weights"):
            bundle.add(name, getattr(self, name))
        for key, table in self.templates.items():
            bundle.add(f"template.{key}", table)
        for prefix in ("index", "events", "grid", "replica_shifts"):
            arrays = getattr(self, prefix)
            for name, array in arrays._asdict().items():
                if (prefix, name) != ("events", "entries"):
                    bundle.add(f"{prefix}.{name}", array)

    @classmethod
    def load(cls, config: Config, bundle: Bundle) -> Self:
        arrays, description = bundle.mapped(), bundle.description
        arrays["events.entries"] = arrays["index.entries"]

        def unpack(kind: Any, prefix: str) -> Any:
            return kind(*(arrays[f"{prefix}.{name}"] for name in kind._fields))

        return cls(
            config,
            arrays["statuses"],
            unpack(Index, "index"),
            unpack(Events, "events"),
            unpack(Grid, "grid"),
            arrays["integrals"],
            arrays["s_weights"],
            unpack(ReplicaShifts, "replica_shifts"),
            {key: arrays[f"template.{key}"] for key in description["templates"]},
            description["held"],
            description["most_rows"],
            description["facts"],
            checksum=bundle.checksum,
            is_saved=True,
        )


def output_columns(config: Config) -> np.dtype:
    """Return the columns that this config gives, without `entry`. This also checks its shapes."""
    return ResultLayout(config, Model(config)).dtype
