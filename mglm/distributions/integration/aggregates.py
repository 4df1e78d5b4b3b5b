"""An *aggregate* of a policy's claims is their total, or one sum(…) over them.

A term that sees the claims through one aggregate needs no single claims. Its distribution given the count comes
from the fast Fourier transform, and is one more coordinate of the integral.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from mglm.base.bounds import patterns
from mglm.data.reductions import kinds_of
from mglm.distributions.claim_sizes import SizesOnRows
from mglm.distributions.integration.interpolation import Coordinates
from mglm.distributions.integration.stretch import Stretch
from mglm.distributions.margins import Margins
from mglm.distributions.terms import Expression, Outcome, refuse_undefined
from mglm.distributions.traits import traits
from mglm.distributions.univariate.claim_sums import ClaimSums, paying_counts, rungs_around
from mglm.distributions.univariate.discretised import VAST, discretised
from mglm.distributions.univariate.distribution import Explicit, times
from mglm.distributions.univariate.hurdle import Hurdle
from mglm.distributions.univariate.parametric import Parametric
from mglm.formula.syntax import Name
from mglm.frame.preparing import carried
from mglm.numerics import Array
from mglm.numerics.lattice import LatticePoints

# Each step of fineness halves the slices of a claim, the steps of the grids, and the gaps between tabulated counts.
USUAL_FINENESS = 1
GREATEST_FINENESS = 4
# Where sizes depend on the count, so many counts in each doubling have their claims worked out, at a fineness of zero.
# Each step of fineness multiplies them by as much again.
_COUNTS_PER_DOUBLING = 4
# A sum is smooth, and needs no count of the claims that pay, if so many are expected to pay amounts that are no atoms.
_SMOOTH_FROM = 30
# That count is worth a coordinate that is stretched into its tails only if less than this share of the claims pays.
_NEARLY_ALL = 0.999
# The kinds of rows that are integrated together. Each holds some megabytes of tables meanwhile.
_KINDS_AT_ONCE = 8


def only_aggregate(expression: Expression, margin: int, exactly_known: Collection[int]) -> Expression | None:
    """Return the function of one claim through whose sum the expression sees a margin; or None if one is not enough.

    The function may read columns, and responses that are known.
    """
    functions = {inner.node: inner for of_sum, inner in expression.sums.values() if of_sum == margin}
    in_other_sums = any(margin in inner.responses for of_sum, inner in expression.sums.values() if of_sum != margin)
    if in_other_sums or margin in expression.responses:
        claim = Name(expression.names[margin])
        functions[claim] = expression.part(claim)
    function, *others = functions.values()
    if others or not set(function.responses) <= {margin, *exactly_known}:
        return None
    return function


def usual_counts(margins: Margins, margin: int, known_values: Mapping[int, Array]) -> Array:
    """Return how many claims each row expects if it has any."""
    count_margin = margins.count_margin(margin)
    if count_margin is not None and count_margin in known_values:
        return known_values[count_margin]
    count = margins.count(margin)
    if isinstance(count, Explicit) and count.claim_chance is not None:
        return np.where(count.claim_chance > 0, count.mean() / count.claim_chance, 0.0)
    return count.mean()


@dataclass(frozen=True, eq=False)
class Aggregate:
    """The sum of a `function` of each claim, on the rows of the `sizes`. A *cell* is a row with a count.

    The `usual_counts` only guide how it is drawn.
    """

    sizes: SizesOnRows
    function: Expression
    known_values: Mapping[int, Array]
    usual_counts: Array
    _by_kind: dict[tuple[int, bytes], ClaimSums] = field(default_factory=dict, init=False, repr=False)

    @property
    def is_total(self) -> bool:
        return isinstance(self.function.node, Name)

    def kinds(self, rows: Array) -> Array:
        """Return the kind of each of these rows. Rows of one kind share their transforms."""
        claims, _ = self._one_claim(rows, np.ones(rows.size))
        return kinds_of(self._descriptions(claims, rows).T, rows.size)[0]

    @cached_property
    def is_thinned(self) -> bool:
        """Whether some row's aggregate is usually drawn from the number of claims that pay, and then their sum."""
        counts = np.clip(np.round(np.nan_to_num(self.usual_counts)), 1, 2.0**53)
        lower, _ = self._counts_around(counts, USUAL_FINENESS)
        of_kinds, kinds = self._claim_sums(np.arange(counts.size), lower, USUAL_FINENESS)
        return any(
            claim_sums.paying_chance < _NEARLY_ALL and not _is_smooth(claim_sums, counts[kinds == kind]).all()
            for kind, claim_sums in enumerate(of_kinds)
        )

    def at_points(
        self, rows: Array, counts: Array, points: LatticePoints, stretch: Stretch, fineness: int
    ) -> tuple[Array, Array]:
        """Return each cell's aggregate and each point's weight. The cells run through the points, row by row."""
        tails, weights = stretch(points)
        paying_tails, paying_weights = stretch(points) if self.is_thinned else (points.folded(), 1.0)
        aggregates = np.zeros(rows.size)
        cells = np.flatnonzero(counts)
        if cells.size:
            point_of_cell = cells % points.size
            aggregates[cells] = self._quantiles(
                rows[cells], counts[cells], paying_tails[point_of_cell], tails[point_of_cell], fineness
            )
        return aggregates, weights * paying_weights

    def _quantiles(self, rows: Array, counts: Array, paying_tails: Array, tails: Array, fineness: int) -> Array:
        """Return each cell's aggregate, from the tail of its number of claims that pay and the tail of their sum."""
        lower, upper = self._counts_around(counts, fineness)
        shares = np.where(upper > lower, np.log(counts / lower) / np.log(upper / lower), 0.0)
        of_kinds, kinds = self._claim_sums(np.tile(rows, 2), np.append(lower, upper), fineness)

        aggregates = np.zeros(rows.size)
        for (lower_kind, upper_kind), cells in patterns(kinds.reshape(2, -1)):
            below = of_kinds[lower_kind]
            above = of_kinds[upper_kind]
            is_smooth = _is_smooth(below, counts[cells])
            smooth = cells[is_smooth]
            aggregates[smooth] = _between(below, above, shares[smooth], counts[smooth], tails[smooth])

            thinned = cells[~is_smooth]
            chances = below.paying_chance ** (1 - shares[thinned]) * above.paying_chance ** shares[thinned]
            paying = paying_counts(counts[thinned], chances, paying_tails[thinned])
            pays = thinned[paying > 0]
            aggregates[pays] = _between(below.of_paying, above.of_paying, shares[pays], paying[paying > 0], tails[pays])

        _, scales = self._one_claim(rows, counts)
        return times(np.where(np.abs(aggregates) > VAST / 2, np.copysign(np.inf, aggregates), aggregates), scales)

    def _counts_around(self, counts: Array, fineness: int) -> tuple[Array, Array]:
        """Return a lower and an upper count. The claims at each count lie between the claims at those two."""
        if self.sizes.depend_on_count:
            return rungs_around(counts, _COUNTS_PER_DOUBLING ** (fineness + 1))
        return np.ones(counts.size), np.ones(counts.size)

    def _one_claim(self, rows: Array, counts: Array) -> tuple[Explicit, Array]:
        """Return the distribution of one claim in each cell, and a factor for its aggregate."""
        claims = self.sizes.one(rows, counts)
        return _at_unit_scale(claims) if self.is_total else (claims, np.ones(rows.size))

    def _claim_sums(self, rows: Array, counts: Array, fineness: int) -> tuple[list[ClaimSums], Array]:
        """Return the sums of claims for each kind among these cells, and each cell's kind."""
        pair_of_cell, examples = kinds_of([rows, counts], rows.size)
        claims, _ = self._one_claim(rows[examples], counts[examples])
        descriptions = self._descriptions(claims, rows[examples])
        kind_of_pair, pairs = kinds_of(descriptions.T, examples.size)
        of_kinds = []
        for pair in pairs:
            key = fineness, descriptions[pair].tobytes()
            if key not in self._by_kind:
                row = rows[examples[pair]]
                slices = discretised(claims.take([pair]), partial(self._of_claims, row), fineness)
                if np.isnan(slices.mean).any():
                    refuse_undefined(self.sizes.block, row)
                self._by_kind[key] = ClaimSums(slices, fineness)
            of_kinds.append(self._by_kind[key])
        return of_kinds, kind_of_pair[pair_of_cell]

    def _descriptions(self, claims: Explicit, rows: Array) -> Array:
        """Return a line of numbers for each claim. Claims with the same line add the same to the aggregate."""
        coordinates = Coordinates([], [self._kinds_by_columns[rows]])
        coordinates.add(claims)
        return np.column_stack([*coordinates.smooth, *coordinates.rough])

    @cached_property
    def _others(self) -> dict[int, Array]:
        """The other responses that the function reads."""
        return {i: self.known_values[i] for i in self.function.responses if i != self.sizes.margin}

    @cached_property
    def _kinds_by_columns(self) -> Array:
        columns = carried(self.sizes.block).columns
        read = [*(columns[name] for name in self.function.columns), *self._others.values()]
        return kinds_of(read, self.sizes.block.size)[0]

    def _of_claims(self, row: int, amounts: Array) -> Array:
        """Return what each of these claims of one row adds to the aggregate."""
        rows = np.full(amounts.size, row)
        values = {i: of_rows[rows] for i, of_rows in self._others.items()} | {self.sizes.margin: amounts}
        return self.function.on(carried(self.sizes.block), Outcome(rows, values, {}))


def _is_smooth(claim_sums: ClaimSums, counts: Array) -> Array:
    return np.asarray(counts * (1 - claim_sums.chance_of_atom) >= _SMOOTH_FROM)


def _between(below: ClaimSums, above: ClaimSums, shares: Array, counts: Array, tails: Array) -> Array:
    """Return the quantiles of sums whose claims lie these shares of the way from one distribution to another."""
    if not counts.size:
        return np.zeros(0)
    sums = below.quantiles(counts, tails)
    if above is below:
        return sums
    return below.rounded(sums + shares * (above.quantiles(counts, tails) - sums))


def _at_unit_scale(claims: Explicit) -> tuple[Explicit, Array]:
    """Return the claims without their scales, and those scales; or as they are, if μ is more than a scale."""
    if isinstance(claims, Hurdle):
        positive, scales = _at_unit_scale(claims.positive)
        return replace(claims, positive=positive), scales
    if isinstance(claims, Parametric) and traits(claims.family).has_pivot:
        family = traits(claims.family)
        if not family.is_normal:
            return replace(claims, mu=np.ones(claims.size)), claims.mu
        if family.transform is not None and family.transform.multiplicative:
            return replace(claims, mu=np.zeros(claims.size)), family.response(claims.mu)
    return claims, np.ones(claims.size)


def batches(
    aggregates: Mapping[int, Aggregate], by_aggregate: Mapping[int, Array], rows: Array
) -> Iterator[tuple[Array, list[int]]]:
    """Yield these rows in batches, each with the margins that its rows take `by_aggregate`."""
    for pattern, places in patterns(np.array([*by_aggregate.values()])[:, rows]):
        alike = rows[places]
        margins = [margin for margin, is_taken in zip(by_aggregate, pattern, strict=True) if is_taken]
        kind_of_row, _ = kinds_of([aggregates[margin].kinds(alike) for margin in margins], alike.size)
        for _, batch in patterns(kind_of_row[None] // _KINDS_AT_ONCE):
            yield alike[batch], margins
