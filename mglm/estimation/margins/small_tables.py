"""The allowance for degrees of freedom, which matters where a table has few rows for each coefficient.

Residuals are smaller than errors, because the coefficients were fitted to the same rows. So the maximum likelihood
dispersion is too low by about (n − edf) / n. The likelihood keeps that estimate. The distribution of a new row, and the
standard errors, take the dispersion times a factor that removes the bias. For a normal response that gives REML.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.distributions.model.glm import Glm
from mglm.distributions.traits import traits
from mglm.estimation.margins.quasi import QuasiLikelihood
from mglm.estimation.margins.result import GlmFit
from mglm.findings import Finding, Kind
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# A smaller factor moves a standard deviation by less than 0.5%. Errors and predictions then stay the usual ones of
# maximum likelihood, as other programs give them, and a count is spared the pass that its dispersion's factor takes.
_NEGLIGIBLE = 1.01
# As in the check of fit, a variance that is too low by this factor is 12% of the capital above the mean.
_TOO_NARROW = 1.25
# The step in log φ over which the variance function is differenced.
_STEP = 1e-4


def rows_per_residual(fit: GlmFit) -> float:
    """Return n / (n − edf), where edf counts the effective degrees of freedom of the mean's formula.

    A row whose claims are all nil has no amount, and is not among the n.
    """
    return (fit.n_obs - fit.nil_rows) / max(fit.residual_df - fit.nil_rows, 1.0)


def variance_factor(fit: GlmFit) -> float:
    """Return the factor on the variances of estimates that rest on the maximum likelihood dispersion.

    It is n / (n − edf), or 1 where that is negligible or the fit estimates no dispersion.
    """
    glm = fit.glm
    is_overdispersed_count = "dispersion" in traits(glm.spec.family).variance_parameters and glm.estimates_dispersion
    factor = rows_per_residual(fit)
    return factor if (glm.has_free_dispersion or is_overdispersed_count) and factor > _NEGLIGIBLE else 1.0


def dispersion_factor(fit: GlmFit, data: PreparedData) -> float:
    """Return the factor on the dispersion that raises the variance of a row by n / (n − edf).

    Where the variance is in proportion to the dispersion, that is n / (n − edf) itself. A negative binomial's variance
    is μ + φμ², so its φ must rise by more. With e = ∂ log V / ∂ log φ on each row, and equal leverages, one scoring
    step on the adjusted profile likelihood of Cox and Reid (1987) gives 1 + (`variance_factor` − 1) Σe / Σe².
    """
    if fit.glm.has_free_dispersion and fit.has_credibility:
        # This dispersion is reported as REML's, so even a negligible factor is kept.
        return rows_per_residual(fit)
    factor = variance_factor(fit)
    if fit.glm.has_free_dispersion or factor == 1:
        return factor
    elasticities, squares = data.source.reduce(partial(_elasticity_sums, fit.glm))
    return 1 + (factor - 1) * elasticities / squares if squares > 0 else 1.0


def _elasticity_sums(glm: Glm, block: Block) -> Array:
    """Return Σe and Σe² over the block's rows, where e = ∂ log V / ∂ log φ."""
    rows = glm.spec.rows(block)
    variance = QuasiLikelihood.on_rows(glm, rows).variance
    raised = QuasiLikelihood.on_rows(glm.with_dispersion_times(np.exp(_STEP)), rows).variance
    with np.errstate(all="ignore"):
        elasticity = np.nan_to_num(np.log(raised / variance) / _STEP)
    return np.array([weighted_sum(elasticity, rows.block.count), weighted_sum(elasticity**2, rows.block.count)])


def allowing_for_edf(fit: GlmFit, data: PreparedData) -> GlmFit:
    """Return the fit with its dispersion's factor, and with errors that allow for the degrees of freedom."""
    glm = fit.glm
    factors = np.full(glm.vector.size, variance_factor(fit))
    if glm.spec.is_scaled:
        # These errors rest on Pearson's dispersion, which divides by n − edf already.
        factors[: glm.beta.size] = 1.0
    return replace(
        fit,
        dispersion_factor=dispersion_factor(fit, data),
        covariance=fit.covariance.scaled(factors),
        findings=(*fit.findings, *_narrow_shapes(fit)),
    )


def _narrow_shapes(fit: GlmFit) -> list[Finding]:
    """Return a finding if the table is small, and the family's spread rests on shapes that no factor can correct."""
    glm = fit.glm
    has_free_shapes = bool(glm.others) and not traits(glm.spec.named_family).has_variance
    factor = rows_per_residual(fit)
    if not has_free_shapes or variance_factor(fit) > 1 or factor < _TOO_NARROW:
        return []
    remedy = "negative_binomial" if glm.spec.family.discrete else "gamma or lognormal"
    text = (
        f"The formula uses {fit.n_obs - fit.residual_df:.3g} degrees of freedom on {fit.n_obs:,} rows, so the fit "
        f"follows these rows closely. New rows may have about {factor:.2g} times the variance that the fitted "
        f"{glm.spec.family.name} distribution gives them, and standard errors may be too low. Relativities are not "
        f"affected. Use fewer terms, or a family whose dispersion allows for this, such as {remedy}."
    )
    return [Finding(Kind.MISFIT, text)]
