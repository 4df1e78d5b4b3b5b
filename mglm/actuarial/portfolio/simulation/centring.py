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

from mglm.base.generic import pick
from mglm.base.link import mean_of
from mglm.data.block import Block
from mglm.design.products import model_rows
from mglm.distributions.joint import Joint
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.movable import MovableGlm
from mglm.distributions.model.rows import Rows
from mglm.distributions.model.stack import Stack
from mglm.distributions.traits import traits
from mglm.distributions.univariate.distribution import Explicit
from mglm.distributions.univariate.parametric import Parametric
from mglm.estimation.book import Book
from mglm.formula.syntax import Name
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.quadrature import solve_increasing

# Rows whose variances are worked out together, so that their table by the parameters stays small.
_ROWS = 4096
# The middles of the five fifths of a distribution. The mean of its quantiles there does not depend on the far tail.
_BODY_LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)
# The step of a second difference in η.
_STEP = 1e-2
# A second-order shift is accurate enough while it is less than this share of η's standard deviation.
_NEARLY_STRAIGHT = 0.05
# Gauss–Hermite nodes for the other rows, and how closely their shifts are found, in standard deviations.
_NODES = 15
_TOLERANCE = 1e-3
# Beyond this error in the log of a mean, more uncertainty would lower the 99.5% quantile of its centred draws.
MOST_LOG_ERROR = 2.6


@dataclass(frozen=True, eq=False)
class Centring:
    """`covariance` is over the vector of the `fitted` stack."""

    book: Book
    fitted: Stack
    covariance: Covariance

    @cached_property
    def _offsets(self) -> dict[Glm, Variable]:
        return {glm: Variable(f"centring {i}", Name(""), "number") for i, glm in enumerate(self.fitted.glms)}

    @cached_property
    def stack(self) -> Stack:
        """For the blocks that `with_offsets` gives."""

        def shifted(glm: Glm) -> Glm:
            formula = replace(glm.spec.formula, offsets=(*glm.spec.formula.offsets, self._offsets[glm]))
            return replace(glm, spec=replace(glm.spec, formula=formula))

        marginals = (Marginal(tuple(map(shifted, marginal.glms))) for marginal in self.fitted.marginals)
        return replace(self.fitted, marginals=tuple(marginals))

    def with_offsets(self, block: Block) -> Block:
        return block.remember(self, lambda: replace(block, columns=block.columns | self._columns(block), memo={}))

    def undrawable_premiums(self, block: Block) -> Array:
        """Return each response's premium on the rows that centring shifts so far that nearly all draws are nil."""
        responses = range(len(self.fitted.marginals))
        shifted_block = self.with_offsets(block)
        shifts = np.array([shifted_block.columns[offset.key] for offset in self._offsets.values()])
        # Most books have no large shift at all, and are spared working out their means twice.
        if np.abs(shifts).max() < 1:
            return np.zeros(len(responses))
        fitted = Joint(self.book.model, block).mean(responses)
        shifted = Joint(self.book.model.at(self.stack), shifted_block).mean(responses)
        least_ratio = np.exp(-(MOST_LOG_ERROR**2) / 2)
        is_undrawable = np.isfinite(fitted) & (np.abs(shifted) < fitted * least_ratio)
        return np.where(is_undrawable, fitted, 0.0).sum(axis=0)

    def _columns(self, block: Block) -> dict[str, Array]:
        margins = self.book.distribution(block).margins
        shares = self._shares_left_by_history(block)
        columns = {}
        for margin, glm, span in self.fitted.spans():
            parts = margins.usual_claim_block(margin).split(_ROWS)
            shifts = [_shifts(glm, self.covariance.take(span), part) for part in parts]
            columns[self._offsets[glm].key] = np.concatenate(shifts) * shares.get(margin, 1.0)
        return columns

    def _shares_left_by_history(self, block: Block) -> dict[int, Array]:
        """Return, for each response that a history informs, the share of its means' relative variance that is left.

        A tariff that is drawn too high makes the history look better, which takes some of the error back.
        """
        if self.book.history is None:
            return {}
        joined = self.fitted.joined
        plain = Joint(self.book.model, block)
        relative_variances = []
        with np.errstate(all="ignore"):
            for joint in (plain.given(history=self.book.history), plain):
                variances = [self.covariance.variances(gradient) for gradient in joint.mean_gradients(joined)]
                relative_variances.append(variances / joint.mean(joined).T ** 2)
            shares = np.nan_to_num(relative_variances[0] / relative_variances[1], nan=1.0, posinf=1.0)
        return dict(zip(joined, np.minimum(shares, 1.0), strict=True))


def _shifts(glm: Glm, covariance: Covariance, block: Block) -> Array:
    """Return the shift in each row's η that cancels the bias of a normal error in η (Jensen's inequality).

    With that shift, the row's size averages to its fitted size. The size is the mean, or under a heavy tail the mean of
    the distribution's body. A row without a finite shift, such as one without exposure, gets none.
    """
    rows = glm.new_rows(block)
    design = model_rows(glm.mean.pieces(rows.block), glm.mean.maps, block.size)
    variances = covariance.take(slice(glm.beta.size)).variances(design)
    with np.errstate(all="ignore"):
        if glm.others and not _mu_is_orthogonal(glm):
            # The other parameters may undo most of what η does. What they add is not for η to take back.
            variances = np.fmin(variances, _variances_of_size(glm, covariance, block))
        shifts = -variances / 2 if _is_exponential(glm) else _curved_shifts(glm, rows, variances)
    return np.where(np.isfinite(shifts), shifts, 0.0)


def _mu_is_orthogonal(glm: Glm) -> bool:
    """Whether μ is the mean of the response or of its transform, and so is estimated apart from the rest."""
    return traits(glm.spec.family).has_variance and not glm.spec.is_truncated


def _is_exponential(glm: Glm) -> bool:
    """Whether the mean is in proportion to exp(η)."""
    family = traits(glm.spec.family)
    if glm.spec.is_truncated or family.transform is not None:
        return False
    return glm.spec.link.multiplicative and family.mean_is_proportional


def _size(distribution: Explicit) -> Array:
    """Return the figure that is kept: the mean where it cannot be infinite, and otherwise the mean of the body."""
    if distribution.has_atoms or (isinstance(distribution, Parametric) and traits(distribution.family).has_variance):
        return distribution.mean()
    return np.mean([distribution.quantile(np.full(distribution.size, level)) for level in _BODY_LEVELS], axis=0)


def _variances_of_size(glm: Glm, covariance: Covariance, block: Block) -> Array:
    """The variance that η would need, to move a row's size as much as all the parameters together do."""
    movable = MovableGlm(glm, glm.new_rows(block), _STEP)
    move = np.eye(movable.still.size)[0]
    rise = _size(movable.distribution(move)) - _size(movable.distribution(-move))
    slope = rise / (2 * movable.steps[0])
    gradient = Marginal((glm,)).gradient(block, _size)
    return covariance.variances(gradient) / slope**2


def _curved_shifts(glm: Glm, rows: Rows, variances: Array) -> Array:
    """To the second order where that is enough, and elsewhere by solving a Gauss–Hermite rule."""
    size_at = _size_by_shift(glm, rows)
    everyone = np.arange(variances.size)
    step = MovableGlm(glm, rows, _STEP).steps[0]
    below, fitted, above = (size_at(sign * step, everyone) for sign in (-1, 0, 1))
    slope = (above - below) / (2 * step)
    curvature = (above - 2 * fitted + below) / step**2
    shifts = -curvature / slope * variances / 2

    deviations = np.sqrt(variances)
    wide = np.flatnonzero(np.isfinite(shifts) & (np.abs(shifts) > _NEARLY_STRAIGHT * deviations))
    if not wide.size:
        return shifts
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)

    def excess(standard_shifts: Array, among_wide: Array) -> Array:
        chosen = wide[among_wide]
        errors = (standard_shifts + nodes[:, None]) * deviations[chosen]
        sizes = size_at(errors.ravel(), np.tile(chosen, _NODES)).reshape(errors.shape)
        # An η that gives no valid mean, as beyond zero under the inverse link, is left out.
        average = np.nansum(weights[:, None] * sizes, axis=0) / (weights @ ~np.isnan(sizes))
        return (average - fitted[chosen]) / (slope * deviations)[chosen]

    # The size only rises or only falls with η, so the shift lies within the nodes' reach.
    shifts[wide] = deviations[wide] * solve_increasing(excess, np.zeros(wide.size), nodes.max(), _TOLERANCE)
    return shifts


def _size_by_shift(glm: Glm, rows: Rows) -> Callable[[Array, Array], Array]:
    """Returns a function of shifts in η and of the numbers of their rows. It is NaN where η gives no valid mean."""
    fitted_eta = glm.eta(rows)
    parameters = glm.parameters_on(rows)
    by_row = {name: getattr(rows, name) for name in ("exposure", "weights", "threshold")}
    link = glm.spec.link
    mu_range = glm.spec.family.mu_range

    def size_at(shifts: Array, chosen: Array) -> Array:
        eta = fitted_eta[chosen] + shifts
        mu = mean_of(link, eta)
        valid = link.eta_range.contains(eta) & (mu >= mu_range.low) & (mu <= mu_range.high)
        chosen_rows = replace(rows, **pick({k: x for k, x in by_row.items() if x is not None}, chosen[valid]))
        law = glm.distribution_at(chosen_rows, mu[valid], pick(parameters, chosen[valid]), lambda: eta[valid])
        sizes = np.full(eta.size, np.nan)
        sizes[valid] = _size(law)
        return sizes

    return size_at
