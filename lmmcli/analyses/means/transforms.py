"""Undo the transform of a response."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.design.frame import Frame
from lmmcli.errors import SpecError
from lmmcli.formula.expressions import Evaluator, column_names
from lmmcli.formula.syntax import Node

_BASES = {"log": np.e, "log2": 2.0, "log10": 10.0}


def log_base(node: Node) -> float:
    """The base, if the response is a logarithm, and NaN otherwise."""
    return _BASES.get(node.value, np.nan) if node.kind == "call" else np.nan


def back_transform(node: Node, frame: Frame, values: Array) -> Array:
    """Estimates and their lower and upper limits, (3, m), on the scale of the response's column."""
    if node.kind == "name":
        return values
    unknown = [i for i, child in enumerate(node.children) if column_names(child)]
    operator = node.operators[0] if len(node.operators) == 1 else node.value
    if (
        len(unknown) != 1
        or len(node.operators) > 1
        or operator not in (*_BASES, "log1p", "sqrt", "exp", "I", "", *"+-*/^")
    ):
        raise SpecError(f"{node.label()} cannot be undone. Remove `back_transform`.", "back_transform")
    if node.kind == "chain":
        constant = float(Evaluator(frame)(node.children[1 - unknown[0]]))
        values = _solve(operator, constant, unknown[0] == 0, values)
    elif operator in _BASES:
        values = _BASES[operator] ** values
    elif operator in ("log1p", "exp"):
        values = np.expm1(values) if operator == "log1p" else np.log(values)
    elif operator in ("sqrt", "-"):
        values = _power(values, 2) if operator == "sqrt" else _negate(values)
    return back_transform(node.children[unknown[0]], frame, values)


def _negate(values: Array) -> Array:
    return -values[[0, 2, 1]]


def _power(values: Array, exponent: float) -> Array:
    """A limit on the far side of zero is open."""
    if exponent > 0:
        return np.maximum(values, 0) ** exponent
    return np.where(values * values[0] > 0, values**exponent, np.nan)[[0, 2, 1]]


def _solve(operator: str, constant: float, on_left: bool, values: Array) -> Array:
    if operator in "+-":
        return values - constant if operator == "+" else values + constant if on_left else constant + _negate(values)
    if operator == "^":
        if not on_left:
            raise SpecError("A power of the response cannot be undone. Remove `back_transform`.", "back_transform")
        return _power(values, 1 / constant)
    if operator == "/" and not on_left:
        values = _power(values, -1)
    factor = constant if operator == "/" else 1 / constant
    return values * factor if factor > 0 else _negate(values * -factor)
