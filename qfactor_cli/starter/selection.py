"""Choosing the region to fit: where the range ends, and which further peaks it holds."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.candidates.binned import BinnedFit, Histograms
from qfactor_cli.candidates.pairs import PENALTY, Pair, degree
from qfactor_cli.candidates.shapes import GAUSSIAN, CandidateShape, rounded
from qfactor_cli.global_fit.likelihood import mix
from qfactor_cli.starter.peaks import shoulder_gain
from qfactor_cli.starter.region import FitRegion
from qfactor_cli.starter.spectrum import Bump

# The least gain in χ² for which an end is cut off, or a further peak is added. It is high, since
# either is sought in many places.
LEAST_GAIN = 12.0
# Over what fractions of the range an end may fade, and the least relative change that counts.
END_WIDTHS, LEAST_CHANGE = np.geomspace(0.003, 0.05, 7), 0.1
# In σ from the peak: nothing is left out, and no further peak is sought, any closer.
CLEAR = 2.5
# In σ: how far to either side of a shoulder's edge the events are looked at, and how much of the
# range must remain on that side of the peak.
AROUND, BESIDE = 6.0, 3.0
MOST_CHANGES, MOST_PEAKS = 4, 4


def choose_region(regions: Sequence[FitRegion]) -> tuple[FitRegion, list[Pair]]:
    """Trim the first region's range, add missed peaks, and return it with its candidate fits. A
    peak with long tails gets the second, wider region, unless its background is too complicated."""
    region, pairs = _improve_region(regions[0])
    if regions[1:] and pairs and (pairs[0].peak.is_elaborate or "width" in pairs[0].peak.section):
        wider, again = _improve_region(regions[1])
        if again and again[0].fit.model.n_terms <= max(pairs[0].fit.model.n_terms + 1, 4):
            return wider, again
    return region, pairs


def _improve_region(region: FitRegion) -> tuple[FitRegion, list[Pair]]:
    """Cut off ends that no model follows, add missed peaks, and return the region and its fits."""
    for side in (0, 1):
        region = _without_shoulder(_without_fading_end(region, side), side)
    pairs = region.compare()
    for _ in range(MOST_CHANGES if pairs else 0):
        # A high degree or a tail hides part of a defect, so the plain models are looked at too.
        gaussian = [pair for pair in pairs if pair.peak.name == GAUSSIAN]
        plain = (
            next((pair for pair in some if degree(pair.continuum) <= most), pairs[0])
            for some, most in ((pairs, 2), (pairs, 1), (gaussian, 1))
        )
        tries = []
        for pair in {pair.name: pair for pair in (pairs[0], *plain)}.values():
            continua = {
                other.continuum.name: other.continuum
                for other in pairs
                if degree(other.continuum) <= degree(pair.continuum)
            }
            tries.append(_try_shorter_range(region, pair.fit))
            tries.append(_try_further_peaks(region, pair, list(continua.values()), pairs[0]))
        score, better = min(tries, key=lambda outcome: outcome[0])
        if score >= pairs[0].score or not (again := better.compare()):
            break
        region, pairs = better, again
    return region, pairs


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
            return region.cut_at(side, rounded(edges[k + 2], abs(step) / 4))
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


def _try_shorter_range(region: FitRegion, fit: BinnedFit) -> tuple[float, FitRegion]:
    """Cut off the end that fits worse, and return the expected score and the new region."""
    histogram = region.histograms()
    widths = END_WIDTHS * (region.ends[1] - region.ends[0])
    best = math.inf, region
    for side, end in enumerate(region.ends):
        fading = np.exp(-0.5 * ((histogram.centres[0] - end) / widths[:, None]) ** 2)
        gains, sizes = _score_tests(fit, histogram, fading, relative=True)
        has_room = 3 * widths < abs(end - region.peak.centre) - CLEAR * region.peak.sigma
        gains[~has_room | (np.abs(sizes) < LEAST_CHANGE)] = -np.inf
        if (score := fit.score(PENALTY) - gains.max() + LEAST_GAIN) < best[0]:
            cut = 3 * widths[gains.argmax()]
            best = score, region.cut_at(side, rounded(end + (-cut if side else cut), cut / 5))
    return best


def _search_positions(region: FitRegion) -> Floats:
    """Return the values of the reference at which a further peak or a shoulder is sought."""
    low, high = region.ends
    sigma = region.peak.sigma
    places = np.arange(low + 2 * sigma, high - 2 * sigma, max(sigma / 2, (high - low) / 300))
    for other in region.others:
        places = places[np.abs(places - other.centre) > 1.5 * other.sigma]
    return places[np.abs(places - region.peak.centre) > CLEAR * sigma]


def _try_further_peaks(
    region: FitRegion, pair: Pair, continua: Sequence[CandidateShape], rival: Pair
) -> tuple[float, FitRegion]:
    """Add peaks while each clearly gains over these continua, and return the score and the region.

    For each degree that the `rival`'s polynomial has more, one peak's mean and width are spared the
    penalty. Peaks then win over a polynomial that imitates them, but do not imitate a tail.
    """
    score, known = math.inf, len(region.others)
    centre, sigma = region.peak
    while len(region.others) < MOST_PEAKS and (places := _search_positions(region)).size:
        histogram = region.histograms()
        bumps = np.exp(-0.5 * ((histogram.centres[0] - places[:, None]) / sigma) ** 2)
        gains, sizes = _score_tests(pair.fit, histogram, bumps, relative=False)
        gains[sizes < 0] = 0
        more = replace(region, others=(*region.others, Bump(float(places[gains.argmax()]), sigma)))
        if gains.max() < LEAST_GAIN / 2:
            break
        # With a free width, one Gaussian would swallow two close peaks.
        if not (refits := replace(more, freedom=1.2).compare((), [pair.peak], continua)):
            break
        values = refits[0].fit.values
        others = [
            Bump(values[f"peak_{k}_mean"], bump.sigma) for k, bump in enumerate(more.others, 2)
        ]
        gain = pair.score - refits[0].score + 3 * PENALTY
        # Anything closer is a tail of the signal.
        if gain < LEAST_GAIN or abs(others[-1].centre - centre) < CLEAR * sigma:
            break
        region, pair = replace(region, others=tuple(others)), refits[0]
        saved_degrees = max(degree(rival.continuum) - degree(pair.continuum), 0)
        score = pair.score - 2 * PENALTY * min(len(region.others) - known, saved_degrees)
    return score, region


def _score_tests(
    fit: BinnedFit, histogram: Histograms, changes: Floats, *, relative: bool
) -> Floats:
    """Return the gain in 2 ln L from adding each of the `changes` to the fitted density, and each
    one's best amplitude. `changes` is [change, bin]; `relative` ones multiply the density."""
    rows = histogram.as_events(0)
    net = float(rows.weights.sum())
    mixture = mix(fit.model, rows, fit.fractions[:, None], fit.values, list(fit.values), net)
    expected = net * mixture.density * histogram.widths[0]
    # Where the model expects next to nothing, one event must not count without bound.
    root = np.sqrt(expected + 0.1)
    absorbed = (np.vstack([mixture.terms, mixture.scores]) * expected / root).T
    absorbed /= np.linalg.norm(absorbed, axis=0) + 1e-300
    added = (changes * (expected if relative else histogram.widths[0]) / root).T
    orthogonal = added - absorbed @ np.linalg.lstsq(absorbed, added, rcond=1e-6)[0]
    gradients = (rows.weights - expected) / root @ orthogonal
    information = (orthogonal**2).sum(axis=0) + 1e-300
    return np.array([gradients**2 / information, gradients / information])
