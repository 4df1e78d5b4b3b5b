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
    """Codes a factor's levels as one coefficient fewer."""

    _needs_exposure = False

    @abstractmethod
    def matrix(self, levels: Sequence[str]) -> Array:
        """A row for each level and a column for each coefficient."""

    def labels(self, levels: Sequence[str]) -> list[str]:
        """What goes in the brackets of each coefficient's name; by default 1, 2, …"""
        return [str(k) for k in range(1, len(levels))]

    def _settle(self, levels: Sequence[str], exposure: Array) -> "Contrast":
        """The contrast with any choice that depends on the data made."""
        return self

    def _based_on(self, level: str) -> "Contrast":
        """The contrast with this level as its base, if it has a base and the user did not choose it."""
        return self

    def _coding(self, levels: Sequence[str]) -> Any:
        """The matrix in sparse form, checked."""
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
