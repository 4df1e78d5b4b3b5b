"""A Tweedie's quantiles by look-up.

A Tweedie is the sum of a Poisson number of gammas. The power sets the gammas' shape α. So, given the power, its
amounts depend only on the Poisson rate and on a scale. A *panel* is a table of log quantiles for a scale of 1. Its
lines cover one unit of the log rate, and its columns cover the normal scores.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from mglm.distributions.univariate.parametric import Parametric
from mglm.families.tweedie import quantile_given_a_claim
from mglm.numerics import Array
from mglm.numerics.tables import bicubic

# A panel spans its unit of the log rate, and its normal scores, in so many even steps.
_N_RATE_STEPS = 64
_N_SCORE_STEPS = 512
# Bicubic interpolation needs one more knot beyond each end.
_PANEL_SHAPE = (_N_RATE_STEPS + 3, _N_SCORE_STEPS + 3)
# The Chebyshev nodes that are tried first, in the log rate and in the score. Each node costs a search for a quantile.
_INITIAL_NODES = (8, 28)
_MAX_NODES = 16_000
# Building a panel takes about as long as searching for so many quantiles.
_MIN_QUANTILES_FOR_PANEL = 400
# The normal scores that a table has. Claims beyond them are too small or too rare to matter, and get the nearest one.
_MIN_SCORE = -5.0
_MAX_SCORE = 7.5
# The error of a quantile's log. Where a panel misses that, as between the modes of a power near 1, the search is used.
_TOLERANCE = 1e-4
# The error of cubic interpolation is about 3/128 of the fourth difference, so this keeps it within the tolerance.
_MAX_FOURTH_DIFFERENCE = 20 * _TOLERANCE
# This stands in for a Poisson rate of zero, which has no log.
_MIN_RATE = 1e-300
# Rounding must not put a log rate at the very end of its panel.
_MAX_FRACTION_OF_PANEL = 1 - 1e-12


@lru_cache(maxsize=64)
def _panel(alpha: float, first_log_rate: int) -> Array | None:
    """Return a Tweedie's log quantiles given a claim, on an even grid of (log Poisson rates, normal scores).

    The gammas have the shape `alpha` and a scale of 1. The log rates go from `first_log_rate` to one more than that.
    The values come from a Chebyshev series through far fewer exact quantiles. They are NaN where the grid is too
    coarse for cubic interpolation. Return None if no series is accurate enough.
    """
    coefficients = _chebyshev_series(alpha, first_log_rate)
    if coefficients is None:
        return None

    n_rate_terms, n_score_terms = coefficients.shape
    rate_basis = chebyshev.chebvander(_even_grid(_N_RATE_STEPS), n_rate_terms - 1)
    score_basis = chebyshev.chebvander(_even_grid(_N_SCORE_STEPS), n_score_terms - 1)
    log_quantiles = rate_basis @ coefficients @ score_basis.T

    # Each fourth difference belongs to the middle one of its five knots.
    is_coarse = np.zeros(log_quantiles.shape, bool)
    is_coarse[2:-2, :] |= np.abs(np.diff(log_quantiles, 4, axis=0)) > _MAX_FOURTH_DIFFERENCE
    is_coarse[:, 2:-2] |= np.abs(np.diff(log_quantiles, 4, axis=1)) > _MAX_FOURTH_DIFFERENCE
    return np.where(is_coarse, np.nan, log_quantiles)


def _even_grid(n_steps: int) -> Array:
    """Return the knots that cut the interval from −1 to 1 into so many even steps, and one more beyond each end."""
    return np.arange(-1, n_steps + 2) * 2 / n_steps - 1


def _chebyshev_series(alpha: float, first_log_rate: int) -> Array | None:
    """Return the coefficients of a Chebyshev series for a Tweedie's log quantile given a claim.

    The gammas have the shape `alpha` and a scale of 1. The series has two variables, each scaled to run from −1 to 1:
    the log Poisson rate, over one unit from `first_log_rate`, and the normal score. It interpolates exact quantiles at
    Chebyshev nodes, which are added until its last terms are small. Return None if that takes too many nodes.
    """
    n_nodes = np.array(_INITIAL_NODES)
    while n_nodes.prod() <= _MAX_NODES:
        rate_nodes, score_nodes = (chebyshev.chebpts1(n) for n in n_nodes)
        rate_mesh, score_mesh = np.meshgrid(rate_nodes, score_nodes, indexing="ij")
        rates = np.exp(first_log_rate + (rate_mesh.ravel() + 1) / 2)
        scores = _MIN_SCORE + (score_mesh.ravel() + 1) * (_MAX_SCORE - _MIN_SCORE) / 2
        log_quantiles = np.log(quantile_given_a_claim(scores, rates, alpha)).reshape(n_nodes)

        rate_inverse = np.linalg.inv(chebyshev.chebvander(rate_nodes, rate_nodes.size - 1))
        score_inverse = np.linalg.inv(chebyshev.chebvander(score_nodes, score_nodes.size - 1))
        coefficients = rate_inverse @ log_quantiles @ score_inverse.T

        # The last terms in each variable show how much the series leaves out.
        error_in_rate = np.abs(coefficients[-1]).sum()
        error_in_score = np.abs(coefficients[:, -2:]).sum()
        is_accurate = np.array([error_in_rate, error_in_score]) < _TOLERANCE
        if is_accurate.all():
            return coefficients
        n_nodes = np.where(is_accurate, n_nodes, n_nodes * 7 // 4)
    return None


class TweedieTable:
    """The quantile functions of a Tweedie on a block of rows, given a claim, as one table for interpolation.

    Attributes:
        rate: Each row's Poisson rate.
        alpha: The shape of the gammas, which all rows share.
        scale: Each row's scale of the gammas, on the scale of the response.
        log_quantiles: Log quantiles for a scale of 1, in panels one below another. The first panel is all NaN. It
            serves the rows that have no panel, whose quantiles are found by a search.
        line_positions: Each row's position among the lines of that table, which need not be a whole number.
    """

    def __init__(self, distribution: Parametric, n_quantiles_per_row: float) -> None:
        """Build the table for these rows, each of which will need about `n_quantiles_per_row` quantiles.

        Rows are grouped by the whole part of their log Poisson rate. A panel is a grid of log quantiles given a claim,
        over one unit of that log rate and over normal scores. A group gets a panel if it will need enough positive
        quantiles to repay the work.

        The other rows point to a panel of NaN, so that their quantiles are found by a search.
        """
        poisson_gamma = distribution.family.poisson_gamma(distribution.mu, **distribution.parameters)
        assert poisson_gamma is not None
        rate, alpha, gamma_scale = poisson_gamma
        self.rate = rate
        self.alpha = float(alpha)
        self.scale = gamma_scale if distribution.exposure_scale is None else gamma_scale * distribution.exposure_scale

        log_rates = np.log(np.where(rate > 0, rate, _MIN_RATE))
        first_log_rates, group_of_row = np.unique(np.floor(log_rates), return_inverse=True)
        claim_probability = np.nan_to_num(-np.expm1(-rate))
        is_worthwhile = n_quantiles_per_row * np.bincount(group_of_row, claim_probability) > _MIN_QUANTILES_FOR_PANEL

        panels = [np.full(_PANEL_SHAPE, np.nan)]
        panel_of_group = np.zeros(first_log_rates.size, np.intp)
        for group in np.flatnonzero(is_worthwhile):
            panel = _panel(self.alpha, int(first_log_rates[group]))
            if panel is not None:
                panel_of_group[group] = len(panels)
                panels.append(panel)
        self.log_quantiles = np.vstack(panels)

        # The first line of a panel lies one step below its range of log rates.
        lines_per_panel, _ = _PANEL_SHAPE
        first_lines = panel_of_group[group_of_row] * lines_per_panel + 1
        self.line_positions = first_lines + np.minimum(log_rates % 1, _MAX_FRACTION_OF_PANEL) * _N_RATE_STEPS

    @staticmethod
    def suits(distribution: Parametric) -> bool:
        """Return whether the distribution is a Poisson sum of gammas whose shape is the same on every row."""
        first_row = distribution.take(slice(1))
        with np.errstate(all="ignore"):
            poisson_gamma = distribution.family.poisson_gamma(first_row.mu, **first_row.parameters)
        if poisson_gamma is None:
            return False
        _, gamma_shape, _ = poisson_gamma
        return np.ndim(gamma_shape) == 0

    def quantiles_at_scores(self, scores: Array, rows: Array) -> Array:
        """Return the quantiles, given a claim, at the probabilities Φ(score) on these rows.

        They come from the table by bicubic interpolation, or from a search where the table has NaN. The normal
        `scores` and the positions of the `rows` broadcast together, to the shape of the result.
        """
        scores, rows = np.broadcast_arrays(np.clip(scores, _MIN_SCORE, _MAX_SCORE), rows)
        shape = scores.shape
        scores = scores.ravel()
        rows = rows.ravel()

        # The first column of the table lies one step below the lowest score.
        column_positions = 1 + (scores - _MIN_SCORE) * (_N_SCORE_STEPS / (_MAX_SCORE - _MIN_SCORE))
        amounts = np.exp(bicubic(self.log_quantiles, self.line_positions[rows], column_positions))

        missing = np.flatnonzero(np.isnan(amounts))
        if missing.size:
            amounts[missing] = quantile_given_a_claim(scores[missing], self.rate[rows[missing]], self.alpha)
        return (amounts * self.scale[rows]).reshape(shape)
