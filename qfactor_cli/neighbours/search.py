"""The exact search for the nearest neighbours of consecutive events.

A batch of events shares one walk of the tree. Each collects everything inside a guessed radius and
keeps the nearest; those that find too few walk again with a wider one. Neighbours come out in tree
order, so the guesses, and with them the way in which events are divided among calls, change
nothing in the result.
"""

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import kernel
from qfactor_cli.compiled.references import by_reference
from qfactor_cli.neighbours.batch import (
    DONE,
    GUESS,
    IDLE,
    NEARBY,
    SURE,
    SURVEY,
    Batch,
    enter_frame,
    make_batch,
)
from qfactor_cli.neighbours.guess import FIRST_MARGIN, guess_from_density, next_margin
from qfactor_cli.neighbours.index import Index
from qfactor_cli.neighbours.selection import Borderline, keep_nearest, make_borderline
from qfactor_cli.neighbours.walk import Walk, collect, make_walk


class Search:
    """The search of an index built for the same `n_c` and `most_rows`. Each thread needs its own.

    Rows with equal `event_ids` are one event. Without `include_self` they are left out together.
    """

    def __init__(
        self,
        index: Index,
        n_c: int,
        *,
        include_self: bool,
        event_ids: Integers | None = None,
        most_rows: int = 1,
    ) -> None:
        if event_ids is None or include_self:
            event_ids = np.empty(0, dtype=np.int64)
        event_ids = np.ascontiguousarray(event_ids, dtype=np.int64)
        self._index, self.n_c = index, n_c
        self._batch = make_batch(index, n_c - include_self, n_c + most_rows, event_ids)
        self._scratch = (make_walk(len(index.points)), make_borderline(self._batch.room))
        self._margin = FIRST_MARGIN
        self.block = self._batch.sizes.size
        """How many positions to ask for at once, for the best speed in many coordinates."""

    def __call__(self, start: int, stop: int) -> tuple[Integers, Floats]:
        """Return the neighbours' positions for the events from `start` to `stop`, one row each with
        the event first if it is included, and the distance to the farthest."""
        index, batch = self._index, self._batch
        neighbours = np.empty((stop - start, self.n_c), dtype=np.int64)
        squares = np.empty(stop - start)
        first = start
        while first < stop:
            group = index.group_at(first)
            last = min(stop, int(index.group_starts[group + 1]), first + self.block)
            rows, root = slice(first - start, last - start), index.roots[group]
            retries = _search(
                index,
                batch,
                *self._scratch,
                root,
                first,
                self._margin,
                neighbours[rows],
                squares[rows],
            )
            self._margin = next_margin(self._margin, retries, last - first)
            first = last
        return neighbours, np.sqrt(squares)


@kernel
def _search(
    tree: Index,
    queries: Batch,
    scratch: Walk,
    unsettled: Borderline,
    root: int,
    first: int,
    margin: float,
    neighbours: Integers,
    squares: Floats,
) -> int:
    """Fill in the `neighbours` of the events from position `first` on, and in `squares` the squared
    distance of the farthest. Return how many guessed radii were too small."""
    index, batch = by_reference(tree), by_reference(queries)
    walk, borderline = by_reference(scratch), by_reference(unsettled)
    stages, bounds, aim = batch.stages, batch.bounds, margin * batch.wanted
    guess_from_density(index, batch, root, first, squares.size, aim)
    anchor = retries = 0
    while anchor < squares.size:
        stage = stages[anchor]
        if stage == DONE:
            anchor += 1
            continue
        stop = enter_frame(index, batch, first, anchor, squares.size)
        collect(index, batch, walk, borderline, root, first, anchor, stop)
        for query in range(anchor, stop):
            if batch.levels[query] == IDLE:
                continue
            stages[query] += 1
            if stage == SURVEY:
                bound = bounds[query] * (aim / (batch.estimates[query] + 1)) ** batch.power
            else:
                bound = keep_nearest(index, batch, borderline, query, first + query)
                if stage != NEARBY and bound <= bounds[query]:
                    stages[query], squares[query], neighbours[query, 0] = DONE, bound, first + query
                    others = neighbours[query][-batch.wanted :]
                    kept = batch.positions[query * batch.room :]
                    for k in range(others.size):
                        others[k] = kept[k]
                elif stage == GUESS:
                    lack = (batch.wanted + 2) / (batch.sizes[query] + 0.5)
                    bound = bounds[query] * (FIRST_MARGIN * lack) ** batch.power
                    retries += 1
                elif stage == SURE:
                    raise ValueError("the group has too few events for n_c")
            bounds[query] = min(bound, batch.ceilings[query])
    return retries
