"""A copula whose one free parameter is a predictor."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mglm import registry
from mglm.base.bounds import Box
from mglm.base.copula import Copula
from mglm.base.interval import from_free, to_free
from mglm.base.parameters import names_of, ranges_of, takes_rows, value_of, values_of, with_values
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.aliasing import empty_combinations
from mglm.design.bearing import Bearing, effective, moments
from mglm.design.design import Design
from mglm.design.survey import Contrasts, Histogram, survey
from mglm.design.terms import MOST_DENSE_COEFFICIENTS
from mglm.distributions.copulas import is_independence, is_vine
from mglm.distributions.model.copula_formula import CopulaFormula
from mglm.distributions.model.marginal import Marginal
from mglm.engine.derivatives import Derivatives, by_differences
from mglm.engine.likelihood import Sums, solver_of
from mglm.engine.newton import Stop
from mglm.engine.predictor import flat_predictor, formula_link
from mglm.errors import MglmError, concerning
from mglm.estimation.dependence.estimate import CopulaEstimate, not_converged
from mglm.estimation.dependence.structure import structure_of
from mglm.estimation.margins.estimators.existence import NEARLY_FLAT, endless_in_formula
from mglm.findings import Finding, Kind
from mglm.formula.terms import Formula
from mglm.numerics import Array
from mglm.numerics.special import product, weighted_sum

OWNER = "The formula for dependence"
# Where a parameter's range is the whole line. Nearer to an end, the likelihood is too flat to start from.
_START_WITHIN = 2.3
# A sandwich of fewer rows gives intervals that miss the truth twice as often as they should.
_FEW_ROWS = 20


def obstacle(copula: Copula, dim: int) -> str:
    """Why a copula cannot take a formula, if it cannot."""
    free = np.flatnonzero(np.isnan(values_of(copula, dim)))
    if is_vine(copula) or free.size != 1:
        has = "a copula for each pair" if is_vine(copula) else f"{free.size} to estimate for {dim} responses"
        return (
            f"dependence needs a copula with one free parameter, and {copula} has {has}. Use clayton, gumbel, frank "
            "or joe; or for two responses gaussian, or another with its other parameters fixed, as in student(df=4)."
        )
    if not takes_rows(copula, int(free[0]), dim):
        remedy = "fix it and leave another parameter free" if len(copula.parameters) > 1 else "use another copula"
        return (
            f"The {copula.name} copula cannot take a {names_of(copula, dim)[free[0]]} that differs from row to row. "
            f"Leave dependence out, or {remedy}. In a plugin, make the methods accept an array."
        )
    return ""


def formula_derivatives(formula: CopulaFormula, block: Block, box: Box) -> Derivatives:
    """Of each row's log-likelihood, by η."""
    value, first, second = structure_of(formula.on(block)).row_derivatives(box, formula.index)
    slope, bend = link_slopes(formula, block)
    return Derivatives(value, [first * slope], {(0, 0): second * slope**2 + first * bend})


def link_slopes(formula: CopulaFormula, block: Block) -> list[Array]:
    """Two derivatives by η of the parameter, on the scale where its range is the whole line."""
    interval, eta, h = ranges_of(formula.copula, formula.dim)[formula.index], formula.predictor.eta(block), 1e-3
    free = by_differences(lambda move: to_free(interval, formula.predictor.link.inverse(eta + h * move[0])), [h])
    # Where the link has saturated, the parameter no longer moves.
    return [np.nan_to_num(x, posinf=0.0, neginf=0.0) for x in (free.first[0], free.second[0, 0])]


def with_median(estimate: CopulaEstimate, source: Source[Block]) -> CopulaEstimate:
    """With the copula of the median row, which stands for all in summaries. A mean would follow a runaway level."""
    if (formula := estimate.formula) is None:
        return estimate

    def spread(block: Block) -> tuple[Histogram | None, list[float]]:
        eta = formula.predictor.eta(block)
        return (Histogram.of(eta, block.count), [eta.min(), eta.max()]) if block.size else (None, [])

    histogram, ends = source.reduce(spread)
    assert histogram is not None
    etas = np.array([min(ends), *histogram.quantiles(np.array([0.5])), max(ends)])
    values = values_of(formula.copula, formula.dim)
    low, values[formula.index], high = value_of(
        formula.of(formula.predictor.link.inverse(etas)), formula.dim, formula.index
    )
    note = (
        f"The {formula.name} runs from {low:.4g} to {high:.4g} over the rows. The copula and its pairs are shown for "
        f"the median row, at {values[formula.index]:.4g}."
    )
    return replace(estimate, copula=with_values(formula.copula, values, formula.dim), notes=[*estimate.notes, note])


class Regression:
    """Fits a formula to any copula, given the margins."""

    def __init__(self, formula: Formula, marginals: Sequence[Marginal], source: Source[Block]) -> None:
        contrasts: Contrasts = {None: registry.contrast("treatment")}
        self.dim, self.blocks = len(marginals), source
        with concerning(OWNER):
            found = source.reduce(
                lambda block: survey(formula, contrasts, block, lambda: block.count, lambda: block.count)
            )
            self.design = Design.learn(OWNER, formula, contrasts, found, source)
            if (size := len(self.design.names)) > MOST_DENSE_COEFFICIENTS:
                raise MglmError(
                    f"It needs {size:,} coefficients, and the limit is {MOST_DENSE_COEFFICIENTS:,}. Use lump()."
                )
            # Aliasing is a fault of the formula, and so is refused before any candidate is tried.
            self.design = flat_predictor(self.design, registry.link("identity"), 0.0, source).design
        self.source = source.map(partial(_with_box, marginals))
        self.findings = [*empty_combinations(self.design), *self._thin_terms()]

    def _thin_terms(self) -> list[Finding]:
        bearing = Bearing([self.design])
        everywhere, telling = self.source.reduce(partial(_moments, bearing))
        if names := bearing.named((telling[0] == 0) & (everywhere[0] > 0)):
            raise MglmError(
                f"{OWNER}: no row of {names} says anything of dependence, since all its responses but one are missing, "
                "without exposure, or sure to be zero. Pool it with lump(), or leave its rows out with where."
            )
        names = bearing.named(effective(telling) < _FEW_ROWS)
        text = (
            f"The estimates for {names} rest on fewer than {_FEW_ROWS} rows, which makes their errors too low. Pool "
            "such levels with lump(), or remove the term."
        )
        return [Finding(Kind.FEW_CLUSTERS, text)] * bool(names)

    def __call__(self, constant: CopulaEstimate) -> CopulaEstimate:
        """From the estimate of one parameter for all rows."""
        if is_independence(constant.copula):
            return constant
        start = self._start(constant.copula, constant.free[0])
        solver = solver_of(
            [self.design.maps],
            lambda vector: self.source.reduce(partial(_sums, start.at(vector))),
            lambda vector: self.source.reduce(partial(_value, start.at(vector))),
        )
        solver = replace(solver, longest=3.0)
        if (point := solver.at(start.predictor.coefficients)) is None:
            raise MglmError(f"{OWNER} gives some rows no likelihood. Check its offsets, or try another copula.")
        for tolerance in (NEARLY_FLAT, 1e-3):
            point = solver.run(point, tolerance, least=1)
            formula = start.at(point.vector)
            covariance = point.information.inverse()
            if findings := endless_in_formula(formula.name, formula.predictor, covariance, point.is_maximum):
                break
        if findings and ranges_of(constant.copula, self.dim)[start.index].low >= 0:
            sign = "If dependence there is absent or negative, use a copula that takes both signs, as 'frank' does."
            findings = [replace(finding, text=f"{finding.text} {sign}") for finding in findings]
        findings = findings or [not_converged(constant.copula)] * (point.stop != Stop.CONVERGED)
        findings = [finding.about(OWNER) for finding in (*self.findings, *findings)]
        return CopulaEstimate(constant.copula, point.value, constant.free, findings=findings, formula=formula)

    def _start(self, copula: Copula, index: int) -> CopulaFormula:
        name, interval = names_of(copula, self.dim)[index], ranges_of(copula, self.dim)[index]
        z = np.clip(to_free(interval, values_of(copula, self.dim)[index]), -_START_WITHIN, _START_WITHIN)
        predictor = flat_predictor(self.design, formula_link(name, interval), from_free(interval, z), self.blocks)
        return CopulaFormula(copula, self.dim, index, predictor)


def _with_box(marginals: Sequence[Marginal], block: Block) -> tuple[Block, Box]:
    return block, [marginal.side(block) for marginal in marginals]


def _moments(bearing: Bearing, rows: tuple[Block, Box]) -> tuple[Array, Array]:
    """Over all rows, and over those in which two responses could have come out otherwise."""
    block, box = rows
    telling = sum(side.is_point | (side.log_width < -1e-8) for side in box) > 1
    bearings = bearing.on(block, None, block.size)
    return moments(bearings, block.count), moments(bearings, product(np.asarray(telling, dtype=float), block.count))


def _value(formula: CopulaFormula, rows: tuple[Block, Box]) -> float:
    block, box = rows
    return weighted_sum(formula.on(block).box_log_likelihood(box), block.count)


def _sums(formula: CopulaFormula, rows: tuple[Block, Box]) -> Sums:
    block, box = rows
    return Sums.of([formula.predictor.pieces(block)], formula_derivatives(formula, block, box), block.count)
