"""Comparing designs on histograms of the reference, and choosing one whose error is honest."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr

from qfactor_cli.authoring.binned import Fit, Histograms, fill, fit_design, misfits
from qfactor_cli.authoring.designs import (
    Design,
    Form,
    Window,
    continua,
    further_peak,
    rounded,
    signals,
    spans_of,
)
from qfactor_cli.authoring.spectrum import Bump, Spectrum

# In twice the log of the likelihood: how far behind the best a design may be to be chosen, or to
# be tried with other signals; and what leaving out an end must gain.
RIVAL, HOPELESS, BAD_END = 7.0, 10.0, 10.0
# A design's yield ± so many errors should hold what the others allow. Missing a tenth of that is
# as bad as an error that is exp(MISS / 10) times larger, and so is a score that is worse by 10.
# But no error may be more than so many times that of the best fit.
ERRORS, MISS, MOST_LOSS = 2.5, 6.0, 3.0
# A tail that gains this much can tell its own power.
CLEAR_TAIL = 12.0
MOST_BACKGROUNDS = 3
# Within so many σ of a peak, a tail and a curved background pass for each other, and beside a peak
# of so few standard deviations a tail is chance. Either then has to gain this much more.
SHORT, WEAK, DOUBT = 6.0, 10.0, 4.0
# Over what shares of the range an end may fade, and the least relative change that counts.
END_WIDTHS, LEAST_CHANGE = np.geomspace(0.003, 0.05, 7), 0.1
# In σ from the peak: nothing is left out, and no further peak is sought, any closer.
CLEAR = 2.5
MOST_REPAIRS, MOST_PEAKS = 4, 4


@dataclass(frozen=True)
class Scene:
    """All that is settled before the shapes are compared."""

    spectrum: Spectrum
    peak: Bump
    range: Window
    is_given: bool
    """Whether the range is the user's, and must stay."""
    exclude: tuple[Window, ...]
    others: tuple[Bump, ...]
    """The further peaks inside the range."""
    taken: Collection[str]
    """The names of the input's columns."""

    @property
    def spans(self) -> list[Window]:
        return spans_of(self.range, self.exclude)

    @property
    def further(self) -> list[Form]:
        return [further_peak(own, self.spectrum.step, k) for k, own in enumerate(self.others, 2)]

    def histograms(self, slices: Sequence[Spectrum] = ()) -> Histograms:
        narrowest = min(bump.sigma for bump in (self.peak, *self.others))
        return fill(slices or [self.spectrum], self.spans, narrowest)

    def ending_at(self, side: int, end: float) -> Self:
        """Without what lies beyond `end`, on the low side (0) or the high one."""
        low, high = (self.range[0], end) if side else (end, self.range[1])
        exclude = tuple(own for own in self.exclude if own[0] < high and own[1] > low)
        others = tuple(own for own in self.others if low < own.centre < high)
        if not self.is_given:
            return replace(self, range=(low, high), exclude=exclude, others=others)
        window = (end, self.range[1]) if side else (self.range[0], end)
        return replace(self, exclude=tuple(sorted([*exclude, window])), others=others)


def compare(scene: Scene, slices: Sequence[Spectrum] = ()) -> list[Fit]:
    """The fits of every promising design, the best first."""
    histograms, further, (centre, sigma) = scene.histograms(slices), scene.further, scene.peak
    ends = scene.spans[0][0], scene.spans[-1][1]
    is_short = [abs(end - centre) < SHORT * sigma for end in ends]
    is_weak = scene.spectrum.prominence(np.array([centre]), sigma)[0][0] < WEAK
    backgrounds = list(continua(scene.spans, scene.peak, is_at_end=_dies_out(scene)))
    fits: list[Fit] = []

    def score(signal: Form, background: Form) -> float:
        design = Design(scene.range, scene.exclude, signal, (background, *further))
        if (fit := fit_design(design, histograms)) is None:
            return math.inf
        doubts = sum(is_short[side] for side in signal.tails) + is_weak * bool(signal.tails)
        doubts += 2 * (all(is_short) and background.section.get("degree", 0) > 1)
        fits.append(fit._replace(score=fit.score + DOUBT * doubts, doubt=DOUBT * doubts))
        return fits[-1].score

    def best(name: str) -> float:
        own = (fit.score for fit in fits if name in ("", fit.design.signal.name))
        return min(own, default=1e300)

    # The plainest signal and the most flexible choose the backgrounds for the others.
    plain, flexible, *others = signals(scene.peak, scene.spectrum.step, scene.taken)
    scores = np.full(len(backgrounds), np.inf)
    for signal in (plain, flexible):
        by_degree: list[float] = []
        for k, background in enumerate(backgrounds):
            if "degree" not in background.section:
                scores[k] = min(scores[k], score(signal, background))
            # Go on while one of the last two degrees has helped.
            elif len(by_degree) < 3 or min(by_degree[-2:]) < min(by_degree[:-2]):
                by_degree.append(score(signal, background))
                scores[k] = min(scores[k], by_degree[-1])
    kept = [k for k in np.argsort(scores)[:MOST_BACKGROUNDS] if scores[k] < best("") + HOPELESS]
    for signal in others:
        if signal.extends:
            # The wrong power can cost a good part of what the tail gains.
            gain = best(plain.name) - best(signal.extends)
            if gain < CLEAR_TAIL or best(signal.extends) > best("") + HOPELESS + gain / 4:
                continue
        if min([score(signal, backgrounds[k]) for k in kept], default=math.inf) < math.inf:
            fits[:] = [fit for fit in fits if fit.design.signal.name != signal.extends]
    return sorted(fits, key=lambda fit: fit.score)


def _dies_out(scene: Scene) -> bool:
    """Whether the events thin out at the top of the range, and end soon after it."""
    low, high = scene.spans[0][0], scene.spans[-1][1]
    counts = scene.spectrum.counts(np.linspace(low, high, 41))
    return scene.spectrum.high < high + 0.15 * (high - low) and counts[-1] < 0.7 * np.median(counts)


def settle(scenes: Sequence[Scene]) -> tuple[Scene, list[Fit]]:
    """The first scene, repaired, and its fits. Long tails can be told from the background only far
    from the peak, so they take the second scene, unless its background is too complicated."""
    scene, fits = _repaired(scenes[0])
    if scenes[1:] and fits and (fits[0].design.signal.extends or _is_natural(fits[0])):
        wider, again = _repaired(scenes[1])
        if again and again[0].design.terms <= max(fits[0].design.terms + 1, 4):
            return wider, again
    return scene, fits


def _repaired(scene: Scene) -> tuple[Scene, list[Fit]]:
    """The scene without ends that no design follows and with the peaks that only a fit reveals,
    and its fits."""
    for side in (0, 1):
        scene = _without_fading_end(scene, side)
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


def _shortened(scene: Scene, fit: Fit) -> tuple[float, Scene]:
    """The score to expect without the worse end, and the scene without it."""
    histogram, ends = scene.histograms(), (scene.spans[0][0], scene.spans[-1][1])
    best, widths = (math.inf, scene), END_WIDTHS * (ends[1] - ends[0])
    for side, end in enumerate(ends):
        fading = np.exp(-0.5 * ((histogram.centres - end) / widths[:, None]) ** 2)
        gains, sizes = misfits(fit, histogram, fading, relative=True)
        has_room = 3 * widths < abs(end - scene.peak.centre) - CLEAR * scene.peak.sigma
        gains[~has_room | (np.abs(sizes) < LEAST_CHANGE)] = -np.inf
        if (score := fit.score - gains.max() + BAD_END) < best[0]:
            cut = 3 * widths[gains.argmax()]
            best = score, scene.ending_at(side, rounded(end + (-cut if side else cut), cut / 5))
    return best


def _with_peak(scene: Scene, fit: Fit) -> tuple[float, Scene]:
    """The score with the likeliest further peak, and the scene with it."""
    histogram, (centre, sigma) = scene.histograms(), scene.peak
    low, high = scene.spans[0][0], scene.spans[-1][1]
    places = np.arange(low + 2 * sigma, high - 2 * sigma, max(sigma / 2, (high - low) / 300))
    for known in (scene.peak, *scene.others):
        places = places[np.abs(places - known.centre) > CLEAR * known.sigma]
    if len(scene.others) >= MOST_PEAKS or not places.size:
        return math.inf, scene
    bumps = np.exp(-0.5 * ((histogram.centres - places[:, None]) / sigma) ** 2)
    gains, sizes = misfits(fit, histogram, bumps, relative=False)
    gains[sizes < 0] = 0
    if gains.max() < BAD_END:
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


def by_preference(fits: Sequence[Fit]) -> list[Fit]:
    """The best fit's error says nothing of designs that fit almost as well and give another yield.
    So prefer one whose error reaches those yields, each weighted by its likelihood, at the least
    cost in precision."""
    scores, yields, errors = np.array([(fit.score, fit.signal, fit.error) for fit in fits]).T
    weights, largest = np.exp((scores.min() - scores) / 2), MOST_LOSS * errors[scores.argmin()]
    without_width = min((fit.score for fit in fits if not _is_natural(fit)), default=math.inf)

    def rank(fit: Fit) -> tuple[bool, float]:
        spreads, behind = np.minimum(errors, fit.error), fit.score - scores.min()
        low, high = (
            ndtr((fit.signal + k * fit.error - yields) / spreads) for k in (-ERRORS, ERRORS)
        )
        missed = 1 - np.average(high - low, weights=weights)
        is_last_resort = _is_natural(fit) and fit.score > without_width
        if (
            is_last_resort
            or _is_idle(fit)
            or fit.score > without_width + RIVAL
            or fit.error > largest
        ):
            return True, behind
        return False, math.log(fit.error) + MISS * (missed + behind / 100)

    return sorted(fits, key=rank)


def rival_signals(fits: Sequence[Fit]) -> tuple[float, float]:
    """The least and the greatest yield of the designs that the data alone cannot tell apart."""
    least = min(fit.score - fit.doubt for fit in fits)
    yields = [fit.signal for fit in fits if fit.score - fit.doubt < least + 2]
    return min(yields), max(yields)


def _is_idle(fit: Fit) -> bool:
    """Whether a tail or a second width has all but vanished, leaving a plainer design."""
    return any(
        ("alpha" in name and value > 3.5) or ("fraction" in name and not 0.01 < value < 0.99)
        for name, value in fit.values.items()
    )


def _is_natural(fit: Fit) -> bool:
    return "width" in fit.design.signal.section
