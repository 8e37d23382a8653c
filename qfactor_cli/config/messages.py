"""Validation errors in words that name the key, the cause and the fix."""

import difflib
from collections.abc import Iterator, Sequence
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from qfactor_cli.config import components
from qfactor_cli.config.schema import Config
from qfactor_cli.config.values import NO_COMMAS, Section, brief
from qfactor_cli.errors import suggest

MAX_REPORTED = 6

_TAGGED: dict[str, type[Section]] = {
    "<floating>": components.Floating,
    "<polynomial>": components.Polynomial,
    "<template>": components.Template,
    "<product>": components.Product,
    "<sum>": components.Sum,
}
_CAUSES = {
    "missing": "is missing. Add it",
    "model_type": "needs keys and values, as in {{key: value}}, not {value}",
    "dict_type": "needs keys and values, as in {{key: value}}, not {value}",
    "list_type": "needs a list, as in [a, b], not {value}",
    "string_type": "needs text, not {value}",
    "bool_type": "needs true or false, not {value}",
    "bool_parsing": "needs true or false, not {value}",
    "literal_error": "must be {expected}, not {value}",
    "too_short": "needs at least {min_length} item(s), not {actual_length}",
    "too_long": "takes at most {max_length} items",
    "greater_than": "must be above {gt}, not {value}",
    "greater_than_equal": "must be at least {ge}, not {value}",
    "less_than": "must be below {lt}, not {value}",
    "less_than_equal": "may be at most {le}, not {value}",
    "value_error": "{error}",
}


def _section_classes_in(annotation: Any) -> Iterator[type[Section]]:
    if arguments := get_args(annotation):
        for argument in arguments:
            yield from _section_classes_in(argument)
    elif isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation


def keys_under(location: Sequence[str | int]) -> list[str]:
    """Return the keys that the config allows in the section at this location."""
    section: type[Section] = Config
    for step in map(str, location):
        if step in _TAGGED:
            section = _TAGGED[step]
        elif step in section.model_fields:
            section = next(_section_classes_in(section.model_fields[step].annotation), section)
    return list(section.model_fields)


def _suggest_key(name: str, known: list[str]) -> str:
    """Suggest a fix for an unknown key: another spelling, or the section where it belongs."""
    if difflib.get_close_matches(name[:200], known, cutoff=0.8):
        return suggest(name, known)
    homes = [f"{top}.{name}" for top in Config.model_fields if name in keys_under([top])]
    if name in Config.model_fields:
        return "It belongs at the top level: remove its indent."
    return f"It belongs at {' or '.join(homes)}." if homes else suggest(name, known)


def _is_union_tag(step: str | int) -> bool:
    return isinstance(step, str) and step.startswith("<") and step.endswith(">")


def _key_as_typed(location: Sequence[str | int], data: Any) -> str:
    """Return the dotted key, without the union tags and list positions that the user left out."""
    steps = []
    for step in location:
        if isinstance(step, int):
            if not isinstance(data, list):
                continue
            data = data[step] if step < len(data) else None
        elif _is_union_tag(step) or step == "[key]":
            continue
        else:
            data = data.get(step) if isinstance(data, dict) else None
        steps.append(str(step)[:60] if str(step).isprintable() else brief(step))
    return ".".join(steps)


def _cause(error: ErrorDetails) -> str:
    """Say what is wrong with one key's value, and how to mend it."""
    last = next((step for step in reversed(error["loc"]) if not _is_union_tag(step)), "")
    name = str(last)
    if error["input"] is None and name.endswith(")"):
        return "is not a key: inside { }, put an expression that holds a comma in quotes."
    if error["input"] is None and name[:1].isdecimal() and not isinstance(last, int):
        return f"is not a key: {NO_COMMAS}."
    if error["input"] is None and ":" in name:
        return "is not a key: put a space after the colon."
    if error["type"] == "extra_forbidden":
        return f"unknown key. {_suggest_key(name, keys_under(error['loc'][:-1]))}"
    if error["input"] is None and error["type"] != "missing":
        return "is blank. Fill it in."
    if error["type"] == "string_pattern_mismatch" and name in ("name", "[key]"):
        return f"must be a letter followed by letters, digits or _, not {brief(error['input'])}."
    if error["type"] == "model_type" and "friends" in error["loc"]:
        return f"needs keys and values. Write friends: {{files: {brief(error['input'])}}}."
    if "<fixed>" in error["loc"] and isinstance(values := error["input"], list):
        start, low, high = values if len(values) == 3 else ("…",) * 3
        floating = f"{{start: {start!r:.20}, min: {low!r:.20}, max: {high!r:.20}}}".replace("'", "")
        return f"needs one number, not a list. To let it float, write {floating}."
    if template := _CAUSES.get(error["type"]):
        return template.format(value=brief(error["input"]), **error.get("ctx", {})) + "."
    return f"{error['msg']}."


def explain(failure: ValidationError, data: Any, origin: str) -> str:
    """Turn pydantic's errors into a message with one line for each key at fault."""
    # A misspelt key is also a missing one; the suggestion says more, so it goes first.
    errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    lines = [f"{_key_as_typed(e['loc'], data)}: {_cause(e)}" for e in errors[:MAX_REPORTED]]
    if len(errors) > MAX_REPORTED:
        lines.append(f"and {len(errors) - MAX_REPORTED} more.")
    separator = " " if len(lines) == 1 else "\n  "
    return separator.join([f"{origin}:", *lines])
