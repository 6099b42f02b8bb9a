"""The one grammar of formulas and expressions, with R's precedence. Text becomes a tree and is never run."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from lmmcli import limits
from lmmcli.errors import SpecError

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
    | (?P<name>(?![0-9])[\w.\u0300-\u036f\u0900-\u0eff]+)
    | `(?P<quoted>[^`]+)`
    | (?P<text>"[^"]*"|'[^']*')
    | (?P<operator>%in%|\*\*|\|\||&&|[=!<>]=|[-+*/:^|&!<>=~(),\[\]])
    )""",
    re.VERBOSE,
)
_WORDS = {"and", "or", "not", "in"}
_SYNONYMS = {"**": "^", "and": "&", "&&": "&", "not": "!", "in": "%in%"}
_PRECEDENCE = {
    **dict.fromkeys(["|", "||", "or"], 1),
    "&": 2,
    **dict.fromkeys(["==", "!=", "<", "<=", ">", ">=", "not in"], 4),
    **dict.fromkeys("+-", 5),
    **dict.fromkeys("*/", 6),
    "%in%": 7,
    ":": 8,
    "^": 10,
}
_UNARY = {"!": 3, "-": 9, "+": 9}
_UNSPACED = ("/", "^", ":")  # R prints these without spaces around them
_SHOWN_BEFORE = 70  # characters of the text that an error shows before its mark,
_SHOWN_AFTER = 50  # and from the mark on; together they fill a line


class Token(NamedTuple):
    kind: str
    value: str
    start: int
    end: int

    def is_operator(self, *values: str) -> bool:
        return self.kind == "operator" and self.value in values


class Node(NamedTuple):
    """A part of `source`, from `start` to `end`.

    kind                 value           children
    number, text, name   itself
    dot                  "."
    pi                   "pi"            (a name, until the data are known to have no such column)
    call                 the function    its arguments
    keyword              the name        the value, as in raw = TRUE
    list                                 the items of [a, b] or (a, b)
    group                                what is in the parentheses
    unary                the operator    its operand
    chain                                operands of one precedence, with `operators` between them

    Chains keep a long sum from being a deep tree.
    """

    kind: str
    value: str
    children: tuple["Node", ...]
    operators: tuple[str, ...]
    start: int
    end: int
    source: str

    def error(self, message: str) -> SpecError:
        return marked_error(message, self.source, self.start, self.end)

    def is_call(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()

    def names(self) -> list[str]:
        """Return the names that it mentions, in order."""
        return list(dict.fromkeys(node.value for node in self.walk() if node.kind == "name"))

    def label(self, quote: bool = False) -> str:
        """Return the text in R's spacing. With `quote`, names get the backticks that parsing it again needs."""
        parts = [child.label(quote) for child in self.children]
        match self.kind:
            case "name":
                return backticked(self.value) if quote else self.value
            case "text":
                return f"'{self.value}'" if '"' in self.value else f'"{self.value}"'
            case "call" | "group":
                return f"{self.value}({', '.join(parts)})"
            case "list":
                return f"[{', '.join(parts)}]"
            case "keyword":
                return f"{self.value} = {parts[0]}"
            case "unary":
                return self.value + parts[0]
            case "chain":
                joints = (joint if joint in _UNSPACED else f" {joint} " for joint in self.operators)
                return parts[0] + "".join(joint + part for joint, part in zip(joints, parts[1:]))
        return self.value


def backticked(name: str) -> str:
    plain = re.fullmatch(r"[^\W\d][\w.]*", name) and name not in _WORDS
    return name if plain else f"`{name}`"


def name_node(name: str) -> Node:
    return Node("name", name, (), (), 0, len(name), name)


def marked_error(message: str, source: str, start: int, end: int) -> SpecError:
    """Return an error that shows the text, with ^ under the fault."""
    first = max(0, start - _SHOWN_BEFORE)
    shown = re.sub(r"\s", " ", source[first : start + _SHOWN_AFTER])
    indent = " " * (start - first)
    mark = "^" * max(1, min(end - start, _SHOWN_AFTER))
    return SpecError(f"{message}\n    {shown}\n    {indent}{mark}")


def _tokens(source: str) -> list[Token]:
    tokens: list[Token] = []
    position = 0
    end = len(source.rstrip())
    while position < end:
        token = _token_at(source, position)
        if token.is_operator("%in%") and tokens and tokens[-1].is_operator("!"):
            token = Token("operator", "not in", tokens.pop().start, token.end)
        tokens.append(token)
        position = token.end
    return [*tokens, Token("end", "", end, end + 1)]


def _token_at(source: str, position: int) -> Token:
    """Return the first token from this position on."""
    match = _TOKEN.match(source, position)
    if not match:
        start = len(source) - len(source[position:].lstrip())
        if source[start] in "`'\"":
            raise marked_error(f"This {source[start]} is never closed.", source, start, start + 1)
        cure = "Put a name that has spaces or symbols, or starts with a digit, in backticks: `dry mass`."
        raise marked_error(f"'{source[start]}' cannot be used here. {cure}", source, start, start + 1)
    kind = str(match.lastgroup)
    value = match[kind]
    start, end = match.span(kind)
    if source.startswith("::", end):
        raise marked_error("Functions need no package here. Leave this out.", source, start, end + 2)
    if kind == "quoted":
        return Token(kind, value, start - 1, end + 1)
    if kind == "text":
        return Token(kind, value[1:-1], start, end)
    if kind == "operator" or value in _WORDS:
        return Token("operator", _SYNONYMS.get(value, value), start, end)
    return Token(kind, value, start, end)


class Parser:
    """Precedence climbing over the tokens of one text."""

    def __init__(self, source: str) -> None:
        self.source = unicodedata.normalize("NFC", source)
        self.tokens = _tokens(self.source)
        self.position = 0

    @property
    def _next(self) -> Token:
        return self.tokens[self.position]

    def _take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def accept(self, operator: str) -> bool:
        """Take the next token if it is this operator."""
        if not self._next.is_operator(operator):
            return False
        self._take()
        return True

    def finish(self) -> None:
        """Refuse whatever is left."""
        token = self._next
        if token.kind == "end":
            return
        if token.kind != "operator":
            raise self._error("An operator is missing here. Put a name that has spaces in backticks: `dry mass`.")
        raise self._error("Write == to compare." if token.value == "=" else f"This '{token.value}' is out of place.")

    def expression(self, lowest: int = 1, depth: int = 0) -> Node:
        """Return the longest expression from here whose operators have at least the precedence `lowest`."""
        if depth > limits.NESTING:
            raise self._error(f"This is nested more than {limits.NESTING} deep. Simplify it.")
        left = self._operand(depth)
        while (level := self._precedence()) >= lowest:
            operands = [left]
            operators = []
            while self._precedence() == level:
                operator = self._take().value
                operators.append(operator)
                inner_level = level if operator == "^" else level + 1  # a^b^c is a^(b^c)
                operands.append(self.expression(inner_level, depth + 1))
            left = self._node("chain", "", left.start, operands, operators)
        return left

    def _precedence(self) -> int:
        """Return the precedence of the next token, or 0 if it joins nothing."""
        return _PRECEDENCE.get(self._next.value, 0) if self._next.kind == "operator" else 0

    def _operand(self, depth: int) -> Node:
        if self._next.kind in ("end", "operator") and not self._next.is_operator("(", "[", *_UNARY):
            raise self._error("A name, a number or '(' is missing here.")
        token = self._take()
        if token.is_operator(*_UNARY):
            operand = self.expression(_UNARY[token.value], depth + 1)
            return self._node("unary", token.value, token.start, [operand])
        if token.is_operator("["):
            return self._node("list", "", token.start, self._items("]", depth))
        if token.is_operator("("):
            items = self._items(")", depth)
            return self._node("group" if len(items) == 1 else "list", "", token.start, items)
        if token.kind == "quoted":
            return self._node("name", token.value, token.start)
        if token.kind == "name" and self.accept("("):
            return self._node("call", token.value, token.start, self._items(")", depth))
        if token.kind == "name" and token.value == ".":
            return self._node("dot", token.value, token.start)
        return self._node(token.kind, token.value, token.start)

    def _items(self, closing: str, depth: int) -> list[Node]:
        """Parse what stands between the bracket just taken and its `closing` one, split at the commas."""
        opening = self.tokens[self.position - 1]
        items: list[Node] = []
        while not self.accept(closing):
            if self._next.kind == "end":
                raise marked_error(f"This '{opening.value}' is never closed.", self.source, opening.start, opening.end)
            if items and not self.accept(","):
                self.finish()
            item = self.expression(1, depth + 1)
            if item.kind == "name" and self.accept("="):
                item = self._node("keyword", item.value, item.start, [self.expression(1, depth + 1)])
            items.append(item)
        return items

    def _node(
        self, kind: str, value: str, start: int, children: list[Node] | None = None, operators: list[str] | None = None
    ) -> Node:
        end = self.tokens[self.position - 1].end
        return Node(kind, value, tuple(children or ()), tuple(operators or ()), start, end, self.source)

    def _error(self, message: str) -> SpecError:
        return marked_error(message, self.source, self._next.start, self._next.end)


def parse(source: str) -> Node:
    parser = Parser(source)
    node = parser.expression()
    parser.finish()
    return node
