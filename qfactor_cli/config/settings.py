"""The command line's changes to a config's data: `--set key.path=value`."""

import json
import os
import re
from collections.abc import Callable, Mapping
from typing import Any

from qfactor_cli.config import syntax
from qfactor_cli.config.messages import keys_under
from qfactor_cli.config.values import as_list
from qfactor_cli.errors import InputError, suggest

_PATH_KEYS = ("files", "file")
# Only these need YAML. Anything else, such as an expression, is taken as it is typed.
_YAML = re.compile(
    r"""|[-+.\w]*\w|\[.*|\{(?!stem\}).*|'([^']|'')*'|"([^"\\]|\\.)*" """, re.DOTALL | re.VERBOSE
)


class CommandLineText(str):
    """A text from the command line. As a path, it is relative to the current folder."""


def copy_as_yaml_data(value: Any, text: type[str] = str, key: object = None) -> Any:
    """Copy a config as dictionaries and lists, making its texts and paths of the class `text`.

    Each YAML alias gets a separate copy. `key` is the config key that holds `value`.
    """
    if isinstance(value, Mapping):
        return {name: copy_as_yaml_data(item, text, name) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [copy_as_yaml_data(item, text, key) for item in value]
    is_path = key in _PATH_KEYS and isinstance(value, int | float)
    return text(value) if is_path or isinstance(value, str | os.PathLike) else value


def _parse_setting(setting: str) -> tuple[str, str | None, Any]:
    """Return the dotted key of `key.path=value`, its last step that is a name, and the value."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    key = re.sub(r"\[(\d+)\]", r".\1", key)
    steps = key.split(".")
    if not equals or not all(steps) or len(steps) > syntax.MAX_DEPTH:
        raise InputError(
            f"--set {setting[:200]}: write it as key.path=value, as in neighbours.n_c=200."
        )
    value = syntax.parse(text, f"--set {key}") if _YAML.fullmatch(text) else text
    return key, next((step for step in reversed(steps) if not step.isdecimal()), None), value


def apply_setting(data: dict[str, Any], setting: str) -> None:
    """Apply one `--set key.path=value` to the config's data."""
    key, name, value = _parse_setting(setting)
    set_key(data, key, copy_as_yaml_data(value, CommandLineText, name))


def with_changed_paths(setting: str, change: Callable[[str], str]) -> str:
    """Return a `key.path=value` change with each file path in it replaced by `change(path)`."""

    def changed(value: Any, name: object) -> Any:
        if isinstance(value, dict):
            return {inner: changed(item, inner) for inner, item in value.items()}
        if isinstance(value, list):
            return [changed(item, name) for item in value]
        is_path = name in (*_PATH_KEYS, "function") and value is not None
        return change(type(setting)(value)) if is_path else value

    try:
        key, name, value = _parse_setting(setting)
    except InputError:
        return setting
    new = changed(value, name)
    return setting if new == value else f"{key}={json.dumps(new, ensure_ascii=False, default=str)}"


def set_key(data: Any, key: str, value: Any) -> None:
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
            if value is None and isinstance(data, dict) and step not in data:
                _check_known(key, steps, data)
            data[step] = value
            if value is None:
                del data[step]
            return
        child = data[step] if isinstance(data, list) else data.get(step)
        if steps[position + 1].isdecimal():
            child = [] if child is None else as_list(child)
        elif isinstance(child, list) and len(child) == 1:
            child = child[0]
        if isinstance(child, str | int | float) and "coordinates" in steps[: position + 1]:
            child = {"column": child}
        data[step] = child if isinstance(child, dict | list) else {}
        data = data[step]


def _check_known(key: str, steps: list[str], section: dict[str, Any]) -> None:
    """Refuse to remove a misspelt key, which would leave the intended one in force."""
    known = [*keys_under(steps[:-1]), *map(str, section)]
    if steps[-1] not in known:
        raise InputError(
            f"--set {key}: there is no such key to remove. {suggest(steps[-1], known)}"
        )


def split_at_commas(text: str) -> list[str]:
    """Split values or expressions at the commas outside brackets, quotes and backticks."""
    items = []
    depth = start = 0
    quote = ""
    for position, character in enumerate(text):
        if quote:
            quote = "" if character == quote else quote
        elif character in "'\"`":
            quote = character
        elif character == "," and depth == 0:
            items.append(text[start:position].strip())
            start = position + 1
        else:
            depth += (character in "([{") - (character in ")]}")
    return [*items, text[start:].strip()]
