"""The shapes that have parameters. To add one, write its two functions and list it in SHAPES.

`density(p, x)` returns the shape, which need not be normalised, then the derivative of its
*logarithm* by each parameter. `p` begins with the parameters, and holds the reference range at LOW
and HIGH. `x` is a vector (see `compiled.vectors`).

`landmarks(p)` tells the integration where to look: the centre, the width of the narrowest feature
there, and two places where the shape is not smooth (NONE if there are none).
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from qfactor_cli.compiled.functions import exp, faddeeva, log, normal_tail
from qfactor_cli.compiled.jit import inlined
from qfactor_cli.compiled.vectors import Vector, maximum, minimum, where

MAX_PARAMETERS = 6
LOW, HIGH, LOW_Y, HIGH_Y = range(MAX_PARAMETERS, MAX_PARAMETERS + 4)
NONE = math.inf

Values: TypeAlias = tuple[float, ...]
Density: TypeAlias = tuple[Vector, ...]
Landmarks: TypeAlias = tuple[float, float, float, float]


class Domain(NamedTuple):
    """The open interval in which a parameter makes sense."""

    low: float
    high: float
    wording: str


REAL = Domain(-1e30, 1e30, "smaller than 1e30 in size")
POSITIVE = Domain(1e-30, 1e30, "above 0")
NOT_NEGATIVE = Domain(-1e-300, 1e30, "0 or more")
FRACTION = Domain(-1e-300, 1 + 1e-12, "between 0 and 1")
CORRELATION = Domain(-0.9951, 0.9951, "between -0.995 and 0.995")
CURVATURE = Domain(-1e-300, 1e30, "0 or more (it is χ, as in scipy; RooFit's c is −χ²/2)")


@dataclass(frozen=True)
class Shape:
    """A built-in shape: its parameters, its density, and what integration must know of it."""

    parameters: Mapping[str, Domain]
    density: Callable[..., Density]
    landmarks: Callable[[Values], Landmarks]
    peaks: tuple[tuple[str, ...], ...] = ()
    """For each reference, the parameter that places the peak, then those that add to its width."""
    marginal: Callable[[Values, Vector], Density] | None = None
    """For a shape of two references, `density(p, x, y)` integrated over the range of y."""
    positive_reference: bool = False
    endpoint: str | None = None
    """The parameter above which the shape is zero."""


@inlined
def gaussian(p: Values, x: Vector) -> Density:
    mean, sigma = p[:2]
    z = (x - mean) * (1 / sigma)
    return exp(-0.5 * z * z), z * (1 / sigma), z * z * (1 / sigma)


@inlined
def _smooth_peak(p: Values) -> Landmarks:
    """Tell the integration the centre p[0] and the width p[1] of a peak that has no kinks."""
    return p[0], p[1], NONE, NONE


@inlined
def voigtian(p: Values, x: Vector) -> Density:
    """Return Re w(z) and its logarithmic derivatives; z = (x − mean + i width / 2) / (σ √2)."""
    mean, width, sigma = p[:3]
    unit = 1 / (sigma * math.sqrt(2))
    z_re, z_im = (x - mean) * unit, 0.5 * width * unit
    w_re, w_im = faddeeva(z_re, z_im)
    w_re = maximum(w_re, 1e-100)
    # w′ = 2i / √π − 2 z w, here over Re w.
    inverse = 1.0 / w_re
    prime_re = 2.0 * (z_im * w_im - z_re * w_re) * inverse
    prime_im = 2.0 * (1 / math.sqrt(math.pi) - z_re * w_im - z_im * w_re) * inverse
    by_sigma = (z_im * prime_im - z_re * prime_re) * (1 / sigma)
    return w_re, -unit * prime_re, -0.5 * unit * prime_im, by_sigma


@inlined
def _voigtian_width_and_kinks(p: Values) -> Landmarks:
    return p[0], 0.5 * p[1] + p[2], NONE, NONE


@inlined
def breit_wigner(p: Values, x: Vector) -> Density:
    mean, width = p[:2]
    z = (x - mean) * (2 / width)
    value = 1.0 / (1.0 + z * z)
    return value, value * z * (4 / width), value * z * z * (2 / width)


@inlined
def relativistic_breit_wigner(p: Values, x: Vector) -> Density:
    """Return 1 / ((x² − mean²)² + mean² width²), rescaled, and its logarithmic derivatives."""
    mean, width = p[:2]
    z = (x - mean) * (x + mean) * (1 / (mean * width))
    value = 1.0 / (1.0 + z * z)
    return value, value * z * (4 / width + z * (2 / mean)), value * z * z * (2 / width)


@inlined
def _resonance_width_and_kinks(p: Values) -> Landmarks:
    return p[0], 0.5 * min(p[1], math.sqrt(abs(p[0]) * p[1]) + 1e-3 * p[1]), NONE, NONE


@inlined
def _power_tail(z: Vector, alpha: float, n: float) -> Density:
    """Return the logarithm of a unit Gaussian that turns into a power law of exponent n above z =
    alpha, and its derivatives by z, alpha and n."""
    core, excess = minimum(z, alpha), maximum(z - alpha, 0.0)
    base = 1.0 + excess * (alpha / n)
    log_base = log(base)
    inverse = 1.0 / base
    by_alpha = (alpha - excess) * inverse - alpha
    return -0.5 * core * core - n * log_base, -core * inverse, by_alpha, 1.0 - inverse - log_base


@inlined
def crystal_ball(p: Values, x: Vector) -> Density:
    mean, sigma, alpha, n = p[:4]
    z = (mean - x) * (1 / sigma)
    logarithm, by_z, by_alpha, by_n = _power_tail(z, alpha, n)
    return exp(logarithm), by_z * (1 / sigma), by_z * z * (-1 / sigma), by_alpha, by_n


@inlined
def _crystal_ball_width_and_kinks(p: Values) -> Landmarks:
    return p[0], p[1], p[0] - p[2] * p[1], NONE


@inlined
def double_crystal_ball(p: Values, x: Vector) -> Density:
    mean, sigma, alpha_low, n_low, alpha_high, n_high = p[:6]
    z = (x - mean) * (1 / sigma)
    low = _power_tail(maximum(-z, 0.0), alpha_low, n_low)
    high = _power_tail(maximum(z, 0.0), alpha_high, n_high)
    by_mean = (low[1] - high[1]) * (1 / sigma)
    return exp(low[0] + high[0]), by_mean, by_mean * z, low[2], low[3], high[2], high[3]


@inlined
def _double_crystal_ball_width_and_kinks(p: Values) -> Landmarks:
    return p[0], p[1], p[0] - p[2] * p[1], p[0] + p[4] * p[1]


@inlined
def exponential(p: Values, x: Vector) -> Density:
    offset = x - (p[HIGH] if p[0] > 0 else p[LOW])
    return exp(p[0] * offset), offset


@inlined
def _exponential_width_and_kinks(p: Values) -> Landmarks:
    return p[HIGH] if p[0] > 0 else p[LOW], 2 / abs(p[0]), NONE, NONE


@inlined
def argus(p: Values, x: Vector) -> Density:
    """Return x u^power exp(−curvature² u / 2) and its logarithmic derivatives, where u = 1 − (x /
    cutoff)². It is 0 above the cutoff."""
    cutoff, curvature, power = p[:3]
    u = (cutoff - x) * (cutoff + x) * (1 / cutoff**2)
    inside = u > 0.0
    u = where(inside, u, 1.0)
    log_u = log(u)
    value = where(inside, x * exp(power * log_u - 0.5 * curvature**2 * u), 0.0)
    by_cutoff = (power / u - 0.5 * curvature**2) * (1.0 - u) * (2 / cutoff)
    return value, by_cutoff, -curvature * u, log_u


@inlined
def _argus_width_and_kinks(p: Values) -> Landmarks:
    # The derivative is infinite at the cutoff, so the integration must close in on it.
    return p[0], 1e-12 * p[0], NONE, NONE


@inlined
def gaussian2d(p: Values, x: Vector, y: Vector) -> Density:
    mean_x, mean_y, sigma_x, sigma_y, rho = p[:5]
    u, v = (x - mean_x) * (1 / sigma_x), (y - mean_y) * (1 / sigma_y)
    grad_u, grad_v = (u - rho * v) * (1 / (1 - rho**2)), (v - rho * u) * (1 / (1 - rho**2))
    by_x, by_y = grad_u * (1 / sigma_x), grad_v * (1 / sigma_y)
    return exp(-0.5 * (u * grad_u + v * grad_v)), by_x, by_y, u * by_x, v * by_y, grad_u * grad_v


@inlined
def _gaussian2d_marginal(p: Values, x: Vector) -> Density:
    """Return `gaussian2d` integrated over the range of y, and its logarithmic derivatives."""
    mean_x, mean_y, sigma_x, sigma_y, rho = p[:5]
    root = math.sqrt(1 - rho**2)
    u = (x - mean_x) * (1 / sigma_x)
    # At this x, y is a Gaussian; a and b are the ends of its range in standard deviations.
    a = ((p[LOW_Y] - mean_y) / sigma_y - rho * u) * (1 / root)
    b = ((p[HIGH_Y] - mean_y) / sigma_y - rho * u) * (1 / root)
    tail_a, tail_b = normal_tail(a), normal_tail(b)
    inside = maximum(where(a * b < 0.0, 1.0 - tail_a - tail_b, abs(tail_a - tail_b)), 1e-150)
    scale = (1 / math.sqrt(2 * math.pi)) / inside
    at_a, at_b = exp(-0.5 * a * a) * scale, exp(-0.5 * b * b) * scale
    # The mean and the mean square of y in those units give every derivative.
    first, second = at_a - at_b, 1.0 + a * at_a - b * at_b
    by_x = (u - first * (rho / root)) * (1 / sigma_x)
    return (
        exp(-0.5 * u * u) * inside * (math.sqrt(2 * math.pi) * sigma_y * root),
        by_x,
        first * (1 / (root * sigma_y)),
        u * by_x,
        (second + u * first * (rho / root)) * (1 / sigma_y),
        (u * first - second * (rho / root)) * (1 / root),
    )


@inlined
def _gaussian2d_width_and_kinks(p: Values) -> Landmarks:
    # With a strong correlation, the marginal drops sharply where the ridge leaves the range of y.
    mean_x, mean_y, sigma_x, sigma_y, rho = p[:5]
    if abs(rho) < 0.5:
        return mean_x, sigma_x, NONE, NONE
    slope = sigma_x / (rho * sigma_y)
    low, high = mean_x + slope * (p[LOW_Y] - mean_y), mean_x + slope * (p[HIGH_Y] - mean_y)
    return mean_x, sigma_x * math.sqrt(1 - rho**2), low, high


_CORE = {"mean": REAL, "sigma": POSITIVE}
_RESONANCE = {"mean": REAL, "width": POSITIVE}
_SIGMA_PEAK, _WIDTH_PEAK = (("mean", "sigma"),), (("mean", "width"),)

SHAPES = {
    "gaussian": Shape(_CORE, gaussian, _smooth_peak, _SIGMA_PEAK),
    "voigtian": Shape(
        _RESONANCE | _CORE, voigtian, _voigtian_width_and_kinks, (("mean", "width", "sigma"),)
    ),
    "breit_wigner": Shape(_RESONANCE, breit_wigner, _resonance_width_and_kinks, _WIDTH_PEAK),
    "relativistic_breit_wigner": Shape(
        {"mean": POSITIVE, "width": POSITIVE},
        relativistic_breit_wigner,
        _resonance_width_and_kinks,
        _WIDTH_PEAK,
        positive_reference=True,
    ),
    "crystal_ball": Shape(
        _CORE | {"alpha": POSITIVE, "n": POSITIVE},
        crystal_ball,
        _crystal_ball_width_and_kinks,
        _SIGMA_PEAK,
    ),
    "double_crystal_ball": Shape(
        _CORE | dict.fromkeys(["alpha_low", "n_low", "alpha_high", "n_high"], POSITIVE),
        double_crystal_ball,
        _double_crystal_ball_width_and_kinks,
        _SIGMA_PEAK,
    ),
    "exponential": Shape({"slope": REAL}, exponential, _exponential_width_and_kinks),
    "argus": Shape(
        {"cutoff": POSITIVE, "curvature": CURVATURE, "power": POSITIVE},
        argus,
        _argus_width_and_kinks,
        positive_reference=True,
        endpoint="cutoff",
    ),
    "gaussian2d": Shape(
        {"mean_x": REAL, "mean_y": REAL, "sigma_x": POSITIVE, "sigma_y": POSITIVE}
        | {"rho": CORRELATION},
        gaussian2d,
        _gaussian2d_width_and_kinks,
        peaks=(("mean_x", "sigma_x"), ("mean_y", "sigma_y")),
        marginal=_gaussian2d_marginal,
    ),
}
