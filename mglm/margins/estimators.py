"""The estimators of one GLM: which start, which steps, and when to stop."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from mglm.base.family import ExponentialFamily
from mglm.data.source import Memory, Source
from mglm.design.aliasing import empty_combinations, identified
from mglm.design.design import Design
from mglm.errors import MglmError, listing
from mglm.findings import Finding, Kind
from mglm.margins import proper
from mglm.margins.cells import Cells, cell_table, cells_suffice, has_offset, needs_reweighing, reweighed, rows_as_cells
from mglm.margins.checks.existence import at_infinity, edge_levels, judged, with_finite_bases
from mglm.margins.closed_form import ClosedForm, Tally, linked, one_way, regression_start
from mglm.margins.density import fit_by_density
from mglm.margins.glm import Glm
from mglm.margins.parameters import Data, fit_parameters
from mglm.margins.properness import advice
from mglm.margins.rows import GlmSpec
from mglm.margins.scoring import Point, Scorer
from mglm.numerics import Array
from mglm.numerics.information import Covariance, Information

ESTIMATORS = ("auto", "cfe", "os-cfe", "mle", "nsc", "alm")
CLOSED = ("cfe", "os-cfe")


@dataclass
class Estimate:
    """`covariance` is before any Pearson dispersion.

    It covers the other parameters only if all were fitted together.
    """

    glm: Glm
    information: Information
    covariance: Covariance
    steps: int
    distance: float
    dispersion: float = 1.0
    loglik: float | None = None
    findings: list[Finding] = field(default_factory=list)
    known_totals: tuple[Any, ...] = ()


class Estimation:
    """The fit of one GLM, from its design and, if it has one, its table of cells."""

    def __init__(self, spec: GlmSpec, design: Design, data: Data, n_obs: float, cells: Cells | None) -> None:
        self.spec, self.data, self.n_obs, self.cells = spec, data, n_obs, cells
        self.tolerance = 0.01 if spec.estimator == "auto" else 1e-6
        self.on_cells = cells is not None and cells_suffice(spec, design)
        self.source: Source[Cells] = (
            Memory([cells]) if cells and self.on_cells else data.source.map(partial(rows_as_cells, spec, design))
        )
        self.tally = Tally.of(spec, self.source)
        design, moved = with_finite_bases(spec, design, self.tally)
        self.design = identified(design, design.maps.information(self.tally.gram), self.tally.mass)
        self._check_centre()
        edges = edge_levels(spec, self.design, self.tally, moved)
        self.findings = empty_combinations(self.design) + edges
        self.parameters = {**spec.family.start(), **spec.family._fixed}
        self.shrink = self._floor() if edges else 0.0

    def _check_centre(self) -> None:
        spec, centre = self.spec, self.tally.centre
        domain = spec.family.mu_range
        if spec.by_variance and not domain.low < centre < domain.high:
            what = "no claims at all" if centre <= domain.low else "a claim, or a success, on every row"
            remedy = "Remove occurrence" if spec.role == "occurrence" and centre > 0 else "Check the response and where"
            raise MglmError(f"The response is constant: there is {what}, so no estimate is finite. {remedy}.")
        if spec.by_variance and np.isnan(linked(spec, np.array([centre]))[0]) and domain.low >= 0:
            raise MglmError(f"The {spec.link} link cannot take the mean response, {centre:.6g}. Choose another link.")

    def _floor(self) -> float:
        """How small a share of the overall mean must be for a level to carry no weight."""
        family, centre = self.spec.family, self.tally.centre
        if not isinstance(family, ExponentialFamily):
            return 1e-10
        shares = 10.0 ** -np.array([0, 10, 20, 40, 80])
        weights = shares**2 / family.variance(centre * shares, **self._shape(self.parameters))
        return float(shares[np.append(np.flatnonzero(weights <= 2e-10 * weights[0]), -1)[0]])

    def _shape(self, parameters: dict[str, float]) -> dict[str, float]:
        return {name: parameters[name] for name in getattr(self.spec.family, "_variance_parameters", ())}

    def _scorer(self, parameters: dict[str, float]) -> Scorer:
        family, maps = self.spec.family, self.design.maps
        assert isinstance(family, ExponentialFamily)
        shape, residual_df = self._shape(parameters), self.n_obs - maps.size
        return Scorer(self.source, maps, family, self.spec.link, shape, residual_df, self.tally.centre, self.shrink)

    def _starts(self) -> Iterator[Array]:
        """The closed form if every cell is well filled; otherwise, or if that leaves the domain, cruder starts."""
        spec, design, cells = self.spec, self.design, self.cells
        filled = cells is not None and (self.n_obs >= 10 * cells.mean.size or cells.mean.size == design.maps.size)
        if cells is not None and filled and np.isfinite(linked(spec, cells.mean)).all():
            yield ClosedForm.of(spec, design, cells, None).beta
        regression = partial(regression_start, spec, design, self.source, self.tally.centre)
        if design.has_covariates and hasattr(spec.link, "gamma"):
            # Under a power link, g(y) is already close to linear in the covariates.
            yield regression(1e-3)
        if np.isfinite(linked(spec, np.array([self.tally.centre]))[0]):
            yield from one_way(spec, design, self.tally, self.shrink)
        yield regression(0.5)
        yield regression(1.0)

    def _no_start(self) -> MglmError:
        hint = advice(self.spec.family, self.spec.link)
        return MglmError(f"No starting point gives every row a valid mean and a finite likelihood. {hint}")

    def run(self) -> Estimate:
        if self.spec.estimator in CLOSED:
            estimate = self._closed()
        else:
            estimate = self._scored() if self.spec.by_variance else self._by_density()
            if estimate.distance > max(self.tolerance, 1e-3):
                text = (
                    f"The fit did not converge: after {estimate.steps} steps it is {estimate.distance:.3g} standard "
                    f"errors from the maximum. {advice(self.spec.family, self.spec.link)}"
                )
                estimate.findings.append(Finding(Kind.NOT_CONVERGED, text))
        estimate.findings[:0] = self.findings
        estimate.covariance, estimate.findings = judged(
            estimate.glm, estimate.information, estimate.covariance, estimate.findings
        )
        if self.spec.family._transform is None and not has_offset(self.spec):
            estimate.known_totals = (self.tally.mass, self.tally.response)
        return estimate

    def _glm(self, point: Point, previous: Glm | None = None) -> Glm:
        if previous is not None:
            return replace(previous, beta=point.beta)
        parameters, family = dict(self.parameters), self.spec.family
        if family._has_dispersion and "dispersion" not in family._fixed:
            parameters["dispersion"] = max(point.dispersion, 1e-300)
        return Glm(self.spec, self.design, point.beta, parameters, spread=float(np.sqrt(point.dispersion)) or 1.0)

    @property
    def _shape_is_free(self) -> bool:
        return not set(self._shape(self.parameters)) <= set(self.spec.family._fixed)

    def _closed_form(self, cells: Cells) -> ClosedForm:
        floor = cells.mean + self.shrink * (self.tally.centre - cells.mean) if self.shrink else None
        return ClosedForm.of(self.spec, self.design, cells, floor)

    def _settled_cells(self, cells: Cells) -> Cells:
        """The table, with offsets and exposure weighed by the variance function at the table's own closed form."""
        glm = None
        for _ in range(50 if needs_reweighing(self.spec) else 0):
            shape = self.parameters if glm is None else dict(glm.parameters)
            if (point := self._scorer(shape).at(self._closed_form(cells).beta)) is None:
                break
            glm = self._glm(point, glm)
            glm = fit_parameters(glm, self.data, self.n_obs)[0] if self._shape_is_free else glm
            reduction = partial(reweighed, self.spec, glm.mu, self._shape(dict(glm.parameters)))
            before, cells = cells, cell_table(self.data.source, self.spec, self.design, reduction)
            if np.allclose(cells.mean, before.mean, rtol=1e-6, atol=0):
                break
        return cells

    def _closed(self) -> Estimate:
        """Exactly the papers' formulas: the closed form, and one undamped step."""
        assert self.cells is not None
        cells = self._settled_cells(self.cells)
        closed = self._closed_form(cells)
        glm, beta, value = None, closed.beta, None
        scorer = self._scorer(self.parameters)
        for steps in range(1 + CLOSED.index(self.spec.estimator)):
            if (point := scorer.at(beta, steps)) is None:
                what = "The scoring step from the closed form" if steps else "The closed form"
                raise MglmError(f"{what} gives some cell a mean outside the family's range. Use estimator='auto'.")
            glm = self._glm(point, glm)
            if self._shape_is_free:
                glm, value = fit_parameters(glm, self.data, self.n_obs)
                scorer = self._scorer(dict(glm.parameters))
                point = scorer.at(beta, steps) or point
            beta = beta + point.step
        assert glm is not None and point is not None
        covariance = point.information.inverse() if point.steps else closed.covariance(scorer, cells)
        estimate = Estimate(glm, point.information, covariance, point.steps, point.distance, point.dispersion, value)
        if point.steps and point.distance > 0.5:
            text = (
                f"One step ends {point.distance:.3g} standard errors from the maximum likelihood estimate, because "
                "some cells are thin. Use estimator='auto', which takes more steps where they are needed."
            )
            estimate.findings.append(Finding(Kind.NOT_CONVERGED, text))
        return estimate

    def _scored(self) -> Estimate:
        scorer = self._scorer(self.parameters)
        start = next((point for point in map(scorer.at, self._starts()) if point is not None), None)
        if start is None:
            raise self._no_start()
        found: list[Finding] = []
        point = self._climb(scorer, start, 1.0 if self._shape_is_free else self.tolerance, found)
        glm, value = self._glm(point), None
        for _ in range(30 if self._shape_is_free else 0):
            # The coefficients and the variance's parameters are orthogonal, so turns converge in two or three rounds.
            glm, value = fit_parameters(self._glm(point, glm), self.data, self.n_obs)
            scorer = self._scorer(dict(glm.parameters))
            point = scorer.at(point.beta, point.steps) or point
            if point.distance <= self.tolerance or found:
                break
            settled = point.distance < 1e-3
            point, value = self._climb(scorer, point, self.tolerance, found), None
            if settled:
                break
        glm = self._glm(point, glm)
        distance = 0.0 if found else point.distance
        covariance = point.information.inverse()
        return Estimate(glm, point.information, covariance, point.steps, distance, point.dispersion, value, found[:1])

    def _climb(self, scorer: Scorer, start: Point, tolerance: float, found: list[Finding]) -> Point:
        """Solves for the coefficients, and adds to `found` if the maximum is on an edge or at infinity."""
        solver = {"nsc": proper.nsc, "alm": proper.alm}.get(self.spec.estimator)
        point = solver(scorer, start, tolerance) if solver else scorer.climb(start, tolerance, least=1)
        family = self.spec.family
        if not (family.discrete or family.zero_mass):
            return point
        with np.errstate(all="ignore"):
            edge = self.spec.link.link(np.array([family.mu_range.low, family.mu_range.high]))
        if np.isfinite(edge).any():
            return self._to_edge(scorer, start, point, tolerance, found)
        if not self.shrink and np.abs(point.step).max() > 0.05 and tolerance < 1:
            point = scorer.climb(point, 1e-6)
            # A step that stays long while the gain vanishes is a walk to infinity.
            if (moving := np.abs(self.design.reporting @ point.step * self._scales()) > 0.01).any():
                names = np.array(self.design.names)[moving].tolist()
                text = (
                    f"The data are separated: the likelihood rises for ever along {listing(names)}, so there is no "
                    "finite estimate, and those coefficients and errors mean nothing. Remove a term, or pool with "
                    "lump() or cut()."
                )
                found.append(Finding(Kind.NO_FINITE_ESTIMATE, text, tuple(names)))
        return point

    def _scales(self) -> Array:
        return 1 / np.maximum(abs(self.design.reporting).max(axis=1).toarray().ravel(), 1e-300)

    def _to_edge(self, scorer: Scorer, start: Point, point: Point, tolerance: float, found: list[Finding]) -> Point:
        if point.distance > tolerance or self._room(scorer, point) < 1e-4:
            point = scorer.along_barrier(start.beta, point.steps) or point
            if self._room(scorer, point) < 1e-6:
                text = (
                    "The maximum is on the boundary: some rows have a mean at the very end of its range, and the "
                    f"standard errors are not reliable. The {self.spec.family.default_link} link has no boundary."
                )
                found.append(Finding(Kind.BOUNDARY, text))
            else:
                point = scorer.climb(scorer.at(point.beta, point.steps) or point, tolerance)
        return point

    def _room(self, scorer: Scorer, point: Point) -> float:
        """The least distance of any mean from the ends of its range, as a share of the overall mean's."""
        tables, domain = scorer.maps.tables(point.beta), self.spec.family.mu_range

        def least(cells: Cells) -> list[float]:
            _, mu = scorer.means(cells, tables)  # type: ignore[misc]
            return [np.minimum(mu - domain.low, domain.high - mu).min(initial=np.inf)]

        return min(self.source.reduce(least)) / min(self.tally.centre - domain.low, domain.high - self.tally.centre)

    def _by_density(self) -> Estimate:
        if self.design.maps.size > 5000:
            raise MglmError(
                "With censoring, or without a variance function, the limit is 5,000 coefficients. Use lump()."
            )
        squares = self.source.reduce(lambda cells: float(cells.mass @ (cells.mean - self.tally.centre) ** 2))
        spread = float(np.sqrt(squares / self.tally.mass[0].sum())) or 1.0
        candidates = (Glm(self.spec, self.design, beta, self.parameters, spread=spread) for beta in self._starts())
        if (found := fit_by_density(candidates, self.data, self.n_obs, self.tolerance)) is None:
            raise self._no_start()
        glm, summit = found
        information = Information(summit.information)
        covariance = information.inverse()
        findings = at_infinity(glm, covariance)
        return Estimate(glm, information, covariance, summit.steps, summit.distance, 1.0, summit.value, findings)
