"""All that is known of one fitted margin."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mglm.data.uses import Readings
from mglm.design.encodings import Factor
from mglm.design.terms import Encoding
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.marginal import Marginal
from mglm.engine.predictor import Predictor
from mglm.estimation.criteria import akaike_criterion, schwarz_criterion
from mglm.estimation.margins.penalised_terms import TermFit
from mglm.estimation.margins.specification import MarginSpec
from mglm.families.nil_claims import OCCURRENCE
from mglm.findings import Finding
from mglm.formula.syntax import Name
from mglm.frame.outline import Ranges
from mglm.frame.request import RequiredColumns
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance


class TotalsByLevel(NamedTuple):
    """The training totals of one term of factors. Each has an entry for every level, or combination of levels.

    Attributes:
        exposure: The total exposure. For a binomial GLM it is the number of trials.
        observed: The total of the response.
        fitted: The total of the fitted means.
    """

    exposure: Array
    observed: Array
    fitted: Array


class ExposureProfile(NamedTuple):
    """A histogram along a numeric covariate: the `edges` of its bins, and the training `exposure` in each bin."""

    edges: Array
    exposure: Array


@dataclass(frozen=True, eq=False)
class GlmFit:
    """One fitted GLM, with its errors and its measures of fit.

    Attributes:
        glm: The estimates, with the maximum likelihood dispersion.
        covariance: The covariance of the GLM's vector of parameters.
        loglik: The log-likelihood, without any penalty.
        deviance: The deviance, or NaN if the GLM has none.
        pearson: Pearson's estimate of the dispersion, or NaN without a variance function.
        n_obs: The number of rows that carry information, repeats included.
        steps: The number of steps that the solver took.
        distance: How far the estimate may still be from the maximum, in standard errors.
        totals: For each term of factors, the exposure, observed and fitted totals of its levels, as (3, levels).
        notes: Remarks for the summary.
        findings: Doubts about the fit.
        variance_ratio: The residuals' variance over the family's, if the fit came by it.
        terms: Each term's effective degrees of freedom. It is empty unless the fit has a penalty or limits.
        profiles: For each numeric covariate, the edges of its bins and the exposure in them.
        dispersion_factor: The dispersion of a new row, over the maximum likelihood dispersion.
        occurrence_totals: For a total with nil claims, the `totals` of the occurrence of a paid claim.
        n_nil_rows: For a total with nil claims, the number of rows that have no paid claim.
    """

    glm: Glm
    covariance: Covariance
    loglik: float
    deviance: float
    pearson: float
    n_obs: int
    steps: int
    distance: float
    totals: dict[str, Array]
    notes: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    variance_ratio: float | None = None
    terms: tuple[TermFit, ...] = ()
    profiles: Mapping[str, ExposureProfile] = field(default_factory=dict)
    dispersion_factor: float = 1.0
    occurrence_totals: Mapping[str, Array] = field(default_factory=dict)
    n_nil_rows: int = 0

    @cached_property
    def parts(self) -> tuple["GlmFit", ...]:
        """Return the fit as tables and figures show it, which is usually just the fit itself.

        A total over claims of which some are nil (unpaid) is fitted as one GLM. It is shown as two parts: the
        occurrence of a payment, and the amount of a paid claim.
        """
        if self.glm.spec.has_nil_claims:
            return self._occurrence_part(), self._amount_part()
        return (self,)

    @property
    def _is_occurrence_entry(self) -> Array:
        """Return a mask over the GLM's vector, which is true for the coefficients of the occurrence of a paid claim."""
        parameters = ["", *self.glm.other_predictors]
        n_coefficients = [maps.size for maps in self.glm.maps]
        return np.repeat([parameter == OCCURRENCE for parameter in parameters], n_coefficients)

    def _occurrence_part(self) -> "GlmFit":
        """Return the model of whether a claim is paid, as a GLM in its own right, from a total with nil claims.

        In the fit, that probability is a parameter with a formula. Here it becomes the mean of a binomial GLM, so its
        findings and terms lose the parameter's name. A nil claim is one that is not paid. The log-likelihood and the
        other measures of fit stay those of the whole fit.
        """
        spec, _ = self.glm.spec.parts
        prefix = spec.term_prefix()
        findings = []
        for finding in self.findings:
            names = tuple(name.removeprefix(prefix) for name in finding.parameters if name.startswith(prefix))
            if names:
                findings.append(replace(finding, parameters=names))

        predictor = replace(self.glm.formulas[OCCURRENCE], link=spec.link)
        return replace(
            self,
            glm=Glm(spec, predictor, parameters={}),
            covariance=self.covariance.take(np.flatnonzero(self._is_occurrence_entry)),
            totals=dict(self.occurrence_totals),
            findings=tuple(findings),
            terms=tuple(term._replace(parameter="") for term in self.terms if term.parameter == OCCURRENCE),
            dispersion_factor=1.0,
        )

    def _amount_part(self) -> "GlmFit":
        """Return the model of a paid claim's amount, from a total with nil claims: the fit without its occurrence.

        Such a total is a sum over claims of which some are unpaid (nil), and its occurrence is the model of whether a
        claim is paid. The rows with no paid claim are not counted. The log-likelihood stays that of the whole fit.
        """
        occurrence_spec, amount_spec = self.glm.spec.parts
        prefix = occurrence_spec.term_prefix()
        findings = []
        for finding in self.findings:
            is_about_occurrence = any(name.startswith(prefix) for name in finding.parameters)
            if not is_about_occurrence:
                findings.append(finding)

        formulas = {name: self.glm.formulas[name] for name in amount_spec.formulas}
        return replace(
            self,
            glm=replace(self.glm, spec=amount_spec, formulas=formulas, penalty=None),
            covariance=self.covariance.take(np.flatnonzero(~self._is_occurrence_entry)),
            n_obs=self.n_obs - self.n_nil_rows,
            n_nil_rows=0,
            findings=tuple(findings),
            terms=tuple(term for term in self.terms if term.parameter != OCCURRENCE),
        )

    @cached_property
    def predictive(self) -> Glm:
        """Return the GLM of a new row, whose dispersion is raised to allow for the degrees of freedom of the mean."""
        return self.glm.with_dispersion_times(self.dispersion_factor)

    @property
    def reported(self) -> Glm:
        """Return the GLM whose parameters are shown. Its dispersion is the MLE, or under credibility REML's."""
        return self.predictive if self.has_credibility else self.glm

    @property
    def _mean_terms(self) -> list[TermFit]:
        """Return the fits of the terms in the formula of μ. There are none unless the fit has a penalty or limits."""
        return [term for term in self.terms if not term.parameter]

    @property
    def has_credibility(self) -> bool:
        """Return whether the formula of the mean has a credibility term. Only such a term has a spread."""
        return any(term.spread is not None for term in self._mean_terms)

    def totals_of(self, term_text: str) -> TotalsByLevel:
        """Return the exposure, observed and fitted totals of each level of the term that is written as `term_text`."""
        return TotalsByLevel(*self.totals[term_text])

    def term(self, parameter: str, text: str) -> TermFit:
        """Return the fit of the term that is written as `text`, in the formula of this parameter ("" for μ)."""
        return next(term for term in self.terms if term.parameter == parameter and term.text == text)

    @property
    def edf(self) -> float:
        """Return the effective degrees of freedom of all formulas. Without a penalty, they count the coefficients."""
        if self.terms:
            return sum(term.edf for term in self.terms)
        return sum(predictor.coefficients.size for predictor in self.glm.formula_predictors)

    @property
    def residual_df(self) -> float:
        """Return the number of rows, less the effective degrees of freedom of the formula of the mean."""
        mean_terms = self._mean_terms
        if mean_terms:
            return self.n_obs - sum(term.edf for term in mean_terms)
        return self.n_obs - self.glm.beta.size

    @property
    def n_parameters(self) -> float:
        """Return the effective degrees of freedom of the formulas, plus one for each estimated constant parameter."""
        return self.edf + len(self.glm.estimated_names)

    @property
    def coefficients(self) -> Array:
        """Return the coefficients as users see them: first those of μ, and then those of the other formulas."""
        return np.concatenate([predictor.reported for predictor in self.reported.formula_predictors])

    @property
    def coefficient_covariance(self) -> Covariance:
        """Return the covariance of the working coefficients of all formulas, without the constant parameters.

        The solver moves the working coefficients. `glm.reporting` takes them to the coefficients that users see.
        """
        n_working_coefficients = self.glm.reporting_matrix.shape[1]
        return self.covariance.take(slice(n_working_coefficients))

    def effects(self, combinations: Any) -> tuple[Array, Array]:
        """Return the estimates of some linear combinations of the reported coefficients of μ, and their variances.

        `combinations` is a dense or sparse matrix, with a row for each combination and a column for each coefficient.
        """
        of_working_coefficients = combinations @ self.glm.design.reporting_matrix
        beta_covariance = self.covariance.take(slice(self.glm.beta.size))
        return of_working_coefficients @ self.glm.beta, beta_covariance.variances(of_working_coefficients)


@dataclass(frozen=True)
class RowsUsed:
    """How the rows of a fit were chosen and read. New data are read in the same way.

    Attributes:
        where: The condition that chose the rows.
        missing: What was done with missing values.
        frequency: The column of repeat counts.
        cluster: The columns by which errors are clustered, or True for each row alone.
        left_out: The numbers of rows that were left out, by reason.
        readings: How each column was interpreted, such as a number or a date.
        ranges: Where the numeric covariates lay.
        on: The columns that tied a claim to its policy.
        files: The files and folders that were read, so that no output overwrites one. They are not saved.
    """

    where: str | None = None
    missing: str = "error"
    frequency: str | None = None
    cluster: str | bool | Sequence[str] | None = None
    left_out: Mapping[str, int] = field(default_factory=dict)
    readings: Readings = field(default_factory=Readings)
    ranges: Ranges = field(default_factory=dict)
    on: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()


@dataclass(frozen=True, eq=False)
class MarginResult:
    """One fitted margin.

    Attributes:
        specification: The margin as it was asked for.
        fits: Its fitted GLMs: one, or an occurrence and an amount.
        rows: How the rows of the fit were chosen and read.
        covariance_block: The margin's diagonal block of its model's covariance, once that is known.
    """

    specification: MarginSpec
    fits: tuple[GlmFit, ...]
    rows: RowsUsed
    covariance_block: Covariance | None = None

    @property
    def name(self) -> str:
        return self.specification.main_spec.name

    @property
    def parts(self) -> list[GlmFit]:
        """Return the margin's fits as tables and figures show them: one, or an occurrence and an amount."""
        return [part for fit in self.fits for part in fit.parts]

    @cached_property
    def marginal(self) -> Marginal:
        """Return the margin at the maximum likelihood: for log-likelihoods, residuals and a copula's uniforms."""
        return Marginal(tuple(fit.glm for fit in self.fits))

    @cached_property
    def predictive(self) -> Marginal:
        """Return the margin for means, quantiles, prices and draws of new rows. Its dispersion allows for the edf."""
        return Marginal(tuple(fit.predictive for fit in self.fits))

    @property
    def covariance(self) -> Covariance:
        """Return the covariance of all the margin's parameters. Until a model sets it, the GLMs are independent."""
        if self.covariance_block is not None:
            return self.covariance_block
        return Covariance.independent([fit.covariance for fit in self.fits])

    def with_covariance(self, covariance: Covariance) -> "MarginResult":
        """Return the margin with this covariance of all its parameters, and each GLM with its diagonal block."""
        blocks = _diagonal_blocks(covariance, [fit.glm.vector.size for fit in self.fits])
        fits = tuple(replace(fit, covariance=block) for fit, block in zip(self.fits, blocks, strict=True))
        return replace(self, fits=fits, covariance_block=covariance)

    @property
    def n_obs(self) -> int:
        """Return the number of rows that carry information, repeats included. The first GLM sees all of them."""
        return self.fits[0].n_obs

    @property
    def loglik(self) -> float:
        return float(sum(fit.loglik for fit in self.fits))

    @property
    def n_parameters(self) -> float:
        """Return the effective number of parameters of all the margin's GLMs."""
        return sum(fit.n_parameters for fit in self.fits)

    @property
    def aic(self) -> float:
        return akaike_criterion(self.loglik, self.n_parameters)

    @property
    def bic(self) -> float:
        return schwarz_criterion(self.loglik, self.n_parameters, self.n_obs)

    @property
    def deviance(self) -> float:
        return float(sum(fit.deviance for fit in self.fits))

    @property
    def findings(self) -> list[Finding]:
        """Return the doubts about all the margin's GLMs, each with the name of the GLM that it concerns."""
        return [finding.with_subject(fit.glm.spec.owner) for fit in self.fits for finding in fit.findings]

    def for_new_rows(self) -> "MarginResult":
        """Return the margin without what served only the rows of the fit, such as the penalty of a penalised GLM."""
        fits = []
        for fit in self.fits:
            is_penalised = bool(fit.terms)
            fits.append(replace(fit, glm=fit.glm.for_new_rows()) if is_penalised else fit)
        return replace(self, fits=tuple(fits))

    def names(self, with_parameters: bool = False) -> list[str]:
        """Return the names of the coefficients, in the order of the margin's vector.

        `with_parameters` adds the free parameters that are constants, such as a dispersion, after each GLM's names.
        """
        names = []
        for glm in self.marginal.glms:
            prefix = "occurrence." if glm.spec.role == "occurrence" else ""
            names += [prefix + name for name in glm.coefficient_names]
            if with_parameters:
                names += [prefix + name for name in glm.free_constant_names]
        return names

    @property
    def shown_names(self) -> list[str]:
        """Return the names of the coefficients in the order that tables show them, with any occurrence first."""
        return [part.glm.spec.term_prefix() + name for part in self.parts for name in part.glm.coefficient_names]

    def required_columns(self, *, response: bool = False, for_mean: bool = False) -> RequiredColumns:
        """Return the columns that the fitted margin reads from new rows.

        Args:
            response: Whether the rows are observed, so that the response is read too. The rows of a margin that is
                `per_claim` are then its claims. Otherwise they are policies, with their counts of claims.
            for_mean: Whether only the mean is wanted, which may need fewer columns than the whole distribution.
        """
        spec = self.specification.main_spec
        owner = f"Margin {self.name!r}"
        inputs = self.marginal.inputs(for_mean)
        covariates = tuple(encoding.variable for encoding in self.encodings)

        if response:
            read_with_response = [variable for variable in (spec.weights, spec.censored) if variable is not None]
            return RequiredColumns(
                owner,
                response=spec.response,
                other_variables=(*inputs, *read_with_response),
                exposure=spec.exposure,
                covariates=covariates,
                counts=spec.integer_variables,
                per_claim=spec.per_claim,
            )

        claim_count = () if spec.per_claim is None else (spec.per_claim,)
        return RequiredColumns(
            owner,
            response=None,
            other_variables=(*inputs, *claim_count),
            exposure=spec.volume,
            covariates=covariates,
            counts=(*spec.integer_variables, *claim_count),
        )

    @property
    def encodings(self) -> list[Encoding]:
        """Return how each variable of the margin's formulas is encoded, with its levels, bands or knots."""
        return self.marginal.encodings


def with_covariance_blocks(covariance: Covariance, margins: Sequence[MarginResult]) -> tuple[MarginResult, ...]:
    """Return each margin with its diagonal block of a covariance, whose vector starts with the margins' vectors."""
    blocks = _diagonal_blocks(covariance, [margin.marginal.vector.size for margin in margins])
    return tuple(margin.with_covariance(block) for margin, block in zip(margins, blocks, strict=True))


def _diagonal_blocks(covariance: Covariance, sizes: Sequence[int]) -> list[Covariance]:
    """Return consecutive diagonal blocks of a covariance, of these sizes, from its first parameter on."""
    if list(sizes) == [covariance.size]:
        return [covariance]
    edges = accumulate(sizes, initial=0)
    return [covariance.take(slice(start, stop)) for start, stop in pairwise(edges)]


def readings_of(margins: Sequence[MarginResult], dependence: Predictor | None = None) -> Readings:
    """Return how to interpret each column of new data, such as a number or a date, so that it matches the fit's levels.

    The fit recorded a reading for each column that it had to interpret. A factor that needed no reading shows by its
    levels what it was. `dependence` is the predictor of the copula's parameter, whose factors count too.
    """
    encodings = [encoding for margin in margins for encoding in margin.encodings]
    if dependence is not None:
        encodings += dependence.design.inputs

    implied_by_levels = {}
    for encoding in encodings:
        variable = encoding.variable
        if isinstance(encoding, Factor) and variable.is_factor and isinstance(variable.node, Name):
            implied_by_levels[variable.node.name] = encoding.reading

    # A recorded reading comes first. But dates are best matched in ISO spelling, if that is what the levels have.
    recorded = margins[0].rows.readings
    implied_dates = {name: reading for name, reading in implied_by_levels.items() if reading.kind == "date"}
    return replace(recorded, columns=implied_by_levels | dict(recorded.columns) | implied_dates)
