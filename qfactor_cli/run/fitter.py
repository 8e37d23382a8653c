"""Searching and fitting a stretch of events, a block at a time, so that no table of all
neighbours is ever held."""

import time
from collections.abc import Callable

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.fit import results
from qfactor_cli.fit.engines import make_engine
from qfactor_cli.fit.task import Engine, Options
from qfactor_cli.neighbours.search import Search
from qfactor_cli.prepare.prepared import Prepared

# A block's neighbours fit in the CPU's cache, and it is short enough for Ctrl-C to feel prompt.
BLOCK_NEIGHBOURS = 50_000
BLOCK_SECONDS = 0.1

Advance = Callable[[int], None]
"""Told how many more events are done."""


class Fitter:
    """The search and the fits of prepared events.

    Use one for each thread. An event's result depends on nothing but the event.
    """

    def __init__(self, prepared: Prepared) -> None:
        self.prepared, config = prepared, prepared.config
        self.columns = prepared.layout.dtype
        self._n_c, include_self = config.neighbours.n_c, config.neighbours.include_self
        self._search = Search(prepared.index, self._n_c, include_self=include_self)
        fit = config.fit
        self._options = Options(include_self, fit.refit_above or np.inf, fit.bootstrap, fit.seed)
        self._engines: dict[int, Engine] = {}
        self._block = 1

    def _engine(self, group: int) -> Engine:
        prepared = self.prepared
        if (group := min(group, len(prepared.grids) - 1)) not in self._engines:
            task = (prepared.model(group), prepared.grid(group), prepared.events, self._n_c)
            self._engines = {group: make_engine(prepared.config.fit.engine, *task, self._options)}
        return self._engines[group]

    def _blank_rows(self, count: int) -> Floats:
        return np.zeros((count, self.columns.itemsize // 8))

    def _fit_block(self, first: int, rows: Floats, details: Floats | None = None) -> Integers:
        neighbours, radii = self._search(first, first + len(rows))
        self._engine(self.prepared.index.group_at(first))(first, neighbours, rows, details)
        rows[:, results.RADIUS] = radii
        if (weights := self.prepared.events.weights).size:
            # Adding zero turns a −0 into 0.
            weighted = rows[:, results.Q] * weights[first : first + len(rows)] + 0.0
            rows[:, self.prepared.layout.places["Q_weighted"]] = weighted
        return neighbours

    def rows(self, start: int, stop: int, advance: Advance = lambda _: None) -> Floats:
        """The results of the events at these positions; see `fit.results`."""
        rows, first, index = self._blank_rows(stop - start), start, self.prepared.index
        while first < stop:
            group_stop = int(index.group_starts[index.group_at(first) + 1])
            last, began = min(first + self._block, group_stop, stop), time.perf_counter()
            self._fit_block(first, rows[first - start : last - start])
            affordable = (last - first) * BLOCK_SECONDS / (time.perf_counter() - began + 1e-9)
            self._block = max(1, int(min(affordable, BLOCK_NEIGHBOURS / self._n_c)))
            advance(last - first)
            first = last
        return rows

    def one(self, position: int) -> tuple[Floats, Integers, Floats]:
        """One event's row, its neighbours' positions, and its estimates with their errors, as
        [value or error, yields then floating parameters]."""
        model = self.prepared.model(self.prepared.index.group_at(position))
        rows, details = self._blank_rows(1), np.zeros((1, 2, model.n_terms + len(model.parameters)))
        neighbours = self._fit_block(position, rows, details)
        return rows[0], neighbours[0], details[0]

    def seconds_per_event(self) -> float:
        """Measured on a few events. It first compiles or loads the kernels."""
        self.rows(0, 1)
        size, fitted, began = self.prepared.size, 0, time.perf_counter()
        for start in (k * 5 % 8 * size // 8 for k in range(8)):
            stop = min(start + min(self._block, 64), size)
            fitted += len(self.rows(start, stop))
            if time.perf_counter() - began > 3 * BLOCK_SECONDS:
                break
        return (time.perf_counter() - began) / fitted
