"""Fitting each candidate peak on each candidate continuum, and telling which pairs fit well."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from qfactor_cli.arrays import Floats
from qfactor_cli.candidates.binned import BinnedFit, Histograms, fit_histograms
from qfactor_cli.candidates.shapes import GAUSSIAN, CandidateShape
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError

# What one more parameter must gain in χ² for a model to be the better choice.
PENALTY = 4.0
# Tails that gain this much in χ² over a Gaussian are clear enough for the elaborate peaks.
CLEAR_TAILS = 12.0
# A model counts if its χ² plus 2 for each parameter, Akaike's criterion, is within MARGIN of the
# best. Above so many events the margin grows in proportion. No candidate is exactly right, so a
# large sample would otherwise reject all but one, whose error would then be taken for 0.
MARGIN, MARGIN_EVENTS, AKAIKE = 6.0, 25_000, 2.0


class Pair(NamedTuple):
    """A peak on a continuum, with their fit."""

    peak: CandidateShape
    continuum: CandidateShape
    fit: BinnedFit

    @property
    def name(self) -> str:
        return f"{self.peak.name} on {self.continuum.name}"

    @property
    def score(self) -> float:
        return self.fit.score(PENALTY)


def degree(continuum: CandidateShape) -> int:
    """Return a polynomial's degree. Any other continuum counts as a line."""
    return int(continuum.section.get("degree", 1))


def fit_pairs(
    peaks: Sequence[CandidateShape],
    continua: Sequence[CandidateShape],
    build: Callable[[CandidateShape, CandidateShape], Config],
    histograms: Histograms,
    starts: Mapping[str, float] = {},
    templates: Mapping[str, Floats] | None = None,
) -> list[Pair]:
    """Fit the config that `build` makes of each peak and continuum, and return the best first.

    Polynomials go one degree past that of the best pair.
    """
    tried: dict[tuple[str, str], Pair | None] = {}

    def fit(peak: CandidateShape, continuum: CandidateShape) -> None:
        if (key := (peak.name, continuum.name)) not in tried:
            try:
                result = fit_histograms(build(peak, continuum), histograms, starts, templates)
            except InputError:
                # It has more yields than a neighbourhood can determine, or the like.
                result = None
            tried[key] = result and Pair(peak, continuum, result)

    def ranked() -> list[Pair]:
        return sorted(filter(None, tried.values()), key=lambda pair: pair.score)

    most, is_clear, before = 1, False, -1
    while before < len(tried):
        before = len(tried)
        for continuum in continua:
            for peak in peaks:
                if degree(continuum) <= most and (is_clear or not peak.is_elaborate):
                    fit(peak, continuum)
        # The best peak scouts ahead, since an odd degree adds nothing to an even background.
        for best in ranked()[:1]:
            for continuum in continua:
                if degree(continuum) <= degree(best.continuum) + 2:
                    fit(best.peak, continuum)
        if pairs := ranked():
            most = max(most, degree(pairs[0].continuum) + 1)
            gaussian = min((p.score for p in pairs if p.peak.name == GAUSSIAN), default=math.inf)
            is_clear |= pairs[0].score < gaussian - CLEAR_TAILS
    pairs = ranked()
    return [p for p in pairs if degree(p.continuum) <= degree(pairs[0].continuum) + 1]


def plausible(pairs: Sequence[Pair]) -> list[Pair]:
    """Return the pairs that describe the data about as well as the best one does."""
    if not pairs:
        return []
    margin = MARGIN * max(1.0, pairs[0].fit.expected.sum() / MARGIN_EVENTS)
    least = min(pair.fit.score(AKAIKE) for pair in pairs)
    return [pair for pair in pairs if pair.fit.score(AKAIKE) < least + margin]
