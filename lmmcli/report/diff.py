"""The conclusions that differ between two results.json files."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from lmmcli.batch.results import SCHEMA_VERSION
from lmmcli.errors import DataError, listing
from lmmcli.report.numbers import p_value
from lmmcli.spec.tables import CHECKS, RESPONSE_CORRELATIONS, TABLES
from lmmcli.tables import Declaration, is_number

Row = dict[str, Any]
Key = tuple[Any, ...]
Rows = dict[Key, Row]

_P_COLUMNS = ("p_across", "p_adjusted", "p")  # a conclusion rests on the first of these that a row has
_VERDICTS = ("kept", "flagged", "passed")
_INCIDENTAL = ("iterations",)  # numbers that say nothing about the data


class Stored(NamedTuple):
    """One result of a file."""

    status: str
    tables: dict[str, Rows]


class Criteria(NamedTuple):
    alpha: float
    tolerance: float | None  # the fraction by which a number may move; None lets it move freely


def load_results(path: Path) -> dict[str, Stored]:
    """The results of a results.json by title, and under "" the tables that span them. Format 1 is the only one."""
    if path.is_dir():
        path = path / "results.json"
    try:
        document = json.loads(path.read_bytes())
        version = document["schema_version"]
        if version == SCHEMA_VERSION:
            return _index(document)
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}. Check its path.") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise DataError(
            f"{path} is not a results file of lmmcli. Write one with: lmmcli run SPEC --format json"
        ) from None
    raise DataError(
        f"{path} has results format {version}, and this lmmcli reads format {SCHEMA_VERSION}. Upgrade lmmcli."
    )


def _index(document: dict[str, Any]) -> dict[str, Stored]:
    compared = (CHECKS.name, RESPONSE_CORRELATIONS.name)  # the summary only repeats rows of the results
    index = {"": Stored("ok", {name: _keyed(name, document["tables"].get(name, [])) for name in compared})}
    for result in document["results"]:
        levels = [f"{name}={level}" for name, level in sorted(result["by"].items())]
        title = ", ".join([result["response"], *levels])
        tables = {name: _keyed(name, rows) for name, rows in result["tables"].items()}
        index[title] = Stored(result["status"], tables)
    return index


def _declaration(name: str) -> Declaration:
    """A file of a later release may have a table that this one lacks. Its rows are then matched by position."""
    return TABLES.get(name) or Declaration(name=name, title=name, values=())


def _keyed(name: str, rows: list[Row]) -> Rows:
    columns = _declaration(name).keys
    found: Rows = {}
    for row in rows:
        key = tuple(row.get(column) for column in columns)
        while key in found:  # the same request was made twice
            key = (*key, None)
        found[key] = row
    return found


def changes(old: dict[str, Stored], new: dict[str, Stored], criteria: Criteria) -> Iterator[str]:
    for title in old | new:
        for line in _result_changes(old.get(title), new.get(title), criteria):
            yield f"{title}: {line}" if title else line


def _result_changes(old: Stored | None, new: Stored | None, criteria: Criteria) -> Iterator[str]:
    if old is None:
        yield "this result is new"
    elif new is None:
        yield "this result is gone"
    elif old.status != new.status:
        yield f"status {old.status} -> {new.status}"
    else:
        for name in old.tables | new.tables:
            yield from _table_changes(name, old.tables.get(name, {}), new.tables.get(name, {}), criteria)


def _table_changes(name: str, old: Rows, new: Rows, criteria: Criteria) -> Iterator[str]:
    gone = [key for key in old if key not in new]
    added = [key for key in new if key not in old]
    for word, keys in (("gone", gone), ("new", added)):
        if keys:
            yield f"{name}: {word}: {listing(_label(name, key) or 'the table' for key in keys)}"
    for key in old:
        if key in new and (found := list(_row_changes(old[key], new[key], criteria))):
            row = f"{name} {_label(name, key)}".rstrip()
            yield f"{row}: {'; '.join(found)}"


def _label(name: str, key: Key) -> str:
    table = _declaration(name)
    parts = [(column, part) for column, part in zip(table.keys, key) if part is not None]
    return " ".join(table.key_labels.get(column, "{}").format(part) for column, part in parts)


def _row_changes(old: Row, new: Row, criteria: Criteria) -> Iterator[str]:
    yield from _test_changes(old, new, criteria.alpha)
    for name in _VERDICTS:
        if old.get(name) != new.get(name):
            yield f"{name} {json.dumps(old.get(name))} -> {json.dumps(new.get(name))}"
    if criteria.tolerance is not None:
        yield from _moved_numbers(old, new, criteria.tolerance)


def _test_changes(old: Row, new: Row, alpha: float) -> Iterator[str]:
    _, old_p = _deciding_p(old)
    column, new_p = _deciding_p(new)
    was_significant = old_p is not None and old_p < alpha
    is_significant = new_p is not None and new_p < alpha
    if was_significant != is_significant:
        shown = " -> ".join("none" if p is None else p_value(p) for p in (old_p, new_p))
        yield f"{column} {shown}, {'now' if is_significant else 'no longer'} significant"
    elif is_significant and _effect(old) * _effect(new) < 0:
        yield f"estimate {old['estimate']:.4g} -> {new['estimate']:.4g}, significant in the other direction"


def _deciding_p(row: Row) -> tuple[str, float | None]:
    for column in _P_COLUMNS:
        if is_number(row.get(column)):
            return column, row[column]
    return "p", None


def _effect(row: Row) -> float:
    """The estimate less the value that its test compares it with."""
    if not is_number(row.get("estimate")):
        return 0
    null_value = row.get("margin") or row.get("rhs") or 0
    return row["estimate"] - null_value


def _moved_numbers(old: Row, new: Row, tolerance: float) -> Iterator[str]:
    for name, before in old.items():
        if name not in new or name in _INCIDENTAL:
            continue
        after = new[name]
        if is_number(before) and is_number(after):
            if abs(before - after) > tolerance * abs(before):
                yield f"{name} moved from {before:.6g} to {after:.6g}"
        elif is_number(before) or is_number(after):
            yield f"{name} moved from {json.dumps(before)} to {json.dumps(after)}"
