"""A margin as a scikit-learn estimator."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from mglm import registry
from mglm.data.uses import unused
from mglm.errors import MglmError
from mglm.estimation.fitting import Options, fit_margin
from mglm.estimation.margins.specification import Specification, prior_weights_give_same_means
from mglm.findings import announce
from mglm.formula.syntax import Name, written
from mglm.formula.variables import Variable, as_column
from mglm.io.opening import is_lazy_polars
from mglm.margin import Margin
from mglm.numerics import Array
from mglm.results.margin import FittedMargin
from mglm.system.progress import watched
from mglm.system.threads import computing

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'mglm.sklearn needs scikit-learn. Install it with: pip install "mglm[sklearn]"'
    ) from error

__all__ = ["MarginRegressor"]


class MarginRegressor(RegressorMixin, BaseEstimator):
    """A `Margin` for pipelines and searches. Its formula starts with `~`, since `fit` is given the response.

    X is a frame that has the formula's columns and any exposure. Columns without names are called x0, x1 and so on.
    `missing` and `threads` are those of `Margin.fit`, and the other arguments those of `Margin`.

    Attributes:
        margin_: The `FittedMargin`, for its coefficients, its tariff and its figures.
    """

    margin_: FittedMargin

    def __init__(
        self,
        formula: str,
        family: Any,
        *,
        link: Any = None,
        exposure: str | None = None,
        weights: str | None = None,
        contrasts: Any = "treatment",
        constraints: Any = None,
        estimator: str = "auto",
        occurrence: str | None = None,
        censored: str | None = None,
        truncated: str | None = None,
        parameters: Mapping[str, str] | None = None,
        name: str | None = None,
        monotone: Mapping[str, str] | None = None,
        fixed: Mapping[str, Mapping[Any, float]] | None = None,
        per_claim: str | None = None,
        missing: str = "error",
        threads: int | None = None,
    ) -> None:
        self.formula = formula
        self.family = family
        self.link = link
        self.exposure = exposure
        self.weights = weights
        self.contrasts = contrasts
        self.constraints = constraints
        self.estimator = estimator
        self.occurrence = occurrence
        self.censored = censored
        self.truncated = truncated
        self.parameters = parameters
        self.name = name
        self.monotone = monotone
        self.fixed = fixed
        self.per_claim = per_claim
        self.missing = missing
        self.threads = threads

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits the margin. `sample_weight` weighs the whole row, in both parts of a two-part margin.

        Where the weights count as repeats, their scale matters a little, as the number of rows does to a dispersion.
        """
        if not (isinstance(self.formula, str) and self.formula.lstrip().startswith("~")):
            raise MglmError(
                f"The formula must start with ~, as in '~ Area + Age', since y is the response: {self.formula!r}."
            )
        table = _table(X)
        if table.shape[0] == 1:
            raise MglmError("X has 1 sample, which is too few for a fit. Give more rows.")
        names = _column_names(table)
        response = _name_of(y, table, names)
        margin = self._margin(response, self.weights)
        frame = _frame(table, names, margin).assign(**{response: _response(y, table.shape[0])})
        options = Options(missing=self.missing, threads=self.threads)

        if sample_weight is not None:
            weights = _sample_weights(sample_weight, len(frame))
            column = unused("sample_weight", [*names, response])
            if prior_weights_give_same_means(margin):
                margin = self._margin(response, self._times_prior_weights(column, names))
                frame[column] = weights
            else:
                options = replace(options, frequency=column, fractional_repeats=True)
                frame[column] = _as_repeats(weights)

        with computing(), watched("Fitting"):
            result = fit_margin(options.open([margin], frame))
        announce(result.findings)
        # The user's own tables have no column of repeats.
        self.margin_ = FittedMargin(replace(result, rows=replace(result.rows, frequency=None)))
        self.n_features_in_ = len(names)
        self.__dict__.pop("feature_names_in_", None)
        if _has_names(table):
            self.feature_names_in_ = np.array(names, object)
        return self

    def _margin(self, response: str, weights: str | None) -> Specification:
        """Return the estimator's margin, with this response and these prior weights."""
        arguments = self.get_params(deep=False)
        del arguments["missing"], arguments["threads"]
        arguments["formula"] = f"{written(Name(response))} {self.formula}"
        arguments["weights"] = weights
        return Margin(**arguments)._specification

    def _times_prior_weights(self, column: str, names: Collection[str]) -> str:
        """Return the expression for a column times the estimator's `weights`."""
        if not self.weights:
            return column
        prior_weights = Variable.of_text(as_column(self.weights, names), "weights")
        return f"{column} * ({written(prior_weights.node)})"

    def predict(self, X: Any) -> Array:
        """The mean of each row, exposure included."""
        check_is_fitted(self)
        table = _table(X)
        names = _column_names(table)
        if not _has_names(table):
            if len(names) != self.n_features_in_:
                raise MglmError(
                    f"X has {len(names)} features, but {type(self).__name__} is expecting {self.n_features_in_} "
                    "features as input. Give the columns of the fit."
                )
            names = list(getattr(self, "feature_names_in_", names))
        frame = _frame(table, names, self.margin_._result.specification)
        return self.margin_.predict(frame).to_numpy(copy=True)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = True
        tags.input_tags.string = True
        tags.input_tags.sparse = True
        # The formula may leave out the columns that matter.
        tags.regressor_tags.poor_score = True
        # It is for `fit` to refuse an unknown family.
        with suppress(MglmError):
            tags.target_tags.positive_only = registry.family(self.family).support.low >= 0
        return tags


def _as_repeats(weights: Array) -> Array:
    """Return the weights, scaled up if they average less than 1: the rows would seem too few for the coefficients."""
    return weights / min(weights[weights > 0].mean(), 1.0)


def _table(X: Any) -> Any:
    """Return X as a pandas frame, an array or a sparse matrix."""
    if isinstance(X, pd.DataFrame | Mapping) and not sparse.issparse(X):
        return pd.DataFrame(X)
    if is_lazy_polars(X):
        return X.collect().to_pandas()
    if hasattr(X, "to_pandas"):
        return X.to_pandas()
    if isinstance(X, list | tuple):
        # NumPy would turn the numbers into text, if any column is text.
        X = np.array(X, object)
    try:
        return check_array(X, accept_sparse="csc", dtype=None, ensure_all_finite=False)
    except ValueError as error:
        raise MglmError(f"X must be a frame, or an array with a row for each policy. {error}") from None


def _has_names(table: Any) -> bool:
    """A frame whose columns are only numbered has none, as scikit-learn has it."""
    return isinstance(table, pd.DataFrame) and any(isinstance(name, str) for name in table.columns)


def _column_names(table: Any) -> list[str]:
    if _has_names(table):
        return [str(name) for name in table.columns]
    return [f"x{i}" for i in range(table.shape[1])]


def _frame(table: Any, names: list[str], margin: Specification) -> pd.DataFrame:
    """Return the table as a frame. Of a sparse matrix, only the columns that the margin reads are made dense."""
    if isinstance(table, pd.DataFrame):
        return table.set_axis(names, axis=1)
    if not sparse.issparse(table):
        return pd.DataFrame(table, columns=names)
    used = {name for variable in margin.among(names).needs.variables for name in variable.uses}
    places = [place for place, name in enumerate(names) if name in used]
    return pd.DataFrame(table[:, places].toarray(), columns=[names[place] for place in places])


def _name_of(y: Any, table: Any, names: list[str]) -> str:
    """Return the name of y, so that the margin can be scored on the user's tables; unless X has another such column."""
    name = getattr(y, "name", None)
    can_be_written = isinstance(name, str) and name.strip() and "`" not in name
    if can_be_written and (name not in names or (_has_names(table) and np.array_equal(table.get(name), y))):
        return str(name)
    return unused("y", names)


def _response(y: Any, rows: int) -> Array:
    if y is None:
        raise MglmError("The estimator requires y to be passed, but the target y is None. Give the response.")
    values = np.asarray(y)
    _check_length(values, "y", rows)
    # scikit-learn's estimators warn of a y that has the shape of a table.
    return column_or_1d(values, warn=True) if values.ndim == 2 else values


def _sample_weights(sample_weight: Any, rows: int) -> Array:
    """Return a checked weight for each row. One number stands for all."""
    try:
        weights = np.asarray(sample_weight, dtype=float)
    except (TypeError, ValueError):
        raise MglmError("sample_weight must hold numbers. Give one for each row of X.") from None
    if weights.ndim == 0:
        weights = np.full(rows, weights)
    _check_length(weights, "sample_weight", rows)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise MglmError("sample_weight has values that are negative, missing or infinite. Correct them, or give 0.")
    if not weights.any():
        raise MglmError("Every sample weight is zero. Give some rows a positive weight.")
    return weights.ravel()


def _check_length(values: Array, what: str, rows: int) -> None:
    """Values go with the rows by position, as scikit-learn has it, whatever their index."""
    if values.shape not in ((rows,), (rows, 1)):
        raise MglmError(f"{what} must have one value for each of the {rows:,} rows of X, not the shape {values.shape}.")
