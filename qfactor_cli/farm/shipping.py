"""Sending the user's Python shapes to nodes that share no file system.

Templates need no sending: they are among the prepared events.
"""

import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from qfactor_cli.config.components import Python
from qfactor_cli.config.load import change_paths
from qfactor_cli.config.schema import Config
from qfactor_cli.farm.plan import Plan

FUNCTIONS, RESULT = "functions", "chunk.qf"


def _copies(plan: Plan) -> dict[str, Path]:
    """Where the file of each `file.py:name` goes. Each has a folder, as names may repeat."""
    functions = [
        shape.function for _, _, shape in plan.config.shapes() if isinstance(shape, Python)
    ]
    return {
        function: plan.folder / FUNCTIONS / str(position) / Path(function.rpartition(":")[0]).name
        for position, function in enumerate(functions)
    }


def _imported_from(folder: Path) -> Iterator[Path]:
    """The modules that were found in this folder. The shapes have been called, so all are in."""
    for name, module in list(sys.modules.items()):
        file, package = (
            Path(vars(module).get("__file__") or "") if module else Path(),
            name.partition(".")[0],
        )
        is_there = file == folder / f"{package}.py" or file.is_relative_to(folder / package)
        if is_there and package != __name__.partition(".")[0]:
            yield file.relative_to(folder)


def ship_functions(plan: Plan) -> bool:
    """Copy them into the plan's folder, with what they import from beside them. Are there any?"""
    copies = _copies(plan)
    for function, copy in copies.items():
        folder = Path(function.rpartition(":")[0]).parent
        for name in (Path(copy.name), *_imported_from(folder)):
            (copy.parent / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(folder / name, copy.parent / name)
    return bool(copies)


def config_on_node(plan: Plan) -> Config:
    moved = {old: f"{copy}:{old.rpartition(':')[2]}" for old, copy in _copies(plan).items()}
    settings = plan.config.resolved()
    change_paths(settings, lambda path: moved.get(path, path))
    return Config.model_validate(settings)
