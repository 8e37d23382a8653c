"""The input's events beside their weights."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qfactor_cli.analysis.influence import Influence
from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError, suggest
from qfactor_cli.expressions import contains
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.local_fit.bootstrap import replica_counts
from qfactor_cli.local_fit.results import Status
from qfactor_cli.messages import collecting, warn
from qfactor_cli.prepare.prepare import prepare
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.prepare.sample import event_keys, find_event_ids
from qfactor_cli.run.cores import allowed_cores
from qfactor_cli.run.fitter import Progress, no_progress
from qfactor_cli.weights import Kind, Weight, kind_of

# Replica values handled at a time, so that no temporary is as large as the whole table.
BLOCK_VALUES = 1 << 18


class WeightedEvents:
    """The input beside our columns, whether those were read from an output or just computed.

    `names` gives the stored name of each of our columns, and `fetch` its values. `check_files`
    raises if reading is no longer safe.
    """

    def __init__(
        self,
        config: Config,
        dataset: Dataset,
        names: Mapping[str, str],
        fetch: Callable[[str], Records],
        record: Mapping[str, Any],
        check_files: Callable[[], None],
        prepared: Prepared | None = None,
    ) -> None:
        self.threads, self._prepared = allowed_cores(), prepared
        self.progress: Progress = no_progress
        self.config, self.dataset, self.record = config, dataset, record
        self.names, self.warnings = tuple(names), tuple(record.get("warnings", ()))
        self._spellings = {v: k for k, v in names.items()} | {name: name for name in names}
        self._stored = set(names.values())
        self._fetch, self._check_files = fetch, check_files
        self._columns: dict[str, Records] = {}

    def column(self, name: str) -> Records:
        if name not in self.names:
            raise InputError(f"The result has no column '{name}'. {suggest(str(name), self.names)}")
        if name not in self._columns:
            self._columns[name] = self._fetch(name)
            self._columns[name].flags.writeable = False
        return self._columns[name]

    def ours_in(self, expression: str) -> dict[str, str]:
        """The columns of ours that it uses: their usual names, by the names written."""
        theirs = self.dataset.columns()
        return {
            written: name
            for written, name in self._spellings.items()
            if name != "Q_replicas"
            and written not in theirs
            and contains(expression, written, self.config.define)
        }

    def _warn_of_clashes(self, expression: str) -> None:
        """Of names by which the input hides a column of ours that has no other."""
        for name in sorted(self.dataset.columns().keys() & (self._stored - {"entry"})):
            if self._spellings[name] != "Q_replicas" and contains(
                expression, name, self.config.define
            ):
                warn(
                    f"{name} in '{expression}' is the input's column, not ours. To use qfactor's "
                    "column, run with output.prefix and write the prefixed name."
                )

    def read(self, expression: str, key: str = "expression") -> Floats:
        """An expression of the input's columns and ours. As in ROOT, the input's names win."""
        if not isinstance(expression, str):
            raise InputError(f"{key}: needs a column's name or an expression, as text.")
        ours = {written: self.column(name) for written, name in self.ours_in(expression).items()}
        self._check_files()
        with self.dataset:
            return self.dataset.read(numbers={key: expression}, beside=ours)[key]

    @cached_property
    def fitted(self) -> Integers:
        """The rows that have weights."""
        return np.flatnonzero(self.column("fit_status") < Status.FAILED)

    @cached_property
    def input_weights(self) -> Floats:
        weights = np.ones(self.dataset.rows)
        if (expression := self.config.input.weight) is not None:
            # Elsewhere it may be missing.
            weights[self.fitted] = self.read(expression, "input.weight")[self.fitted]
        return weights

    @cached_property
    def typical_weight(self) -> float:
        """Σw² / Σ|w| of the input weights: what one event counts for."""
        sizes = np.abs(self.input_weights[self.fitted])
        return float(sizes @ sizes / sizes.sum()) if sizes.any() else 1.0

    @cached_property
    def event_ids(self) -> Integers:
        """For each row, the first row of its event."""
        if not (keys := event_keys(self.config)):
            return np.arange(self.dataset.rows)
        self._check_files()
        with self.dataset:
            return find_event_ids(list(self.dataset.read(labels=keys).values()))

    def shared_event_ids(self, rows: Integers) -> Integers:
        """The `event_ids` of these rows. It is empty without `input.event`."""
        return self.event_ids[rows] if self.config.input.event else rows[:0]

    @property
    def prepared(self) -> Prepared:
        """What the fits started from. An output does not hold that, so it is worked out again."""
        if self._prepared is None:
            self._check_files()
            with self.dataset, collecting(list(self.warnings), alone=True):
                self._prepared = prepare(self.config, self.dataset, threads=self.threads)
        return self._prepared

    def kind(self, weight: Weight, component: str | None = None) -> Kind:
        return checked_kind(self.config, weight, component)

    def shares(self, kind: Kind) -> Floats:
        """Each row's Q, sQ or 1 − Q, without its input weight."""
        stored = self.column(kind.column)
        if not kind.is_complement:
            return stored
        return np.where(self.column("fit_status") < Status.FAILED, 1 - stored, 0.0)

    def weights(self, kind: Kind) -> Floats:
        return self.shares(kind) * self.input_weights

    def influence(self, kind: Kind, rows: Integers) -> tuple[Influence, Integers]:
        """For the errors of sums of this weight; and the positions of these fitted rows."""
        prepared, model = self.prepared, self.prepared.model(0)
        entries, positions = prepared.index.entries, np.zeros(self.dataset.rows, dtype=np.int64)
        positions[entries] = np.arange(entries.size)
        influence = Influence(
            prepared,
            self.shares(kind)[entries],
            model.term_slices[kind.component] if kind.component else slice(0, model.n_signal),
            is_complement=kind.is_complement,
            threads=self.threads,
            progress=self.progress,
        )
        return influence, positions[rows]

    def choose(
        self, variables: Sequence[str], select: str | None = None
    ) -> tuple[Integers, list[Floats]]:
        """The fitted rows that pass `select` and have all the variables, and those variables."""
        rows = self.fitted
        if select is not None:
            passes = self.read(select, "select")[rows]
            rows = rows[_are_present(select, passes) & (passes != 0)]
        values = [self.read(variable, "variable")[rows] for variable in variables]
        for expression in filter(None, (*variables, select)):
            self._warn_of_clashes(expression)
        kept = np.ones(rows.size, dtype=bool)
        for variable, column in zip(variables, values, strict=True):
            kept &= _are_present(variable, column)
        return rows[kept], [column[kept] for column in values]

    def replicas(self, kind: Kind, rows: Integers) -> Iterator[tuple[slice, Floats]]:
        """For one stretch of these fitted rows after another, their weights as [row, replica]."""
        stored, fit = self.column("Q_replicas"), self.config.fit
        step = max(1, BLOCK_VALUES // fit.bootstrap)
        for start in range(0, rows.size, step):
            block = rows[stretch := slice(start, start + step)]
            shares = stored[block]
            if kind.is_complement:
                shares = replica_counts(fit.seed, self.event_ids[block], fit.bootstrap) - shares
            shares *= self.input_weights[block, None]
            yield stretch, shares


def checked_kind(config: Config, weight: Weight, component: str | None) -> Kind:
    names = [name for _, name, _ in config.components()]
    if component is not None and component not in names:
        raise InputError(f"component: there is no '{component}'. {suggest(str(component), names)}")
    if component is not None and not config.fit.per_component:
        raise InputError("component: needs fit.per_component: true. Set it, and run again.")
    return kind_of(weight, component)


def _are_present(expression: str, values: Floats) -> Records:
    present = np.isfinite(values)
    if values.size and not present.any():
        raise InputError(f"{expression} is missing or not finite for every event. Correct it.")
    if missing := np.count_nonzero(~present):
        warn(f"{expression} is missing or not finite for {missing:,} events, which are left out.")
    return present
