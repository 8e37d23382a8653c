"""What every writer is given, and what it offers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from qfactor_cli.expressions.arrays import Array


@dataclass(frozen=True)
class Content:
    """All that a file holds, apart from the rows."""

    types: Mapping[str, np.dtype[Any]]  # of our columns, by stored name
    copy: Any  # in copy mode, the plan that `copying` made for this format
    tree: str | None
    provenance: str
    is_pipe: bool


class Writer(Protocol):
    """An open file that takes rows in batches."""

    def prepare(self, ours: Mapping[str, Array], copied: Any) -> Any:
        """Convert one batch. Several threads call this at once."""

    def append(self, prepared: Any) -> None:
        """Store what `prepare` returned. One thread calls this, in the order of the rows."""
