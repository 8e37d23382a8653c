"""The input's events beside their weights."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError, suggest
from qfactor_cli.expressions import contains
from qfactor_cli.fit.counts import replica_count, stream_of
from qfactor_cli.fit.results import Status
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.messages import warn
from qfactor_cli.weights import Weight, kind_of

# Replica values handled at a time, so that no temporary is as large as the whole table.
BLOCK_VALUES = 1 << 18


class WeightedEvents:
    """`names` gives the stored name of each of our columns, and `fetch` its values. `check_files`
    raises if reading is no longer safe."""

    def __init__(
        self,
        config: Config,
        dataset: Dataset,
        names: Mapping[str, str],
        fetch: Callable[[str], Records],
        record: Mapping[str, Any],
        check_files: Callable[[], None],
    ) -> None:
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
            if name != "Q_replicas" and written not in theirs and contains(expression, written)
        }

    def _warn_of_clashes(self, expression: str) -> None:
        """Of names by which the input hides a column of ours that has no other."""
        for name in sorted(self.dataset.columns().keys() & (self._stored - {"entry"})):
            if self._spellings[name] != "Q_replicas" and contains(expression, name):
                warn(
                    f"{name} in '{expression}' is the input's column, not ours. For ours, run with "
                    "output.prefix and write the prefixed name."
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

    def shares(self, weight: Weight) -> Floats:
        """Each row's Q, sQ or 1 − Q, without its input weight."""
        kind = kind_of(weight)
        stored = self.column(kind.column)
        if not kind.is_complement:
            return stored
        return np.where(self.column("fit_status") < Status.FAILED, 1 - stored, 0.0)

    def weights(self, weight: Weight) -> Floats:
        return self.shares(weight) * self.input_weights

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

    def has_replicas(self, weight: Weight) -> bool:
        """A spread needs two, and sQ has none."""
        return not kind_of(weight).is_orthogonal and self.config.fit.bootstrap > 1

    def replicas(self, weight: Weight, rows: Integers) -> Iterator[tuple[slice, Floats]]:
        """For one stretch of these fitted rows after another, their weights as [row, replica]."""
        stored, fit = self.column("Q_replicas"), self.config.fit
        step = max(1, BLOCK_VALUES // fit.bootstrap)
        for start in range(0, rows.size, step):
            block = rows[stretch := slice(start, start + step)]
            shares = stored[block]
            if kind_of(weight).is_complement:
                streams = stream_of(np.array([fit.seed], np.uint64), block.astype(np.uint64))
                numbers = np.arange(fit.bootstrap, dtype=np.uint64)
                shares = replica_count(streams[:, None], numbers) - shares
            shares *= self.input_weights[block, None]
            yield stretch, shares


def _are_present(expression: str, values: Floats) -> Records:
    present = np.isfinite(values)
    if values.size and not present.any():
        raise InputError(f"{expression} is missing or not finite for every event. Correct it.")
    if missing := np.count_nonzero(~present):
        warn(f"{expression} is missing or not finite for {missing} events; they are left out.")
    return present
