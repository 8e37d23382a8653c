"""The shapes at each event: the fits of the whole groups, and the grid that serves them all."""

from collections.abc import Mapping, Sequence
from itertools import pairwise, starmap
from typing import Any

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.errors import QFactorError
from qfactor_cli.global_fit.group import GroupFit, fit_group
from qfactor_cli.global_fit.likelihood import GlobalLikelihood
from qfactor_cli.global_fit.recording import restore_fit
from qfactor_cli.global_fit.rows import GroupEvents, weight_unit
from qfactor_cli.global_fit.search import find_constants
from qfactor_cli.global_fit.variables import Variable
from qfactor_cli.local_fit.task import Events
from qfactor_cli.messages import log, warn
from qfactor_cli.model.grid import Grid, build_grid
from qfactor_cli.model.model import Model
from qfactor_cli.model.parameters import Bounds, Parameter, Quantities, bounds_of
from qfactor_cli.wording import abridged

# Events from which the extremes and the classes of the shapes are found.
LOOKED_AT = 5_000
MOST_CLASSES, CLASS_BYTES = 64, 1 << 26
NEAR_LIMIT, MANY_AT_LIMIT = 0.01, 0.1


def fit_groups(
    model: Model,
    events: Events,
    starts: Integers,
    names: Sequence[str],
    variables: Sequence[Variable],
    n_coords: int,
    threads: int,
    recorded: Mapping[str, Any],
) -> list[GroupFit | None]:
    """Fit each group as a whole, unless its fit is `recorded`. A fit that fails gives None.

    A group that is too weak to measure a parameter takes it from all the groups together, as a
    constraint.
    """

    def rows_of(span: slice) -> GroupEvents | None:
        """Return these events in their own unit of weight, if their total is positive."""
        weights = events.weights_or_ones[span]
        if not weights.sum() > 1e-9 * np.abs(weights).sum():
            return None
        if events.weights.size or events.event_ids.size:
            weights = weights / weight_unit(weights, events.event_ids[span])
        columns = {name: events.quantities(model, span)[name] for name in model.columns}
        levels = [variable.levels[span] for variable in variables]
        reference = events.reference[:, span]
        return GroupEvents(reference, weights, columns, levels, threads, events.entries.size)

    fits: list[GroupFit | None] = []
    with np.errstate(all="ignore"):
        for group, span in enumerate(starmap(slice, pairwise(starts.tolist()))):
            if (rows := rows_of(span)) is None:
                fits.append(None)
                continue
            given = model, rows, events.event_ids[span], variables
            fits.append(
                restore_fit(recorded.get(str(group)), *given) or fit_group(*given, n_coords)
            )
        weak = [(group, fit) for group, fit in enumerate(fits) if fit and fit.undetermined]
        everything = rows_of(slice(None)) if weak and len(fits) > 1 else None
        pooled = _pooled_parameters(model, everything, events.event_ids) if everything else {}
        for group, fit in weak:
            if constraints := {name: pooled[name] for name in fit.undetermined if name in pooled}:
                helped = model.constraining(constraints)
                fits[group] = fit_group(helped, fit.rows, fit.event_ids, variables, n_coords) or fit
    if not any(fits):
        raise QFactorError(
            "The fit of the shapes to the whole sample does not converge. Check the starts and "
            "limits of the parameters, or fix some of them."
        )
    if failed := [name for name, fit in zip(names, fits, strict=True) if not fit]:
        warn(
            f"The fit of the shapes fails for {len(failed):,} group(s), whose events get status 3: "
            f"{abridged(failed, 3)}. A group needs a positive total weight."
        )
    return fits


def _pooled_parameters(
    model: Model, rows: GroupEvents, event_ids: Integers
) -> dict[str, tuple[float, float]]:
    """Return the value and error of each parameter that all the groups together can measure."""
    likelihood = GlobalLikelihood(model, rows)
    if (best := find_constants(likelihood)) is None:
        return {}
    values = likelihood.values(best.point)
    errors = likelihood.errors(best.point, best.held, event_ids)
    indices = enumerate(model.floating, model.n_terms)
    return {name: (values[name], errors[name]) for a, name in indices if a not in best.held}


def parameters_at_limit(fit: GroupFit) -> list[tuple[Parameter, str]]:
    """Return each parameter that a limit of the user's holds back, with "min" or "max"."""
    model = fit.curves.model
    fractions, quantities, *_ = fit.curves.at(fit.rows.thinned(LOOKED_AT))
    ends = set(fit.at_limit.items())
    for name in filter(fit.varying, quantities):
        units = model.floating[name].unit_of(quantities[name])
        sizes = fractions[model.terms_with(name)].sum(axis=0)
        for end, is_there in (("min", units < NEAR_LIMIT), ("max", units > 1 - NEAR_LIMIT)):
            if np.average(is_there, weights=sizes) > MANY_AT_LIMIT:
                ends.add((name, end))
    pairs = ((model.floating[name], end) for name, end in sorted(ends))
    return [(parameter, end) for parameter, end in pairs if not model.is_natural(parameter, end)]


def judge_parameters(model: Model, fits: Sequence[GroupFit | None], names: Sequence[str]) -> None:
    """Warn of the parameters that the data could not tell, and of those that a limit holds back."""
    held: dict[str, list[str]] = {}
    shared: dict[str, list[str]] = {}
    limited: dict[tuple[Parameter, str], list[str]] = {}
    for fit, group in zip(fits, names, strict=True):
        if fit is None:
            continue
        for name in fit.undetermined:
            # A background that is too faint to tell its shape cannot bias the signal much.
            if min(model.terms_with(name)) < model.n_signal:
                held.setdefault(name, []).append(group)
        for name, p in fit.curves.model.floating.items():
            if p.constraint != model.floating[name].constraint:
                shared.setdefault(name, []).append(group)
        for parameter, end in parameters_at_limit(fit):
            limited.setdefault((parameter, end), []).append(group)

    def where(groups: list[str]) -> str:
        return f" for {abridged(groups, 3)}" if groups[0] else ""

    for name, groups in shared.items():
        log.info("%s takes its value from all groups together%s.", name, where(groups))
    if held:
        groups = list(dict.fromkeys(group for groups in held.values() for group in groups))
        stay = "stays at its start" if len(held) == 1 else "stay at their starts"
        warn(
            f"{abridged(list(held))} {stay}{where(groups)}, since there is too little "
            "signal. A wrong start would bias the yield. Fix the values that you know, or give "
            "them a constraint."
        )
    for (p, end), groups in limited.items():
        side, value, verb = (
            ("lower", p.low, "Lower") if end == "min" else ("upper", p.high, "Raise")
        )
        warn(
            f"{p.name} is at its {side} limit, {value:g}{where(groups)}. {verb} {p.key}.{end}, or "
            "fix the parameter if that value is what you mean."
        )


def grid_for(model: Model, fits: Sequence[GroupFit | None], *, with_local_limits: bool) -> Grid:
    """Return one grid that integrates all the events' shapes. Local parameters take any value
    within their limits if `with_local_limits`, and otherwise those from the global fits."""
    if model.is_fixed:
        return build_grid(model, {}, [{}], for_tests=not with_local_limits)
    groups = [_some_quantities(fit, LOOKED_AT // len(fits) + 50) for fit in fits if fit]
    values = {name: np.concatenate([group[name] for group in groups]) for name in groups[0]}
    bounds: Bounds = {name: (x.min(), x.max()) for name, x in values.items()}
    if with_local_limits:
        bounds = {**bounds, **bounds_of(model.parameters)}
        values = {n: x for n, x in values.items() if model.floating.get(n) not in model.parameters}
    extremes = {
        int(pick(x)) for x in values.values() if np.ptp(x) for pick in (np.argmin, np.argmax)
    }
    probes = [{name: float(np.median(x)) for name, x in values.items()}]
    probes += [{name: float(x[i]) for name, x in values.items()} for i in sorted(extremes)]
    return build_grid(model, bounds, probes, for_tests=not with_local_limits)


def _some_quantities(fit: GroupFit, most: int) -> Quantities:
    """Return the parameters and columns that set the shapes, at up to `most` events."""
    rows = fit.rows.thinned(most)
    quantities = fit.values_at(rows) | rows.columns
    return {name: np.broadcast_to(values, rows.size) for name, values in quantities.items()}


def count_classes(model: Model, grid: Grid, groups: int) -> int:
    """Return how many `ShapeClasses` each group has room for. It is a power of two."""
    room = CLASS_BYTES // (8 * groups * len(model.pieces) * grid.weights.size)
    return 1 << max(min(room, MOST_CLASSES if model.varying else 1).bit_length() - 1, 0)


class ShapeClasses:
    """Events sorted by their shapes, so that the χ² of a fit can use one shape for each class.

    Each round splits every class at the median of the quantity that changes its shapes the most.
    """

    def __init__(self, model: Model, grid: Grid, values: Floats, count: int) -> None:
        some = values[:, :: 1 + values.shape[1] // LOOKED_AT]
        self._splits: list[tuple[Integers, Floats]] = []

        def integrals(point: Floats) -> Floats:
            quantities = dict(zip(model.varying, point.tolist(), strict=True))
            return np.asarray(model.fixed_parts(grid.nodes, quantities) * grid.weights)

        middle, effects = np.median(some, axis=1), np.zeros(len(some))
        for k, row in enumerate(some):
            ends = [
                np.where(np.arange(len(some)) == k, end, middle)
                for end in np.quantile(row, [0.2, 0.8])
            ]
            change = np.abs(integrals(ends[1]) - integrals(ends[0])).sum()
            effects[k] = change / (np.ptp([end[k] for end in ends]) or np.inf)
        for depth in range(count.bit_length() - 1):
            classes = self.of(some)
            rows = np.zeros(1 << depth, np.int64)
            medians = np.zeros(1 << depth)
            for c in np.unique(classes):
                members = some[:, classes == c]
                rows[c] = (members.std(axis=1) * effects).argmax()
                medians[c] = np.median(members[rows[c]])
            self._splits.append((rows, medians))
        classes = self.of(some)
        means = [
            some[:, classes == c].mean(axis=1) if c in classes else middle for c in range(count)
        ]
        self.integrals = np.array([integrals(mean) for mean in means])

    def of(self, values: Floats) -> Integers:
        """Return the class of each event, from its `values`: [varying quantity, event]."""
        classes, events = np.zeros(values.shape[1], dtype=np.int64), np.arange(values.shape[1])
        for rows, medians in self._splits:
            classes = 2 * classes + (values[rows[classes], events] > medians[classes])
        return classes
