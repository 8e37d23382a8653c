"""Compiling the fits on a second core, while the first compiles the preparation and the search."""

import numpy as np

from qfactor_cli.compiled.jit import compile_elsewhere
from qfactor_cli.config.load import load_config
from qfactor_cli.local_fit.engines import FastEngine, fit_fixed_shapes, fit_floating_shapes
from qfactor_cli.local_fit.task import Events, Extras, Options, Task
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model


def compile_fits_elsewhere(model: Model) -> None:
    """Start to compile the kernel that fits this model's neighbourhoods, unless it is cached."""
    is_local = bool(model.parameters)
    kernel = fit_floating_shapes if is_local else fit_fixed_shapes
    compile_elsewhere(kernel, lambda: _fit_no_events(is_local))


def _fit_no_events(is_local: bool) -> None:
    """Call the kernel with arguments of the types that every run has."""
    slope = {"start": 1, "min": 0, "max": 2, "fit": "local"} if is_local else 1
    config = {
        "reference": {"column": "m", "range": [0, 1]},
        "neighbours": {"n_c": 8, "coordinates": ["x"]},
        "signal": {"shape": "exponential", "slope": slope},
        "background": {"shape": "polynomial", "degree": 0},
    }
    edges, numbers = np.linspace(0, 1, 9), np.arange(8)
    reference, nothing = edges[None, 1:], np.empty(0)
    grid = Grid(edges, nothing, numbers, reference, np.diff(edges))
    events = Events(
        reference=reference,
        fixed_parts=np.ones((8, 2)),
        weights=nothing,
        cells=numbers.astype(np.int32),
        entries=numbers,
        values=np.empty((0, 8)),
        classes=np.empty(0, np.uint8),
        event_ids=numbers[:0],
    )
    task = Task(Model(load_config(config)), grid, np.ones((1, 2, 8)), events, 8, Options())
    extras = Extras(np.empty((0, 2, 0)), np.empty((0, 0)), 0, 0)
    FastEngine(task)(0, np.empty((0, 8), np.int64), np.empty((0, 0)), extras)
