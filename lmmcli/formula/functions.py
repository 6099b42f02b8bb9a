"""The functions and constants that formulas and conditions may use, and the checks of a call that need no data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.errors import suggestion
from lmmcli.formula import bases
from lmmcli.formula.syntax import Node

CONSTANTS = {"true": 1.0, "TRUE": 1.0, "false": 0.0, "FALSE": 0.0, "null": np.nan}

ELEMENTWISE: dict[str, Callable[[Array], Array]] = {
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

_HIGHEST_DEGREE = 20  # of a polynomial; rounding error swamps higher ones


def _number(node: Node) -> float | None:
    """The value of a number or a named constant, and None for anything else."""
    if node.kind == "number":
        return float(node.value)
    if node.kind == "name":
        return CONSTANTS.get(node.value)
    return None


def _read_flag(node: Node, name: str) -> bool:
    if _number(node) not in (0, 1):
        cure = " For a centre of 5, write I(x - 5)." if name == "center" else ""
        raise node.error(f"`{name}` is true or false.{cure}")
    return _number(node) == 1


def _read_degree(node: Node, name: str) -> int:
    value = _number(node)
    if value is None or value not in range(1, _HIGHEST_DEGREE + 1):
        raise node.error(f"`{name}` is a whole number from 1 to {_HIGHEST_DEGREE}.")
    return int(value)


class Learner(NamedTuple):
    """A function whose value depends on the whole column."""

    learn: Callable[..., bases.Basis]
    arguments: dict[str, Callable[[Node, str], Any]]  # those after the first, in R's order, each with its reader


LEARNERS = {
    "scale": Learner(bases.standardised, {"center": _read_flag, "scale": _read_flag}),
    "poly": Learner(bases.polynomials, {"degree": _read_degree, "raw": _read_flag}),
}

TO_FACTOR = ("factor",)
WHOLE_TERMS = (*TO_FACTOR, "poly")  # these give several columns, so nothing more can be computed from them
_ON_NAMES = (*TO_FACTOR, "is.na")
_FUNCTIONS = [*ELEMENTWISE, *LEARNERS, *_ON_NAMES]
_RESIDUAL_PATTERNS = ("cs", "csh", "ar1", "ar1h", "us", "toep", "toeph", "sp_exp")  # mmrm writes them in the formula


def column_names(node: Node) -> list[str]:
    return [name for name in node.names() if name not in CONSTANTS]


def arguments(call: Node) -> dict[str, Any]:
    """The arguments of a call after the first, by name."""
    readers = LEARNERS[call.value].arguments if call.value in LEARNERS else {}
    in_order = iter(readers)
    found = {}
    for argument in call.children[1:]:
        name = next(in_order, None)
        value = argument
        if argument.kind == "keyword":
            name = argument.value
            value = argument.children[0]
        if name not in readers:
            takes = f"a column and the constants {' and '.join(readers)}" if readers else "one argument"
            raise argument.error(f"{call.value}() takes {takes}.")
        found[name] = readers[name](value, name)
    return found


def check_functions(node: Node, outermost: tuple[str, ...] = ()) -> None:
    """Refuse unknown functions and misplaced arguments.

    `outermost` lists the functions which must be a term by themselves, and which this node may be.
    """
    if node.kind == "keyword":
        raise node.error("Write == to compare.")
    if node.kind != "call" or node.value == "c":
        for child in node.children:
            check_functions(child)
        return
    if node.value not in _FUNCTIONS:
        cure = suggestion(node.value, _FUNCTIONS, "functions")
        if node.value in _RESIDUAL_PATTERNS:
            cure = "Residual patterns go under the spec's `residual` key."
        raise node.error(f"There is no function '{node.value}'. {cure}")
    if not node.children:
        raise node.error(f"{node.value}() needs a column.")
    if node.value in (*WHOLE_TERMS, "offset") and node.value not in outermost:
        raise node.error(f"{node.value}() must be a term of its own, on the right side of a formula.")
    if node.value in _ON_NAMES and node.children[0].kind != "name":
        raise node.error(f"{node.value}() takes the name of a column.")
    arguments(node)
    check_functions(node.children[0])
