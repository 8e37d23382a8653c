"""The loop that finds and fits the neighbours of consecutive events.

It takes a block of events at a time, so that no table of all neighbours is ever held.
"""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.local_fit import results
from qfactor_cli.local_fit.bootstrap import q_shifts, replica_counts
from qfactor_cli.local_fit.engines import make_engine, runs_compiled
from qfactor_cli.local_fit.results import Status, as_records, blank_records
from qfactor_cli.local_fit.task import Engine, Extras, Options, Task
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.run.summary import Summary, sum_results, summarise

# A block is short enough for Ctrl-C to feel prompt.
BLOCK_SECONDS = 0.1
# Its table of neighbours stays in the CPU's cache.
BLOCK_NEIGHBOURS = 1 << 17

Advance = Callable[[int], None]
"""A function that is told how many more events are done."""
Progress = Callable[[int, int], AbstractContextManager[Advance]]
"""A function that opens a progress bar, given the number of events and how many are done."""


@contextmanager
def no_progress(total: int, done: int) -> Iterator[Advance]:
    yield lambda _: None


class Fitter:
    """Finds and fits the neighbours of prepared events.

    Use one for each thread. An event's result does not depend on which others are fitted with it.
    """

    def __init__(self, prepared: Prepared, *, engine: str | None = None) -> None:
        self._engine_name = engine or prepared.config.fit.engine
        self.prepared = prepared
        self.columns = prepared.layout.dtype
        self._search = prepared.search()
        fit = prepared.config.fit
        self._options = Options(
            prepared.config.neighbours.include_self,
            fit.refit_above or np.inf,
            fit.bootstrap,
            fit.seed,
            fit.per_component,
        )
        self._engines: dict[tuple[int, int], Engine] = {}
        self._model = prepared.model(0)
        self._block_size = 1
        self._largest_block = self._search.block * max(
            1, BLOCK_NEIGHBOURS // (self._search.block * self._search.n_c)
        )

    def _engine(self, group: int, options: Options) -> Engine:
        prepared = self.prepared
        if (key := (group, options.n_replicas)) not in self._engines:
            shapes = prepared.model(group), prepared.grid, prepared.integrals[group]
            task = Task(*shapes, prepared.events, self._search.n_c, options)
            self._engines = {key: make_engine(self._engine_name, task)}
        return self._engines[key]

    def _blank_rows(self, count: int) -> Floats:
        return np.zeros((count, self.prepared.layout.width))

    def _extras(self, count: int, *, details: bool = False, terms: slice | None = None) -> Extras:
        """Allocate the `Extras` of `count` events: their estimates if `details` is set, and the
        neighbours' influences on the Q of `terms` if those are given."""
        n_estimates = details * (self._model.n_terms + len(self._model.parameters))
        estimates = np.zeros((count, 2, n_estimates))
        influences = np.zeros((count, self._search.n_c * bool(terms)))
        return Extras(estimates, influences, *(terms or slice(0)).indices(self._model.n_terms)[:2])

    def _fit(self, first: int, rows: Floats, extras: Extras, options: Options) -> Integers:
        """Fill in `rows` from the local fits of the events from position `first` on, and return the
        positions of their neighbours."""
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
        """Fill in every column of `rows`, and return the neighbours and `Extras.details`."""
        prepared = self.prepared
        positions = slice(first, first + len(rows))
        signal = slice(self._model.n_signal) if prepared.replica_shifts.steps.size else None
        extras = self._extras(len(rows), details=details, terms=signal)
        neighbours = self._fit(first, rows, extras, self._options)
        if signal:
            self._shift_replicas(first, rows, neighbours, extras.influences)
        if not self._model.is_fixed:
            self._add_global_columns(positions, rows)
        if (weights := prepared.events.weights).size:
            # Adding zero turns a −0 into 0.
            weighted = rows[:, results.Q] * weights[positions] + 0.0
            rows[:, prepared.layout.places["Q_weighted"]] = weighted
        return neighbours, extras.details

    def _add_global_columns(self, positions: slice, rows: Floats) -> None:
        """Fill in the columns that come from the global fit, and blank the rows that failed."""
        prepared, layout = self.prepared, self.prepared.layout
        held = prepared.model(prepared.index.group_at(positions.start)).held
        values = held | prepared.events.quantities(self._model, positions)
        for name, s_weights in zip(layout.s_weights, prepared.s_weights, strict=True):
            rows[:, layout.places[name]] = s_weights[positions]
        for name in layout.global_and_smooth:
            rows[:, layout.places[f"fit_{name}"]] = values.get(name, 0.0)
        failed = (rows[:, results.STATUS] == Status.FAILED) | ~np.isfinite(rows[:, results.SQ])
        if failed.any():
            radii = rows[failed, results.RADIUS]
            rows[failed] = 0
            rows[failed, results.STATUS], rows[failed, results.RADIUS] = Status.FAILED, radii

    def _shift_replicas(
        self, first: int, rows: Floats, neighbours: Integers, influences: Floats
    ) -> None:
        """Correct each replica's Q for the shift of the global and smooth parameters in it."""
        prepared, fit = self.prepared, self.prepared.config.fit
        group = prepared.index.group_at(first)
        q = rows[:, results.Q].copy()
        shifts = q_shifts(prepared.replica_shifts, group, first, q, neighbours, influences)
        event_ids = prepared.events.ids_or_entries[first : first + len(rows)]
        counts = replica_counts(fit.seed, event_ids, fit.bootstrap)
        replicas = rows[:, prepared.layout.places["Q_replicas"] :][:, : fit.bootstrap]
        replicas[:] = np.clip(replicas + counts * shifts, 0, counts)

    def influences(self, start: int, stop: int, terms: slice) -> tuple[Integers, Floats]:
        """Return the neighbours of the events from `start` to `stop`, which are of one group, and
        each neighbour's influence on the event's Q, with `terms` taken as the signal."""
        extras = self._extras(stop - start, terms=terms)
        options = self._options._replace(n_replicas=0)
        return self._fit(start, self._blank_rows(stop - start), extras, options), extras.influences

    def rows(self, start: int, stop: int, advance: Advance = lambda _: None) -> Floats:
        """Fit the events at positions `start` to `stop`, and return a row of results for each."""
        index = self.prepared.index
        rows = self._blank_rows(stop - start)
        first = start
        while first < stop:
            group_stop = int(index.group_starts[index.group_at(first) + 1])
            last = min(first + self._block_size, group_stop, stop)
            began = time.perf_counter()
            self._fit_block(first, rows[first - start : last - start])
            affordable = (last - first) * BLOCK_SECONDS / (time.perf_counter() - began + 1e-9)
            self._block_size = max(1, int(min(affordable, self._largest_block)))
            advance(last - first)
            first = last
        return rows

    def fit_one(self, position: int) -> tuple[Floats, Integers, Floats]:
        """Fit one event. Return its row of results, its neighbours' positions, and its estimates as
        [value or error, yields then local parameters]."""
        rows = self._blank_rows(1)
        neighbours, details = self._fit_block(position, rows, details=True)
        return rows[0], neighbours[0], details[0]

    def seconds_per_event(self) -> float:
        """Measure the time of one fit on a few events, after compiling or loading the kernels."""
        self.rows(0, 1)
        size, fitted = self.prepared.size, 0
        began = time.perf_counter()
        for start in (k * 5 % 8 * size // 8 for k in range(8)):
            stop = min(start + min(self._block_size, 64), size)
            fitted += len(self.rows(start, stop))
            if time.perf_counter() - began > 3 * BLOCK_SECONDS:
                break
        return (time.perf_counter() - began) / fitted


TASK_SECONDS = 0.2


def fit_in_memory(prepared: Prepared, *, threads: int = 1) -> tuple[Records, Summary]:
    """Fit all events, and return the records that a run would write, with their summary.

    The kernels release the GIL, so threads serve, and a calling script needs no `__main__` guard.
    """
    columns = prepared.layout.dtype
    local = threading.local()
    records, raw_records = blank_records(prepared.statuses, columns)
    step = max(1, int(TASK_SECONDS / Fitter(prepared).seconds_per_event()))

    def fit(start: int) -> dict[str, float]:
        if not hasattr(local, "fitter"):
            local.fitter = Fitter(prepared)
        rows = local.fitter.rows(start, min(start + step, prepared.size))
        sums = sum_results(prepared, start, rows)
        entries = prepared.index.entries[start : start + step]
        raw_records[entries] = as_records(rows, columns).view(raw_records.dtype)
        return sums

    is_compiled = runs_compiled(prepared.config.fit.engine, prepared.model(0))
    with ThreadPoolExecutor(threads if is_compiled else 1) as pool:
        block_sums = list(pool.map(fit, range(0, prepared.size, step)))
    stored_sq = ((entries, records["sQ"][entries]) for entries in [prepared.index.entries])
    return records, summarise(prepared, block_sums, stored_sq)
