"""Small seeded versions of the closure study. Each allows three standard errors."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.closure import (
    CASES,
    PURITIES,
    bias_in_spreads,
    mean_miss,
    pull_width,
    study_of,
    tables,
)
from benchmarks.closure_toys import RHO_NAMES
from tests.support import ROOT

pytestmark = pytest.mark.ci

BINNED = "Yield in 20 bins of cos θ"


def assert_honest(measured, replicas=None):
    """An error from few replicas makes the pull Student's t, which is wider than 1."""
    width, error = pull_width(measured)
    expected = np.sqrt((replicas - 1) / (replicas - 3)) if replicas else 1
    assert abs(width - expected) < 3 * error


def assert_unbiased(measured):
    miss, error = mean_miss(measured)
    assert abs(miss) < 3 * error


@pytest.fixture(scope="module")
def fixed():
    return study_of(replace(CASES["fixed"], events=4000, replicas=20), 0.5, 50)


def test_the_statistics_on_known_pulls():
    misses = np.random.default_rng(0).normal([0, 3], 2, (5000, 2))
    measured = np.stack([misses, np.ones_like(misses)], axis=1)
    assert pull_width(measured) == pytest.approx((2, 2 / np.sqrt(20_000)), rel=0.05)
    assert bias_in_spreads(measured) == pytest.approx(1.5, rel=0.05)


def test_replicas_and_sq_give_honest_errors_and_the_alternatives_do_not(fixed):
    for key in ("Q | influence", "1 − Q | influence"):
        assert_honest(fixed[f"{BINNED} | {key}"])
    assert_honest(fixed[f"{BINNED} | Q | replicas"], 20)
    assert_honest(fixed[f"{BINNED} | sQ | √Σ sQ²"])
    assert_honest(np.concatenate([fixed[f"{rho} | Q | replicas"] for rho in RHO_NAMES], axis=2), 20)
    for alternative, side in (("√Σ Q²", 1), ("the paper's total", -1)):
        width, error = pull_width(fixed[f"{BINNED} | Q | {alternative}"])
        assert side * (width - 1) > 3 * error
    assert f"| {BINNED} | Q | replicas | " in "\n".join(tables({"fixed": {0.5: fixed}}))


def test_sq_is_unbiased_in_a_variable_that_is_not_a_coordinate_and_q_is_not(fixed):
    assert_unbiased(fixed["mean sQ"])
    assert mean_miss(fixed["mean Q"])[0] > 0.05


@pytest.mark.parametrize("purity", PURITIES)
def test_the_total_of_sq_is_unbiased(purity):
    found = study_of(replace(CASES["fixed"], events=2000), purity, 30)
    assert_unbiased(found["total sQ"])
    assert purity or mean_miss(found["total Q"])[0] > 20


@pytest.mark.parametrize("case", ["local", "smooth", "negative"])
def test_other_models_at_half_purity(case):
    found = study_of(replace(CASES[case], events=2000, replicas=10), 0.5, 10)
    assert_honest(found[f"{BINNED} | Q | replicas"], 10)
    assert_unbiased(found["total sQ"])


@pytest.mark.parametrize("case", ["local"])
def test_a_local_width_does_not_bias_sq_where_there_is_no_signal(case):
    assert_unbiased(study_of(replace(CASES[case], events=3000), 0, 12)["total sQ"])


def test_the_papers_example(tmp_path):
    script = [sys.executable, "-m", "benchmarks.paper", "--folder", tmp_path, "--replicas", "30"]
    rows = subprocess.check_output(script, cwd=ROOT, text=True).splitlines()[2:]
    assert len(list(tmp_path.glob("*.png"))) == 7
    # The spread of each fitted value between toys.
    for row, truth, spread in zip(rows, (0.65, 0.05, 0.10), (0.0095, 0.0066, 0.0057), strict=True):
        value, error = map(float, row.split("|")[4].split("±"))
        assert value == pytest.approx(truth, abs=3 * spread)
        assert error == pytest.approx(spread, rel=0.4)
