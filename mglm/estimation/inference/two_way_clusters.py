"""The meat of a sandwich whose rows are dependent if they share either of two keys, such as a customer or a year.

It is the meat by the first key, plus that by the second, less that by the cells which share both (Cameron, Gelbach and
Miller, 2011).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.maps import CoefficientMaps
from mglm.engine.predictor import Predictor
from mglm.estimation.inference.clusters import ALL_ROWS, Clusters, ClusterSupport, ScoreFunction, noun_for_amounts
from mglm.estimation.margins.result import GlmFit
from mglm.findings import Finding, FindingKind
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.matrices import whitening

# The repair takes the eigenvalues of a dense matrix, which for this many parameters takes several seconds.
MAX_PARAMETERS = 2_000
# A variance that is negative by less than this fraction of the cells' variance is rounding.
_NEGATIVE_VARIANCE_TOLERANCE = 1e-6
_NOTE_ON_REPAIR = (
    "The two-way covariance gave some combinations of the parameters a negative variance. They have the variance of "
    "clusters by both columns together instead."
)
_CELLS_COUNT_TWICE = Finding(
    FindingKind.OTHER,
    f"With more than {MAX_PARAMETERS:,} parameters, the two-way covariance is the sum of the two one-way covariances. "
    "Rows that share both keys count twice, so errors can be up to 1.4 times too high. Estimates are not affected. For "
    "exact errors, pool levels with lump().",
)


@dataclass(eq=False)
class TwoWayClusters:
    """Two ways to cluster the same rows, for two-way clustered errors. It is used as `Clusters` is.

    `meat` records whether it had to depart from the formula. `supports` and `notes` report that, so they come after it.

    Attributes:
        first: The clusters by the first key.
        second: The clusters by the second key.
        cells: The clusters of rows that share both keys.
    """

    first: Clusters
    second: Clusters
    cells: Clusters
    _is_repaired: bool = field(default=False, init=False)
    _counts_cells_twice: bool = field(default=False, init=False)

    @property
    def fits(self) -> Sequence[GlmFit]:
        """Return the fitted GLMs of all the margins."""
        return self.first.fits

    @property
    def counts(self) -> list[float]:
        """Return the lesser of the two numbers of clusters, which limits precision: by GLM, and last in all rows."""
        return list(map(min, self.first.counts, self.second.counts))

    def meat(
        self,
        scores: ScoreFunction,
        maps: Sequence[CoefficientMaps],
        row_products: dict[tuple[int, int], Any] | None = None,
    ) -> Covariance:
        """Return the two-way meat M₁ + M₂ − M₁₂ of Cameron, Gelbach and Miller (2011), made positive semidefinite.

        M₁, M₂ and M₁₂ are the one-way meats by the first key, by the second, and by both. With too many parameters for
        a dense matrix, the result is M₁ + M₂, which errs on the high side.

        Args:
            scores: Takes a block to its rows' scores, for each predictor.
            maps: For each predictor, the maps that take those scores to its coefficients.
            row_products: Not used, since it serves only where each row is a cluster.
        """
        first_meat = self.first.meat(scores, maps)
        second_meat = self.second.meat(scores, maps)
        self._counts_cells_twice = first_meat.size > MAX_PARAMETERS
        if self._counts_cells_twice:
            return first_meat.plus(second_meat)

        cells_meat = self.cells.meat(scores, maps).matrix()
        meat = first_meat.matrix() + second_meat.matrix() - cells_meat
        if not np.isfinite(meat).all():
            return Covariance.zeros(len(meat)).scaled(np.nan)
        repair = _repair_of_negative_variances(meat, cells_meat)
        self._is_repaired = bool(repair.any())
        return Covariance.from_dense(meat + repair)

    def supports(self, copula_predictors: Sequence[Predictor], with_credibility: bool = False) -> list[ClusterSupport]:
        """Return the warnings of few clusters, and the terms that rest on few: for each GLM, and last for the copula.

        A term is thin if it is so by either key. The first GLM also carries any warning about the meat as a whole.

        Args:
            copula_predictors: The predictor of the copula's formula, or nothing if it has no formula.
            with_credibility: Whether to judge credibility terms too. Their thin levels have the error of their prior.
        """
        by_first_key = self.first.supports(copula_predictors, with_credibility)
        by_second_key = self.second.supports(copula_predictors, with_credibility)
        supports = [
            ClusterSupport(first.findings + second.findings, first.thin_terms + second.thin_terms)
            for first, second in zip(by_first_key, by_second_key, strict=True)
        ]
        if self._counts_cells_twice:
            supports[0].findings.append(_CELLS_COUNT_TWICE)
        return supports

    def notes(self, glm_index: int) -> list[str]:
        """Return what a summary says of the clusters behind one GLM's errors, or with `ALL_ROWS` the copula's."""
        count_texts = [f"{way.count_in_words(glm_index)} by {way.name}" for way in (self.first, self.second)]
        both_counts = " and ".join(count_texts)
        if glm_index != ALL_ROWS and self.fits[glm_index].glm.spec.role == "amount":
            return [f"The {noun_for_amounts(self.fits[glm_index].glm.spec)} lie in {both_counts}."]
        notes = [f"Errors are clustered in two ways, in {both_counts}."]
        if self._is_repaired:
            notes.append(_NOTE_ON_REPAIR)
        return notes


AnyClusters: TypeAlias = Clusters | TwoWayClusters


def clusters_by(
    keys: Sequence[Variable], source: Source[Block], fits: Sequence[GlmFit], n_obs: int, are_block_units: bool = False
) -> AnyClusters:
    """Return the clusters of a fit's rows: single rows for no key, one-way for one key, and two-way for two.

    Args:
        keys: The columns to cluster by.
        source: The rows of the fit.
        fits: The fitted GLMs of all the margins.
        n_obs: The number of rows of the whole model.
        are_block_units: Whether the source's blocks are sorted by the one key, and split no cluster.
    """
    if len(keys) < 2:
        return Clusters.of(keys, source, fits, n_obs, are_block_units)
    return TwoWayClusters(
        first=Clusters.of(keys[:1], source, fits, n_obs),
        second=Clusters.of(keys[1:], source, fits, n_obs),
        cells=Clusters.of(keys, source, fits, n_obs),
    )


def _repair_of_negative_variances(meat: Array, cells_meat: Array) -> Array:
    """Return what to add to a two-way meat, so that each direction with a negative variance has that of `cells_meat`.

    `cells_meat` is the one-way meat of the rows that share both keys. Cameron, Gelbach and Miller set negative
    eigenvalues to zero, which gives some combination of the estimates no error at all. Here the eigenvalues are
    relative to the cells' meat, so they do not depend on units or contrasts, and a negative one is raised to 1.
    """
    root, inverse_root = whitening(cells_meat)
    variance_ratios, directions = np.linalg.eigh(inverse_root @ meat @ inverse_root.T)
    is_negative = variance_ratios < -_NEGATIVE_VARIANCE_TOLERANCE
    negative_directions = root @ directions[:, is_negative]
    return (negative_directions * (1 - variance_ratios[is_negative])) @ negative_directions.T
