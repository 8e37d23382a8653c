import csv
import io
import logging
from types import SimpleNamespace

import numpy as np
import pytest

from qfactor_cli.cli.main import qfactor
from qfactor_cli.config.load import load_config
from qfactor_cli.run.job import Job
from qfactor_cli.toy import generate
from tests.support import read_parquet, write_job


@pytest.fixture(autouse=True)
def _messages_reach_caplog(monkeypatch):
    """A command reroutes the logger for good, as it owns its process."""
    log = logging.getLogger("qfactor")
    monkeypatch.setattr(log, "handlers", [])
    monkeypatch.setattr(log, "propagate", True)
    level = log.level
    yield
    log.setLevel(level)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run a command in this process, which spares the imports. Errors come as exceptions."""
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments):
        qfactor.main(list(map(str, arguments)), standalone_mode=False)
        out, err = capsys.readouterr()
        rows = list(csv.DictReader(io.StringIO(out))) if out[:1].isalpha() else []

        def numbers(name):
            return np.array([float(row[name]) for row in rows])

        return SimpleNamespace(out=out, err=err, rows=rows, numbers=numbers)

    return invoke


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    """A finished run with weights of both signs, replicas, and rows that are not fitted."""
    events = generate(1500, 1500, seed=3)
    events["w"] = np.random.default_rng(0).choice([1.0, 2.0, -0.25], 3000)
    events["m3pi"][:20], events["w"][10:30] = 0.5, np.nan
    folder = tmp_path_factory.mktemp("run")
    config = write_job(folder, events, input={"weight": "w"}, fit={"bootstrap": 12, "seed": 5})
    Job(load_config(config), workers=1).run()
    return SimpleNamespace(config=config, events=events, output=read_parquet(folder / "q.parquet"))
