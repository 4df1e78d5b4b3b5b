"""Where scoring has ended: at a maximum, on the edge of μ's range, or on the way to infinity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mglm.design.design import Design
from mglm.design.terms import Columns
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.engine.newton import Point
from mglm.errors import listing
from mglm.estimation.margins.cells import Cells
from mglm.estimation.margins.estimators.existence import unit_rows
from mglm.estimation.margins.estimators.scoring import Scorer
from mglm.findings import Finding, Kind
from mglm.numerics import Array

# On the way to infinity each step is about 1. At a maximum, to a millionth of an error, none is near this.
_LONG_STEP = 0.01


@dataclass(frozen=True, eq=False)
class EndOfScoring:
    """`known` are the terms that have a level without a finite estimate, which has been reported."""

    spec: GlmSpec
    design: Design
    scorer: Scorer
    known: Sequence[Columns]

    def checked(self, start: Point, point: Point, tolerance: float, found: list[Finding]) -> Point:
        """The best point. Adds to `found` if that is no maximum inside the domain."""
        domain, link = self.spec.family.mu_range, self.spec.link
        with np.errstate(all="ignore"):
            ends = np.array([domain.low, domain.high])
            reached, limits = np.isfinite(link.link(ends)), link.inverse(np.array([-np.inf, np.inf]))
        if traits(self.spec.family).has_atoms:
            if (edges := ends[reached & np.isfinite(ends)]).size:
                point = self._to_edge(edges, start, point, tolerance, found)
            endless = bool((~reached & np.isfinite(ends)).any())
        else:
            # As for a Gaussian under the log link, whose mean can only approach a response of zero.
            endless = link.multiplicative and bool(domain.contains(limits).any())
        return self._to_infinity(point, found) if endless and tolerance < 1 else point

    def _to_infinity(self, point: Point, found: list[Finding]) -> Point:
        """A step that stays long while the gain vanishes is a walk to infinity."""
        scorer, design = self.scorer, self.design
        if not (scorer.shrink or np.abs(point.step).max() > 5 * _LONG_STEP or point.information.is_singular):
            return point
        point = scorer.climb(point, 1e-6)
        real = (replace(scorer, shrink=0.0).at(point.vector) if scorer.shrink else None) or point
        rows = unit_rows(design.reporting)
        # A mean that has underflowed gives no step at all.
        lost = real.information.inverse().variances(rows) * real.dispersion > 1e10
        moving = (np.abs(rows @ real.step) > _LONG_STEP) | lost
        for term in design.terms:
            if any(set(term.members) <= set(other.members) for other in self.known):
                moving[np.isin(design.kept, np.r_[term.span])] = False
        if names := tuple(np.array(design.names)[moving].tolist()):
            cause = "The data are separated"
            if not traits(self.spec.family).has_atoms:
                cause = f"The {self.spec.link} link cannot reach responses of zero or less"
            text = (
                f"{cause}: the likelihood rises for ever along {listing(names)}, so there is no finite estimate, and "
                "those coefficients and errors mean nothing. Remove a term, or pool with lump() or cut()."
            )
            found.append(Finding(Kind.NO_FINITE_ESTIMATE, text, names))
        return point

    def _to_edge(self, edges: Array, start: Point, point: Point, tolerance: float, found: list[Finding]) -> Point:
        scorer = self.scorer
        if point.distance <= tolerance and self._room(edges, point) >= 1e-4:
            return point
        point = scorer.along_barrier(start.vector, point.steps) or point
        if self._room(edges, point) >= 1e-6:
            return scorer.climb(scorer.at(point.vector, point.steps) or point, tolerance)
        text = (
            "The maximum is on the boundary: some rows have a mean at the very end of its range, and the "
            f"standard errors are not reliable. The {self.spec.family.default_link} link has no boundary."
        )
        found.append(Finding(Kind.BOUNDARY, text))
        return point

    def _room(self, edges: Array, point: Point) -> float:
        """The least distance of any mean from the edges, as a share of the overall mean's."""
        scorer, tables = self.scorer, self.scorer.maps.tables(point.vector)

        def least(cells: Cells) -> list[float]:
            quasi = scorer.quasi(cells, tables)
            return [0.0 if quasi is None else np.abs(quasi.mu - edges[:, None]).min(initial=np.inf)]

        return min(scorer.source.reduce(least)) / np.abs(scorer.centre - edges).min()
