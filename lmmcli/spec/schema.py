"""The JSON Schema of a spec: what `convert` accepts, for editors."""

import re
from types import NoneType
from typing import Annotated, Any, Literal, get_args, get_origin

from msgspec import structs

from lmmcli.analyses.registry import ANALYSES
from lmmcli.spec.convert import NUMBER
from lmmcli.spec.kinds import bounds, is_options, is_union, members, null_is_default, type_of
from lmmcli.spec.model import Spec

Schema = dict[str, Any]

# lmmcli reads every value as text, so it takes a number or a switch in quotes too, and any choice in capitals. An
# editor's YAML reader makes numbers and booleans of some names and levels, and text of some numbers, such as 1e-3.
_NUMBER_AS_TEXT = f"^{NUMBER.pattern}$"
_SCALARS: dict[Any, Schema] = {
    str: {"type": ["string", "number", "boolean"]},
    int: {"type": ["integer", "string"], "pattern": _NUMBER_AS_TEXT},
    float: {"type": ["number", "string"], "pattern": _NUMBER_AS_TEXT},
    NoneType: {"type": "null"},
}


def spec_schema() -> Schema:
    document: Schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "lmmcli spec"}
    document |= _schema(Spec)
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
        return _choices(arguments)
    if kind is bool:
        return _choices((True, False))
    if origin is tuple:
        return {"anyOf": [_schema(arguments[0]), {"type": "array", "items": _without_default(arguments[0])}]}
    if origin is dict:
        return {"type": "object", "additionalProperties": _without_default(arguments[1])}
    if is_options(kind):
        return _options_schema(kind)
    return dict(_SCALARS[kind])


def _choices(choices: tuple[Any, ...]) -> Schema:
    """Return the schema of one of these choices, in any case.

    The list is for an editor's completion. Patterns have no flag that ignores case.
    """
    pattern = "|".join(re.sub("[a-z]", _either_case, str(choice).lower()) for choice in choices)
    return {"anyOf": [{"enum": list(choices)}, {"type": "string", "pattern": f"^({pattern})$"}]}


def _either_case(letter: re.Match[str]) -> str:
    return f"[{letter[0]}{letter[0].upper()}]"


def _without_default(kind: Any) -> Schema:
    """Return the schema of a value that has no default.

    Where such a value may be text, NULL is a word like any other.
    """
    return _schema(kind | None if _takes_text(kind) else kind)


def _takes_text(kind: Any) -> bool:
    lists = [member for member in members(kind) if get_origin(member) is tuple]
    return str in members(kind) or any(_takes_text(get_args(member)[0]) for member in lists)


def _options_schema(kind: Any) -> Schema:
    fields = structs.fields(kind)
    properties = {}
    for field in fields:
        lacks_null = null_is_default(field) and NoneType not in members(type_of(field))
        properties[field.name] = _schema(type_of(field) | None) if lacks_null else _without_default(type_of(field))
    return {
        "description": kind.__doc__,
        "type": "object",
        "properties": properties,
        "required": [field.name for field in fields if field.required],
        "additionalProperties": False,
    }
