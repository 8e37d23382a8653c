"""Choosing the engine."""

from qfactor_cli.fit.fast import FastEngine
from qfactor_cli.fit.task import Engine, Events, Options
from qfactor_cli.model.grid import Grid
from qfactor_cli.model.model import Model


def runs_compiled(name: str, model: Model) -> bool:
    """Whatever engine is named, only iminuit can vary the parameters of a Python function."""
    return name == "fast" and model.is_compiled


def make_engine(
    name: str, model: Model, grid: Grid, events: Events, n_c: int, options: Options
) -> Engine:
    if runs_compiled(name, model):
        return FastEngine(model, grid, events, n_c, options)
    from qfactor_cli.fit.minuit import MinuitEngine

    return MinuitEngine(model, grid, events, n_c, options)
