"""A margin that is a total over a count, on particular rows: the distribution of its claims at any count."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mglm.base.generic import parameters_on_rows
from mglm.data.block import Block, describe_row_by_number
from mglm.data.columns import as_labels
from mglm.design.encodings import Factor
from mglm.design.products import scatter_rows
from mglm.distributions.model.glm import Glm, GlmDistribution
from mglm.distributions.model.joint_model import COUNT_PLACEHOLDER, JointModel
from mglm.distributions.model.marginal import Marginal, response_distribution
from mglm.distributions.model.rows import GlmRows
from mglm.distributions.terms import SingleClaims
from mglm.distributions.traits import traits
from mglm.distributions.univariate.claim_sums import paying_count_quantiles
from mglm.distributions.univariate.distribution import ExplicitDistribution
from mglm.distributions.univariate.hurdle import Hurdle
from mglm.distributions.univariate.parametric import Parametric
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.errors import MglmError
from mglm.families.counts import Binomial
from mglm.families.nil_claims import OCCURRENCE, WithNilClaims, parameters_of_average
from mglm.formula.variables import Variable
from mglm.frame.preparing import carried_block
from mglm.numerics import Array

# The counts 1, 2, 3, … are searched for levels that the fit has seen. The search goes up to the largest count that is
# asked for, within these limits.
_MIN_COUNTS_SEARCHED = 100
_MAX_COUNTS_SEARCHED = 2000
# The most single claims that are drawn together. Each takes some 40 bytes meanwhile.
_MAX_SINGLE_CLAIMS = 50_000_000
_BINOMIAL = Binomial()


@dataclass(frozen=True, eq=False)
class _GlmOnRows:
    """A GLM's parameters for one unit of exposure, worked out once for each row of a block."""

    glm: Glm
    rows: GlmRows

    @cached_property
    def _mu(self) -> Array:
        return self.glm.mu(self.rows)

    @cached_property
    def _parameters(self) -> dict[str, Array]:
        return self.glm.parameters_on(self.rows)

    def distribution(self, indices: Array, exposure: Array | None) -> GlmDistribution:
        """Return the GLM's distribution on the rows with these indices, which may repeat, at another exposure.

        `exposure` has one value for each index, and replaces that of the data. None means one unit.
        """
        weights = None if self.rows.weights is None else self.rows.weights[indices]
        threshold = None if self.rows.threshold is None else self.rows.threshold[indices]
        rows = replace(self.rows, exposure=exposure, weights=weights, threshold=threshold)
        parameters = parameters_on_rows(self._parameters, indices)
        # Few families need η, so it is worked out only on demand.
        return self.glm.distribution_at(rows, self._mu[indices], parameters, lambda: self.glm.eta(self.rows)[indices])


def _with_nil_claims_as_hurdle(distribution: ExplicitDistribution) -> ExplicitDistribution:
    """Return the distribution of one claim that may be nil as a `Hurdle`: whether it is paid, and then its amount.

    A distribution without nil claims is returned as it is.
    """
    if not (isinstance(distribution, Parametric) and isinstance(distribution.family, WithNilClaims)):
        return distribution
    # The count is 1, or 0 on a row that can have no claim.
    counts = distribution.parameters.get("trials", 1.0)
    occurrence = Parametric(_BINOMIAL, distribution.parameters[OCCURRENCE] * counts, {})
    return Hurdle(occurrence, distribution.paid_claim)


def is_known_by_moments(glm: Glm) -> bool:
    """Return whether a GLM's data may fix the mean and the mean square of a claim far better than its parameters.

    That is so for totals with nil claims. A total does not show whether few large or many small claims were paid.
    A family of the average claim is left out, since the variance of its totals does not follow from those two moments.
    """
    spec = glm.spec
    return spec.has_nil_claims and traits(spec.named_family).has_variance and not spec.describes_average_claim


def moments_of_one_claim(distribution: ExplicitDistribution) -> Array:
    """Return the mean and the mean square of one claim that may be nil, as (rows, 2).

    If a claim is paid with probability p, and then has mean m and variance v, these are p·m and p·(v + m²).
    """
    claim = _with_nil_claims_as_hurdle(distribution)
    assert isinstance(claim, Hurdle) and isinstance(claim.positive, Parametric)
    mean_if_paid = claim.positive.mean()
    mean_square_if_paid = claim.positive.variance() + mean_if_paid**2
    return claim.claim_probability[:, None] * np.column_stack([mean_if_paid, mean_square_if_paid])


@dataclass(frozen=True, eq=False)
class ClaimSizesOnRows:
    """The distribution of one margin's claim sizes on some rows, at any count. It implements `ClaimSizes`.

    Methods work on *cells*. A cell is the number of a row, with a count of claims that is not zero.

    Attributes:
        model: The model, with values for all its parameters.
        margin: The number of the margin, whose response is a total over a count.
        block: The rows.
    """

    model: JointModel
    margin: int
    block: Block

    @property
    def marginal(self) -> Marginal:
        return self.model.marginals[self.margin]

    @property
    def depend_on_count(self) -> bool:
        """Whether a covariate or an offset of the claim size is made from the count that the model predicts."""
        return bool(self.model.variables_made_from_count(self.margin))

    @property
    def has_total_distribution(self) -> bool:
        """Whether the family gives the distribution of a sum of claims. If not, a total is drawn claim by claim."""
        return self.marginal.main_glm.spec.per_claim is None

    @property
    def total_has_nil_claims(self) -> bool:
        """Whether some claims cost nothing, so that a total is a mixture over the number of claims that are paid."""
        return self.marginal.main_glm.spec.has_nil_claims

    @cached_property
    def one_claim_block(self) -> Block:
        """The rows with a predicted count set to 1, or to 0 on a row without exposure. A count in the data stays."""
        if self.margin not in self.model.roles.parents:
            return self.block
        exposure = self.model.exposure(self.margin)
        if exposure is None:
            return self.at_counts(self.block, np.ones(self.block.n_rows))
        one_if_exposed = np.sign(np.asarray(self.block.columns[exposure.key]))
        return self.at_counts(self.block, one_if_exposed)

    @cached_property
    def only_claim(self) -> ExplicitDistribution:
        """The distribution of the claim on each row, if the policy has exactly one."""
        return _with_nil_claims_as_hurdle(self.marginal.distribution(self.one_claim_block))

    def claim_distribution(self, rows: Array, counts: Array) -> ExplicitDistribution:
        """Return the distribution of one claim on each of these rows, given that row's count of claims."""
        return _with_nil_claims_as_hurdle(self._distribution_in_cells(rows, counts, exposure=None))

    def total_distribution(self, rows: Array, counts: Array) -> ExplicitDistribution:
        """Return the distribution of the sum of so many claims on each row, if it `has_total_distribution`."""
        return self._distribution_in_cells(rows, counts, exposure=counts)

    def totals_with_nil_claims(self, rows: Array, counts: Array, sf_of_n_paid: Array, sf_of_sum: Array) -> Array:
        """Return totals of claims that may be nil, by inverting first the number of paid claims and then their sum.

        A nil claim costs nothing. Both steps have quick quantile functions, which the mixture itself lacks.

        Args:
            rows: The row of each total.
            counts: The number of claims in each total, paid or not.
            sf_of_n_paid: The tail probability at which the binomial number of paid claims is taken.
            sf_of_sum: The tail probability at which the sum of those claims is taken.
        """
        claim = self.claim_distribution(rows, counts)
        assert isinstance(claim, Hurdle) and isinstance(claim.positive, Parametric)
        n_paid = paying_count_quantiles(counts, claim.claim_probability, sf_of_n_paid)
        paying_cells = np.flatnonzero(n_paid)
        n_paid = n_paid[paying_cells]

        # The sum of n claims is n times their average, which is in the same family.
        paid_claim = claim.positive.take(paying_cells)
        parameters = parameters_of_average(paid_claim.family, paid_claim.parameters, n_paid)
        paid_sum = replace(paid_claim, parameters=parameters, exposure=n_paid)
        quantile_function = QuantileFunction(paid_sum, n_quantiles_per_row=np.inf)
        totals = quantile_function(np.arange(paying_cells.size), sf_of_sum[paying_cells, None])[:, 0]
        return scatter_rows(totals, paying_cells, rows.size)

    def split_totals(self, rows: Array, counts: Array, totals: Array, rng: np.random.Generator) -> SingleClaims:
        """Return random single claims that add up to known totals of gamma claims, one total for each row and count.

        The proportions of gamma claims are independent of their sum (they are Dirichlet). So fresh claims are drawn,
        and are scaled to the total. With nil claims, the number of paid claims is first drawn given the total.

        The result lists every claim's amount, with the index of the total that it belongs to. A nil claim is one that
        costs nothing.
        """
        cell_of_claim = self.cell_of_each_claim(counts)
        claim = self.claim_distribution(rows, counts)
        if not isinstance(claim, Hurdle):
            amounts = claim.take(cell_of_claim).draw(rng)
            return SingleClaims(cell_of_claim, _scale_to_totals(amounts, cell_of_claim, totals))

        total = self.total_distribution(rows, counts)
        assert isinstance(total, Parametric) and isinstance(total.family, WithNilClaims)
        n_paid = total.family.draw_paid_claims(rng, totals, total.mu, **total.parameters)

        # The first claims of each cell are the paid ones.
        first_claim_of_cell = np.cumsum(counts) - counts
        number_in_cell = np.arange(cell_of_claim.size) - first_claim_of_cell[cell_of_claim]
        is_paid = number_in_cell < n_paid[cell_of_claim]

        cell_of_paid_claim = cell_of_claim[is_paid]
        paid_amounts = claim.positive.take(cell_of_paid_claim).draw(rng)
        amounts = np.zeros(cell_of_claim.size)
        amounts[is_paid] = _scale_to_totals(paid_amounts, cell_of_paid_claim, totals)
        return SingleClaims(cell_of_claim, amounts)

    def mean_total(self, rows: Array, counts: Array) -> Array:
        """Return E[total | count] for each pair of a row and a count of claims."""
        if self.has_total_distribution:
            return self.total_distribution(rows, counts).mean()
        return counts * self.claim_distribution(rows, counts).mean()

    @cached_property
    def _glms_for_one_claim(self) -> list[_GlmOnRows]:
        """The margin's GLMs on the rows at a count of 1. They serve every count if the size does not depend on it."""
        return self._glms_on(self.one_claim_block)

    def _glms_on(self, block: Block) -> list[_GlmOnRows]:
        """Return each of the margin's GLMs, bound to the rows of a block."""
        return [_GlmOnRows(glm, glm.new_rows(block)) for glm in self.marginal.glms]

    def _distribution_in_cells(self, rows: Array, counts: Array, exposure: Array | None) -> ExplicitDistribution:
        """Return the margin's distribution for each pair of a row and a count of claims.

        With the counts as `exposure`, it is the distribution of the total. With None, it is that of one claim.
        """
        if not self.depend_on_count:
            return response_distribution([glm.distribution(rows, exposure) for glm in self._glms_for_one_claim])

        # The count is a covariate, so the linear predictors are worked out once for each distinct pair.
        pair_codes = counts * self.block.n_rows + rows
        _, example_cells, pair_of_cell = np.unique(pair_codes, return_index=True, return_inverse=True)
        pairs = self.at_counts(self.block.take(rows[example_cells]), counts[example_cells])
        return response_distribution([glm.distribution(pair_of_cell, exposure) for glm in self._glms_on(pairs)])

    def log_growth(self, few: float, many: float) -> Array:
        """Return the log of the factor by which each row's claim grows as its count goes from `few` to `many`.

        That is the change in η, under a log link or for a transformed response such as the lognormal. Under any other
        link, a claim is taken to grow too slowly to change the tail of the total, and the result is zero.
        """
        glm = self.marginal.main_glm
        grows_exponentially = glm.spec.link.multiplicative or traits(glm.spec.named_family).transform is not None
        if not grows_exponentially:
            return np.zeros(self.block.n_rows)

        def eta_at(count: float) -> Array:
            block = self.at_counts(self.block, np.full(self.block.n_rows, count))
            return glm.eta(glm.spec.prediction_rows(block))

        eta_of_few = eta_at(few)
        return eta_at(many) - eta_of_few

    def refuse(self, rows: Array, fault: str, remedy: str) -> None:
        """Raise an error that names the margin and these rows, says what is wrong and what to do; unless none."""
        is_refused = np.isin(np.arange(self.block.n_rows), rows)
        self.block.refuse(is_refused, f"{self.marginal.main_glm.spec.owner}: {fault}", remedy)

    def cell_of_each_claim(self, counts: Array) -> Array:
        """Return, for each single claim, the index of its count: the counts [2, 1] give [0, 0, 1].

        More claims than memory should hold are refused.
        """
        n_claims = counts.sum()
        # This form of the test refuses NaN too.
        if not n_claims <= _MAX_SINGLE_CLAIMS:
            raise MglmError(
                f"{self.marginal.main_glm.spec.owner}: {n_claims:,.0f} single claims would be drawn at once, and the "
                f"limit is {_MAX_SINGLE_CLAIMS:,}. Check the counts and the unit of the exposure. If they are right, "
                "split the book into smaller parts."
            )
        return np.repeat(np.arange(counts.size), counts.astype(np.intp))

    @property
    def count_variable(self) -> Variable:
        """The variable that holds the count of claims, which the user wrote as `exposure` or `per_claim`."""
        count = self.marginal.main_glm.spec.volume
        assert count is not None
        return count

    def at_counts(self, block: Block, counts: Array) -> Block:
        """Return a block of rows with these counts of claims, and with any covariates of the count worked out again."""
        count_variable = self.count_variable
        columns = {**block.columns, count_variable.key: counts}
        if not self.depend_on_count:
            return replace(block, columns=columns)

        user_data = carried_block(block)
        for variable in self.model.variables_made_from_count(self.margin):
            # In this copy of the variable, the count goes by a reserved name that no column of the user's can have.
            covariate = variable.with_name_for(count_variable, COUNT_PLACEHOLDER)
            reads_other_columns = len(covariate.uses) > 1
            usable_counts = counts if reads_other_columns else self._nearest_fitted_counts(covariate, counts)
            data_with_counts = replace(user_data, columns={**user_data.columns, COUNT_PLACEHOLDER: usable_counts})
            columns[variable.key] = covariate.apply_bands(covariate.read(data_with_counts))
        # What the block has remembered belongs to the old covariates.
        return replace(block, columns=columns, memo={})

    def _nearest_fitted_counts(self, variable: Variable, counts: Array) -> Array:
        """Return the counts, with any whose level the fit did not see replaced by the nearest lower count that it saw.

        `variable` is a covariate that is made from the count alone. Any count can happen in a prediction, but a factor
        has coefficients only for the levels in the data. A count below all of those gets the lowest.

        The counts are unchanged if the variable is not a factor, or if it has bands, pooled levels or credibility,
        which accept new values.
        """
        # The amounts' encodings come last, and have seen no more levels than their occurrence has.
        encodings = (encoding for encoding in self.marginal.encodings[::-1] if encoding.variable == variable)
        factor = next(encodings, None)
        if not isinstance(factor, Factor):
            return counts
        accepts_new_levels = factor.edges is not None or factor.pooled_labels or factor.has_credibility
        if accepts_new_levels:
            return counts

        counts = np.maximum(counts, 1)
        last_searched = np.clip(counts.max(initial=0), _MIN_COUNTS_SEARCHED, _MAX_COUNTS_SEARCHED)
        candidates = np.union1d(np.arange(1.0, last_searched + 1), counts)
        candidate_block = Block({COUNT_PLACEHOLDER: candidates}, range(candidates.size), describe_row_by_number)
        candidate_levels = as_labels(variable.apply_bands(variable.read(candidate_block)))

        fitted_levels = set(factor.levels)
        if variable.kind == "group":
            fitted_levels.update(variable.setting)
        is_fitted = candidate_levels.recode(
            [level in fitted_levels for level in candidate_levels.labels], missing=False
        )

        lowest_fitted = candidates[np.argmax(is_fitted)]
        nearest_fitted = np.maximum.accumulate(np.where(is_fitted, candidates, lowest_fitted))
        return nearest_fitted[np.searchsorted(candidates, counts)]


def _scale_to_totals(amounts: Array, cell_of_claim: Array, totals: Array) -> Array:
    """Return the claims' amounts, scaled within each cell so that they add up to that cell's total."""
    sums = np.bincount(cell_of_claim, weights=amounts)
    return amounts / sums[cell_of_claim] * totals[cell_of_claim]
