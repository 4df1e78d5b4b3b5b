"""The fit of a GLM whose variance function gives its score: Fisher scoring, in turns with the variance's parameters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mglm.base.family import has_unknown_scale
from mglm.design.penalties import fusible_factors
from mglm.distributions.model.glm import Glm
from mglm.distributions.traits import traits
from mglm.engine.learning import PenaltySearch, snap_to_constraints
from mglm.engine.newton import Point
from mglm.engine.penalty import Penalty, without_penalty
from mglm.estimation.margins.estimators import power_solvers
from mglm.estimation.margins.estimators.constants import Profile, fit_constants
from mglm.estimation.margins.estimators.end_of_scoring import EndOfScoring
from mglm.estimation.margins.estimators.estimation import Estimate, GlmProblem, with_coefficients
from mglm.estimation.margins.estimators.scoring import Scorer
from mglm.findings import Finding

# Until the variance's parameters have been fitted, coefficients within this many standard errors will do.
_ROUGH_TOLERANCE = 1.0
# Turns usually converge in two or three rounds, so this only stops those that never would.
_MAX_TURNS = 30
# After so many turns, fused levels keep their groups. Groups that kept changing would never let the turns end.
_MAX_REGROUPING_TURNS = 3
# Smoothing parameters have settled once a turn changes none of them by more than this share.
_SETTLED_SMOOTHING = 1e-3
# A move of the coefficients by fewer standard errors than this does not change the variance's parameters.
_NEGLIGIBLE_MOVE = 1e-3


class _ScoringFit(NamedTuple):
    """A fit by scoring, as it passes from one stage to the next.

    Attributes:
        scorer: The quasi-likelihood, with the present penalty and the present parameters of the variance function.
        point: Its point at the present coefficients.
        glm: Has the present constants of the family. Its coefficients may be older than those of `point`.
        findings: Say that the likelihood is highest on an edge or at infinity. There are none at a maximum.
        profile: The fit of the constants, if that was made at the very coefficients of `point`.
    """

    scorer: Scorer
    point: Point
    glm: Glm
    findings: list[Finding]
    profile: Profile | None = None


def fit_by_scoring(problem: GlmProblem) -> Estimate:
    """Return the maximum quasi-likelihood estimate of a GLM's coefficients, by Fisher scoring.

    The stages are: find a valid start; choose the penalty, if the formula has one; solve for the coefficients; fit any
    parameters of the variance function in turns with the coefficients; and meet any linear constraints exactly.
    """
    scorer = problem.scorer(problem.start_parameters)
    start = _first_valid_start(problem, scorer)
    if problem.spec.formula.has_penalty_or_shape_rule:
        scorer, start = _learn_penalty(problem, scorer, start)

    tolerance = _ROUGH_TOLERANCE if problem.estimates_variance_parameters else problem.tolerance
    point, findings = _solve_coefficients(problem, scorer, start, tolerance)
    fit = _ScoringFit(scorer, point, problem.first_glm(point, scorer.penalty), findings)

    if problem.estimates_variance_parameters:
        fit = _alternate_with_constants(problem, fit)
    fit = _meet_constraints_exactly(fit)

    return Estimate(
        glm=with_coefficients(fit.glm, fit.point.vector, fit.scorer.penalty),
        point=fit.point,
        covariance=fit.point.information.inverse(),
        residual_df=fit.scorer.residual_df,
        findings=fit.findings,
        profile=fit.profile,
        at_limit=bool(fit.findings),
    )


def _first_valid_start(problem: GlmProblem, scorer: Scorer) -> Point:
    """Return the scorer's point at the first start that gives every row a valid mean, or else refuse the fit."""
    for beta in problem.starts():
        point = scorer.at(beta)
        if point is not None:
            return point
    raise problem.no_start_error()


def _learn_penalty(
    problem: GlmProblem, scorer: Scorer, point: Point, *, keep_groups: bool = False
) -> tuple[Scorer, Point]:
    """Return the scorer with the penalty that the data choose, and its point near the penalised maximum.

    REML gives the smoothing parameters, and BIC the levels to merge. The search starts at `point`, and from the
    scorer's smoothing parameters if it has any. The new scorer's residual degrees of freedom allow for the penalty.

    With `keep_groups`, the levels that the scorer's penalty has merged stay merged, and only REML is run again.
    """
    n_rows = problem.sample_size.n_rows
    has_pearson_dispersion = has_unknown_scale(problem.spec.family)

    # The search makes its own allowance for degrees of freedom, so it wants Pearson's statistic over all the rows.
    start = replace(without_penalty(point), steps=point.steps)
    if has_pearson_dispersion:
        start = replace(start, dispersion=start.dispersion * (max(scorer.residual_df, 1) / n_rows))
    solver = replace(scorer, penalty=None, residual_df=n_rows).solver

    penalty = Penalty.of(problem.design)
    fused_terms = [] if keep_groups else list(fusible_factors(problem.design))
    if scorer.penalty is not None:
        penalty = replace(penalty, smoothing_parameters=scorer.penalty.smoothing_parameters)
        if keep_groups:
            penalty = replace(penalty, limits=scorer.penalty.limits)

    search = PenaltySearch(solver, n_rows, has_pearson_dispersion, has_log_link=problem.spec.link.multiplicative)
    learnt = search.run(penalty, fused_terms, start)
    return replace(scorer, penalty=learnt.penalty, residual_df=n_rows - learnt.edf), learnt.point


def _solve_coefficients(
    problem: GlmProblem, scorer: Scorer, start: Point, tolerance: float
) -> tuple[Point, list[Finding]]:
    """Return the point that maximises the scorer's quasi-likelihood from `start`, to `tolerance` standard errors.

    The solver is the one that the user named, or else Fisher scoring. The findings that come with the point say if the
    likelihood is highest on an edge of μ's range or at infinity.
    """
    if problem.spec.estimator == "nsc":
        point = power_solvers.nsc(scorer, start, tolerance)
    elif problem.spec.estimator == "alm":
        point = power_solvers.alm(scorer, start, tolerance)
    else:
        point = scorer.maximise(start, tolerance, min_steps=1)
    return EndOfScoring(problem.spec, problem.design, scorer, problem.edge_terms).check(start, point, tolerance)


def _alternate_with_constants(problem: GlmProblem, fit: _ScoringFit) -> _ScoringFit:
    """Return the fit after maximising in turns over the family's constants and over the coefficients.

    The constants include the parameters of the variance function, such as a Tweedie's power. They are orthogonal to the
    coefficients, so two or three turns are usually enough. Any penalty is chosen again, until it has settled. The turns
    end once new constants leave the coefficients at their maximum, or if there is no maximum inside μ's range. After
    `_MAX_TURNS` they end with no error.
    """
    smoothing_has_settled = False
    for turn in range(_MAX_TURNS):
        fit = _refit_constants(problem, fit)
        keep_groups = turn >= _MAX_REGROUPING_TURNS
        penalty_is_final = keep_groups and smoothing_has_settled
        if fit.scorer.penalty is not None and not penalty_is_final:
            scorer, point = _learn_penalty(problem, fit.scorer, fit.point, keep_groups=keep_groups)
            assert scorer.penalty is not None
            changes = scorer.penalty.smoothing_parameters / fit.scorer.penalty.smoothing_parameters - 1
            smoothing_has_settled = bool((abs(changes) < _SETTLED_SMOOTHING).all())
            profile = fit.profile if point.vector is fit.point.vector else None
            fit = fit._replace(scorer=scorer, point=point, profile=profile)

        has_converged = fit.point.distance <= problem.tolerance and fit.profile is not None
        if has_converged or fit.findings:
            break

        # If the search for the penalty has moved the coefficients, the constants are out of date and need another turn.
        constants_are_current = fit.profile is not None
        is_last_turn = constants_are_current and fit.point.distance < _NEGLIGIBLE_MOVE
        point, findings = _solve_coefficients(problem, fit.scorer, fit.point, problem.tolerance)
        fit = fit._replace(point=point, findings=findings, profile=None)
        if is_last_turn:
            break
    return fit


def _refit_constants(problem: GlmProblem, fit: _ScoringFit) -> _ScoringFit:
    """Return the fit with the family's constants at their maximum likelihood, given the present coefficients.

    The coefficients stay, but their score and information are worked out again under the new variance function.
    """
    glm = with_coefficients(fit.glm, fit.point.vector, fit.scorer.penalty)
    profile = fit_constants(glm, problem.data, problem.sample_size)

    variance_parameters = traits(problem.spec.family).variance_arguments(profile.glm.parameters)
    scorer = replace(fit.scorer, variance_parameters=variance_parameters)
    point = scorer.at(fit.point.vector, fit.point.steps) or fit.point
    return fit._replace(scorer=scorer, point=point, glm=profile.glm, profile=profile)


def _meet_constraints_exactly(fit: _ScoringFit) -> _ScoringFit:
    """Return the fit with its binding linear constraints met exactly, and recorded in its penalty.

    A fit of the constants is kept only if the coefficients did not move, since its log-likelihood holds for no others.
    """
    if fit.scorer.penalty is None:
        return fit
    penalty, point = snap_to_constraints(fit.scorer.penalty, fit.scorer.solver, fit.point)

    profile = None
    if fit.profile is not None and np.array_equal(point.vector, fit.point.vector):
        profile = fit.profile._replace(glm=with_coefficients(fit.profile.glm, point.vector, penalty))
    return fit._replace(scorer=replace(fit.scorer, penalty=penalty), point=point, profile=profile)
