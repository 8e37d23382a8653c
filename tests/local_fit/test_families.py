"""A quick form of `benchmarks.solver`."""

import numpy as np
import pytest

from benchmarks.families import FAMILIES, generate, prepared
from benchmarks.solver import compare_engines
from qfactor_cli.local_fit import results
from qfactor_cli.run.fitter import fit_in_memory


def case(name):
    """Several components or references take the kernels through most of their indices."""
    family = FAMILIES[name]
    is_rich = isinstance(family.signal, list) or family.signal["shape"] in ("product", "gaussian2d")
    return pytest.param(name, marks=[pytest.mark.kernels] * is_rich)


@pytest.mark.parametrize("name", [case(name) for name in FAMILIES])
def test_family(name, tmp_path):
    family = FAMILIES[name]
    events = generate(family, 12_000, seed=0)
    found, summary = fit_in_memory(prepared(family, events, tmp_path))
    assert summary.status_counts["3"] < 0.001 * summary.fitted
    assert np.mean(found["fit_chi2"] / found["fit_ndf"]) == pytest.approx(1, abs=0.15)
    # Fitting the shape and the background widens the yield's spread to about 3%.
    truth = events["is_signal"].sum()
    assert found["Q"] @ events["w"] == pytest.approx(truth, rel=0.07)

    fast, minuit = compare_engines(family, events, tmp_path, fits=30)
    assert (fast[:, results.STATUS] <= np.maximum(minuit[:, results.STATUS], 1)).all()
    excess = (fast - minuit)[:, results.NLL]
    assert (excess[minuit[:, results.STATUS] < 2] < 0.01).all()
    same = abs(excess) < 1e-4
    assert same.mean() > 0.8
    np.testing.assert_allclose(fast[same, results.Q], minuit[same, results.Q], atol=1e-3)
    for column in (results.SIGMA_Q, results.SQ, results.CHI2):
        agree = np.isclose(fast[same, column], minuit[same, column], rtol=0.03, atol=1e-3)
        assert agree.mean() > 0.9
