"""Read YAML into a tree of text.

The tree is built from the parser's events, so that nesting and aliases are bounded before they can cost anything.
"""

import codecs
import re
from collections import ChainMap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from lmmcli import limits
from lmmcli.errors import SpecError
from lmmcli.spec.tree import Items, Keys, Null

_NULLS = ("", "~", "null", "Null", "NULL")
_MOST_SHOWN = 150  # characters of a faulty line


class LineError(SpecError):
    def __init__(self, message: str, line: int) -> None:
        super().__init__(message)
        self.line = line


def read_yaml(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            raw = file.read(limits.SPEC_BYTES + 1)
    except (OSError, ValueError) as error:
        raise SpecError(f"The spec cannot be read: {getattr(error, 'strerror', error)}. Check its path.") from None
    if len(raw) > limits.SPEC_BYTES:
        raise SpecError(
            f"A spec may have {limits.SPEC_BYTES:,} bytes, and this has more. "
            "Is it the data file? For that, use `lmmcli fit`."
        )
    try:
        text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeError:
        text = raw.decode("cp1252", errors="replace")
    return parse_yaml(text.replace("\N{NO-BREAK SPACE}", " "))  # text pasted from a web page is indented with those


def parse_yaml(text: str) -> Any:
    try:
        return _only_document(yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)))
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text) from None
    except (yaml.YAMLError, UnicodeError):
        raise SpecError(
            "This is not YAML text: it has control characters. Is it the data file, or a word-processor file? "
            "For a data file, `lmmcli init FILE` prints a spec to start from."
        ) from None


def _only_document(events: Iterator[Any]) -> Any:
    builder = _Builder(events)
    documents = []
    for event in events:
        if isinstance(event, yaml.NodeEvent):
            documents.append(builder.node(event, 0))
            if len(documents) > 1 and documents[-1] != "":
                raise LineError("A second YAML document starts here. Put each spec in a file of its own.", _line(event))
    return documents[0] if documents else Null("")


def _syntax_error(error: yaml.MarkedYAMLError, text: str) -> LineError:
    # A bracket or quote that is never closed is noticed much later, so point to where it opens.
    is_unclosed = "while parsing a flow" in str(error.context) or "quoted" in str(error.context)
    mark = error.context_mark if is_unclosed else error.problem_mark
    index = mark.line if mark else 0
    lines = text.split("\n")
    shown = lines[index].rstrip() if index < len(lines) else ""
    if "\t" in shown:
        cure = "Indent with spaces, not tabs."
    elif shown.startswith(" ") and index and re.match(r"data: +[^\s{#]", lines[index - 1]):
        cure = "With other keys under `data`, the file needs a key too, as in data: {path: FILE, sheet: NAME}."
    else:
        cure = (
            "Check the indentation and brackets, and put quotes around a value "
            "that starts with one of ` * [ { \" ' or contains ': '."
        )
    return LineError(f"This is not valid YAML ({error.problem}). {cure}\n    {shown[:_MOST_SHOWN]}", index + 1)


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


class _Anchor(NamedTuple):
    value: Any
    n_values: int  # that an alias of it adds to the tree


class _Builder:
    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.n_values = 0  # so far, with aliases expanded
        self.anchors: dict[str | None, _Anchor] = {}

    def node(self, event: Any, depth: int) -> Any:
        """Return the value that starts with this event."""
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, depth)
        n_before = self.n_values
        self._count(1, event, depth)
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            raise LineError("YAML reads a value that starts with ! as a tag. Put it in quotes.", _line(event))
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            is_unquoted, _ = event.implicit
            value = Null(event.value) if is_unquoted and event.value in _NULLS else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._items(depth)
        else:
            value = self._keys(depth)
        if event.anchor:
            self.anchors[event.anchor] = _Anchor(value, self.n_values - n_before)
        return value

    def _alias(self, event: Any, depth: int) -> Any:
        if event.anchor not in self.anchors:
            raise LineError(f"YAML reads *{event.anchor} as an alias. If it is a glob, put it in quotes.", _line(event))
        anchor = self.anchors[event.anchor]
        self._count(1 + anchor.n_values, event, depth)
        return anchor.value

    def _count(self, n_values: int, event: Any, depth: int) -> None:
        self.n_values += n_values
        if depth > limits.NESTING or self.n_values > limits.SPEC_VALUES:
            raise LineError(
                f"The spec is nested over {limits.NESTING} deep, or has over {limits.SPEC_VALUES:,} values once its "
                "aliases are expanded. Simplify it; name many responses with a glob.",
                _line(event),
            )

    def _items(self, depth: int) -> Items:
        items = Items()
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            items.lines[len(items)] = _line(event)
            items.append(self.node(event, depth + 1))
        return items

    def _keys(self, depth: int) -> Keys:
        keys = Keys()
        merged = []  # the mappings that `<<` names; the first to give a key wins, unless this one gives it
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            key = self.node(event, depth + 1)
            value = self.node(next(self.events), depth + 1)
            if not isinstance(key, str):
                raise LineError("A key must be text. Put it in quotes if it has brackets or braces.", _line(event))
            if key in keys:
                raise LineError(
                    f"The key '{key}' is given twice, first on line {keys.lines[key]}. Keep one.", _line(event)
                )
            sources = value if isinstance(value, list) else [value]
            if key == "<<" and all(isinstance(source, dict) for source in sources):
                merged += sources
            else:
                keys[str(key)] = value
                keys.lines[key] = _line(event)
        for name, value in ChainMap(*merged).items():
            keys.setdefault(name, value)
        return keys
