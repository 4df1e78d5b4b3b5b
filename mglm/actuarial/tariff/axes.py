"""The axes of a tariff's tables: the levels, bands, combinations or points at which a variable has relativities.

Margins may pool or band one variable differently. The variable still has one axis, which is fine enough for them all.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NoReturn, TypeAlias, cast

import numpy as np
import pandas as pd

from mglm.contrasts.treatment import Treatment
from mglm.data.block import Block
from mglm.data.columns import MISSING_LEVEL, natural_sort_key
from mglm.design.crossed import CrossedFactor
from mglm.design.encodings import POOLED_LEVEL, UNSEEN_LEVEL, Factor
from mglm.errors import MglmError
from mglm.formula.variables import Variable, band_labels
from mglm.numerics import Array

# The label of the last row in a table of combinations. That row takes every combination that the table does not list.
REST = "(rest)"


@dataclass(frozen=True, eq=False)
class LevelAxis:
    """The axis of a categorical variable, with one position for each label.

    Attributes:
        variable: The variable of the formula.
        labels: The labels as the data have them, so that a pool of levels has a position for each of its members.
        takes_new_levels: Whether the last label is `POOLED_LEVEL`, which takes every label that is not listed.
    """

    variable: Variable
    labels: tuple[str, ...]
    takes_new_levels: bool

    @classmethod
    def of(cls, factors: Sequence[Factor], keeps_missing: bool) -> "LevelAxis":
        """Return a tariff table's axis with every label that any of the factors knows.

        The labels for missing values and for new levels come last, where they are needed. It is an error if a factor
        has a level of its own with the label for new levels.

        Args:
            factors: One variable, as each of several GLMs has encoded it.
            keeps_missing: Whether the fit takes a missing value as a level, and does not refuse or drop its row.
        """
        # `level_of` gives a label's level, or a negative code if it has none. None stands for any new label.
        takes_new_levels = any(factor.level_of(None) >= 0 for factor in factors)
        if takes_new_levels and any(factor.level_of(POOLED_LEVEL) != factor.level_of(None) for factor in factors):
            _refuse_reserved_label(factors[0], POOLED_LEVEL, meaning="all new levels")

        known_labels = dict.fromkeys(label for factor in factors for label in factor.known_labels)
        special_labels = []
        if MISSING_LEVEL in known_labels or (keeps_missing and takes_new_levels):
            special_labels.append(MISSING_LEVEL)
        if takes_new_levels:
            special_labels.append(POOLED_LEVEL)

        ordinary_labels = [label for label in known_labels if label not in special_labels]
        labels = (*_sort_labels(ordinary_labels, factors[0]), *special_labels)
        return cls(factors[0].variable, labels, takes_new_levels)

    @property
    def size(self) -> int:
        """Return the number of positions on the axis."""
        return len(self.labels)

    @cached_property
    def factor(self) -> Factor:
        """Return a factor whose levels are the axis's labels, so that its codes are the rows' positions on the axis.

        The tariff thus matches a row's label by the same rules as the fit, whatever the label's spelling.
        """
        plain_variable = replace(self.variable, kind="C", penalty_kind="", setting=None)
        pooled = (POOLED_LEVEL,) if self.takes_new_levels else ()
        return Factor(plain_variable, self.labels, Treatment(), pooled)

    def codes_in(self, factor: Factor) -> Array:
        """Return, for each label of the axis, the code of its level in one GLM's `factor`, or −1 if it has none."""
        return np.array([factor.level_of(label) for label in self.labels], np.intp)


def _refuse_reserved_label(factor: Factor, label: str, meaning: str) -> NoReturn:
    """Raise the error for a level whose `label` is also the name of the tariff's special row for `meaning`."""
    raise MglmError(
        f"{factor.variable.name!r} has the level {label!r}, which is the name of the tariff's row for {meaning}. One "
        "row cannot hold both relativities. Rename that level, and fit again."
    )


def _sort_labels(labels: list[str], factor: Factor) -> list[str]:
    """Return the labels in the order of a table's rows: numbers by value, and text so that B2 comes before B10.

    Text keeps its order if the data declared one. That shows in the fitted `factor`, whose levels are then not sorted.
    """
    if factor.reading.kind == "number" and all(re.fullmatch("[-+.0-9eE]+", label) for label in labels):
        return sorted(labels, key=float)

    added_levels = {MISSING_LEVEL, UNSEEN_LEVEL, *factor.merged_level_names}
    levels_from_data = [level for level in factor.levels if level not in added_levels]
    has_declared_order = levels_from_data != sorted(levels_from_data)
    if has_declared_order:
        return labels
    return sorted(labels, key=natural_sort_key)


@dataclass(frozen=True, eq=False)
class BandAxis:
    """The axis of a number that is cut into bands. A band holds the values with lower < x ≤ upper.

    Attributes:
        variable: The variable of the formula.
        edges: The finite edges, in rising order. The first band has no lower limit, and the last has no upper limit.
        labels: The name of each band. `MISSING_LEVEL` may follow as one more position.
    """

    variable: Variable
    edges: tuple[float, ...]
    labels: tuple[str, ...]

    @classmethod
    def of(cls, factors: Sequence[Factor], keeps_missing: bool) -> "BandAxis":
        """Return the axis that has the edges of all the factors, so that it splits the bands of each.

        Args:
            factors: One variable, as each of several GLMs has banded it.
            keeps_missing: Whether the fit takes a missing value as a level, and does not refuse or drop its row.
        """
        variable = factors[0].variable
        all_edges: set[float] = set()
        for factor in factors:
            # A factor has the edges that the fit chose. Edges that the formula gives are the variable's setting.
            all_edges.update(variable.setting if factor.edges is None else factor.edges)
        edges = tuple(sorted(all_edges))

        # A factor with exactly these bands gives its names for them, since `fuse` calls a band by its one value.
        same_bands = [factor for factor in factors if factor.edges == edges]
        n_bands = len(edges) + 1
        labels = same_bands[0].levels[:n_bands] if same_bands else band_labels(edges)

        if keeps_missing and any(factor.level_of(MISSING_LEVEL) >= 0 for factor in factors):
            labels = (*labels, MISSING_LEVEL)
        return cls(variable, edges, labels)

    @property
    def size(self) -> int:
        """Return the number of positions on the axis, with any position for missing values."""
        return len(self.labels)

    @property
    def n_bands(self) -> int:
        """Return the number of bands, without any position for missing values."""
        return len(self.edges) + 1

    @property
    def limits(self) -> tuple[Array, Array]:
        """Return the lower and the upper limit of each position's band. Both are NaN for missing values."""
        for_missing = [np.nan] * (self.size - self.n_bands)
        lower = np.array([-np.inf, *self.edges, *for_missing])
        upper = np.array([*self.edges, np.inf, *for_missing])
        return lower, upper

    def value_in_band(self, position: int) -> float | str:
        """Return a value that falls in the band at this position: its upper limit, or a little above the last edge.

        The position for missing values gives `MISSING_LEVEL`.
        """
        lower_limits, upper_limits = self.limits
        lower = float(lower_limits[position])
        upper = float(upper_limits[position])
        if np.isnan(upper):
            return MISSING_LEVEL
        if upper < np.inf:
            return upper
        # Beside a very large edge, adding 1 would be lost in rounding.
        return max(lower + 1, lower * 1.001)

    @cached_property
    def factor(self) -> Factor:
        """Return a factor whose levels are the axis's bands, so that its codes are the rows' positions on the axis."""
        return Factor(replace(self.variable, penalty_kind=""), self.labels, Treatment(), edges=self.edges)

    def codes_in(self, factor: Factor) -> Array:
        """Return, for each band of the axis, the code of the band of one GLM's `factor` that holds it.

        The code is −1 where that factor has no such level.
        """
        if factor.edges is None:
            # The formula gave the edges. They are the same in every GLM, so the bands match by name.
            return np.array([factor.level_of(label) for label in self.labels], np.intp)

        _, upper_limits = self.limits
        codes = np.searchsorted(factor.edges, upper_limits)
        codes[self.n_bands :] = factor.level_of(MISSING_LEVEL)
        return codes


SingleFactorAxis: TypeAlias = LevelAxis | BandAxis


@dataclass(frozen=True, eq=False)
class CombinationAxis:
    """The axis of crossed factors, as in credibility(a:b): each combination that some GLM saw, and then `REST`.

    Attributes:
        variable: The crossed variable of the formula.
        parts: The axis of each factor that is crossed.
        cells: The listed combinations, as sorted flat indices into the grid of all combinations of the parts. The last
            part varies fastest.
    """

    variable: Variable
    parts: tuple[SingleFactorAxis, ...]
    cells: Array

    @classmethod
    def of(cls, factors: Sequence[CrossedFactor], keeps_missing: bool) -> "CombinationAxis":
        """Return the axis with every combination that any of the crossed factors saw.

        The axis gives the rows of a tariff's table for a term such as credibility(a:b). It is an error if a level has
        the name `REST`, which is that of the row for all other combinations.

        Args:
            factors: One crossed variable, as each of several GLMs has encoded it.
            keeps_missing: Whether the fit takes a missing value as a level, and does not refuse or drop its row.
        """
        factors_by_part = zip(*(crossed.parts for crossed in factors), strict=True)
        parts = tuple(_single_factor_axis(part_factors, keeps_missing) for part_factors in factors_by_part)

        for crossed in factors:
            for part_factor in crossed.parts:
                if REST in part_factor.known_labels:
                    _refuse_reserved_label(part_factor, REST, meaning="all new combinations")

        cells_by_factor = (_cells_on_finer_grid(crossed, parts) for crossed in factors)
        return cls(factors[0].variable, parts, reduce(np.union1d, cells_by_factor))

    @property
    def size(self) -> int:
        """Return the number of positions on the axis: one for each listed combination, and one for `REST`."""
        return self.cells.size + 1

    @cached_property
    def part_positions(self) -> tuple[Array, ...]:
        """Return an array for each crossed factor, with the position of every listed combination on its axis."""
        return np.unravel_index(self.cells, [part.size for part in self.parts])

    @property
    def labels(self) -> tuple[str, ...]:
        """Return the name of each listed combination, such as "north:B2", and then `REST`."""
        return (*self.factor.levels[:-1], REST)

    @cached_property
    def factor(self) -> CrossedFactor:
        """Return a factor of the listed combinations, so that its codes are the rows' positions on the axis."""
        return CrossedFactor.of(self.variable, [part.factor for part in self.parts], self.cells)

    def codes_in(self, factor: Factor) -> Array:
        """Return, for each combination on the axis, the code of its level in one GLM's crossed `factor`.

        That factor's last level is for new combinations. It takes `REST`, and whatever only other GLMs saw.
        """
        crossed = cast(CrossedFactor, factor)
        codes_by_part = []
        for part_axis, part_factor, positions in zip(self.parts, crossed.parts, self.part_positions, strict=True):
            codes_by_part.append(part_axis.codes_in(part_factor)[positions])

        cells_in_factor = np.ravel_multi_index(codes_by_part, [part_factor.size for part_factor in crossed.parts])
        code_of_new_combinations = crossed.size - 1
        return np.append(crossed.level_of_key(cells_in_factor), code_of_new_combinations)


def _cells_on_finer_grid(crossed: CrossedFactor, part_axes: Sequence[SingleFactorAxis]) -> Array:
    """Return the combinations that a crossed factor saw, as sorted flat indices into the grid of the tariff's axes.

    `part_axes` has an axis for each factor that is crossed. An axis may split a pool or a band into several positions,
    so one combination of the factor may become several on the grid.
    """
    codes_by_part = np.unravel_index(crossed.seen_keys, [part_factor.size for part_factor in crossed.parts])
    combinations = pd.DataFrame(dict(enumerate(codes_by_part)))

    # Each join repeats a combination once for every position that has its level of this part.
    for i, (axis, part_factor) in enumerate(zip(part_axes, crossed.parts, strict=True)):
        code_of_position = pd.DataFrame({i: axis.codes_in(part_factor), f"position {i}": np.arange(axis.size)})
        combinations = combinations.merge(code_of_position, on=[i])

    positions_by_part = [combinations[f"position {i}"].to_numpy() for i in range(len(part_axes))]
    return np.unique(np.ravel_multi_index(positions_by_part, [axis.size for axis in part_axes]))


@dataclass(frozen=True, eq=False)
class PointAxis:
    """The axis of a numeric variable, whose relativities are tabulated at the rising points `x`.

    The log of a relativity is a straight line between neighbouring points. The first and last lines go on without end.
    """

    variable: Variable
    x: Array

    @property
    def size(self) -> int:
        """Return the number of points on the axis."""
        return self.x.size

    def locate(self, block: Block) -> tuple[Array, Array]:
        """Return where each row's value lies among the points, for linear interpolation.

        Returns:
            Each row's segment i, which joins the points i and i + 1; and the fraction (x − xᵢ) / (xᵢ₊₁ − xᵢ). Beyond
            the ends of the axis, the fraction is below 0 or above 1, which extrapolates.
        """
        x = np.asarray(block.columns[self.variable.key])
        if self.variable.is_spline:
            # A spline's end segments are flat. Far along such a segment, rounding would tilt it.
            x = np.clip(x, self.x[0], self.x[-1])

        segment = np.searchsorted(self.x[1:-1], x)
        fraction = (x - self.x[segment]) / np.diff(self.x)[segment]
        return segment, fraction


FactorAxis: TypeAlias = LevelAxis | BandAxis | CombinationAxis
Axis: TypeAlias = FactorAxis | PointAxis


def factor_axis(factors: Sequence[Factor], keeps_missing: bool) -> FactorAxis:
    """Return the axis of levels, bands or combinations that is fine enough for all these factors.

    An axis lists the positions at which a tariff's tables have a relativity for the variable.

    Args:
        factors: One variable, as each of several GLMs has encoded it.
        keeps_missing: Whether the fit takes a missing value as a level, and does not refuse or drop its row.
    """
    if isinstance(factors[0], CrossedFactor):
        return CombinationAxis.of(cast(Sequence[CrossedFactor], factors), keeps_missing)
    return _single_factor_axis(factors, keeps_missing)


def _single_factor_axis(factors: Sequence[Factor], keeps_missing: bool) -> SingleFactorAxis:
    """Return the axis of one uncrossed variable's `factors` in several GLMs: of bands if it is cut, else of levels."""
    is_banded = factors[0].edges is not None or factors[0].variable.kind == "cut"
    if is_banded:
        return BandAxis.of(factors, keeps_missing)
    return LevelAxis.of(factors, keeps_missing)
