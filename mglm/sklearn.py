"""A margin as a scikit-learn estimator."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from mglm import registry
from mglm.data.uses import unused_name
from mglm.errors import MglmError
from mglm.estimation.fitting import fit_margin
from mglm.estimation.margins.specification import MarginSpec, prior_weights_give_same_means
from mglm.estimation.problem import FitOptions
from mglm.findings import warn_of_findings
from mglm.formula.syntax import Name, node_text
from mglm.formula.variables import Variable, quote_if_header
from mglm.io.opening import is_lazy_polars
from mglm.margin import Margin
from mglm.numerics import Array
from mglm.results.margin import FittedMargin
from mglm.system.progress import progress_stage
from mglm.system.threads import numerical_work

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
        """Fit the margin. `sample_weight` weighs the whole row, in both parts of a two-part margin.

        Sample weights are taken as prior weights where that gives the same means as repeating the rows, and otherwise
        as repeats. Where they count as repeats, their scale matters a little, as the number of rows does to a
        dispersion.
        """
        if not (isinstance(self.formula, str) and self.formula.lstrip().startswith("~")):
            raise MglmError(
                f"The formula must start with ~, as in '~ Area + Age', since y is the response: {self.formula!r}."
            )
        table = _as_table(X)
        n_rows = table.shape[0]
        if n_rows == 1:
            raise MglmError("X has 1 sample, which is too few for a fit. Give more rows.")

        column_names = _column_names(table)
        response_name = _response_name(y, table, column_names)
        margin = self._specification(response_name, self.weights)
        frame = _as_frame(table, column_names, margin)
        frame = frame.assign(**{response_name: _checked_response(y, n_rows)})
        options = FitOptions(missing=self.missing, threads=self.threads)

        if sample_weight is not None:
            weights = _checked_sample_weights(sample_weight, len(frame))
            weight_column = unused_name("sample_weight", [*column_names, response_name])
            if prior_weights_give_same_means(margin):
                margin = self._specification(response_name, self._times_prior_weights(weight_column, column_names))
                frame[weight_column] = weights
            else:
                options = replace(options, frequency=weight_column, fractional_repeats=True)
                frame[weight_column] = _as_repeats(weights)

        with numerical_work(), progress_stage("Fitting"):
            result = fit_margin(options.open([margin], frame))
        warn_of_findings(result.findings)

        # The tables that the user passes later have no column of repeats, so the fit must not ask for one.
        rows_used = replace(result.rows, frequency=None)
        self.margin_ = FittedMargin(replace(result, rows=rows_used))
        self._remember_features(table, column_names)
        return self

    def _remember_features(self, table: Any, column_names: list[str]) -> None:
        """Set the attributes in which scikit-learn expects the number of X's columns, and their names if it has any."""
        self.n_features_in_ = len(column_names)
        # An earlier fit may have left its names.
        self.__dict__.pop("feature_names_in_", None)
        if _has_column_names(table):
            self.feature_names_in_ = np.array(column_names, object)

    def _specification(self, response_name: str, weights: str | None) -> MarginSpec:
        """Return the margin that the estimator's parameters describe, for the response in the named column.

        `weights` is the expression for the prior weights, which takes the place of the estimator's parameter.
        """
        arguments = self.get_params(deep=False)
        # These two are arguments of the fit, and not of the margin.
        del arguments["missing"], arguments["threads"]
        arguments["formula"] = f"{node_text(Name(response_name))} {self.formula}"
        arguments["weights"] = weights
        return Margin(**arguments)._specification

    def _times_prior_weights(self, weight_column: str, column_names: Collection[str]) -> str:
        """Return the expression for the column of sample weights times the estimator's prior `weights`, if it has any.

        `column_names` are those of X. They tell whether `weights` is a column's exact name or an expression.
        """
        if not self.weights:
            return weight_column
        prior_weights = Variable.of_text(quote_if_header(self.weights, column_names), "weights")
        return f"{weight_column} * ({node_text(prior_weights.node)})"

    def predict(self, X: Any) -> Array:
        """Return the predicted mean of each row of X, exposure included."""
        check_is_fitted(self)
        table = _as_table(X)
        column_names = _column_names(table)
        if not _has_column_names(table):
            # Columns without names are matched to those of the fit by position.
            if len(column_names) != self.n_features_in_:
                raise MglmError(
                    f"X has {len(column_names)} features, but {type(self).__name__} is expecting "
                    f"{self.n_features_in_} features as input. Give the columns of the fit."
                )
            column_names = list(getattr(self, "feature_names_in_", column_names))

        frame = _as_frame(table, column_names, self.margin_._result.specification)
        return self.margin_.predict(frame).to_numpy(copy=True)

    def __sklearn_tags__(self) -> Any:
        """Return the tags that tell scikit-learn which kinds of X and y the estimator takes."""
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = True
        tags.input_tags.string = True
        tags.input_tags.sparse = True
        # scikit-learn's checks must not expect a good score, since the formula may leave out the columns that matter.
        tags.regressor_tags.poor_score = True
        # An unknown family is refused by `fit`, and not here.
        with suppress(MglmError):
            tags.target_tags.positive_only = registry.family(self.family).support.low >= 0
        return tags


def _as_repeats(weights: Array) -> Array:
    """Return sample weights as the numbers of times, possibly fractional, that the rows are repeated.

    If the positive weights average less than 1, they are scaled up to average 1. Otherwise the rows would seem too few
    for the coefficients.
    """
    mean_weight = weights[weights > 0].mean()
    return weights / min(mean_weight, 1.0)


def _as_table(X: Any) -> Any:
    """Return scikit-learn's X, of whatever type, as a pandas frame, a two-dimensional array or a sparse matrix."""
    # A sparse matrix in the format DOK is a mapping too.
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


def _has_column_names(table: Any) -> bool:
    """Return whether a table is a frame with named columns. As in scikit-learn, numbers do not count as names."""
    return isinstance(table, pd.DataFrame) and any(isinstance(name, str) for name in table.columns)


def _column_names(table: Any) -> list[str]:
    """Return the names of a table's columns, which are x0, x1 and so on if it has none."""
    if _has_column_names(table):
        return [str(name) for name in table.columns]
    return [f"x{i}" for i in range(table.shape[1])]


def _as_frame(table: Any, column_names: list[str], margin: MarginSpec) -> pd.DataFrame:
    """Return a frame, an array or a sparse matrix as a frame with these names for its columns.

    Of a sparse matrix, only the columns that the margin reads are kept, since they have to be made dense.
    """
    if isinstance(table, pd.DataFrame):
        return table.set_axis(column_names, axis=1)
    if not sparse.issparse(table):
        return pd.DataFrame(table, columns=column_names)

    variables = margin.with_exact_headers(column_names).required_columns.variables
    used_names = {name for variable in variables for name in variable.uses}
    positions = [position for position, name in enumerate(column_names) if name in used_names]
    return pd.DataFrame(table[:, positions].toarray(), columns=[column_names[position] for position in positions])


def _response_name(y: Any, table: Any, column_names: list[str]) -> str:
    """Return the name under which the response y joins the columns of the table X.

    y keeps its name if possible, so that the fitted margin can be scored on the user's tables. It gets a name like "y"
    if it has none that a formula can spell, or if X has a column of that name with other values.
    """
    name = getattr(y, "name", None)
    if isinstance(name, str) and name.strip() and "`" not in name:
        if name not in column_names:
            return str(name)
        if _has_column_names(table) and np.array_equal(table.get(name), y):
            return str(name)
    return unused_name("y", column_names)


def _checked_response(y: Any, n_rows: int) -> Array:
    """Return the response y as a vector, after checking that it has one value for each of the `n_rows` rows of X."""
    if y is None:
        raise MglmError("The estimator requires y to be passed, but the target y is None. Give the response.")
    values = np.asarray(y)
    _check_one_value_per_row(values, "y", n_rows)
    if values.ndim == 2:
        # scikit-learn's estimators warn of a y that has the shape of a table.
        return column_or_1d(values, warn=True)
    return values


def _checked_sample_weights(sample_weight: Any, n_rows: int) -> Array:
    """Return a vector with a weight for each of the `n_rows` rows of X. A single number stands for all rows.

    The weights must be finite and not negative, and at least one must be positive.
    """
    try:
        weights = np.asarray(sample_weight, dtype=float)
    except (TypeError, ValueError):
        raise MglmError("sample_weight must hold numbers. Give one for each row of X.") from None
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)

    _check_one_value_per_row(weights, "sample_weight", n_rows)
    is_valid = np.isfinite(weights) & (weights >= 0)
    if not is_valid.all():
        raise MglmError("sample_weight has values that are negative, missing or infinite. Correct them, or give 0.")
    if not weights.any():
        raise MglmError("Every sample weight is zero. Give some rows a positive weight.")
    return weights.ravel()


def _check_one_value_per_row(values: Array, argument_name: str, n_rows: int) -> None:
    """Refuse an argument such as y unless it is a vector, or a single column, with a value for each row of X.

    As in scikit-learn, values go with the rows by position, whatever their index.
    """
    if values.shape not in ((n_rows,), (n_rows, 1)):
        raise MglmError(
            f"{argument_name} must have one value for each of the {n_rows:,} rows of X, not the shape {values.shape}."
        )
