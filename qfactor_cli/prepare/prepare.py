"""Work out all that is the same in every local fit, and test the model."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from qfactor_cli import spill
from qfactor_cli.arrays import Floats
from qfactor_cli.config.schema import Config
from qfactor_cli.global_fit.group import GroupFit
from qfactor_cli.global_fit.propagation import parameter_errors
from qfactor_cli.global_fit.recording import describe_fit
from qfactor_cli.global_fit.rows import GroupEvents
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.threads import in_order
from qfactor_cli.messages import collecting, warn
from qfactor_cli.model.checks import endpoint_warnings, find_strays, stray_warnings
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model
from qfactor_cli.prepare.fitted_sample import BLOCK, FittedSample, fit_sample, one_blas_thread
from qfactor_cli.prepare.prepared import Facts, GroupParameters, Prepared
from qfactor_cli.prepare.replicas import find_replica_shifts
from qfactor_cli.prepare.shapes import ShapeClasses, count_classes, grid_for
from qfactor_cli.prepare.testing import weigh_and_test


def prepare(
    config: Config, dataset: Dataset, *, threads: int = 1, folder: Path | None = None
) -> Prepared:
    """Prepare the local fits. Whatever is wrong with the config or the data is refused here.

    A very large sample keeps its shapes in the `folder`, rather than in memory.
    """
    with collecting() as warnings:
        sample = fit_sample(config, dataset, threads=threads, folder=folder)
        prepared = prepare_local_fits(sample, threads=threads, folder=folder)
    prepared.facts["warnings"] = warnings
    return prepared


@one_blas_thread
def prepare_local_fits(
    sample: FittedSample, *, threads: int = 1, folder: Path | None = None
) -> Prepared:
    """Give every event its shapes and sWeights, and test the model."""
    model = sample.model
    grid = grid_for(model, sample.fits, with_local_limits=True)
    held = [fit.constants if fit else None for fit in sample.fits] or [{}]
    threads = 1 if model.has_user_function else threads
    integrals, has_strays = _evaluate_shapes(sample, grid, held, threads)
    s_weights, yield_error, model_test = weigh_and_test(sample, grid, folder)
    if model_test.verdict["message"] and not (sample.is_spoilt or has_strays):
        warn(model_test.verdict["message"])
    for message in endpoint_warnings(model):
        warn(message)
    if sample.config.fit.engine == "fast" and not model.is_compiled:
        warn(
            "A python shape has local parameters, so the fits use iminuit, which is hundreds of "
            "times slower. With `fit: smooth`, `fit: global` or a built-in shape they would be "
            "compiled."
        )
    facts = Facts(
        scales=sample.scales,
        bandwidths={key: template.bandwidth for key, template in sample.smoothed.items()},
        global_parameters=_global_parameters(sample),
        smooth_parameters=_smooth_parameters(sample),
        goodness_of_fit=model_test.verdict,
        yield_error=yield_error,
        global_fits={
            str(group): record
            for group, fit, _ in sample.fitted_groups()
            if (record := describe_fit(fit, model))
        },
        warnings=[],
    )
    return Prepared(
        config=sample.config,
        statuses=sample.statuses,
        index=sample.index,
        events=sample.events,
        grid=grid,
        integrals=integrals,
        s_weights=s_weights,
        replica_shifts=find_replica_shifts(sample),
        templates=sample.templates,
        held=held,
        most_rows=sample.most_rows,
        facts=facts,
        unsaved=(sample, model_test),
    )


def _evaluate_shapes(
    sample: FittedSample, grid: Grid, held: Sequence[dict[str, float] | None], threads: int
) -> tuple[Floats, bool]:
    """Fill in the events' shapes, cells and classes. Return the shapes' integrals, as [group,
    class, piece, node], and whether any event lies where no shape expects one."""
    model, events = sample.model, sample.events
    starts = sample.index.group_starts if sample.fits else sample.index.group_starts[[0, -1]]
    n_classes = count_classes(model, grid, len(held))
    integrals = np.zeros((len(held), n_classes, len(model.pieces), grid.weights.size))
    strays = [np.empty((len(model.ranges), 0))]
    for group, (start, stop) in enumerate(pairwise(starts.tolist())):
        if (constants := held[group]) is None:
            continue
        shapes = model.holding(constants)
        classes = None
        if model.varying and (fit := sample.fits[group]):
            _fill_smooth_parameters(model, fit, events.values[:, start:stop])
            classes = ShapeClasses(shapes, grid, events.values[:, start:stop], n_classes)
        integrals[group] = (
            classes.integrals if classes else shapes.fixed_parts(grid.nodes) * grid.weights
        )

        def evaluate(
            first: int,
            shapes: Model = shapes,
            classes: ShapeClasses | None = classes,
            stop: int = stop,
        ) -> Floats:
            block = slice(first, min(first + BLOCK, stop))
            points = events.reference[:, block]
            quantities = events.quantities(model, block)
            fixed_parts = shapes.fixed_parts(points, quantities)
            events.fixed_parts[block] = fixed_parts.T
            events.cells[block] = grid.cells_of(points)
            if classes:
                events.classes[block] = classes.of(events.values[:, block])
            return find_strays(shapes, points, fixed_parts, quantities, events.entries.size)

        strays += spill.releasing(
            in_order(evaluate, range(start, stop, BLOCK), threads=threads), 64
        )
    for message in stray_warnings(np.hstack(strays)):
        warn(message)
    return integrals, any(points.size for points in strays)


def _fill_smooth_parameters(model: Model, fit: GroupFit, values: Floats) -> None:
    """Write each event's smooth parameters into `values`, which is [varying quantity, event]."""

    def fill(rows: GroupEvents, span: slice) -> None:
        parameters = fit.values_at(rows)
        for row, name in zip(values, model.varying, strict=True):
            if name in parameters:
                row[span] = parameters[name]

    list(spill.releasing(fit.rows.map(fill), 64))


def _global_parameters(sample: FittedSample) -> list[GroupParameters]:
    """Return the value and the error of each group's global parameters."""
    groups = []
    for group, fit, _ in sample.fitted_groups():
        errors = parameter_errors(fit)
        if parameters := {n: {"value": v, "error": errors[n]} for n, v in fit.constants.items()}:
            groups.append(GroupParameters(group=sample.group_names[group], parameters=parameters))
    return groups


def _smooth_parameters(sample: FittedSample) -> list[GroupParameters]:
    """Return the span of each group's smooth parameters, and what they vary with."""
    groups = []
    for group, fit, span in sample.fitted_groups():
        quantities = sample.events.quantities(sample.model, span)
        parameters = {
            name: {
                "min": float(values.min()),
                "max": float(values.max()),
                "varies_with": fit.varying(name),
            }
            for name, values in spill.releasing(quantities.items())
            if name in sample.model.floating
        }
        if parameters:
            groups.append(GroupParameters(group=sample.group_names[group], parameters=parameters))
    return groups
