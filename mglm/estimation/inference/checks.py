"""Fits GLMs, and checks each against its data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mglm.data.block import Block
from mglm.data.source import Source
from mglm.distributions.model.rows import UNOBSERVED, GlmSpec
from mglm.errors import prefix_errors
from mglm.estimation.inference.adequacy import findings_on_variance_and_tail
from mglm.estimation.inference.average_claims import finding_on_many_claims
from mglm.estimation.inference.balance import findings_on_total, fitted_to_observed_total
from mglm.estimation.inference.plausibility import (
    findings_on_credibility_total,
    findings_on_impossible_outcomes,
    findings_on_missing_zeros,
    findings_on_retransformed_total,
    findings_on_unseen_losses,
)
from mglm.estimation.inference.premium_balance import findings_on_premium, product_premiums
from mglm.estimation.inference.remedies import advice_if_exposure_is_time
from mglm.estimation.inference.thin_levels import findings_on_thin_levels
from mglm.estimation.margins.fitting import FittedGlms, fit_glms
from mglm.estimation.margins.result import GlmFit
from mglm.findings import Finding, FindingKind, findings_of_kind


class _GlmFindings(NamedTuple):
    """The findings on one GLM: those that say why its fitted total is wrong, and all the others."""

    on_total: list[Finding]
    others: list[Finding]


def fit_and_check(
    specs: Sequence[GlmSpec], source: Source[Block], for_copula: bool = False, is_robust: bool = False
) -> FittedGlms:
    """Return the fitted GLMs, each with the findings from the checks of its fit, and of frequency times severity.

    Args:
        specs: The GLMs to fit.
        source: The rows to fit them to.
        for_copula: Whether a copula will be fitted to the same rows afterwards.
        is_robust: Whether the standard errors will be a sandwich, and so will not rest on the family's variance.
    """
    fitted = fit_glms(specs, source, for_copula)

    fits = {}
    specs_with_wrong_total = set()
    for spec, fit in fitted.fits.items():
        with prefix_errors(spec.owner):
            findings = findings_on_fit(fit, fitted, is_robust)
        if findings.on_total:
            specs_with_wrong_total.add(spec)
        fits[spec] = replace(fit, findings=(*fit.findings, *findings.others, *findings.on_total))

    for premium in product_premiums(fits):
        # If the frequency or the severity misses its own total, a warning about their product would add nothing.
        if specs_with_wrong_total.isdisjoint(premium.specs):
            severity = premium.severity.spec
            premium_findings = findings_on_premium(premium, fitted.data)
            fits[severity] = replace(fits[severity], findings=(*fits[severity].findings, *premium_findings))
    return replace(fitted, fits={spec: _with_reading_of_exposure(fit) for spec, fit in fits.items()})


def _with_reading_of_exposure(fit: GlmFit) -> GlmFit:
    """Return the fit, whose notes and findings of a misfit say so if its exposure is only presumed to be a count."""
    advice = advice_if_exposure_is_time(fit.glm.spec)
    if not advice:
        return fit
    findings = []
    for finding in fit.findings:
        if finding.kind == FindingKind.MISFIT:
            finding = replace(finding, text=f"{finding.text} {advice}")
        findings.append(finding)
    return replace(fit, findings=tuple(findings), notes=(*fit.notes, advice))


def findings_on_fit(fit: GlmFit, fitted: FittedGlms, is_robust: bool) -> _GlmFindings:
    """Return the findings from checking one GLM's variance, tail, thin levels and total against its data.

    The result has the findings that say why the fitted total is wrong, and then all the others. A quasi-likelihood has
    only its total checked. A fit whose log-likelihood is not finite is not checked. If the rows with a response of zero
    seem to be missing, that is the only finding. If a family of the average claim misses the rows with many claims,
    that finding replaces those on the variance, the tail and the total.

    Args:
        fit: The GLM to check.
        fitted: All the GLMs that were fitted with it, their data, and the numbers of rows that were left out.
        is_robust: Whether the standard errors will be a sandwich, and so will not rest on the family's variance.
    """
    glm = fit.glm
    data = fitted.data
    sample_size = fitted.sample_sizes[glm.spec]
    if not glm.spec.family.has_likelihood:
        # A quasi-likelihood has no distribution to check.
        on_total = findings_on_credibility_total(glm, fit.totals) or findings_on_total(fit, data)
        return _GlmFindings(on_total, others=[])
    if not np.isfinite(fit.loglik):
        return _GlmFindings(on_total=[], others=[])

    n_missing = sample_size.n_uninformative.get(UNOBSERVED, 0) + fitted.outline.left_out.get("missing", 0)
    if fitted.left_out or n_missing:
        on_zeros = findings_on_missing_zeros(glm, data, n_missing)
        if on_zeros:
            # Missing zeros are the cause of any other misfit, whose remedy would not help.
            return _GlmFindings(on_total=on_zeros, others=[])

    # Only the first cause of a wrong total is reported. The general check comes last.
    on_total = (
        findings_on_impossible_outcomes(glm, data, sample_size.n_rows, fit.pearson)
        or findings_on_retransformed_total(fit.predictive, data, fit.totals)
        or findings_on_credibility_total(glm, fit.totals)
        or findings_on_total(fit, data)
    )
    on_data = [*findings_on_unseen_losses(glm, data), *findings_on_thin_levels(fit, data)]

    on_many_claims = finding_on_many_claims(glm, data, edf=fit.n_obs - fit.residual_df)
    if on_many_claims is not None:
        # The rows with few claims then seem to have a heavy tail, but a heavier family would make matters worse.
        if on_total:
            gap = f"As fitted, the means add up to {fitted_to_observed_total(fit, data):.2f} times the observed total."
            on_many_claims = replace(on_many_claims, text=f"{on_many_claims.text} {gap}")
        return _GlmFindings(on_total=[on_many_claims], others=on_data)

    has_no_standard_errors = bool(findings_of_kind(fit.findings, FindingKind.SINGULAR_INFORMATION))
    on_family = findings_on_variance_and_tail(
        glm,
        data,
        sample_size.n_rows,
        fit.residual_df,
        fit.variance_ratio,
        is_robust=is_robust or has_no_standard_errors,
    )
    return _GlmFindings(on_total, others=[*on_family, *on_data])
