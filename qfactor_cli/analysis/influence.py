"""The influence of each event on sums of Q.

A sum S = Σ_i u_i Q_i feels event j through its own term, through the fit of each neighbourhood i
that holds it, where it moves Q_i by a_ij, and through the global fit. So its influence is

    ψ_j = u_j Q_j + Σ_i u_i a_ij + ∂S/∂β · b_j

where β are the coefficients of the global and smooth parameters, and b_j is the influence of event
j on them. This module finds Σ_i u_i a_ij and ∂S/∂β.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.global_fit.group import GroupFit
from qfactor_cli.global_fit.propagation import Gradient
from qfactor_cli.io.threads import in_order
from qfactor_cli.local_fit.engines import runs_compiled
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.run.fitter import Advance, Fitter, Progress

Sparse: TypeAlias = Any

BLOCK_VALUES = 1 << 20  # How many a_ij are computed at a time.
# Fitting this many unwanted events costs as much as another call.
GAP = 16
SHOWN_AFTER_SECONDS = 2.0


@contextmanager
def late_progress(progress: Progress, n_fits: int, n_events: int) -> Iterator[Advance]:
    """Give a function that counts finished fits, and shows progress once the work is long. An event
    may be fitted for several sums, so the progress counts in fractions of `n_events`."""
    began = time.monotonic()
    finished = 0
    advance_bar = None

    def advance(fits: int) -> None:
        nonlocal finished, advance_bar
        before = finished * n_events // n_fits
        finished += fits
        if advance_bar:
            advance_bar(finished * n_events // n_fits - before)
        elif time.monotonic() > began + SHOWN_AFTER_SECONDS:
            advance_bar = stack.enter_context(progress(n_events, finished * n_events // n_fits))

    with ExitStack() as stack:
        yield advance


class Influence:
    """A calculator of how the fits move sums Σ u_i Q_i. Its `sums` hold u, as [sum, position].

    Q is the fraction of the density that the model's `terms` have, or with `is_complement` the
    fraction of the other terms. `q_values` has Q for each fitted event.
    """

    def __init__(
        self, prepared: Prepared, q_values: Floats, terms: slice, is_complement: bool
    ) -> None:
        self._prepared = prepared
        self._q_values = q_values
        self._terms = terms
        self._sign = -1.0 if is_complement else 1.0
        self._n_c = prepared.config.neighbours.n_c
        self._per_thread = threading.local()

    def through_local_fits(self, sums: Sparse, threads: int, advance: Advance) -> Sparse:
        """Return Σ_i u_i a_ij as [sum, event j]: the influence of j through the local fits."""
        threads = threads if runs_compiled("fast", self._prepared.model(0)) else 1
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
        with closing(in_order(sum_block, firsts, threads=threads)) as results:
            for part, count in results:
                parts.append(part)
                if sum(part.nnz for part in parts[1:]) > max(parts[0].nnz, BLOCK_VALUES):
                    parts = [_add_sparse(parts)]
                advance(count)
        return (self._sign * _add_sparse(parts)).tocsc()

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

    def gradients(self, sums: Sparse, through_fits: Sparse) -> list[Gradient]:
        """Return ∂S/∂β for each group whose fit has global or smooth parameters."""
        return [
            self._gradient(fit, span, sums[:, span], through_fits[:, span])
            for _, fit, span in self._prepared.sample.fitted_groups()
            if fit.shape_coefficients.size
        ]

    def _gradient(self, fit: GroupFit, span: slice, sums: Sparse, through_fits: Sparse) -> Gradient:
        """Return ∂S/∂β for the group at the positions `span`, to which the tables are cut."""
        slopes = self._sign * self._q_values[span] * (1 - self._q_values[span])
        values = np.zeros((sums.shape[0], len(fit.covariance)))
        blocks = fit.rows.map(lambda rows, at: (at, fit.sensitivity(rows, self._terms)))
        for at, (odds, scores) in blocks:
            values[:, fit.shape_coefficients] += (
                sums[:, at] @ (slopes[at, None] * odds) - through_fits[:, at] @ scores
            )
        return Gradient(fit, span.start, values, np.zeros_like(values))


def _add_sparse(parts: list[Sparse]) -> Sparse:
    """Add sparse matrices in one pass. Adding them in turn would copy the total each time."""
    adding = sparse.hstack([sparse.eye_array(parts[0].shape[0])] * len(parts), format="csr")
    return adding @ sparse.vstack(parts, format="csr")
