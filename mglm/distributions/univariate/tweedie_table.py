"""A Tweedie's quantiles by look-up. Given the power, its amounts depend only on the Poisson rate and a scale."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from mglm.distributions.univariate.parametric import Parametric
from mglm.families.tweedie import positive_quantile
from mglm.numerics import Array
from mglm.numerics.tables import bicubic

# A panel spans one unit of the log rate, and its normal scores, in so many steps.
_DOWN, _ACROSS, _MOST_NODES = 64, 512, 16_000
# Building a panel takes about as long as searching for so many quantiles.
_WORTH_A_PANEL = 400


# The normal scores that a table has. Claims beyond them are too small or too rare to matter, and get the nearest one.
_LOWEST_SCORE = -5.0
_HIGHEST_SCORE = 7.5
# The error of a quantile's log. Where a panel misses that, as between the modes of a power near 1, the search is used.
_TOLERANCE = 1e-4


@lru_cache(maxsize=64)
def _panel(alpha: float, start: int) -> Array | None:
    """Log quantiles on an even grid, from a polynomial through far fewer of them; NaN where it is too coarse."""
    shape, grid = np.array([8, 28]), [np.arange(-1, steps + 2) * 2 / steps - 1 for steps in (_DOWN, _ACROSS)]
    while shape.prod() <= _MOST_NODES:
        nodes = [chebyshev.chebpts1(count) for count in shape]
        down, across = (x.ravel() for x in np.meshgrid(*nodes, indexing="ij"))
        scores = _LOWEST_SCORE + (across + 1) * (_HIGHEST_SCORE - _LOWEST_SCORE) / 2
        values = np.log(positive_quantile(scores, np.exp(start + (down + 1) / 2), alpha)).reshape(shape)
        first, second = (np.linalg.inv(chebyshev.chebvander(x, x.size - 1)) for x in nodes)
        series = first @ values @ second.T
        # The last terms of a series, and the fourth differences of a grid, show what each leaves out.
        rough = ~(np.array([np.abs(series[-1]).sum(), np.abs(series[:, -2:]).sum()]) < _TOLERANCE)
        if not rough.any():
            panel = chebyshev.chebvander(grid[0], shape[0] - 1) @ series @ chebyshev.chebvander(grid[1], shape[1] - 1).T
            steep = (np.abs(np.diff(panel, 4, axis)) > 20 * _TOLERANCE for axis in (0, 1))
            return np.where(
                np.pad(next(steep), ((2, 2), (0, 0))) | np.pad(next(steep), ((0, 0), (2, 2))), np.nan, panel
            )
        shape = np.where(rough, shape * 7 // 4, shape)
    return None


class TweedieTable:
    """For a block of rows, each of which will be drawn so many times."""

    def __init__(self, law: Parametric, draws: float) -> None:
        compound = law.family.poisson_gamma(law.mu, **law.parameters)
        assert compound is not None
        rate, alpha, gamma_scale = compound
        self.rate = rate
        self.alpha = float(alpha)
        self.chance = -np.expm1(-rate)
        self.scale = gamma_scale if law.scale is None else gamma_scale * law.scale
        level = np.log(np.where(rate > 0, rate, 1e-300))
        starts, index = np.unique(np.floor(level), return_inverse=True)
        wanted = draws * np.bincount(index, np.nan_to_num(self.chance)) > _WORTH_A_PANEL
        panels = [
            _panel(float(alpha), int(start)) if want else None for start, want in zip(starts, wanted, strict=True)
        ]
        kept, absent = np.array([panel is not None for panel in panels]), np.full((_DOWN + 3, _ACROSS + 3), np.nan)
        self.values = np.vstack([absent, *(panel for panel in panels if panel is not None)])
        self.down = (np.cumsum(kept) * kept)[index] * (_DOWN + 3) + 1 + np.minimum(level % 1, 1 - 1e-12) * _DOWN

    @staticmethod
    def suits(law: Parametric) -> bool:
        """Return whether the family is a Poisson sum of gammas whose shape is the same on every row."""
        if type(law) is not Parametric:
            return False
        first = law.take(slice(1))
        with np.errstate(all="ignore"):
            compound = law.family.poisson_gamma(first.mu, **first.parameters)
        return compound is not None and not np.ndim(compound[1])

    def at_scores(self, scores: Array, rows: Array) -> Array:
        """Return the amounts that have these normal scores, given a claim. The scores and rows broadcast together."""
        scores, rows = np.broadcast_arrays(np.clip(scores, _LOWEST_SCORE, _HIGHEST_SCORE), rows)
        shape = scores.shape
        scores = scores.ravel()
        rows = rows.ravel()
        across = 1 + (scores - _LOWEST_SCORE) * (_ACROSS / (_HIGHEST_SCORE - _LOWEST_SCORE))
        amounts = np.exp(bicubic(self.values, self.down[rows], across))
        missed = np.flatnonzero(np.isnan(amounts))
        if missed.size:
            amounts[missed] = positive_quantile(scores[missed], self.rate[rows[missed]], self.alpha)
        return (amounts * self.scale[rows]).reshape(shape)
