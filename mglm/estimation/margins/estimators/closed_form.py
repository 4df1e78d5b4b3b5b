"""Estimates without iteration: the CFE of Brouste, Dutang and Rohmer (2022)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mglm.data.source import Source
from mglm.design.design import Design
from mglm.design.products import cross, project, totals
from mglm.design.terms import Columns
from mglm.distributions.model.rows import GlmSpec
from mglm.errors import MglmError
from mglm.estimation.margins.cells import Cells, without_offset
from mglm.estimation.margins.estimators.scoring import Scorer
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.information import Information


@dataclass(frozen=True)
class Tally:
    """Σ m and Σ my for each key, and XᵀX with the number of cells or rows in it."""

    mass: tuple[Array, ...]
    response: tuple[Array, ...]
    gram: Any
    cells: int

    @classmethod
    def of(cls, spec: GlmSpec, source: Source[Cells]) -> "Tally":
        def sums(cells: Cells) -> tuple[Any, ...]:
            offset = cells.offset if takes_offset_out(spec) else None
            mean, mass = without_offset(spec, cells.mean, cells.mass, offset)
            # Any positive weights show the rank, and equal ones show it best.
            gram = cross(cells.pieces, cells.pieces, np.ones(mass.size))
            keyed = all(piece.values is None for piece in cells.pieces)
            observed = cells.observed if keyed and offset is None else totals(cells.pieces, mass * mean)
            return totals(cells.pieces, mass), observed, gram, mass.size

        return cls(*source.reduce(sums))

    @property
    def centre(self) -> float:
        return float(self.response[0].sum() / self.mass[0].sum())

    def means(self, design: Design, term: Columns) -> Array:
        """The mean of each combination of the term's levels; NaN where there are no rows."""
        with np.errstate(invalid="ignore"):
            return design.by_term(term, self.response) / design.by_term(term, self.mass)


def takes_offset_out(spec: GlmSpec) -> bool:
    """Return whether a tally's means are free of the offset: divided by its factor, or on the whole line less it."""
    means = spec.family.mu_range
    # A probability over its offset's factor would pass for more than certainty.
    if np.isfinite(means.high):
        return False
    return spec.link.multiplicative or means.low < 0


def linked(spec: GlmSpec, mean: Array) -> Array:
    """g(ȳ), or NaN where the link or the family cannot take that mean."""
    with np.errstate(all="ignore"):
        eta = np.asarray(spec.link.link(mean), dtype=float)
        usable = np.isfinite(eta) & spec.family.mu_range.contains(mean) & spec.link.eta_range.contains(eta)
    return np.where(usable, eta, np.nan)


@dataclass(frozen=True)
class ClosedForm:
    """β = (QᵀQ)⁻¹Qᵀg(ȳ) over the cells that are `used`. Constraints are already part of Q's basis."""

    beta: Array
    used: Array
    gram: Information

    @classmethod
    def of(cls, spec: GlmSpec, design: Design, cells: Cells, floor: Array | None) -> "ClosedForm":
        """`floor` stands in for the means of the other cells, but only for what the used cells leave undetermined."""
        eta = linked(spec, cells.mean)
        used = np.isfinite(eta)
        weights = used.astype(float)
        gram = design.maps.information(cross(cells.pieces, cells.pieces, weights))
        if not used.all() and (gram.dependent_columns() or gram.pivots.min(initial=1) < 0.5):
            if floor is None:
                raise MglmError(
                    "The cells whose mean the link can take do not determine every coefficient, so there is no closed "
                    "form. Use estimator='auto', or fewer levels."
                )
            eta, weights = np.where(used, eta, linked(spec, floor)), np.where(used, 1.0, 1e-9)
            gram = design.maps.information(cross(cells.pieces, cells.pieces, weights))
        right = design.maps.vector(project(cells.pieces, weights * np.nan_to_num(eta)))
        return cls(gram.solve(right), weights, gram)

    def covariance(self, scorer: Scorer, cells: Cells) -> Covariance:
        """The sandwich (QᵀQ)⁻¹QᵀΣQ(QᵀQ)⁻¹ with Σ = V(μ)g′(μ)²/m, before the dispersion."""
        maps = scorer.maps
        quasi = scorer.quasi(cells, maps.tables(self.beta))
        assert quasi is not None
        spread = quasi.variance / quasi.slope**2 / cells.mass
        meat = maps.matrix(maps, cross(cells.pieces, cells.pieces, self.used**2 * spread))
        bread = self.gram.inverse()
        return Covariance.of(bread.times(bread.times(meat).T))
