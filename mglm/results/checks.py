"""The methods that set a fitted model against observed rows."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mglm.base.copula import random_generator
from mglm.diagnostics import pairs, rowwise
from mglm.diagnostics.lift import lift
from mglm.diagnostics.plotting import figures
from mglm.diagnostics.row_frames import evaluate_on_observed_rows
from mglm.distributions.model.roles import check_likelihoods
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.estimation.joint_tails.testing import joined_tables_of_tests
from mglm.estimation.judged import ObservedRows
from mglm.estimation.observed import chosen_rows, claims_of
from mglm.estimation.result import ModelResult
from mglm.results.fitted import Fitted
from mglm.system.progress import progress_stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ModelChecks(Fitted):
    """The part of `FittedModel` that sets the fit against observed rows: its scores, residuals and figures."""

    _result: ModelResult

    @property
    def _model(self) -> ModelResult:
        return self._result

    def _book_given_history(self, data: Any, where: str | None, history: Any, for_draws: bool = False) -> Book:
        """Return the fit conditional on a `history` of earlier rows, or the plain fit if there is no history.

        The rows of `data` that `where` chooses will be judged, so the history must not contain them. `for_draws` says
        that their responses will be simulated.
        """
        if history is None:
            return self._book
        judged_rows = chosen_rows(self._result.margins, data, where)
        return self._book.with_history(history, judged_rows, for_draws=for_draws)

    def _observed_rows(
        self, data: Any, where: str | None, claims: Any, by: Sequence[str] = (), history: Any = None
    ) -> ObservedRows:
        """Return the policies in `data` that `where` chooses, with a way to judge each response on them.

        `claims` is their table of single claims, `by` names columns that will split a table, and `history` has earlier
        rows of the same keys.
        """
        book = self._book_given_history(data, where, history)
        return ObservedRows.of_policies(book, data, where, claims, by)

    @progress_stage("Scoring")
    def score(self, data: Any, *, where: str | None = None, claims: Any = None, history: Any = None) -> pd.DataFrame:
        """Return each response's `actual` and `expected` totals, `deviance`, `loglik` and `gini` on observed rows.

        The columns are as for `FittedMargin.score`. A cost is scored as a pure premium, but its `deviance` and `loglik`
        are conditional on its observed count.

        Args:
            data: The policies, with their responses.
            where: An expression that selects the rows.
            claims: The table of single claims, as for `Model.fit`.
            history: Earlier rows, as for `predict`. Each policy's distribution is then conditional on the earlier rows
                of its key.
        """
        return self._score(self._observed_rows(data, where, claims, history=history))

    @progress_stage("Comparing with the data")
    def actual_vs_expected(
        self, data: Any, by: str | Sequence[str], *, where: str | None = None, claims: Any = None, history: Any = None
    ) -> pd.DataFrame:
        """Return each response's actual and expected totals for each level of `by`: a column, a term, or a list of two.

        It is the table of `FittedMargin.actual_vs_expected` under each response's name. A cost is shown as a pure
        premium. `data`, `where`, `claims` and `history` are as for `score`.
        """
        open_rows = partial(self._observed_rows, data, where, claims, history=history)
        tables = self._tables_by_level(open_rows, by, for_a_figure=False)
        return pd.concat(tables, names=["response"])

    @progress_stage("Plotting")
    def plot_actual_vs_expected(
        self, data: Any, by: str | Sequence[str], *, where: str | None = None, claims: Any = None, history: Any = None
    ) -> "Figure":
        """Return the figure of `actual_vs_expected`, with a panel for each response. It takes the same arguments."""
        open_rows = partial(self._observed_rows, data, where, claims, history=history)
        tables = self._tables_by_level(open_rows, by, for_a_figure=True)
        return figures().actual_vs_expected(tables)

    def _lift_tables(
        self, data: Any, where: str | None, bins: int, claims: Any, history: Any
    ) -> dict[str, pd.DataFrame]:
        """Return each response's lift table by name. The arguments are those of `lift`."""
        observed = self._observed_rows(data, where, claims, history=history)
        return observed.by_response(partial(lift, bins=bins))

    @progress_stage("Working out the lift")
    def lift(
        self, data: Any, *, where: str | None = None, bins: int = 10, claims: Any = None, history: Any = None
    ) -> pd.DataFrame:
        """Return each response's actual against expected, in at most `bins` bands of predicted rate.

        It is the table of `FittedMargin.lift` under each response's name. A cost is shown as a pure premium. `data`,
        `where`, `claims` and `history` are as for `score`.
        """
        return pd.concat(self._lift_tables(data, where, bins, claims, history), names=["response"])

    @progress_stage("Plotting")
    def plot_lift(
        self, data: Any, *, where: str | None = None, bins: int = 10, claims: Any = None, history: Any = None
    ) -> "Figure":
        """Return the figure of `lift`, with a panel for each response. It takes the same arguments."""
        return figures().lift(self._lift_tables(data, where, bins, claims, history))

    @progress_stage("Counting joint claims")
    def joint_claims(self, data: Any, *, where: str | None = None, claims: Any = None) -> pd.DataFrame:
        """Return, for each pair of responses that the copula joins, the number of rows with a claim on both.

        The number is given as `observed`, and as expected under the `copula` and under `independence`. For a response
        that is never zero, a claim is a value in the top tenth of its row's distribution. `where` selects among the
        rows of `data`. Pairs that the size copula joins come last. For the parts of a claim, they need `claims`.
        """
        models = pairs.copulas_to_count(self._result, claims)
        return pd.concat([pairs.joint_claims(model, data, where, claims) for model in models], ignore_index=True)

    @progress_stage("Testing the copula")
    def copula_tests(
        self, data: Any, seed: Any = None, *, where: str | None = None, claims: Any = None, share: float | None = None
    ) -> pd.DataFrame:
        """Return how often both responses of each pair lie in the same tail, as observed and expected, with a p-value.

        There is a row for each pair that either copula joins, and a last row `all`. The columns are `lower_observed`,
        `lower_expected`, `upper_observed`, `upper_expected` and `p_value`. A small p-value speaks against the copula.
        It allows for the estimates, for clusters and ties across rows, and for each margin's own count in its tail.

        A tail has the values within a `share` of the end of their row's distribution, and the lower tail always has
        the zeros. The table's `attrs["share"]` has the share that was used.

        Under shocks, each key's factor is drawn once from its posterior, and the tails are those given the factors.

        Args:
            data: The policies, with their responses. They may be the rows of the fit, or held out.
            seed: Gives other simulated rows, which move the p-values a little, and under shocks other factors, which
                can move them much. Without one, they are always the same.
            where: An expression that selects the rows.
            claims: The table of single claims, as for `Model.fit`, if the size copula joins the parts of a claim.
            share: The probability of each tail, up to 0.5. So 0.005 tests beyond the 99.5% quantiles. By default it is
                the thinnest of 1%, 2%, 5%, 10% and 20% that expects enough rows.
        """
        models = pairs.copulas_to_check(self._result, claims)
        tables = [
            pairs.copula_tests(self._result, data, where, seed, claims, share, model.has_only_sizes) for model in models
        ]
        return joined_tables_of_tests(tables)

    @progress_stage("Working out the likelihood")
    def logpdf(self, data: Any, *, where: str | None = None, claims: Any = None, history: Any = None) -> pd.Series:
        """Return each row's log-likelihood, under the margins and the copula.

        On the training data of a fit without `across`, it adds up to `loglik`.

        Args:
            data: The policies, with their responses.
            where: An expression that selects the rows.
            claims: The table of single claims, as for `Model.fit`. Each claim counts in the row of its policy.
            history: Earlier rows, as for `predict`. Each row is then conditional on the earlier rows of its key.
        """
        book = self._book_given_history(data, where, history)
        return rowwise.logpdf(book, data, where, claims)

    @progress_stage("Working out residuals")
    def rosenblatt(self, data: Any, seed: Any = None, *, where: str | None = None, claims: Any = None) -> pd.DataFrame:
        """Return the Rosenblatt transform of each row: each response's cdf, given the responses before it.

        The values are independent uniforms if the model is right. A vine takes the responses in an order of its own. A
        cost is given its count, and under a size copula the costs before it. A margin that is `per_claim` has no
        column, unless `claims` is given.

        Args:
            data: The policies, with their responses.
            seed: Makes the result repeatable. The cdf jumps at a count, a zero or a censored value, so the value for
                such a response is drawn at random within the jump.
            where: An expression that selects the rows.
            claims: The table of single claims, as for `Model.fit`. The result is then the transform of each claim's
                parts, with a row for each claim.
        """
        result = self._result
        rng = random_generator(seed)
        if claims is not None or not result.roles.margins_with_cdf:
            if result.roles.sizes not in result.roles.parts:
                raise MglmError(
                    "rosenblatt takes single claims only as the parts of one claim, which are two or more margins with "
                    "the same per_claim. Leave claims out, and judge a margin that is per_claim by its own residuals."
                )
            result = result.of_sizes

        margin_indices = result.roles.margins_with_cdf
        margins = [result.margins[i] for i in margin_indices]
        check_likelihoods((margin.specification.main_spec for margin in margins), "rosenblatt")
        names = [margin.name for margin in margins]
        source = pairs.open_rows(result, margins, data, where, claims)
        claim_table = claims_of(margins[0], claims)
        user_table = data if claim_table is None else claim_table
        intervals_of_block = partial(rowwise.rosenblatt_intervals, result, margin_indices)
        # All the lower ends come first, and then all the upper ends.
        ends = evaluate_on_observed_rows(source, intervals_of_block, user_table, names + names)
        lower, upper = np.split(ends.to_numpy(), 2, axis=1)

        uniforms = lower + (upper - lower) * rng.random(lower.shape)
        return pd.DataFrame(uniforms, index=ends.index, columns=names)

    @progress_stage("Plotting")
    def plot_dependence(self, data: Any, *, where: str | None = None, claims: Any = None) -> "Figure":
        """Return a figure of how often both responses of a pair lie in a tail of their distributions.

        Each pair's panel shows what was observed on the rows of `data` that `where` selects, and what was fitted.
        Pairs that the size copula joins come last. For the parts of a claim, they need `claims`.
        """
        models = pairs.copulas_to_count(self._result, claims)
        tables = [pairs.joint_tails(model, data, where, claims) for model in models]
        return figures().joint_tails(pd.concat(tables, ignore_index=True))

    def plot_joint_claims(self, data: Any, *, where: str | None = None, claims: Any = None) -> "Figure":
        """Return the figure of `joint_claims`: for each pair of responses, bars of the rows with a claim on both."""
        return figures().joint_claims(self.joint_claims(data, where=where, claims=claims))
