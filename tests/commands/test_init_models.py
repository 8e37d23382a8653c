"""The peaks, ranges and shapes that `init` finds in a spectrum."""

import numpy as np
import pytest

from benchmarks.first_config import TUNED, analyse, falling, gaussian, mixture
from qfactor_cli.io.dataset import from_arrays
from qfactor_cli.starter.peaks import find_peaks, shoulder_gain
from qfactor_cli.starter.proposal import propose
from qfactor_cli.starter.region import FitRegion
from qfactor_cli.starter.spectrum import Bump, MassSpectrum


@pytest.mark.parametrize(
    ("kind", "model", "precision"),
    [
        ("Peak beside an ARGUS endpoint", "ARGUS", 0.06),
        ("Radiative tail", "low tail", 0.03),
        ("Drifting mean, width and slope", "on an exponential", 0.04),
        ("Small second peak", "1 further peak", 0.04),
    ],
)
def test_the_model_suits_the_spectrum(kind, model, precision):
    outcome = analyse(TUNED[kind](np.random.default_rng(0)))
    assert model in outcome.model
    assert np.abs(outcome.pulls).max() < 2.5
    assert outcome.error < precision
    assert not outcome.warnings


def model_for(masses):
    """Without coordinates, the histograms alone choose it."""
    return propose(from_arrays({"m": masses}), "m", [], None).model


@pytest.mark.parametrize("seed", range(3))
def test_further_peaks_win_over_a_polynomial_that_imitates_them(seed):
    rng = np.random.default_rng(seed)
    peaks = rng.normal(np.repeat([9.45, 10.01, 10.34], [1550, 400, 250]), 0.11)
    continuum = falling(0.1, 8.5, 11.5)(rng, np.empty(8000))
    model = propose(from_arrays({"m": np.r_[peaks, continuum]}), "m", [], (8.5, 11.5)).model
    means = sorted(shape.section["mean"]["start"] for shape in model.candidate.background[1:])
    assert means == pytest.approx([10.01, 10.34], abs=0.08)
    assert model.signal == pytest.approx(1550, abs=2.5 * model.error)
    alone = propose(from_arrays({"m": np.r_[peaks[:1550], continuum]}), "m", [], (8.5, 11.5)).model
    assert len(alone.candidate.background) == 1


def test_a_tail_on_the_high_side():
    events = TUNED["Radiative tail"](np.random.default_rng(0))
    model = model_for(6 - events["m"])
    assert "a high tail" in model.candidate.name
    assert model.signal == pytest.approx(events["truth"].sum(), abs=2.5 * model.error)


def test_two_widths_are_not_taken_for_a_natural_width():
    rng = np.random.default_rng(0)
    peak = rng.normal(0, np.repeat([1, 3], 10_000))
    model = model_for(np.r_[peak, rng.uniform(-15, 15, 10_000)])
    assert model.candidate.signal.section["shape"] == "sum"
    assert model.signal == pytest.approx(20_000, abs=2.5 * model.error)


def test_a_natural_width_is_an_ordinary_candidate():
    rng = np.random.default_rng(0)
    masses = np.r_[rng.standard_cauchy(100_000), rng.uniform(-20, 20, 10_000)]
    signal = model_for(masses[abs(masses) < 20]).candidate.signal.section
    assert signal["shape"] == "voigtian"
    assert signal["width"]["start"] == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_an_endpoint_is_found_among_the_peaks_last_events(seed):
    masses = TUNED["Peak beside an ARGUS endpoint"](np.random.default_rng(seed))["m"]
    spectrum = MassSpectrum(np.append(masses, 5.2915))
    region = FitRegion(spectrum, Bump(5.2795, 0.0028), (5.245, 5.2915), True, (), (), ())
    bin_width = region.histograms().widths[0, 0]
    (fit,) = (pair.fit for pair in region.compare() if pair.name == "a Gaussian on an ARGUS shape")
    assert fit.values["background_cutoff"] == pytest.approx(5.29, abs=3 * bin_width)
    assert fit.signal == pytest.approx(3000, abs=3 * fit.error)


def test_depleted_ends_are_left_out_of_the_range():
    events = TUNED["Depleted ends"](np.random.default_rng(0))
    model = model_for(events["m"])
    # The background fades at 1815 and at 1915, with a σ of 1.5.
    assert 1815 + 1.5 < model.candidate.range[0] < 1827
    assert 1903 < model.candidate.range[1] < 1915 - 1.5
    assert model.signal == pytest.approx(events["truth"].sum(), abs=2.5 * model.error)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_range_stops_short_of_a_shoulder(sign):
    events = TUNED["Shoulder of partial decays"](np.random.default_rng(0))
    model = model_for(sign * events["m"])
    # The shoulder ends at 5.14, with a σ of 0.018.
    assert 5.17 < min(np.abs(model.candidate.range)) < 5.21
    assert len(model.candidate.background) == 1
    assert model.signal == pytest.approx(events["truth"].sum(), abs=2.5 * model.error)


def test_a_bend_is_no_shoulder():
    edges = np.linspace(0, 12, 1001)
    density = 2 + 1.5 * (edges / 6 - 1) - (edges / 6 - 1) ** 3
    below = np.cumsum(density) - density[0]
    masses = np.interp(np.random.default_rng(0).random(100_000) * below[-1], below, edges)
    assert shoulder_gain(MassSpectrum(masses), 0, 12, Bump(6, 1)) == 0


def test_a_large_sample_is_tried_in_part_and_counted_whole():
    draw = mixture((5, 5.6), (100_000, gaussian(5.28, 0.02)), (200_000, falling(2, 5, 5.6)))
    events = draw(np.random.default_rng(0))
    proposal = propose(from_arrays(events), "m", ["c"], None)
    model = proposal.model
    assert model.prepared.size <= 30_000
    assert model.signal == pytest.approx(events["truth"].sum(), abs=2.5 * model.error)
    assert 100_000**0.5 < model.error < 1000
    assert "The run will test it on all of them" in list(proposal.findings())[-1]


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.random(n),
        lambda rng, n: rng.exponential(size=n),
        lambda rng, n: rng.random(n).round(2),
        lambda rng, n: rng.integers(0, 3, n).astype(float),
        lambda rng, n: np.r_[rng.random(n // 2), rng.uniform(0.4, 1, n)],
        lambda rng, n: np.r_[rng.uniform(0, 3, n // 2), 1 + rng.exponential(0.5, n)],
        lambda rng, n: (
            -np.r_[rng.uniform(0, 3, n // 2), rng.normal(1, 0.02, n) + rng.exponential(0.5, n)]
        ),
        lambda rng, n: np.repeat(rng.random(n // 4), 4),
        lambda rng, n: np.r_[rng.random(n), np.full(n // 5, -999.0), np.full(n // 5, 0.5)],
    ],
    ids=[
        "flat",
        "falling",
        "rounded",
        "discrete",
        "step",
        "step, then falling",
        "smeared step",
        "repeated rows",
        "default values",
    ],
)
def test_no_false_peaks(draw):
    rng = np.random.default_rng(0)
    for size in (200, 2000, 20_000) * 3:
        assert find_peaks(MassSpectrum(draw(rng, size))) == []


@pytest.mark.parametrize(
    "surround",
    [
        lambda rng, peak: np.r_[peak, rng.gamma(4, 0.2, 200_000)],
        lambda rng, peak: np.r_[peak, rng.exponential(0.3, 200_000)],
        lambda rng, peak: np.r_[peak, rng.uniform(0.6, 1, 9000), np.full(9000, -999.0), 1e30],
        lambda rng, peak: np.r_[peak, rng.uniform(0.6, 1, 9000)].round(3),
    ],
    ids=["on a hump", "on a slope", "with strays", "rounded"],
)
def test_a_peak_is_measured(surround):
    rng = np.random.default_rng(0)
    proposal = propose(
        from_arrays({"m": surround(rng, rng.normal(0.78, 0.01, 5000))}), "m", [], None
    )
    assert proposal.peak.centre == pytest.approx(0.78, abs=0.001)
    assert (proposal.peak.sigma, proposal.model.signal) == pytest.approx((0.01, 5000), rel=0.1)


@pytest.mark.ci
def test_a_tail_is_not_taken_for_further_peaks():
    """Six of these toys can be fitted about as well with Gaussians in the place of the tail."""
    toys = (TUNED["Radiative tail"](np.random.default_rng([1, seed])) for seed in range(20))
    models = [propose(from_arrays(toy), "m", [], None).model.candidate for toy in toys]
    assert sum(len(model.background) > 1 for model in models) <= 1
