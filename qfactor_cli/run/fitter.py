"""Finding and fitting the neighbours of consecutive events.

It goes a block of events at a time, so that no table of all neighbours is ever held.
"""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.local_fit import results
from qfactor_cli.local_fit.bootstrap import move_shares, replica_counts
from qfactor_cli.local_fit.engines import make_engine, runs_compiled
from qfactor_cli.local_fit.results import Status, as_records, blank_records
from qfactor_cli.local_fit.task import Engine, Extras, Options, Task
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.run.summary import Summary, summarise, tally

# A block is short enough for Ctrl-C to feel prompt.
BLOCK_SECONDS = 0.1

Advance = Callable[[int], None]
"""Told how many more events are done."""
Progress = Callable[[int, int], AbstractContextManager[Advance]]
"""Given the number of events and how many are done already, shows the fits going by."""


@contextmanager
def no_progress(total: int, done: int) -> Iterator[Advance]:
    yield lambda _: None


class Fitter:
    """The search and the fits of prepared events.

    Use one for each thread. An event's result depends on nothing but the event.
    """

    def __init__(self, prepared: Prepared, *, engine: str | None = None) -> None:
        self._engine_name = engine or prepared.config.fit.engine
        self.prepared, config = prepared, prepared.config
        self.columns = prepared.layout.dtype
        self._n_c, self._search, fit = config.neighbours.n_c, prepared.search(), config.fit
        self._options = Options(
            config.neighbours.include_self,
            fit.refit_above or np.inf,
            fit.bootstrap,
            fit.seed,
            fit.per_component,
        )
        self._engines: dict[tuple[int, int], Engine] = {}
        self._model, self._block = prepared.model(0), 1

    def _engine(self, group: int, options: Options) -> Engine:
        prepared = self.prepared
        if (key := (group, options.n_replicas)) not in self._engines:
            shapes = prepared.model(group), prepared.grid, prepared.integrals[group]
            task = Task(*shapes, prepared.events, self._n_c, options)
            self._engines = {key: make_engine(self._engine_name, task)}
        return self._engines[key]

    def _blank_rows(self, count: int) -> Floats:
        return np.zeros((count, self.prepared.layout.width))

    def _extras(self, count: int, *, details: bool = False, terms: slice | None = None) -> Extras:
        """With `terms`, for the influences on their share."""
        estimates = details * (self._model.n_terms + len(self._model.parameters))
        arrays = np.zeros((count, 2, estimates)), np.zeros((count, self._n_c * bool(terms)))
        return Extras(*arrays, *(terms or slice(0)).indices(self._model.n_terms)[:2])

    def _fit(self, first: int, rows: Floats, extras: Extras, options: Options) -> Integers:
        neighbours, radii = self._search(first, first + len(rows))
        group = min(self.prepared.index.group_at(first), len(self.prepared.held) - 1)
        if self.prepared.held[group] is None:
            rows[:, results.STATUS] = Status.FAILED
        else:
            self._engine(group, options)(first, neighbours, rows, extras)
        rows[:, results.RADIUS] = radii
        return neighbours

    def _fit_block(
        self, first: int, rows: Floats, *, details: bool = False
    ) -> tuple[Integers, Floats]:
        prepared, own = self.prepared, slice(first, first + len(rows))
        signal = slice(self._model.n_signal) if prepared.moves.steps.size else None
        extras = self._extras(len(rows), details=details, terms=signal)
        neighbours = self._fit(first, rows, extras, self._options)
        if signal:
            self._move_replicas(first, rows, neighbours, extras.influences)
        if not self._model.is_fixed:
            self._add_whole(own, rows)
        if (weights := prepared.events.weights).size:
            # Adding zero turns a −0 into 0.
            rows[:, prepared.layout.places["Q_weighted"]] = rows[:, results.Q] * weights[own] + 0.0
        return neighbours, extras.details

    def _add_whole(self, own: slice, rows: Floats) -> None:
        """The columns that come from the fit of the whole group."""
        prepared, layout = self.prepared, self.prepared.layout
        held = prepared.model(prepared.index.group_at(own.start)).held
        values = held | prepared.events.quantities(self._model, own)
        for name, s_weights in zip(layout.s_weights, prepared.s_weights, strict=True):
            rows[:, layout.places[name]] = s_weights[own]
        for name in layout.held:
            rows[:, layout.places[f"fit_{name}"]] = values.get(name, 0.0)
        if (
            failed := (rows[:, results.STATUS] == Status.FAILED) | ~np.isfinite(rows[:, results.SQ])
        ).any():
            radii = rows[failed, results.RADIUS]
            rows[failed] = 0
            rows[failed, results.STATUS], rows[failed, results.RADIUS] = Status.FAILED, radii

    def _move_replicas(
        self, first: int, rows: Floats, neighbours: Integers, influences: Floats
    ) -> None:
        prepared, fit, events = self.prepared, self.prepared.config.fit, self.prepared.events
        moved, slopes = (
            np.zeros((len(rows), fit.bootstrap)),
            np.empty(prepared.moves.steps.shape[1]),
        )
        group, shares = prepared.index.group_at(first), rows[:, results.Q].copy()
        move_shares(prepared.moves, group, first, shares, neighbours, influences, slopes, moved)
        keys = (events.event_ids if events.event_ids.size else events.entries)[
            first : first + len(rows)
        ]
        counts = replica_counts(fit.seed, keys, fit.bootstrap)
        replicas = rows[:, prepared.layout.places["Q_replicas"] :][:, : fit.bootstrap]
        replicas[:] = np.clip(replicas + counts * moved, 0, counts)

    def influences(self, start: int, stop: int, terms: slice) -> tuple[Integers, Floats]:
        """For some events of one group: their neighbours, and how far each of those moves the
        share that these terms have at the event."""
        extras, options = (
            self._extras(stop - start, terms=terms),
            self._options._replace(n_replicas=0),
        )
        return self._fit(start, self._blank_rows(stop - start), extras, options), extras.influences

    def rows(self, start: int, stop: int, advance: Advance = lambda _: None) -> Floats:
        """The results of the events at these positions; see `fit.results`."""
        rows, first, index = self._blank_rows(stop - start), start, self.prepared.index
        while first < stop:
            group_stop = int(index.group_starts[index.group_at(first) + 1])
            last, began = min(first + self._block, group_stop, stop), time.perf_counter()
            self._fit_block(first, rows[first - start : last - start])
            affordable = (last - first) * BLOCK_SECONDS / (time.perf_counter() - began + 1e-9)
            self._block = max(1, int(min(affordable, self._search.block)))
            advance(last - first)
            first = last
        return rows

    def fit_one(self, position: int) -> tuple[Floats, Integers, Floats]:
        """One event's row, its neighbours' positions, and its estimates with their errors, as
        [value or error, yields then floating parameters]."""
        rows = self._blank_rows(1)
        neighbours, details = self._fit_block(position, rows, details=True)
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


TASK_SECONDS = 0.2


def fit_in_memory(prepared: Prepared, *, threads: int = 1) -> tuple[Records, Summary]:
    """One record for each input row, the same as a run would write.

    The kernels release the GIL, so threads serve, and a calling script needs no `__main__` guard.
    """
    columns, local = prepared.layout.dtype, threading.local()
    records, plain = blank_records(prepared.statuses, columns)
    step = max(1, int(TASK_SECONDS / Fitter(prepared).seconds_per_event()))

    def fit(start: int) -> dict[str, float]:
        if not hasattr(local, "fitter"):
            local.fitter = Fitter(prepared)
        rows = local.fitter.rows(start, min(start + step, prepared.size))
        sums = tally(prepared, start, rows)
        plain[prepared.index.entries[start : start + step]] = as_records(rows, columns).view(
            plain.dtype
        )
        return sums

    is_compiled = runs_compiled(prepared.config.fit.engine, prepared.model(0))
    with ThreadPoolExecutor(threads if is_compiled else 1) as pool:
        return records, summarise(prepared, list(pool.map(fit, range(0, prepared.size, step))))
