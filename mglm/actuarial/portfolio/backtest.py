"""Back-testing: where each level's observed total lies among the totals that the model simulates for the same rows.

A *cell* is one response on one row. Only the cells that were observed count, in the actual and in the simulated totals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mglm.actuarial.portfolio.averages import averages_among, no_total_reason
from mglm.actuarial.portfolio.levels import LevelSums, numbered_levels
from mglm.actuarial.portfolio.simulation.running import SimulatedTotals, Simulation
from mglm.data.block import Block
from mglm.distributions.model.roles import check_likelihoods
from mglm.distributions.terms import Expression, Term
from mglm.errors import MglmError, counted, warn
from mglm.estimation.book import Book
from mglm.estimation.judged import JudgedResponse, ObservedRows
from mglm.estimation.observed import open_policies_to_draw
from mglm.estimation.requests import grouping_of_draws
from mglm.findings import record_warnings, warn_of_findings
from mglm.formula.syntax import Chain, Name
from mglm.formula.variables import Variable
from mglm.frame.request import Argument
from mglm.numerics import Array

# The column of a block by which the simulation splits its totals.
_LEVEL_KEY = "back-tested level"
# One run of the simulation holds at most so many totals, at 8 bytes each. With many levels, it is run several times.
_MAX_TOTALS_PER_RUN = 2**24
# If more than this share of a response's actual total is filled in by the model, a warning says so.
_MAX_UNRECORDED_SHARE = 0.01


class _ObservedSums(NamedTuple):
    """What was observed on some blocks. The sums of several blocks add up.

    Attributes:
        by_level: Each level's `rows`, `observed_rows`, `actual` total and `mean`.
        n_unobserved: For each response in the total, the number of rows on which it was not observed.
        actual: For each of those responses, its actual total.
        unrecorded: For each, the part of that total which is a fitted mean, in place of what the data lack.
        n_dropped: The rows that were dropped for missing values.
    """

    by_level: LevelSums
    n_unobserved: Array
    actual: Array
    unrecorded: Array
    n_dropped: int


@dataclass(frozen=True, eq=False)
class Backtest:
    """Observed policies, ready to be set against simulations of themselves.

    Attributes:
        book: The fitted model, with any history.
        observed: The policies, with their responses and with all that a simulation needs.
        summed: The responses that the total adds up.
        groupings: The columns whose levels, or combinations of levels, each have a total.
        levels: Each level's `rows`, `observed_rows`, `actual` total and `mean`. Both counts include repeats.
        n_unobserved: For each of the `summed` responses, the number of rows on which it was not observed.
    """

    book: Book
    observed: ObservedRows
    summed: Sequence[JudgedResponse]
    groupings: Sequence[Variable]
    levels: pd.DataFrame
    n_unobserved: Array

    @classmethod
    def open(cls, book: Book, data: Any, by: Any, total: Any, where: str | None, claims: Any) -> "Backtest":
        """Return the back-test of a fit on some policies, after one pass that adds up what was observed.

        Args:
            book: The fitted model, with any history.
            data: The policies, with their responses.
            by: The column or term whose levels each have a total, or a list of them.
            total: The user's choice of the responses to add up, or None for the default.
            where: A condition that chooses among the policies.
            claims: The table of their single claims, if the fit has one.
        """
        check_likelihoods(book.model.specs, "a back-test")
        summed_names = book.model.names_in_total(total)
        averages = averages_among(summed_names, book.result.findings)
        if averages:
            raise MglmError(
                f"There is no total to back-test. {no_total_reason(averages[0])} Name other responses in total, or fit "
                "the whole cost with its count as the exposure."
            )

        arguments = grouping_arguments(by)
        groupings = [argument.variable for argument in arguments]
        observed = ObservedRows.of_frame(book, open_policies_to_draw(book, data, where, arguments, claims))
        summed = [judged for judged in observed.responses if judged.margin.name in summed_names]
        sums = observed.source.reduce(partial(_observed_sums, summed, groupings))
        if sums is None or not any(table["observed_rows"].any() for table in sums.by_level.tables):
            raise MglmError(
                "No row has exposure and an observed response, so there is nothing to back-test. Check the data, and "
                "any where."
            )
        _warn_of_gaps(summed, sums)
        return cls(book, observed, summed, groupings, sums.by_level.as_table(), sums.n_unobserved)

    def run(self, n_draws: int, root_seed: int, threads: int | None = None) -> pd.DataFrame:
        """Return each level's `actual` total, its `mean` under the model, and its `percentile` among the draws.

        The percentile is the share of draws below the actual total, plus half the share that equals it. So its mean is
        ½ even if the total is a count or is often zero. It is NaN for a level on which nothing was observed.
        """
        # A response that is not observed on every row is replaced by a term that leaves the other rows out.
        n_margins = len(self.book.margins)
        terms: list[Term] = []
        summed_positions = []
        for judged, n_unobserved in zip(self.summed, self.n_unobserved, strict=True):
            if n_unobserved:
                summed_positions.append(n_margins + len(terms))
                terms.append(_observed_part(judged))
            else:
                summed_positions.append(judged.index)
        source = self.observed.source.map(partial(_ready_to_draw, self.observed.responses))
        source = source.map(partial(_with_numbered_levels, self.groupings, self.levels.index))

        actual = self.levels["actual"].to_numpy()
        totals_per_draw = (n_margins + len(terms)) * actual.size
        draws_per_run = max(_MAX_TOTALS_PER_RUN // totals_per_draw, 1)
        mid_ranks = np.zeros(actual.size)
        for run, first_draw in enumerate(range(0, n_draws, draws_per_run)):
            n_run_draws = min(draws_per_run, n_draws - first_draw)
            simulation = Simulation(self.book, n_run_draws, root_seed + run, _LEVEL_KEY, terms=terms)
            with record_warnings() as findings:
                mid_ranks += _mid_ranks(simulation.run(source, threads), summed_positions, actual)
            # Every run has the same doubts.
            if run == 0:
                warn_of_findings(findings)

        percentiles = np.where(self.levels["observed_rows"] > 0, mid_ranks / n_draws, np.nan)
        table = self.levels[["actual", "mean"]].assign(percentile=percentiles)
        index = table.index.set_names([variable.name for variable in self.groupings])
        return table.set_axis(index if index.nlevels > 1 else index.get_level_values(0))


def _mid_ranks(totals: SimulatedTotals, summed_positions: Sequence[int], actual: Array) -> Array:
    """Return, for each level, the number of draws below its `actual` total, plus half the number that equal it.

    The simulated total adds up the responses and terms at the `summed_positions`. A level's label is its position.
    """
    warn_of_findings(totals.findings)
    assert totals.levels is not None
    level_positions = np.array(totals.levels.labels, np.intp)
    simulated = np.zeros(totals.by_level.shape[1:])
    for position in summed_positions:
        simulated += totals.by_level[position]

    n_below = (simulated < actual[level_positions]).sum(axis=0)
    n_equal = (simulated == actual[level_positions]).sum(axis=0)
    return np.bincount(level_positions, n_below + n_equal / 2, actual.size)


def grouping_arguments(by: Any) -> list[Argument]:
    """Return the arguments that read the columns of the user's `by`, which is a column, a term, or a list of them."""
    texts = list(by) if isinstance(by, list | tuple) else [by]
    if not texts or by is None:
        raise MglmError("by must name a column whose levels each have a total, as in by='year'.")
    return [grouping_of_draws(text, number) for number, text in enumerate(texts)]


def _with_numbered_levels(groupings: Sequence[Variable], all_levels: pd.Index, block: Block) -> Block:
    """Return the block with one further column, which has the position of each row's level among `all_levels`."""
    return replace(block, columns=block.columns | {_LEVEL_KEY: numbered_levels(groupings, all_levels, block)})


def _observed_sums(summed: Sequence[JudgedResponse], groupings: Sequence[Variable], block: Block) -> _ObservedSums:
    """Return a block's actual and expected totals of the `summed` responses, by the levels of the `groupings`.

    Each row counts as often as it is repeated. Prior weights do not multiply a total, as they do not in a simulation.
    """
    repeats = block.repeat_counts_or_ones
    actual = np.zeros(block.n_rows)
    mean = np.zeros(block.n_rows)
    is_observed = np.zeros(block.n_rows, bool)

    n_unobserved = np.zeros(len(summed), int)
    actual_totals = np.zeros(len(summed))
    unrecorded_totals = np.zeros(len(summed))
    for index, judged in enumerate(summed):
        cells = judged.observed_cells(block)
        actual[cells.rows] += cells.recorded + cells.unrecorded
        mean[cells.rows] += cells.expected
        is_observed[cells.rows] = True

        n_unobserved[index] = block.n_rows - cells.rows.size
        unrecorded_totals[index] = cells.unrecorded @ repeats[cells.rows]
        actual_totals[index] = cells.recorded @ repeats[cells.rows] + unrecorded_totals[index]

    by_row = {
        "rows": repeats,
        "observed_rows": is_observed * repeats,
        "actual": actual * repeats,
        "mean": mean * repeats,
    }
    by_level = LevelSums.of(groupings, block, by_row)
    return _ObservedSums(by_level, n_unobserved, actual_totals, unrecorded_totals, _count_dropped_rows(block))


def _count_dropped_rows(block: Block) -> int:
    """Return the number of rows that were left out of a block for missing values, or for a wrong count of claims."""
    left_out = block.outline.left_out if block.outline else {}
    return int(left_out.get("missing", 0) + left_out.get("claims", 0))


def _warn_of_gaps(summed: Sequence[JudgedResponse], sums: _ObservedSums) -> None:
    """Warn of rows that were dropped, and of each response whose actual total is partly the model's own mean."""
    if sums.n_dropped:
        warn(
            f"The back-test leaves out {counted(sums.n_dropped, 'row')}, as missing='drop' did at the fit. They are "
            "in neither the actual nor the simulated totals."
        )
    for judged, actual, unrecorded in zip(summed, sums.actual, sums.unrecorded, strict=True):
        if np.isinf(unrecorded):
            raise MglmError(
                f"Margin {judged.margin.name!r}: some amounts are censored or missing, and their fitted mean is "
                "infinite, so there is no actual total. Name other responses in total, or choose a lighter family."
            )
        if unrecorded > _MAX_UNRECORDED_SHARE * abs(actual):
            warn(
                f"Margin {judged.margin.name!r}: {unrecorded / abs(actual):.1%} of its actual total is not in the "
                "data. It is the fitted mean of what is censored, or of claims that have no amount. The back-test "
                "cannot judge that part, and its percentiles are less extreme than they would be. The mean is not "
                "affected. Give the full amounts if you have them."
            )


def _mask_name(judged: JudgedResponse) -> str:
    """Return the name of the carried column that is 1 where a response was observed, and 0 on the other rows."""
    return f"{judged.margin.name} is observed"


def _observed_part(judged: JudgedResponse) -> Term:
    """Return the term that is a response on the rows where it was observed, and zero on the other rows."""
    name = judged.margin.name
    product = Chain((Name(name), Name(_mask_name(judged))), ("*",))
    return Term(name, Expression(product, judged.book.names, known_sums={}), kind="Margin")


def _ready_to_draw(responses: Sequence[JudgedResponse], block: Block) -> Block:
    """Return a block of observed policies in which each response is marked as unwanted where it was not observed.

    Such a cell is drawn with the rest of its row, and then left out. So it may lack a covariate, or have a level that
    its margin has not seen.
    """
    columns = dict(block.columns)
    carried_columns = dict(block.carried_columns)
    for judged in responses:
        is_observed = np.zeros(block.n_rows)
        is_observed[judged.observed_positions(block)] = 1.0
        carried_columns[_mask_name(judged)] = is_observed
        columns |= judged.columns_for_draws(block, is_observed)
    return replace(block, columns=columns, carried_columns=carried_columns, memo={})
