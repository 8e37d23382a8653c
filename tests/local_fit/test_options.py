"""Groups, global parameters, weights, the binned fit and replicas."""

import numpy as np
import pytest

from qfactor_cli import toy
from qfactor_cli.local_fit import results as columns
from qfactor_cli.local_fit.bootstrap import replica_count, stream_of
from qfactor_cli.run.fitter import Fitter, fit_in_memory
from tests.local_fit.support import neighbours, prepared, results
from tests.support import FLOATING_VOIGTIAN, VOIGTIAN

EVENTS = toy.generate(1500, 1500, seed=2)
GAUSSIAN = {"shape": "gaussian", "mean": 0.78, "sigma": 0.006}
GLOBAL_SIGMA = {"start": 0.01, "min": 0.002, "max": 0.03, "fit": "global"}


def peak_on_flat(sigma, signal, background, seed=0):
    rng = np.random.default_rng(seed)
    size = signal + background
    mass = np.append(rng.normal(0.78, sigma, signal), rng.uniform(0.68, 0.88, background))
    return {"m3pi": mass, "cos_theta": rng.uniform(-1, 1, size), "phi": rng.uniform(-3, 3, size)}


def joined(*samples):
    return {name: np.concatenate([sample[name] for sample in samples]) for name in samples[0]}


def both_engines(events, count, fit, **changes):
    fitters = (
        Fitter(prepared(events, fit=fit | {"engine": e}, **changes)) for e in ("fast", "minuit")
    )
    return [np.vstack([f.rows(k * 90, k * 90 + 1) for k in range(count)]) for f in fitters]


def test_groups_are_fitted_as_if_alone():
    other, few = toy.generate(200, 900, seed=3), toy.generate(30, 69, seed=4)
    events = joined(EVENTS, other, few)
    events["kind"] = np.repeat(["barrel", "cap", "barrel"], [3000, 1100, 99])
    events["run"] = np.repeat([2**53, 2**53, 2**53 + 1], [3000, 1100, 99])
    order = np.random.default_rng(0).permutation(4199)
    shuffled = {name: values[order] for name, values in events.items()}
    found = results(shuffled, neighbours=neighbours(100, group_by=["kind", "run"]))[
        np.argsort(order)
    ]
    expected = np.append(results(EVENTS)["Q"], results(other)["Q"])
    np.testing.assert_allclose(found["Q"][:4100], expected, atol=1e-9)
    assert (found["fit_status"][4100:] == 6).all()
    assert not found["Q"][4100:].any()


@pytest.mark.parametrize("engine", ["fast", "minuit"])
def test_global_parameters_are_fitted_for_each_group(engine):
    events = joined(peak_on_flat(0.004, 5000, 0), peak_on_flat(0.012, 3000, 3000, seed=1))
    events["detector"] = np.repeat([1, 2], [5000, 6000])
    changes = {"neighbours": neighbours(100, group_by="detector"), "fit": {"engine": engine}}
    ready = prepared(events, signal=GAUSSIAN | {"sigma": GLOBAL_SIGMA}, **changes)
    fitted = {g["group"]: g["parameters"]["signal_sigma"] for g in ready.facts["global_parameters"]}
    pure, mixed = fitted["detector = 1"], fitted["detector = 2"]
    # Without background the estimate is the rms. The empty background terms add to its error.
    rms = np.sqrt(np.mean((events["m3pi"][:5000] - 0.78) ** 2))
    assert pure["value"] == pytest.approx(rms, rel=1e-4)
    assert 1 <= pure["error"] / (rms / np.sqrt(2 * 5000)) < 1.3
    assert mixed["value"] == pytest.approx(0.012, abs=3 * mixed["error"])
    held = prepared(events, signal=GAUSSIAN | {"sigma": mixed["value"]}, **changes)
    # The χ² needs the same cells, and those of `ready` serve the widths of both groups.
    held.grid, held.events.cells[:] = ready.grid, ready.events.cells
    held.integrals = (held.model(0).fixed_parts(ready.grid.nodes) * ready.grid.weights)[None, None]
    # Only sQ and sW allow for the parameter having been fitted.
    found, expected = (np.delete(Fitter(p).rows(9000, 9005), columns.SQ, 1) for p in (ready, held))
    found = np.delete(found, ready.layout.places["sW"] - 1, 1)
    np.testing.assert_array_equal(found, expected)


def test_global_errors_cover_with_negative_weights():
    pulls = []
    for seed in range(150):
        wide = [peak_on_flat(0.02, 150 * n, 150 * n, seed=1000 * n + seed) for n in (1, 4)]
        events = joined(peak_on_flat(0.008, 500, 700, seed), *wide)
        events["w"] = np.repeat([1, -0.25], [1500, 1200]) * (np.abs(events["m3pi"] - 0.78) < 0.1)
        ready = prepared(events, signal=GAUSSIAN | {"sigma": GLOBAL_SIGMA}, input={"weight": "w"})
        fitted = ready.facts["global_parameters"][0]["parameters"]["signal_sigma"]
        pulls.append((fitted["value"] - 0.008) / fitted["error"])
    assert np.mean(pulls) == pytest.approx(0, abs=0.25)
    assert np.std(pulls) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("signal", [VOIGTIAN, FLOATING_VOIGTIAN])
@pytest.mark.parametrize("scale", [1e-9, 1e7])
def test_the_size_of_the_weights_does_not_matter(signal, scale):
    weights = np.random.default_rng(0).choice([1, 1, -0.25], 3000)
    plain, scaled = (
        results(EVENTS | {"w": weights * s}, input={"weight": "w"}, signal=signal)
        for s in (1, scale)
    )
    for name in ("Q", "sigma_Q", "fit_chi2"):
        assert np.isclose(scaled[name], plain[name], rtol=0.01, atol=1e-3).mean() > 0.995


@pytest.mark.parametrize("factor", [1e-6, 1e3, 1e9])
def test_the_units_of_the_reference_do_not_matter(factor):
    sigma = {key: value * factor for key, value in FLOATING_VOIGTIAN["sigma"].items()}
    scaled = results(
        EVENTS | {"m3pi": EVENTS["m3pi"] * factor},
        reference={"column": "m3pi", "range": [0.68 * factor, 0.88 * factor]},
        signal=VOIGTIAN | {"mean": 0.78256 * factor, "width": 0.00844 * factor, "sigma": sigma},
    )
    np.testing.assert_allclose(
        scaled["Q"], results(EVENTS, signal=FLOATING_VOIGTIAN)["Q"], atol=1e-4
    )


@pytest.mark.parametrize("signal", [VOIGTIAN, FLOATING_VOIGTIAN])
@pytest.mark.kernels
def test_the_binned_fit_replaces_those_above_the_threshold(signal):
    before = results(EVENTS, signal=signal)
    after = results(EVENTS, signal=signal, fit={"refit_above": 1.3})
    is_poor = before["fit_chi2"] > 1.3 * before["fit_ndf"]
    assert 0.05 < is_poor.mean() < 0.4
    np.testing.assert_array_equal(after["fit_status"] == 2, is_poor)
    np.testing.assert_array_equal(after[~is_poor], before[~is_poor])
    assert 0 < np.std((after["Q"] - before["Q"])[is_poor]) < before["sigma_Q"].mean()
    assert (after["fit_nll"] > before["fit_nll"] - 0.01).all()


@pytest.mark.parametrize("signal", [VOIGTIAN, FLOATING_VOIGTIAN])
@pytest.mark.parametrize("weight", [None, "where(extra > 0.4, -0.25, 1)"])
@pytest.mark.kernels
def test_the_engines_agree_on_binned_fits(signal, weight):
    changes = {"signal": signal, "input": {"weight": weight}, "neighbours": neighbours(200)}
    fast, minuit = both_engines(EVENTS, 12, {"refit_above": 0.01}, **changes)
    assert (fast[:, columns.STATUS] == 2).all()
    np.testing.assert_allclose(fast, minuit, rtol=0.01, atol=1e-3)


@pytest.mark.kernels
def test_a_pole_under_negative_weights_leads_to_the_binned_fit():
    events = joined(peak_on_flat(0.006, 3000, 60), peak_on_flat(0.006, 0, 240, seed=1))
    events["w"] = np.repeat([1, -0.25], [3060, 240])
    found = results(events, signal=GAUSSIAN, input={"weight": "w"})
    assert (found["fit_status"] == 2).mean() > 0.3
    assert not (found["fit_status"] == 3).any()
    assert found["Q_weighted"].sum() == pytest.approx(3000, rel=0.02)


@pytest.mark.parametrize("engine", ["fast", "minuit"])
def test_a_neighbourhood_of_negative_weight_fails_aloud(engine):
    events = peak_on_flat(0.006, 60, 60)
    events["side"] = np.arange(120) % 2
    events["w"] = np.where(events["side"], -0.25, 1)
    ready = prepared(
        events,
        input={"weight": "w"},
        neighbours=neighbours(50, group_by="side"),
        fit={"engine": engine, "bootstrap": 1},
    )
    found, summary = fit_in_memory(ready)
    np.testing.assert_array_equal(found["fit_status"] == 3, events["side"])
    for name in ("Q", "sigma_Q", "sQ", "Q_weighted", "Q_replicas"):
        assert not found[name][1::2].any()
    assert "60 of the fits (50.00%) failed" in summary.warnings[0]


@pytest.mark.parametrize("signal", [VOIGTIAN, FLOATING_VOIGTIAN])
@pytest.mark.parametrize("include_self", [True, False])
def test_a_replica_is_a_refit_with_its_counts_as_weights(signal, include_self):
    changes = {"signal": signal, "neighbours": neighbours(150, include_self=include_self)}
    replicas = results(EVENTS, fit={"bootstrap": 3, "seed": 7}, **changes)["Q_replicas"]
    streams = stream_of(np.array([7], "u8"), np.arange(3000, dtype="u8"))
    counts = replica_count(streams, np.array([2], "u8"))
    refitted = results(EVENTS | {"w": counts}, input={"weight": "w"}, **changes)["Q_weighted"]
    # A replica descends from the nominal width, and a full fit may find another optimum.
    assert np.isclose(replicas[:, 2], refitted, atol=2e-3).mean() >= (
        1 if signal is VOIGTIAN else 0.99
    )


@pytest.mark.kernels
@pytest.mark.parametrize("include_self", [True, False])
def test_a_replica_keeps_each_drawn_neighbour_with_its_own_values(include_self):
    events = peak_on_flat(0.008, 600, 400)
    rng = np.random.default_rng(1)
    events |= {"error": rng.uniform(0.5, 1.5, 1000), "w": rng.choice([0.0, 0.5, 1.0, 1.0], 1000)}
    events["m3pi"][:600] = 0.78 + (events["m3pi"][:600] - 0.78) * events["error"][:600]
    changes = {
        "input": {"weight": "w"},
        "parameters": {"k": {"start": 0.007, "min": 0.004, "max": 0.02}},
        "signal": GAUSSIAN | {"sigma": "k * error"},
        "background": {"shape": "exponential", "slope": {"start": 1, "min": -30, "max": 30}},
        "neighbours": neighbours(160, include_self=include_self),
    }
    found = results(events, fit={"bootstrap": 1, "seed": 3}, **changes)
    streams = stream_of(np.array([3], "u8"), np.arange(1000, dtype="u8"))
    counts = replica_count(streams, np.array([0], "u8"))
    refitted = results(events | {"w": events["w"] * counts}, **changes)
    np.testing.assert_allclose(found["Q_replicas"][:, 0], counts * refitted["Q"], atol=2e-3)
    assert not np.allclose(refitted["Q"], found["Q"], atol=0.02)


def test_the_engines_agree_on_replicas():
    fast, minuit = both_engines(EVENTS, 8, {"bootstrap": 4, "seed": 2**63 - 1})
    np.testing.assert_allclose(fast, minuit, rtol=0.01, atol=1e-3)


def test_a_neighbourhood_without_signal_is_sound():
    ready = prepared(toy.generate(0, 5000, seed=1), signal=FLOATING_VOIGTIAN)
    found, summary = fit_in_memory(ready)
    [warning] = summary.warnings
    assert "signal_sigma stays at its start" in warning
    empty = found[found["fit_n_signal"] == 0]
    assert len(empty) > 1000
    assert (empty["fit_signal_sigma"] == 0.005).all()
    assert (empty["fit_status"] == 1).all()
    assert not empty["Q"].any()
    assert 0 < empty["sigma_Q"].min() < empty["sigma_Q"].max() < 1
    assert found["fit_status"].max() == 1


def test_background_terms_that_are_alike_change_nothing():
    line, flat = ({"shape": "polynomial", "degree": degree} for degree in (1, 0))
    once, repeated = (results(EVENTS, background=b) for b in (line, [line, flat, line]))
    for name in ("Q", "sigma_Q"):
        np.testing.assert_allclose(repeated[name], once[name], atol=1e-3)
    # sQ adds one event to every term, so each repeat moves it a little.
    np.testing.assert_allclose(repeated["sQ"], once["sQ"], atol=0.05)


def test_the_summary_warns_of_wrong_shapes_and_tight_limits():
    def warnings(signal):
        return " ".join(fit_in_memory(prepared(EVENTS, signal=signal))[1].warnings)

    assert not warnings(VOIGTIAN)
    assert "If that is the signal, move its shape" in warnings(VOIGTIAN | {"mean": 0.75})
    narrow = {"start": 0.0015, "min": 0.001, "max": 0.002}
    assert "signal_sigma is at its upper limit" in warnings(VOIGTIAN | {"sigma": narrow})


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.kernels
def test_awkward_samples_give_finite_and_bounded_results(seed):
    rng = np.random.default_rng(seed)
    events = peak_on_flat(0.006, *rng.permutation([rng.choice([0, 5, 300]), 300]), seed=seed)
    events["m3pi"] = np.round(events["m3pi"], rng.choice([1, 2, 3, 10]))
    events["w"] = [
        np.ones,
        lambda n: rng.choice([1, 0, -0.3], n),
        lambda n: rng.lognormal(0, 4, n),
    ][seed % 3](events["m3pi"].size)
    loose = {"mean": {"start": 0.78, "min": 0.6, "max": 0.9}, "sigma": FLOATING_VOIGTIAN["sigma"]}
    found = results(
        events,
        input={"weight": "w"} if seed % 3 else {},
        signal=[GAUSSIAN, GAUSSIAN | {"sigma": 1e-6}, GAUSSIAN | loose, FLOATING_VOIGTIAN][
            seed % 4
        ],
        background={"shape": "polynomial", "degree": rng.choice([0, 1, 4]).item()},
        neighbours=neighbours(rng.choice([9, 16, 64]).item(), include_self=bool(seed % 5)),
        fit={"bootstrap": 2, "refit_above": 2},
    )
    for name in found.dtype.names:
        assert np.isfinite(found[name]).all(), name
    for name in ("Q", "sigma_Q"):
        assert ((found[name] >= 0) & (found[name] <= 1)).all()
    if seed % 3 == 0:
        assert not (found["fit_status"] == 3).any()


def test_a_large_pile_of_equal_points_is_warned_of():
    def warnings(size):
        tied = {
            name: np.where(np.arange(3000) < size, 0, EVENTS[name]) for name in ("cos_theta", "phi")
        }
        return prepared(EVENTS | tied).facts["warnings"]

    assert not warnings(400)
    assert "20% of the events share their exact coordinates" in warnings(600)[0]


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_the_engines_agree_whatever_the_unit_of_the_weights(scale):
    events = EVENTS | {"w": np.resize([1, 0.5, 2], EVENTS["phi"].size) * scale}
    fast, minuit = both_engines(events, 12, {}, input={"weight": "w"})
    np.testing.assert_allclose(fast[:, :2], minuit[:, :2], atol=2e-3)
