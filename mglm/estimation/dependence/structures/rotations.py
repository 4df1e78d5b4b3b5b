"""Which rotations of a pair copula are worth trying, found from the copula's own density and cdf."""

from functools import cache

import numpy as np

from mglm.base.copula import Copula
from mglm.base.parameters import from_free_inside, ranges_of, with_values
from mglm.copulas.rotation import Rotated, rotate

# A low and a high parameter on the free scale, at which a family shows which signs of dependence it has.
_LOW_AND_HIGH_Z = (-1.5, 1.5)


def rotated_versions(family: Copula, is_positive: bool) -> list[Copula]:
    """Return the rotations of a pair family that are worth trying for positive dependence, or for negative.

    A family that is named with a rotation is tried with that one alone.
    """
    if isinstance(family, Rotated):
        return [family]
    return [rotate(family, angle) for angle in _useful_angles(type(family), is_positive)]


@cache
def _useful_angles(family: type[Copula], is_positive: bool) -> list[int]:
    """Return the rotations, in degrees, that give a pair family dependence of this sign, without duplicates.

    0° and 180° keep the sign of the dependence, and 90° and 270° reverse it. The family's own signs are found from
    C(½, ½) > ¼ (Blomqvist's β > 0), at a low and at a high value of its parameters. A radially symmetric density, with
    c(u) = c(1 − u), gains nothing from a further 180°. If it also takes both signs, it needs no rotation at all.
    """
    ranges = ranges_of(family(), 2)
    members = []
    for z in _LOW_AND_HIGH_Z:
        values = np.array([from_free_inside(parameter_range, z) for parameter_range in ranges])
        members.append(with_values(family(), values, 2))

    centre = np.array([[0.5, 0.5]])
    signs_are_positive = {bool(np.all(member.cdf(centre) > 0.25)) for member in members}
    has_this_sign = is_positive in signs_are_positive
    has_opposite_sign = (not is_positive) in signs_are_positive
    u = np.array([[0.1, 0.2], [0.3, 0.95]])
    is_symmetric = all(np.allclose(member.logpdf(u), member.logpdf(1 - u)) for member in members)

    if is_symmetric:
        return [0] if has_this_sign else [90]
    angles = []
    if has_this_sign:
        angles += [0, 180]
    if has_opposite_sign:
        angles += [90, 270]
    return angles
