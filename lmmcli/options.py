"""The base of every group of options in a spec, the field types that they share, and how a value is typed."""

import json
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any

from msgspec import Meta, Struct

Probability = Annotated[float, Meta(gt=0, lt=1)]
Runs = Annotated[int, Meta(ge=1, le=1_000_000)]


class Spellings:
    """Annotates a choice with what other programs call its values, and what to write for each."""

    def __init__(self, ours: Mapping[str, str]) -> None:
        self._ours = ours

    def ours(self, text: str) -> str | None:
        return self._ours.get("".join(text.lower().split()))


class Options(Struct, frozen=True, kw_only=True):
    """Fields are spec keys. Where a field is a tuple, the spec may give one value or a list.

    `__post_init__` raises SpecError for keys that contradict each other. The docstring goes into the JSON Schema.
    """

    @classmethod
    def defaults_beside(cls, given: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the defaults that depend on the keys that are given."""
        return {}


class Deferred:
    """Annotates a field whose type is looked up only if a spec has the key, since that imports a module."""

    def __init__(self, find_type: Callable[[], Any]) -> None:
        self.find_type = find_type


def as_yaml(value: Any) -> str:
    """Return text, or lists and mappings of it, on one line that can be pasted into a spec."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{as_yaml(key)}: {as_yaml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(as_yaml, value)) + "]"
    is_plain = re.fullmatch(r"[\w/][\w./~+|() -]*(?<! )", value) and value.casefold() != "null"
    return str(value) if is_plain else json.dumps(value, ensure_ascii=False)
