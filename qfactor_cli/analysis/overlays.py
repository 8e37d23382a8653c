"""The signal yield by each weight and by one global sPlot: in total, and in some variables."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qfactor_cli.analysis.acceptance import summed_squares
from qfactor_cli.analysis.bins import bin_table, find_bins, table_of_bins
from qfactor_cli.analysis.influence import Sparse
from qfactor_cli.analysis.measurement import METHODS, describe_errors
from qfactor_cli.analysis.measuring import measure
from qfactor_cli.analysis.query import Query
from qfactor_cli.analysis.scales import Binning, choose_bins
from qfactor_cli.analysis.simulation import read_simulation
from qfactor_cli.analysis.sums import WeightedSums, covariance, times_weights
from qfactor_cli.analysis.validity import followed_references, is_coordinate
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.arrays import Floats
from qfactor_cli.config.schema import Config
from qfactor_cli.global_fit.likelihood import GlobalLikelihood, mix
from qfactor_cli.global_fit.propagation import Gradient, covariance_of_sums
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
# The error of Q repeats every neighbourhood's fit. So in a larger sample it is found only on
# request, or where Q is the only valid weight.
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


def sum_as_given(events: WeightedEvents, weights: Floats) -> Sums:
    """Sum each row's weight over all the fitted rows, with the error √Σw²."""
    terms = (weights * events.input_weights)[None, events.fitted]
    variances = covariance_of_sums(terms, events.event_ids_if_any(events.fitted), [], full=False)
    return Sums(terms.sum(axis=1), np.sqrt(variances))


def compare(events: WeightedEvents, variables: Sequence[str], error: Method | None) -> Comparison:
    """Sum every weight, in total and in bins of each variable."""
    total = sum_as_given(events, events.column("sQ"))
    significance = abs(total.values[0]) / (total.errors[0] or 1.0)
    count = int(np.clip(2.5 * np.sqrt(significance), FEWEST_BINS, MOST_BINS))
    overlays = []
    entries = events.sample.index.entries
    # All the bins are numbered in one sequence, in which the total comes first.
    bins = np.full((entries.size, 1 + len(variables)), -1, dtype=np.int32)
    bins[events.positions[events.fitted], 0] = 0
    ends = [1]
    for column, variable in enumerate(variables, 1):
        rows, values = events.choose([variable])
        binning = choose_bins(values[0], count)
        found = find_bins(rows.size, values, [binning.edges])
        bins[events.positions[rows], column] = np.where(found < 0, -1, ends[-1] + found)
        ends.append(ends[-1] + binning.edges.size - 1)
        n_beyond = int(np.count_nonzero(found < 0))
        overlays.append(Overlay(variable, binning, {}, is_coordinate(events, variable), n_beyond))

    # The errors pass over all the events, so they are found once for all the histograms.
    table = table_of_bins(bins, ends[-1], np.ones(entries.size))
    sums = _sum_s_weights(events, times_weights(table, events.input_weights[entries]))
    has_only_q = [bool(followed_references(events, variable)) for variable in variables]
    method = Query(weight="Q", error=error).method(events.config)
    if method == "influence":
        is_all = error is not None or events.fitted.size <= MOST_EVENTS_FOR_Q_ERRORS
        chosen = np.flatnonzero(is_all | np.repeat([False, *has_only_q], np.diff([0, *ends])))
        by_q = WeightedSums.of(events, KINDS["Q"], entries, table[chosen])
        errors = np.full(ends[-1], np.nan)
        errors[chosen] = np.sqrt(np.maximum(covariance(events, by_q, method, full=False), 0))
        sums["Q"] = Sums(table @ events.weights(KINDS["Q"])[entries], errors)
        description = METHODS[method] if is_all else "none in so large a sample, without --error"
    else:
        binned = [([o.variable], [o.binning.edges], [None]) for o in overlays]
        yields = [measure(events, Query(*b, "Q", error=method)) for b in [([], [], []), *binned]]
        sums["Q"] = Sums(*np.hstack([[y.values.ravel(), y.errors.ravel()] for y in yields]))
        description = describe_errors(yields[0])

    for overlay, only_q, start, stop in zip(overlays, has_only_q, ends, ends[1:], strict=False):
        for name in ["Q"] if only_q else sums:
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


def _sum_s_weights(events: WeightedEvents, table: Sparse) -> dict[str, Sums]:
    """Sum each kind of sWeight in a `table` of the input weights, as [bin, position]."""
    sample = events.sample

    def summed(weights: Floats, gradients: Sequence[Gradient] = ()) -> Sums:
        direct = times_weights(table, weights)
        variances = covariance_of_sums(direct, sample.events.event_ids, gradients, full=False)
        return Sums(table @ weights, np.sqrt(np.maximum(variances, 0)))

    sq = events.column("sQ")[sample.index.entries]
    sums = {"sQ": summed(sq)}
    if sample.model.floating:
        sw = events.bare_weights(KINDS["sW"])[sample.index.entries]
        gradients = events.sw_of(events.terms_of(KINDS["sW"])).gradients(table)
        sums["sW"] = summed(sw, gradients)
        values, errors = summed(sw - sq, gradients)
        sums[DIFFERENCE] = Sums(values, np.hypot(errors, SECOND_ORDER * sums["sQ"].errors))
    if (classic := global_s_weights(events.prepared, events.threads)) is not None:
        sums[SPLOT] = summed(classic)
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
