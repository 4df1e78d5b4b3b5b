"""Where scoring has ended: at a maximum, on the edge of μ's range, or on the way to infinity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mglm.design.design import Design
from mglm.design.terms import DesignTerm
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.engine.newton import Point
from mglm.errors import listing
from mglm.estimation.margins.cells import Cells
from mglm.estimation.margins.estimators.existence import standardised_reporting
from mglm.estimation.margins.estimators.scoring import Scorer
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array

# On the way to infinity each step of a coefficient is about 1. A fit whose next step is above the first length is
# solved again, to the tolerance in standard errors. At a maximum, no step is then near the second length.
_SUSPECT_STEP = 0.05
_FINE_TOLERANCE = 1e-6
_DIVERGENT_STEP = 0.01
# A mean that has underflowed gives no step at all, but its coefficient has a variance above this.
_DIVERGENT_VARIANCE = 1e10
# Distances of a fitted mean from an edge, relative to the overall mean's. Nearer than the first, the maximum may be on
# the edge. Nearer than the second, it is.
_NEAR_EDGE = 1e-4
_ON_EDGE = 1e-6


@dataclass(frozen=True, eq=False)
class EndOfScoring:
    """The checks on the point at which Fisher scoring stopped, which may be no maximum inside μ's range.

    Attributes:
        spec: The GLM.
        design: The design of μ.
        scorer: The quasi-likelihood that was maximised.
        reported_terms: The terms with a level that has no finite estimate, which the user is already told about.
    """

    spec: GlmSpec
    design: Design
    scorer: Scorer
    reported_terms: Sequence[DesignTerm]

    def check(self, start: Point, point: Point, tolerance: float) -> tuple[Point, list[Finding]]:
        """Return the best point, with findings if the likelihood is highest on an edge of μ's range or at infinity.

        Responses can lie at a finite end of μ's range, as zero claims do. If the link reaches that end at a finite η,
        the maximum may be on the edge. If the link only approaches it, coefficients may be infinite.

        Args:
            start: Where scoring began.
            point: Where it stopped.
            tolerance: How near to the maximum it was asked to come, in standard errors. A rough fit, to 1 or more, is
                not checked for infinite coefficients.
        """
        mu_range = self.spec.family.mu_range
        link = self.spec.link
        ends = np.array([mu_range.low, mu_range.high])
        with np.errstate(all="ignore"):
            link_reaches_end = np.isfinite(link.link(ends))
            means_at_infinity = link.inverse(np.array([-np.inf, np.inf]))

        findings: list[Finding] = []
        if traits(self.spec.family).has_atoms:
            edges = ends[link_reaches_end & np.isfinite(ends)]
            if edges.size:
                point, findings = self._check_edges(edges, start, point, tolerance)
            may_diverge = bool((~link_reaches_end & np.isfinite(ends)).any())
        else:
            # As for a Gaussian under the log link, whose mean can only approach a response of zero.
            may_diverge = link.multiplicative and bool(mu_range.contains(means_at_infinity).any())

        if may_diverge and tolerance < 1 and self._looks_divergent(point):
            point = self.scorer.maximise(point, _FINE_TOLERANCE)
            findings += self._divergence_findings(point)
        return point, findings

    def _looks_divergent(self, point: Point) -> bool:
        """Return whether there is a sign of an infinite estimate, which is worth a finer fit.

        The signs are a level without claims or with only successes, a long next step, and a singular information.
        """
        return self.scorer.shrinkage > 0 or np.abs(point.step).max() > _SUSPECT_STEP or point.information.is_singular

    def _divergence_findings(self, point: Point) -> list[Finding]:
        """Return a finding that names the coefficients which are on their way to infinity at `point`, if any are."""
        names = tuple(np.array(self.design.coefficient_names)[self._is_divergent(point)].tolist())
        if not names:
            return []

        if traits(self.spec.family).has_atoms:
            cause = "The data are separated"
        else:
            cause = f"The {self.spec.link} link cannot reach responses of zero or less"
        text = (
            f"{cause}: the likelihood rises for ever along {listing(names)}, so there is no finite estimate, and "
            "those coefficients and errors mean nothing. Remove a term, or pool with lump() or cut()."
        )
        return [Finding(FindingKind.NO_FINITE_ESTIMATE, text, names)]

    def _is_divergent(self, point: Point) -> Array:
        """Return which reported coefficients are on their way to infinity, at a `point` where next to no gain is left.

        Such a coefficient still has a long Newton step, or a vast variance. The coefficients of terms that have already
        been reported are left out, and so are those of the terms that these contain.
        """
        # Shrinking the responses gives every coefficient a finite maximum, so the true responses are used.
        if self.scorer.shrinkage > 0:
            point = replace(self.scorer, shrinkage=0.0).at(point.vector) or point

        design = self.design
        to_reported = standardised_reporting(design.reporting_matrix)
        has_vast_variance = point.information.inverse().variances(to_reported) * point.dispersion > _DIVERGENT_VARIANCE
        is_divergent = (np.abs(to_reported @ point.step) > _DIVERGENT_STEP) | has_vast_variance

        for term in design.terms:
            if any(set(term.members) <= set(reported.members) for reported in self.reported_terms):
                is_divergent[design.coefficient_positions(term)] = False
        return is_divergent

    def _check_edges(self, edges: Array, start: Point, point: Point, tolerance: float) -> tuple[Point, list[Finding]]:
        """Return the maximum, with a finding if it puts some row's mean on one of the `edges` of μ's range.

        Scoring stalls against an edge. So unless `point` has converged to `tolerance` well inside the range, the fit is
        made again from `start` by a barrier method, which can reach a maximum on the edge.
        """
        scorer = self.scorer
        if point.distance <= tolerance and self._distance_to_edges(edges, point) >= _NEAR_EDGE:
            return point, []

        point = scorer.maximise_with_barrier(start.vector, point.steps) or point
        if self._distance_to_edges(edges, point) >= _ON_EDGE:
            # The maximum is inside after all, so scoring can finish without the barrier.
            point = scorer.at(point.vector, point.steps) or point
            return scorer.maximise(point, tolerance), []

        text = (
            "The maximum is on the boundary: some rows have a mean at the very end of its range, and the "
            f"standard errors are not reliable. The {self.spec.family.default_link} link has no boundary."
        )
        return point, [Finding(FindingKind.BOUNDARY, text)]

    def _distance_to_edges(self, edges: Array, point: Point) -> float:
        """Return the least distance of any row's fitted mean from the `edges`, as a share of the overall mean's."""
        scorer = self.scorer
        tables = scorer.maps.eta_tables(point.vector)

        # Each block gives a list, since a pass joins lists where it would add numbers.
        def least_in_block(cells: Cells) -> list[float]:
            quasi_likelihood = scorer.quasi_likelihood(cells, tables)
            if quasi_likelihood is None:
                return [0.0]
            return [np.abs(quasi_likelihood.mu - edges[:, None]).min(initial=np.inf)]

        return min(scorer.source.reduce(least_in_block)) / np.abs(scorer.overall_mean - edges).min()
