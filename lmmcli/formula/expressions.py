"""Evaluate a syntax tree on columns. Missing is NaN, and truth is 1, 0 or NaN (unknown)."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from lmmcli.arrays import Array
from lmmcli.errors import LmmError
from lmmcli.formula.bases import Basis
from lmmcli.formula.functions import CONSTANTS, ELEMENTWISE, check_functions, learn
from lmmcli.formula.functions import column_names as column_names
from lmmcli.formula.syntax import Node, parse

Values = Any  # an array with an entry for each row, or one number that stands for all rows


def _truth(x: Values) -> Values:
    """Return 0 for zero, 1 for any other number, and NaN for NaN."""
    return np.abs(np.sign(x))


def _not(x: Values) -> Values:
    return 1 - _truth(x)


def _both(a: Values, b: Values) -> Values:
    """Return `a and b`, which is false if either is, even if the other is unknown."""
    return np.where((a == 0) | (b == 0), 0.0, _truth(a) * _truth(b))


def _either(a: Values, b: Values) -> Values:
    return _not(_both(_not(a), _not(b)))


_UNARY: dict[str, Callable[[Values], Values]] = {"!": _not, "-": np.negative, "+": np.positive}
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_BINARY: dict[str, Callable[[Values, Values], Values]] = {
    **_ARITHMETIC,
    "&": _both,
    "|": _either,
    "||": _either,
    "or": _either,
}
_COMPARISONS = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}


class Columns(Protocol):
    """What the names in an expression stand for."""

    def numbers(self, name: str) -> Array: ...

    def texts(self, name: str) -> Array:
        """Return the column as strings, empty where missing."""

    def holds_text(self, name: str) -> bool: ...

    def ordinals(self, one: Array, other: Array) -> tuple[Array, Array]:
        """Return two arrays of strings as numbers in the same order, for < and >."""


def parse_condition(source: str) -> Node:
    node = parse(source)
    check_functions(node)
    return node


def is_condition(node: Node) -> bool:
    """Return whether its value is true or false."""
    if node.kind == "group" or node.is_call("I"):
        return is_condition(node.children[0])
    if node.kind == "chain":
        return node.operators[0] not in _ARITHMETIC
    if node.kind == "unary":
        return node.value == "!"
    return node.is_call("is.na")


class Evaluator:
    """`learnt` keeps the bases that scale() and its kind take from the first columns that they see, for later ones."""

    def __init__(self, columns: Columns, learnt: dict[str, Basis] | None = None) -> None:
        self.columns = columns
        self.learnt = {} if learnt is None else learnt

    def __call__(self, node: Node) -> Array:
        """Evaluate the expression.

        The result is (n,), or (columns, n) for a basis, or () if the expression names no column.
        """
        with np.errstate(all="ignore"):
            return np.asarray(self._numbers(node), float)

    def _numbers(self, node: Node) -> Values:
        match node.kind:
            case "number":
                return np.float64(node.value)
            case "pi":
                return np.float64(np.pi)
            case "name" if node.value in CONSTANTS:
                return np.float64(CONSTANTS[node.value])
            case "name":
                return self.columns.numbers(node.value)
            case "group":
                return self._numbers(node.children[0])
            case "unary":
                return _UNARY[node.value](self._numbers(node.children[0]))
            case "call" if node.value != "c":
                return self._call(node)
            case "chain":
                return self._chain(node)
        raise node.error("A number is needed here. Text can be compared with ==, and a list can follow `in`.")

    def _call(self, node: Node) -> Values:
        if node.value == "is.na":
            return self._is_missing(node.children[0])
        x = self._numbers(node.children[0])
        if node.value in ELEMENTWISE:
            return ELEMENTWISE[node.value](x)
        return self.basis(node, x)(x)

    def basis(self, call: Node, x: Array) -> Basis:
        """Return the basis of a call of one of the LEARNERS. If it has none yet, it learns one from x."""
        key = call.label(quote=True)
        if key not in self.learnt:
            self.learnt[key] = learn(call, np.extract(np.isfinite(x), x))
        return self.learnt[key]

    def _chain(self, node: Node) -> Values:
        if node.operators[0] in ("%in%", "not in"):
            return self._membership(node)
        if node.operators[0] in _COMPARISONS:
            return self._comparisons(node)
        if node.operators[0] == ":":
            raise node.error("':' joins terms of a formula. To multiply, write *.")
        result = self._numbers(node.children[0])
        for operator, operand in zip(node.operators, node.children[1:]):
            result = _BINARY[operator](result, self._numbers(operand))
        return result

    def _membership(self, node: Node) -> Values:
        value = node.children[0]
        items = node.children[1]
        is_list = items.kind in ("list", "group") or items.is_call("c")
        if len(node.operators) > 1 or not is_list:
            raise node.error('`in` takes one list, as in: Drug in ["A", "B"].')
        found = np.float64(0)
        for item in items.children:
            found = _either(found, self._compare(value, "==", item))
        return found if node.operators[0] == "%in%" else _not(found)

    def _comparisons(self, node: Node) -> Values:
        """Evaluate a chain of comparisons, in which 0 < x <= 2 means 0 < x and x <= 2."""
        if "not in" in node.operators:
            raise node.error("Join these two conditions with `and`.")
        result = np.float64(1)
        for left, operator, right in zip(node.children, node.operators, node.children[1:]):
            result = _both(result, self._compare(left, operator, right))
        return result

    def _compare(self, left: Node, operator: str, right: Node) -> Values:
        compare = _COMPARISONS[operator]
        is_equality = operator in ("==", "!=")
        if is_equality and (_is_null(left) or _is_null(right)):
            missing = self._is_missing(left if _is_null(right) else right)
            return missing if operator == "==" else _not(missing)
        if "text" in (left.kind, right.kind) or (self._holds_text(left) and self._holds_text(right)):
            a = self._texts(left)
            b = self._texts(right)
            if is_equality and (_is_blank(left) or _is_blank(right)):
                return compare(a, b).astype(float)
            if is_equality:
                return np.where((a == "") | (b == ""), np.nan, compare(a, b))
            a, b = self.columns.ordinals(a, b)
        else:
            a = self._beside_number(left)
            b = self._beside_number(right)
        return np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))

    def _beside_number(self, node: Node) -> Values:
        """Evaluate one side of a comparison of numbers. A column of the words true and false counts as 1 and 0."""
        try:
            return self._numbers(node)
        except LmmError:
            if not self._holds_text(node):
                raise
        texts = self._texts(node)
        words = np.strings.lower(texts)
        other_texts = texts[~np.isin(words, ["true", "false", ""])]
        if len(other_texts):
            raise node.error(
                f"'{node.value}' holds text, such as '{other_texts[0]}', and is compared with a number. "
                "Put a level or a date in quotes; or, if these are numbers, remove their units or symbols."
            )
        return np.where(words == "", np.nan, words == "true")

    def _holds_text(self, node: Node) -> bool:
        return node.kind == "name" and node.value not in CONSTANTS and self.columns.holds_text(node.value)

    def _is_missing(self, node: Node) -> Values:
        missing = self._texts(node) == "" if self._holds_text(node) else np.isnan(self._numbers(node))
        return missing.astype(float)

    def _texts(self, node: Node) -> Array:
        if node.kind not in ("text", "name"):
            raise node.error("This is a number, and is compared with text. Remove the quotes from the other side.")
        return np.array(node.value) if node.kind == "text" else self.columns.texts(node.value)


def _is_null(node: Node) -> bool:
    return node.kind == "name" and node.value == "null"


def _is_blank(node: Node) -> bool:
    """Return whether it is the text "", which asks about missing cells and so has an answer for them."""
    return node.kind == "text" and node.value == ""
