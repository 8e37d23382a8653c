import numpy as np
from scipy.special import wofz
from scipy.stats import norm, poisson

from qfactor_cli.compiled.functions import exp, faddeeva, log, normal_tail
from qfactor_cli.compiled.jit import kernel
from qfactor_cli.compiled.vectors import LANES, load, store
from qfactor_cli.local_fit.bootstrap import replica_count, stream_of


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
