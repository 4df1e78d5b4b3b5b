"""Every parameter is a predictor: a design, a link and coefficients. A constant is the formula `~ 1`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mglm import registry
from mglm.base.interval import REAL, Interval, free_slope, from_free, to_free
from mglm.base.link import Link, mean_of
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.aliasing import identified
from mglm.design.design import Design
from mglm.design.maps import Maps
from mglm.design.penalties import penalised_gram
from mglm.design.products import ONES, Pieces, combine, cross, multiply_out, project, totals
from mglm.frame.request import RequiredColumns
from mglm.numerics import Array
from mglm.numerics.keys import look_up


@dataclass(frozen=True, eq=False)
class Predictor:
    """`coefficients` are the design's working ones."""

    design: Design
    link: Link
    coefficients: Array

    @property
    def maps(self) -> Maps:
        return self.design.maps

    @property
    def reporting(self) -> Any:
        """The derivative of what is reported by the coefficients."""
        return self.design.reporting

    @property
    def reported(self) -> Array:
        return self.reporting @ self.coefficients

    @property
    def needs(self) -> RequiredColumns:
        """What to read from new rows, each variable as it was at the fit."""
        covariates = tuple(encoding.variable for encoding in self.design.inputs)
        return RequiredColumns(
            self.design.owner, None, (*covariates, *self.design.formula.offsets), covariates=covariates
        )

    def at(self, coefficients: Array) -> "Predictor":
        return replace(self, coefficients=coefficients)

    def for_new_rows(self) -> "Predictor":
        return self if (design := self.design.for_new_rows()) is self.design else replace(self, design=design)

    def pieces(self, block: Block) -> Pieces:
        return self.design.pieces(block)

    @cached_property
    def _tables(self) -> tuple[Array, ...]:
        return self.maps.tables(self.coefficients)

    @cached_property
    def by_key(self) -> Array | None:
        """The value for each key of the first piece, where that alone decides it."""
        groups = self.design.groups
        alone = len(groups) == 1 and groups[0].factors and not (groups[0].numeric or self.design.formula.offsets)
        return mean_of(self.link, self._tables[0]) if alone else None

    def eta(self, block: Block, offset: Array | None = None) -> Array:
        """`offset` stands in for the formula's own."""
        eta = combine(self.pieces(block), self._tables, block.size)
        offset = self.design.formula.offset(block) if offset is None else offset
        return eta if offset is None else eta + offset

    def values(self, block: Block, offset: Array | None = None) -> Array:
        pieces, offset = self.pieces(block), self.design.formula.offset(block) if offset is None else offset
        if offset is None and self.by_key is not None:
            return look_up([np.asarray(pieces[0].key)], [self.by_key], False)
        quick = multiply_out(pieces, self._tables) if self.link.multiplicative and offset is None else None
        return mean_of(self.link, self.eta(block, offset)) if quick is None else quick


class RangeLink(Link):
    """Maps a parameter's range onto the whole line."""

    name = "range"

    def __init__(self, interval: Interval) -> None:
        self.interval = interval
        self.multiplicative = (interval.low, interval.high) == (0, np.inf)

    def link(self, mu: Array) -> Array:
        return to_free(self.interval, mu)

    def inverse(self, eta: Array) -> Array:
        return from_free(self.interval, eta)

    def inverse_derivative(self, eta: Array) -> Array:
        return free_slope(self.interval, self.inverse(eta))


class _Correlation(RangeLink):
    def link(self, mu: Array) -> Array:
        return np.arctanh(mu)

    def inverse(self, eta: Array) -> Array:
        return np.tanh(eta)

    def inverse_derivative(self, eta: Array) -> Array:
        return np.cosh(eta) ** -2


def formula_link(name: str, interval: Interval) -> Link:
    """The scale on which a formula acts on a parameter."""
    if name == "rho" and interval.low < 0 and interval.high == 1:
        return _Correlation(interval)
    return registry.link("identity") if interval == REAL else RangeLink(interval)


def flat_predictor(design: Design, link: Link, value: float, source: Source[Block]) -> Predictor:
    """The predictor that is nearest to one value on every row, on a design that has been checked for aliasing."""
    eta = float(link.link(np.array(value)))

    def sums(block: Block) -> tuple[Any, Any, Any]:
        pieces, ones, offset = design.pieces(block), np.ones(block.size), design.formula.offset(block)
        wanted = eta * ones if offset is None else eta - offset
        return cross(pieces, pieces, ones), totals(pieces, ones), project(pieces, wanted)

    gram, rows, right = source.reduce(sums)
    if not design.dropped:
        design = identified(design, penalised_gram(design, gram), rows)
    return Predictor(design, link, penalised_gram(design, gram).solve(design.maps.vector(right)))


@dataclass(frozen=True, eq=False)
class Constant:
    """A predictor without terms. It stays one number, so that a table or a special function serves every row."""

    link: RangeLink
    value: float
    maps = Maps.identity(1)

    @property
    def coefficients(self) -> Array:
        return np.array([self.eta(None)])

    @property
    def reporting(self) -> Array:
        return np.array([[free_slope(self.link.interval, self.value)]])

    def at(self, coefficients: Array) -> "Constant":
        return Constant(self.link, float(self.link.inverse(coefficients[0])))

    def pieces(self, block: Block) -> Pieces:
        return ONES

    def eta(self, block: Block | None) -> Any:
        return to_free(self.link.interval, self.value)

    def values(self, block: Block) -> float:
        return self.value


def split(vector: Array, parts: Any) -> list[Array]:
    """A vector of coefficients, cut to the lengths of these parts."""
    return np.split(vector, np.cumsum([part.size for part in parts])[:-1])
