"""The functions and constants that formulas and conditions may use, and the checks of a call that need no data."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.errors import DataError, suggestion
from lmmcli.formula import bases, splines
from lmmcli.formula.syntax import Node

CONSTANTS = {"true": 1.0, "TRUE": 1.0, "false": 0.0, "FALSE": 0.0, "null": np.nan}


def _logit(p: Array) -> Array:
    return np.log(p) - np.log1p(-p)


ELEMENTWISE: dict[str, Callable[[Array], Array]] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "asin": np.arcsin,
    "logit": _logit,
    "I": np.positive,
    "offset": np.positive,
}

_HIGHEST_DEGREE = 20  # of a polynomial; rounding error swamps higher ones
_MOST_DF = 200  # of a spline; its columns are held for all rows at once


def _number(node: Node) -> float | None:
    """Return the value of a number or a named constant, and None for anything else."""
    if node.kind == "number":
        return float(node.value)
    if node.kind == "name":
        return CONSTANTS.get(node.value)
    if node.kind == "unary" and node.value == "-" and node.children[0].kind == "number":
        return -float(node.children[0].value)
    return None


def _read_flag(node: Node, name: str) -> bool:
    if _number(node) not in (0, 1):
        cure = " For a centre of 5, write I(x - 5)." if name == "center" else ""
        raise node.error(f"`{name}` is true or false.{cure}")
    return _number(node) == 1


def _read_whole(node: Node, name: str, most: int) -> int:
    value = _number(node)
    if value is None or value not in range(1, most + 1):
        raise node.error(f"`{name}` is a whole number from 1 to {most}.")
    return int(value)


def _read_degree(node: Node, name: str) -> int:
    return _read_whole(node, name, _HIGHEST_DEGREE)


def _read_df(node: Node, name: str) -> int:
    return _read_whole(node, name, _MOST_DF)


def _read_knots(node: Node, name: str) -> list[float]:
    items = node.children if node.kind == "list" or node.is_call("c") else [node]
    knots: list[float] = []
    for item in items:
        value = _number(item)
        if value is None or not np.isfinite(value) or len(knots) == _MOST_DF:
            raise item.error(f"`{name}` is a number, or a list of up to {_MOST_DF} numbers, such as c(2, 5).")
        knots.append(value)
    return knots


def _read_boundary(node: Node, name: str) -> list[float]:
    knots = _read_knots(node, name)
    if len(knots) != 2 or knots[0] == knots[1]:
        raise node.error(f"`{name}` is two different numbers, such as c(0, 10).")
    return knots


class Learner(NamedTuple):
    """A function whose value depends on the whole column."""

    learn: Callable[..., bases.Basis]
    arguments: dict[str, Callable[[Node, str], Any]]  # those after the first, in R's order, each with its reader


LEARNERS = {
    "scale": Learner(bases.standardised, {"center": _read_flag, "scale": _read_flag}),
    "poly": Learner(bases.polynomials, {"degree": _read_degree, "raw": _read_flag}),
    "ns": Learner(
        splines.natural_splines,
        {"df": _read_df, "knots": _read_knots, "intercept": _read_flag, "Boundary.knots": _read_boundary},
    ),
    "bs": Learner(
        splines.b_splines,
        {
            "df": _read_df,
            "knots": _read_knots,
            "degree": _read_degree,
            "intercept": _read_flag,
            "Boundary.knots": _read_boundary,
        },
    ),
}

TO_FACTOR = ("factor", "as.factor")
WHOLE_TERMS = (*TO_FACTOR, "poly", "ns", "bs")  # these give several columns, so nothing is computed from them
_ON_NAMES = (*TO_FACTOR, "is.na")
_FUNCTIONS = [*ELEMENTWISE, *LEARNERS, *_ON_NAMES]
# These are for computed columns alone.
SUMMARIES = ("mean", "sd", "median", "min", "max", "sum", "count")
OF_DEFINITIONS = ("ifelse", "round", "as.numeric")
_RESIDUAL_PATTERNS = ("csh", "ar1h", "toeph", "ad", "adh", "sp_exp")  # mmrm writes them in the formula


def column_names(node: Node) -> list[str]:
    return [name for name in node.names() if name not in CONSTANTS]


def resolve_pi(node: Node, header: Collection[str]) -> Node:
    """Return the expression with `pi` as the constant, unless the data have a column of that name.

    Names match columns whatever their case, but within sin() and cos() a column `PI` does not hide the constant.
    A variable needs a column, so where `pi` is the only name it stays one.
    """
    resolved = _with_constant_pi(node, header, in_angle=False)
    has_column = column_names(resolved) or any(part.kind == "dot" for part in node.walk())
    return resolved if has_column else node


def _with_constant_pi(node: Node, header: Collection[str], in_angle: bool) -> Node:
    if node.kind == "name" and node.value == "pi":
        names = header if in_angle else map(str.casefold, header)
        return node if "pi" in names else node._replace(kind="pi")
    in_angle = in_angle or node.is_call("sin", "cos")
    return node._replace(children=tuple(_with_constant_pi(child, header, in_angle) for child in node.children))


def arguments(call: Node) -> dict[str, Any]:
    """Return the arguments of a call after the first, by name.

    As in R, those without a name take the places left over.
    """
    readers = LEARNERS[call.value].arguments if call.value in LEARNERS else {}
    named = {argument.value for argument in call.children if argument.kind == "keyword"}
    places = (name for name in readers if name not in named)
    found = {}
    for argument in call.children[1:]:
        if argument.kind == "keyword":
            name = argument.value
            value = argument.children[0]
        else:
            name = next(places, "")
            value = argument
        if name not in readers:
            takes = f"a column and the constants {', '.join(readers)}" if readers else "one argument"
            raise argument.error(f"{call.value}() takes {takes}.")
        if name in found:
            raise argument.error(f"`{name}` is given twice. Remove one.")
        found[name] = readers[name](value, name)
    if "df" in found and "knots" in found:
        raise call.error("The knots settle the df. Give `df` or `knots`, not both.")
    return found


def learn(call: Node, x: Array) -> bases.Basis:
    """Return the basis that a call of one of the LEARNERS takes from these finite values of its first argument."""
    given = {name.lower().replace(".", "_"): value for name, value in arguments(call).items()}
    try:
        return LEARNERS[call.value].learn(x, **given)
    except bases.Unsuitable as reason:
        raise DataError(f"{call.label()} {reason}") from None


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
        if node.value in (*OF_DEFINITIONS, *SUMMARIES):
            cure = "Make a column with it under `data.compute`, and use that here."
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
