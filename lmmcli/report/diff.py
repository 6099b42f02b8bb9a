"""The conclusions that differ between two results.json files."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lmmcli.batch.results import SCHEMA_VERSION
from lmmcli.errors import DataError, listing
from lmmcli.report.numbers import p_value
from lmmcli.spec.tables import CHECKS, RESPONSE_CORRELATIONS, TABLES

Row = dict[str, Any]
_OVERALL = {table.name: table.keys for table in (CHECKS, RESPONSE_CORRELATIONS)}


def load_results(path: Path) -> dict[str, Any]:
    """A stored results.json, in today's format. Format 1 is the only one so far."""
    path = path / "results.json" if path.is_dir() else path
    try:
        document = json.loads(path.read_bytes())
        version = document["schema_version"]
        if version == SCHEMA_VERSION:
            _index(document)
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}. Check its path.") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise DataError(
            f"{path} is not a results file of lmmcli. Write one with: lmmcli run SPEC --format json"
        ) from None
    if version != SCHEMA_VERSION:
        raise DataError(
            f"{path} has results format {version}, and this lmmcli reads format {SCHEMA_VERSION}. Upgrade lmmcli."
        )
    return dict(document)


def _keyed(rows: list[Row], keys: tuple[str, ...]) -> dict[tuple[Any, ...], Row]:
    found: dict[tuple[Any, ...], Row] = {}
    for row in rows:
        key = tuple(row.get(name) for name in keys)
        while key in found:
            key = (*key, None)
        found[key] = row
    return found


def _index(document: dict[str, Any]) -> dict[str, tuple[str, dict[str, dict[tuple[Any, ...], Row]]]]:
    """For each result, by its title: its status, and its rows by table and key."""
    index = {"": ("ok", {name: _keyed(document["tables"].get(name, []), keys) for name, keys in _OVERALL.items()})}
    for result in document["results"]:
        title = ", ".join([result["response"], *(f"{name}={level}" for name, level in sorted(result["by"].items()))])
        index[title] = (
            result["status"],
            {
                name: _keyed(rows, TABLES[name].keys if name in TABLES else ())
                for name, rows in result["tables"].items()
            },
        )
    return index


def changes(old: dict[str, Any], new: dict[str, Any], alpha: float, tolerance: float | None) -> Iterator[str]:
    before, after = _index(old), _index(new)
    for title in before | after:
        if title not in before or title not in after:
            yield f"{title}: this result is {'new' if title in after else 'gone'}"
        elif before[title][0] != after[title][0]:
            yield f"{title}: status {before[title][0]} -> {after[title][0]}"
        else:
            for name in before[title][1] | after[title][1]:
                one, other = before[title][1].get(name, {}), after[title][1].get(name, {})
                yield from (
                    f"{title}: " * bool(title) + line for line in _table_changes(name, one, other, alpha, tolerance)
                )


def _label(name: str, key: tuple[Any, ...]) -> str:
    if name not in TABLES:  # from a later release
        return ""
    table = TABLES[name]
    parts = [(column, part) for column, part in zip(table.keys, key) if part is not None]
    return " ".join(table.key_labels.get(column, "{}").format(part) for column, part in parts)


def _table_changes(
    name: str, old: dict[tuple[Any, ...], Row], new: dict[tuple[Any, ...], Row], alpha: float, tolerance: float | None
) -> Iterator[str]:
    for word, one, other in (("gone", old, new), ("new", new, old)):
        if keys := [key for key in one if key not in other]:
            yield f"{name}: {word}: {listing(_label(name, key) or 'the table' for key in keys)}"
    for key in (key for key in old if key in new):
        if found := list(_row_changes(old[key], new[key], alpha, tolerance)):
            yield f"{name} {_label(name, key)}".rstrip() + f": {'; '.join(found)}"


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _p(row: Row) -> tuple[str, float | None]:
    return next(
        ((name, row[name]) for name in ("p_across", "p_adjusted", "p") if _is_number(row.get(name))), ("p", None)
    )


def _effect(row: Row) -> float:
    """The estimate less the value that its test compares it with."""
    return row["estimate"] - (row.get("margin") or row.get("rhs") or 0) if _is_number(row.get("estimate")) else 0


def _row_changes(old: Row, new: Row, alpha: float, tolerance: float | None) -> Iterator[str]:
    (_, before), (column, after) = _p(old), _p(new)
    was, now = (p is not None and p < alpha for p in (before, after))
    if was != now:
        shown = " -> ".join("none" if p is None else p_value(p) for p in (before, after))
        yield f"{column} {shown}, {'now' if now else 'no longer'} significant"
    elif now and _effect(old) * _effect(new) < 0:
        yield f"estimate {old['estimate']:.4g} -> {new['estimate']:.4g}, significant in the other direction"
    for name in ("kept", "flagged", "passed"):
        if old.get(name) != new.get(name):
            yield f"{name} {json.dumps(old.get(name))} -> {json.dumps(new.get(name))}"
    if tolerance is None:
        return
    for name in (name for name in old if name in new and name != "iterations"):
        one, other = old[name], new[name]
        if _is_number(one) and _is_number(other):
            if abs(one - other) > tolerance * abs(one):
                yield f"{name} moved from {one:.6g} to {other:.6g}"
        elif _is_number(one) or _is_number(other):
            yield f"{name} moved from {json.dumps(one)} to {json.dumps(other)}"
