"""Fisher scoring for a family with a variance function, on cells or on rows alike."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mglm.base.family import Family, has_unknown_scale
from mglm.base.interval import REAL, contains_all
from mglm.base.link import Link, mean_of
from mglm.data.source import Source
from mglm.design.maps import CoefficientMaps
from mglm.design.products import lazy_linear_predictor
from mglm.design.summation import Summation
from mglm.distributions.traits import traits
from mglm.engine.newton import Point, Solver, Stop
from mglm.engine.penalty import Penalty
from mglm.estimation.margins.cells import Cells
from mglm.estimation.margins.lazy_quasi import power_variance_terms
from mglm.estimation.margins.quasi import QuasiLikelihood, QuasiTerms
from mglm.numerics import Array
from mglm.numerics.information import Information
from mglm.numerics.lazy import RowValues, lazy, lazy_product
from mglm.numerics.special import weighted_sum

# Away from the canonical link, Fisher scoring converges only linearly. After so many steps, Newton's method finishes.
_MAX_FISHER_STEPS = 8
# Newton's result is judged on Fisher's information and not on its own, so it comes this many times as near.
_NEWTON_TOLERANCE_MARGIN = 10
# The shrinkages of the barrier method, each a tenth of the one before.
_BARRIER_SHRINKAGES = 10.0 ** -np.arange(1, 11)
# The tolerance at each of them, in standard errors, is this times the root of the shrinkage. That is because the
# likelihood of a row near the edge is in proportion to the shrinkage, and a distance is the root of a likelihood.
_BARRIER_TOLERANCE = 1e-3


class _ScoringSums(NamedTuple):
    """One block's share of a pass of Fisher scoring. The shares of all blocks add up.

    Attributes:
        value: The quasi-likelihood, before the dispersion. It is NaN if some mean is not valid.
        pearson: Pearson's statistic, or 0 if the family needs none.
        score: The sums by key behind the score, or None if some mean is not valid.
        information: The sums by key behind XᵀWX, or None likewise.
    """

    value: float
    pearson: float
    score: Any
    information: Any


_INVALID = _ScoringSums(value=np.nan, pearson=0.0, score=None, information=None)


@dataclass(frozen=True, eq=False)
class Scorer:
    """The quasi-likelihood of a GLM's coefficients, and its maximisation by Fisher scoring.

    It is minus half the deviance, but for a constant, and is not divided by the dispersion.

    Attributes:
        source: The table of cells, or the rows in the same form.
        maps: Take sums by key to the coefficients, and the coefficients to tables by key.
        family: Gives the variance function.
        link: The link of μ.
        variance_parameters: The parameters of the variance function, such as a Tweedie's power.
        residual_df: What Pearson's statistic is divided by to give the dispersion.
        loglik_unit: The amount of likelihood that counts as 1 in judging convergence, if there is no dispersion.
        overall_mean: The mean response of all rows.
        shrinkage: Each response is moved this share of the way to `overall_mean`, which keeps a fit off the edge of μ's
            range.
        uses_observed_information: Whether the information is the observed one, as in Newton's method, and not Fisher's.
        penalty: The penalty on the coefficients, if there is one.
    """

    source: Source[Cells]
    maps: CoefficientMaps
    family: Family
    link: Link
    variance_parameters: Mapping[str, float]
    residual_df: float
    loglik_unit: float = 1.0
    overall_mean: float = 0.0
    shrinkage: float = 0.0
    uses_observed_information: bool = False
    penalty: Penalty | None = None

    @property
    def solver(self) -> Solver:
        """Return the solver of this quasi-likelihood, less the penalty if there is one."""
        unpenalised = Solver(self._unpenalised_point)
        return unpenalised if self.penalty is None else self.penalty.penalised_solver(unpenalised)

    def at(self, beta: Array, steps: int = 0) -> Point | None:
        """Return the penalised quasi-likelihood with its derivatives at the coefficients `beta`, from one pass.

        It is None if they take some row outside the link's domain, or the family's. `steps` steps have led there.
        """
        return self.solver.at(beta, steps)

    def maximise(self, point: Point, tolerance: float, min_steps: int = 0) -> Point:
        """Return the point within `tolerance` standard errors of the maximum, or else the last that the solver reached.

        Fisher scoring starts at `point`, and goes on until at least `min_steps` steps have been counted. If a few steps
        do not converge, Newton's method takes over wherever the observed information is positive definite. The result
        always has this scorer's kind of information, and its `stop` says whether it converged.
        """
        if self.uses_observed_information:
            return self.solver.run(point, tolerance, min_steps)

        point = replace(self.solver, max_steps=_MAX_FISHER_STEPS).run(point, tolerance, min_steps)
        if point.stop == Stop.CONVERGED:
            return point

        newton = replace(self, uses_observed_information=True)
        newton_point = newton.at(point.vector, point.steps)
        if newton_point is not None and newton_point.information.is_definite:
            newton_point = newton.maximise(newton_point, tolerance / _NEWTON_TOLERANCE_MARGIN)
            point = self.at(newton_point.vector, newton_point.steps) or point
        return self.solver.run(point, tolerance)

    def maximise_with_barrier(self, beta: Array, steps: int) -> Point | None:
        """Return a point next to a maximum that may be on the edge of μ's range, by a barrier method.

        Responses that are shrunk towards the overall mean have their maximum inside the range. So Newton's method
        follows the maxima of ever less shrunken responses, from the coefficients `beta`. The count of steps goes on
        from `steps`. The result is None if some stage has no valid start.
        """
        for shrinkage in _BARRIER_SHRINKAGES:
            newton = replace(self, shrinkage=shrinkage, uses_observed_information=True)
            point = newton.at(beta, steps)
            if point is None:
                return None
            point = newton.maximise(point, _BARRIER_TOLERANCE * shrinkage**0.5)
            beta = point.vector
            steps = point.steps
        return replace(self, shrinkage=_BARRIER_SHRINKAGES[-1]).at(beta, steps)

    def quasi_likelihood(self, cells: Cells, tables: tuple[Array, ...]) -> QuasiLikelihood | None:
        """Return the quasi-likelihood of each cell or row of a block, or None if some η or μ is outside its range.

        `tables` are the coefficients, as each key's part of η.
        """
        eta = cells.eta(tables)
        if self.link.eta_range != REAL and not contains_all(self.link.eta_range, eta):
            return None

        mu = mean_of(self.link, eta)
        if not contains_all(self.family.mu_range, mu):
            return None

        y = self._shrunken(cells.mean)
        return QuasiLikelihood.of(self.family, self.link, self.variance_parameters, y, mu, lambda: eta, cells.exposure)

    def _shrunken(self, y: RowValues) -> RowValues:
        """Return the responses, moved the share `shrinkage` of the way to the overall mean."""
        return y + self.shrinkage * (self.overall_mean - y) if self.shrinkage > 0 else y

    @cached_property
    def _lazy_power(self) -> float | None:
        """Return the power of the variance function if the family and the link have a lazy form, or else None."""
        return traits(self.family).lazy_power(self.link, self.variance_parameters)

    @cached_property
    def _constant_information(self) -> dict[str, Information]:
        """Return the place where Fisher's information is kept after the first pass, if it does not depend on β.

        That is so for a gamma under the log link, and for least squares.
        """
        return {}

    @property
    def _is_log_linear(self) -> bool:
        """Return whether this is a Poisson likelihood under the log link, which needs only totals by key."""
        family_traits = traits(self.family)
        is_poisson_like = family_traits.power == 1 and not family_traits.is_scaled
        return is_poisson_like and self.link.multiplicative and self.shrinkage == 0

    def _unpenalised_point(self, beta: Array) -> Point | None:
        """Return the quasi-likelihood, its derivatives and the dispersion at `beta`, or None if it is not finite."""
        tables = self.maps.eta_tables(beta)
        information = self._constant_information.get("Fisher")
        needs_information = information is None
        sums = self.source.reduce(lambda cells: self._block_sums(cells, tables, needs_information))
        if not np.isfinite(sums.value):
            return None
        dispersion = sums.pearson / max(self.residual_df, 1) if has_unknown_scale(self.family) else self.loglik_unit
        if information is None:
            information = self.maps.information(sums.information)
            # A lazy power of 0 comes with the identity link, and one of 2 with the log link. So μ′²/V is 1.
            if self._lazy_power in (0, 2) and not self.uses_observed_information:
                self._constant_information["Fisher"] = information
        return Point(beta, sums.value, self.maps.to_coefficients(sums.score), information, dispersion)

    def _block_sums(self, cells: Cells, tables: tuple[Array, ...], needs_information: bool) -> _ScoringSums:
        """Return one block's quasi-likelihood, Pearson's statistic, and the sums behind the score and the information.

        With the weights m and μ′ = dμ/dη, the score is Xᵀ m(y − μ)μ′/V(μ), and Fisher's information is
        Xᵀ diag(mμ′²/V(μ)) X. `tables` are the coefficients, as each key's part of η.

        The information is the observed one if the scorer asks for that. The value is NaN if some mean is not valid.
        """
        terms = self._row_terms(cells, tables)
        if terms is None:
            return _INVALID
        if self._is_log_linear:
            return _log_linear_sums(cells, tables, terms)

        pearson = lazy_product(cells.weights, terms.squared_pearson_residual) if traits(self.family).is_scaled else 0.0
        if cells.scatter is not None and traits(self.family).is_scaled:
            # A table's cells also have the scatter of their rows.
            pearson = pearson + cells.scatter / terms.variance
        with Summation(cells.mean.size) as sums:
            totals = sums.totals([lazy_product(cells.weights, terms.loss), pearson, terms.is_valid])
            score = sums.by_keys(cells.pieces, lazy_product(cells.weights, terms.score))
            information = None
            if needs_information:
                information = sums.cross_products(
                    cells.pieces, cells.pieces, lazy_product(cells.weights, terms.information)
                )
        loss, pearson_statistic, n_valid = totals.tolist()
        if n_valid < cells.mean.size:
            return _INVALID
        return _ScoringSums(-loss / 2, pearson_statistic, score, information)

    def _row_terms(self, cells: Cells, tables: tuple[Array, ...]) -> QuasiTerms | None:
        """Return each cell's or row's terms: as lazy columns if possible, and otherwise from the family and the link.

        In the second case, the result is None if some η or μ is outside its range.
        """
        if self._lazy_power is not None and cells.exposure is None:
            eta = lazy_linear_predictor(cells.pieces, tables)
            eta = eta if cells.offset is None else eta + cells.offset
            y = self._shrunken(lazy(cells.mean))
            return power_variance_terms(self._lazy_power, y, eta, self.uses_observed_information)

        quasi_likelihood = self.quasi_likelihood(cells, tables)
        if quasi_likelihood is None:
            return None
        if self._is_log_linear:
            return QuasiTerms(quasi_likelihood.mu)
        return quasi_likelihood.row_terms(self.uses_observed_information)


def _log_linear_sums(cells: Cells, tables: tuple[Array, ...], terms: QuasiTerms) -> _ScoringSums:
    """Return one block's likelihood, score and information for a Poisson under the log link, from totals by key.

    With the weights m, the likelihood is Σ myη − Σ mμ but for a constant, the score is observed less fitted totals, and
    the information is Xᵀ diag(mμ) X. `tables` are the coefficients, as each key's part of η, and `terms` have the
    means.
    """
    fitted_counts = lazy_product(cells.weights, terms.mu)
    with Summation(cells.mean.size) as sums:
        totals = sums.totals([fitted_counts, terms.is_valid])
        information = sums.cross_products(cells.pieces, cells.pieces, fitted_counts)
        # For a piece that is only a key, the diagonal of the information already has the fitted totals.
        fitted_by_piece = [
            information[i, i] if piece.values is None else sums.by_keys([piece], fitted_counts)[0]
            for i, piece in enumerate(cells.pieces)
        ]
    fitted_total, n_valid = totals.tolist()
    if n_valid < cells.mean.size:
        return _INVALID

    score = tuple(
        observed - fitted.ravel() for observed, fitted in zip(cells.response_sums, fitted_by_piece, strict=True)
    )
    observed_times_eta = sum(map(weighted_sum, cells.response_sums, tables))
    return _ScoringSums(observed_times_eta - fitted_total, pearson=0.0, score=score, information=information)
