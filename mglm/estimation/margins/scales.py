"""Puts the deviances of several fits on one scale, where they have one.

A negative binomial's deviance depends on its dispersion, and a Tweedie's on its power. A fit that explains less has a
larger dispersion, and so a smaller deviance. Deviances can be compared only at the same value of such a parameter.
"""

from collections.abc import Hashable

from mglm.base.family import fixed_parameters_of
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.estimation.margins.result import MarginResult


def deviance_scale(margin: MarginResult) -> Hashable:
    """Return a description of how a margin's deviance is defined. Deviances compare only if these are equal.

    It has all that the deviance depends on, besides the responses, the means and the variance function's parameters.
    """
    return tuple(_glm_deviance_scale(spec) for spec in margin.specification.specs)


def _glm_deviance_scale(spec: GlmSpec) -> Hashable:
    """Return what defines one GLM's deviance: its rows, its variance function, the response's scale, and the weights.

    The result serves only to test for equality. Families whose variance is the same power of μ have the same deviance.
    """
    variance_power = traits(spec.family).power
    variance_function = type(spec.family) if variance_power is None else variance_power

    # An exposure that only multiplies the mean is part of the prediction. Any other also weighs the row.
    exposure_weighs_rows = spec.takes_exposure and spec.family.exposure_law != "rate" and variance_power != 1
    weighing_exposure = spec.exposure if exposure_weighs_rows else None
    return (
        spec.role,
        spec.has_deviance,
        variance_function,
        spec.family.response_link,
        weighing_exposure,
        spec.describes_average_claim,
        spec.weights,
        spec.per_claim,
    )


def fitted_variance_parameters(margin: MarginResult) -> dict[str, float]:
    """Return the fitted parameters of a margin's variance function, such as a negative binomial's dispersion.

    A parameter that has a formula has no single value, and takes the family's starting value.
    """
    glm = margin.marginal.main_glm
    family = glm.spec.family
    parameters = {**family.start(), **glm.parameters}
    return traits(family).variance_arguments(parameters)


def standard_variance_parameters(margin: MarginResult) -> dict[str, float]:
    """Return values that no data can move for the parameters of a margin's variance function.

    Each is as the user fixed it, or else at the family's starting value. So all folds of a validation get the same.
    """
    family = margin.specification.main_spec.family
    parameters = {**family.start(), **fixed_parameters_of(family)}
    return traits(family).variance_arguments(parameters)
