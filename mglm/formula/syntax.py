"""One grammar for formulas, expressions and the names of plugins."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NoReturn, TypeAlias

from mglm.base.plugin import literal
from mglm.errors import MglmError, shorten

MOST_CHARACTERS = 20_000
DEEPEST_NESTING = 30


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class LiteralValue:
    value: bool | int | float | str


@dataclass(frozen=True)
class Items:
    items: tuple["Node", ...]


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...] = ()


@dataclass(frozen=True)
class Unary:
    operator: str
    operand: "Node"


@dataclass(frozen=True)
class Chain:
    """Operands joined by operators of one precedence. It is flat, so that a long sum is not a deep tree."""

    operands: tuple["Node", ...]
    operators: tuple[str, ...]


Node: TypeAlias = Name | LiteralValue | Items | Call | Unary | Chain

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
MEMBERSHIPS = ("in", "not in")
_BINDING = {
    "or": 1,
    "and": 2,
    **dict.fromkeys(COMPARISONS + MEMBERSHIPS, 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    ":": 7,
    "^": 9,
}
_PREFIX = {"not": 3, "-": 8, "+": 8}
_SPELLINGS = {"**": "^", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_TRUTHS = {"True": True, "TRUE": True, "true": True, "False": False, "FALSE": False, "false": False}
_NAME = r"[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>{_NAME})|`(?P<quoted>[^`]+)`"""
    r"""|(?P<text>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")|(?P<symbol>\*\*|&&|\|\||[=!<>]=|[-+*/:^<>()\[\],=~&|!])|\s+""",
    re.DOTALL,
)


class Parser:
    """Precedence climbing over a list of (kind, text, position) tokens."""

    def __init__(self, text: object, what: str, limit: int = MOST_CHARACTERS) -> None:
        if not isinstance(text, str):
            remedy = f"Put it in quotes: '{text}'" if type(text) in (int, float) else "Refer to a column by its name"
            raise MglmError(f"The {what} must be text, not {type(text).__name__}. {remedy}.")
        if len(text) > limit:
            raise MglmError(f"The {what} has {len(text):,} characters, and the limit is {limit:,}. Shorten it.")
        self.text, self.what, self.at, self.depth = text, what, 0, 0
        self.tokens: list[tuple[str, str, int]] = []
        position = 0
        while position < len(text):
            if (match := _TOKEN.match(text, position)) is None:
                problem = "is never closed" if text[position] in "'\"`" else "has no meaning here"
                self.fail(f"{text[position]!r} {problem}. Put an odd column name in backticks", position)
            if kind := match.lastgroup:
                word = match[kind]
                if kind == "symbol" or (kind == "name" and word in ("and", "or", "not")):
                    kind, word = "symbol", _SPELLINGS.get(word, word)
                self._add(kind, word, position)
            position = match.end()
        self.tokens.append(("end", "", position))

    def _add(self, kind: str, word: str, position: int) -> None:
        """`in` is an operator only before a list, so that a column may still have that name."""
        if kind == "symbol" and word in ("[", "(") and self.tokens and self.tokens[-1][:2] == ("name", "in"):
            if word == "(":
                self.fail("give the list in square brackets, as in x in ['a', 'b']", position)
            operator, start = "in", self.tokens.pop()[2]
            if self.tokens and self.tokens[-1][:2] == ("symbol", "not"):
                operator, start = "not in", self.tokens.pop()[2]
            self.tokens.append(("symbol", operator, start))
        self.tokens.append((kind, word, position))

    def fail(self, problem: str, position: int | None = None) -> NoReturn:
        position = self.tokens[self.at][2] if position is None else position
        raise MglmError(f"Cannot read the {self.what} {shorten(self.text)!r} at character {position + 1}: {problem}.")

    def symbol(self, ahead: int = 0) -> str:
        kind, word, _ = self.tokens[min(self.at + ahead, len(self.tokens) - 1)]
        return word if kind == "symbol" else ""

    def accept(self, symbol: str) -> bool:
        found = self.symbol() == symbol
        self.at += found
        return found

    def finish(self) -> None:
        kind, word, _ = self.tokens[self.at]
        if kind != "end":
            hint = "Compare with ==" if word == "=" else "Add an operator, or put an odd column name in backticks"
            self.fail(f"did not expect {shorten(word)!r}. {hint}")

    def expression(self, binding: int = 0) -> Node:
        self.depth += 1
        if self.depth > 3 * DEEPEST_NESTING:
            self.fail(f"it nests too deeply. Use at most {DEEPEST_NESTING} levels of brackets")
        if (prefix := self.symbol()) in _PREFIX:
            self.at += 1
            node: Node = Unary(prefix, self.expression(_PREFIX[prefix]))
        else:
            node = self._atom()
        while (level := _BINDING.get(self.symbol(), 0)) > binding:
            operands, operators = [node], []
            while _BINDING.get(self.symbol()) == level:
                operators.append(self.symbol())
                self.at += 1
                # Powers group to the right.
                operands.append(self.expression(level - (operators[-1] == "^")))
            node = Chain(tuple(operands), tuple(operators))
        self.depth -= 1
        return node

    def _atom(self) -> Node:
        kind, word, _ = self.tokens[self.at]
        if kind == "end" or (kind == "symbol" and word not in "(["):
            self.fail(f"expected a column, a number or a bracket, but found {repr(word) if word else 'the end'}")
        self.at += 1
        if kind == "number":
            if float(word) == float("inf"):
                self.fail("the number is too large")
            return LiteralValue(int(word) if word.isdigit() else float(word))
        if kind == "text":
            return LiteralValue(re.sub(r"\\(['\"\\])", r"\1", word[1:-1]))
        if kind == "name" and self.accept("("):
            return Call(word, *self._arguments(")"))
        if kind != "symbol":
            return LiteralValue(_TRUTHS[word]) if kind == "name" and word in _TRUTHS else Name(word)
        if word == "[":
            return Items(self._arguments("]")[0])
        inner = self.expression()
        if not self.accept(")"):
            self.fail("expected ')'")
        return inner

    def _arguments(self, closing: str) -> tuple[tuple[Node, ...], tuple[tuple[str, Node], ...]]:
        arguments: list[Node] = []
        keywords: dict[str, Node] = {}
        while not self.accept(closing):
            kind, word, _ = self.tokens[self.at]
            if closing == ")" and kind in ("name", "quoted") and self.symbol(1) == "=":
                if word in keywords:
                    self.fail(f"{word!r} is given twice")
                self.at += 2
                keywords[word] = self.expression()
            else:
                arguments.append(self.expression())
            if not self.accept(",") and self.symbol() != closing:
                self.fail(f"expected ',' or {closing!r}")
        return tuple(arguments), tuple(keywords.items())


def parse(text: object, what: str, limit: int = MOST_CHARACTERS) -> Node:
    parser = Parser(text, what, limit)
    node = parser.expression()
    parser.finish()
    return node


def substituted(node: Node, new: Callable[[Node], Node | None]) -> Node:
    """With each largest part for which `new` gives a node replaced by that."""
    if (found := new(node)) is not None:
        return found
    match node:
        case Call(function, arguments, keywords):
            return Call(function, tuple(substituted(part, new) for part in arguments), keywords)
        case Unary(operator, operand):
            return Unary(operator, substituted(operand, new))
        case Chain(operands, operators):
            return Chain(tuple(substituted(part, new) for part in operands), operators)
    return node


def nodes_in(node: Node) -> list[Node]:
    """It and all its parts, but for the items of a list."""
    found: list[Node] = []
    substituted(node, found.append)
    return found


def renamed(text: str, name: str, new: str) -> str:
    """A formula's text, with other text wherever it has the column of this name."""
    tokens = Parser(text, "formula").tokens
    for (kind, word, start), (_, after, _) in reversed(list(pairwise(tokens))):
        if kind in ("name", "quoted") and word == name and after not in ("(", "="):
            text = text[:start] + new + text[start + len(word) + 2 * (kind == "quoted") :]
    return text


def constant_of(node: Node) -> object:
    """The value of a number, a text, a truth value or a list of those."""
    match node:
        case LiteralValue(value):
            return value
        case Unary("-" | "+" as sign, LiteralValue(int() | float() as value)):
            return -value if sign == "-" else value
        case Items(items):
            return [constant_of(item) for item in items]
    raise MglmError(f"Expected a number, quoted text or a list, but found {shorten(written(node))}.")


def written(node: Node, binding: int = 0) -> str:
    """The node in one standard spelling, which parses back to it."""
    match node:
        case Name(name):
            plain = re.fullmatch(_NAME, name) and name not in (*_TRUTHS, "and", "or", "not")
            return name if plain else f"`{name}`"
        case LiteralValue(value):
            return literal(value)
        case Items(items):
            return f"[{', '.join(map(written, items))}]"
        case Call(function, arguments, keywords):
            named = (f"{written(Name(name))}={written(value)}" for name, value in keywords)
            return f"{function}({', '.join([*map(written, arguments), *named])})"
        case Unary(operator, operand):
            level = _PREFIX[operator]
            text = operator + " " * (operator == "not") + written(operand, level)
        case Chain(operands, operators):
            level = _BINDING[operators[0]]
            text = written(operands[0], level)
            for operator, operand in zip(operators, operands[1:], strict=True):
                text += (operator if level > 6 else f" {operator} ") + written(operand, level)
    return f"({text})" if level <= binding else text
