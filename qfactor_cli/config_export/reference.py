"""The config reference, from the JSON Schema and the limits in the code."""

import json
import re
from collections.abc import Iterator
from importlib.resources import files
from string import Template

from qfactor_cli.compiled.scratch import SIZE as MAX_FREE
from qfactor_cli.config import values
from qfactor_cli.config.schema import MAX_COMPONENTS, MAX_COORDINATES
from qfactor_cli.config_export.json_schema import TEXT, Schema, json_schema
from qfactor_cli.model.shapes import REAL, SHAPES

_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_WORDS = {"integer": "whole number", "string": "text", "boolean": "`true` or `false`"}
_LINKS = {"Component": "[component](#shapes)", "Floating": "[floating](#floating-parameters)"}
_SHAPES_WITH_SECTIONS = ("Polynomial", "Template", "Python", "Product", "Sum")


def reference_text() -> str:
    """Return the manual's page on every config key, as Markdown."""
    schema = json_schema()
    definitions = schema["definitions"]
    del schema["properties"]["neighbors"]
    schema["required"].append("neighbours")
    page = files(__package__).joinpath("reference.md").read_text(encoding="utf-8")
    return Template(page).substitute(
        max_coordinates=MAX_COORDINATES,
        max_components=MAX_COMPONENTS,
        max_free=MAX_FREE,
        top=_table_of_keys(schema),
        sections="\n\n".join(_nested_sections(schema, definitions, {"Component", "Floating"})),
        shapes="\n".join(_table_of_shapes()),
        other_shapes="\n\n".join(
            _section_markdown(name, definitions[name], without=("shape", "name", "fraction"))
            for name in _SHAPES_WITH_SECTIONS
        ),
        name=definitions["Polynomial"]["properties"]["name"]["description"],
        fraction=definitions["Sum"]["properties"]["fraction"]["description"],
        floating="\n\n".join(
            [
                _table_of_keys(definitions["Floating"]),
                *_nested_sections(definitions["Floating"], definitions, set()),
            ]
        ),
        constants=_in_backticks(values.CONSTANTS),
        functions=_in_backticks(values.FUNCTIONS),
    )


def _in_backticks(names: Schema) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _referenced_names(node: object) -> Iterator[str]:
    if isinstance(node, dict) and "$ref" in node:
        yield node["$ref"].rpartition("/")[2]
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _referenced_names(child)


def _nested_sections(parent: Schema, definitions: Schema, seen: set[str]) -> Iterator[str]:
    for name in _referenced_names(parent.get("properties")):
        if name not in seen:
            seen.add(name)
            yield _section_markdown(name, definitions[name])
            yield from _nested_sections(definitions[name], definitions, seen)


def _title(name: str) -> str:
    """Return a class's name as lower-case words: `SimulatedInput` becomes "simulated input"."""
    return re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()


def _section_markdown(name: str, section: Schema, without: tuple[str, ...] = ()) -> str:
    parts = (f"### {_title(name)}", section.get("description"), _table_of_keys(section, without))
    return "\n\n".join(filter(None, parts))


def _table_of_keys(section: Schema, without: tuple[str, ...] = ()) -> str:
    rows = []
    for key, entry in section["properties"].items():
        default = entry.get("default", "")
        shown = default if isinstance(default, str) else json.dumps(default)
        is_required = key in section.get("required", ())
        cells = (
            f"`{key}`",
            _describe_type(entry),
            "required" if is_required else shown and f"`{shown}`",
            entry.get("description", ""),
        )
        if key not in without:
            rows.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    header = ["| Key | Value | Default | Meaning |", "|---|---|---|---|"]
    return "\n".join([*header, *rows]) if rows else ""


def _describe_type(entry: Schema) -> str:
    if "$ref" in entry:
        name = next(_referenced_names(entry))
        return _LINKS.get(name, f"[{_title(name)}](#{_title(name).replace(' ', '-')})")
    if "enum" in entry:
        return ", ".join(f"`{choice}`" for choice in entry["enum"])
    if "anyOf" in entry:
        first, *others = [each for each in entry["anyOf"] if each.get("type") != "null"]
        if others and others[0].get("items") == first:
            return f"{_describe_type(first)}, or a list"
        return " or ".join(map(_describe_type, [first, *others]))
    kind = "string" if entry["type"] == TEXT["type"] else values.as_list(entry["type"])[0]
    if kind == "array":
        if isinstance(items := entry["items"], list):
            return f"[{', '.join(map(_describe_type, items))}]"
        return f"list of {_describe_type(items)}"
    bounds = ", ".join(f"{sign} {entry[key]:,}" for key, sign in _BOUNDS.items() if key in entry)
    return f"{_WORDS.get(kind, kind).replace('object', 'mapping')} {bounds}".strip()


def _table_of_shapes() -> Iterator[str]:
    yield "| Shape | Parameters | Conditions |"
    yield "|---|---|---|"
    for name, shape in SHAPES.items():
        by_wording: dict[str, Schema] = {}
        for parameter, domain in shape.parameters.items():
            if domain != REAL:
                by_wording.setdefault(domain.wording, {})[parameter] = domain
        notes = [f"{_in_backticks(names)} {wording}" for wording, names in by_wording.items()]
        notes += ["two references"] if shape.marginal else []
        notes += ["a range from 0 or above"] if shape.positive_reference else []
        yield f"| `{name}` | {_in_backticks(dict(shape.parameters))} | {'; '.join(notes)} |"
