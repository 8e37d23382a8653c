"""The commented configs of each kind of model, on toys whose truth is known."""

import numpy as np
import pytest
import uproot
import yaml

import qfactor_cli
from qfactor_cli import toy
from tests.support import ROOT


def compute(name, events, **signal):
    config = yaml.safe_load((ROOT / "configs" / name).read_text(encoding="utf-8"))
    config["signal"] = config["signal"] | signal if signal else config["signal"]
    del config["input"]["files"], config["output"]
    result = qfactor_cli.compute(config, data=events, workers=1)
    assert not result.warnings
    return result


def assert_finds(result, truth, **choice):
    total = result.yields(weight="sQ", **choice)
    assert total.errors < 3 * truth**0.5
    assert total.values == pytest.approx(truth, abs=3 * total.errors)


def test_smooth_shapes_stay_constant_where_nothing_drifts():
    result = compute("smooth_shapes.yaml", toy.generate())
    assert_finds(result, 10_000)
    # The config names a variable for the width, so that drift is always fitted.
    assert np.median(result["fit_signal_sigma"]) == pytest.approx(toy.SIGMA, rel=0.1)
    unnamed = {"start": 0.008, "min": 0.001, "max": 0.02, "fit": "smooth"}
    result = compute("smooth_shapes.yaml", toy.generate(), sigma=unnamed)
    assert result["fit_signal_sigma"] == pytest.approx(toy.SIGMA, rel=0.1)
    assert result["fit_signal_mean"] == pytest.approx(toy.MEAN, abs=3e-4)


def test_three_peaks():
    rng = np.random.default_rng(0)
    kind, y = rng.choice(4, 20_000, p=[0.3, 0.1, 0.05, 0.55]), rng.uniform(-2.4, 2.4, 20_000)
    mean, sigma = np.array([9.46, 10.023, 10.355, 0])[kind], 0.06 + 0.015 * y**2
    mass = np.where(kind < 3, rng.normal(mean, sigma * mean / 9.46), rng.uniform(8.6, 11.2, y.size))
    events = {"mass": mass, "rapidity": y, "pt": rng.exponential(8, y.size)}
    result = compute("three_peaks.yaml", events)
    for number, name in enumerate(("Y1S", "Y2S", "Y3S")):
        assert_finds(result, np.sum(kind == number), component=name)
    assert np.median(np.abs(result["fit_resolution"] / sigma - 1)) < 0.04


def test_b_decay():
    rng = np.random.default_rng(0)
    kind, error = rng.choice(3, 12_000, p=[0.4, 0.01, 0.59]), rng.uniform(0.006, 0.014, 12_000)
    peak = rng.normal(5.2797, 1.2 * error * rng.choice([1, 2.5], kind.size, p=[0.75, 0.25]))
    mass = np.choose(
        kind, [peak, rng.normal(5.367, 0.006, kind.size), rng.uniform(5.1, 5.6, 12_000)]
    )
    events = {"mass": mass, "mass_error": error, "q2": rng.uniform(0, 19, kind.size)}
    events |= {"run": np.ones(kind.size, int), "event": np.arange(kind.size) // 2}
    result = compute("b_decay.yaml", events)
    is_vetoed = (mass > 5.345) & (mass < 5.39)
    assert ((result["fit_status"] == 4) == is_vetoed).all()
    assert_finds(result, np.sum((kind == 0) & ~is_vetoed))
    assert result["fit_k"][~is_vetoed] == pytest.approx(1.2, rel=0.07)


def test_template(tmp_path):
    rng = np.random.default_rng(0)
    # The simulation lies 2 MeV low, and has a resolution of 3 MeV where the data have 5.
    simulated = rng.normal(toy.MEAN - 0.002, 0.003, 10**6) + toy.WIDTH / 2 * rng.standard_cauchy(
        10**6
    )
    with uproot.recreate(tmp_path / "shapes.root") as file:
        file["h_mass"] = np.histogram(simulated, 300, (0.63, 0.93))
    result = compute("template.yaml", toy.generate(), files=f"{tmp_path}/shapes.root:h_mass")
    assert_finds(result, 10_000)
    assert result["fit_offset"] == pytest.approx(0.002, abs=4e-4)
    assert result["fit_blur"] == pytest.approx(0.004, abs=6e-4)
