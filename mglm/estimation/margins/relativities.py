"""What a relativity, or a difference in η between two levels, means under each link."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.link import Link
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.numerics import Array

RATIO_OF_MEANS = "ratio of means"
# A link is recognised by its values at these means, which are valid for probabilities and for amounts alike.
_TRIAL_MEANS = (0.1, 0.5, 0.8)


class RelativityMeaning(NamedTuple):
    """What a relativity is.

    Attributes:
        text: The words for it in tables and figures, such as "odds ratio".
        is_ratio: Whether it is the exponential of a difference in η, and not that difference itself.
    """

    text: str
    is_ratio: bool


class _FamiliarLink(NamedTuple):
    """A link under which a relativity has a familiar name.

    Attributes:
        function: The link, from μ to η.
        text_for_mean: The name, where μ is the mean.
        text_for_mu: The name, where μ is some other parameter.
        is_ratio: Whether the relativity is the exponential of a difference in η.
    """

    function: Callable[[Array], Array]
    text_for_mean: str
    text_for_mu: str
    is_ratio: bool


def _identity(mu: Array) -> Array:
    return mu


def _complementary_log_log(mu: Array) -> Array:
    return np.log(-np.log1p(-mu))


_FAMILIAR_LINKS = (
    _FamiliarLink(special.logit, "odds ratio", "odds ratio of μ", is_ratio=True),
    _FamiliarLink(_complementary_log_log, "ratio of claim rates", "ratio of −log(1 − μ)", is_ratio=True),
    _FamiliarLink(_identity, "difference of means", "difference of μ", is_ratio=False),
)


def relativity_meaning(spec: GlmSpec) -> RelativityMeaning:
    """Return what a relativity in the formula of μ means for this GLM: its name, and whether it is a ratio."""
    text, is_ratio = _meaning_before_truncation(spec)
    if spec.is_truncated:
        text += " before truncation"
    return RelativityMeaning(text, is_ratio)


def parameter_relativity_meaning(link: Link) -> RelativityMeaning:
    """Return what a relativity means in the formula of a parameter other than μ, which has this link."""
    if link.multiplicative:
        return RelativityMeaning("ratio", is_ratio=True)
    return RelativityMeaning("difference on the scale of its link", is_ratio=False)


def _meaning_before_truncation(spec: GlmSpec) -> RelativityMeaning:
    """Return what a relativity in the formula of μ means under the GLM's family and link, with truncation left aside.

    Unless μ is the mean, a formula for another parameter moves the mean too. A ratio of μ is then no ratio of means.
    """
    link = spec.link
    family_traits = traits(spec.family)

    # Such a family models the mean of a transform of y, as a lognormal does with log y.
    transform = family_traits.transform
    if transform is not None:
        is_linear_in_log_y = transform.multiplicative and _acts_as(link, _identity)
        if not is_linear_in_log_y:
            return RelativityMeaning(f"difference in {link} of the mean of {transform} y", is_ratio=False)
        text = "ratio of geometric means" if spec.formulas else RATIO_OF_MEANS
        return RelativityMeaning(text, is_ratio=True)

    if link.multiplicative:
        is_ratio_of_means = family_traits.mu_is_mean or (family_traits.mean_is_proportional and not spec.formulas)
        text = RATIO_OF_MEANS if is_ratio_of_means else "ratio of μ"
        return RelativityMeaning(text, is_ratio=True)

    for familiar in _FAMILIAR_LINKS:
        if _acts_as(link, familiar.function):
            text = familiar.text_for_mean if family_traits.mu_is_mean else familiar.text_for_mu
            return RelativityMeaning(text, familiar.is_ratio)
    return RelativityMeaning(f"difference on the scale of the {link} link", is_ratio=False)


def _acts_as(link: Link, function: Callable[[Array], Array]) -> bool:
    """Return whether a link agrees with this function of μ at a few trial means. So a plugin is recognised too."""
    mu = np.array(_TRIAL_MEANS)
    with np.errstate(all="ignore"):
        return np.allclose(link.link(mu), function(mu))
