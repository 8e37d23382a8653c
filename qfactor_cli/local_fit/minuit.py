"""The reference engine: iminuit from the paper's three starts, one event at a time."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from iminuit import Minuit

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.local_fit import numpy_formulas, results
from qfactor_cli.local_fit.binning import MIN_EVENTS, room_for_bins
from qfactor_cli.local_fit.bootstrap import replica_count, stream_of
from qfactor_cli.local_fit.numpy_formulas import Data
from qfactor_cli.local_fit.results import Status
from qfactor_cli.local_fit.solver import PAPER_STARTS
from qfactor_cli.local_fit.task import Extras, Task
from qfactor_cli.local_fit.yields import POLE

# Minuit only ever comes close to a limit. This close, in events or between 0 and 1, is on it.
AT_LIMIT = 1e-4


def minimise(data: Data) -> Floats | None:
    """The best of the three starts, or None if none converges."""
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
        values = [p.value_at(own) for p, own in zip(model.parameters, units, strict=True)]
        return np.append(yields * unit, values)

    def cost(scaled: Floats) -> float:
        return float((data.nll(estimates_at(scaled)) + net * np.log(unit)) / unit)

    optima = []
    for share in PAPER_STARTS:
        shares = np.where(is_signal, share / model.n_signal, (1 - share) / (~is_signal).sum())
        start = np.append(net * shares / unit, [p.unit_of(p.start) for p in model.parameters])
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
        found = estimates_at(scaled)
        # With no signal the shape is undetermined, and Minuit calls a good minimum invalid.
        converged = minuit.fmin is not None and minuit.fmin.edm < 1e-3
        if converged and (data.scores(found)[: model.n_terms] * data.weights).min() > -POLE:
            optima.append(found)
    return min(optima, key=data.nll, default=None)


class _Neighbourhood(NamedTuple):
    """One event's neighbours in the grid."""

    cells: Integers
    leaders: Integers | None
    integrals: Callable[[tuple[float, ...]], Floats]
    n_cells: int

    def in_cells(self, values: tuple[float, ...]) -> Floats:
        integrals = self.integrals(values)
        return np.asarray(integrals.reshape(len(integrals), -1, self.n_cells).sum(axis=1))

    def fill(self, weights: Floats) -> numpy_formulas.Cells:
        if self.leaders is not None:
            is_with_leader = self.cells[self.leaders] == self.cells
            joined = np.where(is_with_leader, self.leaders, np.arange(weights.size))
            weights = np.bincount(joined, weights, weights.size).astype(np.float64)
        return numpy_formulas.fill_cells(self.cells, weights, self.n_cells)


class MinuitEngine:
    """The `Engine` that uses iminuit."""

    def __init__(self, task: Task) -> None:
        self._model, self._grid, self._masses, self._events, n_c, self._options = task
        self._max_bins = room_for_bins(n_c, self._grid.n_cells) - 1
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
        events, model, grid = self._events, self._model, self._grid
        fixed = self._masses[events.classes[neighbours] if events.classes.size else [0]].mean(
            axis=0
        )
        means = {name: own.mean() for name, own in events.quantities(model, neighbours).items()}
        integrals = lru_cache(8)(lambda values: model.complete(fixed, grid.nodes, values, means))
        leaders = None
        if events.event_ids.size:
            _, firsts, which = np.unique(events.event_ids[neighbours], True, True)
            leaders = firsts[which]
        return _Neighbourhood(
            events.cells[neighbours].astype(np.int64), leaders, integrals, grid.n_cells
        )

    def _fit_binned(
        self, near: _Neighbourhood, weights: Floats
    ) -> tuple[Data, Floats, list[int]] | None:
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

        bins = Data(self._model, terms, contents, variances, offsets)
        estimates = minimise(bins)
        return None if estimates is None else (bins, estimates, starts)

    def _judge(self, data: Data, near: _Neighbourhood, estimates: Floats) -> tuple[float, int]:
        yields, values = np.split(estimates, [self._model.n_terms])
        expected = yields @ near.in_cells(tuple(values))
        chi2, n_bins = numpy_formulas.chi_square(near.fill(data.weights), expected)
        return chi2, max(n_bins - estimates.size, 0)

    def _fit_event(
        self, event: int, neighbours: Integers, row: Floats, extras: Extras, i: int
    ) -> bool:
        model, events, near = self._model, self._events, self._gather(neighbours)
        data, own = (
            numpy_formulas.at_events(model, events, at) for at in (neighbours, np.array([event]))
        )
        fitted, estimates, places = data, minimise(data), np.arange(neighbours.size)
        chi2, ndf = (0.0, 0) if estimates is None else self._judge(data, near, estimates)
        is_poor = estimates is None or (ndf and chi2 > self._options.refit_above * ndf)
        if is_poor and (binned := self._fit_binned(near, data.weights)):
            fitted, estimates, starts = binned
            places = np.searchsorted(starts, near.cells, side="right") - 1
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
            near.leaders if fitted is data else None,
            weighted=bool(events.weights.size or events.event_ids.size),
            is_interior=is_interior,
        )
        signal = slice(model.n_signal)
        row[results.Q], gradient = numpy_formulas.share_gradient(own, estimates, signal)
        error = np.sqrt(np.maximum(gradient @ covariance @ gradient, 0))
        row[results.SIGMA_Q] = np.fmin(error, results.MAX_SIGMA_Q)
        status = Status.CONVERGED if is_interior and yields.all() else Status.AT_LIMIT
        row[results.STATUS] = status if fitted is data else Status.BINNED
        row[results.CHI2], row[results.NDF] = self._judge(data, near, estimates)
        row[results.NLL] = data.nll(estimates)
        row[results.N_SIGNAL] = yields[signal].sum()
        row[results.N_BACKGROUND] = yields[model.n_signal :].sum()

        def s_weight(terms: slice) -> float:
            if not model.is_fixed:
                return 0.0
            return numpy_formulas.s_weight(near.integrals(()), yields, terms, own.terms(())[:, 0])

        row[results.SQ], rest = s_weight(signal), list(values)
        for terms in model.term_slices.values() if self._options.per_component else ():
            rest += [numpy_formulas.share_gradient(own, estimates, terms)[0], s_weight(terms)]
        rest += self._replicas(np.append(neighbours, event), data, own, near, fitted is not data)
        row[results.PARAMETERS :][: len(rest)] = rest

        if extras.details.size:
            extras.details[i] = estimates, np.sqrt(np.abs(np.diag(covariance)))
        if extras.influences.size:
            _, gradient = numpy_formulas.share_gradient(
                own, estimates, slice(extras.first, extras.last)
            )
            moves = numpy_formulas.response(fitted, estimates, gradient) @ fitted.scores(estimates)
            extras.influences[i] = data.weights * moves[places]
        return True

    def _replicas(
        self, positions: Integers, data: Data, own: Data, near: _Neighbourhood, binned: bool
    ) -> Iterator[float]:
        """The event itself is the last of the `positions`."""
        keys = self._events.event_ids if self._events.event_ids.size else self._events.entries
        seed = np.array([self._options.seed], dtype=np.uint64)
        streams = stream_of(seed, keys[positions].astype(np.uint64))
        for replica in range(self._options.n_replicas):
            counts, share = replica_count(streams, np.array([replica], dtype=np.uint64)), 0.0
            if counts[-1]:
                drawn = data._replace(weights=data.weights * counts[:-1])
                estimates = None if binned else minimise(drawn)
                if estimates is None and (found := self._fit_binned(near, drawn.weights)):
                    estimates = found[1]
                if estimates is not None:
                    share = numpy_formulas.share_gradient(
                        own, estimates, slice(self._model.n_signal)
                    )[0]
            yield counts[-1] * float(np.nan_to_num(share))
