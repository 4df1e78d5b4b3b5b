"""How often a shock makes several responses of one row vast together."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mglm.base.bounds import Bounds, unobserved
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.stack import Stack
from mglm.distributions.shocks.conditional import RowsByKey, ShockedRows, row_copulas
from mglm.numerics import Array
from mglm.numerics.factor_integral import integrate_over_factor


def tail_order_under_shocks(stack: Stack, margins: Sequence[int], tails: Array) -> float:
    """Return the least κ that a shock gives: these responses are all in their top fraction s with probability s^κ.

    It is the slope of the log-probability against log s, between the two small `tails`, under each shock with the
    row's copulas. A size is taken to be tied to the factor itself. κ is 1 if it cannot be measured.
    """
    n_margins = len(stack.marginals)
    in_top_fraction = Bounds(np.log1p(-tails), np.zeros(2))
    copulas = [copula for copula in row_copulas(stack) if len(set(copula.margins) & set(margins)) > 1]
    sides = {margin: in_top_fraction if margin in margins else unobserved(2) for margin in range(n_margins)}
    rows = RowsByKey(ShockedRows(sides, Roles.all_joined(n_margins)), key_of_row=np.arange(2))

    orders = [float(len(margins))]
    for shock in stack.shocks:
        links = {margin: link for margin, link in shock.links.items() if margin in margins}
        if len(links) > 1:
            # A box's likelihood is its probability over its widths, which is s^κ / s^len(margins).
            logliks = integrate_over_factor(partial(rows.logliks_with_copulas, links, copulas), n_units=2).logliks
            orders.append(len(margins) + (logliks[1] - logliks[0]) / np.log(tails[1] / tails[0]))
    return max(min(orders), 1.0) if np.isfinite(orders).all() else 1.0
