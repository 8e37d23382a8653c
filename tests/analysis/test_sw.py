"""sW, means, ratios and covariances, against iminuit, integrals and sums by hand."""

import pickle

import numpy as np
import pytest
from iminuit import Minuit
from scipy import stats

import qfactor_cli
from benchmarks import in_bins
from benchmarks.drifting_toys import HIGH, LOW, falling, free
from benchmarks.precision_toys import TOYS
from qfactor_cli.analysis.diagnostics import diagnose
from qfactor_cli.analysis.overlays import compare
from qfactor_cli.analysis.scales import Labels
from qfactor_cli.errors import InputError
from qfactor_cli.weights import dominance_warning

WIDTH = HIGH - LOW


def two_peaks(seed=1):
    """They overlap, so their yields are anticorrelated. `t` tells the classes apart."""
    rng = np.random.default_rng(seed)
    counts = [3000, 1500, 5000]
    peaks = [rng.normal(5.27, 0.03, counts[0]), rng.normal(5.33, 0.03, counts[1])]
    m = np.concatenate([*peaks, falling(rng, np.full(counts[2], -2.0))])
    return {
        "m": m,
        # Spread so evenly that nothing can seem to drift with it by chance.
        "c": m.argsort().argsort() * (5**0.5 - 1) / 2 % 1,
        "t": rng.exponential(np.repeat([1.5, 3.0, 0.5], counts)),
    }


def config(constraint=None, **changes):
    width = free(0.025, 0.01, 0.08, "global") | ({"constraint": constraint} if constraint else {})
    peak = {"shape": "gaussian", "sigma": "width"}
    return {
        "reference": {"column": "m", "range": [LOW, HIGH]},
        "neighbours": {"n_c": 100, "coordinates": ["c"]},
        "parameters": {"place": free(5.28, 5.2, 5.35, "global"), "width": width},
        "signal": [
            {"name": "first", "mean": "place"} | peak,
            {"name": "second", "mean": "place + 0.06"} | peak,
        ],
        "background": {"shape": "exponential", "slope": free(-1, -8, 4, "global")},
        "fit": {"per_component": True},
        "analysis": {"weight": "sW"},
    } | changes


def shapes(m, place, width, slope):
    background = slope * np.exp(slope * (m - LOW)) / np.expm1(slope * WIDTH)
    peaks = [stats.norm.pdf(m, mean, width) for mean in (place, place + 0.06)]
    return np.array([*peaks, background])


def minuit_fit(m, constraint=None):
    def cost(first, second, background, place, width, slope):
        yields = np.array([first, second, background])
        prior = ((width - constraint["mean"]) / constraint["sigma"]) ** 2 / 2 if constraint else 0
        return yields.sum() - np.log(yields @ shapes(m, place, width, slope)).sum() + prior

    fit = Minuit(cost, 3000, 1500, 5000, 5.27, 0.03, -2)
    fit.errordef, fit.tol = 0.5, 1e-4
    assert fit.migrad().hesse().valid
    return fit


def inverse_information(m, fit, constraint):
    """Invert Σ s sᵀ. In a sample of this size Hesse's errors scatter about these by 5%."""

    def logs(point):
        return np.log(point[:3] @ shapes(m, *point[3:]))

    best, steps = np.array(fit.values), np.diag(fit.errors) / 100
    scores = np.array([(logs(best + h) - logs(best - h)) / (2 * h.sum()) for h in steps])
    information = scores @ scores.T
    information[4, 4] += constraint["sigma"] ** -2 if constraint else 0
    return np.linalg.inv(information)


@pytest.fixture(scope="module")
def data():
    return two_peaks()


@pytest.fixture(scope="module")
def result(data):
    return qfactor_cli.compute(config(), data=data)


def test_without_drift_sw_is_the_classic_sweight(data, result):
    fit = minuit_fit(data["m"])
    densities = shapes(data["m"], *fit.values[3:])
    ratios = densities / (np.array(fit.values[:3]) @ densities)
    classic = np.linalg.solve(ratios @ ratios.T, ratios)
    for name, expected in zip(("first", "second", "background"), classic, strict=True):
        assert np.std(result[f"sW_{name}"] - expected) < 0.03 * np.std(expected)
    np.testing.assert_allclose(result["sW"], result["sW_first"] + result["sW_second"], atol=1e-9)
    assert result.columns[-4:] == ("sW", "sW_first", "sW_second", "sW_background")


@pytest.mark.parametrize("constraint", [None, {"mean": 0.031, "sigma": 0.0004}])
def test_yields_and_their_ratio_have_the_errors_of_one_fit(data, constraint):
    result = qfactor_cli.compute(config(constraint), data=data)
    fit = minuit_fit(data["m"], constraint)
    first, second = fit.values[:2]
    covariance = inverse_information(data["m"], fit, constraint)
    gradients = {"first": [1, 0], None: [1, 1], "ratio": [-second / first**2, 1 / first]}
    values = {"first": first, None: first + second, "ratio": second / first}
    for name, gradient in gradients.items():
        choice = {"component": "second", "relative_to": "first"} if name == "ratio" else {}
        measured = result.yields(**choice or {"component": name})
        error = np.sqrt(gradient @ covariance[:2, :2] @ gradient)
        assert measured.errors == pytest.approx(error, rel=0.015)
        assert measured.values == pytest.approx(values[name], abs=0.1 * error)
    assert result.yields(component="first").errors > 1.1 * np.linalg.norm(result["sW_first"])
    [fitted] = result._events.record["global_parameters"]
    width = fitted["parameters"]["width"]
    assert width["value"] == pytest.approx(fit.values["width"], abs=0.05 * fit.errors["width"])
    assert width["error"] == pytest.approx(fit.errors["width"], rel=0.015)


def test_the_run_states_the_same_yield(result):
    stated, total = result._events.record["signal_yield"], result.yields()
    assert stated["weight"] == "sW"
    assert (stated["value"], stated["error"]) == pytest.approx(
        np.array([total.values, total.errors]), 1e-5
    )


def test_a_component_needs_no_column_of_its_own(data, result):
    plain = qfactor_cli.compute(config(fit={}), data=data)
    np.testing.assert_allclose(plain.weights(component="second"), result["sW_second"], atol=1e-9)
    with pytest.raises(InputError, match=r"relative_to: needs fit\.per_component"):
        plain.yields(weight="sQ", relative_to="first")


def test_means_and_ratios_of_sq_by_hand(data, result):
    inside = [data["c"] < 0.4, data["c"] >= 0.4]
    first, second = result["sQ_first"], result["sQ_second"]

    def mean_and_shifts(w, x):
        return (mean := w @ x / w.sum()), w * (x - mean) / w.sum()

    expected = [mean_and_shifts(first * cut, data["t"] ** k) for k in (1, 2) for cut in inside]
    values, shifts = map(np.array, zip(*expected, strict=True))
    choice = {"bins": [0, 0.4, 1], "weight": "sQ", "component": "first"}
    means = result.means(["t", "t**2"], "c", **choice)
    np.testing.assert_allclose(means.values, values.reshape(2, 2))
    np.testing.assert_allclose(means.covariance, shifts @ shifts.T, atol=1e-15)
    np.testing.assert_allclose(means.errors.ravel() ** 2, np.diag(means.covariance))
    np.testing.assert_allclose(result.means("t", "c", **choice).errors, means.errors[0])

    (a, a_shifts), (b, b_shifts) = (mean_and_shifts(w, data["t"]) for w in (second, first))
    ratio = result.means("t", weight="sQ", component="second", relative_to="first")
    error = a / b * np.linalg.norm(a_shifts / a - b_shifts / b)
    assert (ratio.values, ratio.errors) == pytest.approx((a / b, error))
    assert ratio.values == pytest.approx(2, abs=3 * error)


@pytest.mark.parametrize("weight", ["sW", "sQ", "Q", "background"])
def test_the_covariance_of_bins_gives_the_error_of_their_sum_and_mean(result, weight):
    binned = result.yields("c", bins=[0, 0.5, 1, 2], weight=weight)
    assert binned.covariance.sum() == pytest.approx(result.yields(weight=weight).errors ** 2)
    low, high, empty = binned.values
    gradient = np.array([-2 * high, 2 * low, empty]) / (low + high) ** 2
    asymmetry = result.means("sign(c - 0.5)", weight=weight)
    assert asymmetry.values == pytest.approx((high - low) / (high + low))
    assert asymmetry.errors**2 == pytest.approx(gradient @ binned.covariance @ gradient)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(binned)).covariance, binned.covariance)


def test_many_bins_have_the_same_errors_as_their_covariance(result):
    binned = result.yields("t", bins=250, range=(0, 5))
    np.testing.assert_allclose(np.diag(binned.covariance), binned.errors**2)


def test_a_likelihood_fit_agrees_with_the_mean_that_it_amounts_to(result):
    cost = result.likelihood(lambda t, tau: np.exp(-t / tau) / tau, "t", component="first")
    minuit = Minuit(cost, tau=1.5)
    minuit.tol = 1e-5
    fit, mean = cost.estimate(minuit.migrad()), result.means("t", component="first")
    assert fit.method == "influence"
    assert (fit.values["tau"], fit.errors["tau"]) == pytest.approx(
        np.array([mean.values, mean.errors]), 2e-3
    )


def test_repeated_rows_add_no_precision(data, result):
    doubled = {name: np.repeat(x, 2) for name, x in (data | {"id": np.arange(9500)}).items()}
    twice = qfactor_cli.compute(config(input={"event": "id"}), data=doubled)
    assert twice.yields().errors == pytest.approx(2 * result.yields().errors, rel=0.01)
    assert twice.means("t").errors == pytest.approx(result.means("t").errors, rel=0.01)
    stated = twice._events.record["signal_yield"]["error"]
    assert stated == pytest.approx(twice.yields().errors, rel=1e-5)


def test_the_check_of_q_counts_an_event_once():
    """Some events have one row and others eight."""
    events = TOYS["Steady"].draw(np.random.default_rng(4), 0.2)
    rows = np.repeat(np.arange(size := events["m"].size), np.where(np.arange(size) % 8, 1, 8))
    repeated = {name: x[rows] for name, x in events.items()} | {"id": rows}
    settings = TOYS["Steady"].config | {"input": {"event": "id"}}
    weighted = qfactor_cli.compute(settings, data=repeated)._events
    findings = diagnose(weighted, compare(weighted, ["c"], "paper"), Labels(weighted.config))
    said = {finding.topic: str(finding) for finding in findings}
    assert "the same distribution" in said["Q in the coordinates"]
    assert "agree within" in said["sW against sQ"]


def test_sw_and_sq_disagree_where_a_drift_is_not_fitted():
    events = TOYS["Drifting"].draw(np.random.default_rng(2), 1)
    settings = ["signal.sigma.fit=global", "background.slope.fit=global"]
    weighted = qfactor_cli.compute(TOYS["Drifting"].config, data=events, settings=settings)._events
    findings = diagnose(weighted, compare(weighted, ["c"], "paper"), Labels(weighted.config))
    [finding] = [finding for finding in findings if finding.topic == "sW against sQ"]
    assert "differ by more than" in finding.measured
    assert "varies_with" in finding.advice


def test_a_named_drift_is_fitted_even_if_the_data_do_not_show_it():
    events = TOYS["Steady"].draw(np.random.default_rng(0), 0.25)
    widths = [
        qfactor_cli.compute(TOYS[name].config, data=events)["fit_signal_sigma"]
        for name in ("Steady", "Slight drift, named")
    ]
    assert np.ptp(widths[0]) == 0 < np.ptp(widths[1])


def test_a_spare_term_of_the_background_does_not_take_up_the_signal_s_modulation():
    """A parabola's middle term resembles a wide peak, but only the purity changes with φ. The
    third term adds about 5% to the error, so the two means differ by about 0.3 errors."""
    shifts = []
    for seed in range(6):
        events = TOYS["Drifting, with tails"].draw(np.random.default_rng(seed), 1)
        line, parabola = (
            in_bins.weighted(events, TOYS[name].config).means("cos(2*phi)")
            for name in ("Drifting, with tails", "The same, fitted with a parabola")
        )
        shifts.append((parabola.values - line.values) / line.errors)
    assert np.sqrt(np.mean(np.square(shifts))) < 0.5


def test_a_mean_without_signal_is_undefined(data):
    marked = data | {"x": np.where(np.arange(9500) > 7000, 1.5, 0.5)}
    result = qfactor_cli.compute(config(), data=marked)
    for measured in (
        result.means("t", "x", bins=[0, 1, 2, 3]),
        result.yields("x", bins=[0, 1, 2, 3], component="second", relative_to="first"),
    ):
        assert np.isnan(measured.values).tolist() == [False, True, True]
        assert np.isnan(measured.errors).tolist() == [False, True, True]
        assert np.isfinite(measured.covariance).sum() == 1
        assert repr(measured).count("undefined") == 2


def test_the_default_weight(data, result):
    np.testing.assert_array_equal(result.weights(), result["sW"])
    assert result.yields(error="influence").values == pytest.approx(result["Q"].sum())
    fixed = config(parameters={"place": 5.27, "width": 0.03})
    fixed["background"] = {"shape": "exponential", "slope": -2}
    fixed = qfactor_cli.compute(fixed, data=data)
    assert "sW" not in fixed
    np.testing.assert_array_equal(fixed.weights(), fixed["sQ"])
    stated = fixed._events.record["signal_yield"]
    assert stated["error"] == pytest.approx(np.linalg.norm(fixed["sQ"]))


@pytest.mark.parametrize("seed", range(4))
def test_no_event_of_a_sound_analysis_dominates(seed):
    """The high tail is not in the data, so it runs to where it hardly touches the range."""
    toy = TOYS["Drifting, with tails"]
    result = qfactor_cli.compute(toy.config, data=toy.draw(np.random.default_rng(seed), 0.5))
    for name in ("sQ", "sW"):
        assert np.max(result[name] ** 2) < 0.02 * np.sum(result[name] ** 2)
    assert not [warning for warning in result.warnings if "One event" in warning]


def test_one_huge_weight_is_warned_of():
    assert "|sQ| = 300, which is 90%" in dominance_warning("sQ", 300, 1e5)
    assert dominance_warning("sQ", 300, 1e7) is None
    assert dominance_warning("sQ", 3, 10) is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("parameters.width.constraint={mean: 0.03, sigma: 0}", "constraint.sigma"),
        (
            "parameters.width={start: 0.03, min: 0.01, max: 1, constraint: {mean: 0.03, sigma: 1}}",
            "global",
        ),
        ("analysis.weight=sw", "analysis.weight"),
    ],
)
def test_bad_settings(data, change, message):
    with pytest.raises(InputError, match=message):
        qfactor_cli.compute(config(), data=data, settings=[change])
