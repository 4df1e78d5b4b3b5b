"""Distributions of claims with their scale taken out, so that rows which differ only in scale can share a table."""

from dataclasses import replace

import numpy as np

from mglm.distributions.traits import traits
from mglm.distributions.univariate.distribution import ExplicitDistribution
from mglm.distributions.univariate.hurdle import Hurdle
from mglm.distributions.univariate.parametric import Parametric
from mglm.numerics import Array


def at_unit_scale(claims: ExplicitDistribution) -> tuple[ExplicitDistribution, Array]:
    """Return the distribution of claim / scale, and each row's scale. That is 1 if μ does more than set a scale."""
    if isinstance(claims, Hurdle):
        positive_claims, scales = at_unit_scale(claims.positive)
        return replace(claims, positive=positive_claims), scales

    if isinstance(claims, Parametric) and traits(claims.family).has_pivot:
        family_traits = traits(claims.family)
        if not family_traits.is_normal:
            # A scale family, such as the gamma, has the scale μ.
            return replace(claims, mu=np.ones(claims.n_rows)), claims.mu
        if family_traits.transform is not None and family_traits.transform.multiplicative:
            # A lognormal has the scale exp(μ).
            return replace(claims, mu=np.zeros(claims.n_rows)), family_traits.to_response_scale(claims.mu)
    return claims, np.ones(claims.n_rows)
