"""What must hold before a starter config is written: a free place, and data that suit it."""

import os
from pathlib import Path

from qfactor_cli.config import syntax
from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset, file_identity
from qfactor_cli.io.locations import FORMAT_OF_SUFFIX
from qfactor_cli.prepare.coordinates import make_axes
from qfactor_cli.prepare.sample import read_sample


def check_target(path: str, dataset: Dataset, *, force: bool) -> None:
    if any(file_identity(path) == file_identity(source.location) for source in dataset.sources):
        raise InputError(f"--output: '{path}' is an input, which is never overwritten.")
    if Path(path).suffix.lower() in FORMAT_OF_SUFFIX:
        raise InputError(f"--output: '{path}' is to hold the config, not data. End it in .yaml.")
    if Path(path).exists() and not Path(path).is_file():
        raise InputError(f"--output: '{path}' is a folder, pipe or device. Name a file, or '-'.")
    if os.path.lexists(path) and not force:
        raise InputError(
            f"'{path}' exists. Pass --force to replace it, or choose another name with --output."
        )


def try_on_data(text: str, dataset: Dataset) -> None:
    """Refuse or warn of now what a run of this config would."""
    config = load_config(syntax.parse(text, "the new config"))
    make_axes(config, read_sample(config, dataset))
