"""The joint distribution of a model's responses on some rows. Every output of a fit is an operation on it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from mglm.base.bounds import group_by_pattern
from mglm.data.block import Block
from mglm.design.products import scatter_rows
from mglm.distributions.conditioning import certain_margins, check_given, group_by_known_responses
from mglm.distributions.draws.given.sampler import GivenSampler
from mglm.distributions.draws.sampling import Sampler
from mglm.distributions.draws.seeds import DrawBatch
from mglm.distributions.draws.shocks.factors import BlockShocks
from mglm.distributions.draws.shocks.given import ShockedGivenSampler
from mglm.distributions.draws.shocks.sampler import ShockedSampler
from mglm.distributions.draws.tied_rows import TiedUniformSampler
from mglm.distributions.gradients import MeanGradients
from mglm.distributions.integration.alike_rows import Effort
from mglm.distributions.integration.expectation import needs_joint_distribution, price_terms
from mglm.distributions.integration.tails import Tails
from mglm.distributions.likelihood import dependence_logliks, shocked_logliks
from mglm.distributions.margins import Margins
from mglm.distributions.model.joint_model import JointModel
from mglm.distributions.shocks.likelihood import ObservedClaims
from mglm.distributions.shocks.totals import ShockedTotal
from mglm.distributions.terms import Expression, Term
from mglm.distributions.ties.experience import Experience
from mglm.distributions.ties.history import History
from mglm.numerics import Array

# Rows with a history that are worked out together. It bounds the memory, since each row has separate curves.
_ROWS_PER_BATCH = 8192
# They are fewer where each has a table of the joint posterior of two factors, and fewer for each further shock.
_ROWS_PER_JOINT_BATCH = 256
_FEWER_ROWS_PER_SHOCK = 8


@dataclass(frozen=True, eq=False)
class Joint:
    """The joint distribution of a model's responses on each row of a block.

    It has four layers: each response's marginal distribution, the copula within a row, the dependence across rows, and
    the copula of the claims' sizes.

    Attributes:
        model: The model, with values for all its parameters.
        block: The rows.
        given_responses: The margins whose values in the block the distribution is conditional on.
        history: The earlier rows of each key, such as a customer, if the distribution is conditional on them.
    """

    model: JointModel
    block: Block
    given_responses: tuple[int, ...] = ()
    history: History | None = None

    def given(self, responses: Sequence[int] = (), history: History | None = None) -> "Joint":
        """Return the distribution conditional on more: these responses of each row, or the earlier rows of its key."""
        given_responses = tuple(sorted({*self.given_responses, *responses}))
        return replace(self, given_responses=given_responses, history=self.history if history is None else history)

    @cached_property
    def margins(self) -> Margins:
        """Each response's marginal distribution, before any response or history is given."""
        return Margins(self.model, self.block)

    def mean(self, margins: Sequence[int] | None = None) -> Array:
        """Return the means of all responses, or of those with these numbers, as (rows, responses).

        They are conditional on any history. Given other responses, a mean is an integral, and comes from `expect`.
        """
        assert not self.given_responses
        responses = range(len(self.model.names)) if margins is None else margins

        def means(distributions: Margins) -> Array:
            return np.stack([distributions.mean(margin) for margin in responses], axis=1)

        if self.history is None:
            return means(self.margins)

        # A mean given a history is costly, so identical rows of one key and time are worked out only once.
        kind_of_row, example_rows = self.margins.kinds_of_rows(self.margins.with_their_counts(responses), by_key=True)
        examples = replace(self, block=self.block.take(example_rows))
        return examples.map_margins(means)[kind_of_row]

    def claim_relativities(self, margin: int) -> Array:
        """Return each row's mean of a total given its observed counts and the history, over that given the counts.

        It is 1 on a row without claims.
        """

        def relativities(margins: Margins) -> Array:
            total = margins[margin]
            if not isinstance(total, ShockedTotal):
                return np.ones(margins.block.n_rows)
            counts = self.model.roles.conditioning_chain(margin)[:-1]
            sides = {count: self.model.marginals[count].checked_side(margins.block) for count in counts}
            n_claims = np.asarray(margins.block.columns[margins.claim_sizes(margin).count_variable.key])
            return total.relativities_given(sides, np.nan_to_num(n_claims))

        return self.map_margins(relativities) if self.block.n_rows else np.zeros(0)

    def mean_gradients(self, margins: Sequence[int] | None = None) -> list[sparse.csr_array]:
        """Return the derivatives of the responses' means by the model's parameters, for the delta method.

        There is one (rows, parameters) matrix for each response, or for each of those with the numbers in `margins`.
        """
        assert not self.given_responses
        responses = range(len(self.model.names)) if margins is None else margins

        rows_by_batch = []
        gradients_by_batch = []
        for rows, distributions in self._batches_given_history():
            score_gradients = None
            if self.history is not None and distributions.experience is not None:
                score_gradients = self.history.score_gradients(distributions.block)
            gradients = MeanGradients(
                distributions, score_gradients, () if self.history is None else self.history.shocks
            )
            rows_by_batch.append(rows)
            gradients_by_batch.append([gradients.of_mean(margin) for margin in responses])
        if self.history is None:
            (only_batch,) = gradients_by_batch
            return only_batch

        original_order = np.argsort(np.concatenate(rows_by_batch))
        batches_by_response = zip(*gradients_by_batch, strict=True)
        return [sparse.vstack(batches, format="csr")[original_order] for batches in batches_by_response]

    def expect(self, terms: Sequence[Term], effort: Effort) -> Array:
        """Return each term's mean, its numerical error, and the magnitude to judge that error by, as (rows, terms, 3).

        The means are conditional on the given responses and the history. `effort` sets the points of any integral.
        """
        if not self.block.n_rows:
            return np.zeros((0, len(terms), 3))
        jointly = self.history is not None and needs_joint_distribution(self.margins, terms, self.given_responses)
        # Under shocks, what is left of a given value differs from point to point, which the slow rule cannot weigh.
        jointly = jointly and not (self.model.stack.shocks and self.given_responses)
        return self.map_margins(partial(price_terms, terms, self.given_responses, effort), jointly=jointly)

    def check_given(self) -> Array:
        """Refuse given values that cannot be conditioned on. Return a mask of the rows with an extreme given value.

        A value is extreme if it is too unlikely under its margin for the copula to follow. Under independence, that
        does no harm, and no row is marked.
        """
        is_beyond_edge = check_given(self.margins, self.given_responses)
        if self.model.coupling.is_independent and not self.model.stack.shocks:
            return np.zeros_like(is_beyond_edge)
        return is_beyond_edge

    def is_always_known(self) -> Array:
        """Return, for each response, whether its exact value is given on every row, so that it is never drawn."""
        responses = range(len(self.model.names))
        is_known_by_group = []
        for _, known in group_by_known_responses(self.margins, self.given_responses):
            is_known_by_group.append([margin in known and known[margin].is_exact for margin in responses])
        return np.all(is_known_by_group, axis=0)

    def quantile(self, margin: int, p: float) -> Array:
        """Return each row's least value of a response whose cdf reaches p. It must not be a total over a count."""
        assert not self.given_responses and self.history is None
        self.margins.check_weights(margin)
        distribution = self.margins.without_history(margin)

        # The quantile is zero wherever P(Y = 0) already reaches p.
        claim_probability = distribution.claim_probability
        rows = np.arange(self.block.n_rows)
        if claim_probability is not None:
            rows = np.flatnonzero(p > 1 - claim_probability)

        quantiles = np.zeros(self.block.n_rows)
        quantiles[rows] = distribution.take(rows).quantile(np.full(rows.size, p))
        return quantiles

    def dependence_logpdf(self, n_fitted_rows: int) -> Array:
        """Return what the copula and the history add to the margins' log-likelihood of each row, times its repeats.

        A likelihood that needs quasi-random points gets at least as many as it did in a fit of `n_fitted_rows` rows.
        """
        return self.map_margins(partial(dependence_logliks, n_fitted_rows)) * self.block.repeat_counts_or_ones

    def shocked_logpdf(self, responses: Sequence[int], claims: Sequence[ObservedClaims]) -> Array:
        """Return what the shocks, the copulas and the history add to the margins' log-likelihood of each policy.

        Each policy is taken alone, and without its repeats. Only these `responses` of the policies count, and these
        `claims`, whose counts must be among the responses.
        """
        logliks = np.zeros(self.block.n_rows)
        for rows, margins in self._batches_given_history():
            if rows.size:
                of_batch = [of_table.of_policies(rows, self.block.n_rows) for of_table in claims]
                logliks[rows] = shocked_logliks(margins, responses, of_batch)
        return logliks

    def sampler(self, n_draws: int, parameter_change: Array | None = None) -> Sampler:
        """Return an object that draws all the responses of the block.

        The draws are conditional on any given responses, and on the earlier rows of each key, such as a customer. No
        key's rows may be split between blocks, except those of a shock where no response is given.

        Args:
            n_draws: About how many draws will be asked for in all, which decides whether tables are worth building.
            parameter_change: Under parameter risk, the drawn parameters less those with which the history was read.
        """
        margins = self.margins
        if parameter_change is not None and self.history is not None and self.history.posterior is not None:
            margins = replace(margins, score_moves=self.history.score_moves(self.block, parameter_change))

        shocks = None
        if self.model.stack.shocks:
            shocks = BlockShocks.of(margins, self.history, parameter_change, has_given=bool(self.given_responses))

        if self.given_responses:
            self.check_given()
            if shocks is None:
                return GivenSampler(margins, n_draws, self.given_responses, self.history)
            return ShockedGivenSampler(shocks, n_draws, self.given_responses, self.history)

        ties = None
        if self.model.stack.across is not None:
            ties = self.block.remember(("ties", self.history), lambda: TiedUniformSampler(self.block, self.history))
        if shocks is None:
            return Sampler(margins, n_draws, ties)
        return ShockedSampler(shocks, n_draws, ties)

    def sample(self, rng: np.random.Generator, root_seed: int) -> Array:
        """Return one random draw of every response, as (rows, responses). Blocks with one `root_seed` share shocks."""
        values = np.zeros((self.block.n_rows, len(self.model.names)))
        if not self.block.n_rows:
            return values

        # A sampler lists only the values that are not zero.
        draw = self.sampler(n_draws=1)
        for margin, claims in enumerate(draw(rng, DrawBatch(root_seed, range(1)))):
            values[claims.rows, margin] = claims.values
        return values

    def least_tail_indices(self, expressions: Sequence[Expression]) -> Array:
        """Return the least tail index among the rows, for each response and then for each of the expressions.

        A tail index α says that P(Y > y) falls as y^−α. Moments of that order and above are infinite on some row. The
        indices are conditional on the given responses.
        """
        indices_by_group = []
        for rows, known in group_by_known_responses(self.margins, self.given_responses):
            margins = self.margins if rows.size == self.block.n_rows else self.margins.take(rows)
            tails = Tails(margins, given=certain_margins(margins, known))
            response_indices = [tails.least_conditional_index(margin) for margin in range(len(self.model.names))]
            expression_indices = [tails.expression_indices(expression).min() for expression in expressions]
            indices_by_group.append(response_indices + expression_indices)
        return np.min(indices_by_group, axis=0)

    def map_margins(self, function: Callable[[Margins], Array], jointly: bool = False) -> Array:
        """Return a function of the margins given each row's history, worked out in batches and put back in order.

        Args:
            function: Takes the margins of some rows, and returns an array whose first axis is those rows.
            jointly: Whether the function integrates several responses together, which needs more of a history.
        """
        if self.history is None:
            return function(self.margins)

        rows_by_batch = []
        results_by_batch = []
        for rows, margins in self._batches_given_history(jointly):
            rows_by_batch.append(rows)
            results_by_batch.append(function(margins))
        original_order = np.argsort(np.concatenate(rows_by_batch))
        return np.concatenate(results_by_batch)[original_order]

    def _batches_given_history(self, jointly: bool = False) -> Iterator[tuple[Array, Margins]]:
        """Yield batches of row numbers, each with its margins given the history.

        A row's history is the earlier rows of its key, such as a customer. `jointly` says that several responses will
        be integrated together, which needs more of a history.
        """
        all_rows = np.arange(self.block.n_rows)
        history = self.history
        if history is None or not self.block.n_rows:
            yield all_rows, self.margins
            return

        history.refuse_dependent_factors(self.block)
        keys = history.key_indices(self.block)
        match = history.match_rows(self.block)
        lags = scatter_rows(match.lags, match.rows, all_rows.size)
        meetings = history.joint_meetings
        is_open = np.zeros(all_rows.size, bool) if meetings is None else meetings.contains(keys)

        for (*is_known, is_joint), group in group_by_pattern(np.vstack([keys >= 0, is_open])):
            if not any(is_known):
                yield group, self.margins.take(group)
                continue
            # The rows of one key of an earlier shock share some work, so they are kept together.
            if history.shocks:
                group = group[np.lexsort(keys[::-1, group])]
            batch_size = _ROWS_PER_BATCH
            if is_joint:
                batch_size = max(_ROWS_PER_JOINT_BATCH // _FEWER_ROWS_PER_SHOCK ** (len(history.shocks) - 2), 1)
            for start in range(0, group.size, batch_size):
                rows = group[start : start + batch_size]
                for part, margins in self._batch_with_history(rows, keys[:, rows], lags[rows], jointly):
                    if is_joint and meetings is not None:
                        margins = replace(margins, joint_factors=meetings.joint_factors(keys[:, part]))
                    yield part, margins

    def _batch_with_history(
        self, rows: Array, keys: Array, lags: Array, jointly: bool
    ) -> Iterator[tuple[Array, Margins]]:
        """Yield these row numbers, in one part or several, with their margins given the history.

        Args:
            rows: The rows. Each kind of key is in the history for all of them, or for none.
            keys: The index of each row's key in the history, for each shock and then for the ties; or −1.
            lags: The time since the last earlier row of each row's key under the ties.
            jointly: Whether several responses will be integrated together.
        """
        history = self.history
        assert history is not None
        *keys_of_shocks, keys_of_ties = keys

        parts: Iterable[tuple[Array, Experience | None]] = [(np.arange(rows.size), None)]
        if keys_of_ties[0] >= 0:
            assert history.process is not None and history.posterior is not None
            parts = Experience.of(history.process, history.posterior.take(keys_of_ties), lags, jointly)
        for part, experience in parts:
            factors = []
            if (keys[:-1, 0] >= 0).any():
                by_shock = zip(history.shocks, keys_of_shocks, strict=True)
                factors = [known.factors_of(key_indices[part]) for known, key_indices in by_shock]
            yield rows[part], Margins(self.model, self.block.take(rows[part]), experience, factors=factors)
