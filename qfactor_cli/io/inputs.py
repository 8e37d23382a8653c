"""The dataset that a config names."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from qfactor_cli.config.schema import Config
from qfactor_cli.io.dataset import Dataset, from_arrays


def open_input(
    config: Config, data: Mapping[str, ArrayLike] | None = None, *, threads: int = 1
) -> Dataset:
    """The config's files, or the arrays in `data` in their place."""
    if data is not None:
        return from_arrays(data)
    with Dataset(config.input.required_files(), config.input.tree, threads=threads) as dataset:
        return dataset
