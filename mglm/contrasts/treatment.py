"""The contrast of a tariff: every level against a base."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mglm.base.contrast import Contrast
from mglm.data.columns import label_of, normal
from mglm.errors import MglmError, suggestion
from mglm.numerics import Array


class Treatment(Contrast):
    """The base is the first level, the one named by `reference`, or with 'largest' the one with most exposure."""

    name = "treatment"
    takes_reference = True

    def __init__(self, reference: str | float | None = None) -> None:
        self.reference = None if reference is None else label_of(reference)

    def matrix(self, levels: Sequence[str]) -> Array:
        return self.sparse_matrix(levels).toarray()

    def labels(self, levels: Sequence[str]) -> list[str]:
        base = self._base(levels)
        return [*levels[:base], *levels[base + 1 :]]

    def sparse_matrix(self, levels: Sequence[str]) -> Any:
        count, starts = len(levels) - 1, np.arange(len(levels) + 1)
        starts[self._base(levels) + 1 :] -= 1
        return sparse.csr_array((np.ones(count), np.arange(count), starts), shape=(count + 1, count))

    def _base(self, levels: Sequence[str]) -> int:
        if self.reference is None:
            return 0
        if self.reference not in levels and normal(self.reference) in levels:
            return levels.index(normal(self.reference))
        if self.reference not in levels:
            raise MglmError(
                f"The reference {self.reference!r} is not among the levels. {suggestion(self.reference, levels, 10)} "
                "To set one factor's base alone, give contrasts as a mapping from column to contrast."
            )
        return levels.index(self.reference)
