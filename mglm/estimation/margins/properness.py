"""Whether a family and a link make a proper GLM (Asimit, Badescu and Zhou), worked out from the two conditions."""

from dataclasses import dataclass

import numpy as np

from mglm import registry
from mglm.base.family import ExponentialFamily, Family
from mglm.base.interval import REAL, from_free
from mglm.base.link import Link, mean_of
from mglm.distributions.traits import traits
from mglm.errors import MglmError
from mglm.numerics import Array


@dataclass(frozen=True)
class Properness:
    """The verdict on a family and a link.

    Attributes:
        violations: "C1" if some predictor in the link's domain gives no valid mean, and "C2" if a row's
            log-likelihood is not concave in the predictor over that domain.
    """

    violations: tuple[str, ...]

    @property
    def proper(self) -> bool:
        """Whether both conditions hold."""
        return not self.violations


def judge(family: Family, link: Link) -> Properness:
    if not (isinstance(family, ExponentialFamily) and traits(family).has_variance):
        raise MglmError(f"Properness is defined through a variance function, and {family.name} has none.")
    eta = _predictors(link)
    with np.errstate(all="ignore"):
        mu = mean_of(link, eta)
        valid = family.mu_range.contains(mu)
        # Under an even power, η = 0 alone has no positive mean. That is left to C2: the likelihood has a pole there.
        covered = (valid | ((eta == 0) & (family.mu_range != REAL) & np.isin(mu, [0, np.inf]))).all()
        concave = _is_concave(family, link, eta[valid], mu[valid]) and not (covered and not valid.all())
    return Properness(("C1",) * (not covered) + ("C2",) * (not concave))


def _predictors(link: Link) -> Array:
    if link.eta_range != REAL:
        return from_free(link.eta_range, np.linspace(-3, 3, 241))
    positive = np.geomspace(1e-3, 3.2, 160)
    return np.concatenate([-positive[::-1], [0.0], positive])


def _is_concave(family: ExponentialFamily, link: Link, eta: Array, mu: Array) -> bool:
    """The score is y·a(η) − b(η). It must fall with η for every y, so it is enough to look at the extreme ones."""
    shape = traits(family).shape(traits(family).usual)

    def parts(x: Array) -> Array:
        mean = mean_of(link, x)
        a = link.inverse_derivative(x) / family.variance(mean, **shape)
        return np.array([a, a * mean, a * (family.mu_range.high - mean)])

    h = 1e-4 * np.maximum(np.abs(eta), 1e-3)
    size = np.abs(parts(eta))
    a, b, top = (parts(eta + h) - parts(eta - h)) / np.where(size > 0, size, 1)
    low, high = family.mu_range.low, family.mu_range.high
    rises = [a if high == np.inf else top, -a if low == -np.inf else -b]
    if family.mu_range == REAL:
        rises.append(-b)
    resolved = mu < high - 1e-6 if np.isfinite(high) else np.full(eta.size, True)
    return not any((rise[resolved] > 1e-9).any() for rise in rises)


def advice(family: Family, link: Link) -> str:
    """What to try when a fit does not converge."""
    if traits(family).has_variance and (verdict := judge(family, link)).violations:
        options = ("identity", "log", "logit", "half_power(-1)")
        proper = next((name for name in options if judge(family, registry.link(name)).proper), None)
        if proper is not None:
            violated = " and ".join(verdict.violations)
            return (
                f"{family.name} with the {link} link is not a proper GLM (it violates {violated}): try link={proper!r}."
            )
    return "Try fewer terms, or pool thin levels with lump()."
