"""What a large sample does to save time, against the same sums taken event by event."""

import copy

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml

import qfactor_cli
from benchmarks.precision_toys import angular_config, gaussian_peak, tailed_config, tailed_peak
from qfactor_cli.analysis import overlays
from qfactor_cli.analysis.measuring import measure_and_test
from qfactor_cli.analysis.query import Query
from qfactor_cli.analysis.weighted import compute_weights
from qfactor_cli.config.load import load_config
from qfactor_cli.global_fit import clusters, recording
from qfactor_cli.global_fit.likelihood import information, informative_events
from qfactor_cli.global_fit.rows import GroupEvents
from qfactor_cli.prepare import shapes
from qfactor_cli.run.job import Job
from qfactor_cli.weights import KINDS


def drifting_tails(rng):
    return tailed_peak(rng, 3, drift=1), tailed_config()


def own_resolutions(rng):
    """The events have weights, and resolutions that span a factor of ten."""
    size = 60_000
    width, is_signal = 0.005 * 10 ** rng.random(size), rng.random(size) < 0.3
    m = np.where(is_signal, rng.normal(5.28, width), rng.uniform(5, 5.6, size))
    events = {"m": m, "width": width, "c": rng.uniform(-1, 1, size), "phi": rng.random(size)}
    config = tailed_config() | {"input": {"weight": "w"}}
    config["parameters"] = {"scale": {"start": 1, "min": 0.5, "max": 2, "fit": "global"}}
    config["signal"] = {"shape": "gaussian", "mean": 5.28, "sigma": "scale * width"}
    return events | {"w": rng.choice([1, 1, 2, -0.25], size)}, config


def small_groups(rng):
    events, config = gaussian_peak(rng, 2, purity=0.4, drift=1), angular_config()
    config["neighbours"]["group_by"] = "period"
    return events | {"period": rng.integers(4, size=events["m"].size)}, config


@pytest.mark.parametrize("draw", [drifting_tails, own_resolutions, small_groups])
def test_clusters_give_the_results_of_single_events(draw, monkeypatch):
    data, config = draw(np.random.default_rng(0))
    narrow = "width" if "width" in data else "c"
    queries = [
        Query([variable], [bins], [None], weight)
        for weight in ("sW", "sQ")
        for variable, bins in (("c", 1), ("phi", 4), (narrow, 100))
    ]

    def results():
        events = compute_weights(load_config(config), data, 1, needs_q=False)
        return events, [measure_and_test(events, query) for query in queries]

    shared, approximate = results()
    monkeypatch.setattr(clusters, "FEW_EVENTS", np.inf)
    single, exact = results()
    for name in ("sW", "sQ"):
        assert 0 < np.std(shared.weights(KINDS[name]) - single.weights(KINDS[name])) < 0.03
    for ours, theirs in zip(approximate, exact, strict=True):
        assert np.abs((ours.values - theirs.values) / theirs.errors).max() < 0.1
        np.testing.assert_allclose(ours.errors, theirs.errors, rtol=0.01)
        assert np.abs(np.log(ours.p_values / theirs.p_values)).mean() < 0.1
    p_values = (events.record["goodness_of_fit"]["p_value"] for events in (shared, single))
    assert next(p_values) == pytest.approx(next(p_values), rel=0.05)


def test_informative_events_stand_for_a_rare_signal_too():
    rng, size = np.random.default_rng(0), 100_000
    # Only 200 events say anything about the second parameter.
    scores = rng.normal(size=(2, size)) * [np.ones(size), np.arange(size) % 500 == 1]
    rows = GroupEvents(np.zeros((1, size)), rng.choice([1.0, 3.0], size), {}, [])
    chosen = informative_events(rows, scores, 0.05)
    assert chosen.rows.size < 0.05 * size
    estimate = information(chosen.scores, chosen.weights)
    np.testing.assert_allclose(np.diag(estimate), scores**2 @ rows.weights, rtol=0.02)


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Run a sample that counts as large, and return its config."""
    monkeypatch.setattr(recording, "LEAST_EVENTS", 1000)
    events = tailed_peak(np.random.default_rng(1), 0.3, drift=1)
    pq.write_table(pa.table(events), tmp_path / "in.parquet")
    files = {"input": {"files": "in.parquet"}, "output": {"file": "q.parquet"}}
    (config := tmp_path / "config.yaml").write_text(yaml.safe_dump(tailed_config() | files))
    Job(load_config(config), workers=1).run()
    return config


def test_a_recorded_fit_is_reused_unless_it_is_wrong(stored, monkeypatch):
    fit_group, fitted = shapes.fit_group, []
    monkeypatch.setattr(shapes, "fit_group", lambda *given: fitted.append(1) or fit_group(*given))

    def errors(change):
        result = qfactor_cli.load(stored)
        record = result._events.record = copy.deepcopy(result._events.record)
        change(record["global_fits"]["0"])
        return result.yields("c", bins=4, weight="sW").errors

    def move_a_coefficient(fit):
        fit["blocks"][-1][2][0][0] += 0.01

    reused = errors(lambda fit: None)
    assert not fitted
    for count, change in enumerate((move_a_coefficient, dict.clear), 1):
        np.testing.assert_allclose(errors(change), reused, rtol=1e-9)
        assert len(fitted) == count


def test_a_large_report_finds_the_errors_of_q_where_they_are_needed(stored, monkeypatch):
    events = qfactor_cli.load(stored)._events
    everything = overlays.compare(events, ["c", "m"], None)
    monkeypatch.setattr(overlays, "MOST_EVENTS_FOR_Q_ERRORS", 1000)
    fewer, asked = (overlays.compare(events, ["c", "m"], error) for error in (None, "influence"))
    assert np.isnan(fewer.overlays[0].sums["Q"].errors).all()
    assert np.isnan(fewer.totals["Q"].errors)
    assert "--error" in fewer.q_error_method
    np.testing.assert_allclose(fewer.totals["Q"].values, everything.totals["Q"].values)
    np.testing.assert_allclose(asked.totals["Q"], everything.totals["Q"])
    np.testing.assert_allclose(fewer.overlays[1].sums["Q"], everything.overlays[1].sums["Q"])
    np.testing.assert_allclose(asked.overlays[0].sums["Q"], everything.overlays[0].sums["Q"])
