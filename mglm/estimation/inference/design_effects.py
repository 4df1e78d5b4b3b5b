"""Likelihood ratio tests for rows that are dependent within clusters (Rao and Scott, 1984).

The ratio of a useless term is then a sum of chi-square variables, weighted by the term's design effects. Those are the
eigenvalues of its clustered covariance, relative to its covariance on independent rows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.design.penalties import ridges_of_term
from mglm.errors import listing
from mglm.estimation.inference.clusters import MIN_CLUSTERS_IN_A_TERM
from mglm.estimation.inference.covariances import with_clustered_errors
from mglm.estimation.inference.two_way_clusters import clusters_by
from mglm.estimation.margins.result import GlmFit
from mglm.estimation.problem import FitProblem
from mglm.estimation.result import ModelResult
from mglm.findings import Finding, FindingKind, findings_of_kind
from mglm.numerics import Array
from mglm.numerics.matrices import whitening

# The design effects are the eigenvalues of a dense matrix, which for this many coefficients takes several seconds.
_MAX_COEFFICIENTS = 2_000
# A term that has lost fewer degrees of freedom than this has no penalty to speak of.
_MIN_DF_LOST_TO_PENALTY = 0.01


class ClusteredTest(NamedTuple):
    """The test of one term under clusters: its likelihood ratio over its mean design effect, and its p-value."""

    adjusted_ratio: float
    p_value: float


@dataclass(frozen=True)
class DesignEffects:
    """One GLM with two covariances, whose comparison adjusts the tests of its terms for clusters.

    Attributes:
        independent: The fit with the errors of independent rows.
        clustered: The same fit with clustered errors.
        n_clusters: The number of clusters in the GLM's rows.
        thin_terms: The text of each term with a level or a slope on so few clusters that its effect cannot be told from
            theirs.
    """

    independent: GlmFit
    clustered: GlmFit
    n_clusters: float
    thin_terms: list[str]

    def test(self, parameter: str, term_text: str, likelihood_ratio: float) -> ClusteredTest | None:
        """Return the Rao–Scott test of a term under clusters, or None if the clusters cannot test it.

        The design effects δ are the eigenvalues of the term's clustered covariance, relative to that on independent
        rows. The ratio is divided by their mean. For a penalised term, that mean is over its effective degrees of
        freedom, and is at least 1. The ratio is also multiplied by ν / (G − 1), for G clusters that leave ν degrees of
        freedom beside the coefficients. The p-value is from the F distribution (Thomas and Rao, 1987), with ν in the
        denominator. The numerator has the term's degrees of freedom times Satterthwaite's factor, mean(δ)² / mean(δ²).

        The result has the adjusted ratio and the p-value. It is None if a level or a slope of the term rests on very
        few clusters, if ν is too small, if the term has too many coefficients, or if a covariance is not finite.

        Args:
            parameter: The family's parameter in whose formula the term stands. It is empty for μ.
            term_text: The term as it is written.
            likelihood_ratio: Twice the gain in log-likelihood from the term, with the rows taken as independent.
        """
        positions = self._coefficient_positions(parameter, term_text)
        if term_text in self.thin_terms or positions.size > _MAX_COEFFICIENTS:
            return None
        independent = self.independent.covariance.take(positions).matrix()
        clustered = self.clustered.covariance.take(positions).matrix()
        if not (np.isfinite(independent).all() and np.isfinite(clustered).all()):
            return None

        _, inverse_root = whitening(independent)
        relative_covariance = inverse_root @ clustered @ inverse_root.T
        sum_of_effects = np.trace(relative_covariance)
        rank = round(np.trace(inverse_root @ independent @ inverse_root.T))
        edf = self.independent.term(parameter, term_text).edf if self.independent.terms else rank
        denominator_df = self._denominator_df(edf)
        if denominator_df < MIN_CLUSTERS_IN_A_TERM:
            return None

        is_penalised = edf < positions.size - _MIN_DF_LOST_TO_PENALTY
        if is_penalised:
            # The prior's part of both covariances is the same, so only the effective degrees of freedom can differ.
            excess_per_df = (sum_of_effects - rank) / max(edf, 1.0)
            mean_effect = max(1 + excess_per_df, 1.0)
        else:
            mean_effect = sum_of_effects / rank

        # Uneven design effects act as fewer degrees of freedom. Fused levels may leave no design effect at all.
        nominal_df = self._nominal_df(parameter, term_text, edf)
        numerator_df = nominal_df
        if rank > 0:
            sum_of_squared_effects = np.sum(relative_covariance**2)
            numerator_df = nominal_df * sum_of_effects**2 / (rank * sum_of_squared_effects)

        # The last factor allows for the clusters that the coefficients absorb, which leave the covariance too small.
        adjusted_ratio = likelihood_ratio / mean_effect * denominator_df / (self.n_clusters - 1)
        f_statistic = max(adjusted_ratio, 0.0) / nominal_df
        return ClusteredTest(adjusted_ratio, p_value=float(special.fdtrc(numerator_df, denominator_df, f_statistic)))

    def _nominal_df(self, parameter: str, term_text: str, edf: float) -> float:
        """Return the degrees of freedom that a term's likelihood ratio is set against, given its effective ones.

        Shrinking noise by a factor s gains 2s − s² of its square, so a smooth or a credibility term gains at most twice
        its effective degrees of freedom. One more pays for choosing the penalty. Any other term is charged for all its
        coefficients: one that is fused or monotone has chosen among them.

        The term stands in the formula of the family's `parameter`, whose name is empty for μ.
        """
        design = self.independent.glm.predictors_by_parameter[parameter].design
        term = next(term for term in design.terms if term.text == term_text)
        n_coefficients = design.coefficient_positions(term).size
        if ridges_of_term(design, term):
            return min(2 * edf + 1, n_coefficients)
        return n_coefficients

    def _denominator_df(self, edf_of_term: float) -> float:
        """Return the degrees of freedom of the clustered covariance, for the F test of a term with this edf.

        They are the clusters less those that the coefficients absorb. A coefficient that is constant within clusters
        absorbs one, and leaves the covariance too small. Every coefficient is charged as if it did, up to a limit on
        the whole charge. That limit is half of the clusters, or the tested term's edf plus 1 if that is more.
        """
        total_edf = self.independent.edf
        n_absorbed = min(total_edf, max(edf_of_term + 1, self.n_clusters / 2))
        return self.n_clusters - n_absorbed

    def _coefficient_positions(self, parameter: str, term_text: str) -> Array:
        """Return the positions of a term's coefficients among all the GLM's parameters.

        The term stands in the formula of the family's `parameter`, whose name is empty for μ.
        """
        predictors = self.independent.glm.predictors_by_parameter
        names = list(predictors)
        earlier_names = names[: names.index(parameter)]
        start = sum(predictors[name].coefficients.size for name in earlier_names)

        design = predictors[parameter].design
        term = next(term for term in design.terms if term.text == term_text)
        return start + design.coefficient_positions(term)

    def findings(self, untested_terms: list[str]) -> list[Finding]:
        """Return the fit's warnings of few clusters, and one more that names any terms which they could not test."""
        findings = findings_of_kind(self.clustered.findings, FindingKind.FEW_CLUSTERS)
        if not untested_terms:
            return findings
        text = (
            f"The clusters cannot test {listing(untested_terms)}, so those results are NaN. A test needs at least "
            f"{MIN_CLUSTERS_IN_A_TERM} clusters under each level or slope, {MIN_CLUSTERS_IN_A_TERM} more clusters than "
            f"coefficients, and at most {_MAX_COEFFICIENTS:,} coefficients. Pool thin levels with lump() or group(), "
            "or leave a column with few values out of cluster."
        )
        return [*findings, Finding(FindingKind.FEW_CLUSTERS, text)]


def design_effects(problem: FitProblem) -> list[DesignEffects]:
    """Fit the problem's one margin, and return each of its GLMs with both independent and clustered errors."""
    margins, fitted = problem.fit()
    keys = problem.options.cluster_keys
    without_copula = ModelResult.independent(margins, fitted.n_obs, {})
    (clustered_margin,) = with_clustered_errors(without_copula, fitted.data, keys, both_stages=False).margins

    fits = margins[0].fits
    clusters = clusters_by(keys, fitted.data.source, fits, fitted.n_obs)
    supports = clusters.supports(copula_predictors=[], with_credibility=True)

    effects_by_glm = []
    for i, fit in enumerate(fits):
        # If each row is a cluster, a thin level has the error of independent rows, which is right.
        thin_terms = supports[i].thin_terms if keys else []
        effects_by_glm.append(DesignEffects(fit, clustered_margin.fits[i], clusters.counts[i], thin_terms))
    return effects_by_glm
