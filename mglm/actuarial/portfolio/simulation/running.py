"""Runs a sampler over a book. Each job has a seed of its own, so the draws do not depend on the threads."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mglm.actuarial.portfolio.simulation.contracts import Contracts
from mglm.actuarial.portfolio.simulation.dispersions import findings_on_raised_means, rows_with_raised_means
from mglm.actuarial.portfolio.simulation.repeats import single_policies
from mglm.actuarial.portfolio.simulation.uncertainty import (
    Uncertainty,
    blaming_the_draws,
    check_drawable,
    infinite_means,
)
from mglm.data.block import Block
from mglm.data.columns import Column, Labels, union
from mglm.data.source import Memory, Source
from mglm.design.encodings import level_order
from mglm.distributions.conditioning import findings_beyond_edge
from mglm.distributions.draws.seeds import entropy
from mglm.distributions.joint import Joint
from mglm.distributions.model.stack import Stack
from mglm.distributions.terms import Term
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.findings import Finding, announce
from mglm.kernels import noting_slowness
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.keys import totals_by_key
from mglm.system.progress import progress
from mglm.system.threads import in_order, quietly, thread_count

# Rows in a job; cells, which are rows × draws, in one call of the sampler; and calls in a job that skips none.
_ROWS, _CELLS, _CALLS = 8192, 2**17, 64
# The totals that are kept, at 8 bytes each: responses and terms × draws, and the same × levels.
_MOST_TOTALS = 100_000_000
_MOST_LEVEL_TOTALS = 50_000_000


class _Drawn(NamedTuple):
    """One draw of a block. Rows that were grouped by their keys have their `positions` in the data."""

    values: Array
    positions: Array | None
    beyond_edge: int


def one_draw(book: Book, source: Source[Block], seed: Any) -> Iterator[Array]:
    """Yield one draw of all responses as (rows, responses), a block at a time."""
    root = entropy(seed)

    def draw(job: tuple[int, Block]) -> _Drawn:
        number, block = job
        values = book.distribution(block).sample(np.random.default_rng([root, number]))
        return _Drawn(values, block.position, _rows_beyond_edge(book, block))

    across = book.keys(for_draws=True)
    blocks = source if across is None else across.grouped(source, numbered=True)
    beyond_edge = 0
    out_of_order = []
    for drawn in in_order(draw, enumerate(blocks.fetched()), source.threads):
        beyond_edge += drawn.beyond_edge
        if across is None:
            yield drawn.values
        else:
            out_of_order.append(drawn)
    if across is not None:
        table = np.empty((sum(len(drawn.values) for drawn in out_of_order), len(book.margins)))
        for drawn in out_of_order:
            table[np.asarray(drawn.positions)] = drawn.values
        yield table
    announce(findings_beyond_edge(beyond_edge))


def _rows_beyond_edge(book: Book, block: Block) -> int:
    """Return the number of rows on which a response that is given is too unlikely for the copula to follow."""
    return int(book.distribution(block).check_given().sum()) if block.size else 0


def _in_use(column: Column) -> Labels:
    """Whole numbers are labelled by their whole range, of which some may have no row."""
    assert isinstance(column, Labels)
    if column.kind != "number":
        return column
    used, codes = np.unique(column.codes, return_inverse=True)
    return Labels(codes, tuple(column.labels[i] for i in used), column.kind)


class _Job(NamedTuple):
    number: int
    block: Block
    draws: range


@dataclass
class SimulatedTotals:
    """`by_level` is (responses, draws, levels), if the book was split. `tail_index` is each response's least."""

    by_response: Array
    levels: Labels | None = None
    by_level: Array = field(default_factory=lambda: np.zeros(0))
    tail_index: Array = field(default_factory=lambda: np.zeros(0))
    findings: list[Finding] = field(default_factory=list)

    def add(self, draws: range, sums: Array, levels: Labels | None) -> None:
        span = slice(draws.start, draws.stop)
        self.by_response[:, span] += sums.sum(axis=2)
        if levels is not None:
            labels, kind, places = union(self.levels or Labels(np.zeros(1), (), levels.kind), levels)
            if self.by_response.size * len(labels) > _MOST_LEVEL_TOTALS:
                raise MglmError(f"by has {len(labels):,} levels, too many for so many draws. Use a coarser column.")
            if self.levels is None or len(labels) > len(self.levels.labels):
                known = self.by_level.reshape(*self.by_response.shape, -1)
                self.by_level = np.pad(known, ((0, 0), (0, 0), (0, len(labels) - known.shape[2])))
            self.levels = Labels(np.zeros(1), labels, kind)
            self.by_level[:, span, places] += sums

    def ordered_levels(self) -> tuple[list[str], Array]:
        assert self.levels is not None
        order = level_order(self.levels, np.ones(len(self.levels.labels)))
        return [self.levels.labels[i] for i in order], self.by_level[:, :, order]


@dataclass(frozen=True)
class Simulation:
    """With a `covariance`, each draw has parameters of its own. `by` is the key of the column that splits the book."""

    book: Book
    draws: int
    root: int
    by: str | None = None
    covariance: Covariance | None = None
    terms: Sequence[Term] = ()

    @property
    def stack(self) -> Stack:
        return self.book.model.stack

    @property
    def _size(self) -> int:
        return len(self.book.margins) + len(self.terms)

    @noting_slowness()
    def run(self, source: Source[Block], threads: int | None) -> SimulatedTotals:
        if self.draws * self._size > _MOST_TOTALS:
            raise MglmError(
                f"{self.draws:,} draws are too many to hold their totals in memory. "
                f"Use at most {_MOST_TOTALS // self._size:,}."
            )
        if self.covariance is not None:
            check_drawable(self.book)
        source = source if self.stack.across is None else self.stack.across.across.grouped(source)
        jobs: Any = self._jobs(source)
        # A list lets progress show its share. Repeats are written out only as they are needed, to save memory.
        if isinstance(source, Memory) and all(block.count is None for block in source.blocks):
            jobs = list(jobs)
        totals = SimulatedTotals(np.zeros((self._size, self.draws)), tail_index=np.full(self._size, np.inf))
        results = in_order(self._work, jobs, thread_count(threads))
        done = 0
        beyond_edge = 0
        job_count = len(jobs) if isinstance(jobs, list) else None
        lack_means = np.zeros((len(self.book.margins), 0 if self.covariance is None else self.draws), bool)
        raised_means = np.zeros(len(self.book.margins), int)
        undrawable_premiums = np.zeros(len(self.book.margins))
        is_known = np.ones(len(self.book.margins), bool)
        for job, sums, levels, lacking in progress(results, "parts of the book", job_count):
            if lacking is not None:
                lack_means[:, job.draws.start : job.draws.stop] |= lacking
            totals.add(job.draws, sums, levels)
            if not job.draws.start:
                if self._uncertainty is not None:
                    undrawable_premiums += quietly(self._uncertainty.undrawable_premiums, job.block)
                    count_raised = partial(rows_with_raised_means, self.book, self.stack, self._uncertainty.covariance)
                    raised_means += quietly(count_raised, job.block)
                    is_known &= quietly(Joint.is_always_known, self.book.distribution(job.block))
                beyond_edge += quietly(partial(_rows_beyond_edge, self.book), job.block)
                totals.tail_index = np.minimum(totals.tail_index, quietly(self._tail_indices, job.block))
            done += 1
        if not done:
            raise MglmError("The book has no rows to simulate. Check the data.")
        # Drawn parameters do not move a response that is never drawn.
        lack_means[is_known] = False
        raised_means[is_known] = 0
        undrawable_premiums[is_known] = 0
        if self._uncertainty is not None:
            self._uncertainty.refuse_undrawable(undrawable_premiums, totals.by_response.mean(axis=1))
        totals.findings = findings_beyond_edge(beyond_edge)
        totals.findings += infinite_means(self.book.names, lack_means, totals.tail_index)
        totals.findings += findings_on_raised_means(self.book.names, raised_means)
        return totals

    @cached_property
    def _uncertainty(self) -> Uncertainty | None:
        return None if self.covariance is None else Uncertainty(self.book, self.stack, self.covariance, self.root)

    def _jobs(self, source: Source[Block]) -> Iterator[_Job]:
        number = 0
        for whole in source.fetched():
            for block in single_policies(whole, _ROWS if self.covariance is None else 8 * _ROWS):
                stride = max(_CELLS // block.size, 1) * _CALLS if self.covariance is None else 32
                if self.by is not None:
                    stride = min(stride, max(2**22 // len(block.columns[self.by].labels), 1))  # type: ignore[union-attr]
                for first in range(0, self.draws, stride):
                    yield _Job(number := number + 1, block, range(first, min(first + stride, self.draws)))

    def _work(self, job: _Job) -> tuple[_Job, Array, Labels | None, Array | None]:
        """Returns the job, its sums, their levels, and which margins lack a mean under each draw's parameters."""
        # SFC64 is the quickest of NumPy's generators.
        block, rng = job.block, np.random.Generator(np.random.SFC64([self.root, 0, job.number]))
        if self.covariance is not None and not job.draws.start:
            # Faults in the rows themselves are refused here, before a draw can be blamed for them.
            self.book.distribution(block).sampler(1)
        stacks = [self.stack]
        changes: Any = [None]
        if self._uncertainty is not None:
            block, stacks, changes = self._uncertainty.on(block, job.draws)
        levels = None if self.by is None else _in_use(block.columns[self.by])
        width = 1 if levels is None else len(levels.labels)
        sums = np.zeros((self._size, len(job.draws), width))
        first = 0
        sampler = None
        # Terms draw from a generator of their own, so that they change none of the responses' draws.
        contracts = Contracts(self.terms, block, levels, np.random.default_rng([self.root, 2, job.number]))
        while first < len(job.draws):
            if sampler is None or self.covariance is not None:
                stack, draws = stacks[first], self.draws if self.covariance is None else 1
                # A history was read under the fitted dependence. The sampler allows for the change in that itself.
                if self.book.history is not None:
                    stack = replace(stack, copula=self.stack.copula, across=self.stack.across)
                with nullcontext() if self.covariance is None else blaming_the_draws():
                    sampler = self.book.distribution(block, stack).sampler(draws, changes[first])
            stride = max(int(_CELLS / sampler.cells_in_a_draw), 1) if self.covariance is None else 1
            count = min(stride, len(job.draws) - first)
            drawn = sampler(rng, count)
            sums[len(drawn) :, first : first + count] = contracts.totals(sampler, drawn, count)
            for own, claims in zip(sums, drawn, strict=False):
                key = claims.draws if levels is None else claims.draws * width + levels.codes.take(claims.rows)
                own[first : first + count] = totals_by_key(key, count * width, claims.values).reshape(count, width)
            first += count
        lacking = None if self._uncertainty is None else self._uncertainty.lack_means(block, stacks)
        return job, sums, levels, lacking

    def _tail_indices(self, block: Block) -> Array:
        """The order from which the moments of each response and term are infinite."""
        return self.book.distribution(block).least_tail_indices([term.expression for term in self.terms])
