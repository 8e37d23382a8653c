"""The reference engine: iminuit from the paper's three starts, one event at a time."""

from contextlib import suppress
from functools import lru_cache

import numpy as np
from iminuit import Minuit

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.fit import plain, results
from qfactor_cli.fit.binning import MIN_EVENTS, room_for_bins
from qfactor_cli.fit.counts import replica_count, stream_of
from qfactor_cli.fit.plain import Data
from qfactor_cli.fit.results import Status
from qfactor_cli.fit.solver import PAPER_STARTS
from qfactor_cli.fit.task import Events, Options
from qfactor_cli.fit.yields import POLE
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model

# Minuit only ever comes close to a limit. This close, in events or in spans, is on it.
AT_LIMIT = 1e-4


def minimise(data: Data) -> Floats | None:
    """The best of the three starts, or None if none converges."""
    model, net, absolute = data.model, data.weights.sum(), np.abs(data.weights).sum()
    if not net > 1e-9 * absolute:
        return None
    unit = data.unit
    is_signal = np.arange(model.n_terms) < model.n_signal
    limits = [(0, 2 * absolute)] * model.n_terms + [(p.low, p.high) for p in model.parameters]
    low, high = np.array(limits, dtype=float).T
    close = AT_LIMIT * np.concatenate([np.full(model.n_terms, unit), (high - low)[model.n_terms :]])
    # Minuit's tolerances are absolute, so it is shown yields and an NLL that count events.
    scales = np.concatenate([np.full(model.n_terms, unit), np.ones(len(model.parameters))])

    def cost(scaled: Floats) -> float:
        estimates = np.clip(np.nan_to_num(scaled) * scales, low, high)
        return float((data.nll(estimates) + net * np.log(unit)) / unit)

    optima = []
    for share in PAPER_STARTS:
        shares = np.where(is_signal, share / model.n_signal, (1 - share) / (~is_signal).sum())
        start = np.concatenate([net * shares, model.starts])
        minuit = Minuit(cost, start / scales)
        minuit.errordef, minuit.tol = Minuit.LIKELIHOOD, 1e-3
        minuit.limits = list(zip(low / scales, high / scales, strict=True))
        minuit.errors = 0.03 * (high - low) / scales
        minuit.migrad()
        found = np.array(minuit.values) * scales
        found = np.where(found < low + close, low, np.where(found > high - close, high, found))
        # With no signal the shape is undetermined, and Minuit calls a good minimum invalid.
        converged = minuit.fmin is not None and minuit.fmin.edm < 1e-3
        if converged and (data.scores(found)[: model.n_terms] * data.weights).min() > -POLE:
            optima.append(found)
    return min(optima, key=data.nll, default=None)


class MinuitEngine:
    """An `Engine`."""

    def __init__(self, model: Model, grid: Grid, events: Events, n_c: int, options: Options):
        self._model, self._grid, self._events, self._options = model, grid, events, options
        self._masses = lru_cache(8)(lambda values: model.complete(grid.masses, grid.nodes, values))
        self._max_bins = room_for_bins(n_c, grid.n_cells) - 1
        self._owners = [
            model.term_slices[name]
            for name, factors in model.components.items()
            for factor in factors
            for _ in factor.floating
        ]

    def __call__(
        self, first: int, neighbours: Integers, rows: Floats, details: Floats | None = None
    ) -> None:
        for i, row in enumerate(rows):
            estimates = None
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                estimates = self._fit_event(first + i, neighbours[i], row)
            if estimates is None or not np.isfinite(row).all():
                row[:] = 0
                row[results.STATUS] = Status.FAILED
            elif details is not None:
                details[i] = estimates

    def _in_cells(self, values: tuple[float, ...]) -> Floats:
        masses: Floats = self._masses(values)
        return np.asarray(masses.reshape(len(masses), -1, self._grid.n_cells).sum(axis=1))

    def _fit_binned(self, cells: Integers, weights: Floats) -> tuple[Data, Floats] | None:
        if not weights.sum() > 0:
            return None
        filled = plain.fill_cells(cells, weights, self._grid.n_cells)
        least = max(0.999 * MIN_EVENTS * filled.unit, filled.contents.sum() / self._max_bins)
        starts = plain.bin_starts(filled.contents, least)
        if len(starts) < self._model.n_terms + len(self._owners):
            return None
        contents, offsets, variances = (np.add.reduceat(column, starts) for column in filled[:3])

        def terms(values: tuple[float, ...]) -> Floats:
            return np.add.reduceat(self._in_cells(values), starts, axis=1)

        bins = Data(self._model, terms, contents, variances, offsets)
        estimates = minimise(bins)
        return None if estimates is None else (bins, estimates)

    def _judge(self, data: Data, cells: Integers, estimates: Floats) -> tuple[float, int]:
        yields, values = np.split(estimates, [self._model.n_terms])
        filled = plain.fill_cells(cells, data.weights, self._grid.n_cells)
        chi2, n_bins = plain.chi_square(filled, yields @ self._in_cells(tuple(values)))
        return chi2, max(n_bins - estimates.size, 0)

    def _signal_share(self, own: Data, estimates: Floats) -> float:
        yields, values = np.split(estimates, [self._model.n_terms])
        parts = yields * own.terms(tuple(values))[:, 0]
        return float(parts[: self._model.n_signal].sum() / parts.sum())

    def _fit_event(self, event: int, neighbours: Integers, row: Floats) -> Floats | None:
        model = self._model
        data = plain.at_events(model, self._events, neighbours)
        own = plain.at_events(model, self._events, np.array([event]))
        cells = self._events.cells[neighbours].astype(np.int64)
        fitted, estimates = data, minimise(data)
        chi2, ndf = (0.0, 0) if estimates is None else self._judge(data, cells, estimates)
        if estimates is None or (ndf and chi2 > self._options.refit_above * ndf):
            fitted, estimates = self._fit_binned(cells, data.weights) or (data, estimates)
        if estimates is None:
            return None

        yields, values = np.split(estimates, [model.n_terms])
        undetermined = np.array([not yields[terms].any() for terms in self._owners], dtype=bool)
        values[undetermined] = model.starts[undetermined]
        pairs = zip(model.parameters, values, strict=True)
        is_interior = all(p.low < value < p.high for p, value in pairs) and not undetermined.any()
        weighted = bool(self._events.weights.size)
        covariance = plain.covariance(fitted, estimates, weighted=weighted, is_interior=is_interior)
        row[results.Q] = q = self._signal_share(own, estimates)
        owners = np.array([*range(model.n_terms), *(terms.start for terms in self._owners)])
        gradient = ((owners < model.n_signal) - q) * own.scores(estimates)[:, 0]
        error = np.sqrt(np.maximum(gradient @ covariance @ gradient, 0))
        row[results.SIGMA_Q] = np.fmin(error, results.MAX_SIGMA_Q)
        masses, own_terms = self._masses(tuple(values)), own.terms(tuple(values))[:, 0]
        row[results.SQ] = plain.s_weight(masses, yields, model.n_signal, own_terms)
        status = Status.CONVERGED if is_interior and yields.all() else Status.AT_LIMIT
        row[results.STATUS] = status if fitted is data else Status.BINNED
        row[results.CHI2], row[results.NDF] = self._judge(data, cells, estimates)
        row[results.NLL] = data.nll(estimates)
        row[results.N_SIGNAL] = yields[: model.n_signal].sum()
        row[results.N_BACKGROUND] = yields[model.n_signal :].sum()
        row[results.PARAMETERS :][: values.size] = values

        seed = np.array([self._options.seed], dtype=np.uint64)
        streams = stream_of(
            seed, self._events.entries[np.append(neighbours, event)].astype(np.uint64)
        )
        for replica in range(self._options.n_replicas):
            counts = replica_count(streams, np.array([replica], dtype=np.uint64))
            if counts[-1]:
                drawn = data._replace(weights=data.weights * counts[:-1])
                share = self._refit(drawn, own, cells, binned=fitted is not data)
                row[results.PARAMETERS + values.size + replica] = counts[-1] * share
        return np.array([estimates, np.sqrt(np.abs(np.diag(covariance)))])

    def _refit(self, data: Data, own: Data, cells: Integers, *, binned: bool) -> float:
        estimates = None if binned else minimise(data)
        if estimates is None:
            _, estimates = self._fit_binned(cells, data.weights) or (data, None)
        return (
            0.0 if estimates is None else float(np.nan_to_num(self._signal_share(own, estimates)))
        )
