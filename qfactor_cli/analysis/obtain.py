"""Weights for a config: from the output of its run, or fitted here and kept in memory."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.arrays import Records
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.inputs import open_input
from qfactor_cli.messages import collecting
from qfactor_cli.output.naming import renamed
from qfactor_cli.prepare.prepare import prepare
from qfactor_cli.provenance.matching import Outputs, examine, existing_outputs
from qfactor_cli.provenance.record import findings
from qfactor_cli.run.cores import allowed_cores
from qfactor_cli.run.fitter import fit_in_memory
from qfactor_cli.version import FORMAT_VERSION, __version__

LISTED_MISMATCHES = 12


def has_output(config: Config, dataset: Dataset) -> bool:
    is_named = config.output.file not in (None, "-")
    return is_named and any(Path(path).exists() for path in existing_outputs(config, dataset))


def require_match(config: Config, dataset: Dataset, other_fix: str = "") -> Outputs:
    outputs, found = examine(config, dataset)
    if found:
        listed, rest = found[:LISTED_MISMATCHES], len(found) - LISTED_MISMATCHES
        lines = [
            f"The output '{config.output.file}' does not belong to this config and input:",
            *(f"  {line}" for line in listed + [f"And {rest} more."] * (rest > 0)),
            f"Give the same --set and --input as the run had, or run again. {other_fix}".rstrip(),
        ]
        raise InputError("\n".join(lines))
    return outputs


def load_weights(config: Config, dataset: Dataset) -> WeightedEvents:
    inputs = [source.location for source in dataset.all_sources]
    check_files = _watch([*existing_outputs(config, dataset), *inputs])
    outputs = require_match(config, dataset)

    def fetch(name: str) -> Records:
        check_files()
        if len(outputs.files) == 1:
            return outputs.files[0].read([name])[name]
        start = 0
        for number, file in enumerate(outputs.files):
            part = file.read([name])[name]
            if number == 0:
                whole = np.empty((dataset.rows, *part.shape[1:]), part.dtype)
            whole[start : (start := start + len(part))] = part
        return whole

    names = outputs.files[0].names
    return WeightedEvents(config, dataset, names, fetch, outputs.record, check_files)


def compute_weights(
    config: Config, data: Mapping[str, ArrayLike] | None, workers: int | None
) -> WeightedEvents:
    threads = allowed_cores(workers)
    with collecting() as warnings:
        with open_input(config, data, threads=threads) as dataset:
            check_files = _watch([s.location for s in dataset.all_sources if s.format != "memory"])
            prepared = prepare(config, dataset, threads=threads)
        records, summary = fit_in_memory(prepared, threads=threads)
    found = findings(prepared.facts, asdict(summary) | {"warnings": warnings})
    record = {"version": __version__, "format_version": FORMAT_VERSION, **found}

    def fetch(name: str) -> Records:
        return np.arange(records.size) if name == "entry" else records[name]

    usual = ("entry", *(records.dtype.names or ()))
    names = renamed(usual, config.output.rename, config.output.prefix)
    events = WeightedEvents(config, dataset, names, fetch, record, check_files, prepared)
    events.threads = threads
    return events


def _watch(paths: Sequence[str]) -> Callable[[], None]:
    """Columns are read when first needed, and by then a new run may have replaced the files."""

    def stamp(path: str) -> tuple[int, ...]:
        try:
            status = Path(path).stat()
        except OSError:
            return ()
        return status.st_ino, status.st_size, status.st_mtime_ns

    stamps = {path: stamp(path) for path in paths}

    def check() -> None:
        for path, old in stamps.items():
            if stamp(path) != old:
                raise InputError(f"'{path}' has changed since it was opened. Load it again.")

    return check
