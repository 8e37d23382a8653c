"""The influence error, against refits with one weight changed and against replicas; and events of
several rows."""

import tracemalloc

import numpy as np
import pytest

import qfactor_cli
from benchmarks.drifting_toys import EDGES, drifting, drifting_config, free
from benchmarks.shared_toys import several_rows
from qfactor_cli import toy
from qfactor_cli.analysis import influence, sums
from qfactor_cli.run.fitter import Fitter
from tests.local_fit.support import neighbours, prepared
from tests.model.test_forms import config, gaussian
from tests.support import FLOATING_VOIGTIAN, VOIGTIAN, paper_config

BINS = {"bins": 3, "range": (-1, 1)}


@pytest.mark.parametrize(("weight", "include_self"), [("Q", True), ("background", False)])
def test_it_is_the_sum_of_squared_derivatives_by_each_events_weight(weight, include_self):
    events = toy.generate(40, 60)
    events["w"] = np.random.default_rng(0).uniform(0.5, 2, 100)
    events["id"] = np.arange(100) // 2
    changes = {"neighbours": neighbours(40, include_self=include_self)}
    settings = paper_config(input={"weight": "w", "event": "id"}, **changes)

    def yields(factors, error):
        result = qfactor_cli.compute(
            settings, data=events | {"w": events["w"] * factors}, workers=1
        )
        return result.yields("cos_theta", weight=weight, error=error, **BINS)

    found = yields(1, None)
    moved = [yields(1 + 1e-3 * (events["id"] == k), "paper").values for k in range(50)]
    assert found.method == "influence"
    np.testing.assert_allclose(
        found.errors, np.linalg.norm(moved - found.values, axis=0) / 1e-3, rtol=0.01
    )


@pytest.mark.kernels
@pytest.mark.parametrize("signal", [VOIGTIAN, FLOATING_VOIGTIAN])
@pytest.mark.parametrize("fit", [{}, {"refit_above": 0.01}])
def test_the_engines_agree(signal, fit):
    events = toy.generate(400, 400)
    events["w"] = np.resize([1, 1, 1, -0.25], 800)
    ready = prepared(
        events, signal=signal, input={"weight": "w"}, fit=fit, neighbours=neighbours(200)
    )
    fast, minuit = (
        Fitter(ready, engine=e).influences(300, 305, slice(1))[1] for e in ("fast", "minuit")
    )
    np.testing.assert_allclose(fast, minuit, atol=2e-3 * np.abs(fast).max())


def test_batches_threads_and_gaps_change_nothing(monkeypatch):
    events = drifting(np.random.default_rng(0), 1000, 1000, 3)
    settings = drifting_config("smooth", 2)
    expected = qfactor_cli.compute(settings, data=events, workers=1).yields("u2", bins=30).errors
    monkeypatch.setattr(sums, "BATCH_VALUES", 3000)
    monkeypatch.setattr(influence, "BLOCK_VALUES", 5000)
    found = qfactor_cli.compute(settings, data=events, workers=2).yields("u2", bins=30).errors
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def broad_peak(seed, fit, replicas=0):
    """Its width is so poorly known that it dominates the error of the yield."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson([1500, 1500])
    m = np.append(rng.normal(5.3, 0.09, counts[0]), rng.uniform(5, 5.6, counts[1]))
    sigma = free(0.09, 0.03, 0.2, fit) if fit else 0.09
    settings = config(signal=gaussian(5.3, sigma), fit={"bootstrap": replicas})
    return qfactor_cli.compute(settings, data={"m": m, "x": rng.random(m.size)}, workers=1)


@pytest.mark.parametrize("fit", ["global", "smooth"])
def test_both_errors_of_q_and_that_of_sq_carry_a_fitted_parameter(fit):
    result = broad_peak(0, fit, 400)
    errors = [result.yields(error=e).errors for e in ("replicas", "influence")]
    errors.append(result.yields(weight="sQ").errors)
    assert min(errors) > 1.3 * broad_peak(0, None).yields().errors
    np.testing.assert_allclose(errors, errors[0], rtol=0.12)


def test_the_error_with_a_global_parameter_is_the_spread_between_toys():
    found = [broad_peak(seed, "global").yields() for seed in range(60)]
    spread, errors = np.std([y.values for y in found], ddof=1), [y.errors for y in found]
    assert spread == pytest.approx(np.mean(errors), rel=3 / np.sqrt(120))


def test_influence_and_replicas_agree_in_bins_of_a_drifting_sample():
    settings = drifting_config("smooth", 2) | {"fit": {"bootstrap": 300}}
    result = qfactor_cli.compute(settings, data=drifting(np.random.default_rng(0), 1500, 3000, 2))
    found, expected = (
        result.yields("c", bins=EDGES, error=e).errors for e in ("influence", "replicas")
    )
    np.testing.assert_allclose(found, expected, rtol=0.13)


def test_empty_bins_take_no_memory():
    result = qfactor_cli.compute(paper_config(fit={"bootstrap": 300}), data=toy.generate(100, 100))
    tracemalloc.start()
    found = result.yields("cos_theta", "phi", bins=300)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * found.replicas.nbytes
    filled = found.n_events > 0
    np.testing.assert_allclose(found.replicas[filled].std(axis=1, ddof=1), found.errors[filled])


def test_round_edges_are_round():
    result = qfactor_cli.compute(paper_config(), data=toy.generate(100, 100))
    edges = result.yields("cos_theta", bins=10, range=(-1, 1), weight="sQ").edges[0]
    assert edges.tolist() == [k / 10 for k in range(-10, 11, 2)]


@pytest.mark.kernels
@pytest.mark.parametrize("engine", ["fast", "minuit"])
def test_events_of_two_equal_rows_are_events_of_weight_two(engine):
    events = toy.generate(200, 200) | {"id": np.arange(400), "two": np.full(400, 2.0)}
    doubled = {name: np.repeat(values, 2) for name, values in events.items()}
    fit = {"engine": engine}
    once = prepared(
        events, input={"weight": "two"}, neighbours=neighbours(60, include_self=False), fit=fit
    )
    twice = prepared(
        doubled, input={"event": "id"}, neighbours=neighbours(120, include_self=False), fit=fit
    )
    for entry in range(0, 400, 80):
        expected, found = (
            Fitter(ready).fit_one(int(np.flatnonzero(ready.index.entries == own)[0]))[0]
            for ready, own in ((once, entry), (twice, 2 * entry))
        )
        np.testing.assert_allclose(found, expected[: found.size], rtol=1e-3, atol=1e-4)
    tests = (ready.facts["goodness_of_fit"]["p_value"] for ready in (once, twice))
    assert next(tests) == pytest.approx(next(tests), rel=0.2)


def test_rows_of_one_event_share_their_count_and_their_errors():
    events = toy.generate(300, 300) | {"run": np.arange(600) % 7, "id": np.arange(600) // 7}
    doubled = {name: np.tile(values, 2) for name, values in events.items()}
    fit = {"bootstrap": 20}
    once = qfactor_cli.compute(paper_config(fit=fit), data=events)
    changes = {"input": {"event": ["run", "id"]}, "neighbours": neighbours(200), "fit": fit}
    twice = qfactor_cli.compute(paper_config(**changes), data=doubled)
    np.testing.assert_allclose(twice["Q_replicas"], np.tile(once["Q_replicas"], (2, 1)), atol=1e-3)
    for choice in ({}, {"weight": "background"}, {"error": "influence"}, {"weight": "sQ"}):
        expected = 2 * once.yields("cos_theta", **BINS, **choice).errors
        np.testing.assert_allclose(
            twice.yields("cos_theta", **BINS, **choice).errors, expected, rtol=0.01
        )


@pytest.mark.parametrize("order", ["as written", "shuffled", "rounded"])
@pytest.mark.parametrize("accidentals", [False, True])
def test_repeated_values_get_one_warning_which_the_key_ends(accidentals, order):
    events, settings = several_rows(np.random.default_rng(0), accidentals=accidentals)
    if order == "shuffled":
        rows = np.random.default_rng(0).permutation(events["m"].size)
        events = {name: values[rows] for name, values in events.items()}
    events["m"] = events["m"].round(3 if order == "rounded" else 16)
    assert not prepared(events, **settings).facts["warnings"]
    del settings["input"]["event"]
    (warning,) = prepared(events, **settings).facts["warnings"]
    assert "input.event" in warning


@pytest.mark.parametrize("digits", [2, 3, 4, 5, 6])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_rounding_is_not_taken_for_shared_events(digits, is_sorted):
    events = toy.generate(3000, 3000)
    events["m3pi"] = events["m3pi"].round(digits + 1)
    rows = np.argsort(events["m3pi"]) if is_sorted else slice(None)
    assert not prepared({name: values[rows] for name, values in events.items()}).facts["warnings"]
