"""The edges of a vine: pair copulas, and the conditional intervals that pass from one tree to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import Bounds, Box
from mglm.base.copula import Copula
from mglm.base.overrides import behaves_as
from mglm.base.parameters import values_of
from mglm.copulas.compiled import quick_conditional_cdf
from mglm.copulas.independence import Independence
from mglm.copulas.rotation import unrotated


class ConditionalKey(NamedTuple):
    """The name of a conditional distribution in a vine: that of one response, given a set of others.

    Attributes:
        response: The number of the response, from 0.
        given: The numbers of the responses that it is conditioned on. With none, the distribution is its margin.
    """

    response: int
    given: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Edge:
    """An edge of a regular vine: the pair copula of two responses, given some others. Responses are numbered from 0.

    Attributes:
        first: The response that is the copula's first argument.
        second: The response that is its second argument.
        given: The conditioning set. It is empty in the first tree, and has one more response in each later tree.
        copula: The pair copula.
        integrates_gaps: Whether a response that is not observed has a uniform all the same, which is unknown. If not,
            the edge conditions on its interval from 0 to 1, as on any other.
    """

    first: int
    second: int
    given: frozenset[int]
    copula: Copula
    integrates_gaps: bool = False

    def as_structure_item(self) -> list[Any]:
        """Return the edge as it is written in a vine's `structure`: [first, second], or [first, second, given]."""
        if not self.given:
            return [self.first, self.second]
        return [self.first, self.second, sorted(self.given)]

    def as_pairs_item(self) -> list[Any]:
        """Return the edge as it is written in a vine's `pairs`: [first, second, given, family, rotation, values]."""
        values = values_of(self.copula, 2).tolist()
        return [self.first, self.second, sorted(self.given), self.copula.name, self.rotation, values]

    @property
    def rotation(self) -> int:
        """Return the rotation of the pair copula in degrees, which is 0 if it has none."""
        return getattr(self.copula, "rotation", 0)

    @property
    def is_independent(self) -> bool:
        """Return whether the pair copula is independence, so that the edge adds nothing to the likelihood."""
        return behaves_as(unrotated(self.copula), Independence)

    @property
    def members(self) -> frozenset[int]:
        """Return all responses of the edge: the two that it joins, and those that it is conditioned on."""
        return self.given | {self.first, self.second}

    @property
    def inputs(self) -> tuple[ConditionalKey, ConditionalKey]:
        """Return the conditional distributions that the pair copula joins: each response, given the set `given`."""
        return ConditionalKey(self.first, self.given), ConditionalKey(self.second, self.given)

    @property
    def outputs(self) -> tuple[ConditionalKey, ConditionalKey]:
        """Return the conditional distributions that the next tree can join: each response, also given the other."""
        first_given_second = ConditionalKey(self.first, self.given | {self.second})
        second_given_first = ConditionalKey(self.second, self.given | {self.first})
        return first_given_second, second_given_first

    def position_of(self, response: int) -> int:
        """Return which argument of the pair copula one of the edge's two responses is: 0 or 1."""
        return 1 if response == self.second else 0

    def label(self, names: Sequence[str], comma: str = ",", bar: str = "|") -> str:
        """Return the edge in the responses' `names`, as in "a,c|b". `comma` and `bar` are the two separators."""
        pair = f"{names[self.first]}{comma}{names[self.second]}"
        given = comma.join(names[i] for i in sorted(self.given))
        return f"{pair}{bar}{given}" if given else pair

    def conditional(self, pair: Box, which: int) -> Bounds:
        """Return the bounds of side `which` of the edge's box, 0 or 1, given its other side.

        Each bound u becomes P(U ≤ u | the other side) under the pair copula. This is a vine's h-function, extended to
        intervals.
        """
        side = pair[which]
        other = pair[1 - which]
        if self.is_independent:
            return side

        upper = quick_conditional_cdf(self.copula, side.upper, other, which)
        lower = upper
        if not side.all_points:
            # Rounding must not put the lower bound above the upper.
            lower = np.minimum(quick_conditional_cdf(self.copula, side.lower, other, which), upper)
        return self.with_gaps_of(other, Bounds.between(lower, upper))

    def with_gaps_of(self, other: Bounds, conditional: Bounds) -> Bounds:
        """Return the `conditional` bounds of one side given the `other`, as a dependent edge passes them on.

        If the edge integrates gaps, nothing is known of a uniform given one that is not observed. So that row has a gap
        in the next tree too, and adds nothing to any edge that depends on it.
        """
        if not self.integrates_gaps or other.all_points or other.is_observed.all():
            return conditional
        is_known = other.is_observed
        return Bounds(np.where(is_known, conditional.lower, -np.inf), np.where(is_known, conditional.upper, 0.0))


class ConditionalBounds:
    """The bounds of each response given each set of others that a vine conditions on, for one block of rows.

    Index it with a `ConditionalKey`. The bounds are worked out when they are first needed.
    """

    def __init__(self, edges: Sequence[Edge], sides: Box) -> None:
        """Start from a vine's `edges`, and from `sides`, which has the unconditional bounds of each response."""
        self._bounds = {ConditionalKey(response): side for response, side in enumerate(sides)}
        # The edge that gives each conditional distribution, and which of that edge's two arguments it is.
        self._sources = {output: (edge, which) for edge in edges for which, output in enumerate(edge.outputs)}

    def __getitem__(self, key: ConditionalKey) -> Bounds:
        """Return the bounds of a response given a set of others, working down through the trees as far as needed."""
        if key not in self._bounds:
            edge, which = self._sources[key]
            if edge.is_independent:
                self._bounds[key] = self[edge.inputs[which]]
            else:
                self._bounds[key] = _cached_conditional(edge, self.pair(edge), which)
        return self._bounds[key]

    def pair(self, edge: Edge) -> list[Bounds]:
        """Return the box of an edge's pair copula: the bounds of its two responses, given its conditioning set."""
        return [self[key] for key in edge.inputs]


def _cached_conditional(edge: Edge, pair: Box, which: int) -> Bounds:
    """Return the bounds of side `which` of an edge's box `pair`, given the other side, and cache the first result.

    Derivatives by differences move one edge of a vine at a time, so most calls meet an edge with the same copula and
    box as at first. Only that first result is cached on the box, so that memory does not grow with the moves.
    """
    first, second = pair
    cache = first.remember(("conditional", second, which), dict)
    copula_key = (type(unrotated(edge.copula)), str(edge.copula), edge.integrates_gaps)
    if copula_key in cache:
        return cache[copula_key]

    bounds = edge.conditional(pair, which)
    if not cache:
        cache[copula_key] = bounds
    return bounds
