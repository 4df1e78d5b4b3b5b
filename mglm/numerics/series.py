"""The mean of a function of a count: the sum, over every count, of its chance times the function's value there."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mglm.errors import MglmError
from mglm.numerics import Array

# Terms that are worked out together, over all rows.
_TERMS_AT_ONCE = 2**17
# A sum may end once the counts that are left have less than this share of the chance.
_CHANCE_LEFT = 1e-7
# Before its chances or its values leave the range of numbers, a sum goes on as a geometric series.
_UNHEARD_OF = 1e-150
# A sum that has not ended after so many terms is checked for whether it can.
_FIRST_TERMS = 1000
MOST_TERMS = 10_000_000


class SeriesTerms(NamedTuple):
    """Some terms of the sums of `size` rows. Each term has its row, its count, that count's chance, and its value.

    A row's last value may be raised to stand for all the terms that would follow it, and may then be infinite.
    """

    size: int
    rows: Array
    counts: Array
    chances: Array
    values: Array

    def by_row(self, figures: Any) -> Any:
        """Return each row's sum of a vector, or of a sparse matrix, that has a line for each term."""
        terms = np.arange(self.rows.size)
        return sparse.csr_array((np.ones(terms.size), (self.rows, terms)), (self.size, terms.size)) @ figures


@dataclass(frozen=True)
class SumOverCounts:
    """Σ P(count) · value(count) for each row, over the counts from `first` to `last`, be that upwards or downwards.

    `chances` takes rows, and a line of counts for each. `values` takes a row and a count for each term. `total_chance`
    is that of all those counts, and a row that has none is skipped. A sum ends when its last term is below `tolerance`
    of it. `check` is called with the rows that are slow to end, and may refuse them. Beyond `most_terms`, the
    sum is refused with the message `too_long`.
    """

    chances: Callable[[Array, Array], Array]
    values: Callable[[Array, Array], Array]
    first: Array
    total_chance: Array
    last: float = np.inf
    tolerance: float = 1e-13
    check: Callable[[Array], None] | None = None
    most_terms: int = MOST_TERMS
    too_long: str = (
        f"A sum over counts needs more than {MOST_TERMS:,} terms. Check the units of the counts and exposure."
    )

    def total(self) -> Array:
        """Return each row's sum, which may be infinite."""
        totals = np.zeros(self.first.size)
        for terms in self.terms():
            totals += np.bincount(terms.rows, terms.chances * terms.values, terms.size)
        return totals

    def terms(self) -> Iterator[SeriesTerms]:
        """Yield the terms in stretches of growing length, for as long as each row needs."""
        size = self.first.size
        directions = np.where(self.last < self.first, -1.0, 1.0)
        chance_left = np.array(self.total_chance, float)
        magnitudes = np.zeros(size)
        todo = np.flatnonzero(self.total_chance)
        done = 0
        while todo.size:
            length = int(np.clip(_TERMS_AT_ONCE // todo.size, 2, max(4, done // 4)))
            counts, chances, values = self._stretch(todo, directions[todo], done, length)
            term_sizes = np.abs(chances * values)
            magnitudes[todo] += term_sizes.sum(axis=1)
            chance_left[todo] -= chances.sum(axis=1)

            is_spent = ~(chance_left[todo] > _CHANCE_LEFT * self.total_chance[todo])
            is_settled = is_spent & ~(term_sizes[:, -1] > self.tolerance * magnitudes[todo])
            is_extreme = (is_spent & (chances[:, -1] < _UNHEARD_OF)) | (np.abs(values[:, -1]) > 1 / _UNHEARD_OF)
            values[is_extreme, -1] *= _geometric_factor(term_sizes[is_extreme])
            yield SeriesTerms(size, np.repeat(todo, length), counts.ravel(), chances.ravel(), values.ravel())

            todo = todo[~(is_settled | is_extreme | (counts[:, -1] == self.last))]
            if todo.size:
                self._check_can_end(todo, done, length)
            done += length

    def _stretch(self, rows: Array, directions: Array, done: int, length: int) -> tuple[Array, Array, Array]:
        """Return the next counts of these rows, their chances and their values, each as (rows, length)."""
        steps = done + np.arange(length, dtype=float)
        most_steps = np.abs(self.last - self.first[rows])[:, None]
        counts = self.first[rows, None] + directions[:, None] * np.minimum(steps, most_steps)
        chances = np.where(steps <= most_steps, self.chances(rows, counts), 0.0)
        values = self.values(np.repeat(rows, length), counts.ravel()).reshape(counts.shape)
        return counts, chances, np.where(chances == 0, 0.0, values)

    def _check_can_end(self, rows: Array, done: int, length: int) -> None:
        if self.check is not None and done <= _FIRST_TERMS < done + length:
            self.check(rows)
        if done > self.most_terms:
            raise MglmError(self.too_long)


def _geometric_factor(term_sizes: Array) -> Array:
    """Return what each row's last term is multiplied by, if the terms go on falling by the same ratio."""
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(term_sizes[:, -1] / term_sizes[:, -2], nan=0.0)
        return np.where(ratios < 1, 1 / (1 - ratios), np.inf)
