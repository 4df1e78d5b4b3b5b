"""Runs a sampler over a book. Each job has a seed of its own, so the draws do not depend on the threads."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mglm.actuarial.portfolio.simulation.contracts import Contracts
from mglm.actuarial.portfolio.simulation.dispersions import count_raised_means, findings_on_raised_means
from mglm.actuarial.portfolio.simulation.grouping import grouped_for_draws, needs_grouping
from mglm.actuarial.portfolio.simulation.repeats import single_policies
from mglm.actuarial.portfolio.simulation.uncertainty import (
    ParameterDraws,
    ParameterRisk,
    blaming_the_draws,
    check_drawable,
    findings_on_infinite_means,
)
from mglm.data.block import Block
from mglm.data.columns import Column, Labels, union_of_labels
from mglm.data.source import MemorySource, Source
from mglm.design.encodings import level_order
from mglm.distributions.conditioning import findings_beyond_edge
from mglm.distributions.draws.claims import Claims
from mglm.distributions.draws.sampling import Sampler
from mglm.distributions.draws.seeds import DrawBatch, make_root_seed
from mglm.distributions.joint import Joint
from mglm.distributions.model.stack import Stack
from mglm.distributions.terms import Term
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.findings import Finding, warn_of_findings
from mglm.kernels import note_if_slow_without_kernels
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.keys import totals_by_key
from mglm.system.progress import progress
from mglm.system.threads import call_without_float_warnings, map_long_jobs, thread_count

# The rows in a job.
_ROWS = 8192
# The cells, which are rows × draws, in one call of the sampler; and the calls in a job that skips no cells.
_CELLS_PER_CALL = 2**17
_CALLS_PER_JOB = 64
# Under parameter risk each draw builds a sampler of its own. So a job has this many times the rows, and few draws.
_ROW_FACTOR_WITH_PARAMETER_RISK = 8
_DRAWS_PER_JOB_WITH_PARAMETER_RISK = 32
# The most draws × levels in a job, which holds a total for each.
_MAX_LEVEL_TOTALS_PER_JOB = 2**22
# The totals that are kept, at 8 bytes each: responses and terms × draws, and the same × levels.
_MAX_TOTALS = 100_000_000
_MAX_LEVEL_TOTALS = 50_000_000
# The parts of a seed that set the random numbers of the claims and of the terms apart. Parameters have 1, shocks 3.
_CLAIM_STREAM = 0
_TERM_STREAM = 2


class _BlockDraw(NamedTuple):
    """One draw of a block.

    Attributes:
        values: The responses, as (rows, responses).
        positions: For rows that were sorted by their keys, their positions in the data.
        n_beyond_edge: The number of rows on which a given response is too unlikely for the copula to follow.
    """

    values: Array
    positions: Array | None
    n_beyond_edge: int


def one_draw(book: Book, source: Source[Block], seed: Any) -> Iterator[Array]:
    """Yield one random draw of all responses on the rows of the source, as (rows, responses), in the rows' order.

    Most rows come a block at a time. Rows that must be drawn together within a key, such as a customer, are drawn in
    the order of their keys, and so come in one table at the end. A warning follows if a given response is too unlikely
    for the copula to follow. The `book` is the fitted model.
    """
    root_seed = make_root_seed(seed)

    def draw_block(numbered_block: tuple[int, Block]) -> _BlockDraw:
        number, block = numbered_block
        values = book.distribution(block).sample(np.random.default_rng([root_seed, number]), root_seed)
        return _BlockDraw(values, block.unsorted_positions, _count_beyond_edge(book, block))

    is_sorted = needs_grouping(book)
    blocks = grouped_for_draws(book, source, keep_positions=True)
    n_beyond_edge = 0
    sorted_by_key = []
    for block_draw in map_long_jobs(draw_block, enumerate(blocks.fetch_blocks()), source.threads):
        n_beyond_edge += block_draw.n_beyond_edge
        if is_sorted:
            sorted_by_key.append(block_draw)
        else:
            yield block_draw.values

    if is_sorted:
        n_rows = sum(len(block_draw.values) for block_draw in sorted_by_key)
        table = np.empty((n_rows, len(book.margins)))
        for block_draw in sorted_by_key:
            table[np.asarray(block_draw.positions)] = block_draw.values
        yield table
    warn_of_findings(findings_beyond_edge(n_beyond_edge))


def _count_beyond_edge(book: Book, block: Block) -> int:
    """Return the number of rows on which a response that is given is too unlikely for the copula to follow."""
    if not block.n_rows:
        return 0
    return int(book.distribution(block).check_given().sum())


def _drop_unused_levels(column: Column) -> Labels:
    """Return a factor without the whole numbers that no row has. A column of those is labelled by its whole range."""
    assert isinstance(column, Labels)
    if column.kind != "number":
        return column
    used_codes, new_codes = np.unique(column.codes, return_inverse=True)
    return Labels(new_codes, tuple(column.labels[code] for code in used_codes), column.kind)


def _sum_claims(claims: Claims, n_draws: int, levels: Labels | None) -> Array:
    """Return the sums over the rows of one response's simulated values, as (draws, levels).

    `levels` has each row's level of the column that splits the book. Without it, there is one level.
    """
    if levels is None:
        return totals_by_key(claims.draws, n_draws, claims.values).reshape(n_draws, 1)
    n_levels = len(levels.labels)
    draw_and_level = claims.draws * n_levels + levels.codes.take(claims.rows)
    return totals_by_key(draw_and_level, n_draws * n_levels, claims.values).reshape(n_draws, n_levels)


class _Job(NamedTuple):
    """The work of one thread at a time: some `draws` of one `block` of policies. Its `number` sets its seed."""

    number: int
    block: Block
    draws: range


class _JobResult(NamedTuple):
    """What one job has simulated.

    Attributes:
        job: The job.
        sums: The sums over its rows, as (responses and then terms, draws, levels).
        levels: The labels of those levels, if the book is split.
        has_infinite_mean: Under parameter risk, whether a draw's parameters give an infinite mean, as (margins, draws).
    """

    job: _Job
    sums: Array
    levels: Labels | None
    has_infinite_mean: Array | None


@dataclass
class SimulatedTotals:
    """The totals of a book in each draw of a simulation. The first axis has the responses, and then the terms.

    Attributes:
        by_response: The totals over all policies, as (responses and terms, draws).
        levels: The labels of the column that splits the book, in the order in which they were met, if it is split.
        by_level: The totals of those levels, as (responses and terms, draws, levels).
        tail_index: For each response and term, the least order from which some policy's moments are infinite.
        findings: The doubts about the simulation.
    """

    by_response: Array
    levels: Labels | None = None
    by_level: Array = field(default_factory=lambda: np.zeros(0))
    tail_index: Array = field(default_factory=lambda: np.zeros(0))
    findings: list[Finding] = field(default_factory=list)

    def add(self, draws: range, sums: Array, levels: Labels | None) -> None:
        """Add one block's `sums` in these draws to the totals. They are (responses and terms, draws, levels).

        `levels` labels the last axis, or is None if the book is not split. A level that is new gets a total of its own.
        """
        span = slice(draws.start, draws.stop)
        self.by_response[:, span] += sums.sum(axis=2)
        if levels is None:
            return

        # Only the labels of the levels matter here, so their codes are a placeholder.
        no_codes = np.zeros(1)
        known_levels = Labels(no_codes, (), levels.kind) if self.levels is None else self.levels
        labels, kind, level_indices = union_of_labels(known_levels, levels)
        if self.by_response.size * len(labels) > _MAX_LEVEL_TOTALS:
            raise MglmError(f"by has {len(labels):,} levels, too many for so many draws. Use a coarser column.")

        if self.levels is None or len(labels) > len(self.levels.labels):
            known_totals = self.by_level.reshape(*self.by_response.shape, -1)
            n_new_levels = len(labels) - known_totals.shape[2]
            self.by_level = np.pad(known_totals, ((0, 0), (0, 0), (0, n_new_levels)))
        self.levels = Labels(no_codes, labels, kind)
        self.by_level[:, span, level_indices] += sums

    def ordered_levels(self) -> tuple[list[str], Array]:
        """Return the labels of the levels in their natural order, and the totals by level in the same order."""
        assert self.levels is not None
        order = level_order(self.levels, np.ones(len(self.levels.labels)))
        return [self.levels.labels[i] for i in order], self.by_level[:, :, order]


class _SimulationChecks:
    """The signs that a simulation may mislead, gathered from its jobs.

    Attributes:
        tail_indices: For each response and term, the least order from which some policy's moments are infinite.
    """

    def __init__(self, book: Book, terms: Sequence[Term], parameter_risk: ParameterRisk | None, n_draws: int) -> None:
        n_margins = len(book.margins)
        self._book = book
        self._terms = terms
        self._parameter_risk = parameter_risk
        self.tail_indices = np.full(n_margins + len(terms), np.inf)
        self._n_beyond_edge = 0

        # The others are by margin, and concern only parameter risk.
        n_parameter_draws = 0 if parameter_risk is None else n_draws
        self._has_infinite_mean = np.zeros((n_margins, n_parameter_draws), bool)
        self._n_raised_means = np.zeros(n_margins, int)
        self._undrawable_premiums = np.zeros(n_margins)
        self._is_always_given = np.ones(n_margins, bool)

    def add(self, result: _JobResult) -> None:
        """Record the draws of a job that have an infinite mean. With a block's first job, also check its rows."""
        draws = result.job.draws
        if result.has_infinite_mean is not None:
            self._has_infinite_mean[:, draws.start : draws.stop] |= result.has_infinite_mean
        if draws.start == 0:
            self._check_rows(result.job.block)

    def _check_rows(self, block: Block) -> None:
        """Record the block's heaviest tails, its very unlikely given values, and its means that parameter risk spoils.

        `call_without_float_warnings` calls a function with NumPy's floating-point warnings off.
        """
        book = self._book
        risk = self._parameter_risk
        if risk is not None:
            self._undrawable_premiums += call_without_float_warnings(risk.undrawable_premiums, block)
            self._n_raised_means += call_without_float_warnings(
                partial(count_raised_means, book, risk.fitted, risk.covariance), block
            )
            self._is_always_given &= call_without_float_warnings(Joint.is_always_known, book.distribution(block))
        self._n_beyond_edge += call_without_float_warnings(partial(_count_beyond_edge, book), block)
        self.tail_indices = np.minimum(self.tail_indices, call_without_float_warnings(self._least_tail_indices, block))

    def _least_tail_indices(self, block: Block) -> Array:
        """Return the order from which some row's moments are infinite, for each response and then each term."""
        expressions = [term.expression for term in self._terms]
        return self._book.distribution(block).least_tail_indices(expressions)

    def conclude(self, by_response: Array) -> list[Finding]:
        """Return the doubts about a finished simulation, whose totals are (responses and terms, draws).

        Refuse the simulation if over 5% of a response's premium lies on policies whose means are too uncertain to draw.
        """
        # Drawn parameters do not move a response that is given on every row, and so is never drawn.
        self._has_infinite_mean[self._is_always_given] = False
        self._n_raised_means[self._is_always_given] = 0
        self._undrawable_premiums[self._is_always_given] = 0
        if self._parameter_risk is not None:
            self._parameter_risk.refuse_undrawable(self._undrawable_premiums, by_response.mean(axis=1))

        names = self._book.names
        margins_tail_indices = self.tail_indices[: len(names)]
        return [
            *findings_beyond_edge(self._n_beyond_edge),
            *findings_on_infinite_means(names, self._has_infinite_mean, margins_tail_indices),
            *findings_on_raised_means(names, self._n_raised_means),
        ]


@dataclass(frozen=True)
class Simulation:
    """A Monte Carlo simulation of a book's totals.

    Attributes:
        book: The fitted model, with the options of the prediction.
        n_draws: The number of draws of the whole book.
        root_seed: The seed from which each job's seed is made.
        by: The key of the column that splits the book, if any.
        covariance: The covariance of the parameters. With it, each draw has parameters of its own.
        terms: Functions of each policy's responses, such as a reinsured layer, which are added up too.
    """

    book: Book
    n_draws: int
    root_seed: int
    by: str | None = None
    covariance: Covariance | None = None
    terms: Sequence[Term] = ()

    @property
    def stack(self) -> Stack:
        """All the fitted parameters."""
        return self.book.model.stack

    @property
    def _n_totals(self) -> int:
        """The number of totals in one draw: one for each response and each term."""
        return len(self.book.margins) + len(self.terms)

    @cached_property
    def _parameter_risk(self) -> ParameterRisk | None:
        """The distribution from which each draw takes its parameters, or None if they stay as fitted."""
        if self.covariance is None:
            return None
        return ParameterRisk(self.book, self.stack, self.covariance, self.root_seed)

    @note_if_slow_without_kernels()
    def run(self, source: Source[Block], threads: int | None) -> SimulatedTotals:
        """Simulate the policies of the source, and return the book's totals in each draw, with any doubts about them.

        The work is cut into jobs of some rows and some draws. Their sums are added in a fixed order, so the result does
        not depend on the number of `threads`.
        """
        if self.n_draws * self._n_totals > _MAX_TOTALS:
            raise MglmError(
                f"{self.n_draws:,} draws are too many to hold their totals in memory. "
                f"Use at most {_MAX_TOTALS // self._n_totals:,}."
            )
        if self.covariance is not None:
            check_drawable(self.book)
        source = grouped_for_draws(self.book, source)

        jobs: Iterable[_Job] = self._jobs(source)
        n_jobs = None
        # A list lets progress show its share. Repeats are written out only as they are needed, to save memory.
        if isinstance(source, MemorySource) and all(block.repeat_counts is None for block in source.blocks):
            jobs = list(jobs)
            n_jobs = len(jobs)

        totals = SimulatedTotals(np.zeros((self._n_totals, self.n_draws)))
        checks = _SimulationChecks(self.book, self.terms, self._parameter_risk, self.n_draws)
        has_rows = False
        results = map_long_jobs(self._run_job, jobs, thread_count(threads))
        for result in progress(results, "parts of the book", n_jobs):
            totals.add(result.job.draws, result.sums, result.levels)
            checks.add(result)
            has_rows = True
        if not has_rows:
            raise MglmError("The book has no rows to simulate. Check the data.")

        totals.tail_index = checks.tail_indices
        totals.findings = checks.conclude(totals.by_response)
        return totals

    def _jobs(self, source: Source[Block]) -> Iterator[_Job]:
        """Yield jobs that cover every policy in every draw. Each has one block of policies and a range of draws."""
        n_rows = _ROWS if self.covariance is None else _ROW_FACTOR_WITH_PARAMETER_RISK * _ROWS
        number = 0
        for source_block in source.fetch_blocks():
            for block in single_policies(source_block, n_rows):
                draws_per_job = self._draws_per_job(block)
                for first_draw in range(0, self.n_draws, draws_per_job):
                    number += 1
                    draws = range(first_draw, min(first_draw + draws_per_job, self.n_draws))
                    yield _Job(number, block, draws)

    def _draws_per_job(self, block: Block) -> int:
        """Return how many draws of this block one job makes, so that its work and its table of totals stay bounded."""
        if self.covariance is None:
            draws_per_call = max(_CELLS_PER_CALL // block.n_rows, 1)
            n_draws = draws_per_call * _CALLS_PER_JOB
        else:
            n_draws = _DRAWS_PER_JOB_WITH_PARAMETER_RISK
        if self.by is None:
            return n_draws

        levels = block.columns[self.by]
        assert isinstance(levels, Labels)
        max_draws = max(_MAX_LEVEL_TOTALS_PER_JOB // len(levels.labels), 1)
        return min(n_draws, max_draws)

    def _run_job(self, job: _Job) -> _JobResult:
        """Simulate one block of policies in a range of draws, and return the sums of its responses and terms.

        A term is a function of a policy's responses, such as a reinsured layer. The sums are over the policies, by draw
        and by level of the column that splits them. Under parameter risk, each draw has its own parameters, and the
        result also marks the draws in which they give an infinite mean.
        """
        # SFC64 is the quickest of NumPy's generators.
        rng = np.random.Generator(np.random.SFC64([self.root_seed, _CLAIM_STREAM, job.number]))
        # Terms draw from a generator of their own, so that they change none of the responses' draws.
        term_rng = np.random.default_rng([self.root_seed, _TERM_STREAM, job.number])

        block = job.block
        parameters = None
        if self._parameter_risk is None:
            batches = self._batches_as_fitted(block, len(job.draws))
        else:
            if job.draws.start == 0:
                # Faults in the rows themselves are refused here, before a draw can be blamed for them.
                self.book.distribution(block).sampler(1)
            parameters = self._parameter_risk.draw(block, job.draws)
            block = parameters.block
            batches = self._batches_as_drawn(parameters)

        levels = None if self.by is None else _drop_unused_levels(block.columns[self.by])
        n_levels = 1 if levels is None else len(levels.labels)
        contracts = Contracts(self.terms, block, levels, term_rng)
        sums = np.zeros((self._n_totals, len(job.draws), n_levels))

        first_draw = 0
        for sampler, n_draws in batches:
            span = slice(first_draw, first_draw + n_draws)
            claims = sampler(rng, DrawBatch(self.root_seed, job.draws[span]))
            # The terms come after the responses.
            sums[len(claims) :, span] = contracts.totals(sampler, claims, n_draws)
            for margin, margin_claims in enumerate(claims):
                sums[margin, span] = _sum_claims(margin_claims, n_draws, levels)
            first_draw += n_draws

        has_infinite_mean = None
        if self._parameter_risk is not None and parameters is not None:
            has_infinite_mean = self._parameter_risk.has_infinite_mean(block, parameters.stacks)
        return _JobResult(job, sums, levels, has_infinite_mean)

    def _batches_as_fitted(self, block: Block, n_draws: int) -> Iterator[tuple[Sampler, int]]:
        """Yield the block's sampler under the fitted parameters, with the size of each batch of `n_draws` draws."""
        sampler = self.book.distribution(block, self._with_fitted_dependence(self.stack)).sampler(self.n_draws)
        batch_size = max(int(_CELLS_PER_CALL / sampler.cells_per_draw), 1)
        for first_draw in range(0, n_draws, batch_size):
            yield sampler, min(batch_size, n_draws - first_draw)

    def _batches_as_drawn(self, parameters: ParameterDraws) -> Iterator[tuple[Sampler, int]]:
        """Yield a block's sampler under each draw's own parameters, with the size of its batch, which is one draw."""
        for stack, normal_change in zip(parameters.stacks, parameters.normal_changes, strict=True):
            with blaming_the_draws():
                joint = self.book.distribution(parameters.block, self._with_fitted_dependence(stack))
                sampler = joint.sampler(1, normal_change)
            yield sampler, 1

    def _with_fitted_dependence(self, stack: Stack) -> Stack:
        """Return these parameters, but with the fitted copula and ties if tied rows have a history.

        That history was read under the fitted dependence. The sampler allows for a change in that dependence itself.
        """
        if self.book.history is None or self.stack.across is None:
            return stack
        return replace(stack, copula=self.stack.copula, across=self.stack.across)
