"""Fits GLMs, and checks each against its data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mglm.data.block import Block
from mglm.data.source import Source
from mglm.errors import concerning
from mglm.findings import Kind, of_kind
from mglm.inference.adequacy import misfits
from mglm.inference.plausibility import impossible_outcomes, missing_zeros, mostly_unseen, shrunk_total, unbalanced
from mglm.margins.fitting import Fitted, fit_glms
from mglm.margins.result import GlmFit
from mglm.margins.rows import UNOBSERVED, GlmSpec


def fit_and_check(
    specs: Sequence[GlmSpec], source: Source[Block], for_copula: bool = False, robust: bool = False
) -> Fitted:
    """`robust` says that the errors will not rest on the family's variance."""
    fitted = fit_glms(specs, source, for_copula)
    return replace(fitted, fits={spec: check_of_fit(fit, fitted, robust) for spec, fit in fitted.fits.items()})


def check_of_fit(fit: GlmFit, fitted: Fitted, robust: bool) -> GlmFit:
    glm, data, size, findings = fit.glm, fitted.data, fitted.sizes[fit.glm.spec], list(fit.findings)
    if not glm.spec.family.has_likelihood:
        return replace(fit, findings=(*findings, *shrunk_total(glm, fit.totals)))
    if not np.isfinite(fit.loglik):
        return fit
    blank = size.idle.get(UNOBSERVED, 0) + fitted.outline.left_out.get("missing", 0)
    without_errors = bool(of_kind(findings, Kind.SINGULAR_INFORMATION))
    with concerning(glm.spec.owner):
        # Missing zeros are the cause of any other misfit, whose remedy would not help.
        found = missing_zeros(glm, data, blank) if fitted.left_out or blank else []
        found = found or [
            *misfits(glm, data, size.rows, fit.residual_df, fit.variance_ratio, robust or without_errors),
            *mostly_unseen(glm, data),
            *unbalanced(glm, data, fit.totals),
            *shrunk_total(glm, fit.totals),
            *impossible_outcomes(glm, data, size.rows, fit.pearson),
        ]
    return replace(fit, findings=(*findings, *found))
