"""The compiled engine."""

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import inlined, kernel
from qfactor_cli.compiled.references import by_reference
from qfactor_cli.compiled.vectors import aligned_zeros, padded
from qfactor_cli.fit.binning import make_histogram, room_for_bins
from qfactor_cli.fit.floating import Shapes, make_shapes, make_stage
from qfactor_cli.fit.likelihood import make_points
from qfactor_cli.fit.neighbourhood import Workspace, fit_event
from qfactor_cli.fit.results import STATUS, Status
from qfactor_cli.fit.task import Events, Options
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model


class FastEngine:
    """An `Engine`. It holds its scratch arrays, so use one for each thread."""

    def __init__(self, model: Model, grid: Grid, events: Events, n_c: int, options: Options):
        self._events, self._options = events, options
        self._shapes = shapes = make_shapes(model) if model.parameters else None
        n_terms, n_free = model.n_terms, model.n_terms + len(model.parameters)
        size = padded(n_c + (not options.include_self))
        points = make_points(n_terms, n_free, size)
        points.weights[:n_c] = points.variances[:n_c] = 1.0

        reference = aligned_zeros(len(model.ranges), 0 if shapes is None else size)
        reference[:] = grid.nodes[:, :1]
        fixed_parts = points.terms if shapes is None else aligned_zeros(n_terms, size)
        masses = aligned_zeros(*grid.masses.shape)
        masses[:] = grid.masses
        self._work = Workspace(
            n_signal=model.n_signal,
            own=0 if options.include_self else n_c,
            points=points,
            at_events=make_stage(shapes, reference, fixed_parts, points.terms, 0),
            bins=make_points(n_terms, n_free, room_for_bins(n_c, grid.n_cells)),
            at_nodes=make_stage(shapes, grid.nodes, grid.masses, masses, grid.n_cells),
            histogram=make_histogram(n_c, grid.n_cells),
            nominal_weights=np.zeros(size),
            streams=np.zeros(size, dtype=np.uint64),
        )

    def __call__(
        self, first: int, neighbours: Integers, rows: Floats, details: Floats | None = None
    ) -> None:
        if details is None:
            details = np.empty((len(rows), 2, 0))
        task = (self._events, self._options, self._work, first, neighbours, rows, details)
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
    details: Floats,
) -> None:
    for i in range(rows.shape[0]):
        if not fit_event(
            shapes, events, options, work, first + i, neighbours[i], rows[i], details[i]
        ):
            for column in range(rows.shape[1]):
                rows[i, column] = 0.0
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
    details: Floats,
) -> None:
    events_, work_ = by_reference(events), by_reference(work)
    _fit_block(None, events_, options, work_, first, neighbours, rows, details)


@kernel
def _fit_floating(
    shapes: Shapes,
    events: Events,
    options: Options,
    work: Workspace,
    first: int,
    neighbours: Integers,
    rows: Floats,
    details: Floats,
) -> None:
    shapes_, events_, work_ = by_reference(shapes), by_reference(events), by_reference(work)
    _fit_block(shapes_, events_, options, work_, first, neighbours, rows, details)
