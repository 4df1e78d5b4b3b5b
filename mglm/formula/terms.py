"""Expands a model formula into its terms, by the algebra of R's formulas (Wilkinson and Rogers, 1973)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from mglm.data.block import Block
from mglm.errors import MglmError, shorten
from mglm.formula.settings import credibility_spread
from mglm.formula.syntax import Call, Chain, LiteralValue, Node, Parser, Unary, node_text
from mglm.formula.variables import Variable
from mglm.numerics import Array

# Crossing n variables gives 2ⁿ − 1 terms, so a short formula can ask for more than could ever be fitted.
MAX_TERMS = 1_000
# Many pairs of terms can cross to the same term. So the work of crossing needs a limit as well as its result.
_MAX_CROSSED_PAIRS = 1000 * MAX_TERMS

# One variable for a main effect, and several for an interaction.
Term: TypeAlias = tuple[Variable, ...]
# While a formula is expanded, a term is a bit mask: bit i is set if the term has the i-th variable of the formula. The
# masks are the keys of a dict, which serves as a set that keeps its order.
_TermMasks: TypeAlias = dict[int, None]


@dataclass(frozen=True)
class ShapeRule:
    """A constraint on the effects of one variable: that they are monotone, or that they are fixed.

    Attributes:
        key: The variable's key.
        direction: 1 if η must rise with the variable, −1 if it must fall, and 0 if it is free.
        effects: The fixed effects on η, by level.
    """

    key: str
    direction: int = 0
    effects: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Formula:
    """A model formula that has been expanded into its terms.

    Attributes:
        response: The left side. It is None in a formula such as `~ Area`, for a parameter other than the mean.
        intercept: Whether the linear predictor has an intercept.
        terms: The main effects, and then the interactions in rising order.
        offsets: The expressions that are added to the linear predictor with a coefficient of 1.
        rules: The monotone and fixed effects that the user asked for. They play no part when formulas are compared.
    """

    response: Variable | None
    intercept: bool
    terms: tuple[Term, ...]
    offsets: tuple[Variable, ...]
    rules: tuple[ShapeRule, ...] = field(default=(), compare=False)

    @property
    def has_penalty_or_shape_rule(self) -> bool:
        """Return whether some term has a penalty or a shape rule, so that the fit is not plain maximum likelihood."""
        constrained_keys = {rule.key for rule in self.rules}
        return any(
            variable.is_penalised or variable.key in constrained_keys for term in self.terms for variable in term
        )

    @property
    def variables(self) -> list[Variable]:
        """Return the distinct variables of the formula's terms, in order of first appearance."""
        return list(dict.fromkeys(variable for term in self.terms for variable in term))

    @property
    def inputs(self) -> list[Variable]:
        """Return the distinct variables that the terms read from a row. For credibility(a:b), those are a and b."""
        return list(dict.fromkeys(part for variable in self.variables for part in variable.parts_or_self))

    def offset(self, block: Block) -> Array | None:
        """Return the sum of the formula's offsets on each row of a prepared block, or None if it has no offset."""
        if not self.offsets:
            return None
        first, *others = [np.asarray(block.columns[offset.key]) for offset in self.offsets]
        return sum(others, start=first)

    def check_free_of(self, response: Variable) -> None:
        """Refuse a term or an offset that reads all the columns of the response.

        A parameter that depends on the response does not define a distribution for that response.
        """
        for variable in (*self.inputs, *self.offsets):
            if variable.reads_all_columns_of(response):
                raise MglmError(f"{variable.name!r} uses the response {response.name!r}. Remove that term.")

    def with_terms(self, terms: Iterable[Term]) -> "Formula":
        """Return the formula with these terms in place of its present ones, sorted by their order of interaction."""
        return replace(self, terms=tuple(sorted(terms, key=len)))

    def __str__(self) -> str:
        """Return the formula's text with every term written out, such as 'y ~ a + b + a:b' for y ~ a * b."""
        summands = [term_text(term) for term in self.terms]
        summands += [f"offset({node_text(offset.node)})" for offset in self.offsets]
        if not self.intercept:
            summands.insert(0, "0")
        elif not summands:
            summands = ["1"]

        left_side = "" if self.response is None else f"{node_text(self.response.node)} "
        return f"{left_side}~ {' + '.join(summands)}"


def term_text(term: Term) -> str:
    """Return a term as it is written in a formula, such as 'Area:log(Power)'."""
    return ":".join(variable.key for variable in term)


def parse_formula(text: object, *, response: bool = True) -> Formula:
    """Return the expanded formula of a text such as 'cost ~ Area * Age'. With `response=False` it is '~ Area * Age'."""
    if not isinstance(text, str):
        raise MglmError(f"A formula must be text, as in 'cost ~ Area + Age', not {type(text).__name__}.")
    return _parse_formula(text, response)


@lru_cache(maxsize=256)
def _parse_formula(text: str, has_response: bool) -> Formula:
    """Return the expanded formula of a text, with or without a response.

    A formula is refused if its response is also a term, if it has no coefficient, or if it has an interaction that is
    not supported, such as one with credibility().
    """
    response, right_side = _parse_sides(text, has_response)
    expansion = _TermExpansion()
    masks = expansion.expand(right_side, is_outermost=True)
    terms = [expansion.term_of(mask) for mask in masks]

    inputs = [part for term in terms for variable in term for part in variable.parts_or_self]
    if response is not None and any(variable.node == response.node for variable in inputs):
        raise MglmError(f"The response {response.name!r} is also on the right of the formula. Remove it there.")
    if not terms and not expansion.has_intercept:
        raise MglmError(f"The formula {shorten(text)!r} has no coefficient to fit. Keep the intercept, or add a term.")
    for term in terms:
        _check_interaction(term)

    formula = Formula(response, expansion.has_intercept, terms=(), offsets=tuple(expansion.offsets))
    return formula.with_terms(terms)


def _parse_sides(text: str, has_response: bool) -> tuple[Variable | None, Node]:
    """Return a formula's response, and the syntax tree of what follows the ~.

    Unless the formula `has_response`, the text must start with the ~, and the response is None.
    """
    parser = Parser(text, "formula")
    response = None
    if has_response:
        if parser.peek_symbol() == "~":
            parser.fail("the response is missing. Write it before the ~, as in 'cost ~ Area'")
        response = Variable.of_expression(parser.parse_expression(), "number")

    if not parser.accept("~"):
        example = "'cost ~ Area + Age'" if has_response else "'~ Area', with no response"
        parser.fail(f"expected '~', as in {example}")
    right_side = parser.parse_expression()
    parser.expect_end()

    if response is not None and not response.uses:
        parser.fail("the response uses no column. Put an odd column name in backticks", position=0)
    return response, right_side


def _check_interaction(term: Term) -> None:
    """Refuse an interaction that holds fuse() or credibility(), or that crosses a smooth s() with another spline."""
    if len(term) == 1:
        return

    for variable in term:
        if variable.penalty_kind:
            raise MglmError(
                f"{variable.penalty_kind}() is a term of its own, and cannot be part of {shorten(term_text(term))}. "
                "For an effect of each combination of levels, add credibility(a:b)."
            )

    n_splines = sum(variable.is_spline for variable in term)
    has_smooth = any(variable.kind == "s" for variable in term)
    if has_smooth and n_splines > 1:
        raise MglmError(
            f"s() is a curve, and {shorten(term_text(term))} would be a surface. Keep the two curves, and add "
            "credibility(cut(x, 10):cut(z, 10))."
        )


class _TermExpansion:
    """The expansion of one formula's right side into terms, with what has been met on the way.

    A term is a bit mask over the variables, so the interaction of two terms is the bitwise OR of their masks.

    Attributes:
        bit_by_variable: The number of each variable's bit, in order of appearance.
        offsets: The offsets, as the keys of a dict, which keeps their order.
        has_intercept: Whether the formula has an intercept so far.
        n_crossed_pairs: How many pairs of terms have been crossed so far.
    """

    def __init__(self) -> None:
        self.bit_by_variable: dict[Variable, int] = {}
        self.offsets: dict[Variable, None] = {}
        self.has_intercept = True
        self.n_crossed_pairs = 0

    def expand(self, node: Node, is_outermost: bool = False, is_added: bool = True) -> _TermMasks:
        """Return the terms that a part of a formula expands to, as bit masks over the variables.

        The intercept and the offsets are no terms. They are recorded in `has_intercept` and `offsets`.

        Args:
            node: The syntax tree of the part.
            is_outermost: Whether the part belongs to the formula's outermost sum, where 0, 1 and offset() may stand.
            is_added: Whether the part stands under an even number of minus signs.
        """
        match node:
            case Chain(_, operators) if operators[0] in ("+", "-"):
                return self._expand_sum(node, is_outermost, is_added)
            case Unary("+", operand) if is_outermost:
                return self.expand(operand, is_outermost, is_added)
            case Unary("-", operand) if is_outermost:
                # A leading minus has no earlier term to remove, but it may remove the intercept, as in -1 + x.
                self.expand(operand, is_outermost, not is_added)
                return {}
            case LiteralValue(0 | 1 as value) if is_outermost:
                # + 1 and - 0 keep the intercept, while + 0 and - 1 remove it.
                self.has_intercept = is_added if value == 1 else not is_added
                return {}

            case Call("offset", (argument,), ()) if is_outermost and is_added:
                self.offsets[Variable.of_expression(argument, "number")] = None
                return {}
            case Call("offset"):
                raise MglmError("offset() takes one expression, and can only be added to the other terms.")

            case Call("credibility", arguments):
                spread = credibility_spread(node)
                return self._expand_credibility(arguments[0], spread)
            case Chain((LiteralValue(1), grouping), ("or",)):
                # This is lme4's notation for a random intercept, (1|grouping).
                return self._expand_credibility(grouping, spread=None)
            case Chain((_, grouping), ("or",)) if is_outermost:
                raise MglmError(
                    f"{shorten(node_text(node))} is not a term. For a random intercept, write "
                    f"(1|{node_text(grouping)}) in brackets; there are no random slopes. For a logical or, put it "
                    "inside I()."
                )

            case Call("s", arguments, keywords) if "by" in dict(keywords):
                # s(x, by=f) is f / s(x): the main effect of f, and a curve within each of its levels.
                other_keywords = dict(keywords)
                by_factor = other_keywords.pop("by")
                curve = Call("s", arguments, tuple(other_keywords.items()))
                return self._combine("/", self.expand(by_factor), self.expand(curve))
            case Chain((base, exponent), ("^",)):
                return self._power(self.expand(base), exponent)
            case Chain(operands, operators) if operators[0] in ("*", "/", ":"):
                terms = self.expand(operands[0])
                for symbol, operand in zip(operators, operands[1:], strict=True):
                    terms = self._combine(symbol, terms, self.expand(operand))
                return terms
            case Chain() | Unary():
                raise MglmError(f"{shorten(node_text(node))} is not a term. To use its value, put it inside I().")
        return {self._mask_of(Variable.of_term(node)): None}

    def _expand_sum(self, chain: Chain, is_outermost: bool, is_added: bool) -> _TermMasks:
        """Return the terms of a sum such as a + b - c, from left to right: + adds terms, and - removes earlier ones.

        `is_outermost` says that 0, 1 and offset() may stand in this sum. `is_added` is false if the whole sum is
        itself subtracted.
        """
        terms: _TermMasks = {}
        for symbol, operand in zip(("+", *chain.operators), chain.operands, strict=True):
            if symbol == "+":
                terms = _within_term_limit(terms | self.expand(operand, is_outermost, is_added))
            else:
                removed = self.expand(operand, is_outermost, not is_added)
                terms = {mask: None for mask in terms if mask not in removed}
        return terms

    def _mask_of(self, variable: Variable) -> int:
        """Return the bit mask of a variable's main effect. A new variable gets the next free bit."""
        bit = self.bit_by_variable.setdefault(variable, len(self.bit_by_variable))
        return 1 << bit

    def term_of(self, mask: int) -> Term:
        """Return the variables whose bits are set in a term's mask, in their order of appearance in the formula."""
        return tuple(variable for variable, bit in self.bit_by_variable.items() if mask & (1 << bit))

    def _expand_credibility(self, grouping: Node, spread: float | None) -> _TermMasks:
        """Return one credibility term (a random intercept) for each term that the `grouping` expands to.

        So credibility(a/b) has a term for a, and a term for b within a. `spread` is the standard deviation of each
        term's effects, or None if it is to be estimated for each term.
        """
        inner_expansion = _TermExpansion()
        terms: _TermMasks = {}
        for inner_mask in inner_expansion.expand(grouping):
            variable = Variable.with_credibility(inner_expansion.term_of(inner_mask), spread)
            terms[self._mask_of(variable)] = None
        return terms

    def _combine(self, symbol: str, left: _TermMasks, right: _TermMasks) -> _TermMasks:
        """Return the terms of `left symbol right`. Terms are bit masks, so the interaction of two is their bitwise OR.

        - `:` gives the interaction of each left term with each right term.
        - `*` gives the left terms, the right terms, and those interactions.
        - `/` nests: it gives the left terms, and each right term in interaction with all the variables on the left.
        """
        if symbol == "/":
            all_left_variables = 0
            for mask in left:
                all_left_variables |= mask
            nested = {all_left_variables | mask: None for mask in right}
            return _within_term_limit(left | nested)

        self.n_crossed_pairs += len(left) * len(right)
        if self.n_crossed_pairs > _MAX_CROSSED_PAIRS:
            raise _too_many_terms_error()
        interactions = {left_mask | right_mask: None for left_mask in left for right_mask in right}
        if symbol == ":":
            return _within_term_limit(interactions)
        return _within_term_limit(left | right | interactions)

    def _power(self, base: _TermMasks, exponent: Node) -> _TermMasks:
        """Return the terms of (a + b + …)^n: the `base` terms, and all interactions of up to n of them.

        n must be a positive whole number. A power above 1 of a single term is refused, since I(x^2) was probably meant.
        """
        if not (isinstance(exponent, LiteralValue) and type(exponent.value) is int and exponent.value >= 1):
            raise MglmError("In a formula, ^ takes a whole number, as in (a + b + c)^2. For a power, write I(x^0.5).")
        if len(base) == 1 and exponent.value > 1:
            raise MglmError("In a formula, ^ crosses terms, and does nothing to one term. For a square, write I(x^2).")

        highest_order = min(exponent.value, len(base))
        terms = base
        for _ in range(highest_order - 1):
            terms = self._combine("*", terms, base)
        return terms


def _within_term_limit(terms: _TermMasks) -> _TermMasks:
    """Return the terms unchanged, or refuse the formula if they are more than `MAX_TERMS`."""
    if len(terms) > MAX_TERMS:
        raise _too_many_terms_error()
    return terms


def _too_many_terms_error() -> MglmError:
    """Return the error for a formula whose expansion is too large."""
    return MglmError(f"The formula expands to more than {MAX_TERMS:,} terms. Ask for fewer or lower interactions.")
