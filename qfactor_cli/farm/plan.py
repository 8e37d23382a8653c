"""One submission, pinned: its jobs read this file and never the user's config."""

import json
import re
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from qfactor_cli.config.schema import Config
from qfactor_cli.errors import QFactorError
from qfactor_cli.files import atomic
from qfactor_cli.run.work import WorkFolder

FILE, LOGS, DRY_RUN = "plan.json", "logs", "dry-run"
PREPARE, CHUNK, MERGE = "prepare", "chunk", "merge"


def chunk_task(number: int) -> str:
    return f"{CHUNK}-{number}"


@dataclass(frozen=True)
class Plan:
    """One submission: its tasks, with the config and the identity that they are pinned to."""

    folder: Path
    """Holds this plan, its job files and their logs."""
    name: str
    """Begins the name of each job. Jobs are found by it, since a scheduler reuses its numbers and
    a killed `submit` could not have noted them."""
    scheduler: str
    user: int
    cwd: str
    chunks: int
    tasks: list[str]
    """What was left to do: `prepare`, `chunk-I` and `merge`."""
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
    def numbers(self) -> list[int]:
        """Those of the chunks among the tasks."""
        return [int(task.partition("-")[2]) for task in self.tasks if task.startswith(CHUNK)]

    @property
    def transfers(self) -> bool:
        return self.scheduler == "htcondor" and self.config.farm.htcondor.transfer

    def write(self, name: str, text: str, *, executable: bool = False) -> Path:
        with atomic(self.folder / name, durable=False) as temporary:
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
    """Oldest first."""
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
