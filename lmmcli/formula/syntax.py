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


class Token(NamedTuple):
    kind: str
    value: str
    start: int
    end: int


class Node(NamedTuple):
    """`kind` is number, text, name, dot, call, keyword, list, group, unary or chain.

    A chain holds operands of one precedence, with `operators` between them, so that a long sum is not a deep tree.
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

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()

    def names(self) -> list[str]:
        """The columns that it mentions, in order."""
        return list(dict.fromkeys(node.value for node in self.walk() if node.kind == "name"))

    def label(self, quote: bool = False) -> str:
        """The text in R's spacing. With `quote`, names get the backticks that parsing it again needs."""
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
                joints = (joint if joint in "/^:" else f" {joint} " for joint in self.operators)
                return parts[0] + "".join(joint + part for joint, part in zip(joints, parts[1:]))
        return self.value


def backticked(name: str) -> str:
    plain = re.fullmatch(r"[^\W\d][\w.]*", name) and name not in _WORDS
    return name if plain else f"`{name}`"


def name_node(name: str) -> Node:
    return Node("name", name, (), (), 0, len(name), name)


def marked_error(message: str, source: str, start: int, end: int) -> SpecError:
    """An error that shows the text, with ^ under the fault."""
    first = max(0, start - 70)
    shown = re.sub(r"\s", " ", source[first : start + 50])
    return SpecError(f"{message}\n    {shown}\n    {' ' * (start - first)}{'^' * max(1, min(end - start, 50))}")


def _tokens(source: str) -> list[Token]:
    tokens, position, end = list[Token](), 0, len(source.rstrip())
    while position < end:
        match = _TOKEN.match(source, position)
        if not match:
            start = end - len(source[position:end].lstrip())
            if source[start] in "`'\"":
                raise marked_error(f"This {source[start]} is never closed.", source, start, start + 1)
            cure = "Put a name that has spaces or symbols, or starts with a digit, in backticks: `dry mass`."
            raise marked_error(f"'{source[start]}' cannot be used here. {cure}", source, start, start + 1)
        kind = str(match.lastgroup)
        value, position = match[kind], match.end()
        if kind == "name" and value in _WORDS:
            kind = "operator"
        if kind == "operator":
            value = _SYNONYMS.get(value, value)
        start = match.start(str(match.lastgroup)) - (kind == "quoted")
        if kind == "operator" and value == "%in%" and tokens and tokens[-1][:2] == ("operator", "!"):
            value, start = "not in", tokens.pop().start
        tokens.append(Token(kind, value, start, position))
    return [*tokens, Token("end", "", end, end + 1)]


class Parser:
    """Precedence climbing over the tokens of one text."""

    def __init__(self, source: str) -> None:
        self.source = unicodedata.normalize("NFC", source)
        self.tokens = _tokens(self.source)
        self.position = 0

    def accept(self, operator: str) -> bool:
        found = self.tokens[self.position][:2] == ("operator", operator)
        self.position += found
        return found

    def finish(self) -> None:
        token = self.tokens[self.position]
        if token.kind == "end":
            return
        if token.kind != "operator":
            raise self._error("An operator is missing here. Put a name that has spaces in backticks: `dry mass`.")
        raise self._error("Write == to compare." if token.value == "=" else f"This '{token.value}' is out of place.")

    def expression(self, lowest: int = 1, depth: int = 0) -> Node:
        if depth > limits.NESTING:
            raise self._error(f"This is nested more than {limits.NESTING} deep. Simplify it.")
        left = self._operand(depth)
        while (level := self._precedence()) >= lowest:
            operands, operators = [left], []
            while self._precedence() == level:
                operators.append(self.tokens[self.position].value)
                self.position += 1
                operands.append(self.expression(level if operators[-1] == "^" else level + 1, depth + 1))
            left = self._node("chain", "", left.start, operands, operators)
        return left

    def _precedence(self) -> int:
        token = self.tokens[self.position]
        return _PRECEDENCE.get(token.value, 0) if token.kind == "operator" else 0

    def _operand(self, depth: int) -> Node:
        kind, value, start, _ = self.tokens[self.position]
        if kind == "end" or (kind == "operator" and value not in ("(", "[", *_UNARY)):
            raise self._error("A name, a number or '(' is missing here.")
        self.position += 1
        if kind == "operator":
            if value in _UNARY:
                return self._node("unary", value, start, [self.expression(_UNARY[value], depth + 1)])
            items = self._items(")" if value == "(" else "]", depth)
            return self._node("group" if value == "(" and len(items) == 1 else "list", "", start, items)
        if kind == "name" and self.accept("("):
            return self._node("call", value, start, self._items(")", depth))
        if kind == "name" and value == ".":
            return self._node("dot", value, start)
        return self._node("name" if kind == "quoted" else kind, value[1:-1] if kind == "text" else value, start)

    def _items(self, closing: str, depth: int) -> list[Node]:
        opening, items = self.tokens[self.position - 1], list[Node]()
        while not self.accept(closing):
            if self.tokens[self.position].kind == "end":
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
        token = self.tokens[self.position]
        return marked_error(message, self.source, token.start, token.end)


def parse(source: str) -> Node:
    parser = Parser(source)
    node = parser.expression()
    parser.finish()
    return node
