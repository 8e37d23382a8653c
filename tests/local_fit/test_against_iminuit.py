"""The compiled fit against iminuit, on a model written here with scipy."""

import numpy as np
import pytest
from iminuit import Minuit
from scipy import integrate
from scipy.special import voigt_profile

from qfactor_cli import toy
from qfactor_cli.run.fitter import fit_in_memory
from tests.local_fit.support import neighbourhoods, neighbours, prepared, results
from tests.support import FLOATING_VOIGTIAN

EVENTS = toy.generate(seed=1)
MASS = EVENTS["m3pi"]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(200)


def terms(mass, sigma=0.005):
    area = 0.1 * WEIGHTS @ voigt_profile(0.78 + 0.1 * NODES - 0.78256, sigma, 0.00422)
    peak = voigt_profile(mass - 0.78256, sigma, 0.00422) / area
    return np.array([peak, (0.88 - mass) * 50, (mass - 0.68) * 50])


def share(p, mass):
    parts = np.asarray(p[:3]) * terms(mass, *p[3:])
    return parts[0] / parts.sum()


def reference_fit(masses, own, weights=1.0, *, floating=False):
    """Returns the estimates, the NLL, Q and its error."""

    def nll(p):
        return p[:3].sum() - np.sum(weights * np.log(p[:3] @ terms(masses, *p[3:])))

    minuit = Minuit(nll, [30.0, 30.0, 30.0] + [0.005] * floating)
    minuit.errordef, minuit.tol, minuit.strategy = 0.5, 1e-5, 2
    minuit.limits = [(0, 1000)] * 3 + [(0.001, 0.02)] * floating
    best = np.array(minuit.migrad().values)
    # Minuit's transformation would shrink the error of a yield at its limit to nothing.
    free = Minuit(nll, best)
    free.errordef, free.strategy, free.errors = 0.5, 2, [1.0] * 3 + [1e-4] * floating
    covariance = np.array(free.hesse().covariance)
    steps = np.diag([1e-4] * 3 + [1e-8] * floating)
    gradient = np.array(
        [(share(best + h, own) - share(best - h, own)) / h.sum() / 2 for h in steps]
    )
    if not np.isscalar(weights):
        scores = terms(masses) / (best @ terms(masses))
        covariance = covariance @ (scores * weights**2 @ scores.T) @ covariance
    return best, minuit.fval, share(best, own), np.sqrt(gradient @ covariance @ gradient)


@pytest.mark.parametrize("include_self", [True, False])
@pytest.mark.kernels
def test_fixed_shapes_fits_at_a_limit_included(include_self):
    ready = prepared(EVENTS, neighbours=neighbours(100, include_self=include_self))
    found, _ = fit_in_memory(ready)
    at_limit = np.flatnonzero(found["fit_status"] == 1)[:40]
    assert len(at_limit) == 40
    entries = [*range(80), *at_limit]
    for entry, near in zip(entries, neighbourhoods(ready, entries), strict=True):
        assert (entry in near) == include_self
        yields, nll, q, error = reference_fit(MASS[near], MASS[entry])
        row = found[entry]
        assert row["Q"] == pytest.approx(q, abs=1e-4)
        assert row["sigma_Q"] == pytest.approx(error, rel=0.01)
        assert row["fit_nll"] == pytest.approx(nll, abs=1e-4)
        assert row["fit_n_signal"] == pytest.approx(yields[0], abs=0.01)
        assert row["fit_n_background"] == pytest.approx(yields[1:].sum(), abs=0.01)
        assert row["fit_status"] == (yields.min() < 1e-3)


def test_the_error_includes_a_floating_width():
    ready = prepared(EVENTS, signal=FLOATING_VOIGTIAN, neighbours=neighbours(200))
    found, _ = fit_in_memory(ready)
    entries = np.flatnonzero(found["fit_status"] == 0)[:40]
    for entry, near in zip(entries, neighbourhoods(ready, entries), strict=True):
        best, _, q, error = reference_fit(MASS[near], MASS[entry], floating=True)
        assert found["Q"][entry] == pytest.approx(q, abs=1e-3)
        assert found["sigma_Q"][entry] == pytest.approx(error, rel=0.01)
        assert found["fit_signal_sigma"][entry] == pytest.approx(best[3], rel=0.01)


def test_weights_give_sandwich_errors():
    weights = np.random.default_rng(0).choice([1, 1, 2, -0.25], MASS.size)
    ready = prepared(EVENTS | {"w": weights}, input={"weight": "w"})
    found, _ = fit_in_memory(ready)
    np.testing.assert_array_equal(found["Q_weighted"], found["Q"] * weights)
    for entry, near in enumerate(neighbourhoods(ready, range(50))):
        _, _, q, error = reference_fit(MASS[near], MASS[entry], weights[near])
        assert found["Q"][entry] == pytest.approx(q, abs=1e-4)
        assert found["sigma_Q"][entry] == pytest.approx(error, rel=0.01)


def test_sq_follows_its_formula():
    ready = prepared(EVENTS)
    found, _ = fit_in_memory(ready)
    for entry, near in enumerate(neighbourhoods(ready, range(10))):
        padded = reference_fit(MASS[near], MASS[entry])[0] + 1
        matrix, _ = integrate.quad_vec(
            lambda x, padded=padded: np.outer(terms(x), terms(x)) / (padded @ terms(x)),
            0.68,
            0.88,
            epsrel=1e-7,
        )
        own = terms(MASS[entry])
        expected = np.linalg.solve(matrix, own)[0] / (padded @ own)
        assert found["sQ"][entry] == pytest.approx(expected, abs=1e-4)


def test_the_toy_gives_the_true_q_within_its_errors():
    samples = [toy.generate(seed=seed) for seed in range(10)]
    found = np.concatenate([results(events) for events in samples])
    misses = found["Q"] - np.concatenate([events["true_Q"] for events in samples])
    assert np.sqrt(np.mean(misses**2)) == pytest.approx(0.043, abs=0.002)
    assert np.mean(abs(misses) < found["sigma_Q"]) == pytest.approx(0.67, abs=0.02)
    assert np.mean(found["fit_chi2"] / found["fit_ndf"]) == pytest.approx(1, abs=0.05)
    # Three free yields, and at least 5 of the 100 events expected in each bin.
    assert 10 <= found["fit_ndf"].min() <= found["fit_ndf"].max() <= 17
    assert set(found["fit_status"]) == {0, 1}


def test_the_toy_has_the_papers_angles_and_a_true_q():
    events = toy.generate(200_000, 100_000, seed=3)
    signal = events["is_signal"] == 1
    assert signal.sum() == 200_000
    cos, phi = events["cos_theta"][signal], events["phi"][signal]
    sin = np.sqrt(1 - cos**2)
    moments = [
        2.5 * cos**2 - 0.5,
        -1.25 * sin**2 * np.cos(2 * phi),
        -2.5 / 2**0.5 * sin * cos * np.cos(phi),
    ]
    np.testing.assert_allclose(np.mean(moments, axis=1), [0.65, 0.05, 0.10], atol=0.005)
    tenth = (events["true_Q"] * 10).astype(int)
    shares, expected = (
        np.bincount(tenth, x) / np.bincount(tenth) for x in (signal, events["true_Q"])
    )
    np.testing.assert_allclose(shares, expected, atol=0.012)
