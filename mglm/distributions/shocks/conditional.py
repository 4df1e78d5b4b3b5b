"""The responses of some rows given a shock's factor: their likelihood, and what is left of their uniforms.

A response that is conditional on a count, as the size of a claim is, is not tied to the factor V itself. A bad year has
more claims, so the claims that exist lean towards bad years. Tied to V, their sizes would no longer follow their fitted
margin. So the link joins the size to P(V ≤ v | count), which is uniform whatever the count is. This is the second tree
of a vine, and it leaves every margin as fitted.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import MIN_UNIFORM, Bounds, Box, rows_with_two_responses
from mglm.base.copula import Copula
from mglm.copulas.compiled import log_likelihood, quick_conditional_cdf
from mglm.copulas.elliptical import Elliptical
from mglm.copulas.factors.conditioning import side_given_factor
from mglm.copulas.factors.link_sums import LinkDerivatives, TiedResponse, derivative_sums, sum_over_cells
from mglm.copulas.independence import is_independence
from mglm.distributions.copulas import is_elliptical
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.stack import Stack
from mglm.numerics import Array
from mglm.numerics.factor_integral import FactorNodes, FactorPosterior, integrate_over_factor

# The links of one shock, by the position of each response's margin.
Links = Mapping[int, Copula]


class RowCopula(NamedTuple):
    """A copula within a row.

    Attributes:
        margins: The positions of the margins that it joins.
        copula: The copula.
        is_rough: Whether a likelihood that needs quasi-Monte Carlo may be a few per cent off. That is enough to weigh
            the nodes of a factor against one another.
    """

    margins: tuple[int, ...]
    copula: Copula
    is_rough: bool = False

    @property
    def is_quasi_random(self) -> bool:
        """Whether the probability of a box of intervals comes from quasi-Monte Carlo."""
        return len(self.margins) > 2 and is_elliptical(self.copula)

    def on_rows(self, rows: Array) -> "RowCopula":
        """Return the copula on the rows at these positions, which matters if a formula gives each its parameter."""
        return self._replace(copula=self.copula.on_rows(rows))

    def logliks(self, box: Box) -> Array:
        """Return the copula's log-likelihood on each row's box."""
        if not (self.is_rough and self.is_quasi_random):
            return log_likelihood(self.copula, box)
        assert isinstance(self.copula, Elliptical)
        return self.copula.rough_box_log_likelihood(box)


def row_copulas(stack: Stack, is_rough: bool = False) -> list[RowCopula]:
    """Return a model's copula and its size copula, without either if it is independence. See `RowCopula`."""
    copulas = []
    if stack.dim > 1 and not is_independence(stack.copula):
        copulas.append(RowCopula(stack.joined, stack.copula, is_rough))
    if stack.size_copula is not None:
        copulas.append(RowCopula(stack.size_copula.joined, stack.size_copula.copula, is_rough))
    return copulas


def factor_given_count(link: Copula, count: Bounds, log_factor: Array) -> Array:
    """Return log P(V ≤ v | the count), which is the factor as the claims of that count see it.

    `link` ties the count to the factor, and `count` has its log F(n − 1) and log F(n).
    """
    # The factor is the link's second argument. The result stays strictly between 0 and 1.
    log_cdf = quick_conditional_cdf(link, log_factor, count, which=1)
    return np.clip(log_cdf, np.log(MIN_UNIFORM), np.log1p(-MIN_UNIFORM))


@dataclass(frozen=True, eq=False)
class ShockedRows:
    """The observed responses of some rows, on the scale of uniforms. A row is a policy, or one of its single claims.

    Attributes:
        sides: log F(y−) and log F(y) of the responses, by the position of each margin.
        roles: Which margins are conditional on a count.
        is_claim: Whether each row is a single claim, or None if none is. A claim's row has the bounds of its policy's
            count too, but only to condition on: the count's likelihood belongs to the policy's row.
        copula_rows: If a copula's parameter has a value for each of some other rows, each row's position among those.
    """

    sides: Mapping[int, Bounds]
    roles: Roles
    is_claim: Array | None = None
    copula_rows: Array | None = None

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return next(iter(self.sides.values())).size

    def take(self, rows: Array, margins: Iterable[int] | None = None) -> "ShockedRows":
        """Return the rows at these positions, which may repeat. With `margins`, only those responses are kept."""
        kept = self.sides if margins is None else margins
        is_claim = None if self.is_claim is None else self.is_claim[rows]
        copula_rows = None if self.copula_rows is None else self.copula_rows[rows]
        sides = {margin: self.sides[margin].take(rows) for margin in kept}
        return ShockedRows(sides, self.roles, is_claim, copula_rows)

    def observed(self, margin: int) -> Bounds:
        """Return a response's bounds on the rows that have its likelihood, and the whole of [0, 1] on the others."""
        side = self.sides[margin]
        if self.is_claim is None or margin in self.roles.per_claim:
            return side
        return Bounds(np.where(self.is_claim, -np.inf, side.lower), np.where(self.is_claim, 0.0, side.upper))

    def tied_counts(self, links: Links, margin: int) -> list[int]:
        """Return the counts that a response is conditional on and that the shock moves too, outermost first."""
        return [count for count in self.roles.conditioning_chain(margin)[:-1] if count in links]

    def factor_seen_by(self, links: Links, margin: int, log_factor: Array) -> Array:
        """Return the log of the factor's uniform that a response is tied to: given its counts, if it has any."""
        for count in self.tied_counts(links, margin):
            log_factor = factor_given_count(links[count], self.sides[count], log_factor)
        return log_factor

    def given_factor(self, links: Links, log_factor: Array) -> "ShockedRows":
        """Return what is left of the rows' uniforms, once each row's factor is known to have this log."""
        sides = dict(self.sides)
        for margin in links.keys() & sides.keys():
            seen_factor = self.factor_seen_by(links, margin, log_factor)
            sides[margin] = side_given_factor(links[margin], self.sides[margin], seen_factor)
        return replace(self, sides=sides)

    def logliks(self, links: Links, log_factor: Array) -> Array:
        """Return each row's log-likelihood under the links, given that its factor has this log.

        It is relative to independence, and leaves out whatever joins the responses once the factor is known.
        """
        logliks = np.zeros(self.n_rows)
        for margin in links.keys() & self.sides.keys():
            factor = Bounds(self.factor_seen_by(links, margin, log_factor))
            logliks += log_likelihood(links[margin], [self.observed(margin), factor])
        return logliks

    def is_noisy_under(self, copulas: Sequence[RowCopula]) -> bool:
        """Return whether the likelihood of some row under these copulas has the errors of quasi-Monte Carlo."""
        return any(copula.is_quasi_random and sum(map(self._has_intervals, copula.margins)) > 2 for copula in copulas)

    def _has_intervals(self, margin: int) -> bool:
        """Return whether a response is observed as an interval of uniforms on some row, as a count is."""
        side = self.sides.get(margin)
        return side is not None and bool((side.is_observed & ~side.is_point).any())

    def copula_logliks(self, copulas: Sequence[RowCopula]) -> Array:
        """Return what these copulas add to each row's log-likelihood. A row needs two of a copula's responses."""
        logliks = np.zeros(self.n_rows)
        for copula in copulas:
            if not self.sides.keys() >= set(copula.margins):
                continue
            if self.copula_rows is not None:
                copula = copula._replace(copula=copula.copula.on_rows(self.copula_rows))
            box = [self.observed(margin) for margin in copula.margins]
            rows = rows_with_two_responses(box)
            if rows.size == self.n_rows:
                logliks += copula.logliks(box)
            elif rows.size:
                logliks[rows] += copula.on_rows(rows).logliks([side.subset(rows) for side in box])
        return logliks


@dataclass(frozen=True, eq=False)
class RowsByKey:
    """Rows with the number of each one's key. It gives each key's likelihood at the nodes of its factor.

    Attributes:
        rows: The responses.
        key_of_row: The number of each row's key, from 0.
        repeats: How often each row is repeated, or None for once.
    """

    rows: ShockedRows
    key_of_row: Array
    repeats: Array | None = None

    @cached_property
    def _tied_responses(self) -> dict[int, TiedResponse]:
        """Each response on the rows that have its likelihood."""
        return {
            margin: TiedResponse(self.rows.observed(margin), self.key_of_row, self.repeats)
            for margin in self.rows.sides
        }

    def logliks(self, links: Links, nodes: FactorNodes) -> Array:
        """Return, at each node, the log-likelihood of its key's rows, which are taken as independent given the factor.

        A response that the rows do not have adds nothing.
        """
        logliks = np.zeros(nodes.size)
        for margin in sorted(links.keys() & self.rows.sides.keys()):
            logliks += self.logliks_of_response(links, margin, nodes)
        return logliks

    def logliks_of_response(self, links: Links, margin: int, nodes: FactorNodes) -> Array:
        """Return, at each node, the log-likelihood of one response on the rows of the node's key."""
        response = self._tied_responses[margin]
        if not self.rows.tied_counts(links, margin):
            return response.logliks(links[margin], nodes)
        pair_on_cells = self._pair_given_counts(links, margin)

        def cell_logliks(rows: Array, log_factor: Array) -> Array:
            return log_likelihood(links[margin], pair_on_cells(rows, log_factor))[None]

        return sum_over_cells(cell_logliks, 1, nodes, self.key_of_row, response.side.is_observed, self.repeats)[0]

    def derivatives(self, links: Links, margin: int, free: list[int], nodes: FactorNodes) -> LinkDerivatives:
        """Return `logliks_of_response`, with two derivatives by the parameters of its own link at positions `free`."""
        response = self._tied_responses[margin]
        if not self.rows.tied_counts(links, margin):
            return response.derivatives(links[margin], free, nodes)
        return derivative_sums(links[margin], free, self._pair_given_counts(links, margin), response, nodes)

    def _pair_given_counts(self, links: Links, margin: int) -> Callable[[Array, Array], Box]:
        """Return the function from some rows and their factors' logs to a response and the factor that it sees."""
        needed = [*self.rows.tied_counts(links, margin), margin]

        def pair_on_cells(rows: Array, log_factor: Array) -> Box:
            cells = self.rows.take(rows, needed)
            return [cells.sides[margin], Bounds(cells.factor_seen_by(links, margin, log_factor))]

        return pair_on_cells

    def posterior(self, links: Links, copulas: Sequence[RowCopula], n_keys: int) -> FactorPosterior:
        """Return each key's likelihood and the posterior of its factor, where `copulas` join what the factor leaves."""
        is_noisy = self.rows.is_noisy_under(copulas)
        return integrate_over_factor(partial(self.logliks_with_copulas, links, copulas), n_keys, is_noisy)

    def logliks_with_copulas(self, links: Links, copulas: Sequence[RowCopula], nodes: FactorNodes) -> Array:
        """Return, at each node, the log-likelihood of its key's rows, whose `copulas` join what the factor leaves."""
        logliks = self.logliks(links, nodes)
        if not copulas:
            return logliks

        def on_cells(rows: Array, log_factor: Array) -> Array:
            return self.rows.take(rows).given_factor(links, log_factor).copula_logliks(copulas)[None]

        is_used = np.zeros(self.rows.n_rows, bool)
        for margins in (copula.margins for copula in copulas):
            if self.rows.sides.keys() >= set(margins):
                is_used[rows_with_two_responses([self.rows.observed(margin) for margin in margins])] = True
        return logliks + sum_over_cells(on_cells, 1, nodes, self.key_of_row, is_used, self.repeats)[0]
