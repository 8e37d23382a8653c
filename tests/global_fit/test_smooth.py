"""Smooth and global parameters, and the sQ that is orthogonal to them."""

import gc

import numpy as np
import pytest
from iminuit import Minuit
from scipy import stats

import qfactor_cli
from benchmarks.drifting_toys import EDGES, SHARES, drifting, drifting_config, free
from benchmarks.precision_toys import tailed_config, tailed_peak
from qfactor_cli.errors import QFactorError
from qfactor_cli.global_fit import flexibility
from qfactor_cli.global_fit.propagation import parameter_errors
from qfactor_cli.run.fitter import Fitter
from tests.local_fit.support import prepared
from tests.model.test_forms import FLAT, HIGH, LOW, config, gaussian

SIGMA = free(0.02, 0.005, 0.08, "smooth")


def peak(sigma, seed=0, purity=0.5, mean=5.28):
    rng = np.random.default_rng(seed)
    is_signal = rng.random(sigma.size) < purity
    return np.where(is_signal, rng.normal(mean, sigma), rng.uniform(LOW, HIGH, sigma.size))


def fitted(ready, name):
    """By entry."""
    values = np.full(ready.statuses.size, np.nan)
    values[ready.index.entries] = ready.events.quantities(ready.model(0), slice(None))[name]
    return values


RNG = np.random.default_rng(1000)
A, B, TAIL = RNG.uniform(-1, 1, 15_000), RNG.uniform(-1, 1, 15_000), RNG.lognormal(0, 2, 15_000)
KINDS = {
    "constant": ({"a": A, "b": B}, ["a", "b"], np.full(A.size, 0.025)),
    "periodic": (
        {"a": np.pi * A},
        [{"column": "a", "period": "2*pi"}],
        0.025 + 0.01 * np.sin(np.pi * A + 1),
    ),
    "tied": (
        {"a": (2 * A).round()},
        ["a"],
        np.array([0.015, 0.03, 0.02, 0.035, 0.02])[(2 * A).round().astype(int)],
    ),
    "long-tailed": ({"a": TAIL}, ["a"], 0.025 * np.exp(0.12 * np.log(TAIL))),
    "interaction": ({"a": A, "b": B}, ["a", "b"], 0.025 * np.exp(0.7 * A * B)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_smooth_width_follows_the_truth(kind):
    columns, coordinates, truth = KINDS[kind]
    neighbours = {"n_c": 100, "coordinates": coordinates}
    ready = prepared(
        columns | {"m": peak(truth)}, **config(signal=gaussian(sigma=SIGMA), neighbours=neighbours)
    )
    found = fitted(ready, "signal_sigma")
    assert np.sqrt(np.nanmean(np.log(found / truth) ** 2)) < (0.02 if kind == "constant" else 0.05)
    assert len(ready.facts["warnings"]) == (kind == "tied"), "only piles are warned of"
    if kind == "periodic":
        assert found[A.argmin()] == pytest.approx(found[A.argmax()], rel=2e-3)


def test_varies_with_replaces_the_coordinates_and_limits_hold():
    events = {"x": B, "a": A, "m": peak(0.025 * np.exp(0.6 * A))}
    narrow = SIGMA | {"varies_with": "a", "max": 0.03}
    ready = prepared(events, **config(signal=gaussian(sigma=narrow)))
    assert 0.029 < np.nanmax(fitted(ready, "signal_sigma")) <= 0.03
    assert ready.facts["smooth_parameters"][0]["parameters"]["signal_sigma"]["varies_with"] == ["a"]
    assert (
        "signal_sigma is at its upper limit, 0.03. Raise signal.sigma.max"
        in ready.facts["warnings"][0]
    )


@pytest.mark.parametrize("seed", range(3))
def test_without_signal_the_shape_stays_at_its_start(seed):
    ready = prepared(
        drifting(np.random.default_rng(seed), 0, 8000, 2), **drifting_config("smooth", 2)
    )
    assert set(fitted(ready, "signal_mean")) == {5.28}
    assert set(fitted(ready, "signal_sigma")) == {0.02}
    assert np.ptp(fitted(ready, "background_slope")) > 3
    [warning] = ready.facts["warnings"]
    assert "signal_mean, signal_sigma stay at their starts" in warning


def test_the_position_of_a_weak_peak_does_not_chase_fluctuations():
    events = drifting(np.random.default_rng(1_000_091), 600, 19_400, 5)
    model = drifting_config("smooth", 5)
    ready = prepared(events, **model)
    assert not ready.sample.fits[0].varying("signal_mean")
    # This toy's peak is low by chance, so the measure is the yield with the true shapes.
    model["signal"] = gaussian("5.28 + 0.008 * c", "0.015 + 0.025 * c**2")
    model["background"]["slope"] = "-1 - 5 * c**2"
    weights, known = ready.s_weights[0], prepared(events, **model).s_weights[0]
    assert weights.sum() == pytest.approx(known.sum(), abs=3 * np.linalg.norm(weights - known))


@pytest.mark.parametrize("fit", ["global", "smooth"])
@pytest.mark.parametrize("seed", range(6))
def test_a_narrow_peak_is_found_wherever_it_lies(seed, fit):
    rng = np.random.default_rng(seed)
    mean, sigma = rng.uniform(LOW + 0.01, HIGH - 0.01), 10 ** rng.uniform(-4, -2.5)
    events = {"x": A, "m": peak(np.full(A.size, sigma), seed, 0.02, mean)}
    signal = gaussian(free(5.3, LOW, HIGH, fit), free(0.02, 5e-5, 0.05, fit) if seed % 2 else sigma)
    ready = prepared(events, **config(signal=signal))
    weights = ready.s_weights[0]
    assert weights.sum() == pytest.approx(300, abs=3.5 * np.linalg.norm(weights))
    assert np.linalg.norm(weights) < 40


def test_a_smooth_fit_is_the_minimum_that_iminuit_finds():
    rng = np.random.default_rng(0)
    x = rng.random(4000)
    events = {"m": peak(0.012 + 0.03 * x**2), "x": x}
    ready = prepared(events, **config(signal=gaussian(sigma=SIGMA)))
    (fit,) = ready.sample.fits
    curves, m = fit.curves, fit.rows.reference[0]

    def nll(point):
        shares, values, *_ = curves.with_coefficients(point).at(fit.rows)
        law = stats.norm(5.28, values["signal_sigma"])
        signal = law.pdf(m) / (law.cdf(HIGH) - law.cdf(LOW))
        prior = (
            0.5 * curves.concatenated("precisions") @ (point - curves.concatenated("centres")) ** 2
        )
        return prior - np.log(shares[0] * signal + shares[1] / (HIGH - LOW)).sum()

    minuit = Minuit(nll, curves.concatenated("centres"))
    minuit.errordef, minuit.errors = Minuit.LIKELIHOOD, 0.01
    assert minuit.migrad().valid
    assert nll(curves.concatenated("coefficients")) == pytest.approx(minuit.fval, abs=0.02)
    assert fit.varying("signal_sigma") == ["x"]


def test_a_parameter_that_changes_nothing_is_as_uncertain_as_its_limits():
    twins = [gaussian(sigma="width", fraction=free(0.4, 0, 1, "global")), gaussian(sigma="width")]
    events = {"m": peak(np.full(3000, 0.02)), "x": np.linspace(0, 1, 3000)}
    model = config(signal={"shape": "sum", "parts": twins}, parameters={"width": SIGMA})
    (fit,) = prepared(events, **model).sample.fits
    assert parameter_errors(fit) == {"signal_0_fraction": pytest.approx(12**-0.5, rel=0.01)}


def test_evaluating_the_curves_leaves_no_garbage():
    """A large sample evaluates them so often that cycles would take gigabytes."""
    events = drifting(np.random.default_rng(0), 1000, 2000, 2)
    (fit,) = prepared(events, **drifting_config("smooth", 2)).sample.fits
    gc.collect()
    fit.curves.likelihood(fit.rows, True)
    assert gc.collect() == 0


def test_sq_is_the_formula_with_the_derivatives_as_further_backgrounds():
    ready = prepared(
        drifting(np.random.default_rng(0), 2000, 4000, 2), **drifting_config("smooth", 2)
    )
    (fit,), x = ready.sample.fits, np.linspace(LOW, HIGH, 6001)
    shares, values, *_ = fit.curves.at(fit.rows)

    def functions(m, mean, sigma, slope):
        def both(mean, sigma, slope):
            inside = np.diff(stats.norm.cdf([LOW, HIGH], mean, sigma))
            falling = slope * np.exp(slope * (m - LOW)) / np.expm1(slope * (HIGH - LOW))
            return np.array([stats.norm.pdf(m, mean, sigma) / inside, falling])

        at = np.array([mean, sigma, slope])
        return np.vstack(
            [both(*at), *((both(*at + h) - both(*at - h)).sum(0) for h in 1e-5 * np.eye(3))]
        )

    for i in range(0, ready.size, 500):
        own, yields = [column[i] for column in values.values()], shares[:, i] + 1 / 200
        table, at_event = functions(x, *own), functions(fit.rows.reference[0, [i]], *own)[:, 0]
        matrix = np.trapezoid(table[:, None] * table / (yields @ table[:2]), x)
        expected = np.linalg.solve(matrix, at_event)[0] / (yields @ at_event[:2])
        assert ready.s_weights[0, i] == pytest.approx(expected, abs=2e-3)


def test_the_drifting_toy_closes():
    pulls = []
    for seed in range(25):
        events = drifting(np.random.default_rng(seed), 2000, 6000, 2)
        ready = prepared(events, **drifting_config("smooth", 2))
        c, weights = events["c"][ready.index.entries], ready.s_weights[0]
        sums, squares = (np.histogram(c, EDGES, weights=weights**k)[0] for k in (1, 2))
        pulls.append((sums - 2000 * SHARES) / np.sqrt(squares))
    assert np.abs(np.mean(pulls, axis=0)).max() < 3 / np.sqrt(25)
    assert np.std(pulls) == pytest.approx(1, abs=3 / np.sqrt(250))


def test_local_parameters_give_the_sq_of_smooth_ones_and_their_own_q():
    events = drifting(np.random.default_rng(0), 500, 500, 2)
    local, smooth = (
        qfactor_cli.compute(drifting_config(f, 2), data=events) for f in ("local", "smooth")
    )
    np.testing.assert_array_equal(local["sQ"], smooth["sQ"])
    assert np.std(local["Q"] - smooth["Q"]) > 0.005


@pytest.mark.parametrize("exp", ["np.exp(-0.5 * z * z)", "np.exp(-0.5 * z * z) * math.sqrt(sigma)"])
def test_a_python_shape_can_be_smooth_and_stays_compiled(tmp_path, exp):
    """The second function does not take an array as its parameter."""
    source = (
        f"import math, numpy as np\ndef f(x, sigma):\n    z = (x - 5.28) / sigma\n    return {exp}"
    )
    (tmp_path / "own.py").write_text(source)
    events = {"x": A[:800], "m": peak(0.025 * np.exp(0.7 * A[:800]))}
    shapes = (
        gaussian(sigma=SIGMA),
        {"shape": "python", "function": f"{tmp_path}/own.py:f", "sigma": SIGMA},
    )
    built_in, own = (qfactor_cli.compute(config(signal=shape), data=events) for shape in shapes)
    assert not own.warnings
    assert np.ptp(own["fit_signal_sigma"]) > 0.02
    # Only the built-in width is known to be a scale, so their priors differ.
    np.testing.assert_allclose(own["fit_signal_sigma"], built_in["fit_signal_sigma"], rtol=0.15)
    events["width"] = own["fit_signal_sigma"]
    same = qfactor_cli.compute(config(signal=gaussian(sigma="width")), data=events)
    np.testing.assert_allclose(own["Q"], same["Q"], atol=1e-5)


@pytest.mark.parametrize("fit", ["global", "smooth"])
def test_a_hopeless_group_fails_alone(fit):
    group = np.arange(3000) % 3
    events = {"x": A[:3000], "m": peak(np.full(3000, 0.02)), "g": group, "w": 1.0 * (group != 1)}
    neighbours = {"n_c": 100, "coordinates": "x", "group_by": "g"}
    changes = {"input": {"weight": "w"}, "neighbours": neighbours, "fit": {"bootstrap": 2}}
    result = qfactor_cli.compute(
        config(signal=gaussian(sigma=SIGMA | {"fit": fit}), **changes), data=events
    )
    np.testing.assert_array_equal(result["fit_status"] == 3, group == 1)
    assert "fails for 1 group(s), whose events get status 3: g = 1" in result.warnings[0]
    total = result.yields(error="influence")
    assert total.values == pytest.approx(1000, abs=3 * total.errors)


def test_a_fit_that_does_not_converge_ends_the_run(monkeypatch):
    monkeypatch.setattr(flexibility, "minimise", lambda *_: None)
    with pytest.raises(QFactorError, match="does not converge"):
        prepared({"x": A, "m": peak(np.full(A.size, 0.02))}, **config(signal=gaussian(sigma=SIGMA)))


def test_a_width_near_a_limit_of_a_wide_span_stays_where_it_is():
    events = {"x": A[:150], "m": peak(np.full(150, 0.02))}
    changes = {"neighbours": {"n_c": 100, "coordinates": "x"}, "background": FLAT}
    changes["signal"] = gaussian(sigma=free(0.02, 1e-4, 300, "local"))
    fast, minuit = (
        Fitter(prepared(events, **config(**changes, fit={"engine": engine}))).rows(70, 74)
        for engine in ("fast", "minuit")
    )
    np.testing.assert_allclose(minuit, fast, rtol=0.01, atol=1e-3)


def test_advice_on_a_rounded_mass_is_to_raise_the_lower_limit():
    events = {"x": A[:1000], "m": peak(np.full(1000, 0.02)).round(2)}
    collapsing = free(0.02, 1e-5, 0.1, "local")
    (warning,) = prepared(events, **config(signal=gaussian(sigma=collapsing))).facts["warnings"]
    assert "Raise signal.sigma.min to about 0.005" in warning


def test_a_few_large_weights_are_warned_of():
    events = {"x": A[:2000], "m": peak(np.full(2000, 0.02))}
    for weights, count in ((np.where(np.arange(2000) < 10, 1000.0, 1), 1), (np.exp(B[:2000]), 0)):
        found = prepared(events | {"w": weights}, **config(input={"weight": "w"})).facts["warnings"]
        assert ["effective number of neighbours" in text for text in found] == [True] * count


def test_a_tail_is_found_again_after_it_has_receded_from_the_events():
    """On the way to this sample's optimum, alpha_low reaches its limit of 4, where the NLL is flat.
    The true value is 1.5, and the yield would be six errors too low."""
    events = tailed_peak(np.random.default_rng([93, 20]), 3, drift=1)
    (fit,) = prepared(events, **tailed_config()).sample.fits
    assert fit.constants["signal_alpha_low"] == pytest.approx(1.5, abs=0.3)
