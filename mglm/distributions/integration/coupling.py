"""The uniforms of several responses under a copula, each drawn within a range, with importance weights.

An elliptical copula is drawn one response after another, each within its range (Genz, 1992). Any other is drawn from
the Gaussian copula that is most like it, and weighted by its likelihood, which is all that a copula has to offer.
The comonotone copula is an elliptical one with a singular matrix, under which some responses need no draw. A factor
copula is drawn through its factors, in `under_factors.py`.

The code works with sf = 1 − u, the probability of a larger value, which keeps its digits for large claims. Responses
are numbered by their *position* in the copula.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.bounds import UNIFORM_EDGE, Bounds, normal_scale
from mglm.base.copula import Copula, works_in_logs
from mglm.copulas.elliptical import Elliptical
from mglm.copulas.independence import is_independence
from mglm.copulas.rotation import unrotated
from mglm.copulas.singular import singular_form
from mglm.distributions.copulas import (
    elliptical_form,
    factor_links,
    is_elliptical,
    is_vine,
    marginal_logliks,
    with_conditioning_positions,
)
from mglm.distributions.integration.stretch import Stretch
from mglm.distributions.integration.under_factors import UnderFactors
from mglm.distributions.ranges import RangeRole, UniformRange
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.elliptic import StandardNormal
from mglm.numerics.lattice import N_COSETS, LatticePoints, lattice_indices
from mglm.numerics.singular import draw_in_boxes, triangular_root
from mglm.numerics.special import normal_cdf, normal_score

# The Gaussian proposal takes its correlations from so many draws of the copula.
_N_PROPOSAL_DRAWS = 4096
# Those correlations are multiplied by this. A weaker proposal has heavier conditional tails, which bounds the weights.
_PROPOSAL_SHRINKAGE = 0.9
# With so many points, the joint probability of a few intervals has about four digits.
_N_BOX_POINTS = 128
# Probabilities stay this far from 0 and from 1, as near as floating point allows, so that their quantiles are finite.
_MIN_PROBABILITY = 1e-300
_MIN_GAP_TO_ONE = 1e-16
# A relative tail probability is later multiplied by another probability, and so needs more room before it underflows.
_MIN_RELATIVE_SF = 1e-290

# Takes a response's position, some log uniforms, and the row of each. Returns log F(y−) and log F(y) for the values y
# that the uniforms give.
AtomBounds = Callable[[int, Array, Array], Bounds]


class WeightedDraws(NamedTuple):
    """Draws of a copula's uniforms within their ranges. All arrays broadcast to (rows, points).

    Attributes:
        relative_sf: By position, for each response whose role is to be drawn: 1 − u as a fraction of the greatest 1 − u
            in its range. That is its tail probability given that it lies in the range.
        weights: The importance weights. Their mean is proportional to the probability that all lie in their ranges.
    """

    relative_sf: dict[int, Array]
    weights: Array


class NextCoordinate(NamedTuple):
    """The distribution of an elliptical vector's next coordinate given the earlier ones: x = centre + scale·e.

    Attributes:
        distribution: The standard distribution of e.
        centre: The conditional location.
        scale: The conditional scale.
        scale_factor: The factor in that scale that the earlier values cause. It is 1 for a normal vector.
    """

    distribution: StandardNormal
    centre: Array
    scale: Array
    scale_factor: Array


class TailDraw(NamedTuple):
    """One coordinate of an elliptical vector, drawn given the earlier ones and given that its response is large.

    Attributes:
        x: The coordinate.
        relative_sf: The response's tail probability, as a fraction of the greatest that was allowed.
        probability: The probability that the response is so large, given the earlier coordinates.
    """

    x: Array
    relative_sf: Array
    probability: Array


class SequentialDraws:
    """A normal or Student vector x = L·innovations, built one coordinate at a time (Genz's separation of variables).

    A coordinate is the quantile of its response's tail probability 1 − u, so a large claim has a *low* x.

    Attributes:
        distribution: The standard distribution of one coordinate.
        cholesky: The lower Cholesky factor L of the correlations, as (rows or 1, dim, dim).
        innovations: The elements of L⁻¹x so far, each of which broadcasts to (rows, points).
    """

    def __init__(self, distribution: StandardNormal, cholesky: Array) -> None:
        self.distribution = distribution
        self.cholesky = cholesky
        self.innovations: list[Array] = []

    @staticmethod
    def quantile(distribution: StandardNormal, probability: Array) -> Array:
        """Return the quantiles of a standard normal or Student distribution."""
        return distribution.quantile_at_score(normal_score(np.log(probability)))

    @staticmethod
    def cdf(distribution: StandardNormal, x: Array) -> Array:
        """Return the cdf of a standard normal or Student distribution."""
        if type(distribution) is StandardNormal:
            return normal_cdf(x)
        return np.exp(distribution.log_cdf(x))

    def next_coordinate(self) -> NextCoordinate:
        """Return the distribution of coordinate k of a normal or Student vector, given the k coordinates before it.

        With the Cholesky factor L and the earlier innovations e, its centre is Σⱼ L[k, j]·eⱼ and its scale is L[k, k].
        A Student with ν degrees of freedom then has ν + k, and its scale is multiplied by √((ν + Σeⱼ²) / (ν + k)).
        """
        k = len(self.innovations)
        centre = np.zeros((1, 1))
        for j, innovation in enumerate(self.innovations):
            centre = centre + self.cholesky[:, k, j, None] * innovation

        distribution = self.distribution
        scale_factor = 1.0
        if type(distribution) is not StandardNormal:
            sum_of_squares = sum((innovation * innovation for innovation in self.innovations), np.zeros((1, 1)))
            distribution, scale_factor = distribution.conditional_distribution(sum_of_squares, k)

        scale = self.cholesky[:, k, k, None] * scale_factor
        return NextCoordinate(distribution, centre, scale, np.asarray(scale_factor))

    def condition_on(self, sf: Array) -> None:
        """Fix the next coordinate at the quantile of `sf` = 1 − u, so that later coordinates are conditional on it."""
        step = self.next_coordinate()
        x = self.quantile(self.distribution, sf)
        self.innovations.append((x - step.centre) * (step.scale_factor / step.scale))

    def draw_in_tail(self, max_sf: Array, uniforms: Array) -> TailDraw:
        """Draw the next coordinate given the earlier ones, and given that its response has 1 − u below `max_sf`.

        The draw inverts the truncated conditional cdf at the `uniforms`. `max_sf` is (rows, 1), and the `uniforms` are
        (1, points). The coordinate is the quantile of 1 − u, so it is truncated from above.

        The result has the coordinate, its 1 − u as a fraction of `max_sf`, and the conditional probability that 1 − u
        is below `max_sf`. The draw is also recorded, so that later coordinates are conditional on it.
        """
        if not self.innovations:
            x = self.quantile(self.distribution, _inside_unit_interval(max_sf * uniforms))
            self.innovations.append(x)
            return TailDraw(x, relative_sf=uniforms, probability=max_sf)

        step = self.next_coordinate()
        if (max_sf == 1).all():
            probability = np.ones((1, 1))
        else:
            max_x = self.quantile(self.distribution, max_sf)
            probability = self.cdf(step.distribution, (max_x - step.centre) / step.scale)

        standardised = self.quantile(step.distribution, _inside_unit_interval(probability * uniforms))
        # A normal vector's factor is the scalar 1, by which there is no need to multiply.
        self.innovations.append(standardised * step.scale_factor if step.scale_factor.ndim else standardised)

        x = step.centre + step.scale * standardised
        relative_sf = np.clip(self.cdf(self.distribution, x) / max_sf, _MIN_RELATIVE_SF, 1 - _MIN_GAP_TO_ONE)
        return TailDraw(x, relative_sf, probability)

    def restrict_to_interval(self, min_sf: Array, max_sf: Array, uniforms: Array | None) -> Array:
        """Return the probability that the next response has 1 − u between two limits, given the earlier coordinates.

        The coordinate is also drawn within that interval, by inversion at the `uniforms`, so that later coordinates
        can be conditional on it. The last coordinate needs no draw, and takes None. The limits are (rows, 1).
        """
        step = self.next_coordinate()
        min_x = self.quantile(self.distribution, min_sf)
        if uniforms is None and (max_sf == 1).all():
            return self.cdf(step.distribution, (step.centre - min_x) / step.scale)

        max_x = self.quantile(self.distribution, max_sf)
        low = (min_x - step.centre) / step.scale
        high = (max_x - step.centre) / step.scale

        # A cdf near 1 has few digits, so an interval in the upper half is replaced by its mirror image.
        sign = np.where(low + high > 0, -1.0, 1.0)
        cdf_low = self.cdf(step.distribution, np.minimum(sign * low, sign * high))
        cdf_high = self.cdf(step.distribution, np.maximum(sign * low, sign * high))
        probability = cdf_high - cdf_low

        if uniforms is not None:
            cdf_of_draw = cdf_low + probability * np.where(sign > 0, uniforms, 1 - uniforms)
            standardised = self.quantile(step.distribution, _inside_unit_interval(cdf_of_draw))
            self.innovations.append(sign * step.scale_factor * standardised)
        return probability

    def draw_in_ranges(
        self, ranges: Mapping[int, UniformRange], points: LatticePoints, stretch: Stretch
    ) -> WeightedDraws:
        """Return draws of the responses within their ranges, each given those before it (Genz, 1992).

        The weight of a point is the product of the ranges' conditional probabilities, and of the stretch's weights.

        A range is a point, an interval that gives one value of the response, or an upper tail within which its value is
        drawn. For each response whose value is drawn, the result has 1 − u as a fraction of the greatest 1 − u in its
        range.

        Args:
            ranges: Where each response's uniform lies, by position, in the order of the Cholesky factor.
            points: The lattice points that supply the uniforms.
            stretch: The map that moves the uniforms of the responses that are drawn into the upper tail.
        """
        relative_sf = {}
        weights = np.ones((1, points.n_points))
        for index, (position, uniform_range) in enumerate(ranges.items()):
            min_sf, max_sf = uniform_range.sf_limits
            if uniform_range.role == RangeRole.POINT:
                self.condition_on(max_sf)
            elif uniform_range.role == RangeRole.DRAWN:
                uniforms, stretch_weights = stretch(points)
                draw = self.draw_in_tail(max_sf, uniforms[None])
                relative_sf[position] = draw.relative_sf
                weights = weights * stretch_weights * draw.probability
            else:
                is_last = index == len(ranges) - 1
                latent_uniforms = None if is_last else points.next_folded_coordinate()[None]
                weights = weights * self.restrict_to_interval(min_sf, max_sf, latent_uniforms)
        return WeightedDraws(relative_sf, weights)


def _inside_unit_interval(probabilities: Array) -> Array:
    """Return the probabilities, moved away from exactly 0 and 1 so that their quantiles are finite."""
    return np.clip(probabilities, _MIN_PROBABILITY, 1 - _MIN_GAP_TO_ONE)


def _in_drawing_order(ranges: Mapping[int, UniformRange]) -> dict[int, UniformRange]:
    """Return the responses' ranges sorted by their roles, which is the order in which the responses are drawn."""
    positions = sorted(ranges, key=lambda position: ranges[position].role)
    return {position: ranges[position] for position in positions}


def _cholesky_of(correlations: Array, positions: list[int]) -> Array:
    """Return the Cholesky factors for some responses, in the order given, from (rows, dim, dim) correlations."""
    return np.linalg.cholesky(correlations[:, positions][:, :, positions])


def draw_gaussian(
    correlations: Array, ranges: Mapping[int, UniformRange], points: LatticePoints, stretch: Stretch
) -> WeightedDraws:
    """Return weighted draws from a Gaussian copula, with each response's uniform in its range (Genz, 1992).

    For each response whose value is drawn, the result has 1 − u as a fraction of the greatest 1 − u in its range. The
    mean weight is proportional to the probability that all lie in their ranges.

    Args:
        correlations: A matrix for each row, as (rows, dim, dim).
        ranges: Where each response's uniform lies, by its position in those matrices.
        points: The lattice points that supply the uniforms.
        stretch: The map that moves them into the upper tail.
    """
    ranges = _in_drawing_order(ranges)
    sequence = SequentialDraws(StandardNormal(), _cholesky_of(correlations, list(ranges)))
    return sequence.draw_in_ranges(ranges, points, stretch)


def gaussian_copula_logliks(correlations: Array, ranges: Mapping[int, UniformRange]) -> Array:
    """Return each row's log-likelihood under a Gaussian copula, relative to independence.

    It is the copula's log-density of the responses that are points, plus the log-probability of the intervals given
    those points (by Genz's method), less the logs of the intervals' widths.

    Args:
        correlations: A matrix for each row, as (rows, dim, dim).
        ranges: Each observed response's point or interval, by position. None may have the role of being drawn.
    """
    ranges = _in_drawing_order(ranges)
    cholesky = _cholesky_of(correlations, list(ranges))
    point_ranges = [uniform_range for uniform_range in ranges.values() if uniform_range.role == RangeRole.POINT]
    n_intervals = len(ranges) - len(point_ranges)

    # The probability of a single interval is exact, and needs only the smallest lattice.
    n_points = _N_BOX_POINTS if n_intervals > 1 else N_COSETS
    points = LatticePoints(lattice_indices(n_points, only_new=False), seed=0)
    sequence = SequentialDraws(StandardNormal(), cholesky)
    draws = sequence.draw_in_ranges(ranges, points, Stretch(tail_index=np.inf, n_coordinates=0))
    log_widths = sum(uniform_range.side.log_width for uniform_range in ranges.values())
    logliks = np.log(draws.weights.mean(axis=1)) - log_widths

    # The points come first in the order. Each adds the log of its conditional density over its marginal density.
    for k, point_range in enumerate(point_ranges):
        normal_scores = point_range.side.upper_on(normal_scale)
        innovations = sequence.innovations[k][:, 0]
        logliks += (normal_scores**2 - innovations**2) / 2 - np.log(cholesky[:, k, k])
    return logliks


def _draw_independently(ranges: Mapping[int, UniformRange], points: LatticePoints, stretch: Stretch) -> WeightedDraws:
    """Return weighted draws of independent uniforms within their ranges, from lattice points.

    A weight is the product of the ranges' widths, and of the weights with which `stretch` moves draws into the tail.

    For each response whose value is drawn, the result has 1 − u as a fraction of the greatest 1 − u in its range.
    """
    relative_sf = {}
    weights = np.ones((1, points.n_points))
    for position, uniform_range in ranges.items():
        if uniform_range.role == RangeRole.DRAWN:
            sf, stretch_weights = stretch(points)
            relative_sf[position] = sf[None]
            weights = weights * stretch_weights
        weights = weights * uniform_range.by_row(np.exp(uniform_range.side.log_width))
    return WeightedDraws(relative_sf, weights)


def _draw_with_singular_matrix(
    copula: Elliptical, dim: int, ranges: Mapping[int, UniformRange], points: LatticePoints, stretch: Stretch
) -> WeightedDraws:
    """Return weighted draws from an elliptical copula of `dim` responses whose matrix is singular.

    A response that follows from earlier ones takes no coordinate of the `points`. Its range narrows that of the last
    response that moves it (Genz and Kwong, 2000). `ranges` are by position, in the order of their roles.
    """
    positions = list(ranges)
    roles = np.array([uniform_range.role for uniform_range in ranges.values()])
    distribution = copula.standard_distribution()
    root = triangular_root(copula.matrix(dim)[np.ix_(positions, positions)])

    # A coordinate is the quantile of 1 − u, so it is minus the quantile of u.
    n_points = max(uniform_range.n_points for uniform_range in ranges.values())
    sides = [uniform_range.side_in_cells(n_points) for uniform_range in ranges.values()]
    low = -copula.quantiles(sides).reshape(len(sides), -1, n_points)
    high = -copula.quantiles(sides, lower=True).reshape(len(sides), -1, n_points)
    stretch_weights = [np.ones(points.n_points)]

    def log_uniforms(members: list[int]) -> Array:
        """Return the logs of the next uniforms, which are stretched if they move a response whose value is drawn."""
        if (roles[members] == RangeRole.DRAWN).any():
            uniforms, weights = stretch(points)
            stretch_weights.append(weights)
        else:
            uniforms = points.next_folded_coordinate()
        return np.log(_inside_unit_interval(uniforms))[None]

    n_known = int(np.count_nonzero(roles == RangeRole.POINT))
    draws = draw_in_boxes(distribution, root, low, high, n_known, log_uniforms)
    relative_sf = {}
    for position, x in zip(positions, draws.coordinates, strict=True):
        if ranges[position].role == RangeRole.DRAWN:
            sf = SequentialDraws.cdf(distribution, x)
            relative_sf[position] = np.clip(sf / ranges[position].max_sf, _MIN_RELATIVE_SF, 1 - _MIN_GAP_TO_ONE)
    return WeightedDraws(relative_sf, np.exp(draws.log_constant + draws.log_varying) * np.prod(stretch_weights, axis=0))


@dataclass(frozen=True, eq=False)
class Coupling:
    """A model's copula, with what integration and conditional draws need of it.

    Attributes:
        copula: The copula. If its parameter has a formula, this is the copula of the median row.
        dim: The number of responses that it joins.
    """

    copula: Copula
    dim: int

    @property
    def is_independent(self) -> bool:
        """Whether the copula adds no dependence: it is the independence copula, or it has only one response."""
        return self.dim < 2 or is_independence(self.copula)

    @property
    def needs_intervals(self) -> bool:
        """Whether the joint distribution depends on which uniforms give the same count, as a vine's does."""
        return self.dim > 2 and is_vine(self.copula)

    def positions_needed_for(self, positions: Sequence[int]) -> list[int]:
        """Return these positions in the copula, and any others without which a vine cannot say how they depend."""
        if self.is_independent or len(positions) < 2:
            return sorted(positions)
        return with_conditioning_positions(self.copula, positions)

    def n_latent_draws(self, roles: Sequence[RangeRole]) -> int:
        """Return how many uniforms are drawn only for what they say of the others, given each response's role.

        A role says whether a uniform is a point, lies in a fixed interval, or is drawn to give a value. The result is
        zero unless the copula is elliptical. Under such a copula, a response with a fixed count or no claim still has a
        uniform that is drawn within an interval. The last response in the order needs only the probability of its
        interval.
        """
        if self.is_independent or elliptical_form(self.copula, self.dim) is None:
            return 0
        n_intervals = roles.count(RangeRole.NARROW) + roles.count(RangeRole.WIDE)
        last_is_interval = n_intervals > 0 and max(roles) != RangeRole.DRAWN
        return n_intervals - 1 if last_is_interval else n_intervals

    @cached_property
    def _proposal_correlations(self) -> Array:
        """The correlations of a Gaussian copula that is like this one: those of its normal scores, shrunk a little."""
        uniforms = self.copula.sample(_N_PROPOSAL_DRAWS, self.dim, seed=0)
        normal_scores = special.ndtri(np.clip(uniforms, UNIFORM_EDGE, 1 - UNIFORM_EDGE))
        return _PROPOSAL_SHRINKAGE * np.corrcoef(normal_scores.T) + (1 - _PROPOSAL_SHRINKAGE) * np.eye(self.dim)

    def draw(
        self,
        copula: Copula,
        ranges: Mapping[int, UniformRange],
        atom_bounds: AtomBounds,
        points: LatticePoints,
        stretch: Stretch,
    ) -> WeightedDraws:
        """Return weighted draws of the copula's uniforms, each within its range, by the method that suits the copula.

        For each response whose value is drawn, the result has 1 − u as a fraction of the greatest 1 − u in its range.
        The mean weight is proportional to the probability that all lie in their ranges.

        Args:
            copula: The copula with the parameters of the rows.
            ranges: Where each response's uniform lies on those rows, by its position in the copula.
            atom_bounds: Gives F(y−) and F(y) for the value that a uniform stands for. Only a vine needs it.
            points: The lattice points that supply the uniforms.
            stretch: The map that moves them into the upper tail.
        """
        ranges = _in_drawing_order(ranges)
        if self.is_independent or len(ranges) < 2:
            return _draw_independently(ranges, points, stretch)
        links = factor_links(copula)
        if links is not None:
            return WeightedDraws(*UnderFactors(links, ranges).draw(points, stretch))
        singular_copula = singular_form(copula, self.dim)
        if singular_copula is not None:
            return _draw_with_singular_matrix(singular_copula, self.dim, ranges, points, stretch)
        if not is_elliptical(copula):
            return self._draw_from_gaussian_proposal(copula, ranges, atom_bounds, points, stretch)

        assert isinstance(copula, Elliptical)
        cholesky = _cholesky_of(correlations_of(copula, self.dim), list(ranges))
        return SequentialDraws(copula.standard_distribution(), cholesky).draw_in_ranges(ranges, points, stretch)

    def _draw_from_gaussian_proposal(
        self,
        copula: Copula,
        ranges: Mapping[int, UniformRange],
        atom_bounds: AtomBounds,
        points: LatticePoints,
        stretch: Stretch,
    ) -> WeightedDraws:
        """Return weighted draws from any copula, by importance sampling from a Gaussian copula that is like it.

        A weight is the copula's likelihood of the drawn uniforms and of the other responses' points and intervals,
        divided by the proposal's density of the drawn uniforms.

        A response's role says whether its uniform is a point, lies in a fixed interval, or is drawn in an upper tail.
        For each response whose value is drawn, the result has 1 − u as a fraction of the greatest 1 − u in its range. A
        weight that is not finite becomes zero.

        Args:
            copula: The copula with the parameters of the rows.
            ranges: Where each response's uniform lies on those rows, by position, in the order of their roles.
            atom_bounds: Gives F(y−) and F(y) for the value that a uniform stands for. Only a vine needs it.
            points: The lattice points that supply the uniforms.
            stretch: The map that moves them into the upper tail.
        """
        n_rows = next(iter(ranges.values())).n_rows
        # If no response is drawn, all points have the same weight, and one point stands for them.
        drawn_roles = (RangeRole.DRAWN, RangeRole.LATENT)
        has_draws = any(uniform_range.role in drawn_roles for uniform_range in ranges.values())
        n_points = points.n_points if has_draws else max(each.n_points for each in ranges.values())
        row_of_cell = np.repeat(np.arange(n_rows), n_points)

        # The proposal ignores a wide interval, which says little of the other responses.
        proposed = [position for position, uniform_range in ranges.items() if uniform_range.role != RangeRole.WIDE]
        cholesky = np.linalg.cholesky(self._proposal_correlations[np.ix_(proposed, proposed)])
        proposal = SequentialDraws(StandardNormal(), cholesky[None])

        # A copula that takes u itself, and not log u, has no digits very near u = 1.
        min_sf_for_copula = _MIN_PROBABILITY if works_in_logs(unrotated(copula)) else UNIFORM_EDGE
        max_sf_for_copula = 1 - max(min_sf_for_copula, _MIN_GAP_TO_ONE)

        # The factors of a weight that could overflow are collected as logs.
        weights = np.ones((1, n_points))
        log_factors = np.zeros((n_rows, n_points))
        relative_sf = {}
        sides = {}
        for position, uniform_range in ranges.items():
            min_sf, max_sf = uniform_range.sf_limits
            if uniform_range.role not in drawn_roles:
                if uniform_range.role != RangeRole.WIDE:
                    proposal.condition_on((min_sf + max_sf) / 2)
                sides[position] = uniform_range.side_in_cells(n_points)
                # The copula's likelihood is per unit of an interval's width.
                log_factors = log_factors + uniform_range.by_row(uniform_range.side.log_width)
                continue

            is_latent = uniform_range.role == RangeRole.LATENT
            uniforms, stretch_weights = (points.next_folded_coordinate(), 1.0) if is_latent else stretch(points)
            x, relative_sf[position], probability = proposal.draw_in_tail(max_sf, uniforms[None])

            # The proposal's density of this uniform is φ(innovation) / (L[k, k]·φ(x)·probability).
            k = len(proposal.innovations) - 1
            innovation = proposal.innovations[k]
            log_factors = log_factors + (innovation * innovation - x * x) / 2
            weights = weights * (stretch_weights * cholesky[k, k]) * probability

            sf = np.clip(relative_sf[position] * max_sf, min_sf_for_copula, max_sf_for_copula)
            log_u = np.log1p(-sf).ravel()
            has_atoms = self.needs_intervals and not is_latent
            sides[position] = atom_bounds(position, log_u, row_of_cell) if has_atoms else Bounds(log_u)

        logliks = marginal_logliks(copula.on_rows(row_of_cell), self.dim, sides).reshape(n_rows, n_points)
        # Where a copula's likelihood is not finite, the probability is negligible.
        weights = np.nan_to_num(weights * np.exp(log_factors + logliks), posinf=0.0)
        return WeightedDraws(relative_sf, weights * np.ones(points.n_points))


def correlations_of(copula: Elliptical, dim: int) -> Array:
    """Return an elliptical copula's correlation matrix as (1, dim, dim), or as (rows, dim, dim) if ρ has a formula.

    Under a formula, all pairs of a row share one ρ. That matrix is positive definite only if ρ > −1/(dim − 1), and any
    other ρ is refused.
    """
    has_rho_by_row = np.ndim(copula.rho) == 1
    if not has_rho_by_row:
        return copula.matrix(dim)[None]
    if (1 + (dim - 1) * copula.rho <= 0).any():
        raise MglmError(f"Some rows have a rho that {dim} responses cannot all have. Fit a simpler dependence.")
    return np.where(np.eye(dim, dtype=bool), 1.0, np.asarray(copula.rho)[:, None, None])
