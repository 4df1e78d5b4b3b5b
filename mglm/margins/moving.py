"""Works out which way a margin's mean moves when one of its family's parameters rises, by trying several values."""

from collections.abc import Mapping

import numpy as np

from mglm.base.family import Family
from mglm.base.interval import from_free, to_free
from mglm.errors import MglmError
from mglm.margins.rows import GlmSpec
from mglm.margins.traits import traits
from mglm.numerics import Array

# Trial values, on the scale where a range is the whole line: of μ, and of a parameter's distance from its start.
_TRIAL_MUS = np.array([-0.7, 0.2, 1.3])
_TRIAL_STEPS = (-1.0, -0.3, 0.4, 1.1, 2.0)
# A plugin's mean may come from numerical integration, so a smaller relative change than this is no change.
_NOISE = 1e-6


def direction_of_mu(family: Family) -> int:
    """Return −1 if the mean falls as μ rises, as it does where a plugin's μ is a rate, and otherwise 1."""
    family_traits = traits(family)
    if family_traits.has_variance and family_traits.transform is None:
        return 1
    with np.errstate(all="ignore"):
        # A quantile exists even where the mean is infinite.
        quantiles = family.quantile(np.full(3, 0.99), from_free(family.mu_range, _TRIAL_MUS), **family_traits.usual)
    return -1 if quantiles[-1] < quantiles[0] else 1


def direction_of_parameter(spec: GlmSpec, parameter: str) -> int | None:
    """Return 1 if the mean rises with a parameter other than μ, −1 if it falls, and 0 if it stays as it is.

    None means that it may move either way.
    """
    family = spec.family
    family_traits = traits(family)
    if spec.truncated is not None:
        return None
    if family_traits.has_variance and family_traits.transform is None and not spec.is_hurdle:
        return 0
    interval = family.parameters[parameter]
    start = to_free(interval, family_traits.usual[parameter])
    trials = [{**family_traits.usual, parameter: float(from_free(interval, start + step))} for step in _TRIAL_STEPS]
    means = np.array([_means(spec, parameters) for parameters in trials])
    with np.errstate(all="ignore"):
        changes = np.diff(means, axis=0) / np.minimum(np.abs(means[1:]), np.abs(means[:-1]))
    if np.isnan(changes).all():
        return None
    rises = bool((changes > _NOISE).any())
    falls = bool((changes < -_NOISE).any())
    return None if rises and falls else rises - falls


def _means(spec: GlmSpec, parameters: Mapping[str, float]) -> Array:
    """Return the mean at each trial μ. For a hurdle it is the mean of the counts above zero."""
    family = spec.family
    mu = from_free(family.mu_range, _TRIAL_MUS)
    with np.errstate(all="ignore"):
        try:
            means = family.mean(mu, **parameters)
        except MglmError:
            return np.full(mu.size, np.nan)
        return means / family.sf(np.zeros(mu.size), mu, **parameters) if spec.is_hurdle else means
