"""The prices of many rows from those of a few. Under one contract, a price is a smooth function of a row's parameters.

Its logarithm is fitted by a polynomial, on rows that are chosen by their leverage (Cohen and Migliorati, 2017). A row
that is unusual is integrated too. Where the fit is not good enough, each half of the rows gets a separate polynomial.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import group_by_pattern
from mglm.base.copula import Copula, row_parameters
from mglm.base.interval import REAL, Interval, to_free
from mglm.distributions.integration.price import TOLERANCE
from mglm.distributions.univariate.compound import Compound, KnownCount
from mglm.distributions.univariate.distribution import Distribution
from mglm.distributions.univariate.hurdle import Hurdle
from mglm.distributions.univariate.parametric import Parametric
from mglm.distributions.univariate.truncated import Truncated
from mglm.numerics import Array

# Fewer rows under one contract are not worth a polynomial.
MIN_INTERPOLATED_ROWS = 1000
# About so many rows are integrated for each coefficient, and at least about so many in all, to show the misfit.
_SAMPLED_ROWS_PER_COEFFICIENT = 3
_MIN_SAMPLED_ROWS = 100
# There must be so many rows for each coefficient, or the polynomial would save little.
_MIN_ROWS_PER_COEFFICIENT = 20
# The degrees that a polynomial may have. One above the usual degree is taken only where it needs few coefficients.
_DEGREES = range(3, 9)
_USUAL_DEGREE = 4
_FEW_COEFFICIENTS = 130
_MAX_COEFFICIENTS = 220
# A row is an outlier if its Mahalanobis distance exceeds the usual one by this. Its powers would swamp the other rows.
_MAX_EXCESS_DISTANCE = 3.0
# The worst leave-one-out residual among some hundred rows, times this, covers the residuals of all the others.
_RESIDUAL_SAFETY_FACTOR = 2.5
# An interpolated price may use this fraction of the tolerance.
_MAX_FRACTION_OF_TOLERANCE = 0.9
# A mean below this fraction of its magnitude comes from values that cancel, and its log is not smooth.
MIN_MEAN_TO_MAGNITUDE = 0.5
# A variance below this fraction of the largest is rounding. The largest counts as at least the floor, so that rows
# which differ only by rounding have no direction at all.
_MIN_RELATIVE_VARIANCE = 1e-13
_LARGEST_VARIANCE_FLOOR = 1e-7
# A basis function's sum of squares counts as at least this, so that one that vanishes is not divided by zero.
_MIN_SUM_OF_SQUARES = 1e-12
# A smaller eigenvalue of the scaled Gram matrix belongs to basis functions that are collinear.
_MIN_GRAM_EIGENVALUE = 1e-11
# An allowance for rounding in a sum of probabilities, and in 1 − leverage.
_ROUNDING_ALLOWANCE = 1e-9


class Coordinates(NamedTuple):
    """The columns of numbers that fix each row's distribution.

    Attributes:
        smooth: Columns that a price is a smooth function of. Each is on a scale that covers the whole real line.
        exact: Columns in which rows must be equal to share a polynomial, such as a truncation point.
    """

    smooth: list[Array]
    exact: list[Array]

    def add_copula(self, copula: Copula) -> None:
        """Append the copula's parameters that differ between rows to the smooth coordinates."""
        for name, values in row_parameters(copula).items():
            self.smooth.append(_on_real_line(copula.parameters[name], values))

    def add_distribution(self, distribution: Distribution) -> None:
        """Append the parameters of a distribution, and of those that it wraps, to the smooth or the exact coordinates.

        Prices are interpolated in the smooth coordinates, among rows that agree in the exact ones. A count that the
        model predicts is a margin too, and the caller adds it separately.
        """
        match distribution:
            case Compound(count, sizes):
                if isinstance(count, KnownCount):
                    self.exact.append(count.counts)
                self.add_distribution(sizes.only_claim)
            case Hurdle(occurrence, positive):
                # Rows that cannot claim are kept apart from those that can.
                self.exact.append(np.sign(distribution.claim_probability))
                self.add_distribution(occurrence)
                self.add_distribution(positive)
            case Truncated(untruncated, threshold):
                self.exact.append(threshold)
                self.add_distribution(untruncated)
            case Parametric():
                self._add_parameters(distribution)
            case _:
                raise TypeError(f"Prices are not interpolated under {type(distribution).__name__}.")

    def _add_parameters(self, distribution: Parametric) -> None:
        """Append μ and a family's other parameters that differ between rows to the smooth coordinates.

        Prices are interpolated in those, so each is mapped onto the whole real line. A binomial gives η in place of μ.
        An exposure that scales the response gives its log. A number of trials, and whether a row has any exposure, go
        to the coordinates that must match exactly.
        """
        family = distribution.family
        if distribution.predictor is None:
            self.smooth.append(_on_real_line(family.mu_range, distribution.mu))
        else:
            self.smooth.append(distribution.predictor.eta)
        if distribution.exposure is not None:
            self.exact.append(np.sign(distribution.exposure))
        if distribution.exposure_scale is not None:
            self.smooth.append(np.log(distribution.exposure_scale))

        for name, values in distribution.parameters.items():
            if name == "trials":
                self.exact.append(values)
            elif np.ndim(values) > 0:
                self.smooth.append(_on_real_line(family.parameters[name], values))


def _on_real_line(interval: Interval, values: Array) -> Array:
    """Return a parameter's values, mapped from the interval that they lie in onto the whole real line."""
    return np.asarray(values if interval == REAL else to_free(interval, values))


def whiten(x: Array) -> Array:
    """Return the principal components of x, each with a mean of 0 and a variance of 1, as (components, rows).

    x is (coordinates, rows). Directions in which the rows do not differ are dropped.
    """
    centred = x - x.mean(axis=1, keepdims=True)
    covariance = centred @ centred.T / x.shape[1]
    variances, axes = np.linalg.eigh(covariance)
    varies = variances > _MIN_RELATIVE_VARIANCE * variances.max(initial=_LARGEST_VARIANCE_FLOOR)
    return (axes[:, varies] / np.sqrt(variances[varies])).T @ centred


def hermite_basis(z: Array, max_degree: int) -> Array:
    """Return all products of Hermite polynomials of z up to a total degree, as (basis functions, rows).

    z is (coordinates, rows). The products are orthogonal if the coordinates are independent standard normals.
    """
    # Each product is held with its total degree, and is extended by one coordinate at a time.
    products = [(0, np.ones(z.shape[1]))]
    for coordinate in z:
        polynomials = np.polynomial.hermite_e.hermevander(coordinate, max_degree).T
        for degree, product in products.copy():
            for added_degree in range(1, max_degree - degree + 1):
                products.append((degree + added_degree, product * polynomials[added_degree]))
    return np.array([product for _, product in products])


def orthonormalise(basis: Array) -> Array:
    """Return a basis of the same functions that is orthonormal over the rows. Both are (basis functions, rows).

    It comes from the eigenvectors of the scaled Gram matrix. Functions that are collinear on these rows are dropped.
    """
    gram = basis @ basis.T
    norms = np.sqrt(np.maximum(np.diag(gram), _MIN_SUM_OF_SQUARES))
    eigenvalues, eigenvectors = np.linalg.eigh(gram / np.outer(norms, norms))
    is_kept = eigenvalues > _MIN_GRAM_EIGENVALUE
    transform = eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept]) / norms[:, None]
    return transform.T @ basis


def _polynomial_degree(n_coordinates: int, n_rows: int) -> int | None:
    """Return the highest total degree of a polynomial that so many rows can afford, or None if not even a cubic.

    A polynomial of degree d in k coordinates has C(k + d, d) coefficients, and each needs some rows to be integrated.
    """
    max_coefficients = min(n_rows / _MIN_ROWS_PER_COEFFICIENT, _MAX_COEFFICIENTS)
    for degree in reversed(_DEGREES):
        n_coefficients = comb(n_coordinates + degree, degree)
        is_worthwhile = degree <= _USUAL_DEGREE or n_coefficients <= _FEW_COEFFICIENTS
        if is_worthwhile and n_coefficients <= max_coefficients:
            return degree
    return None


def _systematic_sample(probabilities: Array, order: Array) -> Array:
    """Return the indices of a systematic sample with these inclusion probabilities.

    The probabilities are added up in the given `order`. An index is taken whenever the sum reaches a new whole number.
    """
    n_taken_so_far = np.floor(np.cumsum(probabilities[order]) + _ROUNDING_ALLOWANCE)
    is_taken = np.diff(n_taken_so_far, prepend=0) > 0
    return order[is_taken]


@dataclass(frozen=True)
class _PriceSurface:
    """The design of a polynomial regression of the log price, with the sample of rows on which it will be fitted.

    Attributes:
        rows: The numbers of the rows that the polynomial covers.
        basis: An orthonormal basis of polynomials on those rows, as (basis functions, rows).
        inclusion_probabilities: Each of those rows' probability of being in the sample.
        sample: The positions in `rows` of the rows that are integrated.
    """

    rows: Array
    basis: Array
    inclusion_probabilities: Array
    sample: Array

    @classmethod
    def design(cls, rows: Array, x: Array) -> "_PriceSurface | None":
        """Return a polynomial basis for these rows and a sample to fit it on, or None if the rows are too few.

        Rows are sampled in proportion to their leverage (Cohen and Migliorati, 2017). Outliers are left out of the
        surface. x holds the coordinates of all the block's rows, as (coordinates, rows).
        """
        if rows.size < MIN_INTERPOLATED_ROWS:
            return None

        # In k dimensions, the usual Mahalanobis distance from the centre is √k.
        z = whiten(x[:, rows])
        rows = rows[np.linalg.norm(z, axis=0) < np.sqrt(len(z)) + _MAX_EXCESS_DISTANCE]

        z = whiten(x[:, rows])
        degree = _polynomial_degree(n_coordinates=len(z), n_rows=rows.size)
        if degree is None:
            return None
        basis = orthonormalise(hermite_basis(z, degree))

        # The leverages add up to the number of coefficients.
        leverages = np.einsum("ij,ij->j", basis, basis)
        rows_per_coefficient = max(_SAMPLED_ROWS_PER_COEFFICIENT, _MIN_SAMPLED_ROWS / len(basis))
        probabilities = np.minimum(rows_per_coefficient * leverages, 1.0)
        # A price that is infinite somewhere is so at an end of some coordinate. So the ends are always integrated.
        probabilities[x[:, rows].argmin(axis=1)] = 1.0
        probabilities[x[:, rows].argmax(axis=1)] = 1.0

        # The sample runs in the order of the leverages, so that it does not depend on the order of the data.
        sample = _systematic_sample(probabilities, order=np.argsort(leverages))
        return cls(rows, basis, probabilities, sample)

    @property
    def sampled_rows(self) -> Array:
        """The numbers of the rows that are integrated."""
        return self.rows[self.sample]

    @property
    def unsampled_rows(self) -> Array:
        """The numbers of the rows whose prices come from the polynomial."""
        return np.delete(self.rows, self.sample)

    def predict(self, sampled_prices: Array) -> Array | None:
        """Return the prices of the unsampled rows from those of the sample, or None if they would be too inaccurate.

        The log of |mean| is fitted by least squares, with weights of 1 / inclusion probability. The relative error
        combines the sample's mean integration error with a multiple of its worst leave-one-out residual.

        The argument and the result hold the means, the errors and the magnitudes, as (3, rows). A magnitude is the
        amount against which an error is judged. The result is also None if a sampled price is not finite, or if the
        means vanish, cancel or differ in sign.
        """
        means, errors, magnitudes = sampled_prices
        if not np.isfinite(sampled_prices).all():
            return None

        # The log of a mean that changes sign, cancels or vanishes is not smooth.
        sign = np.sign(means[0])
        has_smooth_log = (means * sign > MIN_MEAN_TO_MAGNITUDE * magnitudes).all()
        # A row that was sure to be sampled says nothing of the error of the unsampled rows.
        probabilities = self.inclusion_probabilities[self.sample]
        is_representative = probabilities < 1
        if not (has_smooth_log and is_representative.any()):
            return None

        log_means = np.log(np.abs(means))
        design = self.basis[:, self.sample]
        weights = 1 / probabilities
        gram = (design * weights) @ design.T
        to_coefficients = np.linalg.pinv(gram, hermitian=True) @ design * weights
        fitted_logs = to_coefficients @ log_means @ self.basis

        # A row's residual, had it been left out of the fit, is its residual over 1 − leverage.
        leverages = np.einsum("ij,ij->j", design, to_coefficients)
        residuals = np.abs(log_means - fitted_logs[self.sample])
        left_out_residuals = residuals / np.maximum(1 - leverages, _ROUNDING_ALLOWANCE)
        fitting_error = _RESIDUAL_SAFETY_FACTOR * left_out_residuals[is_representative].max()
        integration_error = np.average(errors / magnitudes, weights=weights)
        relative_error = np.hypot(integration_error, fitting_error)

        if relative_error < _MAX_FRACTION_OF_TOLERANCE * TOLERANCE:
            absolute_means = np.exp(np.delete(fitted_logs, self.sample))
            return np.array([sign * absolute_means, relative_error * absolute_means, absolute_means])
        return None


def split_in_two(rows: Array, x: Array) -> list[Array]:
    """Return these rows in two groups, split at the mean of their widest coordinate. x is (coordinates, rows)."""
    widest_coordinate = np.argmax(x[:, rows].std(axis=1))
    values = x[widest_coordinate, rows]
    return [rows[values < values.mean()], rows[values >= values.mean()]]


def interpolate_prices(integrate: Callable[[Array], Array], x: Array, kinds: Array) -> Array:
    """Return every row's mean, error and magnitude as (3, rows), while integrating as few rows as possible.

    The magnitude is the amount against which the error is judged, usually |mean|. For each large kind of rows, a sample
    is integrated and a polynomial in x gives the rest. If that is not accurate enough, the rest is split in two, and
    each half is tried again. Rows that no polynomial covers are integrated.

    Args:
        integrate: Takes the numbers of some rows, and returns their means, errors and magnitudes as (3, those rows).
        x: The coordinates that a price is smooth in, as (coordinates, rows).
        kinds: An integer for each row. Rows of one kind differ only in x.
    """
    is_in_large_kind = np.bincount(kinds)[kinds] >= MIN_INTERPOLATED_ROWS
    candidates = np.flatnonzero(np.isfinite(x).all(axis=0) & is_in_large_kind)
    groups = [candidates[indices] for _, indices in group_by_pattern(kinds[None, candidates])]

    prices = np.empty((3, kinds.size))
    is_unpriced = np.ones(kinds.size, bool)
    while is_unpriced.any():
        designs = [_PriceSurface.design(group, x) for group in groups]
        surfaces = [surface for surface in designs if surface is not None]

        needs_integral = is_unpriced.copy()
        for surface in surfaces:
            needs_integral[surface.unsampled_rows] = False
        prices[:, needs_integral] = integrate(np.flatnonzero(needs_integral))
        is_unpriced[needs_integral] = False

        groups = []
        for surface in surfaces:
            predicted = surface.predict(prices[:, surface.sampled_rows])
            if predicted is None:
                groups += split_in_two(surface.unsampled_rows, x)
            else:
                prices[:, surface.unsampled_rows] = predicted
                is_unpriced[surface.unsampled_rows] = False
    return prices
