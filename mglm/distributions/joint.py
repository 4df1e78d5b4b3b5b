"""The joint distribution of a model's responses on some rows. Every output of a fit is an operation on it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from mglm.data.block import Block
from mglm.distributions.conditioning import alike_in_what_is_known, certain_margins, check_given
from mglm.distributions.draws.given.sampler import GivenSampler
from mglm.distributions.draws.sampling import Sampler
from mglm.distributions.draws.shocks import Shocks
from mglm.distributions.gradients import Gradients
from mglm.distributions.integration.alike_rows import Effort
from mglm.distributions.integration.expectation import joins_responses, prices_of
from mglm.distributions.integration.tails import Tails
from mglm.distributions.likelihood import dependence_logliks
from mglm.distributions.margins import Margins
from mglm.distributions.model.joint_model import JointModel
from mglm.distributions.terms import Expression, Term
from mglm.distributions.ties.experience import Experience
from mglm.distributions.ties.history import History
from mglm.numerics import Array

# Rows with a history that are worked out together. Each has curves of its own.
_ROWS_WITH_HISTORY = 8192


@dataclass(frozen=True, eq=False)
class Joint:
    """The `model` on a `block` of rows, conditional on the block's `given_responses` and on its keys' `history`.

    It has three layers: each response's own distribution, the copula within a row, and the dependence across rows.
    """

    model: JointModel
    block: Block
    given_responses: tuple[int, ...] = ()
    history: History | None = None

    def given(self, responses: Sequence[int] = (), history: History | None = None) -> "Joint":
        """Return the distribution given more: the values of these responses on each row, or its key's earlier rows."""
        return replace(
            self, given_responses=tuple(sorted({*self.given_responses, *responses})), history=history or self.history
        )

    @cached_property
    def margins(self) -> Margins:
        """Each response's own distribution, before anything is given."""
        return Margins(self.model, self.block)

    def mean(self, margins: Sequence[int] | None = None) -> Array:
        """Return the means of all responses, or of some, as (rows, responses).

        Given other responses, a mean is an integral with an error, and comes from `expect`.
        """
        assert not self.given_responses
        wanted = range(len(self.model.names)) if margins is None else margins

        def means(of_rows: Margins) -> Array:
            return np.stack([of_rows.mean(margin) for margin in wanted], axis=1)

        if self.history is None:
            return means(self.margins)
        kind_of_row, examples = self.margins.kinds_of_rows(self.margins.with_their_counts(wanted), by_key=True)
        return replace(self, block=self.block.take(examples)).map_margins(means)[kind_of_row]

    def mean_gradients(self, margins: Sequence[int] | None = None) -> list[Any]:
        """Return the derivatives of those means by the model's parameters, each as sparse (rows, parameters)."""
        assert not self.given_responses
        wanted = range(len(self.model.names)) if margins is None else margins
        rows_of_parts = []
        parts = []
        for rows, of_rows in self._by_history():
            of_scores = None
            if self.history is not None and of_rows.experience is not None:
                of_scores = self.history.score_gradients(of_rows.block)
            gradients = Gradients(of_rows, of_scores)
            rows_of_parts.append(rows)
            parts.append([gradients.of_mean(margin) for margin in wanted])
        if self.history is None:
            return parts[0]
        order = np.argsort(np.concatenate(rows_of_parts))
        return [sparse.vstack(of_margin, format="csr")[order] for of_margin in zip(*parts, strict=True)]

    def expect(self, terms: Sequence[Term], effort: Effort) -> Array:
        """Return each term's mean, its numerical error, and the size to judge that by, as (rows, terms, 3)."""
        if not self.block.size:
            return np.zeros((0, len(terms), 3))
        jointly = self.history is not None and joins_responses(self.margins, terms, self.given_responses)
        return self.map_margins(partial(prices_of, terms, self.given_responses, effort), jointly)

    def check_given(self) -> Array:
        """Refuse responses that cannot be given. Return the rows where one is too unlikely for the copula to follow."""
        return check_given(self.margins, self.given_responses) & (not self.model.coupling.is_independent)

    def is_always_known(self) -> Array:
        """Return, for each response, whether its value is given on every row, so that it is never drawn."""
        everyone = range(len(self.model.names))
        kinds = alike_in_what_is_known(self.margins, self.given_responses)
        return np.all([[i in known and known[i].is_exact for i in everyone] for _, known in kinds], axis=0)

    def quantile(self, margin: int, p: float) -> Array:
        """Return the least value whose cdf reaches p, for a response that is no total over a count."""
        assert not self.given_responses and self.history is None
        self.margins.check_weights(margin)
        distribution = self.margins.plain(margin)
        chance = distribution.claim_chance
        claiming = np.arange(self.block.size) if chance is None else np.flatnonzero(p > 1 - chance)
        quantiles = np.zeros(self.block.size)
        quantiles[claiming] = distribution.take(claiming).quantile(np.full(claiming.size, p))
        return quantiles

    def dependence_logpdf(self, fitted_rows: int) -> Array:
        """Return what the copula and the history add to the margins' log-likelihood of each row, repeats included."""
        return self.map_margins(partial(dependence_logliks, fitted_rows)) * self.block.repeats

    def sampler(self, uses: int, change: Array | None = None) -> Sampler:
        """Return what draws all responses, about `uses` times in all. The block must split no key.

        If the model's parameters have been drawn, `change` is how far they are from those that read the history.
        """
        margins = self.margins
        if change is not None and self.history is not None and self.history.posterior is not None:
            margins = replace(margins, score_moves=self.history.score_moves(self.block, change))
        if self.given_responses:
            self.check_given()
            return GivenSampler(margins, uses, self.given_responses, self.history)
        shocks = None
        if self.model.stack.across is not None:
            shocks = self.block.remember(("shocks", self.history), lambda: Shocks(self.block, self.history))
        return Sampler(margins, uses, shocks)

    def sample(self, rng: np.random.Generator) -> Array:
        """Return one draw of every response, as (rows, responses)."""
        values = np.zeros((self.block.size, len(self.model.names)))
        if self.block.size:
            for margin, claims in enumerate(self.sampler(1)(rng, 1)):
                values[claims.rows, margin] = claims.values
        return values

    def least_tail_indices(self, expressions: Sequence[Expression]) -> Array:
        """Return the order from which some row's moments are infinite: for each response, and then each expression."""
        of_kinds = []
        for rows, known in alike_in_what_is_known(self.margins, self.given_responses):
            margins = self.margins if rows.size == self.block.size else self.margins.take(rows)
            tails = Tails(margins, certain_margins(margins, known))
            of_responses = [tails.least_given(margin) for margin in range(len(self.model.names))]
            of_kinds.append([*of_responses, *(tails.of(expression).min() for expression in expressions)])
        return np.min(of_kinds, axis=0)

    def map_margins(self, function: Callable[[Margins], Array], jointly: bool = False) -> Array:
        """Apply a function to the margins of batches of rows, each given its history, and return its lines in order.

        `jointly` says that the function integrates several responses together.
        """
        if self.history is None:
            return function(self.margins)
        rows, values = zip(*((rows, function(margins)) for rows, margins in self._by_history(jointly)), strict=True)
        return np.concatenate(values)[np.argsort(np.concatenate(rows))]

    def _by_history(self, jointly: bool = False) -> Iterator[tuple[Array, Margins]]:
        """Yield the rows that have a history a few at a time, and then the others, each with their margins."""
        everyone = np.arange(self.block.size)
        if self.history is None or self.history.posterior is None or not self.block.size:
            yield everyone, self.margins
            return
        rows, keys, lags = self.history.find(self.block)
        for start in range(0, rows.size, _ROWS_WITH_HISTORY):
            batch = slice(start, start + _ROWS_WITH_HISTORY)
            posterior = self.history.posterior.take(keys[batch])
            for alike, experience in Experience.of(self.history.process, posterior, lags[batch], jointly):
                chosen = rows[batch][alike]
                yield chosen, Margins(self.model, self.block.take(chosen), experience)
        without_history = np.delete(everyone, rows)
        if without_history.size:
            yield without_history, self.margins.take(without_history)
