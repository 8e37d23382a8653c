"""The compiled engine, and the choice between it and the one that uses iminuit."""

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import inlined, kernel
from qfactor_cli.compiled.references import by_reference
from qfactor_cli.compiled.vectors import aligned_zeros, padded
from qfactor_cli.local_fit.binning import make_histogram, room_for_bins
from qfactor_cli.local_fit.bootstrap import make_drawn
from qfactor_cli.local_fit.floating import VARIES, Shapes, make_shapes, make_stage
from qfactor_cli.local_fit.likelihood import make_points
from qfactor_cli.local_fit.neighbourhood import Workspace, fit_event
from qfactor_cli.local_fit.results import STATUS, Status
from qfactor_cli.local_fit.same_event import make_rows
from qfactor_cli.local_fit.task import Engine, Events, Extras, Options, Task
from qfactor_cli.model.model import Model


class FastEngine:
    """The `Engine` that runs compiled. It holds its scratch: use one for each thread."""

    def __init__(self, task: Task) -> None:
        model, grid, integrals, self._events, n_c, self._options = task
        medians = np.median(self._events.values[:, :: 1 + self._events.cells.size // 1000], axis=1)
        typical = {name: (value, value) for name, value in zip(model.varying, medians, strict=True)}
        self._shapes = shapes = make_shapes(model, grid, typical) if model.parameters else None
        n_terms, n_free = model.n_terms, model.n_terms + len(model.parameters)
        size = padded(n_c + (not self._options.include_self))
        points = make_points(n_terms, n_free, size)
        points.weights[:n_c] = points.variances[:n_c] = 1.0

        reference = aligned_zeros(len(model.ranges), 0 if shapes is None else size)
        reference[:] = grid.nodes[:, :1]
        own_values = (
            0 if shapes is None or not shapes.factors[:, VARIES].any() else len(model.varying)
        )
        at_events = make_stage(shapes, reference, points.terms, np.zeros((own_values, size)), 0)
        at_events.values[:] = self._events.values[:own_values, :1]
        node_terms = aligned_zeros(n_terms, grid.weights.size)
        at_nodes = make_stage(
            shapes, grid.nodes, node_terms, np.zeros((own_values, 1)), grid.n_cells
        )
        at_nodes.fixed_parts[:] = integrals[0]
        stops = [terms.stop for terms in model.term_slices.values()]
        self._work = Workspace(
            n_signal=model.n_signal,
            own=0 if self._options.include_self else n_c,
            has_s_weights=model.is_fixed,
            components=np.array([0, *stops] if self._options.per_component else [0]),
            integrals=integrals,
            class_sizes=np.zeros(len(integrals)),
            points=points,
            at_events=at_events,
            bins=make_points(n_terms, n_free, room_for_bins(n_c, grid.n_cells)),
            at_nodes=at_nodes,
            histogram=make_histogram(n_c, grid.n_cells),
            rows=make_rows(n_c if self._events.event_ids.size else 0, size),
            drawn=None if shapes is None else make_drawn(shapes, at_events, points),
            nominal_weights=np.zeros(size),
            streams=np.zeros(size, dtype=np.uint64),
        )

    def __call__(self, first: int, neighbours: Integers, rows: Floats, extras: Extras) -> None:
        task = (self._events, self._options, self._work, first, neighbours, rows, extras)
        if self._shapes is None:
            _fit_fixed(*task)
        else:
            _fit_floating(self._shapes, *task)


@inlined
def _fit_block(
    shapes: Shapes | None,
    events: Events,
    options: Options,
    work: Workspace,
    first: int,
    neighbours: Integers,
    rows: Floats,
    extras: Extras,
) -> None:
    for i in range(rows.shape[0]):
        if not fit_event(
            shapes, events, options, work, first + i, neighbours[i], rows[i], extras, i
        ):
            for column in range(rows.shape[1]):
                rows[i, column] = 0.0
            for j in range(extras.influences.shape[1]):
                extras.influences[i, j] = 0.0
            rows[i, STATUS] = Status.FAILED.value


# Two kernels, so that fixed shapes never wait for the floating solver to compile.
@kernel
def _fit_fixed(
    events: Events,
    options: Options,
    work: Workspace,
    first: int,
    neighbours: Integers,
    rows: Floats,
    extras: Extras,
) -> None:
    events_, work_ = by_reference(events), by_reference(work)
    _fit_block(None, events_, options, work_, first, neighbours, rows, extras)


@kernel
def _fit_floating(
    shapes: Shapes,
    events: Events,
    options: Options,
    work: Workspace,
    first: int,
    neighbours: Integers,
    rows: Floats,
    extras: Extras,
) -> None:
    shapes_, events_, work_ = by_reference(shapes), by_reference(events), by_reference(work)
    _fit_block(shapes_, events_, options, work_, first, neighbours, rows, extras)


def runs_compiled(name: str, model: Model) -> bool:
    """Whatever engine is named, only iminuit can vary the parameters of a Python function."""
    return name == "fast" and model.is_compiled


def make_engine(name: str, task: Task) -> Engine:
    if runs_compiled(name, task.model):
        return FastEngine(task)
    from qfactor_cli.local_fit.minuit import MinuitEngine

    return MinuitEngine(task)
