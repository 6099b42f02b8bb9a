"""Give a tree of text the types that the options declare, and describe those types as a JSON Schema."""

import math
import re
import unicodedata
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from msgspec import structs

from lmmcli.errors import SpecError, listing, suggestion
from lmmcli.options import Options
from lmmcli.spec.document import Null

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


def _members(kind: Any) -> tuple[Any, ...]:
    return get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)


def _is_options(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Options)


def _takes(kind: Any, value: Any) -> bool:
    """Whether the value has the shape of this type: mapping, list or single value."""
    if get_origin(kind) is tuple:
        return isinstance(value, list) or any(_takes(member, value) for member in _members(get_args(kind)[0]))
    if _is_options(kind) or get_origin(kind) is dict:
        return isinstance(value, dict)
    return kind is not NoneType and isinstance(value, str) and (kind is not bool or value.lower() in ("true", "false"))


def convert(value: Any, kind: Any, *key: str | int) -> Any:
    members = _members(kind)
    if isinstance(value, Null) and NoneType in members:
        return None
    chosen = next((member for member in members if _takes(member, value)), None)
    if chosen is None or (value == "" and isinstance(value, Null)):
        found = (
            "a list"
            if isinstance(value, list)
            else "a mapping"
            if isinstance(value, dict)
            else f"'{value}'"
            if value
            else "nothing"
        )
        raise SpecError(f"Expected {_describe(kind)}, but found {found}.", *key)
    origin, arguments = get_origin(chosen), get_args(chosen)
    if origin is tuple:
        items = value if isinstance(value, list) else [value]
        return tuple(convert(item, arguments[0], *key, i) for i, item in enumerate(items))
    if origin is dict:
        return {
            unicodedata.normalize("NFC", name): convert(item, arguments[1], *key, name) for name, item in value.items()
        }
    return _options(value, chosen, key) if _is_options(chosen) else _scalar(str(value), chosen, key)


def _options(given: dict[str, Any], kind: Any, key: tuple[str | int, ...]) -> Any:
    fields, values = {field.name: field for field in structs.fields(kind)}, {}
    for name, value in given.items():
        if name not in fields:
            cure = suggestion(name, fields, "keys here") if ":" not in name else "Put a space after the colon."
            if value == "" and isinstance(value, Null):
                cure += " Inside { }, a value that contains a comma needs quotes."
            raise SpecError(f"Unknown key '{name}'. {cure}", *key, name)
        field = fields[name]
        if not isinstance(value, Null) or field.required or isinstance(field.default, bool):
            values[name] = convert(value, field.type, *key, name)
    for name, field in fields.items():
        if field.required and name not in values:
            raise SpecError(f"The key `{name}` is missing. It takes {_describe(field.type)}.", *key)
    try:
        return kind(**values)
    except SpecError as error:
        raise error.under(*key) from None


def _scalar(text: str, kind: Any, key: tuple[str | int, ...]) -> Any:
    if kind is str:
        return unicodedata.normalize("NFC", text)
    if kind is bool:
        return text.lower() == "true"
    if get_origin(kind) is Literal:
        choices = {str(choice): choice for choice in get_args(kind)}
        if text.lower() not in choices:
            raise SpecError(f"'{text}' is not allowed here. {suggestion(text, choices, 'choices')}", *key)
        return choices[text.lower()]
    base, *bounds = get_args(kind) if get_origin(kind) is Annotated else (kind,)
    number = float(text) if _NUMBER.fullmatch(text) else math.nan
    tests = {"gt": number.__gt__, "ge": number.__ge__, "lt": number.__lt__, "le": number.__le__}
    inside = all(tests[name](limit) for meta in bounds for name, limit in _bounds(meta).items())
    if not (math.isfinite(number) and inside and (base is float or number.is_integer())):
        raise SpecError(f"Expected {_describe(kind)}, but found '{text}'.", *key)
    return base(number)


def _bounds(meta: Any) -> dict[str, float]:
    return {name: getattr(meta, name) for name in _BOUNDS if getattr(meta, name) is not None}


def _describe(kind: Any) -> str:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        return ", or ".join(_describe(member) for member in arguments if member is not NoneType)
    if origin is Annotated:
        return f"{_describe(arguments[0])} " + " and ".join(
            f"{_BOUNDS[name]} {x:,}" for name, x in _bounds(arguments[1]).items()
        )
    if origin is Literal:
        return f"one of {listing(arguments, 20)}"
    if origin is tuple:
        return f"{_describe(arguments[0])} (or a list of those)"
    if origin is dict:
        return f"a mapping from names to {_describe(arguments[1])}"
    if _is_options(kind):
        return f"a mapping with the keys {listing(kind.__struct_fields__, 20)}" if kind.__struct_fields__ else "{}"
    return {str: "text", bool: "true or false", int: "a whole number", float: "a number"}[kind]


def schema(kind: Any) -> dict[str, Any]:
    """What `convert` accepts. An editor's YAML reader makes numbers and booleans of some names and levels."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        return {"anyOf": [schema(member) for member in arguments]}
    if origin is Annotated:
        names = {"gt": "exclusiveMinimum", "ge": "minimum", "lt": "exclusiveMaximum", "le": "maximum"}
        return schema(arguments[0]) | {names[name]: x for name, x in _bounds(arguments[1]).items()}
    if origin is Literal:
        return {"enum": list(arguments)}
    if origin is tuple:
        return {"anyOf": [schema(arguments[0]), {"type": "array", "items": schema(arguments[0])}]}
    if origin is dict:
        return {"type": "object", "additionalProperties": schema(arguments[1])}
    if _is_options(kind):
        fields = structs.fields(kind)
        nullable = {
            f.name for f in fields if not (f.required or isinstance(f.default, bool) or NoneType in _members(f.type))
        }
        return {
            "description": kind.__doc__,
            "type": "object",
            "properties": {f.name: schema(f.type | None if f.name in nullable else f.type) for f in fields},
            "required": [field.name for field in fields if field.required],
            "additionalProperties": False,
        }
    return {
        "type": {
            str: ["string", "number", "boolean"],
            bool: "boolean",
            int: "integer",
            float: "number",
            NoneType: "null",
        }[kind]
    }
