"""A copula whose one free parameter is a predictor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mglm import registry
from mglm.base.bounds import Box
from mglm.base.copula import Copula
from mglm.base.interval import from_free, to_free
from mglm.base.parameters import by_row, names_of, ranges_of, takes_rows, values_of, with_values
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.dependence.evidence import CopulaEstimate, not_converged
from mglm.dependence.structure import is_independence, is_vine, structure_of
from mglm.design.aliasing import empty_combinations
from mglm.design.design import Design
from mglm.design.survey import Contrasts, survey
from mglm.engine.derivatives import Derivatives, by_differences
from mglm.engine.likelihood import Sums, solver_of
from mglm.engine.newton import Stop
from mglm.engine.predictor import Predictor, flat_predictor, formula_link
from mglm.errors import MglmError, concerning
from mglm.formula.terms import Formula
from mglm.margins.estimators.existence import endless_in_formula
from mglm.margins.marginal import Marginal
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

OWNER = "The formula for dependence"
# Where a parameter's range is the whole line. Nearer to an end, the likelihood is too flat to start from.
_START_WITHIN = 2.3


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
        return (
            f"The {copula.name} copula cannot take a parameter that differs from row to row. Leave dependence out, or "
            "make the plugin's methods accept an array."
        )
    return ""


@dataclass(frozen=True, eq=False)
class CopulaFormula:
    """`predictor` gives the copula's parameter number `index`."""

    copula: Copula
    dim: int
    index: int
    predictor: Predictor

    @property
    def name(self) -> str:
        return names_of(self.copula, self.dim)[self.index]

    @property
    def labels(self) -> list[str]:
        return [f"{self.name}.{own}" for own in self.predictor.design.names]

    def at(self, coefficients: Array) -> "CopulaFormula":
        return replace(self, predictor=self.predictor.at(coefficients))

    def on(self, block: Block, move: float = 0.0) -> Copula:
        predictor = self.predictor
        predictor.design.check_seen(block)
        values = predictor.link.inverse(predictor.eta(block) + move) if move else predictor.values(block)
        return by_row(self.copula, self.index, values, self.dim)

    def derivatives(self, block: Block, box: Box) -> Derivatives:
        """Of each row's log-likelihood, by η."""
        value, first, second = structure_of(self.on(block)).row_derivatives(box, self.index)
        interval, eta, h = ranges_of(self.copula, self.dim)[self.index], self.predictor.eta(block), 1e-3
        free = by_differences(lambda move: to_free(interval, self.predictor.link.inverse(eta + h * move[0])), [h])
        # Where the link has saturated, the parameter no longer moves.
        slope, bend = (np.nan_to_num(x, posinf=0.0, neginf=0.0) for x in (free.first[0], free.second[0, 0]))
        return Derivatives(value, [first * slope], {(0, 0): second * slope**2 + first * bend})


def averaged(estimate: CopulaEstimate, source: Source[Block]) -> CopulaEstimate:
    """With the copula of the row whose η is the average, which stands for all in summaries."""
    if (formula := estimate.formula) is None:
        return estimate

    def sums(block: Block) -> tuple[float, float, list[float]]:
        eta = formula.predictor.eta(block)
        return weighted_sum(eta, block.count), block.total, [eta.min(), eta.max()] if block.size else []

    total, rows, ends = source.reduce(sums)
    values = values_of(formula.copula, formula.dim)
    low, values[formula.index], high = formula.predictor.link.inverse(np.array([min(ends), total / rows, max(ends)]))
    note = (
        f"The {formula.name} runs from {low:.4g} to {high:.4g} over the rows. The copula and its pairs are shown for "
        f"the average row, at {values[formula.index]:.4g}."
    )
    return replace(estimate, copula=with_values(formula.copula, values, formula.dim), notes=[*estimate.notes, note])


class Regression:
    """Fits a formula to any copula, given the margins."""

    def __init__(self, formula: Formula, marginals: Sequence[Marginal], source: Source[Block]) -> None:
        contrasts: Contrasts = {None: registry.contrast("treatment")}
        self.dim, self.blocks = len(marginals), source
        with concerning(OWNER):
            found = source.reduce(lambda block: survey(formula, contrasts, block, lambda: block.count))
            self.design = Design.learn(OWNER, formula, contrasts, found)
            # Aliasing is a fault of the formula, and so is refused before any candidate is tried.
            self.design = flat_predictor(self.design, registry.link("identity"), 0.0, source).design
        self.source = source.map(partial(_with_box, marginals))

    def __call__(self, constant: CopulaEstimate) -> CopulaEstimate:
        """From the estimate of one parameter for all rows."""
        if is_independence(constant.copula):
            return constant
        formula = self._start(constant.copula, constant.free[0])
        solver = solver_of(
            [self.design.maps],
            lambda vector: self.source.reduce(partial(_sums, formula.at(vector))),
            lambda vector: self.source.reduce(partial(_value, formula.at(vector))),
        )
        solver = replace(solver, longest=3.0)
        if (point := solver.at(formula.predictor.coefficients)) is None:
            raise MglmError(f"{OWNER} gives some rows no likelihood. Check its offsets, or try another copula.")
        point = solver.run(point, 1e-3, least=1)
        formula = formula.at(point.vector)
        findings = endless_in_formula(formula.name, formula.predictor, point.information.inverse())
        findings = findings or [not_converged(constant.copula)] * (point.stop != Stop.CONVERGED)
        findings = [finding.about(OWNER) for finding in (*empty_combinations(self.design), *findings)]
        return CopulaEstimate(constant.copula, point.value, constant.free, findings=findings, formula=formula)

    def _start(self, copula: Copula, index: int) -> CopulaFormula:
        name, interval = names_of(copula, self.dim)[index], ranges_of(copula, self.dim)[index]
        z = np.clip(to_free(interval, values_of(copula, self.dim)[index]), -_START_WITHIN, _START_WITHIN)
        predictor = flat_predictor(self.design, formula_link(name, interval), from_free(interval, z), self.blocks)
        return CopulaFormula(copula, self.dim, index, predictor)


def _with_box(marginals: Sequence[Marginal], block: Block) -> tuple[Block, Box]:
    return block, [marginal.side(block) for marginal in marginals]


def _value(formula: CopulaFormula, rows: tuple[Block, Box]) -> float:
    block, box = rows
    return weighted_sum(formula.on(block).log_likelihood(box), block.count)


def _sums(formula: CopulaFormula, rows: tuple[Block, Box]) -> Sums:
    block, box = rows
    return Sums.of([formula.predictor.pieces(block)], formula.derivatives(block, box), block.count)
