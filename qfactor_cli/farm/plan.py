"""One submission and the files saved with it. Its jobs read these, and never the user's config."""

import json
import re
import shutil
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from qfactor_cli.config.components import Python
from qfactor_cli.config.load import change_paths
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import QFactorError
from qfactor_cli.files import atomic
from qfactor_cli.model.model import Model
from qfactor_cli.model.user_function import UserFunction, split_function
from qfactor_cli.run.work import WorkFolder

FILE, LOGS, DRY_RUN = "plan.json", "logs", "dry-run"
PREPARE, CHUNK, MERGE = "prepare", "chunk", "merge"
# For nodes that share no file system: the folder of Python shapes that is sent, and the file that
# comes back. Templates need no sending, since they are among the prepared events.
FUNCTIONS, RESULT = "functions", "chunk.qf"


def chunk_task(number: int) -> str:
    return f"{CHUNK}-{number}"


@dataclass(frozen=True)
class Plan:
    """One submission: its tasks, with the config and the identity that they are pinned to."""

    folder: Path
    """The folder that holds this plan, its job files and their logs."""
    name: str
    """The start of each job's name. Jobs are found by name, since a scheduler reuses its numbers
    and a killed `submit` could not have noted them."""
    scheduler: str
    user: int
    cwd: str
    chunks: int
    tasks: list[str]
    """The tasks that were left to do: `prepare`, `chunk-I` and `merge`."""
    settings: dict[str, Any]
    identity: dict[str, Any]
    force: bool
    protected: list[str]

    @cached_property
    def config(self) -> Config:
        return Config.model_validate(self.settings)

    @property
    def work(self) -> WorkFolder:
        return WorkFolder(self.folder.parents[2], self.folder.parents[1].name)

    @property
    def chunk_numbers(self) -> list[int]:
        return [int(task.partition("-")[2]) for task in self.tasks if task.startswith(CHUNK)]

    @property
    def transfers(self) -> bool:
        """Whether HTCondor sends files to the nodes, since they share no file system."""
        return self.scheduler == "htcondor" and self.config.farm.htcondor.transfer

    def write(self, name: str, text: str, *, executable: bool = False) -> Path:
        """Write a file into the plan's folder, and return its path."""
        with atomic(self.folder / name) as temporary:
            temporary.write_text(text, encoding="utf-8", errors="surrogateescape")
            if executable:
                temporary.chmod(temporary.stat().st_mode | 0o111)
        return self.folder / name

    def save(self) -> Path:
        (self.folder / LOGS).mkdir(parents=True)
        fields = {name: value for name, value in asdict(self).items() if name != "folder"}
        return self.write(FILE, json.dumps(fields, indent=1) + "\n")

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            return cls(path.absolute().parent, **json.loads(path.read_text()))
        except (OSError, ValueError, TypeError):
            raise QFactorError(
                f"{path} is damaged or gone. Cancel its jobs, delete its folder and submit again."
            ) from None


def submitted_plans(work: WorkFolder) -> list[Plan]:
    """Return the plans that were submitted from this work folder, oldest first."""
    plans = []
    for folder in sorted(work.farm.glob("*")):
        try:
            if re.fullmatch(r"\d+-[0-9a-f]+", folder.name):
                plans.append(Plan.load(folder / FILE))
        except QFactorError:
            # Without the file nothing was submitted, or a merge is just now clearing up.
            if (folder / FILE).exists():
                raise
    return plans


def _copies(plan: Plan) -> dict[str, Path]:
    """Return where the file of each `file.py:name` is copied to, each in a separate folder."""
    functions = [
        shape.function for _, _, shape in plan.config.shapes() if isinstance(shape, Python)
    ]
    return {
        function: plan.folder / FUNCTIONS / str(position) / Path(split_function(function)[0]).name
        for position, function in enumerate(functions)
    }


def ship_functions(plan: Plan) -> bool:
    """Copy the user's Python shapes and their imports to the plan's folder. Tell if any exist."""
    copies = _copies(plan)
    for factor in Model(plan.config).factors:
        if not isinstance(factor, UserFunction):
            continue
        folder = Path(split_function(factor.function)[0]).parent
        copy = copies[factor.function]
        # Calling it brings in all that it imports.
        factor.sampled()
        factor.probed()
        imported = (file.relative_to(folder) for file in factor.imports.files())
        for name in (Path(copy.name), *imported):
            (copy.parent / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(folder / name, copy.parent / name)
    return bool(copies)


def config_on_node(plan: Plan) -> Config:
    """Return the plan's config, with its Python shapes pointing to the copies sent to the node."""
    moved = {old: f"{copy}:{split_function(old)[1]}" for old, copy in _copies(plan).items()}
    settings = plan.config.resolved()
    change_paths(settings, lambda path: moved.get(path, path))
    return Config.model_validate(settings)
