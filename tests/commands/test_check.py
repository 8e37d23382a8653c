"""`qfactor check`."""

import json
import shutil
from types import SimpleNamespace

import pytest

from qfactor_cli.toy import generate
from tests.commands.support import command, contents, refused, save
from tests.support import qfactor, write_job


@pytest.fixture
def config(tmp_path):
    return write_job(tmp_path, generate(500, 500))


def check(*arguments):
    return json.loads(command("check", "--json", *arguments).stdout)


def test_it_agrees_with_the_run_and_writes_nothing(tmp_path, config):
    options = (
        "--set",
        "input.select=extra < 0.5",
        "--set",
        "neighbours.coordinates=[cos_theta, 1]",
    )
    options += ("--output", tmp_path / "new" / "q.root")
    before = contents(tmp_path)
    text, found = qfactor("check", config, *options).stdout, check(config, *options)
    assert contents(tmp_path) == before
    ran = json.loads(command("run", config, "--json", *options).stdout)
    assert f"1,000 in 1 file(s), of which {ran['fitted']} to fit" in text
    assert "q.root: not written yet" in text
    for key in ("events", "fitted", "outputs", "warnings"):
        assert found[key] == ran[key]
    assert found["status_counts"] == {"4": 1000 - ran["fitted"], "5": 0, "6": 0}
    assert len(found["warnings"]) == 1


@pytest.mark.parametrize(
    ("file", "settings"),
    [
        ("q.root", []),
        ("q.csv", ["input.select=extra < 0.2"]),
        ("q.parquet", ["output.mode=copy"]),
        ("q.root", ["output.mode=copy", "output.dtype=float32"]),
        ("q.arrow", ["fit.bootstrap=3"]),
    ],
)
def test_the_size_of_the_output(tmp_path, file, settings):
    options = [write_job(tmp_path, generate(15_000, 15_000)), "--output", tmp_path / file]
    options += [word for setting in settings for word in ("--set", setting)]
    estimate = check(*options)["estimate"]
    command("run", *options, "--workers", 1)
    assert estimate["output_bytes"] == pytest.approx((tmp_path / file).stat().st_size, rel=0.1)


def test_the_size_of_the_work_folder(tmp_path):
    config = write_job(tmp_path, generate(15_000, 15_000))
    estimate = check(config)["estimate"]
    command("run", config, "--chunk", "0/1")
    size = sum(path.stat().st_size for path in tmp_path.rglob("*.qf"))
    assert estimate["work_folder_bytes"] == pytest.approx(size, rel=0.1)


def test_whether_the_output_still_matches(tmp_path, config):
    def verdict(*options):
        found = check(config, *options)
        return found["existing_output"], " ".join(found["differences"])

    assert verdict() == ("absent", "")
    command("run", config)
    assert verdict() == ("matches", "")
    for setting, difference in {
        "neighbours.n_c=50": "neighbours.n_c is 50, but was 100",
        "output.dtype=float32": "output.dtype is 'float32', but was 'float64'",
    }.items():
        state, said = verdict("--set", setting)
        assert state == "differs"
        assert difference in said
    save(tmp_path / "events.parquet", generate(500, 500, seed=1))
    assert "has other contents" in verdict()[1]
    assert "out of date" in command("check", config).stdout

    (tmp_path / "q.parquet").write_text("somebody's notes")
    assert "--force" in refused("check", config)
    assert verdict("--force")[0] == "differs"


def test_one_of_several_outputs_is_gone(tmp_path, config):
    options = ["--input", tmp_path / "events.parquet", "--output", tmp_path / "{stem}_q.arrow"]
    options += ["--input", save(tmp_path / "more.parquet", generate(100, 100, seed=1))]
    command("run", config, *options)
    assert check(config, *options)["existing_output"] == "matches"
    (tmp_path / "more_q.arrow").unlink()
    assert check(config, *options)["differences"] == [f"'{tmp_path}/more_q.arrow' does not exist."]


def test_a_full_disk_is_foreseen(config, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    assert "has 1 kB free" in check(config)["warnings"][0]
