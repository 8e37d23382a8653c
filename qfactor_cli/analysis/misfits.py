"""The test of the model where the user looks: in bins, selections and fitted variables."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qfactor_cli.analysis.validity import followed_references, is_coordinate
from qfactor_cli.analysis.weighted import WeightedEvents
from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.global_fit.variables import SLICES
from qfactor_cli.goodness.in_bins import describe_fault
from qfactor_cli.goodness.verdict import REJECTED
from qfactor_cli.prepare.bin_test import BinVerdicts
from qfactor_cli.wording import describe_p

# One analysis looks at several histograms, which share the chance that a right model is warned of.
USUAL_LOOKS = 5


class TestedBins(NamedTuple):
    """The test of the model in the bins of some variables, among the events that pass `select`."""

    variables: Sequence[str]
    edges: Sequence[Floats]
    select: str | None
    verdicts: BinVerdicts


def judge_bins(
    events: WeightedEvents,
    variables: Sequence[str],
    edges: Sequence[Floats],
    select: str | None,
    rows: Integers,
    bins: Integers,
) -> TestedBins:
    """Test the model in each bin. `bins` has the flat index of the bin of each of the `rows`. Bins
    or cuts of the reference cannot be tested, since they cut the shapes themselves."""
    n_bins = math.prod(axis.size - 1 for axis in edges)
    verdicts = BinVerdicts(np.full(n_bins, np.nan), {})
    if not any(followed_references(events, text) for text in filter(None, [*variables, select])):
        of_row = np.full(events.dataset.rows, -1)
        of_row[rows] = bins
        test = events.bin_test
        verdicts = test.judge(of_row[events.sample.index.entries[test.positions]], n_bins)
    return TestedBins(variables, edges, select, verdicts)


def judge_slices(
    events: WeightedEvents, variable: str, select: str | None, rows: Integers, values: Floats
) -> TestedBins:
    """Test the model in a few slices of a variable that is averaged or fitted, and not binned."""
    edges = np.zeros(2)
    if values.size:
        inner = np.unique(np.quantile(values, np.arange(1, SLICES) / SLICES, method="lower"))
        edges = np.concatenate([[values.min()], inner[inner > values.min()], [values.max()]])
    bins = np.searchsorted(edges[1:-1], values, "right")
    return judge_bins(events, [variable], [edges], select, rows, bins)


def misfit_warning(events: WeightedEvents, tests: Sequence[TestedBins]) -> str | None:
    """Return a warning that names the worst bin, if it is too bad for one among so many."""
    tests = [
        t for t in tests if (t.variables or t.select) and np.isfinite(t.verdicts.p_values).any()
    ]
    if not tests or events.sample.is_spoilt:
        return None
    count = sum(np.count_nonzero(np.isfinite(test.verdicts.p_values)) for test in tests)
    variables, edges, select, (p_values, faults) = min(
        tests, key=lambda t: np.nanmin(t.verdicts[0])
    )
    worst = int(np.nanargmin(p_values))
    if (p_value := count * p_values[worst]) >= REJECTED / USUAL_LOOKS:
        return None
    index = np.unravel_index(worst, [axis.size - 1 for axis in edges]) if edges else ()
    places = zip(variables, edges, index, strict=True)
    spans = [(name, f"{axis[k]:.4g}", f"{axis[k + 1]:.4g}") for name, axis, k in places]
    where = [f"{name} = {a}" if a == b else f"{name} from {a} to {b}" for name, a, b in spans]
    allowance = f", allowing for {count:,} bins" if count > 1 else ""
    references = [reference.column for reference in events.config.reference]
    if outside := [name for name in variables if not is_coordinate(events, name)]:
        fix = f"Make {outside[0]} a coordinate, and let that shape's parameters be `fit: smooth`"
    elif select and not is_coordinate(events, select):
        fix = "Put the cut in input.select, so that the shapes are fitted to those events"
    else:
        fix = "Give that shape more freedom, add a component, or cut those events in input.select"
    which = " and ".join(filter(None, [*where, select]))
    return (
        f"The model does not describe the events with {which} ({describe_p(p_value)}{allowance}): "
        f"{describe_fault(faults[worst], references)}. Results that use them may be biased. {fix}."
    )
