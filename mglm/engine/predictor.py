"""Every parameter is a predictor: a design, a link and coefficients. A constant is the formula `~ 1`."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mglm import registry
from mglm.base.interval import REAL, Interval, from_free, from_free_derivative, to_free
from mglm.base.link import Link, mean_of
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.aliasing import drop_unidentified_columns
from mglm.design.design import Design
from mglm.design.maps import CoefficientMaps
from mglm.design.penalties import penalised_gram
from mglm.design.products import CONSTANT_PIECES, Pieces, lazy_linear_predictor, linear_predictor
from mglm.design.summation import Summation
from mglm.frame.request import RequiredColumns
from mglm.numerics import Array
from mglm.numerics.lazy import Lazy, RowValues, evaluated, has_lazy_columns


@dataclass(frozen=True, eq=False)
class Predictor:
    """The regression of one parameter, such as μ or a dispersion: its value on a row is g⁻¹(Xβ + offset).

    Attributes:
        design: Gives X and the offset.
        link: The function g.
        coefficients: The working coefficients β. They act on centred and scaled covariates, and leave out what
            constraints fix, so they may differ from the reported ones.
    """

    design: Design
    link: Link
    coefficients: Array

    @property
    def maps(self) -> CoefficientMaps:
        """Return the maps between the design's keys and its working coefficients."""
        return self.design.maps

    @property
    def reporting(self) -> Any:
        """Return the sparse matrix that takes the working coefficients to the reported ones."""
        return self.design.reporting_matrix

    @property
    def reported(self) -> Array:
        """Return the coefficients as the user sees them, on the covariates' original scales."""
        return self.reporting @ self.coefficients

    @property
    def required_columns(self) -> RequiredColumns:
        """Return what to read from new rows: the covariates, each as it was read at the fit, and the offsets."""
        covariates = tuple(encoding.variable for encoding in self.design.inputs)
        variables = (*covariates, *self.design.formula.offsets)
        return RequiredColumns(self.design.owner, None, variables, covariates=covariates)

    def at(self, coefficients: Array) -> "Predictor":
        """Return the predictor with these working coefficients."""
        return replace(self, coefficients=coefficients)

    def for_new_rows(self) -> "Predictor":
        """Return the predictor without the shortcuts of its design that serve only the rows of the fit."""
        design = self.design.for_new_rows()
        return self if design is self.design else replace(self, design=design)

    def pieces(self, block: Block) -> Pieces:
        """Return the design on a block's rows, as keys and numeric columns."""
        return self.design.pieces(block)

    @cached_property
    def _tables(self) -> tuple[Array, ...]:
        """Return, for each piece of the design, what each of its keys adds to the linear predictor."""
        return self.maps.eta_tables(self.coefficients)

    def eta(self, block: Block, offset: Array | None = None) -> Array:
        """Return each row's linear predictor Xβ + offset. An `offset` that is given replaces the formula's."""
        eta = linear_predictor(self.pieces(block), self._tables, block.n_rows)
        if offset is None:
            offset = self.design.formula.offset(block)
        return eta if offset is None else eta + offset

    def lazy_eta(self, block: Block, offset: Array | None = None) -> Lazy:
        """Return `eta` as a lazy column."""
        eta = lazy_linear_predictor(self.pieces(block), self._tables)
        if offset is None:
            offset = self.design.formula.offset(block)
        return eta if offset is None else eta + offset

    def values(self, block: Block, offset: Array | None = None) -> Array:
        """Return each row's value of the parameter, g⁻¹(Xβ + offset). A given `offset` replaces the formula's."""
        if self.link.multiplicative and has_lazy_columns():
            return evaluated([self.lazy_eta(block, offset).exp()], block.n_rows)[0]
        return mean_of(self.link, self.eta(block, offset))


class RangeLink(Link):
    """The link that maps a parameter's range onto the whole line.

    It is a logit if the range has two finite ends, a log if it has one, and arcsinh if it has none.
    """

    name = "range"

    def __init__(self, interval: Interval) -> None:
        self.interval = interval
        self.multiplicative = (interval.low, interval.high) == (0, np.inf)

    def link(self, mu: Array) -> Array:
        return to_free(self.interval, mu)

    def inverse(self, eta: Array) -> Array:
        return from_free(self.interval, eta)

    def inverse_derivative(self, eta: Array) -> Array:
        return from_free_derivative(self.interval, self.inverse(eta))


class _FisherZLink(RangeLink):
    """Fisher's z, the link η = arctanh(ρ) for a correlation."""

    def link(self, mu: Array) -> Array:
        return np.arctanh(mu)

    def inverse(self, eta: Array) -> Array:
        return np.tanh(eta)

    def inverse_derivative(self, eta: Array) -> Array:
        """Return dρ/dη = 1 / cosh²(η)."""
        return np.cosh(eta) ** -2


def formula_link(name: str, interval: Interval) -> Link:
    """Return the link through which a formula acts on the parameter with this name and range.

    It is Fisher's z for a correlation, the identity for a parameter on the whole line, and otherwise a log or a logit.
    """
    if name == "rho" and interval.low < 0 and interval.high == 1:
        return _FisherZLink(interval)
    if interval == REAL:
        return registry.link("identity")
    return RangeLink(interval)


def lazy_inverse_link(predictor: Predictor, block: Block) -> tuple[Lazy, RowValues, RowValues]:
    """Return each row's parameter θ under a `formula_link`, and the first two derivatives of θ by η, as lazy columns.

    The parameter is a correlation, or its range is the whole line, or it has only a lower end.
    """
    eta = predictor.lazy_eta(block)
    link = predictor.link
    if isinstance(link, _FisherZLink):
        growth = (2 * eta).expm1()
        rho = growth / (growth + 2)
        derivative = 4 * (growth + 1) / ((growth + 2) * (growth + 2))
        return rho, derivative, -2 * rho * derivative
    if isinstance(link, RangeLink):
        assert link.interval.high == np.inf
        above_end = eta.exp()
        return link.interval.low + above_end, above_end, above_end
    return eta, 1.0, 0.0


def flat_predictor(design: Design, link: Link, value: float, source: Source[Block]) -> Predictor:
    """Return the predictor that is nearest to one `value` on every row of `source`, as a start for a fit.

    Its coefficients are those of least squares of g(`value`) − offset on the design, where g is the `link`. Any penalty
    of the design's terms is added to XᵀX. The same pass checks the design for aliased columns, unless it has already
    had some dropped.
    """
    eta = float(link.link(np.array(value)))

    def block_sums(block: Block) -> tuple[Any, Any, Any]:
        """Return one block's sums behind XᵀX, its rows by key, and its sums behind Xᵀ(η − offset)."""
        pieces = design.pieces(block)
        offset = design.formula.offset(block)
        with Summation(block.n_rows) as sums:
            target_sums = sums.by_keys(pieces, eta if offset is None else eta - offset)
            return sums.cross_products(pieces, pieces, 1.0), sums.totals_by_keys(pieces, 1.0), target_sums

    gram_sums, rows_by_key, target_sums = source.reduce(block_sums)
    if not design.dropped_columns:
        design = drop_unidentified_columns(design, penalised_gram(design, gram_sums), rows_by_key)
    coefficients = penalised_gram(design, gram_sums).solve(design.maps.to_coefficients(target_sums))
    return Predictor(design, link, coefficients)


@dataclass(frozen=True, eq=False)
class Constant:
    """A predictor without terms. It stays one number, so that a table or a special function serves every row.

    Attributes:
        link: Maps the parameter's range onto the whole line, where its one coefficient lies.
        value: The parameter itself.
    """

    link: RangeLink
    value: float
    maps = CoefficientMaps.identity(1)

    @property
    def coefficients(self) -> Array:
        """Return the one coefficient, which is the link of the value."""
        return np.array([self.eta(None)])

    @property
    def reporting(self) -> Array:
        """Return the derivative of the value by the coefficient, as a 1 × 1 matrix."""
        return np.array([[from_free_derivative(self.link.interval, self.value)]])

    def at(self, coefficients: Array) -> "Constant":
        """Return the constant that has this one coefficient on the link's scale."""
        return Constant(self.link, float(self.link.inverse(coefficients[0])))

    def pieces(self, block: Block) -> Pieces:
        """Return the design of an intercept alone."""
        return CONSTANT_PIECES

    def eta(self, block: Block | None) -> Any:
        """Return the linear predictor, which is one number for all rows."""
        return to_free(self.link.interval, self.value)

    def values(self, block: Block) -> float:
        """Return the parameter, which is one number for all rows."""
        return self.value


def split_by_sizes(vector: Array, parts: Iterable[Any]) -> list[Array]:
    """Return a vector cut into consecutive pieces, one for each of the `parts`, and as long as that part's `size`."""
    ends = np.cumsum([part.size for part in parts])
    return np.split(vector, ends[:-1])
