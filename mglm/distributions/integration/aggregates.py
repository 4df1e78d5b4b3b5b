"""An *aggregate* of a policy's claims is their total, or one sum(…) over them.

A term that sees the claims through one aggregate needs no single claims. The aggregate's distribution given the count
comes from the fast Fourier transform, and is one more coordinate of the integral. A claim *pays* if it adds anything
but zero to the aggregate.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mglm.base.bounds import group_by_pattern
from mglm.data.reductions import kinds_of_equal_rows
from mglm.distributions.claim_sizes import ClaimSizesOnRows
from mglm.distributions.integration.interpolation import Coordinates
from mglm.distributions.integration.stretch import Stretch
from mglm.distributions.margins import Margins
from mglm.distributions.terms import Expression, Outcome, refuse_undefined
from mglm.distributions.univariate.claim_sums import ClaimSums, paying_count_quantiles, rungs_around
from mglm.distributions.univariate.discretised import MAX_MAGNITUDE, Slices, discretise_claim
from mglm.distributions.univariate.distribution import ExplicitDistribution, product_keeping_zeros
from mglm.distributions.univariate.unit_scale import at_unit_scale
from mglm.formula.syntax import Name
from mglm.frame.preparing import carried_block
from mglm.numerics import Array
from mglm.numerics.lattice import LatticePoints

# Each step of fineness halves the slices of a claim, the steps of the grids, and the gaps between tabulated counts.
USUAL_FINENESS = 1
MAX_FINENESS = 4
# Where sizes depend on the count, so many counts in each doubling have their claims worked out, at a fineness of zero.
# Each step of fineness multiplies them by as much again.
_COUNTS_PER_DOUBLING = 4
# A sum is smooth, and needs no count of the claims that pay, if so many are expected to pay amounts that are no atoms.
_MIN_CLAIMS_FOR_SMOOTH_SUM = 30
# That count is worth a coordinate that is stretched into its tail only if a claim pays with less than this probability.
_MAX_THINNING_PROBABILITY = 0.999
# The kinds of rows that are integrated together. Each holds some megabytes of tables meanwhile.
_KINDS_PER_BATCH = 8
# Floating point holds every whole number up to this.
_MAX_COUNT = 2.0**53


def only_summed_function(
    expression: Expression, parts: Collection[int], exactly_known: Collection[int]
) -> Expression | None:
    """Return the function g, if the expression depends on some claims only through one sum Σ g(claim); or None.

    `parts` is one margin, or several that are the parts of each claim. For a margin's total, g is the claim itself. g
    may also read columns, and the responses that are `exactly_known`.
    """
    functions = {}
    totals = set(expression.responses)
    for claim_sum in expression.sums.values():
        if claim_sum.margin in parts:
            functions[claim_sum.summand.node] = claim_sum.summand
        else:
            totals.update(claim_sum.summand.responses)
    for margin in totals.intersection(parts):
        claim = Name(expression.names[margin])
        functions[claim] = expression.part(claim)

    if len(functions) != 1:
        return None
    (function,) = functions.values()
    reads_unknown_response = not set(function.responses) <= {*parts, *exactly_known}
    return None if reads_unknown_response else function


def mean_counts_given_a_claim(margins: Margins, margin: int, known_values: Mapping[int, Array]) -> Array:
    """Return E[N | N > 0] for each row, where N is the number of claims that a margin is a total over.

    If N is among the `known_values`, it is returned itself. If P(N > 0) has no closed form, the result is E[N].
    """
    count_margin = margins.count_margin(margin)
    if count_margin is not None and count_margin in known_values:
        return known_values[count_margin]
    count = margins.count(margin)
    if isinstance(count, ExplicitDistribution) and count.claim_probability is not None:
        return np.where(count.claim_probability > 0, count.mean() / count.claim_probability, 0.0)
    return count.mean()


@dataclass(frozen=True, eq=False)
class Aggregate:
    """The sum Σ g(claim) over a policy's claims, with its quantiles at any count. A *cell* is a row with a count.

    Attributes:
        sizes: The distribution of the claims on each row.
        function: The function g of one claim.
        known_values: The values of the responses that are given, by margin. g may read them.
        usual_counts: Each row's mean count given a claim. It only guides how the aggregate is drawn.
    """

    sizes: ClaimSizesOnRows
    function: Expression
    known_values: Mapping[int, Array]
    usual_counts: Array
    _cached_claim_sums: dict[tuple[int, bytes], ClaimSums] = field(default_factory=dict, init=False, repr=False)

    @property
    def summed_margins(self) -> tuple[int, ...]:
        """The margins whose single claims the aggregate stands for, so that they need not be drawn."""
        return (self.sizes.margin,)

    @property
    def is_total(self) -> bool:
        """Whether the claims themselves are summed, and not some function of them."""
        return isinstance(self.function.node, Name)

    def kinds(self, rows: Array) -> Array:
        """Return an integer for each of these rows, which is the same for rows that can share Fourier transforms."""
        parameters = self._claim_parameters(rows, counts=np.ones(rows.size))
        kind_of_row, _ = kinds_of_equal_rows(parameters.T, rows.size)
        return kind_of_row

    @cached_property
    def is_thinned(self) -> bool:
        """Whether some row's aggregate is usually drawn in two steps: the number of claims that pay, and their sum.

        The aggregate is Σ g(claim), and a claim pays if g is not zero. Two steps are used if a claim may well add zero,
        as below a deductible, and too few claims fall off the atoms of g for the sum to be smooth. This is judged at
        each row's mean count given a claim.
        """
        counts = np.clip(np.round(np.nan_to_num(self.usual_counts)), 1, _MAX_COUNT)
        lower_counts, _ = self._tabulated_counts_around(counts, USUAL_FINENESS)
        sums_by_kind, kind_of_row = self._claim_sums(np.arange(counts.size), lower_counts, USUAL_FINENESS)
        for kind, claim_sums in enumerate(sums_by_kind):
            some_pay_nothing = claim_sums.paying_probability < _MAX_THINNING_PROBABILITY
            if some_pay_nothing and not _is_smooth(claim_sums, counts[kind_of_row == kind]).all():
                return True
        return False

    def at_points(
        self, rows: Array, counts: Array, points: LatticePoints, stretch: Stretch, fineness: int
    ) -> tuple[Array, Array]:
        """Return the aggregate of each cell's claims, drawn at lattice points; and each point's importance weight.

        The aggregate is Σ g(claim), and a claim pays if g is not zero. A cell is one row at one point. A cell without
        claims gets zero.

        Args:
            rows: The row of each cell. The cells run through all the points of one row, and then of the next row.
            counts: The number of claims in each cell.
            points: The lattice points. One coordinate gives the sum, and another the number of claims that pay.
            stretch: The map from a lattice coordinate to a tail probability and its weight.
            fineness: How fine the grids of the Fourier transforms are.
        """
        sf_of_sum, weights = stretch(points)
        if self.is_thinned:
            sf_of_n_paying, thinning_weights = stretch(points)
            weights = weights * thinning_weights
        else:
            sf_of_n_paying = points.next_folded_coordinate()

        aggregates = np.zeros(rows.size)
        cells = np.flatnonzero(counts)
        if cells.size:
            point_of_cell = cells % points.n_points
            aggregates[cells] = self._quantiles(
                rows[cells], counts[cells], sf_of_n_paying[point_of_cell], sf_of_sum[point_of_cell], fineness
            )
        return aggregates, weights

    def _quantiles(self, rows: Array, counts: Array, sf_of_n_paying: Array, sf_of_sum: Array, fineness: int) -> Array:
        """Return the aggregate of each cell's claims, by inversion. A cell is a row with a positive count.

        The aggregate is Σ g(claim), and a claim pays if g is not zero. A sum of many claims is smooth, and is inverted
        directly. Any other is thinned: first the binomial number of claims that pay is inverted, and then the sum of so
        many paying claims. That keeps the atom at zero exact.

        Args:
            rows: The row of each cell.
            counts: The number of claims in each cell.
            sf_of_n_paying: The tail probability at which each cell's number of paying claims is taken.
            sf_of_sum: The tail probability at which each cell's sum is taken.
            fineness: How fine the grids of the Fourier transforms are.
        """
        # If a claim's size depends on the count, it is interpolated in log(count) between two tabulated counts.
        lower_counts, upper_counts = self._tabulated_counts_around(counts, fineness)
        fractions = np.log(counts / lower_counts) / np.log(upper_counts / lower_counts)
        fractions = np.where(upper_counts > lower_counts, fractions, 0.0)
        sums_by_kind, kinds = self._claim_sums(np.tile(rows, 2), np.append(lower_counts, upper_counts), fineness)

        aggregates = np.zeros(rows.size)
        for (lower_kind, upper_kind), cells in group_by_pattern(kinds.reshape(2, -1)):
            lower = sums_by_kind[lower_kind]
            upper = sums_by_kind[upper_kind]
            is_smooth = _is_smooth(lower, counts[cells])

            smooth = cells[is_smooth]
            aggregates[smooth] = _blend_quantiles(lower, upper, fractions[smooth], counts[smooth], sf_of_sum[smooth])

            thinned = cells[~is_smooth]
            fraction = fractions[thinned]
            paying_probabilities = lower.paying_probability ** (1 - fraction) * upper.paying_probability**fraction
            n_paying = paying_count_quantiles(counts[thinned], paying_probabilities, sf_of_n_paying[thinned])
            paying = thinned[n_paying > 0]
            aggregates[paying] = _blend_quantiles(
                lower.of_paying_claims,
                upper.of_paying_claims,
                fractions[paying],
                n_paying[n_paying > 0],
                sf_of_sum[paying],
            )

        # In the tables, `MAX_MAGNITUDE` stands for infinity.
        aggregates = np.where(np.abs(aggregates) > MAX_MAGNITUDE / 2, np.copysign(np.inf, aggregates), aggregates)
        return product_keeping_zeros(aggregates, self._scales(rows, counts))

    def _scales(self, rows: Array, counts: Array) -> Array:
        """Return the factor by which the tabulated sum is multiplied, on each of these rows at its count."""
        _, scales = self._claims_and_scales(rows, counts)
        return scales

    def _tabulated_counts_around(self, counts: Array, fineness: int) -> tuple[Array, Array]:
        """Return the counts below and above each count at which the distribution of one claim is worked out.

        They lie on a geometric ladder, which a greater `fineness` makes denser. If a claim's size does not depend on
        the count, a count of 1 serves for all.
        """
        if any(self.sizes.model.variables_made_from_count(margin) for margin in self.summed_margins):
            return rungs_around(counts, _COUNTS_PER_DOUBLING ** (fineness + 1))
        return np.ones(counts.size), np.ones(counts.size)

    def _claims_and_scales(self, rows: Array, counts: Array) -> tuple[ExplicitDistribution, Array]:
        """Return the distribution of one claim on each row at its count, and a factor to multiply their aggregate by.

        The aggregate is Σ g(claim), and the factor is 1 unless that is the plain total. A total is proportional to the
        scale of its claims. So its claims are put at unit scale where the family allows, and rows that differ only in
        scale share one Fourier transform.
        """
        claims = self.sizes.claim_distribution(rows, counts)
        if self.is_total:
            return at_unit_scale(claims)
        return claims, np.ones(rows.size)

    def _claim_sums(self, rows: Array, counts: Array, fineness: int) -> tuple[list[ClaimSums], Array]:
        """Return the tables of sums for each distinct distribution of a claim, and each cell's index into that list.

        The tables give the quantiles of Σ g(claim) for any number of claims. A row on which g is undefined is refused.
        A cell is one of the `rows` with one of the `counts`. Each distribution is discretised once for each `fineness`
        of the grids, and is kept for later calls.
        """
        pair_of_cell, example_cells = kinds_of_equal_rows([rows, counts], rows.size)
        pair_rows = rows[example_cells]
        pair_counts = counts[example_cells]
        parameters = self._claim_parameters(pair_rows, pair_counts)
        kind_of_pair, example_pairs = kinds_of_equal_rows(parameters.T, example_cells.size)

        sums_by_kind = []
        for pair in example_pairs:
            key = (fineness, parameters[pair].tobytes())
            if key not in self._cached_claim_sums:
                row = pair_rows[pair]
                slices = self._discretise(row, pair_counts[pair], fineness)
                if np.isnan(slices.mean).any():
                    refuse_undefined(self.sizes.block, row)
                self._cached_claim_sums[key] = ClaimSums(slices, fineness)
            sums_by_kind.append(self._cached_claim_sums[key])
        return sums_by_kind, kind_of_pair[pair_of_cell]

    def _discretise(self, row: int, count: float, fineness: int) -> Slices:
        """Return the distribution of what one claim adds to the sum, on one row with this count, as narrow slices."""
        claim, _ = self._claims_and_scales(np.array([row]), np.array([count]))
        return discretise_claim(claim, lambda amounts: self._contributions(row, {self.sizes.margin: amounts}), fineness)

    def _claim_parameters(self, rows: Array, counts: Array) -> Array:
        """Return the numbers that fix the distribution of what one claim adds to the aggregate, as (rows, numbers).

        They are the parameters of a claim on these rows and counts, and a code for all else that the function reads.
        """
        claims, _ = self._claims_and_scales(rows, counts)
        coordinates = Coordinates(smooth=[], exact=[self._kinds_by_other_inputs[rows]])
        coordinates.add_distribution(claims)
        return np.column_stack([*coordinates.smooth, *coordinates.exact])

    @cached_property
    def _other_responses(self) -> dict[int, Array]:
        """The values of the given responses that the summed function reads beside the claim, by margin."""
        return {i: self.known_values[i] for i in self.function.responses if i not in self.summed_margins}

    @cached_property
    def _kinds_by_other_inputs(self) -> Array:
        """An integer for each row. It is the same where the summed function reads the same columns and responses."""
        user_columns = carried_block(self.sizes.block).columns
        inputs = [user_columns[name] for name in self.function.columns]
        inputs += self._other_responses.values()
        kind_of_row, _ = kinds_of_equal_rows(inputs, self.sizes.block.n_rows)
        return kind_of_row

    def _contributions(self, row: int, amounts: Mapping[int, Array]) -> Array:
        """Return g(claim) for some claims on one row: what each adds to the sum. `amounts` has them by margin."""
        rows = np.full(amounts[self.sizes.margin].size, row)
        responses = {margin: values[rows] for margin, values in self._other_responses.items()} | dict(amounts)
        return self.function.evaluate(carried_block(self.sizes.block), Outcome(rows, responses, singles={}))


def _is_smooth(claim_sums: ClaimSums, counts: Array) -> Array:
    """Return whether a sum of so many claims is nearly continuous, because enough of them are expected off any atom."""
    expected_continuous_claims = counts * (1 - claim_sums.atom_probability)
    return np.asarray(expected_continuous_claims >= _MIN_CLAIMS_FOR_SMOOTH_SUM)


def _blend_quantiles(lower: ClaimSums, upper: ClaimSums, fractions: Array, counts: Array, sf: Array) -> Array:
    """Return quantiles of sums of claims, interpolated linearly between two distributions of a claim.

    Args:
        lower: The sums under the first distribution.
        upper: The sums under the second distribution.
        fractions: How far each result lies from the first (0) towards the second (1).
        counts: The number of claims in each sum.
        sf: The tail probability of each quantile.
    """
    if not counts.size:
        return np.zeros(0)
    lower_quantiles = lower.quantiles(counts, sf)
    if upper is lower:
        return lower_quantiles
    upper_quantiles = upper.quantiles(counts, sf)
    # Sums of whole numbers must stay whole.
    return lower.round_to_lattice(lower_quantiles + fractions * (upper_quantiles - lower_quantiles))


def batches_sharing_transforms(
    aggregates: Mapping[int, Aggregate], uses_aggregate: Mapping[int, Array], rows: Array
) -> Iterator[tuple[Array, list[int]]]:
    """Yield batches of rows that need only a few Fourier transforms, each with the margins that it draws as aggregates.

    An aggregate is one sum Σ g(claim) over a policy's claims. Its distribution takes Fourier transforms, which rows
    with the same distribution of a claim share. Small batches bound the memory of the tables.

    Args:
        aggregates: The aggregate of each margin that has one.
        uses_aggregate: For each of those margins, a mask of the block's rows that use the aggregate, and not single
            claims.
        rows: The numbers of the rows to split into batches.
    """
    masks = np.array(list(uses_aggregate.values()))
    for pattern, indices in group_by_pattern(masks[:, rows]):
        group = rows[indices]
        margins = [margin for margin, is_used in zip(uses_aggregate, pattern, strict=True) if is_used]
        kind_of_row, _ = kinds_of_equal_rows([aggregates[margin].kinds(group) for margin in margins], group.size)
        batch_of_row = kind_of_row // _KINDS_PER_BATCH
        for _, batch in group_by_pattern(batch_of_row[None]):
            yield group[batch], margins
