"""Works out which way a margin's mean moves when one of its family's parameters rises, by trying several values."""

from collections.abc import Mapping

import numpy as np

from mglm.base.family import Family, fixed_parameters_of
from mglm.base.interval import from_free, to_free
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.errors import MglmError
from mglm.numerics import Array

# Trial values, on the scale where a range is the whole line. Those of μ reach the size of large claims. Those of the
# other parameters are distances from where a search starts.
_TRIAL_MUS = np.array([-0.7, 1.3, 6.0, 11.0])
_TRIAL_STEPS = (-1.0, -0.3, 0.4, 1.1, 2.0)
_STEPS_OF_OTHER_PARAMETERS = (-2.0, 2.0)
# A quantile exists even where the mean is infinite. It is a high one, since a count's lower quantiles may all be zero.
_TRIAL_PROBABILITY = 0.99
# A plugin's mean may come from numerical integration, so a smaller relative change than this is no change.
_RELATIVE_TOLERANCE = 1e-6


def direction_of_mu(family: Family) -> int:
    """Return −1 if the mean falls as μ rises, as it does where a plugin's μ is a rate, and otherwise 1.

    Unless μ is the mean, the answer comes from a high quantile at two trial values of μ.
    """
    family_traits = traits(family)
    if family_traits.mu_is_mean:
        return 1
    with np.errstate(all="ignore"):
        mu = from_free(family.mu_range, _TRIAL_MUS[:2])
        at_lower_mu, at_higher_mu = family.quantile(
            np.full(2, _TRIAL_PROBABILITY), mu, **family_traits.typical_parameters
        )
    falls = at_higher_mu < at_lower_mu - _RELATIVE_TOLERANCE * abs(at_lower_mu)
    return -1 if falls else 1


def direction_of_parameter(spec: GlmSpec, parameter: str, before_truncation: bool = False) -> int | None:
    """Return 1 if a GLM's mean rises with a parameter other than μ, −1 if it falls, and 0 if it stays as it is.

    None means that the mean may move either way, or that its direction is not known, as under truncation. The answer
    comes from the means on a grid of trial values. With `before_truncation`, the mean is that of the whole
    distribution, without any truncation point or hurdle.

    It serves to check that a formula for this parameter cannot undo a `monotone` or `fixed` rule on the mean.
    """
    family = spec.family
    if spec.truncated is not None and not before_truncation:
        return None
    is_hurdle = spec.is_hurdle and not before_truncation
    if traits(family).mu_is_mean and not is_hurdle:
        return 0

    # (steps, settings, trial values of μ): the means as the parameter rises, for each setting of the others.
    settings = _trial_settings(family, parameter)
    means_by_step = []
    for step in _TRIAL_STEPS:
        moved_settings = [_move_parameter(family, setting, parameter, step) for setting in settings]
        means_by_step.append([_trial_means(family, setting, is_hurdle) for setting in moved_settings])
    means: Array = np.array(means_by_step)

    with np.errstate(all="ignore"):
        relative_changes = np.diff(means, axis=0) / np.minimum(np.abs(means[1:]), np.abs(means[:-1]))
    if np.isnan(relative_changes).all():
        return None
    rises = (relative_changes > _RELATIVE_TOLERANCE).any()
    falls = (relative_changes < -_RELATIVE_TOLERANCE).any()
    if rises and falls:
        return None
    if rises:
        return 1
    return -1 if falls else 0


def _trial_settings(family: Family, parameter: str) -> list[dict[str, float]]:
    """Return values of a family's parameters at which to try the effect of one `parameter` on the mean.

    That effect may depend on the other parameters. So after the starting values, each free one is moved in turn.
    """
    start = traits(family).typical_parameters
    settings = [start]
    for name in family.parameters:
        if name != parameter and name not in fixed_parameters_of(family):
            settings += [_move_parameter(family, start, name, step) for step in _STEPS_OF_OTHER_PARAMETERS]
    return settings


def _move_parameter(family: Family, parameters: Mapping[str, float], name: str, step: float) -> dict[str, float]:
    """Return a family's parameters, with one moved by a step on the scale where its range is the whole line."""
    interval = family.parameters[name]
    on_whole_line = to_free(interval, parameters[name]) + step
    return {**parameters, name: float(from_free(interval, on_whole_line))}


def _trial_means(family: Family, parameters: Mapping[str, float], is_hurdle: bool) -> Array:
    """Return the family's mean at each trial value of μ, or NaN if the family refuses these parameters.

    For a hurdle it is the mean of the counts above zero, E[Y] / P(Y > 0).
    """
    mu = from_free(family.mu_range, _TRIAL_MUS)
    with np.errstate(all="ignore"):
        try:
            means = family.mean(mu, **parameters)
        except MglmError:
            return np.full(mu.size, np.nan)
        if is_hurdle:
            return means / family.sf(np.zeros(mu.size), mu, **parameters)
        return means
