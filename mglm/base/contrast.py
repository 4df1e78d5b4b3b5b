"""The base class of contrasts, which code a factor's levels as coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mglm.base.plugin import Plugin
from mglm.errors import MglmError
from mglm.numerics import Array

# A dense contrast matrix of so many levels takes 200 MB.
_MAX_DENSE_LEVELS = 5000


class Contrast(Plugin, ABC):
    """A coding of a factor's k levels as k − 1 coefficients.

    Attributes:
        name: What users call it.
        takes_reference: Whether it has a base level, which the constructor takes and keeps as `reference`. A fit then
            turns "largest" into a level, and moves a base that was left as None off a level without claims.
    """

    takes_reference: bool = False

    @abstractmethod
    def matrix(self, levels: Sequence[str]) -> Array:
        """Return the contrast matrix, which has a row for each level and a column for each coefficient."""

    def labels(self, levels: Sequence[str]) -> list[str]:
        """Return the text that goes in the brackets of each coefficient's name. The default is 1, 2, …"""
        return [str(k) for k in range(1, len(levels))]

    def sparse_matrix(self, levels: Sequence[str]) -> Any:
        """Return the contrast matrix, levels by coefficients, as a SciPy sparse array.

        The default checks and converts the dense `matrix`, and so takes at most 5,000 levels.
        """
        n_levels = len(levels)
        if n_levels > _MAX_DENSE_LEVELS:
            raise MglmError(
                f"The {self.name} contrast takes at most {_MAX_DENSE_LEVELS:,} levels, not {n_levels:,}. "
                "Use 'treatment'."
            )

        matrix = np.asarray(self.matrix(list(levels)), dtype=float)
        if matrix.shape != (n_levels, n_levels - 1) or not np.isfinite(matrix).all():
            raise MglmError(
                f"The {self.name} contrast must give {n_levels} rows of {n_levels - 1} finite numbers for {n_levels} "
                f"levels, not an array of shape {matrix.shape}. Correct its matrix method."
            )
        return sparse.csr_array(matrix)


def wants_largest_as_base(contrast: Any) -> bool:
    """Return whether the user asked for the factor's largest level as the contrast's base level."""
    return bool(contrast.takes_reference and contrast.reference == "largest")


def with_base_level(contrast: Any, level: str) -> Contrast:
    """Return the contrast with this level as its base. It is unchanged if it has no base, or if the user named one."""
    is_base_undecided = contrast.takes_reference and contrast.reference in (None, "largest")
    if is_base_undecided:
        return type(contrast)(reference=level)
    return contrast
