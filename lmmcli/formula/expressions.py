"""Evaluate a syntax tree on columns. Missing is NaN, and truth is 1, 0 or NaN (unknown)."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from lmmcli.arrays import Array
from lmmcli.errors import LmmError, suggestion
from lmmcli.formula.syntax import Node, parse

_ELEMENTWISE: dict[str, Callable[[Array], Array]] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "I": np.positive,
    "offset": np.positive,
}
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_COMPARISONS = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_CONSTANTS = {"true": 1.0, "TRUE": 1.0, "false": 0.0, "FALSE": 0.0, "null": np.nan}
_FUNCTIONS = [*_ELEMENTWISE, "scale", "poly", "factor", "is.na"]
_OPTIONS = {"poly": ("degree", "raw"), "scale": ("center", "scale")}


class Columns(Protocol):
    """What the names in an expression stand for."""

    def numbers(self, name: str) -> Array: ...

    def texts(self, name: str) -> Array:
        """Strings, empty where missing."""

    def holds_text(self, name: str) -> bool: ...

    def ordinals(self, one: Array, other: Array) -> tuple[Array, Array]:
        """Two arrays of strings as numbers in the same order, for < and >."""


def options(call: Node) -> dict[str, float]:
    """The arguments of poly() or scale() after the first, by name."""
    allowed, found = _OPTIONS.get(call.value, ()), {}
    for position, argument in enumerate(call.children[1:]):
        named = argument.kind == "keyword"
        name = argument.value if named else allowed[position] if position < len(allowed) else ""
        value = argument.children[0] if named else argument
        if name not in allowed or not (value.kind == "number" or (value.kind == "name" and value.value in _CONSTANTS)):
            takes = f"a column and the constants {' and '.join(allowed)}" if allowed else "one argument"
            raise argument.error(f"{call.value}() takes {takes}.")
        found[name] = float(value.value) if value.kind == "number" else _CONSTANTS[value.value]
    return found


def check_functions(node: Node, outermost: tuple[str, ...] = ()) -> None:
    """Refuse unknown functions and misplaced arguments, before any data are read."""
    if node.kind == "keyword":
        raise node.error("Write == to compare.")
    children = node.children
    if node.kind == "call" and node.value != "c":
        if node.value not in _FUNCTIONS:
            cure = suggestion(node.value, _FUNCTIONS, "functions")
            if node.value in ("cs", "csh", "ar1", "ar1h", "us", "toep", "toeph", "sp_exp"):
                cure = "Residual patterns go under the spec's `residual` key."
            raise node.error(f"There is no function '{node.value}'. {cure}")
        if not children:
            raise node.error(f"{node.value}() needs a column.")
        if node.value in ("poly", "factor", "offset") and node.value not in outermost:
            raise node.error(f"{node.value}() must be a term of its own, on the right side of a formula.")
        if node.value in ("factor", "is.na") and children[0].kind != "name":
            raise node.error(f"{node.value}() takes the name of a column.")
        given = options(node)
        if given.get("degree", 1) not in range(1, 21):
            raise node.error("The degree of poly() is a whole number from 1 to 20.")
        if any(given.get(name, 1) not in (0, 1) for name in ("raw", "center", "scale")):
            raise node.error("raw, center and scale are true or false. For a centre of 5, write I(x - 5).")
        children = children[:1]
    for child in children:
        check_functions(child)


def parse_condition(source: str) -> Node:
    node = parse(source)
    check_functions(node)
    return node


def column_names(node: Node) -> list[str]:
    return [name for name in node.names() if name not in _CONSTANTS]


def is_condition(node: Node) -> bool:
    """Whether its value is true or false."""
    if node.kind == "group" or node[:2] == ("call", "I"):
        return is_condition(node.children[0])
    if node.kind == "chain":
        return node.operators[0] not in _ARITHMETIC
    return node[:2] in (("unary", "!"), ("call", "is.na"))


class Evaluator:
    """`memory` keeps what scale() and poly() learn from the first columns that they see, for use on later ones."""

    def __init__(self, columns: Columns, memory: dict[str, Any] | None = None) -> None:
        self.columns, self.memory = columns, {} if memory is None else memory

    def __call__(self, node: Node) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self._numbers(node), float)

    def _numbers(self, node: Node) -> Any:
        match node.kind:
            case "number":
                return np.float64(node.value)
            case "name":
                return (
                    np.float64(_CONSTANTS[node.value]) if node.value in _CONSTANTS else self.columns.numbers(node.value)
                )
            case "group":
                return self._numbers(node.children[0])
            case "unary":
                value = self._numbers(node.children[0])
                return 1 - _truth(value) if node.value == "!" else -value if node.value == "-" else value
            case "call" if node.value != "c":
                return self._call(node)
            case "chain":
                return self._chain(node)
        raise node.error("A number is needed here. Text can be compared with ==, and a list can follow `in`.")

    def _call(self, node: Node) -> Any:
        if node.value == "is.na":
            return self._is_missing(node.children[0])
        x = self._numbers(node.children[0])
        if node.value in _ELEMENTWISE:
            return _ELEMENTWISE[node.value](x)
        given, key = options(node), node.label(quote=True)
        if node.value == "poly":
            degree = int(given.get("degree", 1))
            if given.get("raw"):
                return x ** np.arange(1, degree + 1)[:, None]
            if key not in self.memory:
                _orthogonal_polynomials(x[np.isfinite(x)], degree, self.memory.setdefault(key, []))
            return _orthogonal_polynomials(x, degree, self.memory[key])
        if key not in self.memory:
            known = np.atleast_1d(x)[np.isfinite(np.atleast_1d(x))]
            centre = known.sum() / len(known) if given.get("center", 1) else 0.0
            spread = np.sqrt(((known - centre) ** 2).sum() / (len(known) - 1)) if given.get("scale", 1) else 1.0
            self.memory[key] = centre, spread
        return (x - self.memory[key][0]) / self.memory[key][1]

    def _chain(self, node: Node) -> Any:
        first, operators = node.children[0], node.operators
        if operators[0] in ("%in%", "not in"):
            items = node.children[1]
            if len(operators) > 1 or not (items.kind in ("list", "group") or items[:2] == ("call", "c")):
                raise node.error('`in` takes one list, as in: Drug in ["A", "B"].')
            found = np.float64(0)
            for item in items.children:
                found = _either(found, self._compare(first, "==", item))
            return found if operators[0] == "%in%" else 1 - found
        if operators[0] in _COMPARISONS:
            if "not in" in operators:
                raise node.error("Join these two conditions with `and`.")
            result = np.float64(1)
            for left, operator, right in zip(node.children, operators, node.children[1:]):
                result = _both(result, self._compare(left, operator, right))
            return result
        if operators[0] == ":":
            raise node.error("':' joins terms of a formula. To multiply, write *.")
        result = self._numbers(first)
        for operator, child in zip(operators, node.children[1:]):
            join = _ARITHMETIC.get(operator, _both if operator == "&" else _either)
            result = join(result, self._numbers(child))
        return result

    def _compare(self, left: Node, operator: str, right: Node) -> Any:
        for one, other in ((left, right), (right, left)):
            if other[:2] == ("name", "null") and operator in ("==", "!="):
                return self._is_missing(one) if operator == "==" else 1 - self._is_missing(one)
        if "text" in (left.kind, right.kind) or (self._is_text(left) and self._is_text(right)):
            a, b = self._texts(left), self._texts(right)
            if operator in ("==", "!="):
                if _is_blank(left) or _is_blank(right):
                    return _COMPARISONS[operator](a, b).astype(float)
                return np.where((a == "") | (b == ""), np.nan, _COMPARISONS[operator](a, b))
            a, b = self.columns.ordinals(a, b)
        else:
            a, b = self._beside_number(left), self._beside_number(right)
        return np.where(np.isnan(a) | np.isnan(b), np.nan, _COMPARISONS[operator](a, b))

    def _beside_number(self, node: Node) -> Any:
        try:
            return self._numbers(node)
        except LmmError:
            if not self._is_text(node):
                raise
        texts = self._texts(node)
        words = np.strings.lower(texts)
        if (odd := ~np.isin(words, ["true", "false", ""])).any():
            raise node.error(
                f"'{node.value}' holds text, such as '{texts[odd][0]}', and is compared with a number. "
                "Put a level or a date in quotes; or, if these are numbers, remove their units or symbols."
            )
        return np.where(words == "", np.nan, words == "true")

    def _is_text(self, node: Node) -> bool:
        return node.kind == "name" and node.value not in _CONSTANTS and self.columns.holds_text(node.value)

    def _is_missing(self, node: Node) -> Any:
        return 1.0 * (self._texts(node) == "" if self._is_text(node) else np.isnan(self._numbers(node)))

    def _texts(self, node: Node) -> Array:
        if node.kind not in ("text", "name"):
            raise node.error("This is a number, and is compared with text. Remove the quotes from the other side.")
        return np.array(node.value) if node.kind == "text" else self.columns.texts(node.value)


def _is_blank(node: Node) -> bool:
    """Whether it is the text "", which asks about missing cells and so has an answer for them."""
    return node.kind == "text" and node.value == ""


def _truth(x: Any) -> Any:
    return np.abs(np.sign(x))


def _both(a: Any, b: Any) -> Any:
    return np.where((a == 0) | (b == 0), 0.0, _truth(a) * _truth(b))


def _either(a: Any, b: Any) -> Any:
    return 1 - _both(1 - _truth(a), 1 - _truth(b))


def _orthogonal_polynomials(x: Array, degree: int, steps: list[tuple[float, float]]) -> Array:
    """R's poly(), (degree, n), by the three-term recurrence. An empty `steps` is filled with its coefficients."""
    if not steps:
        steps.append((float(x.mean()), float(np.sqrt(x.size))))
    x = x - steps[0][0]
    previous, current, columns = np.zeros_like(x), np.ones_like(x) / steps[0][1], []
    for d in range(1, degree + 1):
        alpha = steps[d][0] if d < len(steps) else float((x * current**2).sum())
        following = (x - alpha) * current - steps[d - 1][1] * previous
        if d == len(steps):
            steps.append((alpha, float(np.sqrt((following**2).sum()))))
        previous, current = current, following / steps[d][1]
        columns.append(current)
    return np.array(columns)
