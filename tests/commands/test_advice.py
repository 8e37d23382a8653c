"""A first attempt that goes wrong is told what to write, and what it is told works."""

import re

import numpy as np
import pytest
import yaml

from qfactor_cli import compute, load, toy
from qfactor_cli.errors import InputError
from qfactor_cli.messages import collecting
from tests.commands.support import command, peaked, refused, save
from tests.config.support import changed
from tests.support import paper_config, qfactor, write_job


@pytest.mark.parametrize(
    ("old", "new", "advice"),
    [
        ("{files: omega.root}", "{files: a.parquet, friends: b.csv}", "friends: {files: '"),
        ("input: {files: omega.root}", "input:\n  files: a.parquet\n  event: a, b", "list: [a, b]"),
        ("shape: voigtian", "shape: double_gaussian", "{shape: sum, parts: [{shape: gaussian"),
        ("0.78256", "[0.78, 0.7, 0.8]", "write {start: 0.78, min: 0.7, max: 0.8}"),
        ("omega.root", r'"C:\Users\me\omega.root"', "Use single quotes, or /"),
        ("omega.root", r'"C:\temp\new.root"', "Use single quotes, or /"),
    ],
)
def test_a_mistake_is_told_what_to_write(tmp_path, old, new, advice):
    save(tmp_path / "a.parquet", toy.generate(100, 100))
    (tmp_path / "config.yaml").write_text(
        changed(old, new).replace("s: omega.root", "s: a.parquet")
    )
    assert advice in refused("run", tmp_path / "config.yaml")


def test_a_name_cannot_command_the_terminal(tmp_path):
    config = write_job(tmp_path, {"m3pi\x1b[2J": [0.7]})
    assert r"Did you mean 'm3pi\x1b[2J'?" in qfactor("run", config, code=2).stderr


def test_configs_for_one_input_have_their_own_outputs(tmp_path):
    events = save(tmp_path / "a.parquet", peaked(50, 50))
    names = ["config.yaml", "config.yml", "a.yaml"]
    for name in names:
        command("init", events, "-o", tmp_path / name)
    texts = [(tmp_path / name).read_text() for name in names]
    texts += [command("init", events, "-o", "-", "--select", cut).stdout for cut in "xy"]
    assert len({yaml.safe_load(text)["output"]["file"] for text in texts}) == 5


def test_the_window_for_a_narrow_gap_can_be_pasted():
    mass = np.random.default_rng(0).uniform(2000, 2030, 8000)
    data = {"m": mass, "x": mass % 0.01, "kept": np.abs(mass - 2015) > 0.4}
    config = paper_config(
        input={"select": "kept"},
        reference={"column": "m", "range": [2000, 2030]},
        neighbours={"n_c": 50, "coordinates": "x"},
        signal={"shape": "gaussian", "mean": 2010, "sigma": 1},
    )
    window = re.search(r"exclude: (\[\[.*\]\])", compute(config, data=data).warnings[0])[1]
    assert yaml.safe_load(window)[0] == pytest.approx([2014.6, 2015.4], abs=0.03)
    again = compute(config, data=data, settings=f"reference.exclude={window}")
    assert not any("stop abruptly" in warning for warning in again.warnings)


def test_q_needs_the_error_of_each_event_as_a_coordinate():
    data = toy.generate(200, 200) | {"error": np.linspace(0.008, 0.012, 400)}
    config = paper_config(signal={"shape": "gaussian", "mean": 0.78, "sigma": "error"})

    def is_told(weight, *settings):
        result = compute(config, data=data, settings=settings)
        with collecting() as warnings:
            result.yields(weight=weight)
        return any("Add error to neighbours.coordinates" in warning for warning in warnings)

    assert is_told("Q")
    assert not is_told("sQ")
    assert not is_told("Q", "neighbours.coordinates=[phi, error]")


@pytest.mark.parametrize("tail", ["error", {"start": 0, "min": 0, "max": 9, "fit": "global"}])
def test_an_edited_helper_makes_the_output_stale(tmp_path, tail):
    (tmp_path / "shape.py").write_text("from helper import f")
    formula = "def f(x, tail): return 1 / (1e-4 + (x - 0.78) ** 2) + {} * tail"
    (tmp_path / "helper.py").write_text(formula.format(1))
    data = toy.generate(200, 200) | {"error": np.linspace(0.008, 0.012, 400)}
    signal = {"shape": "python", "function": "shape.py:f", "tail": tail}
    command("run", config := write_job(tmp_path, data, signal=signal))
    assert len(load(config)) == 400
    (tmp_path / "helper.py").write_text(formula.format(2))
    with pytest.raises(InputError, match="The function of signal has changed"):
        load(config)
