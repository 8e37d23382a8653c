"""Read, select, scale and index the events, and work out what is the same in every fit."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from qfactor_cli import spill
from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.config.schema import Config
from qfactor_cli.global_fit.group import GroupFit
from qfactor_cli.global_fit.variables import LEVELS, SLICES, Variable, make_variable
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.threads import in_order
from qfactor_cli.local_fit.task import Events
from qfactor_cli.messages import collecting, warn
from qfactor_cli.model.checks import check_terms, endpoint_warnings, find_strays, stray_warnings
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model
from qfactor_cli.neighbours.index import build_index
from qfactor_cli.prepare.coordinates import make_axes, warn_of_piles
from qfactor_cli.prepare.gaps import warn_of_gaps
from qfactor_cli.prepare.prepared import GlobalFits, Prepared
from qfactor_cli.prepare.replicas import NO_SHIFTS, find_replica_shifts
from qfactor_cli.prepare.sample import Sample, read_sample, varies
from qfactor_cli.prepare.shapes import (
    Classes,
    count_classes,
    fit_groups,
    grid_for,
    judge_parameters,
)
from qfactor_cli.prepare.spoilers import (
    rounding_step,
    warn_of_dominant_weights,
    warn_of_repeats,
    warn_of_rounding,
)
from qfactor_cli.prepare.templates import read_templates
from qfactor_cli.prepare.testing import weigh_and_test

# Events evaluated at a time; their temporaries then stay in the CPU's cache.
BLOCK = 1 << 15


def prepare(
    config: Config, dataset: Dataset, *, threads: int = 1, folder: Path | None = None
) -> Prepared:
    """Everything that can be wrong with the config or the data is refused here.

    A very large sample keeps its shapes in the `folder`, rather than in memory.
    """
    # The order of a sum must not depend on how many threads a linear algebra library has.
    with collecting() as warnings, threadpool_limits(1, "blas"):
        prepared = _prepare(config, dataset, threads, folder)
    prepared.facts["warnings"] = warnings
    return prepared


def _prepare(config: Config, dataset: Dataset, threads: int, folder: Path | None) -> Prepared:
    sample = read_sample(config, dataset)
    templates, bandwidths = read_templates(config, sample.columns)
    model, neighbours = Model(config, templates), config.neighbours
    starts = {name: p.start for name, p in model.floating.items()}
    starts |= {
        name: float(np.median(own[:: 1 + own.size // BLOCK]))
        for name, own in sample.columns.items()
    }
    has_gaps = warn_of_gaps(config, sample, *check_terms(model, starts))
    has_repeats = warn_of_repeats(config, sample)
    steps = [rounding_step(values) for values in sample.reference]
    can_collapse = warn_of_rounding(config, steps, model)
    axes = make_axes(config, sample)
    variables = _variables(config, model, sample)
    facts: dict[str, Any] = {"scales": [axis.scale for axis in axes], "bandwidths": bandwidths}
    sample.coordinates.clear()
    sample.variables.clear()
    index = build_index(
        axes,
        sample.entries,
        sample.group_starts,
        neighbours.n_c,
        most_rows=sample.most_rows,
        threads=threads,
        consume=True,
    )
    warn_of_piles(index, neighbours.n_c)

    in_tree_order = _reordering(sample, index.entries, threads)
    variables = [own._replace(levels=in_tree_order([own.levels])[0]) for own in variables]
    events = _events(model, sample, index.entries, in_tree_order, folder)
    statuses, names, groups, most_rows = (
        sample.statuses,
        sample.group_names,
        index.group_starts,
        sample.most_rows,
    )
    del sample, in_tree_order
    if events.weights.size:
        warn_of_dominant_weights(events.weights, neighbours.n_c)

    # A user's function need not be safe to call from two threads.
    threads = 1 if model.has_user_function else threads
    fits: list[GroupFit | None] = []
    if not model.is_fixed:
        fits = fit_groups(
            model, events, groups, names, variables, len(neighbours.coordinates), threads
        )
        if not can_collapse:
            judge_parameters(fits, names)
    grid = grid_for(model, fits, with_local_limits=True)
    held = [fit.constants if fit else None for fit in fits] or [{}]
    integrals, has_strays = _evaluate(
        model, grid, events, groups if fits else groups[[0, -1]], fits, held, threads
    )

    # Rows that seem to share an event have their own warning, and must not be blamed on the shapes.
    event_ids = (
        np.unique(events.reference[0], return_inverse=True)[1] if has_repeats else events.event_ids
    )
    s_weights, tested = weigh_and_test(
        config, model, events, grid, groups, fits, variables, event_ids, steps, folder
    )
    if tested.verdict["message"] and not (has_gaps or has_strays or can_collapse):
        warn(tested.verdict["message"])
    for message in endpoint_warnings(model):
        warn(message)
    if config.fit.engine == "fast" and not model.is_compiled:
        warn(
            "A python shape has local parameters, so the fits use iminuit, which is hundreds of "
            "times slower. With `fit: smooth`, `fit: global` or a built-in shape they would be "
            "compiled."
        )
    facts |= _describe(model, events, groups, names, fits) | {"goodness_of_fit": tested.verdict}
    shifts = (
        find_replica_shifts(config, events, groups, fits) if config.fit.bootstrap else NO_SHIFTS
    )
    arrays = statuses, index, events, grid, integrals, s_weights, shifts, templates
    return Prepared(config, *arrays, held, most_rows, facts, GlobalFits(fits, variables, tested))


def _variables(config: Config, model: Model, sample: Sample) -> list[Variable]:
    """The coordinates, then whatever else the shapes vary with."""
    count = SLICES if model.is_fixed else LEVELS
    pairs = zip(config.neighbours.coordinates, sample.coordinates, strict=True)
    variables = [make_variable(own.column, values, own.period, count) for own, values in pairs]
    for name, values in sample.variables.items():
        if name not in [variable.name for variable in variables]:
            variables.append(make_variable(name, values, None, count))
    for name, values in sample.columns.items():
        # Signal and background can differ in such a column, as in a resolution, so shares vary too.
        if varies(values):
            own = make_variable(model.columns[name].label, values, None, count)
            if not any(
                own.name == v.name or np.array_equal(own.levels, v.levels) for v in variables
            ):
                variables.append(own)
    return variables


def _reordering(sample: Sample, entries: Integers, threads: int) -> Callable[..., Records]:
    """A function that puts some of the sample's arrays in tree order, as the rows of one."""
    order = entries
    if entries.size < sample.statuses.size or len(sample.group_names) > 1:
        places = np.empty(sample.statuses.size, dtype=np.int64)
        places[sample.entries] = np.arange(entries.size)
        order = places[entries]

    def in_tree_order(arrays: Sequence[Records]) -> Records:
        result = np.empty((len(arrays), order.size), arrays[0].dtype)

        def gather(first: int) -> None:
            block = slice(first, first + BLOCK)
            for row, values in zip(result, arrays, strict=True):
                row[block] = values[order[block]]

        list(in_order(gather, range(0, order.size, BLOCK), threads=threads))
        return result

    return in_tree_order


def _events(
    model: Model,
    sample: Sample,
    entries: Integers,
    in_tree_order: Callable[..., Records],
    folder: Path | None,
) -> Events:
    """With room for their terms, cells, classes and smooth parameters."""
    values = spill.zeros((len(model.varying), entries.size), float, folder)
    for row, column in zip(values, sample.columns.values(), strict=False):
        row[:] = in_tree_order([column])[0]
    return Events(
        reference=in_tree_order(sample.reference),
        fixed_parts=spill.zeros((entries.size, len(model.pieces)), float, folder),
        weights=np.empty(0) if sample.weights is None else in_tree_order([sample.weights])[0],
        cells=np.zeros(entries.size, dtype=np.int32),
        entries=entries,
        values=values,
        classes=np.zeros(entries.size * bool(model.varying), dtype=np.uint8),
        event_ids=entries[:0] if sample.event_ids is None else in_tree_order([sample.event_ids])[0],
    )


def _evaluate(
    model: Model,
    grid: Grid,
    events: Events,
    starts: Integers,
    fits: Sequence[GroupFit | None],
    held: Sequence[dict[str, float] | None],
    threads: int,
) -> tuple[Floats, bool]:
    """Fill in the rest of the events. Returns the masses, as [group, class, piece, node], and
    whether any event lies where no shape expects one."""
    count, strays = count_classes(model, grid, len(held)), [np.empty((len(model.ranges), 0))]
    integrals = np.zeros((len(held), count, len(model.pieces), grid.weights.size))
    for group, (start, stop) in enumerate(pairwise(starts.tolist())):
        if (constants := held[group]) is None:
            continue
        own, classes = model.holding(constants), None
        if model.varying and (fit := fits[group]):
            _fill_smooth(model, fit, events.values[:, start:stop])
            classes = Classes(own, grid, events.values[:, start:stop], count)
        integrals[group] = (
            classes.integrals if classes else own.fixed_parts(grid.nodes) * grid.weights
        )

        def evaluate(
            first: int, own: Model = own, classes: Classes | None = classes, stop: int = stop
        ) -> Floats:
            block = slice(first, min(first + BLOCK, stop))
            points, quantities = events.reference[:, block], events.quantities(model, block)
            fixed_parts = own.fixed_parts(points, quantities)
            events.fixed_parts[block], events.cells[block] = fixed_parts.T, grid.cells_of(points)
            if classes:
                events.classes[block] = classes.of(events.values[:, block])
            return find_strays(own, points, fixed_parts, quantities, events.entries.size)

        strays += spill.releasing(
            in_order(evaluate, range(start, stop, BLOCK), threads=threads), 64
        )
    for message in stray_warnings(np.hstack(strays)):
        warn(message)
    return integrals, any(own.size for own in strays)


def _fill_smooth(model: Model, fit: GroupFit, values: Floats) -> None:
    def fill(rows: Any, place: slice) -> None:
        found = fit.curves.model.held | fit.curves.at(rows).quantities
        for row, name in zip(values, model.varying, strict=True):
            if name in found:
                row[place] = found[name]

    list(spill.releasing(fit.rows.map(fill), 256))


def _describe(
    model: Model,
    events: Events,
    starts: Integers,
    names: Sequence[str],
    fits: Sequence[GroupFit | None],
) -> dict[str, Any]:
    """The global parameters with their errors, and the span of the smooth ones."""
    found: dict[str, list[Any]] = {"global_parameters": [], "smooth_parameters": []}
    for fit, group, ends in zip(fits, names, pairwise(starts), strict=False):
        if fit is None:
            continue
        smooth = {
            name: {
                "min": float(own.min()),
                "max": float(own.max()),
                "varies_with": fit.varying(name),
            }
            for name, own in spill.releasing(events.quantities(model, slice(*ends)).items())
            if name in model.floating
        }
        held = {n: {"value": v, "error": fit.errors[n]} for n, v in fit.constants.items()}
        for key, parameters in zip(found, (held, smooth), strict=True):
            found[key] += [{"group": group, "parameters": parameters}] * bool(parameters)
    return found
