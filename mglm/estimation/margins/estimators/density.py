"""Where a variance function does not give the score: Newton's method on all the predictors at once."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from mglm.base.interval import to_free
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.design.design import Design
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import SampleSize
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import likelihood_weights, prior_weights
from mglm.engine.formulas import RowTerms, learn_penalty
from mglm.engine.learning import snap_to_constraints
from mglm.engine.likelihood import LikelihoodSums, likelihood_solver
from mglm.engine.newton import Point, Solver
from mglm.engine.penalty import Penalty, without_penalty
from mglm.engine.predictor import flat_predictor, formula_link
from mglm.errors import prefix_errors
from mglm.estimation.margins.estimators.constants import fit_constants
from mglm.estimation.margins.estimators.existence import FLAT_LIKELIHOOD_TOLERANCE, divergence_findings
from mglm.estimation.margins.estimators.restricted import reml_fit
from mglm.estimation.margins.likelihood import RowLikelihood, total_loglik
from mglm.numerics import Array
from mglm.numerics.special import product_or_none

# The step of the differences by each linear predictor.
_DIFFERENCE_STEP = 1e-3
# The longest step of a parameter other than μ, on the scale where its range is the whole line.
_MAX_STEP = 5.0
# The widest tolerance, in standard errors. The distance includes the other parameters, whose likelihood may be far from
# quadratic, so the tolerance of scoring would not do.
_MAX_TOLERANCE = 1e-3
# An end of a constant's range that loses no more log-likelihood than this is as likely as the maximum.
_NEGLIGIBLE_LOSS = 1e-6
# A row's log-density is straight if its curvature is at most the first share of its squared score. Its information is
# then the second share of its squared score, plus the third share of the mean of all rows' squared scores.
_STRAIGHT_CURVATURE = 1e-8
_MIN_INFORMATION_SHARE = 1e-4
_MIN_INFORMATION_SHARE_OF_MEAN = 1e-14


def start_with_formulas(glm: Glm, designs: Mapping[str, Design], data: PreparedData, sample_size: SampleSize) -> Glm:
    """Return a start for all parameters, in which each parameter named in `designs` has its formula.

    In `glm` only μ has a formula. If the family has a variance function, μ is already near its best, so the constants
    are first fitted to the `data`. A constant that ends on a bound goes back to its usual start. Each formula then
    starts as near as it can to its parameter's constant value on every row.
    """
    family = glm.spec.family
    source = glm.spec.informative_source(data.source)
    if traits(family).has_variance:
        glm = fit_constants(glm, data, sample_size).glm

    usual_values = family.start()
    constants = {**glm.parameters, **{name: usual_values[name] for name in glm.parameters_on_bound}}

    formulas = {}
    for name, design in designs.items():
        with prefix_errors(f"the formula for {name}"):
            link = formula_link(name, family.parameters[name])
            formulas[name] = flat_predictor(design, link, constants.pop(name), source)
    return replace(glm, parameters=constants, parameters_on_bound=(), formulas=formulas)


def density_solver(glm: Glm, data: PreparedData, sample_size: SampleSize, max_step: float = _MAX_STEP) -> Solver:
    """Return the Newton solver for all of a GLM's free parameters, on its unpenalised log-likelihood over the `data`.

    The coefficients of μ may take steps of any length, and every other parameter at most `max_step`.
    """
    solver = likelihood_solver(
        glm.maps,
        lambda vector: data.source.reduce(partial(_block_sums, glm.at(vector))),
        lambda vector: total_loglik(glm.at(vector), data),
        unit=sample_size.loglik_unit(glm.spec.family),
        eliminate_factor=glm.design.largest_factor_has_credibility,
        eliminate_curves=True,
        eliminate_if_definite=glm.design.largest_factor_is_monotone,
    )
    is_of_mu = np.arange(glm.vector.size) < glm.beta.size
    return replace(solver, max_step_length=np.where(is_of_mu, np.inf, max_step))


def maximise_density(
    glm: Glm,
    data: PreparedData,
    sample_size: SampleSize,
    tolerance: float,
    n_steps: int = 0,
    fixed_penalty: Penalty | None = None,
) -> tuple[Glm, Point] | None:
    """Return the GLM at its maximum (penalised) likelihood with the solver's last point, by Newton's method.

    A rough run comes first. If it shows a parameter on its way to infinity, no finer run follows. Otherwise the
    smoothing parameters may be chosen again by REML, and the fit is finished. A fit that does not converge raises no
    error.

    A constant is a parameter of the family without a formula. If one is as likely at a valid end of its range, it is
    held there and the rest are fitted again.

    Args:
        glm: The start.
        data: The rows.
        sample_size: Their number and weight.
        tolerance: How near to the maximum the fit must come, in standard errors.
        n_steps: The steps that it took to reach the start, from which the count goes on.
        fixed_penalty: A penalty to use as it is. Without one, any penalty of the formulas is learnt from the data.

    Returns:
        The GLM and the point, or None if the start has no finite derivatives.
    """
    unpenalised_solver = density_solver(glm, data, sample_size)
    point = unpenalised_solver.at(glm.vector, n_steps)
    if point is None:
        return None

    penalty = fixed_penalty
    if penalty is not None:
        point = penalty.at(point)
    elif glm.spec.has_penalty_or_shape_rule:
        penalty, point = learn_glm_penalty(glm, data, unpenalised_solver, point, sample_size.n_rows)
    solver = unpenalised_solver if penalty is None else penalty.penalised_solver(unpenalised_solver)

    # A rough run comes first. A parameter on its way to infinity must stop there, while its information is still known.
    point = solver.run(point, FLAT_LIKELIHOOD_TOLERANCE, min_steps=1)
    covariance = point.information.inverse().scaled(point.dispersion)
    if not divergence_findings(glm.at(point.vector), covariance, known_findings=[], is_maximum=point.is_maximum):
        if penalty is not None and penalty.ridges and fixed_penalty is None and glm.has_free_dispersion:
            penalty, point = reml_fit(
                glm, unpenalised_solver, penalty, point, n_rows=sample_size.n_rows - sample_size.n_nil
            )
            solver = penalty.penalised_solver(unpenalised_solver)
        point = solver.run(point, min(tolerance, _MAX_TOLERANCE))

    if penalty is not None:
        penalty, point = snap_to_constraints(penalty, solver, point)
    best = replace(glm.at(point.vector), penalty=penalty)

    # Newton's method can only approach an end of a constant's range, which is infinitely far on its scale.
    for at_end in _with_a_constant_at_its_end(best):
        if total_loglik(at_end, data) >= without_penalty(point).value - _NEGLIGIBLE_LOSS * point.dispersion:
            refit = maximise_density(at_end, data, sample_size, tolerance, point.steps, fixed_penalty)
            return (best, point) if refit is None else refit
    return best, point


def learn_glm_penalty(
    glm: Glm, data: PreparedData, solver: Solver, start: Point, n_rows: float
) -> tuple[Penalty, Point]:
    """Return the penalty that REML and BIC choose for all of a GLM's formulas, and a point near its maximum.

    `solver` and `start` are those of the unpenalised likelihood, and `n_rows` is the size of the sample.
    """
    designs = [predictor.design for predictor in glm.formula_predictors]
    return learn_penalty(designs, solver, start, n_rows, data.source, partial(_row_terms, glm))


def _row_terms(glm: Glm, vector: Array, block: Block) -> RowTerms:
    """Return one block's derivatives by row, with the rows' weights, for the GLM at the parameters `vector`."""
    rows = glm.spec.informative_rows(block)
    likelihood = RowLikelihood(glm.at(vector), rows, _DIFFERENCE_STEP)
    weights = np.asarray(product_or_none(np.ones(rows.y.size), prior_weights(glm.spec.family, rows)))
    return RowTerms(likelihood.pieces, likelihood.derivatives(), weights, rows.block.repeat_counts)


def _with_a_constant_at_its_end(glm: Glm) -> Iterator[Glm]:
    """Yield the GLM with one free constant at a time held at the nearer end of its range, if that end is valid.

    A constant is a parameter of the family without a formula. Its lower end counts as nearer if it is negative on the
    scale where its range is the whole line. The caller compares the likelihood of each GLM with that of the fit.
    """
    for name in glm.free_constant_names:
        interval = glm.spec.family.parameters[name]
        is_nearer_to_low = to_free(interval, glm.parameters[name]) < 0
        end = interval.low if is_nearer_to_low else interval.high
        if interval.contains(end):
            yield replace(
                glm,
                parameters={**glm.parameters, name: float(end)},
                parameters_on_bound=(*glm.parameters_on_bound, name),
            )


def _block_sums(glm: Glm, block: Block) -> LikelihoodSums:
    """Return one block's share of the GLM's log-likelihood, and of its score and observed information.

    For a family without a variance function, a row with almost no curvature in μ's predictor is given a little.
    """
    likelihood = RowLikelihood(glm, glm.spec.informative_rows(block), _DIFFERENCE_STEP)
    derivatives = likelihood.lazy_derivatives()
    if not traits(glm.spec.family).has_variance:
        derivatives.second[0, 0] = _never_straight(derivatives.first[0], derivatives.second[0, 0])
    weights = likelihood_weights(glm.spec.family, likelihood.rows)
    return LikelihoodSums.of(likelihood.pieces, derivatives, weights, likelihood.rows.y.size)


def _never_straight(scores: Array, second_derivatives: Array) -> Array:
    """Return each row's second derivative by μ's linear predictor, made slightly negative where it is all but zero.

    Either side of a corner a log-density is straight, so a level with no row at the corner would take an endless step.
    Such a row gets a small share of its squared score as its information. It also gets a tiny share of the mean squared
    score, or the variance of a level on which μ has no effect would overflow.
    """
    squared_scores = scores**2
    from_all_rows = _MIN_INFORMATION_SHARE_OF_MEAN * squared_scores.sum() / max(squared_scores.size, 1)
    min_information = _MIN_INFORMATION_SHARE * squared_scores + from_all_rows
    is_straight = np.abs(second_derivatives) <= _STRAIGHT_CURVATURE * squared_scores
    return np.where(is_straight, -min_information, second_derivatives)
