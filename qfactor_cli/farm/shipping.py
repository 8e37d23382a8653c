"""Sending the user's Python shapes to nodes that share no file system.

Templates need no sending: they are among the prepared events.
"""

import shutil
from pathlib import Path

from qfactor_cli.config.components import Python
from qfactor_cli.config.load import change_paths
from qfactor_cli.config.schema import Config
from qfactor_cli.farm.plan import Plan
from qfactor_cli.model.model import Model
from qfactor_cli.model.user_function import UserFunction, split_function

FUNCTIONS, RESULT = "functions", "chunk.qf"


def _copies(plan: Plan) -> dict[str, Path]:
    """Where the file of each `file.py:name` goes. Each has a folder, as names may repeat."""
    functions = [
        shape.function for _, _, shape in plan.config.shapes() if isinstance(shape, Python)
    ]
    return {
        function: plan.folder / FUNCTIONS / str(position) / Path(split_function(function)[0]).name
        for position, function in enumerate(functions)
    }


def ship_functions(plan: Plan) -> bool:
    """Copy them into the plan's folder, with what they import from beside them. Are there any?"""
    copies = _copies(plan)
    for factor in Model(plan.config).factors:
        if not isinstance(factor, UserFunction):
            continue
        folder, copy = Path(split_function(factor.function)[0]).parent, copies[factor.function]
        # Calling it brings in all that it imports.
        factor.sampled()
        imported = (file.relative_to(folder) for file in factor.imports.files())
        for name in (Path(copy.name), *imported):
            (copy.parent / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(folder / name, copy.parent / name)
    return bool(copies)


def config_on_node(plan: Plan) -> Config:
    moved = {old: f"{copy}:{split_function(old)[1]}" for old, copy in _copies(plan).items()}
    settings = plan.config.resolved()
    change_paths(settings, lambda path: moved.get(path, path))
    return Config.model_validate(settings)
