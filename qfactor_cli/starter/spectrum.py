"""The spectrum of the reference, and the places in it that stand above their sidebands."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from qfactor_cli.arrays import Floats

LOOKED_AT = 1_000_000
MIN_EVENTS = 30
# In standard deviations: a bump over both of its sidebands together, and over each alone. The
# second keeps out steps and shoulders.
OVER_BOTH, OVER_EACH = 3.5, 2.7
MAX_BUMPS = 12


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
            if len(chosen) < MAX_BUMPS and not any(are_same_peak(bump, other) for other in chosen):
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


def are_same_peak(first: Bump, second: Bump) -> bool:
    narrow, wide = sorted([first.sigma, second.sigma])
    return wide < 3 * narrow and abs(first.centre - second.centre) < 2 * wide


def _excess_significance(on: Floats, on_width: Floats, off: Floats, off_width: Floats) -> Floats:
    """Return by how many standard deviations the count `on` is denser than the count `off`."""
    density = np.maximum(on + off, 1) / (on_width + off_width)
    ratio = xlogy(on, on / (density * on_width)) + xlogy(off, off / (density * off_width))
    return np.asarray(np.sign(on / on_width - density) * np.sqrt(2 * np.maximum(ratio, 0)))
