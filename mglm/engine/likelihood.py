"""A likelihood of predictors: each row's derivatives by them, summed through their designs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mglm.design.maps import CoefficientMaps, information_with_curves
from mglm.design.products import Pieces
from mglm.design.summation import Summation
from mglm.engine.derivatives import Derivatives
from mglm.engine.newton import Point, Solver
from mglm.numerics import Array
from mglm.numerics.information import Information
from mglm.numerics.lazy import lazy_product

# Several predictors at once may be far from quadratic, so they get more steps than a solver has by default.
_MAX_STEPS = 200


class LikelihoodSums(NamedTuple):
    """One block's share of a log-likelihood and of its derivatives. The shares of all blocks add up.

    The sums are by key, and a design's `CoefficientMaps` take them to coefficients.

    Attributes:
        value: The log-likelihood.
        scores: For each predictor, the sums behind its score Xᵀ ∂ℓ/∂η.
        information: For each pair of predictors i ≤ j, the sums behind −Xᵢᵀ diag(∂²ℓ/∂ηᵢ∂ηⱼ) Xⱼ.
    """

    value: float
    scores: tuple[Any, ...]
    information: dict[tuple[int, int], Any]

    @classmethod
    def of(
        cls, pieces: Sequence[Pieces], derivatives: Derivatives, weights: Array | None, n_rows: int
    ) -> "LikelihoodSums":
        """Return the sums of one block.

        They are the log-likelihood, and the sums behind its score and observed information. The last two are by key,
        which is an integer for a combination of factor levels.

        Args:
            pieces: Each predictor's design on the block.
            derivatives: Each row's log-likelihood, and its derivatives by the linear predictors. They may be lazy.
            weights: What each row is multiplied by, or None for 1.
            n_rows: The number of rows.
        """
        with Summation(n_rows) as sums:
            totals = sums.totals([lazy_product(derivatives.value, weights)])
            scores = tuple(
                sums.by_keys(design, lazy_product(score, weights))
                for design, score in zip(pieces, derivatives.first, strict=True)
            )
            information = information_sums(sums, pieces, derivatives, weights)
        return cls(float(totals[0]), scores, information)


def information_sums(
    sums: Summation, pieces: Sequence[Pieces], derivatives: Derivatives, weights: Array | None
) -> dict[tuple[int, int], Any]:
    """Ask `sums` for those behind the information −Xᵢᵀ diag(w ∂²ℓ/∂ηᵢ∂ηⱼ) Xⱼ, for each pair of predictors.

    `pieces` has each predictor's design X on the block, `derivatives` has each row's derivatives by the linear
    predictors η, and `weights` has each row's w, or is None for 1.

    A key is an integer for a combination of factor levels. The sums are mapped to coefficients after the whole pass.
    """
    return {
        (i, j): sums.cross_products(pieces[i], pieces[j], -lazy_product(second_derivative, weights))
        for (i, j), second_derivative in derivatives.second.items()
    }


def assemble_matrix(maps: Sequence[CoefficientMaps], sums: dict[tuple[int, int], Any]) -> Array:
    """Return the dense symmetric matrix over all predictors' coefficients, whose block (i, j) is XᵢᵀWᵢⱼXⱼ.

    `sums` has the sums by key for each pair of predictors i ≤ j, and a pair that is missing gives zeros. `maps` take
    each predictor's keys, which number the combinations of its factor levels, to its coefficients.
    """
    edges = np.cumsum([0, *(predictor.size for predictor in maps)])
    matrix = np.zeros((edges[-1], edges[-1]))
    for (i, j), pair_sums in sums.items():
        rows = slice(edges[i], edges[i + 1])
        columns = slice(edges[j], edges[j + 1])
        block = maps[i].cross_product(maps[j], pair_sums)
        matrix[rows, columns] = block
        matrix[columns, rows] = block.T
    return matrix


def _information_with_elimination(maps: Sequence[CoefficientMaps], sums: dict[tuple[int, int], Any]) -> Information:
    """Return the information of all predictors, in a form that is not dense in the first predictor's large factor.

    No row has two levels of that factor, so its block is diagonal, and is eliminated by its Schur complement. Only
    that diagonal and the matrix's other columns are built. `sums` has the sums by key for each pair of predictors
    i ≤ j, and `maps` take each predictor's keys to its coefficients.
    """
    first, *others = maps
    first_columns, factor_diagonal = first.information_parts(sums[0, 0])

    cross_blocks = [first.cross_product(other, sums[0, j]) for j, other in enumerate(others, start=1)]
    first_by_others = np.hstack([np.zeros((first.size, 0)), *cross_blocks])
    others_by_first = np.delete(first_by_others, first.eliminated, axis=0).T

    sums_of_others = {(i - 1, j - 1): pair_sums for (i, j), pair_sums in sums.items() if i > 0}
    among_others = assemble_matrix(others, sums_of_others)

    columns = np.block([[first_columns, first_by_others], [others_by_first, among_others]])
    return Information(columns, first.eliminated, factor_diagonal)


def likelihood_solver(
    maps: Sequence[CoefficientMaps],
    sums: Callable[[Array], LikelihoodSums | None],
    value: Callable[[Array], float],
    unit: float = 1.0,
    eliminate_factor: bool = False,
    eliminate_curves: bool = False,
    eliminate_if_definite: bool = False,
) -> Solver:
    """Return the Newton solver for the coefficients of all the predictors of a likelihood.

    Args:
        maps: For each predictor, the maps from its sums by key to its coefficients.
        sums: Makes one pass for the log-likelihood and its derivatives. It may give None outside the domain.
        value: Makes one pass for the log-likelihood alone.
        unit: The amount of log-likelihood that counts as 1 in judging convergence.
        eliminate_factor: Whether to eliminate the first design's large factor by its Schur complement. That is safe
            only if a penalty keeps the factor's information positive.
        eliminate_curves: Whether to eliminate the curves of the first design's `s(x, by=f)`, if they are many.
        eliminate_if_definite: Whether to eliminate the large factor at those points where the information is definite.
    """

    def point_at(vector: Array) -> Point | None:
        """Return the log-likelihood, score and information at these coefficients, or None outside the domain."""
        totals = sums(vector)
        if totals is None or not np.isfinite(totals.value):
            return None

        scores = [predictor.to_coefficients(by_key) for predictor, by_key in zip(maps, totals.scores, strict=True)]
        information: Information
        if eliminate_curves and maps[0].curve_blocks is not None:
            information = information_with_curves(maps, totals.information)
        elif eliminate_factor or eliminate_if_definite:
            information = _information_with_elimination(maps, totals.information)
            if not eliminate_factor and not (information.is_definite and information.has_informed_levels):
                information = Information(assemble_matrix(maps, totals.information))
        else:
            information = Information(assemble_matrix(maps, totals.information))
        return Point(vector, totals.value, np.concatenate(scores), information, dispersion=unit)

    return Solver(point_at, value, max_steps=_MAX_STEPS)
