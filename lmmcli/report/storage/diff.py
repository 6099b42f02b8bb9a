"""The conclusions that differ between two results.json files."""

import json
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

from lmmcli.errors import Notice, listing
from lmmcli.report.numbers import p_value
from lmmcli.report.significance import deciding_p
from lmmcli.report.storage.recoding import recoded_factors, without_redefined
from lmmcli.report.storage.stored import Row, StoredFile, StoredLayout, StoredResult
from lmmcli.tables import is_number

Key = tuple[Any, ...]

_VERDICTS = ("kept", "flagged", "passed")
_INCIDENTAL = ("iterations",)  # numbers that say nothing about the data
REPEATING = ("summary",)  # tables that only repeat rows of others


class Criteria(NamedTuple):
    alpha: float
    tolerance: float | None  # the fraction by which a number may move; None lets it move freely
    warnings: bool  # a warning that came or went is a change
    tables: Sequence[str] = ()  # those to compare; by default all


class _Side(NamedTuple):
    """One table of one result, in one of the files."""

    rows: list[Row]
    layout: StoredLayout


def changes(old: StoredFile, new: StoredFile, criteria: Criteria) -> Iterator[str]:
    for title in old.results | new.results:
        for line in _result_changes(title, old, new, criteria):
            yield f"{title}: {line}" if title else line


def what_is_not_compared(old: StoredFile, new: StoredFile) -> str | None:
    """Return a sentence on the coefficients that `changes` does not compare, if there are any."""
    shared = [title for title in old.results if title in new.results]
    factors = dict.fromkeys(factor for title in shared for factor in _recoded(title, old, new))
    if not factors:
        return None
    return (
        f"The reference level or the coding of {listing(factors)} differs, so the coefficients that depend on it mean "
        "something else, and are not compared. Tests, means and differences are."
    )


def _recoded(title: str, old: StoredFile, new: StoredFile) -> list[str]:
    return recoded_factors(old.results[title], new.results[title], old.coding != new.coding)


def _result_changes(title: str, old_file: StoredFile, new_file: StoredFile, criteria: Criteria) -> Iterator[str]:
    old = old_file.results.get(title)
    new = new_file.results.get(title)
    if old is None:
        yield "this result is new"
    elif new is None:
        yield "this result is gone"
    elif old.status != new.status:
        yield f"status {old.status} -> {new.status}"
    else:
        recoded = _recoded(title, old_file, new_file)
        for name in old.tables | new.tables:
            both_know = name in old_file.layouts and name in new_file.layouts
            if both_know and name not in REPEATING and name in (criteria.tables or [name]):
                before = _Side(without_redefined(name, old.tables.get(name, []), recoded), old_file.layouts[name])
                after = _Side(without_redefined(name, new.tables.get(name, []), recoded), new_file.layouts[name])
                yield from _table_changes(name, before, after, criteria)
        if criteria.warnings:
            yield from _warning_changes(old, new)


def _warning_changes(old: StoredResult, new: StoredResult) -> Iterator[str]:
    for code, message in _only_in(old.warnings, new.warnings):
        yield f"warning gone: {code}: {message}"
    for code, message in _only_in(new.warnings, old.warnings):
        yield f"warning new: {code}: {message}"


def _only_in(warnings: list[Notice], others: list[Notice]) -> list[Notice]:
    """Return the warnings that `others` lacks.

    Only codes are compared, since messages quote numbers that move, and releases reword them.
    """
    other_codes = {warning.code for warning in others}
    return [warning for warning in warnings if warning.code not in other_codes]


def _table_changes(name: str, old_side: _Side, new_side: _Side, criteria: Criteria) -> Iterator[str]:
    key_columns = [column for column in old_side.layout.keys if column in new_side.layout.keys]
    old = _keyed(old_side.rows, key_columns, left_out=_unknown_to(new_side, old_side.rows))
    new = _keyed(new_side.rows, key_columns, left_out=_unknown_to(old_side, new_side.rows))
    gone = [key for key in old if key not in new]
    added = [key for key in new if key not in old]
    for word, keys in (("gone", gone), ("new", added)):
        if keys:
            yield f"{name}: {word}: {listing(_label(name, key_columns, key) or 'the table' for key in keys)}"
    for key in old:
        if key in new and (found := list(_row_changes(old[key], new[key], criteria))):
            row = f"{name} {_label(name, key_columns, key)}".rstrip()
            yield f"{row}: {'; '.join(found)}"


def _unknown_to(side: _Side, rows: list[Row]) -> set[str]:
    """Return the columns of these rows that the release of `side` would not have written, whatever the options."""
    known = _columns(side.rows) | set(side.layout.on_request)
    if "p" in known:
        known.add("p_across")
    return _columns(rows) - known


def _columns(rows: list[Row]) -> set[str]:
    return set().union(*rows)


def _keyed(rows: list[Row], key_columns: Sequence[str], left_out: Collection[str]) -> dict[Key, Row]:
    found: dict[Key, Row] = {}
    for row in rows:
        key = tuple(row.get(column) for column in key_columns)
        while key in found:  # the same request was made twice
            key = (*key, None)
        if left_out:
            row = {column: value for column, value in row.items() if column not in left_out}
        found[key] = row
    return found


def _label(name: str, key_columns: Sequence[str], key: Key) -> str:
    from lmmcli.spec.tables import TABLES  # slow to import, and needed only once something has changed

    templates = TABLES[name].key_labels if name in TABLES else {}
    parts = [(column, part) for column, part in zip(key_columns, key) if part is not None]
    return " ".join(templates.get(column, "{}").format(part) for column, part in parts)


def _row_changes(old: Row, new: Row, criteria: Criteria) -> Iterator[str]:
    if "flagged" not in new:  # a diagnostic check has a level of its own
        yield from _test_changes(old, new, criteria.alpha)
    yield from _equivalence_changes(old.get("p_equivalence"), new.get("p_equivalence"), criteria.alpha)
    for name in _VERDICTS:
        if old.get(name) != new.get(name):
            yield f"{name} {json.dumps(old.get(name))} -> {json.dumps(new.get(name))}"
    if criteria.tolerance is not None:
        yield from _moved_numbers(old, new, criteria.tolerance)


def _test_changes(old: Row, new: Row, alpha: float) -> Iterator[str]:
    _, old_p = deciding_p(old)
    column, new_p = deciding_p(new)
    was_significant = old_p is not None and old_p < alpha
    is_significant = new_p is not None and new_p < alpha
    if was_significant != is_significant:
        shown = " -> ".join("none" if p is None else p_value(p) for p in (old_p, new_p))
        yield f"{column} {shown}, {'now' if is_significant else 'no longer'} significant"
    elif is_significant and _effect(old) * _effect(new) < 0:
        yield f"estimate {old['estimate']:.4g} -> {new['estimate']:.4g}, significant in the other direction"


def _equivalence_changes(old_p: float | None, new_p: float | None, alpha: float) -> Iterator[str]:
    if old_p is not None and new_p is not None and (old_p < alpha) != (new_p < alpha):
        verdict = "now" if new_p < alpha else "no longer"
        yield f"p_equivalence {p_value(old_p)} -> {p_value(new_p)}, {verdict} equivalent"


def _effect(row: Row) -> float:
    """Return the estimate less the value that its test compares it with."""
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
