"""All that is known of one fitted margin."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mglm.data.uses import Readings
from mglm.design.encodings import Factor
from mglm.design.terms import Encoding
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.marginal import Marginal
from mglm.engine.predictor import Predictor
from mglm.estimation.criteria import akaike, schwarz
from mglm.estimation.margins.learnt import TermFit
from mglm.estimation.margins.specification import Specification
from mglm.families.nil_claims import OCCURRENCE
from mglm.findings import Finding
from mglm.formula.syntax import Name
from mglm.frame.outline import Ranges
from mglm.frame.request import RequiredColumns
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance


@dataclass(frozen=True, eq=False)
class GlmFit:
    """`covariance` is that of the GLM's vector. `totals` has exposure, observed and fitted, by term.

    `pearson` is Pearson's dispersion, or NaN without a variance function. `variance_ratio` is the residuals'
    variance over the family's, if the fit came by it. A fit that learns has `terms`. `profiles` has, for each numeric
    covariate, the edges of its bins and the exposure in them.

    `glm` has the maximum likelihood dispersion. That of a new row is `dispersion_factor` times as large.

    A total with nil claims has `occurrence_totals` too, and `nil_rows` of its rows have no paid claim.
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
    profiles: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)
    dispersion_factor: float = 1.0
    occurrence_totals: Mapping[str, Array] = field(default_factory=dict)
    nil_rows: int = 0

    @cached_property
    def parts(self) -> tuple["GlmFit", ...]:
        """The fit as it is shown. With nil claims that is an occurrence and an amount, as in any two-part margin."""
        return (self._occurrence_part(), self._amount_part()) if self.glm.spec.has_nil_claims else (self,)

    @property
    def _is_of_occurrence(self) -> Array:
        """Which entries of the vector are the occurrence's."""
        names = ["", *self.glm.others]
        return np.repeat([name == OCCURRENCE for name in names], [maps.size for maps in self.glm.maps])

    def _occurrence_part(self) -> "GlmFit":
        spec = self.glm.spec.parts[0]
        prefix = spec.prefix()
        findings = []
        for finding in self.findings:
            names = tuple(name.removeprefix(prefix) for name in finding.parameters if name.startswith(prefix))
            findings += [replace(finding, parameters=names)] if names else []
        return replace(
            self,
            glm=Glm(spec, replace(self.glm.formulas[OCCURRENCE], link=spec.link), {}),
            covariance=self.covariance.take(np.flatnonzero(self._is_of_occurrence)),
            totals=dict(self.occurrence_totals),
            findings=tuple(findings),
            terms=tuple(term._replace(parameter="") for term in self.terms if term.parameter == OCCURRENCE),
            dispersion_factor=1.0,
        )

    def _amount_part(self) -> "GlmFit":
        occurrence, amount = self.glm.spec.parts
        formulas = {name: self.glm.formulas[name] for name in amount.formulas}
        findings = (f for f in self.findings if not any(name.startswith(occurrence.prefix()) for name in f.parameters))
        return replace(
            self,
            glm=replace(self.glm, spec=amount, formulas=formulas, penalty=None),
            covariance=self.covariance.take(np.flatnonzero(~self._is_of_occurrence)),
            n_obs=self.n_obs - self.nil_rows,
            nil_rows=0,
            findings=tuple(findings),
            terms=tuple(term for term in self.terms if term.parameter != OCCURRENCE),
        )

    @cached_property
    def predictive(self) -> Glm:
        """The GLM of a new row, whose dispersion allows for the degrees of freedom."""
        return self.glm.with_dispersion_times(self.dispersion_factor)

    @property
    def reported(self) -> Glm:
        """The GLM whose parameters are shown. Its dispersion is REML's under credibility, and otherwise the MLE."""
        return self.predictive if self.has_credibility else self.glm

    @property
    def has_credibility(self) -> bool:
        """Whether the formula of the mean has a credibility term."""
        return any(term.spread is not None and not term.parameter for term in self.terms)

    def term(self, parameter: str, text: str) -> TermFit:
        return next(term for term in self.terms if (term.parameter, term.text) == (parameter, text))

    @property
    def freedom(self) -> float:
        """The effective degrees of freedom of all its formulas."""
        sizes = [term.freedom for term in self.terms] or [own.coefficients.size for own in self.glm.regressions]
        return sum(sizes)

    @property
    def residual_df(self) -> float:
        own = [term.freedom for term in self.terms if not term.parameter]
        return self.n_obs - sum(own or [self.glm.beta.size])

    @property
    def n_parameters(self) -> float:
        return self.freedom + len(self.glm.estimated)

    @property
    def coefficients(self) -> Array:
        """As reported: those of μ, and then those of the other formulas."""
        return np.concatenate([predictor.reported for predictor in self.reported.regressions])

    @property
    def coefficient_covariance(self) -> Covariance:
        """Of the working coefficients."""
        return self.covariance.take(slice(self.glm.reporting.shape[1]))

    def effects(self, rows: Any) -> tuple[Array, Array]:
        """Linear combinations of the reported coefficients of μ, and their variances."""
        working = rows @ self.glm.design.reporting
        return working @ self.glm.beta, self.covariance.take(slice(self.glm.beta.size)).variances(working)


@dataclass(frozen=True)
class RowsUsed:
    """How the rows were chosen and read, how many were left out, by reason, and where their covariates lay.

    `files` are the files and folders that they were read from, so that no output overwrites one. They are not saved.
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
    """`block` is the margin's block of its model's covariance, once that is known."""

    specification: Specification
    fits: tuple[GlmFit, ...]
    rows: RowsUsed
    block: Covariance | None = None

    @property
    def name(self) -> str:
        return self.specification.main.name

    @property
    def parts(self) -> list[GlmFit]:
        """The fits as tables and figures show them: one, or an occurrence and an amount."""
        return [part for fit in self.fits for part in fit.parts]

    @cached_property
    def marginal(self) -> Marginal:
        """At the maximum of the likelihood: for log-likelihoods, residuals and the copula's uniforms."""
        return Marginal(tuple(fit.glm for fit in self.fits))

    @cached_property
    def predictive(self) -> Marginal:
        """The distribution of a new row: for means, quantiles, prices and draws."""
        return Marginal(tuple(fit.predictive for fit in self.fits))

    @property
    def covariance(self) -> Covariance:
        """Of the margin's vector."""
        return Covariance.independent([fit.covariance for fit in self.fits]) if self.block is None else self.block

    def with_covariance(self, covariance: Covariance) -> "MarginResult":
        """Return the margin with this covariance of its vector, and each GLM with its block of that."""
        blocks = _diagonal_blocks(covariance, [fit.glm.vector.size for fit in self.fits])
        fits = tuple(replace(fit, covariance=block) for fit, block in zip(self.fits, blocks, strict=True))
        return replace(self, fits=fits, block=covariance)

    @property
    def n_obs(self) -> int:
        """The rows that carry information, repeats included."""
        return self.fits[0].n_obs

    @property
    def loglik(self) -> float:
        return float(sum(fit.loglik for fit in self.fits))

    @property
    def n_parameters(self) -> float:
        return sum(fit.n_parameters for fit in self.fits)

    @property
    def aic(self) -> float:
        return akaike(self.loglik, self.n_parameters)

    @property
    def bic(self) -> float:
        return schwarz(self.loglik, self.n_parameters, self.n_obs)

    @property
    def deviance(self) -> float:
        return float(sum(fit.deviance for fit in self.fits))

    @property
    def findings(self) -> list[Finding]:
        return [finding.about(fit.glm.spec.owner) for fit in self.fits for finding in fit.findings]

    def for_new_rows(self) -> "MarginResult":
        """Without what serves only the rows of the fit."""
        return replace(self, fits=tuple(replace(f, glm=f.glm.for_new_rows()) if f.terms else f for f in self.fits))

    def names(self, with_parameters: bool = False) -> list[str]:
        """The coefficients', and on request the other free parameters', in the order of the margin's vector."""
        return [
            "occurrence." * (glm.spec.role == "occurrence") + name
            for glm in self.marginal.glms
            for name in (*glm.names, *(glm.constants if with_parameters else ()))
        ]

    @property
    def shown_names(self) -> list[str]:
        """The coefficients' names in the order of the `parts`."""
        return [part.glm.spec.prefix() + name for part in self.parts for name in part.glm.names]

    def needs(self, *, response: bool = False, for_mean: bool = False) -> RequiredColumns:
        """What to read from new rows. With the response, those of a margin that is `per_claim` are its claims."""
        spec, inputs = self.specification.main, self.marginal.inputs(for_mean)
        if response:
            inputs += [variable for variable in (spec.weights, spec.censored) if variable is not None]
        covariates = tuple(encoding.variable for encoding in self.encodings)
        owner, count = f"Margin {self.name!r}", () if spec.per_claim is None else (spec.per_claim,)
        if response:
            return RequiredColumns(
                owner, spec.response, tuple(inputs), spec.exposure, covariates, spec.counts, spec.per_claim
            )
        return RequiredColumns(owner, None, (*inputs, *count), spec.volume, covariates, (*spec.counts, *count))

    @property
    def encodings(self) -> list[Encoding]:
        return self.marginal.encodings


def with_blocks_of(covariance: Covariance, margins: Sequence[MarginResult]) -> tuple[MarginResult, ...]:
    """Return each margin with its block of a covariance, whose vector starts with those of the margins."""
    blocks = _diagonal_blocks(covariance, [margin.marginal.vector.size for margin in margins])
    return tuple(margin.with_covariance(block) for margin, block in zip(margins, blocks, strict=True))


def _diagonal_blocks(covariance: Covariance, sizes: Sequence[int]) -> list[Covariance]:
    if list(sizes) == [covariance.size]:
        return [covariance]
    return [covariance.take(slice(start, stop)) for start, stop in pairwise(accumulate(sizes, initial=0))]


def readings_of(margins: Sequence[MarginResult], dependence: Predictor | None = None) -> Readings:
    """How to read new data. A factor that needed no reading at the fit shows by its levels what it was."""
    encodings = [e for margin in margins for e in margin.encodings]
    encodings += dependence.design.inputs if dependence else []
    factors = (e for e in encodings if isinstance(e, Factor) and e.variable.is_factor)
    implied = {f.variable.node.name: f.reading for f in factors if isinstance(f.variable.node, Name)}
    readings = margins[0].rows.readings
    # Dates are best matched in ISO spelling, if that is what the levels have.
    dates = {name: reading for name, reading in implied.items() if reading.kind == "date"}
    return replace(readings, columns=implied | dict(readings.columns) | dates)
