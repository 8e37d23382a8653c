"""What a fit engine is given, and what it must offer."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model


class Events(NamedTuple):
    """The fitted events, in the order of the k-d tree."""

    reference: Floats
    """[reference, position]."""
    fixed_parts: Floats
    """[position, piece]."""
    weights: Floats
    """Empty if the events have none."""
    cells: NDArray[np.int32]
    entries: Integers
    values: Floats
    """[one of the model's `varying` quantities, position]."""
    classes: NDArray[np.uint8]
    """Events of one class have about the same shapes. Empty if all have exactly the same."""
    event_ids: Integers
    """With `input.event`, the entry of the first row of each row's event. Otherwise empty."""

    @property
    def ids_or_entries(self) -> Integers:
        """The number that identifies each row's event. Without `input.event` it is the entry."""
        return self.event_ids if self.event_ids.size else self.entries

    @property
    def weights_or_ones(self) -> Floats:
        """The input weight of each row, which is 1 without `input.weight`. Do not write to it."""
        return self.weights if self.weights.size else np.broadcast_to(1.0, self.entries.size)

    def quantities(self, model: Model, positions: Integers | slice) -> dict[str, Floats]:
        """Return the columns and smooth parameters on which the shapes depend, at these events."""
        return dict(zip(model.varying, self.values[:, positions], strict=True))


class Options(NamedTuple):
    """What the config says about each fit."""

    include_self: bool = True
    refit_above: float = np.inf
    n_replicas: int = 0
    seed: int = 0
    per_component: bool = False


class Task(NamedTuple):
    """All that an engine needs to fit the events of one group."""

    model: Model
    grid: Grid
    integrals: Floats
    """[class, piece, node]: the piece's fixed part times the node's weight."""
    events: Events
    n_c: int
    options: Options


class Extras(NamedTuple):
    """What an engine fills in beside the rows. It skips an array whose last axis is empty."""

    details: Floats
    """[event, value or error, yields then local parameters]."""
    influences: Floats
    """[event, neighbour]: how far the neighbour moves the event's Q, with the terms from `first`
    to `last` as the signal."""
    first: int
    last: int
    """One past the last."""


class Engine(Protocol):
    """A way of fitting neighbourhoods."""

    def __call__(self, first: int, neighbours: Integers, rows: Floats, extras: Extras) -> None:
        """Fit the events from position `first` on, filling in their zeroed `rows` of results."""
