"""`input.event` joins the rows of one event, and no others."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from qfactor_cli import compute, toy
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.starter.proposal import propose
from tests.support import paper_config


@pytest.fixture
def jobs(tmp_path):
    """Four files that each count their events from 0, with two rows for every event."""
    for job in range(4):
        columns = toy.generate(100, 100, seed=job) | {"event": np.arange(200)}
        doubled = {name: np.repeat(values, 2) for name, values in columns.items()}
        pq.write_table(pa.table(doubled), tmp_path / f"job{job}.parquet")
    return f"{tmp_path}/job*.parquet"


def restarts(result):
    return [warning for warning in result.warnings if "come back" in warning]


def test_the_file_number_tells_jobs_apart(jobs):
    result = compute(paper_config(input={"files": jobs, "event": ["File$", "event"]}))
    by_event = result["sQ"].reshape(-1, 2).sum(axis=1)
    assert result.yields(weight="sQ").errors.item() == pytest.approx(np.linalg.norm(by_event))
    assert not restarts(result)
    assert propose(Dataset([jobs]), "m3pi", [], (0.68, 0.88)).event == ["File$", "event"]


def test_numbers_that_start_again_get_a_warning(jobs, tmp_path):
    (warning,) = restarts(compute(paper_config(input={"files": jobs, "event": "event"})))
    assert "event: [File$, event]" in warning
    merged = pq.read_table(tmp_path).to_pydict()
    (warning,) = restarts(compute(paper_config(input={"event": "event"}), data=merged))
    assert "after the numbers start again" in warning


def test_a_placeholder_is_named():
    columns = toy.generate(2000, 2000)
    columns["event"] = np.where(np.arange(4000) < 2500, -1, np.arange(4000))
    config = paper_config(input={"event": "event"})
    with pytest.raises(InputError, match=r"rows have event = -1, which looks like a placeholder"):
        compute(config, data=columns, settings="neighbours.include_self=false")
    assert any("placeholder" in warning for warning in compute(config, data=columns).warnings)
