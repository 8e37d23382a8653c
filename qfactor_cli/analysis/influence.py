"""The error of sums of Q, from how far each event moves them.

A sum S = Σ_i u_i Q_i feels event j twice: through its own term, and through the fit of each
neighbourhood i that holds it, where it moves Q_i by a_ij. So its influence is

    ψ_j = u_j Q_j + Σ_i u_i a_ij + ∂S/∂β · pulls_j

where β are the coefficients of the global and smooth parameters. Events are independent, and the
variance of S is Σ ψ_j², once the ψ of one event's rows have been added.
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
from qfactor_cli.global_fit.sensitivity import coefficients_of, sensitivity
from qfactor_cli.io.threads import in_order
from qfactor_cli.local_fit.engines import runs_compiled
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.run.fitter import Advance, Fitter, Progress

Sparse: TypeAlias = Any

# Numbers a_ij at a time, and numbers ψ held for one batch of sums.
BLOCK_VALUES, BATCH_VALUES = 1 << 20, 1 << 25
# Fitting this many unwanted events costs as much as another call.
GAP = 16
SHOWN_AFTER_SECONDS = 2.0


class Influence:
    """The errors of sums of one share: that of `terms`, or with `is_complement` that of the rest.

    `shares` has its value at each position.
    """

    def __init__(
        self,
        prepared: Prepared,
        shares: Floats,
        terms: slice,
        *,
        is_complement: bool,
        threads: int,
        progress: Progress,
    ) -> None:
        self._prepared, self._shares, self._terms = prepared, shares, terms
        self._sign, self._progress = -1.0 if is_complement else 1.0, progress
        self._threads = threads if runs_compiled("fast", prepared.model(0)) else 1
        self._n_c, self._local = prepared.config.neighbours.n_c, threading.local()

    def variances(self, sums: Sparse) -> Floats:
        """`sums` is the sparse [sum, position] of u."""
        sums = sparse.csr_array(sums)
        sizes = np.minimum(np.diff(sums.indptr).astype(np.int64) * self._n_c, sums.shape[1])
        batches = np.flatnonzero(np.diff(np.cumsum(sizes) // BATCH_VALUES, prepend=-1))
        with self._showing(sums.nnz) as advance:
            ends = pairwise([*batches.tolist(), sums.shape[0]])
            return np.concatenate([self._moments(sums[a:b], advance, full=False) for a, b in ends])

    def covariance(self, sums: Sparse) -> Floats:
        sums = sparse.csr_array(sums)
        with self._showing(np.unique(sums.indices).size) as advance:
            return self._moments(sums, advance, full=True)

    @contextmanager
    def _showing(self, total: int) -> Iterator[Advance]:
        """Progress appears only once the work has proved long."""
        began, done, shown = time.monotonic(), 0, None

        def advance(events: int) -> None:
            nonlocal done, shown
            done += events
            if shown:
                shown(events)
            elif time.monotonic() > began + SHOWN_AFTER_SECONDS:
                shown = stack.enter_context(self._progress(total, done))

        with ExitStack() as stack:
            yield advance

    def _moments(self, sums: Sparse, advance: Advance, *, full: bool) -> Floats:
        def product(first: Any, second: Any) -> Floats:
            if sparse.issparse(first):
                return np.asarray(
                    (first @ second.T).toarray() if full else (first * second).sum(axis=1)
                )
            return np.asarray(first @ second.T if full else (first * second).sum(axis=1))

        prepared, sums = self._prepared, sums.tocsc()
        through_fits = self._sign * self._through_fits(sums, advance)
        by_event = by_row = through_fits + (sums * self._shares).tocsr()
        if (event_ids := prepared.events.event_ids).size:
            which = np.unique(event_ids, return_inverse=True)[1]
            joining = sparse.csr_array((np.ones(which.size), which, np.arange(which.size + 1)))
            by_event = by_row @ joining
            by_row = by_event @ joining.T
        moments = product(by_event, by_event)
        fits = prepared.global_fits.fits if prepared.global_fits else []
        groups = zip(fits, prepared.index.group_starts.tolist(), strict=False)
        if groups_left := [
            (fit, start) for fit, start in groups if fit and coefficients_of(fit).size
        ]:
            through_fits, by_row = through_fits.tocsc(), by_row.tocsc()
        for fit, start in groups_left:
            slopes, overlaps, spread = self._through_shapes(fit, start, sums, through_fits, by_row)
            moments += product(slopes, overlaps) + product(overlaps, slopes)
            moments += product(slopes @ spread, slopes)
        return moments

    def _through_fits(self, sums: Sparse, advance: Advance) -> Sparse:
        """[sum, position j] of Σ_i u_i a_ij."""
        wanted, step = np.flatnonzero(np.diff(sums.indptr)), max(1, BLOCK_VALUES // self._n_c)

        def work(first: int) -> tuple[Sparse, int]:
            own = wanted[first : first + step]
            neighbours, moves = map(np.concatenate, zip(*self._fits(own), strict=True))
            starts = np.arange(0, moves.size + 1, self._n_c, dtype=np.int32)
            kind = np.int32 if sums.shape[1] < 2**31 else np.int64
            arrays = moves.ravel(), neighbours.ravel().astype(kind), starts
            table = sparse.csr_array(arrays, shape=(own.size, sums.shape[1]))
            return sums[:, own].tocsr() @ table, own.size

        parts = [sparse.csr_array(sums.shape)]
        with closing(in_order(work, range(0, wanted.size, step), threads=self._threads)) as results:
            for part, count in results:
                parts.append(part)
                if sum(part.nnz for part in parts[1:]) > max(parts[0].nnz, BLOCK_VALUES):
                    parts = [_added(parts)]
                advance(count)
        return _added(parts)

    def _fits(self, positions: Integers) -> Iterator[tuple[Integers, Floats]]:
        """The neighbours and the a_ij of these events, a stretch at a time."""
        if not hasattr(self._local, "fitter"):
            self._local.fitter = Fitter(self._prepared, engine="fast")
        groups = np.searchsorted(self._prepared.index.group_starts, positions, side="right")
        breaks = np.flatnonzero((np.diff(positions) > GAP) | (np.diff(groups) > 0)) + 1
        for run in np.split(positions, breaks):
            found = self._local.fitter.influences(int(run[0]), int(run[-1]) + 1, self._terms)
            is_whole = run[-1] + 1 - run[0] == run.size
            yield found if is_whole else tuple(array[run - run[0]] for array in found)

    def _through_shapes(
        self, fit: GroupFit, start: int, sums: Sparse, through_fits: Sparse, by_row: Sparse
    ) -> tuple[Floats, Floats, Floats]:
        """For one group: ∂S/∂β, Σ_j ψ_j pulls_j without the term in β, and Σ_j pulls_j pulls_jᵀ."""
        size = coefficients_of(fit).size
        (slopes, overlaps), spread = np.zeros((2, sums.shape[0], size)), np.zeros((size, size))
        kept = []
        for place, found in fit.rows.map(
            lambda rows, at: (at, sensitivity(fit, rows, self._terms))
        ):
            own = slice(start + place.start, start + place.stop)
            direct = self._sign * self._shares[own] * (1 - self._shares[own])
            slopes += (
                sums[:, own] @ (direct[:, None] * found.odds) - through_fits[:, own] @ found.scores
            )
            overlaps += by_row[:, own] @ found.pulls
            if fit.event_ids.size:
                kept.append(found.pulls)
            else:
                spread += found.pulls.T @ found.pulls
        if kept:
            pulls = sum_by_event(np.vstack(kept).T, fit.event_ids)
            spread = pulls @ pulls.T
        return slopes, overlaps, spread


def _added(parts: list[Sparse]) -> Sparse:
    """In one pass, where adding them in turn would copy the total each time."""
    adding = sparse.hstack([sparse.eye_array(parts[0].shape[0])] * len(parts), format="csr")
    return adding @ sparse.vstack(parts, format="csr")
