"""Undo the transform of a response.

Values are (3, m) arrays of estimates, lower limits and upper limits, so a decreasing function swaps the last two rows.
"""

from collections.abc import Callable

import numpy as np

from lmmcli.arrays import Array
from lmmcli.design.frame import Frame
from lmmcli.errors import SpecError
from lmmcli.formula.expressions import Evaluator, column_names
from lmmcli.formula.syntax import Node

_LOG_BASES = {"log": np.e, "log2": 2.0, "log10": 10.0}
_ARITHMETIC = ("+", "-", "*", "/", "^")


def log_name(node: Node) -> str | None:
    """log, log2 or log10, if the expression is a logarithm."""
    node = _unwrapped(node)
    return node.value if node.is_call(*_LOG_BASES) else None


def log_base(node: Node) -> float:
    """The base, if the expression is a logarithm, and NaN otherwise."""
    name = log_name(node)
    return _LOG_BASES[name] if name else np.nan


def gives_ratios(node: Node) -> bool:
    """Whether differences of this response are logs of ratios: so for log(y) and log(y / dose), not for log(y + 1)."""
    node = _unwrapped(node)
    return node.is_call(*_LOG_BASES) and _is_amount(node.children[0])


def _unwrapped(node: Node) -> Node:
    while node.kind == "group" or node.is_call("I"):
        node = node.children[0]
    return node


def _is_amount(node: Node) -> bool:
    """A column, a total of columns, or one of those times or over other amounts and constants."""
    node = _unwrapped(node)
    if node.kind != "chain":
        return node.kind == "name" and bool(column_names(node))
    if set(node.operators) == {"+"}:
        return all(map(_is_amount, node.children))
    if not set(node.operators) <= {"*", "/"}:
        return False
    operators = ["*", *node.operators]
    varying = [(operator, child) for operator, child in zip(operators, node.children) if column_names(child)]
    return any(operator == "*" for operator, _ in varying) and all(_is_amount(child) for _, child in varying)


def back_transform(node: Node, frame: Frame, values: Array) -> Array:
    """The values on the scale of the response's column, by undoing the outermost operation, again and again."""
    if node.kind == "name":
        return values
    unknowns = [child for child in node.children if column_names(child)]
    if len(unknowns) != 1:
        raise _cannot_undo(node)
    if node.kind == "chain":
        if len(node.operators) > 1 or node.operators[0] not in _ARITHMETIC:
            raise _cannot_undo(node)
        left, right = node.children
        if unknowns[0] is left:
            values = _solve_for_left(node.operators[0], float(Evaluator(frame)(right)), values)
        else:
            values = _solve_for_right(node.operators[0], float(Evaluator(frame)(left)), values)
    elif node.value in _LOG_BASES:
        values = _LOG_BASES[node.value] ** values
    elif node.value in _INVERSES:
        values = _INVERSES[node.value](values)
    elif node.kind != "group" and node.value not in ("I", "+"):
        raise _cannot_undo(node)
    return back_transform(unknowns[0], frame, values)


def _cannot_undo(node: Node) -> SpecError:
    return SpecError(f"{node.label()} cannot be undone. Remove `back_transform`.", "back_transform")


def _solve_for_left(operator: str, constant: float, values: Array) -> Array:
    """x, where `x operator constant` has these values."""
    match operator:
        case "+":
            return values - constant
        case "-":
            return values + constant
        case "*":
            return _times(values, 1 / constant)
        case "/":
            return _times(values, constant)
    return _power(values, 1 / constant)


def _solve_for_right(operator: str, constant: float, values: Array) -> Array:
    """x, where `constant operator x` has these values."""
    match operator:
        case "+" | "*":
            return _solve_for_left(operator, constant, values)
        case "-":
            return constant + _negate(values)
        case "/":
            return _times(_power(values, -1), constant)
    raise SpecError("A power of the response cannot be undone. Remove `back_transform`.", "back_transform")


def _swap_limits(values: Array) -> Array:
    estimate, lower, upper = values
    return np.array([estimate, upper, lower])


def _negate(values: Array) -> Array:
    return _swap_limits(-values)


def _times(values: Array, factor: float) -> Array:
    return values * factor if factor > 0 else _swap_limits(values * factor)


def _power(values: Array, exponent: float) -> Array:
    """A limit on the far side of zero becomes zero or, for a negative exponent, open."""
    if exponent > 0:
        return np.maximum(values, 0) ** exponent
    estimate = values[0]
    return _swap_limits(np.where(values * estimate > 0, values**exponent, np.nan))


_INVERSES: dict[str, Callable[[Array], Array]] = {
    "log1p": np.expm1,
    "exp": np.log,
    "sqrt": lambda values: _power(values, 2),
    "-": _negate,
}
