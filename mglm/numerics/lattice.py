"""Two lattice rules with random shifts (Cranley and Patterson, 1976), whose points can be doubled again and again.

Every fourth point of a lattice makes a lattice too, so there are eight cosets, whose spread bounds the error of the
whole. It cannot show a ridge that runs along one lattice's own lines, but the other lattice does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mglm.numerics import Array

COSETS, MOST_POINTS = 8, 2**22
# Found one at a time, each the odd number that kept the weighted P₂ criterion nearest its least from 2³ to 2¹⁷ points.
_GENERATORS = np.array(
    [
        [1, 53805, 2535, 45467, 33035, 28279, 27757, 19197, 37055, 43845, 44413, 60925, 28935, 25241, 11051, 39819],
        [1, 14155, 63885, 20603, 32059, 20807, 57891, 58767, 38539, 38815, 39043, 43395, 31765, 37975, 23427, 17399],
    ]
)


def _mixed(x: Any) -> Array:
    """SplitMix64 (Steele, Lea and Flood, 2014): 64 bits that look random, from any 64."""
    x = np.atleast_1d(x).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return x ^ (x >> np.uint64(31))


def _uniform(bits: Array) -> Array:
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52


@dataclass
class LatticePoints:
    """Some of a rule's points, by their `places` among the most that it can have, with the odd ones the second
    lattice's. Each use takes a new coordinate.

    Whoever stretches a coordinate over the whole line takes the next of the `centres`, and notes its `logits`.
    """

    places: Array
    seed: int
    centres: Sequence[float] = ()
    logits: list[Array] = field(default_factory=list)
    used: int = 0

    @property
    def size(self) -> int:
        return self.places.size

    def coordinate(self) -> Array:
        number, lattice, self.used = self.used, self.places % 2, self.used + 1
        keys = _mixed(_mixed(self.seed) + np.array([2 * number, 2 * number + 1], np.uint64))
        if number >= _GENERATORS.shape[1]:
            return _uniform(_mixed(keys[0] + self.places.astype(np.uint64)))
        steps = (self.places - lattice) * _GENERATORS[lattice, number] % MOST_POINTS
        return (steps / MOST_POINTS + _uniform(keys)[lattice]) % 1

    def folded(self) -> Array:
        """A coordinate that goes up and down again, since the rule is best where both ends agree."""
        return np.clip(np.abs(2 * self.coordinate() - 1), 1e-16, 1 - 1e-16)

    def scattered(self, kind: int, points: Array, numbers: Array) -> Array:
        """Independent uniforms, each of which depends only on its kind, its point and its number."""
        key = _mixed(_mixed(self.seed) - np.uint64(kind + 1))
        return _uniform(_mixed(_mixed(key + self.places.astype(np.uint64))[points] + numbers.astype(np.uint64)))


def places(count: int, new: bool) -> Array:
    """Of the rule with so many points, which is a power of two; or only those that the rule of half as many lacks."""
    return (np.arange(int(new), count // 2, 1 + new)[:, None] * (2 * MOST_POINTS // count) + np.arange(2)).ravel()


def by_coset(values: Array, new: bool) -> Array:
    """From (…, points), in the order of `places`, to the sums of the cosets."""
    pair, lattice = np.divmod(np.arange(values.shape[-1]), 2)
    kinds = 2 * (pair * (1 + new) + new) % COSETS + lattice
    return values @ (kinds[:, None] == np.arange(COSETS)).astype(float)


def doubled(sums: Array) -> Array:
    """The cosets' sums, as they count in the rule of twice as many points."""
    result = np.zeros(sums.shape)
    result[..., [0, 1, 4, 5]] = sums[..., :4] + sums[..., 4:]
    return result


def error_of(sums: Array) -> Array:
    """Of the sum of all cosets: 4.5 standard errors as if they were independent, or thrice the lattices' gap."""
    gap = np.abs(sums[..., ::2].sum(axis=-1) - sums[..., 1::2].sum(axis=-1))
    return np.maximum(4.5 * np.sqrt(COSETS) * sums.std(axis=-1, ddof=1), 3 * gap)
