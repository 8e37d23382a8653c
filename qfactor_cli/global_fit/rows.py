"""The events of one group, and passes over them in blocks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.io.threads import in_order

# Events at a time. Sums are taken block by block, in order, so threads change no bit of them.
# It is no power of two, since the rows of a table would then compete for the same cache lines.
BLOCK = 30_000

T = TypeVar("T")


class GroupEvents(NamedTuple):
    """Some events of one group, in tree order, with all that the global fit needs of them."""

    reference: Floats
    """[reference, event]."""
    weights: Floats
    """Divided by `weight_unit`, so that their sum equals its variance, as for a count."""
    columns: dict[str, Floats]
    levels: Sequence[NDArray[np.uint16]]
    """For each variable, the level of each event; see `Variable`."""
    threads: int = 1
    n_in_sample: int = 0
    """The number of events in all the groups together."""

    @property
    def size(self) -> int:
        return self.weights.size

    def take(self, chosen: slice | Integers) -> Self:
        return self._replace(
            reference=self.reference[:, chosen],
            weights=self.weights[chosen],
            columns={name: values[chosen] for name, values in self.columns.items()},
            levels=[levels[chosen] for levels in self.levels],
        )

    def thinned(self, most: int) -> Self:
        """Return at most `most` of the events, spread evenly over the coordinates."""
        return self.take(slice(None, None, -(-self.size // most)))

    def map(self, work: Callable[[Self, slice], T], block: int = BLOCK) -> Iterator[T]:
        """Yield `work(events, their slice)` for each block of events, in order."""

        def run(first: int) -> T:
            chosen = slice(first, min(first + block, self.size))
            return work(self.take(chosen), chosen)

        threads = self.threads if self.size > 2 * block else 1
        return in_order(run, range(0, self.size, block), threads=threads)

    def sum(self, work: Callable[[Self], Sequence[Floats]]) -> list[Floats]:
        """Return the sum over all blocks of events of each array that `work` returns."""
        return add_up(self.map(lambda rows, _: work(rows)))


def add_up(parts: Iterable[Sequence[Floats]]) -> list[Floats]:
    """Return the sum of the first arrays of all the `parts`, then of the second ones, and so on."""
    totals: list[Floats] = []
    for part in parts:
        totals = [a + b for a, b in zip(totals, part, strict=True)] if totals else list(part)
    return totals


def weight_unit(weights: Floats, event_ids: Integers) -> float:
    """Return Var(Σw) / Σw, which is the weight that one independent event counts for."""
    # Rows that cancel within an event need not share their reference value.
    sums = sum_by_event(weights[None], event_ids)[0]
    variance = max(float(weights @ weights), float(sums @ sums))
    return variance / float(weights.sum())


def sum_by_event(values: Floats, event_ids: Integers) -> Floats:
    """Add up the rows of each event, from [quantity, row] to [quantity, event]."""
    if not event_ids.size:
        return values
    which = np.unique(event_ids, return_inverse=True)[1]
    return np.array([np.bincount(which, row) for row in values])
