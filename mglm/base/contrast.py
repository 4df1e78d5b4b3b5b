"""Contrasts."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mglm.base.plugin import Plugin
from mglm.errors import MglmError
from mglm.numerics import Array


class Contrast(Plugin, ABC):
    """Codes a factor's levels as one coefficient fewer.

    Attributes:
        name: What users call it.
        takes_reference: Whether it has a base level, which the constructor takes and keeps as `reference`. A fit then
            turns "largest" into a level, and moves a base that was left as None off a level without claims.
    """

    takes_reference: bool = False

    @abstractmethod
    def matrix(self, levels: Sequence[str]) -> Array:
        """A row for each level and a column for each coefficient."""

    def labels(self, levels: Sequence[str]) -> list[str]:
        """What goes in the brackets of each coefficient's name; by default 1, 2, …"""
        return [str(k) for k in range(1, len(levels))]

    def sparse_matrix(self, levels: Sequence[str]) -> Any:
        """`matrix` as a SciPy sparse array. The default converts it, and so takes at most 5,000 levels."""
        count = len(levels)
        if count > 5000:
            raise MglmError(f"The {self.name} contrast takes at most 5,000 levels, not {count:,}. Use 'treatment'.")
        matrix = np.asarray(self.matrix(list(levels)), dtype=float)
        if matrix.shape != (count, count - 1) or not np.isfinite(matrix).all():
            raise MglmError(
                f"The {self.name} contrast must give {count} rows of {count - 1} finite numbers for {count} levels, "
                f"not an array of shape {matrix.shape}. Correct its matrix method."
            )
        return sparse.csr_array(matrix)


def wants_largest(contrast: Any) -> bool:
    return bool(contrast.takes_reference and contrast.reference == "largest")


def based_on(contrast: Any, level: str) -> Contrast:
    """The contrast with this level as its base, if it has a base and the user did not name one."""
    open_ = contrast.takes_reference and contrast.reference in (None, "largest")
    return type(contrast)(reference=level) if open_ else contrast
