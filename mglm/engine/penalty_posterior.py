"""The posterior distribution of penalised effects, from which REML and the effective degrees of freedom are worked out.

A ridge λ|Rβ|²/2 is a normal prior on Rβ with the variance φ/λ. Its *standardised effects* z = √(λ/φ) Rβ have a standard
normal prior. Their posterior covariance is C = λRVRᵀ, where V is the inverse of the penalised information.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mglm.engine.penalty import Penalty
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

# With fewer effective degrees of freedom than this, nothing is left of a ridge's effects.
NEGLIGIBLE_EDF = 1e-3
# A credibility term with more levels than this is too large for the eigenvectors of its covariance at every update.
_MAX_LEVELS_FOR_EIGENVECTORS = 100
# Up to this many effects, a ridge's covariance is cheap to build as a dense matrix.
_MAX_DENSE_EFFECTS = 300
# The standardised effects have variances of at most 1. One below this is zero, but for rounding.
_MIN_VARIANCE = 1e-12


class _EffectCovariance(NamedTuple):
    """The posterior covariance of one ridge's standardised effects, as diag(`diagonal`) + `factor` · `factor`ᵀ.

    `diagonal` is zero except for the levels of an eliminated large factor. The covariance between two ridges is one's
    `factor` times the transpose of the other's.
    """

    diagonal: Array
    factor: Array


class EffectDirections(NamedTuple):
    """One ridge's standardised effects, along directions that are taken as independent.

    Attributes:
        credibilities: The share of each direction's prior variance that the data remove.
        squared_estimates: The square of each direction's posterior mean.
    """

    credibilities: Array
    squared_estimates: Array


@dataclass(frozen=True, eq=False)
class PenaltyPosterior:
    """The posterior covariance of each ridge's effects Rβ, in units in which their prior is standard normal.

    Attributes:
        penalty: The ridges, with their smoothing parameters.
        covariance: The covariance V of all the parameters, before it is multiplied by the dispersion.
    """

    penalty: Penalty
    covariance: Covariance

    def subset(self, is_kept: Array) -> "PenaltyPosterior":
        """Return the posterior of only the ridges that this mask marks."""
        if is_kept.all():
            return self
        return PenaltyPosterior(self.penalty.subset(is_kept), self.covariance)

    @cached_property
    def _effect_covariances(self) -> list[_EffectCovariance]:
        """Return the posterior covariance λRVRᵀ of each ridge's standardised effects, as a diagonal and a factor."""
        covariances = []
        for ridge, smoothing_parameter in zip(self.penalty.ridges, self.penalty.smoothing_parameters, strict=True):
            diagonal = smoothing_parameter * self.covariance.diagonal[ridge.columns[: ridge.rank]]
            factor = np.sqrt(smoothing_parameter) * ridge.root_times(self.covariance.factor)
            covariances.append(_EffectCovariance(diagonal, factor))
        return covariances

    @cached_property
    def _curve_noise(self) -> sparse.csr_array | None:
        """Return the covariance of all the standardised effects that a factor's many curves have beside the factor F.

        It is block diagonal, with a block for each level. It is None if there are no such curves.
        """
        if self.covariance.clusters is None or not self.penalty.ridges:
            return None
        roots = []
        for ridge, smoothing_parameter in zip(self.penalty.ridges, self.penalty.smoothing_parameters, strict=True):
            root = sparse.eye_array(ridge.rank) if ridge.root is None else ridge.root
            roots.append(np.sqrt(smoothing_parameter) * root)
        columns = np.concatenate([ridge.columns for ridge in self.penalty.ridges])
        loadings = sparse.csr_array(sparse.block_diag(roots)) @ self.covariance.clusters.loadings[columns]
        return sparse.csr_array(loadings @ loadings.T)

    @cached_property
    def _effect_slices(self) -> list[slice]:
        """Return where each ridge's effects lie among those of all ridges."""
        ends = np.cumsum([0, *(ridge.rank for ridge in self.penalty.ridges)])
        return [slice(start, stop) for start, stop in pairwise(ends.tolist())]

    @cached_property
    def credibilities(self) -> list[Array]:
        """Return, for each ridge, the share of each effect's prior variance that the data remove: 1 − λ diag(RVRᵀ).

        A ridge is a penalty λ|Rβ|²/2, and V is the inverse of the penalised information. For the levels of a
        credibility term, whose R is the identity, this is the credibility factor Z.
        """
        coefficient_variances = self.covariance.variances()
        credibilities = []
        for ridge, smoothing_parameter in zip(self.penalty.ridges, self.penalty.smoothing_parameters, strict=True):
            if ridge.root is None:
                variances = coefficient_variances[ridge.columns]
            else:
                variances = (ridge.root_times(self.covariance.factor) ** 2).sum(axis=1)
            credibilities.append(1 - smoothing_parameter * variances)

        if self._curve_noise is None:
            return credibilities
        noise = self._curve_noise.diagonal()
        return [values - noise[effects] for values, effects in zip(credibilities, self._effect_slices, strict=True)]

    @cached_property
    def edf(self) -> Array:
        """Return the effective degrees of freedom of each ridge's effects, which is the sum of their credibilities."""
        return np.array([credibilities.sum() for credibilities in self.credibilities])

    def independent_directions(self, estimates: Array) -> Iterator[EffectDirections]:
        """Yield each ridge's credibilities and squared standardised effects, along uncorrelated directions.

        The directions are the eigenvectors of the effects' posterior covariance. For a credibility term with many
        levels they are the levels themselves, whose correlations are then ignored. `estimates` are all the parameters,
        divided by the root of the dispersion.

        A ridge is a penalty λ|Rβ|²/2, and its standardised effects √(λ/φ) Rβ have a standard normal prior. A
        direction's credibility is 1 less its posterior variance. REML uses these to find the best λ of one ridge at a
        time.
        """
        by_ridge = zip(self.penalty.ridges, self.penalty.smoothing_parameters, self.credibilities, strict=True)
        for j, (ridge, smoothing_parameter, credibilities) in enumerate(by_ridge):
            effects = np.sqrt(smoothing_parameter) * ridge.root_times(estimates)
            if ridge.root is None and ridge.rank > _MAX_LEVELS_FOR_EIGENVECTORS:
                yield EffectDirections(credibilities, effects**2)
                continue

            factor = ridge.root_times(self.covariance.factor)
            diagonal_part = np.diag(self.covariance.diagonal[ridge.columns[: ridge.rank]])
            covariance = smoothing_parameter * (diagonal_part + factor @ factor.T)
            if self._curve_noise is not None:
                covariance += self._curve_noise[self._effect_slices[j], self._effect_slices[j]].toarray()
            variances, eigenvectors = np.linalg.eigh(covariance)
            yield EffectDirections(1 - variances, (effects @ eigenvectors) ** 2)

    def average_information(self, estimates: Array) -> Array:
        """Return twice REML's average information on the logs of the ridges' prior variances.

        It is the mean of the observed and the expected information (Gilmour, Thompson and Cullis, 1995), and needs no
        traces. With gⱼ = λⱼRⱼᵀRⱼβ, its entry (j, k) is δⱼₖ gⱼᵀβ − gⱼᵀVgₖ. `estimates` are the parameters β,
        divided by the root of the dispersion.

        A ridge is a penalty λⱼ|Rⱼβ|²/2, which is a normal prior with the variance φ/λⱼ. V is the inverse of the
        penalised information.
        """
        ridges = self.penalty.ridges
        gradients = np.zeros((len(ridges), estimates.size))
        for gradient, ridge, smoothing_parameter in zip(
            gradients, ridges, self.penalty.smoothing_parameters, strict=True
        ):
            gradient[ridge.columns] = smoothing_parameter * ridge.gradient(estimates)
        return np.diag(gradients @ estimates) - gradients @ self.covariance.times(gradients.T)

    @cached_property
    def information(self) -> Array:
        """Return twice REML's expected information on the logs of the ridges' prior variances.

        A ridge is a penalty λ|Rβ|²/2, which is a normal prior with the variance φ/λ. Let C be the posterior covariance
        of the standardised effects √(λ/φ) Rβ of all ridges. The entry for two ridges is the sum of the squares of their
        block of C − I.
        """
        if self._curve_noise is not None:
            return self._information_with_curves(self._curve_noise)

        covariances = self._effect_covariances
        n_ridges = len(covariances)
        information = np.zeros((n_ridges, n_ridges))

        small_ridges = [
            j
            for j, covariance in enumerate(covariances)
            if len(covariance.factor) <= max(covariance.factor.shape[1], _MAX_DENSE_EFFECTS)
        ]
        if small_ridges:
            of_small = _sums_of_squared_blocks([covariances[j] for j in small_ridges])
            information[np.ix_(small_ridges, small_ridges)] = of_small

        for j in range(n_ridges):
            if j not in small_ridges:
                information[j] = information[:, j] = self._information_of_large_ridge(j)
        return information

    def _information_with_curves(self, curve_noise: sparse.csr_array) -> Array:
        """Return twice REML's information beside a factor's many curves, from one ridge's rows of C − I at a time.

        C = `curve_noise` + FFᵀ is the posterior covariance of the standardised effects of all ridges.
        """
        factor = np.vstack([covariance.factor for covariance in self._effect_covariances])
        sparse_part = curve_noise - sparse.eye_array(len(factor), format="csr")
        starts = [effects.start for effects in self._effect_slices]

        information = []
        for effects in self._effect_slices:
            rows = sparse_part[effects] + factor[effects] @ factor.T
            information.append(np.add.reduceat((rows**2).sum(axis=0), starts))
        return np.array(information)

    def _information_of_large_ridge(self, index: int) -> Array:
        """Return one ridge's row of twice REML's information, without a matrix over the ridge's many levels.

        Each entry is the sum of the squares of a block of C − I, where C = diag(d) + FFᵀ is the posterior covariance of
        the standardised effects. With the small matrix G = FⱼᵀFⱼ of this ridge, the entry for another ridge is
        trace(FₖGFₖᵀ). The ridge's own entry is trace(G²) + Σ (1 − d)(2Z − (1 − d)), where Z are its credibilities.

        A ridge is a penalty λ|Rβ|²/2, and its standardised effects are √(λ/φ) Rβ. Z is 1 less an effect's posterior
        variance. The information is on the logs of the prior variances φ/λ.
        """
        diagonal, factor = self._effect_covariances[index]
        gram = factor.T @ factor

        row = np.empty(len(self._effect_covariances))
        for k, other in enumerate(self._effect_covariances):
            if k != index:
                row[k] = np.sum((other.factor @ gram) * other.factor)

        complement = 1 - diagonal
        row[index] = np.sum(gram**2) + complement @ (2 * self.credibilities[index] - complement)
        return row

    def log_determinant(self) -> float:
        """Return the log-determinant of the posterior covariance of all the ridges' standardised effects.

        Directions that a constraint has fixed have no variance, and are left out. The levels of an eliminated large
        factor have the covariance D + FFᵀ, whose determinant is |D| |I + FᵀD⁻¹F|. The other effects, with the factor G,
        then contribute their covariance given those levels, which is G (I + FᵀD⁻¹F)⁻¹ Gᵀ. The same holds for a
        factor's many curves, whose D is block diagonal.

        A ridge is a penalty λ|Rβ|²/2, and its standardised effects are √(λ/φ) Rβ. An eliminated factor is one whose
        diagonal block of the information is stored apart, since it has many levels.
        """
        n_columns = self.covariance.factor.shape[1]
        log_det_of_diagonal = 0.0
        precision = np.eye(n_columns)
        other_factors = [np.zeros((0, n_columns))]
        if self._curve_noise is None:
            for diagonal, factor in self._effect_covariances:
                if diagonal.any():
                    log_det_of_diagonal += np.log(diagonal).sum()
                    precision = precision + factor.T @ (factor / diagonal[:, None])
                else:
                    other_factors.append(factor)
        else:
            factor = np.vstack([covariance.factor for covariance in self._effect_covariances])
            is_curve = self._curve_noise.diagonal() > 0
            log_det_of_diagonal, solved = _log_det_and_solution(
                self._curve_noise[is_curve][:, is_curve], factor[is_curve]
            )
            precision += factor[is_curve].T @ solved
            other_factors.append(factor[~is_curve])
        _, log_det_of_precision = np.linalg.slogdet(precision)

        other_factor = np.vstack(other_factors)
        variances = np.linalg.eigvalsh(other_factor @ np.linalg.solve(precision, other_factor.T))
        log_det_of_others = np.log(variances[variances > _MIN_VARIANCE]).sum()
        return float(log_det_of_diagonal + log_det_of_precision + log_det_of_others)


def _log_det_and_solution(matrix: sparse.csr_array, right_side: Array) -> tuple[float, Array]:
    """Return log |M| and M⁻¹ · `right_side` for a sparse positive definite matrix M, from its LU factorisation."""
    from scipy.sparse.linalg import splu

    factors = splu(matrix.T)
    return float(np.log(np.abs(factors.U.diagonal())).sum()), factors.solve(right_side)


def _sums_of_squared_blocks(covariances: list[_EffectCovariance]) -> Array:
    """Return, for each pair of ridges, the sum of the squares of their block of C − I.

    C is the joint posterior covariance of these ridges' standardised effects, and is built as a dense matrix. The
    result is twice REML's information on the logs of their prior variances.

    A ridge is a penalty λ|Rβ|²/2. Its prior variance is φ/λ, and its standardised effects are √(λ/φ) Rβ.
    """
    factor = np.vstack([covariance.factor for covariance in covariances])
    diagonal = np.concatenate([covariance.diagonal for covariance in covariances])
    squares = factor @ factor.T
    squares[np.diag_indices(len(factor))] += diagonal - 1
    squares *= squares

    block_starts = np.cumsum([0, *(len(covariance.factor) for covariance in covariances[:-1])])
    return np.add.reduceat(np.add.reduceat(squares, block_starts, axis=1), block_starts)
