"""Mistakes in the reference and the coordinates that would bias the weights without an error."""

import logging

import numpy as np
import pytest

import qfactor_cli
from qfactor_cli import toy
from tests.local_fit.support import prepared
from tests.support import paper_config

EVENTS = toy.generate(3000, 3000, seed=5)


def warnings(events=EVENTS, **changes):
    return " ".join(prepared(events, **changes).facts["warnings"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"input": {"select": "m3pi > 0.7"}}, "between 0.68 and 0.700"),
        ({"input": {"select": "abs(m3pi - 0.84) > 0.005"}}, "between 0.83"),
        ({"reference": {"column": "m3pi", "range": [0.68, 0.89]}}, "and 0.89."),
    ],
)
def test_a_cut_on_the_reference(changes, message):
    assert message in warnings(**changes).replace("0.7 ", "0.700")


@pytest.mark.parametrize("seed", range(30))
def test_tails_and_rounding_are_no_cut(seed):
    rng = np.random.default_rng(seed)
    size = rng.choice([300, 3000, 30_000])
    events = toy.generate(size, rng.choice([0, 10, size]), seed=seed)
    if seed % 2:
        events["m3pi"] = np.where(
            events["is_signal"], rng.normal(0.78, 0.008, events["phi"].size), events["m3pi"]
        )
    events["m3pi"] = events["m3pi"].round(rng.choice([3, 9]))
    changes = {"signal": {"shape": "gaussian", "mean": 0.78, "sigma": 0.008}} if seed % 2 else {}
    assert not warnings(events, **changes)


@pytest.mark.parametrize(
    ("column", "period", "warns"),
    [
        ("phi", 360, True),
        ("phi * 57.3", "2*pi", True),
        ("phi", "2*pi", False),
        ("2 * phi", "2*pi", False),
    ],
)
def test_a_period_in_other_units(column, period, warns):
    neighbours = {"n_c": 100, "coordinates": ["cos_theta", {"column": column, "period": period}]}
    assert ("degrees and radians" in warnings(neighbours=neighbours)) == warns


@pytest.mark.parametrize("share", [0.002, 0.05, 0.3])
def test_a_marker_for_missing_values_however_common(share):
    marked = np.where(np.arange(6000) < share * 6000, -999, EVENTS["cos_theta"])
    neighbours = {"n_c": 100, "coordinates": ["cos_theta", "phi", "is_signal"]}
    found = warnings(EVENTS | {"cos_theta": marked}, neighbours=neighbours)
    assert "Outliers set the scale of cos_theta" in found
    assert "is_signal" not in found


def test_the_python_interface_warns_and_reads_our_columns(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("qfactor"), "propagate", True)
    result = qfactor_cli.compute(paper_config(), data=EVENTS)
    result.yields(weight="sQ", select="abs(m3pi - 0.78) < 0.02")
    assert "sQ is not valid in bins or cuts of the reference" in caplog.text
    good = result["fit_chi2"] < result["fit_ndf"]
    assert result.yields(select="fit_chi2 < fit_ndf").values == pytest.approx(
        result["Q"][good].sum()
    )
    np.testing.assert_array_equal(result.read("Q * phi"), result["Q"] * EVENTS["phi"])


@pytest.mark.parametrize(
    ("variable", "select", "warns"),
    [
        ("phi", "Q > 0.5", True),
        ("squared", None, True),
        ("phi", "squared > 0.6", True),
        ("extra", "fit_chi2 < 20", False),
        ("is_signal", "phi > 0", False),
    ],
)
def test_sq_in_the_reference_by_another_name(variable, select, warns, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("qfactor"), "propagate", True)
    result = qfactor_cli.compute(paper_config(), data=EVENTS | {"squared": EVENTS["m3pi"] ** 2})
    result.yields(variable, weight="sQ", select=select)
    assert ("sQ is not valid" in caplog.text) == warns


@pytest.mark.parametrize(("subtracted", "warns"), [(0, False), (3000, True)])
def test_a_template_that_goes_negative(tmp_path, subtracted, warns):
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(0.7826, 0.008, 5000), rng.uniform(0.68, 0.88, 2 * subtracted))
    weights = np.repeat([1, -1], [5000 + subtracted, subtracted])
    np.savetxt(tmp_path / "t.csv", np.c_[x, weights], delimiter=",", header="m3pi,w", comments="")
    signal = {"shape": "template", "files": tmp_path / "t.csv", "weight": "w"}
    assert ("template is negative" in warnings(signal=signal)) == warns
