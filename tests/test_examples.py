"""The shipped configs, on toys and on real collisions."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from iminuit import Minuit
from iminuit.cost import ExtendedUnbinnedNLL
from scipy import stats

import qfactor_cli
from qfactor_cli import toy
from qfactor_cli.io.dataset import Dataset
from tests.support import PUBLIC_DATA, ROOT, needs_public_data, qfactor, read_parquet

CMS = PUBLIC_DATA / "cms"


def run(name, folder, *settings, source=None):
    arguments = [word for setting in settings for word in ("--set", setting)]
    if isinstance(source, dict):
        pq.write_table(pa.table(source), source := folder / "events.parquet")
    arguments += ["--input", source] if source else []
    output = folder / "q.parquet"
    done = qfactor("run", ROOT / "configs" / name, "--output", output, "--json", *arguments)
    return json.loads(done.stdout), read_parquet(output)


@pytest.mark.parametrize("name", ["omega.yaml", "floating_resolution.yaml"])
def test_the_sample_holds_ten_thousand_omegas(name, tmp_path):
    summary, columns = run(name, tmp_path)
    assert summary["sum_Q"] == pytest.approx(10_000, abs=250)
    assert summary["sum_Q"] == pytest.approx(columns["Q"].sum())
    assert not summary["warnings"]


def test_the_sample_is_the_toy():
    stored = Dataset([str(ROOT / "sample_data" / "omega.root")])
    columns = stored.read(numbers={name: name for name in stored.columns()})
    arguments = (columns[name] for name in ("m3pi", "cos_theta", "phi"))
    np.testing.assert_allclose(columns["true_Q"], toy.true_q(*arguments, 10_000, 10_000))
    assert columns["is_signal"].sum() == 10_000


def test_accidentals(tmp_path):
    events = toy.generate(20_000, 20_000)
    rng = np.random.default_rng(0)
    is_true_tag = rng.random(40_000) < 0.5
    events["dt_rf"] = np.where(is_true_tag, 0, 4.0 * rng.integers(-3, 4, 40_000))
    summary, _ = run("accidentals.yaml", tmp_path, source=events)
    assert summary["sum_Q_weighted"] == pytest.approx(events["is_signal"] @ is_true_tag, abs=400)


def test_two_masses(tmp_path):
    rng = np.random.default_rng(0)
    kind = rng.integers(0, 3, 9000)
    events = {
        "m_pi0": np.where(
            kind < 2, rng.normal(0.135, 0.007, 9000), rng.uniform(0.085, 0.185, 9000)
        ),
        "m_eta": np.where(kind < 1, rng.normal(0.548, 0.025, 9000), rng.uniform(0.35, 0.75, 9000)),
        "cos_theta_gj": rng.uniform(-1, 1, 9000),
        "phi_gj": rng.uniform(-np.pi, np.pi, 9000),
    }
    summary, columns = run("two_masses.yaml", tmp_path, source=events)
    assert summary["sum_Q"] == pytest.approx((kind == 0).sum(), abs=150)
    assert np.median(columns["fit_signal_sigma_y"]) == pytest.approx(0.025, rel=0.06)


@needs_public_data
def test_upsilon(tmp_path):
    summary, _ = run("cms_upsilon.yaml", tmp_path, source=CMS / "peakdata3.csv")
    assert summary["sum_Q"] == pytest.approx(8510, abs=20)


@needs_public_data
def test_the_upsilon_widens_towards_the_beam(tmp_path):
    floating = "signal.sigma={start: 0.085, min: 0.03, max: 0.2}"
    summary, columns = run("cms_upsilon.yaml", tmp_path, floating, source=CMS / "peakdata3.csv")
    table = pyarrow.csv.read_csv(CMS / "peakdata3.csv")
    eta = np.maximum(np.abs(table["eta1"]), np.abs(table["eta2"]))
    central, forward = (np.median(columns["fit_signal_sigma"][cut]) for cut in (eta < 1, eta > 1.5))
    assert central == pytest.approx(0.066, rel=0.1)
    assert forward == pytest.approx(0.123, rel=0.1)
    assert summary["status_counts"]["3"] == 0


@needs_public_data
@pytest.mark.parametrize(
    ("file", "reference", "signal", "degree", "sigma", "expected"),
    [
        (
            "Zee_Run2011A.csv",
            "{column: sqrt(2*pt1*pt2*(cosh(eta1-eta2)-cos(phi1-phi2))), range: [60, 120]}",
            "{shape: voigtian, mean: 90.5, width: 2.495, sigma: {start: 2.4, min: 0.5, max: 6}}",
            2,
            2.4,
            pytest.approx(9190, rel=0.05),
        ),
        (
            "dimuon-Jpsi.csv",
            "{column: M, range: [2.6, 3.5]}",
            "{shape: gaussian, mean: 3.097, sigma: {start: 0.044, min: 0.015, max: 0.1}}",
            1,
            0.044,
            pytest.approx(109, abs=38),
        ),
    ],
)
def test_other_peaks_with_floating_widths(
    tmp_path, file, reference, signal, degree, sigma, expected
):
    settings = [f"reference={reference}", f"signal={signal}", f"background.degree={degree}"]
    local, columns = run("cms_upsilon.yaml", tmp_path, *settings, source=CMS / file)
    assert local["status_counts"]["3"] == 0
    narrow, wide = np.quantile(columns["fit_signal_sigma"][columns["fit_status"] == 0], [0.1, 0.9])
    assert narrow < sigma < wide
    # One width for all events is what the figures from a binned fit of the whole file assume.
    settings.append("signal.sigma.fit=global")
    whole, _ = run("cms_upsilon.yaml", tmp_path, *settings, source=CMS / file)
    (fitted,) = whole["global_parameters"]
    assert fitted["parameters"]["signal_sigma"]["value"] == pytest.approx(sigma, rel=0.05)
    assert whole["sum_Q"] == expected


@needs_public_data
def test_fixed_shapes_fail_on_the_upsilon(tmp_path):
    summary, _ = run("cms_upsilon.yaml", tmp_path, source=CMS / "peakdata3.csv")
    (warning,) = summary["warnings"]
    assert "the width of the peak in M changes with eta" in warning
    assert summary["goodness_of_fit"]["p_value"] < 1e-10


def direct_fit(mass):
    """The yield of a Gaussian on a line, and its error."""

    def density(m, signal, background, mean, sigma, tilt):
        law = stats.norm(mean, sigma)
        peak, line = law.pdf(m) / (law.cdf(9.7) - law.cdf(9.0)), (1 + tilt * (m - 9.35)) / 0.7
        return signal + background, signal * peak + background * line

    minuit = Minuit(ExtendedUnbinnedNLL(mass, density), mass.size / 3, mass.size / 2, 9.45, 0.1, 0)
    minuit.limits["signal", "background", "sigma"] = (0, None)
    assert minuit.migrad().hesse().valid
    return minuit.values["signal"], minuit.errors["signal"]


@needs_public_data
def test_smooth_shapes_give_the_upsilon_of_a_direct_fit_in_each_bin_of_rapidity():
    result = qfactor_cli.compute(
        ROOT / "configs" / "cms_upsilon.yaml",
        settings=[
            f"input.files={CMS / 'peakdata3.csv'}",
            "signal.mean={start: 9.446, min: 9.35, max: 9.55, fit: smooth}",
            "signal.sigma={start: 0.085, min: 0.03, max: 0.2, fit: smooth}",
        ],
        workers=1,
    )
    rapidity, edges = "abs(atanh((pz1 + pz2) / (E1 + E2)))", [0, 0.6, 1.2, 1.8, 2.5]
    ours, bins = (
        result.yields(rapidity, bins=edges, weight="sQ"),
        np.digitize(result.read(rapidity), edges),
    )
    for number, (value, error) in enumerate(zip(ours.values, ours.errors, strict=True), 1):
        theirs, their_error = direct_fit(
            result.read("M")[(bins == number) & (result["fit_status"] < 4)]
        )
        assert value == pytest.approx(theirs, abs=their_error)
        assert 0.5 < error / their_error < 2
    assert not result.warnings
