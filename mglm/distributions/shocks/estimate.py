"""A shock with values for the parameters of its links."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mglm.base.copula import Copula
from mglm.base.interval import Interval
from mglm.base.parameters import from_free_inside, names_of, ranges_of, values_of, with_values
from mglm.distributions.shocks.specification import Shock
from mglm.distributions.ties.specification import OWNER
from mglm.engine.predictor import Constant, RangeLink
from mglm.findings import Finding
from mglm.numerics import Array


@dataclass(frozen=True, eq=False)
class ShockEstimate:
    """The links of one shock, estimated or given. Its parameters are those of all its links, in one flat list.

    Attributes:
        shock: The key, and what the user asked for.
        links: The link of each response that the shock moves, by the position of its margin, in rising order.
        estimated: The positions in the flat list of the parameters that were estimated.
        free: Those of them that have a standard error. The others ended on a bound.
        findings: Doubts about the estimates.
    """

    shock: Shock
    links: Mapping[int, Copula]
    estimated: tuple[int, ...] = ()
    free: tuple[int, ...] = ()
    findings: tuple[Finding, ...] = ()

    @cached_property
    def values(self) -> Array:
        """The value of each parameter."""
        return np.concatenate([values_of(link, 2) for link in self.links.values()])

    @cached_property
    def ranges(self) -> list[Interval]:
        """The range of each parameter."""
        return [interval for link in self.links.values() for interval in ranges_of(link, 2)]

    @cached_property
    def margin_of_parameter(self) -> Array:
        """The position of the margin whose link has each parameter."""
        return np.repeat(list(self.links), [len(names_of(link, 2)) for link in self.links.values()])

    def free_within_link(self, margin: int) -> list[int]:
        """Return the positions of one link's free parameters, counted among that link's own parameters."""
        of_link = np.flatnonzero(self.margin_of_parameter == margin)
        return [position for position, i in enumerate(of_link) if i in self.free]

    @property
    def predictors(self) -> list[Constant]:
        """Each free parameter as a constant predictor, whose link function takes its range to the whole line."""
        return [Constant(RangeLink(self.ranges[i]), self.values[i]) for i in self.free]

    def at(self, vector: Array) -> "ShockEstimate":
        """Return a copy with new free parameters. `vector` has them on the scale where each range is the whole line."""
        values = self.values.copy()
        for i, free_value in zip(self.free, vector, strict=True):
            values[i] = from_free_inside(self.ranges[i], free_value)

        links = dict(self.links)
        for margin in set(self.margin_of_parameter[list(self.free)].tolist()):
            links[margin] = with_values(links[margin], values[self.margin_of_parameter == margin], 2)
        return replace(self, links=links)


def shock_labels(shocks: Sequence[ShockEstimate], names: Sequence[str]) -> list[list[str]]:
    """Return what tables call each shock's parameters, such as across.year.theta[fire]. `names` are the responses'.

    A second shock by the same key is told from the first by its count, as in across.year.2.rho[fire].
    """
    labels = []
    keys_so_far = []
    for estimate in shocks:
        key = estimate.shock.key.name
        keys_so_far.append(key)
        prefix = f"{OWNER}.{key}" if keys_so_far.count(key) == 1 else f"{OWNER}.{key}.{keys_so_far.count(key)}"
        links = estimate.links.items()
        labels.append([f"{prefix}.{name}[{names[margin]}]" for margin, link in links for name in names_of(link, 2)])
    return labels
