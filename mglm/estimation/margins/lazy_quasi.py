"""The quasi-likelihood on lazy columns, for a variance function μᵖ under the log link, and for least squares.

Its reference is `QuasiLikelihood`, which asks the family and the link.
"""

import numpy as np

from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import GlmRows
from mglm.distributions.traits import traits
from mglm.estimation.margins.quasi import QuasiTerms
from mglm.numerics.lazy import Lazy, lazy

# Beyond this, an exponential is about to overflow or to round to zero. A mean whose variance does that is not valid.
_MAX_EXPONENT = 708.0


def power_variance_terms(power: float, y: Lazy, eta: Lazy, uses_observed_information: bool = False) -> QuasiTerms:
    """Return each row's terms for the variance μ^`power`. The link is the identity if the power is 0, or else the log.

    Under the log link, let A = y·μ^(1−p) and B = μ^(2−p). The score is A − B, and Fisher's information is B.
    """
    ones = lazy(1.0)
    if power == 0:
        residual = y - eta
        square = residual * residual
        return QuasiTerms(eta, ones, square, loss=square, score=residual, information=ones)

    mu = eta.exp()
    a = y if power == 1 else y * ((1 - power) * eta).exp()
    b = ones if power == 2 else ((2 - power) * eta).exp()
    if power == 1:
        # Where y is zero, any finite log will do.
        half_deviance = y * (y / mu).log().clip(-_MAX_EXPONENT, np.inf) - y + mu
    elif power == 2:
        half_deviance = a - 1 - a.log()
    else:
        power_of_y = ((2 - power) * y.log()).exp()
        half_deviance = power_of_y / ((1 - power) * (2 - power)) - (a / (1 - power) - b / (2 - power))

    score = a - b
    return QuasiTerms(
        mu,
        variance=(power * eta).exp(),
        squared_pearson_residual=score * score / b,
        loss=2 * half_deviance,
        score=score,
        information=(power - 1) * a + (2 - power) * b if uses_observed_information else b,
        is_valid=eta.is_between(-_MAX_EXPONENT / power, _MAX_EXPONENT / power),
    )


def lazy_terms_at_fit(glm: Glm, rows: GlmRows) -> QuasiTerms | None:
    """Return each row's terms at a GLM's fitted means, or None if its variance function and link have no lazy form."""
    spec = glm.spec
    family_traits = traits(spec.family)
    if not spec.needs_only_variance or spec.variance_needs_exposure:
        return None
    power = family_traits.lazy_power(spec.link, family_traits.variance_arguments(glm.parameters))
    if power is None:
        return None
    if family_traits.transform is not None:
        y = lazy(family_traits.to_mu_scale(rows.rate))
    else:
        y = lazy(rows.y) if rows.exposure is None else lazy(rows.y) / rows.exposure
    return power_variance_terms(power, y, glm.mean_predictor.lazy_eta(rows.block, rows.offset))
