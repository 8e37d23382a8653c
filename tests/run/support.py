"""What the tests of runs, faults and farms share."""

import os
import signal
import subprocess
import time
from contextlib import contextmanager, suppress

import numpy as np

from qfactor_cli.config.load import load_config
from qfactor_cli.prepare.prepare import prepare
from qfactor_cli.run.fitter import fit_in_memory
from qfactor_cli.run.job import Job
from qfactor_cli.toy import generate
from tests.support import assert_identical, read_parquet, write_job

# Every character that a shell, Slurm or HTCondor would like to interpret.
AWKWARD_NAME = "a b'c\"d $HOME $(e) `f` %j, \\g #é"
WORK = "q.parquet.qfactor-work"
# Only a hang takes this long.
PATIENCE = 150


def toy_job(folder, seed=0, **changes):
    """1,500 events, of which some lie outside the range and one lacks a coordinate."""
    events = {name: np.array(column) for name, column in generate(750, 750, seed=seed).items()}
    events["m3pi"][::97], events["phi"][5] = 1.0, np.nan
    return write_job(folder, events, **changes)


def job_of(config, *settings, **options):
    return Job(load_config(config, settings=settings), **options)


def expected(config):
    """The columns, computed with no work folder, chunk or worker."""
    job = job_of(config)
    with job.dataset:
        records, _ = fit_in_memory(prepare(job.config, job.dataset))
    columns = {"entry": np.arange(records.size)}
    return columns | {name: np.array(records[name].tolist()) for name in records.dtype.names}


def assert_right(config):
    assert_identical(read_parquet(config.parent / "q.parquet"), expected(config))


def names_in(folder):
    return {path.name for path in folder.iterdir()}


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "this never came true"
        time.sleep(0.05)
    return found


def as_from_a_terminal():
    """A shell starts a background job deaf to Ctrl-C, and the tests may be such a job."""
    os.setsid()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())


@contextmanager
def started(command, **options):
    """In a process group of its own."""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    words = list(map(str, command))
    with subprocess.Popen(words, preexec_fn=as_from_a_terminal, **streams) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def ending_of(process):
    """Its code and stderr. This returns only once every process that shares its stderr has gone."""
    _, messages = process.communicate(timeout=PATIENCE)
    assert "Traceback" not in messages, messages
    return process.returncode, messages


def write_function(folder, power=2):
    """A background shape that imports a module from beside it."""
    folder.mkdir(exist_ok=True)
    (folder / "slope_of_mine.py").write_text("OFFSET = 0.5\n")
    code = (
        f"from slope_of_mine import OFFSET\n\ndef rising(x):\n    return (x - OFFSET) ** {power}\n"
    )
    (folder / "shapes.py").write_text(code)
    return {"shape": "python", "function": "shapes.py:rising"}
