"""The contrast of a tariff: every level against a base."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mglm.base.contrast import Contrast
from mglm.data.columns import label_of, normalise_unicode
from mglm.errors import MglmError, suggestion
from mglm.numerics import Array


class Treatment(Contrast):
    """The contrast in which a coefficient is a level's difference from a base level.

    Attributes:
        reference: The label of the base level, or None for the first level. A fit replaces 'largest' by the level that
            has the most exposure.
    """

    name = "treatment"
    takes_reference = True

    def __init__(self, reference: str | float | None = None) -> None:
        self.reference = None if reference is None else label_of(reference)

    def matrix(self, levels: Sequence[str]) -> Array:
        """Return the identity matrix without the base level's column, as a dense array."""
        return self.sparse_matrix(levels).toarray()

    def labels(self, levels: Sequence[str]) -> list[str]:
        """Return the coefficients' labels, which are all the levels but the base."""
        base = self._base_index(levels)
        return [*levels[:base], *levels[base + 1 :]]

    def sparse_matrix(self, levels: Sequence[str]) -> sparse.csr_array:
        """Return the identity matrix without the base level's column, as a sparse (levels, levels − 1) array."""
        n_levels = len(levels)
        n_coefficients = n_levels - 1
        # Every row has one entry, except the base level's row, which has none.
        row_starts = np.arange(n_levels + 1)
        row_starts[self._base_index(levels) + 1 :] -= 1
        columns = np.arange(n_coefficients)
        return sparse.csr_array((np.ones(n_coefficients), columns, row_starts), shape=(n_levels, n_coefficients))

    def _base_index(self, levels: Sequence[str]) -> int:
        """Return the position of the base among the levels: that of `reference`, or 0 if there is no reference.

        The reference is looked for as it was written, and then in the normal form that the levels' labels have.
        """
        if self.reference is None:
            return 0
        if self.reference in levels:
            return levels.index(self.reference)
        if normalise_unicode(self.reference) in levels:
            return levels.index(normalise_unicode(self.reference))
        raise MglmError(
            f"The reference {self.reference!r} is not among the levels. {suggestion(self.reference, levels, 10)} "
            "To set one factor's base alone, give contrasts as a mapping from column to contrast."
        )
