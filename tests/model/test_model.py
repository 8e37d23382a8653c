import numpy as np
import pytest
from scipy import stats

from qfactor_cli import toy
from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError
from qfactor_cli.model.grid import build_grid
from qfactor_cli.model.model import Model
from qfactor_cli.model.template import smooth
from qfactor_cli.run.fitter import Fitter
from tests.local_fit.support import neighbours, prepared
from tests.support import VOIGTIAN, paper_config, qfactor, read_parquet, read_provenance, write_job

EVENTS = toy.generate(300, 300)
GAUSSIAN = {"shape": "gaussian", "mean": 0.78, "sigma": 0.01}
LINE = {"shape": "polynomial", "degree": 1}
TWO_MASSES = [{"column": "m3pi", "range": [0.68, 0.88]}, {"column": "extra", "range": [0, 2]}]
PEAK = "return np.exp(-0.5 * ((x - mean) / sigma) ** 2)"


def free(start, low, high):
    return {"start": start, "min": low, "max": high}


def python_shape(folder, body, **parameters):
    path = folder / "mine.py"
    path.write_text(f"import numpy as np\ndef f(x, mean=0.78, sigma=0.01):\n    {body}\n")
    return {"shape": "python", "function": f"{path}:f", **parameters}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"signal": {"shape": "gausian"}}, "signal.shape: .* Did you mean 'gaussian'"),
        ({"signal": {"shape": "gaussian", "mean": 0.78}}, "signal.sigma: is missing"),
        ({"signal": GAUSSIAN | {"sigm": 1}}, "signal.sigm: .* Did you mean 'sigma'"),
        ({"signal": [GAUSSIAN, GAUSSIAN | {"sigma": -1}]}, "signal.1.sigma: must be above 0"),
        ({"signal": GAUSSIAN | {"sigma": free(0.01, 0, 1)}}, "signal.sigma.min: must be above 0"),
        ({"signal": GAUSSIAN | {"sigma": free(2, 0.1, 1)}}, "signal.sigma: start .* outside"),
        ({"signal": GAUSSIAN | {"mean": 780, "sigma": 10}}, "signal: the shape is zero .* units"),
        ({"signal": GAUSSIAN | {"sigma": 10}}, "cannot be told apart"),
        ({"signal": GAUSSIAN, "background": [LINE, GAUSSIAN]}, "cannot be told apart"),
        ({"signal": [GAUSSIAN | {"name": "background"}]}, "two components are called background"),
        ({"signal": {"shape": "gaussian2d"}}, "signal: gaussian2d is a shape of 2"),
        ({"reference": TWO_MASSES}, "signal: voigtian is a shape of 1 .* product"),
        ({"neighbours": neighbours(3)}, "n_c: 3 events cannot determine 3"),
        ({"background": [LINE | {"degree": 20}] * 3}, "the limit is 48"),
        (
            {"background": {"shape": "argus", "cutoff": 0.9, "curvature": -20, "power": 0.5}},
            "background.curvature: .* RooFit",
        ),
        (
            {
                "signal": GAUSSIAN | {"sigma": 0.001},
                "background": {"shape": "argus", "cutoff": 0.8, "curvature": 1, "power": 0.5},
            },
            "both zero at reference = 0.8",
        ),
        (
            {"signal": GAUSSIAN | {"mean": free(0.78, 0.7, 0.8), "sigma": free(0.01, 1e-9, 1)}},
            "signal: a peak as narrow as 1e-09",
        ),
    ],
)
def test_impossible_models_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        prepared(EVENTS, **changes)


@pytest.mark.parametrize(
    ("body", "parameters", "message"),
    [
        ("return 1 / 0", {}, "raised ZeroDivisionError"),
        ("raise SystemExit", {}, "raised SystemExit"),
        ("return (", {}, "cannot be loaded: SyntaxError"),
        ("return x - 0.7", {}, "is -0.0.* at x = 0.68"),
        ("return np.sqrt(0.8 - x)", {}, "is nan at x = 0.8"),
        ("return x[:2]", {}, "must return one real number for each x"),
        ("return x * 1j", {}, "must return one real number for each x"),
        ("return 0 * x", {}, "integrates to 0"),
        ("return x / x.sum()", {}, "gives a value at x that depends on the other x"),
        ("return np.random.random(x.size)", {}, "is too rough"),
        (PEAK, {"width": 1}, "raised TypeError: .*width"),
        ("return x - mean", {"mean": free(0.5, 0.4, 0.7)}, "is -.*mean = 0.7"),
    ],
)
def test_a_faulty_function_is_refused_by_name(tmp_path, body, parameters, message):
    with pytest.raises(InputError, match=f"signal: mine.py:f {message}"):
        prepared(EVENTS, signal=python_shape(tmp_path, body, **parameters))


@pytest.mark.parametrize("sigma", [0.01, 1e-8, free(0.01, 0.003, 0.03)])
def test_a_function_gives_what_the_built_in_shape_gives(tmp_path, sigma):
    ours = Fitter(prepared(EVENTS, signal=GAUSSIAN | {"sigma": sigma})).rows(0, 4)
    theirs = Fitter(prepared(EVENTS, signal=python_shape(tmp_path, PEAK, mean=0.78, sigma=sigma)))
    # The bins of the χ² are chosen differently.
    columns = [0, 1, 2, 3, *range(6, ours.shape[1])]
    np.testing.assert_allclose(
        theirs.rows(0, 4)[:, columns], ours[:, columns], rtol=2e-3, atol=1e-3
    )


def test_a_function_with_a_global_parameter_stays_compiled(tmp_path):
    sigma = free(0.01, 0.003, 0.03) | {"fit": "global"}
    ready = prepared(EVENTS, signal=python_shape(tmp_path, PEAK, sigma=sigma))
    assert ready.model(0).is_compiled
    built_in = prepared(EVENTS, signal=GAUSSIAN | {"sigma": sigma})
    fitted, expected = (p.facts["global_parameters"][0]["parameters"] for p in (ready, built_in))
    assert fitted["signal_sigma"] == pytest.approx(expected["signal_sigma"], rel=1e-3)


def test_a_run_says_when_it_drops_to_iminuit(tmp_path):
    signal = python_shape(tmp_path, f"print('noise'); {PEAK}", sigma=free(0.01, 0.003, 0.03))
    config = write_job(tmp_path, toy.generate(15, 15), signal=signal, neighbours=neighbours(25))
    done = qfactor("run", config, "--workers", 2)
    assert "so the fits use iminuit" in done.stderr
    assert "Fitting with iminuit: about" in done.stderr
    assert not done.stdout
    assert read_parquet(tmp_path / "q.parquet")["fit_signal_sigma"].min() >= 0.003


def test_global_parameters_are_printed_and_recorded(tmp_path):
    signal = VOIGTIAN | {"sigma": free(0.01, 0.001, 0.03) | {"fit": "global"}}
    done = qfactor("run", write_job(tmp_path, toy.generate(), signal=signal))
    (fitted,) = read_provenance(str(tmp_path / "q.parquet"))["global_parameters"]
    value, error = fitted["parameters"]["signal_sigma"].values()
    assert value == pytest.approx(0.005, abs=3 * error)
    assert f"signal_sigma = {value:.6g} ± {error:.2g}" in done.stderr


def test_parameters_are_named_by_component():
    floating = GAUSSIAN | {"sigma": free(0.01, 0.005, 0.02)}

    def names(**changes):
        return [p.name for p in Model(load_config(paper_config(**changes))).parameters]

    assert names(signal=[floating, floating | {"name": "phi"}]) == ["signal_0_sigma", "phi_sigma"]
    factors = {"signal": [floating, floating], "background": [LINE, floating | {"name": "eta"}]}
    products = {side: {"shape": "product", "factors": pair} for side, pair in factors.items()}
    expected = ["signal_sigma_x", "signal_sigma_y", "background_eta_sigma"]
    assert names(reference=TWO_MASSES, **products) == expected


def test_the_grid_resolves_every_shape_within_the_limits():
    signal = GAUSSIAN | {"mean": free(0.78, 0.7, 0.85), "sigma": free(0.01, 2e-4, 0.05)}
    model = Model(load_config(paper_config(signal=signal)))
    bounds = {p.name: (p.low, p.high) for p in model.parameters}
    grid, rng = build_grid(model, bounds, [{}]), np.random.default_rng(0)
    for _ in range(50):
        values = [rng.uniform(0.7, 0.85), 2e-4 * 250 ** rng.random() ** 3]
        masses = (
            (model.terms(grid.nodes, values)[0] * grid.weights).reshape(-1, grid.n_cells).sum(0)
        )
        below = stats.norm.cdf(grid.edges_x, *values)
        expected = np.diff(below) / (below[-1] - below[0])
        np.testing.assert_allclose(masses[: expected.size], expected, atol=3e-4)


@pytest.mark.parametrize(
    "parts",
    [[stats.norm(0.5, 0.05)], [stats.uniform()], [stats.norm(0.2, 0.003), stats.norm(0.8, 0.01)]],
)
def test_a_template_follows_its_events(parts):
    x = np.concatenate([part.rvs(50_000, random_state=1) for part in parts])
    table = smooth("signal", x, np.ones(x.size), (0, 1), None).table
    points = np.linspace(0, 1, table.size)
    truth = np.mean([part.pdf(points) for part in parts], axis=0)
    assert np.trapezoid(table, points) == pytest.approx(1)
    assert np.trapezoid(abs(table - truth), points) < 0.025


def test_a_template_uses_weights_and_a_given_bandwidth():
    x = np.random.default_rng(0).random(200_000)
    table = smooth("signal", x, stats.norm.pdf(x, 0.5, 0.04), (0, 1), 0.03).table
    np.testing.assert_allclose(
        table, stats.norm.pdf(np.linspace(0, 1, table.size), 0.5, 0.05), atol=0.08
    )
    with pytest.raises(InputError, match="signal: the template has 0 events"):
        smooth("signal", x, np.ones(x.size), (2, 3), None)


def test_each_event_falls_in_the_cell_that_holds_it():
    grid = build_grid(Model(load_config(paper_config())), {}, [{}])
    x = np.concatenate([grid.edges_x, EVENTS["m3pi"]])
    expected = np.searchsorted(grid.edges_x[1:-1], x, side="right")
    np.testing.assert_array_equal(grid.cells_of(x[None]), expected)


SIMULATED = stats.norm(0.5, 0.08).rvs(20_000, random_state=2)
CENTRES = np.arange(0.005, 1, 0.01)


@pytest.mark.parametrize(
    ("x", "weights"),
    [
        (SIMULATED.round(3), None),
        (SIMULATED.round(2), None),
        (np.repeat(SIMULATED, 4), None),
        (np.repeat(SIMULATED, 4) + np.tile([0, 1e-6, 1e-5, 1e-4], 20_000), None),
        (CENTRES, np.histogram(SIMULATED, 100, (0, 1))[0] * 1.0),
    ],
    ids=["rounded", "coarsely rounded", "copies", "near copies", "histogram"],
)
def test_a_template_is_not_misled_by_how_events_are_stored(x, weights):
    found = smooth("signal", x, np.ones(x.size) if weights is None else weights, (0, 1), None)
    points = np.linspace(0, 1, found.table.size)
    assert np.trapezoid(abs(found.table - stats.norm.pdf(points, 0.5, 0.08)), points) < 0.03
    assert found.widening < 0.02


def test_a_blurred_template_is_warned_of(tmp_path):
    np.savetxt(tmp_path / "mc.csv", 0.73 + SIMULATED[:100] / 10, header="m3pi", comments="")
    facts = prepared(EVENTS, signal={"shape": "template", "files": tmp_path / "mc.csv"}).facts
    true_widening = np.hypot(1, facts["bandwidths"]["signal"] / 0.008) - 1
    warning = facts["warnings"][0]
    assert float(warning.split("by about ")[1].split("%")[0]) == pytest.approx(
        100 * true_widening, abs=3
    )


def test_an_edit_to_what_a_function_imports_is_seen(tmp_path):
    (tmp_path / "uses.py").write_text("from my_power import POWER\ndef f(x): return x**POWER\n")
    config = load_config(
        paper_config(signal={"shape": "python", "function": f"{tmp_path}/uses.py:f"})
    )
    for power in (2, 3):
        (tmp_path / "my_power.py").write_text(f"POWER = {power}")
        low, high = Model(config).fixed_parts(np.array([[0.7, 0.8]]))[0]
        assert high / low == pytest.approx((8 / 7) ** power)
