"""Back-testing: where each level's observed total lies among the totals that the model simulates for the same rows.

A *cell* is one response on one row. Only the cells that were observed count, in the actual and in the simulated totals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mglm.actuarial.portfolio.averages import averages_among, no_total_reason
from mglm.actuarial.portfolio.simulation.running import Simulation
from mglm.data.block import Block
from mglm.data.columns import Labels
from mglm.data.source import Source
from mglm.distributions.model.joint_model import JointModel
from mglm.distributions.model.roles import check_likelihoods
from mglm.distributions.terms import Expression, Term
from mglm.errors import MglmError, counted, warn
from mglm.estimation.book import Book
from mglm.estimation.judged import JudgedResponse, ObservedRows
from mglm.estimation.observed import open_policies_to_draw
from mglm.estimation.requests import grouping_of_draws
from mglm.findings import warn_of_findings
from mglm.formula.syntax import Chain, Name
from mglm.formula.variables import Variable
from mglm.numerics import Array

# One run of the simulation holds at most so many totals, at 8 bytes each. With many levels, it is run several times.
_MAX_TOTALS_PER_RUN = 2**24
# If more than this share of a response's actual total is filled in by the model, a warning says so.
_MAX_UNRECORDED_SHARE = 0.01


class _ObservedSums(NamedTuple):
    """What was observed on some blocks. A pass joins the lists end to end, and adds up the rest.

    Attributes:
        level_tables: A table for each block, by level: `rows`, `observed_rows`, `actual` and `mean`.
        n_unobserved: For each response in the total, the number of rows on which it was not observed.
        actual: For each of those responses, its actual total.
        unrecorded: For each, the part of that total which is a fitted mean, in place of what the data lack.
        n_dropped: The rows that were dropped for missing values.
    """

    level_tables: list[pd.DataFrame]
    n_unobserved: Array
    actual: Array
    unrecorded: Array
    n_dropped: int


@dataclass(frozen=True, eq=False)
class Backtest:
    """Observed policies, ready to be set against simulations of themselves.

    Attributes:
        book: The fitted model, with any history.
        source: The policies, with their responses and with all that a simulation needs.
        summed: The responses that the total adds up.
        grouping: The column whose levels each have a total.
        sums: What was observed on the policies.
    """

    book: Book
    source: Source[Block]
    summed: Sequence[JudgedResponse]
    grouping: Variable
    sums: _ObservedSums

    @classmethod
    def open(cls, book: Book, data: Any, by: Any, total: Any, where: str | None, claims: Any) -> "Backtest":
        """Return the back-test of a fit on some policies, after one pass that adds up what was observed.

        Args:
            book: The fitted model, with any history.
            data: The policies, with their responses.
            by: The column or term whose levels each have a total.
            total: The user's choice of the responses to add up, or None for the default.
            where: A condition that chooses among the policies.
            claims: The table of their single claims, if the fit has one.
        """
        check_likelihoods(book.model.specs, "a back-test")
        summed_names = book.model.names_in_total(total)
        for average in averages_among(summed_names, book.result.findings):
            raise MglmError(
                f"There is no total to back-test. {no_total_reason(average)} Name other responses in total, or fit "
                "the whole cost with its count as the exposure."
            )

        grouping = grouping_of_draws(by)
        observed = ObservedRows.of_frame(book, open_policies_to_draw(book, data, where, grouping, claims))
        summed = [judged for judged in observed.responses if judged.margin.name in summed_names]
        sums = observed.source.reduce(partial(_observed_sums, summed, grouping.variable.key))
        if sums is None or not any(table["observed_rows"].any() for table in sums.level_tables):
            raise MglmError(
                "No row has exposure and an observed response, so there is nothing to back-test. Check the data, and "
                "any where."
            )
        _warn_of_gaps(summed, sums)
        return cls(book, observed.source, summed, grouping.variable, sums)

    @cached_property
    def levels(self) -> pd.DataFrame:
        """The `rows`, the `observed_rows`, the `actual` total and its `mean`, by label. Both counts include repeats."""
        return pd.concat(self.sums.level_tables).groupby(level=0, sort=False).sum()

    def run(self, n_draws: int, root_seed: int, threads: int | None = None) -> pd.DataFrame:
        """Return each level's `actual` total, its `mean` under the model, and its `percentile` among the draws.

        The percentile is the share of draws below the actual total, plus half the share that equals it. So its mean is
        ½ even if the total is a count or is often zero. It is NaN for a level on which nothing was observed.
        """
        # A response that is not observed on every row is replaced by a term that leaves the other rows out.
        n_margins = len(self.book.margins)
        terms: list[Term] = []
        summed_positions = []
        for judged, n_unobserved in zip(self.summed, self.sums.n_unobserved, strict=True):
            if n_unobserved:
                summed_positions.append(n_margins + len(terms))
                terms.append(_observed_part(judged))
            else:
                summed_positions.append(judged.index)
        source = self.source.map(partial(_ready_to_draw, self.book.model, self.summed))

        totals_per_draw = (n_margins + len(terms)) * len(self.levels)
        draws_per_run = max(_MAX_TOTALS_PER_RUN // totals_per_draw, 1)
        mid_ranks = pd.Series(0.0, self.levels.index)
        for run, first_draw in enumerate(range(0, n_draws, draws_per_run)):
            n_run_draws = min(draws_per_run, n_draws - first_draw)
            simulation = Simulation(self.book, n_run_draws, root_seed + run, self.grouping.key, terms=terms)
            totals = simulation.run(source, threads)
            if run == 0:
                warn_of_findings(totals.findings)

            labels, by_level = totals.ordered_levels()
            simulated = by_level[summed_positions].sum(axis=0)
            actual = self.levels.loc[labels, "actual"].to_numpy()
            mid_ranks.loc[labels] += (simulated < actual).sum(axis=0) + (simulated == actual).sum(axis=0) / 2

        table = self.levels.assign(percentile=(mid_ranks / n_draws).where(self.levels["observed_rows"] > 0))
        table = table.loc[labels].rename_axis(self.grouping.name)
        return table.loc[table["rows"] > 0, ["actual", "mean", "percentile"]]


def _observed_sums(summed: Sequence[JudgedResponse], level_key: str, block: Block) -> _ObservedSums:
    """Return a block's actual and expected totals of the `summed` responses, by the levels of the column `level_key`.

    Each row counts as often as it is repeated. Prior weights do not multiply a total, as they do not in a simulation.
    """
    levels = block.labels(level_key)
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

    by_row = {"rows": 1.0, "observed_rows": is_observed, "actual": actual, "mean": mean}
    by_level = {
        name: np.bincount(levels.codes, values * repeats, len(levels.labels)) for name, values in by_row.items()
    }
    table = pd.DataFrame(by_level, index=list(levels.labels))
    return _ObservedSums([table], n_unobserved, actual_totals, unrecorded_totals, _count_dropped_rows(block))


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


def _ready_to_draw(model: JointModel, summed: Sequence[JudgedResponse], block: Block) -> Block:
    """Return a block of observed policies with the masks of its observed cells, and with every cell fit to be drawn.

    A simulation draws all of a row's responses together, even those that were not observed and will be left out. Such a
    cell may lack a number, or have a weight of zero. Any valid value serves in their place, since no margin depends on
    the inputs of another.
    """
    masks = {}
    for judged in summed:
        mask = np.zeros(block.n_rows)
        mask[judged.observed_positions(block)] = 1.0
        masks[_mask_name(judged)] = mask

    columns = dict(block.columns)
    rating_keys = {variable.key for spec in model.specs for variable in (*spec.covariates, *spec.offsets)}
    for marginal, spec in zip(model.marginals, model.specs, strict=True):
        for variable in (*marginal.inputs(), spec.volume):
            if variable is not None and variable.key in columns:
                columns[variable.key] = _without_missing_numbers(columns[variable.key])
        if spec.weights is not None and spec.weights.key in columns and spec.weights.key not in rating_keys:
            weights = np.asarray(columns[spec.weights.key])
            columns[spec.weights.key] = np.where(weights > 0, weights, 1.0)
    return replace(block, columns=columns, carried_columns=block.carried_columns | masks, memo={})


def _without_missing_numbers(column: Any) -> Any:
    """Return a numeric column with its largest value in place of each NaN, or 1 if all are NaN. A factor stays."""
    if isinstance(column, Labels) or not np.isnan(column).any():
        return column
    is_missing = np.isnan(column)
    stand_in = 1.0 if is_missing.all() else column[~is_missing].max()
    return np.where(is_missing, stand_in, column)
