"""A margin that is conditional on a count: its law at any count, and sums over all the counts that can happen."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from mglm.base.generic import pick
from mglm.data.block import Block
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.weights import check_weights
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import Distribution
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.frame.reconciling import checked_counts
from mglm.numerics import Array

_CELLS = 2**17
# A sum ends when its last term is this share of it. Before its chances or its means leave the range of numbers, it goes
# on as a geometric series, which may have no end.
_NEGLIGIBLE, _UNHEARD_OF = 1e-13, 1e-150
# Counts so large that only the tail of their law, and the growth of the cost, tell their terms apart.
_FAR = 1e6
# A sum over counts that passes the first of these goes on only if the count is nearly sure to be below the second.
_FIRST_COUNTS = 1000
_LAST_COUNT = 10_000_000
# Single claims that are drawn together. Each takes some 40 bytes meanwhile.
_MOST_SINGLE_CLAIMS = 50_000_000


def stated_counts(book: Book, block: Block, margin: int) -> Array:
    """Those of a margin that is `per_claim`, where they are a column of the data."""
    count = book.specs[margin].per_claim
    assert count is not None
    return checked_counts(count, block)


def cell_of_each_claim(counts: Array, owner: str) -> Array:
    """Return, for each single claim, the position of its count. Refuses more claims than memory should hold."""
    total = counts.sum()
    if not total <= _MOST_SINGLE_CLAIMS:
        raise MglmError(
            f"{owner}: {total:,.0f} single claims would be drawn at once, and the limit is {_MOST_SINGLE_CLAIMS:,}. "
            "Check the counts and the unit of the exposure. If they are right, split the book into smaller parts."
        )
    return np.repeat(np.arange(counts.size), counts.astype(np.intp))


class Conditional:
    """On one block. Each method takes cells, as their rows and their counts, none of which is zero."""

    def __init__(self, book: Book, margin: int, marginal: Marginal, block: Block) -> None:
        self.book, self.margin, self.glm, self.block = book, margin, marginal.main, block
        one_claim = book.for_one_claim(block, margin)
        check_weights(self.glm.spec, one_claim)
        self._rows = self.glm.new_rows(one_claim)
        self._mu, self._parameters = self.glm.mu(self._rows), self.glm.parameters_on(self._rows)

    def one(self, rows: Array, counts: Array) -> Distribution:
        """The law of one claim."""
        return self._law(rows, counts, None)

    def total(self, rows: Array, counts: Array) -> Distribution:
        """For a margin whose exposure is the count."""
        return self._law(rows, counts, counts)

    def _law(self, rows: Array, counts: Array, exposure: Array | None) -> Distribution:
        glm, whole, mu, parameters = self.glm, self._rows, self._mu, self._parameters
        if self.book.varies_with_count(self.margin):
            _, first, index = np.unique(counts * self.block.size + rows, return_index=True, return_inverse=True)
            whole = glm.new_rows(self.book.at_count(self.block.take(rows[first]), self.margin, counts[first]))
            mu, parameters, rows = glm.mu(whole), glm.parameters_on(whole), index
        weights, threshold = (None if own is None else own[rows] for own in (whole.weights, whole.threshold))
        own = replace(whole, exposure=exposure, weights=weights, threshold=threshold)
        return glm.distribution_at(own, mu[rows], pick(parameters, rows), lambda: glm.eta(whole)[rows])


@dataclass(frozen=True)
class Counts:
    """Some counts of some `rows` among `size`: their `values`, their `chances`, and the cost's `means` given them."""

    size: int
    rows: Array
    values: Array
    block: Block
    chances: Array
    means: Array

    def summed(self, terms: Any) -> Any:
        """By row, of a vector or a sparse matrix."""
        cells = np.arange(self.rows.size)
        return sparse.csr_array((np.ones(cells.size), (self.rows, cells)), (self.size, cells.size)) @ terms


def every_count(book: Book, block: Block, margin: int) -> Iterator[Counts]:
    """From 1, in stretches, for as long as a row's premium needs (Garrido, Genest and Schulz, 2016)."""
    *occurrence, law = (
        glm.distribution(glm.new_rows(block)) for glm in book.marginals[book.roles.parents[margin]].glms
    )
    any_claim = occurrence[0].mu if occurrence else np.ones(block.size)
    count: Any = book.specs[margin].volume
    todo = np.flatnonzero(np.asarray(book.for_one_claim(block, margin).columns[count.key]))
    left = np.ones(block.size) if occurrence else -np.expm1(law.logpdf(np.zeros(block.size)))
    totals, first, length = np.zeros(block.size), 1, 4
    while True:
        length = int(np.clip(_CELLS // max(todo.size, 1), 2, length))
        rows, values = np.repeat(todo, length), np.tile(np.arange(first, first + length, dtype=float), todo.size)
        own, given = np.exp(law.take(rows).logpdf(values)), book.at_count(block.take(rows), margin, values)
        means = book.marginals[margin].mean(given) * (values if margin in book.roles.per_claim else 1)
        means[own == 0] = 0.0
        terms, chances = np.abs(own * means).reshape(-1, length), own.reshape(-1, length)
        totals[todo] += terms.sum(axis=1)
        left[todo] -= chances.sum(axis=1)
        spent = (left[todo] < 1e-7) | np.isnan(left[todo])
        last = means[length - 1 :: length]
        endless = (spent & (chances[:, -1] < _UNHEARD_OF)) | (np.abs(last) > 1 / _UNHEARD_OF)
        ratios = np.nan_to_num(terms[endless, -1] / terms[endless, -2], nan=0.0)
        last[endless] *= np.where(ratios < 1, 1 / (1 - ratios), np.inf)
        yield Counts(block.size, rows, values, given, any_claim[rows] * own, means)
        settled = spent & ~(terms[:, -1] > _NEGLIGIBLE * totals[todo])
        if not (todo := todo[~(settled | endless)]).size:
            return
        if first <= _FIRST_COUNTS < first + length:
            _check_sum_can_end(law.take(todo), block.take(todo), book.specs[margin].owner)
        first, length = first + length, max(4, (first + length) // 4)


def _check_sum_can_end(law: Distribution, block: Block, owner: str) -> None:
    beyond = law.sf(np.full(block.size, float(_LAST_COUNT)))
    fault = f"{owner}: its mean is a sum over every count of claims, and the count may exceed {_LAST_COUNT:,}"
    block.refuse(beyond > 1e-7, fault, "Check the unit of the exposure, or take the count out of the formula.")


def tail_index_by_count(book: Book, block: Block, margin: int) -> Array:
    """Claims that grow exponentially with a count whose chances fall so make a total with a Pareto tail."""
    count, cost = book.marginals[book.roles.parents[margin]].main, book.marginals[margin].main
    if not (cost.spec.link.multiplicative or traits(cost.spec.family).transform):
        return np.full(block.size, np.inf)
    law, far = count.distribution(count.new_rows(block)), [np.full(block.size, k * _FAR) for k in (1, 2)]
    near_eta, far_eta = (cost.eta(cost.spec.given(book.at_count(block, margin, counts))) for counts in far)
    index = (law.logpdf(far[0]) - law.logpdf(far[1])) / (far_eta - near_eta)
    return np.where(index > 0, index, np.inf)
