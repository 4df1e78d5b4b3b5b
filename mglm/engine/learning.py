"""The search for all that a fit learns besides its coefficients: the penalties' strengths, and the groups of levels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mglm.design.penalties import Fusible, Limits
from mglm.engine.coasting import Slope, coast
from mglm.engine.fusing import Scatter, merges
from mglm.engine.newton import Point, Solver
from mglm.engine.penalty import Penalised, Penalty, snapped
from mglm.engine.smoothing import NOTHING, RemlState
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.information import Information

# For each strength, in standard errors of its log, which are wide. An update of many coefficients takes long.
_CLOSE, _CLOSE_IF_LARGE, _LARGE = 0.02, 0.08, 500
# A spread is reported, and its standard error can be several times its size. So where an update takes no more than so
# many operations, about a millisecond, the search goes on until the spread is right to a few parts in a thousand.
_CLOSE_FOR_A_SPREAD, _CHEAP_UPDATE = 5e-4, 1e7
# The strengths were chosen at the right dispersion if their step changes it by less than this share.
_SAME_DISPERSION = 1e-3
# Strengths that still move after so many passes do so by little, and are kept as they are.
_MOST_PASSES = 30
# Lengths of a step in standard errors. Over the first the quadratic model holds, and beyond the second it misleads.
_NEAR, _FAR, _STILL = 3.0, 60.0, 0.25
# Where light passes stop, in the same units: on their way, and at the end.
_ROUGH, _FINE = 1.5, 0.002
# The strength of a given spread follows the dispersion, which moves from pass to pass.
_NEARLY_HELD = 0.01
# A penalty that outweighs the data by this factor leaves its effects at zero, to rounding.
_ALL_SHRUNK = 1e9


@dataclass(frozen=True)
class PenaltySearch:
    """`solver` is the plain likelihood's. If that is `scaled`, its dispersion is Pearson's statistic over `rows`.

    `slope` is that likelihood without its information. Where that is observed and not expected, `scatter` gives each
    fused term's at a vector.
    """

    solver: Solver
    rows: float
    scaled: bool = False
    slope: Slope | None = None
    scatter: Callable[[Sequence[Fusible], Array], list[Scatter]] | None = None

    def run(self, penalty: Penalty, fusibles: Sequence[Fusible], plain: Point) -> tuple[Penalty, Point, float]:
        """The penalty, a point within its limits that is near the maximum, and the effective degrees of freedom."""
        if fusibles:
            penalty, plain = self._fused(penalty, fusibles, plain)
        tuning = self._finished(self._tuned(penalty, plain))
        tuning = tuning.holding(self._scale(tuning), 1e-6)
        penalty, scale = replace(without_vanished_spreads(tuning), scale=self._scale(tuning)), self._scale(tuning)
        plain = replace(tuning.plain, dispersion=scale) if self.scaled else tuning.plain
        same = np.array_equal(penalty.strengths, tuning.penalty.strengths)
        return penalty, penalty.at(plain, total=tuning.total if same else None), tuning.freedom

    def _fused(self, penalty: Penalty, fusibles: Sequence[Fusible], plain: Point) -> tuple[Penalty, Point]:
        """The quadratic model is taken where the levels have credibility, so that one without claims has a place."""
        ridges, count = (*penalty.ridges, *(fusible.ridge for fusible in fusibles)), len(penalty.ridges)
        strengths = np.append(penalty.strengths, np.full(len(fusibles), np.nan))
        shrunk = self._tuned(replace(penalty, ridges=ridges, strengths=strengths), plain)
        penalty = replace(penalty, strengths=shrunk.penalty.strengths[:count], scale=self._scale(shrunk))
        found: list[Limits] = []
        scatters = self.scatter(fusibles, shrunk.plain.vector) if self.scatter else []
        information = shrunk.plain.information.plus(map(Scatter.block, scatters, fusibles))
        lifted = replace(shrunk.plain, information=information)
        for own, fusible in enumerate(fusibles):
            point = self._unshrunk(replace(shrunk.penalty, limits=Limits.joined(found)), count, count + own, lifted)
            covariance = point.information.inverse().scaled(penalty.scale)
            doubt = scatters[own].doubt if scatters else 0.0
            found.append(merges(fusible, point.vector + point.step, covariance, self.rows, doubt))
        return replace(penalty, limits=Limits.joined([*filter(None, [penalty.limits]), *found])), shrunk.plain

    def _unshrunk(self, penalty: Penalty, first: int, own: int, plain: Point) -> Penalised:
        """Without the ridges from the `first` on, or with as little of its `own` as leaves the model a maximum.

        Under an observed information the others stay, lest a thin level be free in both a mean and a dispersion.
        """
        shares = np.where(np.arange(len(penalty.ridges)) < first, 1.0, self.scatter is not None)
        for share in (0, 0.1, 1):
            shares[own] = share
            if (point := replace(penalty, strengths=penalty.strengths * shares).at(plain)).information.is_definite:
                break
        return point

    def _tuned(self, penalty: Penalty, plain: Point) -> RemlState:
        """Steps of the coefficients, each a pass, with updates of the strengths in between."""
        tuning = RemlState.start(penalty.holding(max(plain.dispersion, 1e-300) if self.scaled else 1.0), plain)
        if penalty.limits is not None:
            if (inside := self.solver.at(tuning.penalty.nearest(plain), plain.steps)) is None:
                raise MglmError("The start gives some rows no valid mean once fixed and monotone hold. Use a log link.")
            tuning = RemlState(tuning.penalty, inside)
        close = tuning_tolerance(penalty, plain.information)
        for _ in range(_MOST_PASSES):
            point = self._point(tuning := tuning.holding(self._scale(tuning), _NEARLY_HELD))
            if (length := self._length(tuning.penalty, point)) < _FAR:
                # While the coefficients are off, so is the quadratic model, and rough strengths will do.
                tuning = tuning.improved(self._scale_ahead, close if length < _NEAR else length / 5)
                point = self._point(tuning)
                is_near = max(length, self._length(tuning.penalty, point)) < _NEAR
                if is_near and self._dispersion_has_settled(tuning):
                    break
            if (ahead := self._ahead(tuning.penalty, point, _FINE if length < _NEAR else _ROUGH)) is None:
                break
            tuning = _at(tuning.penalty, ahead)
        return tuning

    def _dispersion_has_settled(self, tuning: RemlState) -> bool:
        """Return whether the step to the model's maximum leaves the dispersion as it is.

        On a small table, a step of few standard errors can remove most of the residual variance. The strengths must
        then be chosen again, at the new dispersion.
        """
        return abs(self._scale_ahead(tuning) / self._scale(tuning) - 1) < _SAME_DISPERSION

    def _finished(self, tuning: RemlState) -> RemlState:
        """Light passes take the last steps too. Over the shortest, the information does not change."""
        penalty, point = tuning.penalty, self._point(tuning)
        if self.slope is None or penalty.limits is not None or point.distance <= 5 * _FINE:
            return tuning
        if self._length(penalty, point) > _STILL:
            ahead = self._ahead(penalty, point, _FINE)
            return tuning if ahead is None else _at(penalty, ahead)
        value, score = self.slope(vector := point.vector + point.step)
        if not np.isfinite(value):
            return tuning
        plain = replace(tuning.plain, vector=vector, value=value, score=score, steps=point.steps + 1)
        return RemlState(penalty, plain, tuning.total)

    def _ahead(self, penalty: Penalty, point: Point, tolerance: float) -> Penalised | None:
        solver, ahead = penalty.on(self.solver), None
        if self.slope is not None and penalty.limits is None:
            vector = coast(penalty.on_slope(self.slope), point, tolerance)
            ahead = None if vector is point.vector else solver.at(vector, point.steps + 1)
        ahead = ahead or solver.advance(point)[0]
        return ahead if isinstance(ahead, Penalised) else None

    def _length(self, penalty: Penalty, point: Point) -> float:
        """Of its step, by the data alone: the penalty is quadratic, and so adds no error to the model."""
        return float(np.sqrt(abs(point.decrement**2 - 2 * penalty.value(point.step)) / point.dispersion))

    def _scale(self, tuning: RemlState) -> float:
        if not self.scaled:
            return 1.0
        return max(tuning.plain.dispersion * self.rows / max(self.rows - tuning.freedom, 1), 1e-300)

    def _scale_ahead(self, tuning: RemlState) -> float:
        """At the model's maximum, if Pearson's statistic falls as the deviance does."""
        if not self.scaled:
            return 1.0
        fall = 2 * tuning.gain / max(tuning.plain.dispersion * self.rows, 1e-300)
        return self._scale(tuning) * float(np.clip(1 - fall, 0.5, 2))

    def _point(self, tuning: RemlState) -> Penalised:
        return tuning.penalty.at(tuning.plain, self._scale(tuning) if self.scaled else None, tuning.total)


def without_vanished_spreads(tuning: RemlState) -> Penalty:
    """Return the penalty with each spread that has almost no degrees of freedom left taken to zero."""
    penalty = tuning.penalty
    has_vanished = penalty.is_estimated_spread & (tuning.posterior.freedom < NOTHING)
    return replace(penalty, strengths=np.where(has_vanished, _ALL_SHRUNK, 1) * penalty.strengths)


def tuning_tolerance(penalty: Penalty, information: Information) -> float:
    """Return how near to their best the strengths must come, in standard errors of their logs."""
    estimated = ~penalty.given
    if penalty.is_estimated_spread.any() and information.size * information.outer.size**2 < _CHEAP_UPDATE:
        return _CLOSE_FOR_A_SPREAD
    if information.outer.size < _LARGE:
        return _CLOSE
    return _CLOSE_IF_LARGE * float(np.sqrt(estimated.sum()))


def _at(penalty: Penalty, point: Penalised) -> RemlState:
    return RemlState(penalty, replace(point.plain, steps=point.steps), point.information.tied(None))


def settled(penalty: Penalty, solver: Solver, point: Point) -> tuple[Penalty, Point]:
    """With the limits that bind met exactly. `solver` is the penalised one."""
    if penalty.limits is None:
        return penalty, point
    target, stop = point.vector + point.step * (point.distance < 1), point.stop
    if not (binding := penalty.limits.reached(target)).targets.size:
        return penalty, point
    exact = solver.at(snapped(target, binding), point.steps) or point
    exact.stop, exact.information = stop, exact.information.tied(binding.ties)
    return replace(penalty, binding=binding), exact
