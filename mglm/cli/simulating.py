"""What `mglm simulate` does."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from mglm.actuarial.portfolio.averages import averages_among, no_total_reason
from mglm.cli.export import check_paths, check_table_format, export_tables
from mglm.cli.items import data_file_with_options, expressions_by_name
from mglm.cli.wording import messages_in_options
from mglm.diagnostics import summary
from mglm.errors import MglmError, warn
from mglm.model import load
from mglm.results.model import FittedModel
from mglm.results.portfolio import Portfolio

# The VaR and the TVaR are printed at these levels.
_RISK_LEVELS = (0.9, 0.99, 0.995)
# A level needs five draws beyond it. The limit is a little lower, since 50 × (1 − 0.9) is below 5 in floating point.
_MIN_TAIL_DRAWS = 5 - 1e-9
# The value of --across that removes the ties.
_NO_TIES = "none"


@dataclass(frozen=True)
class Stress:
    """Another dependence, which takes the place of the saved model's.

    Attributes:
        copula: The copula within a row, or None to keep the fitted one.
        across_items: The ties between rows, in order. "none" removes the fitted ones, and an empty list keeps them.
    """

    copula: str | None
    across_items: list[str]

    def apply(self, fitted: FittedModel) -> FittedModel:
        """Return the model under this dependence."""
        changes: dict[str, Any] = {}
        if self.copula is not None:
            changes["copula"] = self.copula

        removes_ties = any(item.strip().lower() == _NO_TIES for item in self.across_items)
        if removes_ties and len(self.across_items) > 1:
            raise MglmError("--across none removes all the ties between rows. Give it alone, or leave it out.")
        if removes_ties:
            changes["across"] = None
        elif self.across_items:
            changes["across"] = self.across_items
        return fitted.with_copula(**changes) if changes else fitted


@dataclass(frozen=True)
class SimulationOptions:
    """How `mglm simulate` is asked to draw a book, and what it keeps of each draw.

    Attributes:
        n_draws: How many times to simulate the book.
        seed: A seed that makes the draws repeatable, or None.
        read_items: How to read the data and the history, as items KEY=VALUE.
        term_items: Contract terms to total as well, as items NAME=EXPRESSION.
        treaty_items: Treaties on the book's totals, as items NAME=EXPRESSION.
        history: The file of earlier rows with their claims, for a model with ties across rows.
        by: A column whose levels split the totals.
        parameter_risk: Whether each draw takes its own parameters.
    """

    n_draws: int
    seed: int | None
    read_items: list[str]
    term_items: list[str]
    treaty_items: list[str]
    history: Path | None
    by: str | None
    parameter_risk: bool


def simulate(
    model_path: Path, data_path: Path, output_path: Path | None, options: SimulationOptions, stress: Stress
) -> None:
    """Simulate a whole book many times, write each draw's totals, and print their VaR and TVaR on standard error.

    Args:
        model_path: The saved model.
        data_path: The book's policies.
        output_path: The file for the totals, or None for CSV on standard output.
        options: How to draw, and what to keep.
        stress: Another dependence for the model.
    """
    check_paths([output_path], inputs=[model_path, data_path, options.history])
    check_table_format(output_path)
    fitted = load(model_path)
    if not isinstance(fitted, FittedModel):
        raise MglmError(
            f"{model_path} holds a margin on its own. To simulate it, fit and save it as a Model with one margin."
        )

    with messages_in_options():
        portfolio = _simulate_book(stress.apply(fitted), data_path, options)
        # The table appears when the block ends, so a failure to sum it up leaves no file.
        with export_tables([_totals_table(portfolio)], output_path):
            parts = _summary_parts(portfolio, options.n_draws)
    print(summary.as_text(parts), file=sys.stderr)


def _simulate_book(fitted: FittedModel, data_path: Path, options: SimulationOptions) -> Portfolio:
    """Return the simulated totals of the policies in a file."""
    history_file = None
    if options.history is not None:
        if not fitted._result.estimate.across_entries.all:
            raise MglmError(
                "--history needs a model whose rows are tied. Fit with across in the configuration, or give ties "
                "here, as in --across \"exchangeable(by='policy', rho=0.2)\"."
            )
        history_file = data_file_with_options(options.history, options.read_items)

    return fitted.portfolio(
        data_file_with_options(data_path, options.read_items),
        options.n_draws,
        options.seed,
        by=options.by,
        parameter_risk=options.parameter_risk,
        terms=expressions_by_name("--term", options.term_items),
        history=history_file,
        treaties=expressions_by_name("--treaty", options.treaty_items),
    )


def _totals_table(portfolio: Portfolio) -> pa.Table:
    """Return a row for each draw: the book's totals, and then those of any levels under headers such as cost[town]."""
    totals = portfolio.totals
    if portfolio._by is not None:
        by_level = portfolio.by_level
        headers = [f"{name}[{level}]" for name, level in by_level.columns]
        totals = pd.concat([totals, by_level.set_axis(headers, axis=1)], axis=1)

    repeated = totals.columns[totals.columns.duplicated()]
    if len(repeated):
        raise MglmError(f"Two columns would have the header {repeated[0]!r}. Rename the term or the treaty.")
    return pa.Table.from_pandas(totals, preserve_index=False)


def _summary_parts(portfolio: Portfolio, n_draws: int) -> list[summary.Part]:
    """Return what is printed of a simulated book: its risk measures, those of its treaties, and its split by level."""
    levels = [level for level in _RISK_LEVELS if n_draws * (1 - level) > _MIN_TAIL_DRAWS]
    averages = averages_among(portfolio._book.names, portfolio._findings)

    parts: list[summary.Part] = []
    if levels:
        table = _risk_table(portfolio, levels, averages).astype({"level": str}).set_index("response")
        # A long table is cut short, which must not hide the treaties at its end.
        is_treaty = table.index.isin(portfolio._treaties.names)
        parts.append(table[~is_treaty])
        if is_treaty.any():
            parts += [summary.Heading("Treaties"), table[is_treaty].rename_axis("treaty")]
    else:
        parts.append("A VaR or a TVaR needs at least 50 draws.")

    if portfolio._by is not None:
        means = _means_by_level(portfolio).drop(columns=averages)
        parts += [summary.Heading(f"Means by {portfolio._by}"), means]
        if levels and not averages:
            parts += _allocation_parts(portfolio, max(levels))
    return parts


def _risk_table(portfolio: Portfolio, levels: list[float], averages: list[str]) -> pd.DataFrame:
    """Return the VaR and the TVaR at these levels, for each response, term and treaty, and for the default total.

    `averages` are the responses that cannot be summed over a book, such as an average cost. If the model has one, the
    table leaves out that response and the total, with a warning.
    """
    if not averages:
        return portfolio.risk(levels)

    warn(
        f"There is no total. {no_total_reason(averages[0])} Give the cost with --term, as the count times the average."
    )
    # `risk` would refuse its default total, so it is given another, which is then dropped.
    summable_names = [name for name in portfolio._book.names if name not in averages]
    table = portfolio.risk(levels, total=summable_names)
    is_left_out = table["response"].isin([*averages, "total"])
    return table[~is_left_out]


def _means_by_level(portfolio: Portfolio) -> pd.DataFrame:
    """Return the mean of the draws, with a row for each level and a column for each response and term.

    If a mean is infinite in the model, that of the draws says nothing, and its column is left out.
    """
    means = portfolio.by_level.mean()
    has_infinite_mean = dict(zip(portfolio._names, portfolio._has_infinite_mean, strict=True))
    columns = {name: means[name] for name in portfolio._names_by_level if not has_infinite_mean[name]}
    return pd.DataFrame(columns, index=means.index.unique(level=1))


def _allocation_parts(portfolio: Portfolio, level: float) -> list[summary.Part]:
    """Return the table that shares the default total's TVaR between the portfolio's levels, with its heading."""
    is_in_total = portfolio._is_in_total(None)
    if portfolio._has_infinite_mean[is_in_total].any():
        return ["The total's TVaR is infinite, so it is not shared between the levels."]

    # The rows for the responses come first.
    by_level = portfolio.allocation(level).iloc[is_in_total.sum() :]
    table = by_level.drop(columns="by").set_index("part").rename_axis(portfolio._by)
    return [summary.Heading(f"The total's {level * 100:g}% TVaR, shared by {portfolio._by}"), table]
