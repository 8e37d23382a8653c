"""Loading a config: read, apply the command line's changes, make paths absolute, validate."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from qfactor_cli.config import syntax
from qfactor_cli.config.messages import explain
from qfactor_cli.config.schema import Config
from qfactor_cli.config.values import as_list
from qfactor_cli.errors import InputError

STREAM = "-"


class _Typed(str):
    """Text from the command line: as a path, it is relative to the current folder."""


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
    data = _copy(data)
    if "neighbors" in data:
        if "neighbours" in data:
            raise InputError(f"{origin}: has both neighbours and neighbors. Keep one of them.")
        data["neighbours"] = data.pop("neighbors")
    for setting in settings:
        _apply(data, setting)
    if inputs:
        _set(data, "input.files", [_Typed(name) for name in inputs])
    if output is not None:
        _set(data, "output.file", _Typed(output))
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


def _copy(value: Any, text: type[str] = str) -> Any:
    """Plain data in which nothing is shared, so that a change to an alias changes nothing else."""
    if isinstance(value, Mapping):
        return {key: _copy(item, text) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_copy(item, text) for item in value]
    return text(value) if isinstance(value, str | os.PathLike) else value


def _apply(data: dict[str, Any], setting: str) -> None:
    key, equals, text = setting.partition("=")
    if not equals or not all(key.strip().split(".")):
        raise InputError(f"--set {setting}: write it as key.path=value, as in neighbours.n_c=200.")
    text = text.strip()
    # Only lists, mappings and quoted text need YAML; an expression is taken as it is typed.
    is_yaml = text[:1] in "[{'\"" or text.lstrip("+-").replace(".", "").isalnum()
    if text.startswith("{stem}"):
        is_yaml = False
    value = syntax.parse(text, f"--set {key}") if is_yaml else text
    _set(data, key.strip(), _copy(value, _Typed))


def _set(data: Any, key: str, value: Any) -> None:
    """Put `value` under a dotted key, or remove the key if it is None."""
    steps = key.split(".")
    if steps[0] == "neighbors":
        steps[0] = "neighbours"
    for position, name in enumerate(steps):
        step: Any = name
        if isinstance(data, list):
            if not name.isdecimal() or len(name) > 9 or int(name) >= len(data):
                raise InputError(
                    f"--set {key}: {'.'.join(steps[:position])} is a list of {len(data)}. "
                    "Name an item by its position, counted from 0."
                )
            step = int(name)
        if position == len(steps) - 1:
            data[step] = value
            if value is None:
                del data[step]
            return
        child = data[step] if isinstance(data, list) else data.get(step)
        if steps[position + 1].isdecimal():
            child = [] if child is None else as_list(child)
        elif isinstance(child, list) and len(child) == 1:
            child = child[0]
        if isinstance(child, str) and "coordinates" in steps[: position + 1]:
            child = {"column": child}
        data[step] = data = child if isinstance(child, dict | list) else {}


def _absolute(path: str, folder: Path) -> str:
    if path == STREAM or "://" in path or not path.strip():
        return str(path)
    base = Path.cwd() if isinstance(path, _Typed) else folder
    path = os.path.expanduser(path) if path.startswith("~/") else path  # noqa: PTH111
    # Only leading steps up are folded in: after a link, `..` does not undo the step before it.
    while path.startswith("../"):
        base, path = base.parent, path[3:].lstrip("/")
    return str(base / path)


def change_paths(data: dict[str, Any], change: Callable[[str], str]) -> None:
    """Replace every path in a config's plain data. A function's path ends in `:name`."""

    def visit(section: Any, key: str) -> None:
        if not isinstance(section, dict):
            return
        if isinstance(value := section.get(key), str):
            section[key] = change(value)
        elif isinstance(value, list):
            section[key] = [change(item) if isinstance(item, str) else item for item in value]

    visit(data.get("input"), "files")
    visit(data.get("output"), "file")
    shapes = as_list(data.get("signal")) + as_list(data.get("background"))
    while shapes:
        if isinstance(shape := shapes.pop(), dict):
            visit(shape, "function" if shape.get("shape") == "python" else "files")
            shapes += as_list(shape.get("factors"))
