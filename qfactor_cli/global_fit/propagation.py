"""The covariance of sums over the events, when their terms depend on the global fit.

Event j moves a sum S directly, by d_j, and also by moving the fit's coefficients β, by b_j:

    ψ_j = d_j + ∂S/∂β · b_j          variance = Σ ψ_j² + what the priors on β add

The ψ of one event's rows are added before they are squared. A mean, a ratio and a fitted parameter
are all such sums to first order, so every error that counts the global fit is found here.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.global_fit.group import GroupFit
from qfactor_cli.global_fit.rows import BLOCK
from qfactor_cli.io.threads import in_order

# Up to this many sums, a dense product is quicker than a sparse one.
FEW_SUMS = 32


class Gradient(NamedTuple):
    """How some sums depend on the fit of one group."""

    fit: GroupFit
    start: int
    """The position of the group's first row."""
    values: Floats
    """∂S/∂β as [sum, coefficient]."""
    prior_values: Floats
    """The part of `values` that also feels the priors that keep the curves smooth. They shrink the
    curves a little towards flat ones, and that bias counts as an error."""

    def plus(self, other: "Gradient") -> "Gradient":
        """Return the gradient of these sums plus the `other`'s, for the same group."""
        prior_values = self.prior_values + other.prior_values
        return self._replace(values=self.values + other.values, prior_values=prior_values)


def covariance_of_sums(
    direct: Any, event_ids: Integers, gradients: Sequence[Gradient], *, full: bool
) -> Floats:
    """Return the covariance matrix of some sums if `full`, and otherwise their variances.

    `direct` holds d as [sum, position], dense or sparse by columns. `event_ids` has the event at
    each position, and is empty if each row is an event.
    """

    def product(first: Any, second: Any) -> Floats:
        """Return first @ second.T if `full`, and otherwise only its diagonal."""
        result = first @ second.T if full else (first * second).sum(axis=1)
        return np.asarray(result.toarray() if sparse.issparse(result) else result)

    by_event = direct @ rows_to_events(event_ids) if event_ids.size else direct
    moments = product(by_event, by_event)
    for linked in _linked_groups(gradients, event_ids):
        # Follow whichever are fewer through the events: the sums or the coefficients.
        gradient = np.hstack([each.values for each in linked])
        identity = np.eye(min(gradient.shape))
        is_few = len(gradient) <= gradient.shape[1]
        to_sums, followed = (identity, gradient) if is_few else (gradient, identity)
        overlaps, spread = _follow(followed, linked, direct, event_ids)
        moments += product(to_sums, overlaps) + product(overlaps, to_sums)
        moments += product(to_sums @ spread, to_sums)
    # A constraint is one outside measurement, whose error moves all the groups together.
    constraint_shifts: dict[str, Floats] = {}
    for fit, _, values, prior_values in gradients:
        shifts = prior_values @ fit.prior_influences
        moments += product(shifts, shifts)
        for name, influence in fit.constraint_influences.items():
            constraint_shifts[name] = constraint_shifts.get(name, 0) + values @ influence[:, None]
    for shifts in constraint_shifts.values():
        moments += product(shifts, shifts)
    return moments


def sum_over_events(factors: Any, values: Floats) -> Floats:
    """Return factors @ values.T, for `factors` [sum, event] that may be sparse, and `values`
    [quantity, event]."""
    if sparse.issparse(factors) and factors.shape[0] <= FEW_SUMS:
        factors = factors.toarray()
    return np.asarray(factors @ values.T)


def rows_to_events(event_ids: Integers) -> Any:
    """Return the sparse matrix [row, event] by which the rows of each event are added up."""
    event_of_row = np.unique(event_ids, return_inverse=True)[1]
    return sparse.csr_array((np.ones(event_ids.size), event_of_row, np.arange(event_ids.size + 1)))


def _linked_groups(gradients: Sequence[Gradient], event_ids: Integers) -> list[Sequence[Gradient]]:
    """Split the groups into independent sets: each alone, unless some event has rows in two."""
    if event_ids.size and len(gradients) > 1:
        ids = [np.unique(event_ids[g.start : g.start + g.fit.rows.size]) for g in gradients]
        if np.unique(np.concatenate(ids)).size < sum(map(len, ids)):
            return [gradients]
    return [[gradient] for gradient in gradients]


def _whole_events(linked: Sequence[Gradient], event_ids: Integers) -> Iterator[Integers]:
    """Yield the positions of these groups' rows in rising blocks that split no event."""
    spans = [(g.start, g.start + g.fit.rows.size) for g in linked]
    if not event_ids.size:
        [(start, stop)] = spans
        yield from (
            np.arange(first, min(first + BLOCK, stop)) for first in range(start, stop, BLOCK)
        )
        return
    positions = np.concatenate([np.arange(*span) for span in spans])
    _, firsts, event_of_row = np.unique(event_ids[positions], True, True)
    blocks = firsts[event_of_row] // BLOCK
    order = np.argsort(blocks, kind="stable")
    yield from np.split(positions[order], np.flatnonzero(np.diff(blocks[order])) + 1)


def _follow(
    followed: Floats, linked: Sequence[Gradient], direct: Any, event_ids: Integers
) -> tuple[Floats, Floats]:
    """Return Σ_j d_j t_jᵀ and Σ_j t_j t_jᵀ over the events of these groups, where t_j = `followed`
    @ b_j is how far event j moves some combinations of the groups' coefficients."""
    parts = np.split(followed, np.cumsum([g.values.shape[1] for g in linked])[:-1], axis=1)

    def sums(positions: Integers) -> tuple[Floats, Floats]:
        shifts = np.empty((len(followed), positions.size))
        for (fit, start, *_), part in zip(linked, parts, strict=True):
            span = slice(*np.searchsorted(positions, [start, start + fit.rows.size]))
            if span.start < span.stop:
                shifts[:, span] = fit.influences(fit.rows.take(positions[span] - start), part)
        is_run = positions[-1] - positions[0] < positions.size
        block = direct[:, slice(positions[0], positions[-1] + 1) if is_run else positions]
        if event_ids.size:
            joining = rows_to_events(event_ids[positions])
            shifts, block = shifts @ joining, block @ joining
        return sum_over_events(block, shifts), shifts @ shifts.T

    overlaps = np.zeros((direct.shape[0], len(followed)))
    spread = np.zeros((len(followed), len(followed)))
    threads = linked[0].fit.rows.threads
    for overlap, square in in_order(sums, _whole_events(linked, event_ids), threads=threads):
        overlaps += overlap
        spread += square
    return overlaps, spread


def parameter_errors(fit: GroupFit) -> dict[str, float]:
    """Return the error of each global parameter. Where the events say nothing of a parameter, its
    limits bound its error."""
    curves, errors = fit.curves, dict(fit.special_errors)
    if names := [name for name in fit.constants if name not in errors]:
        rates = np.zeros((len(names), len(fit.covariance)))
        for row, name in zip(rates, names, strict=True):
            row[curves.index_of(name)] = curves.model.floating[name].rate_at(fit.constants[name])
        if fit.event_ids.size or np.ptp(fit.rows.weights):
            direct = np.broadcast_to(0.0, (len(names), fit.rows.size))
            gradient = Gradient(fit, 0, rates, rates)
            variances = covariance_of_sums(direct, fit.event_ids, [gradient], full=False)
        else:
            # For plain events, the sum over their influences is the covariance itself.
            variances = np.diag(rates @ fit.covariance @ rates.T)
        errors |= zip(names, np.sqrt(variances).tolist(), strict=True)
    return {name: errors[name] for name in fit.constants}
