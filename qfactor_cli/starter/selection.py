"""Choosing the region to fit and the shapes, by comparing candidates' fits to histograms."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from qfactor_cli.arrays import Floats
from qfactor_cli.starter.binned import CandidateFit, FitRegion, fit_candidate, score_tests
from qfactor_cli.starter.candidates import (
    CandidateModel,
    ProposedShape,
    continuum_shapes,
    rounded,
    signal_shapes,
)
from qfactor_cli.starter.peaks import Bump, MassSpectrum, shoulder_gain

# How far in 2 ln L a candidate may trail the best and be chosen, or be tried with other signals.
RIVAL, HOPELESS = 7.0, 10.0
# A model's yield ± so many errors should hold what the others allow. Missing a tenth of that is
# as bad as an error that is exp(MISS / 10) times larger, and so is a score that is worse by 10.
# But no error may be more than so many times that of the best fit.
ERRORS, MISS, MOST_LOSS = 2.25, 6.0, 3.0
# A tail that gains this much in 2 ln L is clear enough for its power to be fitted.
CLEAR_TAIL = 12.0
MOST_BACKGROUNDS = 3
# Within so many σ of a peak, a tail and a curved background pass for each other, and beside a peak
# of so few standard deviations a tail is chance. Either then has to gain this much more.
SHORT, WEAK, PENALTY = 6.0, 10.0, 4.0

# The least gain in 2 ln L for which an end is cut off, or a further peak is tried.
LEAST_GAIN = 10.0
# Over what fractions of the range an end may fade, and the least relative change that counts.
END_WIDTHS, LEAST_CHANGE = np.geomspace(0.003, 0.05, 7), 0.1
# In σ from the peak: nothing is left out, and no further peak is sought, any closer.
CLEAR = 2.5
# In σ: how far to either side of a shoulder's edge the events are looked at, and how much of the
# range must remain on that side of the peak.
AROUND, BESIDE = 6.0, 3.0
MOST_CHANGES, MOST_PEAKS = 4, 4


def compare(region: FitRegion, slices: Sequence[MassSpectrum] = ()) -> list[CandidateFit]:
    """Fit every promising candidate model to the region, and return the fits, the best first."""
    histograms = region.histograms(slices)
    centre, sigma = region.peak
    is_short = [abs(end - centre) < SHORT * sigma for end in region.ends]
    is_weak = region.spectrum.prominence(np.array([centre]), sigma)[0][0] < WEAK
    backgrounds = list(continuum_shapes(region.spans, region.peak, is_at_end=_dies_out(region)))
    fits: list[CandidateFit] = []

    def fit_and_score(signal: ProposedShape, background: ProposedShape) -> float:
        components = (background, *region.further_shapes)
        candidate = CandidateModel(region.range, region.exclude, signal, components)
        if (fit := fit_candidate(candidate, histograms)) is None:
            return math.inf
        n_penalties = sum(is_short[side] for side in signal.tails) + is_weak * bool(signal.tails)
        n_penalties += 2 * (all(is_short) and background.section.get("degree", 0) > 1)
        fits.append(
            fit._replace(
                score=fit.score + PENALTY * n_penalties, sideband_penalty=PENALTY * n_penalties
            )
        )
        return fits[-1].score

    def best_score(name: str = "") -> float:
        return min((f.score for f in fits if name in ("", f.candidate.signal.name)), default=1e300)

    # The simplest signal and the most flexible choose the backgrounds for the others.
    simplest, flexible, *others = signal_shapes(
        region.peak, region.spectrum.step, region.column_names
    )
    scores = np.full(len(backgrounds), np.inf)
    for signal in (simplest, flexible):
        by_degree: list[float] = []
        for k, background in enumerate(backgrounds):
            if "degree" not in background.section:
                scores[k] = min(scores[k], fit_and_score(signal, background))
            # Go on while one of the last two degrees has helped.
            elif len(by_degree) < 3 or min(by_degree[-2:]) < min(by_degree[:-2]):
                by_degree.append(fit_and_score(signal, background))
                scores[k] = min(scores[k], by_degree[-1])
    kept = [k for k in np.argsort(scores)[:MOST_BACKGROUNDS] if scores[k] < best_score() + HOPELESS]
    for signal in others:
        if signal.extends:
            # The wrong power can cost a good part of what the tail gains.
            gain = best_score(simplest.name) - best_score(signal.extends)
            if gain < CLEAR_TAIL or best_score(signal.extends) > best_score() + HOPELESS + gain / 4:
                continue
        if min([fit_and_score(signal, backgrounds[k]) for k in kept], default=math.inf) < math.inf:
            fits[:] = [fit for fit in fits if fit.candidate.signal.name != signal.extends]
    return sorted(fits, key=lambda fit: fit.score)


def _dies_out(region: FitRegion) -> bool:
    """Tell whether the events thin out at the top of the range, and end soon after it."""
    low, high = region.ends
    counts = region.spectrum.counts(np.linspace(low, high, 41))
    return region.spectrum.high < high + 0.15 * (high - low) and counts[-1] < 0.7 * np.median(
        counts
    )


def in_order_of_preference(fits: Sequence[CandidateFit]) -> list[CandidateFit]:
    """Sort fits so that the first has a small error which still covers the signal yields of the
    other fits, each weighted by its likelihood. The best fit's error alone would ignore them."""
    scores, yields, errors = np.array([(fit.score, fit.signal, fit.error) for fit in fits]).T
    weights = np.exp((scores.min() - scores) / 2)
    largest = MOST_LOSS * errors[scores.argmin()]
    gaussian = min((fit.score for fit in fits if not fit.candidate.signal.tails), default=math.inf)
    usual = min((f.score for f in fits if not f.candidate.has_natural_width), default=math.inf)

    def sort_key(fit: CandidateFit) -> tuple[bool, float]:
        # A natural width must fit better than all else, and clearly better than a Gaussian.
        has_width = fit.candidate.has_natural_width
        worst = min(usual, gaussian - CLEAR_TAIL) if has_width else usual + RIVAL
        spreads = np.minimum(errors, fit.error)
        behind = fit.score - scores.min()
        low = ndtr((fit.signal - ERRORS * fit.error - yields) / spreads)
        high = ndtr((fit.signal + ERRORS * fit.error - yields) / spreads)
        missed = 1 - np.average(high - low, weights=weights)
        if fit.score > worst or fit.error > largest or _has_vanishing_part(fit):
            return True, behind
        return False, math.log(fit.error) + MISS * (missed + behind / 100)

    return sorted(fits, key=sort_key)


def rivals(fits: Sequence[CandidateFit]) -> list[CandidateFit]:
    """Return the fits that the data alone cannot tell from the best."""
    least = min(fit.score - fit.sideband_penalty for fit in fits)
    return [fit for fit in fits if fit.score - fit.sideband_penalty < least + 2]


def _has_vanishing_part(fit: CandidateFit) -> bool:
    """Tell whether a tail or a second width has all but vanished, leaving a simpler shape."""
    fractions, alphas, widths = (
        [value for name, value in fit.values.items() if re.fullmatch(pattern, name)]
        for pattern in (".*fraction", ".*alpha.*", "signal.*sigma")
    )
    if not fractions:
        return any(alpha > 3.5 for alpha in alphas)
    are_alike = max(widths) < 1.25 * min(widths) and min(alphas, default=math.inf) > 3.5
    return are_alike or not 0.01 < fractions[0] < 0.99


def choose_region(regions: Sequence[FitRegion]) -> tuple[FitRegion, list[CandidateFit]]:
    """Trim the first region's range, add missed peaks, and return it with its candidate fits. A
    peak with long tails gets the second, wider region, unless its background is too complicated."""
    region, fits = _improve_region(regions[0])
    best = fits[0].candidate if fits else None
    if regions[1:] and best and (best.signal.extends or best.has_natural_width):
        wider, again = _improve_region(regions[1])
        if again and again[0].candidate.terms <= max(best.terms + 1, 4):
            return wider, again
    return region, fits


def _improve_region(region: FitRegion) -> tuple[FitRegion, list[CandidateFit]]:
    """Cut off ends that no model follows, add missed peaks, and return the region and its fits."""
    for side in (0, 1):
        region = _without_shoulder(_without_fading_end(region, side), side)
    fits = compare(region)
    for _ in range(MOST_CHANGES):
        if not fits:
            break
        # A flexible model hides part of a defect, so the simple ones are looked at too.
        simple = [min(fits, key=lambda fit: fit.score + extra * fit.size) for extra in (0, 5, 25)]
        simple += [fit for fit in fits if fit.candidate.signal.section["shape"] == "gaussian"][:1]
        simple = list({id(fit): fit for fit in simple}.values())
        tries = (
            change(region, fit)
            for fit in simple
            for change in (_try_shorter_range, _try_further_peak)
        )
        score, better = min(tries, key=lambda pair: pair[0])
        if score >= fits[0].score or not (again := compare(better)):
            break
        region, fits = better, again
    return region, fits


def _without_fading_end(region: FitRegion, side: int) -> FitRegion:
    """Cut off the low (0) or high (1) end of the region if the events fade out there."""
    ends = region.ends
    step = (ends[1 - side] - ends[side]) / 80
    edges = ends[side] + step * np.arange(14)
    for centre, sigma in (region.peak, *region.others):
        edges = edges[(centre - edges) * np.sign(step) > CLEAR * sigma]
    counts = np.abs(region.spectrum.counts(edges))
    for k in reversed(range(counts.size - 4)):
        level = counts[k + 1 : k + 5].mean()
        if level - counts[k] > max(0.2 * level, 4 * math.sqrt(level)):
            return region.cut_at(side, rounded(edges[k + 2], abs(step)))
    return region


def _without_shoulder(region: FitRegion, side: int) -> FitRegion:
    """Cut the region short of a shoulder, as from partly reconstructed decays, on this `side`. A
    polynomial with a further peak could follow one, but would then sag under the signal."""
    centre, sigma = region.peak
    outwards = 1 if side else -1
    best, shorter = 0.0, region
    for place in _search_positions(region):
        distance = outwards * (place - centre) / sigma
        spans = [span for span in region.spans if span[0] + 2 * sigma < place < span[1] - 2 * sigma]
        if distance > CLEAR + BESIDE and spans:
            reaches = np.array([-min(AROUND, distance - BESIDE), AROUND])
            inner, outer = np.clip(place + outwards * sigma * reaches, *spans[0])
            if (gain := shoulder_gain(region.spectrum, inner, outer, Bump(place, sigma))) > best:
                end = rounded(place - outwards * CLEAR * sigma, sigma / 2)
                best, shorter = gain, region.cut_at(side, end)
    return shorter


def _try_shorter_range(region: FitRegion, fit: CandidateFit) -> tuple[float, FitRegion]:
    """Cut off the end that fits worse, and return the expected score and the new region."""
    histogram = region.histograms()
    widths = END_WIDTHS * (region.ends[1] - region.ends[0])
    best = math.inf, region
    for side, end in enumerate(region.ends):
        fading = np.exp(-0.5 * ((histogram.centres - end) / widths[:, None]) ** 2)
        gains, sizes = score_tests(fit, histogram, fading, relative=True)
        has_room = 3 * widths < abs(end - region.peak.centre) - CLEAR * region.peak.sigma
        gains[~has_room | (np.abs(sizes) < LEAST_CHANGE)] = -np.inf
        if (score := fit.score - gains.max() + LEAST_GAIN) < best[0]:
            cut = 3 * widths[gains.argmax()]
            best = score, region.cut_at(side, rounded(end + (-cut if side else cut), cut / 5))
    return best


def _search_positions(region: FitRegion) -> Floats:
    """Return the values of the reference at which a further peak or a shoulder is sought."""
    low, high = region.ends
    sigma = region.peak.sigma
    places = np.arange(low + 2 * sigma, high - 2 * sigma, max(sigma / 2, (high - low) / 300))
    for known in (region.peak, *region.others):
        places = places[np.abs(places - known.centre) > CLEAR * known.sigma]
    return places


def _try_further_peak(region: FitRegion, fit: CandidateFit) -> tuple[float, FitRegion]:
    """Add the likeliest missed peak, and return the new score (infinite if none) and the region."""
    histogram = region.histograms()
    centre, sigma = region.peak
    places = _search_positions(region)
    if len(region.others) >= MOST_PEAKS or not places.size:
        return math.inf, region
    bumps = np.exp(-0.5 * ((histogram.centres - places[:, None]) / sigma) ** 2)
    gains, sizes = score_tests(fit, histogram, bumps, relative=False)
    gains[sizes < 0] = 0
    if gains.max() < LEAST_GAIN:
        return math.inf, region
    region = replace(region, others=(*region.others, Bump(float(places[gains.argmax()]), sigma)))
    background = (fit.candidate.background[0], *region.further_shapes)
    if (refit := fit_candidate(fit.candidate._replace(background=background), histogram)) is None:
        return math.inf, region
    name = region.further_shapes[-1].section["name"]
    bump = Bump(refit.values[f"{name}_mean"], refit.values[f"{name}_sigma"])
    # Anything closer or broader is a tail of the signal, or a part of the continuum.
    if abs(bump.centre - centre) < CLEAR * max(sigma, bump.sigma):
        return math.inf, region
    return refit.score, replace(region, others=(*region.others[:-1], bump))
