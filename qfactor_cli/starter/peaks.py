"""Finding the peaks of the reference, and a range around the clearest."""

import math

import numpy as np

from qfactor_cli.starter.peak_fit import Peak, fit_peak, is_step
from qfactor_cli.starter.spectrum import Bump, Spectrum, are_alike

# Below this, in standard deviations, a bump is what trying many places and widths turns up.
SIGNIFICANT = 5.0
# Half-widths in σ: of the window that confirms a bump, of the least range that leaves a sideband,
# and of the stretch that a peak fills.
CONFIRMING, SIDEBAND, FILLED = 5.0, 5.0, 4.0


def find_peaks(spectrum: Spectrum) -> list[Bump]:
    """The significant peaks, the clearest first."""
    confirmed = filter(None, (_confirm(spectrum, bump) for bump in spectrum.bumps()))
    peaks: list[Bump] = []
    for peak in sorted(confirmed, key=lambda peak: -peak.significance):
        if not any(are_alike(peak.bump, other) for other in peaks):
            peaks.append(peak.bump)
    # A broad hump that carries a narrow peak is that peak's background.
    return [broad for broad in peaks if not any(_carries(broad, other) for other in peaks)]


def range_around(spectrum: Spectrum, peaks: list[Bump], sigmas: float) -> tuple[float, float]:
    """For the first peak. It stops short of another if that leaves a sideband, or else holds it."""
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
    return _rounded(spectrum, max(ends[0], spectrum.low), min(ends[1], spectrum.high))


def whole_range(spectrum: Spectrum) -> tuple[float, float]:
    return _rounded(spectrum, spectrum.low, spectrum.high)


def _confirm(spectrum: Spectrum, bump: Bump) -> Peak | None:
    # A weak peak needs wide sidebands; a strong one may have neighbours there.
    for sigmas in (CONFIRMING, 2 * CONFIRMING):
        if (peak := _follow(spectrum, bump, sigmas)) is None:
            continue
        # The narrower a bump, the more places it had in which to turn up by chance.
        places = (spectrum.high - spectrum.low) / peak.bump.sigma
        if peak.significance**2 < max(SIGNIFICANT**2, 17 + 2 * math.log(places)):
            continue
        # A shoulder also improves on a parabola, but fits badly and has a sideband as high as it.
        over_each = spectrum.prominence(np.array([peak.bump.centre]), peak.bump.sigma)[1][0]
        is_beyond_doubt = not peak.is_poor and peak.significance > 2 * SIGNIFICANT
        if is_beyond_doubt or over_each > (SIGNIFICANT if peak.is_poor else 2):
            return None if is_step(spectrum, peak) else peak
    return None


def _follow(spectrum: Spectrum, bump: Bump, sigmas: float) -> Peak | None:
    """Fit in a window that follows the peak, so that a broad one's tip grows into the whole."""
    for _ in range(6):
        peak = fit_peak(spectrum, _window(spectrum, bump, sigmas), bump)
        is_settled = 0.8 < peak.bump.sigma / bump.sigma < 1.25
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
