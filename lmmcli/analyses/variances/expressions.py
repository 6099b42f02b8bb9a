"""Arithmetic on variances and covariances, such as var(day) / (var(day) + var(Residual))."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple, NoReturn

import numpy as np

from lmmcli.arrays import Array
from lmmcli.errors import SpecError
from lmmcli.formula.expressions import Evaluator, is_condition
from lmmcli.formula.functions import ELEMENTWISE, check_functions, resolve_pi
from lmmcli.formula.syntax import Node, parse

_CALL = re.compile(r"(?<![\w.])(var|cov)\s*\(")
_STEP = 1e-6  # relative, of a central difference: its error is then about 1e-10


class Reference(NamedTuple):
    function: str  # var or cov
    group: str
    words: list[str]


class Expression(NamedTuple):
    node: Node  # with a name in place of each call of var or cov
    references: dict[str, Reference]  # by those names

    def value(self, values: Array) -> Array:
        """Evaluate the expression. `values` has a row for each reference."""
        return Evaluator(_Values(dict(zip(self.references, values))))(self.node)

    def gradient(self, values: Array) -> Array:
        """Return the gradient by central differences, but from above at a value of zero."""
        steps = _STEP * np.where(values == 0, np.abs(values).max(), np.abs(values))
        below = np.where(values == 0, 0, steps)
        rise = self.value(values[:, None] + np.diag(steps)) - self.value(values[:, None] - np.diag(below))
        return rise / (steps + below)

    @property
    def is_sum_of_variances(self) -> bool:
        """Whether it adds up variances, each of which may have a constant, positive factor."""
        only_variances = all(reference.function == "var" for reference in self.references.values())
        return only_variances and _is_linear(self.node) and bool((self.value(np.eye(len(self.references))) > 0).all())


class _Values:
    def __init__(self, by_name: Mapping[str, Array]) -> None:
        self.by_name = by_name

    def numbers(self, name: str) -> Array:
        return self.by_name[name]

    def holds_text(self, name: str) -> bool:
        return False

    def _refuse(self, *arguments: object) -> NoReturn:
        raise SpecError("A function of variances has no use for text.")

    texts = ordinals = _refuse


def parse_expression(text: str) -> Expression:
    """Parse an expression in variances and covariances.

    The arguments of var and cov are labels such as Drug[B], and no expressions, so they are taken out first.
    """
    references = {}
    quoted = ""
    while call := _CALL.search(text):
        *separators, end = _ends_of_arguments(text, call.end())
        bounds = zip([call.end() - 1, *separators], [*separators, end])
        group, *words = [text[before + 1 : after].strip().strip("\"'").replace("`", "") for before, after in bounds]
        name = f"{call[1]}({', '.join([group, *words])})"
        references[name] = Reference(call[1], group, words)
        quoted += f"{text[: call.start()]}`{name}`"
        text = text[end + 1 :]
    node = resolve_pi(parse(quoted + text), ())
    check_functions(node)
    for part in node.walk():
        if part.kind == "name" and part.value not in references:
            raise part.error(f"Only numbers, var() and cov() may stand here. For a variance, write var({part.value}).")
        if part.kind == "call" and part.value not in ELEMENTWISE:
            raise part.error(f"{part.value}() does not apply to a variance.")
    if not references or is_condition(node):
        raise SpecError(
            "This must be a number that is made of var(group), var(group, term) or cov(group, term, term2)."
        )
    return Expression(node, references)


def _ends_of_arguments(text: str, start: int) -> Iterator[int]:
    """Yield the places of the commas of a call, and then of its closing parenthesis."""
    depth = 0
    is_quoted = False
    for place, character in enumerate(text[start:], start):
        if character == "`":
            is_quoted = not is_quoted
        elif is_quoted:
            continue
        elif character in ",)" and depth == 0:
            yield place
            if character == ")":
                return
        elif character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
    raise SpecError("A var( or cov( is never closed. Inside { }, an expression that contains a comma needs quotes.")


def _is_linear(node: Node) -> bool:
    """Return whether it is a weighted sum of its names, with no constant added."""
    if node.kind in ("group", "unary"):
        return _is_linear(node.children[0])
    if node.kind != "chain":
        return node.kind == "name"
    if node.operators[0] in ("+", "-"):
        return all(map(_is_linear, node.children))
    variable = [(sign, child) for sign, child in zip(["*", *node.operators], node.children) if child.names()]
    if node.operators[0] not in ("*", "/") or len(variable) != 1:
        return False
    operator, child = variable[0]
    return operator == "*" and _is_linear(child)
