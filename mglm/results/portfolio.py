"""A simulated book."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mglm.errors import MglmError, counted
from mglm.findings import Finding, announce
from mglm.numerics import Array
from mglm.portfolio import risk
from mglm.portfolio.book import Book
from mglm.portfolio.premiums import warn_of_infinite
from mglm.portfolio.simulation import Totals
from mglm.results import summary


@dataclass(frozen=True, eq=False, repr=False)
class Portfolio:
    """What `FittedModel.portfolio` returns.

    Methods that take `total` add up those responses: by default all of them, or only the amounts if there are
    counts too.
    """

    _book: Book
    _totals: Totals
    _by: str | None
    _findings: Sequence[Finding] = ()

    def _lacks(self, moment: int) -> Array:
        return np.asarray(risk.lacks_moment(self._totals.tail_index, moment))

    def _parts(self) -> list[summary.Part]:
        totals = self._totals.by_response
        table = pd.DataFrame({"mean": totals.mean(axis=1), "std": totals.std(axis=1)}, self._book.names)
        table.loc[self._lacks(1), "mean"] = table.loc[self._lacks(2), "std"] = np.inf
        heading = summary.Heading(f"{counted(totals.shape[1], 'draw')} of the book's totals")
        return [heading, table, *summary.warnings(self._findings)]

    def __repr__(self) -> str:
        return summary.as_text(self._parts())

    def _repr_html_(self) -> str:
        return summary.as_html(self._parts())

    @property
    def totals(self) -> pd.DataFrame:
        """A row for each draw, and a column for each response."""
        return pd.DataFrame(self._totals.by_response.T, columns=self._book.names, copy=True).rename_axis("draw")

    def _chosen(self, total: Sequence[str] | None) -> Array:
        chosen = np.isin(self._book.names, self._book.summed(total))
        announce(self._findings)
        warn_of_infinite(self._book.names, np.where(self._lacks(1), np.inf, 0.0)[None])
        for i in np.flatnonzero(self._lacks(2) & ~self._lacks(1)):
            risk.warn_of_no_variance(self._book.names[i], self._totals.tail_index[i])
        return chosen

    def risk(self, levels: float | Sequence[float] = (0.995,), *, total: Sequence[str] | None = None) -> pd.DataFrame:
        """The `mean`, `var` and `tvar` of each `response` and of the total, at each `level`.

        `mean_error`, `var_error` and `tvar_error` are their Monte Carlo standard errors. The first and the last are
        NaN where the variance is infinite.
        """
        draws, indices, chosen = self._totals.by_response, self._totals.tail_index, self._chosen(total)
        series = [
            *zip(self._book.names, draws, indices, strict=True),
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
        splits = [("response", np.array(self._book.names)[chosen].tolist(), draws[chosen].T)]
        if self._by is not None:
            labels, by_level = self._totals.ordered_levels()
            splits.append((self._by, labels, by_level[chosen].sum(axis=0)))
        tables = [
            pd.DataFrame({"by": by, "part": parts, "mean": values.mean(axis=0), "tvar": weights @ values})
            for by, parts, values in splits
        ]
        table = pd.concat(tables, ignore_index=True)
        return table.assign(share=table["tvar"] / tables[0]["tvar"].sum())
