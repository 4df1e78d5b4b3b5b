"""R's algebra of terms."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from mglm.data.block import Block
from mglm.errors import MglmError, shorten
from mglm.formula.syntax import Call, Chain, Constant, Node, Parser, Unary, written
from mglm.formula.variables import Variable
from mglm.numerics import Array

MOST_TERMS = 1_000

Term: TypeAlias = tuple[Variable, ...]
# While they are expanded, terms are bit masks over the variables in order of appearance, and a dict is an ordered set.
_Terms: TypeAlias = dict[int, None]


@dataclass(frozen=True)
class Formula:
    response: Variable | None
    intercept: bool
    terms: tuple[Term, ...]
    offsets: tuple[Variable, ...]

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))

    def offset(self, block: Block) -> Array | None:
        """The sum of the offsets, on a prepared block."""
        columns = [np.asarray(block.columns[offset.key]) for offset in self.offsets]
        return sum(columns[1:], columns[0]) if columns else None

    def check_free_of(self, response: Variable) -> None:
        """A parameter that depends on the response gives no distribution for it."""
        for variable in (*self.variables, *self.offsets):
            if variable.reveals(response):
                raise MglmError(f"{variable.name!r} uses the response {response.name!r}. Remove that term.")

    def with_terms(self, terms: Iterable[Term]) -> "Formula":
        return replace(self, terms=tuple(sorted(terms, key=len)))

    def __str__(self) -> str:
        right = [*map(term_text, self.terms), *(f"offset({written(offset.node)})" for offset in self.offsets)]
        left = "" if self.response is None else f"{written(self.response.node)} "
        return f"{left}~ {' + '.join(right or ['1'] if self.intercept else ['0', *right])}"


def term_text(term: Term) -> str:
    return ":".join(variable.key for variable in term)


def parse_formula(text: object, *, response: bool = True) -> Formula:
    if not isinstance(text, str):
        raise MglmError(f"A formula must be text, as in 'cost ~ Area + Age', not {type(text).__name__}.")
    return _parse_formula(text, response)


@lru_cache(maxsize=256)
def _parse_formula(text: str, response: bool) -> Formula:
    parser = Parser(text, "formula")
    if response and parser.symbol() == "~":
        parser.fail("the response is missing. Write it before the ~, as in 'cost ~ Area'")
    left = Variable.of(parser.expression(), "number") if response else None
    if not parser.accept("~"):
        parser.fail("expected '~', as in " + ("'cost ~ Area + Age'" if response else "'~ Area', with no response"))
    right = parser.expression()
    parser.finish()
    if left is not None and not left.uses:
        parser.fail("the response uses no column. Put an odd column name in backticks", 0)
    expansion = _Expansion()
    masks = expansion.sum(right, top=True)
    variables = list(expansion.variables)
    terms = [tuple(v for i, v in enumerate(variables) if mask >> i & 1) for mask in masks]
    if left is not None and any(variable.node == left.node for term in terms for variable in term):
        raise MglmError(f"The response {left.name!r} is also on the right of the formula. Remove it there.")
    if not terms and not expansion.intercept:
        raise MglmError(f"The formula {shorten(text)!r} has no coefficient to fit. Keep the intercept, or add a term.")
    return Formula(left, expansion.intercept, (), tuple(expansion.offsets)).with_terms(terms)


class _Expansion:
    def __init__(self) -> None:
        self.variables: dict[Variable, int] = {}
        self.offsets: dict[Variable, None] = {}
        self.intercept = True
        self.work = 0

    def sum(self, node: Node, top: bool = False, adding: bool = True) -> _Terms:
        """`top` is true in the outermost sum, where 0, 1 and offsets may stand."""
        match node:
            case Chain(operands, operators) if operators[0] in "+-":
                terms: _Terms = {}
                for symbol, operand in zip(("+", *operators), operands, strict=True):
                    some = self.sum(operand, top, adding == (symbol == "+"))
                    terms = self._checked(terms | some) if symbol == "+" else {t: None for t in terms if t not in some}
                return terms
            case Unary("-" | "+" as sign, operand) if top:
                some = self.sum(operand, top, adding == (sign == "+"))
                return some if sign == "+" else {}
            case Constant(0 | 1 as value) if top:
                self.intercept = bool(value) == adding
                return {}
            case Call("offset", (argument,), ()) if top and adding:
                self.offsets[Variable.of(argument, "number")] = None
                return {}
            case Call("offset"):
                raise MglmError("offset() takes one expression, and can only be added to the other terms.")
            case Chain((base, exponent), ("^",)):
                return self._power(self.sum(base), exponent)
            case Chain(operands, operators) if operators[0] in "*/:":
                terms = self.sum(operands[0])
                for symbol, operand in zip(operators, operands[1:], strict=True):
                    terms = self._join(symbol, terms, self.sum(operand))
                return terms
            case Chain() | Unary():
                raise MglmError(f"{shorten(written(node))} is not a term. To use its value, put it inside I().")
        return {1 << self.variables.setdefault(Variable.of_term(node), len(self.variables)): None}

    def _join(self, symbol: str, left: _Terms, right: _Terms) -> _Terms:
        if symbol == "/":
            everything = 0
            for term in left:
                everything |= term
            return self._checked(left | {everything | term: None for term in right})
        self.work += len(left) * len(right)
        if self.work > 1000 * MOST_TERMS:
            raise _too_many()
        crossed = {a | b: None for a in left for b in right}
        return self._checked(crossed if symbol == ":" else left | right | crossed)

    def _power(self, base: _Terms, exponent: Node) -> _Terms:
        if not (isinstance(exponent, Constant) and type(exponent.value) is int and exponent.value >= 1):
            raise MglmError("In a formula, ^ takes a whole number, as in (a + b + c)^2. For a power, write I(x^0.5).")
        if len(base) == 1 and exponent.value > 1:
            raise MglmError("In a formula, ^ crosses terms, and does nothing to one term. For a square, write I(x^2).")
        terms = base
        for _ in range(min(exponent.value, len(base)) - 1):
            terms = self._join("*", terms, base)
        return terms

    def _checked(self, terms: _Terms) -> _Terms:
        if len(terms) > MOST_TERMS:
            raise _too_many()
        return terms


def _too_many() -> MglmError:
    return MglmError(f"The formula expands to more than {MOST_TERMS:,} terms. Ask for fewer or lower interactions.")
