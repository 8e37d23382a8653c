"""The compiled engine, and the choice between it and the one that uses iminuit."""

import numpy as np

from qfactor_cli.arrays import Floats, Integers
from qfactor_cli.compiled.jit import inlined, kernel
from qfactor_cli.compiled.scratch import by_reference, small_vector
from qfactor_cli.compiled.vectors import aligned_zeros, padded
from qfactor_cli.local_fit.binning import make_histogram, max_bins
from qfactor_cli.local_fit.bootstrap import make_resample
from qfactor_cli.local_fit.floating import VARIES, Shapes, make_cache, make_shapes
from qfactor_cli.local_fit.likelihood import make_points
from qfactor_cli.local_fit.neighbourhood import Workspace, fit_event
from qfactor_cli.local_fit.results import STATUS, Status
from qfactor_cli.local_fit.same_event import make_repeats
from qfactor_cli.local_fit.sweights import factorise_overlaps
from qfactor_cli.local_fit.task import Engine, Extras, Task
from qfactor_cli.model.model import Model


class FastEngine:
    """The compiled `Engine`. It holds scratch arrays, so each thread needs one."""

    def __init__(self, task: Task) -> None:
        model, grid, integrals, events, n_c, options = task
        medians = np.median(events.values[:, :: 1 + events.cells.size // 1000], axis=1)
        typical = {name: (value, value) for name, value in zip(model.varying, medians, strict=True)}
        self._shapes = shapes = make_shapes(model, grid, typical) if model.parameters else None
        n_terms, n_free = model.n_terms, model.n_terms + len(model.parameters)
        size = padded(n_c + (not options.include_self))
        points = make_points(n_terms, n_free, size)
        points.weights[:n_c] = points.variances[:n_c] = 1.0

        reference = aligned_zeros(len(model.ranges), 0 if shapes is None else size)
        reference[:] = grid.nodes[:, :1]
        is_per_event = shapes is not None and shapes.factors[:, VARIES].any()
        n_varying = len(model.varying) if is_per_event else 0
        at_events = make_cache(shapes, reference, points.terms, np.zeros((n_varying, size)), 0)
        at_events.values[:] = events.values[:n_varying, :1]
        if shapes is None and model.varying:
            # Each fit mixes the classes, for its χ² alone. That needs only the sum in each cell.
            integrals = integrals.reshape(*integrals.shape[:2], -1, grid.n_cells).sum(axis=2)
        node_terms = aligned_zeros(n_terms, integrals.shape[2])
        means = np.zeros((n_varying, 1))
        at_nodes = make_cache(shapes, grid.nodes, node_terms, means, grid.n_cells)
        at_nodes.fixed_parts[:] = integrals[0]
        stops = [terms.stop for terms in model.term_slices.values()]
        self._work = Workspace(
            events=events,
            options=options,
            weighted=bool(events.weights.size or events.event_ids.size),
            n_signal=model.n_signal,
            centre=0 if options.include_self else n_c,
            has_s_weights=model.is_fixed,
            components=np.array([0, *stops] if options.per_component else [0]),
            integrals=integrals,
            mean_integrals=integrals.sum(axis=0) / max(integrals.any(axis=(1, 2)).sum(), 1),
            overlaps=np.zeros((n_terms * (shapes is None), n_terms)),
            varying_pieces=np.flatnonzero(np.ptp(integrals, axis=0).any(axis=1)),
            class_sizes=np.zeros(len(integrals)),
            points=points,
            at_events=at_events,
            bins=make_points(n_terms, n_free, max_bins(n_c, grid.n_cells)),
            at_nodes=at_nodes,
            histogram=make_histogram(n_c, grid.n_cells),
            repeats=make_repeats(n_c if events.event_ids.size else 0, size),
            resample=None if shapes is None else make_resample(shapes, at_events, points),
            nominal_weights=np.zeros(size),
            stream_ids=events.ids_or_entries,
            streams=np.zeros(size, dtype=np.uint64),
        )

    def __call__(self, first: int, neighbours: Integers, rows: Floats, extras: Extras) -> None:
        if self._shapes is None:
            fit_fixed_shapes(self._work, first, neighbours, rows, extras)
        else:
            fit_floating_shapes(self._shapes, self._work, first, neighbours, rows, extras)


@inlined
def _fit_block(
    shapes: Shapes | None, work: Workspace, first: int, near: Integers, rows: Floats, extras: Extras
) -> None:
    """Fit each event from position `first` on to its neighbours `near`, and mark the failures."""
    for i in range(rows.shape[0]):
        if not fit_event(shapes, work, first + i, near[i], rows[i], extras, i):
            for column in range(rows.shape[1]):
                rows[i, column] = 0.0
            for j in range(extras.influences.shape[1]):
                extras.influences[i, j] = 0.0
            rows[i, STATUS] = Status.FAILED.value


@kernel
def fit_fixed_shapes(
    work: Workspace, first: int, near: Integers, rows: Floats, extras: Extras
) -> None:
    """Fit consecutive events with fixed shapes, without compiling the solver for floating ones."""
    # W is found here and not by NumPy, whose last bits differ between the nodes of a farm.
    no_yields = small_vector()
    no_yields[:] = 0.0
    factorise_overlaps(work.mean_integrals, no_yields, work.at_nodes.scratch, work.overlaps)
    _fit_block(None, by_reference(work), first, near, rows, extras)


@kernel
def fit_floating_shapes(
    shapes: Shapes, work: Workspace, first: int, near: Integers, rows: Floats, extras: Extras
) -> None:
    _fit_block(by_reference(shapes), by_reference(work), first, near, rows, extras)


def runs_compiled(name: str, model: Model) -> bool:
    """Tell whether the fits use the compiled engine, which cannot vary a Python shape."""
    return name == "fast" and model.is_compiled


def make_engine(name: str, task: Task) -> Engine:
    if runs_compiled(name, task.model):
        return FastEngine(task)
    from qfactor_cli.local_fit.minuit import MinuitEngine

    return MinuitEngine(task)
