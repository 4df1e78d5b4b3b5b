"""The way from a response's uniform to what all the shocks leave of it, and back, once their factors are known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mglm.base.bounds import MAX_UNIFORM, MIN_UNIFORM, Bounds
from mglm.base.copula import Copula
from mglm.copulas.compiled import quick_conditional_cdf, quick_conditional_quantile
from mglm.distributions.margins import Margins
from mglm.distributions.shocks.conditional import Links, ShockedRows
from mglm.distributions.univariate.given_history import transformed_log_uniforms
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.numerics import Array
from mglm.numerics.curves import IncreasingCurves

# A uniform that goes into a link's quantile function is kept between the logs of these, where the result is finite.
_MIN_LOG_UNIFORM = float(np.log(MIN_UNIFORM))
_MAX_LOG_UNIFORM = float(np.log(MAX_UNIFORM))
# A tail probability is kept this far above 0, where a quantile may be infinite.
_MIN_TAIL = 1 - MAX_UNIFORM


@dataclass(frozen=True, eq=False)
class LinkChain:
    """The links of one response in some cells, with the factors that it is tied to there.

    Attributes:
        links: The link of each shock that moves the response, in order.
        log_factors: For each link, the log of its factor in each cell.
        score_move: Under parameter risk with a history of tied rows, each cell's curve for the normal score that the
            shocks leave. It takes that score to the one that the fitted history would draw in its place.
    """

    links: Sequence[Copula]
    log_factors: Sequence[Array]
    score_move: IncreasingCurves | None = None

    @classmethod
    def given_counts(
        cls, margin: int, shocks: Sequence[Links], log_factors: Sequence[Array], counts: ShockedRows
    ) -> "LinkChain":
        """Return the chain of a response that is conditional on counts. It sees each factor given those counts.

        Args:
            margin: The response.
            shocks: The links of each shock.
            log_factors: The log of each shock's factor in each cell.
            counts: The bounds of the response's count in each cell, and of any counts that that is conditional on.
        """
        n_needed_shocks = max(number for number, links in enumerate(shocks) if margin in links) + 1
        own_links = []
        seen_factors = []
        for number in range(n_needed_shocks):
            links = shocks[number]
            if margin in links:
                own_links.append(links[margin])
                seen_factors.append(counts.factor_seen_by(links, margin, log_factors[number]))
            if number + 1 < n_needed_shocks:
                counts = counts.given_factor(links, log_factors[number])
        return cls(own_links, seen_factors)

    def take(self, cells: Array) -> "LinkChain":
        """Return the chain in the cells at these positions, which may repeat."""
        score_move = None if self.score_move is None else self.score_move.take(cells)
        return LinkChain(self.links, [log_factor[cells] for log_factor in self.log_factors], score_move)

    def log_cdf(self, log_u: Array) -> Array:
        """Return log P(U ≤ u | the factors) in each cell, which is the log of what the shocks leave of u."""
        for link, log_factor in zip(self.links, self.log_factors, strict=True):
            log_u = quick_conditional_cdf(link, log_u, Bounds(log_factor), which=0)
        if self.score_move is not None:
            log_u = transformed_log_uniforms(self.score_move, log_u)
        return log_u

    def log_quantile(self, log_left: Array) -> Array:
        """Return the log of the uniform of which the shocks leave this much, in each cell. It inverts `log_cdf`."""
        log_u = log_left
        if not log_u.size:
            return log_u
        if self.score_move is not None:
            log_u = transformed_log_uniforms(self.score_move.inverse(), log_u)
        for link, log_factor in zip(self.links[::-1], self.log_factors[::-1], strict=True):
            log_p = np.clip(log_u, _MIN_LOG_UNIFORM, _MAX_LOG_UNIFORM)
            log_u = quick_conditional_quantile(link, log_p, Bounds(log_factor), which=0)
        return log_u

    def plain_tails(self, tails_left: Array) -> Array:
        """Return 1 − u in each cell, for the uniform u of which the shocks leave 1 − `tails_left`."""
        return np.clip(-np.expm1(self.log_quantile(np.log1p(-tails_left))), _MIN_TAIL, MAX_UNIFORM)

    def side_left(self, side: Bounds) -> Bounds:
        """Return what the shocks leave of each cell's bounds log F(y−) and log F(y)."""
        upper = self.log_cdf(side.upper)
        if side.all_points:
            return Bounds.between(upper, upper)
        lower = np.where(side.is_point, upper, self.log_cdf(side.lower))
        return Bounds.between(np.minimum(lower, upper), upper)


class ShockedQuantiles(QuantileFunction):
    """The quantile function of a response given the factors. Its rows are cells, each with its own factors.

    Its uniforms and its `claim_probability` are those that the shocks leave, and its `distribution` is the plain one.
    It shares the tables of the plain quantile function.
    """

    def __init__(self, plain: QuantileFunction, rows: Array, chain: LinkChain) -> None:
        """Prepare the quantiles of cells that have these `rows` of the `plain` function, and the links in `chain`."""
        super().__init__(plain.distribution.take(rows), n_quantiles_per_row=1)
        self._plain = plain
        self._rows = rows
        self._chain = chain
        if self.claim_probability is not None:
            self.claim_probability = -np.expm1(chain.log_cdf(log_no_claim(plain)[rows]))

    def given_a_claim(self, rows: Array, tails: Array) -> Array:
        """Return the smallest y with P(Y > y | Y is not zero, the factors) ≤ tail, as (cells, points)."""
        shape = (rows.size, tails.shape[1])
        cells = np.repeat(rows, shape[1])
        tails = np.broadcast_to(tails, shape).ravel()
        if self.claim_probability is not None:
            tails = tails * self.claim_probability[cells]

        plain_rows = self._rows[cells]
        plain_tails = self._chain.take(cells).plain_tails(tails)
        if self._plain.claim_probability is not None:
            plain_tails = np.minimum(plain_tails / self._plain.claim_probability[plain_rows], MAX_UNIFORM)
        return self._plain.given_a_claim(plain_rows, plain_tails[:, None]).reshape(shape)

    def bounds_of_counts(self, rows: Array, counts: Array) -> Bounds:
        """Return what the shocks leave of log F(y−) and log F(y), for a count in each of these cells."""
        return self._chain.take(rows).side_left(super().bounds_of_counts(rows, counts))


def log_no_claim(quantiles: QuantileFunction) -> Array:
    """Return each row's log P(Y = 0), which is −∞ for a response that cannot be exactly zero."""
    if quantiles.claim_probability is None:
        return np.full(quantiles.distribution.n_rows, -np.inf)
    return np.log1p(-np.clip(quantiles.claim_probability, 0, 1))


def sides_in_cells(margins: Margins, rows: Array, values: Mapping[int, Array]) -> dict[int, Bounds]:
    """Return log F(y−) and log F(y) for some responses' `values` in cells that have these `rows`, by margin.

    A total over a predicted count is given that count, which must be among the `values`. A value is left unobserved if
    it is NaN, if it is a total over no claims, or if it adds up several claims that were fitted one by one.
    """
    sides = {}
    for margin, y in values.items():
        is_observed = ~np.isnan(y)
        if margins.is_joined(margin):
            cells = np.flatnonzero(is_observed)
            distribution = margins.without_history(margin).take(rows[cells])
        else:
            count_margin = margins.count_margin(margin)
            counts = margins.count(margin).mean()[rows] if count_margin is None else values[count_margin]
            sizes = margins.claim_sizes(margin)
            has_cdf = counts > 0 if sizes.has_total_distribution else counts == 1
            cells = np.flatnonzero(is_observed & has_cdf)
            distribution_at = sizes.total_distribution if sizes.has_total_distribution else sizes.claim_distribution
            distribution = distribution_at(rows[cells], counts[cells])

        lower = np.full(rows.size, -np.inf)
        upper = np.zeros(rows.size)
        if cells.size:
            observed = Bounds.between(*distribution.bounds(y[cells]))
            lower[cells] = observed.lower
            upper[cells] = observed.upper
        sides[margin] = Bounds(lower, upper)
    return sides
