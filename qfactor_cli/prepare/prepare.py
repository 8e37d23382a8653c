"""Read, select, scale and index the events, and evaluate what is the same in every fit."""

from typing import Any

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.config.components import Template
from qfactor_cli.config.schema import Config
from qfactor_cli.fit.task import Events
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.threads import in_order
from qfactor_cli.messages import collecting, log, warn
from qfactor_cli.model.checks import check_terms, endpoint_warnings, find_strays, stray_warnings
from qfactor_cli.model.grid import Grid, build_grid
from qfactor_cli.model.model import Model
from qfactor_cli.model.template import Smoothed, smooth
from qfactor_cli.neighbours.index import build_index
from qfactor_cli.prepare.coordinates import make_axes, warn_of_piles
from qfactor_cli.prepare.gaps import warn_of_gaps
from qfactor_cli.prepare.global_fit import fit_globally
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.prepare.sample import Sample, read_sample

# Events evaluated at a time; their temporaries then stay in the CPU's cache.
BLOCK = 1 << 15
MAX_WIDENING, MAX_NEGATIVE = 0.04, 0.005


def prepare(config: Config, dataset: Dataset, *, threads: int = 1) -> Prepared:
    """Everything that can be wrong with the config or the data is refused here."""
    with collecting() as warnings:
        prepared = _prepare(config, dataset, threads)
    prepared.facts["warnings"] = warnings
    return prepared


def _prepare(config: Config, dataset: Dataset, threads: int) -> Prepared:
    sample = read_sample(config, dataset)
    smoothed = read_templates(config)
    templates = {key: template.table for key, template in smoothed.items()}
    model = Model(config, templates)
    grid = checked_grid(model)
    warn_of_gaps(config, sample, model, grid)
    axes = make_axes(config, sample)
    n_c = config.neighbours.n_c
    index = build_index(axes, sample.entries, sample.group_starts, n_c, threads=threads)
    warn_of_piles(index, n_c)
    scales = [axis.scale for axis in axes]
    del axes, sample.coordinates[:]

    events = _in_tree_order(sample, index.entries, model.n_terms, threads)
    grids, global_parameters = [grid], []
    held_values = {p.name: p.start for p in model.parameters if p.is_global}
    strays = _evaluate(model, grid, events, 0, index.entries.size, threads)
    if any(parameter.is_global for parameter in model.parameters):
        grids, strays = [], []
        spans = zip(sample.group_starts, sample.group_starts[1:], sample.group_names, strict=False)
        for start, stop, group in spans:
            fitted = fit_globally(config, model, grid, events, np.arange(start, stop), group)
            global_parameters.append({"group": group, "parameters": fitted})
            held = Model(config, templates, {name: p["value"] for name, p in fitted.items()})
            grids.append(checked_grid(held))
            strays += _evaluate(held, grids[-1], events, start, stop, threads)
    for message in (*stray_warnings(np.hstack(strays)), *endpoint_warnings(model)):
        warn(message)
    if config.fit.engine == "fast" and not Model(config, templates, held_values).is_compiled:
        warn(
            "A python shape has local parameters, so the fits use iminuit, which is hundreds of "
            "times slower. With `fit: global` or a built-in shape they would be compiled."
        )
    facts: dict[str, Any] = {
        "scales": scales,
        "global_parameters": global_parameters,
    }
    facts["bandwidths"] = {key: template.bandwidth for key, template in smoothed.items()}
    return Prepared(config, sample.statuses, index, events, templates, grids, facts)


def checked_grid(model: Model) -> Grid:
    grid = build_grid(model)
    check_terms(model, grid)
    return grid


def read_templates(config: Config) -> dict[str, Smoothed]:
    tables = {}
    for key, axis, shape in config.shapes():
        if isinstance(shape, Template):
            reference = config.reference[axis]
            wanted = {f"{key}.column": shape.column or reference.column}
            wanted |= {f"{key}.weight": shape.weight} if shape.weight else {}
            with Dataset(shape.files, shape.tree) as dataset:
                columns = dataset.read(numbers=wanted)
            x = columns[f"{key}.column"]
            weights = columns.get(f"{key}.weight", np.ones(x.size))
            tables[key] = smooth(key, x, weights, reference.range, shape.bandwidth)
            _, bandwidth, widening, negative = tables[key]
            log.info("%s: the template is smoothed with bandwidth %.3g.", key, bandwidth)
            if widening > MAX_WIDENING and shape.bandwidth is None:
                warn(
                    f"{key}: smoothing with bandwidth {bandwidth:.3g} widens the template's peak "
                    f"by about {widening:.0%}, which biases Q. Give it more events or finer "
                    "values, or set its bandwidth."
                )
            if negative > MAX_NEGATIVE:
                warn(
                    f"{key}: the template is negative in places, by {negative:.1%} of its area. It "
                    "is cut off at 0 there, which leaves false tails and biases Q. Give it more "
                    "events, or a larger bandwidth."
                )
    return tables


def _in_tree_order(sample: Sample, entries: Integers, n_terms: int, threads: int) -> Events:
    """The events, with room for their terms and cells."""
    order = entries
    if entries.size < sample.statuses.size or len(sample.group_names) > 1:
        places = np.empty(sample.statuses.size, dtype=np.int64)
        places[sample.entries] = np.arange(entries.size)
        order = places[entries]
    reference = np.empty((len(sample.reference), entries.size))

    def gather(first: int) -> None:
        block = slice(first, first + BLOCK)
        for row, values in zip(reference, sample.reference, strict=True):
            row[block] = values[order[block]]

    list(in_order(gather, range(0, entries.size, BLOCK), threads=threads))
    weights = np.empty(0) if sample.weights is None else sample.weights[order]
    fixed_parts, cells = np.empty((entries.size, n_terms)), np.empty(entries.size, dtype=np.int32)
    return Events(reference, fixed_parts, weights, cells, entries)


def _evaluate(
    model: Model, grid: Grid, events: Events, start: int, stop: int, threads: int
) -> list[Floats]:
    """Fill in the events' terms and cells. Returns the strays of each block."""

    def evaluate(first: int) -> Floats:
        block = slice(first, min(first + BLOCK, stop))
        points = events.reference[:, block]
        fixed_parts = model.fixed_parts(points)
        strays = find_strays(model, points, fixed_parts, events.entries.size)
        events.fixed_parts[block], events.cells[block] = fixed_parts.T, grid.cells_of(points)
        return strays

    # A user's function need not be safe to call from two threads.
    threads = 1 if model.has_user_function else threads
    return list(in_order(evaluate, range(start, stop, BLOCK), threads=threads))
