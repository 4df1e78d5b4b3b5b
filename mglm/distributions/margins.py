"""Each response's marginal distribution on a block of rows. Every output starts from these."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mglm.base.bounds import Bounds
from mglm.data.block import Block
from mglm.data.columns import Labels
from mglm.data.reductions import kinds_of_equal_rows
from mglm.distributions.claim_sizes import ClaimSizesOnRows
from mglm.distributions.model.joint_model import JointModel
from mglm.distributions.model.weights import check_weights, mean_depends_on_weights
from mglm.distributions.shocks.history import FactorsOfRows, ShockOnRows
from mglm.distributions.shocks.joint_factors import JointFactors
from mglm.distributions.shocks.predictive import LinkedFactor, predictive_curves
from mglm.distributions.shocks.totals import ShockedTotal
from mglm.distributions.ties.experience import Experience
from mglm.distributions.ties.specification import KEY, TIME
from mglm.distributions.univariate.compound import Compound, KnownCount
from mglm.distributions.univariate.distribution import Distribution, ExplicitDistribution
from mglm.distributions.univariate.given_history import GivenFactors, GivenHistory, transformed_log_uniforms
from mglm.formula.variables import Variable
from mglm.frame.reconciling import checked_counts
from mglm.numerics import Array
from mglm.numerics.curves import IncreasingCurves


@dataclass(frozen=True, eq=False)
class Margins:
    """The marginal distributions of a model's responses on some rows. `margins[i]` is that of response number i.

    A response is either *joined* by the copula, or is a total over a count of claims. Each distribution is built when
    it is first asked for.

    Attributes:
        model: The model, with values for all its parameters.
        block: The rows.
        experience: What their history says of the rows under the exchangeable or AR(1) ties. Either all rows have such
            a history, or none has.
        fixed_counts: For some totals, by margin, a count of claims on each row that overrides the model's count.
        score_moves: Under parameter risk with a history, curves for each response in the copula. They turn the normal
            scores that are drawn from the fitted history into those of the drawn parameters.
        factors: If the history has some row's key for a shock, the distribution of every shock's factor on the rows.
        joint_factors: The joint distribution of the factors of the last two shocks, if the history ties them together.
    """

    model: JointModel
    block: Block
    experience: Experience | None = None
    fixed_counts: Mapping[int, Array] = field(default_factory=dict)
    score_moves: Sequence[IncreasingCurves] = ()
    factors: Sequence[FactorsOfRows] = ()
    joint_factors: JointFactors | None = None
    _cached_curves: dict[int, IncreasingCurves] = field(default_factory=dict, init=False, repr=False)
    _cached_without_history: dict[int, ExplicitDistribution] = field(default_factory=dict, init=False, repr=False)
    _cached_sizes: dict[int, ClaimSizesOnRows] = field(default_factory=dict, init=False, repr=False)
    _cached_distributions: dict[int, Distribution] = field(default_factory=dict, init=False, repr=False)

    def take(self, rows: Array) -> "Margins":
        """Return the margins of the rows with these numbers."""
        experience = None if self.experience is None else self.experience.take(rows)
        fixed_counts = {margin: counts[rows] for margin, counts in self.fixed_counts.items()}
        score_moves = [curves.take(rows) for curves in self.score_moves]
        factors = [of_shock.take(rows) for of_shock in self.factors]
        joint = None if self.joint_factors is None else self.joint_factors.take(rows)
        return Margins(self.model, self.block.take(rows), experience, fixed_counts, score_moves, factors, joint)

    @property
    def has_history(self) -> bool:
        """Whether earlier rows say anything of these rows."""
        return self.experience is not None or bool(self.factors)

    def with_a_priori(self, margin: int, distribution: ExplicitDistribution) -> "Margins":
        """Return the margins with another distribution for one response in the copula. The history says the same."""
        margins = replace(self)
        margins._cached_without_history[margin] = distribution
        margins._cached_curves.update(self._cached_curves)
        return margins

    def with_fixed_counts(self, margin: int, counts: Array) -> "Margins":
        """Return the margins if one total has exactly these counts of claims. All margins then lose their history."""
        return replace(
            self, experience=None, factors=(), joint_factors=None, fixed_counts={**self.fixed_counts, margin: counts}
        )

    def __getitem__(self, margin: int) -> Distribution:
        """Return a response's distribution on each row, given any history. A total over a count is a `Compound`."""
        if margin not in self._cached_distributions:
            if self.is_joined(margin):
                self._cached_distributions[margin] = self.given_history(margin, self.without_history(margin))
            else:
                self._cached_distributions[margin] = self._total(margin)
        return self._cached_distributions[margin]

    def _total(self, margin: int) -> Compound:
        """Return the distribution of a response that is a total over a count, given any history."""
        count = self.count(margin)
        if not self.history_moves_claims(margin):
            return Compound(count, self.claim_sizes(margin))

        chain = self.model.roles.conditioning_chain(margin)
        numbers = self.informed_shocks(margin)
        shocks = [self.shock(number) for number in numbers]
        joint = self.joint_factors_of(numbers)
        sizes = [self.claim_sizes(member) for member in chain if not self.is_joined(member)]
        if not self.is_joined(chain[0]):
            return ShockedTotal(count, sizes[-1], sizes, self.count(chain[0]), None, None, shocks, joint)
        first_count = self.without_history(chain[0])
        return ShockedTotal(
            count, sizes[-1], sizes, first_count, chain[0], self._curves_of_ties(chain[0]), shocks, joint
        )

    def shock(self, number: int) -> ShockOnRows:
        """Return the links of the shock at this position, and its factor on each row given any history."""
        factors = self.factors[number] if self.factors else FactorsOfRows.unknown(self.block.n_rows)
        return ShockOnRows(self.model.stack.shocks[number].links, factors)

    def joint_factors_of(self, numbers: Sequence[int]) -> JointFactors | None:
        """Return the joint distribution of the last two of these shocks' factors, or None if they are independent."""
        n_shocks = len(self.model.stack.shocks)
        return self.joint_factors if list(numbers[-2:]) == [n_shocks - 2, n_shocks - 1] else None

    def shocks_on(self, margins: Iterable[int]) -> list[int]:
        """Return the positions of the shocks that move any of these responses."""
        chosen = set(margins)
        return [number for number, shock in enumerate(self.model.stack.shocks) if not chosen.isdisjoint(shock.links)]

    def informed_shocks(self, margin: int) -> list[int]:
        """Return the positions of the shocks through which the history bears on a response, or on its counts.

        A shock without a history counts only if something after it has one. Otherwise it leaves the margin as fitted.
        """
        chain = self.model.roles.conditioning_chain(margin)
        numbers = self.shocks_on(chain)
        if self.experience is not None and self.is_joined(chain[0]):
            return numbers
        informed = [number for number in numbers if self.factors and self.factors[number].has_history]
        return [number for number in numbers if informed and number <= informed[-1]]

    def history_moves_claims(self, margin: int) -> bool:
        """Return whether the history changes the distribution of a total given its count, as only a shock can."""
        return not self.is_joined(margin) and not set(self.shocks_on([margin])).isdisjoint(self.informed_shocks(margin))

    def shocks_needed_for(self, margins: Collection[int]) -> list[int]:
        """Return the positions of the shocks without which these responses lack their joint distribution.

        The `margins` include their counts. Without a history, one response with its counts is as fitted, unless it is
        a sum of single claims that share a factor.
        """
        numbers = self.shocks_on(margins)
        if not numbers or self.has_history:
            return numbers
        roles = self.model.roles
        is_one_chain = any(set(margins) <= set(roles.conditioning_chain(margin)) for margin in margins)
        has_shocked_claims = bool(self.shocks_on(set(margins).intersection(roles.per_claim)))
        return [] if is_one_chain and not has_shocked_claims else numbers

    def is_joined(self, margin: int) -> bool:
        """Return whether the copula joins this response. If not, the response is a total over a count of claims."""
        return margin in self.model.roles.joined

    def _position_in_copula(self, margin: int) -> int:
        """Return a response's position among those that the copula joins."""
        return self.model.roles.joined.index(margin)

    def without_history(self, margin: int) -> ExplicitDistribution:
        """Return the distribution F of a response that the copula joins, before it is conditioned on any history.

        The copula's uniform is F(y). Under parameter risk, F includes the correction of the history's normal scores.
        """
        if margin not in self._cached_without_history:
            distribution = self.model.marginals[margin].distribution(self.block)
            if self.score_moves:
                distribution = GivenHistory(distribution, self.score_moves[self._position_in_copula(margin)])
            self._cached_without_history[margin] = distribution
        return self._cached_without_history[margin]

    def observed_bounds(self, margin: int) -> Bounds:
        """Return log F(y−) and log F(y) for a response's observed values, between which the copula's uniform lies.

        Under parameter risk, F includes the correction of the history's normal scores.
        """
        side = self.model.marginals[margin].checked_side(self.block)
        if not self.score_moves:
            return side
        curves = self.score_moves[self._position_in_copula(margin)]
        return Bounds.between(
            transformed_log_uniforms(curves, side.lower), transformed_log_uniforms(curves, side.upper)
        )

    def given_history(self, margin: int, distribution: ExplicitDistribution) -> ExplicitDistribution:
        """Return a distribution of this response, conditioned on the rows' history if they have one."""
        under_ties = self._curves_of_ties(margin)
        numbers = self.informed_shocks(margin)
        if not numbers:
            return distribution if under_ties is None else GivenHistory(distribution, under_ties)
        if margin not in self._cached_curves:
            linked_factors = [LinkedFactor(links[margin], factors) for links, factors in map(self.shock, numbers)]
            self._cached_curves[margin] = predictive_curves(linked_factors, under_ties, self.joint_factors_of(numbers))
        return GivenFactors(distribution, self._cached_curves[margin])

    def _curves_of_ties(self, margin: int) -> IncreasingCurves | None:
        """Return a response's curves under the exchangeable or AR(1) ties, or None if the rows have no such history."""
        return None if self.experience is None else self.experience.curves[self._position_in_copula(margin)]

    def claim_sizes(self, margin: int) -> ClaimSizesOnRows:
        """Return the distribution of the claim sizes of a response that is a total over a count."""
        if margin not in self._cached_sizes:
            self._cached_sizes[margin] = ClaimSizesOnRows(self.model, margin, self.block)
        return self._cached_sizes[margin]

    def count_margin(self, margin: int) -> int | None:
        """Return the margin that predicts this response's count of claims, or None if no margin does."""
        if margin in self.fixed_counts:
            return None
        return self.model.roles.parents.get(margin)

    def count(self, margin: int) -> Distribution:
        """Return the distribution of the count that a response is a total over.

        It is another margin's distribution, or else a count that is certain: one that was fixed, or a column of data.
        """
        count_margin = self.count_margin(margin)
        if count_margin is not None:
            return self[count_margin]
        if margin in self.fixed_counts:
            return KnownCount(self.fixed_counts[margin])
        return KnownCount(checked_counts(self.claim_sizes(margin).count_variable, self.block))

    def with_their_counts(self, margins: Iterable[int]) -> set[int]:
        """Return these margins, the margins that predict their claim counts, the counts of those, and so on."""
        needed = set(margins)
        # In reverse order, each total comes before its count, so one pass follows a whole chain.
        for margin in reversed(self.model.roles.order):
            count_margin = self.count_margin(margin)
            if margin in needed and count_margin is not None:
                needed.add(count_margin)
        return needed

    def needed_jointly(self, margins: Iterable[int]) -> set[int]:
        """Return these margins, and the totals and counts without which they have no joint distribution.

        Those are their counts, and in a vine of sizes any size that stands between two of them.
        """
        needed = set(margins)
        sizes = self.model.dependent_sizes
        if sizes:
            positions = [position for position, margin in enumerate(sizes) if margin in needed]
            needed.update(sizes[i] for i in self.model.of_sizes(sizes).coupling.positions_needed_for(positions))
        return self.with_their_counts(needed)

    def of_sizes(self, sizes: tuple[int, ...], rows: Array, counts: Mapping[int, Array]) -> "Margins":
        """Return the distributions of some claim sizes given their counts, as the margins of a model of their own.

        Its copula is the size copula. A cost's margin is that of its total, and a part's is that of one claim.

        Args:
            sizes: The margins, which are a result of `JointModel.sizes_drawn_with`.
            rows: The numbers of the rows, which may repeat.
            counts: The number of claims on each of those rows, for each margin that will be used.
        """
        block = replace(self.block.take(rows), repeat_counts=None, unit_column=None)
        for margin, counts_of_margin in counts.items():
            block = self.claim_sizes(margin).at_counts(block, counts_of_margin)
        return Margins(self.model.of_sizes(sizes), block)

    def depends_on_count(self, margin: int) -> bool:
        """Return whether the size of a margin's claims depends on their count, which the model predicts."""
        return bool(self.model.variables_made_from_count(margin))

    def one_claim_distribution(self, margin: int) -> ExplicitDistribution:
        """Return the distribution of a policy's only claim, for a response that is a total over a count.

        For any other response, return its distribution without a history.
        """
        return self.without_history(margin) if self.is_joined(margin) else self.claim_sizes(margin).only_claim

    def one_claim_block(self, margin: int) -> Block:
        """Return the rows with a count of 1, if the response is a total over a predicted count; or else unchanged."""
        return self.block if self.is_joined(margin) else self.claim_sizes(margin).one_claim_block

    def usual_claim_block(self, margin: int) -> Block:
        """Return the rows with the count at which a margin's claims have their typical size.

        If the count is a covariate of the size, it is set to 1 plus the mean count, rounded. For a Poisson, that is the
        mean count of the policy that a claim belongs to. Otherwise the count does not matter, and is set to 1.
        """
        if not self.depends_on_count(margin):
            return self.one_claim_block(margin)
        mean_counts = np.nan_to_num(self.count(margin).mean(), posinf=0.0)
        usual_counts = np.round(1 + mean_counts)
        # A row without exposure keeps a count of 0.
        return self.claim_sizes(margin).at_counts(self.block, self.is_exposed(margin) * usual_counts)

    def is_exposed(self, margin: int) -> Array:
        """Return a mask of the rows that have exposure for this response, and so can have a claim."""
        exposure_or_count = self.model.specs[margin].volume
        if exposure_or_count is None:
            return np.ones(self.block.n_rows, bool)
        return np.asarray(self.one_claim_block(margin).columns[exposure_or_count.key]) != 0

    def mean(self, margin: int) -> Array:
        """Return a response's mean on each row, given any history. For a total over a count, it is the pure premium.

        A row of zero weight has no distribution. It is refused only where the mean needs more than the GLM's μ.
        """
        for needed in self.with_their_counts([margin]):
            has_history = (self.has_history and self.is_joined(needed)) or self.history_moves_claims(needed)
            if has_history or mean_depends_on_weights(self.model.specs[needed]):
                self.check_weights(needed)
        return self[margin].mean()

    def max_successes(self, margin: int) -> Array | None:
        """Return each row's number of trials, which is the most that a binomial response can be; or else None."""
        spec = self.model.specs[margin]
        counts_successes = self.is_joined(margin) and spec.family.discrete and spec.family.exposure_law == "trials"
        if not counts_successes:
            return None
        if spec.exposure is None:
            return np.ones(self.block.n_rows)
        return np.asarray(self.block.columns[spec.exposure.key])

    def kinds_of_rows(
        self,
        margins: Iterable[int],
        given: Collection[int] = (),
        columns: Iterable[str] = (),
        by_key: bool = False,
        only_factors: bool = False,
    ) -> tuple[Array, Array]:
        """Return an integer kind for each row, and the number of one row of each kind.

        Rows of one kind have the same distribution, so a result needs to be worked out only once for them.

        Args:
            margins: The margins whose inputs must be equal. So must the inputs of the copula's formula.
            given: Those of the margins whose observed values must be equal too.
            columns: The names of further columns of the user's data that must be equal.
            by_key: Whether the key and the time must be equal. They always must if the rows have a history.
            only_factors: Whether the margins' numeric inputs may differ, so that a kind is a rating cell.
        """
        variables: list[Variable | None] = []
        user_column_names = list(columns)
        for margin in margins:
            variables += self.model.marginals[margin].inputs()
            variables.append(self.model.exposure(margin))
            if margin in given:
                spec = self.model.specs[margin]
                variables += [spec.response, spec.weights, spec.censored]
            user_column_names += self.model.columns_used_with_count(margin)
        if self.model.stack.copula_formula is not None:
            variables += self.model.stack.copula_formula.predictor.required_columns.variables

        column_keys = [variable.key for variable in variables if variable is not None]
        column_keys += [spec.unwanted_key for spec in self.model.specs]
        if by_key or self.has_history:
            column_keys += [KEY, TIME, *(estimate.shock.key_column for estimate in self.model.stack.shocks)]

        model_columns = [self.block.columns[key] for key in dict.fromkeys(column_keys) if key in self.block.columns]
        if only_factors:
            model_columns = [column for column in model_columns if isinstance(column, Labels)]
        user_columns = [self.block.carried_columns[name] for name in user_column_names]
        return kinds_of_equal_rows([*model_columns, *user_columns], self.block.n_rows)

    def check_weights(self, margin: int) -> None:
        """Refuse the rows on which a response has no distribution, because their prior weight is zero."""
        check_weights(self.model.specs[margin], self.one_claim_block(margin))
