"""Choosing the engine."""

from qfactor_cli.local_fit.fast import FastEngine
from qfactor_cli.local_fit.task import Engine, Task
from qfactor_cli.model.model import Model


def runs_compiled(name: str, model: Model) -> bool:
    """Whatever engine is named, only iminuit can vary the parameters of a Python function."""
    return name == "fast" and model.is_compiled


def make_engine(name: str, task: Task) -> Engine:
    if runs_compiled(name, task.model):
        return FastEngine(task)
    from qfactor_cli.local_fit.minuit import MinuitEngine

    return MinuitEngine(task)
