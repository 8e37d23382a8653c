"""The config as a JSON Schema: pydantic's own, plus the shorthands and each shape's parameters."""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from qfactor_cli.config.schema import Config
from qfactor_cli.config.values import CONSTANT_PATTERN, as_list, number, parse_integer, parse_text
from qfactor_cli.model.shapes import REAL, SHAPES, Domain

Schema = dict[str, Any]

TEXT: Schema = {"type": ["string", "number", "boolean"]}
_EXPRESSION: Schema = {"type": "string"}
_BOUNDS = {"gt": "exclusiveMinimum", "ge": "minimum", "lt": "exclusiveMaximum", "le": "maximum"}
_LENGTHS = {"minLength": "minItems", "maxLength": "maxItems"}


def _number_schema(kind: str = "number") -> Schema:
    return {"type": [kind, "string"], "pattern": f"^{CONSTANT_PATTERN}$"}


def _ref(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


class _Generator(GenerateJsonSchema):
    """A generator that describes values as they may be typed, not as our validators leave them."""

    def function_before_schema(self, schema: Any) -> Schema:
        inner = super().function_before_schema(schema)
        validator = schema["function"]["function"]
        if validator is as_list or validator.__name__ == "_intervals":
            return {"anyOf": [inner["items"], inner]}
        if validator.__name__ == "_off":
            return {"anyOf": [*inner["anyOf"], {"enum": ["off"]}]}
        typed = {
            number: _number_schema(),
            parse_integer: _number_schema("integer"),
            parse_text: TEXT,
        }
        return inner | typed.get(validator, {})

    def tagged_union_schema(self, schema: Any) -> Schema:
        return {"anyOf": [self.generate_inner(each) for each in schema["choices"].values()]}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _standardise(node: Any) -> Any:
    """Rewrite pydantic's own keywords in a schema as those of JSON Schema draft 7."""
    if isinstance(node, list):
        return [*map(_standardise, node)]
    if not isinstance(node, dict):
        return node
    node = {_BOUNDS.get(key, key): value for key, value in node.items() if key != "title"}
    for key, value in node.items():
        if key in ("properties", "$defs"):
            node[key] = {name: _standardise(item) for name, item in value.items()}
        elif key != "default":
            node[key] = _standardise(value)
    lists = [each for each in node.get("anyOf", []) if each.get("type") == "array"]
    for pydantic_key, standard_key in _LENGTHS.items():
        for key in (pydantic_key, standard_key):
            if lists and key in node:
                lists[-1][standard_key] = node.pop(key)
    if "prefixItems" in node:
        node["items"] = node.pop("prefixItems")
    if "description" in node:
        node["description"] = " ".join(node["description"].split())
    if isinstance(node.get("default"), dict) or node.get("default", 0) is None:
        del node["default"]
    return node


def _parameter_schema(domain: Domain) -> Schema:
    limits: Schema = {}
    if domain != REAL:
        limits = {"minimum": max(round(domain.low, 3), -1) + 0.0}
        limits |= {"maximum": round(domain.high, 3)} if domain.high < REAL.high else {}
    described = "Any number." if domain == REAL else f"Must be {domain.wording}."
    return {
        "anyOf": [_number_schema() | limits, _ref("Floating"), _EXPRESSION],
        "description": described,
    }


def _component_schema(definitions: Schema) -> Schema:
    """Return the schema of a signal or background component, and add each shape to `definitions`.
    It branches on `shape`, so that an editor offers and checks only that shape's keys."""
    common = definitions.pop("Parametric")["properties"]
    common["fraction"] = definitions["Sum"]["properties"]["fraction"]
    for name, shape in SHAPES.items():
        parameters = {key: _parameter_schema(domain) for key, domain in shape.parameters.items()}
        definitions[name] = {
            "type": "object",
            "properties": common | {"shape": {"const": name}} | parameters,
            "required": ["shape", *parameters],
            "additionalProperties": False,
        }
    definitions["Python"]["additionalProperties"] = _parameter_schema(REAL)
    kinds = {name: name for name in SHAPES}
    kinds |= {name.lower(): name for name in ("Polynomial", "Template", "Python", "Product", "Sum")}
    return {
        "type": "object",
        "required": ["shape"],
        "properties": {"shape": common["shape"] | {"enum": list(kinds), "type": "string"}},
        "allOf": [
            {
                "if": {"properties": {"shape": {"const": shape}}, "required": ["shape"]},
                "then": _ref(kind),
            }
            for shape, kind in kinds.items()
        ],
    }


def _replace_everywhere(node: Any, old: Schema, new: Schema) -> Any:
    if node == old:
        return new
    if isinstance(node, dict):
        return {key: _replace_everywhere(value, old, new) for key, value in node.items()}
    return (
        [_replace_everywhere(item, old, new) for item in node] if isinstance(node, list) else node
    )


def json_schema() -> Schema:
    """Return the config's JSON Schema, in draft 7, which editors know best."""
    schema = _standardise(
        Config.model_json_schema(ref_template="#/definitions/{model}", schema_generator=_Generator)
    )
    schema["definitions"] = schema.pop("$defs")
    any_shape = schema["properties"]["signal"]["anyOf"][0]
    schema = _replace_everywhere(schema, any_shape, _ref("Component"))
    schema = _replace_everywhere(schema, _ref("Coordinate"), {"anyOf": [TEXT, _ref("Coordinate")]})
    schema["definitions"]["Component"] = _component_schema(schema["definitions"])
    for section in (schema, *schema["definitions"].values()):
        for entry in section["properties"].values():
            # Pydantic leaves out a description that repeats the definition's.
            if "$ref" in entry and "description" not in entry:
                name = entry["$ref"].rpartition("/")[2]
                entry["description"] = schema["definitions"][name]["description"]
    keys = schema["properties"]
    for key, section in keys.items():
        # A section whose keys are all commented out counts as absent.
        if key not in schema["required"]:
            described = {"description": section.pop("description")}
            keys[key] = {"anyOf": [section, {"type": "null"}], **described}
    keys["neighbors"] = keys["neighbours"]
    schema["required"].remove("neighbours")
    schema["oneOf"] = [{"required": [spelling]} for spelling in ("neighbours", "neighbors")]
    return {"$schema": "http://json-schema.org/draft-07/schema#", "title": "qfactor", **schema}


def schema_text() -> str:
    return json.dumps(json_schema(), indent=2, ensure_ascii=False) + "\n"
