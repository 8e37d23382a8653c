"""Where a plot, page, histogram or covariance matrix may go."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.config.components import Python, Template
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.formats import PROVENANCE_KEY
from qfactor_cli.io.locations import expand, simulation_files, split_tree
from qfactor_cli.model.user_function import split_function
from qfactor_cli.output.stored import read_record
from qfactor_cli.output.targets import check_writable, output_paths

MARK = "qfactor, for Q-factor event weights"
"""The text in the metadata of each plot and page, by which the next one may replace it."""
HISTOGRAM_PROGRAM = "qfactor hist"
SYSTEMATIC = "_systematic"
"""The ending of the name of the histogram whose errors are the systematic ones."""
SUFFIXES = {
    "plot": (".png", ".pdf", ".svg"),
    "html": (".html", ".htm"),
    "root": (".root",),
    "covariance": (".csv",),
}

_METADATA_BYTES = 4096
_MATPLOTLIB_PDF = b"%PDF-1.4\n%\xac\xdc \xab\xba"


def files_in_use(config: Config, dataset: Dataset) -> list[str]:
    """Return every file that a run of this config reads or writes."""
    files = [source.location for source in dataset.all_sources]
    if config.output.file is not None:
        files += output_paths(config.output.file, dataset)
    files += simulation_files(config)
    for _, _, shape in config.shapes():
        if isinstance(shape, Template):
            files += [split_tree(location)[0] for location in expand(shape.files)]
        elif isinstance(shape, Python):
            files.append(split_function(shape.function)[0])
    return files


def check_destinations(
    paths: Mapping[str, str | None],
    config: Config,
    dataset: Dataset,
    protected: Iterable[str],
    *,
    force: bool,
) -> None:
    """Refuse an option's path if it has a wrong suffix, or would overwrite a file worth keeping."""
    for name, path in paths.items():
        if path is None:
            continue
        if Path(path).suffix.lower() not in SUFFIXES[name]:
            raise InputError(f"--{name}: '{path}' must end in {', '.join(SUFFIXES[name])}.")
        kept = [*protected, *files_in_use(config, dataset)]
        check_writable(
            f"--{name}", [path], protected=kept, is_ours=_is_ours, force=force, can_pipe=False
        )


def covariance_file(matrix: Floats) -> bytes:
    """Return a covariance matrix as CSV: a line of numbers for each row, with no headings."""
    return "".join(",".join(map(repr, row)) + "\n" for row in matrix.tolist()).encode()


def _is_covariance(path: Path) -> bool:
    """Tell whether this file is exactly what `covariance_file` gives for some symmetric matrix."""
    with suppress(ValueError), path.open(encoding="ascii") as file:
        size = len([float(cell) for cell in file.readline(1 << 20).split(",")])
        if path.stat().st_size <= 26 * size**2:
            matrix = np.loadtxt(path, delimiter=",", ndmin=2)
            is_symmetric = np.array_equal(matrix, matrix.T, equal_nan=True)
            return is_symmetric and covariance_file(matrix) == path.read_bytes()
    return False


def _is_ours(name: str) -> bool:
    """Tell whether this file is a plot, page, histogram or matrix that qfactor wrote."""
    path = Path(name)
    if path.suffix.lower() == ".csv":
        return _is_covariance(path)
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
                    keys = set(directory.keys(cycle=False)) - {f"{record.get('name')}{SYSTEMATIC}"}
                    return keys == {PROVENANCE_KEY, record.get("name")}
        return False
    return not start.startswith(b"%PDF") and MARK.encode() in start
