"""A toy with known truth for each family of models.

Each has one coordinate, `t`, along which the purity rises from 0 to 70%, so that the solver also
meets neighbourhoods without any signal.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import voigt_profile

from qfactor_cli.arrays import Floats
from qfactor_cli.config.load import load_config
from qfactor_cli.io.dataset import from_arrays
from qfactor_cli.prepare.prepare import prepare
from qfactor_cli.prepare.prepared import Prepared

LOW, HIGH = 1.0, 3.0
Draw = Callable[[np.random.Generator, int], Floats]


class Family(NamedTuple):
    signal: Any
    background: Any
    draw_signal: Draw
    draw_background: Draw
    accidentals: bool = False


def free(start: float, low: float, high: float) -> dict[str, float]:
    return {"start": start, "min": low, "max": high}


def sampled(density: Callable[[Floats], Floats]) -> Draw:
    x = np.linspace(LOW, HIGH, 20_001)
    shares = np.cumsum(density(x))
    return lambda rng, size: np.interp(rng.uniform(shares[0], shares[-1], size), shares, x)[None]


def pair(first: Draw, second: Draw) -> Draw:
    return lambda rng, size: np.vstack([first(rng, size), second(rng, size)])


def mixed(first: Draw, second: Draw) -> Draw:
    return lambda rng, size: np.where(rng.random(size) < 0.5, first(rng, size), second(rng, size))


def polynomial(degree: int) -> dict[str, Any]:
    return {"shape": "polynomial", "degree": degree}


def product(*factors: Any) -> dict[str, Any]:
    return {"shape": "product", "factors": list(factors)}


def _two_tails(x: Floats) -> Floats:
    low = stats.crystalball.pdf((x - 2) / 0.08, 1.2, 3) / stats.crystalball.pdf(0, 1.2, 3)
    high = stats.crystalball.pdf((2 - x) / 0.08, 1.6, 4) / stats.crystalball.pdf(0, 1.6, 4)
    return np.where(x < 2, low, high)


def _voigtian(x: Floats) -> Floats:
    return voigt_profile(x - 2, 0.05, 0.04)


def _tilted(rng: np.random.Generator, size: int) -> Floats:
    return rng.multivariate_normal([2, 2], [[0.01, 0.006], [0.006, 0.0144]], size).T


PEAK, LINE, FALLING = sampled(stats.norm(2, 0.08).pdf), sampled(np.abs), sampled(stats.expon.pdf)
GAUSSIAN = {"shape": "gaussian", "mean": 2, "sigma": 0.08}
VOIGTIAN = {"shape": "voigtian", "mean": 2, "width": 0.08, "sigma": 0.05}
SIGMA, MEAN = {"sigma": free(0.06, 0.03, 0.2)}, {"mean": free(2.02, 1.9, 2.1)}
EXPONENTIAL = {"shape": "exponential", "slope": free(-0.5, -5, 3)}
TAILS = {"alpha_low": free(1.5, 0.5, 3), "n_low": 3, "alpha_high": 1.6, "n_high": free(5, 2, 20)}

FAMILIES = {
    "fixed Gaussian, cubic": Family(GAUSSIAN, polynomial(3), PEAK, FALLING),
    "Voigtian with free σ, quadratic": Family(
        VOIGTIAN | {"sigma": free(0.05, 0.01, 0.2)}, polynomial(2), sampled(_voigtian), LINE
    ),
    "Gaussian with free mean and σ, free exponential": Family(
        GAUSSIAN | MEAN | SIGMA, EXPONENTIAL, PEAK, FALLING
    ),
    "Breit-Wigner with free width": Family(
        {"shape": "breit_wigner", "mean": 2, "width": free(0.12, 0.04, 0.3)},
        polynomial(1),
        sampled(stats.cauchy(2, 0.05).pdf),
        LINE,
    ),
    "relativistic Breit-Wigner with free mean and width": Family(
        {"shape": "relativistic_breit_wigner", "width": free(0.12, 0.06, 0.3)} | MEAN,
        polynomial(1),
        sampled(stats.rel_breitwigner(2 / 0.15, scale=0.15).pdf),
        LINE,
    ),
    "Crystal Ball with free σ and α": Family(
        {"shape": "crystal_ball", "mean": 2, "alpha": free(1.5, 0.7, 3), "n": 3} | SIGMA,
        polynomial(1),
        sampled(stats.crystalball(1.2, 3, 2, 0.08).pdf),
        LINE,
    ),
    "double Crystal Ball with free σ, α and n": Family(
        {"shape": "double_crystal_ball", "mean": 2} | SIGMA | TAILS,
        polynomial(1),
        sampled(_two_tails),
        LINE,
    ),
    "Gaussian, ARGUS with free curvature": Family(
        GAUSSIAN,
        {"shape": "argus", "cutoff": 3, "curvature": free(1, 0, 5), "power": 0.5},
        PEAK,
        sampled(stats.argus(2, scale=3).pdf),
    ),
    "Gaussian, ARGUS with free cutoff": Family(
        GAUSSIAN,
        {"shape": "argus", "cutoff": free(2.25, 2.05, 2.5), "curvature": 2, "power": 0.5},
        PEAK,
        sampled(stats.argus(2, scale=2.2).pdf),
    ),
    "two Gaussians, one with free σ": Family(
        [GAUSSIAN | SIGMA, GAUSSIAN | {"mean": 2.5}],
        polynomial(1),
        mixed(PEAK, sampled(stats.norm(2.5, 0.08).pdf)),
        LINE,
    ),
    "template, free exponential": Family(
        {"shape": "template", "files": "simulated.csv"}, EXPONENTIAL, sampled(_two_tails), FALLING
    ),
    "Python function, free exponential": Family(
        {"shape": "python", "function": "shape.py:peak", "mean": 2},
        EXPONENTIAL,
        sampled(stats.laplace(2, 0.07).pdf),
        FALLING,
    ),
    "two masses, free σ, background peaking in one": Family(
        product(GAUSSIAN | SIGMA, GAUSSIAN),
        [product(polynomial(1), polynomial(1)), product(polynomial(1), GAUSSIAN)],
        pair(PEAK, PEAK),
        mixed(pair(LINE, LINE), pair(LINE, PEAK)),
    ),
    "two masses, 2-D Gaussian with free σ and ρ": Family(
        {"shape": "gaussian2d", "mean_x": 2, "mean_y": 2, "sigma_y": 0.12}
        | {"sigma_x": free(0.1, 0.05, 0.2), "rho": free(0, -0.8, 0.8)},
        product(polynomial(1), polynomial(0)),
        _tilted,
        pair(LINE, sampled(np.ones_like)),
    ),
    "accidentals, fixed Voigtian": Family(VOIGTIAN, polynomial(1), sampled(_voigtian), LINE, True),
    "accidentals, Gaussian with free σ": Family(GAUSSIAN | SIGMA, polynomial(1), PEAK, LINE, True),
}


def generate(family: Family, size: int, seed: int) -> dict[str, Floats]:
    """With accidentals, a fifth as many again join the prompt events, and four times those come
    from the sidebands at weight −0.25. Half of them peak."""
    rng = np.random.default_rng(seed)
    t = rng.random(size)
    is_signal = rng.random(size) < np.clip(1.2 * (t - 0.1), 0, 0.7)
    masses = np.where(is_signal, family.draw_signal(rng, size), family.draw_background(rng, size))
    weight = np.ones(size)
    if family.accidentals:
        extra = np.repeat([1.0, -0.25], [size // 5, 4 * (size // 5)])
        random = mixed(family.draw_signal, family.draw_background)(rng, extra.size)
        masses, weight = np.hstack([masses, random]), np.concatenate([weight, extra])
        t, is_signal = np.append(t, rng.random(extra.size)), np.pad(is_signal, (0, extra.size))
    return dict(zip("xy", masses, strict=False)) | {"t": t, "w": weight, "is_signal": is_signal}


def prepared(
    family: Family, events: dict[str, Floats], folder: Path, *, n_c: int = 200, **fit: Any
) -> Prepared:
    """`folder` gets the files that a template or Python shape reads."""
    signal = family.signal
    if isinstance(signal, dict) and "files" in signal:
        signal = signal | {"files": folder / signal["files"]}
        simulated = family.draw_signal(np.random.default_rng(1), 50_000)[0]
        np.savetxt(signal["files"], simulated, header="x", comments="")
    if isinstance(signal, dict) and "function" in signal:
        signal = signal | {"function": folder / signal["function"]}
        (folder / "shape.py").write_text(
            "import numpy as np\ndef peak(x, mean):\n    return np.exp(-abs(x - mean) / 0.07)\n"
        )
    config = {
        "input": {"weight": "w"} if family.accidentals else {},
        "reference": [{"column": name, "range": [LOW, HIGH]} for name in "xy" if name in events],
        "neighbours": {"n_c": n_c, "coordinates": "t"},
        "signal": signal,
        "background": family.background,
        "fit": fit,
    }
    return prepare(load_config(config), from_arrays(events))
