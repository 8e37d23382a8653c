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
from qfactor_cli.config.settings import Typed, apply_setting, plain_copy, set_key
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
    """The config in a file, on stdin (`-`) or in a mapping.

    `settings` are `key.path=value` changes; `inputs` and `output` replace the files.
    """
    folder = Path.cwd()
    if isinstance(source, Mapping):
        origin, data = "config", source
    else:
        path = os.fspath(source)
        origin = "the config on stdin" if path == STREAM else path
        data = syntax.parse(syntax.decode(_read(path), origin), origin)
        # A config behind a pipe, as in <(...), has no folder of its own.
        if path != STREAM and Path(path).is_file() and not path.startswith("/dev/"):
            folder = Path(path).absolute().parent.resolve()
    if not isinstance(data, Mapping):
        raise InputError(
            f"{origin} is not a config: it needs the keys input, reference, neighbours, signal, "
            "background and output. `qfactor init FILE` writes one."
        )
    data = plain_copy(data)
    if "neighbors" in data:
        if "neighbours" in data:
            raise InputError(f"{origin}: has both neighbours and neighbors. Keep one of them.")
        data["neighbours"] = data.pop("neighbors")
    for setting in settings:
        apply_setting(data, setting)
    if inputs:
        set_key(data, "input.files", [Typed(name) for name in inputs])
    if output is not None:
        set_key(data, "output.file", Typed(output))
    change_paths(data, lambda path: _absolute(path, folder))
    data = {key: value for key, value in data.items() if value is not None}
    try:
        return Config.model_validate(data)
    except ValidationError as failure:
        raise InputError(explain(failure, data, origin)) from None


def _read(path: str) -> bytes:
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
    if path == STREAM or "://" in path or not path.strip():
        return str(path)
    base = Path.cwd() if isinstance(path, Typed) else folder
    path = os.path.expanduser(path) if path.startswith("~/") else path  # noqa: PTH111
    # Only leading steps up are folded in: after a link, `..` does not undo the step before it.
    rest = re.sub(r"^(\.\./+)+", "", path)
    steps_up = path[: len(path) - len(rest)].count("..")
    return str(Path(*base.parts[: max(1, len(base.parts) - steps_up)], rest))


def change_paths(data: dict[str, Any], change: Callable[[str], str]) -> None:
    """Replace every path in a config's plain data. A function's path ends in `:name`."""

    def changed(value: Any) -> Any:
        # YAML reads a folder called 2018 as a number.
        value = str(value) if isinstance(value, int | float) else value
        return change(value) if isinstance(value, str) else value

    def visit(section: Any, key: str) -> None:
        if isinstance(section, dict) and key in section:
            value = section[key]
            section[key] = [*map(changed, value)] if isinstance(value, list) else changed(value)

    if isinstance(inputs := data.get("input"), dict):
        for section in (inputs, *as_list(inputs.get("friends"))):
            visit(section, "files")
    visit(data.get("output"), "file")
    shapes = as_list(data.get("signal")) + as_list(data.get("background"))
    while shapes:
        if isinstance(shape := shapes.pop(), dict):
            if shape.get("shape") == "python":
                visit(shape, "function")
            elif shape.get("shape") == "template":
                visit(shape, "files")
            shapes += as_list(shape.get("factors")) + as_list(shape.get("parts"))
