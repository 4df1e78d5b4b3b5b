"""The test of an interaction as a random effect on the cells of a two-way table, from each cell's sums alone.

A cell with the score u and the information b has the working response z = u/b. The model for it is

    z = row effect + column effect + interaction + noise,    interaction ~ N(0, v),    noise ~ N(0, 1/b)

The row and column effects are fixed, and the prior variance v is estimated by REML.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mglm.numerics import Array

# The prior variances that are tried first, in units of the noise of a cell with the mean information.
_COARSE_GRID = 10.0 ** np.arange(-4, 4.1, 0.5)
# The multiples of the best of those that are tried next. They reach to its two neighbours.
_FINE_GRID = 10.0 ** np.linspace(-0.5, 0.5, 13)
# To bound memory, the variances that are tried at once, times the table's cells, are about this many at most.
_MAX_ENTRIES_AT_ONCE = 1_000_000
# Stands in for an information of zero, so that a division by it stays finite.
_MIN_INFORMATION = 1e-300
# A smaller eigenvalue of the columns' information, once that is free of units, is rounding.
_MIN_EIGENVALUE = 1e-9


class InteractionTest(NamedTuple):
    """The REML fit of a random interaction on a two-way table.

    Attributes:
        df: The cells with data, less the rank of the row and column effects.
        spread: The estimated standard deviation of the interaction's effects.
        likelihood_ratio: Twice the gain in restricted log-likelihood over no interaction.
        effects: Each cell's predicted effect beyond its row's and its column's, in the shape of the table.
    """

    df: int
    spread: float
    likelihood_ratio: float
    effects: Array


def interaction_test(score: Array, information: Array, squared_scores: Array) -> InteractionTest:
    """Return the restricted likelihood ratio for a random interaction in a two-way table, beside free main effects.

    Each cell's working response is score / information. The interaction's variance is found by REML, on a coarse grid
    and then on a fine one. A cell whose rows vary more than the family says is given that larger variance, so that one
    large claim is no pattern.

    The result also has the degrees of freedom, the standard deviation of the interaction, and each cell's predicted
    effect. If the main effects leave no degree of freedom, or no positive variance is more likely than zero, the ratio,
    the standard deviation and the effects are zero.

    Args:
        score: The sum of the scores ∂ℓ/∂η of each cell's data, as (levels of one factor, levels of the other).
        information: The sum of their information, in the same shape.
        squared_scores: The sum of their squared scores, in the same shape.
    """
    has_data = information > 0
    is_used_row = has_data.any(axis=1)
    is_used_column = has_data.any(axis=0)
    used = np.ix_(is_used_row, is_used_column)

    # Scaling the score and the information alike keeps the working response, and raises its variance.
    score_variance = np.maximum(np.maximum(information, squared_scores), _MIN_INFORMATION)
    robust_weight = np.where(has_data, information / score_variance, 0.0)
    cell_score = (score * robust_weight)[used]
    cell_information = (information * robust_weight)[used]

    effects = np.zeros(score.shape)
    if not cell_information.size:
        return InteractionTest(df=0, spread=0.0, likelihood_ratio=0.0, effects=effects)
    # The rows' effects are eliminated, so the factor with more levels is put in the rows.
    is_tall = is_used_row.sum() >= is_used_column.sum()
    table = _TwoWayTable(cell_score, cell_information) if is_tall else _TwoWayTable(cell_score.T, cell_information.T)
    df = int(np.count_nonzero(cell_information) - table.rank_of_main_effects)
    if df == 0:
        return InteractionTest(df=0, spread=0.0, likelihood_ratio=0.0, effects=effects)

    mean_information = cell_information[cell_information > 0].mean()
    variance, ratio = _maximise_reml(table, mean_information)
    if ratio <= 0:
        return InteractionTest(df, spread=0.0, likelihood_ratio=0.0, effects=effects)
    predicted = table.interaction_effects(variance)
    effects[used] = predicted if is_tall else predicted.T
    return InteractionTest(df, spread=float(np.sqrt(variance)), likelihood_ratio=ratio, effects=effects)


def _maximise_reml(table: "_TwoWayTable", mean_information: float) -> tuple[float, float]:
    """Return the best positive variance for a table's random interaction, and its likelihood ratio against zero.

    The restricted likelihood is searched on a coarse logarithmic grid, and then on a fine one around the best point.
    The grids are in units of 1 / `mean_information`, which is the noise of a usual cell.
    """
    coarse_variances = _COARSE_GRID / mean_information
    criteria = table.reml_criteria(np.append(0.0, coarse_variances))
    criterion_at_zero = criteria[0]
    best_coarse_variance = coarse_variances[np.argmax(criteria[1:])]

    fine_variances = best_coarse_variance * _FINE_GRID
    ratios = table.reml_criteria(fine_variances) - criterion_at_zero
    return fine_variances[np.argmax(ratios)], float(ratios.max())


class _MainEffectEquations(NamedTuple):
    """The weighted least squares equations for a table's row and column effects, for several prior variances.

    The interaction has been integrated out, so each cell's working response z has the weight w = 1 / (1/b + v).

    Attributes:
        cell_scores: w z, as (variances, rows, columns).
        cell_weights: w, in the same shape.
        row_weights: Each row's sum of w, as (variances, rows).
        column_information: The information on the column effects once the row effects are eliminated, as
            (variances, columns, columns).
        column_scores: The right side that goes with it, as (variances, columns).
    """

    cell_scores: Array
    cell_weights: Array
    row_weights: Array
    column_information: Array
    column_scores: Array


@dataclass(frozen=True, eq=False)
class _TwoWayTable:
    """A table of working responses, with a fixed effect for each row and each column, and a random one for each cell.

    Attributes:
        score: Each cell's score u, as (rows, columns). The rows are eliminated, so they should be the longer side.
        information: Each cell's information b. Every row and every column has some.
    """

    score: Array
    information: Array

    def _main_effect_equations(self, variances: Array) -> _MainEffectEquations:
        """Return the normal equations of the row and column effects, for each prior variance v of the interaction.

        A cell with the information b has the weight w = b / (1 + v b). The rows' block of the equations is diagonal, so
        it is eliminated, which leaves its Schur complement for the columns.
        """
        shrinkage = 1 / (1 + variances[:, None, None] * self.information)
        cell_scores = self.score * shrinkage
        cell_weights = self.information * shrinkage
        row_weights = cell_weights.sum(axis=2)
        fraction_of_row = cell_weights / row_weights[:, :, None]

        n_columns = cell_weights.shape[2]
        column_weights = cell_weights.sum(axis=1)
        column_information = column_weights[:, None] * np.eye(n_columns) - cell_weights.mT @ fraction_of_row
        row_scores = cell_scores.sum(axis=2)
        column_scores = cell_scores.sum(axis=1) - np.einsum("vi,vij->vj", row_scores, fraction_of_row)
        return _MainEffectEquations(cell_scores, cell_weights, row_weights, column_information, column_scores)

    @cached_property
    def _column_contrasts(self) -> Array:
        """Return a basis of the contrasts of column effects that can be estimated beside the row effects.

        It is (columns, contrasts), from the eigenvectors of the columns' information once the rows are eliminated. Only
        the pattern of empty cells decides the space that it spans, so one basis serves every prior variance.
        """
        (column_information,) = self._main_effect_equations(variances=np.zeros(1)).column_information
        scale = np.sqrt(self.information.sum(axis=0))
        eigenvalues, eigenvectors = np.linalg.eigh(column_information / scale / scale[:, None])
        return eigenvectors[:, eigenvalues > _MIN_EIGENVALUE] / scale[:, None]

    @property
    def rank_of_main_effects(self) -> int:
        """Return the number of row and column effects that can be estimated together."""
        n_rows = len(self.score)
        return n_rows + self._column_contrasts.shape[1]

    def _solve_columns(self, equations: _MainEffectEquations) -> tuple[Array, Array]:
        """Return the column effects for each prior variance, and the log-determinant of their information.

        The equations are singular, so they are solved within the contrasts that can be estimated.
        """
        contrasts = self._column_contrasts
        information = contrasts.T @ equations.column_information @ contrasts
        scores = equations.column_scores @ contrasts
        coefficients = np.linalg.solve(information, scores[:, :, None])[:, :, 0]
        return coefficients @ contrasts.T, np.linalg.slogdet(information).logabsdet

    def reml_criteria(self, variances: Array) -> Array:
        """Return twice the restricted log-likelihood, but for a constant, at each prior variance of the interaction.

        The variances are taken in batches, to bound the memory.
        """
        n_batches = min(1 + variances.size * self.score.size // _MAX_ENTRIES_AT_ONCE, variances.size)
        return np.concatenate([self._reml_criteria_of_batch(batch) for batch in np.array_split(variances, n_batches)])

    def _reml_criteria_of_batch(self, variances: Array) -> Array:
        """Return twice the restricted log-likelihood, but for a constant, at each prior variance v of the interaction.

        The effects are integrated out in turn: the cells', the rows' and the columns'. Each stage adds
        scoreᵀ information⁻¹ score − log |information|. For a cell with the score u and the information b, and with the
        normalising constant of its prior, that is v u² / (1 + v b) − log(1 + v b).
        """
        equations = self._main_effect_equations(variances)
        v = variances[:, None, None]
        from_cells = np.sum(v * equations.cell_scores * self.score - np.log1p(v * self.information), axis=(1, 2))

        row_scores = equations.cell_scores.sum(axis=2)
        from_rows = np.sum(row_scores**2 / equations.row_weights - np.log(equations.row_weights), axis=1)

        column_effects, log_determinants = self._solve_columns(equations)
        return from_cells + from_rows + np.sum(equations.column_scores * column_effects, axis=1) - log_determinants

    def interaction_effects(self, variance: float) -> Array:
        """Return the best linear unbiased prediction of each cell's interaction, for its prior `variance` v.

        It is v w (z − row effect − column effect), where z is the cell's working response and w = 1 / Var(z).
        """
        equations = self._main_effect_equations(np.array([variance]))
        (cell_scores,) = equations.cell_scores
        (cell_weights,) = equations.cell_weights
        (row_weights,) = equations.row_weights

        (column_effects,), _ = self._solve_columns(equations)
        row_effects = (cell_scores.sum(axis=1) - cell_weights @ column_effects) / row_weights
        return variance * (cell_scores - cell_weights * (row_effects[:, None] + column_effects))
