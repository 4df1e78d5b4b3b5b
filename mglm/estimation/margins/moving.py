"""Works out which way a margin's mean moves when one of its family's parameters rises, by trying several values."""

from collections.abc import Mapping

import numpy as np

from mglm.base.family import Family, fixed
from mglm.base.interval import from_free, to_free
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.errors import MglmError
from mglm.numerics import Array

# Trial values, on the scale where a range is the whole line. Those of μ reach the size of large claims, and those of
# the other parameters are distances from where a search starts.
_TRIAL_MUS = np.array([-0.7, 1.3, 6.0, 11.0])
_TRIAL_STEPS = (-1.0, -0.3, 0.4, 1.1, 2.0)
_STEPS_OF_OTHERS = (-2.0, 2.0)
# A plugin's mean may come from numerical integration, so a smaller relative change than this is no change.
_NOISE = 1e-6


def direction_of_mu(family: Family) -> int:
    """Return −1 if the mean falls as μ rises, as it does where a plugin's μ is a rate, and otherwise 1."""
    family_traits = traits(family)
    if family_traits.mu_is_mean:
        return 1
    with np.errstate(all="ignore"):
        # A quantile exists even where the mean is infinite.
        mu = from_free(family.mu_range, _TRIAL_MUS[:2])
        low, high = family.quantile(np.full(2, 0.99), mu, **family_traits.usual)
    return -1 if high < low - _NOISE * abs(low) else 1


def direction_of_parameter(spec: GlmSpec, parameter: str, before_truncation: bool = False) -> int | None:
    """Return 1 if the mean rises with a parameter other than μ, −1 if it falls, and 0 if it stays as it is.

    None means that it may move either way.
    """
    family = spec.family
    family_traits = traits(family)
    is_hurdle = spec.is_hurdle and not before_truncation
    if spec.truncated is not None and not before_truncation:
        return None
    if family_traits.mu_is_mean and not is_hurdle:
        return 0
    # The direction may depend on the other parameters, so each of those is moved in turn.
    usual = family_traits.usual
    others = [name for name in family.parameters if name != parameter and name not in fixed(family)]
    starts = [usual, *(_moved(family, usual, name, step) for name in others for step in _STEPS_OF_OTHERS)]
    means = np.array(
        [
            [_means(family, _moved(family, start, parameter, step), is_hurdle) for start in starts]
            for step in _TRIAL_STEPS
        ]
    )
    with np.errstate(all="ignore"):
        changes = np.diff(means, axis=0) / np.minimum(np.abs(means[1:]), np.abs(means[:-1]))
    if np.isnan(changes).all():
        return None
    rises = bool((changes > _NOISE).any())
    falls = bool((changes < -_NOISE).any())
    return None if rises and falls else rises - falls


def _moved(family: Family, parameters: Mapping[str, float], name: str, step: float) -> dict[str, float]:
    """Return the parameters, with one of them moved by a step on the scale where its range is the whole line."""
    interval = family.parameters[name]
    return {**parameters, name: float(from_free(interval, to_free(interval, parameters[name]) + step))}


def _means(family: Family, parameters: Mapping[str, float], is_hurdle: bool) -> Array:
    """Return the mean at each trial μ. For a hurdle it is the mean of the counts above zero."""
    mu = from_free(family.mu_range, _TRIAL_MUS)
    with np.errstate(all="ignore"):
        try:
            means = family.mean(mu, **parameters)
        except MglmError:
            return np.full(mu.size, np.nan)
        return means / family.sf(np.zeros(mu.size), mu, **parameters) if is_hurdle else means
