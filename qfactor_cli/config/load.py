"""Loading a config: read, apply the command line's changes, make paths absolute, validate."""

import os
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from qfactor_cli.config import syntax
from qfactor_cli.config.messages import explain
from qfactor_cli.config.schema import Config
from qfactor_cli.config.settings import (
    CommandLineText,
    apply_setting,
    copy_as_yaml_data,
    set_key,
    with_changed_paths,
)
from qfactor_cli.config.values import as_list
from qfactor_cli.errors import InputError

STREAM = "-"


def load_config(
    source: str | os.PathLike[str] | Mapping[str, Any],
    *,
    settings: Sequence[str] = (),
    inputs: Sequence[str] = (),
    output: str | None = None,
) -> Config:
    """Load and validate the config in a file, on stdin (`-`) or in a mapping.

    `settings` are `key.path=value` changes; `inputs` and `output` replace the files.
    """
    folder = Path.cwd()
    if isinstance(source, Mapping):
        origin, data = "config", source
    else:
        path = os.fspath(source)
        origin = "the config on stdin" if path == STREAM else path
        data = syntax.parse(syntax.decode(_read_config_bytes(path), origin), origin)
        # A config behind a pipe, as in <(...), has no folder of its own.
        if path != STREAM and Path(path).is_file() and not path.startswith("/dev/"):
            folder = Path(path).absolute().parent.resolve()
    if not isinstance(data, Mapping):
        raise InputError(
            f"{origin} is not a config: it needs the keys input, reference, neighbours, signal, "
            "background and output. `qfactor init FILE` writes one."
        )
    data = copy_as_yaml_data(data)
    if "neighbors" in data:
        if "neighbours" in data:
            raise InputError(f"{origin}: has both neighbours and neighbors. Keep one of them.")
        data["neighbours"] = data.pop("neighbors")
    for setting in settings:
        apply_setting(data, setting)
    if inputs:
        set_key(data, "input.files", [CommandLineText(name) for name in inputs])
    if output is not None:
        set_key(data, "output.file", CommandLineText(output))
    change_paths(data, lambda path: _absolute(path, folder))
    _anchor_variations(data, folder)
    data = {key: value for key, value in data.items() if value is not None}
    try:
        return Config.model_validate(data)
    except ValidationError as failure:
        raise InputError(explain(failure, data, origin)) from None


def _read_config_bytes(path: str) -> bytes:
    try:
        if path == STREAM:
            return sys.stdin.buffer.read(syntax.MAX_BYTES + 1)
        with Path(path).open("rb") as file:
            return file.read(syntax.MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read the config {path}: {error.strerror}. "
            "Check the path, or write a config with `qfactor init FILE`."
        ) from None


def _absolute(path: str, folder: Path) -> str:
    """Make a path absolute: from the config's `folder`, or if it was typed, the current one."""
    if path == STREAM or "://" in path or not path.strip():
        return str(path)
    base = Path.cwd() if isinstance(path, CommandLineText) else folder
    path = os.path.expanduser(path) if path.startswith("~/") else path  # noqa: PTH111
    # Only leading steps up are folded in: after a link, `..` does not undo the step before it.
    rest = re.sub(r"^(\.\./+)+", "", path)
    steps_up = path[: len(path) - len(rest)].count("..")
    return str(Path(*base.parts[: max(1, len(base.parts) - steps_up)], rest))


def _anchor_variations(data: dict[str, Any], folder: Path) -> None:
    """Make the paths in `analysis.variations` absolute, like the config's other paths."""

    def anchored(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(anchored, value))
        if isinstance(value, str):
            return with_changed_paths(value, lambda path: _absolute(path, folder))
        return value

    analysis = data.get("analysis")
    if isinstance(analysis, dict) and isinstance(sources := analysis.get("variations"), dict):
        analysis["variations"] = {source: anchored(each) for source, each in sources.items()}


def change_paths(data: dict[str, Any], change: Callable[[str], str]) -> None:
    """Replace each file path in a config by `change(path)`. A function's path ends in `:name`."""

    def change_all(value: Any) -> Any:
        if isinstance(value, list):
            return [item if isinstance(item, list) else change_all(item) for item in value]
        # YAML reads a folder called 2018 as a number.
        value = str(value) if isinstance(value, int | float) else value
        return change(value) if isinstance(value, str) else value

    def change_paths_under(section: Any, key: str) -> None:
        if isinstance(section, dict) and key in section:
            section[key] = change_all(section[key])

    simulation = data.get("simulation")
    samples = [data.get("input"), *(simulation.values() if isinstance(simulation, dict) else ())]
    for sample in samples:
        friends = as_list(sample.get("friends")) if isinstance(sample, dict) else []
        for section in (sample, *friends):
            change_paths_under(section, "files")
    change_paths_under(data.get("output"), "file")
    shapes = as_list(data.get("signal")) + as_list(data.get("background"))
    while shapes:
        if isinstance(shape := shapes.pop(), dict):
            if shape.get("shape") == "python":
                change_paths_under(shape, "function")
            elif shape.get("shape") == "template":
                change_paths_under(shape, "files")
            shapes += as_list(shape.get("factors")) + as_list(shape.get("parts"))
