"""The prices of terms on a book, and the warnings about them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mglm.actuarial.contracts.terms import parse_terms, prepare_data_for_terms
from mglm.data.block import Block
from mglm.diagnostics.doubts import warn_of_infinite_mean
from mglm.distributions.conditioning import findings_beyond_edge
from mglm.distributions.draws.seeds import make_root_seed
from mglm.distributions.integration.alike_rows import Effort
from mglm.distributions.integration.price import TOLERANCE, Price
from mglm.distributions.terms import Term
from mglm.errors import check_count, counted, warn
from mglm.estimation.book import Book
from mglm.findings import warn_of_findings
from mglm.frame.model_frame import ModelFrame
from mglm.frame.request import Request
from mglm.numerics import Array
from mglm.system.threads import numerical_work

# The columns that one term takes in a table of raw prices: its mean, its error and its magnitude.
_COLUMNS_PER_TERM = len(Price._fields)


@dataclass(frozen=True, eq=False)
class Pricing:
    """A request for the expected values of some terms of contracts.

    Calling it on each block gives a table of raw prices. `means` or `means_and_errors` then finishes the whole table,
    so that each warning is given once for all the blocks.

    Attributes:
        book: The fitted model, with the responses and the history that are given.
        terms: The terms to price.
        effort: The number of points and the seed of any integral.
    """

    book: Book
    terms: Sequence[Term]
    effort: Effort

    @classmethod
    def of(cls, book: Book, terms: Any, draws: int | None = None, seed: Any = None) -> "Pricing":
        """Return the request for prices that the user's arguments to `expected` describe, after checking them.

        Args:
            book: The fitted model, with the responses and the history that are given.
            terms: What the user gave as a mapping from names to expressions.
            draws: The number of points for each row, or None for as many as the tolerance needs.
            seed: Anything that seeds NumPy. With None, the points are the same in every call.
        """
        if draws is not None:
            check_count("draws", draws)
        error_columns = [f"{name}_error" for name in terms] if isinstance(terms, Mapping) else []
        parsed_terms = parse_terms(terms, book, reserved_names=error_columns)

        # Halving leaves room within 63 bits for the offsets that the strata add to the seed.
        lattice_seed = 0 if seed is None else make_root_seed(seed) // 2
        return cls(book, parsed_terms, Effort(draws, lattice_seed))

    def prepare(self, data: Any, copies: Sequence[str] = ()) -> ModelFrame[Request]:
        """Return the user's data, opened with all that the terms need. `copies` names columns to copy to the output."""
        return prepare_data_for_terms(self.terms, self.book, data, copies=copies)

    def __call__(self, block: Block) -> Array:
        """Return the raw prices of a block of rows, as (rows, terms × 3 + 1).

        Each term has three columns: its mean, its numerical error, and the magnitude to judge that error by. The last
        column is 1 where a given response is too unlikely for the copula to follow.
        """
        joint = self.book.distribution(block)
        with numerical_work():
            is_beyond_edge = joint.check_given() if block.n_rows else np.zeros(0)
            prices = joint.expect(self.terms, self.effort)
        price_columns = prices.reshape(block.n_rows, _COLUMNS_PER_TERM * len(self.terms))
        return np.column_stack([price_columns, is_beyond_edge])

    @property
    def columns(self) -> list[str]:
        """The labels of the result's columns: each term's name, followed by the name of its error."""
        labels = []
        for term in self.terms:
            labels += [term.name, f"{term.name}_error"]
        return labels

    def _unpack_and_warn(self, table: Array) -> list[Price]:
        """Return each term's prices from a table of raw prices, and warn of any that are infinite or inaccurate.

        The table has three columns for each term: its mean, its numerical error, and the magnitude to judge that error
        by. Accuracy is checked only if the user did not set the number of draws. Its last column marks the rows with a
        very unlikely given response.
        """
        n_rows_beyond_edge = int(table[:, -1].sum())
        warn_of_findings(findings_beyond_edge(n_rows_beyond_edge))

        columns_by_term = table[:, :-1].T.reshape(len(self.terms), _COLUMNS_PER_TERM, len(table))
        prices = [Price(*columns) for columns in columns_by_term]
        for term, price in zip(self.terms, prices, strict=True):
            if not np.isfinite(price.mean).all():
                warn_of_infinite_mean(term.owner)
            # A user who sets the number of draws has chosen the accuracy.
            if self.effort.draws is None:
                _warn_if_inaccurate(term, price)
        return prices

    def means(self, table: Array) -> Array:
        """Return each term's mean as (rows, terms), from the raw prices of all blocks, and give any warnings."""
        return np.column_stack([price.mean for price in self._unpack_and_warn(table)])

    def means_and_errors(self, table: Array) -> Array:
        """Return each term's mean and error as (rows, terms × 2), from the raw prices of all blocks; and warn.

        The error of a mean that is not finite is NaN.
        """
        columns = []
        for price in self._unpack_and_warn(table):
            errors = np.where(np.isfinite(price.mean), price.error, np.nan)
            columns += [price.mean, errors]
        return np.column_stack(columns)


def _warn_if_inaccurate(term: Term, price: Price) -> None:
    """Warn if, on some rows, the numerical error of a contract term's finite price is above 1% of its magnitude.

    The magnitude is |mean|, unless positive and negative values of the term cancel.
    """
    is_inaccurate = np.isfinite(price.mean) & (price.error > TOLERANCE * price.magnitude)
    rows = np.flatnonzero(is_inaccurate)
    if not rows.size:
        return
    worst_relative_error = (price.error[rows] / price.magnitude[rows]).max()
    warn(
        f"{term.owner}: in {counted(rows.size, 'row')} the numerical error is more than 1% of the mean, "
        f"and up to {worst_relative_error:.1%}. For a smaller one, price it with expected "
        "and more draws, such as 2**18; the time grows with them. If it has both a total and a sum(…) of "
        "the same claims, write it with one sum(…). If its tail is so heavy that the mean barely exists, "
        "cap it."
    )
