"""The prices of terms on a book, and what there is to warn of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mglm.actuarial.contracts.terms import parse_terms, prepare_for
from mglm.data.block import Block
from mglm.diagnostics.doubts import warn_of_no_mean
from mglm.distributions.conditioning import findings_beyond_edge
from mglm.distributions.draws.seeds import entropy
from mglm.distributions.integration.alike_rows import Effort, Price
from mglm.distributions.integration.rules import TOLERANCE
from mglm.distributions.terms import Term
from mglm.errors import check_count, counted, warn
from mglm.estimation.book import Book
from mglm.findings import announce
from mglm.frame.model_frame import ModelFrame
from mglm.frame.request import Request
from mglm.numerics import Array
from mglm.system.threads import computing


@dataclass(frozen=True, eq=False)
class Pricing:
    """Calling it on each block gives a table of raw prices, which `means` or `means_and_errors` then finishes."""

    book: Book
    terms: Sequence[Term]
    effort: Effort

    @classmethod
    def of(cls, book: Book, terms: Any, draws: int | None = None, seed: Any = None) -> "Pricing":
        """From the arguments of `expected`."""
        if draws is not None:
            check_count("draws", draws)
        names_of_errors = [f"{name}_error" for name in terms] if isinstance(terms, Mapping) else []
        return cls(
            book, parse_terms(terms, book, names_of_errors), Effort(draws, 0 if seed is None else entropy(seed) // 2)
        )

    def prepare(self, data: Any, copies: Sequence[str] = ()) -> ModelFrame[Request]:
        return prepare_for(self.terms, self.book, data, copies=copies)

    def __call__(self, block: Block) -> Array:
        """Return (rows, terms × 3 + 1): each term's `Price`, and whether a given value is too far out."""
        joint = self.book.distribution(block)
        with computing():
            is_beyond_edge = joint.check_given() if block.size else np.zeros(0)
            prices = joint.expect(self.terms, self.effort)
        return np.column_stack([prices.reshape(block.size, 3 * len(self.terms)), is_beyond_edge])

    @property
    def columns(self) -> list[str]:
        return [name for term in self.terms for name in (term.name, f"{term.name}_error")]

    def _checked(self, table: Array) -> list[Price]:
        """Return each term's prices, with a warning for any that is not finite, or not accurate."""
        announce(findings_beyond_edge(int(table[:, -1].sum())))
        prices = [Price(*of_term) for of_term in table[:, :-1].T.reshape(len(self.terms), 3, len(table))]
        for term, (mean, error, size) in zip(self.terms, prices, strict=True):
            if not np.isfinite(mean).all():
                warn_of_no_mean(term.owner)
            rough = np.flatnonzero(np.isfinite(mean) & (error > TOLERANCE * size))
            if self.effort.draws is None and rough.size:
                warn(
                    f"{term.owner}: in {counted(rough.size, 'row')} the numerical error is more than 1% of the mean, "
                    f"and up to {(error[rough] / size[rough]).max():.1%}. For a smaller one, price it with expected "
                    "and more draws, such as 2**18; the time grows with them. If it has both a total and a sum(…) of "
                    "the same claims, write it with one sum(…). If its tail is so heavy that the mean barely exists, "
                    "cap it."
                )
        return prices

    def means(self, table: Array) -> Array:
        return np.column_stack([price.mean for price in self._checked(table)])

    def means_and_errors(self, table: Array) -> Array:
        columns = []
        for price in self._checked(table):
            columns += [price.mean, np.where(np.isfinite(price.mean), price.error, np.nan)]
        return np.column_stack(columns)
