"""The expressions of computed columns: those of a filter, with `ifelse`, `NA`, `round`, `as.numeric` and summaries."""

import re
from typing import NamedTuple

from lmmcli.errors import suggestion
from lmmcli.formula.functions import ELEMENTWISE, OF_DEFINITIONS, SUMMARIES, check_functions
from lmmcli.formula.syntax import Node, name_node, parse

_FUNCTIONS = [*OF_DEFINITIONS, *SUMMARIES, "is.na", "scale", *(name for name in ELEMENTWISE if name != "offset")]
_MOST_DIGITS = 15


class Summary(NamedTuple):
    of: Node | None  # None counts the rows
    by: list[str]


def parse_definition(source: str) -> Node:
    """Return the tree, with `NA` as the constant `null`. Raises SpecError for any fault that needs no data."""
    node = _with_null(parse(source))
    _check(node)
    return node


def _with_null(node: Node) -> Node:
    if node.kind == "name" and node.source[node.start : node.end] == "NA":  # in backticks, it is a column
        return node._replace(value="null")
    return node._replace(children=tuple(map(_with_null, node.children)))


def _check(node: Node) -> None:
    operands = node.children
    if node.kind in ("dot", "keyword"):
        check_functions(node)
        raise node.error("This stands for no column here. Name one.")
    if node.is_call(*SUMMARIES):
        operands = tuple(filter(None, [summary_of(node).of]))
    elif node.is_call("ifelse"):
        if len(operands) != 3:
            raise node.error("ifelse() takes a condition, the value where it holds, and the value where it does not.")
    elif node.is_call("round"):
        digits_of(node)
        operands = operands[:1]
    elif node.is_call("scale"):
        check_functions(node._replace(children=(*(name_node("x") for _ in operands[:1]), *operands[1:])))
        operands = operands[:1]
    elif node.kind == "call" and node.value != "c":
        if node.value not in _FUNCTIONS:
            raise node.error(
                f"`compute` has no function '{node.value}'. {suggestion(node.value, _FUNCTIONS, 'functions')}"
            )
        if len(operands) != 1:
            raise node.error(f"{node.value}() takes one argument.")
    for operand in operands:
        _check(operand)


def summary_of(call: Node) -> Summary:
    plain = [child for child in call.children if child.kind != "keyword"]
    if len(plain) > 1 or not (plain or call.value == "count"):
        raise call.error(
            f"{call.value}() takes one column or expression, and groups as in by = id. It runs down the rows; to "
            "combine columns, use arithmetic or ifelse()."
        )
    by: list[str] = []
    for keyword in (child for child in call.children if child.kind == "keyword"):
        (value,) = keyword.children
        names = value.children if value.kind == "list" or value.is_call("c") else [value]
        if keyword.value == "by" and not by and names and all(name.kind == "name" for name in names):
            by = [name.value for name in names]
        elif not (keyword.value == "na.rm" and value.value in ("TRUE", "true")):  # as R needs it
            raise keyword.error("A summary takes by = a or by = c(a, b), and always skips missing values.")
    return Summary(plain[0] if plain else None, by)


def digits_of(call: Node) -> int:
    """Return the decimals that a call of round() asks for."""
    if len(call.children) == 1:
        return 0
    text = call.children[-1].label().removeprefix("digits = ") if len(call.children) == 2 else ""
    if not re.fullmatch("-?[0-9]{1,2}", text) or abs(int(text)) > _MOST_DIGITS:
        raise call.error(f"round() takes a value, and perhaps a whole number of decimals up to {_MOST_DIGITS}.")
    return int(text)
