"""What every writer is given, and what it offers."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, BinaryIO, Protocol

import numpy as np

from qfactor_cli.expressions.arrays import Array


@dataclass(frozen=True)
class Content:
    types: Mapping[str, np.dtype[Any]]  # of our columns, by stored name
    copy: Any  # in copy mode, the plan that `copying` made for this format
    tree: str | None
    provenance: str
    is_pipe: bool


class Writer(Protocol):
    def prepare(self, ours: Mapping[str, Array], copied: Any) -> Any:
        """Convert one batch. Several threads call this at once."""

    def append(self, prepared: Any) -> None:
        """Store what `prepare` returned. One thread calls this, in the order of the rows."""


def open_writer(format: str, stream: BinaryIO, content: Content) -> AbstractContextManager[Writer]:
    """A writer that finishes its file only if the block succeeds."""
    if format == "root":
        from qfactor_cli.output.writers.root import open_root

        return open_root(stream, content)
    if format == "csv":
        from qfactor_cli.output.writers.csv import open_csv

        return open_csv(stream, content)
    from qfactor_cli.output.writers.arrow import open_arrow

    return open_arrow(stream, content, parquet=format == "parquet")
