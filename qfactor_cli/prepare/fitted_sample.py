"""The first half of the preparation: select and index the events, and fit the whole groups.

This is all that sW and its errors need. The second half, in `prepare`, serves the local fits.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, wraps
from itertools import pairwise
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from qfactor_cli import spill
from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.config.schema import Config
from qfactor_cli.global_fit.group import GroupFit
from qfactor_cli.global_fit.variables import LEVELS, Variable, make_variable
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.threads import in_order
from qfactor_cli.local_fit.task import Events
from qfactor_cli.model.checks import check_terms
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model
from qfactor_cli.model.template import Smoothed
from qfactor_cli.neighbours.index import Index, build_index
from qfactor_cli.prepare.coordinates import make_axes, warn_of_piles
from qfactor_cli.prepare.sample import Sample, read_sample, varies
from qfactor_cli.prepare.shapes import fit_groups, grid_for, judge_parameters
from qfactor_cli.prepare.spoilers import (
    rounding_step,
    warn_of_dominant_weights,
    warn_of_gaps,
    warn_of_repeats,
    warn_of_rounding,
)
from qfactor_cli.prepare.templates import read_templates

# Events evaluated at a time; their temporaries then stay in the CPU's cache.
BLOCK = 1 << 15
# With fixed shapes, the levels of a variable serve only the slices and bands of the model's test.
FIXED_LEVELS = 100

P = ParamSpec("P")
T = TypeVar("T")


@dataclass(frozen=True)
class FittedSample:
    """The selected events in tree order, with the global fit of each group."""

    config: Config
    model: Model
    statuses: NDArray[np.int8]
    index: Index
    events: Events
    most_rows: int
    templates: dict[str, Floats]
    smoothed: dict[str, Smoothed]
    """How each template was made."""
    scales: list[float]
    group_names: Sequence[str]
    variables: list[Variable]
    fits: list[GroupFit | None]
    """None for a group whose fit failed. The list is empty with fixed shapes."""
    rounding_steps: list[float]
    """The step to which each reference is rounded, or 0."""
    has_unnamed_events: bool
    """Whether rows seem to share events that `input.event` does not name."""
    is_spoilt: bool
    """Whether a warning has named something that would also fail the test of the model."""

    def fitted_groups(self) -> Iterator[tuple[int, GroupFit, slice]]:
        """Yield the number, the fit and the positions of each group that has a global fit."""
        spans = pairwise(self.index.group_starts.tolist())
        for group, (fit, ends) in enumerate(zip(self.fits, spans, strict=False)):
            if fit is not None:
                yield group, fit, slice(*ends)

    def template_noise(self, fractions: Floats) -> float:
        """Return how much the templates' own statistics may add to the variance of a test, as a
        fraction of it for each event that is tested. `fractions` are those of the model's terms."""
        return sum(
            float(fractions[self.model.term_slices[name]].sum()) / template.n_events
            for key, template in self.smoothed.items()
            for name, component_key in self.model.keys.items()
            if f"{key}.".startswith(f"{component_key}.")
        )

    @cached_property
    def grid(self) -> Grid:
        """The grid that integrates the shapes which the global fits give to the events."""
        return grid_for(self.model, self.fits, with_local_limits=False)


def one_blas_thread(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function's sums independent of how many threads the linear algebra library has."""

    @wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        with threadpool_limits(1, "blas"):
            return function(*args, **kwargs)

    return limited


@one_blas_thread
def fit_sample(
    config: Config,
    dataset: Dataset,
    *,
    threads: int = 1,
    folder: Path | None = None,
    recorded: Mapping[str, Any] = {},
) -> FittedSample:
    """Read, select and index the events, and fit each group whose fit is not `recorded`."""
    sample = read_sample(config, dataset)
    templates, smoothed = read_templates(config, sample.columns)
    model = Model(config, templates)
    n_c = config.neighbours.n_c
    starts = {name: p.start for name, p in model.floating.items()}
    starts |= {
        name: float(np.median(values[:: 1 + values.size // BLOCK]))
        for name, values in sample.columns.items()
    }
    has_gaps = warn_of_gaps(config, sample, *check_terms(model, starts))
    has_unnamed_events = warn_of_repeats(config, sample)
    rounding_steps = [rounding_step(values) for values in sample.reference]
    can_collapse = warn_of_rounding(config, rounding_steps, model)
    axes = make_axes(config, sample)
    scales = [axis.scale for axis in axes]
    variables = _variables(config, model, sample)
    sample.coordinates.clear()
    sample.variables.clear()
    index = build_index(
        axes,
        sample.entries,
        sample.group_starts,
        n_c,
        most_rows=sample.most_rows,
        threads=threads,
        consume=True,
    )
    warn_of_piles(index, n_c)

    in_tree_order = _reordering(sample, index.entries, threads)
    variables = [v._replace(levels=in_tree_order([v.levels])[0]) for v in variables]
    events = _events(model, sample, index.entries, in_tree_order, folder)
    statuses = sample.statuses
    group_names = sample.group_names
    most_rows = sample.most_rows
    del sample, in_tree_order
    if events.weights.size:
        warn_of_dominant_weights(events.weights, n_c)

    fits: list[GroupFit | None] = []
    if not model.is_fixed:
        n_coords = len(config.neighbours.coordinates)
        # A user's function need not be safe to call from two threads.
        threads = 1 if model.has_user_function else threads
        fits = fit_groups(
            model, events, index.group_starts, group_names, variables, n_coords, threads, recorded
        )
        if not can_collapse:
            judge_parameters(model, fits, group_names)
    return FittedSample(
        config=config,
        model=model,
        statuses=statuses,
        index=index,
        events=events,
        most_rows=most_rows,
        templates=templates,
        smoothed=smoothed,
        scales=scales,
        group_names=group_names,
        variables=variables,
        fits=fits,
        rounding_steps=rounding_steps,
        has_unnamed_events=has_unnamed_events,
        is_spoilt=has_gaps or can_collapse,
    )


def _variables(config: Config, model: Model, sample: Sample) -> list[Variable]:
    """Return the coordinates, and then whatever else the shapes vary with."""
    count = FIXED_LEVELS if model.is_fixed else LEVELS
    pairs = zip(config.neighbours.coordinates, sample.coordinates, strict=True)
    variables = [make_variable(c.column, values, c.period, count) for c, values in pairs]
    for name, values in sample.variables.items():
        if name not in [variable.name for variable in variables]:
            variables.append(make_variable(name, values, None, count))
    for name, values in sample.columns.items():
        # Signal and background can differ in such a column, as in a resolution, so their
        # fractions vary with it too.
        if varies(values):
            column = make_variable(model.columns[name].label, values, None, count)
            if not any(
                column.name == v.name or np.array_equal(column.levels, v.levels) for v in variables
            ):
                variables.append(column)
    return variables


def _reordering(sample: Sample, entries: Integers, threads: int) -> Callable[..., Records]:
    """Return a function that puts some of the sample's arrays in tree order, as the rows of one."""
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
    """Return the events in tree order, with room for their terms, cells and smooth parameters."""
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
