"""The signal yield by each weight and by one global sPlot: in total, and in some variables."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qfactor_cli.analysis.acceptance import summed_squares
from qfactor_cli.analysis.bins import bin_table
from qfactor_cli.analysis.influence import Sparse
from qfactor_cli.analysis.measurement import METHODS, describe_errors
from qfactor_cli.analysis.measuring import measure
from qfactor_cli.analysis.query import Query
from qfactor_cli.analysis.scales import Binning, choose_bins
from qfactor_cli.analysis.simulation import read_simulation
from qfactor_cli.analysis.sums import WeightedSums, covariance
from qfactor_cli.analysis.validity import followed_references, is_coordinate
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.arrays import Floats
from qfactor_cli.config.schema import Config
from qfactor_cli.global_fit.likelihood import GlobalLikelihood, mix
from qfactor_cli.global_fit.propagation import covariance_of_sums
from qfactor_cli.global_fit.rows import GroupEvents, weight_unit
from qfactor_cli.global_fit.search import FINE, find_constants
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.weights import KINDS, Method

SPLOT = "Global sPlot"
DIFFERENCE = "sW − sQ"
FEWEST_BINS = 6
MOST_BINS = 30
# Where sW and sQ are almost the same sum, effects of second order decide their difference. This
# fraction of the error of sQ stands for them.
SECOND_ORDER = 0.2
# The error of Q in each bin costs several runs. In a larger sample it is far below Q's bias, so
# it is found only on request, or where Q is the only valid weight.
MOST_EVENTS_FOR_Q_ERRORS = 200_000


class Sums(NamedTuple):
    """The sums of one weight in some bins."""

    values: Floats
    errors: Floats


class Overlay(NamedTuple):
    """The signal yield in bins of one variable, by each weight that the report compares."""

    variable: str
    binning: Binning
    sums: dict[str, Sums]
    """The keys are as in `Comparison.totals`. A variable that follows from the reference has only
    Q."""
    is_coordinate: bool
    n_beyond_axis: int


class Comparison(NamedTuple):
    """The signal yield by each weight, in total and in bins of each variable."""

    totals: dict[str, Sums]
    """The keys are "sQ", "Q" and `SPLOT`, and if a parameter floats also "sW" and `DIFFERENCE`."""
    overlays: list[Overlay]
    q_error_method: str


class SimulatedOverlay(NamedTuple):
    """The signal in bins of one variable, and the accepted simulation scaled to it."""

    variable: str
    binning: Binning
    signal: Sums
    simulated: Sums


def leading_weight(sums: dict[str, Sums]) -> str:
    """Return the name of the most precise valid weight among these sums."""
    return next(name for name in ("sW", "sQ", "Q") if name in sums)


def sum_as_given(events: WeightedEvents, weights: Floats, table: Sparse = None) -> Sums:
    """Sum each row's weight with the error √Σw², in total or by a CSR `table` [bin, fitted row]."""
    terms = (weights * events.input_weights)[events.fitted]
    direct: Sparse = terms[None] if table is None else table.copy()
    if table is not None:
        direct.data *= terms[table.indices]
    variances = covariance_of_sums(direct, events.event_ids_if_any(events.fitted), [], full=False)
    return Sums(direct.sum(axis=1), np.sqrt(variances))


def compare(events: WeightedEvents, variables: Sequence[str], error: Method | None) -> Comparison:
    """Sum every weight, in total and in bins of each variable."""
    total = sum_as_given(events, events.column("sQ"))
    significance = abs(total.values[0]) / (total.errors[0] or 1.0)
    count = int(np.clip(2.5 * np.sqrt(significance), FEWEST_BINS, MOST_BINS))
    overlays = []
    ones = np.ones(events.fitted.size)
    tables = [bin_table([], [], ones)]
    for variable in variables:
        rows, (values,) = events.choose([variable])
        binning = choose_bins(values, count)
        of_rows = np.full(events.dataset.rows, np.nan)
        of_rows[rows] = values
        tables.append(bin_table([of_rows[events.fitted]], [binning.edges], ones))
        n_beyond = rows.size - tables[-1].nnz
        overlays.append(Overlay(variable, binning, {}, is_coordinate(events, variable), n_beyond))

    # The errors repeat the fits, so they are found once for all the histograms.
    table = sparse.vstack(tables, format="csr")
    sums = _sum_s_weights(events, table)
    method = Query(weight="Q", error=error).method(events.config)
    if method == "influence":
        by_q = WeightedSums.of(events, KINDS["Q"], events.fitted, table)
        is_all = error is not None or events.fitted.size <= MOST_EVENTS_FOR_Q_ERRORS
        has_bars = [is_all or bool(followed_references(events, o.variable)) for o in overlays]
        chosen = np.flatnonzero(np.repeat([True, *has_bars], [each.shape[0] for each in tables]))
        sums["Q"] = Sums(by_q.values, np.full(by_q.values.size, np.nan))
        sums["Q"].errors[chosen] = _with_errors(events, by_q[chosen]).errors
        description = METHODS[method]
    else:
        binned = [([o.variable], [o.binning.edges], [None]) for o in overlays]
        yields = [measure(events, Query(*b, "Q", error=method)) for b in [([], [], []), *binned]]
        sums["Q"] = Sums(*np.hstack([[y.values.ravel(), y.errors.ravel()] for y in yields]))
        description = describe_errors(yields[0])

    ends = np.cumsum([each.shape[0] for each in tables])
    for overlay, start, stop in zip(overlays, ends, ends[1:], strict=False):
        for name in ["Q"] if followed_references(events, overlay.variable) else sums:
            overlay.sums[name] = Sums(*(array[start:stop] for array in sums[name]))
    totals = {name: Sums(values[:1], errors[:1]) for name, (values, errors) in sums.items()}
    return Comparison(totals, overlays, description)


def overlay_simulation(config: Config, overlay: Overlay) -> SimulatedOverlay:
    """Sum the accepted simulation in an overlay's bins, and scale it to the signal in them."""
    signal = overlay.sums[leading_weight(overlay.sums)]
    rows = read_simulation(config, "accepted", [overlay.variable])
    table = bin_table(rows.values, [overlay.binning.edges], rows.weights)
    table *= signal.values.sum() / (table.sum() or 1.0)
    simulated = Sums(table.sum(axis=1), np.sqrt(summed_squares(table, rows.event_ids).diagonal()))
    return SimulatedOverlay(overlay.variable, overlay.binning, signal, simulated)


def _with_errors(events: WeightedEvents, sums: WeightedSums) -> Sums:
    """Return the sums with the errors from each event's influence."""
    variances = covariance(events, sums, "influence", full=False)
    return Sums(sums.values, np.sqrt(np.maximum(variances, 0)))


def _sum_s_weights(events: WeightedEvents, table: Sparse) -> dict[str, Sums]:
    """Sum each kind of sWeight in a `table` of [bin, fitted row]."""
    sums = {"sQ": sum_as_given(events, events.column("sQ"), table)}
    if events.sample.model.floating:
        by_sw = WeightedSums.of(events, KINDS["sW"], events.fitted, table)
        factors = by_sw.factors | {KINDS["sQ"]: -table}
        difference = WeightedSums(events.fitted, by_sw.values - sums["sQ"].values, factors)
        both = _with_errors(events, WeightedSums.joined([by_sw, difference]))
        errors, of_difference = np.split(both.errors, 2)
        sums["sW"] = Sums(by_sw.values, errors)
        of_difference = np.hypot(of_difference, SECOND_ORDER * sums["sQ"].errors)
        sums[DIFFERENCE] = Sums(difference.values, of_difference)
    if (classic := global_s_weights(events.prepared, events.threads)) is not None:
        sums[SPLOT] = sum_as_given(events, classic[events.positions], table)
    return sums


def global_s_weights(prepared: Prepared, threads: int = 1) -> Floats | None:
    """Return the classic sWeights (Pivk and Le Diberder), or None if their fit does not converge.

    Each floating parameter takes one value for all events and groups. The shapes are then held,
    as is customary. With each component's shape f_a and fraction y_a, the density I = Σ_a y_a f_a,
    and the input weights w,

        W_ab = Σ w f_a f_b / I²        sWeight = Σ_s∈signal Σ_b (W⁻¹)_sb f_b / I
    """
    model = prepared.model(0)
    events = prepared.events
    weights = events.weights_or_ones
    if not weights.sum() > 0:
        return None
    weights = weights / weight_unit(weights, events.event_ids)
    columns = {name: events.quantities(model, slice(None))[name] for name in model.columns}
    threads = 1 if model.has_user_function else threads
    rows = GroupEvents(events.reference, weights, columns, [], threads)
    fit = GlobalLikelihood(model, rows)
    with np.errstate(all="ignore"):
        coarse = find_constants(fit)
        best = coarse and fit.minimise(coarse.point, coarse.held, FINE)
    if best is None:
        return None
    fractions = best.point[: model.n_terms]
    values = fit.values(best.point)

    # [component, term]. A component that the fit leaves empty still needs a shape.
    mixtures = np.zeros((len(model.term_slices), model.n_terms))
    for mixture, terms in zip(mixtures, model.term_slices.values(), strict=True):
        mixture[terms] = (fractions[terms] + 1e-12) / (fractions[terms] + 1e-12).sum()

    def over_density(block: GroupEvents, _: slice) -> Floats:
        """Return each component's shape over the total density, f_a / I, for a block of events."""
        mixture = mix(model, block, fractions[:, None], values, [], fit.total_weight)
        return mixtures @ mixture.terms / fit.total_weight

    ratios = np.hstack(list(rows.map(over_density)))
    covariance = np.linalg.pinv(ratios * weights @ ratios.T, hermitian=True)
    return np.asarray(covariance[: len(prepared.config.signal)].sum(axis=0) @ ratios)
