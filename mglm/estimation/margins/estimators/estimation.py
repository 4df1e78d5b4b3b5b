"""The estimators of one GLM: which start, which steps, and when to stop."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mglm.base.family import ExponentialFamily, fixed, has_dispersion, is_scaled
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.data.source import Memory, Source
from mglm.design.aliasing import empty_combinations, identified
from mglm.design.design import Design
from mglm.design.penalties import fusibles, penalised_gram, ridges
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import GlmSpec, Size
from mglm.distributions.traits import traits
from mglm.engine.learning import PenaltySearch, settled
from mglm.engine.newton import Point
from mglm.engine.penalty import Penalty, plain_of
from mglm.engine.predictor import Predictor
from mglm.errors import MglmError
from mglm.estimation.margins.cells import Cells, cell_table, cells_suffice, needs_reweighing, reweighed, rows_as_cells
from mglm.estimation.margins.estimators import power_solvers
from mglm.estimation.margins.estimators.boundary_fit import fit_to_limits
from mglm.estimation.margins.estimators.closed_form import ClosedForm, Tally, linked
from mglm.estimation.margins.estimators.constants import Profile, fit_constants
from mglm.estimation.margins.estimators.density import first_valid, with_formulas
from mglm.estimation.margins.estimators.existence import (
    NEARLY_FLAT,
    at_infinity,
    check_claims_in_formulas,
    edge_levels,
    judged,
    with_finite_bases,
)
from mglm.estimation.margins.estimators.limits import EndOfScoring
from mglm.estimation.margins.estimators.nil_claims import start_with_nil_claims, without_false_peak
from mglm.estimation.margins.estimators.scoring import Scorer
from mglm.estimation.margins.estimators.starts import approached, starts, unit_coefficients
from mglm.estimation.margins.properness import advice
from mglm.families.nil_claims import OCCURRENCE
from mglm.findings import Finding, Kind
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

ESTIMATORS = ("auto", "cfe", "os-cfe", "mle", "nsc", "alm")
CLOSED = ("cfe", "os-cfe")
# A variance's parameters have settled by then, and groups that kept changing would never let the turns end.
_LEARNING_TURNS = 3


@dataclass
class Estimate:
    """Where the solver left a GLM. `covariance` is that of the point's vector, before any Pearson dispersion.

    `profile` is there if the constants have been fitted at these very coefficients. `at_limit` says that the
    supremum is on an edge or at infinity.
    """

    glm: Glm
    point: Point
    covariance: Covariance
    findings: list[Finding] = field(default_factory=list)
    profile: Profile | None = None
    at_limit: bool = False


class Estimation:
    """The fit of one GLM, from the design of μ, those of `others` with a formula, and any table of cells."""

    def __init__(
        self,
        spec: GlmSpec,
        design: Design,
        others: Mapping[str, Design],
        data: PreparedData,
        size: Size,
        cells: Cells | None,
    ) -> None:
        self.spec, self.others, self.data, self.size, self.cells = spec, others, data, size, cells
        self.tolerance = 0.01 if spec.estimator == "auto" else 1e-6
        self.on_cells = cells is not None and cells_suffice(spec, design)
        self.source: Source[Cells] = (
            Memory([cells]) if cells and self.on_cells else data.source.map(partial(rows_as_cells, spec, design))
        )
        self.tally = Tally.of(spec, self.source)
        design, moved = with_finite_bases(spec, design, self._excess(design) or self.tally)
        self.bases = " and ".join(f"{factor.variable.name} {factor.levels[base]!r}" for factor, base in moved.items())
        self._gram = penalised_gram(design, self.tally.gram)
        self.design = identified(design, self._gram, self.tally.mass)
        self._check_centre()
        edges = edge_levels(spec, self.design, self.tally, moved)
        self.edge_terms = [term for term, _ in edges]
        self.findings = empty_combinations(self.design) + [finding for _, finding in edges]
        usual = dict(spec.family.start())
        if has_dispersion(spec.family):
            usual["dispersion"] *= size.weights / size.rows
        usual |= fixed(spec.family)
        self.parameters = {name: usual[name] for name in spec.family.parameters}
        self.shrink = self._floor() if edges else 0.0
        self.penalty: Penalty | None = None
        self.residual_df = size.rows - self.design.maps.size

    def _excess(self, design: Design) -> Tally | None:
        """Of a truncated count over the least that it can be. A level without any has a μ of zero."""
        spec = self.spec
        if not (spec.is_truncated and spec.family.discrete and design.factors):
            return None

        def cells(block: Block) -> Cells:
            rows = spec.rows(block)
            assert rows.threshold is not None
            excess = replace(rows, y=rows.y - np.maximum(np.floor(rows.threshold) + 1, 0))
            return replace(rows_as_cells(spec, design, block), mean=excess.rate)

        return Tally.of(spec, self.data.source.map(cells))

    def _check_centre(self) -> None:
        spec, centre = self.spec, self.tally.centre
        domain = spec.family.mu_range
        is_bare = traits(spec.family).has_atoms and centre == domain.low == spec.family.support.low
        if (spec.has_deviance or (is_bare and not spec.is_truncated)) and not domain.low < centre < domain.high:
            what = "no claims at all" if centre <= domain.low else "a claim, or a success, on every row"
            remedy = "Remove occurrence" if spec.role == "occurrence" and centre > 0 else "Check the response and where"
            raise MglmError(f"The response is constant: there is {what}, so no estimate is finite. {remedy}.")
        if spec.has_deviance and np.isnan(linked(spec, np.array([centre]))[0]) and domain.low >= 0:
            raise MglmError(f"The {spec.link} link cannot take the mean response, {centre:.6g}. Choose another link.")

    def _floor(self) -> float:
        """How small a share of the overall mean must be for a level to carry no weight."""
        family, centre = self.spec.family, self.tally.centre
        if not (isinstance(family, ExponentialFamily) and traits(family).has_variance):
            return 1e-10
        shares = 10.0 ** -np.array([0, 10, 20, 40, 80])
        weights = shares**2 / family.variance(centre * shares, **traits(family).shape(self.parameters))
        return float(shares[np.append(np.flatnonzero(weights <= 2e-10 * weights[0]), -1)[0]])

    def _scorer(self, parameters: Mapping[str, float]) -> Scorer:
        family, maps, size = self.spec.family, self.design.maps, self.size
        shape, unit = traits(family).shape(parameters), size.unit(family)
        return Scorer(
            self.source,
            maps,
            family,
            self.spec.link,
            shape,
            self.residual_df,
            unit,
            self.tally.centre,
            self.shrink,
            penalty=self.penalty,
        )

    def _starts(self) -> Iterator[Array]:
        return starts(self.spec, self.design, self.source, self.cells, self.tally, self.size, self.shrink)

    def _no_start(self) -> MglmError:
        hint = advice(self.spec.family, self.spec.link)
        return MglmError(f"No starting point gives every row a valid mean and a finite likelihood. {hint}")

    def run(self) -> Estimate:
        if self.spec.estimator in CLOSED:
            estimate = self._closed()
        else:
            estimate = self._scored() if self.spec.by_variance else self._by_density()
            if not estimate.at_limit and (point := estimate.point).distance > max(self.tolerance, 1e-3):
                text = (
                    f"The fit did not converge: after {point.steps} steps it is {point.distance:.3g} standard "
                    f"errors from the maximum. {advice(self.spec.family, self.spec.link)}"
                )
                estimate.findings.append(Finding(Kind.NOT_CONVERGED, text))
        estimate.findings[:0] = self.findings
        estimate.covariance, estimate.findings = judged(
            estimate.glm, estimate.point.information, estimate.covariance, estimate.findings
        )
        return estimate

    def _glm(self, point: Point, previous: Glm | None = None) -> Glm:
        if previous is not None:
            return replace(previous, mean=previous.mean.at(point.vector), penalty=self.penalty)
        parameters, family = dict(self.parameters), self.spec.family
        if has_dispersion(family) and "dispersion" not in fixed(family):
            parameters["dispersion"] = max(point.dispersion, 1e-300)
        return Glm(
            self.spec,
            Predictor(self.design, self.spec.link, point.vector),
            parameters,
            spread=float(np.sqrt(point.dispersion)) or 1.0,
            penalty=self.penalty,
        )

    @property
    def _shape_is_free(self) -> bool:
        return not set(traits(self.spec.family).variance_parameters) <= set(fixed(self.spec.family))

    def _closed_form(self, cells: Cells) -> ClosedForm:
        floor = cells.mean + self.shrink * (self.tally.centre - cells.mean) if self.shrink else None
        return ClosedForm.of(self.spec, self.design, cells, floor)

    def _settled_cells(self, cells: Cells) -> Cells:
        """The table, with offsets and exposure weighed by the variance function at the table's own closed form."""
        glm = None
        for _ in range(50 if needs_reweighing(self.spec) else 0):
            shape = self.parameters if glm is None else glm.parameters
            if (point := self._scorer(shape).at(self._closed_form(cells).beta)) is None:
                break
            glm = self._glm(point, glm)
            glm = fit_constants(glm, self.data, self.size).glm if self._shape_is_free else glm
            reduction = partial(reweighed, self.spec, glm.mu, traits(self.spec.family).shape(glm.parameters))
            before, cells = cells, cell_table(self.data.source, self.spec, self.design, reduction)
            if np.allclose(cells.mean, before.mean, rtol=1e-6, atol=0):
                break
        return cells

    def _closed(self) -> Estimate:
        """Exactly the papers' formulas: the closed form, and one undamped step."""
        assert self.cells is not None
        cells = self._settled_cells(self.cells)
        closed = self._closed_form(cells)
        glm, beta, profile = None, closed.beta, None
        scorer = self._scorer(self.parameters)
        for steps in range(1 + CLOSED.index(self.spec.estimator)):
            if (point := scorer.at(beta, steps)) is None:
                what = "The scoring step from the closed form" if steps else "The closed form"
                raise MglmError(f"{what} gives some cell a mean outside the family's range. Use estimator='auto'.")
            glm = self._glm(point, glm)
            if self._shape_is_free:
                glm = (profile := fit_constants(glm, self.data, self.size)).glm
                scorer = self._scorer(glm.parameters)
                point = scorer.at(beta, steps) or point
            beta = beta + point.step
        assert glm is not None and point is not None
        covariance = point.information.inverse() if point.steps else closed.covariance(scorer, cells)
        estimate = Estimate(glm, point, covariance, profile=profile)
        if point.steps and point.distance > 0.5:
            text = (
                f"One step ends {point.distance:.3g} standard errors from the maximum likelihood estimate, because "
                "some cells are thin. Use estimator='auto', which takes more steps where they are needed."
            )
            estimate.findings.append(Finding(Kind.NOT_CONVERGED, text))
        return estimate

    def _scored(self) -> Estimate:
        scorer = self._scorer(self.parameters)
        vectors = self._starts()
        if ridges(self.design) and not (self.on_cells or self.design.dropped):
            vectors = (approached(scorer, self.design, self._gram, self.tally, self.size, beta) for beta in vectors)
        start = next((point for point in map(scorer.at, vectors) if point is not None), None)
        if start is None:
            raise self._no_start()
        found: list[Finding] = []
        if self.spec.formula.learns:
            scorer, start = self._learnt(scorer, start)
        point = self._climb(scorer, start, 1.0 if self._shape_is_free else self.tolerance, found)
        glm, profile = self._glm(point), None
        for turn in range(30 if self._shape_is_free else 0):
            # The coefficients and the variance's parameters are orthogonal, so turns converge in two or three rounds.
            glm = (profile := fit_constants(self._glm(point, glm), self.data, self.size)).glm
            scorer = self._scorer(glm.parameters)
            point = scorer.at(point.vector, point.steps) or point
            if self.penalty is not None and turn < _LEARNING_TURNS:
                before = point.vector
                scorer, point = self._learnt(scorer, point)
                profile = profile if point.vector is before else None
            if (point.distance <= self.tolerance and profile is not None) or found:
                break
            is_near = point.distance < 1e-3
            point, profile = self._climb(scorer, point, self.tolerance, found), None
            if is_near:
                break
        if self.penalty is not None:
            before = point.vector
            self.penalty, point = settled(self.penalty, scorer.solver, point)
            # The profile's log-likelihood holds only for the coefficients at which it was found.
            profile = profile if np.array_equal(point.vector, before) else None
            profile = profile and profile._replace(glm=self._glm(point, profile.glm))
        return Estimate(
            self._glm(point, glm),
            point,
            point.information.inverse(),
            list({finding.kind: finding for finding in found}.values()),
            profile,
            bool(found),
        )

    def _learnt(self, scorer: Scorer, point: Point) -> tuple[Scorer, Point]:
        """The scorer with the penalty that the data choose, and its point near the maximum."""
        rows, scaled = self.size.rows, is_scaled(self.spec.family)
        plain = plain_of(point)
        plain = replace(
            plain, steps=point.steps, dispersion=plain.dispersion * (max(self.residual_df, 1) / rows if scaled else 1)
        )
        penalty = Penalty.of(self.design)
        if self.penalty is not None:
            penalty = replace(penalty, strengths=self.penalty.strengths)
        # On the table of cells, every pass is light.
        slope = None if self.on_cells else scorer.slope
        learner = PenaltySearch(replace(scorer, penalty=None, residual_df=rows).solver, rows, scaled, slope)
        self.penalty, point, freedom = learner.run(penalty, list(fusibles(self.design)), plain)
        self.residual_df = rows - freedom
        return replace(scorer, penalty=self.penalty, residual_df=self.residual_df), point

    def _climb(self, scorer: Scorer, start: Point, tolerance: float, found: list[Finding]) -> Point:
        """Solves for the coefficients, and adds to `found` if the maximum is on an edge or at infinity."""
        solver = {"nsc": power_solvers.nsc, "alm": power_solvers.alm}.get(self.spec.estimator)
        point = solver(scorer, start, tolerance) if solver else scorer.climb(start, tolerance, least=1)
        end = EndOfScoring(self.spec, self.design, scorer, self.edge_terms)
        return end.checked(start, point, tolerance, found)

    def _by_density(self) -> Estimate:
        eliminated = self.design.maps.inner.size * self.design.shrinks_largest
        if sum(design.maps.size for design in (self.design, *self.others.values())) - eliminated > 5000:
            raise MglmError(
                "With censoring, truncation or parameters, or without a variance function, the limit is 5,000 "
                "coefficients. Use lump()."
            )
        if self.edge_terms and self.others:
            check_claims_in_formulas(self.spec, self.others, self.data.source)
        plain = self._scored() if self.spec.has_deviance else None
        start = self._any_start() if plain is None else plain.glm
        if start is None:
            raise self._no_start()
        if self.spec.has_nil_claims:
            constant = unit_coefficients(self.design, self.source, self.tally)
            start = start_with_nil_claims(start, self.others, self.data, self.size, constant)
        else:
            start = with_formulas(start, self.others, self.data, self.size)
        ones = unit_coefficients(self.design, self.source, self.tally) if self.spec.link.multiplicative else None
        if (found := fit_to_limits(start, self.data, self.size, self.tolerance, ones)) is None:
            raise self._no_start()
        glm, point, covariance, limits = without_false_peak(found, self.data, self.size, self.tolerance)
        known = limits if plain is None else plain.findings
        endless = at_infinity(glm, covariance.scaled(point.dispersion), [*self.findings, *known], point.is_maximum)
        of_formulas = set(glm.names[len(self.design.names) :])
        # A chance that goes to 0 or 1 leaves the likelihood bounded, and the means sound.
        of_formulas -= {name for name in of_formulas if name.startswith(f"{OCCURRENCE}.")}
        if not point.is_maximum and (unbounded := [f for f in endless if set(f.parameters) & of_formulas]):
            # As where a level's rows are fitted exactly. The walk then ends in rounding, with nothing at its maximum.
            raise MglmError(unbounded[0].text)
        empty = [finding for own in glm.formulas.values() for finding in empty_combinations(own.design)]
        if endless and self.bases and not self.edge_terms:
            endless[0] = replace(endless[0], text=f"{endless[0].text} Relativities are against {self.bases}.")
        at_limit = bool(known) and (plain is not None or point.distance < 1)
        at_limit |= bool((endless and point.is_maximum) or (self.edge_terms and point.distance <= NEARLY_FLAT))
        return Estimate(glm, point, covariance, [*known, *empty, *endless], at_limit=at_limit)

    def _any_start(self) -> Glm | None:
        squares = self.source.reduce(lambda cells: float(cells.mass @ (cells.mean - self.tally.centre) ** 2))
        if squares <= 1e-26 * self.tally.mass[0].sum() * self.tally.centre**2 and not self.spec.family.discrete:
            raise MglmError("The response is constant, so it has no spread to estimate. Check the response and where.")
        spread = float(np.sqrt(squares / self.tally.mass[0].sum())) or 1.0
        means = (Predictor(self.design, self.spec.link, beta) for beta in self._starts())
        return first_valid((Glm(self.spec, mean, self.parameters, spread=spread) for mean in means), self.data)
