"""A quick fit of one design to fine histograms, and what it leaves unexplained."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.global_fit.constants import MAX_STEP, GlobalLikelihood
from qfactor_cli.global_fit.density import mix
from qfactor_cli.global_fit.descent import Box, State, descend, solve
from qfactor_cli.global_fit.rows import GroupEvents
from qfactor_cli.model.model import Model
from qfactor_cli.starter.designs import Design, Window
from qfactor_cli.starter.spectrum import Spectrum

BINS_IN_SIGMA, BINS = 12, (200, 3000)
# What one more parameter must gain, in twice the log of the likelihood. Akaike's price is 2.
PRICE = 2.5
TOLERANCE = 0.02
# As a share of its limits. An endpoint that leaps past the last events is caught in a false
# minimum, in which the peak grows wide to explain them.
ENDPOINT_STEP = 0.01


class Histograms(NamedTuple):
    """The reference in one or more slices of the sample, with the same bins."""

    centres: Floats
    widths: Floats
    counts: Floats
    """[slice, bin], in independent events."""

    def rows(self, number: int) -> GroupEvents:
        return GroupEvents(self.centres[None], self.counts[number], {}, [])


def fill(slices: Sequence[Spectrum], spans: Sequence[Window], sigma: float) -> Histograms:
    """With bins so narrow beside a peak's `sigma` that their events can stand at the centres."""
    whole = spans[-1][1] - spans[0][0]
    step = whole / np.clip(BINS_IN_SIGMA * whole / sigma, *BINS)
    edges = [np.linspace(low, high, 2 + int((high - low) / step)) for low, high in spans]
    return Histograms(
        np.concatenate([(own[1:] + own[:-1]) / 2 for own in edges]),
        np.concatenate([np.diff(own) for own in edges]),
        np.array([np.concatenate([spectrum.counts(own) for own in edges]) for spectrum in slices]),
    )


class Fit(NamedTuple):
    """A design at its best. Its numbers count independent events."""

    design: Design
    model: Model
    shares: Floats
    values: dict[str, float]
    """Like `shares`, the mean over the slices."""
    size: int
    """The number of yields and parameters, not counting again what each slice has its own of."""
    score: float
    """Twice the NLL, plus the price of the parameters and the forms' handicaps."""
    signal: float
    error: float
    doubt: float = 0.0
    """What has been added to the score because the data could hardly support the design."""

    @property
    def started(self) -> Design:
        """The design, with these values as its starts."""
        keys = {self.model.floating[name].key: value for name, value in self.values.items()}
        return self.design.starting_at(keys)


def fit_design(design: Design, histograms: Histograms) -> Fit | None:
    """Each slice has its own yields and `smooth` parameters. None if the fit does not converge."""
    model = Model(design.config())
    parts = [GlobalLikelihood(model, histograms.rows(k)) for k in range(len(histograms.counts))]
    is_own = np.array([True] * model.n_terms + [p.fit == "smooth" for p in model.floating.values()])
    # For each slice, where its numbers are among those of the whole fit.
    numbers = np.arange(is_own.size) + is_own.size * np.arange(len(parts))[:, None] * is_own
    places = np.unique(numbers, return_inverse=True)[1].reshape(numbers.shape)
    size = places.max() + 1
    start, is_share, signals = np.zeros(size), np.zeros(size, dtype=bool), np.zeros(size)
    for part, own in zip(parts, places, strict=True):
        start[own], signals[own[0]] = part.profile(part.start)[1], part.net
        is_share[own[: model.n_terms]] = True

    def evaluate(point: Floats, with_hessian: bool) -> State:
        value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size * with_hessian,) * 2)
        for part, own in zip(parts, places, strict=True):
            state = part.evaluate(point[own], with_hessian)
            value += state.value
            gradient[own] += state.gradient
            if with_hessian:
                hessian[np.ix_(own, own)] += state.hessian
        return State(point, value, gradient, hessian)

    strides = np.where(is_share, 1.0, MAX_STEP)
    for a, p in enumerate(model.floating.values(), model.n_terms):
        if p.cusps_below is not None:
            strides[places[:, a]] = ENDPOINT_STEP
    box = Box(np.zeros(size), np.where(is_share, np.inf, 1.0), strides)
    with np.errstate(all="ignore"):
        if (best := descend(evaluate, evaluate(start, True), box, TOLERANCE)) is None:
            return None
        variance = signals @ solve(evaluate(best.point, True).hessian, signals)
    if not 0 < variance < np.inf:
        return None
    mean = best.point[places].mean(axis=0)
    handicap = sum(form.handicap for form in (design.signal, *design.background))
    return Fit(
        design,
        model,
        mean[: model.n_terms],
        parts[0].values(mean),
        is_own.size,
        2 * best.value + PRICE * size + handicap,
        float(signals @ best.point),
        float(np.sqrt(variance)),
    )


def misfits(fit: Fit, histogram: Histograms, changes: Floats, *, relative: bool) -> Floats:
    """[gain or size, change]: how much better the fit of one slice would be with each of these
    changes to its density, in twice the log of the likelihood, and the best multiple of each."""
    rows, model = histogram.rows(0), fit.model
    net = float(rows.weights.sum())
    found = mix(model, rows, fit.shares[:, None], fit.values, list(fit.values), net)
    expected = net * found.density * histogram.widths
    # Where the model expects next to nothing, one event must not count without bound.
    root = np.sqrt(expected + 0.1)
    absorbed = (np.vstack([found.terms, found.scores]) * expected / root).T
    absorbed /= np.linalg.norm(absorbed, axis=0) + 1e-300
    added = (changes * (expected if relative else histogram.widths) / root).T
    left = added - absorbed @ np.linalg.lstsq(absorbed, added, rcond=1e-6)[0]
    pulls, norms = (rows.weights - expected) / root @ left, (left**2).sum(axis=0) + 1e-300
    return np.array([pulls**2 / norms, pulls / norms])
