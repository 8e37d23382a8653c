"""All that can be said of a run without making it."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qfactor_cli.files import nearest_folder
from qfactor_cli.local_fit.results import Status
from qfactor_cli.messages import collecting, warn
from qfactor_cli.output.targets import STDOUT
from qfactor_cli.provenance.matching import State, compare_output
from qfactor_cli.run.forecast import Forecast, forecast
from qfactor_cli.run.job import Job
from qfactor_cli.run.summary import count_events
from qfactor_cli.wording import describe_bytes


@dataclass(frozen=True)
class Checkup:
    """The findings of `qfactor check`. `--json` prints these fields."""

    files: int
    events: int
    fitted: int
    distinct_events: int
    """Among the rows to fit."""
    status_counts: dict[str, int]
    """Of the rows that will not be fitted."""
    global_parameters: list[dict[str, object]]
    estimate: Forecast
    outputs: list[str]
    existing_output: State
    differences: list[str]
    warnings: list[str]


def check_job(job: Job, workers: int | None = None) -> Checkup:
    """Raises what the run would raise before its fits."""
    with collecting() as warnings, job.dataset:
        outputs = list(job.output.paths)
        prepared, estimate = forecast(job, workers)
        if outputs != [STDOUT]:
            _check_room(outputs[0], estimate)
        state, differences = compare_output(job.config, job.dataset)
    unfitted = (Status.EXCLUDED, Status.MISSING, Status.SMALL_GROUP)
    return Checkup(
        files=len(job.dataset.sources),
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
