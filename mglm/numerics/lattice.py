"""Quasi-Monte Carlo by two lattice rules with random shifts (Cranley and Patterson, 1976).

Point i of a rank-1 lattice of n points is frac(i · g / n + shift), for a generating vector g. A *rule* here takes half
of its points from each of two such lattices. The points can be doubled again and again, and none is thrown away.

Every fourth point of a lattice makes a lattice too, which is called a coset. So a rule has eight cosets, whose spread
bounds the error of the whole. It cannot show a ridge that runs along the lines of one lattice, but the other lattice
does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from mglm.numerics import Array

# Four cosets in each of the two lattices. This is also the number of points of the smallest rule.
N_COSETS = 8
# The number of points of the largest rule. Every smaller rule takes some of its points.
MAX_LATTICE_POINTS = 2**22

# The generating vector of each lattice. The entries were found one at a time: each is the odd number that kept the
# weighted P₂ criterion nearest to its minimum, from 2³ to 2¹⁷ points.
_GENERATORS = np.array(
    [
        [1, 53805, 2535, 45467, 33035, 28279, 27757, 19197, 37055, 43845, 44413, 60925, 28935, 25241, 11051, 39819],
        [1, 14155, 63885, 20603, 32059, 20807, 57891, 58767, 38539, 38815, 39043, 43395, 31765, 37975, 23427, 17399],
    ]
)
# A folded coordinate stays so far from 0 and 1, so that a quantile at it is finite.
_UNIFORM_EDGE = 1e-16
# The error bound is so many standard errors of the cosets. It is wide because only eight values estimate their spread.
_N_STANDARD_ERRORS = 4.5
# The bound is at least this multiple of the difference between the two lattices.
_LATTICE_GAP_FACTOR = 3


def _hash(numbers: Array | int) -> Array:
    """Return 64 bits that look random for each whole number, by SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = np.atleast_1d(numbers).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _uniform_from_bits(bits: Array) -> Array:
    """Return a uniform strictly between 0 and 1 for each random 64-bit integer, from its 52 highest bits."""
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52


@lru_cache(maxsize=1024)
def _shift_bits(seed: int, coordinate: int) -> Array:
    """Return the 64 random bits behind one coordinate's shift, for each of the two lattices. Do not write to them."""
    return _hash(_hash(seed) + np.array([2 * coordinate, 2 * coordinate + 1], np.uint64))


def shifted_lattices(n_points: int, shifts: Array) -> Array:
    """Return the first lattice's `n_points` points under each of many (dim, lattices) shifts: (dim, lattices, points).

    `n_points` is a power of two. Beyond the generating vector, its entries come round again with the points reordered.
    """
    dim = len(shifts)
    numerators = np.outer(np.resize(_GENERATORS[0], dim), np.arange(n_points)) % n_points
    beyond = slice(_GENERATORS.shape[1], None)
    numerators[beyond] = np.random.default_rng(0).permuted(numerators[beyond], axis=1)
    points = (numerators[:, None] / n_points + shifts[..., None]) % 1
    return np.clip(points, _UNIFORM_EDGE, 1 - _UNIFORM_EDGE)


@dataclass
class LatticePoints:
    """Some points of a lattice rule, which hand out their coordinates one at a time, as an integrand asks for them.

    Attributes:
        indices: Each point's index in the largest rule. An even index is a point of the first lattice, and an odd
            index is a point of the second.
        seed: Fixes the random shifts.
        centres: For code that stretches coordinates over the whole line: the centre of each such coordinate, in the
            order of their use.
        logits: The values of the coordinates that have been stretched so far. That code appends them here.
        n_coordinates_used: How many coordinates have been handed out.
    """

    indices: Array
    seed: int
    centres: Sequence[float] = ()
    logits: list[Array] = field(default_factory=list)
    n_coordinates_used: int = 0

    @property
    def n_points(self) -> int:
        """The number of points."""
        return self.indices.size

    def next_coordinate(self) -> Array:
        """Return the next unused coordinate of every point, as a uniform between 0 and 1. Each call uses one up.

        Coordinate d of a lattice's point i of n is frac(i · g_d / n + shift_d), where g is the lattice's generating
        vector. The shift is a hash of the seed, d and the lattice. Once g has no more entries, the coordinates are
        independent pseudo-random uniforms.
        """
        d = self.n_coordinates_used
        self.n_coordinates_used += 1

        bits_by_lattice = _shift_bits(self.seed, d)
        if d >= _GENERATORS.shape[1]:
            return _uniform_from_bits(_hash(bits_by_lattice[0] + self.indices.astype(np.uint64)))

        # The remainders are taken by a mask and by a floor, which are several times quicker than `%`.
        lattice = self.indices & 1
        numerators = (self.indices - lattice) * _GENERATORS[:, d].take(lattice) & (MAX_LATTICE_POINTS - 1)
        shifted = numerators * (1 / MAX_LATTICE_POINTS) + _uniform_from_bits(bits_by_lattice).take(lattice)
        return shifted - np.floor(shifted)

    def next_folded_coordinate(self) -> Array:
        """Return the next unused coordinate u of every point, folded to |2u − 1| (the tent transformation).

        The result is still uniform. An integrand of it has the same value at u = 0 and at u = 1, and a lattice rule is
        most accurate for such an integrand.
        """
        return np.clip(np.abs(2 * self.next_coordinate() - 1), _UNIFORM_EDGE, 1 - _UNIFORM_EDGE)

    def hashed_uniforms(self, stream: int, points: Array, draw_numbers: Array) -> Array:
        """Return independent pseudo-random uniforms, for an integrand that needs any number of draws at a point.

        Each uniform is a hash of the seed and these arguments, so it is the same whatever else is drawn with it.

        Args:
            stream: A number that keeps different uses apart, such as the index of a margin.
            points: For each uniform, the position of its point among these lattice points.
            draw_numbers: For each uniform, its number among the draws at its point.
        """
        stream_bits = _hash(_hash(self.seed) - np.uint64(stream + 1))
        point_bits = _hash(stream_bits + self.indices.astype(np.uint64))
        return _uniform_from_bits(_hash(point_bits[points] + draw_numbers.astype(np.uint64)))


def lattice_indices(n_points: int, only_new: bool) -> Array:
    """Return the indices, in the largest lattice rule, of the points of the rule that has `n_points` points.

    `n_points` is a power of two. The indices come in pairs: an even one for a point of the first lattice, and the next
    one for the same point of the second. With `only_new`, return only the points that the rule of half the size lacks.
    """
    point_numbers = np.arange(n_points // 2)
    if only_new:
        point_numbers = point_numbers[1::2]
    even_indices = point_numbers * (2 * MAX_LATTICE_POINTS // n_points)
    return (even_indices[:, None] + np.arange(2)).ravel()


def sum_by_coset(values: Array, only_new: bool) -> Array:
    """Return the sums of an integrand's values over each of the eight cosets of a lattice rule, as (…, cosets).

    Point i of lattice 0 or 1 is in the coset 2 · (i mod 4) + lattice.

    Args:
        values: The values as (…, points). The points alternate between the two lattices, in the order of i.
        only_new: Whether the points are only those that the last doubling added, which have the odd i.
    """
    # The pattern of cosets repeats after eight points.
    pair, lattice = np.divmod(np.arange(N_COSETS), 2)
    point_numbers = 2 * pair + 1 if only_new else pair
    coset = 2 * point_numbers % N_COSETS + lattice
    indicators = (coset[:, None] == np.arange(N_COSETS)).astype(float)
    n_points = values.shape[-1]
    return values @ np.tile(indicators, (-(-n_points // N_COSETS), 1))[:n_points]


def regroup_after_doubling(coset_sums: Array) -> Array:
    """Return a lattice rule's sums by coset, (…, 8), regrouped into the cosets of the rule of twice as many points.

    Point i of lattice 0 or 1 is in the coset 2 · (i mod 4) + lattice, and doubling makes it point 2i. So the old points
    fill the cosets 0, 1, 4 and 5. The other four start at zero, and are filled by the new points.
    """
    regrouped = np.zeros(coset_sums.shape)
    regrouped[..., [0, 1, 4, 5]] = coset_sums[..., :4] + coset_sums[..., 4:]
    return regrouped


def lattice_error_bound(coset_sums: Array) -> Array:
    """Return a bound on the integration error of the total of a lattice rule's sums by coset, which are (…, 8).

    It is the larger of two figures. One is a multiple of the total's standard error, as if the cosets were independent.
    The other is a multiple of the difference between the rule's two lattices, which shows an error that all the cosets
    of one lattice share.
    """
    first_lattice = coset_sums[..., ::2].sum(axis=-1)
    second_lattice = coset_sums[..., 1::2].sum(axis=-1)
    bound_from_lattices = _LATTICE_GAP_FACTOR * np.abs(first_lattice - second_lattice)
    bound_from_cosets = _N_STANDARD_ERRORS * np.sqrt(N_COSETS) * coset_sums.std(axis=-1, ddof=1)
    return np.maximum(bound_from_cosets, bound_from_lattices)
