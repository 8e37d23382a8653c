"""The writer of each format."""

from contextlib import AbstractContextManager
from typing import BinaryIO

from qfactor_cli.output.writers.base import Content, Writer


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
