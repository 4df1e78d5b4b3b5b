"""Where a variance function does not give the score: Newton's method on all the predictors at once."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from mglm.base.interval import to_free
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.design.design import Design
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import Size
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import likelihood_weights, prior_weights
from mglm.engine.formulas import RowTerms, learn_penalty
from mglm.engine.learning import settled
from mglm.engine.likelihood import LikelihoodSums, solver_of
from mglm.engine.newton import Point, Solver
from mglm.engine.penalty import Penalty, plain_of
from mglm.engine.predictor import flat_predictor, formula_link
from mglm.errors import concerning
from mglm.estimation.margins.estimators.constants import fit_constants
from mglm.estimation.margins.estimators.existence import NEARLY_FLAT, at_infinity
from mglm.estimation.margins.estimators.restricted import reml_fit
from mglm.estimation.margins.likelihood import RowLikelihood, total_loglik
from mglm.numerics import Array
from mglm.numerics.special import product

_STEP = 1e-3
# The longest step of a parameter other than μ, on the scale where its range is the whole line.
_LONGEST = 5.0


def first_valid(starts: Iterable[Glm], data: PreparedData) -> Glm | None:
    return next((glm for glm in starts if np.isfinite(total_loglik(glm, data))), None)


def with_formulas(glm: Glm, designs: Mapping[str, Design], data: PreparedData, size: Size) -> Glm:
    """A start for all parameters: each constant, at its best if μ is already fitted, and then given its formula."""
    family, source = glm.spec.family, glm.spec.own_rows(data.source)
    best, usual = fit_constants(glm, data, size).glm if traits(family).has_variance else glm, family.start()
    values = {**best.parameters, **{name: usual[name] for name in best.held}}
    formulas = {}
    for name, design in designs.items():
        with concerning(f"the formula for {name}"):
            formulas[name] = flat_predictor(
                design, formula_link(name, family.parameters[name]), values.pop(name), source
            )
    return replace(best, parameters=values, held=(), formulas=formulas)


def row_solver(glm: Glm, data: PreparedData, size: Size, longest: float = _LONGEST) -> Solver:
    solver = solver_of(
        glm.maps,
        lambda vector: data.source.reduce(partial(_sums, glm.at(vector))),
        lambda vector: total_loglik(glm.at(vector), data),
        size.unit(glm.spec.family),
        glm.design.shrinks_largest,
    )
    return replace(solver, longest=np.where(np.arange(glm.vector.size) < glm.beta.size, np.inf, longest))


def fit_by_density(
    glm: Glm, data: PreparedData, size: Size, tolerance: float, steps: int = 0, kept: Penalty | None = None
) -> tuple[Glm, Point] | None:
    """None if the start, which took `steps` to reach, has no finite derivatives. A `kept` penalty is not learnt."""
    solver = row_solver(glm, data, size)
    if (point := solver.at(glm.vector, steps)) is None:
        return None
    if (penalty := kept) is not None:
        point = penalty.at(point)
    elif glm.spec.learns:
        penalty, point = learnt(glm, data, solver, point, size.rows)
    plain_solver = solver
    solver = solver if penalty is None else penalty.on(solver)
    point = solver.run(point, NEARLY_FLAT, least=1)
    covariance = point.information.inverse().scaled(point.dispersion)
    if not at_infinity(glm.at(point.vector), covariance, [], point.is_maximum):
        if penalty is not None and penalty.ridges and kept is None and glm.has_free_dispersion:
            penalty, point = reml_fit(glm, plain_solver, penalty, point, size.rows - size.nil)
            solver = penalty.on(plain_solver)
        # The joint distance includes the other parameters, whose likelihood may be far from quadratic.
        point = solver.run(point, min(tolerance, 1e-3))
    if penalty is not None:
        penalty, point = settled(penalty, solver, point)
    best = replace(glm.at(point.vector), penalty=penalty)
    for held in _at_closed_ends(best):
        if total_loglik(held, data) >= plain_of(point).value - 1e-6 * point.dispersion:
            return fit_by_density(held, data, size, tolerance, point.steps, kept) or (best, point)
    return best, point


def learnt(glm: Glm, data: PreparedData, solver: Solver, plain: Point, rows: float) -> tuple[Penalty, Point]:
    designs = [predictor.design for predictor in glm.regressions]
    return learn_penalty(designs, solver, plain, rows, data.source, partial(_row_terms, glm))


def _row_terms(glm: Glm, vector: Array, block: Block) -> RowTerms:
    rows = glm.spec.rows(block)
    likelihood = RowLikelihood(glm.at(vector), rows, _STEP)
    weights = np.asarray(product(np.ones(rows.y.size), prior_weights(glm.spec.family, rows)))
    return RowTerms(likelihood.pieces, likelihood.derivatives(), weights, rows.block.count)


def _at_closed_ends(glm: Glm) -> Iterator[Glm]:
    """With one constant held at the nearer end of its range, if that belongs to it."""
    for name in glm.constants:
        interval = glm.spec.family.parameters[name]
        if interval.contains(end := interval.low if to_free(interval, glm.parameters[name]) < 0 else interval.high):
            yield replace(glm, parameters={**glm.parameters, name: float(end)}, held=(*glm.held, name))


def _sums(glm: Glm, block: Block) -> LikelihoodSums:
    likelihood = RowLikelihood(glm, glm.spec.rows(block), _STEP)
    rows = likelihood.derivatives()
    if not traits(glm.spec.family).has_variance:
        # Either side of a corner a log-density is straight, and a level with no row at it would take an endless step.
        squares, bend = rows.first[0] ** 2, rows.second[0, 0]
        # Nor may a level that μ has no bearing on have no information at all: its variance would overflow.
        least = 1e-4 * squares + 1e-14 * squares.sum() / max(squares.size, 1)
        rows.second[0, 0] = np.where(np.abs(bend) <= 1e-8 * squares, -least, bend)
    return LikelihoodSums.of(likelihood.pieces, rows, likelihood_weights(glm.spec.family, likelihood.rows))
