"""Whether each estimate and each standard error exists, and a base that does for the levels to be measured against."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mglm.base.interval import REAL
from mglm.design.design import Design
from mglm.design.encodings import Factor
from mglm.design.groups import codes_from_keys, keys_from_codes
from mglm.design.terms import DesignTerm
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.engine.predictor import Predictor, split_by_sizes
from mglm.errors import listing
from mglm.families.nil_claims import OCCURRENCE
from mglm.findings import Finding, FindingKind, findings_of_kind, parameters_without_estimate
from mglm.numerics import MIN_DIVISOR, Array
from mglm.numerics.covariance import Covariance, LinearCombinations
from mglm.numerics.information import Information

# On a log scale, a standard error this large leaves the estimate anywhere within a factor of 1e17.
USELESS_STANDARD_ERROR = 20.0
# A distance from the maximum, in standard errors. On the way to infinity, the information is the square of this
# distance. Much further on, differences lose it.
FLAT_LIKELIHOOD_TOLERANCE = 0.03
# A parameter on the whole line has no scale to judge by. Only a standard error above this shows that it has no
# information at all.
_NO_INFORMATION_STANDARD_ERROR = 1e12
# An estimate that is known to be infinite has a far larger standard error than one that is merely useless. So its
# coefficients are picked out by a threshold this many times as high.
_INFINITE_ESTIMATE_MULTIPLE = 5.0


def finite_bases(spec: GlmSpec, design: Design, by_term: Mapping[DesignTerm, tuple[Array, Array]]) -> dict[Factor, int]:
    """Return the code of a base level for each factor, such that the bases have a finite estimate where possible.

    A base whose mean response is at an end of μ's range, as without claims, has none. It gives way to the level, or the
    combination of levels, with the most exposure among those that have one. Penalised, ordered and fixed terms keep
    their bases.

    `by_term` has the exposure and the mean response of each combination of a term's levels.
    """
    mu_range = spec.range_of_level_means
    bases = {factor: np.array([factor.base]) for factor in design.factors}
    for term, (exposures, means) in by_term.items():
        if design.borrows_strength(term) or design.fixed_levels(term):
            continue
        base_mean = means[keys_from_codes(term.factors, bases, 1)[0]]
        is_base_at_edge = base_mean <= mu_range.low or base_mean >= mu_range.high
        has_finite_estimate = (means > mu_range.low) & (means < mu_range.high)
        if is_base_at_edge and has_finite_estimate.any():
            best_combination = np.argmax(exposures * has_finite_estimate)
            bases |= codes_from_keys(term.factors, np.array([best_combination]))
    return {factor: int(base[0]) for factor, base in bases.items()}


def standardised_reporting(reporting: Any) -> Any:
    """Return the sparse map from working to reported coefficients, with each row scaled to a largest entry of 1.

    Each reported coefficient is then on the scale of the working ones, whatever the unit of its covariate. So one
    threshold can judge them all.
    """
    largest_entries = abs(reporting).max(axis=1).toarray().reshape(-1, 1)
    return sparse.csr_array(reporting / np.maximum(largest_entries, MIN_DIVISOR))


def divergence_findings(
    glm: Glm, covariance: Covariance, known_findings: Sequence[Finding], is_maximum: bool
) -> list[Finding]:
    """Return findings for the parameters that seem to have no finite estimate, after a fit of all at once.

    The sign is a standard error above a fixed cutoff, or in a formula besides μ's a vast coefficient. The family's
    parameters without a formula are judged first, then the coefficients of μ, and then those of the other formulas. The
    coefficients of μ are not reported if another finding already explains them.

    Args:
        glm: The fitted GLM.
        covariance: The covariance of all its free parameters.
        known_findings: What has already been found about this fit.
        is_maximum: Whether the search converged, at a point where the likelihood is concave.
    """
    _, *columns_of_others = split_by_sizes(np.arange(glm.vector.size), glm.maps)
    covariances = {
        name: covariance.take(columns) for name, columns in zip(glm.other_predictors, columns_of_others, strict=True)
    }

    findings = [
        _undetermined_constant_finding(glm.spec, name)
        for name in glm.free_constant_names
        if covariances[name].variances()[0] > USELESS_STANDARD_ERROR**2
    ]
    if not findings and not findings_of_kind(known_findings, FindingKind.NO_FINITE_ESTIMATE):
        findings += _divergence_of_mu(glm, covariance, known_findings)
    for name, predictor in glm.formulas.items():
        findings += divergence_in_formula(name, predictor, covariances[name], is_maximum)
    return findings


def _undetermined_constant_finding(spec: GlmSpec, name: str) -> Finding:
    """Return the finding that the data do not determine the family's constant `name`."""
    advice = "a heavier family may fit better" if spec.is_truncated else "a simpler family may fit as well"
    text = (
        f"The data do not determine the {name}: the likelihood is nearly flat towards an end of its range. "
        f"Fix it, as in {spec.family.name}({name}=…); {advice}."
    )
    return Finding(FindingKind.UNDETERMINED, text, (name,))


def _divergence_of_mu(glm: Glm, covariance: Covariance, known_findings: Sequence[Finding]) -> list[Finding]:
    """Return a finding that names the coefficients of μ whose standard errors are beyond any use, if there are some.

    `covariance` is that of all the GLM's free parameters. If `known_findings` say that the family has run towards a
    limit, larger errors are allowed.

    The cutoff is 20 under the log link, and otherwise 20 times the response's scale if μ is on the whole line. In any
    other case nothing is reported. Without a variance function, the errors are usually taken given the family's other
    parameters that have no formula.
    """
    spec = glm.spec
    if spec.link.multiplicative:
        eta_unit = 1.0
    elif spec.family.mu_range == REAL:
        eta_unit = glm.response_scale
    else:
        # Any other η has no natural scale, so no error counts as too large.
        eta_unit = np.inf

    # Towards a limit of the family, the coefficients and their errors may all grow in proportion.
    if parameters_without_estimate(findings_of_kind(known_findings, FindingKind.BOUNDARY)):
        eta_unit *= USELESS_STANDARD_ERROR

    # A scale that is poorly determined only because the shapes are is no fault of the formula. So the errors are taken
    # given the constants, which come last in the vector.
    if (
        glm.free_constant_names
        and not traits(spec.family).has_variance
        and (glm.parameters_on_bound or not spec.is_truncated)
    ):
        n_constants = len(glm.free_constant_names)
        columns = np.arange(glm.vector.size - n_constants, glm.vector.size)
        covariance = covariance.conditional_on(LinearCombinations(columns, np.eye(n_constants)))

    names = _coefficients_with_useless_errors(glm, covariance, eta_unit)
    return [_divergent_mu_finding(spec, names)] if names else []


def _coefficients_with_useless_errors(glm: Glm, covariance: Covariance, eta_unit: float) -> tuple[str, ...]:
    """Return the names of μ's coefficients whose standard errors are above 20 times `eta_unit`.

    `covariance` is that of the GLM's vector of working parameters, which starts with those of μ. Each coefficient is
    first scaled so that the unit of its covariate does not matter.
    """
    with np.errstate(over="ignore"):
        variances = covariance.take(slice(glm.beta.size)).variances(standardised_reporting(glm.design.reporting_matrix))
    is_useless = variances > (USELESS_STANDARD_ERROR * eta_unit) ** 2
    return tuple(np.array(glm.design.coefficient_names)[is_useless].tolist())


def _divergent_mu_finding(spec: GlmSpec, names: tuple[str, ...]) -> Finding:
    """Return the finding that these coefficients of μ have no finite estimate, with a likely cause and a remedy."""
    remedy = "Pool thin levels with lump(), or remove a term"
    if spec.is_truncated and not spec.family.discrete and "Intercept" in names:
        cause = "the tail above a threshold is heavier than any of the family's, and so says nothing of its scale"
        remedy = "Try a heavier family, or data with a lower threshold"
    elif spec.is_truncated:
        cause = "every row of a level is as close to its truncation point as can be"
    elif spec.censored is not None:
        cause = "every row of a level is censored"
    else:
        cause = "every row of a level lies where μ has no bearing"

    text = (
        f"The data do not determine {listing(names)}, as happens when {cause}: there is no finite estimate. {remedy}."
    )
    return Finding(FindingKind.NO_FINITE_ESTIMATE, text, names)


def divergence_in_formula(name: str, predictor: Predictor, covariance: Covariance, is_maximum: bool) -> list[Finding]:
    """Return a finding if the formula of a parameter besides μ takes it to an end of its range on some rows.

    There the likelihood is either flat, so that a coefficient's standard error is vast, or without bound, so that the
    coefficient itself is vast.

    Args:
        name: The parameter's name.
        predictor: Its fitted formula.
        covariance: The covariance of that formula's working coefficients.
        is_maximum: Whether the search converged, at a point where the likelihood is concave.
    """
    design = predictor.design
    to_reported = standardised_reporting(predictor.reporting)
    coefficients = to_reported @ predictor.coefficients
    with np.errstate(all="ignore"):
        has_finite_end = np.isfinite(predictor.link.inverse(np.array([-np.inf, np.inf]))).any()

    standard_errors = np.sqrt(covariance.variances(to_reported))
    threshold = USELESS_STANDARD_ERROR if has_finite_end else _NO_INFORMATION_STANDARD_ERROR
    is_divergent = np.fmax(standard_errors, _suspect_sizes(design, coefficients, is_maximum)) > threshold
    names = tuple(f"{name}.{coefficient}" for coefficient in np.array(design.coefficient_names)[is_divergent])
    if not names:
        return []

    with np.errstate(all="ignore"):
        end = predictor.link.inverse(np.copysign(np.inf, coefficients[is_divergent][:1]))[0]
    # A slope that runs away takes rows to both ends, so no one end can be named.
    intercept = f"{name}.Intercept"
    goes_to_one_end = has_finite_end and (not design.has_covariates or names == (intercept,))
    which_end = f" ({end:g})".replace("inf", "infinity") if goes_to_one_end else ""

    text = (
        f"The data do not determine {listing(names)}: on some rows the {name} goes to an end of its range{which_end}, "
        "so there is no finite estimate. Pool thin levels with lump() or leave their rows out, or remove a term or "
        "the formula."
    )
    if name == OCCURRENCE and end == 1:
        text += " If every claim is paid, leave occurrence out."
    if intercept in names[:-1]:
        text += " If the base is such a level, choose another with contrasts."
    return [Finding(FindingKind.NO_FINITE_ESTIMATE, text, names)]


def _suspect_sizes(design: Design, coefficients: Array, is_maximum: bool) -> Array:
    """Return the size of each coefficient that would show a likelihood without bound by being vast, and 0 for others.

    The intercept only sets the unit, so it may have any size. So may a slope if the fit `is_maximum`, since a slope can
    be steep, and so take outlying rows close to an end of the range.
    """
    sizes = np.abs(coefficients)
    if design.constant_coefficients is not None:
        sizes[design.constant_coefficients[design.kept_columns] != 0] = 0
    for term in design.terms:
        if term.covariates and is_maximum:
            sizes[design.coefficient_positions(term)] = 0
    return sizes


def with_unestimated_names(findings: Sequence[Finding], glm: Glm, covariance: Covariance) -> list[Finding]:
    """Return the findings, with the coefficients added to each that says "no finite estimate" but names none.

    A level without claims is found before the fit, when its coefficients are not yet known. They are the coefficients
    of μ whose standard errors, from `covariance`, are vast.
    """
    if not findings_of_kind(findings, FindingKind.NO_FINITE_ESTIMATE):
        return list(findings)

    names = _coefficients_with_useless_errors(glm, covariance, eta_unit=_INFINITE_ESTIMATE_MULTIPLE)
    completed = []
    for finding in findings:
        if finding.kind == FindingKind.NO_FINITE_ESTIMATE and not finding.parameters:
            finding = replace(finding, parameters=names)
        completed.append(finding)
    return completed


def check_information(
    information: Information, covariance: Covariance, findings: Sequence[Finding]
) -> tuple[Covariance, list[Finding]]:
    """Return the covariance and findings as they are, or NaN and one more finding if the information has no inverse.

    An information that is nearly singular is accepted if one of the `findings` explains it. An estimate at infinity or
    on an edge takes information from its own direction only, and has already been reported.
    """
    is_explained = bool(
        findings_of_kind(findings, FindingKind.NO_FINITE_ESTIMATE, FindingKind.UNDETERMINED, FindingKind.BOUNDARY)
    )
    if information.is_definite and (is_explained or not information.is_singular):
        return covariance, list(findings)

    text = (
        "The information matrix is not positive definite, so there are no standard errors: the likelihood is flat, or "
        "not at a maximum, along some combination of parameters. Remove a term, or fix a parameter of the family."
    )
    return covariance.scaled(np.nan), [*findings, Finding(FindingKind.SINGULAR_INFORMATION, text)]
