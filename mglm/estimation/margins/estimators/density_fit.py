"""The fit of a GLM whose score needs its density: the start, Newton's method, and the checks on where that ended.

That is the case under censoring, truncation or a formula for another parameter, and for a family without a variance
function.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mglm.design.aliasing import empty_combination_findings
from mglm.distributions.model.glm import Glm
from mglm.engine.predictor import Predictor
from mglm.errors import MglmError
from mglm.estimation.margins.estimators.boundary_fit import BoundaryFit, fit_to_limits
from mglm.estimation.margins.estimators.density import start_with_formulas
from mglm.estimation.margins.estimators.edge_levels import check_claims_in_formulas, describe_base
from mglm.estimation.margins.estimators.estimation import Estimate, GlmProblem
from mglm.estimation.margins.estimators.existence import FLAT_LIKELIHOOD_TOLERANCE, divergence_findings
from mglm.estimation.margins.estimators.nil_claims import start_with_nil_claims, without_false_peak
from mglm.estimation.margins.estimators.scoring_fit import fit_by_scoring
from mglm.estimation.margins.estimators.starts import unit_coefficients
from mglm.estimation.margins.likelihood import total_loglik
from mglm.families.nil_claims import OCCURRENCE
from mglm.findings import Finding

# The information of all predictors is a dense matrix, which limits their coefficients.
_MAX_COEFFICIENTS = 5000
# A response whose variance is no more than this share of its squared mean is constant, but for rounding.
_CONSTANT_RESPONSE = 1e-26


def fit_on_density(problem: GlmProblem) -> Estimate:
    """Return the maximum likelihood estimate of all of a GLM's parameters at once, by Newton's method on its density.

    If the family has a variance function, and no row is censored or truncated, Fisher scoring on μ alone gives the
    start. The fit may end at a limit of the family, or with coefficients on their way to infinity, and its findings
    then say so.
    """
    _check_number_of_coefficients(problem)
    if problem.edge_terms and problem.other_designs:
        check_claims_in_formulas(problem.spec, problem.other_designs, problem.data.source)

    scoring_estimate = fit_by_scoring(problem) if problem.spec.has_deviance else None
    start = _first_valid_glm(problem) if scoring_estimate is None else scoring_estimate.glm
    fit = _maximise_from(problem, start)
    point = fit.point

    boundary_findings = fit.findings if scoring_estimate is None else scoring_estimate.findings
    divergences = _divergences(problem, fit, boundary_findings)
    empty = [
        finding for predictor in fit.glm.formulas.values() for finding in empty_combination_findings(predictor.design)
    ]

    # In each of these cases the search has gone as far as it usefully can, so it has not failed to converge.
    is_on_boundary = bool(boundary_findings) and (scoring_estimate is not None or point.distance < 1)
    has_flattened_out = bool(divergences) and point.is_maximum
    only_empty_levels_move = bool(problem.edge_terms) and point.distance <= FLAT_LIKELIHOOD_TOLERANCE
    return Estimate(
        fit.glm,
        point,
        fit.covariance,
        problem.residual_df,
        findings=[*boundary_findings, *empty, *divergences],
        at_limit=is_on_boundary or has_flattened_out or only_empty_levels_move,
    )


def _check_number_of_coefficients(problem: GlmProblem) -> None:
    """Refuse a model that is too large for a dense information. The levels of an eliminated factor do not count."""
    design = problem.design
    n_coefficients = design.maps.size + sum(other.maps.size for other in problem.other_designs.values())
    if design.largest_factor_has_credibility:
        n_coefficients -= design.maps.eliminated.size
    if n_coefficients > _MAX_COEFFICIENTS:
        raise MglmError(
            "With censoring, truncation or parameters, or without a variance function, the limit is 5,000 "
            "coefficients. Use lump()."
        )


def _first_valid_glm(problem: GlmProblem) -> Glm:
    """Return the GLM at the first start for μ that has a finite likelihood, with the family's usual parameters.

    The fit is refused if there is none, or if a continuous response is constant.
    """
    spec = problem.spec
    overall_mean = problem.totals.overall_mean
    total_weight = problem.totals.total_weight
    sum_of_squares = problem.source.reduce(lambda cells: float(cells.weights @ (cells.mean - overall_mean) ** 2))
    if sum_of_squares <= _CONSTANT_RESPONSE * total_weight * overall_mean**2 and not spec.family.discrete:
        raise MglmError("The response is constant, so it has no spread to estimate. Check the response and where.")

    # This only gives a scale to a mean on the whole line, so a constant count may have any. The spread of totals with
    # nil claims says nothing of the scale of their logs.
    response_sd = float(np.sqrt(sum_of_squares / total_weight))
    if response_sd == 0 or (spec.has_nil_claims and spec.named_family.response_link is not None):
        response_sd = 1.0

    for beta in problem.starts():
        glm = Glm(
            spec, Predictor(problem.design, spec.link, beta), problem.start_parameters, response_scale=response_sd
        )
        if np.isfinite(total_loglik(glm, problem.data)):
            return glm
    raise problem.no_start_error()


def _maximise_from(problem: GlmProblem, start: Glm) -> BoundaryFit:
    """Return the fit of all parameters, from a GLM in which only μ has a formula so far.

    The other parameters first get their formulas and their starts. The fit is refused if its derivatives are not finite
    there.
    """
    spec = problem.spec
    data = problem.data
    sample_size = problem.sample_size
    if spec.has_nil_claims:
        eta_shift = unit_coefficients(problem.design, problem.source, problem.totals)
        start = start_with_nil_claims(start, problem.other_designs, data, sample_size, eta_shift)
    else:
        start = start_with_formulas(start, problem.other_designs, data, sample_size)

    log_mu_shift = None
    if spec.link.multiplicative:
        log_mu_shift = unit_coefficients(problem.design, problem.source, problem.totals)

    fit = fit_to_limits(start, data, sample_size, problem.tolerance, log_mu_shift)
    if fit is None:
        raise problem.no_start_error()
    return without_false_peak(fit, data, sample_size, problem.tolerance)


def _divergences(problem: GlmProblem, fit: BoundaryFit, boundary_findings: Sequence[Finding]) -> list[Finding]:
    """Return findings for the parameters that have no finite estimate, unless `boundary_findings` or others explain it.

    The fit is refused if the likelihood has no bound along the formula of a parameter besides μ. That happens where a
    level's rows are fitted exactly, so that its dispersion goes to zero. The search then ends in rounding, with
    nothing at its maximum.
    """
    glm = fit.glm
    point = fit.point
    covariance = fit.covariance.scaled(point.dispersion)
    findings = divergence_findings(glm, covariance, [*problem.findings, *boundary_findings], point.is_maximum)

    if not point.is_maximum:
        # A probability that goes to 0 or 1 leaves the likelihood bounded, and the means sound.
        other_coefficients = glm.coefficient_names[len(problem.design.coefficient_names) :]
        may_be_unbounded = {name for name in other_coefficients if not name.startswith(f"{OCCURRENCE}.")}
        for finding in findings:
            if may_be_unbounded.intersection(finding.parameters):
                raise MglmError(finding.text)

    # The findings of levels without claims name any base that moved. If there are none, it is named here.
    if findings and problem.moved_bases and not problem.edge_terms:
        bases = " and ".join(describe_base(factor, base) for factor, base in problem.moved_bases.items())
        findings[0] = replace(findings[0], text=f"{findings[0].text} Relativities are against {bases}.")
    return findings
