"""Undo the transform of a response.

Values are (3, m) arrays of estimates, lower limits and upper limits, so a decreasing function swaps the last two rows.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from lmmcli.arrays import Array
from lmmcli.design.frame import Frame
from lmmcli.errors import SpecError
from lmmcli.formula.expressions import Evaluator, column_names
from lmmcli.formula.syntax import Node
from lmmcli.formula.terms import Response
from lmmcli.tables import Table

_LOG_BASES = {"log": np.e, "log2": 2.0, "log10": 10.0}
_ARITHMETIC = ("+", "-", "*", "/", "^")


def log_name(node: Node) -> str | None:
    """Return log, log2 or log10 if the expression is a logarithm, and None otherwise."""
    node = _unwrapped(node)
    return node.value if node.is_call(*_LOG_BASES) else None


def log_base(node: Node) -> float:
    """Return the base, if the expression is a logarithm or a logit, and NaN otherwise."""
    if _unwrapped(node).is_call("log1p", "logit"):
        return np.e
    name = log_name(node)
    return _LOG_BASES[name] if name else np.nan


def gives_ratios(node: Node) -> bool:
    """Return whether differences of this response are logs of ratios.

    They are for log(y) and log(y / dose), but not for log(y + 1).

    Those of a logit are logs of odds ratios.
    """
    node = _unwrapped(node)
    return node.is_call(*_LOG_BASES, "logit") and _is_amount(node.children[0])


def require_log(response: Response) -> None:
    if np.isnan(log_base(response.node)):
        raise SpecError(
            f"Only differences of logs turn into ratios, and these are of {response.label}. "
            "Remove `back_transform` here; under `lsmeans` it works for other transforms.",
            "back_transform",
        )


def ratio_columns(response: Response, estimate: Array, lower: Array, upper: Array) -> Table:
    base = log_base(response.node) if gives_ratios(response.node) else np.nan
    known = np.isfinite(base)  # NaN to the power of 0 would be 1
    return {
        "ratio": np.where(known, base**estimate, np.nan),
        "ratio_lower": np.where(known, base**lower, np.nan),
        "ratio_upper": np.where(known, base**upper, np.nan),
    }


def note_on_ratios(response: Response) -> str | None:
    if gives_ratios(response.node):
        return None
    return f"the ratios, since differences of {response.label} are no ratios of the response itself"


def _unwrapped(node: Node) -> Node:
    """Return the expression without brackets, and with log(a) - log(b) written as log(a / b)."""
    while node.kind == "group" or node.is_call("I"):
        node = node.children[0]
    if node.kind == "chain" and list(node.operators) == ["-"]:
        left, right = map(_unwrapped, node.children)
        if left.is_call(*_LOG_BASES) and right.is_call(left.value):
            amounts = tuple(side._replace(kind="group", value="") for side in (left, right))
            return left._replace(children=(node._replace(children=amounts, operators=("/",)),))
    return node


def _is_amount(node: Node) -> bool:
    """Return a column, a total of columns, or one of those times or over other amounts and constants."""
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
    """Return the values on the scale of `original_scale(node)`, by undoing the outermost operation, again and again."""
    layers = _layers(node)
    if len(layers) == 1 and layers[0].kind != "name":
        raise _cannot_undo(layers[0])
    for outer in layers[:-1]:
        values = _undo(outer, frame, values)
    return values


def has_pole_when_undone(node: Node, frame: Frame) -> bool:
    """Return whether some real value of the expression has no finite original, or only beyond a pole, as for 1 / y."""
    for layer in _layers(node)[:-1]:
        if layer.is_call("exp"):
            return True
        if layer.kind == "chain" and len(layer.children) == 2:
            left, right = layer.children
            divides = layer.operators[0] == "/" and not column_names(left)
            if divides or (layer.operators[0] == "^" and column_names(left) and float(Evaluator(frame)(right)) < 0):
                return True
    return False


def original_scale(node: Node) -> str:
    """Return the response's column, or what combines several, such as the y/base of log(y/base)."""
    return _layers(node)[-1].label()


def _layers(node: Node) -> list[Node]:
    """Return the expression, its one part that holds columns, that part's, and so on."""
    layers = [_unwrapped(node)]
    while len(unknowns := [child for child in layers[-1].children if column_names(child)]) == 1:
        layers.append(_unwrapped(unknowns[0]))
    return layers


def _undo(node: Node, frame: Frame, values: Array) -> Array:
    """Return the values of the part of this expression that holds columns."""
    if node.kind == "chain":
        if len(node.operators) > 1 or node.operators[0] not in _ARITHMETIC:
            raise _cannot_undo(node)
        left, right = node.children
        if column_names(left):
            return _solve_for_left(node.operators[0], float(Evaluator(frame)(right)), values)
        return _solve_for_right(node.operators[0], float(Evaluator(frame)(left)), values)
    if node.is_call("scale"):
        return _unscale(node, frame, values)
    if node.value in _LOG_BASES:
        return _LOG_BASES[node.value] ** values
    if node.value in _INVERSES:
        return _INVERSES[node.value](values)
    raise _cannot_undo(node)


def _unscale(node: Node, frame: Frame, values: Array) -> Array:
    """Undo scale() on these values. It is a rising straight line, which its least and greatest value settle."""
    raw = frame.evaluate(node.children[0])
    scaled = frame.evaluate(node)
    return raw.min() + (values - scaled.min()) * np.ptp(raw) / np.ptp(scaled)


def _cannot_undo(node: Node) -> SpecError:
    return SpecError(f"{node.label()} cannot be undone. Remove `back_transform`.", "back_transform")


def _solve_for_left(operator: str, constant: float, values: Array) -> Array:
    """Return the x for which `x operator constant` has these values."""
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
    """Return the x for which `constant operator x` has these values."""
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
    """Raise the estimates and their limits to a power.

    A limit on the far side of zero becomes zero or, for a negative exponent, open.
    """
    if exponent > 0:
        return np.maximum(values, 0) ** exponent
    estimate = values[0]
    return _swap_limits(np.where(values * estimate > 0, values**exponent, np.nan))


_INVERSES: dict[str, Callable[[Array], Array]] = {
    "log1p": np.expm1,
    "exp": np.log,
    "sqrt": lambda values: _power(values, 2),
    "logit": special.expit,
    "asin": lambda values: np.sin(np.clip(values, -np.pi / 2, np.pi / 2)),
    "+": np.positive,
    "-": _negate,
}
