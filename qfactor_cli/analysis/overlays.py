"""The signal yield by sQ, by Q and by one global sPlot: in total, and in bins of some variables."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qfactor_cli.analysis.bins import find_bins
from qfactor_cli.analysis.scales import Binning, choose_bins
from qfactor_cli.analysis.validity import followed_references, is_coordinate
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.analysis.yields import METHODS, add_rows_of_events, describe_errors, sum_yields
from qfactor_cli.arrays import Floats, Integers, sums_in_bins
from qfactor_cli.global_fit.likelihood import GlobalLikelihood, mix
from qfactor_cli.global_fit.rows import GroupEvents, weight_unit
from qfactor_cli.global_fit.search import FINE, find_constants
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.weights import KINDS, Method

SPLOT = "Global sPlot"
FEWEST_BINS, MOST_BINS = 6, 30


class Sums(NamedTuple):
    """The sums of one weight in some bins."""

    values: Floats
    errors: Floats


class Overlay(NamedTuple):
    """The signal yield in bins of one variable, by each weight that the report compares."""

    variable: str
    binning: Binning
    sums: dict[str, Sums]
    """The keys are "sQ", "Q" and `SPLOT`. A variable that follows from the reference has only Q."""
    is_coordinate: bool
    n_beyond_axis: int


class Comparison(NamedTuple):
    """The signal yield by each weight, in total and in bins of each variable."""

    totals: dict[str, Sums]
    overlays: list[Overlay]
    q_error_method: str


def _sum_s_weights(
    events: WeightedEvents, s_weights: Floats, rows: Integers, bins: Integers, n_bins: int
) -> Sums:
    """Sum an sWeight in bins, with the error √Σw². `bins` has the bin of each of the `rows`."""
    weights = s_weights[rows] * events.input_weights[rows]
    bins, weights = add_rows_of_events(bins, weights, events.event_ids_if_any(rows))
    values, squares = sums_in_bins(bins, weights, n_bins)
    return Sums(values, np.sqrt(squares))


def total_of_s_weights(events: WeightedEvents, s_weights: Floats) -> Sums:
    """Sum an sWeight over all fitted rows, with the error √Σw²."""
    return _sum_s_weights(events, s_weights, events.fitted, np.zeros_like(events.fitted), 1)


def compare(events: WeightedEvents, variables: Sequence[str], error: Method | None) -> Comparison:
    """Sum sQ, Q and the global sWeights, in total and in bins of each variable."""
    chosen = [events.choose([variable]) for variable in variables]
    s_weights = {"sQ": events.column("sQ")}
    if (classic := global_s_weights(events.prepared, events.threads)) is not None:
        s_weights[SPLOT] = np.zeros(events.dataset.rows)
        s_weights[SPLOT][events.prepared.index.entries] = classic
    totals = {name: total_of_s_weights(events, w) for name, w in s_weights.items()}
    significance = abs(totals["sQ"].values[0]) / (totals["sQ"].errors[0] or 1.0)
    count = int(np.clip(2.5 * np.sqrt(significance), FEWEST_BINS, MOST_BINS))

    overlays = []
    histograms = [(events.fitted, np.zeros_like(events.fitted), 1)]
    for variable, (rows, (values,)) in zip(variables, chosen, strict=True):
        binning = choose_bins(values, count)
        bins = find_bins(rows.size, [values], [binning.edges])
        inside = bins >= 0
        histograms.append((rows[inside], bins[inside], binning.edges.size - 1))
        valid = {} if followed_references(events, variable) else s_weights
        sums = {name: _sum_s_weights(events, w, *histograms[-1]) for name, w in valid.items()}
        n_beyond = int(np.count_nonzero(~inside))
        overlays.append(Overlay(variable, binning, sums, is_coordinate(events, variable), n_beyond))

    kind = KINDS["Q"]
    if (method := error or kind.methods(events.config.fit.bootstrap)[0]) == "influence":
        q_sums = _sum_q_with_influence(events, histograms)
        description = METHODS[method]
    else:
        binned = [([o.variable], [o.binning.edges], [None]) for o in overlays]
        yields = [sum_yields(events, *b, kind=kind, error=method) for b in [([], [], []), *binned]]
        q_sums = [Sums(y.values.ravel(), y.errors.ravel()) for y in yields]
        description = describe_errors(yields[0])
    for sums, by_q in zip([totals, *(o.sums for o in overlays)], q_sums, strict=True):
        sums["Q"] = by_q
    return Comparison(totals, overlays, description)


def _sum_q_with_influence(
    events: WeightedEvents, histograms: Sequence[tuple[Integers, Integers, int]]
) -> list[Sums]:
    """Sum Q in several histograms, each given as its rows, their bins and its number of bins.
    Finding the influence errors repeats the fits, so it is done once for all the histograms."""
    influence, positions = events.influence(KINDS["Q"], np.arange(events.dataset.rows))
    size = events.prepared.size
    input_weights = events.input_weights
    tables = [
        sparse.csr_array((input_weights[rows], (bins, positions[rows])), shape=(n_bins, size))
        for rows, bins, n_bins in histograms
    ]
    errors = np.maximum(influence.variances(sparse.vstack(tables, format="csr")), 0) ** 0.5
    q_values = events.column("Q")[events.prepared.index.entries]
    parts = np.split(errors, np.cumsum([n_bins for *_, n_bins in histograms])[:-1])
    return [Sums(table @ q_values, error) for table, error in zip(tables, parts, strict=True)]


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
        return (
            mixtures
            @ mix(model, block, fractions[:, None], values, [], fit.total_weight).terms
            / fit.total_weight
        )

    ratios = np.hstack(list(rows.map(over_density)))
    covariance = np.linalg.pinv(ratios * weights @ ratios.T, hermitian=True)
    return np.asarray(covariance[: len(prepared.config.signal)].sum(axis=0) @ ratios)
