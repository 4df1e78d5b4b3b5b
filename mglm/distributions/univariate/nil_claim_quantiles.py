"""Quantiles of a total of claims of which some are nil, given that it is positive, for many values at once.

A *tail* is an upper tail probability given a payment, and a *cell* is one row with one tail. The total is a mixture
over the number of paid claims, so each quantile takes a search. Cells that differ only in their scale share a table.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from mglm.data.reductions import kinds_of_equal_rows
from mglm.distributions.traits import traits
from mglm.distributions.univariate import quantile_tables
from mglm.distributions.univariate.parametric import Parametric
from mglm.families.nil_claims import WithNilClaims
from mglm.numerics import Array
from mglm.numerics.tables import LookupTable, tabulate

# A table takes about twice as long to make as so many searches, and mostly serves later calls too.
_MIN_CELLS_PER_TABLE = 250
# So many tables are kept for later calls. Each takes from 15 kB.
_MAX_KEPT_TABLES = 512
# The error of a table in the log of a total. It is far below that of any price or simulation.
_TABLE_TOLERANCE = 1e-6
# A quantile function that needs more intervals has a corner or ripples. Finer tables would cost more than they save.
_MAX_TABLE_INTERVALS = 768
# A tail of 1 would have no finite logit, so it gets this one, which is as near as rounding lets a tail come.
_MIN_LOGIT = -36.0
# The square of a total must not overflow.
_MAX_TOTAL = 1e140


def positive_total_quantiles(distribution: Parametric, tails: Array) -> Array:
    """Return the y with P(total > y | total > 0) = tail, as (rows, points), for totals with nil claims.

    `tails` is (rows, points), or (1, points) if all rows share them.
    """
    n_points = tails.shape[1]
    shape = (distribution.n_rows, n_points)
    cell_tails = np.broadcast_to(tails, shape).ravel()
    cells = distribution.take(np.repeat(np.arange(distribution.n_rows), n_points))
    totals = np.empty(cell_tails.size)

    # The positive total of one claim is a paid claim, whatever the probability of a payment.
    is_single = np.broadcast_to(cells.parameters.get("trials", 1.0) <= 1, totals.shape)
    single = np.flatnonzero(is_single)
    if single.size:
        paid_claims = cells.take(single).paid_claim
        totals[single] = quantile_tables.quantiles_by_table(paid_claims, cell_tails[single, None])[:, 0]

    several = np.flatnonzero(~is_single)
    totals[several] = _mixture_quantiles(cells.take(several), cell_tails[several])
    return totals.reshape(shape)


def _mixture_quantiles(cells: Parametric, tails: Array) -> Array:
    """Return the y with P(total > y | total > 0) = tail in each cell: from a table if it has one, or by a search."""
    family = cells.family
    assert isinstance(family, WithNilClaims)
    with np.errstate(divide="ignore"):
        logits = np.clip(np.log1p(-np.minimum(tails, 1.0)) - np.log(tails), _MIN_LOGIT, quantile_tables.MAX_LOGIT)
    log_scales, standard = _without_scale(cells)

    log_totals = np.full(tails.size, np.nan)
    for group in _large_groups_of_equal_cells(standard):
        example = standard.take(group[:1])
        parameter_items = tuple((name, float(np.squeeze(value))) for name, value in example.parameters.items())
        table = _log_quantile_table(family, float(example.mu[0]), parameter_items)
        if table is not None:
            log_totals[group] = table(np.arcsinh(logits[group]))

    remaining = np.flatnonzero(np.isnan(log_totals))
    if remaining.size:
        searched = standard.take(remaining)
        log_totals[remaining] = family.log_positive_quantile(logits[remaining], searched.mu, **searched.parameters)
    return np.exp(np.minimum(log_scales + log_totals, np.log(_MAX_TOTAL)))


def _without_scale(cells: Parametric) -> tuple[Array, Parametric]:
    """Return the log of each cell's scale, and the distribution of its total divided by that scale.

    The scale is μ for a scale family, and exp(μ) for a lognormal. For any other family of paid claims it is 1.
    """
    paid_family = cells.paid_claim.family
    paid_traits = traits(paid_family)
    zeros = np.zeros(cells.n_rows)
    if paid_traits.is_normal and paid_traits.transform is not None and paid_traits.transform.multiplicative:
        return cells.mu, replace(cells, mu=zeros)
    if paid_family.scale_family:
        with np.errstate(divide="ignore"):
            return np.log(cells.mu), replace(cells, mu=np.ones(cells.n_rows))
    return zeros, cells


def _large_groups_of_equal_cells(cells: Parametric) -> Iterator[Array]:
    """Yield the positions of the cells that have the same μ, count and other parameters, if they repay a table."""
    if cells.n_rows < _MIN_CELLS_PER_TABLE:
        return
    columns = [values for values in (cells.mu, *cells.parameters.values()) if np.ndim(values)]
    kind_of_cell, _ = kinds_of_equal_rows(columns, cells.n_rows)
    for kind in np.flatnonzero(np.bincount(kind_of_cell) >= _MIN_CELLS_PER_TABLE):
        yield np.flatnonzero(kind_of_cell == kind)


@lru_cache(maxsize=_MAX_KEPT_TABLES)
def _log_quantile_table(
    family: WithNilClaims, mu: float, parameter_items: tuple[tuple[str, float], ...]
) -> LookupTable | None:
    """Return a table of the log of a positive total's quantile, or None if no table is accurate enough.

    Its argument is the inverse hyperbolic sine of the logit of the cdf, which puts most knots near the median.
    """

    def log_quantiles(arguments: Array) -> Array:
        return family.log_positive_quantile(np.sinh(arguments), np.full(arguments.size, mu), **dict(parameter_items))

    low, high = np.arcsinh([_MIN_LOGIT, quantile_tables.MAX_LOGIT])
    return tabulate(log_quantiles, low, high, _TABLE_TOLERANCE, _MAX_TABLE_INTERVALS)
