"""Shared parameters, columns, sums, movable templates and windows, against scipy and iminuit."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from iminuit import Minuit
from scipy import integrate, stats

import qfactor_cli
from qfactor_cli.errors import InputError
from qfactor_cli.local_fit import results
from qfactor_cli.run.fitter import Fitter
from tests.local_fit.support import prepared

LOW, HIGH = 5.0, 5.6
FLAT = {"shape": "polynomial", "degree": 0}


def free(start, low, high, fit="local", **more):
    return {"start": start, "min": low, "max": high, "fit": fit, **more}


def gaussian(mean=5.28, sigma=0.02, **more):
    return {"shape": "gaussian", "mean": mean, "sigma": sigma, **more}


def config(**changes):
    return {
        "reference": {"column": "m", "range": [LOW, HIGH]},
        "neighbours": {"n_c": 300, "coordinates": "x"},
        "signal": gaussian(),
        "background": FLAT,
    } | changes


def sample(size=1500, seed=0):
    """Two peaks whose width follows the column `error`, on a flat background."""
    rng = np.random.default_rng(seed)
    kind, error = rng.choice(3, size, p=[0.35, 0.15, 0.5]), rng.uniform(0.01, 0.03, size)
    peaks = rng.normal(np.where(kind == 0, 5.2, 5.4), 1.2 * error)
    m = np.where(kind < 2, peaks, rng.uniform(LOW, HIGH, size))
    return {"m": m, "x": rng.random(size), "error": error, "kind": kind}


def normal(m, mean, sigma, spans=((LOW, HIGH),)):
    law = stats.norm(mean, sigma)
    return law.pdf(m) / sum(law.cdf(high) - law.cdf(low) for low, high in spans)


def flat(m, width=HIGH - LOW):
    return np.full(m.shape, 1 / width)


SPANS = ((LOW, 5.17), (5.19, 5.5))
TWO_PEAKS = [gaussian(5.2, 0.024), gaussian(5.4, 0.024)]

# The config, the parameters' starts, the number of signal terms, and the terms written with scipy.
FORMS = {
    "shared between signal and background": (
        {
            "parameters": {"peak": free(5.21, 5.15, 5.25), "width": free(0.02, 0.005, 0.06)},
            "signal": gaussian("peak", "width"),
            "background": [gaussian("peak + 0.2", "width / 0.9"), FLAT],
        },
        {"peak": 5.2, "width": 0.024},
        1,
        lambda m, _, peak, width: [
            normal(m, peak, width),
            normal(m, peak + 0.2, width / 0.9),
            flat(m),
        ],
    ),
    "a factor on each event's error": (
        {
            "parameters": {"k": free(1, 0.5, 2.5)},
            "signal": [gaussian(5.2, "k * error"), gaussian("5.4 + 0 * x", "0.002 + error * k")],
        },
        {"k": 1.2},
        2,
        lambda m, e, k: [normal(m, 5.2, k * e), normal(m, 5.4, 0.002 + k * e), flat(m)],
    ),
    "each event's error alone": (
        {"signal": [gaussian(5.2, "1.2 * error"), gaussian(5.4, "1.2 * error")]},
        {},
        2,
        lambda m, e: [normal(m, 5.2, 1.2 * e), normal(m, 5.4, 1.2 * e), flat(m)],
    ),
    "a sum": (
        {
            "signal": {
                "shape": "sum",
                "parts": [
                    gaussian(5.2, free(0.02, 0.005, 0.04), fraction=free(0.5, 0, 0.9), name="low"),
                    gaussian(5.2, 0.04, fraction=0.1),
                    gaussian(5.4, 0.024),
                ],
            }
        },
        {"signal_low_sigma": 0.022, "signal_low_fraction": 0.6},
        1,
        lambda m, _, s, f: [
            f * normal(m, 5.2, s) + 0.1 * normal(m, 5.2, 0.04) + (0.9 - f) * normal(m, 5.4, 0.024),
            flat(m),
        ],
    ),
    "windows": (
        {
            "reference": {"column": "m", "range": [LOW, HIGH], "exclude": [[5.5, 9], [5.17, 5.19]]},
            "signal": [gaussian(5.2, free(0.02, 0.005, 0.06)), TWO_PEAKS[1]],
        },
        {"signal_0_sigma": 0.024},
        2,
        lambda m, _, s: [normal(m, 5.2, s, SPANS), normal(m, 5.4, 0.024, SPANS), flat(m, 0.48)],
    ),
}


def fit_with_iminuit(terms, starts, m, error):
    n = len(terms(m, error, *starts))

    def nll(p):
        return p[:n].sum() - np.log(p[:n] @ np.array(terms(m, error, *p[n:]))).sum()

    minuit = Minuit(nll, [m.size / n] * n + [*starts])
    minuit.errordef, minuit.tol, minuit.strategy = 0.5, 1e-4, 2
    minuit.errors = [3.0] * n + [1e-3 * abs(start) ** 0.3 for start in starts]
    with np.errstate(invalid="ignore"):
        assert minuit.migrad().hesse().valid
    return minuit, n


@pytest.mark.kernels
@pytest.mark.parametrize("engine", ["fast", "minuit"])
@pytest.mark.parametrize("form", FORMS)
def test_a_neighbourhood_agrees_with_iminuit(form, engine):
    changes, starts, n_signal, terms = FORMS[form]
    events = sample()
    ready = prepared(events, **config(**changes, fit={"engine": engine, "per_component": True}))
    fitter, places = Fitter(ready), ready.layout.places
    entries = ready.index.entries
    for position in np.flatnonzero(np.abs(events["m"][entries] - 5.22) < 0.02)[:60:30].tolist():
        row, neighbours, _ = fitter.fit_one(position)
        near, own = entries[neighbours], entries[[position]]
        minuit, n = fit_with_iminuit(
            terms, starts.values(), events["m"][near], events["error"][near]
        )

        def shares(p, own=own, n=n):
            parts = p[:n] * np.ravel(terms(events["m"][own], events["error"][own], *p[n:]))
            return parts / parts.sum()

        best, steps = np.array(minuit.values), 1e-3 * np.diag(minuit.errors)
        slopes = [
            (shares(best + h) - shares(best - h))[:n_signal].sum() / 2 / h.sum() for h in steps
        ]
        assert row[results.Q] == pytest.approx(shares(best)[:n_signal].sum(), abs=2e-4)
        assert row[results.NLL] == pytest.approx(minuit.fval, abs=2e-3)
        error = np.sqrt(slopes @ np.array(minuit.covariance) @ slopes)
        assert row[results.SIGMA_Q] == pytest.approx(error, rel=0.02)
        assert 0.3 < row[results.CHI2] / row[results.NDF] < 2
        for name, value, scale in zip(starts, best[n:], minuit.errors[n:], strict=True):
            assert row[places[f"fit_{name}"]] == pytest.approx(value, abs=0.03 * scale)
        each = [row[places[f"Q_{name}"]] for name in ready.model(0).term_slices]
        np.testing.assert_allclose(each, shares(best), atol=2e-4)


def as_global(value):
    if isinstance(value, dict):
        return {
            k: "global" if (k, v) == ("fit", "local") else as_global(v) for k, v in value.items()
        }
    return [*map(as_global, value)] if isinstance(value, list) else value


@pytest.mark.parametrize("form", [form for form in FORMS if FORMS[form][1]])
def test_global_parameters_agree_with_iminuit(form):
    changes, starts, _, terms = FORMS[form]
    events = sample(4000)
    ready = prepared(events, **config(**as_global(changes)))
    rows = ready.index.entries
    minuit, n = fit_with_iminuit(terms, starts.values(), events["m"][rows], events["error"][rows])
    fitted = ready.facts["global_parameters"][0]["parameters"]
    # With columns, the shares vary too, which may move the result by a part of its error.
    slack = 0.3 if "k" in starts else 0.01
    for name, value, error in zip(starts, minuit.values[n:], minuit.errors[n:], strict=True):
        assert fitted[name]["value"] == pytest.approx(value, abs=slack * error)
        assert fitted[name]["error"] == pytest.approx(error, rel=0.01 + slack / 3)


@pytest.mark.parametrize(
    "signal", [TWO_PEAKS, FORMS["a factor on each event's error"][0]["signal"]]
)
def test_the_components_add_up_and_each_finds_its_own_events(signal):
    events = sample(8000)
    parameters = {} if signal is TWO_PEAKS else {"k": free(1, 0.5, 2.5, "global")}
    changes = {"signal": signal, "parameters": parameters, "fit": {"per_component": True}}
    result = qfactor_cli.compute(config(**changes), data=events)
    assert ("fit_k" in result) == bool(parameters)
    for kind in ("Q", "sQ"):
        both = result[f"{kind}_signal_0"] + result[f"{kind}_signal_1"]
        np.testing.assert_allclose(both, result[kind], atol=1e-9)
        for k, name in enumerate(["signal_0", "signal_1", "background"]):
            found = result.yields(weight=kind, component=name)
            assert found.values == pytest.approx(
                np.sum(events["kind"] == k), abs=1.5 * found.errors
            )
    with pytest.raises(InputError, match="Did you mean 'signal_1'"):
        result.yields(component="signal1")


@pytest.fixture(scope="module")
def simulation(tmp_path_factory):
    """A peak at 5.25 of σ 0.015, as events and as a histogram with uneven bins."""
    folder = tmp_path_factory.mktemp("simulation")
    m = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000, 5.25, 0.015)
    pq.write_table(pa.table({"m": m}), folder / "mc.parquet")
    edges = np.concatenate([[5.1, 5.15], np.linspace(5.18, 5.32, 29), [5.4]])
    with uproot.recreate(folder / "shapes.root") as file:
        file["peak"], file["half"] = np.histogram(m, edges), np.histogram(m, edges[:17])
        file["plane"] = np.histogram2d(m, m)
    return folder


@pytest.mark.kernels
@pytest.mark.parametrize("file", ["mc.parquet", "shapes.root:peak"])
def test_a_template_is_shifted_and_smeared(simulation, file):
    template = {"shape": "template", "files": f"{simulation}/{file}"}
    template |= {"shift": free(0, -0.08, 0.3), "smear": free(0.01, 0, 0.05)}
    events = sample()
    ready = prepared(events, **config(signal=[template, TWO_PEAKS[1]]))
    model, x = ready.model(0), np.linspace(LOW, HIGH, 601)
    width = np.hypot(0.015, ready.facts["bandwidths"]["signal.0"])
    assert width < 0.0152
    for shift, smear in ((0, 0), (-0.05, 0.018), (0.3, 0.05)):
        expected = normal(x, 5.25 + shift, np.hypot(width, smear))
        found = model.terms(x[None], [shift, smear])[0]
        np.testing.assert_allclose(found, expected, atol=6e-3 * expected.max())
        assert integrate.simpson(found, x=x) == pytest.approx(1, abs=1e-5)

    def terms(m, _, shift, smear):
        return [normal(m, 5.25 + shift, np.hypot(width, smear)), normal(m, 5.4, 0.024), flat(m)]

    row, neighbours, estimates = Fitter(ready).fit_one(700)
    minuit, n = fit_with_iminuit(terms, [-0.05, 0.018], ready.events.reference[0, neighbours], None)
    assert row[results.NLL] == pytest.approx(minuit.fval, abs=0.03)
    np.testing.assert_allclose(estimates[0, n:], minuit.values[n:], atol=2e-4)
    np.testing.assert_allclose(estimates[1, n:], minuit.errors[n:], rtol=0.05)


@pytest.mark.parametrize(
    ("name", "more", "message"),
    [
        ("half", {}, "covers only 5.1 to 5.25"),
        ("plane", {}, "is a TH2D"),
        ("peak", {"weight": "w"}, "a histogram has no column or weight"),
    ],
)
def test_a_histogram_that_cannot_serve_is_refused(simulation, name, more, message):
    template = {"shape": "template", "files": f"{simulation}/shapes.root:{name}", **more}
    with pytest.raises(InputError, match=message):
        prepared(sample(), **config(signal=template))


def test_every_kind_of_shape_is_normalised_outside_the_windows(simulation, tmp_path):
    (tmp_path / "own.py").write_text("def f(x, power): return x**power")
    template = {"shape": "template", "files": simulation / "mc.parquet"}
    background = [
        {"shape": "polynomial", "degree": 2},
        {"shape": "python", "function": f"{tmp_path}/own.py:f", "power": -30},
        {"shape": "exponential", "slope": "3 + x"},
        template | {"shift": 0.2, "smear": 0.03},
    ]
    reference = {"column": "m", "range": [LOW, HIGH], "exclude": [[4, 5.05], [5.24, 5.27]]}
    events = sample()
    ready = prepared(events, **config(signal=template, background=background, reference=reference))
    is_out = (events["m"] <= 5.05) | ((events["m"] >= 5.24) & (events["m"] <= 5.27))
    np.testing.assert_array_equal(ready.statuses, 4 * is_out)
    model, areas = ready.model(0), 0
    for span in ((5.05, 5.24), (5.27, HIGH)):
        x = np.linspace(*span, 2001)
        own = dict.fromkeys(model.columns, np.full(x.size, 3.5))
        areas += integrate.simpson(model.terms(x[None], (), own), x=x)
    np.testing.assert_allclose(areas, 1, atol=2e-5)


def test_a_pair_of_references_with_windows_and_one_width():
    rng = np.random.default_rng(0)
    events = {
        name: np.append(rng.normal(5.3, 0.03, 1500), rng.uniform(LOW, HIGH, 1500)) for name in "mn"
    }
    references = [{"column": name, "range": [LOW, HIGH], "exclude": [5.31, 5.33]} for name in "mn"]
    pair = {
        "shape": "gaussian2d",
        "mean_x": 5.3,
        "mean_y": 5.3,
        "sigma_x": "s",
        "sigma_y": "s",
        "rho": 0,
    }
    fitted = []
    for signal in (pair, {"shape": "product", "factors": [gaussian(5.3, "s")] * 2}):
        changes = {"reference": references, "parameters": {"s": free(0.02, 0.01, 0.06, "global")}}
        background = {"shape": "product", "factors": [FLAT, FLAT]}
        ready = prepared(
            events | {"x": rng.random(3000)},
            **config(signal=signal, background=background, **changes),
        )
        assert not ready.facts["warnings"]
        fitted.append(ready.facts["global_parameters"][0]["parameters"]["s"])
    assert fitted[0] == pytest.approx(fitted[1], rel=1e-3)
    assert fitted[0]["value"] == pytest.approx(0.03, abs=3 * fitted[0]["error"])


WIDTH = {"width": free(0.02, 0.005, 0.06)}


def summed(*fractions):
    parts = [gaussian(**({} if f is None else {"fraction": f})) for f in fractions]
    return {"signal": {"shape": "sum", "parts": parts}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"signal": gaussian(sigma="eror")}, "signal.sigma: .* Did you mean 'error'"),
        ({"parameters": WIDTH}, "parameters.width: no shape uses it"),
        ({"parameters": {"a": "b", "b": "2 * a"}, "signal": gaussian(sigma="a")}, "a → b → a"),
        (
            {"parameters": WIDTH, "signal": gaussian(sigma="width * width")},
            "signal.sigma: .* not linear",
        ),
        ({"parameters": WIDTH, "signal": gaussian(sigma="0.001 / width")}, "not linear"),
        ({"parameters": WIDTH, "signal": gaussian(sigma="sqrt(width)")}, "not linear"),
        (
            {"parameters": WIDTH, "define": {"w": "width"}, "signal": gaussian(sigma="w")},
            "not linear",
        ),
        (
            {"parameters": WIDTH, "signal": gaussian(sigma="width - 0.01")},
            "above 0 within the limits",
        ),
        (
            {"parameters": WIDTH | {"k": free(1, 1, 2)}, "signal": gaussian(sigma="k * width")},
            "uses both",
        ),
        (
            {"parameters": {"error": free(1, 1, 2)}, "signal": gaussian(sigma="error")},
            "has a column",
        ),
        (
            {"parameters": {"radius": free(0.02, 0.01, 0.05)}, "signal": gaussian(sigma="radius")},
            "fit_radius",
        ),
        ({"parameters": {"2 a": 1}}, "parameters.2 a: must be a letter"),
        ({"signal": gaussian(sigma="0.004 * m")}, "signal.sigma: .* depend on the reference"),
        ({"signal": gaussian(sigma="-error")}, "signal.sigma: must be above 0, and no row"),
        (summed(1.2, None), "signal.parts.0.fraction: must be between 0 and 1"),
        (summed(0.7, 0.6, None), "signal.parts: the fractions can add up to 1.3"),
        (summed(0.5, free(0.2, 0, 0.6), None), "can add up to 1.1"),
        (summed(None, None), "signal.parts.0.fraction: is missing"),
        (summed(0.5, 0.5), "signal.parts.1.fraction: only the parts"),
        ({"signal": gaussian(sigma=free(0.02, 0.01, 0.05, varies_with="x"))}, "needs fit: smooth"),
        (
            {"signal": gaussian(sigma=free(0.02, 0.01, 0.05, "smooth", varies_with="x + m"))},
            "signal.sigma.varies_with: .* follows from the reference",
        ),
        (
            {"signal": gaussian(sigma=free(0.02, 0.01, 0.05, "smooth", varies_with=["x", "copy"]))},
            "signal.sigma.varies_with.1: copy follows from the reference",
        ),
        (
            {
                "parameters": {"s": free(0.02, 0.01, 0.05, "smooth", varies_with="s")},
                "signal": gaussian(sigma="s"),
            },
            "parameters.s.varies_with: .* circular",
        ),
        (
            {"reference": {"column": "m", "range": [5, 5.6], "exclude": [[4, 5.3], [5.3, 6]]}},
            "reference: exclude leaves nothing",
        ),
        (
            {"reference": {"column": "m", "range": [5, 5.6], "exclude": [[5100, 5200]]}},
            "overlap the range",
        ),
    ],
)
def test_a_mistake_is_named(changes, message):
    events = sample(400)
    with pytest.raises(InputError, match=message):
        qfactor_cli.compute(config(**changes), data=events | {"copy": np.exp(events["m"])})


def test_names_may_stand_for_numbers_and_for_other_names():
    changes = {"parameters": WIDTH | {"gap": 0.2, "wide": "2 * width"}}
    model = prepared(sample(), **config(signal=gaussian("5 + gap", "wide / 2"), **changes)).model(0)
    assert model.terms(np.array([[5.21]]), [0.03])[0] == pytest.approx(normal(5.21, 5.2, 0.03))


def test_a_row_with_an_impossible_parameter_gets_status_5():
    events = sample()
    events["error"][:3], events["m"][:4] = (np.nan, 0, -1), (5.3, 5.3, 5.3, 7)
    result = qfactor_cli.compute(config(**FORMS["each event's error alone"][0]), data=events)
    assert result["fit_status"][:5].tolist() == [5, 5, 5, 4, 0]
    assert "signal.0.sigma must be above 0. In 2 of the rows" in result.warnings[0]
    assert "missing in 3 of the rows" in result.warnings[1]
