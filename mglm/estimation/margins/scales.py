"""Puts the deviances of several fits on one scale, where they have one.

A negative binomial's deviance depends on its dispersion, and a Tweedie's on its power. A fit that explains less has a
larger dispersion, and so a smaller deviance. Deviances can be compared only at the same value of such a parameter.
"""

from collections.abc import Hashable

from mglm.base.family import fixed
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.estimation.margins.result import MarginResult


def deviance_scale(margin: MarginResult) -> Hashable:
    """Return all that the margin's deviance depends on, besides the responses, the means and the variance's shape."""
    return tuple(_scale_of(spec) for spec in margin.specification.specs)


def _scale_of(spec: GlmSpec) -> Hashable:
    family = traits(spec.family)
    variance_function = type(spec.family) if family.power is None else family.power
    # An exposure that only multiplies the mean is part of the prediction. Any other also weighs the row.
    is_weighed = spec.takes_exposure and spec.family.exposure_law != "rate" and family.power != 1
    exposure = spec.exposure if is_weighed else None
    return (
        spec.role,
        spec.has_deviance,
        variance_function,
        spec.family.response_link,
        exposure,
        spec.weights,
        spec.per_claim,
    )


def fitted_shape(margin: MarginResult) -> dict[str, float]:
    """Return the parameters of the margin's variance function. One that has a formula takes the family's start."""
    glm = margin.marginal.main
    return traits(glm.spec.family).shape({**glm.spec.family.start(), **glm.parameters})


def standard_shape(margin: MarginResult) -> dict[str, float]:
    """Return values of those parameters that no data can move: as the family fixed them, or else at its start."""
    family = margin.specification.main.family
    return traits(family).shape({**family.start(), **fixed(family)})
