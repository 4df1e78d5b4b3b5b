"""Tails of several responses under a copula, each within a range, and the weight of each point.

An elliptical copula is drawn one response after another, each within its range (Genz, 1992). Any other is drawn as the
Gaussian copula that is most like it, and weighted by its own likelihood, which is all that it has to offer.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mglm.base.bounds import EDGE, Bounds, normal_scale
from mglm.base.copula import Copula, works_in_logs
from mglm.copulas.elliptical import Elliptical
from mglm.copulas.rotation import unrotated
from mglm.distributions.copulas import is_elliptical, is_independence, is_vine, marginal_likelihood, with_conditions
from mglm.distributions.integration.stretch import Stretch
from mglm.distributions.ranges import Range, Role
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.elliptic import StandardNormal
from mglm.numerics.lattice import COSETS, LatticePoints, places
from mglm.numerics.special import normal_cdf, normal_score

# A stand-in that is somewhat weaker has heavier conditional tails, and so bounds the weights.
_WEAKER = 0.9
# With so many points, the chance of a few intervals has about four digits.
_POINTS_OF_A_BOX = 128


class SequentialDraws:
    """Quantiles x of the tails, so that a large claim has a low one. `root` is (rows or 1, dim, dim)."""

    def __init__(self, law: StandardNormal, root: Array) -> None:
        self.law, self.root = law, root
        self.innovations: list[Array] = []

    @staticmethod
    def quantile(law: StandardNormal, p: Array) -> Array:
        return law.of_score(normal_score(np.log(p)))

    @staticmethod
    def cdf(law: StandardNormal, x: Array) -> Array:
        return normal_cdf(x) if type(law) is StandardNormal else np.exp(law.log_cdf(x))

    def next_step(self) -> tuple[StandardNormal, Array, Array, Array]:
        """The next one's law, its centre, its scale, and the part of that scale which the others have added."""
        k, known = len(self.innovations), self.innovations
        centre = sum((self.root[:, k, j, None] * e for j, e in enumerate(known)), np.zeros((1, 1)))
        law, factor = self.law, 1.0
        if type(law) is not StandardNormal:
            law, factor = law.given(sum((e * e for e in known), np.zeros((1, 1))), k)
        return law, centre, self.root[:, k, k, None] * factor, np.asarray(factor)

    def fix(self, tail: Array) -> None:
        _, centre, scale, factor = self.next_step()
        self.innovations.append((self.quantile(self.law, tail) - centre) * (factor / scale))

    def draw(self, top: Array, shares: Array) -> tuple[Array, Array, Array]:
        """Below the tail `top`: x, its tail as a share of the top, and the chance of being there."""
        if not self.innovations:
            self.innovations.append(x := self.quantile(self.law, np.clip(top * shares, 1e-300, 1 - 1e-16)))
            return x, shares, top
        law, centre, scale, factor = self.next_step()
        chance = np.ones((1, 1)) if (top == 1).all() else self.cdf(law, (self.quantile(self.law, top) - centre) / scale)
        e = self.quantile(law, np.clip(chance * shares, 1e-300, 1 - 1e-16))
        self.innovations.append(e * factor if factor.ndim else e)
        x = centre + scale * e
        return x, np.clip(self.cdf(self.law, x) / top, 1e-290, 1 - 1e-16), chance

    def within(self, low: Array, high: Array, shares: Array | None) -> Array:
        """The chance of a tail in this range. Unless it is the last, one is drawn there too."""
        law, centre, scale, factor = self.next_step()
        if shares is None and (high == 1).all():
            return self.cdf(law, (centre - self.quantile(self.law, low)) / scale)
        a, b = ((self.quantile(self.law, end) - centre) / scale for end in (low, high))
        # A range in the upper half has its digits in its mirror image.
        sign = np.where(a + b > 0, -1.0, 1.0)
        below, above = (self.cdf(law, end(sign * a, sign * b)) for end in (np.minimum, np.maximum))
        if shares is not None:
            tail = below + (above - below) * np.where(sign > 0, shares, 1 - shares)
            self.innovations.append(sign * factor * self.quantile(law, np.clip(tail, 1e-300, 1 - 1e-16)))
        return above - below

    def through(
        self, ranges: Mapping[int, Range], points: LatticePoints, stretch: Stretch
    ) -> tuple[dict[int, Array], Array]:
        """As `Coupling.draw`, in the order of the ranges."""
        shares, weights = {}, np.ones((1, points.size))
        for number, (i, own) in enumerate(ranges.items(), 1):
            low, high = own.tails
            if own.role == Role.POINT:
                self.fix(high)
            elif own.role == Role.DRAWN:
                tails, stretched = stretch(points)
                _, shares[i], chance = self.draw(high, tails[None])
                weights = weights * stretched * chance
            else:
                weights = weights * self.within(low, high, None if number == len(ranges) else points.folded()[None])
        return shares, weights


def draw_normal(
    correlations: Array, ranges: Mapping[int, Range], points: LatticePoints, stretch: Stretch
) -> tuple[dict[int, Array], Array]:
    """As `Coupling.draw`, under a Gaussian copula with a matrix for each row."""
    order = sorted(ranges, key=lambda i: ranges[i].role)
    chain = SequentialDraws(StandardNormal(), np.linalg.cholesky(correlations[:, order][:, :, order]))
    return chain.through({i: ranges[i] for i in order}, points, stretch)


def normal_log_likelihood(correlations: Array, ranges: Mapping[int, Range]) -> Array:
    """Return each row's log-likelihood under a Gaussian copula with its own matrix. No range may be one to draw."""
    order = sorted(ranges, key=lambda i: ranges[i].role)
    root = np.linalg.cholesky(correlations[:, order][:, :, order])
    intervals = sum(ranges[i].role != Role.POINT for i in order)
    points = LatticePoints(places(_POINTS_OF_A_BOX if intervals > 1 else COSETS, new=False), seed=0)
    chain = SequentialDraws(StandardNormal(), root)
    _, chances = chain.through({i: ranges[i] for i in order}, points, Stretch(np.inf, 0))
    logliks = np.log(chances.mean(axis=1)) - sum(ranges[i].side.log_width for i in order)
    for k, i in enumerate(order[: len(order) - intervals]):
        score = ranges[i].side.on(normal_scale)
        logliks += (score**2 - chain.innovations[k][:, 0] ** 2) / 2 - np.log(root[:, k, k])
    return logliks


@dataclass(frozen=True, eq=False)
class Coupling:
    """A model's copula of `dim` responses. Under a formula, it is that of the median row."""

    copula: Copula
    dim: int

    @property
    def is_independent(self) -> bool:
        return self.dim < 2 or is_independence(self.copula)

    @property
    def needs_intervals(self) -> bool:
        """Whether the law depends on which uniforms give the same count."""
        return self.dim > 2 and is_vine(self.copula)

    def involved(self, wanted: Sequence[int]) -> list[int]:
        """These responses, and any others without which the copula cannot say how they depend."""
        return sorted(wanted) if self.is_independent or len(wanted) < 2 else with_conditions(self.copula, wanted)

    def hidden_draws(self, roles: Sequence[Role]) -> int:
        """How many responses are drawn within a range that has one value, only for what they say of the others."""
        if self.is_independent or not is_elliptical(self.copula):
            return 0
        return max(roles.count(Role.NARROW) + roles.count(Role.WIDE) - (max(roles, default=0) != Role.DRAWN), 0)

    @cached_property
    def _stand_in(self) -> Array:
        scores = special.ndtri(np.clip(self.copula.sample(4096, self.dim, seed=0), EDGE, 1 - EDGE))
        return _WEAKER * np.corrcoef(scores.T) + (1 - _WEAKER) * np.eye(self.dim)

    def draw(
        self, copula: Copula, ranges: Mapping[int, Range], atoms: "AtomsOf", points: LatticePoints, stretch: Stretch
    ) -> tuple[dict[int, Array], Array]:
        """Each drawn tail as a share of the top of its range, and the weights; all broadcast to (rows, points)."""
        order = sorted(ranges, key=lambda i: ranges[i].role)
        shares, weights = {}, np.ones((1, points.size))
        if self.is_independent or len(ranges) < 2:
            for i in order:
                if ranges[i].role == Role.DRAWN:
                    tails, own = stretch(points)
                    shares[i], weights = tails[None], weights * own
                weights = weights * np.exp(ranges[i].side.log_width)[:, None]
            return shares, weights
        if not is_elliptical(copula):
            return self._by_likelihood(copula, {i: ranges[i] for i in order}, atoms, points, stretch)
        assert isinstance(copula, Elliptical)
        chain = SequentialDraws(
            copula.law(), np.linalg.cholesky(correlations_of(copula, self.dim)[:, order][:, :, order])
        )
        return chain.through({i: ranges[i] for i in order}, points, stretch)

    def _by_likelihood(
        self, copula: Copula, ranges: Mapping[int, Range], atoms: "AtomsOf", points: LatticePoints, stretch: Stretch
    ) -> tuple[dict[int, Array], Array]:
        size, order = next(iter(ranges.values())).side.size, [i for i, own in ranges.items() if own.role < Role.WIDE]
        count = points.size if any(own.role == Role.DRAWN for own in ranges.values()) else 1
        chain = SequentialDraws(StandardNormal(), np.linalg.cholesky(self._stand_in[np.ix_(order, order)])[None])
        rows, shares, weights, logs = (
            np.repeat(np.arange(size), count),
            {},
            np.ones((1, count)),
            np.zeros((size, count)),
        )
        # A plain copula takes uniforms themselves, which have no digits near 1.
        sides, edge = {}, 1e-300 if works_in_logs(unrotated(copula)) else EDGE
        for i, own in ranges.items():
            low, high = own.tails
            if own.role != Role.DRAWN:
                if own.role != Role.WIDE:
                    chain.fix((low + high) / 2)
                sides[i], logs = own.side.take(rows), logs + own.side.log_width[:, None]
                continue
            tails, stretched = stretch(points)
            x, shares[i], chance = chain.draw(high, tails[None])
            k, e = len(chain.innovations) - 1, chain.innovations[-1]
            logs, weights = logs + (e * e - x * x) / 2, weights * (stretched * chain.root[0, k, k]) * chance
            log_u = np.log1p(-np.clip(shares[i] * high, edge, 1 - max(edge, 1e-16))).ravel()
            sides[i] = atoms(i, log_u, rows) if self.needs_intervals else Bounds(log_u)
        found = marginal_likelihood(copula.on_rows(rows), self.dim, sides).reshape(size, count)
        # Where a copula has no value, it has no mass to speak of either.
        return shares, np.nan_to_num(weights * np.exp(logs + found), posinf=0.0) * np.ones(points.size)


# From a response, and log uniforms on some rows, to the intervals that give the same values.
AtomsOf = Callable[[int, Array, Array], Bounds]


def correlations_of(copula: Elliptical, dim: int) -> Array:
    """Return the copula's matrix as (1, dim, dim), or under a formula one matrix for each row."""
    if np.ndim(copula.rho) != 1:
        return copula.matrix(dim)[None]
    if (1 + (dim - 1) * copula.rho <= 0).any():
        raise MglmError(f"Some rows have a rho that {dim} responses cannot all have. Fit a simpler dependence.")
    return np.where(np.eye(dim, dtype=bool), 1.0, np.asarray(copula.rho)[:, None, None])
