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

# The conditions are tried on a grid of η. It stays within about ±3, so that the usual links do not round a mean to the
# edge of its range. On the whole line the grid is finest near zero, where a power link has its pole or its turn.
_BOUNDED_GRID = np.linspace(-3, 3, 241)
_MIN_ABS_ETA = 1e-3
_POSITIVE_GRID = np.geomspace(_MIN_ABS_ETA, 3.2, 160)
# The step of a central difference, as a fraction of |η|.
_RELATIVE_STEP = 1e-4
# A smaller relative rise of the score is taken as rounding.
_RISE_TOLERANCE = 1e-9
# Nearer than this to the upper end of its range, a mean has lost too many digits for a difference.
_MIN_DISTANCE_FROM_TOP = 1e-6
# The links that advice may offer, in order of preference.
_LINKS_TO_OFFER = ("identity", "log", "logit", "half_power(-1)")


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


def check_properness(family: Family, link: Link) -> Properness:
    """Return which conditions for a proper GLM a family and a link violate, as seen on a grid of linear predictors.

    C1 asks that every η in the link's domain gives a valid mean. C2 asks that the log-likelihood is concave in η. A
    family without a variance function is refused.
    """
    if not (isinstance(family, ExponentialFamily) and traits(family).has_variance):
        raise MglmError(f"Properness is defined through a variance function, and {family.name} has none.")

    eta = _grid_of_eta(link)
    with np.errstate(all="ignore"):
        mu = mean_of(link, eta)
        is_valid = family.mu_range.contains(mu)
        # Under an even power, η = 0 alone has no positive mean. That is left to C2: the likelihood has a pole there.
        is_pole = (eta == 0) & (family.mu_range != REAL) & np.isin(mu, [0, np.inf])
        means_are_valid = (is_valid | is_pole).all()
        fails_only_at_pole = means_are_valid and not is_valid.all()
        is_concave = _is_concave(family, link, eta[is_valid], mu[is_valid]) and not fails_only_at_pole

    violations = []
    if not means_are_valid:
        violations.append("C1")
    if not is_concave:
        violations.append("C2")
    return Properness(tuple(violations))


def _grid_of_eta(link: Link) -> Array:
    """Return increasing trial values of η within the link's domain. On the whole line they include zero."""
    if link.eta_range != REAL:
        return from_free(link.eta_range, _BOUNDED_GRID)
    return np.concatenate([-_POSITIVE_GRID[::-1], [0.0], _POSITIVE_GRID])


def _is_concave(family: ExponentialFamily, link: Link, eta: Array, mu: Array) -> bool:
    """Return whether the log-likelihood is concave at each of these η, whose means are `mu`, for every response y.

    The score is (y − μ) a(η), with a = μ′ / V(μ). It must not rise with η. It is linear in y, so it is enough to look
    at the ends of the range of y. As y goes to ±∞, the score behaves as ±a. A finite lower end is taken to be 0.
    """
    family_traits = traits(family)
    variance_parameters = family_traits.variance_arguments(family_traits.typical_parameters)
    low = family.mu_range.low
    high = family.mu_range.high

    def extreme_scores(eta: Array) -> Array:
        """Return a(η), and the scores at y = 0 and at the upper end of the range, as (3, points)."""
        mean = mean_of(link, eta)
        a = link.inverse_derivative(eta) / family.variance(mean, **variance_parameters)
        return np.array([a, -(a * mean), a * (high - mean)])

    step = _RELATIVE_STEP * np.maximum(np.abs(eta), _MIN_ABS_ETA)
    magnitudes = np.abs(extreme_scores(eta))
    changes = extreme_scores(eta + step) - extreme_scores(eta - step)
    rise_of_a, rise_at_zero, rise_at_top = changes / np.where(magnitudes > 0, magnitudes, 1)

    rise_at_highest_y = rise_of_a if high == np.inf else rise_at_top
    rise_at_lowest_y = -rise_of_a if low == -np.inf else rise_at_zero
    rises = [rise_at_highest_y, rise_at_lowest_y]
    if family.mu_range == REAL:
        # The two infinite ends only show that a is constant. The score must then fall at a finite y too.
        rises.append(rise_at_zero)

    is_reliable = mu < high - _MIN_DISTANCE_FROM_TOP if np.isfinite(high) else np.full(eta.size, True)
    return not any((rise[is_reliable] > _RISE_TOLERANCE).any() for rise in rises)


def convergence_advice(family: Family, link: Link) -> str:
    """Return advice on what to try when a fit does not converge: a link that makes the GLM proper, or fewer terms."""
    violations = check_properness(family, link).violations if traits(family).has_variance else ()
    if violations:
        for name in _LINKS_TO_OFFER:
            if check_properness(family, registry.link(name)).proper:
                violated = " and ".join(violations)
                return (
                    f"{family.name} with the {link} link is not a proper GLM (it violates {violated}): "
                    f"try link={name!r}."
                )
    return "Try fewer terms, or pool thin levels with lump()."
