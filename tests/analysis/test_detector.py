"""Corrections by simulation, against sums by hand, refits and repeated simulations."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml
from iminuit import Minuit

import qfactor_cli
from benchmarks.detector import omega_config, write_simulation
from qfactor_cli import toy
from qfactor_cli.analysis.acceptance import find_acceptance
from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError, QFactorError
from tests.support import qfactor, write_job

EDGES = np.linspace(-1, 1, 5)
DATA = toy.detect(toy.generate(4000, 4000, seed=3), 3)
ACCEPTED, GENERATED = toy.simulate(12_000, seed=3)


def intensity(c, phi, rho00, rho1m1, rho10):
    return 7 * toy.signal_angles(c, phi, (rho00, rho1m1, rho10))


def compute(folder, accepted=ACCEPTED, generated=GENERATED, settings=(), **simulation):
    write_simulation(folder, accepted, generated)
    settings = ["analysis.weight=sW", f"signal.sigma={toy.SIGMA}", *settings]
    return qfactor_cli.compute(omega_config(folder, **simulation), data=DATA, settings=settings)


def fitted(result, **options):
    cost = result.likelihood(intensity, "cos_theta", "phi", normalise=True, **options)
    minuit = Minuit(cost, 0.6, 0, 0.05)
    minuit.tol = 1e-4
    return cost, cost.estimate(minuit.migrad())


def counts(events, weights=None):
    return np.histogram(events["cos_theta"], EDGES, weights=weights)[0]


def only(events, is_kept):
    return {name: values[is_kept] for name, values in events.items()}


@pytest.mark.parametrize("matching", [{}, {"event": "event"}])
def test_corrected_yields_have_the_binomial_error(tmp_path, matching):
    result = compute(tmp_path, **matching)
    raw, corrected = (result.yields("cos_theta", bins=EDGES, corrected=c) for c in (False, True))
    efficiency = counts(ACCEPTED) / counts(GENERATED)
    relative = (raw.errors / raw.values) ** 2 + (1 - efficiency) / counts(ACCEPTED)
    np.testing.assert_allclose(corrected.efficiency, efficiency)
    np.testing.assert_allclose(corrected.values, raw.values / efficiency)
    np.testing.assert_allclose(corrected.errors, corrected.values * relative**0.5)
    np.testing.assert_allclose(corrected.covariance, np.diag(corrected.errors**2), atol=1e-6)
    assert result.yields(corrected=True).efficiency == pytest.approx(ACCEPTED["phi"].size / 12_000)


def test_a_fit_that_ignores_the_simulation_says_so(tmp_path):
    result = compute(tmp_path)
    cost = result.likelihood(lambda c, a: (1 + a * c) / 2, "cos_theta")
    assert "not corrected" in repr(cost.estimate(Minuit(cost, 0).migrad()))
    assert "not corrected" not in repr(fitted(result)[1])


def test_check_warns_of_a_simulation_that_cannot_be_read(tmp_path):
    config = write_job(tmp_path, DATA, simulation={"generated": {"files": "absent.root"}})
    done = qfactor("check", config)
    assert "simulation.generated" in done.stderr
    assert "warning(s)" in done.stdout


def test_replicas_do_not_hide_that_the_error_counts_the_simulation(tmp_path):
    result = compute(tmp_path, settings=["fit.bootstrap=3"])
    heading = repr(result.yields(weight="Q", corrected=True)).splitlines()[0]
    assert heading.endswith("replicas, itself uncertain by 50%, and the simulation's size")


def test_the_accepted_events_get_the_cuts_of_the_data(tmp_path):
    settings = [
        "input.select=extra < 0.3",
        "reference.range=[0.72, 0.85]",
        "reference.exclude=[[0.81, 0.82]]",
        "define={c: cos_theta}",
        "simulation.accepted.select=event > 100",
        "simulation.generated.define={c: -minus}",
    ]
    generated = {"minus": -GENERATED["cos_theta"], "phi": GENERATED["phi"]}
    result = compute(tmp_path, generated=generated, settings=settings)
    m = ACCEPTED["m3pi"]
    passes = (ACCEPTED["extra"] < 0.3) & (m > 0.72) & (m < 0.85) & (abs(m - 0.815) > 0.005)
    passes &= (ACCEPTED["event"] > 100) & (ACCEPTED["phi"] > 0)
    binned = result.yields("c", "phi", bins=[EDGES, [-4, 4]], select="phi > 0", corrected=True)
    expected = counts(only(ACCEPTED, passes)) / counts(GENERATED)
    np.testing.assert_allclose(binned.efficiency[:, 0], expected)


def test_matched_events_give_the_spread_of_repeated_simulations(tmp_path):
    """Events move between bins, have weights, and fill one or two accepted rows."""
    rng = np.random.default_rng(0)

    def simulate(size=4000):
        true = {"x": rng.uniform(-1, 1, size), "w": rng.exponential(1, size), "id": np.arange(size)}
        rows = np.repeat(true["id"], (rng.random(size) < 0.8) * rng.integers(1, 3, size))
        seen = only(true, rows) | {"m3pi": np.full(rows.size, 0.78)}
        return seen | {"x": seen["x"] + rng.normal(0, 0.2, size)[rows]}, true

    def efficiency(*samples):
        return np.divide(*(np.histogram(s["x"], EDGES, weights=s["w"])[0] for s in samples))

    repeated = np.array([efficiency(*simulate()) for _ in range(1500)])
    write_simulation(tmp_path, *simulate(40_000))
    config = load_config(omega_config(tmp_path, weight="w", event="id"))
    stated = 10 * find_acceptance(config, ["x"], [EDGES], None).relative_covariance.toarray()
    expected = np.cov((repeated / repeated.mean(axis=0)).T)
    np.testing.assert_allclose(stated, expected, atol=0.12 * expected.max())
    assert stated[1, 2] < -0.1 * stated[1, 1]


@pytest.mark.parametrize("efficiencies", [(0.2, 0.95), (0.95, 0.2)])
def test_the_binomial_error_where_the_efficiency_follows_the_weight(tmp_path, efficiencies):
    rng = np.random.default_rng(0)
    c = rng.uniform(-1, 1, 5000)
    generated = {"c": c, "m3pi": np.full(c.size, 0.78), "id": np.arange(c.size)}
    is_seen = rng.random(c.size) < np.where(abs(c) > 0.5, *efficiencies)
    write_simulation(tmp_path, only(generated, is_seen), generated)
    w = 1 + 2.7 * c**2
    # Each generated event moves ln ε by this much.
    expected = np.sum((w * is_seen / w[is_seen].sum() - w / w.sum()) ** 2)
    for matching in ({}, {"event": "id"}):
        config = load_config(omega_config(tmp_path, weight="1 + 2.7 * c**2", **matching))
        stated = find_acceptance(config, [], [], None).relative_covariance.toarray()
        assert stated.item() == pytest.approx(expected)


def test_more_accepted_than_generated_events_do_not_make_the_efficiency_exact(tmp_path, caplog):
    few = only(GENERATED, slice(400))
    write_simulation(tmp_path, ACCEPTED, few)
    acceptance = find_acceptance(load_config(omega_config(tmp_path)), ["cos_theta"], [EDGES], None)
    expected = np.diag(1 / counts(ACCEPTED) + 1 / counts(few))
    np.testing.assert_allclose(acceptance.relative_covariance.toarray(), expected)
    assert "In 4 bin(s) the accepted events cannot all be among the generated" in caplog.text

    caplog.clear()
    write_simulation(tmp_path, ACCEPTED, ACCEPTED)
    config = load_config(
        omega_config(tmp_path, weight="1 + extra", select="abs(m3pi - 0.78) < 0.1")
    )
    variances = find_acceptance(config, ["cos_theta"], [EDGES], None).relative_covariance.diagonal()
    assert ((variances >= 0) & (variances < 1e-15)).all()
    assert not caplog.text


def test_lists_in_the_simulation(tmp_path):
    """Each event's row holds its candidate twice."""
    single = compute(tmp_path).yields("cos_theta", bins=EDGES, corrected=True)
    lists = {name: np.column_stack([x, x]).tolist() for name, x in ACCEPTED.items()}
    double = compute(tmp_path, accepted=lists).yields("cos_theta", bins=EDGES, corrected=True)
    np.testing.assert_allclose(
        [double.values, double.errors], [single.values / 2, single.errors / 2]
    )


def test_lists_of_generated_events(tmp_path, caplog):
    pairs = {name: x.reshape(-1, 2).tolist() for name, x in GENERATED.items()}
    efficiency = ACCEPTED["phi"].size / 12_000

    def total(*variables, **keys):
        caplog.clear()
        settings = [f"simulation.generated.{key}={text}" for key, text in keys.items()]
        result = compute(tmp_path, generated=pairs, settings=settings)
        return result.yields(*variables, bins=1, corrected=True).efficiency, caplog.text

    for found, warnings in (total("phi"), total(select="isfinite(phi)"), total(weight="phi / phi")):
        assert (found, warnings) == (pytest.approx(efficiency, rel=0.01), "")
    by_rows, warnings = total(select=1)
    assert by_rows == pytest.approx(2 * efficiency)
    assert "each row counts as one event" not in warnings
    assert "each row counts as one event" in total()[1]
    acceptance = find_acceptance(load_config(omega_config(tmp_path)), ["cos_theta"], [EDGES], None)
    binomial = 1 / counts(ACCEPTED) - 1 / counts(GENERATED)
    np.testing.assert_allclose(acceptance.relative_covariance.diagonal(), binomial)


def test_the_simulation_may_store_what_the_data_define(tmp_path):
    generated, settings = {"y": GENERATED["cos_theta"]}, ["define={y: cos_theta}"]
    with pytest.raises(InputError, match=r"write simulation\.generated\.define: \{y: y\}"):
        compute(tmp_path, generated=generated, settings=settings).yields("y", corrected=True)
    settings.append("simulation.generated.define={y: y}")
    result = compute(tmp_path, generated=generated, settings=settings)
    efficiency = result.yields("y", bins=EDGES, corrected=True).efficiency
    np.testing.assert_allclose(efficiency, counts(ACCEPTED) / counts(GENERATED))


def test_the_normalised_fit_and_its_errors_by_refitting(tmp_path):
    result = compute(tmp_path, weight="1 + extra")
    cost, fit = fitted(result)
    w, v = result.weights(), 1 + ACCEPTED["extra"]

    def refit(w, v):
        def nll(*rho):
            data, mc = (intensity(e["cos_theta"], e["phi"], *rho) for e in (DATA, ACCEPTED))
            return 2 * (w.sum() * np.log(v @ mc) - w @ np.log(data))

        minuit = Minuit(nll, *toy.RHO)
        minuit.tol = 1e-5
        return np.array(minuit.migrad().values)

    values, errors = (np.array([*each.values()]) for each in (fit.values, fit.errors))
    assert values == pytest.approx(refit(w, v), abs=0.01 * errors.min())
    assert (np.abs(values - toy.RHO) < 3 * errors).all()
    rng = np.random.default_rng(0)
    of_simulation = np.std([refit(w, v * rng.poisson(1, v.size)) for _ in range(100)], axis=0)
    of_both = [refit(w * rng.poisson(1, w.size), v * rng.poisson(1, v.size)) for _ in range(100)]
    assert [*fit.simulation_errors.values()] == pytest.approx(of_simulation, rel=0.2)
    assert errors == pytest.approx(np.std(of_both, axis=0), rel=0.2)

    model = cost.project(fit, "cos_theta", bins=EDGES)
    expected = counts(ACCEPTED, v * intensity(ACCEPTED["cos_theta"], ACCEPTED["phi"], *values))
    np.testing.assert_allclose(model.values, expected * w.sum() / expected.sum())
    np.testing.assert_array_equal(cost.project(fit, "extra").edges, result.yields("extra").edges)


def test_a_projection_leaves_out_the_events_that_lack_its_variable(tmp_path):
    cost, fit = fitted(compute(tmp_path, weight="1 + extra"))
    lacking = cost.project(fit, "sqrt(cos_theta)", bins=[0, 1])
    np.testing.assert_allclose(lacking.values, cost.project(fit, "cos_theta", bins=[0, 1]).values)
    for other in (fit.values, Minuit(cost, 0.6, 0, 0.05, name=["a", "b", "c"])):
        with pytest.raises(InputError, match="a Minuit that has rho00, rho1m1, rho10"):
            cost.project(other, "phi")


def test_repeated_simulated_rows_add_no_precision(tmp_path):
    once = fitted(compute(tmp_path))[1]
    doubled = only(ACCEPTED, np.arange(ACCEPTED["phi"].size).repeat(2))
    twice = fitted(compute(tmp_path, accepted=doubled, event="event"))[1]
    assert twice.simulation_errors == pytest.approx(once.simulation_errors, rel=1e-3)


def test_only_a_poor_simulation_is_warned_of(tmp_path, caplog):
    def warnings(accepted, generated=GENERATED):
        result = compute(tmp_path, accepted, generated)
        caplog.clear()
        fitted(result)
        return result.yields("cos_theta", bins=EDGES, corrected=True), caplog.text

    assert not warnings(*toy.simulate(4000))[1]
    assert warnings(*toy.simulate(300))[1].count("dominates the error") == 2
    binned, text = warnings(only(ACCEPTED, ACCEPTED["cos_theta"] < 0.5))
    assert "has no events, as near cos_theta" in text
    assert "signal in 1 bin(s) where the simulation has no events" in text
    for array in (binned.values, binned.errors, binned.efficiency, np.diag(binned.covariance)):
        assert np.isnan(array).tolist() == [False, False, False, True]


def test_a_bad_intensity_at_a_simulated_event_is_reported(tmp_path):
    beyond = ACCEPTED | {"cos_theta": np.append(1.5, ACCEPTED["cos_theta"][1:])}
    with np.errstate(invalid="ignore"), pytest.raises(QFactorError, match=r"cos_theta = 1\.5"):
        fitted(compute(tmp_path, accepted=beyond))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"generated": {"phi": GENERATED["phi"]}}, r"simulation\.generated\.define: \{cos_theta"),
        ({"accepted": {"cos_theta": [0.5]}}, r"simulation\.accepted\.define: \{m3pi"),
        ({"accepted": ACCEPTED | {"m3pi": 1000 * ACCEPTED["m3pi"]}}, "Check their units"),
        ({"weight": "1 / (event - event)"}, r"simulation\.accepted\.weight"),
        ({"settings": ["simulation.generated=null"]}, r"needs simulation\.generated"),
        ({"settings": ["simulation.accepted.files=absent.root"]}, r"simulation\.accepted.*absent"),
        ({"event": "event", "settings": ["simulation.generated.event=[event, phi]"]}, "matched"),
    ],
)
def test_bad_simulation(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        compute(tmp_path, **changes).yields("cos_theta", corrected=True)


def test_the_commands(tmp_path, command):
    (folder := tmp_path / "work").mkdir()
    files = ("--accepted", folder / "seen.root", "--generated", folder / "made.csv")
    sizes = ("--signal", 4000, "--background", 4000, "--simulated", 12_000, "--seed", 3)
    qfactor("toy", folder / "data.parquet", "--detector", *files, *sizes)
    assert pq.read_table(folder / "data.parquet").to_pydict() == pa.table(DATA).to_pydict()
    settings = omega_config(folder) | {"input": {"files": "data.parquet"}}
    settings |= {"output": {"file": "q.parquet"}, "simulation": {}}
    (config := folder / "config.yaml").write_text(yaml.safe_dump(settings))
    qfactor("run", config)
    settings["simulation"] = {
        "accepted": {"files": "seen.root"},
        "generated": {"files": "made.csv"},
    }
    config.write_text(yaml.safe_dump(settings))

    options = ("cos_theta", "--bins", 4, "--range", -1, 1, "--weight", "sW", "--corrected")
    done = command("hist", config, *options, "--covariance", "c.csv", "--plot", "p.png")
    np.testing.assert_allclose(done.numbers("efficiency"), counts(ACCEPTED) / counts(GENERATED))
    variances = np.diag(np.loadtxt(tmp_path / "c.csv", delimiter=","))
    np.testing.assert_allclose(variances, done.numbers("error") ** 2)
    scan = command("scan", config, *options, "--vary", "input.select=extra < 0.15")
    np.testing.assert_allclose(scan.numbers("yield")[:4], done.numbers("yield"), rtol=1e-6)
    assert (scan.numbers("efficiency")[4:] < 0.85 * scan.numbers("efficiency")[:4]).all()
    assert (np.abs(scan.numbers("shift")) < 2 * scan.numbers("error")).all()
    failing = "analysis.variations={shapes: [], n: neighbours.n_c=90000}"
    scan = command("scan", config, *options, "--set", failing)
    assert np.isnan(scan.numbers("efficiency")).tolist() == [False] * 4 + [True] * 4
    beyond = command(
        "hist", config, "cos_theta", "--edges", "2,3", "--corrected", "--plot", "p.png"
    )
    assert np.isnan(beyond.numbers("yield")).all()
    command("report", config, "--variable", "true_Q", "--html", "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "the accepted simulation scaled to it" in page
    assert "simulation.accepted.define: {true_Q" in page
    with pytest.raises(InputError, match="a mean cannot be corrected"):
        command("hist", config, "--mean", "phi", "--corrected")
    with pytest.raises(InputError, match=r"made\.csv"):
        command("hist", config, "--covariance", folder / "made.csv", "--force")
