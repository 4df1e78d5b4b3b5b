"""A quick look at whether Student's copula can win an edge of a vine.

Its full fit is slow, since each new df needs new tables and its derivatives by df are differences. The profile
likelihood on a coarse grid of df needs neither. It is close to a parabola in 1/df, where the Gaussian copula is 0.
"""

from typing import NamedTuple

import numpy as np

from mglm.base.parameters import free_start_of
from mglm.copulas.elliptical import Gaussian, Student
from mglm.estimation.dependence.pseudo_observations import PseudoObservations
from mglm.estimation.dependence.structures.search import CopulaSearch, FamilyScreening

# The grid, from a small step away from the Gaussian to the least df of a search.
_GRID_OF_DF = (100.0, 12.0, 5.0, 2.5, 1.0)
# The bound allows this multiple of what a parabola promises beyond the best point of the grid.
_ALLOWANCE_FOR_PARABOLA = 2.0


class _ProfilePoint(NamedTuple):
    """The highest `loglik` over the correlation at one `inverse_df`, and the z = log((1 + ρ)/(1 − ρ)) that gives it."""

    inverse_df: float
    loglik: float
    z: float


def screen_student(observations: PseudoObservations, tau: float) -> FamilyScreening:
    """Return a generous bound on the highest log-likelihood of Student's pair copula, and a start for its search.

    The profile likelihood is followed from the Gaussian towards heavier tails, until it falls. A parabola through the
    last three points then gives its peak. The bound needs no margin, since Student's copula must gain 1 more than a
    family of one parameter to have the lower AIC. It is ∞ if the profile cannot be followed, or never falls. The
    first correlation has Kendall's `tau`.
    """
    default_start = free_start_of(Student(), tau, 2)
    profile: list[_ProfilePoint] = []
    for df in (np.inf, *_GRID_OF_DF):
        point = _profile_point(observations, df, z=profile[-1].z if profile else default_start[0])
        if point is None:
            return FamilyScreening(np.inf, default_start)
        profile.append(point)
        if len(profile) > 1 and point.loglik <= profile[-2].loglik:
            break

    if len(profile) == 2:
        # The first step towards heavier tails loses likelihood, so Student's copula adds nothing to the Gaussian.
        return FamilyScreening(profile[0].loglik, np.array([profile[0].z, np.log(_GRID_OF_DF[0])]))

    inverse_dfs, logliks, zs = np.array(profile[-3:]).T
    if logliks[-1] > logliks[-2]:
        return FamilyScreening(np.inf, np.array([zs[-2], -np.log(inverse_dfs[-2])]))
    parabola = np.polyfit(inverse_dfs, logliks, deg=2)
    peak = -parabola[1] / (2 * parabola[0])
    bound = logliks[1] + _ALLOWANCE_FOR_PARABOLA * (np.polyval(parabola, peak) - logliks[1])
    return FamilyScreening(bound, np.array([np.interp(peak, inverse_dfs, zs), -np.log(peak)]))


def _profile_point(observations: PseudoObservations, df: float, z: float) -> _ProfilePoint | None:
    """Return the profile likelihood at `df`, which is ∞ for the Gaussian, or None if it has no peak near the start `z`.

    The search stops a little short of the peak, and a parabola in z does the rest.
    """
    copula = Gaussian() if np.isinf(df) else Student(df=df)
    point = CopulaSearch(copula, 2).near_maximum(observations, z)
    if point is None:
        return None
    return _ProfilePoint(1 / df, point.value + point.decrement**2 / 2, float(point.vector[0] + point.step[0]))
