"""The JSON Schema of a spec: what `convert` accepts, for editors."""

from types import NoneType
from typing import Annotated, Any, Literal, get_args, get_origin

from msgspec import structs

from lmmcli.analyses.registry import ANALYSES
from lmmcli.spec.kinds import bounds, is_options, is_union, members, null_is_default
from lmmcli.spec.model import Spec

Schema = dict[str, Any]

_JSON_TYPES = {
    str: ["string", "number", "boolean"],  # an editor's YAML reader makes numbers and booleans of some names and levels
    bool: "boolean",
    int: "integer",
    float: "number",
    NoneType: "null",
}


def spec_schema() -> Schema:
    document: Schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "lmmcli spec"}
    document |= _schema(Spec)
    document["required"] = ["data", "formula"]
    analyses, _null = document["properties"]["analyses"]["anyOf"]
    for name, analysis in ANALYSES.items():
        if analysis.plain_options() is None:
            analyses["properties"][name]["not"] = {"const": True}
    return document


def _schema(kind: Any) -> Schema:
    origin = get_origin(kind)
    arguments = get_args(kind)
    if is_union(kind):
        return {"anyOf": [_schema(member) for member in arguments]}
    if origin is Annotated:
        base, limits = bounds(kind)
        return _schema(base) | {relation.keyword: limit for relation, limit in limits.items()}
    if origin is Literal:
        return {"enum": list(arguments)}
    if origin is tuple:
        return {"anyOf": [_schema(arguments[0]), {"type": "array", "items": _schema(arguments[0])}]}
    if origin is dict:
        return {"type": "object", "additionalProperties": _schema(arguments[1])}
    if is_options(kind):
        return _options_schema(kind)
    return {"type": _JSON_TYPES[kind]}


def _options_schema(kind: Any) -> Schema:
    fields = structs.fields(kind)
    properties = {}
    for field in fields:
        lacks_null = null_is_default(field) and NoneType not in members(field.type)
        properties[field.name] = _schema(field.type | None if lacks_null else field.type)
    return {
        "description": kind.__doc__,
        "type": "object",
        "properties": properties,
        "required": [field.name for field in fields if field.required],
        "additionalProperties": False,
    }
