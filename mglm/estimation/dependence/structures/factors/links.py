"""A link during the search: a family of pair copulas, with values for the parameters that are estimated."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mglm.base.copula import Copula
from mglm.base.interval import to_free
from mglm.base.parameters import free_start_of, from_free_inside, names_of, ranges_of, values_of, with_values
from mglm.copulas.factors.factor import LinkPlace
from mglm.copulas.rotation import unrotated
from mglm.estimation.dependence.structures.factors.cells import OpenLink, OpenLinks
from mglm.estimation.dependence.structures.parametric import ParametricStructure
from mglm.numerics import Array

# No link is stronger than this Kendall's τ, which is a loading of 0.998. Beyond it the response all but is the factor,
# and the integrand is a step that takes hundreds of nodes.
MAX_TAU = 0.96
# A search starts within these sizes of τ. Nearer to independence, the likelihood is too flat on the free scale.
_MIN_STARTING_TAU = 0.02
_MAX_STARTING_TAU = 0.85


@dataclass(frozen=True, eq=False)
class LinkFamily:
    """A family of links, which may be rotated, and may have values for some parameters.

    Attributes:
        copula: The pair copula. A parameter without a value in it is to be estimated.
        free: The positions of those parameters.
        low: The lower bound of the search for each of them, on the free scale.
        high: The upper bounds, likewise.
    """

    copula: Copula
    free: tuple[int, ...]
    low: Array
    high: Array

    @classmethod
    def of(cls, copula: Copula, structure_of: Callable[[Copula], ParametricStructure]) -> "LinkFamily":
        """Return a pair copula as a family of links, whose search stops at `MAX_TAU` if one parameter sets its τ."""
        free = np.flatnonzero(np.isnan(values_of(copula, 2)))
        structure = structure_of(copula)
        bounds = np.array([structure.search_range(2, index) for index in range(len(names_of(copula, 2)))])
        bounds = bounds.reshape(-1, 2)
        for end, sign in enumerate((-1, 1)):
            half_way = _z_for_tau(unrotated(copula), sign * MAX_TAU / 2)
            strongest = _z_for_tau(unrotated(copula), sign * MAX_TAU)
            (moving,) = np.nonzero(sign * (strongest - half_way) > 0)
            if moving.size == 1:
                bounds[moving, end] = np.clip(strongest[moving], *bounds[moving[0]])
        return cls(copula, tuple(free.tolist()), bounds[free, 0], bounds[free, 1])

    def at(self, z: Array) -> "TrialLink":
        """Return the link whose estimated parameters are `z`, or the nearest one within the bounds."""
        return TrialLink(self, np.clip(z, self.low, self.high))

    def near_tau(self, tau: float) -> "TrialLink":
        """Return a link with about this Kendall's τ, from which a search can start."""
        moderate_tau = float(np.copysign(np.clip(abs(tau), _MIN_STARTING_TAU, _MAX_STARTING_TAU), tau))
        return self.at(free_start_of(self.copula, moderate_tau, 2)[list(self.free)])


def _z_for_tau(family: Copula, tau: float) -> Array:
    """Return a family's own start for this Kendall's τ on the free scale, with NaN where it has none in range."""
    start = family.start_from_tau(tau)
    pairs = zip(ranges_of(family, 2), (start.get(name, np.nan) for name in names_of(family, 2)), strict=True)
    return np.array([to_free(interval, x) if interval.low < x < interval.high else np.nan for interval, x in pairs])


@dataclass(frozen=True, eq=False)
class TrialLink:
    """One member of a family of links.

    Attributes:
        family: The family.
        z: The values of its estimated parameters, on the free scale.
        is_held: Whether those values are fixed, because no data could determine them.
    """

    family: LinkFamily
    z: Array
    is_held: bool = False

    @cached_property
    def copula(self) -> Copula:
        """The pair copula with these values."""
        family = self.family
        if not family.free:
            return family.copula
        values = values_of(family.copula, 2)
        ranges = ranges_of(family.copula, 2)
        for index, z in zip(family.free, self.z, strict=True):
            values[index] = from_free_inside(ranges[index], z)
        return with_values(family.copula, values, 2)

    @property
    def free(self) -> tuple[int, ...]:
        """The positions of the parameters that a search moves."""
        return () if self.is_held else self.family.free

    @property
    def opened(self) -> OpenLink:
        """The link as derivatives take it."""
        return OpenLink(self.copula, self.free)

    @cached_property
    def tau(self) -> float:
        """Kendall's τ of the response and the factor."""
        return float(self.copula.kendall_tau())

    def held(self, is_held: bool = True) -> "TrialLink":
        """Return the same link with its values fixed, or set free again."""
        return replace(self, is_held=is_held)


# The links of a factor copula during the search. A place that has no entry is independence.
TrialLinks = Mapping[LinkPlace, TrialLink]


def in_order(links: TrialLinks) -> dict[LinkPlace, TrialLink]:
    """Return the links in the order of a factor copula's parts: the first links by response, and then the second."""
    places = sorted(links, key=lambda place: (place.second_factor is not None, place.response))
    return {place: links[place] for place in places}


def opened(links: TrialLinks) -> OpenLinks:
    """Return the links as derivatives take them, with their parameters in the order of a factor copula's parts."""
    return OpenLinks({place: link.opened for place, link in in_order(links).items()})
