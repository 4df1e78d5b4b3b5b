"""Fits a formula for a copula's parameter, on the engine that fits a margin's formulas."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mglm import registry
from mglm.base.bounds import Box
from mglm.base.copula import Copula
from mglm.base.interval import from_free, to_free
from mglm.base.parameters import labels_of, names_of, ranges_of, takes_rows, value_of, values_of, with_values
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.aliasing import empty_combinations
from mglm.design.design import Design
from mglm.design.leverage import Leverage, effective, moments
from mglm.design.survey import Contrasts, Histogram, survey
from mglm.design.terms import MOST_DENSE_COEFFICIENTS
from mglm.distributions.copulas import is_independence, is_vine
from mglm.distributions.model.copula_formula import CopulaFormula
from mglm.distributions.model.marginal import Marginal
from mglm.engine.formulas import RowTerms, learn_penalty
from mglm.engine.learning import settled
from mglm.engine.likelihood import solver_of
from mglm.engine.newton import Point, Solver, Stop
from mglm.engine.penalty import plain_of
from mglm.engine.predictor import flat_predictor, formula_link
from mglm.engine.search import NEAR_ENOUGH
from mglm.errors import MglmError, concerning, listing
from mglm.estimation.dependence.estimate import CopulaEstimate, not_converged
from mglm.estimation.dependence.formula_likelihood import (
    formula_derivatives,
    formula_loglik,
    formula_pieces,
    formula_sums,
)
from mglm.estimation.dependence.structure import structure_of
from mglm.estimation.dependence.structures.search import FLAT_BEYOND
from mglm.estimation.margins.estimators.existence import ENDLESS, NEARLY_FLAT, endless_in_formula
from mglm.estimation.margins.learnt import term_fits
from mglm.findings import Finding, Kind
from mglm.formula.terms import Formula
from mglm.numerics import Array
from mglm.numerics.special import product

OWNER = "The formula for dependence"
# Where a parameter's range is the whole line. Nearer to an end, the likelihood is too flat to start from.
_START_WITHIN = 2.3
# A sandwich of fewer rows gives intervals that miss the truth twice as often as they should.
_FEW_ROWS = 20
# The longest step of a coefficient or a constant. Further on, the likelihood's quadratic model says little.
_LONGEST_STEP = 3.0
# In standard errors.
_TOLERANCE = 1e-3
# The penalty is learnt at given constants, and again if they then move by more than so many standard errors.
_SAME_CONSTANTS = 0.25
_MOST_TURNS = 4
# The usual names of the parameter that sets the strength of dependence.
_STRENGTHS = ("rho", "theta")


def varying_parameter(copula: Copula, dim: int, free: Sequence[int]) -> int:
    """Return the number of the parameter that takes the formula: ρ or θ if it is free, or else the first that is."""
    names = names_of(copula, dim)
    return next((i for i in free if names[i] in _STRENGTHS), free[0])


def obstacle(copula: Copula, dim: int) -> str:
    """Return why a copula cannot take a formula, or an empty string if it can."""
    remedy = "Use clayton, gumbel, frank or joe; or for two responses any copula but a vine."
    if is_vine(copula):
        return f"dependence is a formula for one parameter, and {copula} has a copula for each pair. {remedy}"
    free = np.flatnonzero(np.isnan(values_of(copula, dim))).tolist()
    if not free:
        return f"dependence is a formula for a free parameter, and {copula} has 0 to estimate. {remedy}"
    names = names_of(copula, dim)
    index = varying_parameter(copula, dim, free)
    grows_with_responses = len(names) > len(copula.parameters)
    is_the_strength = names[index] in _STRENGTHS and names.count(names[index]) == 1
    if len(free) > 1 and grows_with_responses and not is_the_strength:
        return (
            f"dependence is a formula for one parameter, and {copula} has {len(free)} to estimate for {dim} responses. "
            f"{remedy}"
        )
    if not takes_rows(copula, index, dim):
        remedy = "fix it and leave another parameter free" if len(names) > 1 else "use another copula"
        return (
            f"The {copula.name} copula cannot take a {names[index]} that differs from row to row. "
            f"Leave dependence out, or {remedy}. In a plugin, make the methods accept an array."
        )
    return ""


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

    def __init__(self, formula: Formula, marginals: Sequence[Marginal], source: Source[Block], n_obs: float) -> None:
        contrasts: Contrasts = {None: registry.contrast("treatment")}
        self.names = [marginal.name for marginal in marginals]
        self.dim = len(marginals)
        self.blocks = source
        self.n_obs = n_obs
        with concerning(OWNER):
            found = source.reduce(
                lambda block: survey(formula, contrasts, block, lambda: block.count, lambda: block.count)
            )
            self.design = Design.learn(OWNER, formula, contrasts, found, source)
            size = len(self.design.names) - self.design.shrinks_largest * self.design.maps.inner.size
            if size > MOST_DENSE_COEFFICIENTS:
                raise MglmError(
                    f"It needs {size:,} coefficients, and the limit is {MOST_DENSE_COEFFICIENTS:,}. Use lump(), "
                    "or credibility() for the largest factor."
                )
            # Aliasing is a fault of the formula, and so is refused before any candidate is tried.
            self.design = flat_predictor(self.design, registry.link("identity"), 0.0, source).design
        self.source = source.map(partial(_with_box, marginals))
        self.findings = [*empty_combinations(self.design), *self._thin_terms()]

    def _thin_terms(self) -> list[Finding]:
        bearing = Leverage([self.design])
        everywhere, telling = self.source.reduce(partial(_moments, bearing))
        if names := bearing.named((telling[0] == 0) & (everywhere[0] > 0)):
            raise MglmError(
                f"{OWNER}: no row of {names} says anything of dependence, since all its responses but one are missing, "
                "without exposure, or sure to be zero. Pool it with lump(), or leave its rows out with where."
            )
        # A thin level of a fused term joins a group.
        names = bearing.named((effective(telling) < _FEW_ROWS) & ~bearing.is_fused)
        text = (
            f"The estimates for {names} rest on fewer than {_FEW_ROWS} rows, which makes their errors too low. Pool "
            "such levels with lump(), or remove the term."
        )
        return [Finding(Kind.FEW_CLUSTERS, text)] * bool(names)

    def __call__(self, constant: CopulaEstimate) -> CopulaEstimate:
        """Return the fit of the formula, which starts from the fit of one copula for all rows."""
        if is_independence(constant.copula):
            return constant
        start = self._start(constant)
        formula, point = self._maximum(start)
        findings = []
        ends = _constants_at_ends(formula, point)
        if ends:
            formula, point = self._maximum(_holding(formula, ends))
        flat = _flat_constants(formula, point)
        if flat:
            findings.append(self._undetermined(formula, flat))
            formula, point = self._maximum(_holding(formula, flat))
        findings += self._endless(formula, point) or [not_converged(formula.copula)] * (not _has_converged(point))
        covariance = point.information.inverse()
        return CopulaEstimate(
            formula.copula,
            plain_of(point).value,
            free=[start.index, *start.constants],
            held=[*ends, *flat],
            findings=[finding.about(OWNER) for finding in (*self.findings, *findings)],
            formula=formula,
            terms=term_fits({formula.name: formula.predictor}, formula.penalty, covariance),
        )

    def _start(self, constant: CopulaEstimate) -> CopulaFormula:
        """Return the formula that gives every row the constant fit's copula, moved away from the ends of its ranges."""
        copula = constant.copula
        values = values_of(copula, self.dim)
        ranges = ranges_of(copula, self.dim)
        index = varying_parameter(copula, self.dim, constant.free)
        for i in (index, *constant.held):
            values[i] = from_free(ranges[i], np.clip(to_free(ranges[i], values[i]), -_START_WITHIN, _START_WITHIN))
        link = formula_link(names_of(copula, self.dim)[index], ranges[index])
        predictor = flat_predictor(self.design, link, values[index], self.blocks)
        constants = tuple(i for i in constant.free if i != index)
        return CopulaFormula(with_values(copula, values, self.dim), self.dim, index, predictor, constants)

    def _maximum(self, formula: CopulaFormula) -> tuple[CopulaFormula, Point]:
        """Return the formula at its penalised maximum, and the likelihood there.

        The penalty and the constants are estimated in turn, since a constant may run to an end of its range.
        """
        if not self.design.formula.learns:
            return self._solved(formula)
        for _ in range(_MOST_TURNS):
            before = self._with_learnt_penalty(formula)
            formula, point = self._solved(before)
            size = formula.predictor.coefficients.size
            errors = np.sqrt(point.information.inverse().variances()[size:])
            if (np.abs(formula.vector - before.vector)[size:] <= _SAME_CONSTANTS * errors).all():
                break
        return formula, point

    def _with_learnt_penalty(self, formula: CopulaFormula) -> CopulaFormula:
        """Return the formula with its smoothness, spreads and groups chosen, given the values of its constants."""
        alone = replace(formula, constants=())
        solver = self._solver(alone)
        start = _first_point(solver, alone)
        penalty, point = learn_penalty(
            [self.design], solver, start, self.n_obs, self.source, partial(_row_terms, alone)
        )
        # A step to the quadratic model's maximum also brings the coefficients within the ties of their groups.
        vector = point.vector if penalty.limits is None else point.vector + point.step
        return replace(formula, predictor=formula.predictor.at(vector), penalty=penalty)

    def _solved(self, formula: CopulaFormula) -> tuple[CopulaFormula, Point]:
        """Return the maximum over the coefficients and the constants, under the formula's penalty."""
        penalty = formula.penalty
        solver = self._solver(formula)
        if penalty is not None:
            solver = penalty.on(solver)
        point = solver.run(_first_point(solver, formula), NEARLY_FLAT, least=1)
        if not self._endless(formula.at(point.vector), point):
            point = solver.run(point, _TOLERANCE)
        if penalty is not None:
            penalty, point = settled(penalty, solver, point)
        return replace(formula.at(point.vector), penalty=penalty), point

    def _solver(self, formula: CopulaFormula) -> Solver:
        """Return the solver of the likelihood without its penalty."""
        solver = solver_of(
            formula.maps,
            lambda vector: self.source.reduce(partial(formula_sums, formula.at(vector))),
            lambda vector: self.source.reduce(partial(formula_loglik, formula.at(vector))),
            eliminate=self.design.shrinks_largest,
        )
        if not formula.constants:
            return replace(solver, longest=_LONGEST_STEP)
        unbounded = [(-np.inf, np.inf)] * formula.predictor.coefficients.size
        low, high = np.transpose([*unbounded, *_search_ranges(formula)])
        return replace(solver, longest=_LONGEST_STEP, low=low, high=high)

    def _undetermined(self, formula: CopulaFormula, constants: Sequence[int]) -> Finding:
        labels = tuple(labels_of(formula.copula, self.names)[i] for i in constants)
        text = (
            f"The data do not determine {listing(labels)} of the {formula.copula.name} copula: very different values "
            "fit as well. Give a value in the copula's name, or choose a simpler copula."
        )
        return Finding(Kind.UNDETERMINED, text, labels)

    def _endless(self, formula: CopulaFormula, point: Point) -> list[Finding]:
        """Return a finding if some coefficients have no finite estimate."""
        covariance = point.information.inverse().take(slice(formula.predictor.coefficients.size))
        findings = endless_in_formula(formula.name, formula.predictor, covariance, point.is_maximum)
        if ranges_of(formula.copula, self.dim)[formula.index].low < 0:
            return findings
        sign = "If dependence there is absent or negative, use a copula that takes both signs, as 'frank' does."
        return [replace(finding, text=f"{finding.text} {sign}") for finding in findings]


def _first_point(solver: Solver, formula: CopulaFormula) -> Point:
    point = solver.at(formula.vector)
    if point is None:
        raise MglmError(f"{OWNER} gives some rows no likelihood. Check its offsets, or try another copula.")
    return point


def _has_converged(point: Point) -> bool:
    return point.stop == Stop.CONVERGED or (point.stop == Stop.STALLED and point.distance < NEAR_ENOUGH)


def _search_ranges(formula: CopulaFormula) -> list[tuple[float, float]]:
    structure = structure_of(formula.copula)
    return [structure.search_range(formula.dim, i) for i in formula.constants]


def _constants_at_ends(formula: CopulaFormula, point: Point) -> list[int]:
    """Return the constants that have reached an end of their search."""
    free_values = point.vector[formula.predictor.coefficients.size :]
    searched = zip(formula.constants, free_values, _search_ranges(formula), strict=True)
    return [i for i, x, (low, high) in searched if not max(low, -FLAT_BEYOND) < x < min(high, FLAT_BEYOND)]


def _flat_constants(formula: CopulaFormula, point: Point) -> list[int]:
    """Return the constants whose errors are so large that they say nothing."""
    variances = point.information.inverse().variances()[formula.predictor.coefficients.size :]
    return [i for i, variance in zip(formula.constants, variances, strict=True) if variance > ENDLESS**2]


def _holding(formula: CopulaFormula, held: Sequence[int]) -> CopulaFormula:
    """Return the formula with these constants no longer free. One that is all but at a closed end is put on it."""
    values = values_of(formula.copula, formula.dim)
    ranges = ranges_of(formula.copula, formula.dim)
    for i in held:
        free_value = to_free(ranges[i], values[i])
        end = ranges[i].low if free_value < 0 else ranges[i].high
        if abs(free_value) >= FLAT_BEYOND and ranges[i].contains(end):
            values[i] = end
    constants = tuple(i for i in formula.constants if i not in held)
    return replace(formula, copula=with_values(formula.copula, values, formula.dim), constants=constants)


def _with_box(marginals: Sequence[Marginal], block: Block) -> tuple[Block, Box]:
    return block, [marginal.side(block) for marginal in marginals]


def _moments(bearing: Leverage, rows: tuple[Block, Box]) -> tuple[Array, Array]:
    """Over all rows, and over those in which two responses could have come out otherwise."""
    block, box = rows
    telling = sum(side.is_point | (side.log_width < -1e-8) for side in box) > 1
    bearings = bearing.on(block, None, block.size)
    return moments(bearings, block.count), moments(bearings, product(np.asarray(telling, dtype=float), block.count))


def _row_terms(formula: CopulaFormula, vector: Array, rows: tuple[Block, Box]) -> RowTerms:
    block, box = rows
    derivatives = formula_derivatives(formula.at(vector), block, box)
    return RowTerms(formula_pieces(formula, block), derivatives, np.ones(block.size), block.count)
