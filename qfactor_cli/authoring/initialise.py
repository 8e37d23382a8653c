"""What must hold before a starter config is written: a free place, and data that suit it."""

from pathlib import Path

from qfactor_cli.config import syntax
from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.locations import FORMAT_OF_SUFFIX
from qfactor_cli.output.overwriting import check_writable
from qfactor_cli.prepare.coordinates import make_axes
from qfactor_cli.prepare.sample import read_sample


def check_target(path: str, dataset: Dataset, *, force: bool) -> None:
    """A config is there to be edited, so an earlier one is replaced only by force."""
    inputs = [source.location for source in dataset.all_sources]
    check_writable("--output", [path], protected=inputs, is_ours=lambda _: False, force=force)
    if Path(path).suffix.lower() in FORMAT_OF_SUFFIX:
        raise InputError(f"--output: '{path}' is to hold the config, not data. End it in .yaml.")


def try_on_data(text: str, dataset: Dataset) -> None:
    """Refuse or warn of now what a run of this config would."""
    config = load_config(syntax.parse(text, "the new config"))
    make_axes(config, read_sample(config, dataset))
