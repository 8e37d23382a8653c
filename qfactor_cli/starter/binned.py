"""The region that a first model must describe, and quick fits of candidates to its histograms."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.config.schema import Reference
from qfactor_cli.global_fit.likelihood import MAX_STEP, GlobalLikelihood, mix
from qfactor_cli.global_fit.minimiser import Box, State, minimise, solve
from qfactor_cli.global_fit.rows import GroupEvents
from qfactor_cli.model.model import Model
from qfactor_cli.starter.candidates import CandidateModel, ProposedShape, Window, further_peak
from qfactor_cli.starter.peaks import Bump, MassSpectrum

BINS_IN_SIGMA, BINS = 12, (200, 3000)
# What one more parameter must gain in 2 ln L. Akaike's criterion asks for 2.
PARAMETER_PENALTY = 2.5
TOLERANCE = 0.02
# An endpoint's longest step, as a fraction of its limits. One that leaps past the last events is
# caught in a false minimum, in which the peak grows wide to explain them.
ENDPOINT_STEP = 0.01


class SliceHistograms(NamedTuple):
    """The reference in one or more slices of the sample, with the same bins."""

    centres: Floats
    widths: Floats
    counts: Floats
    """The numbers of independent events, as [slice, bin]."""

    def as_events(self, number: int) -> GroupEvents:
        """Return the histogram of slice `number` as weighted events at the bin centres."""
        return GroupEvents(self.centres[None], self.counts[number], {}, [])


class CandidateFit(NamedTuple):
    """A candidate model's fit to the histograms. Its yields count independent events."""

    candidate: CandidateModel
    model: Model
    fractions: Floats
    values: dict[str, float]
    """The parameters. Like the terms' `fractions`, they are averaged over the slices."""
    size: int
    """The number of yields and parameters in one slice."""
    score: float
    """Twice the NLL, plus the penalties of the parameters and shapes. Lower is better."""
    signal: float
    error: float
    sideband_penalty: float = 0.0
    """The part of the score that is for tails or curvature which the data can hardly support."""

    @property
    def with_fitted_starts(self) -> CandidateModel:
        keys = {self.model.floating[name].key: value for name, value in self.values.items()}
        return self.candidate.with_starts(keys)


def fit_candidate(candidate: CandidateModel, histograms: SliceHistograms) -> CandidateFit | None:
    """Fit the histograms, with separate yields and smooth parameters in each, or return None."""
    model = Model(candidate.config())
    likelihoods = [
        GlobalLikelihood(model, histograms.as_events(k)) for k in range(len(histograms.counts))
    ]
    is_per_slice = np.array(
        [True] * model.n_terms + [p.fit == "smooth" for p in model.floating.values()]
    )
    # For each slice, the indices of its yields and parameters in the joint fit.
    numbers = (
        np.arange(is_per_slice.size)
        + is_per_slice.size * np.arange(len(likelihoods))[:, None] * is_per_slice
    )
    places = np.unique(numbers, return_inverse=True)[1].reshape(numbers.shape)
    size = places.max() + 1
    start = np.zeros(size)
    signal_gradient = np.zeros(size)
    for nll, indices in zip(likelihoods, places, strict=True):
        start[indices] = nll.profile(nll.start)[1]
        signal_gradient[indices[0]] = nll.total_weight
    is_fraction = np.isin(np.arange(size), places[:, : model.n_terms])

    def joint_nll(point: Floats, with_hessian: bool) -> State:
        value, gradient = 0.0, np.zeros(size)
        hessian = np.zeros((size, size) if with_hessian else (0, 0))
        for nll, indices in zip(likelihoods, places, strict=True):
            state = nll.evaluate(point[indices], with_hessian)
            value += state.value
            gradient[indices] += state.gradient
            if with_hessian:
                hessian[np.ix_(indices, indices)] += state.hessian
        return State(point, value, gradient, hessian)

    strides = np.where(is_fraction, 1.0, MAX_STEP)
    for a, p in enumerate(model.floating.values(), model.n_terms):
        if p.cusps_below is not None:
            strides[places[:, a]] = ENDPOINT_STEP
    box = Box(np.zeros(size), np.where(is_fraction, np.inf, 1.0), strides)
    with np.errstate(all="ignore"):
        if (best := minimise(joint_nll, joint_nll(start, True), box, TOLERANCE)) is None:
            return None
        variance = signal_gradient @ solve(joint_nll(best.point, True).hessian, signal_gradient)
    if not 0 < variance < np.inf:
        return None
    mean = best.point[places].mean(axis=0)
    penalty = sum(shape.penalty for shape in (candidate.signal, *candidate.background))
    score = 2 * best.value + PARAMETER_PENALTY * size + penalty
    fractions, values = mean[: model.n_terms], likelihoods[0].values(mean)
    signal, error = float(signal_gradient @ best.point), float(np.sqrt(variance))
    return CandidateFit(
        candidate, model, fractions, values, is_per_slice.size, score, signal, error
    )


def score_tests(
    fit: CandidateFit, histogram: SliceHistograms, changes: Floats, *, relative: bool
) -> Floats:
    """Return the gain in 2 ln L from adding each of the `changes` to the fitted density, and each
    one's best amplitude. `changes` is [change, bin]; `relative` ones multiply the density."""
    rows = histogram.as_events(0)
    net = float(rows.weights.sum())
    mixture = mix(fit.model, rows, fit.fractions[:, None], fit.values, list(fit.values), net)
    expected = net * mixture.density * histogram.widths
    # Where the model expects next to nothing, one event must not count without bound.
    root = np.sqrt(expected + 0.1)
    absorbed = (np.vstack([mixture.terms, mixture.scores]) * expected / root).T
    absorbed /= np.linalg.norm(absorbed, axis=0) + 1e-300
    added = (changes * (expected if relative else histogram.widths) / root).T
    orthogonal = added - absorbed @ np.linalg.lstsq(absorbed, added, rcond=1e-6)[0]
    gradients = (rows.weights - expected) / root @ orthogonal
    information = (orthogonal**2).sum(axis=0) + 1e-300
    return np.array([gradients**2 / information, gradients / information])


@dataclass(frozen=True)
class FitRegion:
    """The range, the excluded windows and the peaks that a first model has to describe."""

    spectrum: MassSpectrum
    peak: Bump
    range: Window
    is_range_fixed: bool
    exclude: tuple[Window, ...]
    others: tuple[Bump, ...]
    """The further peaks inside the range."""
    column_names: Collection[str]

    @property
    def spans(self) -> list[Window]:
        return Reference(column="m", range=self.range, exclude=list(self.exclude)).spans

    @property
    def ends(self) -> Window:
        return self.spans[0][0], self.spans[-1][1]

    @property
    def further_shapes(self) -> list[ProposedShape]:
        return [further_peak(p, self.spectrum.step, k) for k, p in enumerate(self.others, 2)]

    def histograms(self, slices: Sequence[MassSpectrum] = ()) -> SliceHistograms:
        """Bin the spectrum, or these slices of it, far more finely than the narrowest peak."""
        narrowest = min(bump.sigma for bump in (self.peak, *self.others))
        length = self.ends[1] - self.ends[0]
        step = length / np.clip(BINS_IN_SIGMA * length / narrowest, *BINS)
        edges = [np.linspace(low, high, 2 + int((high - low) / step)) for low, high in self.spans]
        return SliceHistograms(
            np.concatenate([(e[1:] + e[:-1]) / 2 for e in edges]),
            np.concatenate([np.diff(e) for e in edges]),
            np.array([np.concatenate([*map(s.counts, edges)]) for s in slices or [self.spectrum]]),
        )

    def cut_at(self, side: int, end: float) -> Self:
        """Return the region without what lies beyond `end`, on its low (0) or high (1) `side`."""
        low, high = (self.range[0], end) if side else (end, self.range[1])
        exclude = tuple(each for each in self.exclude if each[0] < high and each[1] > low)
        others = tuple(each for each in self.others if low < each.centre < high)
        if not self.is_range_fixed:
            return replace(self, range=(low, high), exclude=exclude, others=others)
        window = (end, self.range[1]) if side else (self.range[0], end)
        return replace(self, exclude=tuple(sorted([*exclude, window])), others=others)
