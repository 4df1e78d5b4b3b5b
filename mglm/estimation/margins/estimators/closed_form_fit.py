"""The fit of a GLM on factors without iteration: the closed form (`cfe`), and one scoring step from it (`os-cfe`)."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mglm.distributions.model.glm import Glm
from mglm.distributions.traits import traits
from mglm.engine.newton import Point
from mglm.errors import MglmError
from mglm.estimation.margins.cells import Cells, cell_table, needs_reweighing, response_and_weight_at_fit
from mglm.estimation.margins.estimators.closed_form import ClosedForm
from mglm.estimation.margins.estimators.constants import Profile, fit_constants
from mglm.estimation.margins.estimators.estimation import Estimate, GlmProblem, with_coefficients
from mglm.estimation.margins.estimators.scoring import Scorer
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array

# The table is weighed again until no cell's mean changes by more than this share, but at most so many times.
_REWEIGHING_TOLERANCE = 1e-6
_MAX_REWEIGHINGS = 50
# One step is meant to be as good as the maximum. It is reported if it ends more standard errors away than this.
_MAX_ONE_STEP_DISTANCE = 0.5


class _FitAtCoefficients(NamedTuple):
    """A GLM at given coefficients, with any parameters of its variance function fitted there.

    Attributes:
        glm: The GLM.
        scorer: The quasi-likelihood at those parameters of the variance function.
        point: Its value, score and information at the coefficients.
        profile: The fit of the family's constants, if there was one.
    """

    glm: Glm
    scorer: Scorer
    point: Point
    profile: Profile | None


def fit_in_closed_form(problem: GlmProblem) -> Estimate:
    """Return the closed-form estimate of a GLM on factors, or under `os-cfe` one Fisher scoring step from it.

    The closed form is least squares on the link of each cell's mean response, where a cell holds the rows that share
    all their levels. The step is never damped. The closed form has a sandwich covariance. One step makes it efficient,
    so that its covariance is the inverse information. A finding is added if that step ends over half a standard error
    from the maximum.
    """
    assert problem.cells is not None
    cells = _consistently_weighted_cells(problem, problem.cells)
    closed_form = _closed_form(problem, cells)
    fit = _fit_at(problem, closed_form.beta, previous=None)

    findings = []
    if problem.spec.estimator == "cfe":
        covariance = closed_form.covariance(fit.scorer, cells)
    else:
        fit = _fit_at(problem, closed_form.beta + fit.point.step, previous=fit)
        covariance = fit.point.information.inverse()
        if fit.point.distance > _MAX_ONE_STEP_DISTANCE:
            text = (
                f"One step ends {fit.point.distance:.3g} standard errors from the maximum likelihood estimate, because "
                "some cells are thin. Use estimator='auto', which takes more steps where they are needed."
            )
            findings.append(Finding(FindingKind.NOT_CONVERGED, text))
    return Estimate(fit.glm, fit.point, covariance, problem.residual_df, findings, fit.profile)


def _fit_at(problem: GlmProblem, beta: Array, previous: _FitAtCoefficients | None) -> _FitAtCoefficients:
    """Return the GLM and its quasi-likelihood at the coefficients `beta`, with the variance's parameters fitted there.

    `previous` is None if `beta` is the closed form. If `beta` is one step further, it is the fit at the closed form.
    Coefficients that give some cell no valid mean are refused.
    """
    scorer = problem.scorer(problem.start_parameters) if previous is None else previous.scorer
    n_steps = 0 if previous is None else 1
    point = scorer.at(beta, n_steps)
    if point is None:
        subject = "The closed form" if previous is None else "The scoring step from the closed form"
        raise MglmError(f"{subject} gives some cell a mean outside the family's range. Use estimator='auto'.")

    glm = problem.first_glm(point) if previous is None else with_coefficients(previous.glm, beta)
    if not problem.estimates_variance_parameters:
        return _FitAtCoefficients(glm, scorer, point, profile=None)

    profile = fit_constants(glm, problem.data, problem.sample_size)
    scorer = problem.scorer(profile.glm.parameters)
    point = scorer.at(beta, n_steps) or point
    return _FitAtCoefficients(profile.glm, scorer, point, profile)


def _closed_form(problem: GlmProblem, cells: Cells) -> ClosedForm:
    """Return the closed form on this table. The cells of a level without claims fall back on a tiny positive mean."""
    fallback_means = None
    if problem.shrinkage > 0:
        fallback_means = cells.mean + problem.shrinkage * (problem.totals.overall_mean - cells.mean)
    return ClosedForm.of(problem.spec, problem.design, cells, fallback_means)


def _consistently_weighted_cells(problem: GlmProblem, cells: Cells) -> Cells:
    """Return the table of cells with its rows weighed by the variance function at the table's own closed form.

    With an offset, or with exposure that the variance does not scale with, a row's weight in its cell can depend on the
    fitted mean. The closed form and the table are then worked out in turns until the cells' means stop changing. The
    turns also end, with no error, after `_MAX_REWEIGHINGS` or at a closed form that is not valid. Each turn takes a
    pass over the rows. Any other table is returned as it is.
    """
    spec = problem.spec
    if not needs_reweighing(spec):
        return cells

    glm = None
    for _ in range(_MAX_REWEIGHINGS):
        parameters = problem.start_parameters if glm is None else glm.parameters
        point = problem.scorer(parameters).at(_closed_form(problem, cells).beta)
        if point is None:
            break

        glm = problem.first_glm(point) if glm is None else with_coefficients(glm, point.vector)
        if problem.estimates_variance_parameters:
            glm = fit_constants(glm, problem.data, problem.sample_size).glm

        previous_means = cells.mean
        weigh_rows = partial(
            response_and_weight_at_fit, spec, glm.mu, traits(spec.family).variance_arguments(glm.parameters)
        )
        cells = cell_table(problem.data.source, spec, problem.design, weigh_rows)
        if np.allclose(cells.mean, previous_means, rtol=_REWEIGHING_TOLERANCE, atol=0):
            break
    return cells
