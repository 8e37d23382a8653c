"""Rough fits that tell a peak from a fluctuation, and from a step."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, nnls
from scipy.special import chdtrc, log_ndtr, ndtr, xlogy

from qfactor_cli.arrays import Floats
from qfactor_cli.starter.spectrum import Bump, Spectrum

BINS = 80
# What falls off within fewer times the σ of its rise is a peak with a tail, and no step.
LEAST_PLATEAU = 8.0
# What a shoulder must gain, in twice the log of the likelihood. It is sought in many places.
SHOULDER = 16.0

# The fits work in units of the window.
_X = (np.arange(BINS) + 0.5) / BINS
_PARABOLA = [_X**k * (1 - _X) ** (2 - k) for k in range(3)]
_CUBIC = [_X**k * (1 - _X) ** (3 - k) for k in range(4)]


class Peak(NamedTuple):
    """A Gaussian on a parabola."""

    window: tuple[float, float]
    bump: Bump
    deviance: float
    """Twice the log of the likelihood ratio to a model that matches every bin."""
    significance: float
    """Over the parabola alone, in standard deviations."""
    is_poor: bool


def fit_peak(spectrum: Spectrum, window: tuple[float, float], start: Bump) -> Peak:
    low, span = window[0], window[1] - window[0]
    counts = spectrum.counts(np.linspace(*window, BINS + 1))
    sigma = start.sigma / span
    best, deviance, expected = _fit_shape(
        counts,
        lambda p: -0.5 * ((_X - p[0]) / math.exp(p[1])) ** 2,
        [(start.centre - low) / span, math.log(sigma)],
        [sigma / 2, 0.3],
        [(0, 1), (math.log(0.5 / BINS), math.log(0.4))],
    )
    gain = _fit_yields(counts, np.array(_PARABOLA))[0] - deviance
    bump = Bump(float(low + best[0] * span), math.exp(best[1]) * span)
    return Peak(window, bump, deviance, math.sqrt(max(gain, 0)), _is_poor(counts, expected))


def is_step(spectrum: Spectrum, peak: Peak) -> bool:
    """Whether a sharp rise and a slow fall, or their mirror image, describe it better."""
    (low, high), (centre, sigma) = peak.window, peak.bump
    counts = spectrum.counts(np.linspace(low, high, BINS + 1))
    place, width = (centre - low) / (high - low), sigma / (high - low)

    def step(p: Floats) -> Floats:
        z = (_X - p[0]) / math.exp(p[1])
        return np.asarray(log_ndtr(z) - p[2] * z)

    for own, middle in ((counts, place), (counts[::-1], 1 - place)):
        _, deviance, expected = _fit_shape(
            own,
            step,
            [middle - width, math.log(width / 4), 0.5 / LEAST_PLATEAU],
            [width / 2, 0.5, 0.3 / LEAST_PLATEAU],
            [(0, 1), (math.log(0.1 / BINS), math.log(0.2)), (0, 1 / LEAST_PLATEAU)],
        )
        if deviance < peak.deviance / (2 if _is_poor(own, expected) else 1):
            return True
    return False


def shoulder_gain(spectrum: Spectrum, inner: float, outer: float, edge: Bump) -> float:
    """How much better a line that steps up at `edge`, on the way from `inner` to `outer`, describes
    the events than a parabola does. It is 0 if that could be chance, or if a peak or a bend does
    better."""
    counts = np.abs(spectrum.counts(np.linspace(inner, outer, BINS + 1)))
    place, width = (edge.centre - inner) / (outer - inner), edge.sigma / abs(outer - inner)

    def on_line(shape: Floats) -> float:
        return _fit_yields(counts, np.array([shape, _X, 1 - _X]))[0]

    stepped = on_line(ndtr((_X - place) / width))
    if (gain := _fit_yields(counts, np.array(_PARABOLA))[0] - stepped) < SHOULDER:
        return 0.0
    bumps = itertools.product(np.arange(place, 1, width / 2), width * np.array([1, 1.5, 2]))
    peaked = min(on_line(np.exp(-0.5 * ((_X - at) / sigma) ** 2)) for at, sigma in bumps)
    # In a large sample, a mere bend gains enough too. A cubic then does far better.
    bent = _fit_yields(counts, np.array(_CUBIC))[0] + SHOULDER
    return gain if stepped < min(peaked, bent) else 0.0


def _fit_shape(
    counts: Floats,
    logarithm: Callable[[Floats], Floats],
    start: Sequence[float],
    steps: Sequence[float],
    limits: Sequence[tuple[float, float]],
) -> tuple[Floats, float, Floats]:
    """The parameters of a shape on a parabola, the deviance and the expected counts."""

    def solve(p: Floats) -> tuple[float, Floats]:
        return _fit_yields(counts, np.array([np.exp(logarithm(p)), *_PARABOLA]))

    first = np.clip(start, *np.transpose(limits))
    simplex = np.vstack([first, first + np.diag(steps)])
    options = {"initial_simplex": simplex, "xatol": 1e-2, "fatol": 0.05}
    best = minimize(
        lambda p: solve(p)[0], first, method="Nelder-Mead", bounds=limits, options=options
    ).x
    return best, *solve(best)


def _fit_yields(counts: Floats, terms: Floats) -> tuple[float, Floats]:
    """The deviance and the expected counts. Reweighted least squares ends at Poisson's
    maximum likelihood."""
    terms = terms / terms.sum(axis=1, keepdims=True)
    expected = counts + 1
    for _ in range(4):
        weights = 1 / np.sqrt(np.maximum(expected, 0.1))
        yields = nnls((terms * weights).T, counts * weights, maxiter=1000)[0]
        expected = np.maximum(yields @ terms, 1e-3)
    deviance = 2 * np.sum(expected - counts + xlogy(counts, counts / expected))
    return float(deviance), expected


def _is_poor(counts: Floats, expected: Floats) -> bool:
    """Off by more than chance, and by more than the 3% that a large sample always shows."""
    seen, wanted = (bins.reshape(-1, 2).sum(axis=1) for bins in (counts, expected))
    chi2 = np.sum((seen - wanted) ** 2 / (np.maximum(wanted, 1) + (0.03 * wanted) ** 2))
    return bool(chdtrc(seen.size - 5, chi2) < 1e-4)
