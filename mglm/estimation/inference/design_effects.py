"""Likelihood ratio tests for rows that are dependent within clusters (Rao and Scott, 1984).

The ratio of a useless term is then a sum of chi-square variables, weighted by the term's design effects. Those are the
eigenvalues of its clustered covariance, relative to its covariance on independent rows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.design.penalties import ridges_of
from mglm.errors import listing
from mglm.estimation.fitting import FitProblem
from mglm.estimation.inference.clusters import FEW_IN_A_TERM
from mglm.estimation.inference.covariances import with_clustered_errors
from mglm.estimation.inference.two_way_clusters import clusters_by
from mglm.estimation.margins.result import GlmFit
from mglm.estimation.result import ModelResult
from mglm.findings import Finding, Kind, of_kind
from mglm.numerics import Array
from mglm.numerics.matrices import whitening

# The design effects are the eigenvalues of a dense matrix, which for this many coefficients takes several seconds.
MOST_COEFFICIENTS = 2_000
# A term that has lost fewer degrees of freedom than this has no penalty to speak of.
_NO_PENALTY = 0.01


class ClusteredTest(NamedTuple):
    """A likelihood ratio over its mean design effect, and its p-value."""

    ratio: float
    p_value: float


@dataclass(frozen=True)
class DesignEffects:
    """One GLM's fit with the errors of independent rows, and with clustered errors.

    `thin_terms` have a level or a slope on so few clusters that its effect cannot be told from theirs.
    """

    independent: GlmFit
    clustered: GlmFit
    clusters: float
    thin_terms: list[str]

    def test(self, parameter: str, text: str, ratio: float) -> ClusteredTest | None:
        """Return the test of a term with this likelihood ratio, or None if the clusters cannot test it.

        The p-value is from the F distribution, with Satterthwaite's degrees of freedom (Thomas and Rao, 1987).
        """
        places = self._places(parameter, text)
        if text in self.thin_terms or places.size > MOST_COEFFICIENTS:
            return None
        independent = self.independent.covariance.take(places).matrix()
        clustered = self.clustered.covariance.take(places).matrix()
        if not (np.isfinite(independent).all() and np.isfinite(clustered).all()):
            return None
        _, inverse_root = whitening(independent)
        relative = inverse_root @ clustered @ inverse_root.T
        rank = round(np.trace(inverse_root @ independent @ inverse_root.T))
        edf = self.independent.term(parameter, text).freedom if self.independent.terms else rank
        spare_clusters = self._spare_clusters(edf)
        if spare_clusters < FEW_IN_A_TERM:
            return None
        if edf < places.size - _NO_PENALTY:
            # The prior's share of both covariances is the same, so only the effective degrees of freedom can differ.
            mean_effect = max(1 + (np.trace(relative) - rank) / max(edf, 1.0), 1.0)
        else:
            mean_effect = np.trace(relative) / rank
        # Uneven design effects act as fewer degrees of freedom. Fused levels may leave no design effect at all.
        charged = self._charged_df(parameter, text, edf)
        df = charged * np.trace(relative) ** 2 / (rank * np.sum(relative**2)) if rank else charged
        adjusted = ratio / mean_effect * spare_clusters / (self.clusters - 1)
        return ClusteredTest(adjusted, float(special.fdtrc(df, spare_clusters, max(adjusted, 0.0) / charged)))

    def _charged_df(self, parameter: str, text: str, edf: float) -> float:
        """Return the degrees of freedom that a term's ratio is set against.

        Shrinking noise by a factor s gains 2s − s² of its square, so a smooth or a credibility term gains at most twice
        its effective degrees of freedom. One more pays for choosing the penalty. Any other term is charged for all its
        coefficients: one that is fused or monotone has chosen among them.
        """
        design = self.independent.glm.by_parameter[parameter].design
        term = next(term for term in design.terms if term.text == text)
        size = design.places(term).size
        return min(2 * edf + 1, size) if ridges_of(design, term) else size

    def _spare_clusters(self, edf_of_term: float) -> float:
        """Return the degrees of freedom of the clustered covariance.

        A coefficient that is constant within clusters absorbs one of them, and leaves the covariance too small. Every
        coefficient is charged as if it did, but the other terms can take no more than half of the clusters.
        """
        absorbed = min(self.independent.freedom, max(edf_of_term + 1, self.clusters / 2))
        return self.clusters - absorbed

    def _places(self, parameter: str, text: str) -> Array:
        """Return the places of a term's coefficients in the GLM's vector."""
        predictors = self.independent.glm.by_parameter
        before = list(predictors)[: list(predictors).index(parameter)]
        start = sum(predictors[name].coefficients.size for name in before)
        design = predictors[parameter].design
        return start + design.places(next(term for term in design.terms if term.text == text))

    def findings(self, untested: list[str]) -> list[Finding]:
        """Return the warnings of few clusters, and that of the terms which could not be tested."""
        findings = of_kind(self.clustered.findings, Kind.FEW_CLUSTERS)
        if untested:
            text = (
                f"The clusters cannot test {listing(untested)}, so those results are NaN. A test needs at least "
                f"{FEW_IN_A_TERM} clusters under each level or slope, {FEW_IN_A_TERM} more clusters than coefficients, "
                f"and at most {MOST_COEFFICIENTS:,} coefficients. Pool thin levels with lump() or group(), or leave a "
                "column with few values out of cluster."
            )
            findings = [*findings, Finding(Kind.FEW_CLUSTERS, text)]
        return findings


def design_effects(problem: FitProblem) -> list[DesignEffects]:
    """Return the design effects of each GLM of the problem's one margin."""
    margins, fitted = problem.fit()
    keys = problem.options.cluster_keys
    alone = ModelResult.independent(margins, fitted.n_obs, {})
    (clustered,) = with_clustered_errors(alone, fitted.data, keys, both_stages=False).margins
    fits = margins[0].fits
    clusters = clusters_by(keys, fitted.data.source, fits, fitted.n_obs)
    supports = clusters.supports([], with_credibility=True)
    # If each row is a cluster, a thin level has the error of independent rows, which is right.
    return [
        DesignEffects(fit, clustered.fits[i], clusters.counts[i], supports[i].thin_terms if keys else [])
        for i, fit in enumerate(fits)
    ]
