"""The error of sums of Q, from the influence of each event on them.

A sum S = Σ_i u_i Q_i feels event j twice: through its own term, and through the fit of each
neighbourhood i that holds it, where it moves Q_i by a_ij. So its influence is

    ψ_j = u_j Q_j + Σ_i u_i a_ij + ∂S/∂β · b_j

where β are the coefficients of the global and smooth parameters, and b_j is the influence of event
j on them. The variance of S is Σ ψ_j², once the ψ of one event's rows have been added.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.global_fit.group import GroupFit
from qfactor_cli.global_fit.rows import sum_by_event
from qfactor_cli.io.threads import in_order
from qfactor_cli.local_fit.engines import runs_compiled
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.run.fitter import Advance, Fitter, Progress

Sparse: TypeAlias = Any

BLOCK_VALUES = 1 << 20  # How many a_ij are computed at a time.
BATCH_VALUES = 1 << 25  # How many ψ are held for one batch of sums.
# Fitting this many unwanted events costs as much as another call.
GAP = 16
SHOWN_AFTER_SECONDS = 2.0


class Influence:
    """A calculator of the errors of sums of Q.

    Q is the fraction of the density that the model's `terms` have, or with `is_complement` the
    fraction of the other terms. `q_values` has Q for each fitted event.
    """

    def __init__(
        self,
        prepared: Prepared,
        q_values: Floats,
        terms: slice,
        *,
        is_complement: bool,
        threads: int,
        progress: Progress,
    ) -> None:
        self._prepared, self._q_values, self._terms = prepared, q_values, terms
        self._sign = -1.0 if is_complement else 1.0
        self._progress = progress
        self._threads = threads if runs_compiled("fast", prepared.model(0)) else 1
        self._n_c = prepared.config.neighbours.n_c
        self._per_thread = threading.local()

    def variances(self, sums: Sparse) -> Floats:
        """Return the variance of each sum Σ u_i Q_i. `sums` holds u, as sparse [sum, position]."""
        sums = sparse.csr_array(sums)
        sizes = np.minimum(np.diff(sums.indptr).astype(np.int64) * self._n_c, sums.shape[1])
        batches = np.flatnonzero(np.diff(np.cumsum(sizes) // BATCH_VALUES, prepend=-1))
        with self._late_progress(sums.nnz) as advance:
            ends = pairwise([*batches.tolist(), sums.shape[0]])
            return np.concatenate(
                [self._variance_or_covariance(sums[a:b], advance, full=False) for a, b in ends]
            )

    def covariance(self, sums: Sparse) -> Floats:
        """Return the covariance of the sums Σ u_i Q_i. `sums` holds u, as [sum, position]."""
        sums = sparse.csr_array(sums)
        with self._late_progress(np.unique(sums.indices).size) as advance:
            return self._variance_or_covariance(sums, advance, full=True)

    @contextmanager
    def _late_progress(self, total: int) -> Iterator[Advance]:
        """Give a function that counts finished events, and shows progress once the work is long."""
        began = time.monotonic()
        done = 0
        advance_bar = None

        def advance(events: int) -> None:
            nonlocal done, advance_bar
            done += events
            if advance_bar:
                advance_bar(events)
            elif time.monotonic() > began + SHOWN_AFTER_SECONDS:
                advance_bar = stack.enter_context(self._progress(total, done))

        with ExitStack() as stack:
            yield advance

    def _variance_or_covariance(self, sums: Sparse, advance: Advance, *, full: bool) -> Floats:
        """Return the covariance matrix of the sums if `full`, and otherwise their variances."""

        def product(first: Any, second: Any) -> Floats:
            """Return first @ second.T if `full`, and otherwise only its diagonal."""
            if sparse.issparse(first):
                return np.asarray(
                    (first @ second.T).toarray() if full else (first * second).sum(axis=1)
                )
            return np.asarray(first @ second.T if full else (first * second).sum(axis=1))

        prepared = self._prepared
        sums = sums.tocsc()
        through_fits = self._sign * self._through_fits(sums, advance)
        by_event = by_row = through_fits + (sums * self._q_values).tocsr()
        if (event_ids := prepared.events.event_ids).size:
            event_of_row = np.unique(event_ids, return_inverse=True)[1]
            joining = sparse.csr_array(
                (np.ones(event_of_row.size), event_of_row, np.arange(event_of_row.size + 1))
            )
            by_event = by_row @ joining
            by_row = by_event @ joining.T
        moments = product(by_event, by_event)
        fits = prepared.global_fits.fits if prepared.global_fits else []
        starts = zip(fits, prepared.index.group_starts.tolist(), strict=False)
        groups = [(fit, start) for fit, start in starts if fit and fit.shape_coefficients.size]
        if groups:
            through_fits, by_row = through_fits.tocsc(), by_row.tocsc()
        for fit, start in groups:
            gradient, overlaps, covariance = self._through_shapes(
                fit, start, sums, through_fits, by_row
            )
            moments += product(gradient, overlaps) + product(overlaps, gradient)
            moments += product(gradient @ covariance, gradient)
        return moments

    def _through_fits(self, sums: Sparse, advance: Advance) -> Sparse:
        """Return Σ_i u_i a_ij as [sum, event j]: the influence of j through the local fits."""
        wanted = np.flatnonzero(np.diff(sums.indptr))
        step = max(1, BLOCK_VALUES // self._n_c)

        def sum_block(first: int) -> tuple[Sparse, int]:
            """Return what one block of events adds to Σ_i u_i a_ij, and the block's size."""
            block = wanted[first : first + step]
            neighbours, influences = map(
                np.concatenate, zip(*self._neighbour_influences(block), strict=True)
            )
            starts = np.arange(0, influences.size + 1, self._n_c, dtype=np.int32)
            index_type = np.int32 if sums.shape[1] < 2**31 else np.int64
            arrays = influences.ravel(), neighbours.ravel().astype(index_type), starts
            table = sparse.csr_array(arrays, shape=(block.size, sums.shape[1]))
            return sums[:, block].tocsr() @ table, block.size

        parts = [sparse.csr_array(sums.shape)]
        firsts = range(0, wanted.size, step)
        with closing(in_order(sum_block, firsts, threads=self._threads)) as results:
            for part, count in results:
                parts.append(part)
                if sum(part.nnz for part in parts[1:]) > max(parts[0].nnz, BLOCK_VALUES):
                    parts = [_add_sparse(parts)]
                advance(count)
        return _add_sparse(parts)

    def _neighbour_influences(self, positions: Integers) -> Iterator[tuple[Integers, Floats]]:
        """Refit these events in stretches. Yield their neighbours j, and the influences a_ij."""
        if not hasattr(self._per_thread, "fitter"):
            self._per_thread.fitter = Fitter(self._prepared, engine="fast")
        groups = np.searchsorted(self._prepared.index.group_starts, positions, side="right")
        breaks = np.flatnonzero((np.diff(positions) > GAP) | (np.diff(groups) > 0)) + 1
        for stretch in np.split(positions, breaks):
            start, stop = int(stretch[0]), int(stretch[-1]) + 1
            arrays = self._per_thread.fitter.influences(start, stop, self._terms)
            has_gaps = stop - start != stretch.size
            yield tuple(array[stretch - start] for array in arrays) if has_gaps else arrays

    def _through_shapes(
        self, fit: GroupFit, start: int, sums: Sparse, through_fits: Sparse, by_row: Sparse
    ) -> tuple[Floats, Floats, Floats]:
        """Return what one group's fitted shapes add to the errors: the gradient ∂S/∂β, the overlap
        Σ_j ψ_j b_j (ψ without its term in β), and the covariance Σ_j b_j b_jᵀ of β."""
        size = fit.shape_coefficients.size
        gradient, overlaps = np.zeros((2, sums.shape[0], size))
        covariance = np.zeros((size, size))
        row_influences = []
        blocks = fit.rows.map(lambda rows, at: (at, fit.sensitivity(rows, self._terms)))
        for place, (influences, odds, scores) in blocks:
            block = slice(start + place.start, start + place.stop)
            direct = self._sign * self._q_values[block] * (1 - self._q_values[block])
            gradient += sums[:, block] @ (direct[:, None] * odds) - through_fits[:, block] @ scores
            overlaps += by_row[:, block] @ influences
            if fit.event_ids.size:
                row_influences.append(influences)
            else:
                covariance += influences.T @ influences
        if row_influences:
            by_event = sum_by_event(np.vstack(row_influences).T, fit.event_ids)
            covariance = by_event @ by_event.T
        return gradient, overlaps, covariance


def _add_sparse(parts: list[Sparse]) -> Sparse:
    """Add sparse matrices in one pass. Adding them in turn would copy the total each time."""
    adding = sparse.hstack([sparse.eye_array(parts[0].shape[0])] * len(parts), format="csr")
    return adding @ sparse.vstack(parts, format="csr")
