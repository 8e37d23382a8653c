"""Whether a command may write a file, be it an output, a toy sample, a plot or a config."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

from qfactor_cli.errors import InputError
from qfactor_cli.files import can_write_in, nearest_folder
from qfactor_cli.io.dataset import file_identity
from qfactor_cli.io.locations import is_url


def check_writable(
    option: str,
    paths: Iterable[str],
    *,
    protected: Iterable[str],
    is_ours: Callable[[str], bool],
    force: bool,
    can_pipe: bool = True,
) -> None:
    """Call it before the work, so that a slip costs nothing. Messages start with the `option`.

    A `protected` file is never replaced, under any name. Another is if it `is_ours`, or by `force`.
    """
    kept = {file_identity(path): path for path in protected}
    for path in paths:
        try:
            if is_url(path):
                problem = "is a URL. Write a local file, then copy it."
            elif same := kept.get(file_identity(target := os.path.realpath(path))):
                problem = (
                    f"is an input or another file in use ('{same}'), which is never overwritten. "
                    "Choose another name or folder, outside what input.files matches."
                )
            elif Path(path).exists() and not Path(target).is_file():
                other = ", or '-' for stdout" * can_pipe
                problem = f"is a folder, pipe or device. Name a file{other}."
            elif not can_write_in(folder := nearest_folder(Path(target))):
                problem = (
                    f"cannot be written, since '{folder}' is not a folder that you may write to. "
                    "Choose another one."
                )
            elif Path(target).exists() and not force and not is_ours(target):
                problem = (
                    "exists, and may hold your own work. Choose another name, or pass --force to "
                    "replace it."
                )
            else:
                continue
        except OSError as error:
            problem = f"cannot be used: {error.strerror}."
        raise InputError(f"{option}: '{path}' {problem}")
