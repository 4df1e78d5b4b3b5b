"""The means of terms on a block, part by part, and what there is to warn of."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mglm.actuarial.portfolio.premiums import check_means, warn_of_no_mean
from mglm.actuarial.portfolio.terms import Term, prepare_for
from mglm.base.bounds import EDGE
from mglm.data.block import Block
from mglm.data.reductions import kinds_of
from mglm.distributions.integration.given import alike_in_what_is_known, check_given
from mglm.distributions.integration.integration import TOLERANCE
from mglm.distributions.integration.parts import Part, parts_of
from mglm.distributions.integration.rows import Pricer, RowsOfAKind
from mglm.distributions.model.weights import check_weights
from mglm.distributions.ties.experience import Experience
from mglm.distributions.ties.specification import KEY, TIME
from mglm.errors import concerning, counted, warn
from mglm.estimation.history import History
from mglm.frame.model_frame import ModelFrame
from mglm.frame.request import Request
from mglm.numerics import Array
from mglm.system.threads import computing

# Rows that are priced together, each with tables of its own.
_WITH_HISTORY = 8192


@dataclass(frozen=True, eq=False)
class Pricing(Pricer):
    terms: Sequence[Term]
    given: Sequence[int]
    history: History | None = None

    def __call__(self, block: Block) -> Array:
        """(rows, terms × 3 + 1): each one's `Price`, and whether something given is beyond the copula's edge."""
        result, beyond = np.zeros((len(self.terms), 3, block.size)), np.zeros(block.size)
        if not block.size:
            return np.zeros((0, 3 * len(self.terms) + 1))
        with computing():
            if self.given:
                beyond += check_given(self.book, self.given, block) & (not self.joint.is_independent)
            for rows, experience in self._by_experience(block):
                result[..., rows] = self._prices(block.take(rows) if rows.size < block.size else block, experience)
        return np.vstack([*result, beyond]).T

    @property
    def _joins_responses(self) -> bool:
        parts = (part for term in self.terms for part in parts_of(term.expression))
        joined = set(self.book.roles.joined)
        return any(len(self.with_counts([*part.expression.margins, *self.given]) & joined) > 1 for part in parts)

    def _by_experience(self, block: Block) -> Iterator[tuple[Array, Experience | None]]:
        """The rows without a history, and the others a few at a time."""
        plain = np.arange(block.size)
        if (history := self.history) is not None and history.posterior is not None:
            rows, places, lags = history.find(block)
            plain = np.delete(plain, rows)
            for own in (slice(start, start + _WITH_HISTORY) for start in range(0, rows.size, _WITH_HISTORY)):
                posterior = history.posterior.take(places[own])
                for alike, experience in Experience.of(history.process, posterior, lags[own], self._joins_responses):
                    yield rows[own][alike], experience
        if plain.size:
            yield plain, None

    def _prices(self, block: Block, experience: Experience | None) -> Array:
        result = np.zeros((len(self.terms), 3, block.size))
        for sums, term in zip(result, self.terms, strict=True):
            with concerning(term.owner):
                term.columns_of(block)
                check_means(self.book, block, term.expression.margins)
                for part in parts_of(term.expression):
                    for margin in () if part.is_linear else part.expression.margins:
                        check_weights(self.book.specs[margin], self.book.for_one_claim(block, margin))
                    sums += self._part(part, block, experience)
        return result

    def prepare(self, data: Any, copies: Sequence[str] = ()) -> ModelFrame[Request]:
        across = self.history and self.history.across
        prepared = prepare_for(self.terms, self.book, data, copies=copies, given=self.given, across=across)
        return prepared if self.history is None else self.history.checked(prepared)

    @property
    def columns(self) -> list[str]:
        return [name for term in self.terms for name in (term.name, f"{term.name}_error")]

    def means(self, prices: Array) -> Array:
        """It warns of any that is not finite, or not accurate."""
        prices, beyond = prices[:, :-1], int(prices[:, -1].sum())
        if beyond:
            warn(
                f"In {counted(beyond, 'row')}, a response that is given has a chance below {EDGE:g} under its margin, "
                "and is taken to have that chance. What it says of the others is then understated. Check those values, "
                "or give that margin a heavier tail."
            )
        for term, (mean, error, size) in zip(self.terms, prices.T.reshape(len(self.terms), 3, -1), strict=True):
            if not np.isfinite(mean).all():
                warn_of_no_mean(term.owner)
            rough = np.flatnonzero(np.isfinite(mean) & (error > TOLERANCE * size))
            if self.draws is None and rough.size:
                warn(
                    f"{term.owner}: in {counted(rough.size, 'row')} the numerical error is more than 1% of the mean, "
                    f"and up to {(error[rough] / size[rough]).max():.1%}. For a smaller one, price it with expected "
                    "and more draws, such as 2**22. If its tail is so heavy that the mean barely exists, cap it."
                )
        return prices[:, ::3]

    def means_and_errors(self, prices: Array) -> Array:
        errors = np.where(np.isfinite(means := self.means(prices)), prices[:, 1:-1:3], np.nan)
        return np.stack([means, errors], axis=2).reshape(len(means), 2 * len(self.terms))

    def _part(self, part: Part, block: Block, experience: Experience | None) -> Array:
        """Once for each kind of row, and from only those responses given that say something of it."""
        book, wanted = self.book, self.with_counts(part.expression.margins)
        dependent = not self.joint.is_independent and bool(wanted & set(book.roles.joined))
        given = [i for i in self.given if dependent or wanted & self.with_counts([i])]
        margins = self.bearing_on([*wanted, *given])
        needs = [book.needs(i, False, i in given) for i in margins] + (
            [book.dependence.needs] if book.dependence else []
        )
        keys = [variable.key for own in needs for variable in own.variables]
        names = [*part.expression.columns, *(name for i in margins for name in book.beside_count(i))]
        keys += [] if experience is None else [KEY, TIME]
        columns = [block.columns[key] for key in dict.fromkeys(keys) if key in block.columns]
        index, first = kinds_of([*columns, *(block.carried[name] for name in names)], block.size)
        prices, distinct = np.empty((3, first.size)), block.take(first)
        for rows, known in alike_in_what_is_known(book, given, distinct):
            alike = RowsOfAKind(self, distinct.take(rows), known, experience and experience.take(first[rows]))
            prices[:, rows] = alike.price(part)
        return prices[:, index]
