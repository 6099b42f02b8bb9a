"""The exact derivative of an expression in one of its columns, by the chain rule."""

from collections.abc import Callable

import numpy as np

from lmmcli.arrays import Array
from lmmcli.formula.expressions import Evaluator, Values, is_condition
from lmmcli.formula.functions import column_names
from lmmcli.formula.syntax import Node

# The derivative of each of the ELEMENTWISE functions.
_DERIVATIVES: dict[str, Callable[[Array], Array]] = {
    "log": lambda x: 1 / x,
    "log2": lambda x: 1 / (x * np.log(2)),
    "log10": lambda x: 1 / (x * np.log(10)),
    "log1p": lambda x: 1 / (1 + x),
    "exp": np.exp,
    "sqrt": lambda x: 0.5 / np.sqrt(x),
    "abs": np.sign,
    "sin": np.cos,
    "cos": lambda x: -np.sin(x),
    "asin": lambda x: 1 / np.sqrt((1 - x) * (1 + x)),
    "logit": lambda x: 1 / (x * (1 - x)),
    "I": np.ones_like,
    "offset": np.ones_like,
}


def slope(node: Node, name: str, evaluate: Evaluator) -> Values:
    """Return the derivative in the column `name`, shaped as the expression's values. A condition counts as constant."""
    if name not in column_names(node) or is_condition(node):
        return np.float64(0)
    if node.kind == "name":
        return np.float64(1)
    if node.kind == "chain":
        return _slope_of_arithmetic(node, name, evaluate)

    argument = node.children[0]
    inner = slope(argument, name, evaluate)
    if node.kind != "call":
        return -inner if node.value == "-" else inner
    x = evaluate(argument)
    outer = _DERIVATIVES[node.value](x) if node.value in _DERIVATIVES else evaluate.basis(node, x).slope(x)
    return _product(inner, outer)


def _slope_of_arithmetic(node: Node, name: str, evaluate: Evaluator) -> Values:
    """Return the derivative of a chain of arithmetic with respect to the named column.

    The work goes from left to right, with a the value so far, b the next operand, and da and db their derivatives.
    """
    a, da = evaluate(node.children[0]), slope(node.children[0], name, evaluate)
    for operator, operand in zip(node.operators, node.children[1:]):
        b, db = evaluate(operand), slope(operand, name, evaluate)
        match operator:
            case "+":
                a, da = a + b, da + db
            case "-":
                a, da = a - b, da - db
            case "*":
                a, da = a * b, _product(da, b) + _product(db, a)
            case "/":
                a, da = a / b, (da - _product(db, a / b)) / b
            case _:
                a, da = a**b, _product(da * b, a ** (b - 1)) + _product(db, a**b * np.log(a))
    return da


def _product(derivative: Values, factor: Values) -> Values:
    """Return their product, which is 0 for a part that does not move, even if its factor is undefined."""
    return np.where(derivative == 0, 0.0, derivative * factor)
