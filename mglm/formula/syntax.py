"""One grammar for formulas, expressions and the names of plugins: the syntax tree, its parser, and its text."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, NoReturn, TypeAlias

from mglm.base.plugin import literal
from mglm.errors import MglmError, shorten

# These limits bound the work on one text, and keep the recursive functions within Python's stack.
MAX_CHARACTERS = 20_000
MAX_BRACKET_DEPTH = 30
# Operators take a level of recursion too, so each level of brackets is allowed several.
_MAX_PARSER_DEPTH = 3 * MAX_BRACKET_DEPTH


@dataclass(frozen=True)
class Name:
    """A bare name, such as `Age`. In a formula or an expression, it is the name of a column."""

    name: str


@dataclass(frozen=True)
class LiteralValue:
    """A number, a truth value or a quoted text."""

    value: bool | int | float | str


@dataclass(frozen=True)
class Items:
    """A list in square brackets, such as [25, 40, 60]."""

    items: tuple["Node", ...]


@dataclass(frozen=True)
class Call:
    """A call of a function, such as s(Age, k=10). `arguments` are positional, and `keywords` are (name, value)."""

    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...] = ()


@dataclass(frozen=True)
class Unary:
    """A prefix operator, which is "-", "+" or "not", with its operand."""

    operator: str
    operand: "Node"


@dataclass(frozen=True)
class Chain:
    """Operands joined by operators of one precedence: a + b - c has three operands and two operators.

    A chain is flat, so that a long sum is not a deep tree.
    """

    operands: tuple["Node", ...]
    operators: tuple[str, ...]


Node: TypeAlias = Name | LiteralValue | Items | Call | Unary | Chain

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
MEMBERSHIPS = ("in", "not in")

# An operator of higher precedence binds more tightly. Both tables are on one scale.
_INFIX_PRECEDENCE = {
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
_PREFIX_PRECEDENCE = {"not": 3, "-": 8, "+": 8}

_LOGICAL_WORDS = ("and", "or", "not")
_OPERATOR_ALIASES = {"**": "^", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_TRUTH_WORDS = {"True": True, "TRUE": True, "true": True, "False": False, "FALSE": False, "false": False}

_NAME_PATTERN = r"[^\W\d][\w.]*"
# The name of the group that matches is the kind of the token. White space matches no group.
_TOKEN_PATTERN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{_NAME_PATTERN})"
    r"|`(?P<backticked>[^`]+)`"
    r"""|(?P<text>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
    r"|(?P<symbol>\*\*|&&|\|\||[=!<>]=|[-+*/:^<>()\[\],=~&|!])"
    r"|\s+",
    re.DOTALL,
)


class _Token(NamedTuple):
    """One number, name, quoted text or symbol of the text that is being parsed.

    Attributes:
        kind: "number", "name", "backticked" (a name in backticks), "text", "symbol", or "end" after the last token.
        word: The characters, without any backticks. An operator has its standard spelling.
        position: The index of the token's first character in the text.
    """

    kind: str
    word: str
    position: int


class Parser:
    """A parser of one text into a syntax tree, by precedence climbing.

    Attributes:
        text: The text, as the user typed it.
        description: What messages call the text, such as "formula".
        tokens: All the tokens of the text. The last has the kind "end".
    """

    def __init__(self, text: object, description: str, limit: int = MAX_CHARACTERS) -> None:
        """Split the text into tokens. Refuse anything but text of at most `limit` characters."""
        if not isinstance(text, str):
            remedy = f"Put it in quotes: '{text}'" if type(text) in (int, float) else "Refer to a column by its name"
            raise MglmError(f"The {description} must be text, not {type(text).__name__}. {remedy}.")
        if len(text) > limit:
            raise MglmError(f"The {description} has {len(text):,} characters, and the limit is {limit:,}. Shorten it.")

        self.text = text
        self.description = description
        self.tokens: list[_Token] = []
        self._next_index = 0
        self._depth = 0
        self._tokenise()

    def _tokenise(self) -> None:
        """Fill `tokens` from the text, with each operator in its standard spelling. White space is skipped."""
        position = 0
        while position < len(self.text):
            match = _TOKEN_PATTERN.match(self.text, position)
            if match is None:
                character = self.text[position]
                problem = "is never closed" if character in "'\"`" else "has no meaning here"
                self.fail(f"{character!r} {problem}. Put an odd column name in backticks", position)

            kind = match.lastgroup
            if kind is not None:
                word = match[kind]
                if kind == "symbol" or (kind == "name" and word in _LOGICAL_WORDS):
                    kind = "symbol"
                    word = _OPERATOR_ALIASES.get(word, word)
                self._append_token(_Token(kind, word, position))
            position = match.end()
        self.tokens.append(_Token("end", "", position))

    def _append_token(self, token: _Token) -> None:
        """Append a token. If it opens a list after the words `in` or `not in`, turn those words into one operator.

        `in` is an operator only before a list, so that a column may still have that name.
        """
        opens_bracket = token.kind == "symbol" and token.word in ("[", "(")
        if opens_bracket and self._last_token_is("name", "in"):
            if token.word == "(":
                self.fail("give the list in square brackets, as in x in ['a', 'b']", token.position)
            operator = _Token("symbol", "in", self.tokens.pop().position)
            if self._last_token_is("symbol", "not"):
                operator = _Token("symbol", "not in", self.tokens.pop().position)
            self.tokens.append(operator)
        self.tokens.append(token)

    def _last_token_is(self, kind: str, word: str) -> bool:
        """Return whether the token that was appended last has this kind and this word."""
        return bool(self.tokens) and self.tokens[-1].kind == kind and self.tokens[-1].word == word

    def fail(self, problem: str, position: int | None = None) -> NoReturn:
        """Raise a syntax error at the character with index `position`, or by default at the next token."""
        if position is None:
            position = self.tokens[self._next_index].position
        raise MglmError(
            f"Cannot read the {self.description} {shorten(self.text)!r} at character {position + 1}: {problem}."
        )

    def peek_symbol(self, n_skipped: int = 0) -> str:
        """Return the next token's word if it is an operator or punctuation, and otherwise "". Nothing is consumed.

        With `n_skipped`, look that many tokens further on.
        """
        index = min(self._next_index + n_skipped, len(self.tokens) - 1)
        token = self.tokens[index]
        return token.word if token.kind == "symbol" else ""

    def accept(self, symbol: str) -> bool:
        """Consume the next token if it is this symbol, and return whether it was."""
        if self.peek_symbol() != symbol:
            return False
        self._next_index += 1
        return True

    def expect_end(self) -> None:
        """Raise a syntax error if any token has not been consumed."""
        token = self.tokens[self._next_index]
        if token.kind == "end":
            return
        hint = "Compare with ==" if token.word == "=" else "Add an operator, or put an odd column name in backticks"
        self.fail(f"did not expect {shorten(token.word)!r}. {hint}")

    def parse_expression(self, outer_precedence: int = 0) -> Node:
        """Consume the next expression and return its syntax tree, by precedence climbing.

        The expression ends before the first operator that binds no more tightly than `outer_precedence`. So in
        a * b + c, the right operand of * is b alone. The default of zero takes in every operator.
        """
        self._depth += 1
        if self._depth > _MAX_PARSER_DEPTH:
            self.fail(f"it nests too deeply. Use at most {MAX_BRACKET_DEPTH} levels of brackets")

        node: Node
        symbol = self.peek_symbol()
        if symbol in _PREFIX_PRECEDENCE:
            self._next_index += 1
            node = Unary(symbol, self.parse_expression(_PREFIX_PRECEDENCE[symbol]))
        else:
            node = self._parse_atom()

        while self._next_precedence() > outer_precedence:
            node = self._parse_chain(node)
        self._depth -= 1
        return node

    def _next_precedence(self) -> int:
        """Return the precedence of the next token as an operator between two operands, or zero if it is none."""
        return _INFIX_PRECEDENCE.get(self.peek_symbol(), 0)

    def _parse_chain(self, first_operand: Node) -> Chain:
        """Consume the run of operators of one precedence that follows an operand, and return the whole chain.

        With the first operand a and the tokens `+ b * c - d`, the chain's operands are a, b * c and d.
        """
        precedence = self._next_precedence()
        operands = [first_operand]
        operators = []
        while self._next_precedence() == precedence:
            operator = self.peek_symbol()
            self._next_index += 1
            operators.append(operator)
            # Powers group to the right, so the right operand of ^ takes in any further ^.
            outer_precedence = precedence - 1 if operator == "^" else precedence
            operands.append(self.parse_expression(outer_precedence))
        return Chain(tuple(operands), tuple(operators))

    def _parse_atom(self) -> Node:
        """Consume and return one operand: a constant, a name, a call, a list, or an expression in brackets."""
        token = self.tokens[self._next_index]
        word = token.word
        if token.kind == "end":
            self.fail("expected a column, a number or a bracket, but found the end")
        if token.kind == "symbol" and word not in ("(", "["):
            self.fail(f"expected a column, a number or a bracket, but found {word!r}")
        self._next_index += 1

        if token.kind == "number":
            if float(word) == float("inf"):
                self.fail("the number is too large")
            number = int(word) if word.isdigit() else float(word)
            return LiteralValue(number)
        if token.kind == "text":
            # Drop the enclosing quotes, and the backslash before an escaped quote or backslash.
            return LiteralValue(re.sub(r"\\(['\"\\])", r"\1", word[1:-1]))
        if token.kind == "backticked":
            return Name(word)
        if token.kind == "name":
            if self.accept("("):
                arguments, keywords = self._parse_arguments(closing=")")
                return Call(word, arguments, keywords)
            return LiteralValue(_TRUTH_WORDS[word]) if word in _TRUTH_WORDS else Name(word)
        if word == "[":
            items, _ = self._parse_arguments(closing="]")
            return Items(items)

        bracketed = self.parse_expression()
        if not self.accept(")"):
            self.fail("expected ')'")
        return bracketed

    def _parse_arguments(self, closing: str) -> tuple[tuple[Node, ...], tuple[tuple[str, Node], ...]]:
        """Consume expressions that are separated by commas, up to and including the `closing` bracket.

        Return the positional arguments, and the (name, value) pairs of those written as name=value. Only a call, which
        closes with ")", may have named arguments.
        """
        arguments: list[Node] = []
        keywords: dict[str, Node] = {}
        while not self.accept(closing):
            token = self.tokens[self._next_index]
            is_keyword = closing == ")" and token.kind in ("name", "backticked") and self.peek_symbol(1) == "="
            if is_keyword:
                if token.word in keywords:
                    self.fail(f"{token.word!r} is given twice")
                # Step over the name and the equals sign.
                self._next_index += 2
                keywords[token.word] = self.parse_expression()
            else:
                arguments.append(self.parse_expression())

            if not self.accept(",") and self.peek_symbol() != closing:
                self.fail(f"expected ',' or {closing!r}")
        return tuple(arguments), tuple(keywords.items())


def parse(text: object, description: str, limit: int = MAX_CHARACTERS) -> Node:
    """Return the syntax tree of a text that is one whole expression, of at most `limit` characters.

    `description` is what an error message calls the text, such as "exposure".
    """
    parser = Parser(text, description, limit)
    node = parser.parse_expression()
    parser.expect_end()
    return node


def substitute_nodes(node: Node, replacement_of: Callable[[Node], Node | None]) -> Node:
    """Return a syntax tree in which some parts have been replaced.

    `replacement_of` is asked about each part, from the root down. If it returns a node, that node replaces the whole
    part. If it returns None, the search goes on inside the part. Lists and named arguments are not searched.
    """
    replacement = replacement_of(node)
    if replacement is not None:
        return replacement

    match node:
        case Call(function, arguments, keywords):
            new_arguments = tuple(substitute_nodes(argument, replacement_of) for argument in arguments)
            return Call(function, new_arguments, keywords)
        case Unary(operator, operand):
            return Unary(operator, substitute_nodes(operand, replacement_of))
        case Chain(operands, operators):
            new_operands = tuple(substitute_nodes(operand, replacement_of) for operand in operands)
            return Chain(new_operands, operators)
    return node


def nodes_in(node: Node) -> list[Node]:
    """Return a syntax tree's root and all its parts, each before its own parts.

    The items of a list and the values of named arguments are left out.
    """
    nodes: list[Node] = []
    # `append` returns None, so nothing is replaced and every part is visited.
    substitute_nodes(node, nodes.append)
    return nodes


def rename_column(text: str, name: str, replacement: str) -> str:
    """Return a formula's text with `replacement` wherever it refers to the column `name`.

    A function or a named argument that is spelt like the column stays, and so does the rest of the text.
    """
    tokens = Parser(text, "formula").tokens
    # Work from the end, so that a replacement does not move the positions of the tokens that are still to come.
    for token, following in reversed(list(pairwise(tokens))):
        is_column = token.kind in ("name", "backticked") and following.word not in ("(", "=")
        if is_column and token.word == name:
            as_typed = f"`{name}`" if token.kind == "backticked" else name
            end = token.position + len(as_typed)
            text = text[: token.position] + replacement + text[end:]
    return text


def constant_of(node: Node) -> object:
    """Return the Python value of a number, a quoted text, a truth value or a list of those. Refuse anything else."""
    match node:
        case LiteralValue(value):
            return value
        case Unary("-" | "+" as sign, LiteralValue(int() | float() as value)):
            return -value if sign == "-" else value
        case Items(items):
            return [constant_of(item) for item in items]
    raise MglmError(f"Expected a number, quoted text or a list, but found {shorten(node_text(node))}.")


def node_text(node: Node, outer_precedence: int = 0) -> str:
    """Return the text of a syntax tree in one standard spelling, which parses back to the same tree.

    `outer_precedence` is that of the operator whose operand this node is. The text gets brackets unless the node's own
    operator binds more tightly.
    """
    match node:
        case Name(name):
            is_reserved = name in _TRUTH_WORDS or name in _LOGICAL_WORDS
            needs_backticks = is_reserved or not re.fullmatch(_NAME_PATTERN, name)
            return f"`{name}`" if needs_backticks else name
        case LiteralValue(value):
            return literal(value)
        case Items(items):
            return f"[{', '.join(map(node_text, items))}]"
        case Call(function, arguments, keywords):
            positional = [node_text(argument) for argument in arguments]
            named = [f"{node_text(Name(name))}={node_text(value)}" for name, value in keywords]
            return f"{function}({', '.join(positional + named)})"
        case Unary(operator, operand):
            precedence = _PREFIX_PRECEDENCE[operator]
            prefix = "not " if operator == "not" else operator
            text = prefix + node_text(operand, precedence)
        case Chain(operands, operators):
            precedence = _INFIX_PRECEDENCE[operators[0]]
            text = node_text(operands[0], precedence)
            for operator, operand in zip(operators, operands[1:], strict=True):
                separator = operator if operator in (":", "^") else f" {operator} "
                text += separator + node_text(operand, precedence)
    return f"({text})" if precedence <= outer_precedence else text
