"""R's algebra of terms."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from mglm.data.block import Block
from mglm.errors import MglmError, shorten
from mglm.formula.settings import spread_of
from mglm.formula.syntax import Call, Chain, LiteralValue, Node, Parser, Unary, written
from mglm.formula.variables import Variable
from mglm.numerics import Array

MOST_TERMS = 1_000

Term: TypeAlias = tuple[Variable, ...]
# While they are expanded, terms are bit masks over the variables in order of appearance, and a dict is an ordered set.
_Terms: TypeAlias = dict[int, None]


@dataclass(frozen=True)
class ShapeRule:
    """For the variable with this key: the `direction` in which η must move with it, or its levels' fixed `effects`."""

    key: str
    direction: int = 0
    effects: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Formula:
    response: Variable | None
    intercept: bool
    terms: tuple[Term, ...]
    offsets: tuple[Variable, ...]
    rules: tuple[ShapeRule, ...] = field(default=(), compare=False)

    @property
    def learns(self) -> bool:
        """Whether its fit is more than a maximum of the likelihood."""
        ruled = {rule.key for rule in self.rules}
        return any(variable.is_penalised or variable.key in ruled for term in self.terms for variable in term)

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))

    @property
    def inputs(self) -> list[Variable]:
        """What the terms read from a row."""
        return list(dict.fromkeys(part for variable in self.variables for part in variable.parts or [variable]))

    def offset(self, block: Block) -> Array | None:
        """The sum of the offsets, on a prepared block."""
        columns = [np.asarray(block.columns[offset.key]) for offset in self.offsets]
        return sum(columns[1:], columns[0]) if columns else None

    def check_free_of(self, response: Variable) -> None:
        """A parameter that depends on the response gives no distribution for it."""
        for variable in (*self.inputs, *self.offsets):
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
    terms = [expansion.members(mask) for mask in masks]
    if left is not None and any(part.node == left.node for term in terms for v in term for part in v.parts or [v]):
        raise MglmError(f"The response {left.name!r} is also on the right of the formula. Remove it there.")
    if not terms and not expansion.intercept:
        raise MglmError(f"The formula {shorten(text)!r} has no coefficient to fit. Keep the intercept, or add a term.")
    for term in terms:
        _check_interaction(term)
    return Formula(left, expansion.intercept, (), tuple(expansion.offsets)).with_terms(terms)


def _check_interaction(term: Term) -> None:
    if len(term) > 1 and (learnt := next((variable.learning for variable in term if variable.learning), "")):
        raise MglmError(
            f"{learnt}() is a term of its own, and cannot be part of {shorten(term_text(term))}. For an effect of "
            "each combination of levels, add credibility(a:b)."
        )
    if sum(variable.is_spline for variable in term) > 1 and any(variable.kind == "s" for variable in term):
        raise MglmError(
            f"s() is a curve, and {shorten(term_text(term))} would be a surface. Keep the two curves, and add "
            "credibility(cut(x, 10):cut(z, 10))."
        )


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
            case LiteralValue(0 | 1 as value) if top:
                self.intercept = bool(value) == adding
                return {}
            case Call("offset", (argument,), ()) if top and adding:
                self.offsets[Variable.of(argument, "number")] = None
                return {}
            case Call("offset"):
                raise MglmError("offset() takes one expression, and can only be added to the other terms.")
            case Call("credibility", arguments):
                return self._with_credibility(spread_of(node), *arguments)
            case Chain((LiteralValue(1), inner), ("or",)):
                return self._with_credibility(None, inner)
            case Chain((_, inner), ("or",)) if top:
                raise MglmError(
                    f"{shorten(written(node))} is not a term. For a random intercept, write (1|{written(inner)}) in "
                    "brackets; there are no random slopes. For a logical or, put it inside I()."
                )
            case Call("s", arguments, keywords) if "by" in dict(keywords):
                curve = Call("s", arguments, tuple(item for item in keywords if item[0] != "by"))
                return self._join("/", self.sum(dict(keywords)["by"]), self.sum(curve))
            case Chain((base, exponent), ("^",)):
                return self._power(self.sum(base), exponent)
            case Chain(operands, operators) if operators[0] in "*/:":
                terms = self.sum(operands[0])
                for symbol, operand in zip(operators, operands[1:], strict=True):
                    terms = self._join(symbol, terms, self.sum(operand))
                return terms
            case Chain() | Unary():
                raise MglmError(f"{shorten(written(node))} is not a term. To use its value, put it inside I().")
        return {self._mask(Variable.of_term(node)): None}

    def _mask(self, variable: Variable) -> int:
        return 1 << self.variables.setdefault(variable, len(self.variables))

    def members(self, mask: int) -> Term:
        return tuple(variable for variable, i in self.variables.items() if mask >> i & 1)

    def _with_credibility(self, spread: float | None, node: Node) -> _Terms:
        """One for each term within, so that credibility(a/b) has a spread for a, and one for b within a."""
        inner = _Expansion()
        return {self._mask(Variable.with_credibility(inner.members(mask), spread)): None for mask in inner.sum(node)}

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
        if not (isinstance(exponent, LiteralValue) and type(exponent.value) is int and exponent.value >= 1):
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
