"""Sums of weights and their covariance, on which every yield, mean, ratio and fit rests."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import sparse

from qfactor_cli.analysis.influence import Influence, Sparse, late_progress
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.global_fit.propagation import Gradient, covariance_of_sums
from qfactor_cli.run.fitter import Advance
from qfactor_cli.weights import Method, WeightKind

# How many influences of events on sums of Q are held at a time.
BATCH_VALUES = 1 << 25


@dataclass(frozen=True)
class WeightedSums:
    """Quantities that are sums Σ_i u_i w_i of the weights of some rows, at least to first order.

    `factors` holds u for each kind of weight w that enters, as sparse [quantity, row]. The input
    weights are not part of u.
    """

    rows: Integers
    values: Floats
    factors: dict[WeightKind, Sparse]

    @classmethod
    def of(cls, events: WeightedEvents, kind: WeightKind, rows: Integers, factors: Sparse) -> Self:
        """Return the sums of one kind of weight over these rows, each times its factor."""
        factors = sparse.csr_array(factors)
        return cls(rows, factors @ events.weights(kind)[rows], {kind: factors})

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the quantities of all the parts, one after another. They share their rows."""
        if len(parts) == 1:
            return parts[0]
        kinds = dict.fromkeys(kind for part in parts for kind in part.factors)
        factors = {k: sparse.vstack([part._factors_of(k) for part in parts], "csr") for k in kinds}
        return cls(parts[0].rows, np.concatenate([part.values for part in parts]), factors)

    def _factors_of(self, kind: WeightKind) -> Sparse:
        return self.factors.get(kind, sparse.csr_array((self.values.size, self.rows.size)))

    def __getitem__(self, quantities: slice | Integers) -> Self:
        factors = {kind: u[quantities] for kind, u in self.factors.items()}
        return type(self)(self.rows, self.values[quantities], factors)

    def __truediv__(self, other: Self) -> Self:
        """Return the ratios, with δ(A/B) = (δA − A/B δB) / B. Where B = 0 they are 0."""
        inverse = np.divide(1, other.values, np.zeros(other.values.size), where=other.values != 0)
        ratios = self.values * inverse
        factors = {
            kind: sparse.diags_array(inverse) @ self._factors_of(kind)
            - sparse.diags_array(ratios * inverse) @ other._factors_of(kind)
            for kind in self.factors | other.factors
        }
        return type(self)(self.rows, ratios, factors)


def replica_values(events: WeightedEvents, sums: WeightedSums) -> Floats:
    """Return the quantities in each bootstrap replica, to first order, as [quantity, replica]."""
    replicas = np.zeros((sums.values.size, events.config.fit.bootstrap))
    offsets = sums.values.copy()
    for kind, factors in sums.factors.items():
        offsets -= factors @ events.weights(kind)[sums.rows]
        by_row = factors.tocsc()
        for stretch, weights in events.replicas(kind, sums.rows):
            block = by_row[:, stretch].tocsr()
            touched = np.flatnonzero(np.diff(block.indptr))
            replicas[touched] += block[touched] @ weights
    replicas += offsets[:, None]
    return replicas


def covariance(
    events: WeightedEvents, sums: WeightedSums, method: Method, *, full: bool = True
) -> Floats:
    """Return the statistical covariance matrix of the quantities, or if not `full` its diagonal.

    The method "squares" takes the weights as given, and "influence" follows each event through
    the fits that it enters.
    """
    size = sums.values.size
    if not size:
        return np.zeros((0, 0) if full else 0)
    if method == "replicas":
        replicas = replica_values(events, sums)
        return np.atleast_2d(np.cov(replicas)) if full else replicas.var(axis=1, ddof=1)
    if method == "squares":
        direct = sum(u * events.weights(kind)[sums.rows] for kind, u in sums.factors.items())
        event_ids = events.event_ids_if_any(sums.rows)
        return covariance_of_sums(sparse.csr_array(direct), event_ids, [], full=full)
    batches = [sums] if full else split_into_batches(events, sums)
    refits = sum(
        int(np.count_nonzero(np.bincount(u.indices)))
        for batch in batches
        for kind, u in batch.factors.items()
        if not kind.is_sweight
    )
    with late_progress(events.progress, refits, sums.rows.size) as advance:
        return np.concatenate([_by_influence(events, b, advance, full=full) for b in batches])


def split_into_batches(events: WeightedEvents, sums: WeightedSums) -> list[WeightedSums]:
    """Split the quantities so that the influences of the events on each batch fit in memory."""
    sizes = np.zeros(sums.values.size, dtype=np.int64)
    for kind, factors in sums.factors.items():
        if not kind.is_sweight:
            sizes += np.diff(factors.indptr).astype(np.int64) * events.config.neighbours.n_c
    batch_of_sum = np.cumsum(np.minimum(sizes, events.fitted.size)) // BATCH_VALUES
    firsts = np.flatnonzero(np.diff(batch_of_sum, prepend=-1)).tolist()
    return [sums[a:b] for a, b in pairwise([*firsts, sizes.size])] if firsts[1:] else [sums]


def times_weights(table: Sparse, weights: Floats) -> Sparse:
    """Multiply each column of a table that is stored by columns. SciPy's `*` would sort it anew."""
    data = table.data * np.repeat(weights, np.diff(table.indptr))
    return sparse.csc_array((data, table.indices, table.indptr), table.shape)


def _by_influence(
    events: WeightedEvents, sums: WeightedSums, advance: Advance, *, full: bool
) -> Floats:
    """Return the covariance from the events' influences, added over the kinds of weight."""
    sample = events.sample
    entries = sample.index.entries
    # The column of `factors` for each position. An empty one follows the last.
    columns = np.full(events.dataset.rows, sums.rows.size)
    columns[sums.rows] = np.arange(sums.rows.size)
    direct = sparse.csc_array((sums.values.size, entries.size))
    gradients: list[Gradient] = []
    for kind, factors in sums.factors.items():
        table = factors.tocsc(copy=True)
        table.resize(sums.values.size, sums.rows.size + 1)
        table = times_weights(table[:, columns[entries]], events.input_weights[entries])
        weights = events.bare_weights(kind)[entries]
        own = times_weights(table, weights)
        direct = direct + own if direct.nnz else own
        terms = events.terms_of(kind)
        if kind.symbol == "sQ":
            continue
        if kind.symbol == "sW":
            added = events.sw_of(terms).gradients(table)
        else:
            influence = Influence(events.prepared, weights, terms, kind.is_complement)
            through_fits = influence.through_local_fits(table, events.threads, advance)
            direct += through_fits
            added = influence.gradients(table, through_fits)
        gradients = (
            [a.plus(b) for a, b in zip(gradients, added, strict=True)] if gradients else added
        )
    return covariance_of_sums(direct.tocsc(), sample.events.event_ids, gradients, full=full)
