"""A fitted margin."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mglm.actuarial.portfolio import premiums
from mglm.base.family import Family
from mglm.base.link import Link
from mglm.diagnostics import rating, rowwise, summary, tables
from mglm.diagnostics.lift import lift
from mglm.diagnostics.plotting import figures
from mglm.diagnostics.row_frames import evaluate_on_all_rows
from mglm.distributions.model.roles import check_likelihoods
from mglm.errors import MglmError, shorten
from mglm.estimation.book import Book
from mglm.estimation.judged import ObservedRows
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.result import ModelResult
from mglm.results.fitted import Fitted
from mglm.results.mappings import ReadOnlyMapping
from mglm.system.progress import progress_stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class FittedMargin(Fitted):
    """The fitted GLM of one response, as `Margin.fit` returns it and `FittedModel.margins` holds it.

    Print it for a summary. Methods that look at observed responses take the policies in `data`, and an expression
    `where` that selects among them. Under `per_claim`, those methods judge single claims. These are the claims of the
    table `claims`, which is tied to the policies as at the fit. Without a table, they are the claims of the policies
    that have exactly one.
    """

    _result: MarginResult

    def __repr__(self) -> str:
        return summary.as_text(summary.margin_parts(self._result))

    def _repr_html_(self) -> str:
        return summary.as_html(summary.margin_parts(self._result))

    @cached_property
    def _model(self) -> ModelResult:
        """Return this margin as a model of one response, so that it can share a model's code."""
        return ModelResult.independent((self._result,), self.n_obs, {})

    def _observed_rows(self, data: Any, where: str | None, claims: Any, by: Sequence[str] = ()) -> ObservedRows:
        """Return the rows that this margin would be fitted to, which are policies or single claims, ready to judge."""
        return ObservedRows.of_margin(self._book, data, where, claims, by)

    @property
    def formula(self) -> str:
        """Return the formula that was fitted."""
        return self._result.specification.formula

    @property
    def family(self) -> Family:
        """Return the family. For a two-part margin, it is the family of the amounts."""
        return self._result.specification.main_spec.named_family

    @property
    def link(self) -> Link:
        """Return the link. For a two-part margin, it is the link of the amounts."""
        return self._result.specification.main_spec.link

    @property
    def coefficients(self) -> pd.DataFrame:
        """Return each coefficient's `estimate`, `std_error`, `z`, `p_value` and 95% `lower` and `upper`, by name.

        Where the variance is φ·V(μ) with an unknown φ, errors use Pearson's dispersion, as R does. They come from the
        full likelihood instead with censoring, truncation, a formula for another parameter, or method="joint". Under
        `cluster` they come from the sandwich.

        A two-part margin's first names start with `occurrence.`. The names in a parameter's formula start with that
        parameter, as in `dispersion.Intercept`.
        """
        return tables.coefficients(self._result)

    @property
    def covariance(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients."""
        return tables.margin_covariance(self._result)

    @property
    def parameters(self) -> Mapping[str, float]:
        """Return the family's other parameters, such as `dispersion` and `power`, by maximum likelihood or as fixed.

        Under credibility, the dispersion is REML's. A parameter that has a formula is among the `coefficients` instead.
        """
        return ReadOnlyMapping(self._result.fits[-1].reported.parameters)

    @property
    def parameter_table(self) -> pd.DataFrame:
        """Return the `parameters` with their errors: `estimate`, `std_error` and the 95% `lower` and `upper`.

        The spread of `credibility(x)` is the row `sd[x]`. The errors are NaN for a parameter that was fixed, or ended
        at an end of its range.
        """
        return tables.parameter_table(self._result)

    @property
    def loglik(self) -> float:
        """Return the log-likelihood, with all constants, of the response as given."""
        return self._result.loglik

    @property
    def aic(self) -> float:
        """Return Akaike's criterion. It counts the terms' effective degrees of freedom, and the other parameters."""
        return self._result.aic

    @property
    def bic(self) -> float:
        """Return Schwarz's criterion, the BIC. It counts parameters as `aic` does."""
        return self._result.bic

    @property
    def deviance(self) -> float:
        """Return the deviance, which is not divided by the dispersion.

        It is NaN with censoring, truncation, a hurdle or no variance function, and for a total with nil claims.
        """
        return self._result.deviance

    @property
    def n_obs(self) -> int:
        """Return the number of rows that carry information, repeats included."""
        return self._result.n_obs

    @property
    def steps(self) -> int:
        """Return the number of steps that the solver took after the start. For two parts, it is the larger number."""
        return max(fit.steps for fit in self._result.fits)

    @property
    def distance_to_mle(self) -> float:
        """Return the Newton decrement √(SᵀI⁻¹S), with S the score and I the information.

        To first order, no coefficient is further from the MLE than this many standard errors.
        """
        return float(np.linalg.norm([fit.distance for fit in self._result.fits]))

    @progress_stage("Predicting")
    def predict(self, data: Any, *, per_unit: bool = False) -> pd.Series:
        """Return the mean of each row, exposure included.

        Args:
            data: The policies. One may be a dict of single values.
            per_unit: Whether to give the mean of one unit of exposure, or of one claim. The data then need neither.
        """
        book = Book(self._model, per_unit=bool(per_unit))
        name = self._result.name
        model_frame = book.prepare(data, for_mean=True)
        means_of_block = partial(premiums.means, book)
        check_means = partial(premiums.checked_means, book)
        return evaluate_on_all_rows(model_frame, data, means_of_block, [name], finish=check_means)[name]

    @progress_stage("Predicting")
    def predict_interval(self, data: Any, level: float = 0.95, *, per_unit: bool = False) -> pd.DataFrame:
        """Return each row's `mean` with its `std_error`, and the `lower` and `upper` ends of its confidence interval.

        `level` is the interval's confidence level. `data` and `per_unit` are as for `predict`.
        """
        book = Book(self._model, per_unit=bool(per_unit))
        covariance = self._result.covariance
        z = premiums.critical_value(level)
        intervals_of_block = partial(premiums.intervals, book, covariance, z)
        model_frame = book.prepare(data, for_mean=True)
        return evaluate_on_all_rows(model_frame, data, intervals_of_block, premiums.COLUMNS)

    def rating_table(self) -> pd.DataFrame:
        """Return the relativities, with a row for every level of every factor in the formula of the mean.

        The columns are `factor`, `level`, `relativity`, `lower`, `upper`, `exposure`, `observed` and `fitted`.
        Relativities are against each factor's base level. An interaction's apply on top of those of its main effects.

        Where a relativity is not a ratio of means, a column `meaning` says what it is. A two-part margin adds `part`.
        `credibility(x)` adds each level's `credibility`, and is against the mean of all levels. `fuse(x)` adds `group`.

        The table has no base rate, numeric term or offset, so it is not enough to rate a policy. Use `tariff` for
        that.
        """
        return rating.rating_table(self._result)

    @progress_stage("Scoring")
    def score(self, data: Any, *, where: str | None = None, claims: Any = None) -> pd.DataFrame:
        """Return the `actual` and `expected` totals, the `deviance` and `loglik` of all rows, and the `gini` index.

        In `actual`, a response that is censored at y counts as its fitted mean beyond that limit, E[Y | Y ≥ y].

        Args:
            data: The policies, with their responses.
            where: An expression that selects the rows.
            claims: Under `per_claim`, the table of single claims.
        """
        return self._score(self._observed_rows(data, where, claims))

    @progress_stage("Comparing with the data")
    def actual_vs_expected(
        self, data: Any, by: str | Sequence[str], *, where: str | None = None, claims: Any = None
    ) -> pd.DataFrame:
        """Return the actual and expected totals for each level of `by`.

        `by` is any column, or a term such as `cut(Age, [30, 50])`. Given a list of two, there is a row for each
        combination. `data`, `where` and `claims` are as for `score`.
        """
        open_rows = partial(self._observed_rows, data, where, claims)
        return self._tables_by_level(open_rows, by, for_a_figure=False)[self._result.name]

    @progress_stage("Working out residuals")
    def residuals(self, data: Any, *, where: str | None = None, seed: Any = None, claims: Any = None) -> pd.DataFrame:
        """Return each row's `fitted` mean and randomised quantile `residual`.

        The residuals are standard normal if the model holds. `seed` makes their random part repeatable. `data`, `where`
        and `claims` are as for `score`.
        """
        return rowwise.residuals(self._result, data, where, claims, seed)

    @progress_stage("Working out the likelihood")
    def logpdf(self, data: Any, *, where: str | None = None, claims: Any = None) -> pd.Series:
        """Return each row's log-likelihood, with its weight and its repeats.

        On the training data it adds up to `loglik`. Under `per_claim` it still has a value for each policy, which is
        the sum over that policy's claims. `data`, `where` and `claims` are as for `score`.
        """
        return rowwise.logpdf(self._book, data, where, claims)

    @progress_stage("Working out the cdf")
    def cdf(self, data: Any, *, where: str | None = None, claims: Any = None) -> pd.Series:
        """Return each row's probability of a response that is at most the observed one.

        It is NaN where a row carries no information. `data`, `where` and `claims` are as for `score`.
        """
        return rowwise.cdf(self._result, data, where, claims)

    @progress_stage("Working out quantiles")
    def quantile(self, data: Any, p: float) -> pd.Series:
        """Return, for each row, the least response whose cdf reaches the probability `p`.

        Under `per_claim`, that response is the amount of one claim.
        """
        check_likelihoods([self._result.specification.main_spec], "quantile")
        is_number = isinstance(p, Real) and not isinstance(p, bool)
        if not (is_number and 0 < float(p) < 1):
            raise MglmError(f"p must be one number between 0 and 1, such as 0.99, not {shorten(repr(p))}.")

        book = Book(self._model, one_claim=True)
        quantiles_of_block = partial(premiums.quantiles, book, float(p))
        model_frame = book.prepare(data, for_mean=False)
        return evaluate_on_all_rows(model_frame, data, quantiles_of_block, book.names)[self._result.name]

    @progress_stage("Working out the lift")
    def lift(self, data: Any, *, where: str | None = None, bins: int = 10, claims: Any = None) -> pd.DataFrame:
        """Return actual against expected in bands of predicted rate, with each band's `deviance` and `loglik`.

        There are at most `bins` bands, of nearly equal exposure. `data`, `where` and `claims` are as for `score`.

        Give it held-out rows. The columns' sums are then the held-out deviance and log-likelihood. `deviance` is NaN
        where the fit has none, as under a hurdle. `loglik` is NaN under a quasi-likelihood.
        """
        observed = self._observed_rows(data, where, claims)
        return observed.by_response(partial(lift, bins=bins))[self._result.name]

    @progress_stage("Plotting")
    def plot_relativities(self) -> "Figure":
        """Return a figure of the rating table, with a panel for each factor.

        Each numeric column has a panel too, with its curve and a 95% band.
        """
        return figures().relativities(self._result)

    @progress_stage("Plotting")
    def plot_actual_vs_expected(
        self, data: Any, by: str | Sequence[str], *, where: str | None = None, claims: Any = None
    ) -> "Figure":
        """Return the figure of `actual_vs_expected`, which takes the same arguments.

        A numeric column with many values is shown in bands. Two columns give a grid of ratios of actual to expected.
        """
        open_rows = partial(self._observed_rows, data, where, claims)
        return figures().actual_vs_expected(self._tables_by_level(open_rows, by, for_a_figure=True))

    @progress_stage("Plotting")
    def plot_residuals(self, data: Any, *, where: str | None = None, seed: Any = None, claims: Any = None) -> "Figure":
        """Return a figure of the `residuals` against normal quantiles, and against the fitted means."""
        table = self.residuals(data, where=where, seed=seed, claims=claims)
        return figures().residuals(table, self._result.name)

    @progress_stage("Plotting")
    def plot_lift(self, data: Any, *, where: str | None = None, bins: int = 10, claims: Any = None) -> "Figure":
        """Return the figure of `lift`: the actual and the expected rate in each band of predicted rate."""
        table = self.lift(data, where=where, bins=bins, claims=claims)
        return figures().lift({self._result.name: table})
