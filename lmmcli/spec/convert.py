"""Give a tree of text the types that the options declare. `key` is always the path to the value at hand."""

import math
import re
import unicodedata
from types import NoneType
from typing import Annotated, Any, Literal, get_args, get_origin

from msgspec import structs

from lmmcli.errors import SpecError, suggestion
from lmmcli.options import Spellings, as_yaml
from lmmcli.spec.kinds import bounds, describe, is_options, members, null_is_default, type_of
from lmmcli.spec.nulls import with_names_as_text
from lmmcli.spec.tree import Key, Null

NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def convert(value: Any, kind: Any, key: Key = ()) -> Any:
    if isinstance(value, Null) and NoneType in members(kind):
        return None
    chosen = next((member for member in members(kind) if _has_shape_of(member, value)), None)
    if chosen is None or _is_blank(value):
        raise SpecError(f"Expected {describe(kind)}, but found {_describe_value(value)}.", *key)
    if get_origin(chosen) is tuple:
        item_kind, _ = get_args(chosen)
        items = value if isinstance(value, list) else [value]
        return tuple(convert(item, item_kind, (*key, position)) for position, item in enumerate(items))
    if get_origin(chosen) is dict:
        _, item_kind = get_args(chosen)
        return {_composed(name): convert(item, item_kind, (*key, name)) for name, item in value.items()}
    if is_options(chosen):
        return _options(value, chosen, key)
    if bounds(chosen)[0] is float and str in members(kind) and not NUMBER.fullmatch(value):
        chosen = str
    return _scalar(str(value), chosen, key)


def _has_shape_of(kind: Any, value: Any) -> bool:
    """Return whether the value has the shape of this kind.

    The shapes are mapping, list, switch and any other single value. One item may stand for a list.
    """
    if get_origin(kind) is tuple:
        item_kind, _ = get_args(kind)
        return isinstance(value, list) or any(_has_shape_of(member, value) for member in members(item_kind))
    if is_options(kind) or get_origin(kind) is dict:
        return isinstance(value, dict)
    if kind is NoneType or not isinstance(value, str):
        return False
    return kind is not bool or value.lower() in ("true", "false")


def _is_blank(value: Any) -> bool:
    return isinstance(value, Null) and value == ""


def _describe_value(value: Any) -> str:
    if isinstance(value, list):
        return "a list"
    if isinstance(value, dict):
        return "a mapping"
    return f"'{value}'" if value else "nothing"


def _composed(text: str) -> str:
    """Return the text with its accents composed (NFC), as the data are read.

    An accented letter can be written in two ways.
    """
    return unicodedata.normalize("NFC", text)


def _options(given: dict[str, Any], kind: Any, key: Key) -> Any:
    fields = {field.name: field for field in structs.fields(kind)}
    values = {}
    for name, value in with_names_as_text(given).items():
        if name not in fields:
            raise SpecError(f"Unknown key '{name}'. {_cure_for_key(name, given, list(fields))}", *key, name)
        if isinstance(value, Null) and null_is_default(fields[name]):
            continue
        values[name] = convert(value, type_of(fields[name]), (*key, name))
    for name, field in fields.items():
        if field.required and name not in values:
            raise SpecError(f"The key `{name}` is missing. It takes {describe(field.type)}.", *key)
    try:
        return kind(**{**kind.defaults_beside(values), **values})
    except SpecError as error:
        raise error.under(*key) from None


def _cure_for_key(name: str, given: dict[str, Any], known: list[str]) -> str:
    value = given.get(name)
    outer, *inner = name.split(".")
    if inner and outer in known:
        nested = _nested([outer, *inner], value, given)[outer]
        return (
            f"Dots join keys only after --set. In a spec, write one inside the other:\n    {outer}: {as_yaml(nested)}"
        )
    cure = "Put a space after the colon." if ":" in name else suggestion(name, known, "keys here")
    if _is_blank(value):
        cure += " Inside { }, a value that contains a comma needs quotes."
    return cure


def _nested(path: list[str], value: Any, beside: Any) -> dict[str, Any]:
    """Return the value under these keys, merged with what the spec has there already."""
    first, *rest = path
    keys = beside if isinstance(beside, dict) else {}
    present = keys.get(first)
    if first == "data" and isinstance(present, str):
        present = {"path": present}
    return keys | {first: _nested(rest, value, present) if rest else value}


def _scalar(text: str, kind: Any, key: Key) -> Any:
    if kind is str:
        return _composed(text)
    if kind is bool:
        return text.lower() == "true"
    if get_origin(kind) is Annotated and isinstance(spellings := get_args(kind)[1], Spellings):
        if ours := spellings.ours(text):
            raise SpecError(f"'{text}' is another program's name. Here, write `{ours}`.", *key)
        kind = get_args(kind)[0]
    if get_origin(kind) is Literal:
        choices = {str(choice): choice for choice in get_args(kind)}
        if text.lower() not in choices:
            raise SpecError(f"'{text}' is not allowed here. {suggestion(text, choices, 'choices')}", *key)
        return choices[text.lower()]
    return _number(text, kind, key)


def _number(text: str, kind: Any, key: Key) -> Any:
    base, limits = bounds(kind)
    number = float(text) if NUMBER.fullmatch(text) else math.nan
    has_type = math.isfinite(number) and (base is float or number.is_integer())
    within_bounds = all(relation.holds(number, limit) for relation, limit in limits.items())
    if not (has_type and within_bounds):
        raise SpecError(f"Expected {describe(kind)}, but found '{text}'.", *key)
    return base(number)
