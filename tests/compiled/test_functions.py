import numpy as np
import pytest
from scipy.special import wofz
from scipy.stats import norm, poisson

from qfactor_cli.compiled.functions import exp, exp_of, faddeeva, log, normal_tail
from qfactor_cli.compiled.jit import kernel
from qfactor_cli.compiled.vectors import LANES, load, store
from qfactor_cli.local_fit.bootstrap import replica_count, stream_of
from qfactor_cli.model.grid import find_intervals


@kernel
def evaluate(x, y, out):
    for j in range(0, x.size, LANES):
        a, b = load(x, j), load(y, j)
        values = (exp(a), log(b), normal_tail(a), *faddeeva(a, b))
        for k in range(5):
            store(out[k], j, values[k])


def test_vector_functions_match_scipy():
    rng = np.random.default_rng(0)
    x = rng.choice([-1, 1], 80_000) * 10 ** rng.uniform(-6, 2.5, 80_000)
    y = 10 ** rng.uniform(-8, 8, 80_000)
    evaluate(x, y, out := np.empty((5, x.size)))
    exps, logs, tails, real, imaginary = out
    np.testing.assert_allclose(exps, np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(logs, np.log(y), rtol=1e-15)
    np.testing.assert_allclose(tails, norm.sf(abs(x)), rtol=1e-11, atol=1e-140)
    np.testing.assert_allclose(real + 1j * imaginary, wofz(x + 1j * y), rtol=1e-12)


def test_replica_counts_are_independent_poisson_draws():
    def counts(seed, replica):
        streams = stream_of(np.array([seed], "u8"), np.arange(200_000, dtype="u8"))
        return replica_count(streams, np.array([replica], "u8"))

    first = counts(0, 0)
    np.testing.assert_allclose(
        np.bincount(first)[:6] / first.size, poisson(1).pmf(range(6)), atol=4e-3
    )
    others = [counts(0, 1), counts(1, 0), np.roll(first, 1)]
    assert np.abs(np.corrcoef([first, *others])[0, 1:]).max() < 0.01


@pytest.mark.kernels
@pytest.mark.parametrize("size", [3, 512, 1001])
def test_exp_and_bins_of_a_row_match_numpy(size):
    x = np.random.default_rng(size).uniform(-100, 100, 2 * size)[::2]
    np.testing.assert_allclose(exp_of(x), np.exp(x), rtol=1e-15)
    edges = np.sort(x[: size // 2 + 1])
    expected = np.searchsorted(edges[1:-1], x, "right")
    np.testing.assert_array_equal(find_intervals(edges, x), expected)
