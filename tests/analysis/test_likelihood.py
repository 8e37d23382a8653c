import numpy as np
import pytest
from iminuit import Minuit

import qfactor_cli
from qfactor_cli import InputError, QFactorError
from qfactor_cli.toy import generate, signal_angles
from tests.support import paper_config


def normal(x, mean, sigma):
    return np.exp(-(((x - mean) / sigma) ** 2) / 2) / (np.sqrt(2 * np.pi) * sigma)


def angles(cos_theta, phi, rho00, rho1m1, re_rho10):
    return signal_angles(cos_theta, phi, (rho00, rho1m1, re_rho10))


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_the_sandwich_gives_the_known_error_of_a_weighted_mean(run, scale):
    settings = [f"input.weight={scale} * w", "fit.bootstrap=0"]
    result = qfactor_cli.compute(run.config, settings=settings)
    cost = result.likelihood(normal, "phi", weight="sQ", select="cos_theta > 0")
    minuit = Minuit(cost, mean=1, sigma=2)
    minuit.fixed["sigma"] = True
    fit = cost.estimate(minuit.migrad())

    x, w = run.events["phi"], result.weights(weight="sQ") * (run.events["cos_theta"] > 0)
    mean = np.average(x, weights=w)
    error = np.linalg.norm(w * (x - mean)) / w.sum()
    assert fit.method == "sandwich"
    assert fit.values == pytest.approx({"mean": mean, "sigma": 2}, abs=0.02 * error)
    assert fit.errors == pytest.approx({"mean": error, "sigma": 0}, rel=1e-3)


def test_replica_errors_match_a_full_refit_of_each_replica(run):
    """Second-order terms part single replicas, and average out over many."""
    result = qfactor_cli.compute(run.config, settings=["fit.bootstrap=200"])
    cost = result.likelihood(angles, "cos_theta", "phi")
    fit = cost.estimate(Minuit(cost, 1 / 3, 0, 0).migrad())
    points = [run.events[name][30:] for name in ("cos_theta", "phi")]

    def refit(weights):
        minuit = Minuit(lambda rho: -2 * weights @ np.log(angles(*points, *rho)), [0.6, 0.05, 0.1])
        minuit.errors = 0.01
        return list(minuit.migrad().values)

    refits = [refit(run.events["w"][30:] * column) for column in result["Q_replicas"][30:].T]
    assert fit.method == "replicas"
    errors = np.std(refits, axis=0, ddof=1)
    np.testing.assert_allclose(list(fit.errors.values()), errors, rtol=0.05)
    np.testing.assert_allclose(
        fit.covariance, np.cov(refits, rowvar=False), atol=0.1 * errors.max() ** 2
    )


def test_the_cost_is_the_papers_and_q_without_replicas_has_the_influence_error():
    events = generate(500, 500)
    result = qfactor_cli.compute(paper_config(), data=events)
    cost = result.likelihood(angles, "cos_theta", "phi")
    logs = np.log(signal_angles(events["cos_theta"], events["phi"]))
    assert cost(0.65, 0.05, 0.1) == pytest.approx(-result["Q"] @ logs)
    minuit = Minuit(cost, 1 / 3, 0, 0).migrad()
    found, exact = cost.estimate(minuit), cost.estimate(minuit, method="sandwich")
    assert found.method == "influence"
    assert all(found.errors[name] > 1.1 * exact.errors[name] for name in found.errors)
    with pytest.raises(InputError, match="replicas need"):
        cost.estimate(minuit, method="replicas")


def test_negative_weights_gain_nothing_from_a_density_below_zero(run):
    def sunk(sq, depth):
        return np.where(sq < 0, 1 - depth, 1.0)

    cost = qfactor_cli.load(run.config).likelihood(sunk, "sQ", weight="sQ", select="w > 0")
    assert cost(2) > cost(0)


def test_what_is_not_a_finished_fit_is_refused(run):
    result = qfactor_cli.load(run.config)
    cost, other = (result.likelihood(normal, "phi", weight=w) for w in ("Q", "sQ"))
    for minuit in (Minuit(cost, 0, 2), Minuit(other, 0, 2).migrad(), cost):
        with pytest.raises(InputError, match="Call migrad"):
            cost.estimate(minuit)
    with pytest.raises(QFactorError, match="not converged"):
        cost.estimate(Minuit(cost, 3, 0.5).migrad(ncall=3, iterate=1, use_simplex=False))
    with pytest.raises(InputError, match="then its parameters"):
        result.likelihood(lambda phi: phi, "phi")
    with pytest.raises(InputError, match="List the variables after the density"):
        result.likelihood("phi", normal)
    with pytest.raises(InputError, match="one number for each event"):
        result.likelihood(lambda phi, a: a, "phi")(1)
    with pytest.raises(InputError, match="nothing to fit"):
        result.likelihood(normal, "phi", select="phi > 10")
