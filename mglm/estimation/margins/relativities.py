"""What a difference in η means under each link."""

from collections.abc import Callable

import numpy as np
from scipy import special

from mglm.base.link import Link
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.numerics import Array

RATIO = "ratio of means"
_MEANINGS: dict[tuple[str, bool], Callable[[Array], Array]] = {
    ("odds ratio", True): special.logit,
    ("ratio of claim rates", True): lambda mu: np.log(-np.log1p(-mu)),
    ("difference of means", False): lambda mu: mu,
}


def meaning(spec: GlmSpec) -> tuple[str, bool]:
    """What a relativity is under this link, and whether it is the exponential of a difference in η."""
    text, exponential = _by_link(spec)
    return text + " before truncation" * spec.is_truncated, exponential


def formula_meaning(link: Link) -> tuple[str, bool]:
    """The same for the formula of another parameter."""
    return ("ratio", True) if link.multiplicative else ("difference on the scale of its link", False)


def _by_link(spec: GlmSpec) -> tuple[str, bool]:
    link, transform = spec.link, traits(spec.family).transform
    if transform is not None and not (transform.multiplicative and _acts_as(link, lambda x: x)):
        return f"difference in {link} of the mean of {transform} y", False
    # Unless μ is the mean, the formula of another parameter moves that too.
    if transform is not None:
        return "ratio of geometric means" if spec.formulas else RATIO, True
    if link.multiplicative:
        own = traits(spec.family)
        return RATIO if own.has_variance or (own.mean_is_proportional and not spec.formulas) else "ratio of μ", True
    known = (found for found, function in _MEANINGS.items() if _acts_as(link, function))
    return next(known, (f"difference on the scale of the {link} link", False))


def _acts_as(link: Link, function: Callable[[Array], Array]) -> bool:
    mu = np.array([0.1, 0.5, 0.8])
    with np.errstate(all="ignore"):
        return np.allclose(link.link(mu), function(mu))
