"""All that the fits need, in memory or in one file of the work folder."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats
from qfactor_cli.config.schema import Config
from qfactor_cli.fit.results import Layout
from qfactor_cli.fit.task import Events
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model
from qfactor_cli.neighbours.index import Index
from qfactor_cli.prepare.bundle import Bundle, BundleWriter, write_bundle


@dataclass
class Prepared:
    """The events in tree order, with their index and their shapes."""

    config: Config
    statuses: NDArray[np.int8]
    """For every input row: why it is not fitted, or 0."""
    index: Index
    events: Events
    templates: dict[str, Floats]
    grids: list[Grid]
    """One for each group if there are global parameters, else one for all."""
    facts: dict[str, Any]
    """What the output records: `scales`, `bandwidths`, `global_parameters` and `warnings`."""
    checksum: str = ""
    """That of its file, by which chunks name what they were fitted from."""
    is_saved: bool = False

    @property
    def size(self) -> int:
        """The number of events to fit."""
        return self.index.entries.size

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.config, Model(self.config))

    def grid(self, group: int) -> Grid:
        return self.grids[min(group, len(self.grids) - 1)]

    def model(self, group: int) -> Model:
        """With the group's global parameters held."""
        fitted = self.facts["global_parameters"]
        held = (
            {name: p["value"] for name, p in fitted[group]["parameters"].items()} if fitted else {}
        )
        return Model(self.config, self.templates, held)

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
            "grids": len(self.grids),
        }
        bundle.add("statuses", self.statuses)
        for key, table in self.templates.items():
            bundle.add(f"template.{key}", table)
        tuples: dict[str, Any] = {"index": self.index, "events": self.events}
        tuples |= {f"grid.{group}": grid for group, grid in enumerate(self.grids)}
        for prefix, arrays in tuples.items():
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
            {key: arrays[f"template.{key}"] for key in description["templates"]},
            [unpack(Grid, f"grid.{group}") for group in range(description["grids"])],
            description["facts"],
            bundle.checksum,
            is_saved=True,
        )


def output_columns(config: Config) -> np.dtype:
    """The columns that this config gives, without `entry`. This also checks its shapes."""
    return Layout(config, Model(config)).dtype
