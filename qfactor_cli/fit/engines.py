"""Choosing the engine."""

from qfactor_cli.fit.fast import FastEngine
from qfactor_cli.fit.task import Engine, Events, Options
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model


def make_engine(
    name: str, model: Model, grid: Grid, events: Events, n_c: int, options: Options
) -> Engine:
    """The engine named, except that only iminuit can vary the parameters of a Python function."""
    if name == "fast" and model.is_compiled:
        return FastEngine(model, grid, events, n_c, options)
    from qfactor_cli.fit.minuit import MinuitEngine

    return MinuitEngine(model, grid, events, n_c, options)
