"""A Tweedie's quantiles by look-up. Given the power, its amounts depend only on the Poisson rate and a scale."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from mglm.distributions.univariate.parametric import Distribution
from mglm.families.tweedie import Tweedie, compound, positive_quantile
from mglm.numerics import Array
from mglm.numerics.special import normal_score
from mglm.numerics.tables import bicubic

# A panel spans one unit of the log rate, and its normal scores, in so many steps.
_DOWN, _ACROSS, _MOST_NODES = 64, 512, 16_000
# Building a panel takes about as long as searching for so many quantiles.
_WORTH_A_PANEL = 400


class Span(NamedTuple):
    """The normal scores that a table has, and the error of a quantile's log.

    Where a panel misses that, as between the modes of a power near 1, the search is used.
    """

    low: float
    high: float
    tolerance: float


_FOR_DRAWS = Span(-4.5, 4.5, 1e-5)


@lru_cache(maxsize=64)
def _panel(alpha: float, start: int, span: Span) -> Array | None:
    """Log quantiles on an even grid, from a polynomial through far fewer of them; NaN where it is too coarse."""
    shape, grid = np.array([8, 28]), [np.arange(-1, steps + 2) * 2 / steps - 1 for steps in (_DOWN, _ACROSS)]
    while shape.prod() <= _MOST_NODES:
        nodes = [chebyshev.chebpts1(count) for count in shape]
        down, across = (x.ravel() for x in np.meshgrid(*nodes, indexing="ij"))
        scores = span.low + (across + 1) * (span.high - span.low) / 2
        values = np.log(positive_quantile(scores, np.exp(start + (down + 1) / 2), alpha)).reshape(shape)
        first, second = (np.linalg.inv(chebyshev.chebvander(x, x.size - 1)) for x in nodes)
        series = first @ values @ second.T
        # The last terms of a series, and the fourth differences of a grid, show what each leaves out.
        rough = ~(np.array([np.abs(series[-1]).sum(), np.abs(series[:, -2:]).sum()]) < span.tolerance)
        if not rough.any():
            panel = chebyshev.chebvander(grid[0], shape[0] - 1) @ series @ chebyshev.chebvander(grid[1], shape[1] - 1).T
            steep = (np.abs(np.diff(panel, 4, axis)) > 20 * span.tolerance for axis in (0, 1))
            return np.where(
                np.pad(next(steep), ((2, 2), (0, 0))) | np.pad(next(steep), ((0, 0), (2, 2))), np.nan, panel
            )
        shape = np.where(rough, shape * 7 // 4, shape)
    return None


class TweedieTable:
    """For a block of rows, each of which will be drawn so many times."""

    def __init__(self, law: Distribution, draws: float, span: Span = _FOR_DRAWS) -> None:
        _, _, rate, unit, alpha = compound(np.ones(law.mu.size), law.mu, **law.parameters)
        self.span, self.rate, self.alpha = span, rate, float(alpha)
        self.chance, self.scale = -np.expm1(-rate), (1.0 if law.scale is None else law.scale) / unit
        level = np.log(np.where(rate > 0, rate, 1e-300))
        starts, index = np.unique(np.floor(level), return_inverse=True)
        wanted = draws * np.bincount(index, np.nan_to_num(self.chance)) > _WORTH_A_PANEL
        panels = [
            _panel(float(alpha), int(start), span) if want else None for start, want in zip(starts, wanted, strict=True)
        ]
        kept, absent = np.array([panel is not None for panel in panels]), np.full((_DOWN + 3, _ACROSS + 3), np.nan)
        self.values = np.vstack([absent, *(panel for panel in panels if panel is not None)])
        self.down = (np.cumsum(kept) * kept)[index] * (_DOWN + 3) + 1 + np.minimum(level % 1, 1 - 1e-12) * _DOWN

    @staticmethod
    def suits(law: Distribution) -> bool:
        return type(law) is Distribution and type(law.family) is Tweedie and not np.ndim(law.parameters["power"])

    def quantile(self, u: Array, rows: Array) -> Array:
        """For uniforms above the chance of no claim."""
        return self.at_scores(-normal_score(np.log((1 - u) / self.chance[rows])), rows)

    def at_scores(self, scores: Array, rows: Array) -> Array:
        """Of the amount given a claim. The scores and the rows broadcast together."""
        (scores, rows), (low, high, _) = np.broadcast_arrays(scores, rows), self.span
        shape, scores, rows = scores.shape, scores.ravel(), rows.ravel()
        amounts = np.exp(bicubic(self.values, self.down[rows], 1 + (scores - low) * (_ACROSS / (high - low))))
        if (rest := np.flatnonzero(~((scores >= low) & (scores <= high)) | np.isnan(amounts))).size:
            amounts[rest] = positive_quantile(np.clip(scores[rest], -8.2, 8.2), self.rate[rows[rest]], self.alpha)
        return (amounts * self.scale[rows]).reshape(shape)
