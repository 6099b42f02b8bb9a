"""A spec as a tree of text, with the line of each key. Types come later, from what each key expects."""

from collections.abc import Iterator, Mapping
from os import PathLike, fspath
from typing import Any

import yaml

from lmmcli import limits
from lmmcli.errors import SpecError


class Null(str):
    """`null`, `~` or nothing. Where a name or a level is expected, it is still the text as typed."""


class Keys(dict[str, Any]):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.lines: dict[Any, int | None] = {}  # None for what the command line set


class Items(list[Any]):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.lines: dict[Any, int | None] = {}


class LineError(SpecError):
    def __init__(self, message: str, line: int) -> None:
        super().__init__(message)
        self.line = line


def parse_yaml(text: str) -> Any:
    """Built from parser events, so that nesting and aliases are bounded before they can cost anything."""
    try:
        events = yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        builder, documents = _Builder(events), []
        for event in events:
            if isinstance(event, yaml.NodeEvent):
                documents.append(builder.node(event, 0))
                if len(documents) > 1 and documents[-1] != "":
                    raise LineError(
                        "A second YAML document starts here. Put each spec in a file of its own.", _line(event)
                    )
    except yaml.MarkedYAMLError as error:
        mark = (
            error.context_mark
            if "while parsing a flow" in str(error.context) or "quoted" in str(error.context)
            else error.problem_mark
        )
        line = mark.line if mark else 0
        shown = "".join(text.split("\n")[line : line + 1]).rstrip()
        cure = (
            "Indent with spaces, not tabs."
            if "\t" in shown
            else "Check the indentation and brackets, and put quotes around a value "
            "that starts with one of ` * [ { \" ' or contains ': '."
        )
        raise LineError(f"This is not valid YAML ({error.problem}). {cure}\n    {shown[:150]}", line + 1) from None
    except (yaml.YAMLError, UnicodeError):
        raise SpecError(
            "This is not YAML text: it has control characters. Is it the data file, or a word-processor file?"
        ) from None
    return documents[0] if documents else Null("")


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


class _Builder:
    def __init__(self, events: Iterator[Any]) -> None:
        self.events, self.count = events, 0
        self.anchors: dict[str | None, tuple[Any, int]] = {}

    def node(self, event: Any, depth: int) -> Any:
        before, self.count = self.count, self.count + 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise LineError(
                    f"YAML reads *{event.anchor} as an alias. If it is a glob, put it in quotes.", _line(event)
                )
            self.count += self.anchors[event.anchor][1]
        if depth > limits.NESTING or self.count > limits.SPEC_VALUES:
            raise LineError(
                f"The spec is nested over {limits.NESTING} deep, or has over {limits.SPEC_VALUES:,} values once its "
                "aliases are expanded. Simplify it; name many responses with a glob.",
                _line(event),
            )
        if isinstance(event, yaml.AliasEvent):
            return self.anchors[event.anchor][0]
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            raise LineError("YAML reads a value that starts with ! as a tag. Put it in quotes.", _line(event))
        if isinstance(event, yaml.ScalarEvent):
            value: Any = Null(event.value) if event.implicit[0] and event.value in ("", "~", "null") else event.value
        else:
            value = self._items(depth) if isinstance(event, yaml.SequenceStartEvent) else self._keys(depth)
        if event.anchor:
            self.anchors[event.anchor] = value, self.count - before
        return value

    def _items(self, depth: int) -> Items:
        items = Items()
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            items.lines[len(items)] = _line(event)
            items.append(self.node(event, depth + 1))
        return items

    def _keys(self, depth: int) -> Keys:
        keys, merged = Keys(), dict[str, Any]()
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            key, value = self.node(event, depth + 1), self.node(next(self.events), depth + 1)
            if not isinstance(key, str):
                raise LineError("A key must be text. Put it in quotes if it has brackets or braces.", _line(event))
            if key in keys:
                raise LineError(
                    f"The key '{key}' is given twice, first on line {keys.lines[key]}. Keep one.", _line(event)
                )
            sources = value if isinstance(value, list) else [value]
            if key == "<<" and all(isinstance(source, dict) for source in sources):
                merged = {name: item for source in reversed(sources) for name, item in source.items()} | merged
            else:
                keys[str(key)], keys.lines[key] = value, _line(event)
        keys.update(merged | keys)
        return keys


def from_python(value: Any, depth: int = 0) -> Any:
    """The same tree from Python values."""
    if depth > limits.NESTING:
        raise SpecError(f"The spec is nested over {limits.NESTING} deep. Simplify it.")
    if isinstance(value, Mapping):
        return Keys({str(from_python(key)): from_python(item, depth + 1) for key, item in value.items()})
    if isinstance(value, list | tuple | range) or getattr(value, "shape", None):
        return Items([from_python(item, depth + 1) for item in value])
    if value is None or isinstance(value, bool):
        return Null("null") if value is None else str(value).lower()
    return fspath(value) if isinstance(value, PathLike) else str(value)


def assign(tree: Any, path: list[str], value: Any) -> Any:
    """A copy of the tree with the value at that path. Short forms on the way are written out."""
    if not path:
        return value
    key: Any = path[0]
    copy: Any
    if isinstance(tree, list) and key.isdecimal() and len(key) < 9 and int(key) < len(tree):
        copy, key = Items(tree), int(key)
    elif isinstance(tree, list) and not all(isinstance(item, str) for item in tree):
        raise SpecError(
            f"--set cannot put '{key}' into a list. Name an item by its position, from 0 to {len(tree) - 1}."
        )
    else:
        copy = Keys(tree if isinstance(tree, dict) else dict.fromkeys(tree, Null("")) if isinstance(tree, list) else {})
    copy.lines = dict(tree.lines) if isinstance(tree, Keys | Items) else {}
    old = copy[key] if isinstance(copy, list) else copy.get(key)
    if len(path) > 1 and isinstance(old, str) and not isinstance(old, Null) and key in ("data", "plots", "factors"):
        old = Keys({old: Null("")} if key == "factors" else {"path" if key == "data" else "format": old})
    if (
        path[1:2] == ["0"]
        and isinstance(old, dict)
        and key in ("differences", "contrasts", "checks", "stack", "fallback")
    ):
        old = Items([old])
    copy[key] = assign(old, path[1:], value)
    if len(path) == 1 or old is None:
        copy.lines[key] = None
    return copy


def locate(tree: Any, key: tuple[str | int, ...]) -> tuple[int | None, str]:
    """The line nearest to a key (0 if unknown, None if the command line set it), and the key as dotted text."""
    line: int | None = 0
    shown = []
    for part in key:
        if isinstance(part, int) and not isinstance(tree, list):
            continue  # one value stood for a list
        shown.append(str(part))
        if line is not None:
            line = tree.lines.get(part, line) if isinstance(tree, Keys | Items) else line
        known = isinstance(tree, list) and isinstance(part, int) and part < len(tree)
        tree = tree[part] if known else tree.get(part) if isinstance(tree, dict) else None
    return line, ".".join(shown)
