"""Sentences that say how a recorded run differs from the one that a config asks for."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from pydantic import ValidationError

from qfactor_cli.config.schema import Config
from qfactor_cli.io.locations import is_url
from qfactor_cli.provenance.identity import INPUT, NOT_SETTINGS, Identity, settings_of
from qfactor_cli.provenance.record import Record, content_of, describe_chain

_TREE = re.compile(r"input(\.friends(\.\d+)?)?\.tree")


def changed_settings(recorded: Record, config: Config) -> Iterator[str]:
    def shown(settings: dict[str, Any], key: str) -> str:
        if key not in settings:
            return "not set"
        value = settings[key]
        return value if isinstance(value, str) and value else json.dumps(value, ensure_ascii=False)

    then, now = _settings(_with_defaults(recorded)), _settings(config.resolved())
    for key in now | then:
        if then.get(key) != now.get(key):
            yield f"{key} is {shown(now, key)}, but was {shown(then, key)} in the run."


def changed_form(recorded: Record, config: Config) -> Iterator[str]:
    """The same numbers under other names or types are not what the next tool expects."""
    then, now = recorded.get("output", {}), config.resolved()["output"]
    for key in type(config.output).model_fields:
        if key != "file" and then.get(key) != now.get(key):
            was, becomes = (repr(each[key]) if key in each else "not set" for each in (then, now))
            yield f"output.{key} is {becomes}, but was {was} in the run."


def changed_shapes(record: Record, identity: Identity) -> Iterator[str]:
    for kind, then, now in (
        ("function", record["functions"], identity.functions),
        ("template", record["templates"], identity.templates),
    ):
        for key in sorted(then.keys() & now.keys()):
            if then[key] != now[key]:
                yield f"The {kind} of {key} has changed since the run."


def changed_chain(
    chain: str, whole: Record, known: Mapping[int, Record], now: Sequence[Record]
) -> Iterator[str]:
    """`whole` sums up the chain as it was, and `known` holds those of its files that are on record
    in the outputs at hand, by number."""
    if whole == (present := describe_chain(now)):
        return
    noun = "input" if chain == INPUT else "friend"
    if whole["files"] != len(now):
        yield (
            f"{'The input' if chain == INPUT else chain} is {len(now):,} file(s) with "
            f"{present['rows']:,} rows, but was {whole['files']:,} with {whole['rows']:,} in the "
            "run."
        )
        return
    pairs = [
        (known[n], now[n]) for n in sorted(known) if content_of(known[n]) != content_of(now[n])
    ]
    if not pairs:
        yield f"Some outputs are from a run in which another {noun} file had other contents."
    elif sorted(map(content_of, known.values())) == sorted(map(content_of, now)):
        old, new = pairs[0]
        yield (
            f"The {noun} files are in another order: number {new['number'] + 1} is "
            f"'{new['name']}', but was '{old['name']}' in the run."
        )
    else:
        yield from (_changed_file(noun, old, new) for old, new in pairs)


def _changed_file(noun: str, old: Record, new: Record) -> str:
    name, was = f"The {noun} '{new['name']}'", f"'{old['name']}'"
    if old["tree"] and new["tree"] and old["tree"] != new["tree"]:
        return f"{name} is read from the tree {new['tree']}, but was from {old['tree']}."
    if old["rows"] != new["rows"]:
        return f"{name} has {new['rows']:,} rows, but {was} had {old['rows']:,} in the run."
    if old["fingerprint"] == new["fingerprint"]:
        return f"The folders of '{new['name']}' give it other columns than in the run."
    if is_url(old["name"]) != is_url(new["name"]):
        return f"{name} cannot be compared with {was}, as only one of them is a URL."
    return f"{name} has other contents than {was} had in the run."


def _with_defaults(recorded: Record) -> Record:
    """Keys that came after the output was written get their defaults."""
    kept = {key: value for key, value in recorded.items() if key not in NOT_SETTINGS}
    with suppress(ValidationError):
        return Config.model_validate(kept).resolved()
    return kept


def _settings(resolved: Record) -> dict[str, Any]:
    """Files are compared by what is read from them, so only their presence is a setting."""
    return {
        key: "set" if key.endswith(".files") and isinstance(value, list) else value
        for key, value in settings_of(resolved, itemised=True).items()
        if not _TREE.fullmatch(key) and value != []
    }
