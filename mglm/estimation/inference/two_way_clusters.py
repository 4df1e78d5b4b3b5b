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
from mglm.design.maps import Maps
from mglm.engine.predictor import Predictor
from mglm.estimation.inference.clusters import Clusters, Scores, Support, amounts_of
from mglm.estimation.margins.result import GlmFit
from mglm.findings import Finding, Kind
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.matrices import whitening

# The repair takes the eigenvalues of a dense matrix, which for this many parameters takes several seconds.
MOST_PARAMETERS = 2_000
# A variance that is negative by less than this share of the cells' variance is rounding.
_ROUNDING = 1e-6
_REPAIRED = (
    "The two-way covariance gave some combinations of the parameters a negative variance. They have the variance of "
    "clusters by both columns together instead."
)
_TOO_LARGE = Finding(
    Kind.OTHER,
    f"With more than {MOST_PARAMETERS:,} parameters, the two-way covariance is the sum of the two one-way covariances. "
    "Rows that share both keys count twice, so errors can be up to 1.4 times too high. Estimates are not affected. For "
    "exact errors, pool levels with lump().",
)


@dataclass(eq=False)
class TwoWayClusters:
    """Two ways to cluster the same rows, and the `cells` in which they overlap. It is used as `Clusters` is."""

    first: Clusters
    second: Clusters
    cells: Clusters
    _is_repaired: bool = field(default=False, init=False)
    _counts_cells_twice: bool = field(default=False, init=False)

    @property
    def fits(self) -> Sequence[GlmFit]:
        return self.first.fits

    @property
    def counts(self) -> list[float]:
        """The lesser of the two numbers of clusters, which limits the precision of the errors."""
        return list(map(min, self.first.counts, self.second.counts))

    def meat(self, scores: Scores, maps: Sequence[Maps], by_row: Any = None) -> Covariance:
        """Return the covariance of the summed scores, which is positive semidefinite."""
        first = self.first.meat(scores, maps)
        second = self.second.meat(scores, maps)
        self._counts_cells_twice = first.size > MOST_PARAMETERS
        if self._counts_cells_twice:
            return first.plus(second)
        cells = self.cells.meat(scores, maps).matrix()
        meat = first.matrix() + second.matrix() - cells
        if not np.isfinite(meat).all():
            return Covariance.unknown(len(meat)).scaled(np.nan)
        repair = _repair(meat, cells)
        self._is_repaired = bool(repair.any())
        return Covariance.of(meat + repair)

    def supports(self, dependence: Sequence[Predictor], with_credibility: bool = False) -> list[Support]:
        """Return what the errors rest on. A term is thin if it is so in either way."""
        of_first = self.first.supports(dependence, with_credibility)
        of_second = self.second.supports(dependence, with_credibility)
        supports = [
            Support(first.findings + second.findings, first.thin_terms + second.thin_terms)
            for first, second in zip(of_first, of_second, strict=True)
        ]
        if self._counts_cells_twice:
            supports[0].findings.append(_TOO_LARGE)
        return supports

    def notes(self, number: int) -> list[str]:
        """Return what a summary says of that fit's errors, or with −1 of the copula's."""
        sizes = " and ".join(f"{way.count_in_words(number)} by {way.name}" for way in (self.first, self.second))
        if number >= 0 and self.fits[number].glm.spec.role == "amount":
            return [f"The {amounts_of(self.fits[number].glm.spec)} lie in {sizes}."]
        notes = [f"Errors are clustered in two ways, in {sizes}."]
        if self._is_repaired:
            notes.append(_REPAIRED)
        return notes


AnyClusters: TypeAlias = Clusters | TwoWayClusters


def clusters_by(
    keys: Sequence[Variable], source: Source[Block], fits: Sequence[GlmFit], n_obs: int, are_whole: bool = False
) -> AnyClusters:
    """Return the clusters for no key, one key or two."""
    if len(keys) < 2:
        return Clusters.of(keys, source, fits, n_obs, are_whole)
    first, second, cells = (Clusters.of(shared, source, fits, n_obs) for shared in (keys[:1], keys[1:], keys))
    return TwoWayClusters(first, second, cells)


def _repair(meat: Array, cells: Array) -> Array:
    """Return what to add to the meat, so that each direction with a negative variance has that of the cells instead.

    Cameron, Gelbach and Miller set negative eigenvalues to zero, which gives some combination of the estimates no error
    at all. Here the eigenvalues are also relative to the cells' meat, so they do not depend on units or contrasts.
    """
    root, inverse_root = whitening(cells)
    ratios, directions = np.linalg.eigh(inverse_root @ meat @ inverse_root.T)
    is_negative = ratios < -_ROUNDING
    negative = root @ directions[:, is_negative]
    return (negative * (1 - ratios[is_negative])) @ negative.T
