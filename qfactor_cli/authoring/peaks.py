"""Proposing a range, a signal shape and a background from the distribution of the reference."""

import math

import numpy as np

from qfactor_cli.authoring.peak_fit import Peak, fit_peak
from qfactor_cli.authoring.spectrum import Bump, Spectrum, are_alike

# Below this, in standard deviations, a bump is what trying many places and widths turns up.
SIGNIFICANT = 5.0
# Half-widths in σ: of the window that confirms a bump, of one that shows tails, and of the range.
CONFIRMING, ROOM_FOR_TAILS, PROPOSED = 5.0, 6.0, 8.0
# One more parameter must lower the deviance by this much, three standard deviations.
WORTH_A_PARAMETER = 9.0
MAX_DEGREE = 3


def find_peaks(spectrum: Spectrum) -> list[Bump]:
    """The significant peaks, the clearest first."""
    confirmed = filter(None, (_confirm(spectrum, bump) for bump in spectrum.bumps()))
    peaks: list[Bump] = []
    for peak in sorted(confirmed, key=lambda peak: -peak.significance):
        if not any(are_alike(peak.bump, other) for other in peaks):
            peaks.append(peak.bump)
    # A broad hump that carries a narrow peak is that peak's background.
    return [broad for broad in peaks if not any(_carries(broad, other) for other in peaks)]


def describe_peak(
    spectrum: Spectrum, peaks: list[Bump], window: tuple[float, float] | None = None
) -> tuple[Peak, list[float]]:
    """A model of the first peak, in a range that stops short of the others; and the signal that
    each model gives which fits about as well, or better."""
    peak, *others = peaks
    if window is None:
        low, high = _window(spectrum, peak, PROPOSED)
        for other in others:
            share = peak.sigma / (peak.sigma + other.sigma)
            between = peak.centre + share * (other.centre - peak.centre)
            edge = max(
                abs(between - peak.centre), abs(other.centre - peak.centre) - 4 * other.sigma
            )
            if other.centre < peak.centre:
                low = max(low, peak.centre - max(edge, 3 * peak.sigma))
            else:
                high = min(high, peak.centre + max(edge, 3 * peak.sigma))
        window = _rounded(spectrum, low, high)
    degrees = range(1, MAX_DEGREE + 1)
    fits = [fit_peak(spectrum, window, peak, d, tails=t) for t in (False, True) for d in degrees]
    best = min(
        fits, key=lambda fit: fit.deviance + WORTH_A_PARAMETER * (fit.degree + fit.has_tails)
    )
    # In a short range, tails and a curved background pass for each other. Take neither unless
    # the plain model clearly fails.
    is_short = window[1] - window[0] < 2 * ROOM_FOR_TAILS * peak.sigma
    chosen = fits[0] if is_short and not fits[0].is_poor else best
    rivals = [fit for fit in fits if fit.deviance < chosen.deviance + WORTH_A_PARAMETER]
    return chosen, [fit.signal for fit in rivals]


def whole_range(spectrum: Spectrum) -> tuple[float, float]:
    return _rounded(spectrum, spectrum.low, spectrum.high)


def _confirm(spectrum: Spectrum, bump: Bump) -> Peak | None:
    # A weak peak needs wide sidebands; a strong one may have neighbours there.
    for sigmas in (CONFIRMING, 2 * CONFIRMING):
        if (peak := _follow(spectrum, bump, sigmas)) is None:
            continue
        # The narrower a bump, the more places it had in which to turn up by chance.
        places = (spectrum.high - spectrum.low) / peak.sigma
        if peak.significance**2 < max(SIGNIFICANT**2, 17 + 2 * math.log(places)):
            continue
        # A step also improves on a polynomial, but fits badly and has a sideband as high as it.
        over_each = spectrum.prominence(np.array([peak.mean]), peak.sigma)[1][0]
        is_beyond_doubt = not peak.is_poor and peak.significance > 2 * SIGNIFICANT
        if is_beyond_doubt or over_each > (SIGNIFICANT if peak.is_poor else 2):
            return peak
    return None


def _follow(spectrum: Spectrum, bump: Bump, sigmas: float) -> Peak | None:
    """Fit in a window that follows the peak, so that a broad one's tip grows into the whole."""
    for _ in range(6):
        peak = fit_peak(spectrum, _window(spectrum, bump, sigmas), bump, 2, tails=False)
        is_settled = 0.8 < peak.sigma / bump.sigma < 1.25
        bump = peak.bump
        if bump.sigma < spectrum.step / 2:
            break
        if is_settled:
            return peak
    return None


def _carries(broad: Bump, narrow: Bump) -> bool:
    return broad.sigma > 3 * narrow.sigma and abs(broad.centre - narrow.centre) < 3 * broad.sigma


def _window(spectrum: Spectrum, bump: Bump, sigmas: float) -> tuple[float, float]:
    reach = sigmas * bump.sigma
    return max(bump.centre - reach, spectrum.low), min(bump.centre + reach, spectrum.high)


def _rounded(spectrum: Spectrum, low: float, high: float) -> tuple[float, float]:
    """Short numbers, but never so far beyond the last event that the fits would see a gap."""
    digits = 1 - math.floor(math.log10(high - low))
    slack = max(0.002, 3 / spectrum.values.size) * (high - low) if spectrum.values.size else 0.0

    def short(end: float) -> float:
        tries = (round(end, digits + more) for more in range(4))
        return next((x for x in tries if spectrum.low - slack <= x <= spectrum.high + slack), end)

    return short(low), short(high)
