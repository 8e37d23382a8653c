"""What the tests of whole commands share."""

import atexit
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml

from qfactor_cli.errors import InputError
from qfactor_cli.output.stored import open_output, read_record

ROOT = Path(__file__).parents[1]
QFACTOR = [sys.executable, "-m", "qfactor_cli"]
# What the fork server starts with, whatever the test that first needs it has changed.
_FIRST_ENVIRONMENT = dict(os.environ)

# Other people's files, which we do not ship. If the variable names a wrong folder, the tests fail.
PUBLIC_DATA = Path(os.environ.get("QFACTOR_PUBLIC_DATA", "")).absolute()
needs_public_data = pytest.mark.skipif(
    not os.environ.get("QFACTOR_PUBLIC_DATA"),
    reason="QFACTOR_PUBLIC_DATA names no folder; CONTRIBUTING.md says where the files come from",
)

VOIGTIAN = {"shape": "voigtian", "mean": 0.78256, "width": 0.00844, "sigma": 0.005}
FLOATING_VOIGTIAN = VOIGTIAN | {"sigma": {"start": 0.005, "min": 0.001, "max": 0.02}}


def paper_config(**changes):
    """The paper's model, as plain data."""
    coordinates = [{"column": "cos_theta", "scale": 2}, {"column": "phi", "scale": "2*pi"}]
    return {
        "reference": {"column": "m3pi", "range": [0.68, 0.88]},
        "neighbours": {"n_c": 100, "coordinates": coordinates},
        "signal": VOIGTIAN,
        "background": {"shape": "polynomial", "degree": 1},
    } | changes


def write_job(folder, columns, **changes):
    """Write events.parquet and a config that makes q.parquet of it. Returns the config's path."""
    folder.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), folder / "events.parquet")
    config = paper_config(**{"output": {"file": "q.parquet"}} | changes)
    config["input"] = {"files": "events.parquet"} | config.get("input", {})
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    return folder / "config.yaml"


@cache
def forked_qfactor():
    """Return a command that does what `QFACTOR` does, but with its imports already made."""
    # A socket's path must be short, and pytest's own folders are not.
    folder = tempfile.mkdtemp(prefix="fork-server-", dir="/tmp")
    address = f"{folder}/socket"
    server = subprocess.Popen(
        [sys.executable, "-m", "tests.fork_server", "serve", address],
        cwd=ROOT,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=_FIRST_ENVIRONMENT,
    )
    atexit.register(shutil.rmtree, folder)
    atexit.register(server.communicate)
    assert server.stdout.readline(), "The fork server did not start."
    return [sys.executable, "-IS", str(ROOT / "tests" / "fork_server.py"), "run", address]


def qfactor(*arguments, code=0, text=True, fresh=False, **options):
    """Run the command in a process of its own, and check its exit code.

    A `fresh` process starts Python anew, which costs a second. A test needs one if it sets a
    resource limit, or a variable that is read while Python starts or imports.
    """
    command = [*(QFACTOR if fresh else forked_qfactor()), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=text, timeout=600, **options)
    assert "Traceback" not in str(done.stderr), done.stderr
    assert done.returncode == code, done.stderr
    return done


def read_parquet(path):
    table = pq.read_table(path)
    return {name: np.array(table[name].to_pylist()) for name in table.column_names}


def read_provenance(path):
    """What a file records about the run that wrote it; None if it is not a readable output."""
    try:
        return read_record(path)
    except InputError:
        return None


def read_result(path, names=None):
    """Our columns under our own names, floats as float64, `Q_replicas` in two dimensions."""
    return open_output(path)[1].read(names)


def assert_identical(first, second):
    """Bit for bit."""
    assert list(first) == list(second)
    for name in first:
        assert first[name].tobytes() == second[name].tobytes(), name
