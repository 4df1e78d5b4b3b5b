"""Sends a GLM to the estimator that suits it, and makes the checks that all estimators share."""

from dataclasses import replace

from mglm.estimation.margins.estimators.closed_form_fit import fit_in_closed_form
from mglm.estimation.margins.estimators.density_fit import fit_on_density
from mglm.estimation.margins.estimators.estimation import CLOSED_FORM_ESTIMATORS, Estimate, GlmProblem
from mglm.estimation.margins.estimators.existence import check_information, with_unestimated_names
from mglm.estimation.margins.estimators.scoring_fit import fit_by_scoring
from mglm.estimation.margins.properness import convergence_advice
from mglm.findings import Finding, FindingKind

# A fit that ends within this many standard errors of the maximum is never reported, however fine its tolerance was.
_MIN_DISTANCE_TO_REPORT = 1e-3


def estimate_glm(problem: GlmProblem) -> Estimate:
    """Return the estimate of one GLM, with every doubt about it.

    It is in closed form if the user asked for that. Otherwise it is by Fisher scoring if the variance function gives
    the score, and by Newton's method on the density if it does not. The covariance is NaN if the information has no
    inverse.
    """
    findings = list(problem.findings)
    if problem.spec.estimator in CLOSED_FORM_ESTIMATORS:
        estimate = fit_in_closed_form(problem)
        findings += estimate.findings
    else:
        estimate = fit_by_scoring(problem) if problem.spec.needs_only_variance else fit_on_density(problem)
        findings += [*estimate.findings, *_convergence_findings(problem, estimate)]

    findings = with_unestimated_names(findings, estimate.glm, estimate.covariance)
    covariance, findings = check_information(estimate.point.information, estimate.covariance, findings)
    return replace(estimate, covariance=covariance, findings=findings)


def _convergence_findings(problem: GlmProblem, estimate: Estimate) -> list[Finding]:
    """Return a finding if an iterative fit has a maximum to reach and stopped short of it, and otherwise none."""
    point = estimate.point
    if estimate.at_limit or not point.distance > max(problem.tolerance, _MIN_DISTANCE_TO_REPORT):
        return []
    text = (
        f"The fit did not converge: after {point.steps} steps it is {point.distance:.3g} standard "
        f"errors from the maximum. {convergence_advice(problem.spec.family, problem.spec.link)}"
    )
    return [Finding(FindingKind.NOT_CONVERGED, text)]
