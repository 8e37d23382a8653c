"""Finding the peaks of the reference, telling them from steps, and proposing a range."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, nnls
from scipy.special import chdtrc, log_ndtr, ndtr, xlogy

from qfactor_cli.arrays import Floats

LOOKED_AT = 1_000_000
MIN_EVENTS = 30
# In standard deviations: a bump over both of its sidebands together, and over each alone. The
# second keeps out steps and shoulders.
OVER_BOTH, OVER_EACH = 3.5, 2.7
MAX_BUMPS = 12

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


class Bump(NamedTuple):
    """A peak in a spectrum, described as a Gaussian."""

    centre: float
    sigma: float


class MassSpectrum:
    """The sorted values of the reference, without what would pass for a peak or an edge: default
    values such as −999, strays far from the rest, and the comb that rounding leaves."""

    def __init__(self, values: Floats) -> None:
        self.thinning = max(1.0, values.size / LOOKED_AT)
        if values.size > LOOKED_AT:
            values = np.random.default_rng(0).choice(values, LOOKED_AT, replace=False)
        distinct, counts = np.unique(values, return_counts=True)
        padded = np.pad(counts, 1, constant_values=1)
        is_kept = counts <= 10 * np.maximum(padded[:-2], padded[2:])
        distinct, counts = distinct[is_kept], counts[is_kept]
        self.values = np.repeat(distinct, counts)
        self.step = 0.0  # to which the values are rounded
        self.repeats = 1.0  # rows for each independent event
        self.is_searchable = distinct.size >= MIN_EVENTS
        if not self.is_searchable:
            self.low, self.high = float(values.min()), float(values.max())
            return
        first, last = np.quantile(self.values, [0.02, 0.98])
        margin = 5 * (last - first)
        near = (self.values >= first - margin) & (self.values <= last + margin)
        self.low, self.high = map(float, self.values[near][[0, -1]])
        gaps = np.diff(distinct)
        self.step = float(np.median(gaps))
        # Equal values are spread over the gap that rounding closed.
        room = np.minimum(np.append(gaps, np.inf), np.insert(gaps, 0, np.inf))
        ranks = np.arange(self.values.size) - np.repeat(np.cumsum(counts) - counts, counts)
        offsets = (ranks + 0.5) / np.repeat(counts, counts) - 0.5
        self.values = (self.values + offsets * np.repeat(room, counts))[near]
        self.repeats = max(1.0, min(self._overdispersion(), float(counts @ counts / counts.sum())))

    def _overdispersion(self) -> float:
        """Return the variance of bin counts over Poisson's, which is n if each event has n rows."""
        bins = 2 * int(np.clip(self.values.size / 40, 8, 500))
        first, last = np.quantile(self.values, [0.02, 0.98])
        even, odd = self.counts(np.linspace(first, last, bins + 1)).reshape(-1, 2).T
        terms = np.sort((even - odd) ** 2 / np.maximum(even + odd, 1))
        # The largest tenth may be a peak's flanks. The rest of a χ² of one degree averages 0.62.
        return float(terms[: terms.size * 9 // 10].mean() / 0.62)

    def counts(self, edges: Floats) -> Floats:
        """Count the independent events between `edges`, which rise along the last axis."""
        return np.diff(np.searchsorted(self.values, edges)) / self.repeats

    def bumps(self) -> list[Bump]:
        """Return the places that hold more events than their sidebands, the clearest first."""
        if not self.is_searchable or not self.low < self.high:
            return []
        ranked = []
        sigma = (self.high - self.low) / 6
        while sigma > max(self.step, 1e-6 * (self.high - self.low)):
            ranked += self._bumps_of_width(sigma)
            sigma /= 1.4
        chosen: list[Bump] = []
        for _, bump in sorted(ranked, reverse=True):
            if len(chosen) < MAX_BUMPS and not any(_are_same_peak(bump, other) for other in chosen):
                chosen.append(bump)
        return chosen

    def _bumps_of_width(self, sigma: float) -> list[tuple[float, Bump]]:
        """Return each significant bump of this width, with its significance."""
        thinned = self.values[:: max(1, self.values.size // 2000)]
        centres = np.unique(np.round((thinned - self.low) / sigma * 2)) * sigma / 2 + self.low
        centres = centres[(centres > self.low + 2.5 * sigma) & (centres < self.high - 2.5 * sigma)]
        both, each = self.prominence(centres, sigma)
        passed = np.flatnonzero((both > OVER_BOTH) & (each > OVER_EACH))
        return [(float(each[i]), Bump(float(centres[i]), sigma)) for i in passed]

    def prominence(self, centres: Floats, sigma: float) -> tuple[Floats, Floats]:
        """Return by how many standard deviations a bump of width `sigma` at each centre exceeds its
        two sidebands together, and by how many it exceeds the higher one."""
        steps = np.array([-6, -2, -1.4, 1.4, 2, 6])
        edges = np.clip(centres[:, None] + sigma * steps, self.low, self.high)
        left, core, right = self.counts(edges).T[::2]
        widths = np.maximum(np.diff(edges).T[::2], 1e-9 * sigma)
        excess = partial(_excess_significance, core, widths[1])
        over_each = np.minimum(excess(left, widths[0]), excess(right, widths[2]))
        return excess(left + right, widths[0] + widths[2]), over_each


def _are_same_peak(first: Bump, second: Bump) -> bool:
    narrow, wide = sorted([first.sigma, second.sigma])
    return wide < 3 * narrow and abs(first.centre - second.centre) < 2 * wide


def _excess_significance(on: Floats, on_width: Floats, off: Floats, off_width: Floats) -> Floats:
    """Return by how many standard deviations the count `on` is denser than the count `off`."""
    density = np.maximum(on + off, 1) / (on_width + off_width)
    ratio = xlogy(on, on / (density * on_width)) + xlogy(off, off / (density * off_width))
    return np.asarray(np.sign(on / on_width - density) * np.sqrt(2 * np.maximum(ratio, 0)))


class PeakFit(NamedTuple):
    """The result of fitting a Gaussian on a parabola to a window of the spectrum."""

    window: tuple[float, float]
    bump: Bump
    deviance: float
    """Twice the log of the likelihood ratio to a model that matches every bin."""
    significance: float
    """How much better it fits than the parabola alone, in standard deviations."""
    fits_poorly: bool


def _fit_peak(spectrum: MassSpectrum, window: tuple[float, float], start: Bump) -> PeakFit:
    """Fit a Gaussian on a parabola to the events in the window."""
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
    return PeakFit(window, bump, deviance, math.sqrt(max(gain, 0)), _fits_poorly(counts, expected))


def _is_step(spectrum: MassSpectrum, peak: PeakFit) -> bool:
    """Tell whether a sharp rise and a slow fall, or the reverse, fit better than the peak."""
    (low, high), (centre, sigma) = peak.window, peak.bump
    counts = spectrum.counts(np.linspace(low, high, BINS + 1))
    place, width = (centre - low) / (high - low), sigma / (high - low)

    def step(p: Floats) -> Floats:
        z = (_X - p[0]) / math.exp(p[1])
        return np.asarray(log_ndtr(z) - p[2] * z)

    for oriented, middle in ((counts, place), (counts[::-1], 1 - place)):
        _, deviance, expected = _fit_shape(
            oriented,
            step,
            [middle - width, math.log(width / 4), 0.5 / LEAST_PLATEAU],
            [width / 2, 0.5, 0.3 / LEAST_PLATEAU],
            [(0, 1), (math.log(0.1 / BINS), math.log(0.2)), (0, 1 / LEAST_PLATEAU)],
        )
        if deviance < peak.deviance / (2 if _fits_poorly(oriented, expected) else 1):
            return True
    return False


def shoulder_gain(spectrum: MassSpectrum, inner: float, outer: float, edge: Bump) -> float:
    """Return the gain in 2 ln L of a line that steps up at `edge` over a parabola, between `inner`
    and `outer`. Return 0 if the gain could be chance, or if a peak or a bend fits better."""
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
    """Fit exp(logarithm(p)) on a parabola, and return p, the deviance and the expected counts."""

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
    """Fit the terms' yields by Poisson likelihood, and return the deviance and expected counts."""
    terms = terms / terms.sum(axis=1, keepdims=True)
    expected = counts + 1
    for _ in range(4):
        weights = 1 / np.sqrt(np.maximum(expected, 0.1))
        yields = nnls((terms * weights).T, counts * weights, maxiter=1000)[0]
        expected = np.maximum(yields @ terms, 1e-3)
    deviance = 2 * np.sum(expected - counts + xlogy(counts, counts / expected))
    return float(deviance), expected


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
        if not any(_are_same_peak(peak.bump, other) for other in peaks):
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
        if is_beyond_doubt or over_each > (SIGNIFICANT if peak.fits_poorly else 2):
            return None if _is_step(spectrum, peak) else peak
    return None


def _fit_until_stable(spectrum: MassSpectrum, bump: Bump, sigmas: float) -> PeakFit | None:
    """Refit a bump within ± `sigmas` σ until its width settles. Return None if it never does."""
    for _ in range(6):
        reach = sigmas * bump.sigma
        window = max(bump.centre - reach, spectrum.low), min(bump.centre + reach, spectrum.high)
        peak = _fit_peak(spectrum, window, bump)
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
