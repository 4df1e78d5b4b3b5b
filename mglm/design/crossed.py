"""The combinations of several factors as one factor. Only those that the fit saw are levels."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import prod

import numpy as np
import pandas as pd

from mglm.contrasts.treatment import Treatment
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.encodings import UNSEEN_LEVEL, Factor
from mglm.errors import MglmError
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.keys import MAX_KEY, combined

# With at most this many possible combinations, a table of all their levels takes 4 MB, and spares a binary search.
_MAX_TABULATED_KEYS = 1_000_000


def _combination_keys(factors: Sequence[Factor], block: Block, owner: str) -> Array:
    """Return the number of each row's combination of the factors' levels, with the last factor varying fastest.

    `owner` names the margin or copula, in the error for a level that a factor does not know.
    """
    fastest_first = factors[::-1]
    codes = [factor.codes(block, owner) for factor in fastest_first]
    return combined(codes, [factor.size for factor in fastest_first])


@dataclass(frozen=True)
class _SeenCombinations:
    """The sorted keys of the combinations of levels that occur in some rows. The sum of two is their union."""

    keys: Array

    @classmethod
    def of(cls, factors: Sequence[Factor], block: Block) -> "_SeenCombinations":
        """Return the combinations of the factors' levels that occur in a block."""
        distinct_keys = pd.unique(_combination_keys(factors, block, owner=""))
        return cls(np.sort(distinct_keys).astype(np.int64))

    def __add__(self, other: "_SeenCombinations") -> "_SeenCombinations":
        return _SeenCombinations(np.union1d(self.keys, other.keys))


@dataclass(frozen=True, eq=False)
class CrossedFactor(Factor):
    """A factor whose levels are combinations of other factors' levels, as in `credibility(area:make)`.

    It has a level for each combination that the fit saw. One more level, the last, takes all other combinations.

    Attributes:
        parts: The factors that are crossed.
        seen_keys: The number of each seen combination among all possible ones, in ascending order. In that numbering,
            the last factor varies fastest.
    """

    parts: tuple[Factor, ...] = ()
    seen_keys: Array = field(default_factory=lambda: np.zeros(0, np.int64), repr=False)

    @classmethod
    def of(cls, variable: Variable, parts: Sequence[Factor], seen_keys: Array) -> "CrossedFactor":
        """Return the factor that crosses the factors `parts`, with levels such as "north:diesel".

        `seen_keys` are the sorted numbers of the combinations that become levels, with the last factor varying fastest.
        The level for unseen combinations is added, and is the base.
        """
        codes_by_part = np.unravel_index(seen_keys, [part.size for part in parts])
        labels_by_part = [
            np.array(part.levels, object)[codes] for part, codes in zip(parts, codes_by_part, strict=True)
        ]
        seen_levels = map(":".join, zip(*labels_by_part, strict=True))
        return cls(
            variable, (*seen_levels, UNSEEN_LEVEL), Treatment(UNSEEN_LEVEL), parts=tuple(parts), seen_keys=seen_keys
        )

    @classmethod
    def from_data(cls, variable: Variable, parts: Sequence[Factor], source: Source[Block]) -> "CrossedFactor":
        """Return the factor that crosses the factors `parts`. A pass over the data finds their combinations."""
        if prod(part.size for part in parts) >= MAX_KEY:
            raise MglmError(f"{variable.key} has too many possible combinations to number. Cross fewer factors.")
        seen = source.reduce(partial(_SeenCombinations.of, parts))
        return cls.of(variable, parts, seen.keys)

    @property
    def inputs(self) -> tuple[Factor, ...]:
        """Return the factors that are crossed, since a row holds their levels and not the combination."""
        return self.parts

    @property
    def combinations(self) -> pd.MultiIndex:
        """Return the combinations that the fit saw, as an index with one level for each crossed factor."""
        codes_by_part = np.unravel_index(self.seen_keys, [part.size for part in self.parts])
        levels_by_part = [pd.CategoricalIndex(part.levels, categories=part.levels) for part in self.parts]
        return pd.MultiIndex(levels_by_part, codes_by_part, names=[part.variable.name for part in self.parts])

    def is_already_coded(self, block: Block) -> bool:
        """Return whether the block has a column of this factor's own levels, as a table of cells does.

        A block of the user's rows has only the factors that are crossed.
        """
        return self.variable.key in block.columns

    def codes(self, block: Block, owner: str) -> Array:
        """Return each row's position among the levels. A combination that the fit did not see gets the last level.

        `owner` names the margin or copula, for messages.
        """
        if self.is_already_coded(block):
            return super().codes(block, owner)
        keys = _combination_keys(self.parts, block, owner)
        if self._level_of_every_key is None:
            return self.level_of_key(keys)
        return self._level_of_every_key.take(keys)

    def level_of_key(self, keys: Array) -> Array:
        """Return the level of each combination, given by its number, from a binary search among those that were seen.

        A combination that the fit did not see gets the last level.
        """
        position = np.searchsorted(self.seen_keys, keys)
        was_seen = self.seen_keys.take(position, mode="clip") == keys
        unseen_level = self.seen_keys.size
        return np.where(was_seen, position, unseen_level)

    @cached_property
    def _level_of_every_key(self) -> Array | None:
        """Return a table of the level of every possible combination, or None if those are too many to tabulate."""
        n_possible = prod(part.size for part in self.parts)
        if n_possible > _MAX_TABULATED_KEYS:
            return None
        return self.level_of_key(np.arange(n_possible)).astype(np.int32)
