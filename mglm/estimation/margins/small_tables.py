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
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# A smaller factor moves a standard deviation by less than 0.5%. Errors and predictions then stay the usual ones of
# maximum likelihood, as other programs give them, and a count is spared the pass that its dispersion's factor takes.
_MAX_NEGLIGIBLE_FACTOR = 1.01
# As in the check of fit, a variance that is too low by this factor is 12% of the capital above the mean.
_MIN_FACTOR_TO_WARN = 1.25
# The step in log φ over which the variance function is differenced.
_LOG_DISPERSION_STEP = 1e-4


def rows_per_residual_df(fit: GlmFit) -> float:
    """Return n / (n − edf), for a fit with n rows whose mean has edf effective degrees of freedom.

    A row whose claims are all nil has no amount, and is not among the n. The denominator is at least 1.
    """
    n_rows = fit.n_obs - fit.n_nil_rows
    residual_df = max(fit.residual_df - fit.n_nil_rows, 1.0)
    return n_rows / residual_df


def variance_factor(fit: GlmFit) -> float:
    """Return the factor on the variances of estimates that rest on the maximum likelihood dispersion.

    That dispersion is biased low, since the mean was fitted to the same n rows. The factor is n / (n − edf), or 1 where
    that is at most 1.01 or the fit estimates no dispersion.
    """
    glm = fit.glm
    is_overdispersed_count = "dispersion" in traits(glm.spec.family).variance_parameters and glm.estimates_dispersion
    if not (glm.has_free_dispersion or is_overdispersed_count):
        return 1.0
    factor = rows_per_residual_df(fit)
    return factor if factor > _MAX_NEGLIGIBLE_FACTOR else 1.0


def dispersion_factor(fit: GlmFit, data: PreparedData) -> float:
    """Return the factor on the maximum likelihood dispersion that raises the variance of a row by n / (n − edf).

    Where the variance is in proportion to the dispersion, that is n / (n − edf) itself. A negative binomial's variance
    is μ + φμ², so its φ must rise by more. With e = ∂ log V / ∂ log φ on each row, and equal leverages, one scoring
    step on the adjusted profile likelihood of Cox and Reid (1987) gives 1 + (`variance_factor` − 1) Σe / Σe². Only that
    case takes a pass over the `data`.

    The result gives the dispersion of new rows. It is 1 if no dispersion is estimated, or if n / (n − edf) is at most
    1.01. But a dispersion that multiplies the variance always gets the factor under credibility, where it is reported
    as REML's.
    """
    if fit.glm.has_free_dispersion and fit.has_credibility:
        # This dispersion is reported as REML's, so even a negligible factor is kept.
        return rows_per_residual_df(fit)

    factor = variance_factor(fit)
    if fit.glm.has_free_dispersion or factor == 1:
        return factor

    elasticity_sum, sum_of_squares = data.source.reduce(partial(_elasticity_sums, fit.glm))
    if sum_of_squares > 0:
        return 1 + (factor - 1) * elasticity_sum / sum_of_squares
    return 1.0


def _elasticity_sums(glm: Glm, block: Block) -> Array:
    """Return Σe and Σe² over the block's rows, repeats included.

    e = ∂ log V / ∂ log φ is the elasticity of a row's variance V by the dispersion φ. It is a forward difference.
    """
    rows = glm.spec.informative_rows(block)
    variance = QuasiLikelihood.on_rows(glm, rows).variance
    raised_glm = glm.with_dispersion_times(np.exp(_LOG_DISPERSION_STEP))
    raised_variance = QuasiLikelihood.on_rows(raised_glm, rows).variance
    with np.errstate(all="ignore"):
        elasticity = np.nan_to_num(np.log(raised_variance / variance) / _LOG_DISPERSION_STEP)

    repeats = rows.block.repeat_counts
    return np.array([weighted_sum(elasticity, repeats), weighted_sum(elasticity**2, repeats)])


def with_edf_correction(fit: GlmFit, data: PreparedData) -> GlmFit:
    """Return the fit with its errors, and the dispersion of new rows, raised for the degrees of freedom of the mean.

    The variances of the estimates rise by n / (n − edf), if a dispersion is estimated and that factor is above 1.01.
    Variances that rest on Pearson's dispersion have the factor already. The fitted parameters and the log-likelihood
    stay as they are. A finding is added if the family has no dispersion to raise, and the bias is large.
    """
    glm = fit.glm
    variance_factors = np.full(glm.vector.size, variance_factor(fit))
    if glm.spec.is_scaled:
        # The errors of these coefficients rest on Pearson's dispersion, which divides by n − edf already.
        variance_factors[: glm.beta.size] = 1.0
    return replace(
        fit,
        dispersion_factor=dispersion_factor(fit, data),
        covariance=fit.covariance.scaled(variance_factors),
        findings=(*fit.findings, *_uncorrected_variance_findings(fit)),
    )


def _uncorrected_variance_findings(fit: GlmFit) -> list[Finding]:
    """Return a finding if a fit with few rows for each coefficient understates the variance, and nothing corrects it.

    That is so where the family's variance rests on estimated shape parameters, and on no dispersion that could be
    multiplied by n / (n − edf).
    """
    glm = fit.glm
    has_free_shapes = bool(glm.other_predictors) and not traits(glm.spec.named_family).has_variance
    if not has_free_shapes:
        return []
    is_corrected = variance_factor(fit) > 1
    factor = rows_per_residual_df(fit)
    if is_corrected or factor < _MIN_FACTOR_TO_WARN:
        return []

    edf = fit.n_obs - fit.residual_df
    better_family = "negative_binomial" if glm.spec.family.discrete else "gamma or lognormal"
    text = (
        f"The formula uses {edf:.3g} degrees of freedom on {fit.n_obs:,} rows, so the fit "
        f"follows these rows closely. New rows may have about {factor:.2g} times the variance that the fitted "
        f"{glm.spec.family.name} distribution gives them, and standard errors may be too low. Relativities are not "
        f"affected. Use fewer terms, or a family whose dispersion allows for this, such as {better_family}."
    )
    return [Finding(FindingKind.MISFIT, text)]
