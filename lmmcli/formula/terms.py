"""A model formula, expanded into fixed and random terms in R's order."""

from collections.abc import Collection
from typing import NamedTuple

from lmmcli.errors import SpecError
from lmmcli.formula.algebra import Algebra, is_bar
from lmmcli.formula.functions import TO_FACTOR, WHOLE_TERMS, check_functions, column_names, resolve_pi
from lmmcli.formula.structured import STRUCTURED, Shape, read_shape
from lmmcli.formula.syntax import Node, Parser, backticked, name_node


class Variable:
    """A column, or a function of columns. Two are equal when they read the same and name the same columns."""

    __slots__ = ("code", "label", "names", "node")

    def __init__(self, node: Node) -> None:
        self.node = node
        self.label = node.label()  # as tables show it
        self.code = node.label(quote=True)  # as it must be typed
        self.names = column_names(node)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Variable) and self.code == other.code and self.names == other.names

    def __hash__(self) -> int:
        return hash(self.code)

    @property
    def makes_factor(self) -> bool:
        """Whether it is a call such as factor(x), which makes levels of a column's values."""
        return self.node.is_call(*TO_FACTOR)

    def resolved(self, header: Collection[str]) -> "Variable":
        return Variable(resolve_pi(self.node, header))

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

    def resolved(self, header: Collection[str]) -> "Effects":
        return self._replace(terms=tuple(tuple(variable.resolved(header) for variable in term) for term in self.terms))

    @property
    def empty(self) -> bool:
        return not self.intercept and not self.terms

    def outermost(self) -> list[Term]:
        """Return the terms that are part of no other."""
        sets = [frozenset(term) for term in self.terms]
        return [term for term, variables in zip(self.terms, sets) if not any(variables < other for other in sets)]

    def code(self) -> str:
        parts = [term_code(term) for term in self.terms]
        if not self.intercept:
            parts.insert(0, "0")
        return " + ".join(parts) or "1"


class RandomTerm(NamedTuple):
    """(effects | group). Each level of `by` has a G of its own, and a `relationship` correlates the groups."""

    effects: Effects
    group: Term
    shape: Shape = Shape()
    by: Variable | None = None
    relationship: str | None = None
    suffix: str = ""  # tells it from an earlier term of the same group, whose levels are related otherwise

    @property
    def group_label(self) -> str:
        """The name that the column `group` of a table gives it."""
        return term_label(self.group) + self.suffix

    @property
    def diagonal(self) -> bool:
        return self.shape.name == "diag"

    def code(self) -> str:
        options = [f"by = {self.by.code}"] if self.by else []
        if self.relationship:
            options.append(f"cov = {backticked(self.relationship)}")
        group = term_code(self.group)
        if options:
            group = f"gr({', '.join([group, *options])})"
        return self.shape.code(self.effects.code(), group)

    def variables(self) -> list[Variable]:
        variables = [*self.effects.variables(), *self.group]
        if self.by:
            variables.append(self.by)
        return variables


class Formula(NamedTuple):
    """The right side of a model formula."""

    fixed: Effects
    random: tuple[RandomTerm, ...]
    offsets: tuple[Variable, ...]

    def variables(self) -> list[Variable]:
        random = [variable for term in self.random for variable in term.variables()]
        return list(dict.fromkeys([*self.fixed.variables(), *self.offsets, *random]))

    def resolved(self, header: Collection[str]) -> "Formula":
        """Return the formula for data with these column names, which decide if `pi` is a column or the constant."""
        if not any("pi" in variable.names for variable in self.variables()):
            return self
        random = tuple(term._replace(effects=term.effects.resolved(header)) for term in self.random)
        offsets = tuple(offset.resolved(header) for offset in self.offsets)
        return self._replace(fixed=self.fixed.resolved(header), random=random, offsets=offsets)

    def code(self) -> str:
        offsets = [offset.code for offset in self.offsets]
        random = [term.code() for term in self.random]
        return " + ".join([self.fixed.code(), *offsets, *random])


class Response(NamedTuple):
    """The left side: `label` as written and `code` as it must be typed, both with any dot filled in."""

    label: str
    code: str
    node: Node

    @staticmethod
    def of(left: Node | None, column: str | None = None) -> "Response":
        """Return the response that a formula's left side stands for.

        `column` is one of the spec's `responses`, which takes the place of a plain left side or of its dots.
        """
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
    """Return the left side, if there is one, and the right."""
    parser = Parser(source)
    left = None
    if not parser.accept("~"):
        left = parser.expression()
        if not parser.accept("~"):
            parser.finish()
            raise SpecError("The formula has no '~'. Write it as: response ~ terms + (1 | group)")
        _check_left_side(left)
    right = parser.expression()
    parser.finish()
    return left, _formula(right)


def _check_left_side(left: Node) -> None:
    if left.is_call(*TO_FACTOR):
        raise left.error("Name the response alone. `family: ordinal` or `binomial` makes levels of its values.")
    if not left.is_call("cbind"):
        check_functions(left)
        return
    if len(left.children) != 2:
        raise left.error("cbind() takes the number of events and the number of other trials, as in cbind(dead, alive).")
    for child in left.children:
        check_functions(child.children[0] if child.kind == "keyword" else child)


def _formula(right: Node) -> Formula:
    fixed, extras = _expand(right)
    offsets = []
    random: dict[RandomTerm, RandomTerm] = {}
    for node in extras:
        if node.is_call("offset"):
            offsets.append(_variable(node, ("offset",)))
            continue
        for term in _random_terms(node):
            sorted_group = tuple(sorted(term.group, key=lambda variable: variable.code))  # a:b is b:a
            random.setdefault(term._replace(group=sorted_group), term)
    return Formula(fixed, _told_apart(list(random.values())), tuple(dict.fromkeys(offsets)))


def _told_apart(terms: list[RandomTerm]) -> tuple[RandomTerm, ...]:
    """Return the terms, with a suffix for any that has an earlier one's group but another relationship.

    An animal's breeding value and its permanent environment have one group, and need two names.
    """
    first_relationship: dict[frozenset[Variable], str | None] = {}
    named = []
    for term in terms:
        if first_relationship.setdefault(frozenset(term.group), term.relationship) == term.relationship:
            named.append(term)
        else:
            named.append(term._replace(suffix=f".{term.relationship or 'iid'}"))
    return tuple(named)


def _expand(node: Node) -> tuple[Effects, list[Node]]:
    """Return the effects of a sum of terms, and the offsets and random terms that are added to them."""
    extras = []

    def read(operand: Node, added: bool) -> Variable | None:
        if not _is_extra(operand):
            return _variable(operand)
        if not added:
            raise _misplaced(operand)
        extras.append(operand)
        return None

    algebra = Algebra(read)
    terms = algebra.terms(node)
    return Effects(algebra.intercept, terms), extras


def _effects(node: Node) -> Effects:
    """Return the effects on one side of a bar, refusing offsets and random terms there."""
    effects, extras = _expand(node)
    if extras:
        raise _misplaced(extras[0])
    return effects


def _is_extra(node: Node) -> bool:
    """Return whether it is an offset or a random term.

    The algebra has opened all parentheses but those around a bar.
    """
    return node.kind == "group" or node.is_call(*STRUCTURED) or (node.is_call("offset") and len(node.children) == 1)


def _misplaced(extra: Node) -> SpecError:
    what = "An offset" if extra.is_call("offset") else "A random term"
    return extra.error(f"{what} can only be added to the model with +.")


def _variable(node: Node, outermost: tuple[str, ...] = WHOLE_TERMS) -> Variable:
    if any(part.kind == "dot" for part in node.walk()):
        raise node.error("A dot stands for the response, on the left side only. Name the columns here.")
    if node.kind not in ("name", "call") or not column_names(node):
        raise node.error("A term must name a column. Put arithmetic inside I(), and odd names in backticks.")
    check_functions(node, outermost)
    return Variable(node)


def _random_terms(node: Node) -> list[RandomTerm]:
    """Return the terms of (effects | group) or cs(effects | group): one for each grouping, so two for a/b."""
    if not node.children or not is_bar(node.children[0]):
        raise node.error(f"{node.value}() takes a random term, such as {node.value}(0 + f | group).")
    bar = node.children[0]
    if len(bar.children) > 2:
        raise bar.error("A random term has one bar: (effects | group).")
    left, right = bar.children
    effects = _effects(left)
    if effects.empty:
        raise left.error("This random term has no effects. Write (1 | group) for a random intercept.")
    groups, by, relationship = _grouping(right)
    if relationship and len(groups) > 1:
        raise right.error("A relationship is for one grouping. Write a term for each.")
    shape = read_shape(node)
    return [RandomTerm(effects, group, shape, by, relationship) for group in groups]


def _grouping(node: Node) -> tuple[tuple[Term, ...], Variable | None, str | None]:
    """Return the groupings right of a bar, and the `by` and `cov` of gr()."""
    by = relationship = None
    if node.is_call("gr"):
        given = {child.value: child.children[0] for child in node.children[1:] if child.kind == "keyword"}
        is_complete = given and len(given) == len(node.children) - 1 and node.children[0].kind != "keyword"
        if not is_complete or given.keys() - {"by", "cov"} or ("cov" in given and given["cov"].kind != "name"):
            raise node.error(
                "Write gr(group, by = column) to give each level of that column its own variances, or "
                "gr(group, cov = name) to correlate the groups by one of the spec's `relationships`."
            )
        by = _variable(given["by"]) if "by" in given else None
        relationship = given["cov"].value if "cov" in given else None
        node = node.children[0]
    groups = _effects(node)
    variables = [*groups.variables(), by] if by else groups.variables()
    if not groups.terms or not all(v.node.kind == "name" or v.makes_factor for v in variables):
        raise node.error("A group is a column, or columns joined by : or /.")
    return groups.terms, by, relationship
