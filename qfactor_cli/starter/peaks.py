"""Finding the peaks of the reference, telling them from steps, and proposing a range."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtrc, ndtr, xlogy

from qfactor_cli.arrays import Floats
from qfactor_cli.candidates.binned import BinnedFit, Histograms, fit_histograms
from qfactor_cli.candidates.shapes import NO_TAIL, Section, floating
from qfactor_cli.config.load import load_config
from qfactor_cli.starter.spectrum import Bump, MassSpectrum, are_same_peak

BINS = 80
# A step falls off over at least this many σ of its rise. Anything faster is a peak with a tail.
LEAST_PLATEAU = 8.0
# The least gain in 2 ln L for a shoulder, which is high since one is sought in many places.
SHOULDER = 16.0

# The fits work in units of the window.
_X = (np.arange(BINS) + 0.5) / BINS
_PARABOLA = [_X**k * (1 - _X) ** (2 - k) for k in range(3)]
_CUBIC = [_X**k * (1 - _X) ** (3 - k) for k in range(4)]

# A bump of fewer standard deviations than this is put down to the look-elsewhere effect.
SIGNIFICANT = 5.0
# Half-widths in σ: of the window that confirms a bump, of the least range that leaves a sideband,
# and of the stretch that a peak fills.
CONFIRMING, SIDEBAND, FILLED = 5.0, 5.0, 4.0


class PeakFit(NamedTuple):
    """The result of fitting a Gaussian on a parabola to a window of the spectrum."""

    window: tuple[float, float]
    bump: Bump
    deviance: float
    """Twice the log of the likelihood ratio to a model that matches every bin."""
    significance: float
    """How much better it fits than the parabola alone, in standard deviations."""
    fits_poorly: bool


def _fit_window(
    spectrum: MassSpectrum, window: tuple[float, float], signal: Section
) -> tuple[BinnedFit, Floats] | None:
    """Fit this shape on a parabola, in units of the window, and return the fit and the counts."""
    config = load_config(
        {
            "reference": {"column": "x", "range": [0, 1]},
            "neighbours": {"n_c": 1000, "coordinates": "y"},
            "signal": signal,
            "background": {"shape": "polynomial", "degree": 2},
        }
    )
    counts = spectrum.counts(np.linspace(*window, BINS + 1))
    histogram = Histograms(_X[None], np.full((1, BINS), 1 / BINS), counts[None])
    fit = fit_histograms(config, histogram) if counts.any() else None
    return fit and (fit, counts)


def _within(start: float, low: float, high: float) -> Section:
    return floating(min(max(start, low), high), low, high)


def _fit_peak(spectrum: MassSpectrum, window: tuple[float, float], start: Bump) -> PeakFit | None:
    """Fit a Gaussian on a parabola to the events in the window."""
    low, span = window[0], window[1] - window[0]
    mean = _within((start.centre - low) / span, 0, 1)
    sigma = _within(start.sigma / span, 0.5 / BINS, 0.4)
    gaussian = {"shape": "gaussian", "mean": mean, "sigma": sigma}
    if (outcome := _fit_window(spectrum, window, gaussian)) is None:
        return None
    fit, counts = outcome
    deviance = _deviance(counts, expected := fit.expected.sum(axis=(0, 1)))
    gain = _linear_deviance(counts, _PARABOLA) - deviance
    bump = Bump(low + fit.values["signal_mean"] * span, fit.values["signal_sigma"] * span)
    return PeakFit(window, bump, deviance, math.sqrt(max(gain, 0)), _fits_poorly(counts, expected))


def _is_step(spectrum: MassSpectrum, peak: PeakFit) -> bool:
    """Tell whether a sharp rise and a slow fall, or the reverse, fit better than the peak."""
    (low, high), (centre, sigma) = peak.window, peak.bump
    place, width = (centre - low) / (high - low), sigma / (high - low)
    # A Crystal Ball's tail falls by a factor of e over 1 / alpha sigmas.
    slow = floating(0.5 / LEAST_PLATEAU, 1e-4, 1 / LEAST_PLATEAU)
    for alphas, top in (((NO_TAIL, slow), place - width / 2), ((slow, NO_TAIL), place + width / 2)):
        step: Section = {"shape": "double_crystal_ball", "n_low": 50, "n_high": 50}
        step |= {"mean": _within(top, 0, 1), "sigma": _within(width / 2, 0.2 / BINS, 0.2)}
        step |= dict(zip(("alpha_low", "alpha_high"), alphas, strict=True))
        if outcome := _fit_window(spectrum, peak.window, step):
            counts, expected = outcome[1], outcome[0].expected.sum(axis=(0, 1))
            if _deviance(counts, expected) < peak.deviance / (1 + _fits_poorly(counts, expected)):
                return True
    return False


def shoulder_gain(spectrum: MassSpectrum, inner: float, outer: float, edge: Bump) -> float:
    """Return the gain in 2 ln L of a line that steps up at `edge` over a parabola, between `inner`
    and `outer`. Return 0 if the gain could be chance, or if a peak or a bend fits better."""
    counts = np.abs(spectrum.counts(np.linspace(inner, outer, BINS + 1)))
    place, width = (edge.centre - inner) / (outer - inner), edge.sigma / abs(outer - inner)

    def on_line(shape: Floats) -> float:
        return _linear_deviance(counts, [shape, _X, 1 - _X])

    stepped = on_line(ndtr((_X - place) / width))
    if (gain := _linear_deviance(counts, _PARABOLA) - stepped) < SHOULDER:
        return 0.0
    bumps = itertools.product(np.arange(place, 1, width / 2), width * np.array([1, 1.5, 2]))
    peaked = min(on_line(np.exp(-0.5 * ((_X - at) / sigma) ** 2)) for at, sigma in bumps)
    # In a large sample, a mere bend gains enough too. A cubic then does far better.
    bent = _linear_deviance(counts, _CUBIC) + SHOULDER
    return gain if stepped < min(peaked, bent) else 0.0


def _deviance(counts: Floats, expected: Floats) -> float:
    expected = np.maximum(expected, 1e-3)
    return float(2 * np.sum(expected - counts + xlogy(counts, counts / expected)))


def _linear_deviance(counts: Floats, shapes: Sequence[Floats]) -> float:
    """Return the deviance of the best sum of these fixed shapes, by Poisson likelihood."""
    terms, expected = np.array([shape / shape.sum() for shape in shapes]), counts + 1
    for _ in range(4):
        weights = 1 / np.sqrt(np.maximum(expected, 0.1))
        expected = nnls((terms * weights).T, counts * weights, maxiter=1000)[0] @ terms
    return _deviance(counts, expected)


def _fits_poorly(counts: Floats, expected: Floats) -> bool:
    """Tell whether the counts differ from the fit by more than chance and a tolerance of 3%."""
    seen, wanted = (bins.reshape(-1, 2).sum(axis=1) for bins in (counts, expected))
    chi2 = np.sum((seen - wanted) ** 2 / (np.maximum(wanted, 1) + (0.03 * wanted) ** 2))
    return bool(chdtrc(seen.size - 5, chi2) < 1e-4)


def find_peaks(spectrum: MassSpectrum) -> list[Bump]:
    """Return the spectrum's significant peaks, the clearest first."""
    confirmed = filter(None, (_confirm_peak(spectrum, bump) for bump in spectrum.bumps()))
    peaks: list[Bump] = []
    for peak in sorted(confirmed, key=lambda peak: -peak.significance):
        if not any(are_same_peak(peak.bump, other) for other in peaks):
            peaks.append(peak.bump)
    # A broad hump that carries a narrow peak is that peak's background.
    return [broad for broad in peaks if not any(_is_background_of(broad, other) for other in peaks)]


def range_around(spectrum: MassSpectrum, peaks: list[Bump], sigmas: float) -> tuple[float, float]:
    """Propose a range of ± `sigmas` σ around the first peak. It stops short of another peak if that
    leaves a sideband, and otherwise includes it."""
    peak, *others = peaks
    ends = []
    for sign in (-1, 1):
        reach, least = sigmas * peak.sigma, SIDEBAND * peak.sigma
        # Data that end soon after were probably cut for this peak, and all of them help.
        if (room := abs((spectrum.low, spectrum.high)[sign > 0] - peak.centre)) < 1.5 * reach:
            reach = room
        for distance, sigma in sorted((sign * (o.centre - peak.centre), o.sigma) for o in others):
            if distance - FILLED * sigma >= least:
                reach = min(reach, distance - FILLED * sigma)
            elif distance > 0:
                least = max(least, distance + FILLED * sigma)
                reach = max(reach, distance + SIDEBAND * sigma)
        ends.append(peak.centre + sign * reach)
    return rounded_range(spectrum, max(ends[0], spectrum.low), min(ends[1], spectrum.high))


def _confirm_peak(spectrum: MassSpectrum, bump: Bump) -> PeakFit | None:
    """Fit a bump, and return the fit if it shows a significant peak rather than a step."""
    # A weak peak needs wide sidebands; a strong one may have neighbours there.
    for sigmas in (CONFIRMING, 2 * CONFIRMING):
        if (peak := _fit_until_stable(spectrum, bump, sigmas)) is None:
            continue
        # The narrower a bump, the more places it had in which to turn up by chance.
        places = (spectrum.high - spectrum.low) / peak.bump.sigma
        if peak.significance**2 < max(SIGNIFICANT**2, 17 + 2 * math.log(places)):
            continue
        # A shoulder also improves on a parabola, but fits badly and has a sideband as high as it.
        over_each = spectrum.prominence(np.array([peak.bump.centre]), peak.bump.sigma)[1][0]
        is_beyond_doubt = not peak.fits_poorly and peak.significance > 2 * SIGNIFICANT
        is_clear = is_beyond_doubt or over_each > (SIGNIFICANT if peak.fits_poorly else 2)
        if is_clear and not _is_step(spectrum, peak):
            return peak
    return None


def _fit_until_stable(spectrum: MassSpectrum, bump: Bump, sigmas: float) -> PeakFit | None:
    """Refit a bump within ± `sigmas` σ until its width settles. Return None if it never does."""
    for _ in range(6):
        reach = sigmas * bump.sigma
        window = max(bump.centre - reach, spectrum.low), min(bump.centre + reach, spectrum.high)
        if (peak := _fit_peak(spectrum, window, bump)) is None:
            break
        is_settled = 0.8 < peak.bump.sigma / bump.sigma < 1.25
        bump = peak.bump
        if bump.sigma < spectrum.step / 2:
            break
        if is_settled:
            return peak
    return None


def _is_background_of(broad: Bump, narrow: Bump) -> bool:
    return broad.sigma > 3 * narrow.sigma and abs(broad.centre - narrow.centre) < 3 * broad.sigma


def rounded_range(spectrum: MassSpectrum, low: float, high: float) -> tuple[float, float]:
    """Round a range's ends, but not so far past the last event that the fits would see a gap."""
    digits = 1 - math.floor(math.log10(high - low))
    slack = max(0.002, 3 / spectrum.values.size) * (high - low) if spectrum.values.size else 0.0

    def round_end(end: float) -> float:
        tries = (round(end, digits + more) for more in range(4))
        return next((x for x in tries if spectrum.low - slack <= x <= spectrum.high + slack), end)

    return round_end(low), round_end(high)
