"""The test of the model among any set of events, such as one bin of a histogram.

It is a score test for the position and width of each peak, and for three Legendre terms on the
background. Each event's *residual* for such a fault g(x) is g × the probability of that component,
less the combination of all the components' probabilities that makes its mean 0 for each of them.
A sum of residuals then has mean 0 whatever the bin's yields are. Its variance is less by what the
global fit absorbed, which matters in a bin that holds much of the sample.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legval
from scipy import sparse

from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.global_fit.clusters import Clusters, sum_clusters
from qfactor_cli.global_fit.curves import CurveValues
from qfactor_cli.global_fit.group import GroupFit
from qfactor_cli.global_fit.propagation import sum_over_events
from qfactor_cli.global_fit.rows import GroupEvents
from qfactor_cli.goodness.score_test import LEAST_EVENTS, log_chi2_tail
from qfactor_cli.goodness.verdict import LONGEST_NAME
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Quantities

LEGENDRE_TERMS = 3
# Each component counts as at least this fraction, so that it is tested even where it seems absent.
LEAST_FRACTION = 0.02
# A combination of faults is not tested if the fit leaves less than this fraction of its variance.
LEAST_UNABSORBED = 0.3
# A bin's covariance leans on that of the whole sample, with the weight of this many events.
BORROWED_EVENTS = 100
# A combination of faults is tested in a bin of at least this many events for each unit of its
# residuals' kurtosis. In a smaller bin a few rare events make the sum, which is then not Gaussian.
EVENTS_PER_KURTOSIS = 10


class Fault(NamedTuple):
    """One way in which the shapes may be wrong along the reference `axis`."""

    kind: Literal["position", "width", "background"]
    axis: int
    component: str
    centre: float
    scale: float
    order: int = 0

    def at(self, points: Floats) -> Floats:
        """Return g(x), which is bounded so that no single event counts for much."""
        x = (points[self.axis] - self.centre) / self.scale
        if self.kind == "background":
            return np.asarray(legval(x, [0] * self.order + [1]))
        return np.asarray(np.tanh(x / 2) if self.kind == "position" else np.tanh(x / 2) ** 2)


def describe_fault(fault: Fault, references: Sequence[str]) -> str:
    """Say in words what is wrong among some events."""
    reference = references[fault.axis]
    reference = reference if len(reference) <= LONGEST_NAME else "the reference"
    if fault.kind == "background":
        return f"the background's shape in {reference} is different there"
    peak = "the peak" if fault.component == "signal" else fault.component
    return f"the {fault.kind} of {peak} in {reference} is different there"


def list_faults(model: Model, grid: Grid, quantities: Quantities) -> list[Fault]:
    """Return the faults to look for. `quantities` set the shapes of some typical events."""
    terms = model.terms_and_derivatives(grid.nodes, quantities, (), on_nodes=True)[0]
    faults = []
    # Unless sW exists, a polynomial's own terms are free in every neighbourhood.
    is_rigid = bool(model.floating) or len(model.ranges) > 1
    first_order = 1 if is_rigid else model.n_terms - model.n_signal
    for axis, (low, high) in enumerate(model.ranges):
        order = np.argsort(grid.nodes[axis])
        for name, span in model.term_slices.items():
            if span.start < model.n_signal:
                sums = np.cumsum((sum(t.mean(axis=0) for t in terms[span]) * grid.weights)[order])
                ends = np.interp([0.16, 0.5, 0.84], sums / sums[-1], grid.nodes[axis][order])
                peak = ends[1], (ends[2] - ends[0]) / 2 or high - low
                faults += [Fault("position", axis, name, *peak), Fault("width", axis, name, *peak)]
        faults += [
            Fault("background", axis, "", (low + high) / 2, (high - low) / 2, first_order + k)
            for k in range(LEGENDRE_TERMS)
        ]
    return faults


class Residuals(NamedTuple):
    """The residuals of some events of one group."""

    values: Floats
    """[fault, event]."""
    leaks: Records
    """Their expected derivatives by the fit's functions η, as [fault, function, event]."""


def find_residuals(
    model: Model,
    grid: Grid,
    faults: Sequence[Fault],
    rows: GroupEvents,
    fit: GroupFit | Floats,
    *,
    with_leaks: bool,
) -> Residuals:
    """Return the events' residuals. With fixed shapes, `fit` is the fraction of each term."""
    names = [name for name, p in model.floating.items() if with_leaks and p.cusps_below is None]
    spans = (
        model.term_slices.values() if model.floating else map(slice, range(1, model.n_terms + 1))
    )
    # The terms that share one free yield: [yield, term].
    free = np.searchsorted([span.stop for span in spans], np.arange(model.n_terms), "right")
    membership = (free == np.arange(free[-1] + 1)[:, None]).astype(np.float64)
    changed = np.zeros((len(faults), len(membership)))
    for row, fault in zip(changed, faults, strict=True):
        row[free[model.term_slices.get(fault.component, slice(model.n_signal, None))]] = 1
    functions = (
        fit.curves.functions if isinstance(fit, GroupFit) and with_leaks and model.floating else []
    )
    result = Residuals(
        np.empty((len(faults), rows.size)),
        np.zeros((len(faults), len(functions), rows.size), np.float32),
    )
    # Integrates a function of the nodes alone, and times each fault's g: [node, 1 + fault].
    integrals = (
        np.array([np.ones(grid.weights.size), *(f.at(grid.nodes) for f in faults)]) * grid.weights
    ).T
    n_free = len(membership)

    def values_at(some: GroupEvents) -> CurveValues:
        if isinstance(fit, GroupFit):
            return fit.curves.at(some)
        return CurveValues(np.repeat(fit[:, None], some.size, axis=1), {}, {})

    def work(batch: Clusters) -> list[Floats]:
        (fractions, quantities, jacobians), reference = batch.means, batch.rows.reference
        terms, derivatives = model.terms_and_derivatives(
            grid.nodes, quantities, names, on_nodes=True
        )
        sizes = membership @ (fractions + 1e-9)
        forms = (fractions + 1e-9) / sizes[free]
        # [cluster, free yield, term].
        mixtures = membership * (forms * (sizes + LEAST_FRACTION)[free]).T[:, None]
        on_nodes = _probabilities(mixtures, terms)
        # ∫ probability × (1 or g) × shape, as [shape, free yield, cluster, 1 + fault].
        moments = np.array(
            [
                on_nodes @ (shape.T * integrals)
                if len(shape) == 1
                else (on_nodes * shape) @ integrals
                for shape in (*terms, *(d.values for d in derivatives))
            ]
        )
        # Each free yield's probability, then each fault's, as [cluster, row, shape].
        of_faults = np.einsum("fk,skef->efs", changed, moments[..., 1:])
        responses = np.concatenate([moments[..., 0].T, of_faults], axis=1)
        means = responses[:, :, : model.n_terms] @ (membership * forms.T[:, None]).mT
        inverse = np.linalg.inv(means[:, :n_free] + 1e-12 * np.eye(n_free))
        absorbed = means[:, n_free:] @ inverse

        own = (batch.fractions + 1e-9) * model.terms_and_derivatives(
            reference, batch.quantities, ()
        )[0]
        probabilities = membership @ own / (membership @ (batch.fractions + 1e-9))
        probabilities *= batch.for_events(sizes + LEAST_FRACTION)
        probabilities *= 1 / (probabilities.sum(axis=0) + 1e-300)
        residuals = changed @ probabilities * [fault.at(reference) for fault in faults]
        for k, probability in enumerate(probabilities):
            residuals -= batch.for_events(absorbed[:, :, k].T) * probability
        result.values[:, batch.places] = residuals
        if not functions:
            return []
        # As for sW, an event leaks as each component in proportion to its sWeight for it.
        s_weights = (batch.for_events(inverse.transpose(1, 2, 0)) * probabilities).sum(axis=1)
        amounts = s_weights[free] * batch.for_events(forms)
        responses = (responses[:, n_free:] - absorbed @ responses[:, :n_free]).T
        leaks = np.zeros((len(functions), len(faults), batch.rows.size))
        for leak, (scaled, p, _) in zip(leaks, functions, strict=True):
            for a in range(model.n_terms)[scaled or slice(0)]:
                leak += batch.for_events(responses[a]) * amounts[a]
            for k, (a, name, _) in enumerate(derivatives, model.n_terms):
                if p and name == p.name:
                    leak += batch.for_events(responses[k] * jacobians[name]) * amounts[a]
        result.leaks[:, :, batch.places] = leaks.swapaxes(0, 1)
        return []

    sum_clusters(work, model, grid, rows, values_at)
    for array in result:
        np.nan_to_num(array, copy=False, posinf=0, neginf=0)
    return result


def _probabilities(mixtures: Floats, terms: Sequence[Floats]) -> Floats:
    """Return the probability of each free yield, as [free yield, cluster, node]. `mixtures` is
    [cluster, free yield, term], and each term is [cluster, node], or has one row for all."""
    parts = np.zeros((mixtures.shape[1], len(mixtures), terms[0].shape[1]))
    for part, amounts in zip(parts, mixtures.transpose(1, 2, 0), strict=True):
        for term in np.flatnonzero(amounts.any(axis=1)).tolist():
            part += amounts[term, :, None] * terms[term]
    parts *= 1 / (parts.sum(axis=0) + 1e-300)
    return parts


def absorbed_covariance(
    fit: GroupFit, rows: GroupEvents, leaks: Records, bins: Integers, n_bins: int
) -> Floats:
    """Return D C Dᵀ as [bin, fault, fault], in the group's unit of weight: the part of the summed
    residuals' covariance that the global fit takes away. `bins` is −1 for an event in none."""
    gradients = np.zeros((n_bins, len(leaks), len(fit.covariance)))
    for first in range(0, rows.size, 1 << 14):
        chosen = first + np.flatnonzero(bins[first : first + (1 << 14)] >= 0)
        if chosen.size:
            some = rows.take(chosen)
            starts = np.arange(chosen.size + 1)
            table = sparse.csc_array((some.weights, bins[chosen], starts), (n_bins, chosen.size))
            for k, leak in enumerate(leaks):
                scores = fit.curves.coefficient_scores(leak[:, chosen], some)
                gradients[:, k] += sum_over_events(table, scores)
    return np.asarray(gradients @ fit.covariance @ gradients.mT)


class Combinations(NamedTuple):
    """Combinations of the faults whose residuals are uncorrelated in the whole sample."""

    whitening: Floats
    """[fault, combination], scaled so that each one's residuals have Σ r² = 1."""
    kurtosis: Floats


def find_combinations(residuals: Floats, size: float) -> Combinations:
    """Return the uncorrelated combinations of these residuals, which are [fault, event]. `size` is
    the effective number of events."""
    spreads, axes = np.linalg.eigh(residuals @ residuals.T)
    is_real = spreads > 1e-6 * spreads.max()
    whitening = axes[:, is_real] / np.sqrt(spreads[is_real])
    squares = (np.square(direction @ residuals) for direction in whitening.T)
    return Combinations(whitening, size * np.array([row @ row for row in squares]))


def judge_sums(
    sums: Floats, squares: Floats, absorbed: Floats, sizes: Floats, pooled: Combinations
) -> tuple[Floats, Integers]:
    """Return each bin's p-value, which is NaN if it cannot be tested, and its likeliest fault.

    `sums` is [bin, fault], and `squares` is their covariance without the `absorbed` part. `sizes`
    has the effective number of events in each bin.
    """
    p_values = np.full(len(sums), np.nan)
    for b in np.flatnonzero(sizes >= LEAST_EVENTS):
        whitening = pooled.whitening[:, sizes[b] >= EVENTS_PER_KURTOSIS * pooled.kurtosis]
        spreads, axes = np.linalg.eigh(whitening.T @ squares[b] @ whitening)
        if not spreads.sum() > 0:
            continue
        borrowed = BORROWED_EVENTS / (BORROWED_EVENTS + sizes[b])
        to_unit = whitening @ axes / np.sqrt((1 - borrowed) * spreads + borrowed * spreads.mean())
        taken, axes = np.linalg.eigh(to_unit.T @ absorbed[b] @ to_unit)
        if (is_free := 1 - taken > LEAST_UNABSORBED).any():
            chi2 = ((sums[b] @ to_unit @ axes)[is_free] ** 2 / (1 - taken[is_free])).sum()
            p_values[b] = np.exp(log_chi2_tail(float(chi2), int(is_free.sum())))
    pulls = sums**2 / (np.diagonal(squares, axis1=1, axis2=2) + 1e-300)
    return p_values, pulls.argmax(axis=1)
