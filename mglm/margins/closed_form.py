"""Estimates without iteration: the CFE of Brouste, Dutang and Rohmer (2022), and one-way relativities."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mglm.data.source import Source
from mglm.design.design import Design
from mglm.design.products import cross, project, totals
from mglm.design.terms import Columns
from mglm.errors import MglmError
from mglm.margins.cells import Cells, without_offset
from mglm.margins.rows import GlmSpec
from mglm.margins.scoring import Scorer
from mglm.numerics import Array
from mglm.numerics.information import Covariance, Information


@dataclass(frozen=True)
class Tally:
    """Σ m and Σ my for each key, and XᵀMX."""

    mass: tuple[Array, ...]
    response: tuple[Array, ...]
    gram: Any

    @classmethod
    def of(cls, spec: GlmSpec, source: Source[Cells]) -> "Tally":
        def sums(cells: Cells) -> tuple[Any, ...]:
            mean, mass = without_offset(spec, cells.mean, cells.mass, cells.offset)
            # Any positive weights show the rank, and equal ones show it best.
            gram = cross(cells.pieces, cells.pieces, np.ones(mass.size))
            observed = cells.observed if cells.offset is None else totals(cells.pieces, mass * mean)
            return totals(cells.pieces, mass), observed, gram

        return cls(*source.reduce(sums))

    @property
    def centre(self) -> float:
        return float(self.response[0].sum() / self.mass[0].sum())

    def means(self, design: Design, term: Columns) -> Array:
        """The mean of each combination of the term's levels; NaN where there are no rows."""
        with np.errstate(invalid="ignore"):
            return design.by_term(term, self.response) / design.by_term(term, self.mass)


def linked(spec: GlmSpec, mean: Array) -> Array:
    """g(ȳ), or NaN where the link or the family cannot take that mean."""
    with np.errstate(all="ignore"):
        eta = np.asarray(spec.link.link(mean), dtype=float)
        usable = np.isfinite(eta) & spec.family.mu_range.contains(mean) & spec.link.eta_range.contains(eta)
    return np.where(usable, eta, np.nan)


def one_way(spec: GlmSpec, design: Design, tally: Tally, shrink: float) -> Iterator[Array]:
    """Starting points: each factor's own relativities, and then the overall mean alone."""
    base = float(linked(spec, np.array([tally.centre]))[0])
    if design.constant is None:
        return
    flat = base * design.constant
    full = flat.copy()
    for term in (term for term in design.terms if len(term.members) == len(term.factors) == 1 and term.width):
        means = tally.means(design, term)
        effects = np.nan_to_num(linked(spec, means + shrink * (tally.centre - means)) - base)
        coefficients, shift = _express(term.coding, effects)
        full[term.span] += coefficients
        full += shift * design.constant
    for beta in (full, flat):
        if design.basis is None:
            yield beta
        else:
            # The nearest point, by least squares on η, that the constraints allow.
            target = design.maps.matrix(design.free_maps, tally.gram) @ beta
            yield design.maps.information(tally.gram).solve(target)


def _express(coding: Any, effects: Array) -> tuple[Array, float]:
    """Coefficients and a constant that give each level its effect."""
    entries = np.diff(coding.indptr)
    if entries.max() <= 1 and coding.nnz == coding.shape[1]:
        shift = float(effects[entries == 0].sum())
        return coding.T @ (effects - shift) / (coding.T @ (coding @ np.ones(coding.shape[1]))), shift
    solution = np.linalg.lstsq(np.c_[coding.toarray(), np.ones(effects.size)], effects)[0]
    return solution[:-1], float(solution[-1])


def regression_start(spec: GlmSpec, design: Design, source: Source[Cells], centre: float, pull: float) -> Array:
    """Least squares on g(y), with y pulled that share of the way towards the overall mean."""

    def sums(cells: Cells) -> tuple[Any, Any]:
        eta = linked(spec, cells.mean + pull * (centre - cells.mean)) - (0 if cells.offset is None else cells.offset)
        weights = cells.mass * np.isfinite(eta)
        return project(cells.pieces, weights * np.nan_to_num(eta)), cross(cells.pieces, cells.pieces, weights)

    right, gram = source.reduce(sums)
    return design.maps.information(gram).solve(design.maps.vector(right))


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
        tables = maps.tables(self.beta)
        eta, mu = scorer.means(cells, tables)  # type: ignore[misc]
        spread = scorer.variance(cells, mu) / scorer.link.inverse_derivative(eta) ** 2 / cells.mass
        meat = maps.matrix(maps, cross(cells.pieces, cells.pieces, self.used**2 * spread))
        bread = self.gram.inverse()
        return Covariance.of(bread.times(bread.times(meat).T))
