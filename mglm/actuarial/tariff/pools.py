"""The names of the pools in a tariff's tables. A pool is a set of levels or bands that share one relativity."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from mglm.actuarial.tariff.axes import Axis, CombinationAxis, PointAxis, SingleFactorAxis
from mglm.actuarial.tariff.bases import FactorsByGlm
from mglm.actuarial.tariff.products import MultiplicativeGlm, encodings_by_variable
from mglm.design.crossed import CrossedFactor
from mglm.design.encodings import Factor
from mglm.diagnostics.rating import groups_of_equal_effects
from mglm.numerics import Array


def pool_names_by_variable(glms: Sequence[MultiplicativeGlm], axes: Mapping[str, Axis]) -> dict[str, Array]:
    """Return, by the key of each variable that has pools, the name of the pool at each position of its axis.

    Pools come from `lump`, `group` and `fuse`. Crossed factors have an entry for each part. `axes` are by key too.
    """
    factors_on_axes: list[tuple[SingleFactorAxis, FactorsByGlm]] = []
    for key, encodings in encodings_by_variable(glms).items():
        axis = axes[key]
        if isinstance(axis, CombinationAxis):
            for i, part_axis in enumerate(axis.parts):
                part_factors = {glm: cast(CrossedFactor, crossed).parts[i] for glm, crossed in encodings.items()}
                factors_on_axes.append((part_axis, part_factors))
        elif not isinstance(axis, PointAxis):
            factors_on_axes.append((axis, cast(FactorsByGlm, encodings)))

    pool_names = {}
    for axis, factors in factors_on_axes:
        names = _pool_names_on_axis(axis, factors)
        if any(names):
            pool_names[axis.variable.key] = names
    return pool_names


def _pool_names_on_axis(axis: SingleFactorAxis, factors: FactorsByGlm) -> Array:
    """Return the name of the pool at each position of an axis, or "" at a position that is in no pool.

    `factors` has the axis's variable in each GLM. Where those differ, the name says which margin has which pool, as in
    "group 1 for claims; group 2 for cost".
    """
    pools_by_margin = {}
    for glm, factor in factors.items():
        # The last entry is for the code −1 of a level that this GLM does not have.
        pool_by_code = np.array([*_pool_of_each_level(glm, factor), ""], object)
        pools_by_margin[glm.fit.glm.spec.name] = pool_by_code[axis.codes_in(factor)]

    names = []
    for pools_at_position in zip(*pools_by_margin.values(), strict=True):
        if len(set(pools_at_position)) == 1:
            names.append(pools_at_position[0])
        else:
            margins_and_pools = zip(pools_by_margin, pools_at_position, strict=True)
            names.append("; ".join(f"{pool} for {margin}" for margin, pool in margins_and_pools if pool))
    return np.array(names, object)


def _pool_of_each_level(glm: MultiplicativeGlm, factor: Factor) -> list[str]:
    """Return the name of the pool that each level of a GLM's factor stands for, or "" for an ordinary level.

    Under `fuse`, the levels whose estimated effects are equal form a numbered group.
    """
    if factor.variable.penalty_kind == "fuse":
        main_effect = next(effect for effect in glm.effects if effect.members == (factor,))
        return [f"group {number + 1}" for number in groups_of_equal_effects(main_effect.values)]
    return [level if level in factor.merged_level_names else "" for level in factor.levels]
