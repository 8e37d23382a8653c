"""The dataset that a config names."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from qfactor_cli.config.schema import Config
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.readers.memory import MemorySource


def open_input(
    config: Config, data: Mapping[str, ArrayLike] | None = None, *, threads: int = 1
) -> Dataset:
    """The config's files, or the arrays in `data` in their place, with friends and definitions."""
    with Dataset(
        config.input.required_files() if data is None else MemorySource(data),
        config.input.tree,
        friends=config.input.friends,
        define=config.define,
        ranges={reference.column: reference.range for reference in config.reference},
        threads=threads,
    ) as dataset:
        dataset.check_definitions()
        return dataset
