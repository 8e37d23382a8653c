"""The reference engine: iminuit from the paper's three starts, one event at a time."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from iminuit import Minuit

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.local_fit import numpy_formulas, results
from qfactor_cli.local_fit.binning import MIN_EVENTS, max_bins
from qfactor_cli.local_fit.bootstrap import replica_count, stream_of
from qfactor_cli.local_fit.numpy_formulas import FitData
from qfactor_cli.local_fit.results import Status
from qfactor_cli.local_fit.solver import PAPER_STARTS
from qfactor_cli.local_fit.task import Extras, Task
from qfactor_cli.local_fit.yields import POLE

# Minuit only ever comes close to a limit. This close, in events or between 0 and 1, is on it.
AT_LIMIT = 1e-4


def minimise(data: FitData) -> Floats | None:
    """Fit with Minuit from the paper's three starts. Return the best estimates, or None."""
    model, net, absolute = data.model, data.weights.sum(), np.abs(data.weights).sum()
    if not net > 1e-9 * absolute:
        return None
    unit = data.unit
    is_signal = np.arange(model.n_terms) < model.n_signal
    high = np.append(np.full(model.n_terms, 2 * absolute / unit), np.ones(len(model.parameters)))

    # Minuit's tolerances are absolute, so it is shown yields and an NLL that count events, and
    # parameters that run from 0 to 1.
    def estimates_at(scaled: Floats) -> Floats:
        yields, units = np.split(np.clip(np.nan_to_num(scaled), 0, high), [model.n_terms])
        values = [p.value_at(u) for p, u in zip(model.parameters, units, strict=True)]
        return np.append(yields * unit, values)

    def cost(scaled: Floats) -> float:
        return float((data.nll(estimates_at(scaled)) + net * np.log(unit)) / unit)

    optima = []
    for purity in PAPER_STARTS:
        fractions = np.where(is_signal, purity / model.n_signal, (1 - purity) / (~is_signal).sum())
        start = np.append(net * fractions / unit, [p.unit_of(p.start) for p in model.parameters])
        minuit = Minuit(cost, start)
        minuit.errordef, minuit.tol = Minuit.LIKELIHOOD, 1e-3
        minuit.limits, minuit.errors = [(0, top) for top in high], 0.03 * high
        minuit.migrad()
        scaled = np.array(minuit.values)
        for a, limit in enumerate(np.where(scaled < high / 2, 0, high)):
            moved = np.where(np.arange(high.size) == a, limit, scaled)
            # Between wide limits, a true optimum can be that close too.
            if abs(scaled[a] - limit) < AT_LIMIT and cost(moved) < cost(scaled) + 1e-3:
                scaled = moved
        optimum = estimates_at(scaled)
        # With no signal the shape is undetermined, and Minuit calls a good minimum invalid.
        converged = minuit.fmin is not None and minuit.fmin.edm < 1e-3
        if converged and (data.scores(optimum)[: model.n_terms] * data.weights).min() > -POLE:
            optima.append(optimum)
    return min(optima, key=data.nll, default=None)


class _Neighbourhood(NamedTuple):
    """One event's neighbours in the grid."""

    cells: Integers
    first_rows: Integers | None
    integrals: Callable[[tuple[float, ...]], Floats]
    n_cells: int

    def in_cells(self, values: tuple[float, ...]) -> Floats:
        """Return each term's integral over each cell, at these values of the shape parameters."""
        integrals = self.integrals(values)
        return np.asarray(integrals.reshape(len(integrals), -1, self.n_cells).sum(axis=1))

    def fill(self, weights: Floats) -> numpy_formulas.CellSums:
        """Histogram the neighbours in the grid's cells, counting the rows of one event as one."""
        if self.first_rows is not None:
            is_with_first = self.cells[self.first_rows] == self.cells
            joined = np.where(is_with_first, self.first_rows, np.arange(weights.size))
            weights = np.bincount(joined, weights, weights.size).astype(np.float64)
        return numpy_formulas.fill_cells(self.cells, weights, self.n_cells)


class MinuitEngine:
    def __init__(self, task: Task) -> None:
        self._model, self._grid, self._integrals, self._events, n_c, self._options = task
        self._max_bins = max_bins(n_c, self._grid.n_cells) - 1
        self._terms_with = [self._model.terms_with(p.name) for p in self._model.parameters]

    def __call__(self, first: int, neighbours: Integers, rows: Floats, extras: Extras) -> None:
        for i, row in enumerate(rows):
            is_fitted = False
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                is_fitted = self._fit_event(first + i, neighbours[i], row, extras, i)
            if not (is_fitted and np.isfinite(row).all()):
                row[:] = extras.influences[i] = 0
                row[results.STATUS] = Status.FAILED

    def _gather(self, neighbours: Integers) -> _Neighbourhood:
        """Collect the neighbours' cells, repeated events and mean shapes on the grid."""
        events, model, grid = self._events, self._model, self._grid
        classes = events.classes[neighbours] if events.classes.size else [0]
        fixed = self._integrals[classes].mean(axis=0)
        means = {name: each.mean() for name, each in events.quantities(model, neighbours).items()}
        integrals = lru_cache(8)(lambda values: model.complete(fixed, grid.nodes, values, means))
        first_rows = None
        if events.event_ids.size:
            _, firsts, which = np.unique(events.event_ids[neighbours], True, True)
            first_rows = firsts[which]
        cells = events.cells[neighbours].astype(np.int64)
        return _Neighbourhood(cells, first_rows, integrals, grid.n_cells)

    def _fit_binned(
        self, near: _Neighbourhood, weights: Floats
    ) -> tuple[FitData, Floats, list[int]] | None:
        """Fit the neighbours in bins. Return the bins, the estimates and each bin's first cell."""
        if not weights.sum() > 0:
            return None
        filled = near.fill(weights)
        least = max(0.999 * MIN_EVENTS * filled.unit, filled.contents.sum() / self._max_bins)
        starts = numpy_formulas.bin_starts(filled.contents, least)
        if len(starts) < self._model.n_terms + len(self._terms_with):
            return None
        contents, offsets, variances = (np.add.reduceat(column, starts) for column in filled[:3])

        def terms(values: tuple[float, ...]) -> Floats:
            return np.add.reduceat(near.in_cells(values), starts, axis=1)

        bins = FitData(self._model, terms, contents, variances, offsets)
        estimates = minimise(bins)
        return None if estimates is None else (bins, estimates, starts)

    def _test_fit(
        self, data: FitData, near: _Neighbourhood, estimates: Floats
    ) -> tuple[float, int]:
        """Return the χ² of the fit against the neighbours, and its degrees of freedom."""
        yields, values = np.split(estimates, [self._model.n_terms])
        expected = yields @ near.in_cells(tuple(values))
        chi2, n_bins = numpy_formulas.chi_square(near.fill(data.weights), expected)
        return chi2, max(n_bins - estimates.size, 0)

    def _fit_event(
        self, event: int, neighbours: Integers, row: Floats, extras: Extras, i: int
    ) -> bool:
        """Fit an event's neighbours, fill `row` and row `i` of `extras`, and tell if it worked."""
        model, events, near = self._model, self._events, self._gather(neighbours)
        data = fitted = numpy_formulas.at_events(model, events, neighbours)
        centre = numpy_formulas.at_events(model, events, np.array([event]))
        estimates = minimise(data)
        bin_of = np.arange(neighbours.size)
        chi2, ndf = (0.0, 0) if estimates is None else self._test_fit(data, near, estimates)
        is_poor = estimates is None or (ndf and chi2 > self._options.refit_above * ndf)
        if is_poor and (binned := self._fit_binned(near, data.weights)):
            fitted, estimates, starts = binned
            bin_of = np.searchsorted(starts, near.cells, side="right") - 1
        if estimates is None:
            return False

        yields, values = np.split(estimates, [model.n_terms])
        undetermined = np.array([not yields[terms].any() for terms in self._terms_with], dtype=bool)
        values[undetermined] = model.starts[undetermined]
        pairs = zip(model.parameters, values, strict=True)
        is_interior = all(p.low < value < p.high for p, value in pairs) and not undetermined.any()
        covariance = numpy_formulas.covariance(
            fitted,
            estimates,
            near.first_rows if fitted is data else None,
            weighted=bool(events.weights.size or events.event_ids.size),
            is_interior=is_interior,
        )
        signal = slice(model.n_signal)
        row[results.Q], gradient = numpy_formulas.q_and_gradient(centre, estimates, signal)
        error = np.sqrt(np.maximum(gradient @ covariance @ gradient, 0))
        row[results.SIGMA_Q] = np.fmin(error, results.MAX_SIGMA_Q)
        status = Status.CONVERGED if is_interior and yields.all() else Status.AT_LIMIT
        row[results.STATUS] = status if fitted is data else Status.BINNED
        row[results.CHI2], row[results.NDF] = self._test_fit(data, near, estimates)
        row[results.NLL] = data.nll(estimates)
        row[results.N_SIGNAL] = yields[signal].sum()
        row[results.N_BACKGROUND] = yields[model.n_signal :].sum()

        def s_weight(terms: slice) -> float:
            if not model.is_fixed:
                return 0.0
            return numpy_formulas.s_weight(
                near.integrals(()), yields, terms, centre.terms(())[:, 0]
            )

        row[results.SQ], rest = s_weight(signal), list(values)
        for terms in model.term_slices.values() if self._options.per_component else ():
            rest += [numpy_formulas.q_and_gradient(centre, estimates, terms)[0], s_weight(terms)]
        rest += self._replicas(np.append(neighbours, event), data, centre, near, fitted is not data)
        row[results.PARAMETERS :][: len(rest)] = rest

        if extras.details.size:
            extras.details[i] = estimates, np.sqrt(np.abs(np.diag(covariance)))
        if extras.influences.size:
            chosen = slice(extras.first, extras.last)
            _, gradient = numpy_formulas.q_and_gradient(centre, estimates, chosen)
            shifts = numpy_formulas.solve_hessian(fitted, estimates, gradient) @ fitted.scores(
                estimates
            )
            extras.influences[i] = data.weights * shifts[bin_of]
        return True

    def _replicas(
        self,
        positions: Integers,
        data: FitData,
        centre: FitData,
        near: _Neighbourhood,
        binned: bool,
    ) -> Iterator[float]:
        """Refit each bootstrap replica, and yield the event's Q times its count in that replica."""
        signal = slice(self._model.n_signal)
        seed = np.array([self._options.seed], dtype=np.uint64)
        streams = stream_of(seed, self._events.ids_or_entries[positions].astype(np.uint64))
        for replica in range(self._options.n_replicas):
            counts, q = replica_count(streams, np.array([replica], dtype=np.uint64)), 0.0
            if counts[-1]:
                resample = data._replace(weights=data.weights * counts[:-1])
                estimates = None if binned else minimise(resample)
                if estimates is None and (refit := self._fit_binned(near, resample.weights)):
                    estimates = refit[1]
                if estimates is not None:
                    q = numpy_formulas.q_and_gradient(centre, estimates, signal)[0]
            yield counts[-1] * float(np.nan_to_num(q))
