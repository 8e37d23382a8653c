"""Where a plot, page or histogram may go."""

import os
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from qfactor_cli.config.components import Python, Template
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError
from qfactor_cli.files import can_write_in, nearest_folder
from qfactor_cli.io.dataset import Dataset, file_identity
from qfactor_cli.io.formats import PROVENANCE_KEY
from qfactor_cli.io.locations import expand, is_url, split_tree
from qfactor_cli.model.user_function import split_function
from qfactor_cli.output.stored import read_record
from qfactor_cli.output.targets import output_paths

MARK = "qfactor, for Q-factor event weights"
"""In the metadata of each plot and page, so that the next one may replace it."""
HISTOGRAM_PROGRAM = "qfactor hist"

_METADATA_BYTES = 4096
_MATPLOTLIB_PDF = b"%PDF-1.4\n%\xac\xdc \xab\xba"


def files_in_use(config: Config, dataset: Dataset) -> list[str]:
    """What a run of this config reads or writes."""
    files = [source.location for source in dataset.sources]
    if config.output.file is not None:
        files += output_paths(config.output.file, dataset)
    for _, _, shape in config.shapes():
        if isinstance(shape, Template):
            files += [split_tree(location)[0] for location in expand(shape.files)]
        elif isinstance(shape, Python):
            files.append(split_function(shape.function)[0])
    return files


def check_destination(
    option: str, path: str, suffixes: Collection[str], protected: Iterable[str], *, force: bool
) -> None:
    """Call it before the work, so that a slip costs nothing."""
    target = Path(os.path.realpath(path))
    if file_identity(str(target)) in map(file_identity, protected):
        raise InputError(
            f"{option}: '{path}' is the config, an input or the run's output, which are never "
            "overwritten. Choose another name."
        )
    if is_url(path) or Path(path).suffix.lower() not in suffixes:
        raise InputError(
            f"{option}: '{path}' must be a local file ending in {', '.join(suffixes)}."
        )
    try:
        is_writable = can_write_in(nearest_folder(target))
        if not is_writable or (target.exists() and not target.is_file()):
            raise InputError(
                f"{option}: '{path}' is not a file that you may write. Choose another."
            )
        if target.exists() and not force and not _is_ours(target):
            raise InputError(
                f"{option}: '{path}' exists, and qfactor did not write it or it has been added "
                "to. Choose another name, or pass --force to replace it."
            )
    except OSError as error:
        raise InputError(f"{option}: cannot use '{path}': {error.strerror}.") from None


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(_METADATA_BYTES)
        # A PDF has its metadata last, and a paper may carry that of the figures it includes.
        if start.startswith(_MATPLOTLIB_PDF):
            return MARK.encode() in start + file.read()
    if start.startswith(b"root"):
        import uproot

        with suppress(InputError):
            if record := read_record(str(path), HISTOGRAM_PROGRAM):
                with path.open("rb") as file, uproot.open(file) as directory:
                    return set(directory.keys(cycle=False)) == {PROVENANCE_KEY, record.get("name")}
        return False
    return not start.startswith(b"%PDF") and MARK.encode() in start
