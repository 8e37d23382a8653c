"""The input's events beside their weights, which are read from an output or fitted in memory."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qfactor_cli.analysis.global_weights import GlobalWeights
from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError, suggest
from qfactor_cli.expressions import contains
from qfactor_cli.io.dataset import Dataset, open_input
from qfactor_cli.local_fit.bootstrap import replica_counts
from qfactor_cli.local_fit.results import Status, is_sw
from qfactor_cli.messages import collecting, log, warn
from qfactor_cli.output.content import renamed
from qfactor_cli.prepare.bin_test import BinTest
from qfactor_cli.prepare.event_ids import joins_rows, read_event_ids
from qfactor_cli.prepare.fitted_sample import FittedSample, fit_sample
from qfactor_cli.prepare.prepare import prepare, prepare_local_fits
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.provenance.matching import Outputs, examine, existing_outputs
from qfactor_cli.provenance.record import findings
from qfactor_cli.run.cores import allowed_cores
from qfactor_cli.run.fitter import Progress, fit_in_memory, no_progress
from qfactor_cli.version import FORMAT_VERSION, __version__
from qfactor_cli.weights import WeightKind

# Replica values handled at a time, so that no temporary is as large as the whole table.
BLOCK_VALUES = 1 << 18
LISTED_MISMATCHES = 12
MOST_TESTED_ROWS = 2_000_000


class WeightedEvents:
    """The input's columns beside qfactor's, which were read from an output or just computed.

    `names` gives the stored name of each of qfactor's columns, and `read_column` its values.
    `check_files` raises if a file has changed.
    """

    def __init__(
        self,
        config: Config,
        dataset: Dataset,
        names: Mapping[str, str],
        read_column: Callable[[str], Records],
        record: Mapping[str, Any],
        check_files: Callable[[], None],
        prepared: Prepared | None = None,
    ) -> None:
        self.threads = allowed_cores()
        self.data: Mapping[str, ArrayLike] | None = None
        """The arrays that took the place of the input files, if any."""
        self._prepared = prepared
        self._sample = prepared.sample if prepared else None
        self._sw: dict[tuple[int, int], GlobalWeights] = {}
        self.progress: Progress = no_progress
        self.config, self.dataset, self.record = config, dataset, record
        self.names = tuple(names)
        self.warnings = tuple(record.get("warnings", ()))
        self._spellings = {v: k for k, v in names.items()} | {name: name for name in names}
        self._stored = set(names.values())
        self._read_column = read_column
        self._check_files = check_files
        self._later_warnings: list[str] = []
        self._columns: dict[str, Records] = {}

    def column(self, name: str) -> Records:
        """Return one of qfactor's columns by its usual name, as a read-only array."""
        if name not in self.names and isinstance(name, str) and is_sw(name):
            raise InputError(
                f"The result has no column '{name}'. It is written when a shape parameter floats, "
                "so for an older output run again. `weights(weight='sW')` serves in any case."
            )
        if name not in self.names:
            raise InputError(f"The result has no column '{name}'. {suggest(str(name), self.names)}")
        if name not in self._columns:
            self._columns[name] = self._read_column(name)
            self._columns[name].flags.writeable = False
        return self._columns[name]

    def output_columns_in(self, expression: str) -> dict[str, str]:
        """Return qfactor's columns in an expression, as {name as written: usual name}."""
        input_columns = self.dataset.columns()
        return {
            written: name
            for written, name in self._spellings.items()
            if name != "Q_replicas"
            and written not in input_columns
            and contains(expression, written, self.config.define)
        }

    def _warn_of_clashes(self, expression: str) -> None:
        """Warn if the expression uses an input column that hides qfactor's of the same name."""
        define = self.config.define
        for name in sorted(self.dataset.columns().keys() & (self._stored - {"entry"})):
            if self._spellings[name] != "Q_replicas" and contains(expression, name, define):
                warn(
                    f"{name} in '{expression}' is the input's column, not ours. To use qfactor's "
                    "column, run with output.prefix and write the prefixed name."
                )

    def read(self, expression: str, key: str = "expression") -> Floats:
        """Evaluate an expression for every row. As in ROOT, the input's columns hide ours."""
        if not isinstance(expression, str):
            raise InputError(f"{key}: needs a column's name or an expression, as text.")
        used = self.output_columns_in(expression)
        outputs = {written: self.column(name) for written, name in used.items()}
        self._check_files()
        with self.dataset:
            return self.dataset.read(numbers={key: expression}, beside=outputs)[key]

    @cached_property
    def fitted(self) -> Integers:
        """The rows that have weights."""
        return np.flatnonzero(self.column("fit_status") < Status.FAILED)

    @cached_property
    def input_weights(self) -> Floats:
        """Each row's `input.weight`, or 1 if there is none or the row was not fitted."""
        weights = np.ones(self.dataset.rows)
        if (expression := self.config.input.weight) is not None:
            weights[self.fitted] = self.read(expression, "input.weight")[self.fitted]
        return weights

    @cached_property
    def typical_weight(self) -> float:
        """The weight that one event typically counts for: Σw² / Σ|w| of the input weights."""
        sizes = np.abs(self.input_weights[self.fitted])
        return float(sizes @ sizes / sizes.sum()) if sizes.any() else 1.0

    @cached_property
    def event_ids(self) -> Integers:
        """The id of each row's event, which is the number of that event's first row."""
        if self.joins_rows:
            self._check_files()
        with self.dataset:
            return read_event_ids(self.config, self.dataset)

    @property
    def joins_rows(self) -> bool:
        """Whether several rows may belong to one event, by `input.event` or as a row's list."""
        return joins_rows(self.config, self.dataset)

    def event_ids_if_any(self, rows: Integers) -> Integers:
        """Return the event ids of these rows, or an empty array without `input.event`."""
        return self.event_ids[rows] if self.joins_rows else rows[:0]

    @property
    def sample(self) -> FittedSample:
        """The global fits. For a stored run, those that it does not record are repeated."""
        if self._sample is None:
            recorded = self.record.get("global_fits", {})
            self._check_files()
            with self.dataset, collecting(list(self.warnings), alone=True) as warnings:
                self._sample = fit_sample(
                    self.config, self.dataset, threads=self.threads, recorded=recorded
                )
            self._later_warnings = warnings
        return self._sample

    @property
    def prepared(self) -> Prepared:
        """The events and shapes that the fits started from. They are rebuilt for a stored run."""
        if self._prepared is None:
            sample = self.sample
            with collecting(self._later_warnings, alone=True) as warnings:
                self._prepared = prepare_local_fits(sample, threads=self.threads)
            self._prepared.facts["warnings"] = [w for w in warnings if w not in self.warnings]
        return self._prepared

    @cached_property
    def positions(self) -> Integers:
        """The position in the fits of each row that has one."""
        entries = self.sample.index.entries
        positions = np.zeros(self.dataset.rows, dtype=np.int64)
        positions[entries] = np.arange(entries.size)
        return positions

    @cached_property
    def bin_test(self) -> BinTest:
        """The means to test the model among any of the events."""
        return BinTest(self.sample, MOST_TESTED_ROWS)

    def terms_of(self, kind: WeightKind) -> slice:
        """Return the model's terms whose yield this weight's column measures."""
        model = self.sample.model
        return model.term_slices[kind.component] if kind.component else slice(0, model.n_signal)

    def sw_of(self, terms: slice) -> GlobalWeights:
        """Return the sW for these terms of the model, from the global fits."""
        if (key := (terms.start, terms.stop)) not in self._sw:
            self._sw[key] = GlobalWeights(self.sample, terms)
        return self._sw[key]

    def bare_weights(self, kind: WeightKind) -> Floats:
        """Return each row's weight of this kind, without its input weight."""
        if kind.symbol == "sW" and kind.column not in self.names:
            weights = np.zeros(self.dataset.rows)
            weights[self.fitted] = self.sw_of(self.terms_of(kind)).values[
                self.positions[self.fitted]
            ]
            return weights
        stored = self.column(kind.column)
        if not kind.is_complement:
            return stored
        return np.where(self.column("fit_status") < Status.FAILED, 1 - stored, 0.0)

    def weights(self, kind: WeightKind) -> Floats:
        """Return each row's weight of this kind, times its input weight."""
        return self.bare_weights(kind) * self.input_weights

    def choose(
        self, variables: Sequence[str], select: str | None = None
    ) -> tuple[Integers, list[Floats]]:
        """Return the fitted rows that pass `select` and have every variable, and their values."""
        rows = self.fitted
        if select is not None:
            passes = self.read(select, "select")[rows]
            rows = rows[_finite_or_warn(select, passes) & (passes != 0)]
        values = [self.read(variable, "variable")[rows] for variable in variables]
        for expression in filter(None, (*variables, select)):
            self._warn_of_clashes(expression)
        kept = np.ones(rows.size, dtype=bool)
        for variable, column in zip(variables, values, strict=True):
            kept &= _finite_or_warn(variable, column)
        return rows[kept], [column[kept] for column in values]

    def replicas(self, kind: WeightKind, rows: Integers) -> Iterator[tuple[slice, Floats]]:
        """Yield each stretch of these fitted rows, with its bootstrap weights: [row, replica]."""
        stored = self.column("Q_replicas")
        fit = self.config.fit
        step = max(1, BLOCK_VALUES // fit.bootstrap)
        for start in range(0, rows.size, step):
            block = rows[stretch := slice(start, start + step)]
            weights = stored[block]
            if kind.is_complement:
                weights = replica_counts(fit.seed, self.event_ids[block], fit.bootstrap) - weights
            weights *= self.input_weights[block, None]
            yield stretch, weights


def _finite_or_warn(expression: str, values: Floats) -> Records:
    """Return which values are finite. Warn if some are not, and raise if none is."""
    present = np.isfinite(values)
    if values.size and not present.any():
        raise InputError(f"{expression} is missing or not finite for every event. Correct it.")
    if missing := np.count_nonzero(~present):
        warn(f"{expression} is missing or not finite for {missing:,} events, which are left out.")
    return present


def has_output(config: Config, dataset: Dataset) -> bool:
    """Tell whether any of the config's output files exists."""
    is_named = config.output.file not in (None, "-")
    return is_named and any(Path(path).exists() for path in existing_outputs(config, dataset))


def require_match(config: Config, dataset: Dataset, other_fix: str = "") -> Outputs:
    """Return the run's output files, or refuse them if they are from another config or input."""
    outputs, mismatches = examine(config, dataset)
    if mismatches:
        listed = mismatches[:LISTED_MISMATCHES]
        rest = len(mismatches) - LISTED_MISMATCHES
        lines = [
            f"The output '{config.output.file}' does not belong to this config and input:",
            *(f"  {line}" for line in listed),
            *([f"  And {rest} more."] if rest > 0 else []),
            f"Give the same --set and --input as the run had, or run again. {other_fix}".rstrip(),
        ]
        raise InputError("\n".join(lines))
    return outputs


def load_weights(config: Config, dataset: Dataset) -> WeightedEvents:
    """Open the weights that `qfactor run` wrote for this config, beside their input."""
    inputs = [source.location for source in dataset.all_sources]
    check_files = _watch_files([*existing_outputs(config, dataset), *inputs])
    outputs = require_match(config, dataset)
    if any(file.layout.get("left_out") for file in outputs.files):
        log.info("The output lacks the rows that output.select cut, so the fits are repeated.")
        return compute_weights(config, None, None)

    def read_column(name: str) -> Records:
        check_files()
        if len(outputs.files) == 1:
            return outputs.files[0].read([name])[name]
        start = 0
        for number, file in enumerate(outputs.files):
            part = file.read([name])[name]
            if number == 0:
                column = np.empty((dataset.rows, *part.shape[1:]), part.dtype)
            column[start : start + len(part)] = part
            start += len(part)
        return column

    names = outputs.files[0].names
    return WeightedEvents(config, dataset, names, read_column, outputs.record, check_files)


def compute_weights(
    config: Config,
    data: Mapping[str, ArrayLike] | None,
    workers: int | None,
    *,
    needs_q: bool = True,
) -> WeightedEvents:
    """Fit the weights in memory, from `data` or else from the config's input files.

    Unless it `needs_q`, or the shapes are fixed, the neighbourhoods are not fitted. The result then
    has only the sWeights and `fit_status`.
    """
    threads = allowed_cores(workers)
    with collecting() as warnings:
        with open_input(config, data, threads=threads) as dataset:
            inputs = [s.location for s in dataset.all_sources if s.format != "memory"]
            check_files = _watch_files(inputs)
            prepared = prepare(config, dataset, threads=threads)
        if needs_q or not prepared.s_weights.size:
            records, summary = fit_in_memory(prepared, threads=threads)
            totals = asdict(summary)
        else:
            records, totals = _s_weight_records(prepared), {}
    run_findings = findings(prepared.facts, totals | {"warnings": warnings})
    record = {"version": __version__, "format_version": FORMAT_VERSION, **run_findings}

    def read_column(name: str) -> Records:
        if (candidates := dataset.candidates) and name in ("entry", "candidate"):
            return candidates.entries() if name == "entry" else candidates.numbers()
        return np.arange(records.size) if name == "entry" else records[name]

    usual_names = ("entry", *["candidate"] * dataset.has_lists, *(records.dtype.names or ()))
    names = renamed(usual_names, config.output.rename, config.output.prefix, dataset.columns())
    events = WeightedEvents(config, dataset, names, read_column, record, check_files, prepared)
    events.threads, events.data = threads, data
    return events


def _s_weight_records(prepared: Prepared) -> Records:
    """Return every row's sWeights from the global fits, and its status."""
    names = prepared.layout.s_weights
    records = np.zeros(prepared.statuses.size, [("fit_status", "i4"), *((n, "f8") for n in names)])
    records["fit_status"] = prepared.statuses
    records["fit_status"][prepared.index.entries] = Status.FAILED
    for _, _, span in prepared.sample.fitted_groups():
        is_sound = np.isfinite(prepared.s_weights[:, span]).all(axis=0)
        entries = prepared.index.entries[span][is_sound]
        records["fit_status"][entries] = Status.CONVERGED
        for name, weights in zip(names, prepared.s_weights[:, span], strict=True):
            records[name][entries] = weights[is_sound]
    return records


def _watch_files(paths: Sequence[str]) -> Callable[[], None]:
    """Return a function that raises if any of these files has changed since now. Columns are read
    when first needed, and by then a new run may have replaced the files."""

    def inode_size_and_time(path: str) -> tuple[int, ...]:
        try:
            status = Path(path).stat()
        except OSError:
            return ()
        return status.st_ino, status.st_size, status.st_mtime_ns

    stamps = {path: inode_size_and_time(path) for path in paths}

    def check() -> None:
        for path, old in stamps.items():
            if inode_size_and_time(path) != old:
                raise InputError(f"'{path}' has changed since it was opened. Load it again.")

    return check
