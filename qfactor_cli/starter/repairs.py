"""Settling the range and the further peaks, by what the best fits leave unexplained."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.starter.binned import Fit, fit_design, misfits
from qfactor_cli.starter.comparison import compare
from qfactor_cli.starter.designs import rounded
from qfactor_cli.starter.peak_fit import shoulder_gain
from qfactor_cli.starter.scene import Scene
from qfactor_cli.starter.spectrum import Bump

# What leaving out an end must gain, in twice the log of the likelihood, and a peak to be tried.
FAULT = 10.0
# Over what shares of the range an end may fade, and the least relative change that counts.
END_WIDTHS, LEAST_CHANGE = np.geomspace(0.003, 0.05, 7), 0.1
# In σ from the peak: nothing is left out, and no further peak is sought, any closer.
CLEAR = 2.5
# In σ: how far to either side of a shoulder's edge the events are looked at, and how much of the
# range must remain on that side of the peak.
AROUND, BESIDE = 6.0, 3.0
MOST_REPAIRS, MOST_PEAKS = 4, 4


def settle(scenes: Sequence[Scene]) -> tuple[Scene, list[Fit]]:
    """The first scene, repaired, and its fits. Long tails can be told from the background only far
    from the peak, so they take the second scene, unless its background is too complicated."""
    scene, fits = _repaired(scenes[0])
    if scenes[1:] and fits and (fits[0].design.signal.extends or fits[0].design.has_natural_width):
        wider, again = _repaired(scenes[1])
        if again and again[0].design.terms <= max(fits[0].design.terms + 1, 4):
            return wider, again
    return scene, fits


def _repaired(scene: Scene) -> tuple[Scene, list[Fit]]:
    """The scene without what no design follows and with the peaks that only a fit reveals, and its
    fits."""
    for side in (0, 1):
        scene = _without_shoulder(_without_fading_end(scene, side), side)
    fits = compare(scene)
    for _ in range(MOST_REPAIRS):
        if not fits:
            break
        # A flexible design hides part of a fault, so the plain ones are asked too.
        plain = [min(fits, key=lambda fit: fit.score + extra * fit.size) for extra in (0, 5, 25)]
        plain += [fit for fit in fits if fit.design.signal.section["shape"] == "gaussian"][:1]
        plain = list({id(fit): fit for fit in plain}.values())
        tries = (mend(scene, fit) for fit in plain for mend in (_shortened, _with_peak))
        score, better = min(tries, key=lambda pair: pair[0])
        if score >= fits[0].score or not (again := compare(better)):
            break
        scene, fits = better, again
    return scene, fits


def _without_fading_end(scene: Scene, side: int) -> Scene:
    """A cut on another estimate of the reference leaves an end that fades, and spoils every fit."""
    ends = scene.spans[0][0], scene.spans[-1][1]
    step = (ends[1 - side] - ends[side]) / 80
    edges = ends[side] + step * np.arange(14)
    for centre, sigma in (scene.peak, *scene.others):
        edges = edges[(centre - edges) * np.sign(step) > CLEAR * sigma]
    counts = np.abs(scene.spectrum.counts(edges))
    for k in reversed(range(counts.size - 4)):
        level = counts[k + 1 : k + 5].mean()
        if level - counts[k] > max(0.2 * level, 4 * math.sqrt(level)):
            return scene.ending_at(side, rounded(edges[k + 2], abs(step)))
    return scene


def _without_shoulder(scene: Scene, side: int) -> Scene:
    """Partly reconstructed decays leave a shoulder whose edge is about as sharp as the peak. A
    polynomial with a further peak can follow it, but then sags under the signal."""
    (centre, sigma), outwards = scene.peak, 1 if side else -1
    best, shorter = 0.0, scene
    for place in _places(scene):
        distance = outwards * (place - centre) / sigma
        spans = [span for span in scene.spans if span[0] + 2 * sigma < place < span[1] - 2 * sigma]
        if distance > CLEAR + BESIDE and spans:
            reaches = np.array([-min(AROUND, distance - BESIDE), AROUND])
            inner, outer = np.clip(place + outwards * sigma * reaches, *spans[0])
            if (gain := shoulder_gain(scene.spectrum, inner, outer, Bump(place, sigma))) > best:
                end = rounded(place - outwards * CLEAR * sigma, sigma / 2)
                best, shorter = gain, scene.ending_at(side, end)
    return shorter


def _shortened(scene: Scene, fit: Fit) -> tuple[float, Scene]:
    """The score to expect without the worse end, and the scene without it."""
    histogram, ends = scene.histograms(), (scene.spans[0][0], scene.spans[-1][1])
    best, widths = (math.inf, scene), END_WIDTHS * (ends[1] - ends[0])
    for side, end in enumerate(ends):
        fading = np.exp(-0.5 * ((histogram.centres - end) / widths[:, None]) ** 2)
        gains, sizes = misfits(fit, histogram, fading, relative=True)
        has_room = 3 * widths < abs(end - scene.peak.centre) - CLEAR * scene.peak.sigma
        gains[~has_room | (np.abs(sizes) < LEAST_CHANGE)] = -np.inf
        if (score := fit.score - gains.max() + FAULT) < best[0]:
            cut = 3 * widths[gains.argmax()]
            best = score, scene.ending_at(side, rounded(end + (-cut if side else cut), cut / 5))
    return best


def _places(scene: Scene) -> Floats:
    """Where a further peak or a shoulder is sought."""
    (low, high), sigma = (scene.spans[0][0], scene.spans[-1][1]), scene.peak.sigma
    places = np.arange(low + 2 * sigma, high - 2 * sigma, max(sigma / 2, (high - low) / 300))
    for known in (scene.peak, *scene.others):
        places = places[np.abs(places - known.centre) > CLEAR * known.sigma]
    return places


def _with_peak(scene: Scene, fit: Fit) -> tuple[float, Scene]:
    """The score with the likeliest further peak, and the scene with it."""
    histogram, (centre, sigma) = scene.histograms(), scene.peak
    places = _places(scene)
    if len(scene.others) >= MOST_PEAKS or not places.size:
        return math.inf, scene
    bumps = np.exp(-0.5 * ((histogram.centres - places[:, None]) / sigma) ** 2)
    gains, sizes = misfits(fit, histogram, bumps, relative=False)
    gains[sizes < 0] = 0
    if gains.max() < FAULT:
        return math.inf, scene
    scene = replace(scene, others=(*scene.others, Bump(float(places[gains.argmax()]), sigma)))
    background = (fit.design.background[0], *scene.further)
    if (found := fit_design(fit.design._replace(background=background), histogram)) is None:
        return math.inf, scene
    name = scene.further[-1].section["name"]
    bump = Bump(found.values[f"{name}_mean"], found.values[f"{name}_sigma"])
    # Anything closer or broader is a tail of the signal, or a part of the continuum.
    if abs(bump.centre - centre) < CLEAR * max(sigma, bump.sigma):
        return math.inf, scene
    return found.score, replace(scene, others=(*scene.others[:-1], bump))
