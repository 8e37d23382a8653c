"""What must hold before a starter config is written: a free place for it."""

from pathlib import Path

from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.locations import FORMAT_OF_SUFFIX
from qfactor_cli.output.overwriting import check_writable


def check_target(path: str, dataset: Dataset, *, force: bool) -> None:
    """A config is there to be edited, so an earlier one is replaced only by force."""
    inputs = [source.location for source in dataset.all_sources]
    check_writable("--output", [path], protected=inputs, is_ours=lambda _: False, force=force)
    if Path(path).suffix.lower() in FORMAT_OF_SUFFIX:
        raise InputError(f"--output: '{path}' is to hold the config, not data. End it in .yaml.")
