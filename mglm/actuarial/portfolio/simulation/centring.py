"""Keeps each row's mean where the fit has it, when the coefficients are drawn.

Normal draws of η with variance v raise a mean under the log link by exp(v/2). That is 18% for a level with three
claims. So each GLM gets one more offset, which takes the rise back.

Only the rise that comes from η is taken back. An uncertain tail also raises the mean, and a mean that is nearly
infinite by any factor. To offset that would shrink every ordinary claim.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mglm.base.generic import parameters_on_rows
from mglm.base.link import mean_of
from mglm.data.block import Block
from mglm.design.products import sparse_model_matrix
from mglm.distributions.joint import Joint
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.movable import MovableGlm
from mglm.distributions.model.rows import GlmRows
from mglm.distributions.model.stack import Stack
from mglm.distributions.traits import traits
from mglm.distributions.univariate.distribution import ExplicitDistribution
from mglm.distributions.univariate.parametric import Parametric
from mglm.estimation.book import Book
from mglm.families.nil_claims import OCCURRENCE, WithNilClaims
from mglm.formula.syntax import Name
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.quadrature import solve_increasing

# Rows whose variances are worked out together, so that their table by the parameters stays small.
_ROWS_PER_BATCH = 4096
# The middles of the five fifths of a distribution. The mean of its quantiles there does not depend on the far tail.
_BODY_PROBABILITIES = (0.1, 0.3, 0.5, 0.7, 0.9)
# The step of a second difference in η.
_DIFFERENCE_STEP = 1e-2
# A second-order shift is accurate enough while it is less than this share of η's standard deviation.
_MAX_SECOND_ORDER_SHIFT = 0.05
# Gauss–Hermite nodes for the other rows, and how closely their shifts are found, in standard deviations.
_N_NODES = 15
_TOLERANCE = 1e-3
# Beyond this standard error of the log of a mean, more uncertainty would lower the 99.5% quantile of its centred draws.
MAX_LOG_STANDARD_ERROR = 2.6
# That standard error makes a shift of −3.4 under the log link. A block whose shifts are all below this is far from it.
_SMALL_SHIFT = 1


@dataclass(frozen=True, eq=False)
class Centring:
    """An offset for each GLM that keeps each row's mean, averaged over drawn coefficients, at its fitted value.

    Attributes:
        book: The fitted model, with the options of the prediction.
        fitted: All the fitted parameters.
        covariance: The covariance of their vector.
    """

    book: Book
    fitted: Stack
    covariance: Covariance

    @cached_property
    def _offset_variables(self) -> dict[Glm, Variable]:
        """For each GLM, the hidden column that holds its centring offset."""
        return {glm: Variable(f"centring {i}", Name(""), "number") for i, glm in enumerate(self.fitted.glms)}

    @cached_property
    def stack(self) -> Stack:
        """The fitted parameters, with the centring offset in each GLM's formula. It needs a block `with_offsets`."""

        def with_offset(glm: Glm) -> Glm:
            offsets = (*glm.spec.formula.offsets, self._offset_variables[glm])
            formula = replace(glm.spec.formula, offsets=offsets)
            return replace(glm, spec=replace(glm.spec, formula=formula))

        marginals = []
        for marginal in self.fitted.marginals:
            marginals.append(Marginal(tuple(with_offset(glm) for glm in marginal.glms)))
        return replace(self.fitted, marginals=tuple(marginals))

    def with_offsets(self, block: Block) -> Block:
        """Return the block with a column for each GLM's centring offset. It is worked out once for each block."""

        def add_columns() -> Block:
            return replace(block, columns=block.columns | self._offset_columns(block), memo={})

        return block.remember(self, add_columns)

    def undrawable_premiums(self, block: Block) -> Array:
        """Return, for each response, the sum of the fitted means of the rows whose means are too uncertain to draw.

        If the log of a mean has the standard error s, the offset that keeps its drawn means unbiased (*centring*)
        multiplies their median by exp(−s²/2). A row's s is judged by how far that offset lowers its mean. Where s is
        above `MAX_LOG_STANDARD_ERROR`, nearly all draws are next to nil, and a simulation would miss that row's
        premium.
        """
        margins = range(len(self.fitted.marginals))
        shifted_block = self.with_offsets(block)
        shifts = np.array([shifted_block.columns[offset.key] for offset in self._offset_variables.values()])
        # Most books have no large shift at all, and are spared working out their means twice.
        if np.abs(shifts).max() < _SMALL_SHIFT:
            return np.zeros(len(margins))

        fitted_means = Joint(self.book.model, block).mean(margins)
        shifted_means = Joint(self.book.model.at(self.stack), shifted_block).mean(margins)
        min_ratio = np.exp(-(MAX_LOG_STANDARD_ERROR**2) / 2)
        is_undrawable = np.isfinite(fitted_means) & (np.abs(shifted_means) < fitted_means * min_ratio)
        return np.where(is_undrawable, fitted_means, 0.0).sum(axis=0)

    def _offset_columns(self, block: Block) -> dict[str, Array]:
        """Return each GLM's shift in η on each row, by the name of its column. The shift cancels the bias of draws.

        Under parameter risk η is drawn at random, and a curved inverse link would then bias the mean. A history of the
        row's key takes back some of that variance, so the shift is scaled down to match.
        """
        margins = self.book.distribution(block).margins
        variance_shares = self._variance_shares_given_history(block)

        columns = {}
        for margin, glm, span in self.fitted.spans():
            batches = margins.usual_claim_block(margin).split(_ROWS_PER_BATCH)
            shifts = [_centring_shifts(glm, self.covariance.take(span), batch) for batch in batches]
            # A shift is about in proportion to the variance that it makes up for.
            columns[self._offset_variables[glm].key] = np.concatenate(shifts) * variance_shares.get(margin, 1.0)
        return columns

    def _variance_shares_given_history(self, block: Block) -> dict[int, Array]:
        """Return, by margin and row, the relative variance of the estimated mean given a history, over that without.

        A tariff that is drawn too high makes the history look better, which takes some of the error back. The shares
        are at most 1. Only the margins that a history informs are listed.
        """
        if self.book.history is None:
            return {}
        copula_margins = self.fitted.joined

        def relative_variances(joint: Joint) -> Array:
            variances = [self.covariance.variances(gradient) for gradient in joint.mean_gradients(copula_margins)]
            return variances / joint.mean(copula_margins).T ** 2

        without_history = Joint(self.book.model, block)
        with_history = without_history.given(history=self.book.history)
        with np.errstate(all="ignore"):
            shares = relative_variances(with_history) / relative_variances(without_history)
            shares = np.nan_to_num(shares, nan=1.0, posinf=1.0)
        return dict(zip(copula_margins, np.minimum(shares, 1.0), strict=True))


def _centring_shifts(glm: Glm, covariance: Covariance, block: Block) -> Array:
    """Return the shift in each row's η that cancels the bias of a normal error in η (Jensen's inequality).

    With that shift, the row's location averages to its fitted value. The location is the mean, or under a heavy tail
    the mean of the distribution's body. Under the log link the shift is −Var(η) / 2. A row without a finite shift, such
    as one without exposure, gets none. `covariance` is that of the GLM's parameters, with the mean's coefficients
    first.

    If μ is not orthogonal to the other parameters, they may undo much of its error. Var(η) is then capped at the
    variance that would move the location as much as all parameters together do.
    """
    rows = glm.new_rows(block)
    design = sparse_model_matrix(glm.mean_predictor.pieces(rows.block), glm.mean_predictor.maps, block.n_rows)
    eta_variances = covariance.take(slice(glm.beta.size)).variances(design)

    with np.errstate(all="ignore"):
        if glm.other_predictors and not _mu_is_orthogonal(glm):
            # The other parameters may undo most of what η does. What they add is not for η to take back.
            eta_variances = np.fmin(eta_variances, _equivalent_eta_variances(glm, covariance, block))
        if _mean_is_exponential_in_eta(glm):
            shifts = -eta_variances / 2
        else:
            shifts = _shifts_under_any_link(glm, rows, eta_variances)
    return np.where(np.isfinite(shifts), shifts, 0.0)


def _mu_is_orthogonal(glm: Glm) -> bool:
    """Return whether μ is the mean of the response or its transform, and so orthogonal to the other parameters.

    The test is that the family has a variance function, and that the response is not truncated.
    """
    return traits(glm.spec.family).has_variance and not glm.spec.is_truncated


def _mean_is_exponential_in_eta(glm: Glm) -> bool:
    """Return whether the response's mean is in proportion to exp(η), as for a Poisson or a gamma with the log link."""
    family_traits = traits(glm.spec.family)
    if glm.spec.is_truncated or family_traits.transform is not None:
        return False
    return glm.spec.link.multiplicative and family_traits.mean_is_proportional


def _location(distribution: ExplicitDistribution) -> Array:
    """Return the measure of each row's location that centring preserves when the parameters are drawn.

    It is the mean for a distribution with atoms, and for a family with a variance function. Any other may have a mean
    that is nearly infinite. Its location is the average of five quantiles, which does not depend on the far tail. For
    a total with nil claims, it is the location of a paid claim times the expected number of those.
    """
    if isinstance(distribution, Parametric) and isinstance(distribution.family, WithNilClaims):
        expected_n_paid = distribution.parameters.get("trials", 1.0) * distribution.parameters[OCCURRENCE]
        return expected_n_paid * _location(distribution.paid_claim)
    has_variance_function = isinstance(distribution, Parametric) and traits(distribution.family).has_variance
    if distribution.has_atoms or has_variance_function:
        return distribution.mean()
    quantiles = [distribution.quantile(np.full(distribution.n_rows, p)) for p in _BODY_PROBABILITIES]
    return np.mean(quantiles, axis=0)


def _equivalent_eta_variances(glm: Glm, covariance: Covariance, block: Block) -> Array:
    """Return the variance that η alone would need, to move each row's location as much as all parameters together do.

    It is the delta method's variance of the location, under the `covariance` of the GLM's parameters, divided by the
    square of the location's derivative by η. The location is the mean, or the average of five quantiles where the tail
    may be heavy.
    """
    movable = MovableGlm(glm, glm.new_rows(block), _DIFFERENCE_STEP)
    # The first predictor is η, and the others stay where they are.
    eta_move = np.eye(movable.zero_move.size)[0]
    difference = _location(movable.distribution(eta_move)) - _location(movable.distribution(-eta_move))
    derivative_by_eta = difference / (2 * movable.steps[0])

    gradient = Marginal((glm,)).gradient(block, _location)
    return covariance.variances(gradient) / derivative_by_eta**2


def _shifts_under_any_link(glm: Glm, rows: GlmRows, eta_variances: Array) -> Array:
    """Return each row's shift δ with E[m(η + δ + ε)] = m(η), where m is its location and ε ~ N(0, `eta_variances`).

    The location is the mean, or the average of five quantiles where the tail may be heavy. To the second order, δ =
    −(m″ / m′)·Var(ε) / 2. Where that δ is not small beside the SD of ε, the equation itself is solved, with the
    expectation by Gauss–Hermite quadrature.
    """
    location_at = _location_by_shift(glm, rows)
    all_rows = np.arange(eta_variances.size)
    step = MovableGlm(glm, rows, _DIFFERENCE_STEP).steps[0]
    below, fitted, above = (location_at(sign * step, all_rows) for sign in (-1, 0, 1))
    slope = (above - below) / (2 * step)
    curvature = (above - 2 * fitted + below) / step**2
    shifts = -curvature / slope * eta_variances / 2

    eta_sds = np.sqrt(eta_variances)
    curved_rows = np.flatnonzero(np.isfinite(shifts) & (np.abs(shifts) > _MAX_SECOND_ORDER_SHIFT * eta_sds))
    if not curved_rows.size:
        return shifts
    nodes, weights = np.polynomial.hermite_e.hermegauss(_N_NODES)

    def standardised_bias(shifts_in_sds: Array, subset: Array) -> Array:
        """Return the bias of the location on a subset of the curved rows, on a scale where it rises with the shift."""
        chosen = curved_rows[subset]
        eta_changes = (shifts_in_sds + nodes[:, None]) * eta_sds[chosen]
        locations = location_at(eta_changes.ravel(), np.tile(chosen, _N_NODES)).reshape(eta_changes.shape)
        # An η that gives no valid mean, as beyond zero under the inverse link, is left out.
        valid_weight = weights @ ~np.isnan(locations)
        average = np.nansum(weights[:, None] * locations, axis=0) / valid_weight
        return (average - fitted[chosen]) / (slope * eta_sds)[chosen]

    # The location only rises or only falls with η, so the shift lies within the range of the nodes.
    solution = solve_increasing(standardised_bias, np.zeros(curved_rows.size), nodes.max(), _TOLERANCE)
    shifts[curved_rows] = eta_sds[curved_rows] * solution
    return shifts


def _location_by_shift(glm: Glm, rows: GlmRows) -> Callable[[Array, Array], Array]:
    """Return a function that gives the location (mean, or mean of the body) of some rows after shifts in their η.

    The function takes the shifts and the indices of their rows, which may repeat. It is NaN where η gives no valid μ.
    """
    fitted_eta = glm.eta(rows)
    parameters = glm.parameters_on(rows)
    link = glm.spec.link
    mu_range = glm.spec.family.mu_range
    columns = {"exposure": rows.exposure, "weights": rows.weights, "threshold": rows.threshold}
    present_columns = {name: column for name, column in columns.items() if column is not None}

    def location_at(shifts: Array, indices: Array) -> Array:
        """Return the location of the row at each index, with the matching shift added to its η."""
        eta = fitted_eta[indices] + shifts
        mu = mean_of(link, eta)
        is_valid = link.eta_range.contains(eta) & (mu >= mu_range.low) & (mu <= mu_range.high)

        valid_indices = indices[is_valid]
        valid_rows = replace(rows, **parameters_on_rows(present_columns, valid_indices))
        valid_parameters = parameters_on_rows(parameters, valid_indices)
        distribution = glm.distribution_at(valid_rows, mu[is_valid], valid_parameters, lambda: eta[is_valid])

        locations = np.full(eta.size, np.nan)
        locations[is_valid] = _location(distribution)
        return locations

    return location_at
