"""A spec as a tree of text, with the line of each key. Types come later, from what each key expects."""

from collections.abc import Mapping
from os import PathLike, fspath
from typing import Any

from lmmcli import limits
from lmmcli.errors import SpecError

Key = tuple[str | int, ...]  # a path into the tree

_MOST_DIGITS = 8  # of a position in a list
# The key that a single value stands for: `data: x.csv` is short for `data: {path: x.csv}`.
_SHORT_FOR = {"data": "path", "plots": "format"}
# The lists of mappings, for which one mapping may stand.
_LISTS = ("differences", "contrasts", "checks", "stack", "fallback")


class Null(str):
    """`null`, `Null`, `NULL`, `~` or nothing. Where a name or a level is expected, it is still the text as typed."""


class Keys(dict[str, Any]):
    """A mapping."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.lines: dict[Any, int | None] = {}  # None for what the command line set


class Items(list[Any]):
    """A list."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.lines: dict[Any, int | None] = {}


def from_python(value: Any, depth: int = 0) -> Any:
    """Return the tree of a spec that is given as Python values."""
    if depth > limits.NESTING:
        raise SpecError(f"The spec is nested over {limits.NESTING} deep. Simplify it.")
    if isinstance(value, Mapping):
        return Keys({str(from_python(key)): from_python(item, depth + 1) for key, item in value.items()})
    is_array = bool(getattr(value, "shape", None))
    if isinstance(value, list | tuple | range) or is_array:
        return Items([from_python(item, depth + 1) for item in value])
    if value is None:
        return Null("null")
    if isinstance(value, bool):
        return str(value).lower()
    return fspath(value) if isinstance(value, PathLike) else str(value)


def assign(tree: Any, path: list[str], value: Any) -> Any:
    """Return a copy of the tree with the value at that path. Short forms on the way are written out."""
    if not path:
        return value
    name, *rest = path
    copy, key = _copy_for(tree, name)
    copy.lines = dict(tree.lines) if isinstance(tree, Keys | Items) else {}
    old = _child(copy, key)
    if rest:
        old = _written_out(name, old, rest[0])
    copy[key] = assign(old, rest, value)
    if not rest or old is None:
        copy.lines[key] = None
    return copy


def _copy_for(tree: Any, name: str) -> tuple[Any, str | int]:
    """Return a copy of the tree's top in which that part of a path can be set, and its key or position there."""
    if isinstance(tree, dict):
        return Keys(tree), name
    if not isinstance(tree, list):
        return Keys(), name
    if name.isdecimal() and len(name) <= _MOST_DIGITS and int(name) < len(tree):
        return Items(tree), int(name)
    if all(isinstance(item, str) for item in tree):  # a list of names is short for a mapping without values
        return Keys(dict.fromkeys(tree, Null(""))), name
    raise SpecError(f"--set cannot put '{name}' into a list. Name an item by its position, from 0 to {len(tree) - 1}.")


def _written_out(name: str, value: Any, next_name: str) -> Any:
    """Return the long form of the value of the key `name`, for a path that goes on into it."""
    if isinstance(value, str) and not isinstance(value, Null):
        if name == "factors":
            return Keys({value: Null("")})
        if name in _SHORT_FOR:
            return Keys({_SHORT_FOR[name]: value})
    if isinstance(value, dict) and name in _LISTS and next_name == "0":
        return Items([value])
    return value


def _child(tree: Any, key: str | int) -> Any:
    """Return the value under this key or position, or None if there is none."""
    if isinstance(tree, dict):
        return tree.get(key)
    if isinstance(tree, list) and isinstance(key, int) and key < len(tree):
        return tree[key]
    return None


def locate(tree: Any, key: Key) -> tuple[int | None, str]:
    """Return the line nearest to a key (0 if unknown, None if the command line set it), and the key as dotted text."""
    line: int | None = 0
    shown = []
    for part in key:
        if isinstance(part, int) and not isinstance(tree, list):
            continue  # one value stood for a list
        shown.append(str(part))
        if line is not None and isinstance(tree, Keys | Items):
            line = tree.lines.get(part, line)
        tree = _child(tree, part)
    return line, ".".join(shown)
