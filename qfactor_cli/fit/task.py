"""What a fit engine is given, and what it must offer."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats, Integers


class Events(NamedTuple):
    """The fitted events, by position."""

    reference: Floats
    """[reference, position]."""
    fixed_parts: Floats
    """[position, term]."""
    weights: Floats
    """Empty if the events have none."""
    cells: NDArray[np.int32]
    entries: Integers


class Options(NamedTuple):
    include_self: bool = True
    refit_above: float = np.inf
    n_replicas: int = 0
    seed: int = 0


class Engine(Protocol):
    def __call__(
        self, first: int, neighbours: Integers, rows: Floats, details: Floats | None = None
    ) -> None:
        """Fit the events from position `first` on, filling in their zeroed `rows` of results.

        `details`, as [event, value or error, yields then parameters], gets the estimates.
        """
