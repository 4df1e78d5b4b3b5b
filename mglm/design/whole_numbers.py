"""A covariate that takes only a few whole values, such as an age. It can then be an axis of a table of cells."""

from dataclasses import dataclass

import numpy as np

from mglm.data.block import Block
from mglm.formula.variables import Variable
from mglm.numerics import Array

# A covariate with a wider range is not looked at for whole values, since its table would be too large.
_MAX_VALUES = 4096


def whole_number_codes(block: Block, key: str) -> Array | None:
    """Return a numeric column less its least value in the block, as small integers; or None unless all are whole."""

    def compute() -> Array | None:
        low, high = block.extremes(key)
        if not (low % 1 == 0 and high % 1 == 0 and high - low < _MAX_VALUES):
            return None
        above_low = np.asarray(block.columns[key]) - low
        codes = above_low.astype(np.int16)
        return codes if (codes == above_low).all() else None

    return block.remember(("whole numbers", key), compute)


@dataclass(frozen=True)
class WholeNumbers:
    """The `size` whole values of a numeric variable from `low` up, which code the rows as a factor's levels do."""

    variable: Variable
    low: float
    size: int

    @property
    def signature(self) -> str:
        """Return text that is equal for two axes if they give every row the same code."""
        return f"{self.variable.key!r} from {self.low} in {self.size}"

    def is_already_coded(self, block: Block) -> bool:
        """Return False, since a block holds the numbers and not their codes."""
        return False

    def codes(self, block: Block, owner: str) -> Array:
        """Return each row's position among the values. The block has only rows of the fit, so none is refused."""
        if not block.n_rows:
            return np.zeros(0, np.int16)
        codes = whole_number_codes(block, self.variable.key)
        assert codes is not None
        shift = int(block.extremes(self.variable.key)[0] - self.low)
        return codes + shift if shift else codes
