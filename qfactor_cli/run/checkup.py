"""What `qfactor check` reports: the events to fit, the state of the output and the cost of a run.

The cost is estimated by doing the preparation, and a little of each other step, in memory.
"""

import re
import resource
import shutil
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qfactor_cli.arrays import Records
from qfactor_cli.compiled.cache import cache_folder
from qfactor_cli.files import nearest_folder
from qfactor_cli.io.source import BATCH_BYTES
from qfactor_cli.local_fit.results import Status, as_records, blank_records
from qfactor_cli.messages import collecting, log, warn
from qfactor_cli.output.output import OutputWriter, Rows
from qfactor_cli.output.targets import STDOUT
from qfactor_cli.prepare.prepare import prepare
from qfactor_cli.prepare.prepared import GroupParameters, Prepared
from qfactor_cli.provenance.matching import State, compare_output
from qfactor_cli.run.chunks import PART_BYTES, PART_ROWS
from qfactor_cli.run.fitter import Fitter
from qfactor_cli.run.job import POOL_SECONDS, Job
from qfactor_cli.run.summary import count_events
from qfactor_cli.wording import describe_bytes

# Fits are timed at this many places in the coordinates, for about this long in all.
PLACES, FIT_SECONDS = 32, 0.5
TRIAL_ROWS = 20_000
# Measured, since a check cannot try them without writing: the cost of a byte that goes through
# the work folder, a worker's own memory, and the batches that each writing thread holds.
SECONDS_PER_WORK_BYTE = 2.5e-9
WORKER_BYTES = 25e6
BATCHES_PER_THREAD = 4


@dataclass(frozen=True)
class Forecast:
    """An estimate of the time, memory and disk space that a run will take."""

    workers: int
    seconds: float
    cpu_seconds: float
    memory_bytes: int
    """Of all processes together."""
    work_folder_bytes: int
    output_bytes: int


def forecast(job: Job, workers: int | None) -> tuple[Prepared, Forecast]:
    """Prepare the events, and estimate the run's cost from CPU times, which ignore other load."""
    prepared, serial = _time_preparation(job)
    prepared_bytes = sum(array.nbytes for array in (*prepared.index, *prepared.events))
    fitted, fits = _time_fits(prepared)
    output_bytes, writing = _time_writing(
        job.output, _mock_rows(fitted, prepared), prepared.statuses.size
    )
    row_bytes = fitted.itemsize + 8
    work_bytes = prepared_bytes + prepared.size * row_bytes
    parallel = fits + writing + SECONDS_PER_WORK_BYTE * work_bytes

    workers = workers or (job.threads if fits > POOL_SECONDS else 1)
    part = min(PART_BYTES, PART_ROWS * row_bytes, prepared.size * row_bytes / workers)
    fitting = (workers > 1) * workers * WORKER_BYTES + workers * 2 * part
    merging = 8 * prepared.size + min(
        BATCHES_PER_THREAD * job.threads * BATCH_BYTES, 2 * prepared.statuses.size * row_bytes
    )
    return prepared, Forecast(
        workers,
        seconds=serial + parallel / workers,
        cpu_seconds=serial + parallel,
        memory_bytes=int(max(_memory("VmHWM"), _memory("VmRSS") + max(fitting, merging))),
        work_folder_bytes=work_bytes,
        output_bytes=output_bytes,
    )


def _time_preparation(job: Job) -> tuple[Prepared, float]:
    """Return the prepared events, and the time from the start of a run to its first fit."""
    started, kernels = time.process_time(), _compiled_files()
    prepared = prepare(job.config, job.dataset, threads=job.threads)
    Fitter(prepared).rows(0, 1)
    if _compiled_files() == kernels:
        return prepared, time.process_time()
    # That included compiling, which the run is now spared.
    log.info("The memory below includes compiling. Check again for that of the run alone.")
    del prepared
    began = time.process_time()
    prepared = prepare(job.config, job.dataset, threads=job.threads)
    return prepared, started + time.process_time() - began


def _compiled_files() -> set[Path]:
    return set(cache_folder().rglob("*.nbc"))


def _time_fits(prepared: Prepared) -> tuple[Records, float]:
    """Fit a few events, and return their results and the time that all would take."""
    fitter = Fitter(prepared)
    affordable = max(1, int(FIT_SECONDS / fitter.seconds_per_event()))
    count = min(affordable, prepared.size, PART_BYTES // fitter.columns.itemsize)
    places = min(PLACES, count)
    starts = [place * prepared.size // places for place in range(places)]
    began = time.process_time()
    rows = np.concatenate([fitter.rows(start, start + count // places) for start in starts])
    seconds = (time.process_time() - began) / len(rows) * prepared.size
    return as_records(rows, fitter.columns), seconds


def _mock_rows(fitted: Records, prepared: Prepared) -> Rows:
    """Return a source of output rows, resampled from the `fitted`, that compress like real ones."""

    def rows(start: int, stop: int) -> Records:
        rng = np.random.default_rng(0)
        places = np.linspace(0, prepared.statuses.size - 1, stop - start).astype(np.int64)
        records, _ = blank_records(statuses := prepared.statuses[places], fitted.dtype)
        sampled = rng.choice(fitted, np.count_nonzero(statuses == 0))
        for name in sampled.dtype.names or ():
            # A result that is drawn twice must not look like a repeat to the compression.
            if sampled[name].dtype.kind == "f":
                sampled[name] *= rng.uniform(0.99, 1, sampled[name].shape)
        records[statuses == 0] = sampled
        return records

    return rows


def _time_writing(output: OutputWriter, rows: Rows, total: int) -> tuple[int, float]:
    """Write a few rows in memory, and estimate the size of the output and the time to write it."""
    began = time.process_time()
    _, empty = output.trial(rows, 1)
    first = time.process_time()
    output.trial(rows, 1)
    second = time.process_time()
    count, size = output.trial(rows, TRIAL_ROWS)
    per_row = max(time.process_time() - second - (second - first), 0) / count
    files = len(output.paths)
    seconds = first - began + (files - 1) * (second - first) + per_row * total
    return int(files * empty + (size - empty) / max(count - 1, 1) * total), seconds


def _memory(field: str) -> int:
    """Return this process's peak (VmHWM) or present (VmRSS) memory, in bytes."""
    with suppress(OSError):
        if match := re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return int(match[1]) * 1024
    # Only a fallback: on Linux this figure is inherited from whatever started the process.
    most = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return most if sys.platform == "darwin" else most * 1024


@dataclass(frozen=True)
class Checkup:
    """The findings of `qfactor check`. `--json` prints these fields."""

    files: int
    rows: int
    events: int
    fitted: int
    distinct_events: int
    """Among the rows to fit."""
    status_counts: dict[str, int]
    """Of the rows that will not be fitted."""
    global_parameters: list[GroupParameters]
    estimate: Forecast
    outputs: list[str]
    existing_output: State
    differences: list[str]
    warnings: list[str]


def check_job(job: Job, workers: int | None = None) -> Checkup:
    """Return the findings of `qfactor check`. Raise what the run would raise before its fits."""
    with collecting() as warnings, job.dataset:
        outputs = list(job.output.paths)
        prepared, estimate = forecast(job, workers)
        if outputs != [STDOUT]:
            _check_room(outputs[0], estimate)
        state, differences = compare_output(job.config, job.dataset)
    unfitted = (Status.EXCLUDED, Status.MISSING, Status.SMALL_GROUP)
    return Checkup(
        files=len(job.dataset.sources),
        rows=job.dataset.input_rows,
        events=job.dataset.rows,
        fitted=prepared.size,
        distinct_events=count_events(prepared),
        status_counts={
            str(s.value): int(np.count_nonzero(prepared.statuses == s)) for s in unfitted
        },
        global_parameters=prepared.facts["global_parameters"],
        estimate=estimate,
        outputs=outputs,
        existing_output=state,
        differences=differences,
        warnings=warnings,
    )


def _check_room(output: str, estimate: Forecast) -> None:
    folder = nearest_folder(Path(output))
    needed = estimate.output_bytes + estimate.work_folder_bytes
    free = shutil.disk_usage(folder).free
    if needed > free:
        warn(
            f"The output and its work folder need about {describe_bytes(needed)}, and {folder} has "
            f"{describe_bytes(free)} free. Make room, or use --work-dir."
        )
