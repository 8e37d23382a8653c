"""The test of the model in the user's bins, weak groups, and small templates."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import stats

from benchmarks import in_bins
from benchmarks.drifting_toys import DRIFTING, drifting_config, falling, free, places
from benchmarks.in_bins import weighted
from qfactor_cli.messages import collecting

CONFIG = drifting_config("smooth", 1)


def warnings_of(ask):
    with collecting() as warnings:
        ask()
    return " ".join(warnings)


def steady(seed, signal, background, sigma=0.02):
    events = places(rng := np.random.default_rng(seed), signal, background, 1)
    peak = rng.normal(5.28, sigma, size := events["c"].size)
    return events | {"m": np.where(events["truth"], peak, falling(rng, np.full(size, -2.0)))}


def test_a_mean_and_a_fit_are_tested_along_their_variable():
    result = weighted(in_bins.lifetime(np.random.default_rng(0)), CONFIG)
    assert not result.warnings
    assert not warnings_of(result.yields)
    assert "Make t a coordinate" in warnings_of(lambda: result.means("t"))
    fit = lambda: result.likelihood(lambda t, tau: np.exp(-t / tau) / tau, "t")  # noqa: E731
    assert "the events with t from" in warnings_of(fit)


def test_a_narrow_band_is_named_by_the_run_and_by_its_bin():
    result = weighted(in_bins.band(np.random.default_rng(1)), CONFIG)
    assert "for c from 0.2" in result.goodness_of_fit["message"]
    with collecting() as warnings:
        p_values = result.yields("c", bins=50, range=(-1, 1)).p_values
    assert p_values.argmin() == 30
    assert "the events with c from 0.2 to 0.24 " in warnings[0]
    assert "allowing for 50 bins" in warnings[0]


def test_a_cut_that_shapes_the_background_is_named():
    result = weighted(in_bins.border(np.random.default_rng(1)), CONFIG)
    assert "the events with c < -0.8 (" in warnings_of(lambda: result.yields(select="c < -0.8"))


def test_p_values_are_even_for_a_right_model_with_weights_and_shared_events():
    rng = np.random.default_rng(5)
    events = DRIFTING.draw(rng, 4000, 12_000, 1)
    events["w"] = rng.choice([1, 2, -0.25], events["m"].size)
    rows = np.repeat(np.arange(events["m"].size), rng.integers(1, 3, events["m"].size))
    events = {name: values[rows] for name, values in events.items()} | {"id": rows}
    result = weighted(events, CONFIG | {"input": {"weight": "w", "event": "id"}})
    with collecting() as warnings:
        small = result.yields("id % 97", bins=97).p_values
    assert not warnings
    assert stats.kstest(small, "uniform").pvalue > 0.01


def test_a_large_bin_allows_for_what_the_fit_absorbed():
    """Without that, three of the five sums would be too small, and p would average 0.8."""
    config = drifting_config("global", 1)
    results = (weighted(steady(seed, 400, 800), config) for seed in range(30))
    p_values = [float(result.yields(select="c > -0.9").p_values) for result in results]
    assert np.mean(p_values) == pytest.approx(0.5, abs=0.15)


def test_bins_of_the_reference_and_small_bins_are_not_tested():
    result = weighted(steady(0, 1000, 2000), CONFIG)
    assert np.isnan(result.yields("m", bins=3).p_values).all()
    assert np.isnan(result.yields("c", bins=[-1, -0.995, 1]).p_values).tolist() == [True, False]


def test_weak_groups_take_the_parameters_of_all():
    events = steady(1, 600, 12_000)
    events["run"] = np.random.default_rng(1).integers(20, size=events["m"].size)
    peak = {"mean": free(5.27, 5.22, 5.34, "global"), "sigma": free(0.008, 0.005, 0.06, "smooth")}
    config = CONFIG | {"signal": {"shape": "gaussian", **peak}}
    config["background"] = {"shape": "exponential", "slope": -2}
    together = weighted(events, config).yields()
    config["neighbours"] = config["neighbours"] | {"group_by": "run"}
    grouped = weighted(events, config)
    assert not grouped.warnings
    assert grouped.yields().values == pytest.approx(together.values, abs=0.6 * together.errors)
    assert grouped.yields().errors == pytest.approx(together.errors, rel=0.15)


def test_a_parameter_that_stays_at_its_start_is_a_warning():
    [warning] = weighted(steady(2, 0, 3000), CONFIG).warnings
    assert "signal_mean, signal_sigma stay at their starts" in warning


def test_a_small_template_is_blamed_in_place_of_the_shapes(tmp_path):
    def message(template_size, sigma):
        masses = np.random.default_rng(3).normal(5.28, sigma, template_size)
        pq.write_table(pa.table({"m": masses}), path := tmp_path / f"{template_size}.parquet")
        config = CONFIG | {"signal": {"shape": "template", "files": str(path), "bandwidth": 0.002}}
        config["background"] = {"shape": "exponential", "slope": -2}
        return weighted(steady(4, 30_000, 5000), config).goodness_of_fit["message"]

    assert "The template of signal has too few events, about 500," in message(500, 0.02)
    assert "is narrower than" in message(100_000, 0.022)


def test_p_values_are_even_where_there_is_no_background():
    events = steady(3, 100_000, 0)
    peak = {"shape": "gaussian", "mean": 5.28, "sigma": 0.02}
    line = {"shape": "polynomial", "degree": 1}
    result = weighted(events, CONFIG | {"signal": peak, "background": line})
    p_values = result.yields("c", bins=100, range=(-1, 1), weight="sQ").p_values
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    assert p_values.min() > 1e-4
