"""Quick fits of a model to fine histograms of the reference."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.config.load import load_config
from qfactor_cli.config.schema import Config
from qfactor_cli.config.settings import set_key
from qfactor_cli.global_fit.likelihood import MAX_STEP, GlobalLikelihood, density_floor, information
from qfactor_cli.global_fit.minimiser import Box, State, minimise, solve
from qfactor_cli.global_fit.rows import GroupEvents
from qfactor_cli.model.model import Model

BINS_IN_SIGMA = 10
# The fewest and the most bins along an axis, by the number of references.
BINS = {1: (200, 3000), 2: (40, 80)}
TOLERANCE = 0.02
# An endpoint's longest step, as a fraction of its limits. One that leaps past the last events is
# caught in a false minimum, in which the peak grows wide to explain them.
ENDPOINT_STEP = 0.01


class Histograms(NamedTuple):
    """The reference in one or more slices of the sample, with the same bins."""

    centres: Floats
    widths: Floats
    """Both are [reference, bin]."""
    counts: Floats
    """The numbers of independent events, as [slice, bin]."""
    medians: Callable[[str], Sequence[float]] | None = None
    """Gives the median of an expression in each slice, for shapes that depend on columns."""

    def as_events(self, number: int) -> GroupEvents:
        """Return the histogram of slice `number` as weighted events at the bin centres."""
        return GroupEvents(self.centres, self.counts[number], {}, [])


def fine_edges(
    spans: Sequence[tuple[float, float]], sigma: float, n_references: int = 1
) -> list[Floats]:
    """Return for each span the edges of bins that are far narrower than a peak of this σ."""
    length = spans[-1][1] - spans[0][0]
    step = length / np.clip(BINS_IN_SIGMA * length / sigma, *BINS[n_references])
    return [np.linspace(low, high, 2 + int((high - low) / step)) for low, high in spans]


class BinnedFit(NamedTuple):
    """A model's fit to the histograms. Its yields count independent events."""

    config: Config
    model: Model
    fractions: Floats
    values: dict[str, float]
    """The parameters. Like the terms' `fractions`, they are averaged over the slices."""
    expected: Floats
    """The fitted counts, as [component, slice, bin]."""
    size: int
    """The number of yields and parameters in all the slices together."""
    deviance: float
    """Twice the NLL, which is the χ² but for a constant."""
    signal: float
    error: float

    def score(self, penalty: float) -> float:
        """Return the χ² plus this penalty for each parameter, but for a constant."""
        return self.deviance + penalty * self.size


def fit_histograms(
    config: Config,
    histograms: Histograms,
    starts: Mapping[str, float] = {},
    templates: Mapping[str, Floats] | None = None,
) -> BinnedFit | None:
    """Fit the config's model, or return None if that fails. `starts` replace those of the config.

    Each slice has its own yields, peak positions and core widths, and whatever else may drift.
    """
    model = Model(config, templates)
    n_terms, n_slices = model.n_terms, len(histograms.counts)
    medians = histograms.medians
    columns = {name: medians(column.text) for name, column in model.columns.items() if medians}
    likelihoods = [
        GlobalLikelihood(
            model.holding({name: x[k] for name, x in columns.items()}), histograms.as_events(k)
        )
        for k in range(n_slices)
    ]
    # These differ between groups even if they are global.
    slots = (f.settings[s] for f in model.factors for s in ("mean", "sigma") if s in f.settings)
    of_cores = {name for setting in slots for name in setting.names}
    is_per_slice = [True] * n_terms + [
        not p.constraint and (p.fit != "global" or p.name in of_cores)
        for p in model.floating.values()
    ]
    # For each slice, the indices of its yields and parameters in the joint fit.
    count = len(is_per_slice)
    numbers = np.arange(count) + count * np.arange(n_slices)[:, None] * np.array(is_per_slice)
    places = np.unique(numbers, return_inverse=True)[1].reshape(numbers.shape)
    size = int(places.max()) + 1
    is_fraction = np.isin(np.arange(size), places[:, :n_terms])
    first, strides = likelihoods[0].start.copy(), np.where(is_fraction, 1.0, MAX_STEP)
    centres, precisions = np.zeros((2, size))
    for a, p in enumerate(model.floating.values(), n_terms):
        first[a] = p.unit_of(np.clip(starts.get(p.name, p.start), p.low, p.high))
        centres[places[:, a]], precisions[places[:, a]] = p.unit_constraint
        if p.cusps_below is not None:
            strides[places[:, a]] = ENDPOINT_STEP

    def joint_nll(point: Floats, with_hessian: bool) -> State:
        value, gradients, scores = _nll_of_slices(model, histograms, columns, point[places])
        hessian = np.zeros((size, size) if with_hessian else (0, 0))
        if with_hessian:
            for indices, of_slice, counts in zip(places, scores, histograms.counts, strict=True):
                hessian[np.ix_(indices, indices)] += information(of_slice, counts)
        gradient = np.bincount(places.ravel(), gradients.ravel()).astype(np.float64)
        return State(point, value, gradient, hessian).with_prior(centres, precisions)

    start, signal_gradient = np.zeros((2, size))
    box = Box(np.zeros(size), np.where(is_fraction, np.inf, 1.0), strides)
    with np.errstate(all="ignore"):
        for nll, indices in zip(likelihoods, places, strict=True):
            start[indices] = nll.profile(np.clip(first, 0, 1))[1]
            signal_gradient[indices[: model.n_signal]] = nll.total_weight
        if (best := minimise(joint_nll, joint_nll(start, True), box, TOLERANCE)) is None:
            return None
        variance = signal_gradient @ solve(joint_nll(best.point, True).hessian, signal_gradient)
        by_slice = zip(likelihoods, best.point[places], strict=True)
        densities = np.stack([_densities(nll, point) for nll, point in by_slice], axis=1)
    if not 0 < variance < np.inf:
        return None
    mean = best.point[places].mean(axis=0)
    return BinnedFit(
        config=config,
        model=model,
        fractions=mean[:n_terms],
        values=likelihoods[0].values(mean),
        expected=densities * histograms.widths.prod(axis=0),
        size=size,
        deviance=2 * best.value,
        signal=float(signal_gradient @ best.point),
        error=float(np.sqrt(variance)),
    )


def _nll_of_slices(
    model: Model, histograms: Histograms, columns: Mapping[str, Sequence[float]], points: Floats
) -> tuple[float, Floats, Floats]:
    """Return the NLL of `GlobalLikelihood` summed over the slices, and each slice's gradient and
    scores. `points` is [slice, index in point]. One evaluation of the shapes serves all."""
    n_terms, counts = model.n_terms, histograms.counts
    fractions, parameters = points[:, :n_terms], model.floating.values()
    values = {p.name: p.value_at(points[:, a]) for a, p in enumerate(parameters, n_terms)}
    given = {name: np.asarray(medians) for name, medians in columns.items()} | values
    terms, derivatives = model.terms_and_derivatives(
        histograms.centres, given, values.keys(), on_nodes=True
    )
    scores = np.zeros((*points.shape, counts.shape[1]))
    for a, term in enumerate(terms):
        scores[:, a] = term
    indices = {name: a for a, name in enumerate(values, n_terms)}
    for a, name, derivative in derivatives:
        rate = fractions[:, a] * model.floating[name].rate_at(values[name])
        scores[:, indices[name]] += rate[:, None] * derivative
    totals = counts.sum(axis=1, keepdims=True)
    density = (fractions[:, None] @ scores[:, :n_terms])[:, 0] + density_floor(
        model, counts, totals
    )
    scores /= density[:, None]
    nll = (totals * fractions).sum() - (counts * np.log(density)).sum()
    gradients = -(scores @ counts[:, :, None])[:, :, 0]
    gradients[:, :n_terms] += totals
    return float(nll), gradients, scores


def _densities(nll: GlobalLikelihood, point: Floats) -> Floats:
    """Return the events per unit of the reference in one slice, as [component, bin]."""
    model = nll.model
    terms = np.array(model.terms_and_derivatives(nll.rows.reference, nll.values(point), ())[0])
    terms *= nll.total_weight * point[: model.n_terms, None]
    return np.array([terms[span].sum(axis=0) for span in model.term_slices.values()])


def with_fitted_starts(fit: BinnedFit) -> Config:
    """Return the fit's config, with every floating parameter starting at its fitted value."""
    data = fit.config.resolved()
    for name, value in fit.values.items():
        set_key(data, f"{fit.model.floating[name].key}.start", value)
    return load_config(data)
