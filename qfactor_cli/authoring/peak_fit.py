"""A binned fit of one peak on a polynomial, good enough for a first config."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize, nnls
from scipy.special import chdtrc, voigt_profile, xlogy

from qfactor_cli.arrays import Floats
from qfactor_cli.authoring.spectrum import Bump, Spectrum

BINS = 80
FWHM_OVER_SIGMA = 2.3548


@dataclass(frozen=True)
class Peak:
    """A Gaussian, or a Voigtian if it `has_tails`."""

    range: tuple[float, float]
    mean: float
    sigma: float
    width: float
    has_tails: bool
    degree: int
    signal: float
    """In rows."""
    deviance: float
    """Twice the log of the likelihood ratio to a model that matches every bin."""
    significance: float
    """Over the polynomial alone, in standard deviations."""
    is_poor: bool

    @property
    def shape(self) -> str:
        return "voigtian" if self.has_tails else "gaussian"

    @property
    def bump(self) -> Bump:
        """With the σ of a Gaussian that is as wide at half height."""
        gaussian = FWHM_OVER_SIGMA * self.sigma
        full = 0.5346 * self.width + math.sqrt(0.2166 * self.width**2 + gaussian**2)
        return Bump(self.mean, full / FWHM_OVER_SIGMA)


def fit_peak(
    spectrum: Spectrum, window: tuple[float, float], start: Bump, degree: int, *, tails: bool
) -> Peak:
    low, span = window[0], window[1] - window[0]
    counts = spectrum.counts(np.linspace(*window, BINS + 1))
    # The fit works in units of the window.
    x = (np.arange(BINS) + 0.5) / BINS
    polynomial = [x**k * (1 - x) ** (degree - k) for k in range(degree + 1)]

    def solve(p: Floats) -> tuple[float, Floats, Floats]:
        peak = voigt_profile(x - p[0], math.exp(p[1]), p[2] / 2 if tails else 0.0)
        return _fit_yields(counts, np.array([peak, *polynomial]))

    centre, sigma = (start.centre - low) / span, start.sigma / span
    first = np.array([centre, math.log(sigma), sigma / 2][: 2 + tails])
    limits = np.array([(0, 1), (math.log(0.5 / BINS), math.log(0.4)), (1e-5, 1)][: 2 + tails])
    first = np.clip(first, *limits.T)
    simplex = np.vstack([first, first + np.diag([sigma / 2, 0.3, sigma / 2][: 2 + tails])])
    options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 0.01}
    best = minimize(
        lambda p: solve(p)[0], first, method="Nelder-Mead", bounds=limits, options=options
    ).x
    deviance, yields, expected = solve(best)
    without = _fit_yields(counts, np.array(polynomial))[0]
    return Peak(
        window,
        mean=float(low + best[0] * span),
        sigma=math.exp(best[1]) * span,
        width=float(best[2] * span) if tails else 0.0,
        has_tails=tails,
        degree=degree,
        signal=float(yields[0] * spectrum.repeats * spectrum.thinning),
        deviance=deviance,
        significance=math.sqrt(max(without - deviance, 0)),
        is_poor=_is_poor(counts, expected),
    )


def _fit_yields(counts: Floats, terms: Floats) -> tuple[float, Floats, Floats]:
    """The deviance, yields and expected counts. Reweighted least squares ends at Poisson's
    maximum likelihood."""
    terms = terms / terms.sum(axis=1, keepdims=True)
    expected = counts + 1
    for _ in range(4):
        weights = 1 / np.sqrt(np.maximum(expected, 0.1))
        yields = nnls((terms * weights).T, counts * weights, maxiter=1000)[0]
        expected = np.maximum(yields @ terms, 1e-3)
    deviance = 2 * np.sum(expected - counts + xlogy(counts, counts / expected))
    return float(deviance), yields, expected


def _is_poor(counts: Floats, expected: Floats) -> bool:
    """Off by more than chance, and by more than the 3% that a large sample always shows."""
    seen, wanted = (bins.reshape(-1, 2).sum(axis=1) for bins in (counts, expected))
    chi2 = np.sum((seen - wanted) ** 2 / (np.maximum(wanted, 1) + (0.03 * wanted) ** 2))
    return bool(chdtrc(seen.size - 5, chi2) < 1e-4)
