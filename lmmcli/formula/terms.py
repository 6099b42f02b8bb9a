"""A model formula, expanded into fixed and random terms in R's order."""

from collections.abc import Iterable
from typing import NamedTuple

from lmmcli import limits
from lmmcli.errors import SpecError
from lmmcli.formula.expressions import check_functions, column_names
from lmmcli.formula.syntax import Node, Parser, backticked, name_node


class Variable:
    """A column, or a function of columns. Two are equal when they read the same."""

    __slots__ = ("code", "label", "names", "node")

    def __init__(self, node: Node) -> None:
        self.node, self.label, self.code = node, node.label(), node.label(quote=True)
        self.names = column_names(node)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Variable) and self.code == other.code

    def __hash__(self) -> int:
        return hash(self.code)

    @staticmethod
    def named(name: str) -> "Variable":
        return Variable(name_node(name))


Term = tuple[Variable, ...]


def term_label(term: Term) -> str:
    return ":".join(variable.label for variable in term) or "(Intercept)"


def term_code(term: Term) -> str:
    return ":".join(variable.code for variable in term)


class Effects(NamedTuple):
    """The fixed part of a model, or what stands left of a bar."""

    intercept: bool
    terms: tuple[Term, ...]

    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))

    def without(self, term: Term) -> "Effects":
        return self._replace(terms=tuple(other for other in self.terms if other != term))

    @property
    def empty(self) -> bool:
        return not self.intercept and not self.terms

    def outermost(self) -> list[Term]:
        """The terms that are part of no other."""
        return [term for term in self.terms if not any(set(term) < set(other) for other in self.terms)]

    def code(self) -> str:
        return " + ".join(([] if self.intercept else ["0"]) + [term_code(term) for term in self.terms]) or "1"


class RandomTerm(NamedTuple):
    effects: Effects
    group: Term
    diagonal: bool = False
    by: Variable | None = None

    def code(self) -> str:
        group = term_code(self.group)
        group = f"gr({group}, by = {self.by.code})" if self.by else group
        return f"({self.effects.code()} {'||' if self.diagonal else '|'} {group})"

    def variables(self) -> list[Variable]:
        return [*self.effects.variables(), *self.group, *([self.by] if self.by else [])]


class Formula(NamedTuple):
    """The right side of a model formula."""

    fixed: Effects
    random: tuple[RandomTerm, ...]
    offsets: tuple[Variable, ...]

    def variables(self) -> list[Variable]:
        random = [variable for term in self.random for variable in term.variables()]
        return list(dict.fromkeys([*self.fixed.variables(), *self.offsets, *random]))

    def code(self) -> str:
        return " + ".join([self.fixed.code(), *(v.code for v in self.offsets), *(term.code() for term in self.random)])


class Response(NamedTuple):
    """The left side: `label` as written and `code` as it must be typed, both with any dot filled in."""

    label: str
    code: str
    node: Node

    @staticmethod
    def of(left: Node | None, column: str | None = None) -> "Response":
        if left is None or (column is not None and left.kind == "name"):
            return Response(str(column), backticked(str(column)), name_node(str(column)))
        code = left.source[left.start : left.end]
        for dot in reversed([node for node in left.walk() if node.kind == "dot"]):
            code = code[: dot.start - left.start] + backticked(str(column)) + code[dot.end - left.start :]
        return Response(code.replace("`", ""), code, _fill_dots(left, str(column)))


def _fill_dots(node: Node, column: str) -> Node:
    if node.kind == "dot":
        return node._replace(kind="name", value=column)
    return node._replace(children=tuple(_fill_dots(child, column) for child in node.children))


def parse_formula(source: str) -> tuple[Node | None, Formula]:
    """The left side, if there is one, and the right."""
    parser, left = Parser(source), None
    if not parser.accept("~"):
        left = parser.expression()
        if not parser.accept("~"):
            parser.finish()
            raise SpecError("The formula has no '~'. Write it as: response ~ terms + (1 | group)")
        check_functions(left)
    right = parser.expression()
    parser.finish()
    expansion = _Expansion(top=True)
    fixed = expansion.effects(right)
    if fixed.empty:
        raise right.error("The model has no fixed effect at all. Keep the intercept, or add a term.")
    return left, Formula(fixed, tuple(expansion.random.values()), tuple(dict.fromkeys(expansion.offsets)))


_Product = frozenset[Variable]


class _Expansion:
    """The algebra of + - * : / ^ and %in%, on one sum of terms."""

    def __init__(self, top: bool) -> None:
        self.top = top
        self.intercept = True
        self.order: dict[Variable, int] = {}
        self.random: dict[object, RandomTerm] = {}
        self.offsets: list[Variable] = []

    def effects(self, node: Node) -> Effects:
        products = sorted(self._expand(node, 1), key=len)
        return Effects(self.intercept, tuple(tuple(sorted(p, key=self.order.__getitem__)) for p in products))

    def _expand(self, node: Node, sign: int) -> list[_Product]:
        """`sign` is 1 in a sum, -1 after a minus, and 0 inside a product."""
        if node.kind == "group":
            return (
                self._random(node, False, sign) if _is_bar(node.children[0]) else self._expand(node.children[0], sign)
            )
        if node.kind == "number" and float(node.value) in (0, 1):
            if sign:
                self.intercept = (float(node.value) == 1) == (sign == 1)
            return []
        if node.kind == "unary" and node.value != "!":
            products = self._expand(node.children[0], -sign if node.value == "-" else sign)
            return [] if node.value == "-" else products
        if node.kind == "chain":
            return self._chain(node, sign)
        if node.kind == "call" and node.value == "diag" and len(node.children) == 1:
            if not _is_bar(node.children[0]):
                raise node.error("diag() takes a random term, such as diag(x | group).")
            return self._random(node, True, sign)
        if node.kind == "call" and node.value == "offset" and len(node.children) == 1:
            self._require_top(node, sign, "An offset")
            self.offsets.append(self._variable(node, ("offset",)))
            return []
        return [frozenset([self._variable(node)])]

    def _variable(self, node: Node, outermost: tuple[str, ...] = ("factor", "poly")) -> Variable:
        if any(part.kind == "dot" for part in node.walk()):
            raise node.error("A dot stands for the response, on the left side only. Name the columns here.")
        if node.kind not in ("name", "call") or not column_names(node):
            raise node.error("A term must name a column. Put arithmetic inside I(), and odd names in backticks.")
        check_functions(node, outermost)
        variable = Variable(node)
        self.order.setdefault(variable, len(self.order))
        return variable

    def _chain(self, node: Node, sign: int) -> list[_Product]:
        if node.operators[0] == "^":
            return self._power(node)
        if node.operators[0] not in ("+", "-", "*", "/", ":", "%in%"):
            cure = "Put a random term in parentheses: (1 | group)." if _is_bar(node) else "Put it inside I()."
            raise node.error(f"'{node.operators[0]}' cannot join terms. {cure}")
        sign = sign if node.operators[0] in "+-" else 0
        left = self._expand(node.children[0], sign)
        for operator, child in zip(node.operators, node.children[1:]):
            right = self._expand(child, -sign if operator == "-" else sign)
            if operator == "-":
                left = [product for product in left if product not in right]
            elif operator == "+":
                left = _distinct(node, left + right)
            elif operator == "/":
                left = _distinct(node, left + _cross(node, [frozenset().union(*left)], right))
            elif operator == "%in%":
                left = _cross(node, left, [frozenset().union(*right)])
            else:
                left = _distinct(node, (left + right if operator == "*" else []) + _cross(node, left, right))
        return left

    def _power(self, node: Node) -> list[_Product]:
        base, exponent = node.children
        if exponent.kind != "number" or not exponent.value.isdigit() or float(exponent.value) < 1:
            raise exponent.error("In a formula, ^ takes a whole number from 1 up. For a power of x, write I(x^0.5).")
        terms = products = self._expand(base, 0)
        if len(terms) == 1 and float(exponent.value) > 1:
            raise node.error(f"In a formula, ^ crosses terms, so this adds nothing. Write I({node.label(True)}).")
        for _ in range(int(min(float(exponent.value), len(terms))) - 1):
            products = _cross(node, terms, products)
        return products

    def _random(self, node: Node, diagonal: bool, sign: int) -> list[_Product]:
        self._require_top(node, sign, "A random term")
        bar = node.children[0]
        if len(bar.children) > 2:
            raise bar.error("A random term has one bar: (effects | group).")
        left, right = bar.children
        effects, by = _Expansion(top=False).effects(left), None
        if effects.empty:
            raise left.error("This random term has no effects. Write (1 | group) for a random intercept.")
        if right.kind == "call" and right.value == "gr":
            if len(right.children) != 2 or right.children[1][:2] != ("keyword", "by"):
                raise right.error("Write gr(group, by = column) to give each level of that column its own variances.")
            by = _Expansion(top=False)._variable(right.children[1].children[0])
            right = right.children[0]
        groups = _Expansion(top=False).effects(right).terms
        variables = [variable for group in groups for variable in group] + ([by] if by else [])
        if not groups or any(v.node.kind == "call" and v.node.value != "factor" for v in variables):
            raise right.error("A group is a column, or columns joined by : or /.")
        for group in groups:
            term = RandomTerm(effects, group, diagonal or bar.operators[0] == "||", by)
            self.random.setdefault((effects, frozenset(group), term.diagonal, by), term)
        return []

    def _require_top(self, node: Node, sign: int, what: str) -> None:
        if not self.top or sign != 1:
            raise node.error(f"{what} can only be added to the model with +.")


def _is_bar(node: Node) -> bool:
    return node.kind == "chain" and node.operators[0] in ("|", "||")


def _distinct(node: Node, products: Iterable[_Product]) -> list[_Product]:
    found: dict[_Product, None] = {}
    for count, product in enumerate(products):
        found[product] = None
        if len(found) > limits.TERMS or count > 100 * limits.TERMS:
            raise node.error(
                f"This expands to more than {limits.TERMS:,} terms. Limit the order of interactions: (a + b + c)^2."
            )
    return list(found)


def _cross(node: Node, left: list[_Product], right: list[_Product]) -> list[_Product]:
    return _distinct(node, (a | b for a in left for b in right if a | b))
