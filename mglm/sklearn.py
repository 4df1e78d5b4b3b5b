"""A margin as a scikit-learn estimator."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from mglm.data.uses import unused
from mglm.errors import MglmError
from mglm.formula.syntax import Name, written
from mglm.formula.variables import Variable, as_column
from mglm.margin import Margin
from mglm.numerics import Array
from mglm.results.margin import FittedMargin

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'mglm.sklearn needs scikit-learn. Install it with: pip install "mglm[sklearn]"'
    ) from error

__all__ = ["MarginRegressor"]


class MarginRegressor(RegressorMixin, BaseEstimator):
    """A `Margin` for pipelines and searches. Its formula starts with `~`, since `fit` is given the response.

    X is a frame that has the formula's columns and any exposure. An array's columns are called x0, x1 and so on.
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
        self.formula, self.family, self.link, self.exposure, self.weights = formula, family, link, exposure, weights
        self.contrasts, self.constraints, self.estimator = contrasts, constraints, estimator
        self.occurrence, self.censored, self.truncated, self.parameters = occurrence, censored, truncated, parameters
        self.name, self.monotone, self.fixed, self.per_claim = name, monotone, fixed, per_claim
        self.missing, self.threads = missing, threads

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """`sample_weight` multiplies the prior weights."""
        if not (isinstance(self.formula, str) and self.formula.lstrip().startswith("~")):
            raise MglmError(
                f"The formula must start with ~, as in '~ Area + Age', since y is the response: {self.formula!r}."
            )
        frame = _frame(X)
        names, arguments = [str(name) for name in frame.columns], self.get_params(deep=False)
        options = {name: arguments.pop(name) for name in ("missing", "threads")}
        response = _name_of(y, frame)
        added = {response: _column(y, "y", len(frame))}
        if sample_weight is not None:
            added[weights := unused("sample_weight", [*names, response])] = _column(
                sample_weight, "sample_weight", len(frame)
            )
            own = self.weights and written(Variable.of_text(as_column(self.weights, names), "weights").node)
            arguments["weights"] = f"{weights} * ({own})" if own else weights
        margin = Margin(**arguments | {"formula": f"{written(Name(response))} {self.formula}"})
        self.margin_ = margin.fit(frame.assign(**added), **options)
        self.n_features_in_ = len(names)
        self.__dict__.pop("feature_names_in_", None)
        if hasattr(X, "columns"):
            self.feature_names_in_ = np.array(names, object)
        return self

    def predict(self, X: Any) -> Array:
        """The mean of each row, exposure included."""
        check_is_fitted(self)
        frame = _frame(X)
        if not hasattr(X, "columns") and not isinstance(X, Mapping):
            if frame.shape[1] != self.n_features_in_:
                raise MglmError(
                    f"X has {frame.shape[1]} columns, and the fit had {self.n_features_in_}. Give the same."
                )
            frame.columns = getattr(self, "feature_names_in_", frame.columns)
        return self.margin_.predict(frame).to_numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        tags.input_tags.allow_nan = self.missing != "error"
        return tags


def _frame(X: Any) -> pd.DataFrame:
    if isinstance(X, pd.DataFrame | Mapping):
        return pd.DataFrame(X)
    if hasattr(X, "to_pandas"):
        return X.to_pandas()
    values = X.toarray() if sparse.issparse(X) else X if isinstance(X, np.ndarray) else np.array(X, object)
    if values.ndim != 2:
        raise MglmError("X must be a frame, or an array with a row for each policy and a column for each variable.")
    return pd.DataFrame(values, columns=[f"x{i}" for i in range(values.shape[1])])


def _name_of(y: Any, frame: pd.DataFrame) -> str:
    """Its own, so that the margin can be scored on the user's tables; unless X has another column of that name."""
    name = getattr(y, "name", None)
    if (
        isinstance(name, str)
        and name.strip()
        and "`" not in name
        and (name not in frame or np.array_equal(frame[name], y))
    ):
        return name
    return unused("y", [*map(str, frame.columns)])


def _column(values: Any, what: str, rows: int) -> Array:
    """By position, as scikit-learn has it, whatever the index."""
    column = np.asarray(values)
    if column.shape not in ((rows,), (rows, 1)):
        raise MglmError(f"{what} must have one value for each of the {rows:,} rows of X, not the shape {column.shape}.")
    return column.ravel()
