"""Opening the files that a list names, as one chain."""

import os
from collections.abc import Sequence
from typing import cast

from qfactor_cli.io.access import reading
from qfactor_cli.io.formats import open_source
from qfactor_cli.io.locations import is_url
from qfactor_cli.io.readers.folder_keys import add_columns, with_folder_keys
from qfactor_cli.io.source import Source
from qfactor_cli.messages import warn


def open_chain(files: Sequence[str], tree: str | None, *, threads: int) -> list[Source]:
    sources: list[Source] = []
    try:
        located = with_folder_keys(files)
        for location, _ in located:
            sources.append(open_source(location, tree, threads=threads))
        if any(keys for _, keys in located):
            add_columns(sources, [keys for _, keys in located])
        if len(tables := [source for source in sources if source.format == "csv"]) > 1:
            from qfactor_cli.io.csv.source import CsvSource

            CsvSource.share_text(cast(list[CsvSource], tables))
    except BaseException:
        for source in sources:
            source.access.close()
        raise
    return sources


def warn_of_repeats(sources: Sequence[Source]) -> None:
    seen = set()
    for source in sources:
        if (identity := (file_identity(source.location), source.tree)) in seen:
            warn(
                f"'{source.location}' is listed twice in input.files, so its events count "
                "twice and are their own nearest neighbours. List it once."
            )
        seen.add(identity)


def warn_of_trees_left_out(sources: Sequence[Source]) -> None:
    """One file stands for all, since those of a chain are laid out alike."""
    read = {(source.location, source.tree) for source in sources}
    for source in sources:
        if others := [tree for tree in source.namesakes if (source.location, tree) not in read]:
            from qfactor_cli.io.root.trees import warn_of_namesakes

            with reading(source.location):
                return warn_of_namesakes(source, others)
    return None


def file_identity(location: str) -> object:
    """Equal for all names of one file, through symbolic and hard links."""
    if is_url(location):
        return location
    try:
        status = os.stat(location)  # noqa: PTH116
    except OSError:
        return os.path.realpath(location)
    return status.st_dev, status.st_ino
