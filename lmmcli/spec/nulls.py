"""YAML also spells null as `NULL` and `Null`, and data from databases have those very words as levels.

In a list, and as a key, they are text like any other. This module keeps them text where they are a key's only value
and name something in the data or the output.
"""

from typing import Any

from lmmcli.spec.tree import Null

_NAMING_KEYS = ("reference", "event", "control", "levels", "missing", "name")


def with_names_as_text(options: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of one group of options, with plain text for each such word that is a name."""
    result = dict(options)
    for key in _NAMING_KEYS:
        if _is_capitalised_null(options.get(key)):
            result[key] = str(options[key])
    recode = options.get("recode")
    if isinstance(recode, dict):  # to recode to null makes a level missing, unless the factor is said to have it
        levels = options.get("levels")
        named = [options.get("reference"), *(levels if isinstance(levels, list) else [levels])]
        result["recode"] = {
            old: str(new) if _is_capitalised_null(new) and new in named else new for old, new in recode.items()
        }
    return result


def _is_capitalised_null(value: Any) -> bool:
    return isinstance(value, Null) and value in ("NULL", "Null")
