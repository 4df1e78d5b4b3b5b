"""A simulated book."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mglm.actuarial.portfolio import risk
from mglm.actuarial.portfolio.averages import check_total
from mglm.actuarial.portfolio.simulation.running import SimulatedTotals
from mglm.diagnostics import summary
from mglm.diagnostics.doubts import warn_of_no_mean
from mglm.errors import MglmError, counted
from mglm.estimation.book import Book
from mglm.findings import Finding, announce
from mglm.numerics import Array


@dataclass(frozen=True, eq=False, repr=False)
class Portfolio:
    """What `FittedModel.portfolio` returns.

    Methods that take `total` add up those responses: by default all of them, or only the amounts if there are
    counts too. A term is in the total only if `total` names it.
    """

    _book: Book
    _totals: SimulatedTotals
    _by: str | None
    _findings: Sequence[Finding] = ()
    _terms: Sequence[str] = ()

    @property
    def _names(self) -> list[str]:
        return [*self._book.names, *self._terms]

    def _lacks(self, moment: int) -> Array:
        return np.asarray(risk.lacks_moment(self._totals.tail_index, moment))

    def _parts(self) -> list[summary.Part]:
        totals = self._totals.by_response
        table = pd.DataFrame({"mean": totals.mean(axis=1), "std": totals.std(axis=1)}, self._names)
        table.loc[self._lacks(1), "mean"] = table.loc[self._lacks(2), "std"] = np.inf
        heading = summary.Heading(f"{counted(totals.shape[1], 'draw')} of the book's totals")
        return [heading, table, *summary.warnings(self._findings)]

    def __repr__(self) -> str:
        return summary.as_text(self._parts())

    def _repr_html_(self) -> str:
        return summary.as_html(self._parts())

    @property
    def totals(self) -> pd.DataFrame:
        """A row for each draw, and a column for each response and term."""
        return pd.DataFrame(self._totals.by_response.T, columns=self._names, copy=True).rename_axis("draw")

    @property
    def by_level(self) -> pd.DataFrame:
        """`totals` split by the levels of the portfolio's `by`: its columns are pairs of a response and a level."""
        if self._by is None:
            raise MglmError("This portfolio was not split by level. Simulate it with by='a column'.")
        labels, sums = self._totals.ordered_levels()
        columns = pd.MultiIndex.from_product([self._names, labels], names=["response", self._by])
        return pd.DataFrame(np.hstack(list(sums)), columns=columns).rename_axis("draw")

    def _chosen(self, total: Sequence[str] | None) -> Array:
        summed = self._book.model.summed(total, self._terms)
        check_total(summed, total is None, self._findings)
        chosen = np.isin(self._names, summed)
        announce(self._findings)
        for i in np.flatnonzero(self._lacks(2)):
            subject = f"{'Term' if self._names[i] in self._terms else 'Margin'} {self._names[i]!r}"
            if self._lacks(1)[i]:
                warn_of_no_mean(subject)
            else:
                risk.warn_of_no_variance(subject, self._totals.tail_index[i])
        return chosen

    def risk(self, levels: float | Sequence[float] = (0.995,), *, total: Sequence[str] | None = None) -> pd.DataFrame:
        """The `mean`, `var` and `tvar` of each `response` and of the total, at each `level`.

        `mean_error`, `var_error` and `tvar_error` are their Monte Carlo standard errors. The first and the last are
        NaN where the variance is infinite.
        """
        draws, indices, chosen = self._totals.by_response, self._totals.tail_index, self._chosen(total)
        series = [
            *zip(self._names, draws, indices, strict=True),
            ("total", draws[chosen].sum(axis=0), indices[chosen].min()),
        ]
        wanted = risk.checked_levels(levels, draws.shape[1])
        rows = [
            [name, level, *risk.measures(values, level, index)] for name, values, index in series for level in wanted
        ]
        return pd.DataFrame(rows, columns=["response", "level", *risk.MEASURES])

    def allocation(self, level: float = 0.995, *, total: Sequence[str] | None = None) -> pd.DataFrame:
        """The total's TVaR shared out by Euler's rule: each part's mean over the draws in the total's tail.

        Rows whose `by` is "response" add up to the TVaR, and so do those for the levels of the portfolio's `by` column.
        """
        chosen, draws = self._chosen(total), self._totals.by_response
        if self._lacks(1)[chosen].any():
            raise MglmError("The TVaR is infinite, so it cannot be allocated. Leave that response out of total.")
        (level,) = risk.checked_levels([level], draws.shape[1])
        weights = risk.tail_weights(draws[chosen].sum(axis=0), level)
        splits = [("response", np.array(self._names)[chosen].tolist(), draws[chosen].T)]
        if self._by is not None:
            labels, by_level = self._totals.ordered_levels()
            splits.append((self._by, labels, by_level[chosen].sum(axis=0)))
        tables = [
            pd.DataFrame({"by": by, "part": parts, "mean": values.mean(axis=0), "tvar": weights @ values})
            for by, parts, values in splits
        ]
        table = pd.concat(tables, ignore_index=True)
        return table.assign(share=table["tvar"] / tables[0]["tvar"].sum())
