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
from mglm.distributions.model.roles import check_likelihoods
from mglm.errors import MglmError, shorten
from mglm.estimation.book import Book
from mglm.estimation.judged import ObservedRows
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.result import ModelResult
from mglm.results.fitted import Fitted
from mglm.results.mappings import ReadOnlyMapping
from mglm.system.progress import watched

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class FittedMargin(Fitted):
    """What `Margin.fit` returns, and each value of `FittedModel.margins`. Print it for a summary.

    Under `per_claim`, methods that look at observed responses judge single claims: those of the table `claims`, which
    is tied to the policies as at the fit; or without one, those of the policies that have exactly one.
    """

    _result: MarginResult

    def __repr__(self) -> str:
        return summary.as_text(summary.margin_parts(self._result))

    def _repr_html_(self) -> str:
        return summary.as_html(summary.margin_parts(self._result))

    @cached_property
    def _model(self) -> ModelResult:
        return ModelResult.independent((self._result,), self.n_obs, {})

    def _observed_rows(self, data: Any, where: str | None, claims: Any, by: Sequence[str] = ()) -> ObservedRows:
        return ObservedRows.of_margin(self._book, data, where, claims, by)

    @property
    def formula(self) -> str:
        """The formula that was fitted."""
        return self._result.specification.formula

    @property
    def family(self) -> Family:
        """The family; in a two-part margin, that of the amounts."""
        return self._result.specification.main.named_family

    @property
    def link(self) -> Link:
        """The link; in a two-part margin, that of the amounts."""
        return self._result.specification.main.link

    @property
    def coefficients(self) -> pd.DataFrame:
        """`estimate`, `std_error`, `z`, `p_value` and the 95% `lower` and `upper`, by name.

        Errors use the Pearson dispersion, as R does. A two-part margin's first names start with `occurrence.`, and
        those of a parameter's formula with that parameter, as in `dispersion.Intercept`.
        """
        return tables.coefficients(self._result)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        return tables.margin_covariance(self._result)

    @property
    def parameters(self) -> Mapping[str, float]:
        """The family's other parameters, such as `dispersion` and `power`, by maximum likelihood or as fixed.

        Under credibility, the dispersion is REML's. A parameter that has a formula is among the `coefficients` instead.
        """
        return ReadOnlyMapping(self._result.fits[-1].reported.parameters)

    @property
    def parameter_table(self) -> pd.DataFrame:
        """`parameters` with errors: `estimate`, `std_error` and the 95% `lower` and `upper`.

        The spread of `credibility(x)` is the row `sd[x]`. The errors are NaN for a parameter that was fixed, or ended
        at an end of its range.
        """
        return tables.parameter_table(self._result)

    @property
    def loglik(self) -> float:
        """The log-likelihood, with all constants, of the response as given."""
        return self._result.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts the terms' effective degrees of freedom, and the other parameters."""
        return self._result.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return self._result.bic

    @property
    def deviance(self) -> float:
        """The deviance, without the dispersion. NaN with censoring, truncation, a hurdle or no variance function.

        It is NaN for a total with nil claims too.
        """
        return self._result.deviance

    @property
    def n_obs(self) -> int:
        """The rows that carry information, repeats included."""
        return self._result.n_obs

    @property
    def steps(self) -> int:
        """The scoring steps taken after the start."""
        return max(fit.steps for fit in self._result.fits)

    @property
    def distance_to_mle(self) -> float:
        """The Newton decrement: no coefficient is further from the MLE than this many standard errors."""
        return float(np.linalg.norm([fit.distance for fit in self._result.fits]))

    @watched("Predicting")
    def predict(self, data: Any, *, per_unit: bool = False) -> pd.Series:
        """The mean of each row, exposure included. One row may be a dict of single values.

        With `per_unit`, it is that of one unit of exposure, or of one claim, and the data need neither.
        """
        book = Book(self._model, bool(per_unit))
        name = self._result.name
        means, checked = partial(premiums.means, book), partial(premiums.checked_means, book)
        return tables.by_row(book.prepare(data, for_mean=True), data, means, [name], checked)[name]

    @watched("Predicting")
    def predict_interval(self, data: Any, level: float = 0.95, *, per_unit: bool = False) -> pd.DataFrame:
        """Each row's `mean` with its `std_error`, and the `lower` and `upper` ends of its confidence interval.

        `per_unit` is as for `predict`.
        """
        book = Book(self._model, bool(per_unit))
        covariance = self._result.covariance
        intervals = partial(premiums.intervals, book, covariance, premiums.normal_quantile(level))
        return tables.by_row(book.prepare(data, for_mean=True), data, intervals, premiums.COLUMNS)

    def rating_table(self) -> pd.DataFrame:
        """A row for every level: `factor`, `level`, `relativity`, `lower`, `upper`, `exposure`, `observed`, `fitted`.

        Relativities are against each factor's base level; an interaction's apply on top of its main effects'. Where a
        relativity is not a ratio of means, a column `meaning` says what it is. A two-part margin adds `part`.
        `credibility(x)` adds each level's `credibility`, and is against the mean of all levels. `fuse(x)` adds `group`.
        It has no base rate, numeric term or offset, so it is not enough to rate a policy: `tariff` is.
        """
        return rating.rating_table(self._result)

    @watched("Scoring")
    def score(self, data: Any, *, where: str | None = None, claims: Any = None) -> pd.DataFrame:
        """The `actual` and `expected` totals, the `deviance` and `loglik` of all rows, and the `gini`.

        A censored response counts as actual with its mean beyond the limit.
        """
        return self._score(self._observed_rows(data, where, claims))

    @watched("Comparing with the data")
    def actual_vs_expected(
        self, data: Any, by: str | Sequence[str], *, where: str | None = None, claims: Any = None
    ) -> pd.DataFrame:
        """Actual and expected totals for each level of `by`: any column, or a term such as `cut(Age, [30, 50])`.

        Given a list of two, there is a row for each combination.
        """
        return self._by_level(partial(self._observed_rows, data, where, claims), by, for_a_figure=False)[
            self._result.name
        ]

    @watched("Working out residuals")
    def residuals(self, data: Any, *, where: str | None = None, seed: Any = None, claims: Any = None) -> pd.DataFrame:
        """Each row's `fitted` mean and randomised quantile `residual`, which is standard normal if the model holds."""
        return rowwise.residuals(self._result, data, where, claims, seed)

    @watched("Working out the likelihood")
    def logpdf(self, data: Any, *, where: str | None = None, claims: Any = None) -> pd.Series:
        """Each row's log-likelihood, with its weight and its repeats. On the rows of the fit it adds up to `loglik`."""
        return tables.logpdf(self._book, data, where, claims)

    @watched("Working out the cdf")
    def cdf(self, data: Any, *, where: str | None = None, claims: Any = None) -> pd.Series:
        """Each row's chance of a response that is at most the one it has; NaN where it carries no information."""
        return rowwise.cdf(self._result, data, where, claims)

    @watched("Working out quantiles")
    def quantile(self, data: Any, p: float) -> pd.Series:
        """For each row, the least response whose cdf reaches p. Under `per_claim`, that is the amount of one claim."""
        check_likelihoods([self._result.specification.main], "quantile")
        if isinstance(p, bool) or not isinstance(p, Real) or not 0 < float(p) < 1:
            raise MglmError(f"p must be one number between 0 and 1, such as 0.99, not {shorten(repr(p))}.")
        book = Book(self._model, one_claim=True)
        quantiles = partial(premiums.quantiles, book, float(p))
        return tables.by_row(book.prepare(data, for_mean=False), data, quantiles, book.names)[self._result.name]

    @watched("Working out the lift")
    def lift(self, data: Any, *, where: str | None = None, bins: int = 10, claims: Any = None) -> pd.DataFrame:
        """Actual against expected in bands of predicted rate, with each band's `deviance` and `loglik`.

        Give it held-out rows; the columns' sums are then the held-out deviance and log-likelihood.
        `deviance` is NaN where the fit has none, as under a hurdle; `loglik` always serves.
        """
        return self._observed_rows(data, where, claims).by_response(partial(lift, bins=bins))[self._result.name]

    @watched("Plotting")
    def plot_relativities(self) -> "Figure":
        """The rating table, as a panel for each factor; and a curve with its band for each numeric column."""
        return figures().relativities(self._result)

    @watched("Plotting")
    def plot_actual_vs_expected(
        self, data: Any, by: str | Sequence[str], *, where: str | None = None, claims: Any = None
    ) -> "Figure":
        """The figure of `actual_vs_expected`, with a numeric column in bands. Two columns give a grid of ratios."""
        return figures().actual_vs_expected(
            self._by_level(partial(self._observed_rows, data, where, claims), by, for_a_figure=True)
        )

    @watched("Plotting")
    def plot_residuals(self, data: Any, *, where: str | None = None, seed: Any = None, claims: Any = None) -> "Figure":
        """The `residuals` against normal quantiles, and against the fitted means."""
        return figures().residuals(self.residuals(data, where=where, seed=seed, claims=claims), self._result.name)

    @watched("Plotting")
    def plot_lift(self, data: Any, *, where: str | None = None, bins: int = 10, claims: Any = None) -> "Figure":
        """The figure of `lift`."""
        return figures().lift({self._result.name: self.lift(data, where=where, bins=bins, claims=claims)})
