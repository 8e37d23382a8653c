"""The signal yield by sQ, by Q and by one global sPlot: in total, and in bins of some variables."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qfactor_cli.analysis.bins import find_bins
from qfactor_cli.analysis.diagnostics import followed_references, is_coordinate
from qfactor_cli.analysis.scales import Binning, choose_bins
from qfactor_cli.analysis.splot import global_s_weights
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.analysis.yields import METHODS, by_event, describe_errors, sum_yields
from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.weights import KINDS, Method

SPLOT = "Global sPlot"
FEWEST_BINS, MOST_BINS = 6, 30


class Sums(NamedTuple):
    """The sums of one weight in some bins."""

    values: Floats
    errors: Floats


class Overlay(NamedTuple):
    """One variable, by each weight that is valid in it or that is to be judged."""

    variable: str
    binning: Binning
    sums: dict[str, Sums]
    """By `sQ`, `Q` and `SPLOT`. A variable that follows from the reference has only Q."""
    is_coordinate: bool
    unseen: int
    """The events beyond the bins."""


class Comparison(NamedTuple):
    """The totals and the overlays."""

    totals: dict[str, Sums]
    overlays: list[Overlay]
    q_errors: str
    """How those of Q were found, in words."""


def orthogonal_sums(
    events: WeightedEvents, shares: Floats, rows: Integers, numbers: Integers, size: int
) -> Sums:
    """Of a weight like sQ, whose error is the root of its summed squares."""
    event_ids = events.shared_event_ids(rows)
    numbers, weights = by_event(numbers, shares[rows] * events.input_weights[rows], event_ids)
    values, squares = np.array([np.bincount(numbers, weights**k, size) for k in (1, 2)], float)
    return Sums(values, np.sqrt(squares))


def orthogonal_total(events: WeightedEvents, shares: Floats) -> Sums:
    return orthogonal_sums(events, shares, events.fitted, np.zeros_like(events.fitted), 1)


def compare(events: WeightedEvents, variables: Sequence[str], error: Method | None) -> Comparison:
    chosen = [events.choose([variable]) for variable in variables]
    shares = {"sQ": events.column("sQ")}
    if (classic := global_s_weights(events.prepared, events.threads)) is not None:
        shares[SPLOT] = np.zeros(events.dataset.rows)
        shares[SPLOT][events.prepared.index.entries] = classic
    totals = {name: orthogonal_total(events, own) for name, own in shares.items()}
    significance = abs(totals["sQ"].values[0]) / (totals["sQ"].errors[0] or 1.0)
    count = int(np.clip(2.5 * np.sqrt(significance), FEWEST_BINS, MOST_BINS))

    overlays, members = [], [(events.fitted, np.zeros_like(events.fitted), 1)]
    for variable, (rows, (values,)) in zip(variables, chosen, strict=True):
        binning = choose_bins(values, count)
        numbers = find_bins(rows.size, [values], [binning.edges])
        members.append((rows[inside := numbers >= 0], numbers[inside], binning.edges.size - 1))
        valid = {} if followed_references(events, variable) else shares
        sums = {name: orthogonal_sums(events, own, *members[-1]) for name, own in valid.items()}
        unseen = int(np.count_nonzero(~inside))
        overlays.append(Overlay(variable, binning, sums, is_coordinate(events, variable), unseen))

    kind = KINDS["Q"]
    if (method := error or kind.methods(events.config.fit.bootstrap)[0]) == "influence":
        found, words = _with_influence(events, members), METHODS[method]
    else:
        binned = [([o.variable], [o.binning.edges], [None]) for o in overlays]
        each = [sum_yields(events, *b, kind=kind, error=method) for b in [([], [], []), *binned]]
        found = [Sums(own.values.ravel(), own.errors.ravel()) for own in each]
        words = describe_errors(each[0])
    for sums, own in zip([totals, *(o.sums for o in overlays)], found, strict=True):
        sums["Q"] = own
    return Comparison(totals, overlays, words)


def _with_influence(
    events: WeightedEvents, members: Sequence[tuple[Integers, Integers, int]]
) -> list[Sums]:
    """For the rows, bins and number of bins of each histogram. Every call for influences repeats
    the fits, so all the histograms share one."""
    influence, positions = events.influence(KINDS["Q"], np.arange(events.dataset.rows))
    size, given = events.prepared.size, events.input_weights
    tables = [
        sparse.csr_array((given[rows], (numbers, positions[rows])), shape=(count, size))
        for rows, numbers, count in members
    ]
    errors = np.maximum(influence.variances(sparse.vstack(tables, format="csr")), 0) ** 0.5
    shares = events.column("Q")[events.prepared.index.entries]
    parts = np.split(errors, np.cumsum([count for *_, count in members])[:-1])
    return [Sums(table @ shares, own) for table, own in zip(tables, parts, strict=True)]
