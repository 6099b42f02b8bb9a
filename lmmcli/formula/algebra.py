"""The operators + - * : / ^ and %in% on terms, as Chambers and Hastie (1992, chapter 2) define them for S and R."""

from collections.abc import Callable, Hashable, Iterable
from typing import Generic, NamedTuple, TypeVar

from lmmcli import limits
from lmmcli.formula.syntax import Node

V = TypeVar("V", bound=Hashable)  # a variable; a term is a set of them

_PRODUCTS = 100 * limits.TERMS  # that one operator may form, counting repeats; this bounds the time of a refusal


class _Place(NamedTuple):
    """Where an operand stands in the formula."""

    negated: bool = False  # under an odd number of minus signs
    crossed: bool = False  # inside a product or a power

    def after_minus(self) -> "_Place":
        return self._replace(negated=not self.negated)


class Algebra(Generic[V]):
    """Expands one sum of terms.

    `read(operand, added)` gives the variable that an operand names, or None if the operand is no part of any term.
    `added` says that it is plainly added to the model.
    """

    def __init__(self, read: Callable[[Node, bool], V | None]) -> None:
        self.intercept = True
        self._read = read
        self._order: dict[V, int] = {}

    def terms(self, node: Node) -> tuple[tuple[V, ...], ...]:
        """Return the expanded terms in R's order.

        Terms go by their number of variables, and variables by their first mention.
        """
        terms = sorted(self._expand(node, _Place()), key=len)
        return tuple(tuple(sorted(term, key=self._order.__getitem__)) for term in terms)

    def _expand(self, node: Node, place: _Place) -> list[frozenset[V]]:
        if node.kind == "group" and not is_bar(node.children[0]):
            return self._expand(node.children[0], place)
        if node.kind == "number" and float(node.value) in (0, 1):
            # The last 0 or 1 decides, wherever it stands: (a - 1) * x has no intercept.
            is_one = float(node.value) == 1
            self.intercept = not is_one if place.negated else is_one
            return []
        if node.kind == "unary" and node.value == "+":
            return self._expand(node.children[0], place)
        if node.kind == "unary" and node.value == "-":
            self._expand(node.children[0], place.after_minus())  # there is no term to remove, but -1 counts
            return []
        if node.kind == "chain":
            return self._chain(node, place)
        variable = self._read(node, not (place.negated or place.crossed))
        if variable is None:
            return []
        self._order.setdefault(variable, len(self._order))
        return [frozenset([variable])]

    def _chain(self, node: Node, place: _Place) -> list[frozenset[V]]:
        operator = node.operators[0]
        if operator in ("+", "-"):
            return self._sum(node, place)
        if operator in ("*", "/", ":", "%in%"):
            return self._product(node, place._replace(crossed=True))
        if operator == "^":
            return self._power(node, place._replace(crossed=True))
        cure = "Put a random term in parentheses: (1 | group)." if is_bar(node) else "Put it inside I()."
        raise node.error(f"'{operator}' cannot join terms. {cure}")

    def _sum(self, node: Node, place: _Place) -> list[frozenset[V]]:
        terms = self._expand(node.children[0], place)
        for operator, operand in zip(node.operators, node.children[1:]):
            if operator == "+":
                terms = _distinct(node, terms + self._expand(operand, place))
            else:
                removed = set(self._expand(operand, place.after_minus()))
                terms = [term for term in terms if term not in removed]
        return terms

    def _product(self, node: Node, place: _Place) -> list[frozenset[V]]:
        if node.operators[0] in ("*", "/") and node.children[0].kind == "number":
            # R would leave 1/x out of the model without a word.
            raise node.error(
                f"In a formula, {node.operators[0]} joins terms, and a number is no term. For arithmetic, write "
                f"I({node.label(quote=True)})."
            )
        left = self._expand(node.children[0], place)
        for operator, operand in zip(node.operators, node.children[1:]):
            right = self._expand(operand, place)
            if not left:  # as in R, so that -a * b adds no b
                continue
            if operator == ":":
                left = _cross(node, left, right)
            elif operator == "%in%":
                left = _cross(node, left, [_union(right)])
            elif operator == "*":
                left = _distinct(node, left + right + _cross(node, left, right))
            else:
                left = _distinct(node, left + _cross(node, [_union(left)], right))
        return left

    def _power(self, node: Node, place: _Place) -> list[frozenset[V]]:
        base, exponent = node.children
        if exponent.kind != "number" or not exponent.value.isdigit() or float(exponent.value) < 1:
            raise exponent.error("In a formula, ^ takes a whole number from 1 up. For a power of x, write I(x^0.5).")
        power = float(exponent.value)
        base_terms = self._expand(base, place)
        if len(base_terms) == 1 and power > 1:
            raise node.error(f"In a formula, ^ crosses terms, so this adds nothing. Write I({node.label(quote=True)}).")
        terms = base_terms
        for _ in range(int(min(power, len(base_terms))) - 1):
            terms = _cross(node, base_terms, terms)
        return terms


def is_bar(node: Node) -> bool:
    return node.kind == "chain" and node.operators[0] in ("|", "||")


def _union(terms: list[frozenset[V]]) -> frozenset[V]:
    """Return the one term that has all their variables."""
    return frozenset(variable for term in terms for variable in term)


def _cross(node: Node, left: list[frozenset[V]], right: list[frozenset[V]]) -> list[frozenset[V]]:
    """Return each term on the left joined with each on the right, which varies fastest."""
    return _distinct(node, (a | b for a in left for b in right))


def _distinct(node: Node, terms: Iterable[frozenset[V]]) -> list[frozenset[V]]:
    """Return the terms without repeats. If there are too many, the error marks `node`."""
    found: dict[frozenset[V], None] = {}
    for count, term in enumerate(terms):
        found[term] = None
        if len(found) > limits.TERMS or count > _PRODUCTS:
            raise node.error(
                f"This expands to more than {limits.TERMS:,} terms. Limit the order of interactions: (a + b + c)^2."
            )
    return list(found)
