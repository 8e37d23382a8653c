"""Comparing designs on histograms of the reference, and choosing one whose error is honest."""

import math
import re
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from qfactor_cli.starter.binned import Fit, fit_design
from qfactor_cli.starter.designs import Design, Form, continua, signals
from qfactor_cli.starter.scene import Scene
from qfactor_cli.starter.spectrum import Spectrum

# In twice the log of the likelihood: how far behind the best a design may be to be chosen, or to
# be tried with other signals.
RIVAL, HOPELESS = 7.0, 10.0
# A design's yield ± so many errors should hold what the others allow. Missing a tenth of that is
# as bad as an error that is exp(MISS / 10) times larger, and so is a score that is worse by 10.
# But no error may be more than so many times that of the best fit.
ERRORS, MISS, MOST_LOSS = 2.25, 6.0, 3.0
# A tail that gains this much can tell its own power.
CLEAR_TAIL = 12.0
MOST_BACKGROUNDS = 3
# Within so many σ of a peak, a tail and a curved background pass for each other, and beside a peak
# of so few standard deviations a tail is chance. Either then has to gain this much more.
SHORT, WEAK, DOUBT = 6.0, 10.0, 4.0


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


def by_preference(fits: Sequence[Fit]) -> list[Fit]:
    """The best fit's error says nothing of designs that fit almost as well and give another yield.
    So prefer one whose error reaches those yields, each weighted by its likelihood, at the least
    cost in precision."""
    scores, yields, errors = np.array([(fit.score, fit.signal, fit.error) for fit in fits]).T
    weights, largest = np.exp((scores.min() - scores) / 2), MOST_LOSS * errors[scores.argmin()]
    plain = min((fit.score for fit in fits if not fit.design.signal.tails), default=math.inf)
    usual = min((fit.score for fit in fits if not fit.design.has_natural_width), default=math.inf)

    def rank(fit: Fit) -> tuple[bool, float]:
        # A natural width must fit better than all else, and clearly better than a Gaussian.
        worst = min(usual, plain - CLEAR_TAIL) if fit.design.has_natural_width else usual + RIVAL
        spreads, behind = np.minimum(errors, fit.error), fit.score - scores.min()
        low, high = (
            ndtr((fit.signal + k * fit.error - yields) / spreads) for k in (-ERRORS, ERRORS)
        )
        missed = 1 - np.average(high - low, weights=weights)
        if fit.score > worst or fit.error > largest or _is_idle(fit):
            return True, behind
        return False, math.log(fit.error) + MISS * (missed + behind / 100)

    return sorted(fits, key=rank)


def rivals(fits: Sequence[Fit]) -> list[Fit]:
    """Those that the data alone cannot tell from the best."""
    least = min(fit.score - fit.doubt for fit in fits)
    return [fit for fit in fits if fit.score - fit.doubt < least + 2]


def _is_idle(fit: Fit) -> bool:
    """Whether a tail or a second width has all but vanished, leaving a plainer design."""
    shares, alphas, widths = (
        [value for name, value in fit.values.items() if re.fullmatch(pattern, name)]
        for pattern in (".*fraction", ".*alpha.*", "signal.*sigma")
    )
    if not shares:
        return any(alpha > 3.5 for alpha in alphas)
    are_alike = max(widths) < 1.25 * min(widths) and min(alphas, default=math.inf) > 3.5
    return are_alike or not 0.01 < shares[0] < 0.99
