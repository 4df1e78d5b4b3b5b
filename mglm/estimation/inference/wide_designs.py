"""The designs of many small predictors, side by side in one dense matrix.

Sums by key take a call for each pair of predictors, and 200 negative binomial margins have 80,000 pairs. Where the
predictors are many and each has few coefficients, one matrix product gives all pairs far sooner.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mglm.design.maps import CoefficientMaps
from mglm.design.products import Pieces
from mglm.numerics import Array
from mglm.numerics.information import dense

# Fewer predictors have few pairs. And a pair of larger predictors is quicker by key than as a product of matrices.
_MIN_PREDICTORS = 24
_MAX_MEAN_COEFFICIENTS = 32
# The entries of the matrix for one part of a block, which take 32 MB.
_ENTRIES_PER_PART = 2**22


def is_wide(maps: Sequence[CoefficientMaps]) -> bool:
    """Return whether predictors with these maps are so many, and so small, that one dense matrix serves them best."""
    if len(maps) < _MIN_PREDICTORS or any(predictor_maps.eliminated.size for predictor_maps in maps):
        return False
    return sum(predictor_maps.size for predictor_maps in maps) <= _MAX_MEAN_COEFFICIENTS * len(maps)


def rows_per_wide_part(maps: Sequence[CoefficientMaps]) -> int:
    """Return how many rows the dense matrix of these predictors may have at once."""
    return max(_ENTRIES_PER_PART // sum(predictor_maps.size for predictor_maps in maps), 1)


def dense_model_matrix(pieces: Pieces, maps: CoefficientMaps, n_rows: int) -> Array:
    """Return one predictor's model matrix X = Σᵢ Pᵢ Mᵢ on a block, as a dense (rows, coefficients)."""
    matrix = np.zeros((n_rows, maps.size))
    for piece, piece_map in zip(pieces, maps.matrices, strict=True):
        by_key = dense(piece_map).reshape(piece.n_keys, -1, maps.size)
        if piece.key is None:
            matrix += by_key[0] if piece.values is None else piece.values @ by_key[0]
        elif piece.values is None:
            matrix += by_key[piece.key, 0]
        else:
            for k, column in enumerate(piece.values.T):
                matrix += column[:, None] * by_key[piece.key, k]
    # The products take one column at a time.
    return np.asfortranarray(matrix)


class WideDesign(NamedTuple):
    """The dense model matrix of each predictor on a block, as `matrices` of (rows, coefficients)."""

    matrices: Sequence[Array]

    @classmethod
    def of(cls, designs: Sequence[Pieces], maps: Sequence[CoefficientMaps], n_rows: int) -> "WideDesign":
        """Return the model matrices of the predictors that have these designs and these maps."""
        return cls([dense_model_matrix(*design, n_rows) for design in zip(designs, maps, strict=True)])

    def products(self, multipliers: Sequence[Array | float], repeats: Array | None) -> Array:
        """Return the symmetric matrix whose block (i, j) is Σ mᵢ mⱼ xᵢ xⱼᵀ over the rows, with their `repeats`.

        Each predictor has one of the `multipliers` m, with a value for each row.
        """
        root_of_repeats = 1.0 if repeats is None else np.sqrt(repeats)
        edges = np.cumsum([0, *(matrix.shape[1] for matrix in self.matrices)])
        scaled = np.empty((edges[-1], len(self.matrices[0])))
        for k, (matrix, multiplier) in enumerate(zip(self.matrices, multipliers, strict=True)):
            np.multiply(matrix.T, multiplier * root_of_repeats, out=scaled[edges[k] : edges[k + 1]])
        return scaled @ scaled.T
