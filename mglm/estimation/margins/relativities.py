"""What a difference in η means under each link."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.link import Link
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.numerics import Array

RATIO = "ratio of means"


class _Scale(NamedTuple):
    """A link that has a usual name for a difference in η: where μ is the mean, and where it is not."""

    link: Callable[[Array], Array]
    of_mean: str
    of_mu: str
    is_exponential: bool


_SCALES = (
    _Scale(special.logit, "odds ratio", "odds ratio of μ", True),
    _Scale(lambda mu: np.log(-np.log1p(-mu)), "ratio of claim rates", "ratio of −log(1 − μ)", True),
    _Scale(lambda mu: mu, "difference of means", "difference of μ", False),
)


def meaning(spec: GlmSpec) -> tuple[str, bool]:
    """What a relativity is under this link, and whether it is the exponential of a difference in η."""
    text, exponential = _by_link(spec)
    return text + " before truncation" * spec.is_truncated, exponential


def formula_meaning(link: Link) -> tuple[str, bool]:
    """The same for the formula of another parameter."""
    return ("ratio", True) if link.multiplicative else ("difference on the scale of its link", False)


def _by_link(spec: GlmSpec) -> tuple[str, bool]:
    link = spec.link
    family_traits = traits(spec.family)
    transform = family_traits.transform
    if transform is not None and not (transform.multiplicative and _acts_as(link, lambda x: x)):
        return f"difference in {link} of the mean of {transform} y", False
    # Unless μ is the mean, the formula of another parameter moves that too.
    if transform is not None:
        return "ratio of geometric means" if spec.formulas else RATIO, True
    if link.multiplicative:
        is_ratio_of_means = family_traits.mu_is_mean or (family_traits.mean_is_proportional and not spec.formulas)
        return RATIO if is_ratio_of_means else "ratio of μ", True
    for scale in _SCALES:
        if _acts_as(link, scale.link):
            return scale.of_mean if family_traits.mu_is_mean else scale.of_mu, scale.is_exponential
    return f"difference on the scale of the {link} link", False


def _acts_as(link: Link, function: Callable[[Array], Array]) -> bool:
    mu = np.array([0.1, 0.5, 0.8])
    with np.errstate(all="ignore"):
        return np.allclose(link.link(mu), function(mu))
