"""Fits GLMs, and checks each against its data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mglm.data.block import Block
from mglm.data.source import Source
from mglm.distributions.model.rows import UNOBSERVED, GlmSpec
from mglm.errors import concerning
from mglm.estimation.inference.adequacy import misfits
from mglm.estimation.inference.balance import findings_on_premium, findings_on_total, premiums
from mglm.estimation.inference.plausibility import (
    impossible_outcomes,
    missing_zeros,
    mostly_unseen,
    shrunk_total,
    unbalanced,
)
from mglm.estimation.inference.thin_levels import thin_levels
from mglm.estimation.margins.fitting import FittedGlms, fit_glms
from mglm.estimation.margins.result import GlmFit
from mglm.findings import Finding, Kind, of_kind


def fit_and_check(
    specs: Sequence[GlmSpec], source: Source[Block], for_copula: bool = False, robust: bool = False
) -> FittedGlms:
    """`robust` says that the errors will not rest on the family's variance."""
    fitted = fit_glms(specs, source, for_copula)
    fits = {}
    are_far_off = set()
    for spec, fit in fitted.fits.items():
        with concerning(spec.owner):
            findings = check_of_fit(fit, fitted, robust)
        if findings.of_total:
            are_far_off.add(spec)
        fits[spec] = replace(fit, findings=(*fit.findings, *findings.others, *findings.of_total))
    for premium in premiums(fits):
        if are_far_off.isdisjoint(premium.specs):
            spec = premium.severity.spec
            of_premium = findings_on_premium(premium, fitted.data)
            fits[spec] = replace(fits[spec], findings=(*fits[spec].findings, *of_premium))
    return replace(fitted, fits=fits)


class _Findings(NamedTuple):
    """Those that say why the fitted total is wrong, and the others."""

    of_total: list[Finding]
    others: list[Finding]


def check_of_fit(fit: GlmFit, fitted: FittedGlms, robust: bool) -> _Findings:
    glm = fit.glm
    data = fitted.data
    size = fitted.sizes[glm.spec]
    if not glm.spec.family.has_likelihood:
        return _Findings(shrunk_total(glm, fit.totals) or findings_on_total(fit, data), [])
    if not np.isfinite(fit.loglik):
        return _Findings([], [])
    blank = size.idle.get(UNOBSERVED, 0) + fitted.outline.left_out.get("missing", 0)
    if (fitted.left_out or blank) and (of_zeros := missing_zeros(glm, data, blank)):
        # Missing zeros are the cause of any other misfit, whose remedy would not help.
        return _Findings(of_zeros, [])
    without_errors = bool(of_kind(fit.findings, Kind.SINGULAR_INFORMATION))
    others = [
        *misfits(glm, data, size.rows, fit.residual_df, fit.variance_ratio, robust or without_errors),
        *mostly_unseen(glm, data),
        *thin_levels(fit, data),
    ]
    of_total = (
        impossible_outcomes(glm, data, size.rows, fit.pearson)
        or unbalanced(fit.predictive, data, fit.totals)
        or shrunk_total(glm, fit.totals)
        or findings_on_total(fit, data)
    )
    return _Findings(of_total, others)
