"""The columns do not depend on who computes them, and never come from other work."""

import errno
import logging
import mmap
import os

import pytest

from qfactor_cli import spill
from qfactor_cli.errors import QFactorError
from qfactor_cli.provenance import identity
from qfactor_cli.run.work import Chunk
from tests.run.support import (
    WORK,
    assert_right,
    expected,
    job_of,
    names_in,
    toy_job,
    write_function,
)
from tests.support import FLOATING_VOIGTIAN, assert_identical, read_parquet

WIDTH = {"start": 0.008, "min": 0.002, "max": 0.03}
PEAK = {"shape": "gaussian", "mean": 0.7826, "sigma": "width"}
MODELS = {
    "fixed": {},
    "floating": {"signal": FLOATING_VOIGTIAN},
    "replicas": {"fit": {"bootstrap": 3}, "input": {"weight": "1.2 - extra"}},
    "floating replicas": {"signal": FLOATING_VOIGTIAN, "fit": {"bootstrap": 2}},
    "a smooth sum, a window and shared events": {
        "input": {"event": "floor(500 * phi)"},
        "reference": {"column": "m3pi", "range": [0.68, 0.88], "exclude": [0.879, 0.9]},
        "parameters": {"width": WIDTH | {"fit": "smooth"}},
        "signal": {
            "shape": "sum",
            "parts": [PEAK | {"fraction": 0.7}, PEAK | {"sigma": "2.5 * width"}],
        },
        "fit": {"bootstrap": 2},
    },
    "a shared local parameter and a column": {
        "parameters": {"width": WIDTH},
        "signal": [PEAK, PEAK | {"sigma": "(3 + cos_theta) * width"}],
        "fit": {"per_component": True},
    },
    "a template that moves": {
        "signal": {
            "shape": "template",
            "files": "events.parquet",
            "weight": "is_signal",
            "shift": {"start": 0.001, "min": -0.005, "max": 0.005},
            "smear": {"start": 0.001, "min": 0, "max": 0.005, "fit": "global"},
        }
    },
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_any_workers_chunks_and_resumes(tmp_path, model, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("qfactor"), "propagate", True)
    caplog.set_level(logging.INFO, "qfactor")
    config = toy_job(tmp_path, **model)
    right = expected(config)
    assert 500 < right["Q"].sum() < 1000

    files = set()

    def check():
        files.add((tmp_path / "q.parquet").read_bytes())
        assert len(files) == 1
        assert_identical(read_parquet(tmp_path / "q.parquet"), right)
        (tmp_path / "q.parquet").unlink()
        assert names_in(tmp_path) == {"config.yaml", "events.parquet"}

    for workers in (1, 3):
        job_of(config, workers=workers).run()
        check()
    for number in (4, 0, 6, 2, 1, 5, 3):
        assert job_of(config).run_chunk(Chunk(number, 7))
    assert not job_of(config).run_chunk(Chunk(3, 7))
    job_of(config).merge()
    check()
    for chunk in (Chunk(1, 5), Chunk(3, 5), Chunk(0, 9)):
        job_of(config).run_chunk(chunk)
    job_of(config, workers=2).run()
    size = (right["fit_status"] < 4).sum()
    done = sum(size * (k + 1) // 5 - size * k // 5 for k in (1, 3))
    assert f"Resuming: {done} of {size:,}" in caplog.text
    check()


def test_arrays_that_lie_in_files(tmp_path, monkeypatch):
    config = toy_job(tmp_path, **MODELS["a smooth sum, a window and shared events"])
    monkeypatch.setattr(spill, "LARGE_BYTES", 1)
    job = job_of(config, workers=2)
    assert isinstance(job.prepare(save=False).events.values.base, mmap.mmap)
    job.run()
    assert_right(config)
    assert names_in(tmp_path) == {"config.yaml", "events.parquet", "q.parquet"}


def test_a_disk_too_full_for_them_is_named(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(spill, "LARGE_BYTES", 1)
    monkeypatch.setattr(os, "posix_fallocate", refuse)
    with pytest.raises(QFactorError, match=r"No space left on device.*--work-dir"):
        job_of(toy_job(tmp_path)).run()
    assert names_in(tmp_path) == {"config.yaml", "events.parquet"}


def test_spawned_workers(tmp_path, monkeypatch):
    monkeypatch.setenv("QFACTOR_START_METHOD", "spawn")
    config = toy_job(tmp_path, signal=FLOATING_VOIGTIAN, background=write_function(tmp_path))
    job_of(config, workers=2).run()
    assert_right(config)


def test_more_chunks_than_events(tmp_path):
    config = toy_job(
        tmp_path, input={"select": "phi > 3"}, neighbours={"n_c": 15, "coordinates": "phi"}
    )
    job = job_of(config)
    assert job.prepare().size < 50
    for number in range(50):
        job.run_chunk(Chunk(number, 50))
    job.merge()
    assert_right(config)


@pytest.mark.parametrize(
    "change", ["neighbours.n_c", "the input", "the function", "its import", "the version"]
)
def test_work_from_another_state_is_never_mixed_in(tmp_path, change, monkeypatch):
    config = toy_job(tmp_path, background=write_function(tmp_path))
    for number in range(2):
        job_of(config).run_chunk(Chunk(number, 2))
    if change == "neighbours.n_c":
        config.write_text(config.read_text().replace("n_c: 100", "n_c: 101"))
    elif change == "the input":
        toy_job(tmp_path, seed=1, background=write_function(tmp_path))
    elif change == "the function":
        write_function(tmp_path, power=3)
    elif change == "its import":
        (tmp_path / "slope_of_mine.py").write_text("OFFSET = 0.25\n")
    else:
        monkeypatch.setattr(identity, "_program", lambda: "another")
    named = change.replace("its import", "the function")
    with pytest.raises(QFactorError, match=f"no chunks to merge .* from before {named}"):
        job_of(config).merge()
    # What a run leaves if it is killed while it clears up.
    (tmp_path / WORK / ("0" * 16)).mkdir()
    job_of(config).run()
    assert_right(config)
    assert WORK not in names_in(tmp_path)


def test_a_chosen_work_folder_keeps_what_is_not_ours(tmp_path):
    config, work = toy_job(tmp_path), tmp_path / "scratch"
    other = job_of(config, "neighbours.n_c=60", work_dir=work)
    other.run_chunk(Chunk(0, 2))
    (work / "notes.txt").touch()
    job_of(config, work_dir=work).run()
    assert (work / "notes.txt").exists()
    assert other.folder.chunk_path(Chunk(0, 2)).exists()
    assert not job_of(config, work_dir=work).folder.path.exists()
