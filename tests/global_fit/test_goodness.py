"""The test of the model: right about sound models, and plain about wrong ones."""

import json

import numpy as np
import pytest
from scipy import stats

import qfactor_cli
from benchmarks.goodness import FAULTS, sound_toy
from qfactor_cli import toy
from qfactor_cli.goodness.score_test import log_chi2_tail
from tests.global_fit.test_smooth import A, peak
from tests.local_fit.support import prepared
from tests.model.test_forms import config, gaussian
from tests.support import VOIGTIAN, qfactor, write_job


@pytest.mark.parametrize("ndf", range(1, 7))
def test_the_tail_of_chi2(ndf):
    for chi2 in (0, 1e-3, 1, 7, 80, 590, 620, 1300):
        assert log_chi2_tail(chi2, ndf) == pytest.approx(stats.chi2.logsf(chi2, ndf), abs=3e-3)


def test_p_is_uniform_for_sound_models():
    found = []
    for seed in range(60):
        events, settings = sound_toy(np.random.default_rng([1, seed]), most_events=6000)
        facts = prepared(events, **settings).facts
        found.append(facts["goodness_of_fit"]["p_value"])
        warnings = [text for text in facts["warnings"] if "too little signal" not in text]
        assert not warnings or found[-1] < 1e-3
        assert warnings == facts["warnings"] or events["truth"].mean() < 0.05
    assert stats.kstest(found, "uniform").pvalue > 0.003


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (
            "A drifting width",
            "the width of the peak in m changes with c.* Let signal.sigma float.*smooth",
        ),
        ("A missed tail", "more of a tail on its low side.* crystal_ball"),
        ("A second peak of 7% of the signal", r"too many events near m = 5\.4[2-6].* Add a peak"),
        (
            "A line for an exponential",
            "background's shape in m is wrong.* Raise background.degree to 2",
        ),
    ],
)
def test_a_wrong_model_is_named_with_its_remedy(fault, words):
    events, settings, truth = FAULTS[fault](np.random.default_rng(0))
    result = qfactor_cli.compute(settings, data=events)
    (warning,) = result.warnings
    assert result.goodness_of_fit.p_value < 1e-3
    with pytest.raises(ValueError, match=words):
        raise ValueError(warning)
    if fault.startswith("A line"):
        test = result.goodness_of_fit
        assert test["signal"] + test["shift"] == pytest.approx(truth, abs=2.5 * test["error"])
        assert abs(test["signal"] - truth) > 2 * test["error"]


def test_groups_that_differ_are_noticed_unless_the_parameter_is_fitted_to_each():
    group = np.arange(A.size) % 2
    events = {"x": A, "g": group, "m": peak(np.where(group, 0.017, 0.023))}
    neighbours = {"n_c": 100, "coordinates": "x", "group_by": "g"}
    (warning,) = prepared(events, **config(neighbours=neighbours)).facts["warnings"]
    assert "the width of the peak in m differs between the groups" in warning
    signal = gaussian(sigma={"start": 0.02, "min": 0.01, "max": 0.04, "fit": "global"})
    assert not prepared(events, **config(neighbours=neighbours, signal=signal)).facts["warnings"]


@pytest.mark.parametrize("seed", range(3))
def test_rounding_is_no_fault(seed):
    m = peak(np.full(60_000, 0.04), seed, 0.3).round(2)
    events = {"x": np.random.default_rng(seed).random(m.size), "m": m}
    reference = {"column": "m", "range": [5.055, 5.555] if seed else [5.05, 5.55]}
    ready = prepared(events, **config(signal=gaussian(sigma=0.04), reference=reference))
    assert not ready.facts["warnings"]


@pytest.mark.parametrize("margin", [0, 0.01], ids=["cut, then rounded", "rounded, then cut"])
def test_nor_are_the_ends_of_a_large_rounded_sample(margin):
    rng = np.random.default_rng(0)
    m = np.append(rng.normal(5.28, 0.02, 50_000), rng.uniform(5 - margin, 5.6 + margin, 150_000))
    assert not prepared({"m": m.round(2), "x": rng.random(m.size)}, **config()).facts["warnings"]


def test_a_run_prints_and_records_the_test(tmp_path):
    job = write_job(tmp_path, toy.generate(3000, 3000), signal=VOIGTIAN | {"sigma": 0.009})
    done = qfactor("run", job, "--json")
    test = json.loads(done.stdout)["goodness_of_fit"]
    assert test["p_value"] < 1e-6
    assert f"Warning: {test['message']}" in done.stderr
    assert "is narrower than" in test["message"]
    assert qfactor_cli.load(job).goodness_of_fit == pytest.approx(test)
    assert test["message"] in qfactor("hist", job).stderr


def test_an_azimuth_without_a_period_is_warned_of():
    def warnings(coordinate):
        neighbours = {"n_c": 100, "coordinates": [coordinate]}
        events = toy.generate(1000, 1000)
        events |= {"alpha": events["phi"] + np.pi, "eta": events["phi"] * 3.1 / np.pi}
        return prepared(events, neighbours=neighbours).facts["warnings"]

    assert all("period: 2*pi" in warnings(name)[0] for name in ("phi", "alpha"))
    assert not warnings({"column": "phi", "period": "2*pi"}) + warnings("eta")
