"""The problem of fitting one GLM, prepared for any estimator; and the estimate that an estimator gives back."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mglm.base.family import ExponentialFamily, fixed_parameters_of, has_dispersion
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.data.source import MemorySource, Source
from mglm.design.aliasing import drop_unidentified_columns, empty_combination_findings
from mglm.design.design import Design
from mglm.design.encodings import Factor
from mglm.design.penalties import penalised_gram
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import GlmSpec, SampleSize
from mglm.distributions.traits import traits
from mglm.engine.newton import Point
from mglm.engine.penalty import Penalty
from mglm.engine.predictor import Predictor
from mglm.errors import MglmError
from mglm.estimation.margins.cells import Cells, cells_suffice, rows_as_cells
from mglm.estimation.margins.estimators.closed_form import ResponseTotals, link_or_nan
from mglm.estimation.margins.estimators.constants import Profile
from mglm.estimation.margins.estimators.edge_levels import find_edge_levels, with_finite_bases
from mglm.estimation.margins.estimators.scoring import Scorer
from mglm.estimation.margins.estimators.starts import candidate_starts
from mglm.estimation.margins.properness import convergence_advice
from mglm.findings import Finding
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

ESTIMATORS = ("auto", "cfe", "os-cfe", "mle", "nsc", "alm")
# The closed form, and one scoring step from it. Neither iterates to the maximum.
CLOSED_FORM_ESTIMATORS = ("cfe", "os-cfe")

# How near to the maximum a fit must come, in standard errors: by default, and if the user named an estimator.
_AUTO_TOLERANCE = 0.01
_EXACT_TOLERANCE = 1e-6
# Keeps the dispersion of an exact fit above zero.
_MIN_DISPERSION = 1e-300
# A level without claims gets the mean 10⁻ᵏ times the overall mean, for the first of these k at which its working weight
# is a negligible share of a usual level's.
_SHRINKAGE_EXPONENTS = np.array([0, 10, 20, 40, 80])
_NEGLIGIBLE_WEIGHT = 2e-10
# The same share of the overall mean where there is no variance function to judge by. It is a Poisson's.
_DEFAULT_SHRINKAGE = 1e-10


@dataclass(frozen=True)
class Estimate:
    """A GLM as an estimator left it, before the last pass works out its statistics.

    Attributes:
        glm: The GLM with its estimates.
        point: The solver's last point.
        covariance: The covariance of that point's vector, before it is multiplied by any Pearson dispersion.
        residual_df: The residual degrees of freedom of the Pearson dispersion in `point`, if it has one.
        findings: The doubts about the estimates.
        profile: The fit of the family's constants, if that was made at these very coefficients.
        at_limit: Whether the likelihood is highest on an edge or at infinity, and so has no maximum to converge to.
    """

    glm: Glm
    point: Point
    covariance: Covariance
    residual_df: float
    findings: Sequence[Finding] = ()
    profile: Profile | None = None
    at_limit: bool = False


class GlmProblem:
    """One GLM and its data, checked and prepared for any estimator. No estimator changes it.

    Attributes:
        spec: What the user asked for.
        design: The design of μ, with bases that have a finite estimate and without columns that no row identifies.
        other_designs: The design of each other parameter that has a formula, by the parameter's name.
        data: The rows.
        sample_size: The number of rows, and their weight.
        cells: The table of cells, if one was made.
        on_cells: Whether that table can stand for the rows in scoring.
        source: What scoring passes over: the table, or else the rows in the same form.
        totals: The sums of the weights and the response, by key.
        gram: XᵀX, with each penalty weighing as much as the data.
        moved_bases: The new base of each factor whose own base has no finite estimate.
        edge_terms: The terms that have a level without claims, or with only successes.
        findings: The doubts that are known before any fit.
        start_parameters: The starting or fixed value of each of the family's parameters besides μ.
        shrinkage: The share of the way by which each response is moved towards the overall mean, so that the levels of
            `edge_terms` keep a finite coefficient. It is 0 if there are none.
        residual_df: The rows less the coefficients of μ.
        tolerance: How near to the maximum a fit must come, in standard errors.
    """

    def __init__(
        self,
        spec: GlmSpec,
        design: Design,
        other_designs: Mapping[str, Design],
        data: PreparedData,
        sample_size: SampleSize,
        cells: Cells | None,
    ) -> None:
        """Make one pass for the totals by key, and use them to check the design and the response."""
        self.spec = spec
        self.other_designs = other_designs
        self.data = data
        self.sample_size = sample_size
        self.cells = cells
        self.tolerance = _AUTO_TOLERANCE if spec.estimator == "auto" else _EXACT_TOLERANCE

        self.on_cells = cells is not None and cells_suffice(spec)
        self.source: Source[Cells]
        if cells is not None and self.on_cells:
            self.source = MemorySource([cells])
        else:
            self.source = data.source.map(partial(rows_as_cells, spec, design))
        self.totals = ResponseTotals.of(spec, self.source)

        totals_for_bases = _excess_count_totals(spec, design, data) or self.totals
        design, moved_bases = with_finite_bases(spec, design, totals_for_bases)
        self.moved_bases: Mapping[Factor, int] = moved_bases
        self.gram = penalised_gram(design, self.totals.gram_sums)
        self.design = drop_unidentified_columns(design, self.gram, self.totals.weights)
        self.residual_df = sample_size.n_rows - self.design.maps.size
        _check_overall_mean(spec, self.totals.overall_mean)

        edges = find_edge_levels(spec, self.design, self.totals, moved_bases)
        self.edge_terms = [edge.term for edge in edges]
        self.findings = empty_combination_findings(self.design) + [edge.finding for edge in edges]

        self.start_parameters = _start_parameters(spec, sample_size)
        self.shrinkage = _shrinkage(spec, self.totals.overall_mean, self.start_parameters) if edges else 0.0

    @property
    def estimates_variance_parameters(self) -> bool:
        """Return whether the variance function has a parameter to estimate, such as a Tweedie's power."""
        family = self.spec.family
        return not set(traits(family).variance_parameters) <= set(fixed_parameters_of(family))

    def scorer(self, parameters: Mapping[str, float]) -> Scorer:
        """Return the unpenalised quasi-likelihood of the coefficients, at these values of the family's parameters."""
        family = self.spec.family
        return Scorer(
            source=self.source,
            maps=self.design.maps,
            family=family,
            link=self.spec.link,
            variance_parameters=traits(family).variance_arguments(parameters),
            residual_df=self.residual_df,
            loglik_unit=self.sample_size.loglik_unit(family),
            overall_mean=self.totals.overall_mean,
            shrinkage=self.shrinkage,
        )

    def starts(self) -> Iterator[Array]:
        """Return an iterator over starting coefficients for μ, best first. Each is worked out only if needed."""
        gram_of_cells = self.gram if self.on_cells and not self.design.dropped_columns else None
        return candidate_starts(
            self.spec,
            self.design,
            self.source,
            self.cells,
            self.totals,
            self.sample_size,
            self.shrinkage,
            gram_of_cells,
        )

    def no_start_error(self) -> MglmError:
        """Return the error to raise if no start has a finite likelihood."""
        hint = convergence_advice(self.spec.family, self.spec.link)
        return MglmError(f"No starting point gives every row a valid mean and a finite likelihood. {hint}")

    def first_glm(self, point: Point, penalty: Penalty | None = None) -> Glm:
        """Return a GLM with the coefficients of a scoring `point`, before the family's constants have been fitted.

        A dispersion that is not fixed is the point's, which is Pearson's. The other constants are at their start.
        """
        family = self.spec.family
        parameters = dict(self.start_parameters)
        if has_dispersion(family) and "dispersion" not in fixed_parameters_of(family):
            parameters["dispersion"] = max(point.dispersion, _MIN_DISPERSION)

        # This only gives a scale to a mean on the whole line, so an exact fit may have any.
        response_sd = float(np.sqrt(point.dispersion))
        if response_sd == 0:
            response_sd = 1.0

        mean = Predictor(self.design, self.spec.link, point.vector)
        return Glm(self.spec, mean, parameters, response_scale=response_sd, penalty=penalty)


def with_coefficients(glm: Glm, beta: Array, penalty: Penalty | None = None) -> Glm:
    """Return the GLM with these coefficients for μ and this penalty. Its other parameters stay."""
    return replace(glm, mean_predictor=glm.mean_predictor.at(beta), penalty=penalty)


def _excess_count_totals(spec: GlmSpec, design: Design, data: PreparedData) -> ResponseTotals | None:
    """Return the totals by key of a truncated count's excess over the least value that it can take.

    A level with no excess has the estimate μ = 0, just as a level without claims has when there is no truncation. The
    result is None for any other response, and for a design without factors.

    The totals serve to choose base levels that have a finite estimate. A key stands for a combination of levels.
    """
    if not (spec.is_truncated and spec.family.discrete and design.factors):
        return None

    def excess_as_cells(block: Block) -> Cells:
        """Return a block's rows with each count replaced by its excess over the least count above its threshold."""
        rows = spec.informative_rows(block)
        assert rows.threshold is not None
        least_count = np.maximum(np.floor(rows.threshold) + 1, 0)
        excess = replace(rows, y=rows.y - least_count)
        return replace(rows_as_cells(spec, design, block), mean=excess.rate)

    return ResponseTotals.of(spec, data.source.map(excess_as_cells))


def _check_overall_mean(spec: GlmSpec, overall_mean: float) -> None:
    """Refuse a response whose overall mean is at an end of μ's range, or is a value that the link cannot take."""
    family = spec.family
    mu_range = spec.range_of_level_means

    # Without a deviance, μ need not be the mean. But a response that is always at its least still has no estimate.
    is_always_least = traits(family).has_atoms and overall_mean == mu_range.low == family.support.low
    needs_interior_mean = spec.has_deviance or (is_always_least and not spec.is_truncated)
    if needs_interior_mean and not mu_range.low < overall_mean < mu_range.high:
        fault = "no claims at all" if overall_mean <= mu_range.low else "a claim, or a success, on every row"
        always_occurs = spec.role == "occurrence" and overall_mean > 0
        remedy = "Remove occurrence" if always_occurs else "Check the response and where"
        raise MglmError(f"The response is constant: there is {fault}, so no estimate is finite. {remedy}.")

    if spec.has_deviance and mu_range.low >= 0 and np.isnan(link_or_nan(spec, np.array([overall_mean]))[0]):
        raise MglmError(f"The {spec.link} link cannot take the mean response, {overall_mean:.6g}. Choose another link.")


def _start_parameters(spec: GlmSpec, sample_size: SampleSize) -> dict[str, float]:
    """Return the fixed value, or else the usual start, of each of the family's parameters besides μ.

    A row's weight divides its dispersion, so the dispersion's start is multiplied by the mean weight.
    """
    values = dict(spec.family.start())
    if has_dispersion(spec.family):
        values["dispersion"] *= sample_size.total_weight / sample_size.n_rows
    values |= fixed_parameters_of(spec.family)
    return {name: values[name] for name in spec.family.parameters}


def _shrinkage(spec: GlmSpec, overall_mean: float, parameters: Mapping[str, float]) -> float:
    """Return the share of the overall mean that a level without claims is given as its mean, in place of zero.

    That keeps the level's coefficient finite. The share is small enough for the level to have no say in the other
    coefficients: its working weight under the log link, μ²/V(μ), must be negligible. The variance function V is taken
    at the family's `parameters`. The shares 1e-10, 1e-20, 1e-40 and 1e-80 are tried in turn, and the last is taken if
    none is small enough. A family without a variance function gets 1e-10.
    """
    family = spec.family
    if not (isinstance(family, ExponentialFamily) and traits(family).has_variance):
        return _DEFAULT_SHRINKAGE

    shares = 10.0**-_SHRINKAGE_EXPONENTS
    working_weights = shares**2 / family.variance(
        overall_mean * shares, **traits(family).variance_arguments(parameters)
    )
    negligible_shares = shares[working_weights <= _NEGLIGIBLE_WEIGHT * working_weights[0]]
    return float(negligible_shares[0] if negligible_shares.size else shares[-1])
