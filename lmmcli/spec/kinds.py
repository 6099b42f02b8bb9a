"""The types that options declare, which are called kinds here: taking them apart, and putting them into words."""

import operator
from collections.abc import Callable
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin

from msgspec import structs

from lmmcli.errors import listing
from lmmcli.options import Deferred, Options

_MOST_CHOICES = 20  # that a message lists
_WORDS = {str: "text", bool: "true or false", int: "a whole number", float: "a number"}


class Relation(NamedTuple):
    holds: Callable[[float, float], bool]
    words: str
    keyword: str  # in JSON Schema


_RELATIONS = {
    "gt": Relation(operator.gt, "above", "exclusiveMinimum"),
    "ge": Relation(operator.ge, "at least", "minimum"),
    "lt": Relation(operator.lt, "below", "exclusiveMaximum"),
    "le": Relation(operator.le, "at most", "maximum"),
}


def is_union(kind: Any) -> bool:
    return get_origin(kind) in (Union, UnionType)


def members(kind: Any) -> tuple[Any, ...]:
    """Return the alternatives of a union, or else the kind itself."""
    return get_args(kind) if is_union(kind) else (kind,)


def is_options(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Options)


def bounds(kind: Any) -> tuple[Any, dict[Relation, float]]:
    """Return the plain type, and any bounds that its annotation sets on a number."""
    if get_origin(kind) is not Annotated:
        return kind, {}
    base, meta = get_args(kind)
    limits = {relation: getattr(meta, name, None) for name, relation in _RELATIONS.items()}
    return base, {relation: limit for relation, limit in limits.items() if limit is not None}


def type_of(field: structs.FieldInfo) -> Any:
    arguments = get_args(field.type)
    if get_origin(field.type) is Annotated and isinstance(arguments[1], Deferred):
        return arguments[1].find_type()
    return field.type


def null_is_default(field: structs.FieldInfo) -> bool:
    """Return whether a null stands for the field's default.

    It does not for a switch: whoever writes `ranova:` and no value more likely means on than off.
    """
    return not field.required and not isinstance(field.default, bool)


def describe(kind: Any) -> str:
    origin = get_origin(kind)
    arguments = get_args(kind)
    if is_union(kind):
        return ", or ".join(describe(member) for member in arguments if member is not NoneType)
    if origin is Annotated:
        base, limits = bounds(kind)
        conditions = " and ".join(f"{relation.words} {limit:,}" for relation, limit in limits.items())
        return f"{describe(base)} {conditions}".strip()
    if origin is Literal:
        return f"one of {listing(arguments, _MOST_CHOICES)}"
    if origin is tuple:
        return f"{describe(arguments[0])} (or a list of those)"
    if origin is dict:
        return f"a mapping from names to {describe(arguments[1])}"
    if is_options(kind):
        keys = kind.__struct_fields__
        return f"a mapping with the keys {listing(keys, _MOST_CHOICES)}" if keys else "{}"
    return _WORDS[kind]
