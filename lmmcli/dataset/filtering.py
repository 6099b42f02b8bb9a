"""Keep the rows that meet a condition, and say where that loses rows which the user may want."""

from collections.abc import Iterator, Sequence

import numpy as np

from lmmcli.arrays import Array
from lmmcli.dataset.table import Dataset
from lmmcli.errors import Notice, SpecError, located, plural
from lmmcli.formula.expressions import Evaluator, is_condition, parse_condition
from lmmcli.formula.functions import column_names, resolve_pi
from lmmcli.formula.syntax import Node, backticked

_EQUAL = ("==", "%in%")
_UNEQUAL = ("!=", "not in")
_AND = ("&",)
_OR = ("|", "||", "or")


def apply_filter(
    data: Dataset, source: str, needed: Sequence[str], responses: Sequence[Sequence[str]]
) -> tuple[Dataset, list[Notice]]:
    """Return the rows for which the condition is true; those for which it is unknown go too.

    A row is of use only if it has all the `needed` columns, and all the columns of at least one of the `responses`.
    """
    condition, truth, notices = evaluate_condition(data, source, "filter")
    if np.isnan(truth).any():
        undecided = np.isnan(truth) & _could_be(True, condition, data)
        notices += _missing_notices(data, condition, _of_use(data, undecided, needed, responses))
    kept = np.flatnonzero(truth == 1)
    if not len(kept):
        hint = notices[0].message if notices else "Loosen it."
        raise SpecError(f"The filter leaves none of the {len(data):,} rows. {hint}", "filter")
    return data.take(kept), notices


def evaluate_condition(data: Dataset, source: str, key: str) -> tuple[Node, Array, list[Notice]]:
    """Return the condition under this key of the spec, its value in each row, and warnings of misspelt levels."""
    with located(key):
        condition = _parse(source, data, key)
        truth = np.broadcast_to(Evaluator(data)(condition), len(data))
    return condition, truth, list(unknown_levels(data, condition, _subject(key)))


def _subject(key: str) -> str:
    return "The filter" if key == "filter" else f"`{key}`"


def _parse(source: str, data: Dataset, key: str) -> Node:
    condition = resolve_pi(parse_condition(source), data.names)
    if not is_condition(condition):
        raise condition.error(f'{_subject(key)} must be a condition, such as: Time >= 1 and Drug != "Placebo".')
    for name in column_names(condition):
        try:
            data.position(name)
        except SpecError as error:
            raise SpecError(f'{error} If it is a level, put it in quotes: "{name}".') from None
    return condition


def _operator(node: Node) -> str | None:
    return node.operators[0] if node.kind == "chain" else None


def unknown_levels(data: Dataset, condition: Node, subject: str) -> Iterator[Notice]:
    for node in condition.walk():
        if _operator(node) not in _EQUAL + _UNEQUAL:
            continue
        left = node.children[0]
        if left.kind != "name" or left.value not in data:
            continue
        for part in node.walk():
            if part.kind == "text" and part.value and not (data.texts(left.value) == part.value).any():
                comparison = f"{subject} compares '{left.value}' with \"{part.value}\""
                yield Notice("unknown_level", f"{comparison}, which no row has. Check its spelling and case.")


def _could_be(outcome: bool, node: Node, data: Dataset) -> Array:
    """Return whether each row would give this outcome for some values in its gaps."""
    if node.kind == "group":
        return _could_be(outcome, node.children[0], data)
    if node.kind == "unary" and node.value == "!":
        return _could_be(not outcome, node.children[0], data)
    operator = _operator(node)
    if operator in _AND + _OR:
        parts = [_could_be(outcome, child, data) for child in node.children]
        needs_every_part = outcome if operator in _AND else not outcome
        return np.all(parts, axis=0) if needs_every_part else np.any(parts, axis=0)
    value = np.broadcast_to(Evaluator(data)(node), len(data))
    unknown = np.isnan(value)
    certain = ~unknown & ((value != 0) == outcome)
    # A flag that is Y or blank has no other way to say no, so whoever asks for Y means the blanks to go.
    asks_for_a_value = operator in (_EQUAL if outcome else _UNEQUAL)
    if asks_for_a_value and certain.any() and (certain | unknown).all():
        return certain
    return certain | unknown


def _of_use(data: Dataset, rows: Array, needed: Sequence[str], responses: Sequence[Sequence[str]]) -> Array:
    """Return which of the rows some model could have been fitted to.

    The rows are given and returned as (n,) truth values.
    """

    def with_values(candidates: Array, names: Sequence[str]) -> Array:
        for name in names:
            if len(data.positions.get(name, ())) <= 1:  # a repeated name fails its own result, later
                candidates = candidates & ~data.column(name, keep=False).missing
        return candidates

    complete = with_values(rows, needed)
    useful = np.zeros(len(data), bool)
    for names in responses:
        if np.array_equal(useful, complete):
            break
        useful |= with_values(complete, names)
    return useful


def _missing_notices(data: Dataset, condition: Node, lost: Array) -> list[Notice]:
    names = [name for name in column_names(condition) if data.column(name).missing[lost].any()]
    if not names:
        return []
    count = int(np.count_nonzero(lost & np.any([data.column(name).missing for name in names], axis=0)))
    test = f"is.na({backticked(names[0])})"
    message = (
        f"The filter left out {count:,} of {plural(len(data), 'row')} only because they have no value for "
        f"{' or '.join(names)}: a comparison with a missing value is never true. To keep them, add "
        f"`or {test}` to the comparison; if they are meant to go, add `and not {test}`."
    )
    return [Notice("filter_missing", message)]
