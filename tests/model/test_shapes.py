import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import voigt_profile

from qfactor_cli.model.factors import Bernstein, BuiltIn
from qfactor_cli.model.parameters import constant
from qfactor_cli.model.shapes import SHAPES

LOW, HIGH = 1.0, 3.0


def crystal_ball(z, alpha, n):
    """The textbook form, which unlike scipy's also takes n ≤ 1."""
    tail = (
        np.exp(-(alpha**2) / 2) * (alpha / n * np.maximum(n / alpha - alpha - z, n / alpha)) ** -n
    )
    return np.where(z > -alpha, np.exp(-(z**2) / 2), tail)


def argus(x, cutoff, curvature, power):
    u = np.maximum(1 - (x / cutoff) ** 2, 0)
    return x * u**power * np.exp(-(curvature**2) * u / 2)


FORMULAS = {
    "gaussian": lambda x, mean, sigma: stats.norm.pdf(x, mean, sigma),
    "voigtian": lambda x, mean, width, sigma: voigt_profile(x - mean, sigma, width / 2),
    "breit_wigner": lambda x, mean, width: stats.cauchy.pdf(x, mean, width / 2),
    "relativistic_breit_wigner": lambda x, mean, width: stats.rel_breitwigner.pdf(
        x, mean / width, scale=width
    ),
    "crystal_ball": lambda x, mean, sigma, alpha, n: crystal_ball((x - mean) / sigma, alpha, n),
    "double_crystal_ball": lambda x, mean, sigma, alpha_low, n_low, alpha_high, n_high: np.where(
        x < mean,
        crystal_ball((x - mean) / sigma, alpha_low, n_low),
        crystal_ball((mean - x) / sigma, alpha_high, n_high),
    ),
    "exponential": lambda x, slope: np.exp(slope * (x - 2)),
    "argus": argus,
}


def draw(name, rng, narrowest):
    width = 10 ** rng.uniform(np.log10(narrowest), 0.3)
    choices = {
        # Inside the range, or just outside it.
        "mean": rng.uniform(LOW - min(3 * width, 0.5), HIGH + 3 * width),
        "sigma": width,
        "width": width * 10 ** rng.uniform(-1.5, 1.5 if name == "voigtian" else 0.3),
        "alpha": rng.uniform(0.3, 4),
        "n": 10 ** rng.uniform(-0.2, 1.7),
        "slope": rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 2.2),
        "cutoff": rng.uniform(1.5, 3.5),
        "curvature": rng.uniform(0.1, 8),
        "power": rng.uniform(0.4, 2),
    }
    values = {key: choices[key.split("_")[0]] for key in SHAPES[name].parameters}
    return values | ({"alpha_high": rng.uniform(0.3, 4)} if "alpha_high" in values else {})


def ours(name, values, points):
    points = np.atleast_2d(points)
    settings = {key: constant(values[key]) for key in SHAPES[name].parameters}
    spans, kind = [[(LOW, HIGH)]] * len(points), list(SHAPES).index(name)
    factor = BuiltIn(key="", axes=[0], spans=spans, settings=settings, kind=kind)
    return factor.pdf(points[:, None], values, list(settings))[:, 0]


def places(values, rng):
    centre = values.get("mean", values.get("cutoff", 2))
    near = centre + values.get("sigma", values.get("width", 0.3)) * rng.normal(0, 2, 40)
    return np.concatenate([np.clip(near, LOW, HIGH), rng.uniform(LOW, HIGH, 13)])


def area(function, centre):
    """Brute force: many panels, which close in on the centre."""
    steps = np.geomspace(1e-12, 4, 6000)
    edges = np.concatenate([np.linspace(LOW, HIGH, 4000), centre - steps, centre + steps])
    edges = np.unique(np.clip(edges, LOW, HIGH))
    nodes, weights = np.polynomial.legendre.leggauss(5)
    half = np.diff(edges)[:, None] / 2
    return np.sum(function(edges[:-1, None] + half * (nodes + 1)) * weights * half)


def test_every_shape_has_an_independent_formula():
    assert set(SHAPES) == {*FORMULAS, "gaussian2d"}


def test_the_formulas_follow_scipy_conventions():
    x = np.linspace(1, 2.9, 20)
    for ratio in (
        crystal_ball(4 * (x - 2), 1.2, 3) / stats.crystalball.pdf(4 * (x - 2), 1.2, 3),
        argus(x, 3, 2, 0.5) / stats.argus.pdf(x, 2, scale=3),
    ):
        np.testing.assert_allclose(ratio, ratio[0])


@pytest.mark.parametrize("name", FORMULAS)
def test_shapes_are_normalised_however_narrow(name):
    rng = np.random.default_rng(0)
    for _ in range(60):
        values = draw(name, rng, narrowest=1e-7)
        x = places(values, rng)
        centre = values.get("mean", values.get("cutoff", 2))
        expected = FORMULAS[name](x, **values) / area(lambda x: FORMULAS[name](x, **values), centre)  # noqa: B023
        found = ours(name, values, x)[0]
        np.testing.assert_allclose(found, expected, rtol=2e-7, atol=1e-13 * expected.max())


def check_derivatives(name, values, points):
    density, *derivatives = ours(name, values, points)
    width = values.get("sigma", values.get("width", values.get("sigma_x", 0.1)))
    for key, found in zip(SHAPES[name].parameters, derivatives, strict=True):
        step = 1e-6 * (width if key in ("mean", "mean_x") else max(abs(values[key]), width))
        above, below = (
            ours(name, values | {key: values[key] + s}, points)[0] for s in (step, -step)
        )
        expected = (above - below) / (2 * step)
        np.testing.assert_allclose(
            found, expected, rtol=1e-4, atol=2e-11 * density.max() / step, err_msg=key
        )


@pytest.mark.parametrize("name", FORMULAS)
def test_derivatives_match_finite_differences(name):
    rng = np.random.default_rng(1)
    for _ in range(40):
        values = draw(name, rng, narrowest=1e-3)
        check_derivatives(name, values, places(values, rng))


@pytest.mark.parametrize("rho", [0, 0.3, -0.6, 0.9, -0.99])
@pytest.mark.parametrize(("mean_y", "sigma_x"), [(2, 1e-4), (2.9, 0.2), (0.9, 0.7)])
@pytest.mark.kernels
def test_gaussian2d(rho, mean_y, sigma_x):
    values = {"mean_x": 1.8, "mean_y": mean_y, "sigma_x": sigma_x, "sigma_y": 0.3, "rho": rho}
    cross = rho * sigma_x * 0.3
    normal = stats.multivariate_normal([1.8, mean_y], [[sigma_x**2, cross], [cross, 0.09]])
    points = np.clip(normal.rvs(50, random_state=0), LOW, HIGH)

    def share_in_x(y):
        x = stats.norm(1.8 + cross / 0.09 * (y - mean_y), sigma_x * np.sqrt(1 - rho**2))
        return stats.norm.pdf(y, mean_y, 0.3) * (x.cdf(HIGH) - x.cdf(LOW))

    inside = integrate.fixed_quad(share_in_x, LOW, HIGH, n=1000)[0]
    found = ours("gaussian2d", values, points.T)[0]
    np.testing.assert_allclose(found, normal.pdf(points) / inside, rtol=1e-6, atol=1e-100)
    check_derivatives("gaussian2d", values, points.T)


@pytest.mark.parametrize("degree", [0, 1, 2, 7, 20])
def test_polynomial_terms_are_beta_densities(degree):
    x = np.linspace(LOW, HIGH, 21)
    terms = (
        Bernstein(key="", axes=[0], spans=[[(LOW, HIGH)]], degree=degree, number=k)
        for k in range(degree + 1)
    )
    found = [term.pdf(x[None, None], {})[0, 0] for term in terms]
    expected = [
        stats.beta.pdf(x, k + 1, degree - k + 1, LOW, HIGH - LOW) for k in range(degree + 1)
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.kernels
@pytest.mark.parametrize("name", FORMULAS)
def test_many_sets_of_values_give_what_each_gives_alone(name):
    """Their integrals are interpolated, unless that would lose digits."""
    rng = np.random.default_rng(5)
    for key in SHAPES[name].parameters:
        for spread in (0.1, 1.5):
            values = draw(name, rng, 0.02)
            x, many = places(values, rng), values[key] * np.exp(spread * rng.random(300))
            settings = {own: constant(value) for own, value in values.items()}
            kind, spans = list(SHAPES).index(name), [[(LOW, HIGH)]]
            factor = BuiltIn(key="", axes=[0], spans=spans, settings=settings, kind=kind)
            together = factor.pdf(x[None, None], values | {key: many}, list(settings))
            for i in (0, 150, 299):
                # Two sets are too few to interpolate.
                pair = values | {key: many[[i, i]]}
                alone = factor.pdf(x[None, None], pair, list(settings))[:, 0]
                np.testing.assert_allclose(together[:, i], alone, 1e-8, 1e-8 * np.abs(alone).max())


@pytest.mark.kernels
@pytest.mark.parametrize("name", ["gaussian", "crystal_ball", "double_crystal_ball"])
def test_closed_forms_against_scipy(name):
    """Several sets of values are integrated by formula. These include tails with n near 1."""
    rng, spans = np.random.default_rng(6), [(0, 0.4), (0.45, 1)]
    keys, kind = list(SHAPES[name].parameters), list(SHAPES).index(name)
    for _ in range(60):
        values = {"mean": rng.uniform(0.01, 0.39), "sigma": 10 ** rng.uniform(-1.5, 0)}
        for key in keys[2:]:
            powers = [1.0, 1 + 1e-3 * rng.normal(), rng.uniform(0.3, 50)]
            values[key] = rng.uniform(0.2, 10) if "alpha" in key else rng.choice(powers)
        settings = {key: constant(value) for key, value in values.items()}
        factor = BuiltIn(key="", axes=[0], spans=[spans], settings=settings, kind=kind)
        # The first set has these values, and each later pair moves one of them down and up.
        steps = np.vstack([np.zeros(len(keys)), np.kron(np.eye(len(keys)), [[-1e-6], [1e-6]])])
        sets = {key: values[key] + steps[:, k] for k, key in enumerate(keys)}
        found = factor.pdf(np.full((1, 1, 1), values["mean"]), sets, keys)[:, :, 0]

        def shape(x, values=values):
            return float(FORMULAS[name](np.array(x), **values))

        total = sum(integrate.quad(shape, *span, epsrel=1e-11, limit=200)[0] for span in spans)
        assert found[0, 0] == pytest.approx(shape(values["mean"]) / total, rel=2e-7)
        differences = (found[0, 2::2] - found[0, 1::2]) / 2e-6
        np.testing.assert_allclose(found[1:, 0], differences, 1e-6, 1e-7 * found[0, 0])


@pytest.mark.kernels
@pytest.mark.parametrize("name", [*FORMULAS])
def test_events_with_their_own_parameters_get_what_each_gets_alone(name):
    """Two parameters differ. They go by formula or by interpolation, and one set by quadrature."""
    rng, size = np.random.default_rng(7), 5003
    values, keys = draw(name, rng, 0.02), list(SHAPES[name].parameters)
    many = {key: values[key] * np.exp(0.02 * rng.random(size)) for key in keys[:2]}
    # A formula would lose digits for a peak far outside the range, or for a flat exponential.
    if name in ("gaussian", "exponential"):
        many[keys[0]][1] = HIGH + 5 * values["sigma"] if name == "gaussian" else 1e-9
    settings = {key: constant(value) for key, value in values.items()}
    spans = [[(LOW, 1.2), (1.25, HIGH)]]
    factor = BuiltIn(key="", axes=[0], spans=spans, settings=settings, kind=[*SHAPES].index(name))
    x = rng.choice(places(values, rng), size)[None, :, None]
    x[0, 1] = HIGH
    together = factor.pdf(x, values | many, keys)
    for i in (0, 1, 2, *rng.integers(size, size=20), size - 1):
        alone = factor.pdf(x[:, i, None], values | {key: many[key][i] for key in many}, keys)[:, 0]
        np.testing.assert_allclose(together[:, i], alone, 1e-6, 1e-7 * np.abs(alone).max())
