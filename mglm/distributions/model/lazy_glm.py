"""A normal, lognormal or gamma GLM on lazy columns: its likelihood and its uniforms, with exact derivatives.

Each row may have its own weight, exposure, dispersion, truncation point and censoring. The reference is the family's
own methods, with differences.
"""

from dataclasses import dataclass

import numpy as np

from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import GlmRows
from mglm.distributions.traits import traits
from mglm.distributions.univariate.lazy_pivots import LazyPivot, WithDerivatives
from mglm.engine.derivatives import Derivatives
from mglm.numerics import Array
from mglm.numerics.lazy import Lazy, RowValues, has_lazy_columns, lazy, lazy_product

# Whole weights up to this many, such as counts of claims, each get a table.
_MAX_TABULATED_WEIGHT = 64
# The tables go up to a multiple of this, so that most blocks share one set of them.
_WEIGHTS_PER_SET = 16
# On fewer rows, it takes longer to find whole weights than their tables save.
_MIN_ROWS_FOR_WHOLE_WEIGHTS = 10_000


@dataclass(frozen=True, eq=False)
class LazyGlm:
    """A GLM on particular rows. Its predictors are the η of μ, and then log φ unless the dispersion φ is fixed.

    Attributes:
        glm: The GLM.
        rows: The rows.
        pivot: The distribution of a response's distance from its location.
        location: Each row's μ for a normal family, and log μ for a gamma.
        location_by_eta: The derivative of the location by η. It is None under the usual link, where the two are equal.
    """

    glm: Glm
    rows: GlmRows
    pivot: LazyPivot
    location: Lazy
    location_by_eta: Array | None

    @classmethod
    def of(cls, glm: Glm, rows: GlmRows) -> "LazyGlm | None":
        """Return the GLM on these rows in lazy columns, or None if its family is another or there are no kernels."""
        spec = glm.spec
        if not (has_lazy_columns() and spec.is_normal_or_gamma):
            return None
        is_gamma = traits(spec.family).is_gamma

        pivot = _distribution_of_pivot(glm, rows, is_gamma)
        if spec.eta_is_location:
            return cls(glm, rows, pivot, glm.mean_predictor.lazy_eta(rows.block, rows.offset), None)
        mu = glm.mu(rows)
        mu_by_eta = spec.link.inverse_derivative(glm.eta(rows))
        if is_gamma:
            return cls(glm, rows, pivot, lazy(mu).log(), mu_by_eta / mu)
        return cls(glm, rows, pivot, lazy(mu), mu_by_eta)

    @property
    def _takes_log(self) -> bool:
        """Return whether the pivot is made from log y, as for a gamma and a lognormal."""
        return self.pivot.is_gamma or traits(self.glm.spec.family).transform is not None

    def pivots_at(self, amounts: Array) -> Lazy:
        """Return the pivots of one amount on each row, such as the responses. An amount is a total, not a rate."""
        rate = lazy(amounts)
        if self.rows.exposure is not None:
            rate = rate / self.rows.exposure
        return (rate.log() if self._takes_log else rate) - self.location

    def by_predictors(self, by_location: Lazy, by_dispersion: Lazy) -> list[Lazy]:
        """Return a function's derivatives by each predictor, from those by the location and by log φ."""
        by_eta = lazy_product(by_location, self.location_by_eta)
        return [by_eta, by_dispersion] if self.glm.other_predictors else [by_eta]

    def _log_sf(self, amounts: Array, *, with_second_derivatives: bool) -> WithDerivatives:
        """Return the log of the probability that each row's response exceeds its amount, with the derivatives."""
        tail = self.pivot.log_tail(
            self.pivots_at(amounts), is_upper=True, with_second_derivatives=with_second_derivatives
        )
        if not self._takes_log and np.isfinite(amounts).all():
            return tail
        # The response is sure to exceed an amount at the lower end of its range, or below it.
        is_inside = lazy(amounts).is_between(0 if self._takes_log else -np.inf, np.inf)
        return WithDerivatives(*(is_inside.choose(term, lazy(0.0)) for term in tail if term is not None))

    def loglik(self) -> WithDerivatives:
        """Return each row's log-likelihood, with its derivatives by the location and by log φ.

        With S the survival function, it is log f(y), or log S(y) if the row is censored, less log S(threshold) if the
        row is truncated.
        """
        rows = self.rows
        terms = self.pivot.log_density(self.pivots_at(rows.y))
        # The density of y is that of the pivot, times the pivot's derivative by y.
        if self._takes_log:
            terms = terms._replace(value=terms.value - lazy(rows.y).log())
        elif rows.exposure is not None:
            terms = terms._replace(value=terms.value - lazy(rows.exposure).log())

        if rows.censored is not None:
            is_censored = lazy(rows.censored.astype(float))
            of_censored = self._log_sf(rows.y, with_second_derivatives=True)
            terms = WithDerivatives(*map(is_censored.choose, of_censored, terms))
        if rows.threshold is not None:
            at_threshold = self._log_sf(rows.threshold, with_second_derivatives=True)
            terms = WithDerivatives(*(term - tail for term, tail in zip(terms, at_threshold, strict=True)))
        return terms

    def derivatives(self) -> Derivatives | None:
        """Return each row's log-likelihood and its derivatives by the predictors, or None if η is not the location."""
        if self.location_by_eta is not None:
            return None
        terms = self.loglik()
        hessian = {(0, 0): terms.by_location_twice}
        if self.glm.other_predictors:
            hessian |= {(0, 1): terms.by_both, (1, 1): terms.by_dispersion_twice}
        return Derivatives(terms.value, self.by_predictors(terms.by_location, terms.by_dispersion), hessian)

    def scoring_equations(self) -> Derivatives:
        """Return each row's scores and second derivatives as Fisher scoring uses them, without censoring or truncation.

        The second derivative by η is the expected one, and η is orthogonal to the dispersion.
        """
        terms = self.pivot.log_density(self.pivots_at(self.rows.y))
        hessian = {(0, 0): -lazy_product(self.pivot.precision, self.location_by_eta, self.location_by_eta)}
        if self.glm.other_predictors:
            hessian[1, 1] = terms.by_dispersion_twice
        return Derivatives(None, self.by_predictors(terms.by_location, terms.by_dispersion), hessian)

    def log_uniforms(self, *, is_flipped: bool) -> WithDerivatives:
        """Return log F(y), or log(1 − F(y)) if `is_flipped`, with its first derivatives.

        Under truncation, F is the cdf given that the response exceeds its threshold. No row may be censored.
        """
        rows = self.rows
        if rows.threshold is None:
            return self.pivot.log_tail(self.pivots_at(rows.y), is_upper=is_flipped, with_second_derivatives=False)

        at_response = self._log_sf(rows.y, with_second_derivatives=False)
        # The second derivatives cost nothing here, since the likelihood has the same tail.
        at_threshold = self._log_sf(rows.threshold, with_second_derivatives=True)
        log_sf = (at_response.value - at_threshold.value).clip(-np.inf, 0)
        by_location = at_response.by_location - at_threshold.by_location
        by_dispersion = at_response.by_dispersion - at_threshold.by_dispersion
        if is_flipped:
            return WithDerivatives(log_sf, by_location, by_dispersion)
        log_cdf = log_sf.log1mexp()
        log_cdf_by_log_sf = -(log_sf - log_cdf).exp()
        return WithDerivatives(log_cdf, log_cdf_by_log_sf * by_location, log_cdf_by_log_sf * by_dispersion)

    def mean(self) -> RowValues:
        """Return each row's mean response with its exposure, given that it exceeds any threshold of truncation.

        Let L be the log of the probability of that, m the location and a the precision. Truncation multiplies a gamma's
        mean by 1 + (∂L/∂m)/a, and adds (∂L/∂m)/a to a normal's. It multiplies a lognormal's mean by the ratio of that
        probability at the location m + 1/a to the same at m.
        """
        threshold = self.rows.threshold
        dispersion = 1 / self.pivot.precision
        if self.pivot.is_gamma:
            mean = self.location.exp()
        else:
            mean = (self.location + 0.5 * dispersion).exp() if self._takes_log else self.location

        if threshold is not None:
            tail = self._log_sf(threshold, with_second_derivatives=False)
            if self.pivot.is_gamma:
                mean = mean * (1 + tail.by_location * dispersion)
            elif self._takes_log:
                tilted = LazyGlm(self.glm, self.rows, self.pivot, self.location + dispersion, None)
                mean = mean * (tilted._log_sf(threshold, with_second_derivatives=False).value - tail.value).exp()
            else:
                mean = mean + tail.by_location * dispersion
        return lazy_product(mean, self.rows.exposure)


def _distribution_of_pivot(glm: Glm, rows: GlmRows, is_gamma: bool) -> LazyPivot:
    """Return the distribution of a GLM's pivot on some rows.

    It lists the possible precisions if there are no weights, or if the rows are many and have small whole weights.
    """
    weights = lazy_product(rows.exposure_weights, rows.weights)
    dispersion_formula = glm.formulas.get("dispersion")
    if dispersion_formula is not None:
        return LazyPivot(is_gamma, weights * (-dispersion_formula.lazy_eta(rows.block)).exp())

    inverse_dispersion = np.divide(1, glm.parameters["dispersion"])
    precision = weights * inverse_dispersion
    if rows.exposure_weights is None and rows.weights is None:
        return LazyPivot(is_gamma, precision, np.array([inverse_dispersion]))
    whole_weights = None
    if rows.y.size >= _MIN_ROWS_FOR_WHOLE_WEIGHTS:
        whole_weights = rows.block.remember(("whole", glm.spec.precision_key), lambda: _as_whole_weights(rows))
    if whole_weights is None:
        return LazyPivot(is_gamma, precision)
    possible_weights, codes = whole_weights
    return LazyPivot(is_gamma, precision, possible_weights * inverse_dispersion, codes)


def _as_whole_weights(rows: GlmRows) -> tuple[Array, Array] | None:
    """Return the weights 1, 2, 3, … and each row's position among them, or None unless all are small whole numbers."""
    weights = np.asarray(rows.precision)
    largest = weights.max()
    if not (largest <= _MAX_TABULATED_WEIGHT and largest % 1 == 0):
        return None
    whole = weights.astype(np.int8)
    if not (whole == weights).all():
        return None
    n_weights = _WEIGHTS_PER_SET * np.ceil(largest / _WEIGHTS_PER_SET)
    return np.arange(1, n_weights + 1), whole - 1
