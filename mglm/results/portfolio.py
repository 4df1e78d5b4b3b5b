"""A simulated book."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mglm.actuarial.portfolio import risk
from mglm.actuarial.portfolio.averages import check_total
from mglm.actuarial.portfolio.simulation.running import SimulatedTotals
from mglm.actuarial.portfolio.treaties import TreatyTotals
from mglm.diagnostics import summary
from mglm.diagnostics.doubts import warn_of_infinite_mean
from mglm.errors import MglmError, counted, warn
from mglm.estimation.book import Book
from mglm.findings import Finding, warn_of_findings
from mglm.numerics import Array


@dataclass(frozen=True, eq=False, repr=False)
class Portfolio:
    """The totals of a book in many simulated draws, as `FittedModel.portfolio` returns them.

    Methods that take `total` add up the responses that it names: by default all of them, or only the amounts if there
    are counts too. A term of a contract, or a treaty, is in the total only if `total` names it.
    """

    # The fit that was simulated, and the totals that were drawn.
    _book: Book
    _totals: SimulatedTotals
    # What the treaties came to in those draws.
    _treaties: TreatyTotals
    # The column by whose levels the totals were also kept, if any.
    _by: str | None
    # The doubts about the draws, which each risk measure repeats.
    _findings: Sequence[Finding] = ()
    # The names of the contract terms whose totals were kept beside the responses'.
    _term_names: Sequence[str] = ()

    @property
    def _names_by_level(self) -> list[str]:
        """Return the names of all that is a sum over policies: the responses, and then the contract terms."""
        return [*self._book.names, *self._term_names]

    @property
    def _names(self) -> list[str]:
        """Return the names of all that was simulated: the responses, the contract terms, and then the treaties."""
        return [*self._names_by_level, *self._treaties.names]

    @property
    def _draws(self) -> Array:
        """Return all that was simulated, as (names, draws)."""
        if not self._treaties.names:
            return self._totals.by_response
        return np.vstack([self._totals.by_response, self._treaties.values])

    @property
    def _tail_index(self) -> Array:
        """Return the order from which the moments are infinite, for each response, term and treaty."""
        return np.append(self._totals.tail_index, self._treaties.tail_index)

    @property
    def _has_infinite_mean(self) -> Array:
        """Return whether each response, term and treaty has so heavy a tail that its mean is infinite."""
        return np.asarray(risk.lacks_moment(self._tail_index, 1))

    @property
    def _has_infinite_variance(self) -> Array:
        """Return whether each response, term and treaty has so heavy a tail that its variance is infinite."""
        return np.asarray(risk.lacks_moment(self._tail_index, 2))

    def _summary_parts(self) -> list[summary.Part]:
        """Return the printed summary: the mean and standard deviation of each simulated total, and any warnings.

        A moment that is infinite in the model is shown as infinite, although that of the draws is always finite.
        """
        draws = self._draws
        table = pd.DataFrame({"mean": draws.mean(axis=1), "std": draws.std(axis=1)}, index=self._names)
        table.loc[self._has_infinite_mean, "mean"] = np.inf
        table.loc[self._has_infinite_variance, "std"] = np.inf

        heading = summary.Heading(f"{counted(draws.shape[1], 'draw')} of the book's totals")
        return [heading, table, *summary.warning_lines(self._findings)]

    def __repr__(self) -> str:
        return summary.as_text(self._summary_parts())

    def _repr_html_(self) -> str:
        return summary.as_html(self._summary_parts())

    @property
    def totals(self) -> pd.DataFrame:
        """Return the book's simulated totals: a row for each draw, and a column for each response, term and treaty."""
        return pd.DataFrame(self._draws.T, columns=self._names, copy=True).rename_axis("draw")

    @property
    def by_level(self) -> pd.DataFrame:
        """Return the `totals` split by the levels of the portfolio's `by`. A column is a response and a level.

        Terms are split too. A treaty is on the whole book, and has no column here.
        """
        if self._by is None:
            raise MglmError("This portfolio was not split by level. Simulate it with by='a column'.")
        labels, totals_by_level = self._totals.ordered_levels()
        columns = pd.MultiIndex.from_product([self._names_by_level, labels], names=["response", self._by])
        # Each response has an array (draws, levels), and these go side by side.
        return pd.DataFrame(np.hstack(list(totals_by_level)), columns=columns).rename_axis("draw")

    def _is_in_total(self, total: Sequence[str] | None) -> Array:
        """Return a mask of the responses, terms and treaties that the user's `total` adds up. None is the default."""
        summed_names = self._book.model.names_in_total(total, [*self._term_names, *self._treaties.names])
        check_total(summed_names, is_default=total is None, findings=self._findings)
        return np.isin(self._names, summed_names)

    def _warn_of_doubts(self) -> None:
        """Repeat the simulation's warnings, and warn of each simulated total with an infinite mean or variance."""
        warn_of_findings(self._findings)
        for i in np.flatnonzero(self._has_infinite_variance):
            name = self._names[i]
            subject = self._subject(name)
            if self._has_infinite_mean[i]:
                warn_of_infinite_mean(subject)
            else:
                risk.warn_of_no_variance(subject, self._tail_index[i], is_treaty=name in self._treaties.names)

    def _subject(self, name: str) -> str:
        """Return the words with which a message about a response, a term or a treaty starts."""
        if name in self._treaties.names:
            return f"Treaty {name!r}"
        if name in self._term_names:
            return f"Term {name!r}"
        return f"Margin {name!r}"

    def risk(self, levels: float | Sequence[float] = (0.995,), *, total: Sequence[str] | None = None) -> pd.DataFrame:
        """Return the `mean`, the `var` (value at risk) and the `tvar` of each `response` and of the total, by `level`.

        `mean_error`, `var_error` and `tvar_error` are their Monte Carlo standard errors. The first and the last are
        NaN where the variance is infinite.

        Args:
            levels: One probability or several, such as 0.995 for a loss that is exceeded in one draw of 200.
            total: The responses, terms and treaties to add up. By default all responses, or only the amounts if there
                are counts.
        """
        is_in_total = self._is_in_total(total)
        self._warn_of_doubts()

        # The tail of a sum is as heavy as that of its heaviest part, which has the least tail index.
        draws = self._draws
        names = [*self._names, "total"]
        samples = [*draws, draws[is_in_total].sum(axis=0)]
        tail_indices = [*self._tail_index, self._tail_index[is_in_total].min()]
        checked_levels = risk.checked_levels(levels, draws.shape[1])

        rows = []
        for name, sample, tail_index in zip(names, samples, tail_indices, strict=True):
            for level in checked_levels:
                rows.append([name, level, *risk.risk_measures(sample, level, tail_index)])
        return pd.DataFrame(rows, columns=["response", "level", *risk.MEASURES])

    def allocation(self, level: float = 0.995, *, total: Sequence[str] | None = None) -> pd.DataFrame:
        """Return the total's TVaR shared out by Euler's rule: each part's mean over the draws in the total's tail.

        The rows whose `by` is "response" add up to the TVaR. So do the rows for the levels of the portfolio's `by`
        column. Each `part` has its `mean` over all draws, its `tvar`, and its `share` of the total's TVaR.

        Args:
            level: The probability at which the tail starts.
            total: As for `risk`. A treaty is on the whole book, so a total that has one is not shared between levels.
        """
        is_in_total = self._is_in_total(total)
        self._warn_of_doubts()
        if self._has_infinite_mean[is_in_total].any():
            raise MglmError("The TVaR is infinite, so it cannot be allocated. Leave that response out of total.")

        draws = self._draws[is_in_total]
        (level,) = risk.checked_levels([level], draws.shape[1])
        tail_weights = risk.tail_weights(draws.sum(axis=0), level)

        response_names = np.array(self._names)[is_in_total].tolist()
        by_response = _euler_allocation("response", response_names, draws.T, tail_weights)
        tables = [by_response]
        summed_treaties = [name for name in response_names if name in self._treaties.names]
        if self._by is not None and summed_treaties:
            warn(
                f"Treaty {summed_treaties[0]!r} is on the whole book, so the TVaR is not shared between the levels of "
                f"{self._by!r}. The rows for the responses are not affected. For rows by level, name only responses "
                "and terms in total."
            )
        elif self._by is not None:
            labels, totals_by_level = self._totals.ordered_levels()
            draws_by_level = totals_by_level[is_in_total[: len(totals_by_level)]].sum(axis=0)
            tables.append(_euler_allocation(self._by, labels, draws_by_level, tail_weights))

        table = pd.concat(tables, ignore_index=True)
        total_tvar = by_response["tvar"].sum()
        return table.assign(share=table["tvar"] / total_tvar)


def _euler_allocation(by: str, part_names: Sequence[str], draws: Array, tail_weights: Array) -> pd.DataFrame:
    """Return each part's mean, and its Euler allocation of a total's TVaR: its mean over the draws in the total's tail.

    Args:
        by: What splits the total into parts: "response", or the name of a column.
        part_names: The names of the parts.
        draws: (draws, parts) The simulated parts of the total.
        tail_weights: (draws,) Each draw's weight in the TVaR of the total. The weights add up to 1.
    """
    return pd.DataFrame({"by": by, "part": part_names, "mean": draws.mean(axis=0), "tvar": tail_weights @ draws})
