"""All that the fits need, in memory or in one file of the work folder."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats
from qfactor_cli.config.schema import Config
from qfactor_cli.global_fit.group import GroupFit
from qfactor_cli.global_fit.variables import Variable
from qfactor_cli.local_fit.bootstrap import ReplicaShifts
from qfactor_cli.local_fit.results import ResultLayout
from qfactor_cli.local_fit.task import Events
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model
from qfactor_cli.neighbours.index import Index
from qfactor_cli.neighbours.search import Search
from qfactor_cli.prepare.bundle import Bundle, BundleWriter, write_bundle
from qfactor_cli.prepare.testing import Tested


class GlobalFits(NamedTuple):
    """The fits of the whole groups and the test of the model, which no file holds."""

    fits: list[GroupFit | None]
    """Empty with fixed shapes."""
    variables: list[Variable]
    tested: Tested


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
    """[column, position]. Empty with fixed shapes, for which each neighbourhood gives them."""
    replica_shifts: ReplicaShifts
    templates: dict[str, Floats]
    held: list[dict[str, float] | None]
    """The global parameters of each group of `integrals`, or None if its fit failed."""
    most_rows: int
    facts: dict[str, Any]
    """What the output records."""
    global_fits: GlobalFits | None = None
    checksum: str = ""
    """That of its file, by which chunks name what they were fitted from."""
    is_saved: bool = False

    @property
    def size(self) -> int:
        """The number of events to fit."""
        return self.index.entries.size

    @cached_property
    def _model(self) -> Model:
        return Model(self.config, self.templates)

    @cached_property
    def layout(self) -> ResultLayout:
        return ResultLayout(self.config, self._model)

    def model(self, group: int) -> Model:
        """With the group's global parameters held."""
        return self._model.holding(self.held[min(group, len(self.held) - 1)] or {})

    def search(self) -> Search:
        """Use one for each thread."""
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
    """The columns that this config gives, without `entry`. This also checks its shapes."""
    return ResultLayout(config, Model(config)).dtype
