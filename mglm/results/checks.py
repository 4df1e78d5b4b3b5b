"""The methods that set a fitted model against observed rows."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mglm.base.copula import generator
from mglm.diagnostics import pairs, tables
from mglm.diagnostics.lift import lift
from mglm.diagnostics.plotting import figures
from mglm.diagnostics.rowwise import rosenblatt_intervals
from mglm.distributions.model.roles import check_likelihoods
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.estimation.judged import ObservedRows
from mglm.estimation.observed import chosen_rows, open_observed
from mglm.estimation.result import ModelResult
from mglm.results.fitted import Fitted
from mglm.system.progress import watched

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ModelChecks(Fitted):
    _result: ModelResult

    @property
    def _model(self) -> ModelResult:
        return self._result

    def _observed_book(self, data: Any, where: str | None, history: Any) -> Book:
        if history is None:
            return self._book
        return self._book.with_history(history, chosen_rows(self._result.margins, data, where))

    def _observed_rows(
        self, data: Any, where: str | None, claims: Any, by: Sequence[str] = (), history: Any = None
    ) -> ObservedRows:
        return ObservedRows.of_policies(self._observed_book(data, where, history), data, where, claims, by)

    @watched("Scoring")
    def score(self, data: Any, *, where: str | None = None, claims: Any = None, history: Any = None) -> pd.DataFrame:
        """`FittedMargin.score` for each response.

        A cost is scored as a pure premium, but its `deviance` and `loglik` are given its count. With a `history`, as
        for `predict`, every column is given the earlier rows of each policy's key.
        """
        return self._score(self._observed_rows(data, where, claims, history=history))

    @watched("Comparing with the data")
    def actual_vs_expected(
        self, data: Any, by: str | Sequence[str], *, where: str | None = None, claims: Any = None, history: Any = None
    ) -> pd.DataFrame:
        """`FittedMargin.actual_vs_expected` under each response's name. Costs and `history` are as for `score`."""
        open_rows = partial(self._observed_rows, data, where, claims, history=history)
        return pd.concat(self._by_level(open_rows, by, for_a_figure=False), names=["response"])

    @watched("Plotting")
    def plot_actual_vs_expected(
        self, data: Any, by: str | Sequence[str], *, where: str | None = None, claims: Any = None, history: Any = None
    ) -> "Figure":
        """The figure of `actual_vs_expected`, with a panel for each response."""
        open_rows = partial(self._observed_rows, data, where, claims, history=history)
        return figures().actual_vs_expected(self._by_level(open_rows, by, for_a_figure=True))

    def _lifts(self, data: Any, where: str | None, bins: int, claims: Any, history: Any) -> dict[str, pd.DataFrame]:
        return self._observed_rows(data, where, claims, history=history).by_response(partial(lift, bins=bins))

    @watched("Working out the lift")
    def lift(
        self, data: Any, *, where: str | None = None, bins: int = 10, claims: Any = None, history: Any = None
    ) -> pd.DataFrame:
        """`FittedMargin.lift` under each response's name. Costs and `history` are as for `score`."""
        return pd.concat(self._lifts(data, where, bins, claims, history), names=["response"])

    @watched("Plotting")
    def plot_lift(
        self, data: Any, *, where: str | None = None, bins: int = 10, claims: Any = None, history: Any = None
    ) -> "Figure":
        """The figure of `lift`, with a panel for each response."""
        return figures().lift(self._lifts(data, where, bins, claims, history))

    @watched("Counting joint claims")
    def joint_claims(self, data: Any, *, where: str | None = None) -> pd.DataFrame:
        """For each pair of responses, the rows with a claim on both: `observed`, and expected under the `copula` and
        under `independence`. For a response that is never zero, a claim is a value in the top tenth of its row's law.
        """
        return pairs.joint_claims(self._result, data, where)

    @watched("Working out the likelihood")
    def logpdf(self, data: Any, *, where: str | None = None, claims: Any = None, history: Any = None) -> pd.Series:
        """Each row's log-likelihood, under the margins and the copula.

        On the rows of a fit without `across` it adds up to `loglik`. `claims` is as for `Model.fit`, and each claim
        counts in the row of its policy. With a `history`, each row is given the earlier rows of its key.
        """
        return tables.logpdf(self._observed_book(data, where, history), data, where, claims)

    @watched("Working out residuals")
    def rosenblatt(self, data: Any, seed: Any = None, *, where: str | None = None) -> pd.DataFrame:
        """Each response's cdf given those before it. These are independent uniforms if the model is right.

        For a count, a zero or a censored value, it is drawn within its interval. A vine takes the responses in an order
        of its own. A margin that is `per_claim` has no column: see its own `residuals`.
        """
        result, rng = self._result, generator(seed)
        margins = result.roles.with_a_cdf
        if not margins:
            raise MglmError("Every margin of this model is per_claim. Judge each by its own residuals.")
        check_likelihoods((self._book.model.specs[i] for i in margins), "rosenblatt")
        source = open_observed([result.margins[i] for i in margins], data, where, dependence=self._book.dependence)
        names, intervals = [result.margins[i].name for i in margins], partial(rosenblatt_intervals, result, margins)
        ends = tables.of_observed(source, intervals, data, names * 2)
        lower, upper = np.split(ends.to_numpy(), 2, axis=1)
        return pd.DataFrame(lower + (upper - lower) * rng.random(lower.shape), ends.index, names)

    @watched("Plotting")
    def plot_dependence(self, data: Any, *, where: str | None = None) -> "Figure":
        """For each pair of responses, how often both lie in a tail of their own laws: observed, and as fitted."""
        return figures().joint_tails(pairs.joint_tails(self._result, data, where))

    def plot_joint_claims(self, data: Any, *, where: str | None = None) -> "Figure":
        """The figure of `joint_claims`."""
        return figures().joint_claims(self.joint_claims(data, where=where))
